//! Readings that cover the same interval belong together, however they are stamped.
//!
//! One table may stamp its intervals at their starts and another at their ends, and some may be longer than others.
//! Each value is then stamped anew, at the end of its interval. Tables that agree keep their stamps.

use std::ops::Range;

use rustc_hash::{FxHashMap, FxHashSet};

use super::calendar::{Placed, civil_time};
use super::intervals;
use super::time::{Anchor, Epoch, HOUR, Stamp};
use crate::base::error::{Remedy, some_of};
use crate::exports::table::{Channel, Column, Contents, MeterColumns, Origin, Timing};
use crate::exports::{Audit, Cause};

/// Which intervals are joined into one.
struct Settings {
    /// A mean over more seconds than this says little about any moment.
    longest: i64,
    /// Two intervals overlap only by more than this share of the later one, since clocks jitter.
    jitter_share: f64,
}

const SETTINGS: Settings = Settings { longest: HOUR as i64, jitter_share: 0.1 };

/// Whole seconds on the clock that is never set back.
pub(crate) type Interval = Range<i64>;

/// The stamps, with the seconds of each on that clock.
struct Times<'a> {
    stamps: &'a [Stamp],
    elapsed: &'a [f64],
    channels: &'a [Channel],
}

impl Times<'_> {
    fn timing(&self, column: &Column) -> Timing {
        self.channels[column.channel].timing
    }

    fn ascending<'a>(&self, columns: impl Iterator<Item = &'a Column>) -> Vec<f64> {
        let mut times: Vec<f64> = columns.flat_map(Column::stamps).map(|stamp| self.elapsed[stamp]).collect();
        times.sort_by(f64::total_cmp);
        times.dedup();
        times
    }

    /// The interval of each value of a column, where it is known.
    fn intervals(&self, meter: &MeterColumns, column: &Column) -> Vec<Option<Interval>> {
        let Channel { timing, measure, .. } = &self.channels[column.channel];
        if timing.anchor == Anchor::Unsaid {
            return vec![None; column.values.len()];
        }

        // A column may have gaps, so the spacing is that of all the meter's rows in its table.
        let rows = self.ascending(meter.columns.iter().filter(|other| self.timing(other) == *timing));
        let spacings =
            if rows.len() > 1 { intervals::from_times(&rows, timing.anchor) } else { vec![f64::NAN] };
        let spacing = |stamp: usize| spacings[rows.partition_point(|&time| time < self.elapsed[stamp])];
        let stated = |stamp: usize| self.stamps[stamp].length.or(measure.seconds).unwrap_or(f64::NAN);

        let mut lengths: Vec<f64> = column.stamps().map(spacing).collect();
        let stated: Vec<f64> = column.stamps().map(stated).collect();
        intervals::use_stated(&mut lengths, &stated, &self.ascending([column].into_iter()));

        let interval = |(stamp, length): (usize, f64)| {
            let start = self.elapsed[stamp] - if timing.anchor == Anchor::End { length } else { 0.0 };
            (length >= 1.0).then(|| start.round() as i64..(start + length).round() as i64)
        };
        column.stamps().zip(lengths).map(interval).collect()
    }
}

/// The spans in which different intervals overlap, and whether some of those are too long to be joined.
fn overlaps(intervals: FxHashSet<Interval>) -> (Vec<Interval>, bool) {
    let is_short = |interval: &Interval| interval.end - interval.start <= SETTINGS.longest;
    let (mut short, long): (Vec<Interval>, Vec<Interval>) = intervals.into_iter().partition(is_short);
    short.sort_by_key(|interval| (interval.start, interval.end));
    let has_both = !short.is_empty() && !long.is_empty();

    let mut spans: Vec<(Interval, usize)> = Vec::new();
    for interval in short {
        let jitter = SETTINGS.jitter_share * (interval.end - interval.start) as f64;
        match spans.last_mut() {
            Some((span, count)) if (span.end - interval.start) as f64 > jitter => {
                span.end = span.end.max(interval.end);
                *count += 1;
            }
            _ => spans.push((interval, 1)),
        }
    }

    let shared = spans.into_iter().filter(|(_, count)| *count > 1).map(|(span, _)| span);
    let (joined, endless): (Vec<Interval>, Vec<Interval>) = shared.partition(is_short);
    (joined, has_both || !endless.is_empty())
}

/// The stamps that take the place of the old ones.
struct NewStamps {
    stamps: Vec<Stamp>,
    origins: Vec<Origin>,
    placed: Placed,
    elapsed: Vec<f64>,
}

