//! The systematic uncertainty of each angle: what the regression's own variance does not cover.

use faer::Mat;

use super::Regression;
use super::unexplained::Unexplained;
use crate::estimation::ANGLE_PER_VOLT;
use crate::linalg::{mean, rms};

/// Every meter gets at least this share of the usual unexplained voltage, since a load on another phase can turn
/// a voltage without changing its magnitude.
const SHARED_UNEXPLAINED: f64 = 0.3;

/// In radians, for each voltmeter.
pub(super) fn uncertainties(
    regression: Regression<'_>,
    coefficients: &Mat<f64>,
    unexplained: &Unexplained,
    from_power_noise: &[f64],
) -> Vec<f64> {
    let attenuation = attenuation(regression, coefficients);
    let least_unexplained = SHARED_UNEXPLAINED * unexplained.size();
    let variance = |k: usize| {
        from_power_noise[k]
            + attenuation[k].powi(2)
            + unexplained.second_order[k].powi(2)
            + turn_by_taps(regression, k)
            + (ANGLE_PER_VOLT * unexplained.lasting[k].max(least_unexplained)).powi(2)
    };
    (0..from_power_noise.len()).map(|k| variance(k).sqrt()).collect()
}

/// Noise in a regressor makes its coefficient too small by its share of the variance. For the current across a
/// load's axis, that coefficient turns the mean current into an angle.
fn attenuation(Regression { regressors, fit, .. }: Regression<'_>, coefficients: &Mat<f64>) -> Vec<f64> {
    let lost_current = |load: usize| {
        let share = regressors.loads[load].noise_share;
        share / (1.0 - share) * mean(fit.design.col(regressors.column_of(load)).iter().copied())
    };
    let lost: Vec<f64> = (0..regressors.loads.len()).map(lost_current).collect();

    let angle = |k: usize| {
        lost.iter().enumerate().map(|(load, lost)| regressors.gain(coefficients, k, load).im * lost).sum()
    };
    (0..regressors.voltmeters.len()).map(angle).collect()
}

/// The variance of the angle by which taps turn a port, which no magnitude shows. A port between two phases
/// takes half of a step, and is turned by 0.29 of one; behind the two regulators of an open delta, by 0.87.
fn turn_by_taps(Regression { regressors, fit, .. }: Regression<'_>, voltmeter: usize) -> f64 {
    let share = if regressors.regulators.len() == 2 { 0.87 } else { 0.29 };
    let of_tap = |tap: usize| {
        let (own, step) = (fit.coefficients[(tap, voltmeter)].abs(), fit.coefficients.row(tap).norm_max());
        if (0.3..0.7).contains(&(own / step)) {
            (share * step * rms(fit.design.col(tap).iter().copied())).powi(2)
        } else {
            0.0
        }
    };
    regressors.tap_columns().map(of_tap).sum()
}
