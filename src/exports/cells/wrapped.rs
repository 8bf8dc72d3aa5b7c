//! Signed powers that were exported as unsigned integers, so that -87 reads 65449.
//!
//! Such a column has values from zero upward, values that reach down from the top of its word, and none between.
//! A true load could too, so the file is refused and not mended.

use rustc_hash::FxHashMap;

use super::sentinels::has_marker_form;
use crate::exports::fault::Fault;
use crate::exports::table::{Channel, Column, Contents};
use crate::exports::titles::measure::Quantity;

/// What a wrapped column looks like.
struct Settings {
    /// The widths of the words, and the most decimals by which they may have been scaled.
    bits: [i32; 3],
    most_decimals: i32,
    /// Its greatest value lies within this share of the word's top, since a power that turns passes near zero.
    top_share: f64,
    /// At least this share of the word is empty in the middle.
    empty_share: f64,
}

const SETTINGS: Settings =
    Settings { bits: [16, 24, 32], most_decimals: 3, top_share: 0.005, empty_share: 0.5 };

fn readings(column: &Column) -> impl Iterator<Item = f64> + Clone {
    column.values.iter().copied().filter(|value| value.is_finite())
}

/// The top of the word, if a column is wrapped at one.
fn span_of(column: &Column, channel: &Channel, greatest: f64) -> Option<f64> {
    let scales = (0..=SETTINGS.most_decimals).map(|decimals| 10f64.powi(decimals));
    let mut words = scales.flat_map(|scale| SETTINGS.bits.map(|bits| (2f64.powi(bits) / scale, scale)));
    let is_at_top = |value: f64, span: f64| (span * (1.0 - SETTINGS.top_share)..span).contains(&value);
    let (span, scale) = words.find(|&(span, _)| is_at_top(greatest, span))?;

    // A full word alone is a marker of a missing value.
    let is_upper = |value: f64| value >= 0.5 * span;
    let values = readings(column).filter(|&value| !(is_at_top(value, span) && has_marker_form(value)));
    let upper = values.clone().filter(|&value| is_upper(value));
    let lowest_upper = upper.clone().reduce(f64::min)?;
    let highest_lower = values.clone().filter(|&value| !is_upper(value)).fold(0.0, f64::max);
    let is_parted = lowest_upper - highest_lower >= SETTINGS.empty_share * span;
    let is_whole = values.clone().all(|value| (value * scale - (value * scale).round()).abs() < 1e-3);

    // A register that rolls over passes the top too, but only once.
    let crossings = values.clone().zip(values.skip(1)).filter(|&(a, b)| is_upper(a) != is_upper(b)).count();
    let may_be_register = channel.measure.unit.energy && crossings < 2;
    (is_parted && is_whole && !may_be_register && upper.clone().any(|value| is_at_top(value, span)))
        .then_some(span)
}

pub(crate) fn check(contents: &Contents, channels: &[Channel]) -> Result<(), Fault> {
    let may_have_sign = |column: &&Column| {
        let measure = &channels[column.channel].measure;
        matches!(measure.quantity(), Quantity::Active | Quantity::Reactive)
            && !measure.is_certain
            && !measure.identity.accumulation.is_register()
    };

    let mut suspects = Vec::new();
    let mut ranges = FxHashMap::<usize, (f64, f64)>::default();
    for meter in &contents.meters {
        for column in meter.columns.iter().filter(may_have_sign) {
            let widen = |(least, greatest): (f64, f64), value: f64| (least.min(value), greatest.max(value));
            let (least, greatest) = readings(column).fold((0.0, 0.0), widen);
            let range = ranges.entry(column.channel).or_default();
            *range = widen(widen(*range, least), greatest);
            suspects.extend(
                span_of(column, &channels[column.channel], greatest).map(|span| (meter, column, span)),
            );
        }
    }

    // One value outside the word, from any meter, shows that the channel is not stored in it.
    let fits = |(_, column, span): &(_, &Column, f64)| {
        ranges[&column.channel].0 >= 0.0 && ranges[&column.channel].1 < *span
    };
    let Some((meter, column, span)) = suspects.into_iter().find(fits) else { return Ok(()) };
    let value = readings(column).find(|&value| value >= 0.5 * span).unwrap_or(span);
    Err(Fault::Wrapped {
        title: channels[column.channel].title.to_string(),
        meter: meter.id.clone(),
        span,
        value,
    })
}
