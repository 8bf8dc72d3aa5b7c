//! One pass over some time steps: each is solved by weighted least squares, and leaves its perturbations and pulls.

use num_complex::Complex32;
use rayon::prelude::*;

use super::parts::{Parts, Row, Subject, narrow};
use crate::base::error::Undetermined;
use crate::base::linalg::{C, ZERO, mean, median, rms, robust_spread, vectorized};
use crate::estimation::EstimationError;
use crate::readings::OUTLIER;
use crate::with_feeder::bad_data::{GrossErrors, Problems, RobustEstimator};
use crate::with_feeder::wls::{
    Assumptions, InjectionGroup, Inputs, Origin, PseudoMeasurement, SharedFactors, Snapshot, Solver,
    Workspace,
};

/// What to solve.
#[derive(Clone, Copy)]
pub(super) struct Plan<'a> {
    pub subjects: &'a [Subject<'a>],
    pub steps: &'a [usize],
    /// Whether outliers are left out. While the noise is unknown, a wrong model would make most readings such.
    pub screened: bool,
    /// Whether moves between phases allow for the impedance of their supply, which costs a solve for each.
    pub exact_moves: bool,
}

pub(super) struct Step {
    pub t: usize,
    pub row: Row,
    /// Of each measurement, used or not; NaN where there is no reading.
    pub residuals: Vec<f32>,
    /// Each injection's power less its pseudo-measurement.
    pub offsets: Vec<Complex32>,
    /// Where the voltages are samples: each injection's swing less the expected one, and what the swings add to each
    /// measurement. Otherwise both are empty.
    pub swings: Vec<Complex32>,
    pub swung: Vec<f32>,
    pub taps: Vec<f64>,
    pub negative_sequence: C,
    /// Whether a reading was left out of it.
    pub has_outlier: bool,
    /// The groups whose powers were.
    pub rejected_powers: Vec<usize>,
}

/// One measurement's residuals over the steps. All are NaN if it has none.
#[derive(Clone, Copy)]
pub(super) struct Scatter {
    pub median: f64,
    /// How far from the median a residual is taken as it is.
    reach: f64,
    /// Of the residuals so clipped.
    pub mean: f64,
    pub spread: f64,
    /// The share of the steps that have one.
    pub share: f64,
}

impl Scatter {
    fn new(residuals: &[f64]) -> Self {
        let median = median(residuals.iter().copied());
        let reach = OUTLIER * robust_spread(residuals.iter().map(|residual| residual - median));
        let share = mean(residuals.iter().map(|residual| f64::from(!residual.is_nan())));

        let mut scatter = Self { median, reach, share, mean: f64::NAN, spread: f64::NAN };
        scatter.mean = mean(residuals.iter().map(|&residual| scatter.clipped(residual)));
        scatter.spread = rms(residuals.iter().map(|&residual| scatter.clipped(residual) - scatter.mean));
        scatter
    }

    pub fn clipped(&self, residual: f64) -> f64 {
        let distance = residual - self.median;
        if distance.abs() > self.reach { self.median + self.reach.copysign(distance) } else { residual }
    }
}

pub(super) struct Survey<'a> {
    pub solver: &'a Solver<'a>,
    pub parts: Parts<'a>,
    /// Those that have a solution.
    pub steps: Vec<Step>,
    pub scatters: Vec<Scatter>,
    /// One of them, which stands for all in every linear response.
    pub typical: Workspace<'a>,
}

fn solve<'a>(
    estimator: &RobustEstimator<'_, 'a>,
    t: usize,
    screened: bool,
    workspace: &mut Workspace<'a>,
) -> bool {
    if screened {
        return estimator.fit_as_assumed(t, workspace).is_some();
    }
    solve_as_read(estimator.solver(), t, workspace)
}

/// Solves a step with all of its readings; gives whether it has a solution.
pub(super) fn solve_as_read<'a>(solver: &Solver<'a>, t: usize, workspace: &mut Workspace<'a>) -> bool {
    solver.problem().inputs.options.progress.beat();
    solver.start_cold(&mut workspace.iterate);
    solver.observations.gather(t, &mut workspace.snapshot) && iterate(solver, workspace)
}

/// Iterates from where the workspace stands, and leaves no covariances.
pub(super) fn iterate<'a>(solver: &Solver<'a>, workspace: &mut Workspace<'a>) -> bool {
    vectorized(
        #[inline(always)]
        || solver.converge(workspace),
    )
}

