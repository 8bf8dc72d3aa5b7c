//! The one table that every format fills: for each meter and channel, a column of values with their times.
//!
//! Nothing is sorted, merged or converted here. A column only grows at its end.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use rustc_hash::{FxBuildHasher, FxHashMap};

use super::cells::ids;
use super::cells::keys::Keys;
use super::cells::sheet::text;
use super::fault::Fault;
use super::times::repeated_hour::Turn;
use super::times::time::{Anchor, Stamp};
use super::titles::measure::Measure;
use crate::base::error::{Error, Location};

/// What is held at once. A longer file in time order is read in windows.
pub(crate) struct Limits {
    /// 800 MB of numbers.
    pub values: usize,
    /// Some ten large feeders.
    meters: usize,
    /// A month of seconds.
    times: usize,
    /// Each multiplier makes a channel of its own, so there may be some for every meter.
    channels: usize,
    /// Four quadrants in eight tariffs on three phases need a tenth of this.
    channels_of_a_meter: usize,
    name_bytes: usize,
    /// Clocks go back once a year. Each turn costs a look at every column.
    turns: usize,
}

pub(crate) const LIMITS: Limits = Limits {
    values: 100_000_000,
    meters: 200_000,
    times: 3_000_000,
    channels: 1_000_000,
    channels_of_a_meter: 1000,
    name_bytes: 200,
    turns: 64,
};

/// Stands for a value that the file gives but that cannot be trusted, where NaN stands for an empty cell.
/// A tariff with an empty cell adds nothing to a sum, and one with a lost value spoils it.
pub(crate) const LOST: f64 = f64::INFINITY;

/// What the stamps of a channel mean. Files share their stamps by their text, so the stamps cannot tell.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Timing {
    pub anchor: Anchor,
    /// The same for tables that are laid out alike, whose intervals are then taken to be alike too.
    layout: u64,
}

impl Timing {
    /// For a format that states the length of every interval.
    pub fn of_format(anchor: Anchor) -> Self {
        Self { anchor, layout: 0 }
    }

    /// `titles` are those of the table's channels.
    pub fn of_table(anchor: Anchor, titles: impl Hash) -> Self {
        Self { anchor, layout: if anchor == Anchor::Unsaid { 0 } else { FxBuildHasher.hash_one(titles) } }
    }
}

/// A kind of reading in a kind of unit.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Channel {
    pub title: Arc<str>,
    pub measure: Measure,
    /// The multiplier that the file gives.
    pub factor: f64,
    pub timing: Timing,
}

/// Where a run of values at consecutive stamps starts.
#[derive(Clone, Copy)]
struct Run {
    stamp: u32,
    value: u32,
}

/// Rows in time order add one value to each of thousands of columns. So many are gathered in each first, so that
/// the far end of its values is touched less often.
const GATHERED: usize = 16;

/// The values of one channel of one meter, in the order of the files.
///
/// All fields but the last share one cache line, so that adding a value touches two.
#[derive(Clone, Default)]
#[repr(C, align(64))]
pub(crate) struct Column {
    pub channel: usize,
    pub values: Vec<f64>,
    runs: Vec<Run>,
    next_stamp: u32,
    gathered_count: u32,
    gathered: [f64; GATHERED],
}

impl Column {
    pub fn new(channel: usize) -> Self {
        Self { channel, next_stamp: u32::MAX, ..Self::default() }
    }

    /// Adds a value, which is in `values` only after [`Column::settle`]; gives how many there are.
    #[inline(always)]
    fn gather(&mut self, stamp: usize, value: f64) -> usize {
        let stamp = stamp as u32;
        let place = self.gathered_count as usize % GATHERED;
        let count = self.values.len() + place;
        if stamp != self.next_stamp {
            self.start_run(Run { stamp, value: count as u32 });
        }
        self.next_stamp = stamp + 1;

        self.gathered[place] = value;
        self.gathered_count = place as u32 + 1;
        if place + 1 == GATHERED {
            self.values.extend_from_slice(&self.gathered);
            self.gathered_count = 0;
        }
        count + 1
    }

