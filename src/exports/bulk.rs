//! Warnings for the meters that lose much of what they gave. A few lost values are only counted.

use std::collections::BTreeMap;

use super::table::{Contents, LOST};
use super::{Audit, Cause, Reason};
use crate::base::error::some_of;

/// What counts as much.
struct Settings {
    /// Over an hour of each day.
    least_share: f64,
    least_count: usize,
}

const SETTINGS: Settings = Settings { least_share: 0.05, least_count: 8 };

pub(crate) fn is_much(lost: usize, of: usize) -> bool {
    lost >= SETTINGS.least_count && lost as f64 >= SETTINGS.least_share * of as f64
}

/// `losses` has each such meter with the share that it loses, perhaps more than once in a row.
pub(crate) fn warn(mut losses: Vec<(String, f64)>, why: &str, help: &str, audit: &mut Audit) {
    let Some(largest) = losses.iter().map(|&(_, share)| share).reduce(f64::max) else { return };
    losses.dedup_by(|a, b| a.0 == b.0);
    let meters: Vec<String> = losses.into_iter().map(|(meter, _)| meter).collect();
    let message = format!(
        "many readings are dropped, up to {:.0} % of a channel, since {why}: {}",
        100.0 * largest,
        some_of(&meters)
    );
    audit.find(Cause::BadReadings, meters, message, help);
}

/// For the values that the files themselves give as no readings.
pub(crate) fn warn_of_flagged(contents: &Contents, audit: &mut Audit) {
    let mut losses = Vec::new();
    for meter in &contents.meters {
        for values in meter.columns.iter().map(|column| &column.values) {
            let lost = values.iter().filter(|&&value| value == LOST).count();
            losses.extend(
                is_much(lost, values.len()).then(|| (meter.id.clone(), lost as f64 / values.len() as f64)),
            );
        }
    }
    let help = "the notes name the flags and the markers; results there rest on the other meters";
    warn(losses, "they are flagged or stand for a missing value", help, audit);
}

/// Which meters with held values are warned of.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Runs {
    /// Those that hold one value for long. A retrieval names these itself, as stuck.
    Long,
    /// Those whose short runs add up.
    Short,
}

pub(crate) fn warn_of_held(wanted: Runs, steps: usize, audit: &mut Audit) {
    let mut lengths = BTreeMap::<&str, Vec<usize>>::new();
    for run in audit.left_out.iter().filter(|run| run.reason == Reason::Held) {
        lengths.entry(&run.meter).or_default().push(run.steps.clone().count());
    }

    let loss = |(meter, runs): (&str, Vec<usize>)| {
        let own = if runs.iter().any(|&run| is_much(run, steps)) { Runs::Long } else { Runs::Short };
        let held: usize = runs.iter().sum();
        (own == wanted && is_much(held, steps)).then(|| (meter.to_owned(), held as f64 / steps as f64))
    };
    let losses = lengths.into_iter().filter_map(loss).collect();
    warn(
        losses,
        "they only repeat the value before",
        "the meter or the export may hold its last value through gaps",
        audit,
    );
}
