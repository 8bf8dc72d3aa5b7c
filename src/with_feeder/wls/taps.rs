//! How a time step's taps, capacitors and switches change the admittance matrix from that of the feeder's own solution.

use super::iteration::Iterate;
use super::snapshot::Positions;
use super::switches::Moved;
use super::{Assumptions, Problem, Solver, Workspace};
use crate::base::linalg::{C, Square};
use crate::grid::circuit::{BranchModel, GROUND, Port, Position};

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
}

impl<'a> Taps<'a> {
    pub fn new(problem: &'a Problem<'a>, assumptions: &'a Assumptions) -> Self {
        let mut branches: Vec<usize> = assumptions.taps.iter().map(|tap| tap.branch).collect();
        branches.sort_unstable();
        branches.dedup();

        let network = &problem.inputs.state.network;
        let moving = |branch| Moving { branch, negated: network.branch(branch).primitive().map(|y| -y) };
        let switches = assumptions.switches.iter().map(|switch| Moved::new(problem, switch)).collect();
        Self { problem, assumptions, branches: branches.into_iter().map(moving).collect(), switches }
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
    pub fn each_derivative(
        &self,
        tap: usize,
        steps: &[f64],
        iterate: &Iterate,
        add: &mut dyn FnMut(usize, C),
    ) {
        let branch = self.assumptions.taps[tap].branch;
        let Some(moving) = self.branches.iter().find(|own| own.branch == branch) else { return };
        let nodes = &self.problem.inputs.state.circuit().branches[branch].connection.nodes;
        let unknowns = Vec::from_iter(nodes.iter().map(|&node| self.problem.unknown_at(node)));

        let (slope, voltages) =
            (self.slope(moving, tap, steps), self.as_foreseen(branch, &unknowns, iterate));
        for (i, &unknown) in unknowns.iter().enumerate().filter(|(_, unknown)| **unknown != GROUND) {
            add(unknown, voltages.iter().enumerate().map(|(k, voltage)| slope[(i, k)] * voltage).sum());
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

    /// The voltages at a branch's conductors, at which it carries the current that the last iteration foresaw.
    ///
    /// That iteration took a winding's volts per turn, `U / tap`, as linear. A regulator has next to no impedance, so the
    /// remainder would drive a thousand times its load, and a slope taken there leads the next iteration astray. With
    /// `r = d tap / tap`, the remainder is made up by `r (dU - r U)`.
    fn as_foreseen(&self, branch: usize, unknowns: &[usize], iterate: &Iterate) -> Vec<C> {
        let (state, last_step) = (self.problem.inputs.state, &iterate.last_step);
        let mut voltages =
            Vec::from_iter(unknowns.iter().map(|&own| Port::to_ground(own).across(&iterate.x)));
        let conductors = state.circuit().branches[branch].connection.conductors();

        let taps = self.assumptions.taps.iter().zip(&self.problem.tap_unknowns);
        for (tap, unknown) in taps.filter(|(tap, _)| tap.branch == branch) {
            let Some((winding, unknown)) = tap.rating(state).zip(*unknown) else { continue };
            let (steps, moved) = (iterate.x[unknown].re, last_step.state(unknown).re);
            let rise = winding.tap_at(steps) / winding.tap_at(steps - moved) - 1.0;

            let of_winding =
                voltages.iter_mut().zip(unknowns).skip(tap.winding * conductors).take(conductors);
            for (voltage, &node) in of_winding.filter(|(_, node)| **node != GROUND) {
                let change = last_step.state(node);
                *voltage += rise * (change - rise * (*voltage - change));
            }
        }
        voltages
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
