//! The part of each voltmeter's residuals that lasts from step to step, and so is no meter noise.
//!
//! White noise adds nothing to the covariances `c₁` and `c₂` of residuals one and two steps apart. If the rest is
//! first-order autoregressive, its correlation is `c₂ / c₁` and its variance `c₁` over that.

use std::ops::RangeInclusive;

use faer::Mat;
use rayon::prelude::*;

use super::Regression;
use crate::base::linalg::{mean, quantile, rms};
use crate::model_free::regression::Load;

/// When lasting residuals are real. A share is of a voltmeter's residual variance.
struct Settings {
    /// They must show at this quantile of the voltmeters, so that a few faulty ones do not raise the alarm.
    quantile: f64,
    /// A smaller share does the angles no harm.
    least_share: f64,
    /// Standard deviations of a sample correlation that come on top of that.
    significance: f64,
    /// Bounds on a correlation that is measured, so that dividing by it, or by one less it, stays in reason.
    correlations: RangeInclusive<f64>,
}

const SETTINGS: Settings =
    Settings { quantile: 0.85, least_share: 0.05, significance: 3.0, correlations: 0.1..=0.99 };

/// For each voltmeter, per unit.
pub(super) struct Unexplained {
    /// The spread of the part that lasts; zero for all if it is within chance for most.
    pub lasting: Vec<f64>,
    /// What taps and fixed power factors add, since they enter only to first order.
    pub second_order: Vec<f64>,
    /// The correlation of the lasting part from one step to the next.
    correlation: f64,
}

/// The mean product of values that are `lag` rows apart, with no gap between them.
fn lagged_product(values: impl Iterator<Item = f64> + Clone, linked: &[bool], lag: usize) -> f64 {
    let pairs = values.clone().zip(values.skip(lag)).zip(linked.windows(lag).skip(1));
    mean(pairs.filter(|(_, between)| between.iter().all(|&linked| linked)).map(|((a, b), _)| a * b))
}

fn bounded(correlation: f64) -> f64 {
    // Unlike `clamp`, this also turns NaN into a bound.
    SETTINGS.correlations.start().max(correlation).min(*SETTINGS.correlations.end())
}

impl Unexplained {
    pub fn new(regression: Regression<'_>) -> Self {
        Self::of(regression, &regression.fit.residuals, SETTINGS.quantile)
    }

    /// The same even if few voltmeters show it, as those behind one regulator may be.
    pub fn at_any_meter(regression: Regression<'_>) -> Self {
        Self::of(regression, &regression.fit.residuals, 1.0)
    }

    /// The same without what all meters share, as they do the movement of a source that no meter reads.
    pub fn without_common_part(regression: Regression<'_>) -> Self {
        let residuals = &regression.fit.residuals;
        let common: Vec<f64> = residuals.row_iter().map(|row| mean(row.iter().copied())).collect();
        Self::of(
            regression,
            &Mat::from_fn(residuals.nrows(), residuals.ncols(), |row, k| residuals[(row, k)] - common[row]),
            SETTINGS.quantile,
        )
    }

    fn of(regression: Regression<'_>, residuals: &Mat<f64>, shown_at: f64) -> Self {
        let Regression { regressors, samples, fit, options } = regression;
        let voltmeters = 0..regressors.voltmeters.len();
        let of_each = |figure: &(dyn Fn(usize) -> f64 + Sync)| -> Vec<f64> {
            voltmeters.clone().into_par_iter().map(figure).collect()
        };
        let at_lag = |lag: usize| {
            of_each(&|k| lagged_product(samples.kept_residuals(residuals, k), &samples.linked, lag))
        };
        let one_step_apart = at_lag(1);

        // A tap multiplies the angle that the loads give, as it does their drop.
        let tap_swings = of_each(&|k| tap_swing(regression, k));
        let unfitted = unfitted_by_fixed_loads(regression);
        let usual_angle = |k: usize| samples.sines.col(k).norm_l2() / (samples.rows() as f64).sqrt();
        let second_order = of_each(&|k| unfitted + tap_swings[k] * usual_angle(k));

        let beyond_second_order = |k: usize| {
            // A tap scales the drop before it too, and the taps of regulators in series multiply.
            let drop = (fit.network.no_load[(0, k)] - 1.0).abs();
            let excused = second_order[k].max(tap_swings[k] * (drop + tap_swings[k]) / 2.0);
            (one_step_apart[k] - excused.powi(2)).max(0.0)
        };
        let covariances: Vec<f64> = voltmeters.clone().map(beyond_second_order).collect();

        let spreads = of_each(&|k| rms(samples.kept_residuals(residuals, k)).max(options.voltage_noise));
        let away_from_head = voltmeters.clone().filter(|&k| !regressors.voltmeters[k].head);
        let shares = away_from_head.map(|k| covariances[k] / spreads[k].powi(2));
        let limit = SETTINGS.least_share + SETTINGS.significance / (samples.rows() as f64).sqrt();
        let is_real = quantile(shares, shown_at) > limit;
        if !is_real {
            return Self { lasting: vec![0.0; voltmeters.len()], second_order, correlation: 0.0 };
        }

        let correlation = bounded(mean(at_lag(2)) / mean(one_step_apart));
        let lasting = covariances.iter().map(|covariance| (covariance / correlation).sqrt()).collect();
        Self { lasting, second_order, correlation }
    }

    pub fn size(&self) -> f64 {
        rms(self.lasting.iter().copied())
    }

    /// How many times as large the coefficients' errors are as white residuals of this size would make them:
    /// `√((1 + ρ) / (1 - ρ))`, where `ρ` is the product of the residuals' correlation and the currents'.
    pub fn error_factor(&self, Regression { regressors, samples, .. }: Regression<'_>) -> f64 {
        let of_load = |load: usize| {
            let powers = samples.powers.col_as_slice(load);
            let centre = mean(powers.iter().map(|power| power.re));
            let centred = powers.iter().map(|power| power.re - centre);
            lagged_product(centred.clone(), &samples.linked, 1) / rms(centred).powi(2)
        };
        let joint = self.correlation * bounded(mean((0..regressors.loads.len()).map(of_load)));
        ((1.0 + joint) / (1.0 - joint)).sqrt()
    }
}

/// By how much the taps move a voltmeter, root mean square.
fn tap_swing(Regression { regressors, samples, fit, .. }: Regression<'_>, voltmeter: usize) -> f64 {
    let at = |row: usize| {
        regressors
            .tap_columns()
            .map(|tap| fit.network.no_load[(tap, voltmeter)] * samples.source(row, tap))
            .sum()
    };
    if regressors.regulators.is_empty() { 0.0 } else { rms((0..samples.rows()).map(at)) }
}

/// The voltage that is lost with the columns that fixed power factors leave out. Those currents still turn with
/// their voltages, so it is of the order of the square of their drop, and moves as the drop times its swing.
fn unfitted_by_fixed_loads(Regression { regressors, samples, fit, .. }: Regression<'_>) -> f64 {
    let fixed: f64 = regressors.loads.iter().filter(|load| load.fixed).map(Load::size).sum();
    if fixed == 0.0 {
        return 0.0;
    }

    let swing = |k: usize| {
        let drops = (0..samples.rows())
            .map(|row| samples.volts[(row, k)] - fit.network.no_load[(0, k)] * samples.head[row]);
        let centre = mean(drops.clone());
        rms(drops.map(|drop| drop - centre))
    };
    let largest =
        fit.network.drops(samples).iter().enumerate().map(|(k, drop)| drop * swing(k)).fold(0.0, f64::max);
    largest * fixed / regressors.loads.iter().map(Load::size).sum::<f64>()
}
