//! Rows of cells under a header, whatever kind of file they come from.

use std::collections::VecDeque;

use csv::ByteRecord;

use super::number::{Decimal, LARGEST};
use super::routine::Routine;
use crate::base::error::{Error, Location, Result};
use crate::base::files::text_of;
use crate::exports::fault::{Fault, NumberFault};

/// How far a reader looks ahead.
pub(crate) struct Settings {
    /// The header stands within this many rows of the top. Title blocks of reports are far shorter.
    pub title_rows: usize,
    /// The rows that show what each column holds. They span a day of quarter hours for ten meters.
    pub sample_rows: usize,
    /// The sample ends sooner where rows are long, so that looking ahead costs little memory.
    pub sample_bytes: usize,
    /// The cells of a row, and the characters of a cell, that a message shows: about a line of a terminal.
    shown: usize,
}

pub(crate) const SETTINGS: Settings =
    Settings { title_rows: 100, sample_rows: 1000, sample_bytes: 1 << 18, shown: 40 };

/// The text of a workbook's cell that was saved with a formula and no result. It is not an empty cell.
pub(crate) const UNSAVED_FORMULA: &str = "a formula with no saved value";

/// Refuses a table that is too wide. Understanding each title takes some microseconds.
pub(crate) fn check_columns(count: usize) -> Result<(), Fault> {
    const LIMIT: usize = 200_000;
    if count > LIMIT { Err(Fault::Limit { what: "a row", limit: LIMIT, unit: "columns" }) } else { Ok(()) }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Row {
    pub cells: ByteRecord,
    /// For a format that stores numbers as such, each cell's number or NaN. Empty for text.
    pub numbers: Vec<f64>,
    pub line: usize,
}

impl Row {
    pub fn clear(&mut self, line: usize) {
        self.cells.clear();
        self.numbers.clear();
        self.line = line;
    }

    #[inline]
    pub fn push_text(&mut self, text: &[u8]) {
        self.push_number(text, f64::NAN);
    }

    #[inline]
    pub fn push_number(&mut self, text: &[u8], number: f64) {
        self.cells.push_field(text);
        self.numbers.push(number);
    }

    pub fn replace(&mut self, column: usize, text: &str) {
        let cells = self
            .cells
            .iter()
            .enumerate()
            .map(|(own, cell)| if own == column { text.as_bytes() } else { cell });
        self.cells = cells.collect();
    }

    /// A cell without the blanks around it; empty if the row is too short.
    #[inline]
    pub fn cell(&self, column: usize) -> &[u8] {
        trimmed(self.cells.get(column).unwrap_or_default())
    }

    pub fn text(&self, column: usize) -> String {
        text(self.cell(column))
    }

    fn shown(&self, column: usize) -> String {
        self.text(column).chars().take(SETTINGS.shown).collect()
    }

    pub fn texts(&self) -> Vec<String> {
        self.cells.iter().map(text).collect()
    }

    /// A whole number, which a spreadsheet may have saved as `30.0`.
    pub fn whole(&self, column: usize) -> Option<u32> {
        let text = self.text(column);
        text.strip_suffix(".0").unwrap_or(&text).parse().ok()
    }

    #[inline]
    pub fn stored_number(&self, column: usize) -> Option<f64> {
        self.numbers.get(column).copied().filter(|number| !number.is_nan())
    }

    /// The number in a cell, or NaN if the cell is empty or says that there is none.
    #[inline]
    pub fn number(&self, column: usize, decimal: Decimal) -> Result<f64, NumberFault> {
        match self.stored_number(column) {
            Some(number) if number.abs() < LARGEST => Ok(number),
            Some(_) => Err(NumberFault::TooLarge),
            None => decimal.parse(self.cell(column)),
        }
    }

    #[inline]
    fn is_blank(&self) -> bool {
        self.cells.as_slice().iter().all(|&byte| byte <= b' ') && self.numbers.iter().all(|x| x.is_nan())
    }
}

/// A file format that has rows.
pub(crate) trait RowSource {
    /// Fills in the next row, if there is one.
    fn read(&mut self, row: &mut Row) -> Result<bool>;

    /// Says that only these columns are needed as text from now on, so that numbers need not be spelt.
    fn need_text_of(&mut self, _columns: &[usize]) {}

    /// Offers the next rows as they lie, and stops at the latest before one that is declined.
    fn offer(&mut self, _routine: &mut Routine<'_, '_>) -> Result<()> {
        Ok(())
    }
}

#[inline(always)]
pub(crate) fn trimmed(cell: &[u8]) -> &[u8] {
    let mut cell = cell;
    while let [..=b' ', rest @ ..] = cell {
        cell = rest;
    }
    while let [rest @ .., ..=b' '] = cell {
        cell = rest;
    }
    cell
}

/// A cell's text, without the wrappers that keep it text in a spreadsheet.
pub(crate) fn text(cell: &[u8]) -> String {
    let decoded = text_of(cell);
    let plain = decoded
        .trim_matches(|c: char| c.is_whitespace() || c.is_control() || matches!(c, '\u{feff}' | '\u{200b}'));
    let quoted = plain.trim_start_matches('=').strip_prefix('"').and_then(|inner| inner.strip_suffix('"'));
    let text = quoted.or(plain.strip_prefix('\'')).unwrap_or(plain);
    if !text.contains('\'') {
        return text.into();
    }

    // Our own files also have an apostrophe before a formula that follows a `;`, a tab or a line end.
    let is_formula = |rest: &&str| rest.trim_start_matches([' ', '"']).starts_with(['=', '+', '-', '@']);
    let parts = text.split_inclusive([';', '\t', '\n', '\r']);
    parts.map(|part| part.strip_prefix('\'').filter(is_formula).unwrap_or(part)).collect()
}

pub(crate) struct Sheet<'a> {
    pub name: String,
    /// The rows above the header.
    pub titles: Vec<Vec<String>>,
    pub header: Vec<String>,
    /// The row that has been reached.
    pub row: Row,
    /// What stands between cells in a message.
    pub separator: char,
    ahead: VecDeque<Row>,
    source: Box<dyn RowSource + 'a>,
}