/// What is left of a solved step. A power that was fitted to the voltages carries their errors, and would pass
/// them off as a larger impedance. Where there is one, the perturbations come from a plain power flow.
fn record<'a>(
    solver: &Solver<'a>,
    parts: &Parts<'_>,
    t: usize,
    solved: &Workspace<'a>,
    power_flows: &SharedFactors<'a, '_>,
) -> Option<Step> {
    let (problem, taps) = (solver.problem(), solver.tap_steps(solved));
    let groups = || problem.groups.iter().zip(&solved.snapshot.pseudo_measurements);
    let all_read =
        groups().all(|(group, pseudo)| pseudo.origin == Origin::Meter && group.injections.len() == 1);

    let plain = match all_read || parts.changes == 0 {
        true => None,
        false => {
            let snapshot = Snapshot { taps: taps.clone(), ..solved.snapshot.without_measurements() };
            Some(power_flows.power_flow(&snapshot, &solved.iterate)?)
        }
    };

    // A power that was left out as an outlier says nothing of what lasts.
    let offsets = groups().flat_map(|(group, pseudo)| {
        let counts = pseudo.origin != Origin::WidePrior || group.meter.is_none();
        group.injections.clone().map(move |own| if counts { solved.iterate.power_offsets[own] } else { ZERO })
    });
    let lacks_power = |(group, pseudo): (&InjectionGroup, &PseudoMeasurement)| {
        pseudo.origin != Origin::Meter
            && group.meter.is_some_and(|meter| !solver.observations.power(meter, t).is_nan())
    };
    let rejected_powers =
        Vec::from_iter(groups().enumerate().filter(|&(_, own)| lacks_power(own)).map(|(group, _)| group));
    let has_outlier = !rejected_powers.is_empty()
        || solved
            .snapshot
            .measurements
            .iter()
            .any(|own| !own.used && own.variance > 0.0 && !own.value.is_nan());

    let row = parts.row(solver, solved, plain.as_ref().unwrap_or(&solved.iterate));
    let sampled = problem.measurements.iter().filter(|_| !solved.snapshot.swings.is_empty());
    row.perturbations.iter().chain(&row.pulls).all(|z| z.is_finite()).then(|| Step {
        t,
        row,
        residuals: (0..problem.measurements.len())
            .map(|index| solver.residual(index, solved) as f32)
            .collect(),
        offsets: offsets.map(narrow).collect(),
        swings: solver.swing_offsets(solved).map(|(offset, _)| narrow(offset)).collect(),
        swung: sampled.map(|own| own.swung(&solved.iterate.x) as f32).collect(),
        taps,
        has_outlier,
        rejected_powers,
        negative_sequence: problem.negative_sequence_in(&solved.iterate.x),
    })
}

/// The first of some steps, from their middle on, that `solve` finds a solution for.
pub(super) fn typical_step<'a>(
    solver: &Solver<'a>,
    steps: &[usize],
    solve: impl Fn(usize, &mut Workspace<'a>) -> bool,
) -> Option<Workspace<'a>> {
    let (mut typical, (earlier, later)) = (solver.workspace(), steps.split_at(steps.len() / 2));
    later.iter().chain(earlier).any(|&t| solve(t, &mut typical)).then_some(typical)
}

/// Solves the steps of a plan, and hands what they leave to `work`.
pub(super) fn survey<R>(
    inputs: Inputs<'_>,
    assumptions: &Assumptions,
    plan: Plan<'_>,
    work: impl FnOnce(Survey<'_>) -> R,
) -> Result<R, EstimationError> {
    let problems = Problems::new(inputs, assumptions)?;
    let estimator = RobustEstimator::new(&problems, assumptions, GrossErrors::RARE);
    let solver = estimator.solver();

    let typical =
        typical_step(solver, plan.steps, |t, workspace| solve(&estimator, t, plan.screened, workspace))
            .ok_or(Undetermined::NoStepSolved)?;
    let open_loop =
        plan.exact_moves.then(|| solver.response(&typical, typical.snapshot.without_measurements()));
    let parts = Parts::new(solver, plan.subjects, &typical, open_loop.as_ref());

    let (shared, power_flows) =
        (SharedFactors::new(solver, &typical), SharedFactors::for_power_flows(solver, &typical));
    let steps = shared.each_step(plan.steps, |t, solved, own| {
        let solved = match solved.filter(|solved| !(plan.screened && estimator.has_suspect(t, solved))) {
            Some(solved) => solved,
            None => solve(&estimator, t, plan.screened, own).then_some(&*own)?,
        };
        record(solver, &parts, t, solved, &power_flows)
    });
    if steps.is_empty() {
        return Err(Undetermined::NoStepSolved.into());
    }

    let scatter = |index: usize| {
        Scatter::new(&Vec::from_iter(steps.iter().map(|step| f64::from(step.residuals[index]))))
    };
    let scatters = (0..solver.problem().measurements.len()).into_par_iter().map(scatter).collect();
    Ok(work(Survey { solver, parts, steps, scatters, typical }))
}

impl Survey<'_> {
    /// The weights of an ordinary step. A reading that is often missing weighs less.
    pub fn usual_snapshot(&self) -> Snapshot {
        let mut usual = self.solver.complete_snapshot(&self.typical);
        for (measured, scatter) in usual.measurements.iter_mut().zip(&self.scatters) {
            measured.used &= scatter.share > 0.0;
            if measured.used {
                measured.variance /= scatter.share;
            }
        }
        usual
    }
}
