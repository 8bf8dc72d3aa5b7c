//! One pass over some time steps: each is solved by weighted least squares, and leaves its perturbations and pulls.

use num_complex::Complex32;

use super::parts::{Parts, Subject};
use super::rows::{Pack, Row, Rows, narrow};
use super::scatter::Scatter;
use crate::base::error::Undetermined;
use crate::base::linalg::{C, LANES, NarrowLanes, Phasor, vectorized};
use crate::estimation::EstimationError;
use crate::with_feeder::bad_data::{GrossErrors, Problems, RobustEstimator, have_suspects};
use crate::with_feeder::wls::{
    Assumptions, Batch, Given, Inputs, Origin, Precision, Snapshot, Solved, Solver, Workspace,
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
    /// Its row, if it was solved alone, until that joins the others.
    row: Option<Row>,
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

pub(super) struct Survey<'a> {
    pub solver: &'a Solver<'a>,
    pub parts: Parts<'a>,
    /// Those that have a solution.
    pub steps: Vec<Step>,
    /// One for each of those.
    pub rows: Rows,
    pub scatters: Vec<Scatter>,
    /// One of them, which stands for all in every linear response.
    pub typical: Workspace<'a>,
}

/// Solves a step, and leaves it its factors.
fn solve<'a>(
    estimator: &RobustEstimator<'_, 'a>,
    t: usize,
    screened: bool,
    workspace: &mut Workspace<'a>,
) -> bool {
    if screened {
        let report = estimator.fit_as_assumed(t, workspace);
        return report.map(|_| estimator.solver().keep_factors(workspace)).is_some();
    }
    solve_as_read(estimator.solver(), t, workspace)
}

/// Solves a step with all of its readings; gives whether it has a solution.
pub(super) fn solve_as_read<'a>(solver: &Solver<'a>, t: usize, workspace: &mut Workspace<'a>) -> bool {
    solver.problem().inputs.options.progress.beat();
    solver.start_cold(&mut workspace.iterate);
    solver.observations.gather(t, &mut workspace.snapshot) && solver.iterate(workspace)
}

/// What is left of some solved `steps`, one in each lane, but for their rows.
#[inline(always)]
fn record<G: Given>(steps: &[usize], solved: &Solved<'_, '_, G>) -> Vec<Step> {
    let (problem, x) = (solved.solver.problem(), &solved.iterate.x);
    let (mut residuals, mut swung, swings) = (Vec::new(), Vec::new(), solved.swing_offsets());
    for (index, measurement) in problem.measurements.iter().enumerate() {
        residuals.push(solved.residual(index));
        if !swings.is_empty() {
            swung.push(measurement.swung(x));
        }
    }

    let of_lane = steps.iter().enumerate().map(|(lane, &t)| {
        let phasors = |values: &[G::Phasor]| values.iter().map(|own| narrow(own.get(lane))).collect();
        let reals = |values: &[G::Phasor]| values.iter().map(|own| own.get(lane).re as f32).collect();
        Step {
            t,
            row: None,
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

/// The steps of a batch with their rows.
type Recorded = ([usize; LANES], Row<NarrowLanes>);

/// None for each step that has to be solved alone.
///
/// A power that was fitted to the voltages carries their errors, and would pass them off as a larger impedance. So the
/// perturbations come from a plain power flow.
fn record_batch(
    parts: &Parts<'_>,
    batch: &Batch<'_, '_>,
    screened: bool,
) -> (Option<Recorded>, Vec<Option<Step>>) {
    let has_suspect = vectorized(
        #[inline(always)]
        || if screened { have_suspects(batch) } else { [false; LANES] },
    );
    if !has_suspect.contains(&false) {
        return (None, Vec::from_iter((0..LANES).map(|_| None)));
    }

    let plain = (parts.changes > 0 && !batch.has_all_powers()).then(|| batch.power_flows());
    let (loaded, has_power_flow) = plain.as_ref().map_or((batch, [true; LANES]), |own| (&own.0, own.1));
    let (steps, are_finite, row) = vectorized(
        #[inline(always)]
        || {
            let row = parts.row(&batch.solved(), &loaded.solved(), NarrowLanes::new);
            (record(&batch.steps, &batch.solved()), row.are_finite(), row)
        },
    );
    let is_sound = |lane: usize| has_power_flow[lane] && !has_suspect[lane] && are_finite[lane];
    let steps = steps.into_iter().enumerate().map(|(lane, step)| is_sound(lane).then_some(step));
    (Some((batch.steps, row)), steps.collect())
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
    let row = Some(parts.row(&solver.solved(solved), &loaded, narrow)).filter(Row::is_finite)?;
    let mut step = Step { row: Some(row), ..record(&[t], &solver.solved(solved)).pop()? };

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
    Some(step)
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
    let mut assumptions = assumptions.for_steps(steps);
    if plan.subjects.is_empty() && !assumptions.kept_nodes.is_empty() {
        assumptions.to_mut().kept_nodes.clear();
    }
    let assumptions = &*assumptions;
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

    let (recorded, mut steps) = solver.each_step(
        plan.steps,
        &typical,
        if plan.screened && !plan.subjects.is_empty() { Precision::Fine } else { Precision::Rough },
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

    let pack = |(of_lanes, row): Recorded| Pack {
        places: of_lanes.map(|t| steps.binary_search_by_key(&t, |step| step.t).ok()),
        row,
    };
    let packs = recorded.into_iter().flatten().map(pack).collect();
    let rows = Rows::new(packs, steps.iter_mut().map(|step| step.row.take()).collect());

    let scatters = Scatter::of_each(&Vec::from_iter(steps.iter().map(|step| &step.residuals[..])));
    Ok(Survey { solver, parts, steps, rows, scatters, typical })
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
