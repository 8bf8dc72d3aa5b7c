//! A calibration in a few figures, and in a few lines for the audit.

use serde::Serialize;

use super::search::Search;
use crate::base::error::Remedy;
use crate::base::linalg::median;
use crate::exports::{Audit, Cause};

struct Settings {
    /// The meters' usual noise is worth a warning from this many times the stated one, which few users know better.
    least_noise_factor: f64,
    /// The same holds for their lasting errors, with this over the root of the number of meters on top: three sigma
    /// of the estimate of their spread.
    bias_margin: f64,
}

const SETTINGS: Settings = Settings { least_noise_factor: 1.4, bias_margin: 4.0 };

/// How much a calibration has changed, and how much better the feeder then fits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct CalibrationSummary {
    /// The time steps that it was fitted to.
    pub fitted_steps: usize,
    /// Those that were held out to test it.
    pub held_out_steps: usize,
    /// The voltages less their fitted values at those, with the feeder as recorded: relative, root mean square.
    pub voltage_error_before: Option<f64>,
    /// The same with the calibrated feeder and meters.
    pub voltage_error_after: Option<f64>,
    /// The share by which a resistance or a reactance has changed: the median.
    pub impedance_change: f64,
    /// How many times their stated noise the voltages usually scatter.
    pub noise_factor: f64,
    /// How many times as large as stated the lasting errors in voltage are, or else one.
    pub bias_factor: f64,
}

impl CalibrationSummary {
    pub(super) fn new(search: &Search<'_>) -> Self {
        let (held_out, [before, after]) = (search.steps.held_out.len(), search.voltage_errors);
        let (changes, firsts) =
            (search.unknowns.changes(), &search.unknowns.first_changes[..search.layout.sections.len()]);
        let voltmeters = search
            .meters
            .trims
            .iter()
            .zip(&search.meters.stated_spreads)
            .filter(|(_, spread)| !spread.is_nan());
        let logarithms = firsts.iter().flat_map(|&first| [changes[first], changes[first + 1]]);
        Self {
            fitted_steps: search.steps.all.len() - held_out,
            held_out_steps: held_out,
            voltage_error_before: before,
            voltage_error_after: after,
            impedance_change: median(logarithms.map(|change| change.exp_m1().abs())).max(0.0),
            noise_factor: median(voltmeters.map(|(trim, _)| trim.voltage_noise)).max(0.0),
            bias_factor: search.meters.spread_factor,
        }
    }

    /// The same for a feeder that is left as recorded.
    pub(super) fn unchanged(self) -> Self {
        Self { impedance_change: 0.0, voltage_error_after: self.voltage_error_before, ..self }
    }

    /// One sentence.
    pub(crate) fn sentence(&self) -> String {
        let errors = self.voltage_error_before.zip(self.voltage_error_after).map(|(before, after)| {
            let (before, after, steps) = (100.0 * before, 100.0 * after, self.held_out_steps);
            format!(", and the voltage error on {steps} other steps goes from {before:.3} to {after:.3} %")
        });
        if self.impedance_change == 0.0 && self.voltage_error_before == self.voltage_error_after {
            let error = self
                .voltage_error_before
                .map(|error| format!(", with a voltage error of {:.3} %", 100.0 * error));
            return format!(
                "the feeder fits {} steps as it is recorded{}",
                self.fitted_steps,
                error.unwrap_or_default()
            );
        }
        if self.impedance_change == 0.0 {
            return format!(
                "the impedances stay as recorded after a fit to {} steps{}",
                self.fitted_steps,
                errors.unwrap_or_default()
            );
        }
        format!(
            "the feeder is calibrated on {} steps: a typical impedance changes by {:.1} %{}",
            self.fitted_steps,
            100.0 * self.impedance_change,
            errors.unwrap_or_default()
        )
    }

    /// Tells of it, and warns where so many `meters` are less exact than stated.
    pub(crate) fn record(&self, meters: usize, audit: &mut Audit) {
        if self.held_out_steps > 0 {
            audit.note(self.sentence());
        }

        let mut of_all_meters = |what: &str, times: f64, least: f64| {
            let message =
                format!("the voltages' {what} {times:.1} times as large as stated; that is allowed for");
            if times > least {
                audit
                    .find(Cause::Misfit, Vec::new(), message, "state the meters' real accuracy")
                    .remedied_by(Remedy::Noise);
            }
        };
        of_all_meters(
            "scatter about the calibrated feeder is",
            self.noise_factor,
            SETTINGS.least_noise_factor,
        );
        let by_chance = SETTINGS.bias_margin / (meters as f64).sqrt();
        of_all_meters("lasting errors are", self.bias_factor, SETTINGS.least_noise_factor + by_chance);
    }
}
