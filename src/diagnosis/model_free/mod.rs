//! What the regression's residuals say is wrong, and by how much that widens the sigmas.
//!
//! Meter noise is white and of a stated size. Whatever else moves the voltages lasts from step to step, and
//! moves the angles more than the voltages, since reactance and the unseen mean load come with it.

mod change;
mod identifiability;
mod lattice;
mod regulator_steps;
mod reversed;
mod systematic;
mod unexplained;

pub(crate) use change::network_change;
use faer::Mat;
pub(crate) use identifiability::why_undetermined;
pub(crate) use regulator_steps::recover_regulators;
pub(crate) use reversed::mark_reversed;
use unexplained::Unexplained;

use super::Diagnosis;
use crate::estimation::regression::{Fit, Regressors, Samples};
use crate::estimation::{PortEstimate, RetrieveOptions};
use crate::linalg::{abs, median, rms};
use crate::meters::{Audit, Cause};

/// When the voltages scatter more than they should.
struct Settings {
    /// Under this many times the stated noise it is let pass, since few users know their noise better.
    least_scatter: f64,
    /// So is a spread under this, per unit, which no meter reaches and which is the method's own rounding.
    least_spread: f64,
    /// About this many voltmeters give the median.
    sampled_meters: usize,
}

const SETTINGS: Settings = Settings { least_scatter: 1.5, least_spread: 1e-5, sampled_meters: 50 };

/// Whether a finding about the readings that a network was learned from still bears on new ones.
pub(crate) fn outlives_its_readings(cause: Cause) -> bool {
    use Cause::{FewReadings, FixedPowerFactor, Reversed, Tap, UnmeteredLoad, UnsteadySource};
    matches!(cause, FixedPowerFactor | UnmeteredLoad | UnsteadySource | Tap | FewReadings | Reversed)
}

/// Whether the angles are smaller than their own sigmas, for no cause that the audit names already.
pub(crate) fn lost_in_noise(estimates: &[PortEstimate], audit: &Audit) -> Option<Diagnosis> {
    let shift = rms(estimates.iter().map(|estimate| estimate.shift));
    let sigma = rms(estimates.iter().map(|estimate| estimate.sigma));
    let is_explained = audit
        .findings
        .iter()
        .any(|finding| finding.cause != Cause::Reversed && outlives_its_readings(finding.cause));
    (shift < sigma && !is_explained).then_some(Diagnosis::LostInNoise { shift, sigma })
}

/// A regression that has settled, with all that it was made from.
#[derive(Clone, Copy)]
pub(crate) struct Regression<'a> {
    pub regressors: &'a Regressors,
    pub samples: &'a Samples,
    pub fit: &'a Fit,
    pub options: &'a RetrieveOptions,
}

/// What the sigmas must allow for besides white noise on the voltages.
pub(crate) struct Explanation {
    pub diagnosis: Option<Diagnosis>,
    /// The systematic uncertainty of each voltmeter's angle, in radians.
    pub systematic: Vec<f64>,
    /// The factor on the coefficients' errors, since residuals that last count as fewer readings.
    pub error_factor: f64,
}

impl Regression<'_> {
    /// Names what the residuals show. `coefficients` are the fit's own after shrinking.
    pub fn explain(self, coefficients: &Mat<f64>) -> Explanation {
        let from_power_noise = self.power_noise_variances(coefficients);
        let unexplained = Unexplained::new(self);
        let diagnosis = self
            .lasting_cause(&unexplained)
            .or_else(|| self.scatter(coefficients, &unexplained, &from_power_noise));

        // A source that moves turns no angle against another, but it does blur the coefficients.
        let (unexplained, error_factor) = match diagnosis {
            Some(Diagnosis::UnsteadySource { .. }) => {
                (Unexplained::without_common_part(self), unexplained.error_factor(self))
            }
            _ => (unexplained, 1.0),
        };
        let systematic = systematic::uncertainties(self, coefficients, &unexplained, &from_power_noise);
        Explanation { diagnosis, systematic, error_factor }
    }

    /// The variance that the noise of all powers gives each voltage, and each angle.
    fn power_noise_variances(self, coefficients: &Mat<f64>) -> Vec<f64> {
        let loads = self.samples.powers.col_iter();
        let noises: Vec<f64> =
            loads.map(|powers| self.options.power_noise * rms(powers.iter().map(|s| abs(*s)))).collect();
        let variance = |k: usize| {
            let of_load = |(load, noise): (usize, &f64)| {
                self.regressors.gain(coefficients, k, load).norm_sqr() * noise * noise
            };
            noises.iter().enumerate().map(of_load).sum()
        };
        (0..self.regressors.voltmeters.len()).map(variance).collect()
    }

    fn lasting_cause(self, residuals: &Unexplained) -> Option<Diagnosis> {
        let unexplained = Some(residuals.size()).filter(|&size| size > 0.0)?;
        let some_were_recovered = self.regressors.regulators.len() > self.options.taps.series.len();
        Some(if !self.regressors.has_head() {
            Diagnosis::UnsteadySource { unexplained }
        } else if some_were_recovered || regulator_steps::looks_stepped(self, residuals) {
            Diagnosis::UnloggedRegulator { unexplained }
        } else {
            Diagnosis::UnmeteredLoad { unexplained }
        })
    }

    /// Whether the residuals are wider than all that is known to be in them.
    fn scatter(
        self,
        coefficients: &Mat<f64>,
        unexplained: &Unexplained,
        from_power_noise: &[f64],
    ) -> Option<Diagnosis> {
        let Self { regressors, samples, fit, options } = self;
        let expected_variance = |k: usize| {
            let forecasts = samples
                .filled_powers()
                .map(|power| regressors.gain(coefficients, k, power.load).norm_sqr() * power.variance);
            options.voltage_noise.powi(2)
                + options.head_noise.powi(2)
                + from_power_noise[k]
                + forecasts.sum::<f64>() / samples.rows() as f64
                + unexplained.second_order[k].powi(2)
        };

        let loads = regressors.loads.len();
        let sample = (0..loads.min(fit.spreads.len())).step_by(1 + loads / SETTINGS.sampled_meters);
        let times = median(sample.map(|k| fit.spreads[k] / expected_variance(k).sqrt()));
        let is_real = times > SETTINGS.least_scatter
            && fit.spreads.iter().any(|&spread| spread > SETTINGS.least_spread);
        is_real.then_some(Diagnosis::VoltageScatter { times })
    }
}
