//! Whether new readings still fit a network that was learned before.

use std::ops::Range;

use faer::Mat;

use crate::base::linalg::{finite, mean, quantile, rms};
use crate::estimation::diagnosis::Diagnosis;
use crate::model_free::regression::{LearnedNetwork, Samples};
use crate::readings::OUTLIER;
use crate::readings::faults::gate::LEAST_SPAN;
use crate::readings::faults::spans::{best_run, steps_of};

/// The test is on the mean square of a voltmeter's residuals, in units of what is expected.
struct Settings {
    /// The mean square that is let pass however many readings there are, since noise and load change with the season.
    free_ratio: f64,
    /// Standard deviations of that mean that come on top.
    significance: f64,
    /// This over the count comes on top too, for the long tail of a few squares.
    tail: f64,
    /// Residuals are shared, so all voltmeters together count as no more than this many.
    independent_meters: usize,
    /// A floor on the expected spread, per unit, for a network that was learned without noise.
    least_spread: f64,
    /// The size of a change is this quantile of a voltmeter's errors over time, which leaves out gross errors.
    step_quantile: f64,
    /// And this quantile of that over the voltmeters, since a change may lie before only a few.
    meter_quantile: f64,
}

const SETTINGS: Settings = Settings {
    free_ratio: 1.7,
    significance: 6.0,
    tail: 12.0,
    independent_meters: 10,
    least_spread: 1e-6,
    step_quantile: 0.8,
    meter_quantile: 0.9,
};

pub(crate) struct NetworkChange {
    pub diagnosis: Diagnosis,
    /// The systematic uncertainty that it adds to every angle, in radians.
    pub systematic: f64,
    pub steps: Range<usize>,
}

fn limit(readings: usize) -> f64 {
    let count = readings as f64;
    SETTINGS.free_ratio + SETTINGS.significance * (2.0 / count).sqrt() + SETTINGS.tail / count
}

/// A changed impedance is taken to turn the angles as much for each volt of drop as the learned ones do, or more.
fn learned_angle_per_drop(network: &LearnedNetwork, samples: &Samples) -> f64 {
    finite(samples.usual_angle() / rms(network.drops(samples))).map_or(1.0, |ratio| ratio.max(1.0))
}

pub(crate) fn network_change(
    network: &LearnedNetwork,
    samples: &Samples,
    residuals: &Mat<f64>,
    times: &[String],
) -> Option<NetworkChange> {
    let (voltmeters, rows) = (&network.regressors.voltmeters, samples.rows());
    let leverages = network.voltage_leverages(samples);
    let forecast_variances = network.forecast_variances(samples);
    let error = |row: usize, k: usize| samples.residual_as_read(residuals, row, k);

    // Outliers count as what they read, up to a bound, since a change may make a meter nothing but outliers.
    let square = |row: usize, k: usize| {
        let noise = voltmeters[k].residual.max(SETTINGS.least_spread);
        let expected = noise.powi(2) * (1.0 + leverages[row]) + forecast_variances[(k, row)];
        (error(row, k).powi(2) / expected).clamp(0.0, OUTLIER * OUTLIER)
    };
    let ratios: Vec<f64> = (0..voltmeters.len()).map(|k| mean((0..rows).map(|row| square(row, k)))).collect();

    let moved = voltmeters.iter().zip(&ratios).filter(|(_, ratio)| **ratio > limit(rows));
    let meters: Vec<String> = moved.map(|(meter, _)| meter.name.clone()).collect();
    let all_have_moved =
        mean(ratios.iter().copied()) > limit(rows * ratios.len().min(SETTINGS.independent_meters));
    if meters.is_empty() && !all_have_moved {
        return None;
    }

    // The rows at which the meters that have moved are nearer to their mean misfit than to none.
    let has_moved = |k: &usize| meters.is_empty() || ratios[*k] > limit(rows);
    let misfits = Vec::from_iter(
        (0..rows).map(|row| mean((0..ratios.len()).filter(has_moved).map(|k| square(row, k)))),
    );
    let halfway = 0.5 * (1.0 + mean(misfits.iter().copied()));
    let mut run = best_run(&Vec::from_iter(misfits.iter().map(|misfit| misfit - halfway)));

    // A date holds only if the readings beside it fit.
    let fits =
        |beside: &[f64]| beside.len() >= LEAST_SPAN && mean(beside.iter().copied()) < SETTINGS.free_ratio;
    run = if fits(&misfits[..run.start]) { run.start } else { 0 }..if fits(&misfits[run.end..]) {
        run.end
    } else {
        rows
    };
    let steps = steps_of(&run, &samples.steps, times.len());
    let from = (steps.start > 0).then(|| times[steps.start].clone());
    let until = (steps.end < times.len()).then(|| times[steps.end - 1].clone());

    let size_at = |k: usize| quantile(run.clone().map(|row| error(row, k).abs()), SETTINGS.step_quantile);
    let size = quantile((0..voltmeters.len()).map(size_at), SETTINGS.meter_quantile);
    Some(NetworkChange {
        diagnosis: Diagnosis::NetworkChanged { meters, error: size, dates: [from, until] },
        systematic: learned_angle_per_drop(network, samples) * size,
        steps,
    })
}
