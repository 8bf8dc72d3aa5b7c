//! Gauss-Newton on one time step. The notation is that of the [parent module](super).
//!
//! ```text
//! repeat:  factor the augmented matrix K, if x has moved far from where it last was
//!          take one iteration on those factors
//! ```

use super::iteration::Iterate;
use super::linearize::{Linearization, constant_part};
use super::taps::Taps;
use super::{Assumptions, Observations, Problem, Snapshot};
use crate::base::linalg::{BlockLdl, C, vectorized};

/// When to factor again, and when to stop. Sizes are the largest move of a voltage, per unit.
pub(super) struct Settings {
    /// A step that converges takes under ten.
    max_iterations: usize,
    /// How far the voltages may drift from where the matrix was factored. Sigmas are off by as much.
    most_drift: f64,
    /// An iteration that leaves more than this share of the move before it calls for a new factorization.
    slow_convergence: f64,
    /// A move under this share of the voltage noise no longer matters.
    tolerance_per_noise: f64,
    /// Below this, rounding in stiff switches keeps some feeders from settling.
    least_tolerance: f64,
    /// Moves are resolved to this however noisy the meters are, since it is 0.0006 degrees.
    most_tolerance: f64,
    /// After this many iterations, small moves that no longer halve are rounding.
    iterations_to_stall: usize,
    /// A move beyond this has left any solution behind.
    pub divergence: f64,
    /// A first guess from another step's factors is dropped if it moves this far, which is no longer linear.
    pub longest_warm_start: f64,
    /// A solution with the source under this is the collapsed, low-voltage one.
    pub least_source: f64,
}

pub(super) const SETTINGS: Settings = Settings {
    max_iterations: 40,
    most_drift: 0.01,
    slow_convergence: 0.25,
    tolerance_per_noise: 0.01,
    least_tolerance: 2e-8,
    most_tolerance: 1e-5,
    iterations_to_stall: 5,
    divergence: 3.0,
    longest_warm_start: 0.3,
    least_source: 0.3,
};

/// All that changes from one time step to the next. Each thread has its own.
#[derive(Clone)]
pub(crate) struct Workspace<'a> {
    pub snapshot: Snapshot,
    pub iterate: Iterate,
    pub(super) linearization: Linearization<'a>,
}

pub(crate) struct Solver<'a> {
    pub observations: Observations<'a>,
    pub(super) taps: Taps<'a>,
    constant: BlockLdl<'a>,
    pub(super) tolerance: f64,
}

impl<'a> Solver<'a> {
    pub fn new(problem: &'a Problem<'a>, assumptions: &'a Assumptions) -> Self {
        let noise = problem.inputs.options.voltage_noise * assumptions.noise_factor;
        Self {
            observations: Observations::new(problem, assumptions),
            taps: Taps::new(problem, assumptions),
            constant: constant_part(problem),
            tolerance: (SETTINGS.tolerance_per_noise * noise)
                .clamp(SETTINGS.least_tolerance, SETTINGS.most_tolerance),
        }
    }

    #[inline(always)]
    pub fn problem(&self) -> &'a Problem<'a> {
        self.observations.problem
    }

