//! Where taps, capacitor steps and switches stand, and what controls remember between solutions.

use smallvec::SmallVec;

use super::Connection;

/// The part of a branch that controls move.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Position {
    /// The conductors that are open, as indices into [`Connection::nodes`].
    pub open: Vec<usize>,
    /// For a transformer: each winding's tap, per unit.
    pub taps: SmallVec<[f64; 3]>,
    /// For a capacitor: whether each step is in service.
    pub steps_in_service: Vec<bool>,
}

impl Position {
    /// Opens or closes the phase conductors of a terminal.
    pub fn switch(&mut self, connection: &Connection, terminal: usize, open: bool) {
        let first = terminal * connection.conductors();
        let phases = first..first + connection.phases;
        self.open.retain(|conductor| !phases.contains(conductor));
        self.open.extend(phases.filter(|_| open));
    }
}

/// What one control remembers from one solution to the next.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct ControlMemory {
    /// A regulator faces the other way, since power flows back through it.
    pub reversed: bool,
    /// A capacitor has opened, and must discharge before it closes again.
    pub discharging: bool,
    /// A switch has carried out its order.
    pub thrown: bool,
}

/// All that controls change in a circuit.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct ControlState {
    /// One for each branch.
    pub positions: Vec<Position>,
    /// One for each control.
    pub memories: Vec<ControlMemory>,
}
