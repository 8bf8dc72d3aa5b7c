//! Gross errors among the readings of a regression: which they are, and what stands in for them.
//!
//! A voltage is tested against its own residuals' spread. A power is tested only if its history speaks against it.
//! Let its excess over the forecast move the voltmeters by `d`, and let `r` be the residuals with the forecast in
//! its place, both in units of their spreads. The voltages then give the odds `exp(|d|² / 2 - r·d)` for the forecast.
//!
//! But `d` is learned too. If it is dense, each of its `K` entries has an error of variance `ℓ`, the leverage of the excess, which is
//! large for a rare load. So `s = |d|² - Kℓ` stands for `|d|²`, and the logarithm is scaled to the variance that it has:
//!
//! ```text
//! (s / 2 - r·d) s / (s (1 + ℓ) + Kℓ (1 + ℓ / 2))
//! ```

use std::ops::Range;
use std::sync::OnceLock;

use faer::Mat;
use rayon::prelude::*;

use crate::base::linalg::{C, median, quantile, robust_spread};
use crate::model_free::regression::{
    LearnedNetwork, PLAUSIBLE_VOLTAGE, Reference, Regressors, Samples, SurprisingPower,
};
use crate::readings::{HistoryTrust, OUTLIER, Witnesses};

struct Settings {
    /// With fewer steps the residuals do not show their own spread.
    least_steps_for_spread: usize,
    /// About this many steps give a spread, to 4 %.
    sampled_steps: usize,
    /// A power is held against this many voltmeters, those that it moves the most. The others would add little.
    witnesses: usize,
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
    witnesses: 48,
    step_quantile: 0.75,
    normal_at_quantile: 1.15,
    largest_head_move: 0.2,
    prediction: 0.3..3.0,
};

/// Decides anew which readings are gross errors, and puts predictions in their place and in the gaps.
/// `residuals` are against [`Samples::volts`], and stay so. Gives how many decisions changed.
pub(crate) fn screen(reference: Reference<'_>, samples: &mut Samples, residuals: &mut Mat<f64>) -> usize {
    infer_head(samples, residuals);
    let spreads = spreads(samples, residuals, reference.least_spreads);
    screen_powers(reference, &spreads, samples, residuals) + screen_voltages(&spreads, samples, residuals)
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
        let every = 1 + samples.rows() / SETTINGS.sampled_steps;
        let rows = (0..samples.rows()).step_by(every);
        robust_spread(rows.map(|row| samples.residual_as_read(residuals, row, k))).max(least)
    };
    least_spreads.par_iter().enumerate().map(spread).collect()
}

/// A surprising power's excess over its forecast, as a current along its load's axis.
fn excess_current(regressors: &Regressors, samples: &Samples, power: &SurprisingPower) -> C {
    let load = &regressors.loads[power.load];
    samples.current(load, power.row, power.read - power.forecast) * C::cis(-load.axis)
}

/// The voltmeters that a load moves the most against their spreads, each with its gain.
fn closest_witnesses(gains: &[C], spreads: &[f64]) -> Vec<(usize, C)> {
    let mut all: Vec<(usize, C)> = gains.iter().copied().enumerate().collect();
    if all.len() > SETTINGS.witnesses {
        let size = |&(k, gain): &(usize, C)| gain.norm_sqr() / spreads[k].powi(2);
        all.select_nth_unstable_by(SETTINGS.witnesses, |a, b| size(b).total_cmp(&size(a)));
        all.truncate(SETTINGS.witnesses);
    }
    all
}

/// The logarithm of the odds that the voltages give for a power's forecast against its reading.
fn voltage_odds(
    (network, closest): (&LearnedNetwork, &[(usize, C)]),
    spreads: &[f64],
    samples: &Samples,
    residuals: &Mat<f64>,
    power: &SurprisingPower,
) -> f64 {
    let regressors = &network.regressors;
    let excess = excess_current(regressors, samples, power);
    let leverage = network.dense.as_ref().map_or(0.0, |dense| dense.leverage_of(power.load, excess));

    // The meter's own voltage counts even if it was replaced, since the power may be why.
    let is_witness = |k: &usize| {
        let is_own =
            || regressors.loads[power.load].voltmeters.contains(k) && !samples.read(power.row, *k).is_nan();
        !samples.replaced[*k][power.row] || is_own()
    };
    let (mut square, mut overlap, mut from_errors) = (0.0, 0.0, 0.0);
    for &(k, gain) in closest.iter().filter(|(k, _)| is_witness(k)) {
        let effect = (gain * excess).re;
        let with_forecast =
            samples.residual_as_read(residuals, power.row, k) + if power.rejected { 0.0 } else { effect };
        square += (effect / spreads[k]).powi(2);
        overlap += with_forecast * effect / spreads[k].powi(2);
        from_errors += leverage;
    }

    let size = square - from_errors;
    let variance = size * (1.0 + leverage) + from_errors * (1.0 + leverage / 2.0);
    if size > 0.0 { (size / 2.0 - overlap) * size / variance } else { 0.0 }
}

