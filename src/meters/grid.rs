//! Values as they come from the files, by meter and by the text of their time.

use rustc_hash::FxHashMap;

use super::header::{Measure, Phase, QUANTITIES, Unit};
use super::sheet::text;

/// Series times time stamps that are held at once: 800 MB.
pub(super) const MAX_VALUES: usize = 100_000_000;
const MAX_METERS: usize = 200_000;
const MAX_TIMES: usize = 3_000_000;
const MAX_NAME_BYTES: usize = 200;

type ByPhase = [Option<usize>; 7];

/// One meter, or one phase of it.
#[derive(Clone, Default)]
pub(super) struct Channel {
    pub id: String,
    pub phase: Phase,
    /// By quantity, then by time stamp. A series ends at its last value.
    pub series: [Vec<f64>; QUANTITIES],
    pub units: [Option<Unit>; QUANTITIES],
}

pub(super) struct Stamp {
    pub text: String,
    pub file: usize,
    pub line: usize,
    /// The stamp that takes a second value for this one, and whether this is itself such a stamp.
    pub again: Option<usize>,
    pub second: bool,
}

#[derive(Default)]
pub(super) struct Grid {
    pub stamps: Vec<Stamp>,
    pub channels: Vec<Channel>,
    pub series: usize,
    /// Third and later values for one place that repeat an earlier one, and those that do not.
    pub duplicates: usize,
    pub conflicts: usize,
    /// All rows, and those that went back to an earlier stamp.
    pub rows: usize,
    pub revisits: usize,
    /// Rows whose stamp is not the neighbour of the stamp before it.
    pub jumps: usize,
    stamp_index: FxHashMap<Box<[u8]>, usize>,
    last_stamp: (Vec<u8>, usize),
    newest: usize,
    /// Each meter as it was spelt, with its channel for each phase.
    spellings: Vec<(Box<[u8]>, ByPhase)>,
    spelling_index: FxHashMap<Box<[u8]>, usize>,
    last_spelling: usize,
    channel_index: FxHashMap<(String, Phase), usize>,
}

impl Grid {
    fn check_size(&self) -> Result<(), String> {
        if self.spellings.len() > MAX_METERS
            || self.stamps.len() > MAX_TIMES
            || self.series * self.stamps.len() > MAX_VALUES
        {
            return Err(format!(
                "the readings pass the limit of {MAX_METERS} meters, {MAX_TIMES} times or {MAX_VALUES} values held at once; \
                 `retrieve` with a feeder or a learned file takes any length as one file in time order"
            ));
        }
        Ok(())
    }

    #[inline]
    pub fn known_stamp(&mut self, cell: &[u8]) -> Option<usize> {
        if self.last_stamp.0 != cell {
            let found = *self.stamp_index.get(cell)?;
            self.jumps += usize::from(found.abs_diff(self.last_stamp.1) > 2);
            cell.clone_into(&mut self.last_stamp.0);
            self.last_stamp.1 = found;
        }
        self.rows += 1;
        self.revisits += usize::from(self.last_stamp.1 < self.newest);
        Some(self.last_stamp.1).filter(|_| !cell.is_empty())
    }

    pub fn add_stamp(&mut self, cell: &[u8], file: usize, line: usize) -> Result<usize, String> {
        if cell.len() > MAX_NAME_BYTES {
            return Err(format!("a time passes the limit of {MAX_NAME_BYTES} bytes"));
        }
        self.newest = self.stamps.len();
        self.stamps.push(Stamp { text: text(cell), file, line, again: None, second: false });
        self.stamp_index.insert(cell.into(), self.newest);
        (self.last_stamp, self.rows) = ((cell.into(), self.newest), self.rows + 1);
        self.check_size().map(|()| self.newest)
    }

    /// A handle on the meter of this name. Rows mostly name the same meter again, or the next one.
    #[inline]
    pub fn meter(&mut self, cell: &[u8]) -> Result<usize, String> {
        let guess = [self.last_spelling + 1, self.last_spelling]
            .into_iter()
            .find(|&k| self.spellings.get(k).is_some_and(|(name, _)| **name == *cell));
        self.last_spelling = match guess.or_else(|| self.spelling_index.get(cell).copied()) {
            Some(known) => known,
            None if text(cell).is_empty() => return Err("this row names no meter".into()),
            None if cell.len() > MAX_NAME_BYTES => {
                return Err(format!("a meter's name passes the limit of {MAX_NAME_BYTES} bytes"));
            }
            None => {
                self.spelling_index.insert(cell.into(), self.spellings.len());
                self.spellings.push((cell.into(), [None; 7]));
                self.check_size()?;
                self.spellings.len() - 1
            }
        };
        Ok(self.last_spelling)
    }

