//! A table as aligned text, CSV or JSON.

use std::borrow::Cow;
use std::ops::Range;

use arrow_array::cast::AsArray;
use arrow_array::types::{Float64Type, Int32Type, Int64Type};
use arrow_array::{Array, ArrayRef, Float64Array, Int32Array, Int64Array, RecordBatch};
use comfy_table::{CellAlignment, ColumnConstraint, Width};
use serde::{Serialize, Serializer};

use super::rows::Cell;

/// A longer cell of an aligned table is cut short, since every row is padded to its width.
const WIDEST_COLUMN: usize = 200;

/// What a number with all its digits takes in CSV.
const BYTES_PER_CELL: usize = 20;

/// A number to `digits` significant digits, without an exponent where that is readable.
pub fn rounded(x: f64, digits: usize) -> String {
    match x.abs().log10().floor() {
        _ if x == 0.0 => "0".into(),
        power if (-4.0..9.0).contains(&power) => {
            format!("{x:.*}", (digits as f64 - 1.0 - power).max(0.0) as usize)
        }
        _ => format!("{x:.*e}", digits.min(3) - 1),
    }
}

/// Text for a terminal: control characters from a user's file must not reach it.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

/// Text that a spreadsheet would run as a formula, with an apostrophe to keep it text. A spreadsheet that splits
/// at `;` or tab sees no quotes in the middle of a line, so a formula can start after those too.
fn defused(text: &str) -> Cow<'_, str> {
    const BREAKS: [char; 4] = [';', '\t', '\n', '\r'];

    let is_formula = |part: &str| part.trim_start_matches([' ', '"']).starts_with(['=', '+', '-', '@']);
    let has_break = text.bytes().any(|byte| byte == b';' || byte < b' ');
    if !has_break && (!is_formula(text) || text.parse::<f64>().is_ok()) {
        return text.into();
    }

    let mut safe = String::from(if text.starts_with(['\t', '\r']) { "'" } else { "" });
    for part in text.split_inclusive(BREAKS) {
        if is_formula(part) {
            safe.push('\'');
        }
        safe.push_str(part);
    }
    safe.into()
}

/// A column of a result, in the types that results have.
enum Cells<'a> {
    Numbers(&'a Float64Array),
    Counts(&'a Int64Array),
    /// The index of each row's text, and the texts as the format needs them.
    Texts(&'a Int32Array, Vec<Cow<'a, str>>),
}

impl<'a> Cells<'a> {
    fn new(array: &'a ArrayRef, prepared: fn(&str) -> Cow<'_, str>) -> Self {
        if let Some(texts) = array.as_dictionary_opt::<Int32Type>() {
            let distinct = texts.values().as_string::<i32>().iter();
            return Self::Texts(
                texts.keys(),
                distinct.map(|text| prepared(text.unwrap_or_default())).collect(),
            );
        }
        array
            .as_primitive_opt::<Int64Type>()
            .map_or_else(|| Self::Numbers(array.as_primitive::<Float64Type>()), Self::Counts)
    }

    #[inline(always)]
    fn get(&self, row: usize) -> Cell<'_> {
        match self {
            Self::Numbers(numbers) if numbers.is_valid(row) => Cell::Number(numbers.value(row)),
            Self::Counts(counts) if counts.is_valid(row) => Cell::Count(counts.value(row) as usize),
            Self::Texts(places, texts) if places.is_valid(row) => {
                Cell::Text(&texts[places.value(row) as usize])
            }
            _ => Cell::Empty,
        }
    }
}

/// A table that is ready to be written as text, any rows at a time.
pub struct Text<'a> {
    titles: Vec<&'a str>,
    columns: Vec<Cells<'a>>,
}

/// A row as a JSON object.
struct Object<'a>(&'a Text<'a>, usize);

impl Serialize for Object<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.titles.iter().zip(self.0.columns.iter().map(|cells| cells.get(self.1))))
    }
}

