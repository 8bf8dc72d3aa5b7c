//! How a time step's taps, capacitors and switches change the admittance matrix from that of the feeder's own solution.

use super::iteration::Iterate;
use super::remainders::Remainders;
use super::snapshot::Positions;
use super::switches::Moved;
use super::{Assumptions, Problem, Solver, Workspace};
use crate::base::linalg::{C, Square};
use crate::grid::circuit::{BranchModel, GROUND, Position};
use crate::with_feeder::placement::TapChanger;

/// Half the width, in tap steps, of the central difference that gives `dY / d tap`. Its error is 1e-8 of that.
const DIFFERENCE_STEP: f64 = 0.01;

/// A transformer or a capacitor bank whose position is assumed or estimated.
struct Moving {
    branch: usize,
    /// Its primitive admittance in the feeder's solution, negated.
    negated: Square,
}

/// Such a branch at one time step.
pub(crate) struct MovedBranch {
    pub primitive: Square,
    /// Each of its estimated taps' unknowns, with `dY / d tap`.
    pub slopes: Vec<(usize, Square)>,
}

impl<'a> Solver<'a> {
    /// Each with its index among the branches.
    pub fn moved_branches(&self, solved: &Workspace<'a>) -> Vec<(usize, MovedBranch)> {
        let (taps, steps) = (&self.taps, self.solved(solved).tap_steps(0));
        let of_branch = |moving: &Moving| {
            let primitive =
                taps.primitive(moving, |tap| steps[tap]).unwrap_or_else(|| moving.negated.map(|y| -y));
            let own = (0..steps.len()).filter(|&tap| taps.assumptions.taps[tap].branch == moving.branch);
            let slopes = own
                .filter_map(|tap| Some((taps.problem.tap_unknowns[tap]?, taps.slope(moving, tap, &steps))))
                .collect();
            (moving.branch, MovedBranch { primitive, slopes })
        };
        let of_switch =
            |own: &Moved| (own.branch, MovedBranch { primitive: own.primitive.clone(), slopes: Vec::new() });
        taps.branches
            .iter()
            .map(of_branch)
            .chain(taps.moved_switches(&solved.snapshot.positions).map(of_switch))
            .collect()
    }
}

pub(super) struct Taps<'a> {
    problem: &'a Problem<'a>,
    assumptions: &'a Assumptions,
    branches: Vec<Moving>,
    switches: Vec<Moved>,
    pub remainders: Remainders<'a>,
}

impl<'a> Taps<'a> {
    pub fn new(problem: &'a Problem<'a>, assumptions: &'a Assumptions) -> Self {
        let mut branches: Vec<usize> = assumptions.taps.iter().map(|tap| tap.branch).collect();
        branches.sort_unstable();
        branches.dedup();

        let network = &problem.inputs.state.network;
        let moving = |branch| Moving { branch, negated: network.branch(branch).primitive().map(|y| -y) };
        let switches = assumptions.switches.iter().map(|switch| Moved::new(problem, switch)).collect();
        let (branches, remainders) =
            (branches.into_iter().map(moving).collect(), Remainders::new(problem, assumptions));
        Self { problem, assumptions, branches, switches, remainders }
    }

    fn moved_switches(&self, positions: &Positions) -> impl Iterator<Item = &Moved> {
        self.switches
            .iter()
            .zip(&positions.switched)
            .filter(|(_, is_moved)| **is_moved)
            .map(|(moved, _)| moved)
    }

    /// How many steps from its given position an assumed tap may be.
    pub fn reach(&self, tap: usize) -> f64 {
        self.assumptions.taps[tap].reach(self.problem.inputs.state).unwrap_or(0.0)
    }

    /// Calls `add` for each entry of `Y(taps) - Y`, with each assumed tap at its `steps`.
    pub fn each_change(&self, positions: &Positions, steps: &[f64], add: &mut dyn FnMut(usize, usize, C)) {
        for moving in &self.branches {
            if let Some(moved) = self.primitive(moving, |tap| steps[tap]) {
                let nodes = &self.problem.inputs.state.circuit().branches[moving.branch].connection.nodes;
                self.problem.reduced.stamp(nodes, &moved.plus(&moving.negated), &mut *add);
            }
        }
        self.moved_switches(positions).flat_map(|moved| &moved.changes).for_each(|&(i, k, y)| add(i, k, y));
    }

