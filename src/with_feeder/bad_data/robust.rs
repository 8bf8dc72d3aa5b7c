//! Any time step under one set of assumptions: a warm start, a second opinion where errors may mask each other,
//! and a last try with the regulators' taps estimated.

use std::sync::OnceLock;

use super::StepReport;
use super::rejection::{Start, fit};
use crate::estimation::{EstimationError, PortEstimate};
use crate::readings::{HistoryTrust, OUTLIER};
use crate::with_feeder::wls::{Assumptions, Inputs, Problem, Regulators, Solver, Workspace};

/// A step with this much chi-square for each degree of freedom is tried with estimated taps too. It is far under
/// the test's own limit on a small feeder, where one tap step must not go unnoticed.
const STRAINED_MISFIT: f64 = 2.0;

/// A second opinion is kept unless its cost is this much chi-square above the first. It starts without the wild
/// readings, so it is the less likely of the two to have been misled.
const SECOND_OPINION_MARGIN: f64 = 5.0;

/// What is expected of gross errors.
#[derive(Clone, Copy)]
pub(crate) struct GrossErrors {
    /// Whether they are so common that two may meet in one step.
    pub common: bool,
    pub trust: HistoryTrust,
}

impl GrossErrors {
    pub const RARE: Self = Self { common: false, trust: HistoryTrust::NONE };
}

/// The problem as assumed, and the same with all regulators estimated, which is made if a step needs it.
pub(crate) struct Problems<'a> {
    pub as_assumed: Problem<'a>,
    with_free_taps: OnceLock<Option<Problem<'a>>>,
}

impl<'a> Problems<'a> {
    pub fn new(inputs: Inputs<'a>, assumptions: &Assumptions) -> Result<Self, EstimationError> {
        let as_assumed = Problem::new(inputs, assumptions, Regulators::AsAssumed)?;
        Ok(Self { as_assumed, with_free_taps: OnceLock::new() })
    }
}

pub(crate) struct RobustEstimator<'a, 'b> {
    problems: &'b Problems<'a>,
    errors: GrossErrors,
    as_assumed: Solver<'b>,
    with_free_taps: OnceLock<Option<Solver<'b>>>,
    /// The middle step, solved and factored, which gives every step its first guess without a factorization.
    warm_start: OnceLock<Option<Workspace<'b>>>,
}

/// One thread's workspace for each of the two problems.
pub(crate) struct Workspaces<'a> {
    as_assumed: Workspace<'a>,
    with_free_taps: Option<Workspace<'a>>,
}

fn solve_middle_step<'a>(solver: &Solver<'a>, trust: HistoryTrust) -> Option<Workspace<'a>> {
    let problem = solver.problem();
    let taps_stand_still =
        !solver.estimates_regulators() && solver.assumptions().taps.iter().all(|tap| tap.log.is_empty());
    let middle =
        Some(problem.inputs.readings.steps() / 2).filter(|&middle| middle > 0 && taps_stand_still)?;

    let mut workspace = solver.workspace();
    fit(solver, trust, middle, &mut workspace, Start::Cold)?;
    solver.keep_factors(&mut workspace);
    Some(workspace)
}

impl<'a, 'b> RobustEstimator<'a, 'b> {
    pub fn new(problems: &'b Problems<'a>, assumptions: &'b Assumptions, errors: GrossErrors) -> Self {
        let as_assumed = Solver::new(&problems.as_assumed, assumptions);
        Self { problems, warm_start: OnceLock::new(), errors, as_assumed, with_free_taps: OnceLock::new() }
    }

    pub fn workspaces(&self) -> Workspaces<'b> {
        Workspaces { as_assumed: self.as_assumed.workspace(), with_free_taps: None }
    }

    /// Estimates step `t`. If that succeeds, it fills `estimates`, which may be empty where none are wanted.
    pub fn step(
        &self,
        t: usize,
        workspaces: &mut Workspaces<'b>,
        estimates: &mut [PortEstimate],
    ) -> Option<StepReport> {
        let (report, solver, solved) = self.solve(t, workspaces)?;
        if !estimates.is_empty() {
            solver.write_estimates(solved, report.variance_factor(), estimates);
        }
        Some(report)
    }

    /// Solves step `t`, with the taps estimated if they have moved.
    pub fn solve<'c>(
        &'c self,
        t: usize,
        workspaces: &'c mut Workspaces<'b>,
    ) -> Option<(StepReport, &'c Solver<'b>, &'c Workspace<'b>)> {
        let held = self.fit_as_assumed(t, &mut workspaces.as_assumed);
        let moved = self.fit_with_free_taps(t, held.as_ref(), &mut workspaces.with_free_taps);
        moved.or(held.map(|held| (held, &self.as_assumed, &workspaces.as_assumed)))
    }

    pub fn solver(&self) -> &Solver<'b> {
        &self.as_assumed
    }

    /// Solves step `t` without its outliers, and with the taps as assumed.
    pub fn fit_as_assumed(&self, t: usize, workspace: &mut Workspace<'b>) -> Option<StepReport> {
        self.problems.as_assumed.inputs.options.progress.beat();
        let middle = self.warm_start.get_or_init(|| solve_middle_step(&self.as_assumed, self.errors.trust));
        let usual = middle.as_ref().map_or(Start::Cold, Start::Warm);
        let report = fit(&self.as_assumed, self.errors.trust, t, workspace, usual)?;
        if !(report.rejected_unconfirmed && self.errors.common) {
            return Some(report);
        }

        // Two gross errors can mask each other, and put the blame on a sound power.
        let second = fit(&self.as_assumed, self.errors.trust, t, workspace, Start::WithoutWild);
        second
            .filter(|second| second.cost < report.cost + SECOND_OPINION_MARGIN)
            .or_else(|| fit(&self.as_assumed, self.errors.trust, t, workspace, usual))
    }

    /// The fit with estimated taps, if the one with the taps `held` is strained and this one is far better.
    fn fit_with_free_taps<'c>(
        &'c self,
        t: usize,
        held: Option<&StepReport>,
        workspace: &'c mut Option<Workspace<'b>>,
    ) -> Option<(StepReport, &'c Solver<'b>, &'c Workspace<'b>)> {
        let strained = |held: &StepReport| {
            held.fails_chi_square
                || held.rejected.len() + held.large_swings > 1
                || held.misfit > STRAINED_MISFIT
        };
        if !held.is_none_or(strained) {
            return None;
        }

        let solver = self.solver_with_free_taps()?;
        let workspace = workspace.get_or_insert_with(|| solver.workspace());
        let report = fit(solver, self.errors.trust, t, workspace, Start::Cold)?;
        let better = report.taps_moved && held.is_none_or(|held| report.cost + OUTLIER * OUTLIER < held.cost);
        better.then_some((report, solver, workspace))
    }

    fn solver_with_free_taps(&self) -> Option<&Solver<'b>> {
        let (problems, assumptions) = (self.problems, self.as_assumed.assumptions());
        if !assumptions.holds_controls() {
            return None;
        }
        let problem = problems.with_free_taps.get_or_init(|| {
            Problem::new(problems.as_assumed.inputs, assumptions, Regulators::AllEstimated).ok()
        });
        self.with_free_taps
            .get_or_init(|| problem.as_ref().map(|problem| Solver::new(problem, assumptions)))
            .as_ref()
    }
}
