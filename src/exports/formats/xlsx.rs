//! Workbooks of Excel 2007 or later, cell by cell.

use std::io::Seek;

use calamine::{Data, DataRef, Reader, Style, Xlsx, XlsxError};
use rustc_hash::FxHashSet;

use super::archive::ReadSeek;
use super::workbook::{Book, FORMAT};
use super::{Outcome, Source, damaged};
use crate::base::error::{Error, Result};
use crate::exports::cells::sheet::UNSAVED_FORMULA;
use crate::exports::read::Intake;

/// Whether the text of `xl/workbook.xml` asks for every formula to be worked out on opening. The libraries that
/// write workbooks do, since they cannot.
pub(super) fn awaits_calculation(workbook: &[u8]) -> bool {
    [&b"fullCalcOnLoad=\"1\""[..], b"fullCalcOnLoad=\"true\""]
        .iter()
        .any(|mark| memchr::memmem::find(workbook, mark).is_some())
}

/// The places of the formulas that were never worked out. Some libraries save nothing for each, and others a zero.
fn unsaved_formulas(
    workbook: &mut Xlsx<Box<dyn ReadSeek>>,
    title: &str,
    awaits_calculation: bool,
) -> Result<FxHashSet<(u32, u32)>, XlsxError> {
    let mut unsaved = FxHashSet::default();
    let mut zeros = Vec::new();
    let mut has_results = !awaits_calculation;

    let mut reader = workbook.worksheet_cells_reader(title)?;
    while let Some(cell) = reader.next_cell_with_formula_metadata()? {
        match cell.value {
            _ if cell.formula.is_none() => {}
            DataRef::Empty => unsaved.extend([cell.pos]),
            DataRef::Float(0.0) => zeros.push(cell.pos),
            DataRef::DateTime(time) if time.as_f64() == 0.0 => zeros.push(cell.pos),
            _ => has_results = true,
        }
    }
    unsaved.extend(zeros.into_iter().filter(|_| !has_results));
    Ok(unsaved)
}

/// The digits that a format such as `000000` fills a whole number up to; 0 for any other format.
fn padded_width(style: &Style) -> usize {
    let code = style.number_format.as_ref().map_or("", |format| &format.format_code);
    if code.bytes().all(|byte| byte == b'0') { code.len() } else { 0 }
}

/// An id that is stored as a number has its leading zeros only in its format.
fn as_shown(content: Data, width: usize) -> Data {
    match content {
        Data::Float(number) if width > 1 && number >= 0.0 && number.fract() == 0.0 => {
            Data::String(format!("{number:0width$}"))
        }
        other => other,
    }
}

pub(super) fn read(
    name: &str,
    mut bytes: Box<dyn ReadSeek>,
    awaits_calculation: bool,
    source: Source<'_>,
    intake: &mut Intake<'_>,
) -> Result<Outcome> {
    bytes.rewind().map_err(|error| Error::io(name, error))?;
    let fail = |error| damaged(name, FORMAT, error);
    let mut workbook = Xlsx::new(bytes).map_err(fail)?;
    let mut book = Book::new(name, workbook.sheets_metadata(), source, intake);

    for title in book.sheets.clone() {
        // The reader gives either a cell's formula or its format, so a sheet takes two passes.
        let unsaved = unsaved_formulas(&mut workbook, &title, awaits_calculation).map_err(fail)?;
        let mut reader = workbook.worksheet_cells_reader(&title).map_err(fail)?;
        let widths: Vec<usize> = reader.styles().iter().map(padded_width).collect();

        let cells =
            std::iter::from_fn(|| reader.next_cell_with_style_id().map_err(fail).transpose()).map(|cell| {
                let (cell, style) = cell?;
                let place = cell.get_position();
                let content = if unsaved.contains(&place) {
                    Data::String(UNSAVED_FORMULA.into())
                } else {
                    cell.get_value().clone().into()
                };
                Ok((place, as_shown(content, widths.get(style).copied().unwrap_or(0))))
            });
        book.read(&title, cells, intake)?;
    }
    Ok(book.finish(intake))
}
