//! Retrieval with the feeder's model.

use rayon::prelude::*;

use super::prepared::Outcome;
use super::{Angles, Calibration, MeterFit};
use crate::Solution;
use crate::bad_data::RobustEstimator;
use crate::calibration::{self, Doubt, LEAST_STEPS};
use crate::diagnosis::Diagnosis;
use crate::diagnosis::feeder::{Diagnosed, Totals, diagnose, record_corrections};
use crate::error::Result;
use crate::estimation::wls::{Assumptions, Inputs};
use crate::estimation::{PortEstimate, RetrieveOptions};
use crate::meters::{Audit, Meter, Readings};

/// Steps that one thread takes at a time. It is fixed, so that sums do not depend on the number of threads.
const STEPS_PER_TASK: usize = 16;

/// Up to so many meters, a misfit is first put down to single meters, which are tried one by one. Beyond that,
/// calibration costs less than the trials.
const MOST_METERS_TO_TRY: usize = 200;

/// The share of one meter's readings, and a count on top for chance, beyond which outliers are no mishaps.
const USUAL_OUTLIERS: (f64, f64) = (0.05, 8.0);

impl Solution {
    /// Retrieves the angles by weighted least squares on this feeder, in parallel over the time steps.
    /// Faulty meters are named in [`Angles::audit`], and corrected or left out.
    ///
    /// A feeder that does not fit the readings is [calibrated](Solution::calibrate) first, unless
    /// [`RetrieveOptions::trust_feeder`] is set. The sigmas then include what is still unknown about it.
    ///
    /// # Errors
    /// [`Error::Input`](crate::Error::Input) if a meter or a logged regulator is not in the feeder, and
    /// [`Error::Undetermined`](crate::Error::Undetermined) if no time step has a solution.
    pub fn retrieve(&self, readings: &Readings, options: &RetrieveOptions) -> Result<Angles> {
        let is_doubted = !options.trust_feeder && self.can_be_calibrated();
        let is_tested = is_doubted && readings.steps() >= LEAST_STEPS;

        self.prepare(readings, options, is_tested, |mut prepared| {
            let (inputs, stated, mut as_recorded) = (prepared.inputs, &prepared.stated, None);
            let mapped = Doubt::as_mapped(inputs.meters());
            let known_doubt = self.doubt().or(mapped.as_ref());

            if prepared.fits || inputs.meters().len() <= MOST_METERS_TO_TRY {
                let diagnosed = diagnose(inputs, stated)?;
                if is_doubted && !is_tested && known_doubt.is_none() {
                    let doubt = doubt_untested(inputs, &diagnosed.assumptions, &mut prepared.audit);
                    return estimate(stated, &diagnosed, doubt.as_ref(), prepared.audit).map(Outcome::Done);
                } else if prepared.fits || explains_misfit(inputs, stated, &diagnosed.assumptions) {
                    let angles = estimate(stated, &diagnosed, known_doubt, prepared.audit.clone())?;
                    if !(is_tested && has_lasting_outliers(&angles)) {
                        return Ok(Outcome::Done(angles));
                    }
                    as_recorded = Some(angles);
                }
            }

            match (calibration::calibrate(inputs, &prepared.plain, self.carried.as_deref()), as_recorded) {
                (Ok(found), Some(angles)) if found.findings.is_empty() && found.rescalings.is_empty() => {
                    Ok(Outcome::Done(angles))
                }
                (Ok(found), _) => prepared.then(found, |calibration| calibration.retrieve(inputs)),
                (Err(error), _) => {
                    Diagnosis::NotCalibrated { reason: error.to_string() }.record(&mut prepared.audit);
                    estimate(stated, &diagnose(inputs, stated)?, known_doubt, prepared.audit)
                        .map(Outcome::Done)
                }
            }
        })
    }

    fn doubt(&self) -> Option<&Doubt> {
        self.carried.as_ref().map(|carried| &carried.doubt)
    }
}