    #[cold]
    fn start_run(&mut self, run: Run) {
        self.runs.push(run);
    }

    fn settle(&mut self) {
        self.values.extend_from_slice(&self.gathered[..std::mem::take(&mut self.gathered_count) as usize]);
    }

    pub fn push(&mut self, stamp: usize, value: f64) {
        self.gather(stamp, value);
        self.settle();
    }

    /// The stamp of each value.
    pub fn stamps(&self) -> impl Iterator<Item = usize> {
        self.runs.iter().enumerate().flat_map(|(k, run)| {
            let end = self.runs.get(k + 1).map_or(self.values.len(), |next| next.value as usize);
            run.stamp as usize..run.stamp as usize + end - run.value as usize
        })
    }

    /// Whether its values stand at the first stamps, one at each.
    pub fn is_dense(&self) -> bool {
        matches!(self.runs[..], [] | [Run { stamp: 0, .. }])
    }

    /// Takes out the values at the stamps before `cut`. The other stamps then count from there.
    fn take_before(&mut self, cut: usize) -> Self {
        let mut early = std::mem::replace(self, Self::new(self.channel));
        let kept = if early.is_dense() {
            cut.min(early.values.len())
        } else {
            early.stamps().take_while(|&stamp| stamp < cut).count()
        };
        let tail: Vec<(usize, f64)> =
            early.stamps().skip(kept).zip(early.values[kept..].iter().copied()).collect();

        early.values.truncate(kept);
        early.runs.retain(|run| (run.value as usize) < kept);
        early.next_stamp = u32::MAX;
        for (stamp, value) in tail {
            match stamp.checked_sub(cut) {
                Some(later) => self.push(later, value),
                None => early.push(stamp, value),
            }
        }
        early
    }
}

#[derive(Clone, Default)]
pub(crate) struct MeterColumns {
    pub id: String,
    /// Where the files say that it is, if they do.
    pub place: String,
    pub columns: Vec<Column>,
    /// A row has named it, with or without a value.
    pub is_named: bool,
    /// How far each column had come where the rows turned back at night.
    pub turns: Vec<Turn>,
}

impl MeterColumns {
    #[cold]
    fn add_column(&mut self, channel: usize) -> Result<&mut Column, Fault> {
        within(self.columns.len() + 1, LIMITS.channels_of_a_meter, "channels of one meter")?;
        self.columns.reserve_exact(1);
        Ok(self.columns.push_mut(Column::new(channel)))
    }
}

/// Where a stamp is first written, and the newest stamp there was when it was last used.
#[derive(Clone, Copy)]
pub(crate) struct Origin {
    file: usize,
    line: usize,
    pub newest_at_last_use: usize,
}

/// The part of the table between two times.
#[derive(Default)]
pub(crate) struct Contents {
    pub stamps: Vec<Stamp>,
    pub origins: Vec<Origin>,
    pub meters: Vec<MeterColumns>,
}

#[derive(Default)]
pub(crate) struct Table {
    contents: Contents,
    pub files: Vec<String>,
    pub channels: Vec<Channel>,
    /// That of the channels that are added next.
    pub timing: Timing,
    /// The stamp of the last value, and the file and the stamp at each turn.
    last_put: usize,
    turns: Vec<(usize, usize)>,
    values: usize,
    filled_columns: usize,
    longest_column: usize,

    stamp_keys: Keys,
    channel_index: FxHashMap<(Arc<str>, u64), Vec<usize>>,
    /// By lower-case id.
    meter_index: FxHashMap<String, usize>,
    /// Each way in which a meter's name has been spelt, and the meter of each.
    spellings: Keys,
    spelt_meters: Vec<usize>,
}

fn within(count: usize, limit: usize, unit: &'static str) -> Result<(), Fault> {
    if count > limit { Err(Fault::TooMuchHeld { limit, unit }) } else { Ok(()) }
}