impl<'a> Sheet<'a> {
    pub fn new(name: &str, separator: u8, source: impl RowSource + 'a) -> Self {
        Self {
            name: name.into(),
            titles: Vec::new(),
            header: Vec::new(),
            row: Row::default(),
            separator: separator.into(),
            ahead: VecDeque::new(),
            source: Box::new(source),
        }
    }

    /// Reads ahead, so that [`Sheet::sample`] has the rows that come next.
    pub fn look_ahead(&mut self) -> Result<()> {
        let size = |row: &Row| row.cells.as_slice().len() + row.cells.len();
        let mut bytes: usize = self.ahead.iter().map(size).sum();
        let mut row = Row::default();

        // A header of several rows, and a row below it, are needed however long they are.
        while self.ahead.len() < 5
            || (self.ahead.len() < SETTINGS.sample_rows && bytes < SETTINGS.sample_bytes)
        {
            if !self.source.read(&mut row)? {
                break;
            } else if !row.is_blank() {
                check_columns(row.cells.len())
                    .map_err(|fault| fault.at(Location::line(&self.name, row.line, "")))?;
                bytes += size(&row);
                self.ahead.push_back(row.clone());
            }
        }
        Ok(())
    }

    pub fn sample(&self) -> impl Iterator<Item = &Row> + Clone {
        self.ahead.iter()
    }

    /// Takes the row so many below the present one as the header, and those between as titles.
    pub fn go_to_header(&mut self, below: usize) -> Result<()> {
        for _ in 0..below {
            self.next_row()?;
            self.titles.push(self.row.texts());
        }
        self.next_row()?;
        self.take_header()
    }

    /// Takes the present row as the header.
    pub fn take_header(&mut self) -> Result<()> {
        check_columns(self.row.cells.len()).map_err(|fault| self.error(fault))?;
        self.header = self.row.texts();
        self.look_ahead()
    }

    /// Makes the present row the next one again.
    pub fn step_back(&mut self) {
        self.ahead.push_front(self.row.clone());
    }

    pub fn need_text_of(&mut self, columns: &[usize]) {
        self.source.need_text_of(columns);
    }

    /// Offers the next rows, unless they have been read ahead, or the rows before them had no time.
    pub fn offer(&mut self, routine: &mut Routine<'_, '_>) -> Result<()> {
        if self.ahead.is_empty() && self.titles.is_empty() { self.source.offer(routine) } else { Ok(()) }
    }