impl Calibration {
    /// Retrieves the readings that it was made from.
    fn retrieve(self, recorded: Inputs<'_>) -> Result<Angles> {
        recorded.options.progress.report("retrieving");
        let inputs = Inputs { state: &self.solution.state, ..recorded };
        let stated = self.solution.assumptions(inputs, &mut Audit::default())?;
        let angles =
            estimate(&stated, &diagnose(inputs, &stated)?, self.solution.doubt(), self.audit.clone())?;
        Ok(angles.with_calibration(self))
    }
}

/// Whether the feeder fits once these faults are corrected. A meter that follows a phase which the model lacks
/// there is no such fault: its whole lateral is on that phase.
fn explains_misfit(inputs: Inputs<'_>, stated: &Assumptions, found: &Assumptions) -> bool {
    let mut placements = stated.placements.meters.iter().zip(&found.placements.meters);
    placements.all(|(stated, found)| stated.voltage_unused == found.voltage_unused)
        && calibration::fits(inputs, found)
}

/// A wrong model can seem to fit once every reading that shows it is left out.
fn has_lasting_outliers(angles: &Angles) -> bool {
    let (share, count) = USUAL_OUTLIERS;
    angles.fits.iter().any(|fit| fit.outliers as f64 > share * angles.times().len() as f64 + count)
}

/// The doubt about a feeder that the readings are too few to test.
fn doubt_untested(inputs: Inputs<'_>, assumptions: &Assumptions, audit: &mut Audit) -> Option<Doubt> {
    let (steps, model_error) = (inputs.readings.steps(), inputs.options.model_error);
    Diagnosis::Untested { steps, needed: LEAST_STEPS, model_error }.record(audit);
    calibration::doubt_before_readings(inputs, assumptions)
}

fn estimate(
    stated: &Assumptions,
    diagnosed: &Diagnosed<'_>,
    doubt: Option<&Doubt>,
    mut audit: Audit,
) -> Result<Angles> {
    let Diagnosed { assumptions, problems, .. } = diagnosed;
    let inputs = problems.as_assumed.inputs;
    record_corrections(inputs, stated, assumptions, &mut audit);

    let names = problems.as_assumed.output_names();
    let (mut estimates, totals) = estimate_all_steps(diagnosed, names.len());
    doubt.into_iter().for_each(|doubt| doubt.widen(&names, &mut estimates));
    let taps = totals.moved_taps(assumptions);
    totals.record(inputs, assumptions, &taps, &mut audit);

    let mut angles = Angles::new(inputs.readings, names, estimates, taps, audit)?;
    angles.nodes = problems.as_assumed.output_nodes();
    angles.fits = meter_fits(inputs.meters(), &totals);
    Ok(angles)
}

fn estimate_all_steps(
    Diagnosed { assumptions, problems, errors }: &Diagnosed<'_>,
    outputs: usize,
) -> (Vec<PortEstimate>, Totals) {
    let inputs = problems.as_assumed.inputs;
    let estimator = RobustEstimator::new(problems, assumptions, *errors);
    let no_steps = || Totals::new(inputs.meters().len());

    let mut estimates: Vec<_> =
        rayon::iter::repeat_n(PortEstimate::NONE, outputs * inputs.readings.steps()).collect();
    let tasks = estimates.par_chunks_mut(STEPS_PER_TASK * outputs).enumerate().map_init(
        || estimator.workspaces(),
        |workspaces, (task, estimates)| {
            let mut totals = no_steps();
            for (t, at_step) in (task * STEPS_PER_TASK..).zip(estimates.chunks_mut(outputs)) {
                totals.add(estimator.step(t, workspaces, at_step));
            }
            totals
        },
    );

    let totals = tasks.collect::<Vec<_>>().into_iter().fold(no_steps(), Totals::merge);
    (estimates, totals)
}

fn meter_fits(meters: &[Meter], totals: &Totals) -> Vec<MeterFit> {
    let fits = meters.iter().zip(&totals.meters).map(|(meter, totals)| MeterFit {
        meter: meter.name.clone(),
        voltage_residual: totals.voltage_residual.rms(),
        voltage_left_out: totals.voltage_left_out.rms(),
        power_residual: totals.power_residual.rms(),
        outliers: totals.outliers.len(),
    });
    fits.filter(|fit| fit.voltage_residual.or(fit.power_residual).is_some()).collect()
}
