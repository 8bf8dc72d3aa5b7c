//! The part of each voltmeter's residuals that lasts from step to step, and so is no meter noise.

use faer::Mat;

use super::Regression;
use crate::linalg::{mean, quantile, rms};

/// The usual correlation of a load from one step to the next.
const MEMORY: f64 = 0.7;

/// Per unit of voltage that is lost with the columns that a fixed power factor leaves out.
const UNFITTED: f64 = 3e-4;

/// When lasting residuals are real. A share is of a voltmeter's residual variance.
struct Settings {
    /// They must show at this quantile of the voltmeters, so that a few faulty ones do not raise the alarm.
    quantile: f64,
    /// A smaller share does the angles no harm.
    least_share: f64,
    /// Standard deviations of a sample correlation that come on top of that.
    significance: f64,
}

const SETTINGS: Settings = Settings { quantile: 0.85, least_share: 0.05, significance: 3.0 };

/// For each voltmeter, per unit.
pub(super) struct Unexplained {
    /// The spread of the part that lasts; zero for all if it is within chance for most.
    pub lasting: Vec<f64>,
    /// What taps and fixed power factors add, since they enter only to first order.
    pub second_order: Vec<f64>,
}

impl Unexplained {
    pub fn new(regression: Regression<'_>) -> Self {
        Self::of(regression, &regression.fit.residuals)
    }

    /// The same without what all meters share, as they do the movement of a source that no meter reads.
    pub fn without_common_part(regression: Regression<'_>) -> Self {
        let residuals = &regression.fit.residuals;
        let common: Vec<f64> = residuals.row_iter().map(|row| mean(row.iter().copied())).collect();
        Self::of(
            regression,
            &Mat::from_fn(residuals.nrows(), residuals.ncols(), |row, k| residuals[(row, k)] - common[row]),
        )
    }

    fn of(regression: Regression<'_>, residuals: &Mat<f64>) -> Self {
        let Regression { regressors, samples, fit, options } = regression;
        let voltmeters = 0..regressors.voltmeters.len();
        let tap_swings: Vec<f64> = voltmeters.clone().map(|k| tap_swing(regression, k)).collect();
        let unfitted = if regressors.loads.iter().any(|load| load.fixed) { UNFITTED } else { 0.0 };
        let second_order: Vec<f64> = voltmeters
            .clone()
            .map(|k| unfitted + tap_swings[k] * rms(samples.sines.col(k).iter().copied()))
            .collect();

        let covariance = |k: usize| {
            // A tap scales the drop before it too, and the taps of regulators in series multiply.
            let drop = (fit.coefficients[(0, k)] - 1.0).abs();
            let excused = second_order[k].max(tap_swings[k] * (0.5 * drop + 0.5 * tap_swings[k]));
            let kept = || samples.kept_residuals(residuals, k);
            let pairs = kept().zip(kept().skip(1)).zip(&samples.linked[1..]).filter(|(_, linked)| **linked);
            (mean(pairs.map(|((a, b), _)| a * b)) - excused.powi(2)).max(0.0)
        };
        let covariances: Vec<f64> = voltmeters.clone().map(covariance).collect();

        let share = |k: usize| {
            covariances[k] / rms(samples.kept_residuals(residuals, k)).max(options.voltage_noise).powi(2)
        };
        let shares = voltmeters.filter(|&k| !regressors.voltmeters[k].head).map(share);
        let limit = SETTINGS.least_share + SETTINGS.significance / (samples.rows() as f64).sqrt();
        let is_real = quantile(shares, SETTINGS.quantile) > limit;

        let lasting =
            covariances.iter().map(|covariance| if is_real { (covariance / MEMORY).sqrt() } else { 0.0 });
        Self { lasting: lasting.collect(), second_order }
    }

    pub fn size(&self) -> f64 {
        rms(self.lasting.iter().copied())
    }

    /// How many times as large the coefficients' errors are as white residuals of this size would make them.
    pub fn error_factor(&self) -> f64 {
        ((1.0 + MEMORY) / (1.0 - MEMORY)).sqrt()
    }
}

/// By how much the taps move a voltmeter, root mean square.
fn tap_swing(Regression { regressors, samples, fit, .. }: Regression<'_>, voltmeter: usize) -> f64 {
    let at = |row: usize| {
        regressors.tap_columns().map(|tap| fit.coefficients[(tap, voltmeter)] * fit.design[(row, tap)]).sum()
    };
    if regressors.regulators.is_empty() { 0.0 } else { rms((0..samples.rows()).map(at)) }
}
