//! How a set of assumptions fares on a sample of the time steps.

use std::ops::Range;

use rayon::prelude::*;

use crate::bad_data::{GrossErrors, MeterResiduals, OUTLIER, Problems, RobustEstimator, StepReport};
use crate::estimation::wls::{Assumptions, Inputs};
use crate::linalg::{median, robust_spread};

struct Settings {
    /// One step in this many is sampled, so that a trial costs little beside the whole retrieval.
    steps_per_sample: usize,
    /// The size of the sample. At the least, a lasting error of the size of the noise stands out by five sigma.
    sample: Range<usize>,
    /// Steps that one thread takes at the least, so that making its workspace pays.
    steps_per_thread: usize,
    /// Fewer voltages do not give their scatter to a tenth.
    least_voltages: usize,
}

const SETTINGS: Settings =
    Settings { steps_per_sample: 32, sample: 32..96, steps_per_thread: 8, least_voltages: 100 };

/// Volts, kW and kvar.
const READINGS_PER_METER: f64 = 3.0;

pub(super) struct Trial {
    /// The sampled steps that have a solution.
    pub steps: Vec<StepReport>,
    pub cost: f64,
}

impl Trial {
    pub fn run(problems: &Problems<'_>, assumptions: &Assumptions, errors: GrossErrors) -> Self {
        let inputs = problems.as_assumed.inputs;
        let all_steps = inputs.readings.steps();
        let count = (all_steps / SETTINGS.steps_per_sample)
            .clamp(SETTINGS.sample.start, SETTINGS.sample.end)
            .min(all_steps);

        let estimator = RobustEstimator::new(problems, assumptions, errors);
        let middles = (0..count).into_par_iter().map(|k| (2 * k + 1) * all_steps / (2 * count));
        let reports: Vec<Option<StepReport>> = middles
            .with_min_len(SETTINGS.steps_per_thread)
            .map_init(|| estimator.workspaces(), |workspaces, t| estimator.step(t, workspaces, &mut []))
            .collect();

        // No step costs more than if all its readings were outliers.
        let most = OUTLIER * OUTLIER * READINGS_PER_METER * inputs.meters().len() as f64;
        let cost =
            reports.iter().map(|report| report.as_ref().map_or(most, |report| report.cost.min(most))).sum();
        Self { steps: reports.into_iter().flatten().collect(), cost }
    }

    /// The same for assumptions whose problems have not been made yet; none if they cannot be.
    pub fn of(inputs: Inputs<'_>, assumptions: &Assumptions) -> Option<Self> {
        Some(Self::run(&Problems::new(inputs, assumptions).ok()?, assumptions, GrossErrors::RARE))
    }

    /// The usual position of an assumed tap.
    pub fn tap_steps(&self, tap: usize) -> f64 {
        median(self.steps.iter().map(|step| step.taps[tap]))
    }

    /// One of a meter's residuals, at each step that has it.
    pub fn residuals(
        &self,
        meter: usize,
        which: fn(&MeterResiduals) -> f64,
    ) -> impl Iterator<Item = f64> + Clone {
        self.steps.iter().map(move |step| which(&step.meters[meter])).filter(|residual| !residual.is_nan())
    }

    /// How many times the assumed noise the voltages scatter, if there are enough of them to say.
    pub fn scatter(&self) -> Option<f64> {
        let all = self.steps.iter().flat_map(|step| &step.meters).map(|meter| meter.voltage.normalized);
        let known = all.filter(|residual| !residual.is_nan());
        (known.clone().count() >= SETTINGS.least_voltages).then(|| robust_spread(known))
    }
}
