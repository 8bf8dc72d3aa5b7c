//! Numbers that stand for "no reading": -9999, 65535 and their kin.
//!
//! A meter can also truly read 9999 W. So a number of such a form is left out only where it lies far from the
//! other values of its column, or outside them once another column has shown it to be a marker.

use crate::base::error::some_of;
use crate::exports::table::{Channel, Column, Contents, LOST};
use crate::exports::titles::measure::{Flow, Measure, Quantity};
use crate::exports::{Audit, Cause, Tally};

/// What it takes to call a number a marker.
struct Settings {
    /// A marker has at least this many nines. -99 and 99.9 are everyday readings.
    least_nines: usize,
    /// It lies this many times the range of the other values beyond them.
    least_distance: f64,
    /// A positive one must also recur this often, or be this many times the largest other value. A kettle in
    /// a quiet house draws twenty times the rest, and may happen to read 999 W.
    least_repeats: usize,
    least_lone_ratio: f64,
    /// The widths of the integers that meters store.
    bits: [i32; 6],
}

const SETTINGS: Settings = Settings {
    least_nines: 3,
    least_distance: 1.0,
    least_repeats: 3,
    least_lone_ratio: 30.0,
    bits: [15, 16, 23, 24, 31, 32],
};

/// Whether its digits are all nines or those of a full binary word, wherever the decimal point stands.
pub(crate) fn has_marker_form(value: f64) -> bool {
    // Single precision keeps seven digits. It rounds more nines than that to a power of ten, and a round number
    // such as 10000 is a reading. So with a point among them, those must be exact.
    const SINGLE: f64 = 6e-8;
    let is_single = f64::from(value as f32) == value;
    let is_near = |marker: f64, tolerance: f64| {
        let is_at = |decimals| {
            // A whole number with all its digits, such as 4294967108, has not been rounded from one nearby.
            let digits = value.abs() * 10f64.powi(decimals);
            let is_another = !is_single && (digits - marker).abs() > 0.5 && digits.round() % 100.0 != 0.0;
            !is_another && (digits / marker - 1.0).abs() < if decimals == 0 { SINGLE } else { tolerance }
        };
        (0..=4).any(is_at)
    };
    let has_nines = |count: usize| {
        is_near(10f64.powi(count as i32) - 1.0, if count <= 7 { SINGLE } else { 2.0 * f64::EPSILON })
    };
    let mut words = SETTINGS.bits.into_iter().flat_map(|bits| [2f64.powi(bits) - 1.0, 2f64.powi(bits)]);
    value == -1.0
        || (value.abs() > 32.0
            && ((SETTINGS.least_nines..=14).any(has_nines) || words.any(|word| is_near(word, SINGLE))))
}

/// The least and the greatest of the values that are kept.
fn range(values: &[f64], keep: impl Fn(f64) -> bool) -> (f64, f64) {
    const NONE: (f64, f64) = (f64::INFINITY, f64::NEG_INFINITY);
    let widen = |(least, greatest): (f64, f64), (low, high): (f64, f64)| {
        (if low < least { low } else { least }, if high > greatest { high } else { greatest })
    };

    // Several ranges grow side by side, so that no comparison waits for the one before.
    let mut ranges = [NONE; 4];
    let mut add = |values: &[f64]| {
        for (range, &value) in ranges.iter_mut().zip(values) {
            *range = widen(*range, if value != LOST && keep(value) { (value, value) } else { NONE });
        }
    };
    let (fours, rest) = values.as_chunks::<4>();
    fours.iter().for_each(|four| add(four));
    add(rest);
    ranges.into_iter().fold(NONE, widen)
}

/// The numbers of a marker's form that lie outside all the others, each with whether that alone proves it one.
fn suspects(column: &Column, measure: &Measure) -> Vec<(f64, bool)> {
    let mut outside: Vec<f64> = Vec::new();
    let (mut least, mut greatest) = range(&column.values, |_| true);
    while let Some(end) = [least, greatest].into_iter().find(|&end| end.is_finite() && has_marker_form(end)) {
        outside.push(end);
        (least, greatest) = range(&column.values, |value| !outside.contains(&value));
    }

    let is_never_negative = measure.quantity() == Quantity::Volts || measure.identity.flow == Flow::Import;
    let proves = |marker: f64| {
        let repeats = column.values.iter().filter(|&&value| value == marker).count();
        let distance = (least - marker).max(marker - greatest);
        let size = least.abs().max(greatest.abs());
        let is_far = distance > SETTINGS.least_distance * (greatest - least).max(size);
        if marker == -1.0 {
            // Among decimals that are all positive, a recurring -1 is no reading either.
            let stands_apart = least > 0.0 && greatest.fract() != 0.0 && repeats > 1;
            measure.quantity() != Quantity::PowerFactor && least >= 0.0 && (is_never_negative || stands_apart)
        } else if least > greatest {
            marker <= -999.0 || (marker >= 9999.0 && repeats >= SETTINGS.least_repeats)
        } else if marker < 0.0 {
            is_far || (least >= 0.0 && marker <= -999.0)
        } else {
            is_far && (repeats >= SETTINGS.least_repeats || marker > SETTINGS.least_lone_ratio * size)
        }
    };
    let may_be =
        |marker: &f64| *marker != -1.0 || (least >= 0.0 && measure.quantity() != Quantity::PowerFactor);
    outside.iter().copied().filter(may_be).map(|marker| (marker, proves(marker))).collect()
}

pub(crate) fn blank(contents: &mut Contents, channels: &[Channel], audit: &mut Audit) {
    let mut columns: Vec<&mut Column> =
        contents.meters.iter_mut().flat_map(|meter| &mut meter.columns).collect();
    let found: Vec<Vec<(f64, bool)>> =
        columns.iter().map(|column| suspects(column, &channels[column.channel].measure)).collect();

    let mut markers: Vec<f64> =
        found.iter().flatten().filter(|(_, proven)| *proven).map(|&(marker, _)| marker).collect();
    markers.sort_by(f64::total_cmp);
    markers.dedup();
    if markers.is_empty() {
        return;
    }

    let mut doubtful = Vec::new();
    for (column, suspects) in columns.iter_mut().zip(found) {
        for (marker, _) in suspects.into_iter().filter(|(marker, _)| markers.contains(marker)) {
            let marked = column.values.iter_mut().filter(|value| **value == marker);
            audit.count(Tally::Sentinels, marked.map(|value| *value = LOST).count());

            let greatest = range(&column.values, |_| true).1;
            let is_power = channels[column.channel].measure.quantity().is_power();
            doubtful.extend(Some(marker).filter(|&marker| {
                is_power && marker > 0.0 && marker <= SETTINGS.least_lone_ratio * greatest
            }));
        }
    }
    audit.note(format!("taken to stand for a missing value: {}", some_of(&markers)));
    if !doubtful.is_empty() {
        doubtful.sort_by(f64::total_cmp);
        doubtful.dedup();
        let message = format!(
            "{} is taken to stand for a missing value, though a meter could read that much",
            some_of(doubtful)
        );
        audit.warn_once(
            Cause::BadReadings,
            message,
            "if it is a true reading, change its last digit in the file",
            None,
        );
    }
}
