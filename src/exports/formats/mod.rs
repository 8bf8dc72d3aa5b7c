//! The formats of meter files, one to a module. A format is known by its content, and only fills the table.

#[cfg(feature = "workbooks")]
mod archive;
mod arrow_column;
mod batches;
mod cmep;
mod delimited;
mod folder;
mod foreign;
mod green_button;
mod json;
pub(super) mod market;
mod monitor;
mod nem12;
#[cfg(feature = "workbooks")]
mod open_document;
#[cfg(feature = "parquet")]
mod parquet;
mod partitions;
mod stream;
mod typed;
#[cfg(feature = "workbooks")]
mod workbook;
#[cfg(feature = "workbooks")]
mod xlsx;
mod xml;

pub(super) use batches::open_frame;
pub(super) use delimited::open_table;
pub(super) use folder::read_paths;
pub(super) use nem12::Days;
pub(super) use stream::Stream;

use super::cells::rows;
use super::cells::sheet::{Sheet, column_named};
use super::columns::{header, naming};
use super::fault::Fault;
use super::read::Intake;
use super::table::Timing;
use super::times::calendar::civil_time;
use super::times::time::{Anchor, Stamp};
use super::{Decimal, Tally};
use crate::base::error::{Error, Result};
use crate::base::frame::Frame;

/// Whether a file is one of readings. One that is, and has a mistake, gives an error instead.
pub(super) enum Outcome {
    Read,
    NoReadings(Error),
}

impl Outcome {
    /// For what the user has named, and must therefore hold readings.
    fn required(self) -> Result<()> {
        match self {
            Self::Read => Ok(()),
            Self::NoReadings(error) => Err(error),
        }
    }
}

/// How a file came to be read.
#[derive(Clone, Copy)]
struct Source<'a> {
    /// What may stand for its meter or its quantity.
    stem: &'a str,
    /// It lies among others in a folder or an archive.
    is_member: bool,
    /// The archives around it.
    #[cfg_attr(not(feature = "workbooks"), expect(dead_code))]
    depth: usize,
}

pub(super) fn read_named(stream: Stream<'_>, intake: &mut Intake<'_>) -> Result<()> {
    let name = stream.name.clone();
    read_stream(stream, Source { stem: naming::stem(&name), is_member: false, depth: 0 }, intake)?.required()
}

pub(super) fn read_frame(name: &str, frame: &Frame, intake: &mut Intake<'_>) -> Result<()> {
    let sheet = open_frame(name, frame, header::WANTED, |_| true)?;
    read_sheet(sheet, Source { stem: name, is_member: false, depth: 0 }, intake)?.required()
}

fn read_stream(stream: Stream<'_>, source: Source<'_>, intake: &mut Intake<'_>) -> Result<Outcome> {
    match stream.container() {
        #[cfg(feature = "workbooks")]
        Some(stream::Container::Zip) => archive::read(stream, source, intake),
        #[cfg(feature = "workbooks")]
        Some(stream::Container::OldWorkbook) => workbook::read_old(stream, source, intake),
        #[cfg(feature = "parquet")]
        Some(stream::Container::Parquet) => read_titled(parquet::open(stream)?, source, intake),
        #[cfg(not(all(feature = "parquet", feature = "workbooks")))]
        Some(container) => Ok(Outcome::NoReadings(container.unsupported(&stream.name))),
        None if json::is_json(&stream) => json::read(stream, source, intake),
        None if green_button::is_feed(&stream) => green_button::read(stream, source, intake),
        None => read_text(stream, source, intake),
    }
}

