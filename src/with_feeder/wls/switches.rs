//! Lines and capacitors that are open at some time steps and closed at others.

use super::{Assumptions, Problem};
use crate::base::linalg::{C, Square};
use crate::grid::circuit::Position;

#[derive(Clone)]
pub(crate) struct Switch {
    pub branch: usize,
    /// The position that the feeder's own solution does not have.
    pub other: Position,
    /// For each time step, whether it is there.
    pub is_moved: Vec<bool>,
}

impl Assumptions {
    /// The branches whose admittance may differ from step to step.
    pub fn moving_branches(&self) -> impl Iterator<Item = usize> {
        self.taps.iter().map(|tap| tap.branch).chain(self.switches.iter().map(|switch| switch.branch))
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
        let primitive = branch.at(&switch.other).primitive();

        let change = primitive.plus(&state.network.branch(switch.branch).primitive().map(|y| -y));
        problem.reduced.stamp(&branch.connection.nodes, &change, |i, k, y| changes.push((i, k, y)));
        Self { branch: switch.branch, primitive, changes }
    }
}
