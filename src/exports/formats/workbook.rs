//! What all workbooks share, and those of Excel 97. Each visible sheet is read like a file of its own.

use calamine::{Data, ExcelDateTime, Range, Reader, SheetType, SheetVisible, Xls};
use jiff::civil::DateTime;
use jiff::{SignedDuration, ToSpan};

use super::archive::rewound;
use super::folder::pass_over;
use super::{Outcome, Source, Stream, damaged, find_start, read_sheet};
use crate::base::error::{Error, Result};
use crate::exports::cells::sheet::{self, Row, RowSource, Sheet};
use crate::exports::columns::header;
use crate::exports::fault::Fault;
use crate::exports::read::Intake;
use crate::exports::times::time::DAY;
use crate::exports::titles::words::Words;

pub(super) const FORMAT: &str = "as a workbook";

/// Excel's last column.
const MOST_COLUMNS: u32 = 16_384;

/// A cell's row and column from 0, and its content.
pub(super) type Cell = ((u32, u32), Data);

/// Rows from cells that come row by row.
struct Cells<'a> {
    name: String,
    next: Option<Cell>,
    rest: Box<dyn Iterator<Item = Result<Cell>> + 'a>,
}

impl RowSource for Cells<'_> {
    fn read(&mut self, row: &mut Row) -> Result<bool> {
        if self.next.is_none() {
            self.next = self.rest.next().transpose()?;
        }
        let Some(((line, _), _)) = self.next else { return Ok(false) };

        row.clear(line as usize + 1);
        while let Some(((_, column), content)) = self.next.take_if(|((own, _), _)| *own == line) {
            while row.cells.len() < column.min(MOST_COLUMNS) as usize {
                row.push_text(b"");
            }
            if row.cells.len() != column as usize {
                return Err(damaged(
                    &self.name,
                    FORMAT,
                    format!("the cells of row {} are out of order", row.line),
                ));
            }
            push(row, &content);
            self.next = self.rest.next().transpose()?;
        }
        Ok(true)
    }
}

fn push(row: &mut Row, content: &Data) {
    match content {
        Data::Float(number) => row.push_number(number.to_string().as_bytes(), *number),
        Data::Int(number) => row.push_number(number.to_string().as_bytes(), *number as f64),
        Data::DateTime(time) => row.push_text(spell_time(time).as_bytes()),
        Data::DurationIso(text) => {
            let clock =
                text.parse().map(|since_midnight: SignedDuration| spell_clock(since_midnight.as_secs_f64()));
            row.push_text(clock.as_ref().unwrap_or(text).as_bytes());
        }
        other => row.push_text(other.to_string().as_bytes()),
    }
}