fn read_text(stream: Stream<'_>, source: Source<'_>, intake: &mut Intake<'_>) -> Result<Outcome> {
    if let Some(kind) = foreign::kind(&stream) {
        return Ok(Outcome::NoReadings(Fault::Unsupported { file: stream.name, kind }.into()));
    }
    let mut sheet = match delimited::open(stream, |rows| find_start(rows, intake))? {
        Ok(sheet) => sheet,
        Err(stream) => return Ok(Outcome::NoReadings(delimited::no_header(&stream, header::WANTED))),
    };

    // A folder such as `meter=7` says what a line above the table would.
    let folders = partitions::of(&sheet.name).into_iter().map(|(key, value)| vec![format!("{key}: {value}")]);
    sheet.titles.splice(..0, folders);
    read_sheet(sheet, source, intake)
}

/// The first record of NEM12 or CMEP, or else the header.
fn find_start(rows: &[Vec<String>], intake: &Intake<'_>) -> Option<usize> {
    let record = nem12::find_start(rows).or_else(|| rows.iter().position(|row| cmep::is_record(row)));
    record
        .or_else(|| rows.iter().position(|row| monitor::is_header(row)))
        .or_else(|| header::find(rows, &intake.options.columns))
}

/// Reads a sheet whose first row holds its titles.
fn read_titled(mut sheet: Sheet<'_>, source: Source<'_>, intake: &mut Intake<'_>) -> Result<Outcome> {
    sheet.go_to_header(0)?;
    read_sheet(sheet, source, intake)
}

/// Reads a sheet that stands at its header or its first record.
fn read_sheet(mut sheet: Sheet<'_>, source: Source<'_>, intake: &mut Intake<'_>) -> Result<Outcome> {
    // A folder may hold the results of an earlier run, whose voltages are estimates.
    if source.is_member
        && ["shiftdeg", "sigmadeg"].iter().all(|title| column_named(&sheet.header, &[title]).is_some())
    {
        intake.audit.note(format!("{} holds results, and is not read", sheet.name));
        return Ok(Outcome::Read);
    }

    intake.table.start_file(&sheet.name);
    if nem12::is_start(&sheet.header) {
        nem12::read(&mut sheet, intake)?;
    } else if cmep::is_record(&sheet.header) {
        cmep::read(&mut sheet, intake)?;
    } else if monitor::is_header(&sheet.header) {
        return monitor::read(&mut sheet, source.stem, intake);
    } else {
        return rows::read(&mut sheet, source.stem, intake);
    }
    Ok(Outcome::Read)
}

/// Prepares to read records, which have no header and come channel by channel. Gives their decimal mark, since
/// a spreadsheet may have saved them with commas.
fn start_records(sheet: &mut Sheet<'_>, intake: &mut Intake<'_>) -> Decimal {
    intake.hold_whole();
    intake.table.timing = Timing::of_format(Anchor::End);
    intake.audit.count(Tally::SkippedRows, sheet.titles.len());
    sheet.step_back();
    sheet.header.clear();

    let widest = sheet.sample().map(|row| row.cells.len()).max().unwrap_or(0);
    match intake.options.decimal {
        Decimal::Detect => sheet.decimal(&Vec::from_iter(0..widest)),
        stated => stated,
    }
}

/// An error for a file that its format's reader cannot make sense of.
fn damaged(file: &str, format: &'static str, cause: impl ToString) -> Error {
    Fault::Damaged { file: file.into(), format, cause: cause.to_string() }.into()
}

/// The stamp of an interval that ends so many seconds after 1970 on the wall clock, with an offset as text.
fn interval_stamp(
    wall: f64,
    length: Option<f64>,
    offset: &str,
    sheet: &Sheet<'_>,
    intake: &mut Intake<'_>,
) -> Result<usize> {
    let key = [&wall.to_le_bytes()[..], &length.unwrap_or(0.0).to_le_bytes(), offset.as_bytes()].concat();
    if let Some(known) = intake.table.find_stamp(&key) {
        return Ok(known);
    }
    let text = civil_time(wall).map(|time| format!("{time}{offset}")).unwrap_or_default();
    let stamp = Stamp::parse(&text).ok_or_else(|| sheet.error(Fault::NoSuchDay(text)))?;
    intake.add_stamp(&key, Stamp { anchor: Anchor::End, length, ..stamp }, sheet)
}