    #[inline]
    fn channel(&mut self, meter: usize, phase: Phase) -> usize {
        let slot = match phase {
            Phase::Whole => 0,
            Phase::One(k) => 1 + k,
            Phase::Between(k) => 4 + k,
        };
        self.spellings[meter].1[slot].unwrap_or_else(|| {
            let channel = self.channel_named(text(&self.spellings[meter].0), phase);
            *self.spellings[meter].1[slot].insert(channel)
        })
    }

    fn channel_named(&mut self, id: String, phase: Phase) -> usize {
        *self.channel_index.entry((id.to_lowercase(), phase)).or_insert_with(|| {
            self.channels.push(Channel { id, phase, ..Channel::default() });
            self.channels.len() - 1
        })
    }

    /// Stores a value; NaN only makes the meter known.
    #[inline]
    pub fn put(&mut self, meter: usize, measure: &Measure, stamp: usize, value: f64) -> Result<(), String> {
        let channel = self.channel(meter, measure.phase);
        self.store((channel, measure.quantity as usize), measure.unit, stamp, value)
    }

    /// Takes in the rows that were read after this grid's own.
    pub fn append(&mut self, later: Self) -> Result<(), String> {
        let mut places = vec![0; later.stamps.len()];
        for (k, stamp) in later.stamps.iter().enumerate().filter(|(_, stamp)| !stamp.second) {
            let cell = stamp.text.as_bytes();
            let known = self.stamp_index.get(cell).copied();
            places[k] = known.map_or_else(|| self.add_stamp(cell, stamp.file, stamp.line), Ok)?;
            stamp.again.into_iter().for_each(|second| places[second] = places[k]);
        }
        for Channel { id, phase, series, units } in later.channels {
            let channel = self.channel_named(id, phase);
            for (quantity, (series, unit)) in series.into_iter().zip(units).enumerate() {
                for (value, &stamp) in series.into_iter().zip(&places) {
                    self.store((channel, quantity), unit.unwrap_or_default(), stamp, value)?;
                }
            }
        }
        self.duplicates += later.duplicates;
        self.conflicts += later.conflicts;
        self.rows += later.rows;
        self.jumps += later.jumps;
        Ok(())
    }

    #[inline]
    fn store(
        &mut self,
        (channel, quantity): (usize, usize),
        given: Unit,
        mut stamp: usize,
        value: f64,
    ) -> Result<(), String> {
        if value.is_nan() {
            return Ok(());
        }
        let unit = match self.channels[channel].units[quantity] {
            Some(unit) => unit,
            None => {
                (self.channels[channel].units[quantity], self.series) = (Some(given), self.series + 1);
                self.check_size().map(|()| given)?
            }
        };
        let value = match (unit.scale, given.scale) {
            _ if unit == given => value,
            (Some(first), Some(own)) if unit.energy == given.energy => value * own / first,
            _ => return Err(format!("meter `{}` changes its kind of unit", self.channels[channel].id)),
        };
        let mut first = f64::NAN;
        loop {
            let series = &mut self.channels[channel].series[quantity];
            if series.len() <= stamp {
                series.resize(stamp, f64::NAN);
                series.push(value);
                return Ok(());
            } else if series[stamp].is_nan() {
                series[stamp] = value;
                return Ok(());
            } else if self.stamps[stamp].second {
                *if [first, series[stamp]].contains(&value) {
                    &mut self.duplicates
                } else {
                    &mut self.conflicts
                } += 1;
                return Ok(());
            }
            first = series[stamp];
            stamp = self.second_stamp(stamp)?;
        }
    }

    fn second_stamp(&mut self, first: usize) -> Result<usize, String> {
        if let Some(known) = self.stamps[first].again {
            return Ok(known);
        }
        let Stamp { text, file, line, .. } = &self.stamps[first];
        self.stamps.push(Stamp { text: text.clone(), file: *file, line: *line, again: None, second: true });
        self.stamps[first].again = Some(self.stamps.len() - 1);
        self.check_size().map(|()| self.stamps.len() - 1)
    }
}
