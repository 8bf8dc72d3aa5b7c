//! The short way into the table, for rows that need no decision.
//!
//! Nearly every row of a long file is routine: it has a time, plain numbers, and a channel and flags that earlier
//! rows have had. Such a row is read where its format holds it, and never copied into a [`Row`]. Any other is
//! declined, and goes through `rows`, which alone words errors and warnings.

use super::channels::Target;
use super::keys::key_of;
use super::layout::Layout;
use super::read::Intake;
use super::sheet::Row;
use super::{Decimal, Tally};
use crate::error::Result;

/// One row, where its format holds it. It answers as the [`Row`] that the format would make of it.
pub(super) trait Cells {
    fn line(&self) -> usize;

    /// Whether it has nothing beyond so many columns.
    fn fits(&self, columns: usize) -> bool;

    /// As [`Row::cell`], for a column that is needed as text.
    fn cell(&self, column: usize) -> &[u8];

    /// As [`Row::number`], with nothing for a fault.
    fn number(&self, column: usize, decimal: Decimal) -> Option<f64>;
}

/// Room that is used again for each row.
#[derive(Default)]
pub(super) struct Scratch {
    pub key: Vec<u8>,
    values: Vec<f64>,
    time: Row,
}

/// Takes the routine rows under one header.
pub(super) struct Routine<'a, 'intake> {
    pub layout: &'a mut Layout,
    /// The titles in the header.
    pub width: usize,
    pub scratch: &'a mut Scratch,
    pub intake: &'a mut Intake<'intake>,
}

impl Routine<'_, '_> {
    /// Puts a row into the table if it is routine, and says whether it was. An error comes from a window that
    /// ends before the row.
    #[inline(always)]
    pub fn take(&mut self, row: &impl Cells) -> Result<bool> {
        let Layout { time, meter, values, flags, channels, decimal, .. } = &mut *self.layout;
        let Scratch { key, values: numbers, time: time_row } = &mut *self.scratch;
        let intake = &mut *self.intake;

        // Nothing is changed until the row has proved routine.
        if !row.fits(self.width) || !flags.iter().all(|flags| flags.has_allowed(row.cell(flags.column))) {
            return Ok(false);
        }
        let Some(targets) = channels.known_targets(|column| row.cell(column)) else { return Ok(false) };
        numbers.resize(values.len(), f64::NAN);
        for ((number, value), target) in numbers.iter_mut().zip(&*values).zip(&**targets) {
            let Some(Target { is_magnitude, .. }) = target else { continue };
            let Some(found) = row.number(value.column, *decimal) else { return Ok(false) };
            *number = if *is_magnitude { found.abs() } else { found };
        }

        // From here on a row is declined only for a fault, which `rows` then meets again and words.
        let key = key_of(&time.columns, |column| row.cell(column), key);
        let stamp = match intake.table.find_stamp(key) {
            Some(known) => known,
            None => {
                copy_cells(row, &time.columns, time_row);
                let Some(stamp) = time.stamp(time_row) else { return Ok(false) };
                intake.end_full_window()?;
                let Ok(added) = intake.table.add_stamp(key, stamp, row.line()) else { return Ok(false) };
                added
            }
        };
        let named = match *meter {
            Some(column) => match intake.table.meter(row.cell(column)) {
                Ok(named) => Some(named),
                Err(_) => return Ok(false),
            },
            None => None,
        };

        for ((&number, value), target) in numbers.iter().zip(&*values).zip(&**targets) {
            let Some(target) = target else {
                intake.audit.count(Tally::UnusedValues, 1);
                continue;
            };
            if intake.table.put(named.unwrap_or(value.meter), target.channel, stamp, number).is_err() {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// Makes a row that has only these columns filled.
#[inline(never)]
fn copy_cells(cells: &impl Cells, columns: &[usize], row: &mut Row) {
    row.clear(cells.line());
    for column in 0..=columns.iter().copied().max().unwrap_or(0) {
        row.push_text(if columns.contains(&column) { cells.cell(column) } else { b"" });
    }
}