fn screen_powers(
    reference: Reference<'_>,
    spreads: &[f64],
    samples: &mut Samples,
    residuals: &mut Mat<f64>,
) -> usize {
    // The surprises are in the order of their loads.
    let network = reference.network;
    let by_load = |powers: &[SurprisingPower]| -> Vec<usize> {
        powers.chunk_by(|a, b| a.load == b.load).map(|own| own[0].load).collect()
    };
    let (loads, mut all) = (by_load(&samples.surprises), Vec::new());
    for (own, (_, gains)) in samples.surprises.chunk_by(|a, b| a.load == b.load).zip(network.gains(&loads)) {
        let closest = closest_witnesses(&gains, spreads);
        all.par_extend(own.par_iter().map(|power| Witnesses {
            history: power.odds,
            voltages: voltage_odds((network, &closest), spreads, samples, residuals, power),
        }));
    }
    let trust = HistoryTrust::estimate(&all);

    let is_doubted = |&index: &usize| trust.rejects(all[index]) != samples.surprises[index].rejected;
    let doubted: Vec<usize> = (0..all.len()).filter(is_doubted).collect();
    let loads = by_load(&doubted.iter().map(|&index| samples.surprises[index]).collect::<Vec<_>>());

    let (mut doubted, mut changes) = (doubted.into_iter().peekable(), 0);
    for (load, gains) in network.gains(&loads) {
        let closest = closest_witnesses(&gains, spreads);
        while let Some(index) = doubted.next_if(|&index| samples.surprises[index].load == load) {
            // Another power of this step may have been to blame, and have gone since.
            let power = samples.surprises[index];
            let voltages = voltage_odds((network, &closest), spreads, samples, residuals, &power);
            if trust.rejects(Witnesses { voltages, ..all[index] }) == power.rejected {
                continue;
            }

            samples.set_rejected(index, !power.rejected);
            let excess = excess_current(&network.regressors, samples, &power)
                * if power.rejected { -1.0 } else { 1.0 };
            residuals
                .row_mut(power.row)
                .iter_mut()
                .zip(&gains)
                .for_each(|(own, gain)| *own += (gain * excess).re);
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

    let step_spreads = vec![OnceLock::new(); samples.rows()];
    let decide = |(k, spread): (usize, &f64)| {
        let (limit, mut decisions) = (OUTLIER * spread, Vec::new());
        let readings = residuals.col_as_slice(k).iter().zip(&samples.replaced[k]).enumerate();
        for (row, (residual, &was_replaced)) in readings {
            if !was_replaced && residual.abs() <= limit {
                continue;
            }

            let residual = samples.residual_as_read(residuals, row, k);
            let is_outlier = residual.abs() > limit
                && residual.abs() > limit * step_spreads[row].get_or_init(|| step_spread(row));
            let replace =
                is_outlier || residual.is_nan() || !PLAUSIBLE_VOLTAGE.contains(&samples.read(row, k));
            if replace || was_replaced {
                decisions.push((row, k, replace));
            }
        }
        decisions
    };
    let decisions: Vec<_> = spreads.par_iter().enumerate().flat_map_iter(decide).collect();

    let mut changes = 0;
    for (row, k, replace) in decisions {
        let predicted = samples.volts[(row, k)] - residuals[(row, k)];
        let stand_in = predicted.clamp(SETTINGS.prediction.start, SETTINGS.prediction.end);
        changes += usize::from(samples.replaced[k][row] != replace);
        samples.set_replaced(row, k, replace.then_some(stand_in));
        residuals[(row, k)] = samples.volts[(row, k)] - predicted;
    }
    changes
}

/// The time steps of each meter's gross errors: first of each voltmeter, then of each meter that reads only power.
pub(crate) fn outliers<'a>(regressors: &'a Regressors, samples: &Samples) -> Vec<(&'a str, Vec<usize>)> {
    let of_voltages = |k: usize| {
        let rows =
            (0..samples.rows()).filter(|&row| samples.replaced[k][row] && !samples.read(row, k).is_nan());
        rows.map(|row| samples.steps[row]).collect()
    };
    let voltmeters = regressors.voltmeters.iter().enumerate();
    let mut all: Vec<(&str, Vec<usize>)> =
        voltmeters.map(|(k, meter)| (meter.name.as_str(), of_voltages(k))).collect();

    let mut of_powers = vec![Vec::new(); regressors.loads.len()];
    for power in samples.surprises.iter().filter(|power| power.rejected) {
        of_powers[power.load].push(samples.steps[power.row]);
    }
    for (load, steps) in regressors.loads.iter().zip(of_powers) {
        match load.voltmeters.iter().find(|&&k| regressors.voltmeters[k].name == load.name) {
            Some(&own) => all[own].1.extend(steps),
            None => all.push((&load.name, steps)),
        }
    }
    all
}
