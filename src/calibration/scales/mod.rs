//! A factor on readings that changes on some date: a new meter, a new current transformer, or a new export.

mod powers;
mod volts;

use std::ops::Range;

pub(crate) use powers::of_export;

use super::findings::{ModelFault, ModelFinding};
use super::for_many_steps;
use super::survey::{Plan, Survey, survey};
use super::voltmeters::Voltmeters;
use crate::error::some_of;
use crate::estimation::wls::{Assumptions, Inputs};
use crate::linalg::mean;
use crate::meters::{Audit, Cause, CleanReadings};

/// The steps that are solved for a test. They show a jump of half a meter's noise.
const SAMPLE: usize = 256;

/// The fewest steps on either side of a jump. Fewer are outliers.
const LEAST_SPAN: usize = 8;

/// A factor that some readings need over some steps.
pub(crate) struct Rescaling {
    meters: Vec<usize>,
    of_voltage: bool,
    steps: Range<usize>,
    factor: f64,
    /// The chi-square that speaks for it.
    gain: f64,
}

impl Rescaling {
    pub fn apply(&self, readings: &mut CleanReadings) {
        for &meter in &self.meters {
            let [volts, kw, kvar] = readings.meters_mut()[meter].series_mut();
            for series in if self.of_voltage { vec![volts] } else { vec![kw, kvar] } {
                series.iter_mut().take(self.steps.end).skip(self.steps.start).for_each(|x| *x *= self.factor);
            }
        }
    }

    /// Warns of it, and gives it as a finding.
    pub fn record(&self, readings: &CleanReadings, audit: &mut Audit) -> ModelFinding {
        let names: Vec<String> =
            self.meters.iter().map(|&meter| readings.meters()[meter].name.clone()).collect();
        let (who, quantity) = (some_of(&names), if self.of_voltage { "voltage" } else { "power" });
        let span = format!(
            "from {} to {}",
            readings.times()[self.steps.start],
            readings.times()[self.steps.end - 1]
        );

        let (times, help) = match self.of_voltage {
            true => (
                format!("{:.4}", self.factor),
                "look for a meter that was exchanged, or a tap that was changed",
            ),
            false => (
                crate::report::page::short(self.factor),
                "look for a new meter, multiplier or unit in the export",
            ),
        };
        let message =
            format!("{span}, the {quantity} of {who} is on another scale; it is multiplied by {times}");
        audit.find(Cause::Multiplier, names.clone(), message, help);

        let values = [format!("{quantity} as read"), format!("{quantity} times {times} {span}")];
        let element = if names.len() == 1 { &names[0] } else { "all customers" };
        ModelFinding::new(
            ModelFault::Meter,
            Cause::Multiplier,
            element,
            values,
            1.0 / (1.0 + (-self.gain / 4.0).exp()),
        )
    }
}

/// The index that best parts a series into two levels, with `least` numbers or more on either side.
fn best_split(series: &[f64], least: usize) -> Option<usize> {
    let (centre, count) = (mean(series.iter().copied()), series.iter().filter(|x| !x.is_nan()).count());
    let (mut sum, mut best) = (0.0, (0.0, None));
    for (before, (index, value)) in series.iter().enumerate().filter(|(_, x)| !x.is_nan()).enumerate() {
        let gain = sum * sum / (before * (count - before)) as f64;
        if before >= least && count - before >= least && gain > best.0 {
            best = (gain, Some(index));
        }
        sum += value - centre;
    }
    best.1
}

/// Solves some steps with each meter's noise as large as its residuals, which a wrong model makes large.
fn with_found_noise<R>(
    inputs: Inputs<'_>,
    assumptions: &Assumptions,
    plan: Plan<'_>,
    work: impl FnOnce(Survey<'_>) -> R,
) -> Option<R> {
    let (mut steady, mut meters) =
        (for_many_steps(inputs, assumptions), Voltmeters::new(inputs, assumptions));
    steady.corrections.iter().zip(&mut meters.trims).for_each(|(correction, trim)| *trim = correction.trim);
    survey(inputs, &steady, Plan { subjects: &[], ..plan }, |survey| meters.update_noise(&survey)).ok()?;

    steady.corrections.iter_mut().zip(meters.trims).for_each(|(correction, trim)| correction.trim = trim);
    survey(inputs, &steady, plan, work).ok()
}

/// The changes in the scale of single meters. Only a calibrated model tells them from its own errors.
pub(super) fn of_meters(inputs: Inputs<'_>, assumptions: &Assumptions) -> Vec<Rescaling> {
    let found = powers::of_meters(inputs, assumptions);
    if found.is_empty() { volts::of_meters(inputs, assumptions).unwrap_or_default() } else { found }
}
