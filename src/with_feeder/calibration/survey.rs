//! One pass over some time steps: each is solved by weighted least squares, and leaves its perturbations and pulls.

use num_complex::Complex32;
use rayon::prelude::*;

use super::parts::{Parts, Row, Subject, narrow};
use crate::base::error::Undetermined;
use crate::base::linalg::{C, LANES, Phasor, mean, median, rms, robust_spread, vectorized};
use crate::estimation::EstimationError;
use crate::readings::OUTLIER;
use crate::with_feeder::bad_data::{GrossErrors, Problems, RobustEstimator, have_suspects};
use crate::with_feeder::wls::{
    Assumptions, Batch, Given, Inputs, Origin, Snapshot, Solved, Solver, Workspace,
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
    solver.observations.gather(t, &mut workspace.snapshot) && solver.iterate(workspace)
}

/// What is left of some solved `steps`, one in each lane. A power that was fitted to the voltages carries their errors, and
/// would pass them off as a larger impedance. So the perturbations come from the `loaded` solution, a plain power flow.
#[inline(always)]
fn record<G: Given>(
    parts: &Parts<'_>,
    steps: &[usize],
    solved: &Solved<'_, '_, G>,
    loaded: &Solved<'_, '_, G>,
) -> Vec<Step> {
    let (problem, x) = (solved.solver.problem(), &solved.iterate.x);
    let (mut residuals, mut swung, swings) = (Vec::new(), Vec::new(), solved.swing_offsets());
    for (index, measurement) in problem.measurements.iter().enumerate() {
        residuals.push(solved.residual(index));
        if !swings.is_empty() {
            swung.push(measurement.swung(x));
        }
    }

    let rows = parts.rows(solved, loaded).into_iter().zip(steps).enumerate();
    let of_lane = rows.map(|(lane, (row, &t))| {
        let phasors = |values: &[G::Phasor]| values.iter().map(|own| narrow(own.get(lane))).collect();
        let reals = |values: &[G::Phasor]| values.iter().map(|own| own.get(lane).re as f32).collect();
        Step {
            t,
            row,
            residuals: reals(&residuals),
            offsets: phasors(&solved.iterate.power_offsets),
            swings: phasors(&swings),
            swung: reals(&swung),
            taps: solved.tap_steps(lane),
            negative_sequence: problem.negative_sequence_in(x).get(lane),
            has_outlier: false,
            rejected_powers: Vec::new(),
        }
    });
    of_lane.collect()
}

/// None for each step that has to be solved alone.
fn record_batch(parts: &Parts<'_>, batch: &Batch<'_, '_>, screened: bool) -> Vec<Option<Step>> {
    let plain = (parts.changes > 0 && !batch.has_all_powers()).then(|| batch.power_flows());
    let (loaded, has_power_flow) = plain.as_ref().map_or((batch, [true; LANES]), |own| (&own.0, own.1));
    let (steps, has_suspect) = vectorized(
        #[inline(always)]
        || {
            let has_suspect = if screened { have_suspects(batch) } else { [false; LANES] };
            (record(parts, &batch.steps, &batch.solved(), &loaded.solved()), has_suspect)
        },
    );
    let is_sound =
        |lane: usize, step: &Step| has_power_flow[lane] && !has_suspect[lane] && step.row.is_finite();
    steps.into_iter().enumerate().map(|(lane, step)| is_sound(lane, &step).then_some(step)).collect()
}

fn record_alone<'a>(
    solver: &Solver<'a>,
    parts: &Parts<'_>,
    t: usize,
    solved: &Workspace<'a>,
) -> Option<Step> {
    let (problem, mut plain) = (solver.problem(), None);
    if parts.changes > 0 && !solved.snapshot.has_all_powers(problem) {
        let plain = plain.insert(solved.clone());
        plain.snapshot = solved.snapshot.without_measurements();
        plain.snapshot.positions.taps = solver.solved(solved).tap_steps(0);
        solver.iterate(plain).then_some(())?;
    }
    let loaded = solver.solved(plain.as_ref().unwrap_or(solved));
    let mut step = record(parts, &[t], &solver.solved(solved), &loaded).pop()?;

    // A power that was left out as an outlier says nothing of what lasts.
    for (index, (group, pseudo)) in
        problem.groups.iter().zip(&solved.snapshot.pseudo_measurements).enumerate()
    {
        let Some(meter) = group.meter.filter(|_| pseudo.origin != Origin::Meter) else { continue };
        if pseudo.origin == Origin::WidePrior {
            step.offsets[group.injections.clone()].fill(Complex32::ZERO);
        }
        step.rejected_powers.extend((!solver.observations.power(meter, t).is_nan()).then_some(index));
    }

    let mut measurements = solved.snapshot.measurements.iter();
    step.has_outlier = !step.rejected_powers.is_empty()
        || measurements.any(|own| !own.used && own.variance > 0.0 && !own.value.is_nan());
    step.row.is_finite().then_some(step)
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
    survey_states(inputs, assumptions, plan, &[], |survey, _| work(survey))
}

/// The same, with a survey for each of some `other_states` of the switches that has a solution.
pub(super) fn survey_states<R>(
    inputs: Inputs<'_>,
    assumptions: &Assumptions,
    plan: Plan<'_>,
    other_states: &[Plan<'_>],
    work: impl FnOnce(Survey<'_>, Vec<Survey<'_>>) -> R,
) -> Result<R, EstimationError> {
    let steps = other_states.iter().chain([&plan]).flat_map(|own| own.steps).copied();
    let assumptions = &assumptions.for_steps(steps);
    let problems = Problems::new(inputs, assumptions)?;
    let estimator = RobustEstimator::new(&problems, assumptions, GrossErrors::RARE);
    let others = other_states.iter().filter_map(|&plan| solve_plan(&estimator, plan).ok());
    Ok(work(solve_plan(&estimator, plan)?, others.collect()))
}

fn solve_plan<'a, 'b: 'a>(
    estimator: &'a RobustEstimator<'_, 'b>,
    plan: Plan<'a>,
) -> Result<Survey<'a>, EstimationError> {
    let solver = estimator.solver();
    let typical =
        typical_step(solver, plan.steps, |t, workspace| solve(estimator, t, plan.screened, workspace))
            .ok_or(Undetermined::NoStepSolved)?;
    let open_loop =
        plan.exact_moves.then(|| solver.response(&typical, typical.snapshot.without_measurements()));
    let parts = Parts::new(solver, plan.subjects, &typical, open_loop.as_ref());

    let steps = solver.each_step(
        plan.steps,
        &typical,
        |batch| record_batch(&parts, batch, plan.screened),
        |t, own| {
            let is_solved = match plan.screened {
                true => estimator.fit_as_assumed(t, own).is_some(),
                false => solver.converge_near(t, &typical, own) || solve_as_read(solver, t, own),
            };
            is_solved.then(|| record_alone(solver, &parts, t, own))?
        },
    );
    if steps.is_empty() {
        return Err(Undetermined::NoStepSolved.into());
    }

    let scatter = |index: usize| {
        Scatter::new(&Vec::from_iter(steps.iter().map(|step| f64::from(step.residuals[index]))))
    };
    let scatters = (0..solver.problem().measurements.len()).into_par_iter().map(scatter).collect();
    Ok(Survey { solver, parts, steps, scatters, typical })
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
