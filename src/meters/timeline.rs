//! From time stamps in any order to time steps: duplicates, the repeated hour, and clocks that jitter.

use super::grid::Grid;
use super::time::{Calendar, Epoch};
use super::{Audit, Cause, Tally};
use crate::error::{Diagnostic, Error, Location, Result, some_of};
use crate::linalg::median;

const USUAL_STEPS: [f64; 12] = [1.0, 2.0, 5.0, 10.0, 15.0, 30.0, 60.0, 300.0, 600.0, 900.0, 1800.0, 3600.0];

/// Time steps in ascending order.
#[derive(Clone, Debug, Default)]
pub(crate) struct Timeline {
    /// As written.
    pub texts: Vec<String>,
    /// The second pass of a repeated hour is packed into the last second of the first.
    pub seconds: Vec<f64>,
    pub epoch: Epoch,
}

/// The usual distance between ascending times, or NaN if there are under two.
pub(super) fn spacing(seconds: impl Iterator<Item = f64> + Clone) -> f64 {
    median(seconds.clone().zip(seconds.skip(1)).map(|(a, b)| b - a))
}

impl Timeline {
    pub fn new(times: impl IntoIterator<Item = impl ToString>) -> Result<Self> {
        let texts: Vec<String> = times.into_iter().map(|time| time.to_string()).collect();
        let found = Calendar::default().seconds(&texts.iter().map(String::as_str).collect::<Vec<_>>());
        let (seconds, epoch) = found.map_err(|(_, cause)| Error::input(cause))?;
        if let Some(t) = (1..seconds.len()).find(|&t| seconds[t] <= seconds[t - 1]) {
            return Err(Error::input(format!("`{}` does not come after `{}`", texts[t], texts[t - 1])));
        }
        Ok(Self { texts, seconds, epoch })
    }

    pub fn step(&self) -> f64 {
        spacing(self.seconds.iter().copied())
    }

    /// For each step, whether it follows the one before with no gap.
    pub fn linked(&self) -> Vec<bool> {
        let most = 1.5 * self.step();
        (0..self.seconds.len()).map(|t| t > 0 && self.seconds[t] - self.seconds[t - 1] <= most).collect()
    }
}

pub(super) fn stamp_seconds(
    grid: &Grid,
    files: &[String],
    calendar: &mut Calendar,
) -> Result<(Vec<f64>, Epoch)> {
    let texts: Vec<&str> = grid.stamps.iter().map(|stamp| stamp.text.as_str()).collect();
    calendar.seconds(&texts).map_err(|(k, message)| {
        let stamp = &grid.stamps[k];
        Diagnostic::error(message).at(Location::line(&files[stamp.file], stamp.line, &stamp.text)).into()
    })
}

/// Moves the second values of an hour that was repeated after the first ones; gives how many steps that is.
fn unfold(grid: &Grid, seconds: &mut [f64], may_repeat: impl Fn(f64) -> bool) -> usize {
    let all = || grid.channels.iter().flat_map(|channel| &channel.series);
    let value = |series: &Vec<f64>, stamp: usize| series.get(stamp).copied().filter(|x| !x.is_nan());
    let repeats = |&(first, second): &(usize, usize)| {
        let differ = all()
            .filter(|series| value(series, second).is_some_and(|x| Some(x) != value(series, first)))
            .count();
        2 * differ > all().filter(|series| value(series, first).is_some()).count()
    };
    let doubled = grid.stamps.iter().enumerate().filter_map(|(first, stamp)| Some((first, stamp.again?)));
    let mut doubled: Vec<_> =
        doubled.filter(|&(first, _)| may_repeat(seconds[first])).filter(repeats).collect();
    // In shuffled rows nothing tells which value belongs to which pass.
    if grid.jumps > 2 * grid.channels.len() + grid.rows / 20 {
        return 0;
    }
    doubled.sort_by(|a, b| seconds[a.0].total_cmp(&seconds[b.0]));
    let (written, mut count) = (seconds.to_vec(), 0);
    let newest_first = written.windows(2).filter(|pair| pair[1] < pair[0]).count() * 2 > written.len();
    for hour in doubled.chunk_by(|a, b| written[b.0] - written[a.0] <= 3600.0) {
        let (start, end) = (written[hour[0].0], written[hour[hour.len() - 1].0]);
        let before =
            written.iter().map(|&other| start - other).filter(|&gap| gap > 0.0).fold(3600.0, f64::min);
        if end - start < 3600.0 && end - start + before >= 3600.0 {
            hour.iter().for_each(|&(a, b)| {
                seconds[if newest_first { a } else { b }] = end + 0.1 + 0.8 * (written[a] - start) / 3600.0
            });
            count += hour.len();
        }
    }
    count
}

