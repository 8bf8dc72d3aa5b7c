//! Lines and capacitors that are open at some time steps and closed at others.
//!
//! One that cuts off a part of the feeder would leave that part without a solution. So the part keeps its voltage, but
//! draws no current from the rest, and its readings are not used. Nothing that is estimated there then means anything.

use std::sync::Arc;

use super::{Assumptions, Observations, Problem, Snapshot, Solver, Workspace};
use crate::base::linalg::{C, Square, ZERO};
use crate::grid::circuit::Position;
use crate::with_feeder::placement::Placement;

/// The part of a feeder that an open branch cuts off. It has no supply, or is on another feeder.
#[derive(Debug, PartialEq)]
pub(crate) struct CutOff {
    /// Ascending.
    pub nodes: Vec<usize>,
    /// Whether its meters show that it has no supply, which needs no other proof.
    pub is_outage: bool,
}

impl CutOff {
    pub fn has_node(&self, node: usize) -> bool {
        self.nodes.binary_search(&node).is_ok()
    }

    pub fn has_meter(&self, placement: &Placement) -> bool {
        placement.ports.iter().flat_map(|port| port.ends()).any(|(node, _)| self.has_node(node))
    }
}

#[derive(Clone)]
pub(crate) struct Switch {
    pub branch: usize,
    /// The position that the feeder's own solution does not have.
    pub other: Position,
    /// For each time step, whether it is there.
    pub is_moved: Vec<bool>,
    /// What it then cuts off, at the conductors that are open toward the source.
    pub cut_off: Option<Arc<CutOff>>,
}

impl Assumptions {
    /// The branches whose admittance may differ from step to step.
    pub fn moving_branches(&self) -> impl Iterator<Item = usize> {
        self.taps.iter().map(|tap| tap.branch).chain(self.switches.iter().map(|switch| switch.branch))
    }

    /// The parts that are cut off at a time step.
    pub fn cut_off_at(&self, t: usize) -> impl Iterator<Item = &CutOff> {
        self.switches.iter().filter(move |own| own.is_moved[t]).filter_map(|own| own.cut_off.as_deref())
    }

    /// Whether none is.
    pub fn is_whole(&self, t: usize) -> bool {
        self.cut_off_at(t).next().is_none()
    }
}

impl Solver<'_> {
    /// Whether a line is open at a step, with its load on another way.
    pub fn is_open(&self, branch: usize, at: &Workspace<'_>) -> bool {
        let mut switches = self.assumptions().switches.iter().zip(&at.snapshot.positions.switched);
        let moved =
            switches.find(|&(own, &is_moved)| is_moved && own.branch == branch && own.cut_off.is_none());
        let usual = self.problem().inputs.state.network.branch(branch).position;
        !moved.map_or(usual, |(own, _)| &own.other).open.is_empty()
    }
}

impl Observations<'_> {
    /// Takes the measurements of a part out of a snapshot, and holds its taps, which no reading then shows.
    pub fn leave_out(&self, part: &CutOff, snapshot: &mut Snapshot) {
        for (measurement, measured) in self.problem.measurements.iter().zip(&mut snapshot.measurements) {
            if part.has_meter(&self.assumptions.placements.meters[measurement.meter]) {
                (measured.value, measured.used) = (f64::NAN, false);
            }
        }

        let branches = &self.problem.inputs.state.circuit().branches;
        for (tap, is_held) in self.assumptions.taps.iter().zip(&mut snapshot.positions.logged) {
            *is_held |= branches[tap.branch].connection.nodes.iter().any(|&node| part.has_node(node));
        }
    }
}

/// What moving one switch does.
pub(super) struct Moved {
    pub branch: usize,
    pub primitive: Square,
    /// The entries that the reduced network's admittance matrix gains.
    pub changes: Vec<(usize, usize, C)>,
}

impl Moved {
    pub fn new(problem: &Problem<'_>, switch: &Switch) -> Self {
        let (state, mut changes) = (problem.inputs.state, Vec::new());
        let branch = &state.circuit().branches[switch.branch];
        let as_solved = state.network.branch(switch.branch).primitive();
        let primitive = match switch.cut_off {
            None => branch.at(&switch.other).primitive(),
            Some(_) => Square::from_fn(as_solved.order(), |i, k| {
                if switch.other.open.contains(&i) { ZERO } else { as_solved[(i, k)] }
            }),
        };

        let change = primitive.plus(&as_solved.map(|y| -y));
        problem.reduced.stamp(&branch.connection.nodes, &change, |i, k, y| changes.push((i, k, y)));
        Self { branch: switch.branch, primitive, changes }
    }
}
