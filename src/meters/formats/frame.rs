//! A [`Frame`], handed on as rows. Numbers stay numbers, and each time stamp is spelt once.

use jiff::Timestamp;
use jiff::tz::Offset;
use rustc_hash::FxHashMap;

use crate::error::Result;
use crate::frame::{Column, Frame};
use crate::meters::fault::Fault;
use crate::meters::sheet::{Row, RowSource, Sheet};

/// A time so many nanoseconds after the start of 1970, as ISO 8601 has it.
pub(super) fn spell_time(nanoseconds: i128, is_utc: bool) -> Option<String> {
    let time = Offset::UTC.to_datetime(Timestamp::from_nanosecond(nanoseconds).ok()?);
    Some(format!("{time}{}", if is_utc { "Z" } else { "" }))
}

struct Cells<'a> {
    column: &'a Column,
    needs_text: bool,
    /// The text of each integer or time that has been met.
    spelt: FxHashMap<i64, String>,
}

impl Cells<'_> {
    #[inline]
    fn push_to(&mut self, row: &mut Row, index: usize) {
        match self.column {
            Column::Numbers(numbers) => match numbers[index] {
                // The text of an infinite number makes it an error, and no marker of a missing value.
                number if number.is_infinite() || (self.needs_text && !number.is_nan()) => {
                    row.push_number(number.to_string().as_bytes(), number)
                }
                number => row.push_number(b"", number),
            },
            Column::Integers(integers) => match integers[index] {
                Some(integer) if self.needs_text => {
                    let text = self.spelt.entry(integer).or_insert_with(|| integer.to_string());
                    row.push_number(text.as_bytes(), integer as f64)
                }
                integer => row.push_number(b"", integer.map_or(f64::NAN, |integer| integer as f64)),
            },
            Column::Texts { texts, rows } => {
                row.push_text(texts.get(rows[index] as usize).map_or(b"", String::as_bytes))
            }
            Column::Times { microseconds, is_utc } => {
                let time = microseconds[index];
                let spell = || match time {
                    i64::MIN => String::new(),
                    _ => {
                        spell_time(1000 * i128::from(time), *is_utc).unwrap_or_else(|| format!("time {time}"))
                    }
                };
                row.push_text(self.spelt.entry(time).or_insert_with(spell).as_bytes())
            }
        }
    }
}

struct Rows<'a> {
    frame: &'a Frame,
    columns: Vec<Cells<'a>>,
    /// The titles are line 0, so that a message gives a row's own number.
    lines: std::ops::RangeInclusive<usize>,
}

impl RowSource for Rows<'_> {
    fn read(&mut self, row: &mut Row) -> Result<bool> {
        let Some(line) = self.lines.next() else { return Ok(false) };
        row.clear(line);
        match line.checked_sub(1) {
            None => self.frame.columns.iter().for_each(|(title, _)| row.push_text(title.as_bytes())),
            Some(index) => self.columns.iter_mut().for_each(|cells| cells.push_to(row, index)),
        }
        Ok(true)
    }

    fn need_text_of(&mut self, needed: &[usize]) {
        self.columns.iter_mut().enumerate().for_each(|(k, cells)| cells.needs_text = needed.contains(&k));
    }
}

/// Opens a frame at its titles, which `is_header` must accept. `wanted` describes such titles.
pub(in crate::meters) fn open_frame<'a>(
    name: &str,
    frame: &'a Frame,
    wanted: &'static str,
    is_header: impl Fn(&[String]) -> bool,
) -> Result<Sheet<'a>> {
    let cells =
        |(_, column): &'a (String, Column)| Cells { column, needs_text: true, spelt: FxHashMap::default() };
    let rows = Rows { frame, columns: frame.columns.iter().map(cells).collect(), lines: 0..=frame.rows() };

    let mut sheet = Sheet::new(name, b',', rows);
    sheet.go_to_header(0)?;
    if sheet.row.line > 0 || sheet.header.is_empty() || !is_header(&sheet.header) {
        return Err(sheet.error(Fault::NoHeader { file: name.into(), wanted }));
    }
    Ok(sheet)
}