/// Where meters read at one pace but not at the same seconds, rounds to that pace; gives how many moved.
fn snap(grid: &Grid, seconds: &mut [f64]) -> usize {
    let ascending = |mut times: Vec<f64>| {
        times.sort_by(f64::total_cmp);
        times.dedup();
        spacing(times.iter().copied())
    };
    let overall = ascending(seconds.to_vec());
    let own = |series: &Vec<f64>| {
        ascending(series.iter().zip(seconds.iter()).filter(|(x, _)| !x.is_nan()).map(|(_, &at)| at).collect())
    };
    let mut pace = f64::INFINITY;
    for series in grid.channels.iter().flat_map(|channel| &channel.series) {
        pace = pace.min(own(series));
        if pace < 2.5 * overall {
            return 0;
        }
    }
    let Some(pace) = USUAL_STEPS.into_iter().find(|usual| (pace / usual - 1.0).abs() < 0.1) else { return 0 };
    seconds.iter_mut().map(|at| usize::from(std::mem::replace(at, (*at / pace).round() * pace) != *at)).sum()
}

/// Sorts the grid's series into time steps, each series as long as the timeline or empty.
pub(super) fn arrange(
    grid: &mut Grid,
    files: &[String],
    calendar: &mut Calendar,
    audit: &mut Audit,
) -> Result<Timeline> {
    let (mut seconds, epoch) = stamp_seconds(grid, files, calendar)?;
    let written = seconds.clone();
    if epoch != Epoch::Steps {
        let repeated = unfold(grid, &mut seconds, |at| calendar.may_repeat(at, epoch));
        audit.count(Tally::RepeatedHour, repeated);
        audit.count(Tally::SnappedTimes, if repeated == 0 { snap(grid, &mut seconds) } else { 0 });
    }
    let mut order: Vec<usize> = (0..seconds.len()).collect();
    let moved = |k: usize| (seconds[k] - written[k]).abs();
    order.sort_by(|&a, &b| seconds[a].total_cmp(&seconds[b]).then(moved(a).total_cmp(&moved(b))));
    let (mut timeline, mut step_of) = (Timeline { epoch, ..Timeline::default() }, vec![0; order.len()]);
    for same in order.chunk_by(|&a, &b| seconds[a] == seconds[b]) {
        same.iter().for_each(|&stamp| step_of[stamp] = timeline.texts.len());
        timeline.texts.push(std::mem::take(&mut grid.stamps[same[0]].text));
        timeline.seconds.push(seconds[same[0]]);
    }
    let (in_order, mut at_odds) =
        (step_of.iter().enumerate().all(|(stamp, &step)| stamp == step), Vec::new());
    for channel in &mut grid.channels {
        for series in channel.series.iter_mut().filter(|series| !series.is_empty()) {
            if in_order {
                series.resize(step_of.len(), f64::NAN);
                continue;
            }
            let (mut sorted, mut contested) = (vec![f64::NAN; timeline.texts.len()], Vec::new());
            for (&value, &step) in series.iter().zip(&step_of).filter(|(value, _)| !value.is_nan()) {
                match std::mem::replace(&mut sorted[step], value) {
                    known if known == value => grid.duplicates += 1,
                    known if !known.is_nan() => contested.push(step),
                    _ => {}
                }
            }
            contested.iter().for_each(|&step| sorted[step] = f64::NAN);
            at_odds.extend(contested.first().map(|&step| (channel.id.clone(), step)));
            (*series, grid.conflicts) = (sorted, grid.conflicts + 2 * contested.len());
        }
    }
    audit.count(Tally::Duplicates, grid.duplicates);
    audit.count(Tally::Conflicts, grid.conflicts);
    at_odds.dedup_by(|a, b| a.0 == b.0);
    if let Some((_, step)) = at_odds.first() {
        let meters: Vec<String> = at_odds.iter().map(|(meter, _)| meter.clone()).collect();
        let message = format!(
            "{} give two different values for one time, as at {}; both are dropped",
            some_of(&meters),
            timeline.texts[*step]
        );
        audit.find(Cause::BadReadings, meters, message, "export each reading once, with its offset from UTC");
    }
    Ok(timeline)
}
