//! Retrieval with the feeder's model: review the readings and the records, and then estimate every time step.

use std::ops::Range;

use rayon::prelude::*;

use super::angles::record_lost_steps;
use super::{Angles, Calibration, MeterFit};
use crate::api::Solution;
use crate::base::error::{Error, Result};
use crate::estimation::{Coverage, PortEstimate, RetrieveOptions};
use crate::exports::{Audit, Meter, Readings, TapSeries};
use crate::readings::Forecaster;
use crate::with_feeder::bad_data::RobustEstimator;
use crate::with_feeder::bad_data::weights::{Weighed, weigh};
use crate::with_feeder::calibration::{self, Effort, Records, Review};
use crate::with_feeder::totals::Totals;
use crate::with_feeder::wls::Inputs;

/// Steps that one thread takes at a time. It is fixed, so that sums do not depend on the number of threads.
const STEPS_PER_TASK: usize = 16;

/// The estimates in one part of a result that is handed on in parts, which take 100 MB.
const ESTIMATES_PER_PART: usize = 2_000_000;

/// What all time steps together come to.
struct Outcome {
    taps: Vec<TapSeries>,
    fits: Vec<MeterFit>,
}

impl Solution {
    /// Retrieves the angles by weighted least squares on this feeder, in parallel over the time steps.
    /// What is wrong with the meters or the feeder is in [`Angles::findings`], and is corrected where that is proven.
    ///
    /// A feeder that does not fit the readings is [calibrated](Solution::calibrate) first, unless
    /// [`RetrieveOptions::trust_feeder`] is set. The sigmas then include what is still unknown about it.
    ///
    /// # Errors
    /// [`Error::Input`](crate::Error::Input) if a meter or a logged regulator is not in the feeder, and
    /// [`Error::Undetermined`](crate::Error::Undetermined) if no time step has a solution.
    pub fn retrieve(&self, readings: &Readings, options: &RetrieveOptions) -> Result<Angles> {
        let (review, mut audit) = self.review(readings, options, Effort::WhereNeeded)?;
        let (of_review, mut angles) = (audit.clone(), Angles::default());
        let Outcome { taps, fits } = self.estimate(&review, options, usize::MAX, &mut audit, |whole| {
            angles = whole;
            Ok(())
        })?;

        (angles.taps, angles.fits, angles.audit) = (taps, fits, audit);
        angles.findings = review.findings.clone();
        if !options.trust_feeder && self.records().can_be_corrected() {
            angles.calibration = Calibration::new(review, of_review).map(Box::new);
        }
        Ok(angles)
    }

    /// The same angles, handed to `take` some time steps at a time so that they need not fit into memory. The parts
    /// hold only estimates; the audit of all is given at the end.
    ///
    /// # Errors
    /// As [`Solution::retrieve`], and whatever `take` returns.
    pub fn retrieve_in_parts(
        &self,
        readings: &Readings,
        options: &RetrieveOptions,
        take: impl FnMut(Angles) -> Result<()>,
    ) -> Result<Audit> {
        let (review, mut audit) = self.review(readings, options, Effort::WhereNeeded)?;
        self.estimate(&review, options, ESTIMATES_PER_PART, &mut audit, take)?;
        Ok(audit)
    }

    pub(crate) fn records(&self) -> Records<'_> {
        Records { state: &self.state, carried: self.carried.as_deref() }
    }

    pub(crate) fn review(
        &self,
        readings: &Readings,
        options: &RetrieveOptions,
        effort: Effort,
    ) -> Result<(Review, Audit)> {
        let (readings, mut audit) = readings.clean();
        Ok((calibration::review(self.records(), readings, options, effort, &mut audit)?, audit))
    }

    /// Hands the angles to `take` in parts of about `most` estimates.
    fn estimate(
        &self,
        review: &Review,
        options: &RetrieveOptions,
        most: usize,
        audit: &mut Audit,
        mut take: impl FnMut(Angles) -> Result<()>,
    ) -> Result<Outcome> {
        options.progress.report("retrieving");
        let (readings, calibrated) = (&review.readings, review.calibrated.as_ref());
        let records = review.records(self.records());
        let inputs =
            Inputs { state: records.state, readings, forecaster: &Forecaster::new(readings), options };

        let assumptions = review.assumptions(records, inputs, audit)?;
        let Weighed { assumptions, problems, errors } = weigh(inputs, assumptions)?;
        let estimator = RobustEstimator::new(&problems, &assumptions, errors);

        let (doubt, names) = (review.doubt(), problems.as_assumed.output_names());
        if names.is_empty() {
            return Err(Error::input("none of the chosen nodes has a meter or, among all nodes, a supply"));
        }
        let steps_per_part =
            (most / names.len().max(1)).div_ceil(STEPS_PER_TASK).min(readings.steps()) * STEPS_PER_TASK;

        let (mut totals, mut solved) = (Totals::new(readings.meters().len()), Vec::new());
        for first in (0..readings.steps()).step_by(steps_per_part) {
            let steps = first..readings.steps().min(first + steps_per_part);
            let (mut estimates, more) = estimate_steps(&estimator, steps.clone(), names.len());
            totals = more.into_iter().fold(totals, Totals::merge);

            doubt.iter().for_each(|doubt| doubt.widen(&names, &mut estimates));
            for misfit in calibrated.iter().flat_map(|own| &own.misfits) {
                misfit.widen(&names, first, &mut estimates);
            }
            let (mut part, with_result) = Angles::of_steps(readings, steps, names.clone(), estimates);
            part.nodes = problems.as_assumed.output_nodes();
            for (time, &t) in with_result.iter().enumerate() {
                assumptions.cut_off_at(t).for_each(|cut_off| part.blank(time, |node| cut_off.has_node(node)));
            }
            if options.coverage == Coverage::AllNodes {
                part.bases = problems.as_assumed.output_bases();
            }
            solved.extend(with_result);
            take(part)?;
        }

        let mut taps = totals.moved_taps(&assumptions);
        totals.record(inputs, &assumptions, &taps, audit);
        record_lost_steps(readings, &solved, &mut taps, audit)?;
        Ok(Outcome { taps, fits: meter_fits(readings.meters(), &totals) })
    }
}

/// The estimates of so many outputs at some steps, time by time, and the totals of every few steps.
fn estimate_steps(
    estimator: &RobustEstimator<'_, '_>,
    steps: Range<usize>,
    outputs: usize,
) -> (Vec<PortEstimate>, Vec<Totals>) {
    let meters = estimator.solver().problem().inputs.meters().len();
    let mut estimates: Vec<_> = rayon::iter::repeat_n(PortEstimate::NONE, outputs * steps.len()).collect();
    let tasks = estimates.par_chunks_mut(STEPS_PER_TASK * outputs).enumerate().map_init(
        || estimator.workspaces(),
        |workspaces, (task, estimates)| {
            let mut totals = Totals::new(meters);
            for (t, at_step) in (steps.start + task * STEPS_PER_TASK..).zip(estimates.chunks_mut(outputs)) {
                totals.add(estimator.step(t, workspaces, at_step));
            }
            totals
        },
    );
    let totals = tasks.collect();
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
