//! The short way into the table, for rows that need no decision.
//!
//! Nearly every row of a long file is routine: it has a time, plain numbers, and a meter, a channel and flags that
//! earlier rows have had. A format offers a [`Block`] of rows, which is read column by column up to the first row
//! that is not routine. That one goes through `rows`, which alone words errors and warnings.

#[cfg(test)]
mod tests;

use std::ops::Range;

use super::keys::join;
use super::sheet::Row;
use crate::base::error::Result;
use crate::exports::columns::layout::Layout;
use crate::exports::read::Intake;
use crate::exports::table::Table;
use crate::exports::{Decimal, Tally};

/// How many rows are asked for.
struct Settings {
    /// A block of so many cells stays in the processor's nearest caches.
    block_cells: usize,
    /// A block of a wide table still has so many rows, which share the cost of starting on each column.
    least_rows: usize,
    /// Where no row is routine, as with a unit after every value, so many pass between two tries.
    longest_pause: usize,
}

const SETTINGS: Settings = Settings { block_cells: 2048, least_rows: 16, longest_pause: 63 };

/// Rows, where their format holds them. Each answers as the [`Row`] that the format would make of it.
pub(crate) trait Block {
    fn rows(&self) -> usize;

    fn line(&self, row: usize) -> usize;

    /// As [`Row::cell`], for a column that is needed as text.
    fn cells(&self, column: usize, rows: Range<usize>) -> Vec<&[u8]>;

    /// Fills in [`Row::number`] of the first rows, and stops at a fault; gives how many it has filled in.
    fn numbers(&self, column: usize, decimal: Decimal, numbers: &mut [f64]) -> usize;
}

/// Follows how well the short way goes, since the work on a block is lost from its first unusual row on.
#[derive(Default)]
pub(crate) struct Pace {
    /// The rows that were taken since the last unusual one.
    run: usize,
    /// The rows to let pass after a try that took none, and how many of them have passed.
    pause: usize,
    paused: usize,
}

impl Pace {
    /// Asked after each row that went the long way.
    pub fn is_worth_a_try(&mut self) -> bool {
        #[cfg(test)]
        if tests::IS_BARRED.get() {
            return false;
        }
        if self.paused < self.pause {
            self.paused += 1;
            return false;
        }
        self.paused = 0;
        self.pause = (2 * self.pause + 1).min(SETTINGS.longest_pause);
        self.run /= 2;
        true
    }
}

/// Takes the routine rows under one header.
pub(crate) struct Routine<'a, 'intake> {
    pub layout: &'a mut Layout,
    /// The titles in the header.
    pub width: usize,
    pub pace: &'a mut Pace,
    pub intake: &'a mut Intake<'intake>,
}

/// What the routine rows of a block hold, apart from their times.
struct Found {
    rows: usize,
    /// For each row; empty where the layout has no column for it.
    descriptions: Vec<usize>,
    meters: Vec<usize>,
    /// For each column of values in turn, `stride` numbers.
    numbers: Vec<f64>,
    stride: usize,
}

impl Found {
    /// Puts the values of a row for each stamp into the table. Gives how many have no channel, or else the row
    /// that the table has no room for.
    #[inline(never)]
    fn put(
        &self,
        first: usize,
        stamps: &[usize],
        layout: &Layout,
        table: &mut Table,
    ) -> Result<usize, usize> {
        let mut unused = 0;
        for (row, &stamp) in (first..).zip(stamps) {
            let targets = &layout.channels.targets[self.descriptions.get(row).copied().unwrap_or(0)];
            let mut used = targets.iter().enumerate().filter_map(|(index, target)| {
                let Some(target) = target else {
                    unused += 1;
                    return None;
                };
                Some((index, target.channel, target.stored(self.numbers[index * self.stride + row])))
            });

            let outcome = match self.meters.get(row) {
                Some(&meter) => table.put_all(meter, stamp, used.map(|(_, channel, value)| (channel, value))),
                None => used.try_for_each(|(index, channel, value)| {
                    table.put(layout.values[index].meter, channel, stamp, value)
                }),
            };
            outcome.map_err(|_| row)?;
        }
        Ok(unused)
    }
}

impl Routine<'_, '_> {
    /// The most rows that the next block should have.
    pub fn wanted_rows(&self) -> usize {
        (SETTINGS.block_cells / self.width.max(1)).max(SETTINGS.least_rows).min(self.pace.run + 1)
    }

