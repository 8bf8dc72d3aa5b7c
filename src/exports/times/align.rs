//! From stamps in any order to time steps: clocks that jitter, the repeated hour, and duplicates.

use rustc_hash::FxHashMap;

use super::calendar::{Calendar, Extent, Placed};
use super::common_interval::CommonIntervals;
use super::time::{Anchor, Epoch, Stamp};
use super::timeline::{Timeline, spacing, usual_step};
use super::{interval_ends, repeated_hour};
use crate::base::error::{Result, some_of};
use crate::exports::fault::Fault;
use crate::exports::map::MapEntry;
use crate::exports::series::track::{MeterTracks, Track};
use crate::exports::table::{Channel, Column, Contents, LIMITS, LOST, MeterColumns, Table};
use crate::exports::{Audit, Cause, Tally};

/// When stamps are moved to a common pace.
struct Settings {
    /// A column with this share of all the times shows that the meters share their stamps.
    shared_stamps: f64,
    /// Meters read at the same steps if their own pace is this many times that of all stamps together.
    /// Two meters that take turns make it twice.
    least_crowding: f64,
    /// They also do if every stamp lies within this share of the pace from a step.
    jitter_share: f64,
    /// Every column gets a place for every step. Beyond so many places, at most so many may be empty for each value.
    harmless_places: usize,
    most_gaps: usize,
}

const SETTINGS: Settings = Settings {
    shared_stamps: 0.9,
    least_crowding: 2.5,
    jitter_share: 0.1,
    harmless_places: 10_000_000,
    most_gaps: 100,
};

/// The time steps, with what it takes to turn energy into power.
pub(crate) struct Steps {
    pub timeline: Timeline,
    /// Seconds on a clock that is never set forward or back, and that starts at the timeline's first.
    pub elapsed: Vec<f64>,
    /// Seconds as the local clock shows them.
    pub wall: Vec<f64>,
    pub anchor: Anchor,
    pub common: CommonIntervals,
}

fn ascending(mut times: Vec<f64>) -> Vec<f64> {
    times.sort_by(f64::total_cmp);
    times.dedup();
    times
}

/// Where meters read at one pace but not at the same seconds, rounds to that pace; gives how many stamps moved.
pub(crate) fn snap(contents: &Contents, placed: &mut Placed) -> usize {
    if placed.epoch == Epoch::Steps {
        return 0;
    }
    let all = ascending(placed.seconds.clone());
    let mut pace = f64::INFINITY;
    for column in contents.columns() {
        let own = ascending(column.stamps().map(|stamp| placed.seconds[stamp]).collect());
        if own.len() as f64 >= SETTINGS.shared_stamps * all.len() as f64 {
            return 0;
        }
        pace = pace.min(spacing(&own));
    }
    let Some(pace) = usual_step(pace) else { return 0 };

    let shifts: Vec<f64> = placed.wall.iter().map(|wall| (wall / pace).round() * pace - wall).collect();
    let is_crowded = pace >= SETTINGS.least_crowding * spacing(&all);
    if !is_crowded && shifts.iter().any(|shift| shift.abs() > SETTINGS.jitter_share * pace) {
        return 0;
    }
    for (k, shift) in shifts.iter().enumerate() {
        placed.wall[k] = (placed.wall[k] + shift).round();
        placed.seconds[k] = (placed.seconds[k] + shift).round();
    }
    shifts.iter().filter(|&&shift| shift != 0.0).count()
}