    /// Calls `add` with each node and its part of `(dY / d tap) U`, for one tap.
    ///
    /// At the tapped winding, one of its terms is the branch's own current, which must be without what the
    /// [remainder](super::remainders) drives. The winding's own admittance falls with the square of the tap, so taking off half
    /// of the remainder takes off that current.
    pub fn each_derivative(
        &self,
        tap: usize,
        steps: &[f64],
        iterate: &Iterate,
        add: &mut dyn FnMut(usize, C),
    ) {
        let TapChanger { branch, winding, .. } = self.assumptions.taps[tap];
        let Some(moving) = self.branches.iter().find(|own| own.branch == branch) else { return };
        let connection = &self.problem.inputs.state.circuit().branches[branch].connection;
        let unknowns = Vec::from_iter(connection.nodes.iter().map(|&node| self.problem.unknown_at(node)));
        let conductors = || unknowns.iter().copied().enumerate().filter(|&(_, unknown)| unknown != GROUND);

        let slope = self.slope(moving, tap, steps);
        let is_tapped = |conductor: usize| conductor / connection.conductors() == winding;
        for (i, row) in conductors() {
            let term = |(k, node): (usize, usize)| match is_tapped(i) && is_tapped(k) {
                true => slope[(i, k)] * (iterate.x[node] - self.remainders.at(tap, node, iterate) / 2.0),
                false => slope[(i, k)] * iterate.x[node],
            };
            add(row, conductors().map(term).sum());
        }
    }

    /// `dY / d tap`
    fn slope(&self, moving: &Moving, nudged: usize, steps: &[f64]) -> Square {
        let [above, below] = [DIFFERENCE_STEP, -DIFFERENCE_STEP].map(|nudge| {
            let moved = self.primitive(moving, |tap| steps[tap] + if tap == nudged { nudge } else { 0.0 });
            moved.unwrap_or_else(|| moving.negated.map(|y| -y))
        });
        above.plus(&below.map(|y| -y)).map(|y| y / (2.0 * DIFFERENCE_STEP))
    }

    /// With each assumed tap at its `steps`; none if that is where the solution has it.
    fn primitive(&self, moving: &Moving, steps: impl Fn(usize) -> f64) -> Option<Square> {
        let branch = &self.problem.inputs.state.circuit().branches[moving.branch];
        match &branch.model {
            BranchModel::Capacitor { steps: admittances, .. } => {
                self.moved_bank(moving.branch, admittances, steps)
            }
            _ => self.moved_position(moving.branch, steps).map(|position| branch.at(&position).primitive()),
        }
    }

    /// A capacitor bank's admittance with so many `steps` in service; none if the solution has that many. An estimate
    /// is no whole number, so the admittance goes linearly from one step to the next, and on past both ends.
    fn moved_bank(
        &self,
        branch: usize,
        admittances: &[Square],
        steps: impl Fn(usize) -> f64,
    ) -> Option<Square> {
        let in_service = steps(self.assumptions.taps.iter().position(|tap| tap.branch == branch)?);
        if in_service == self.problem.inputs.state.network.branch(branch).position.bank_steps() {
            return None;
        }

        let part = |(step, admittance): (usize, &Square)| {
            let least = if step == 0 { f64::NEG_INFINITY } else { 0.0 };
            let most = if step + 1 == admittances.len() { f64::INFINITY } else { 1.0 };
            admittance.map(|y| y * (in_service - step as f64).clamp(least, most))
        };
        admittances.iter().enumerate().map(part).reduce(|sum, more| sum.plus(&more))
    }

    /// A transformer's position with each assumed tap at its `steps`; none if that is where the solution has it.
    fn moved_position(&self, branch: usize, steps: impl Fn(usize) -> f64) -> Option<Position> {
        let state = self.problem.inputs.state;
        let solved = state.network.branch(branch).position;

        let mut moved = None;
        for (index, tap) in self.assumptions.taps.iter().enumerate().filter(|(_, tap)| tap.branch == branch) {
            let winding = tap.rating(state)?;
            if steps(index) != winding.steps_at(solved.taps[tap.winding]) {
                moved.get_or_insert_with(|| solved.clone()).taps[tap.winding] = winding.tap_at(steps(index));
            }
        }
        moved
    }
}
