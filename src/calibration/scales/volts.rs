//! Voltages whose scale changes, as when a meter is exchanged.

use std::ops::Range;

use super::{LEAST_SPAN, Rescaling, SAMPLE, best_split, with_found_noise};
use crate::bad_data::OUTLIER;
use crate::calibration::survey::{Plan, Step, spread_over};
use crate::calibration::voltmeters::voltages;
use crate::estimation::wls::{Assumptions, Inputs};
use crate::linalg::{median, rms};

/// Voltages that jump at more than this share of the meters are the feeder's doing, such as a capacitor's.
const MOST_SHARE: f64 = 0.1;

/// A meter, and its relative residuals at some steps.
type Residuals = (usize, Vec<f64>);

/// Each voltmeter's relative residuals at some steps, with those steps.
fn voltage_residuals(
    inputs: Inputs<'_>,
    assumptions: &Assumptions,
    steps: &[usize],
) -> Option<(Vec<usize>, Vec<Residuals>)> {
    let plan = Plan { subjects: &[], steps, screened: false, exact_moves: false };
    with_found_noise(inputs, assumptions, plan, |survey| {
        let problem = survey.solver.problem();
        let relative = |(index, meter): (usize, usize)| {
            let share = |step: &Step| {
                let read =
                    inputs.meters()[meter].volts(step.t) * assumptions.corrections[meter].voltage_scale;
                f64::from(step.residuals[index]) / read
            };
            (meter, survey.steps.iter().map(share).collect())
        };
        (survey.steps.iter().map(|step| step.t).collect(), voltages(problem).map(relative).collect())
    })
}

/// The voltmeters whose residuals jump by far more than they scatter.
pub(super) fn of_meters(inputs: Inputs<'_>, assumptions: &Assumptions) -> Option<Vec<Rescaling>> {
    let all = Vec::from_iter(0..inputs.readings.steps());
    let (sample, residuals) = voltage_residuals(inputs, assumptions, &spread_over(&all, SAMPLE))?;
    let most = 1.0 + MOST_SHARE * residuals.len() as f64;

    let jump = |(meter, series): &Residuals| {
        let split = best_split(series, LEAST_SPAN)?;
        let levels = [&series[..split], &series[split..]].map(|side| median(side.iter().copied()));
        let scatter =
            rms(series.iter().enumerate().map(|(k, residual)| residual - levels[usize::from(k >= split)]));
        let least = OUTLIER * scatter.max(inputs.options.voltage_noise);
        ((levels[1] - levels[0]).abs() > least).then_some((
            *meter,
            sample[split - 1]..sample[split],
            levels,
            scatter,
        ))
    };
    let jumps: Vec<_> = residuals.iter().filter_map(jump).collect();

    let locate = |(meter, between, levels, scatter): (usize, Range<usize>, [f64; 2], f64)| {
        let (steps, residuals) =
            voltage_residuals(inputs, assumptions, &Vec::from_iter(between.start..=between.end))?;
        let is_later = |residual: &f64| (residual - levels[1]).abs() < (residual - levels[0]).abs();
        let t = steps[residuals.iter().find(|own| own.0 == meter)?.1.iter().position(is_later)?];

        let wrong = usize::from(levels[1].abs() > levels[0].abs());
        let (steps, factor) =
            ([0..t, t..all.len()][wrong].clone(), (1.0 - levels[wrong]) / (1.0 - levels[1 - wrong]));
        let gain = ((levels[1] - levels[0]) / scatter).powi(2);
        Some(Rescaling { meters: vec![meter], of_voltage: true, steps, factor, gain })
            .filter(|own| !own.steps.is_empty())
    };
    (jumps.len() as f64 <= most).then(|| jumps.into_iter().filter_map(locate).collect())
}