fn spell_clock(seconds: f64) -> String {
    let seconds = seconds.round() as u32;
    format!("{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}

/// A date cell to the nearest second, or a time of day up to `24:00`.
fn spell_time(time: &ExcelDateTime) -> String {
    /// The last day of the year 9999.
    const LAST_DAY: f64 = 2_958_465.0;

    let days = time.as_f64();
    if (0.0..=1.0).contains(&days) {
        return spell_clock(days * DAY);
    }
    let rounded = || {
        let (year, month, day, hour, minute, second, milli) = time.to_ymd_hms_milli();
        let midnight = DateTime::new(year as i16, month as i8, day as i8, 0, 0, 0, 0).ok()?;
        let seconds =
            i64::from(hour) * 3600 + i64::from(minute) * 60 + i64::from(second) + i64::from(milli >= 500);
        midnight.checked_add(seconds.seconds()).ok()
    };
    (1.0..LAST_DAY)
        .contains(&days)
        .then(rounded)
        .flatten()
        .map_or_else(|| days.to_string(), |time| time.to_string())
}

/// The sheets of one workbook, as they are read.
pub(super) struct Book<'a> {
    name: &'a str,
    source: Source<'a>,
    pub sheets: Vec<String>,
    passed_over: Vec<(String, Error, bool)>,
}

impl<'a> Book<'a> {
    pub fn new(name: &'a str, all: &[calamine::Sheet], source: Source<'a>, intake: &mut Intake<'_>) -> Self {
        let mut sheets = Vec::new();
        for sheet in all.iter().filter(|sheet| sheet.typ == SheetType::WorkSheet) {
            if sheet.visible == SheetVisible::Visible {
                sheets.push(sheet.name.clone());
            } else {
                intake.audit.note(format!("the sheet `{}` of {name} is hidden, and is not read", sheet.name));
            }
        }
        if sheets.len() > 1 {
            intake.expect_several();
        }
        Self { name, source, sheets, passed_over: Vec::new() }
    }

    pub fn read(
        &mut self,
        title: &str,
        cells: impl Iterator<Item = Result<Cell>>,
        intake: &mut Intake<'_>,
    ) -> Result<()> {
        let name = format!("{}[{title}]", self.name);
        let filled = cells.filter(|cell| !matches!(cell, Ok((_, Data::Empty))));
        let mut sheet =
            Sheet::new(&name, b',', Cells { name: name.clone(), next: None, rest: Box::new(filled.fuse()) });
        sheet.look_ahead()?;
        let top: Vec<Vec<String>> = sheet.sample().take(sheet::SETTINGS.title_rows).map(Row::texts).collect();
        let has_numbers = sheet.sample().filter(|row| row.numbers.iter().any(|x| !x.is_nan())).count() * 2
            > top.len().max(20);

        // Of several sheets, each may be named by its meter or its quantity.
        let is_named = self.sheets.len() > 1 && !Words::of(title).has("sheet tabelle feuil blad hoja data");
        let prefers_title =
            intake.options.knows(title) || (is_named && !intake.options.knows(self.source.stem));
        let stem = if prefers_title { title } else { self.source.stem };

        let outcome = match find_start(&top, intake) {
            Some(start) => {
                sheet.go_to_header(start)?;
                read_sheet(sheet, Source { stem, ..self.source }, intake)?
            }
            None => {
                Outcome::NoReadings(Fault::NoHeader { file: name.clone(), wanted: header::WANTED }.into())
            }
        };
        if let Outcome::NoReadings(error) = outcome {
            self.passed_over.push((name, error, has_numbers));
        }
        Ok(())
    }

    pub fn finish(mut self, intake: &mut Intake<'_>) -> Outcome {
        if !self.sheets.is_empty() && self.passed_over.len() == self.sheets.len() {
            let likeliest = self.passed_over.iter().position(|(.., has_numbers)| *has_numbers).unwrap_or(0);
            return Outcome::NoReadings(self.passed_over.swap_remove(likeliest).1);
        }
        self.passed_over.iter().for_each(|(name, _, has_numbers)| pass_over(name, *has_numbers, intake));
        Outcome::Read
    }
}

/// The cells of a sheet that is held whole.
pub(super) fn cells_of(range: &Range<Data>) -> impl Iterator<Item = Result<Cell>> {
    let (top, left) = range.start().unwrap_or_default();
    range
        .used_cells()
        .map(move |(row, column, content)| Ok(((top + row as u32, left + column as u32), content.clone())))
}

/// Reads a workbook of Excel 97 to 2003, which is not packed and has at most 65,536 rows.
pub(super) fn read_old(stream: Stream<'_>, source: Source<'_>, intake: &mut Intake<'_>) -> Result<Outcome> {
    let name = stream.name.clone();
    let mut workbook = match Xls::new(rewound(stream)?.0) {
        Ok(workbook) => workbook,
        // Documents of other programs, and workbooks with a password, start alike.
        Err(error) => return Ok(Outcome::NoReadings(damaged(&name, FORMAT, error))),
    };

    let mut book = Book::new(&name, workbook.sheets_metadata(), source, intake);
    for title in book.sheets.clone() {
        let range = workbook.worksheet_range(&title).map_err(|error| damaged(&name, FORMAT, error))?;
        book.read(&title, cells_of(&range), intake)?;
    }
    Ok(book.finish(intake))
}
