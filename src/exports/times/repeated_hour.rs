//! The hour that clocks repeat in autumn, in stamps that have no offset. Only the order of the rows tells its
//! two passes apart.

use std::collections::BTreeMap;

use rustc_hash::{FxHashMap, FxHashSet};

use super::calendar::{Calendar, Placed, is_night};
use super::time::{Epoch, HOUR, Stamp, Written};
use crate::base::error::some_of;
use crate::exports::table::{Column, Contents, LOST};
use crate::exports::{Audit, Cause, Tally};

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

/// A place at which the rows of a file turn back to an earlier stamp.
#[derive(Clone, Copy)]
pub(crate) struct Turn {
    pub stamp: usize,
    /// One column of a meter, and the values that it had by then.
    pub channel: usize,
    pub values_before: usize,
}

impl Turn {
    pub fn may_lie_between(from: &Stamp, to: &Stamp) -> bool {
        match (from.written, to.written) {
            (
                Written::Calendar { date, seconds, offset: None },
                Written::Calendar { date: same, seconds: other, .. },
            ) => date == same && (seconds - other).abs() < HOUR && is_night(seconds),
            _ => false,
        }
    }
}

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
/// that is never set back.
pub(crate) fn unfold(
    contents: &mut Contents,
    placed: &mut Placed,
    calendar: &Calendar,
    audit: &mut Audit,
) -> Vec<f64> {
    let may_repeat = |(stamp, &at): (&Stamp, &f64)| {
        let has_offset = matches!(stamp.written, Written::Calendar { offset: Some(_), .. });
        placed.epoch != Epoch::Steps && !has_offset && calendar.may_repeat(at, placed.epoch)
    };
    let may_repeat: Vec<bool> = contents.stamps.iter().zip(&placed.seconds).map(may_repeat).collect();
    if !has_returns(contents, &placed.wall, &may_repeat) {
        return placed.seconds.clone();
    }
    let (hours, steps) = repeated_hours(&doubled_times(contents, &placed.wall, &may_repeat), &placed.wall);
    let hour_of: Vec<Option<usize>> = placed
        .wall
        .iter()
        .zip(&may_repeat)
        .map(|(&at, &may_repeat)| {
            let hour = hours.partition_point(|&(_, end)| end < at);
            hours.get(hour).is_some_and(|&(start, _)| may_repeat && start <= at).then_some(hour)
        })
        .collect();

    let twins =
        split_columns(contents, &Night { wall: &placed.wall, hours: &hours, hour_of: &hour_of }, audit);
    if twins.is_empty() {
        return placed.seconds.clone();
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
    audit.count(Tally::RepeatedHour, steps);
    elapsed
}

/// The repeated hours, and for each stamp its time on the wall clock and the repeated hour that it is in.
struct Night<'a> {
    hours: &'a [(f64, f64)],
    wall: &'a [f64],
    hour_of: &'a [Option<usize>],
}

impl Night<'_> {
    /// Of a column's entries in time order, the indices of those that its own order shows to be in a second pass.
    fn second_passes(&self, column: &Column, entries: &[(usize, usize)]) -> FxHashMap<usize, usize> {
        let mut hour_by_index = FxHashMap::default();
        let mut seen = FxHashSet::default();
        let mut turned_hour = None;
        let mut previous = (f64::NEG_INFINITY, f64::NAN);
        for &(index, stamp) in entries {
            let (time, value) = (self.wall[stamp], column.values[index]);
            if let Some(hour) = self.hour_of[stamp] {
                let starts_again = time < previous.0 || (time == previous.0 && value != previous.1);
                if starts_again && previous.0 - time < HOUR {
                    turned_hour = Some(hour);
                }
                if !seen.insert(time as i64) || turned_hour == Some(hour) {
                    hour_by_index.insert(index, hour);
                }
            }
            previous = (time, value);
        }
        hour_by_index
    }

    /// For a column that passes an hour only once: how many of its entries, in time order, come before the rows of
    /// the other meters turn back. That means something only in a file whose rows are sorted by time.
    fn before_turn(
        &self,
        column: &Column,
        entries: &[(usize, usize)],
        turns: &[Turn],
        hour: usize,
    ) -> Option<usize> {
        let (start, end) = self.hours[hour];
        let is_newest_first = entries.first()?.0 > 0;
        let mut own = turns
            .iter()
            .filter(|turn| turn.channel == column.channel && self.hour_of[turn.stamp] == Some(hour));
        own.find_map(|turn| {
            let count = if is_newest_first {
                entries.len().checked_sub(turn.values_before)?
            } else {
                turn.values_before
            };
            let (before, after) = (entries.get(count.checked_sub(1)?)?, entries.get(count)?);
            (self.wall[before.1] <= end && self.wall[after.1] >= start).then_some(count)
        })
    }
}

/// Moves the values of second passes to new stamps after all others; gives the stamp that each of those repeats.
fn split_columns(contents: &mut Contents, night: &Night<'_>, audit: &mut Audit) -> Vec<usize> {
    let mut twins = Vec::new();
    let mut twin_of = FxHashMap::default();
    let mut unsure = Vec::new();
    for meter in &mut contents.meters {
        for column in &mut meter.columns {
            let Some(entries) = in_time_order(column, night.wall) else { continue };
            let second_passes = night.second_passes(column, &entries);

            let mut unfolded = Column::new(column.channel);
            for (position, &(index, mut stamp)) in entries.iter().enumerate() {
                let is_second = match night.hour_of[stamp] {
                    Some(hour) if !second_passes.values().any(|&own| own == hour) => {
                        night.before_turn(column, &entries, &meter.turns, hour).map(|count| position >= count)
                    }
                    _ => Some(second_passes.contains_key(&index)),
                };
                if is_second == Some(true) {
                    stamp = *twin_of.entry(stamp).or_insert_with(|| {
                        twins.push(stamp);
                        night.wall.len() + twins.len() - 1
                    });
                } else if is_second.is_none() {
                    unsure.push(meter.id.clone());
                }
                unfolded.push(stamp, if is_second.is_some() { column.values[index] } else { LOST });
            }
            *column = unfolded;
        }
    }

    unsure.dedup();
    if !unsure.is_empty() {
        let message = format!(
            "the hour that the clocks repeat comes only once for {}, and nothing shows which of the two it is; those readings are dropped",
            some_of(&unsure)
        );
        audit.find(
            Cause::Clock,
            unsure,
            message,
            "export the times with their offset from UTC, or sorted by time",
        );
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