    /// Moves to the next row that is not empty, if there is one.
    #[inline]
    pub fn next_row(&mut self) -> Result<bool> {
        if let Some(row) = self.ahead.pop_front() {
            self.row = row;
            return Ok(true);
        }
        while self.source.read(&mut self.row)? {
            if !self.row.is_blank() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Refuses a row with cells beyond the header.
    #[inline]
    pub fn check_width(&self) -> Result<()> {
        let cells = self.row.cells.len();
        let titles = self.header.len();
        if (titles..cells).any(|column| !self.row.cell(column).is_empty()) {
            return Err(self.error(Fault::LongRow { cells, titles }));
        }
        Ok(())
    }

    /// Moves to the next row, which must fit under the header.
    pub fn advance(&mut self) -> Result<bool> {
        Ok(self.next_row()? && self.check_width().map(|()| true)?)
    }

    /// A cell of the present row; empty if there is no such column.
    pub fn text(&self, column: Option<usize>) -> String {
        column.map(|column| self.row.text(column)).unwrap_or_default()
    }

    /// The number in a cell of the present row, or NaN if there is none.
    pub fn number(&self, column: usize, decimal: Decimal) -> Result<f64> {
        self.row.number(column, decimal).map_err(|cause| self.number_error(column, cause))
    }

    pub fn number_error(&self, column: usize, cause: NumberFault) -> Error {
        self.number_error_in(&self.row, column, cause)
    }

    /// The same for a row of the sample.
    pub fn number_error_in(&self, row: &Row, column: usize, cause: NumberFault) -> Error {
        let title = self.header.get(column).cloned().unwrap_or_else(|| format!("field {}", column + 1));
        let cell = row.shown(column);
        let cause = if cell == UNSAVED_FORMULA { NumberFault::UnsavedFormula } else { cause };
        self.error_in(row, Fault::Number { cell, title, cause })
    }

    /// Refuses a formula with no saved value in these cells of the present row.
    pub fn check_formulas(&self, columns: &[usize]) -> Result<()> {
        let unsaved = columns.iter().find(|&&column| self.row.cell(column) == UNSAVED_FORMULA.as_bytes());
        unsaved.map_or(Ok(()), |&column| Err(self.number_error(column, NumberFault::UnsavedFormula)))
    }

    /// An error about a cell of the present row that is not what is `wanted`.
    pub fn cell_error(&self, column: usize, wanted: &'static str) -> Error {
        self.error(Fault::Cell { cell: self.row.shown(column), wanted })
    }

    /// The decimal mark that the next rows show in these columns.
    pub fn decimal(&self, columns: &[usize]) -> Decimal {
        Decimal::detect(self.sample().flat_map(|row| {
            let written = columns.iter().filter(|&&column| row.stored_number(column).is_none());
            written.map(|&column| row.cell(column))
        }))
    }

    /// The version that a title such as `# phaseless map version 1` states, checked against the latest.
    pub fn check_version(&self, kind: &'static str, latest: u32) -> Result<()> {
        let mark = format!("phaseless {kind} version");
        let stated = |title: &Vec<String>| title.join(" ").split_once(&mark)?.1.trim().parse::<u32>().ok();
        match self.titles.iter().find_map(stated) {
            Some(version) if version > latest => Err(self.error(Fault::LaterVersion { kind, version })),
            _ => Ok(()),
        }
    }

    /// An error at the present row.
    pub fn error(&self, fault: Fault) -> Error {
        self.error_in(&self.row, fault)
    }

    fn error_in(&self, row: &Row, fault: Fault) -> Error {
        let cells: Vec<String> = row.cells.iter().take(SETTINGS.shown).map(text).collect();
        fault.at(Location::line(&self.name, row.line, &cells.join(&self.separator.to_string())))
    }
}

/// A title without its case and punctuation.
pub(crate) fn plain(title: &str) -> String {
    title.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "")
}

/// The first column whose title is one of `names`, ignoring case and punctuation.
pub(crate) fn column_named(header: &[String], names: &[&str]) -> Option<usize> {
    names.iter().find_map(|name| header.iter().position(|title| plain(title) == *name))
}
