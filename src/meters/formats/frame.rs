//! A [`Frame`], handed on as rows.

use super::typed::{Spellings, TypedColumn, TypedRows, spell_time};
use crate::error::Result;
use crate::frame::{Column, Frame};
use crate::meters::fault::Fault;
use crate::meters::routine::Routine;
use crate::meters::sheet::{Row, RowSource, Sheet};

impl TypedColumn for &Column {
    fn floats(&self) -> Option<&[f64]> {
        if let Column::Numbers(numbers) = self { Some(numbers) } else { None }
    }

    fn stores_text(&self) -> bool {
        matches!(self, Column::Texts { .. })
    }

    #[inline(always)]
    fn number(&self, index: usize) -> f64 {
        match self {
            Column::Numbers(numbers) => numbers[index],
            Column::Integers(integers) => integers[index].map_or(f64::NAN, |integer| integer as f64),
            Column::Texts { .. } | Column::Times { .. } => f64::NAN,
        }
    }

    #[inline(always)]
    fn text(&self, index: usize) -> Option<&[u8]> {
        let Column::Texts { texts, rows } = self else { return None };
        texts.get(rows[index] as usize).map(String::as_bytes)
    }

    #[inline(always)]
    fn spell(&self, index: usize, spellings: &mut Spellings) -> Option<usize> {
        match self {
            Column::Numbers(numbers) if !numbers[index].is_nan() => {
                Some(spellings.place(numbers[index].to_bits().into(), || numbers[index].to_string()))
            }
            Column::Integers(integers) => {
                integers[index].map(|integer| spellings.place(integer.into(), || integer.to_string()))
            }
            Column::Times { microseconds, is_utc } if microseconds[index] != i64::MIN => {
                let time = microseconds[index];
                let spell =
                    || spell_time(1000 * i128::from(time), *is_utc).unwrap_or_else(|| format!("time {time}"));
                Some(spellings.place(time.into(), spell))
            }
            _ => None,
        }
    }
}

struct Rows<'a> {
    /// Until its titles have been read.
    frame: Option<&'a Frame>,
    rows: TypedRows<&'a Column>,
}

impl RowSource for Rows<'_> {
    fn read(&mut self, row: &mut Row) -> Result<bool> {
        let Some(frame) = self.frame.take() else { return Ok(self.rows.read(row)) };

        // The titles are line 0, so that a message gives a row's own number.
        row.clear(0);
        frame.columns.iter().for_each(|(title, _)| row.push_text(title.as_bytes()));
        Ok(true)
    }

    fn need_text_of(&mut self, needed: &[usize]) {
        self.rows.need_text_of(needed);
    }

    fn offer(&mut self, routine: &mut Routine<'_, '_>) -> Result<()> {
        self.rows.offer(routine)
    }
}

/// Opens a frame at its titles, which `is_header` must accept. `wanted` describes such titles.
pub(in crate::meters) fn open_frame<'a>(
    name: &str,
    frame: &'a Frame,
    wanted: &'static str,
    is_header: impl Fn(&[String]) -> bool,
) -> Result<Sheet<'a>> {
    let rows = TypedRows::new(frame.columns.iter().map(|(_, column)| column), frame.rows(), 1);

    let mut sheet = Sheet::new(name, b',', Rows { frame: Some(frame), rows });
    sheet.go_to_header(0)?;
    if sheet.row.line > 0 || sheet.header.is_empty() || !is_header(&sheet.header) {
        return Err(sheet.error(Fault::NoHeader { file: name.into(), wanted }));
    }
    Ok(sheet)
}
