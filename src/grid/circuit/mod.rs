//! A circuit as typed elements in SI units. Knows no file format.
//!
//! Three things are kept apart, so that each can change alone:
//!
//! | | Types | Changed by |
//! |---|---|---|
//! | topology | [`Topology`], [`Connection`] | moving a lateral to another phase |
//! | electrical parameters | [`BranchModel`], [`Device`] | a wrong or a calibrated model |
//! | control state | [`ControlState`] | each [`Control`] as it acts, and time |

mod branch;
mod control;
mod control_state;
mod curve;
mod device;
mod machine;
mod moment;
mod pickup;
mod resource;
mod schedule;
mod shape;
mod topology;
mod transformer;

pub(crate) use branch::{Branch, BranchAt, BranchModel, Parts};
pub(crate) use control::{Action, Changes, Control, Pending, Plant, RegulatedTap};
pub(crate) use control_state::{ControlState, Position};
pub(crate) use curve::Curve;
pub(crate) use device::{Coupling, Device, Law, LoadModel, VoltageHold, kvar_per_kw};
pub(crate) use machine::{InductionMachine, WindTurbine};
pub(crate) use moment::{Moment, Signal};
pub(crate) use pickup::{Measure, Pickup, Watched};
pub(crate) use resource::{Battery, BatteryState, Dispatch, Inverter, Panels, Resource, Supply};
pub(crate) use schedule::{Follower, Schedule, ScheduledPower, WindPower};
pub(crate) use shape::{Series, Shape};
pub(crate) use topology::{Bus, Connection, GROUND, Nodes, Port, Topology};
pub(crate) use transformer::{Nameplate, Transformer, Winding};

use compact_str::CompactString;

use crate::base::error::{Source, Span};
use crate::base::linalg::C;

/// A node whose voltage is imposed: a slack bus (with its angle in radians) or a PV bus.
#[derive(Clone, Copy, Debug)]
pub(crate) struct HeldNode {
    pub node: usize,
    pub volts: f64,
    pub angle: Option<f64>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Circuit {
    pub name: String,
    pub topology: Topology,
    pub branches: Vec<Branch>,
    pub devices: Vec<Device>,
    /// Fixed currents into the `plus` node of a port.
    pub current_sources: Vec<(Port, C)>,
    pub held: Vec<HeldNode>,
    /// Voltages to start Newton's method from; a circuit with held nodes has them.
    pub start: Vec<C>,
    pub monitors: Vec<Monitor>,
    /// Of the protection that is closed and may act.
    pub pickups: Vec<Pickup>,
    /// Ascending by branch.
    pub line_records: Vec<LineRecord>,
    pub disabled_lines: Vec<DisabledLine>,
    pub hertz: f64,
    /// The controls, and how all stands before any of them acts.
    pub initial_state: ControlState,
    pub controls_act: bool,
    /// Whether an action waits until the clock reaches its time. Otherwise delays only put the actions in order.
    pub controls_wait: bool,
    /// The solutions of one time step that the script allows its controls.
    pub control_rounds: usize,
    /// Empty unless the circuit is that of a time series.
    pub schedule: Schedule,
    /// Controls first settle on solutions of this loose tolerance, as in a script's own `solve`.
    pub first_tolerance: Option<f64>,
    /// Where each node is first used, if the circuit came from these texts.
    pub origins: Vec<Span>,
    pub sources: Vec<Source>,
}

impl Circuit {
    pub fn add_branch(&mut self, branch: Branch, position: Position) {
        self.branches.push(branch);
        self.initial_state.positions.push(position);
    }

    /// The same with every load's law [without its jumps](Law::without_jumps).
    pub fn without_jumps(&self) -> Self {
        let mut smooth = self.clone();
        smooth.devices.iter_mut().for_each(|device| device.law = device.law.without_jumps());
        smooth
    }

    pub fn has_controls(&self) -> bool {
        !self.initial_state.controls.is_empty()
    }

    /// The phase nodes of the first voltage source or slack bus: the head of the feeder.
    pub fn head(&self) -> Vec<usize> {
        match self.branches.iter().find(|branch| branch.is_source()) {
            Some(source) => {
                source.connection.terminal(0).iter().copied().filter(|&node| node != GROUND).collect()
            }
            None => {
                self.held.iter().filter(|held| held.angle.is_some()).map(|held| held.node).take(1).collect()
            }
        }
    }

    pub fn line_record(&self, branch: usize) -> Option<&LineRecord> {
        let found = self.line_records.binary_search_by_key(&branch, |record| record.branch);
        found.ok().map(|index| &self.line_records[index])
    }

    pub fn regulators(&self) -> impl Iterator<Item = &RegulatedTap> {
        self.initial_state.controls.iter().filter_map(|control| control.regulated_tap())
    }
}

/// How a script gives a line. It changes no solution, but says which lines share a mistake, and how to mend one.
#[derive(Clone, Debug)]
pub(crate) struct LineRecord {
    pub branch: usize,
    /// Its line code, geometry or spacing, as `class.name`; empty if it has values of its own.
    pub code: CompactString,
    /// In the script's unit.
    pub length: f64,
    /// What a conductor may carry for good, if the script says.
    pub normal_amps: Option<f64>,
}

/// A line that is no part of the circuit, but could be closed.
#[derive(Clone, Debug)]
pub(crate) struct DisabledLine {
    pub name: CompactString,
    /// Each end's bus, which may be on no other element, and the node number of each conductor there.
    pub ends: [(CompactString, Vec<u32>); 2],
    pub model: BranchModel,
    pub normal_amps: Option<f64>,
}

/// An OpenDSS monitor. It changes no solution, but says where the readings of its files are taken.
#[derive(Clone, Debug)]
pub(crate) struct Monitor {
    pub name: String,
    /// As `class.name`, in lower case.
    pub element: String,
    pub terminal: usize,
}
