//! Limits that keep any script within seconds and 2 GB. Real feeders stay far below them.

/// Redirects within redirects.
pub(super) const DEPTH: usize = 64;

/// Phases or conductors of one element.
pub(super) const CONDUCTORS: usize = 64;

/// Windings of one transformer, or steps of one capacitor.
pub(super) const PARTS: usize = 32;

/// PV systems or batteries in one list.
pub(super) const MEMBERS: usize = 100_000;

/// Nodes on one bus.
pub(super) const BUS_NODES: usize = 1000;

/// Values in one array: a year at three seconds.
pub(super) const ARRAY: usize = 12_000_000;

/// The last year of a study, and so the points of a growth shape.
pub(super) const YEARS: usize = 3000;

/// Entries in all primitive admittance matrices together. The IEEE 8500-node feeder has 0.13 million.
pub(super) const MATRIX_ENTRIES: usize = 12_000_000;

/// Errors reported before the reader stops.
pub(super) const ERRORS: usize = 30;

/// Work is counted in bytes read or stored, so that it bounds time and memory alike.
pub(super) const WORK: usize = 400_000_000;
pub(super) const WORK_PER_OBJECT: usize = 600;
pub(super) const WORK_PER_FILE: usize = 8192;
pub(super) const WORK_PER_LINE: usize = 16;

/// For each matrix entry, each time that the circuit is built or solved in the middle of a script.
pub(super) const WORK_PER_ENTRY: usize = 8;