fn restamp(contents: &mut Contents, channels: &[Channel], placed: &Placed, elapsed: &[f64]) -> NewStamps {
    let Contents { stamps, origins, meters } = contents;
    let times = Times { stamps, elapsed, channels };
    let written: FxHashMap<i64, usize> =
        (0..stamps.len()).rev().map(|old| (elapsed[old].round() as i64, old)).collect();

    let empty = Placed { seconds: Vec::new(), wall: Vec::new(), epoch: placed.epoch };
    let mut new = NewStamps { stamps: Vec::new(), origins: Vec::new(), placed: empty, elapsed: Vec::new() };
    let mut add = |old: usize, end: i64, length: Option<i64>| {
        // A time that the files have keeps its text, and its place in an hour that the clocks repeat.
        let (like, later) = written.get(&end).map_or((old, end as f64 - elapsed[old]), |&same| (same, 0.0));
        let (seconds, wall) = (placed.seconds[like] + later, placed.wall[like] + later);
        let text = if later == 0.0 { stamps[like].text.clone() } else { spell(wall, seconds, placed.epoch) };
        new.stamps.push(Stamp {
            text,
            anchor: Anchor::End,
            length: length.map(|seconds| seconds as f64),
            ..stamps[like]
        });
        new.origins.push(origins[old]);
        new.placed.seconds.push(seconds);
        new.placed.wall.push(wall);
        new.elapsed.push(elapsed[like] + later);
        new.stamps.len() - 1
    };

    let mut known = FxHashMap::default();
    for meter in meters {
        let mut moved = |column: &Column| {
            let mut moved = Column::new(column.channel);
            for ((old, &value), interval) in
                column.stamps().zip(&column.values).zip(times.intervals(meter, column))
            {
                let end = interval.as_ref().map_or(elapsed[old].round() as i64, |interval| interval.end);
                let length = interval.map(|interval| interval.end - interval.start);
                moved.push(*known.entry((end, length)).or_insert_with(|| add(old, end, length)), value);
            }
            moved
        };
        meter.columns = meter.columns.iter().map(&mut moved).collect();
    }
    new
}

/// A time that no file has written, as ISO 8601 has it.
fn spell(wall: f64, seconds: f64, epoch: Epoch) -> String {
    let time = civil_time(wall).map(|time| time.to_string()).unwrap_or_default();
    let minutes_east = ((wall - seconds) / 60.0).round() as i64;
    let sign = if minutes_east < 0 { '-' } else { '+' };
    match epoch {
        Epoch::Utc if minutes_east == 0 => format!("{time}Z"),
        Epoch::Utc => format!("{time}{sign}{:02}:{:02}", minutes_east.abs() / 60, minutes_east.abs() % 60),
        _ => time,
    }
}

/// Stamps every value at the end of its interval, if the tables disagree. It then gives the spans in which
/// intervals of different lengths must be joined.
pub(crate) fn unify(
    contents: &mut Contents,
    channels: &[Channel],
    placed: &mut Placed,
    elapsed: &mut Vec<f64>,
    audit: &mut Audit,
) -> Option<Vec<Interval>> {
    let times = Times { stamps: &contents.stamps, elapsed, channels };
    let timings: FxHashSet<Timing> = contents.columns().map(|column| times.timing(column)).collect();
    let lengths: FxHashSet<u64> =
        contents.stamps.iter().filter_map(|stamp| Some(stamp.length?.to_bits())).collect();
    if placed.epoch == Epoch::Steps || (timings.len() < 2 && lengths.len() < 2) {
        return None;
    }

    let mut intervals = FxHashSet::default();
    for meter in &contents.meters {
        intervals.extend(meter.columns.iter().flat_map(|column| times.intervals(meter, column)).flatten());
    }
    let (joined, has_misfits) = overlaps(intervals);
    if has_misfits {
        let message = "the readings cover intervals that do not fit into a common one of an hour or less; each is used at its own time";
        audit.warn_once(Cause::Clock, message.into(), "export all channels with the same intervals", None);
    }

    let has = |anchor| timings.iter().any(|timing| timing.anchor == anchor);
    let disagree = (has(Anchor::Start) && has(Anchor::End)) || !joined.is_empty();
    if has(Anchor::Unsaid) && timings.len() > 1 {
        let unsaid = contents.columns().filter(|column| times.timing(column).anchor == Anchor::Unsaid);
        let mut seen = FxHashSet::default();
        let titles = unsaid.map(|column| &channels[column.channel].title).filter(|title| seen.insert(*title));
        let side = if disagree || has(Anchor::End) { "end" } else { "start" };
        let message = format!(
            "nothing says at which end of its interval {} is stamped; it is taken as the {side}, like the other readings",
            some_of(titles.map(|title| format!("`{title}`")))
        );
        audit.warn_once(
            Cause::Clock,
            message,
            "give its column of times the meaning `start` or `end`",
            Some(Remedy::Columns),
        );
    }
    if !disagree {
        return None;
    }

    audit.note(
        "the tables stamp their intervals differently, so each time is given as the end of its interval"
            .into(),
    );
    let new = restamp(contents, channels, placed, elapsed);
    (contents.stamps, contents.origins, *placed, *elapsed) =
        (new.stamps, new.origins, new.placed, new.elapsed);
    Some(joined)
}