fn check_name(name: &[u8], what: &'static str) -> Result<(), Fault> {
    if name.len() > LIMITS.name_bytes {
        Err(Fault::Limit { what, limit: LIMITS.name_bytes, unit: "bytes" })
    } else {
        Ok(())
    }
}

impl Contents {
    /// An error at the place where a stamp is first written.
    pub fn error_at(&self, stamp: usize, files: &[String], fault: Fault) -> Error {
        let Origin { file, line, .. } = self.origins[stamp];
        fault.at(Location::line(&files[file], line, &self.stamps[stamp].text))
    }

    pub fn columns(&self) -> impl Iterator<Item = &Column> {
        self.meters.iter().flat_map(|meter| &meter.columns).filter(|column| !column.values.is_empty())
    }
}

impl Table {
    /// The values that it will hold once every column has one for each step.
    pub fn held(&self) -> usize {
        self.filled_columns * self.longest_column
    }

    pub fn start_file(&mut self, name: &str) {
        self.files.push(name.into());
        self.timing = Timing::default();
    }

    pub fn id_of(&self, meter: usize) -> &str {
        &self.contents.meters[meter].id
    }

    /// The stamp that was added with this key.
    #[inline(always)]
    pub fn find_stamp(&mut self, key: &[u8]) -> Option<usize> {
        let found = self.stamp_keys.find(key)?;
        self.contents.origins[found].newest_at_last_use = self.contents.stamps.len() - 1;
        Some(found)
    }

    /// Adds a stamp from this line of the last file.
    pub fn add_stamp(&mut self, key: &[u8], stamp: Stamp, line: usize) -> Result<usize, Fault> {
        let index = self.contents.stamps.len();
        check_name(key, "a time")?;
        within(index + 1, LIMITS.times, "times")?;

        self.contents.stamps.push(stamp);
        self.contents.origins.push(Origin { file: self.files.len() - 1, line, newest_at_last_use: index });
        Ok(self.stamp_keys.add(key))
    }

    /// The meter whose name has been spelt like this.
    #[inline(always)]
    pub fn find_meter(&mut self, name: &[u8]) -> Option<usize> {
        Some(self.spelt_meters[self.spellings.find(name)?])
    }

    /// The meter of this name, in any letter case. It is added if it is new.
    pub fn meter(&mut self, name: &[u8]) -> Result<usize, Fault> {
        self.find_meter(name).map_or_else(|| self.add_spelling(name), Ok)
    }

    #[cold]
    fn add_spelling(&mut self, name: &[u8]) -> Result<usize, Fault> {
        check_name(name, "a meter's name")?;
        within(self.spelt_meters.len() + 1, LIMITS.meters, "meters")?;
        let id = ids::checked(text(name))?;
        if id.is_empty() {
            return Err(Fault::RowWithoutMeter);
        }

        let meters = &mut self.contents.meters;
        let meter = *self.meter_index.entry(id.to_lowercase()).or_insert_with(|| {
            meters.push(MeterColumns { id, ..MeterColumns::default() });
            meters.len() - 1
        });
        self.spellings.add(name);
        self.spelt_meters.push(meter);
        Ok(meter)
    }

    pub fn channel(&mut self, title: &str, measure: Measure, factor: f64) -> Result<usize, Fault> {
        let channel = Channel { title: title.into(), measure, factor, timing: self.timing };
        let alike = self.channel_index.entry((channel.title.clone(), factor.to_bits())).or_default();
        if let Some(&known) = alike.iter().find(|&&k| self.channels[k] == channel) {
            return Ok(known);
        }
        within(self.channels.len() + 1, LIMITS.channels, "channels")?;
        within(alike.len() + 1, LIMITS.channels_of_a_meter, "channels of one title")?;

        alike.push(self.channels.len());
        self.channels.push(channel);
        Ok(self.channels.len() - 1)
    }

