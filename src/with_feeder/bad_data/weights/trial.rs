//! How a set of assumptions fares on a sample of the time steps.

use std::ops::Range;

use rayon::prelude::*;

use crate::base::linalg::robust_spread;
use crate::with_feeder::bad_data::{GrossErrors, Problems, RobustEstimator, StepReport};
use crate::with_feeder::wls::Assumptions;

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

pub(super) struct Trial {
    /// The sampled steps that have a solution.
    pub steps: Vec<StepReport>,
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

        Self { steps: reports.into_iter().flatten().collect() }
    }

    /// How many times the assumed noise the voltages scatter, if there are enough of them to say.
    pub fn scatter(&self) -> Option<f64> {
        let all = self.steps.iter().flat_map(|step| &step.meters).map(|meter| meter.voltage.normalized);
        let known = all.filter(|residual| !residual.is_nan());
        (known.clone().count() >= SETTINGS.least_voltages).then(|| robust_spread(known))
    }
}
