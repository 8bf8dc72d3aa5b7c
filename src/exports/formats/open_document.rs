//! OpenDocument spreadsheets, as LibreOffice saves them. A cell's value counts, and not the text that it shows.

use std::io::{Read, Seek};

use calamine::{Data, Ods, Reader};

use super::archive::ReadSeek;
use super::workbook::{Book, FORMAT, cells_of};
use super::xml::{Step, Walk};
use super::{Outcome, Source, damaged};
use crate::base::error::{Error, Result};
use crate::exports::cells::sheet::UNSAVED_FORMULA;
use crate::exports::fault::Fault;
use crate::exports::read::Intake;

/// The sheets are held whole, at 56 bytes a cell. A million rows of ten columns are as many.
const MOST_CELLS: usize = 10_000_000;

/// Refuses sheets that are too large to hold. A few bytes of `content.xml` can repeat a cell a billion times.
pub(super) fn check_size(name: &str, content: impl Read) -> Result<()> {
    let mut walk = Walk::new(name, content);
    let mut cells: usize = 0;

    // In the present sheet: how far it has been passed, and how far it has values.
    let (mut rows, mut columns, mut height, mut width): (usize, usize, usize, usize) = (0, 0, 0, 0);
    while let Some(step) = walk.next()? {
        let Step::Open(element) = step else { continue };
        let repeats =
            |attribute| element.attribute(attribute).and_then(|count| count.parse().ok()).unwrap_or(1);
        match element.name() {
            "table" => (cells, rows, height, width) = (cells + height * width, 0, 0, 0),
            "table-row" => (rows, columns) = (rows.saturating_add(repeats("number-rows-repeated")), 0),
            "table-cell" | "covered-table-cell" => {
                columns = columns.saturating_add(repeats("number-columns-repeated"));
                if element.has_attribute_like("value") || element.has_attribute_like("formula") {
                    (height, width) = (rows, width.max(columns));
                }
            }
            _ => {}
        }
        if height.saturating_mul(width).saturating_add(cells) > MOST_CELLS {
            return Err(Fault::Limit {
                what: "an OpenDocument spreadsheet",
                limit: MOST_CELLS,
                unit: "cells",
            }
            .into());
        }
    }
    Ok(())
}

pub(super) fn read(
    name: &str,
    mut bytes: Box<dyn ReadSeek>,
    source: Source<'_>,
    intake: &mut Intake<'_>,
) -> Result<Outcome> {
    bytes.rewind().map_err(|error| Error::io(name, error))?;
    let fail = |error| damaged(name, FORMAT, error);
    let mut workbook = match Ods::new(bytes) {
        Ok(workbook) => workbook,
        // Texts and slides are packed alike.
        Err(error) => return Ok(Outcome::NoReadings(fail(error))),
    };

    let mut book = Book::new(name, workbook.sheets_metadata(), source, intake);
    for title in book.sheets.clone() {
        let mut range = workbook.worksheet_range(&title).map_err(fail)?;
        let formulas = workbook.worksheet_formula(&title).map_err(fail)?;
        let (top, left) = formulas.start().unwrap_or_default();
        let places = formulas.used_cells().map(|(row, column, _)| (top + row as u32, left + column as u32));

        let unsaved: Vec<(u32, u32)> = places
            .filter(|&place| range.get_value(place).is_none_or(|value| *value == Data::Empty))
            .collect();
        if let Some(last) = formulas.end().filter(|_| !unsaved.is_empty()) {
            // A range ends with its last value, and formulas may lie beyond that.
            let (bottom, right) = range.end().unwrap_or_default();
            range = range.range((0, 0), (bottom.max(last.0), right.max(last.1)));
        }
        unsaved.into_iter().for_each(|place| range.set_value(place, Data::String(UNSAVED_FORMULA.into())));
        book.read(&title, cells_of(&range), intake)?;
    }
    Ok(book.finish(intake))
}
