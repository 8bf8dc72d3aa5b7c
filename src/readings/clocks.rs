//! Meters whose clocks are whole steps off.
//!
//! Voltages move together, so each meter's changes are correlated with the sum of the others' at each lag.

use std::collections::BTreeMap;

use faer::{ColRef, RowRef};
use rayon::prelude::*;

use crate::base::error::some_of;
use crate::base::linalg::robust_spread;
use crate::exports::times::time::Epoch;
use crate::exports::{Audit, Cause, Meter, Timeline, whole_meters_mut};

/// What it takes to call a clock wrong.
struct Settings {
    /// With fewer steps, no correlation passes the test of significance below.
    least_steps: usize,
    /// Among fewer meters there is no majority to say what time it is.
    least_meters: usize,
    /// Lags of up to this many steps are tried, besides the one and two hours of a wrong time zone.
    longest_lag: isize,
    /// No lag is tried that would leave more than this share of the steps without a reading.
    longest_lag_share: f64,
    /// The changes that set a meter's usual one. More would not move their median.
    sampled_steps: usize,
    /// A change counts for at most this many usual ones, so that a gross error weighs little.
    clip: f64,
    /// A meter that correlates this well as it stands is on time, and no lag needs trying.
    on_time_correlation: f64,
    /// A lag must correlate this many times as well as none, since slow drift correlates at every lag.
    least_gain: f64,
    /// The correlation that neighbouring lags reach through slow drift alone.
    background_correlation: f64,
    /// A lag must also gain this many standard deviations of a correlation, as thousands are tried.
    significance: f64,
}

const SETTINGS: Settings = Settings {
    least_steps: 48,
    least_meters: 4,
    longest_lag: 4,
    longest_lag_share: 0.25,
    sampled_steps: 256,
    clip: 3.0,
    on_time_correlation: 0.5,
    least_gain: 2.0,
    background_correlation: 0.1,
    significance: 5.0,
};

pub(crate) fn realign(meters: &mut [Meter], timeline: &Timeline, audit: &mut Audit) {
    let linked = timeline.linked();
    let mut meters: Vec<&mut [Meter]> = whole_meters_mut(meters).collect();
    if linked.len() < SETTINGS.least_steps || meters.len() < SETTINGS.least_meters {
        return;
    }

    let candidates = candidate_lags(timeline);
    let changes: Vec<Vec<f32>> = meters.par_iter().map(|parts| voltage_changes(parts, &linked)).collect();
    let mut total = vec![0.0; linked.len()];
    for own in &changes {
        total.iter_mut().zip(own).for_each(|(sum, change)| *sum += change);
    }

    let mut late = BTreeMap::<isize, Vec<String>>::new();
    for (parts, own) in meters.iter_mut().zip(&changes) {
        let rest: Vec<f32> = total.iter().zip(own).map(|(sum, change)| sum - change).collect();
        if let Some(lag) = significant_lag(own, &rest, &candidates) {
            parts.iter_mut().flat_map(Meter::series_mut).for_each(|series| shift(series, lag, &linked));
            late.entry(lag).or_default().push(parts[0].id.clone());
        }
    }

    for (lag, names) in late {
        let way = if lag > 0 { "late" } else { "early" };
        let plural = if lag.abs() == 1 { "" } else { "s" };
        let message = format!(
            "the clocks of {} are {} step{plural} {way}; their readings are realigned",
            some_of(&names),
            lag.abs()
        );
        let help = "check whether they stamp the start or the end of an interval, and their time zone";
        audit.find(Cause::Clock, names, message, help);
    }
}

fn candidate_lags(timeline: &Timeline) -> Vec<isize> {
    let steps_an_hour = if timeline.epoch == Epoch::Steps { 0.0 } else { (3600.0 / timeline.step()).round() };
    let hours = [1.0, 2.0].map(|hours| (hours * steps_an_hour) as isize);
    let limit = (SETTINGS.longest_lag_share * timeline.texts.len() as f64) as isize;

    let sizes = (1..=SETTINGS.longest_lag).chain(hours).filter(|size| (1..limit).contains(size));
    sizes.flat_map(|size| [size, -size]).collect()
}

/// Changes in voltage in units of their usual size, clipped; zero where there is none. All meters' are held at once,
/// and so in single precision.
fn voltage_changes(parts: &[Meter], linked: &[bool]) -> Vec<f32> {
    let voltages = || parts.iter().map(|part| &part.volts).filter(|volts| !volts.is_empty());
    let change =
        |t: usize| if linked[t] { voltages().map(|volts| volts[t] - volts[t - 1]).sum() } else { f64::NAN };
    let changes: Vec<f64> = (0..linked.len()).map(change).collect();

    let usual = robust_spread(changes.iter().step_by(1 + linked.len() / SETTINGS.sampled_steps).copied());
    let clipped =
        |scaled: f64| if scaled.is_finite() { scaled.clamp(-SETTINGS.clip, SETTINGS.clip) } else { 0.0 };
    changes.iter().map(|change| clipped(change / usual) as f32).collect()
}

/// Over the length of the shorter one.
fn dot(a: &[f32], b: &[f32]) -> f64 {
    let count = a.len().min(b.len());
    f64::from(RowRef::from_slice(&a[..count]) * ColRef::from_slice(&b[..count]))
}

/// By how many steps `own` runs late against `rest`, if that is significant.
fn significant_lag(own: &[f32], rest: &[f32], candidates: &[isize]) -> Option<isize> {
    let size = (dot(own, own) * dot(rest, rest)).sqrt();
    let correlation = |lag: isize| dot(&own[lag.max(0) as usize..], &rest[(-lag).max(0) as usize..]) / size;
    let on_time = correlation(0);
    if on_time > SETTINGS.on_time_correlation {
        return None;
    }

    let (lag, best) =
        candidates.iter().map(|&lag| (lag, correlation(lag))).max_by(|a, b| a.1.total_cmp(&b.1))?;
    let samples = own.iter().filter(|&&change| change != 0.0).count() as f64;
    let stands_out = best > SETTINGS.least_gain * on_time.max(SETTINGS.background_correlation);
    let beyond_chance = best > on_time.max(0.0) + SETTINGS.significance / samples.sqrt();
    (stands_out && beyond_chance).then_some(lag)
}

/// Gives each step the value that stands `lag` steps after it, unless a gap lies between them.
fn shift(series: &mut Vec<f64>, lag: isize, linked: &[bool]) {
    let source = |t: usize| {
        let from = t.checked_add_signed(lag).filter(|&from| from < series.len())?;
        linked[t.min(from) + 1..=t.max(from)].iter().all(|&joined| joined).then(|| series[from])
    };
    *series = (0..series.len()).map(|t| source(t).unwrap_or(f64::NAN)).collect();
}