    /// Puts the first rows of a block into the table, as far as they are routine; gives how many those are.
    /// An error comes from a window that ends among them.
    pub fn take(&mut self, block: &dyn Block) -> Result<usize> {
        let found = self.look_up(block);
        let taken = self.store(block, &found)?;
        #[cfg(test)]
        tests::ROWS_TAKEN.set(tests::ROWS_TAKEN.get() + taken);

        self.pace.run += taken;
        if taken < block.rows() {
            self.pace.run = self.pace.run.min(block.rows());
        }
        if taken > 0 {
            self.pace.pause = 0;
        }
        Ok(taken)
    }

    /// Reads one column after another, each as far as those before it were routine. The table stays as it is.
    fn look_up(&mut self, block: &dyn Block) -> Found {
        let Layout { meter, values, flags, channels, decimal, .. } = &mut *self.layout;
        let mut rows = block.rows();

        for flags in flags {
            let cells = block.cells(flags.column, 0..rows);
            rows = while_known(&cells, |flag| flags.find_allowed(flag)).len();
        }

        let mut descriptions = Vec::new();
        if !channels.columns.is_empty() {
            let mut joined = Vec::new();
            let keys = keys(block, &channels.columns, rows, &mut joined);
            descriptions = while_known(&keys, |key| channels.descriptions.find(key));
            rows = descriptions.len();
        }

        let mut meters = Vec::new();
        if let Some(column) = *meter {
            meters = while_known(&block.cells(column, 0..rows), |name| self.intake.table.find_meter(name));
            rows = meters.len();
        }

        let stride = rows;
        let mut numbers = vec![0.0; values.len() * stride];
        for (index, value) in values.iter().enumerate() {
            rows = block.numbers(value.column, *decimal, &mut numbers[index * stride..][..rows]);
        }
        Found { rows, descriptions, meters, numbers, stride }
    }

    /// Stores the rows from one new time to the next, since a window may end at any. Gives how many it has stored:
    /// at a fault it stops, for `rows` to meet it again.
    fn store(&mut self, block: &dyn Block, found: &Found) -> Result<usize> {
        let mut joined = Vec::new();
        let times = keys(block, &self.layout.time.columns, found.rows, &mut joined);

        let mut stored = 0;
        loop {
            let Intake { table, audit, .. } = &mut *self.intake;
            let stamps = while_known(&times[stored..], |time| table.find_stamp(time));
            match found.put(stored, &stamps, self.layout, table) {
                Ok(unused) => audit.count(Tally::UnusedValues, unused),
                Err(row) => return Ok(row),
            }

            stored += stamps.len();
            if stored == found.rows || !self.add_stamp(block, stored, times[stored])? {
                return Ok(stored);
            }
        }
    }

    /// Adds the stamp of a row; says whether the row has a time, and the table room for it.
    #[inline(never)]
    fn add_stamp(&mut self, block: &dyn Block, row: usize, key: &[u8]) -> Result<bool> {
        let time = &self.layout.time;
        let mut time_alone = Row::default();
        for column in 0..=time.columns.iter().copied().max().unwrap_or(0) {
            let is_time = time.columns.contains(&column);
            time_alone.push_text(if is_time { block.cells(column, row..row + 1)[0] } else { b"" });
        }

        let Some(stamp) = time.stamp(&time_alone) else { return Ok(false) };
        self.intake.end_full_window()?;
        Ok(self.intake.table.add_stamp(key, stamp, block.line(row)).is_ok())
    }
}

/// What [`key_of`](super::keys::key_of) gives for each of the first rows. `joined` is room for them.
fn keys<'a>(block: &'a dyn Block, columns: &[usize], rows: usize, joined: &'a mut Vec<u8>) -> Vec<&'a [u8]> {
    if let [only] = *columns {
        return block.cells(only, 0..rows);
    }
    let cells: Vec<Vec<&[u8]>> = columns.iter().map(|&column| block.cells(column, 0..rows)).collect();
    let places: Vec<Range<usize>> =
        (0..rows).map(|row| join(cells.iter().map(|cells| cells[row]), joined)).collect();
    places.into_iter().map(|place| &joined[place]).collect()
}

/// The number of each key, up to the first that has none. Rows that share an entry of a dictionary ask once.
#[inline(never)]
fn while_known(keys: &[&[u8]], mut find: impl FnMut(&[u8]) -> Option<usize>) -> Vec<usize> {
    let mut numbers = vec![0; keys.len()];
    let mut last: Option<(&[u8], usize)> = None;
    for (row, &key) in keys.iter().enumerate() {
        let repeated = last.filter(|&(last_key, _)| std::ptr::eq(last_key, key)).map(|(_, number)| number);
        let Some(number) = repeated.or_else(|| find(key)) else {
            numbers.truncate(row);
            break;
        };
        numbers[row] = number;
        last = Some((key, number));
    }
    numbers
}