    pub fn assumptions(&self) -> &'a Assumptions {
        self.observations.assumptions
    }

    pub fn estimates_regulators(&self) -> bool {
        !self.taps.remainders.is_empty()
    }

    pub fn workspace(&self) -> Workspace<'a> {
        let linearization = Linearization::new(self.problem(), &self.constant);
        Workspace { snapshot: Snapshot::default(), iterate: Iterate::default(), linearization }
    }

    /// Starts from the feeder's own solution.
    pub fn start_cold(&self, iterate: &mut Iterate) {
        self.start_at(iterate, &self.problem().start);
    }

    pub fn start_at(&self, iterate: &mut Iterate, state: &[C]) {
        iterate.start_from(state, self.problem().injections.len());
    }

    /// Solves step `t` with all of its readings, from the state of `other` if that has the same taps and switches. Gives
    /// whether it has a solution, and leaves no covariances.
    pub fn converge_near(&self, t: usize, other: &Workspace<'a>, workspace: &mut Workspace<'a>) -> bool {
        self.problem().inputs.options.progress.beat();
        if !self.observations.gather(t, &mut workspace.snapshot) {
            return false;
        }
        let is_alike = workspace.snapshot.positions == other.snapshot.positions;
        let start = if is_alike { &other.iterate.x } else { &self.problem().start };
        self.start_at(&mut workspace.iterate, start);
        self.iterate(workspace)
    }

    /// [`Solver::converge`] for callers that are not vectorized themselves.
    pub fn iterate(&self, workspace: &mut Workspace<'a>) -> bool {
        vectorized(
            #[inline(always)]
            || self.converge(workspace),
        )
    }

    /// Readies a solved workspace for [`Solver::start_warm`], which needs its factors and not their inverse.
    pub fn keep_factors(&self, solved: &mut Workspace<'a>) {
        vectorized(
            #[inline(always)]
            || self.factor(solved),
        );
    }

    /// Starts from another time step's solution, with one iteration on that step's factors.
    #[inline(always)]
    pub fn start_warm(&self, workspace: &mut Workspace<'a>, other: &Workspace<'a>) {
        self.start_cold(&mut workspace.iterate);
        let mut taps = workspace.snapshot.positions.taps.iter().zip(&self.assumptions().taps);
        if taps.any(|(&steps, tap)| steps != tap.steps)
            || workspace.snapshot.positions.switched != other.snapshot.positions.switched
        {
            return;
        }

        workspace.iterate.x.clone_from(&other.iterate.x);
        let size = self.advance(&workspace.snapshot, &mut workspace.iterate, &other.linearization);
        if size.is_nan() || size >= SETTINGS.longest_warm_start {
            self.start_cold(&mut workspace.iterate);
        }
    }

    /// Iterates from where the workspace stands; gives whether that converged. Covariances can then be read.
    #[inline(always)]
    pub fn solve(&self, workspace: &mut Workspace<'a>) -> bool {
        let has_converged = self.converge(workspace);
        if has_converged {
            workspace.linearization.matrix.invert();
        }
        has_converged
    }

    /// What [`Solver::converge`] leaves out.
    pub fn find_covariances(&self, converged: &mut Workspace<'a>) {
        vectorized(
            #[inline(always)]
            || converged.linearization.matrix.invert(),
        );
    }

    /// As [`Solver::solve`], where no covariance is wanted.
    #[inline(always)]
    fn converge(&self, workspace: &mut Workspace<'a>) -> bool {
        let mut drift = f64::INFINITY;
        let mut last_size = f64::INFINITY;

        for iteration in 0..SETTINGS.max_iterations {
            if drift > SETTINGS.most_drift {
                self.factor(workspace);
                (drift, last_size) = (0.0, f64::INFINITY);
            }

            let size = self.advance(&workspace.snapshot, &mut workspace.iterate, &workspace.linearization);
            if size.is_nan() || size >= SETTINGS.divergence {
                return false;
            }

            let stalled = iteration > SETTINGS.iterations_to_stall
                && size < SETTINGS.most_tolerance
                && size > 0.5 * last_size;
            if size < self.tolerance || stalled {
                return workspace.iterate.x[self.problem().source].re > SETTINGS.least_source;
            }

            drift += if size > SETTINGS.slow_convergence * last_size { f64::INFINITY } else { size };
            last_size = size;
        }
        false
    }

    #[inline(always)]
    fn factor(&self, workspace: &mut Workspace<'a>) {
        let tap_steps = self.solved(workspace).tap_steps(0);
        let Workspace { snapshot, iterate, linearization } = workspace;
        linearization.factor(self.problem(), &self.constant, (&self.taps, &tap_steps), snapshot, iterate);
    }

    /// One iteration; gives the largest move of a voltage, per unit.
    #[inline(always)]
    pub(super) fn advance(&self, snapshot: &Snapshot, iterate: &mut Iterate, at: &Linearization<'a>) -> f64 {
        self.set_right_side(snapshot, iterate, at);
        at.matrix.solve(&mut iterate.last_step.0);
        self.take_step(iterate, at).re.sqrt()
    }
}
