//! The head's voltage from its meters. Every other voltage follows it, so one error in it would spoil a whole step.

use std::ops::Range;

use crate::base::linalg::{mean, median, quantile};
use crate::exports::Meter;

/// When a head meter is not believed. Voltages are per unit of its usual one.
struct Settings {
    /// No supply in service leaves this range.
    plausible: Range<f64>,
    /// The quantile of distances that is taken as a usual one, which gross errors do not move.
    usual_quantile: f64,
    /// A meter strays if it is this many usual distances from the others. Unbalance swings widely, so it is large.
    stray: f64,
    /// A lone meter leaps if it moves by this many usual changes from step to step: over six sigma.
    leap: f64,
    /// Neither limit is under this, which is half of the finest tap step and so a real change.
    least_limit: f64,
}

const SETTINGS: Settings =
    Settings { plausible: 0.7..1.3, usual_quantile: 0.8, stray: 12.0, leap: 5.0, least_limit: 3e-3 };

fn limit(distances: impl Iterator<Item = f64>, times: f64) -> f64 {
    (times * quantile(distances.map(f64::abs), SETTINGS.usual_quantile)).max(SETTINGS.least_limit)
}

/// The mean per-unit voltage of the head's meters, each given with its usual volts, without one that strays from
/// the others. It is NaN where none reads, or where no two agree on a value that leaps; and 1 if there is no meter.
pub(super) fn head_voltages(meters: &[(&Meter, f64)], steps: usize) -> Vec<f64> {
    if meters.is_empty() {
        return vec![1.0; steps];
    }
    let read = |t: usize| {
        meters
            .iter()
            .map(move |(meter, usual)| meter.volts(t) / usual)
            .filter(|volts| SETTINGS.plausible.contains(volts))
    };
    let middle: Vec<f64> = (0..steps).map(|t| median(read(t))).collect();

    let distances =
        middle.iter().enumerate().flat_map(|(t, middle)| read(t).map(move |volts| volts - middle));
    let stray = limit(distances, SETTINGS.stray);
    let leap = limit(middle.windows(2).map(|pair| pair[1] - pair[0]), SETTINGS.leap);

    let voltage = |t: usize| {
        let agreeing = || read(t).filter(|volts| (volts - middle[t]).abs() <= stray);
        let leaps = t > 0
            && t + 1 < steps
            && [t - 1, t + 1].iter().any(|&beside| (middle[t] - middle[beside]).abs() > leap);
        match agreeing().count() {
            0 => middle[t],
            1 if leaps || read(t).count() > 1 => f64::NAN,
            _ => mean(agreeing()),
        }
    };
    (0..steps).map(voltage).collect()
}