    /// Stores a value. NaN only makes the meter known.
    #[inline(always)]
    pub fn put(&mut self, meter: usize, channel: usize, stamp: usize, value: f64) -> Result<(), Fault> {
        self.put_all(meter, stamp, std::iter::once((channel, value)))
    }

    /// The same for several values, each with its channel.
    #[inline(always)]
    pub fn put_all(
        &mut self,
        meter: usize,
        stamp: usize,
        values: impl Iterator<Item = (usize, f64)>,
    ) -> Result<(), Fault> {
        if stamp < self.last_put {
            self.turn_back(stamp);
        }
        self.last_put = stamp;

        let meter = &mut self.contents.meters[meter];
        for (channel, value) in values {
            meter.is_named = true;
            if value.is_nan() {
                continue;
            }

            let column = match meter.columns.iter_mut().find(|column| column.channel == channel) {
                Some(column) => column,
                None => {
                    self.filled_columns += 1;
                    meter.add_column(channel)?
                }
            };
            self.longest_column = self.longest_column.max(column.gather(stamp, value));
            self.values += 1;
        }
        within(self.values, LIMITS.values, "values")
    }

    /// Notes where the rows may have come to the second pass of a repeated hour. The columns do not keep their order.
    #[cold]
    fn turn_back(&mut self, stamp: usize) {
        let place = (self.files.len(), self.last_put);
        let stamps = &self.contents.stamps;
        if self.turns.len() == LIMITS.turns
            || !Turn::may_lie_between(&stamps[self.last_put], &stamps[stamp])
            || self.turns.contains(&place)
        {
            return;
        }
        self.turns.push(place);
        for MeterColumns { columns, turns, .. } in &mut self.settled().meters {
            turns.extend(columns.iter().map(|column| Turn {
                stamp,
                channel: column.channel,
                values_before: column.values.len(),
            }));
        }
    }

    /// The contents, with every value that has been put.
    pub fn settled(&mut self) -> &mut Contents {
        self.contents.meters.iter_mut().flat_map(|meter| &mut meter.columns).for_each(Column::settle);
        &mut self.contents
    }

    pub fn meter_count(&self) -> usize {
        self.contents.meters.len()
    }

    pub fn stamp_count(&self) -> usize {
        self.contents.stamps.len()
    }

    pub fn set_place(&mut self, meter: usize, place: String) {
        self.contents.meters[meter].place = place;
    }

    /// Takes out everything at the stamps before `cut`. Meters and channels keep their numbers.
    pub fn take_before(&mut self, cut: usize) -> Contents {
        self.settled();
        let Contents { stamps, origins, meters } = &mut self.contents;
        let mut early = Contents {
            stamps: stamps.drain(..cut).collect(),
            origins: origins.drain(..cut).collect(),
            meters: Vec::new(),
        };
        for origin in origins {
            origin.newest_at_last_use -= cut;
        }
        self.stamp_keys.forget_before(cut);
        self.last_put = self.last_put.saturating_sub(cut);
        self.turns.clear();

        for meter in meters.iter_mut().filter(|meter| meter.is_named) {
            let columns: Vec<Column> =
                meter.columns.iter_mut().map(|column| column.take_before(cut)).collect();
            meter.columns.retain(|column| !column.values.is_empty());
            meter.is_named = !meter.columns.is_empty();
            let turns =
                std::mem::take(&mut meter.turns).into_iter().filter(|turn| turn.stamp < cut).collect();

            // A meter whose readings only start later is not dead.
            if !meter.is_named || columns.iter().any(|column| !column.values.is_empty()) {
                early.meters.push(MeterColumns {
                    id: meter.id.clone(),
                    place: meter.place.clone(),
                    columns,
                    is_named: true,
                    turns,
                });
            }
        }

        let lengths = || self.contents.columns().map(|column| column.values.len());
        self.values = lengths().sum();
        self.filled_columns = lengths().count();
        self.longest_column = lengths().max().unwrap_or(0);
        early
    }
}
