//! Gross errors among the readings of a regression: which they are, and what stands in for them.
//!
//! A voltage is tested against its own residuals' spread. A power is tested only if its history speaks against it.
//! If its excess over the forecast moves voltmeter `k` by `d_k`, and the residuals with the forecast in its place
//! are `r_k`, the logarithm of the odds that the voltages give for the forecast is `sum (d_k²/2 - r_k d_k) / σ_k²`.

use std::ops::Range;

use faer::Mat;
use rayon::prelude::*;

use super::OUTLIER;
use crate::estimation::regression::{PLAUSIBLE_VOLTAGE, Regressors, Samples, SurprisingPower};
use crate::linalg::{C, median, quantile, robust_spread};

struct Settings {
    /// With fewer steps the residuals do not show their own spread.
    least_steps_for_spread: usize,
    /// About this many steps give a spread, to 4 %.
    sampled_steps: usize,
    /// A tap moves many voltages at once, so an outlier must also stand out from this quantile of its own step.
    step_quantile: f64,
    /// That quantile of the magnitude of a standard normal variable.
    normal_at_quantile: f64,
    /// The most that the head's voltage is moved in one round, per unit: twice what supply standards allow.
    largest_head_move: f64,
    /// A prediction stands in only within this range, per unit, so that it can be divided by.
    prediction: Range<f64>,
}

const SETTINGS: Settings = Settings {
    least_steps_for_spread: 30,
    sampled_steps: 1024,
    step_quantile: 0.75,
    normal_at_quantile: 1.15,
    largest_head_move: 0.2,
    prediction: 0.3..3.0,
};

/// Decides anew which readings are gross errors, and puts predictions in their place and in the gaps.
/// `residuals` are against [`Samples::volts`], and stay so. No voltmeter's spread is taken under its `least_spreads`.
/// Gives how many decisions changed.
pub(crate) fn screen(
    regressors: &Regressors,
    coefficients: &Mat<f64>,
    least_spreads: &[f64],
    samples: &mut Samples,
    residuals: &mut Mat<f64>,
) -> usize {
    infer_head(samples, residuals);
    let spreads = spreads(samples, residuals, least_spreads);
    screen_powers(regressors, coefficients, &spreads, samples, residuals)
        + screen_voltages(&spreads, samples, residuals)
}

/// Where no head meter reads, moves the head's voltage by what all residuals share.
fn infer_head(samples: &mut Samples, residuals: &mut Mat<f64>) {
    for &row in &samples.rows_without_head {
        let shared = median((0..residuals.ncols()).map(|k| samples.residual_as_read(residuals, row, k)));
        if shared.is_nan() {
            continue;
        }
        let rise = shared.clamp(-SETTINGS.largest_head_move, SETTINGS.largest_head_move);
        samples.head[row] += rise;
        residuals.row_mut(row).iter_mut().for_each(|residual| *residual -= rise);
    }
}

fn spreads(samples: &Samples, residuals: &Mat<f64>, least_spreads: &[f64]) -> Vec<f64> {
    if samples.rows() < SETTINGS.least_steps_for_spread {
        return least_spreads.to_vec();
    }
    let spread = |(k, &least): (usize, &f64)| {
        let rows = (0..samples.rows()).step_by(1 + samples.rows() / SETTINGS.sampled_steps);
        robust_spread(rows.map(|row| samples.residual_as_read(residuals, row, k))).max(least)
    };
    least_spreads.par_iter().enumerate().map(spread).collect()
}

/// By how much a power's excess over its forecast moves each voltmeter.
fn voltage_effects(
    regressors: &Regressors,
    coefficients: &Mat<f64>,
    samples: &Samples,
    power: &SurprisingPower,
) -> Vec<f64> {
    let load = &regressors.loads[power.load];
    let excess = samples.current(load, power.row, power.read - power.forecast) * C::cis(-load.axis);
    (0..regressors.voltmeters.len())
        .map(|k| (regressors.gain(coefficients, k, power.load) * excess).re)
        .collect()
}

fn screen_powers(
    regressors: &Regressors,
    coefficients: &Mat<f64>,
    spreads: &[f64],
    samples: &mut Samples,
    residuals: &mut Mat<f64>,
) -> usize {
    let mut changes = 0;
    for index in 0..samples.surprises.len() {
        let power = samples.surprises[index];
        let effects = voltage_effects(regressors, coefficients, samples, &power);

        // The meter's own voltage counts even if it was replaced, since the power may be why.
        let is_witness = |k: &usize| {
            let own = regressors.voltmeters[*k].name == regressors.loads[power.load].name;
            !samples.replaced[*k][power.row] || (own && !samples.read[(power.row, *k)].is_nan())
        };
        let (mut size, mut overlap) = (0.0, 0.0);
        for k in (0..spreads.len()).filter(is_witness) {
            size += (effects[k] / spreads[k]).powi(2);
            overlap += samples.residual_as_read(residuals, power.row, k) * effects[k] / spreads[k].powi(2);
        }
        let confirmed_share = overlap / size + f64::from(!power.rejected);
        let rejected = (0.5 - confirmed_share) * size + power.odds > 0.0;

        if rejected != power.rejected {
            samples.set_rejected(index, rejected);
            for (k, effect) in effects.iter().enumerate() {
                residuals[(power.row, k)] += if rejected { *effect } else { -effect };
            }
            changes += 1;
        }
    }
    changes
}

fn screen_voltages(spreads: &[f64], samples: &mut Samples, residuals: &mut Mat<f64>) -> usize {
    let normalized = |row: usize, k: usize| (samples.residual_as_read(residuals, row, k) / spreads[k]).abs();
    let step_spread = |row: usize| {
        quantile((0..spreads.len()).map(|k| normalized(row, k)), SETTINGS.step_quantile)
            / SETTINGS.normal_at_quantile
    };

    let mut step_spreads: Vec<Option<f64>> = vec![None; samples.rows()];
    let mut decisions = Vec::new();
    for k in 0..spreads.len() {
        for (row, known) in step_spreads.iter_mut().enumerate() {
            let size = normalized(row, k);
            let is_outlier =
                size > OUTLIER && size > OUTLIER * *known.get_or_insert_with(|| step_spread(row));
            let replace = is_outlier || size.is_nan() || !PLAUSIBLE_VOLTAGE.contains(&samples.read[(row, k)]);
            if replace || samples.replaced[k][row] {
                decisions.push((row, k, replace));
            }
        }
    }

    let mut changes = 0;
    for (row, k, replace) in decisions {
        let predicted = samples.volts[(row, k)] - residuals[(row, k)];
        let stand_in = predicted.clamp(SETTINGS.prediction.start, SETTINGS.prediction.end);
        changes += usize::from(samples.replaced[k][row] != replace);
        samples.replaced[k][row] = replace;
        samples.volts[(row, k)] = if replace { stand_in } else { samples.read[(row, k)] };
        residuals[(row, k)] = samples.volts[(row, k)] - predicted;
    }
    changes
}

/// How many readings of each voltmeter, and of the load of its name, are gross errors.
pub(crate) fn outliers(regressors: &Regressors, samples: &Samples) -> Vec<usize> {
    let of_voltages = |k: usize| {
        (0..samples.rows())
            .filter(|&row| samples.replaced[k][row] && !samples.read[(row, k)].is_nan())
            .count()
    };
    let mut counts: Vec<usize> = (0..regressors.voltmeters.len()).map(of_voltages).collect();
    for power in samples.surprises.iter().filter(|power| power.rejected) {
        counts[regressors.loads[power.load].voltmeters.first().copied().unwrap_or(0)] += 1;
    }
    counts
}
