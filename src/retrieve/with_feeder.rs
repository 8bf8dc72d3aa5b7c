//! Retrieval with the feeder's model.

use rayon::prelude::*;

use super::{Angles, MeterFit};
use crate::Solution;
use crate::bad_data::RobustEstimator;
use crate::diagnosis::feeder::{Diagnosed, Totals, diagnose, record_corrections};
use crate::error::Result;
use crate::estimation::wls::{Assumptions, Inputs};
use crate::estimation::{EstimationError, PortEstimate, RetrieveOptions};
use crate::meters::{Forecaster, Meter, Readings};

/// Steps that one thread takes at a time. It is fixed, so that sums do not depend on the number of threads.
const STEPS_PER_TASK: usize = 16;

impl Solution {
    /// Retrieves the angles by weighted least squares on this feeder, in parallel over the time steps.
    /// Faulty meters are named in [`Angles::audit`], and corrected or left out.
    ///
    /// # Errors
    /// [`Error::Input`](crate::Error::Input) if a meter or a logged regulator is not in the feeder, and
    /// [`Error::Undetermined`](crate::Error::Undetermined) if no time step has a solution.
    pub fn retrieve(&self, readings: &Readings, options: &RetrieveOptions) -> Result<Angles> {
        let (readings, mut audit) = readings.clean();
        options.check(readings.meters())?;
        let forecaster = Forecaster::new(&readings);
        let inputs = Inputs { state: &self.state, readings: &readings, forecaster: &forecaster, options };

        let stated = Assumptions::stated(inputs, &mut audit)?;
        if stated.placements.meters.iter().all(|placement| placement.ports.is_empty()) {
            return Err(EstimationError::NoReadings.into());
        }
        let diagnosed = diagnose(inputs, &stated)?;
        let Diagnosed { assumptions, problems, .. } = &diagnosed;
        record_corrections(inputs, &stated, assumptions, &mut audit);

        let names = problems.as_assumed.output_names();
        let (estimates, totals) = estimate_all_steps(&diagnosed, names.len());
        let taps = totals.moved_taps(assumptions);
        totals.record(inputs, &taps, &mut audit);

        let mut angles = Angles::new(&readings, names, estimates, taps, audit)?;
        angles.nodes = problems.as_assumed.output_nodes();
        angles.fits = meter_fits(readings.meters(), &totals);
        Ok(angles)
    }
}

fn estimate_all_steps(
    Diagnosed { assumptions, problems, errors }: &Diagnosed<'_>,
    outputs: usize,
) -> (Vec<PortEstimate>, Totals) {
    let inputs = problems.as_assumed.inputs;
    let estimator = RobustEstimator::new(problems, assumptions, *errors);
    let no_steps = || Totals::new(inputs.meters().len());

    let mut estimates = vec![PortEstimate::NONE; outputs * inputs.readings.steps()];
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
        outliers: totals.outliers,
    });
    fits.filter(|fit| fit.voltage_residual.or(fit.power_residual).is_some()).collect()
}
