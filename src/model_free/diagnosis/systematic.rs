//! The systematic uncertainty of each angle: what the regression's own variance does not cover.

use std::ops::Range;

use super::Regression;
use super::effects::Effects;
use super::unexplained::Unexplained;
use crate::base::linalg::{SQRT3, rms};

struct Settings {
    /// Every meter gets at least this share of the usual unexplained voltage, since a load on another phase can turn
    /// a voltage without changing its magnitude. It is about the mutual impedance over the own one.
    shared_unexplained: f64,
    /// A voltmeter that takes this share of a regulator's step is between two phases. In theory it takes a half.
    half_step: Range<f64>,
    /// Two usual voltages are in the ratio √3 if they come within this share of it, which is more than a tap range.
    ratio_tolerance: f64,
    /// The spread of the mean current of unmetered load, as a share of itself. Its power factor is assumed, and this
    /// lets one of 0.95 range from 0.88 to 0.99. Nor need it flow where its swings do.
    unmetered_mean: f64,
}

const SETTINGS: Settings =
    Settings { shared_unexplained: 0.3, half_step: 0.3..0.7, ratio_tolerance: 0.12, unmetered_mean: 0.1 };

/// In radians, for each voltmeter.
pub(super) fn uncertainties(
    regression: Regression<'_>,
    effects: &Effects,
    unexplained: &Unexplained,
) -> Vec<f64> {
    let (turned, unbalance) = (turns_by_taps(regression), regression.regressors.unbalance.as_ref());

    // Swings of kvar turn the voltages by R, and move their magnitudes by X.
    let angle_per_volt = match regression.unread_kvar_explains(effects, unexplained) {
        true => regression.regressors.assumed_ratio.map_or(1.0, |ratio| ratio.x_over_r.recip().max(1.0)),
        false => unseen_angle_per_volt(regression, effects, unexplained.size()),
    };
    let least_unexplained = SETTINGS.shared_unexplained * unexplained.size();
    let unmetered_rises = regression.fit.network.unmetered_rises();

    let variance = |k: usize| {
        effects.power_noise[k]
            + effects.attenuation[k].powi(2)
            + unexplained.second_order[k].powi(2)
            + turned[k]
            + unbalance.map_or(0.0, |unbalance| unbalance.variance)
            + SETTINGS.unmetered_mean.powi(2) * unmetered_rises[k].norm_sqr()
            + (angle_per_volt * unexplained.lasting[k].max(least_unexplained)).powi(2)
    };
    (0..turned.len()).map(|k| variance(k).sqrt()).collect()
}

/// Radians of angle that go unseen for each per unit of an `unexplained` voltage, if its cause acts as the metered
/// loads do.
///
/// The residuals show only a load's own swings, and the angle follows its whole current. Let `V` be the variance that
/// the metered loads' own swings give a voltage, and `A` the sum of the mean squares of their angles. One unseen
/// load gives `√(A / V)`. Many small ones are a share `unexplained² / V` of the metered, and of their angle `θ`.
/// A load on another phase turns a voltage as far as it lowers its own, so `A` is no less than that sum for the drops.
/// Where the head stands in for many loads, their sum is known, and only where it flows is not.
fn unseen_angle_per_volt(
    Regression { regressors, samples, .. }: Regression<'_>,
    effects: &Effects,
    unexplained: f64,
) -> f64 {
    if unexplained == 0.0 {
        return 0.0;
    }
    let Effects { voltage_variance, angle_squares, drop_squares, .. } = effects;
    let one_load = (angle_squares.max(*drop_squares) / voltage_variance).sqrt();
    let many_loads = samples.usual_angle() * unexplained / voltage_variance;
    one_load.max(if regressors.supplies.is_empty() { many_loads } else { 0.0 }).max(1.0)
}

/// The variance of the angle by which taps turn each port, which no magnitude shows.
///
/// A port between two phases takes half of a step. It is turned by `1 / (2√3)` of one if the regulators are in wye,
/// and by `√3 / 2` if they are in delta, open or closed. The wider holds unless the readings show a wye.
fn turns_by_taps(regression: Regression<'_>) -> Vec<f64> {
    let Regression { regressors, samples, fit, .. } = regression;
    let mut variances = vec![0.0; regressors.voltmeters.len()];
    for tap in regressors.tap_columns() {
        let step = fit.network.no_load.row(tap).norm_max();
        let swing = step * rms((0..samples.rows()).map(|row| samples.source(row, tap)));
        let share = |k: &usize| fit.network.no_load[(tap, *k)].abs() / step;

        let takes_half: Vec<usize> =
            (0..variances.len()).filter(|k| SETTINGS.half_step.contains(&share(k))).collect();
        let takes_all: Vec<usize> =
            (0..variances.len()).filter(|k| share(k) >= SETTINGS.half_step.end).collect();
        let turn = if is_in_wye(regression, &takes_half, &takes_all) { 0.5 / SQRT3 } else { 0.5 * SQRT3 };
        takes_half.iter().for_each(|&k| variances[k] += (turn * swing).powi(2));
    }
    variances
}

/// A regulator is in wye if a port that takes half of its step has √3 times the volts of one that takes all of it.
fn is_in_wye(
    Regression { regressors, .. }: Regression<'_>,
    takes_half: &[usize],
    takes_all: &[usize],
) -> bool {
    let volts = |k: &usize| regressors.voltmeters[*k].volts;
    let is_line_to_line =
        |half, all| (volts(half) / volts(all) / SQRT3 - 1.0).abs() < SETTINGS.ratio_tolerance;
    takes_half.iter().any(|half| takes_all.iter().any(|all| is_line_to_line(half, all)))
}
