//! How long the interval of each reading is, where only the times between readings show it.
//!
//! A longer time between two readings is either a longer interval or a missing reading. It is an interval only
//! where it recurs more often on end than missing readings would make it.

use super::time::{Anchor, DAY, HOUR};
use super::timeline::{spacing, usual_step};
use crate::base::linalg::median;

/// What shows that a meter was set to another interval.
struct Settings {
    /// The new interval recurs at least this often on end.
    least_run: usize,
    /// And missing readings would give such a run in under this share of files.
    chance: f64,
    /// Meters record energy at least hourly. Readings that are further apart for a while have gaps.
    longest: f64,
}

const SETTINGS: Settings = Settings { least_run: 4, chance: 0.01, longest: HOUR };

/// A span of time without its jitter.
pub(crate) fn steadied(seconds: f64) -> f64 {
    usual_step(seconds).unwrap_or(seconds)
}

/// For each time between two readings, the interval that the meter was set to.
fn settings_between(times: &[f64]) -> Vec<f64> {
    let gaps: Vec<f64> = times.windows(2).map(|pair| steadied(pair[1] - pair[0])).collect();
    let usual = steadied(spacing(times));
    let runs: Vec<&[f64]> = gaps.chunk_by(|a, b| a == b).collect();

    let strays =
        runs.iter().filter(|run| run.len() < SETTINGS.least_run && run[0] != usual).map(|run| run.len());
    let stray_share = (strays.sum::<usize>() + 1) as f64 / gaps.len() as f64;
    let is_steady = |run: &[f64]| {
        let is_beyond_chance = stray_share.powf(run.len() as f64) * (gaps.len() as f64) < SETTINGS.chance;
        run.len() >= SETTINGS.least_run
            && (run[0] == usual || (run[0] <= SETTINGS.longest && is_beyond_chance))
    };

    let mut setting = runs.iter().find(|run| is_steady(run)).map_or(usual, |run| run[0]);
    let mut settings = Vec::with_capacity(gaps.len());
    for run in runs {
        if is_steady(run) {
            setting = run[0];
        }
        settings.extend(std::iter::repeat_n(setting, run.len()));
    }
    settings
}

/// The interval of the reading at each of two or more times. It is NaN where the interval changes and nothing
/// says whether readings are stamped at its start or its end.
pub(crate) fn from_times(times: &[f64], anchor: Anchor) -> Vec<f64> {
    let settings = settings_between(times);
    let length = |k: usize| {
        let before = settings[k.saturating_sub(1)];
        let after = settings[k.min(settings.len() - 1)];
        match anchor {
            Anchor::Start => after,
            Anchor::End => before,
            Anchor::Unsaid if before == after => before,
            Anchor::Unsaid => f64::NAN,
        }
    };
    (0..times.len()).map(length).collect()
}

/// Puts the lengths that the file states in place of those that the times show.
/// `times` are those at which this very channel has values.
pub(crate) fn use_stated(lengths: &mut [f64], stated: &[f64], times: &[f64]) {
    // Intervals do not overlap, so a column that says they do is in another unit or means something else.
    if median(stated.iter().copied()) > 2.0 * spacing(times).abs() + HOUR / 4.0 {
        return;
    }
    for (k, &own) in stated.iter().enumerate().filter(|(_, own)| !own.is_nan()) {
        // An interval from 01:45 to 03:00 is a quarter of an hour in which clocks go forward.
        let neighbours = [k.checked_sub(1), Some(k + 1)].map(|k| stated.get(k?).copied());
        let is_clock_change = |other: f64| [HOUR, DAY - HOUR].contains(&(own - other).rem_euclid(DAY));
        lengths[k] = match neighbours {
            [Some(before), Some(after)] if before == after && is_clock_change(before) => before,
            _ => own,
        };
    }
}
