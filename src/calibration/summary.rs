//! A calibration in a few figures, and in a few lines for the audit.

use serde::Serialize;

use super::findings::{ModelFault, ModelFinding};
use super::search::Search;
use crate::error::{Remedy, some_of};
use crate::linalg::median;
use crate::meters::{Audit, Cause};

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

/// What is said about all findings of one kind and cause, and what the user can do.
fn wording(kind: ModelFault, cause: Cause) -> (&'static str, &'static str) {
    match (kind, cause) {
        (ModelFault::Phase, _) => ("on another phase than recorded, and moved there", "correct the records"),
        (ModelFault::Tap, _) => ("on another tap than recorded, which is used", "correct the records"),
        (ModelFault::Unsure, Cause::WrongPhase) => (
            "the readings do not settle the phase of these, so their sigmas are wide",
            "a longer span may settle it, or else a visit",
        ),
        (ModelFault::Unsure, _) => (
            "a wrong tap and a wrong meter fit alike at these, so the record is kept",
            "check the tap, or the meter behind it",
        ),
        (ModelFault::Meter, Cause::Multiplier) => {
            ("meters that are off by a factor, and scaled back", "give their multipliers in the map")
        }
        (ModelFault::Meter, _) => (
            "voltages that scatter far more than the others, and weigh less",
            "check those meters, and whether they are connected where the records say",
        ),
        (ModelFault::Capacitance, _) => (
            "other steady kvar than recorded, which is used",
            "check the capacitor banks, and which lines are cables",
        ),
        (ModelFault::Impedance, _) => {
            ("other impedances than recorded, which are used", "correct the records")
        }
    }
}

impl CalibrationSummary {
    pub(super) fn new(
        search: &Search<'_>,
        [fitted, held_out]: [usize; 2],
        [before, after]: [Option<f64>; 2],
    ) -> Self {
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
            fitted_steps: fitted,
            held_out_steps: held_out,
            voltage_error_before: before,
            voltage_error_after: after,
            impedance_change: median(logarithms.map(|change| change.exp_m1().abs())).max(0.0),
            noise_factor: median(voltmeters.map(|(trim, _)| trim.voltage_noise)).max(0.0),
            bias_factor: search.meters.spread_factor,
        }
    }

    /// The same for a feeder that is left as recorded.
    pub(crate) fn unchanged(self) -> Self {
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
        format!(
            "the feeder is calibrated on {} steps: a typical impedance changes by {:.1} %{}",
            self.fitted_steps,
            100.0 * self.impedance_change,
            errors.unwrap_or_default()
        )
    }

    /// Tells of it, with one warning for each kind of finding.
    pub(crate) fn record(&self, findings: &[ModelFinding], meters: usize, audit: &mut Audit) {
        audit.note(self.sentence());

        let mut kinds: Vec<(ModelFault, Cause)> = Vec::new();
        for finding in findings {
            kinds.extend(Some((finding.kind, finding.cause)).filter(|kind| !kinds.contains(kind)));
        }
        for (kind, cause) in kinds {
            let own = || findings.iter().filter(|finding| (finding.kind, finding.cause) == (kind, cause));
            let listed = own().map(|finding| match kind {
                ModelFault::Impedance => finding.element.clone(),
                _ => format!("{} ({})", finding.element, finding.found),
            });
            let ((what, help), meters) =
                (wording(kind, cause), own().flat_map(|finding| finding.meters.clone()));
            audit
                .find(cause, meters.collect(), format!("{what}: {}", some_of(listed)), help)
                .remedied_by(Remedy::Calibrate);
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