impl<'a> Text<'a> {
    fn new(batch: &'a RecordBatch, prepared: fn(&str) -> Cow<'_, str>) -> Self {
        Self {
            titles: batch.schema_ref().fields().iter().map(|field| field.name().as_str()).collect(),
            columns: batch.columns().iter().map(|array| Cells::new(array, prepared)).collect(),
        }
    }

    pub fn for_csv(batch: &'a RecordBatch) -> Self {
        Self::new(batch, defused)
    }

    pub fn for_json(batch: &'a RecordBatch) -> Self {
        Self::new(batch, |text| text.into())
    }

    pub fn csv(&self, rows: Range<usize>, with_titles: bool) -> csv::Result<Vec<u8>> {
        // `csv` quotes a cell that holds the mark of a comment. So an apostrophe stays with its cell.
        let bytes = Vec::with_capacity(rows.len() * self.columns.len() * BYTES_PER_CELL);
        let mut writer = csv::WriterBuilder::new().comment(Some(b'\'')).from_writer(bytes);
        if with_titles {
            writer.write_record(&self.titles)?;
        }

        let (mut record, mut digits, mut whole) =
            (csv::ByteRecord::new(), zmij::Buffer::new(), itoa::Buffer::new());
        for row in rows {
            record.clear();
            for cells in &self.columns {
                let text = match cells.get(row) {
                    Cell::Text(text) => text,
                    Cell::Number(number) => digits.format_finite(number),
                    Cell::Count(count) => whole.format(count),
                    Cell::Empty => "",
                };
                record.push_field(text.as_bytes());
            }
            writer.write_byte_record(&record)?;
        }
        writer.into_inner().map_err(|error| error.into_error().into())
    }

    /// Each object on a line, with a comma before it.
    pub fn json(&self, rows: Range<usize>) -> serde_json::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for row in rows {
            bytes.extend_from_slice(b",\n  ");
            serde_json::to_writer(&mut bytes, &Object(self, row))?;
        }
        Ok(bytes)
    }
}

/// With so many significant digits. `widths` only grow, so later rows line up with earlier ones where they fit.
pub fn aligned(batch: &RecordBatch, digits: usize, widths: &mut Vec<u16>, with_titles: bool) -> String {
    fn shown(text: &str) -> Cow<'_, str> {
        let end = text.char_indices().nth(WIDEST_COLUMN).map_or(text.len(), |(end, _)| end);
        (printable(&text[..end]) + if end < text.len() { "…" } else { "" }).into()
    }

    let (text, mut table) = (Text::new(batch, shown), comfy_table::Table::new());
    table.load_style(comfy_table::presets::NOTHING);
    if with_titles {
        table.add_row(&text.titles);
    }
    for row in 0..batch.num_rows() {
        table.add_row(text.columns.iter().map(|cells| cells.get(row).spelt(Some(digits))));
    }

    widths.resize(text.columns.len(), 0);
    let needed = table.column_max_content_widths();
    for (((column, cells), width), needed) in
        table.column_iter_mut().zip(&text.columns).zip(widths).zip(needed)
    {
        const GAP: u16 = 2;
        *width = needed.max(*width);
        column
            .set_padding((0, GAP))
            .set_constraint(ColumnConstraint::LowerBoundary(Width::Fixed(*width + GAP)));
        if !matches!(cells, Cells::Texts(..)) {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.lines().map(|line| line.trim_end().to_owned() + "\n").collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_formula_stays_text_wherever_a_spreadsheet_may_split() {
        let cases = [
            ("=1+1", "'=1+1"),
            (" @a", "' @a"),
            ("-x", "'-x"),
            ("a;=1+1", "a;'=1+1"),
            ("a\t+1;\"-b", "a\t'+1;'\"-b"),
            ("a\n=1", "a\n'=1"),
            ("-1.5", "-1.5"),
            ("2026-03-02T00:00+01:00", "2026-03-02T00:00+01:00"),
        ];
        for (text, safe) in cases {
            assert_eq!(defused(text), safe);
        }
    }
}
