//! Iterations on the factors of another state, where no covariance is wanted. Each costs a sixth of a factorization.

use super::iteration::Iterate;
use super::linearize::Linearization;
use super::solver::SETTINGS;
use super::{Snapshot, Solver, Workspace};
use crate::base::linalg::vectorized;

/// A step whose moves no longer shrink by this share needs factors of its own.
const SLOWEST_CONVERGENCE: f64 = 0.6;

/// But not in so many after the first, while regulators in series still pass their moves on to each other.
const UNSTEADY_ITERATIONS: usize = 2;

/// Variances within this factor of each other weigh alike. Those of the voltages go with their squares.
const LIKE_VARIANCE: f64 = 1.5;

/// A rough solution has this many times the tolerance, which is a tenth of the noise at the worst node.
const ROUGHNESS: f64 = 10.0;

/// How near a step must come to its solution.
#[derive(Clone, Copy)]
pub(crate) enum Precision {
    /// For values that are fitted to many steps.
    Fine,
    /// For comparing models.
    Rough,
}

impl Precision {
    /// Whether a step has settled or is given up, from its last two moves; none if it goes on.
    pub(super) fn outcome(self, iteration: usize, [last, size]: [f64; 2], tolerance: f64) -> Option<bool> {
        if iteration == 0 {
            return (size.is_nan() || size >= SETTINGS.longest_warm_start).then_some(false);
        }

        // Moves shrink by a nearly steady share, so that of the last two gives the sum of those to come.
        let is_converging = size < SLOWEST_CONVERGENCE * last;
        let left = if is_converging { size.min(size * size / (last - size)) } else { size };
        let has_settled = match self {
            Self::Fine => (if iteration > 1 { left } else { size }) < tolerance,
            Self::Rough => left < ROUGHNESS * tolerance,
        };
        (has_settled || (!is_converging && iteration > UNSTEADY_ITERATIONS)).then_some(has_settled)
    }
}

impl Linearization<'_> {
    /// Whether it was made for the same network, and with about the same weights.
    fn serves(&self, snapshot: &Snapshot) -> bool {
        let mut measurements = self.measurements.iter().zip(&snapshot.measurements);
        let mut powers = self.pseudo_measurements.iter().zip(&snapshot.pseudo_measurements);
        let is_alike = |first: f64, second: f64| first.max(second) < LIKE_VARIANCE * first.min(second);

        !self.state.is_empty()
            && self.positions == snapshot.positions
            && measurements.all(|(a, b)| a.used == b.used && (!a.used || is_alike(a.variance, b.variance)))
            && powers.all(|(a, b)| a.covariance == b.covariance)
    }
}

impl<'a> Solver<'a> {
    fn step_on(&self, snapshot: &Snapshot, iterate: &mut Iterate, at: &Linearization<'a>) -> f64 {
        vectorized(
            #[inline(always)]
            || self.advance(snapshot, iterate, at),
        )
    }

    /// Gives whether it has come near a solution.
    fn approach(&self, snapshot: &Snapshot, iterate: &mut Iterate, at: &Linearization<'a>) -> bool {
        let (mut iteration, mut last) = (0, f64::NAN);
        loop {
            let size = self.step_on(snapshot, iterate, at);
            if let Some(has_settled) = Precision::Rough.outcome(iteration, [last, size], self.tolerance) {
                return has_settled && iterate.x[self.problem().source].re > SETTINGS.least_source;
            }
            (iteration, last) = (iteration + 1, size);
        }
    }

    fn renew_factors(&self, workspace: &mut Workspace<'a>) {
        if !workspace.linearization.serves(&workspace.snapshot) {
            self.keep_factors(workspace);
        }
    }

    /// One iteration from where a workspace stands, on its last factors if those serve. Gives whether a solution may still be found.
    pub fn step_again(&self, workspace: &mut Workspace<'a>) -> bool {
        self.renew_factors(workspace);
        self.step_on(&workspace.snapshot, &mut workspace.iterate, &workspace.linearization)
            < SETTINGS.divergence
    }

    /// The same until it is near a solution. Gives whether it has come there.
    pub fn approach_again(&self, workspace: &mut Workspace<'a>) -> bool {
        self.renew_factors(workspace);
        self.approach(&workspace.snapshot, &mut workspace.iterate, &workspace.linearization)
    }

    /// The same for step `t`, from the state and on the factors of an `other` one.
    pub(super) fn approach_from(
        &self,
        t: usize,
        other: &Workspace<'a>,
        workspace: &mut Workspace<'a>,
    ) -> bool {
        self.start_at(&mut workspace.iterate, &other.iterate.x);
        self.observations.gather(t, &mut workspace.snapshot)
            && workspace.snapshot.positions == other.snapshot.positions
            && self.approach(&workspace.snapshot, &mut workspace.iterate, &other.linearization)
    }
}

impl Workspace<'_> {
    /// So that what it is next used for does not depend on what it was used for before.
    pub fn forget_factors(&mut self) {
        self.linearization.state.clear();
    }
}