/// Sorts every column into common time steps.
pub(crate) fn align(
    mut contents: Contents,
    table: &Table,
    calendar: &mut Calendar,
    audit: &mut Audit,
) -> Result<(Steps, Vec<MeterTracks>)> {
    let placed = calendar.place(&contents.stamps, Extent::All);
    let mut placed = placed.map_err(|(stamp, fault)| contents.error_at(stamp, &table.files, fault))?;
    if let Some(seconds) = calendar.period {
        audit.note(format!("the periods of a day are taken to be {} minutes long", seconds / 60.0));
    }

    let written = placed.seconds.clone();
    audit.count(Tally::SnappedTimes, snap(&contents, &mut placed));
    let mut moved: Vec<f64> =
        written.iter().zip(&placed.seconds).map(|(from, to)| (to - from).abs()).collect();
    let mut elapsed = repeated_hour::unfold(&mut contents, &mut placed, calendar, audit);
    let joined = interval_ends::unify(&mut contents, &table.channels, &mut placed, &mut elapsed, audit);
    if joined.is_some() {
        moved.clear();
    }

    let (mut steps, step_of) = group_stamps(&contents.stamps, &placed, &elapsed, &moved);
    steps.common = CommonIntervals::new(&joined.unwrap_or_default(), &steps.elapsed);
    check_size(&contents, steps.wall.len())?;

    let mut sorter = Sorter::new(&contents.stamps, &step_of, &steps);
    let meters = contents.meters.into_iter().map(|meter| sorter.meter(meter, &table.channels)).collect();
    sorter.report(&steps.timeline, audit);
    Ok((steps, meters))
}

fn check_size(contents: &Contents, steps: usize) -> Result<(), Fault> {
    let places = contents.columns().count() * steps;
    let values: usize = contents.columns().map(|column| column.values.len()).sum();
    if places > SETTINGS.harmless_places && places > SETTINGS.most_gaps * values {
        Err(Fault::TooSparse { values, limit: SETTINGS.most_gaps })
    } else if places > LIMITS.values {
        Err(Fault::TooMuchHeld { limit: LIMITS.values, unit: "values" })
    } else {
        Ok(())
    }
}

/// The steps, each with the text of the stamp that moved least to reach it, and the step of each stamp.
fn group_stamps(stamps: &[Stamp], placed: &Placed, elapsed: &[f64], moved: &[f64]) -> (Steps, Vec<usize>) {
    let seconds = &placed.seconds;
    let moved = |k: usize| moved.get(k).copied().unwrap_or(0.0);
    let mut order: Vec<usize> = (0..stamps.len()).collect();
    order.sort_by(|&a, &b| seconds[a].total_cmp(&seconds[b]).then(moved(a).total_cmp(&moved(b))));

    let anchor = stamps.iter().map(|stamp| stamp.anchor).find(|&anchor| anchor != Anchor::Unsaid);
    let mut steps = Steps {
        timeline: Timeline { epoch: placed.epoch, ..Timeline::default() },
        elapsed: Vec::new(),
        wall: Vec::new(),
        anchor: anchor.unwrap_or_default(),
        common: CommonIntervals::default(),
    };
    let mut step_of = vec![0; stamps.len()];
    for same in order.chunk_by(|&a, &b| seconds[a] == seconds[b]) {
        same.iter().for_each(|&stamp| step_of[stamp] = steps.wall.len());
        steps.timeline.texts.push(stamps[same[0]].text.clone());
        steps.timeline.seconds.push(seconds[same[0]]);
        if placed.epoch == Epoch::Local && seconds[same[0]] != placed.wall[same[0]] {
            steps.timeline.packed.push((seconds[same[0]], placed.wall[same[0]]));
        }
        steps.elapsed.push(elapsed[same[0]]);
        steps.wall.push(placed.wall[same[0]]);
    }
    (steps, step_of)
}

/// Puts values at their steps, and counts those that meet another there.
struct Sorter<'a> {
    stamps: &'a [Stamp],
    step_of: &'a [usize],
    steps: usize,
    /// Each stamp is a step, and they came in order.
    is_sorted: bool,
    has_lengths: bool,
    joins_intervals: bool,
    duplicates: usize,
    conflicts: usize,
    /// The meters with a conflict, each with a step where it has one.
    at_odds: Vec<(String, usize)>,
}

fn signed_factor(channel: &Channel) -> f64 {
    if channel.measure.is_turned { -channel.factor } else { channel.factor }
}

impl<'a> Sorter<'a> {
    fn new(stamps: &'a [Stamp], step_of: &'a [usize], steps: &Steps) -> Self {
        Self {
            stamps,
            step_of,
            steps: steps.wall.len(),
            joins_intervals: !steps.common.is_empty(),
            is_sorted: step_of.iter().enumerate().all(|(stamp, &step)| stamp == step),
            has_lengths: stamps.iter().any(|stamp| stamp.length.is_some()),
            duplicates: 0,
            conflicts: 0,
            at_odds: Vec::new(),
        }
    }

