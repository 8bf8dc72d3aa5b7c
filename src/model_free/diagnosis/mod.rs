//! What the regression's residuals say is wrong, and by how much that widens the sigmas.
//!
//! Meter noise is white and of a stated size. Whatever else moves the voltages lasts from step to step, and
//! moves the angles more than the voltages, since reactance and the unseen mean load come with it.

mod change;
mod effects;
mod identifiability;
mod jumps;
mod lattice;
mod own_sign;
mod regulator_steps;
mod sampled;
mod systematic;
mod testimony;
mod unexplained;

pub(crate) use change::network_change;
use effects::Effects;
pub(crate) use identifiability::{hidden_by_balanced_loads, why_undetermined};
pub(crate) use jumps::jumps;
pub(crate) use own_sign::{OwnSign, own_signs};
pub(crate) use regulator_steps::{recover_regulators, shows_regulator};
pub(crate) use testimony::testimony;
use unexplained::Unexplained;

use crate::base::linalg::{mean, median, rms};
use crate::estimation::diagnosis::Diagnosis;
use crate::estimation::{PortEstimate, RetrieveOptions};
use crate::exports::{Audit, Cause};
use crate::model_free::regression::{Fit, Regressors, Samples};

/// When the voltages scatter more than they should.
struct Settings {
    /// Under this many times the stated noise it is let pass, since few users know their noise better.
    least_scatter: f64,
    /// So is a spread under this, per unit, which no meter reaches and which is the method's own rounding.
    least_spread: f64,
    /// Unread kvar may give this many times the variance that is expected of it, since the customers' swing together.
    kvar_margin: f64,
}

const SETTINGS: Settings = Settings { least_scatter: 1.5, least_spread: 1e-5, kvar_margin: 4.0 };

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
    /// That the volts are samples, if they are.
    pub sampled: Option<Diagnosis>,
    /// The systematic uncertainty of each voltmeter's angle, in radians.
    pub systematic: Vec<f64>,
    /// The factor on the errors of dense coefficients, since residuals that last count as fewer readings.
    pub error_factor: f64,
}

impl<'a> Regression<'a> {
    pub fn new(fit: &'a Fit, samples: &'a Samples, options: &'a RetrieveOptions) -> Self {
        Self { regressors: &fit.network.regressors, samples, fit, options }
    }

    /// Whether some of its residuals last from step to step.
    pub fn leaves_lasting_residuals(self) -> bool {
        Unexplained::new(self).size() > 0.0
    }

    /// The variance of what lasts of a usual voltmeter's residuals, even if few show any.
    pub fn lasting_variance(self) -> f64 {
        Unexplained::at_any_meter(self).size().powi(2)
    }

    /// Names what the residuals show.
    pub fn explain(self) -> Explanation {
        let (effects, unexplained) = (Effects::new(self), Unexplained::new(self));
        let sampled = sampled::sample_spread(self, &effects).map(|of_sampling| {
            let own = (self.fit.usual_spread().powi(2) - of_sampling.powi(2) - unexplained.size().powi(2))
                .max(0.0)
                .sqrt();
            Diagnosis::SampledVolts { of_sampling, own }
        });
        let lasting_cause = self.lasting_cause(&unexplained).filter(|cause| {
            !(matches!(cause, Diagnosis::UnmeteredLoad { .. })
                && self.unread_kvar_explains(&effects, &unexplained))
        });
        let diagnosis =
            lasting_cause.or_else(|| self.scatter(&effects, &unexplained).filter(|_| sampled.is_none()));

        // A source that moves turns no angle against another, but it does blur the coefficients.
        let (unexplained, error_factor) = match diagnosis {
            Some(Diagnosis::UnsteadySource { .. }) => {
                (Unexplained::without_common_part(self), unexplained.error_factor(self))
            }
            _ => (unexplained, 1.0),
        };
        let systematic = systematic::uncertainties(self, &effects, &unexplained);
        Explanation { diagnosis, sampled, systematic, error_factor }
    }

    /// Whether what lasts is no more than the swings of the kvar that no meter reads would give.
    fn unread_kvar_explains(self, effects: &Effects, unexplained: &Unexplained) -> bool {
        self.regressors.supplies.is_empty()
            && self.regressors.loads.iter().any(|load| load.kvar_per_kw.is_some())
            && unexplained.size().powi(2) < SETTINGS.kvar_margin * mean(effects.forecasts.iter().copied())
    }

    fn lasting_cause(self, residuals: &Unexplained) -> Option<Diagnosis> {
        let unexplained = Some(residuals.size()).filter(|&size| size > 0.0)?;
        let some_were_recovered = self.regressors.regulators.len() > self.options.taps.series.len();
        Some(if !self.regressors.has_head() {
            Diagnosis::UnsteadySource { unexplained }
        } else if (some_were_recovered && self.regressors.supplies.is_empty())
            || regulator_steps::looks_stepped(self, residuals)
        {
            Diagnosis::UnloggedRegulator { unexplained }
        } else {
            Diagnosis::UnmeteredLoad { unexplained }
        })
    }

    /// Whether the residuals are wider than all that is known to be in them.
    fn scatter(self, effects: &Effects, unexplained: &Unexplained) -> Option<Diagnosis> {
        let Self { regressors, fit, options, .. } = self;
        let expected_variance = |k: usize| {
            options.voltage_noise.powi(2)
                + options.head_noise.powi(2)
                + effects.power_noise[k]
                + effects.forecasts[k]
                + unexplained.second_order[k].powi(2)
        };

        let away_from_head = (0..fit.spreads.len()).filter(|&k| !regressors.voltmeters[k].head);
        let times = median(away_from_head.map(|k| fit.spreads[k] / expected_variance(k).sqrt()));
        let is_real = times > SETTINGS.least_scatter
            && fit.spreads.iter().any(|&spread| spread > SETTINGS.least_spread);
        is_real.then_some(Diagnosis::VoltageScatter { times })
    }
}
