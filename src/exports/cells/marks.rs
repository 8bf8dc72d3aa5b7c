//! The decimal mark of a table whose own numbers do not show it, as with `58.495` in a column of whole Wh.
//!
//! Tables with the same separator between their cells are taken to come from one system, so one may settle another.

use std::collections::BTreeMap;

use super::number::split_suffix;
use super::sheet::{Row, Sheet};
use crate::base::error::{Error, Result};
use crate::exports::fault::NumberFault;
use crate::exports::{Audit, Decimal};

/// The tables with one separator.
#[derive(Default)]
struct Dialect {
    has_points: bool,
    has_commas: bool,
    /// A table was read with decimal points, for lack of any proof.
    has_assumed: bool,
    /// A number of such a table that can be read in two ways, and whether anything speaks against the point.
    doubt: Option<(Error, bool)>,
}

impl Dialect {
    fn shown(&self) -> Decimal {
        match (self.has_points, self.has_commas) {
            (true, false) => Decimal::Point,
            (false, true) => Decimal::Comma,
            _ => Decimal::Detect,
        }
    }
}

#[derive(Default)]
pub(crate) struct Marks(BTreeMap<char, Dialect>);

/// The digits of the first cells of a column, but for those that are stored as numbers.
fn written<'a>(sheet: &'a Sheet<'_>, column: usize) -> impl Iterator<Item = (&'a Row, &'a str)> {
    let rows = sheet.sample().filter(move |row| row.stored_number(column).is_none());
    let digits =
        rows.filter_map(move |row| Some((row, split_suffix(std::str::from_utf8(row.cell(column)).ok()?).0)));
    digits.filter(|(_, digits)| Decimal::Point.parse(digits.as_bytes()).is_ok_and(f64::is_finite))
}

/// Whether a column has numbers like `58.490` and `495`. With decimals, either the one or the other would differ.
fn mixes_widths(sheet: &Sheet<'_>, column: usize) -> bool {
    written(sheet, column).any(|(_, digits)| digits.contains('.') && digits.ends_with('0'))
        && written(sheet, column).any(|(_, digits)| !digits.contains('.') && digits.len() > 2)
}

impl Marks {
    /// The mark to read these columns with. It may be provisional, until [`Marks::check`].
    pub fn of_table(&mut self, sheet: &Sheet<'_>, columns: &[usize], audit: &mut Audit) -> Decimal {
        let dialect = self.0.entry(sheet.separator).or_default();
        let own = sheet.decimal(columns);
        dialect.has_points |= own == Decimal::Point;
        dialect.has_commas |= own == Decimal::Comma;

        let cells = || {
            columns
                .iter()
                .flat_map(|&column| written(sheet, column).map(move |(row, digits)| (row, column, digits)))
        };
        if own != Decimal::Detect || cells().any(|(.., digits)| Decimal::shown_by(digits) != Decimal::Detect)
        {
            return own;
        }

        let unsure = cells().find(|(.., digits)| digits.contains(['.', ',']));
        if dialect.shown() != Decimal::Detect {
            if unsure.is_some_and(|(.., digits)| digits.contains(',') == (dialect.shown() == Decimal::Point))
            {
                audit.note("numbers like 1.234 or 1,234 are read as thousands, by the decimal mark of the other tables".into());
            }
            return dialect.shown();
        }

        dialect.has_assumed = true;
        let Some((row, column, _)) = unsure else { return Decimal::Detect };
        // Spreadsheets part cells with semicolons where the comma is the decimal mark.
        let is_suspect = sheet.separator == ';'
            || cells().any(|(.., digits)| digits.contains(','))
            || columns.iter().any(|&column| mixes_widths(sheet, column));
        if dialect.doubt.as_ref().is_none_or(|(_, was_suspect)| is_suspect && !was_suspect) {
            dialect.doubt = Some((sheet.number_error_in(row, column, NumberFault::EitherMark), is_suspect));
        }
        if is_suspect { Decimal::Point } else { Decimal::Detect }
    }

    /// What a second reading of the files should start with, if a later table has belied an earlier one's mark.
    pub fn for_second_reading(&self) -> Option<Self> {
        let is_belied = |dialect: &Dialect| dialect.has_assumed && dialect.shown() == Decimal::Comma;
        let proofs = |(&separator, own): (&char, &Dialect)| {
            (
                separator,
                Dialect { has_points: own.has_points, has_commas: own.has_commas, ..Dialect::default() },
            )
        };
        self.0.values().any(is_belied).then(|| Self(self.0.iter().map(proofs).collect()))
    }

    /// Refuses a table that was read with a mark that nothing has confirmed, where something speaks against it.
    pub fn check(&mut self) -> Result<()> {
        for dialect in self.0.values_mut() {
            match (dialect.doubt.take(), dialect.shown()) {
                (Some((error, _)), Decimal::Comma) | (Some((error, true)), Decimal::Detect) => {
                    return Err(error);
                }
                _ => {}
            }
        }
        Ok(())
    }
}
