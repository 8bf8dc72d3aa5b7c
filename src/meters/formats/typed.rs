//! What Parquet files and frames share: rows made from columns that store numbers and times as such.

use std::ops::Range;

use jiff::Timestamp;
use jiff::tz::Offset;
use rustc_hash::FxHashMap;

use crate::error::Result;
use crate::meters::Decimal;
use crate::meters::number::LARGEST;
use crate::meters::routine::{Cells, Routine};
use crate::meters::sheet::{Row, trimmed};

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
    texts: Vec<(i64, String)>,
    places: FxHashMap<i64, usize>,
    chosen: usize,
}

impl Spellings {
    /// Makes this value's text the [`Spellings::chosen`] one. It is mostly the same again, or the next.
    #[inline(always)]
    pub fn choose(&mut self, value: i64, spell: impl FnOnce() -> String) {
        let is_at = |place: usize| self.texts.get(place).is_some_and(|(known, _)| *known == value);
        if is_at(self.chosen) {
            return;
        }
        self.chosen = if is_at(self.chosen + 1) { self.chosen + 1 } else { self.place_of(value, spell) };
    }

    #[inline(never)]
    fn place_of(&mut self, value: i64, spell: impl FnOnce() -> String) -> usize {
        if self.texts.len() == MOST_SPELLINGS {
            self.texts.clear();
            self.places.clear();
        }
        *self.places.entry(value).or_insert_with(|| {
            self.texts.push((value, spell()));
            self.texts.len() - 1
        })
    }

    #[inline(always)]
    pub fn chosen(&self) -> &[u8] {
        self.texts.get(self.chosen).map_or(b"", |(_, text)| text.as_bytes())
    }
}

pub(super) trait TypedColumn {
    /// The number that a row stores, or NaN.
    fn number(&self, index: usize) -> f64;

    /// A row's text, if it stores one.
    fn text(&self, index: usize) -> Option<&[u8]>;

    /// Chooses the spelling of a row that stores no text; says whether it has anything to spell.
    fn spell(&self, index: usize, spellings: &mut Spellings) -> bool;
}

struct Spelt<C> {
    column: C,
    spellings: Spellings,
    /// The present row has been spelt.
    is_spelt: bool,
}

impl<C: TypedColumn> Spelt<C> {
    #[inline(always)]
    fn text(&self, index: usize) -> &[u8] {
        if self.is_spelt { self.spellings.chosen() } else { self.column.text(index).unwrap_or_default() }
    }
}

/// Columns, read row by row.
pub(super) struct TypedRows<C> {
    columns: Vec<Spelt<C>>,
    /// The columns whose numbers and times are needed as text.
    needed: Vec<usize>,
    /// The rows that the columns hold and that are still to come.
    pub rest: Range<usize>,
    /// That of the next row.
    line: usize,
}

impl<C: TypedColumn> TypedRows<C> {
    pub fn new(columns: impl Iterator<Item = C>, rows: usize, first_line: usize) -> Self {
        let columns: Vec<_> = columns
            .map(|column| Spelt { column, spellings: Spellings::default(), is_spelt: false })
            .collect();
        Self { needed: (0..columns.len()).collect(), columns, rest: 0..rows, line: first_line }
    }

    #[cfg(feature = "parquet")]
    pub fn columns_mut(&mut self) -> impl ExactSizeIterator<Item = &mut C> {
        self.columns.iter_mut().map(|spelt| &mut spelt.column)
    }

    pub fn need_text_of(&mut self, needed: &[usize]) {
        self.needed = needed.into();
        for column in &mut self.columns {
            column.spellings = Spellings::default();
            column.is_spelt = false;
        }
    }

    #[inline(always)]
    fn spell_next(&mut self) {
        for &needed in &self.needed {
            if let Some(Spelt { column, spellings, is_spelt }) = self.columns.get_mut(needed) {
                *is_spelt = column.spell(self.rest.start, spellings);
            }
        }
    }

    #[inline(always)]
    fn advance(&mut self) {
        self.rest.start += 1;
        self.line += 1;
    }

    /// Fills in the next row, if there is one.
    pub fn read(&mut self, row: &mut Row) -> bool {
        if self.rest.is_empty() {
            return false;
        }
        self.spell_next();
        row.clear(self.line);
        for spelt in &self.columns {
            match spelt.column.number(self.rest.start) {
                // The text of an infinite number makes it an error, and no marker of a missing value.
                number if number.is_infinite() => row.push_number(number.to_string().as_bytes(), number),
                number => row.push_number(spelt.text(self.rest.start), number),
            }
        }
        self.advance();
        true
    }

    /// Offers rows until one is declined, or none is left.
    pub fn offer(&mut self, routine: &mut Routine<'_, '_>) -> Result<()> {
        while !self.rest.is_empty() {
            self.spell_next();
            if !routine.take(self)? {
                break;
            }
            self.advance();
        }
        Ok(())
    }
}

/// The next row.
impl<C: TypedColumn> Cells for TypedRows<C> {
    fn line(&self) -> usize {
        self.line
    }

    #[inline(always)]
    fn fits(&self, columns: usize) -> bool {
        self.columns.len() <= columns
    }

    #[inline(always)]
    fn cell(&self, column: usize) -> &[u8] {
        self.columns.get(column).map_or(b"", |spelt| trimmed(spelt.text(self.rest.start)))
    }

    #[inline(always)]
    fn number(&self, column: usize, decimal: Decimal) -> Option<f64> {
        match self.columns.get(column)?.column.number(self.rest.start) {
            number if number.abs() < LARGEST => Some(number),
            number if number.is_nan() => decimal.parse(self.cell(column)).ok(),
            _ => None,
        }
    }
}
