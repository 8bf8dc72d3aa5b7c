//! The hour that clocks repeat in autumn, in stamps that have no offset. Only the order of the rows tells its
//! two passes apart.

use std::collections::BTreeMap;

use rustc_hash::{FxHashMap, FxHashSet};

use super::calendar::{Calendar, Placed};
use super::table::{Column, Contents};
use super::time::{Epoch, HOUR};

/// When the order of the rows means something.
struct Settings {
    /// A column is in order if it turns back at most at this share of its values, as at each file or each day.
    /// Shuffled rows turn back at half of them.
    most_turns: f64,
    /// A time is repeated if this share of the meters that have it give two different values. A single
    /// meter that does has a conflict.
    least_doubling: f64,
}

const SETTINGS: Settings = Settings { most_turns: 0.05, least_doubling: 0.5 };

/// A column's values from the oldest to the newest, as indices with their stamps; nothing if it is shuffled.
fn in_time_order(column: &Column, wall: &[f64]) -> Option<Vec<(usize, usize)>> {
    let mut entries: Vec<(usize, usize)> = column.stamps().enumerate().collect();
    let count = |is_turn: fn(f64, f64) -> bool| {
        entries.windows(2).filter(|pair| is_turn(wall[pair[0].1], wall[pair[1].1])).count()
    };
    let backward = count(|before, after| after < before);
    let forward = count(|before, after| after > before);
    if backward > forward {
        entries.reverse();
    }
    (backward.min(forward) as f64 <= 2.0 + SETTINGS.most_turns * entries.len() as f64).then_some(entries)
}

/// The whole seconds on the wall clock at which most meters give two different values.
fn doubled_times(contents: &Contents, wall: &[f64], may_repeat: &[bool]) -> Vec<f64> {
    let mut votes = BTreeMap::<i64, [usize; 2]>::new();
    for meter in &contents.meters {
        let mut differs = FxHashMap::<i64, bool>::default();
        for column in &meter.columns {
            let mut first = FxHashMap::default();
            for (stamp, &value) in column.stamps().zip(&column.values).filter(|(stamp, _)| may_repeat[*stamp])
            {
                let time = wall[stamp] as i64;
                *differs.entry(time).or_default() |= *first.entry(time).or_insert(value) != value;
            }
        }
        differs
            .into_iter()
            .for_each(|(time, differs)| votes.entry(time).or_default()[usize::from(differs)] += 1);
    }
    let is_doubled =
        |[once, twice]: [usize; 2]| twice as f64 > SETTINGS.least_doubling * (once + twice) as f64;
    votes.into_iter().filter(|&(_, votes)| is_doubled(votes)).map(|(time, _)| time as f64).collect()
}

/// The first and the last time on the wall clock of each whole hour that is doubled, and the steps in them.
fn repeated_hours(doubled: &[f64], wall: &[f64]) -> (Vec<(f64, f64)>, usize) {
    let mut hours = Vec::new();
    let mut steps = 0;
    for run in doubled.chunk_by(|a, b| b - a <= HOUR) {
        let start = run[0];
        let end = run[run.len() - 1];
        let step = wall.iter().map(|other| start - other).filter(|&gap| gap > 0.0).fold(HOUR, f64::min);
        if end - start < HOUR && end - start + step >= HOUR {
            hours.push((start, end));
            steps += run.len();
        }
    }
    (hours, steps)
}

/// Whether any column comes back to a time that may repeat. Most files are done with here.
fn has_returns(contents: &Contents, wall: &[f64], may_repeat: &[bool]) -> bool {
    let is_ascending = wall.is_sorted_by(|a, b| a < b);
    contents.columns().filter(|column| !(is_ascending && column.is_dense())).any(|column| {
        let times = || column.stamps().filter(|&stamp| may_repeat[stamp]).map(|stamp| wall[stamp]);
        !times().is_sorted_by(|a, b| a < b) && !times().is_sorted_by(|a, b| a > b)
    })
}