    /// A meter's tracks. Columns that differ only in their title, multiplier or unit's prefix make one.
    fn meter(&mut self, meter: MeterColumns, channels: &[Channel]) -> MeterTracks {
        let mut groups: Vec<Vec<Column>> = Vec::new();
        let mut group_of = FxHashMap::default();
        for column in meter.columns.into_iter().filter(|column| !column.values.is_empty()) {
            let measure = &channels[column.channel].measure;
            let kind = (measure.unit.energy, measure.unit.scale.is_some(), measure.base.map(f64::to_bits));
            let group = *group_of.entry((&measure.identity, kind)).or_insert(groups.len());
            groups.resize_with(groups.len().max(group + 1), Vec::new);
            groups[group].push(column);
        }

        let tracks = groups.into_iter().map(|columns| self.track(&meter.id, columns, channels)).collect();
        MeterTracks { id: meter.id, entry: MapEntry { at: meter.place, ..MapEntry::default() }, tracks }
    }

    fn track(&mut self, id: &str, mut columns: Vec<Column>, channels: &[Channel]) -> Track {
        let first = &channels[columns[0].channel];
        let mut track = Track {
            channel: columns[0].channel,
            title: first.title.clone(),
            measure: first.measure.clone(),
            factor: signed_factor(first),
            values: Vec::new(),
            lengths: Vec::new(),
        };
        if self.has_lengths && (first.measure.unit.energy || self.joins_intervals) {
            track.lengths = vec![f64::NAN; self.steps];
            for stamp in columns.iter().flat_map(Column::stamps) {
                track.lengths[self.step_of[stamp]] = self.stamps[stamp].length.unwrap_or(f64::NAN);
            }
        }

        if self.is_sorted && columns.len() == 1 && columns[0].is_dense() {
            track.values = std::mem::take(&mut columns[0].values);
            track.values.resize(self.steps, f64::NAN);
        } else {
            track.values = self.scatter(id, &columns, channels);
        }
        track
    }

    /// The values by step, in the unit of the first column.
    fn scatter(&mut self, id: &str, columns: &[Column], channels: &[Channel]) -> Vec<f64> {
        let size = |column: &Column| {
            let channel = &channels[column.channel];
            signed_factor(channel) * channel.measure.unit.scale.unwrap_or(1.0)
        };
        let mut sorted = vec![f64::NAN; self.steps];
        let mut contested = Vec::new();

        for column in columns {
            let ratio = size(column) / size(&columns[0]);
            for (stamp, &value) in column.stamps().zip(&column.values) {
                let value = if value == LOST { LOST } else { value * ratio };
                let known = &mut sorted[self.step_of[stamp]];
                if !known.is_finite() {
                    *known = value;
                } else if (*known - value).abs() <= 1e-12 * known.abs() {
                    self.duplicates += 1;
                } else if value != LOST {
                    contested.push(self.step_of[stamp]);
                }
            }
        }

        self.conflicts += contested.len();
        for &step in &contested {
            self.conflicts += usize::from(std::mem::replace(&mut sorted[step], LOST) != LOST);
        }
        if self.at_odds.last().is_none_or(|(last, _)| last != id) {
            self.at_odds.extend(contested.first().map(|&step| (id.to_owned(), step)));
        }
        sorted
    }

    fn report(&self, timeline: &Timeline, audit: &mut Audit) {
        audit.count(Tally::Duplicates, self.duplicates);
        audit.count(Tally::Conflicts, self.conflicts);
        let Some(&(_, step)) = self.at_odds.first() else { return };

        let meters: Vec<String> = self.at_odds.iter().map(|(meter, _)| meter.clone()).collect();
        let message = format!(
            "{} give two different values for one time, as at {}; both are dropped",
            some_of(&meters),
            timeline.texts[step]
        );
        let help = "export each reading once, with its offset from UTC; if a column tells such rows apart, give it a meaning";
        audit.find(Cause::BadReadings, meters, message, help);
    }
}
