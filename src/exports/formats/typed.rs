//! Rows made from columns that store numbers and times as such.

use std::ops::Range;

use jiff::Timestamp;
use jiff::tz::Offset;
use rustc_hash::FxHashMap;

use super::arrow_column::Column;
use crate::base::error::Result;
use crate::exports::Decimal;
use crate::exports::cells::number::LARGEST;
use crate::exports::cells::routine::{Block, Routine};
use crate::exports::cells::sheet::{Row, trimmed};

/// The spellings that a column remembers: a year of five-minute steps.
const MOST_SPELLINGS: usize = 110_000;

/// A time so many nanoseconds after the start of 1970, as ISO 8601 has it.
pub(super) fn spell_time(nanoseconds: i128, is_utc: bool) -> Option<String> {
    let time = Offset::UTC.to_datetime(Timestamp::from_nanosecond(nanoseconds).ok()?);
    Some(format!("{time}{}", if is_utc { "Z" } else { "" }))
}

/// The texts of a column's integers, times or bits of floats. Each is spelt once, however often it comes.
#[derive(Default)]
pub(super) struct Spellings {
    texts: Vec<(i128, String)>,
    places: FxHashMap<i128, usize>,
    last: usize,
}

impl Spellings {
    /// The place of a value's text. It is mostly the same as for the last value, or the next.
    #[inline(always)]
    pub fn place(&mut self, value: i128, spell: impl FnOnce() -> String) -> usize {
        let is_at = |place: usize| self.texts.get(place).is_some_and(|(known, _)| *known == value);
        if !is_at(self.last) {
            self.last = if is_at(self.last + 1) { self.last + 1 } else { self.search(value, spell) };
        }
        self.last
    }

    #[inline(never)]
    fn search(&mut self, value: i128, spell: impl FnOnce() -> String) -> usize {
        *self.places.entry(value).or_insert_with(|| {
            self.texts.push((value, spell()));
            self.texts.len() - 1
        })
    }

    #[inline(always)]
    fn text(&self, place: Option<usize>) -> &[u8] {
        place.map_or(b"", |place| self.texts[place].1.as_bytes())
    }
}

/// A column, with the text of its next rows where that is needed.
struct Spelt {
    column: Column,
    needs_text: bool,
    spellings: Spellings,
    places: Vec<Option<usize>>,
}

impl Spelt {
    fn spell(&mut self, rows: Range<usize>) {
        self.places.clear();
        if self.spellings.texts.len() > MOST_SPELLINGS {
            self.spellings = Spellings::default();
        }
        if self.needs_text && !self.column.stores_text() {
            self.places.extend(rows.map(|index| self.column.spell(index, &mut self.spellings)));
        }
    }
}

/// Columns, read as rows.
pub(super) struct TypedRows {
    columns: Vec<Spelt>,
    /// The rows that the columns hold and that are still to come.
    pub rest: Range<usize>,
    /// How many of those make the present block.
    block_rows: usize,
    /// That of the next row.
    line: usize,
}

impl TypedRows {
    pub fn new(columns: Vec<Column>, first_line: usize) -> Self {
        let spelt =
            |column| Spelt { column, needs_text: true, spellings: Spellings::default(), places: Vec::new() };
        Self {
            columns: columns.into_iter().map(spelt).collect(),
            rest: 0..0,
            block_rows: 0,
            line: first_line,
        }
    }

    pub fn columns_mut(&mut self) -> impl Iterator<Item = &mut Column> {
        self.columns.iter_mut().map(|spelt| &mut spelt.column)
    }

    pub fn need_text_of(&mut self, needed: &[usize]) {
        for (index, column) in self.columns.iter_mut().enumerate() {
            column.needs_text = needed.contains(&index);
            column.spellings = Spellings::default();
        }
    }

    fn start_block(&mut self, most_rows: usize) {
        self.block_rows = most_rows.min(self.rest.len());
        let rows = self.rest.start..self.rest.start + self.block_rows;
        self.columns.iter_mut().for_each(|column| column.spell(rows.clone()));
    }

    fn pass(&mut self, rows: usize) {
        self.rest.start += rows;
        self.line += rows;
    }

    /// Fills in the next row, if there is one.
    pub fn read(&mut self, row: &mut Row) -> bool {
        if self.rest.is_empty() {
            return false;
        }
        self.start_block(1);
        row.clear(self.line);

        for Spelt { column, spellings, places, .. } in &self.columns {
            let spelt = || spellings.text(places.first().copied().flatten());
            match column.number(self.rest.start) {
                // The text of an infinite number makes it an error, and no marker of a missing value.
                number if number.is_infinite() => row.push_number(number.to_string().as_bytes(), number),
                number => row.push_number(column.text(self.rest.start).unwrap_or_else(spelt), number),
            }
        }
        self.pass(1);
        true
    }

    /// Offers rows until one is declined, or none is left.
    pub fn offer(&mut self, routine: &mut Routine<'_, '_>) -> Result<()> {
        while !self.rest.is_empty() && self.columns.len() <= routine.width {
            self.start_block(routine.wanted_rows());
            let taken = routine.take(self)?;
            self.pass(taken);
            if taken < self.block_rows {
                break;
            }
        }
        Ok(())
    }
}

impl Block for TypedRows {
    fn rows(&self) -> usize {
        self.block_rows
    }

    fn line(&self, row: usize) -> usize {
        self.line + row
    }

    fn cells(&self, column: usize, rows: Range<usize>) -> Vec<&[u8]> {
        match self.columns.get(column) {
            Some(Spelt { column, places, .. }) if places.is_empty() => {
                rows.map(|row| trimmed(column.text(self.rest.start + row).unwrap_or_default())).collect()
            }
            Some(Spelt { spellings, places, .. }) => {
                places[rows].iter().map(|&place| spellings.text(place)).collect()
            }
            None => vec![b""; rows.len()],
        }
    }

    fn numbers(&self, column: usize, decimal: Decimal, numbers: &mut [f64]) -> usize {
        let Some(Spelt { column, .. }) = self.columns.get(column) else { return 0 };
        let first = self.rest.start;

        if let Some(floats) = column.floats() {
            numbers.copy_from_slice(&floats[first..first + numbers.len()]);
        } else {
            for (row, number) in numbers.iter_mut().enumerate() {
                *number = match column.text(first + row).map(|text| decimal.parse(trimmed(text))) {
                    None => column.number(first + row),
                    Some(Ok(written)) => written,
                    Some(Err(_)) => return row,
                };
            }
        }

        // A look at all of them, with no early end, is done by vector instructions.
        let is_too_large = |number: &f64| number.abs() >= LARGEST;
        let has_fault = numbers.iter().fold(false, |found, number| found | is_too_large(number));
        if has_fault {
            numbers.iter().take_while(|number| !is_too_large(number)).count()
        } else {
            numbers.len()
        }
    }
}