/// Gives the second pass of each repeated hour stamps of its own. Returns the seconds of every stamp on a clock
/// that is never set back, and the number of steps that were added.
pub(super) fn unfold(contents: &mut Contents, placed: &mut Placed, calendar: &Calendar) -> (Vec<f64>, usize) {
    let may_repeat: Vec<bool> = placed
        .seconds
        .iter()
        .map(|&at| placed.epoch != Epoch::Steps && calendar.may_repeat(at, placed.epoch))
        .collect();
    if !has_returns(contents, &placed.wall, &may_repeat) {
        return (placed.seconds.clone(), 0);
    }
    let (hours, steps) = repeated_hours(&doubled_times(contents, &placed.wall, &may_repeat), &placed.wall);
    let hour_of: Vec<Option<usize>> = placed
        .wall
        .iter()
        .map(|&at| {
            let hour = hours.partition_point(|&(_, end)| end < at);
            hours.get(hour).is_some_and(|&(start, _)| start <= at).then_some(hour)
        })
        .collect();

    let twins = split_columns(contents, &placed.wall, &hour_of);
    if twins.is_empty() {
        return (placed.seconds.clone(), 0);
    }
    let elapsed = if placed.epoch == Epoch::Local {
        pack(placed, &hours, &hour_of, &twins)
    } else {
        place_in_zone(placed, &hours, &hour_of, &twins)
    };
    for &first in &twins {
        contents.stamps.push(contents.stamps[first].clone());
        contents.origins.push(contents.origins[first]);
        placed.wall.push(placed.wall[first]);
    }
    (elapsed, steps)
}

/// Moves the values of second passes to new stamps after all others; gives the stamp that each of those repeats.
fn split_columns(contents: &mut Contents, wall: &[f64], hour_of: &[Option<usize>]) -> Vec<usize> {
    let mut twins = Vec::new();
    let mut twin_of = FxHashMap::default();

    for column in contents.meters.iter_mut().flat_map(|meter| &mut meter.columns) {
        let Some(entries) = in_time_order(column, wall) else { continue };
        let mut unfolded = Column::new(column.channel);
        let mut seen = FxHashSet::default();
        let mut turned_hour = None;
        let mut previous = f64::NEG_INFINITY;

        for (index, mut stamp) in entries {
            let time = wall[stamp];
            if let Some(hour) = hour_of[stamp] {
                if time < previous && previous - time < HOUR {
                    turned_hour = Some(hour);
                }
                if !seen.insert(time as i64) || turned_hour == Some(hour) {
                    stamp = *twin_of.entry(stamp).or_insert_with(|| {
                        twins.push(stamp);
                        wall.len() + twins.len() - 1
                    });
                }
            }
            previous = time;
            unfolded.push(stamp, column.values[index]);
        }
        *column = unfolded;
    }
    twins
}

/// With no zone, later times keep their seconds, so the second pass goes into the last second of the first.
fn pack(placed: &mut Placed, hours: &[(f64, f64)], hour_of: &[Option<usize>], twins: &[usize]) -> Vec<f64> {
    let repeats_before = |at: f64| hours.partition_point(|&(_, end)| end < at) as f64;
    let mut elapsed: Vec<f64> = placed.wall.iter().map(|&at| at + HOUR * repeats_before(at)).collect();

    for (&first, hour) in twins.iter().filter_map(|first| Some((first, hour_of[*first]?))) {
        let (start, end) = hours[hour];
        placed.seconds.push(end + 0.1 + 0.8 * (placed.wall[first] - start) / HOUR);
        elapsed.push(elapsed[first] + HOUR);
    }
    elapsed
}

/// With a zone, each pass takes its true place. A stamp that closes the first pass has been placed an hour late.
fn place_in_zone(
    placed: &mut Placed,
    hours: &[(f64, f64)],
    hour_of: &[Option<usize>],
    twins: &[usize],
) -> Vec<f64> {
    let in_hours = || hour_of.iter().enumerate().filter_map(|(stamp, hour)| Some((stamp, (*hour)?)));
    let mut summer_offsets = vec![f64::NEG_INFINITY; hours.len()];
    for (stamp, hour) in in_hours() {
        summer_offsets[hour] = summer_offsets[hour].max(placed.wall[stamp] - placed.seconds[stamp]);
    }
    for (stamp, hour) in in_hours() {
        placed.seconds[stamp] = placed.wall[stamp] - summer_offsets[hour];
    }

    for &first in twins {
        placed.seconds.push(placed.seconds[first] + HOUR);
    }
    placed.seconds.clone()
}
