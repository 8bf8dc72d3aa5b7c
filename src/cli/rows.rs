//! A small result, put together row by row.

use std::sync::Arc;

use arrow_array::Int64Array;
use serde::Serialize;

use super::output::{Format, Output};
use super::table::{DIGITS, Table};
use super::text_formats::{aligned, rounded};
use crate::{Frame, Result};

#[derive(Clone, Copy, Serialize)]
#[serde(untagged)]
pub enum Cell<'a> {
    Text(&'a str),
    Number(f64),
    Count(usize),
    Empty,
}

impl From<Option<f64>> for Cell<'_> {
    fn from(number: Option<f64>) -> Self {
        number.map_or(Self::Empty, Self::Number)
    }
}

impl Cell<'_> {
    /// A number has so many significant digits, or all. One that is not finite is empty.
    pub fn spelt(self, digits: Option<usize>) -> String {
        match self {
            Self::Text(text) => text.into(),
            Self::Number(x) if x.is_finite() => match digits {
                Some(digits) => rounded(x, digits),
                None => zmij::Buffer::new().format_finite(x).into(),
            },
            Self::Count(count) => count.to_string(),
            Self::Number(_) | Self::Empty => String::new(),
        }
    }

    fn number(self) -> f64 {
        match self {
            Self::Number(number) => number,
            Self::Count(count) => count as f64,
            Self::Text(_) | Self::Empty => f64::NAN,
        }
    }
}

/// A cell that is kept. A column has the type of its texts if it has any, or else that of its numbers.
enum Kept {
    Text(String),
    Other(Cell<'static>),
}

impl Kept {
    fn cell(&self) -> Cell<'_> {
        match self {
            Self::Text(text) => Cell::Text(text),
            Self::Other(cell) => *cell,
        }
    }
}

pub struct Rows<'a> {
    format: Format,
    digits: usize,
    columns: Vec<(&'a str, Vec<Kept>)>,
}

impl<'a> Rows<'a> {
    pub fn new(format: Format, titles: &[&'a str]) -> Self {
        Self { format, digits: DIGITS, columns: titles.iter().map(|&title| (title, Vec::new())).collect() }
    }

    /// With this many significant digits in an aligned table.
    pub fn digits(self, digits: usize) -> Self {
        Self { digits, ..self }
    }

    /// Adds a row. Cells beyond the columns are left out.
    pub fn push(&mut self, cells: &[Cell<'_>]) {
        for (index, (_, column)) in self.columns.iter_mut().enumerate() {
            column.push(match cells.get(index) {
                Some(Cell::Text(text)) => Kept::Text(text.to_string()),
                Some(&Cell::Number(number)) => Kept::Other(Cell::Number(number)),
                Some(&Cell::Count(count)) => Kept::Other(Cell::Count(count)),
                Some(Cell::Empty) | None => Kept::Other(Cell::Empty),
            });
        }
    }

    pub fn frame(&self) -> Frame {
        let digits = (self.format == Format::Table).then_some(self.digits);
        self.columns.iter().fold(Frame::default(), |frame, (title, column)| {
            let cells = || column.iter().map(Kept::cell);
            let count = |cell| if let Cell::Count(count) = cell { Some(count as i64) } else { None };
            if cells().any(|cell| matches!(cell, Cell::Text(_))) {
                frame.with_texts(title, cells().map(|cell| cell.spelt(digits)))
            } else if cells().any(|cell| matches!(cell, Cell::Number(_)))
                || cells().all(|cell| count(cell).is_none())
            {
                frame.with_numbers(title, cells().map(Cell::number))
            } else {
                frame.with(title, Arc::new(Int64Array::from_iter(cells().map(count))))
            }
        })
    }

    /// The aligned table as text.
    pub fn text(&self) -> String {
        aligned(self.frame().arrow(), self.digits, &mut Vec::new(), true)
    }

    /// Writes these rows as the whole result.
    pub fn write(self, output: &Output) -> Result<()> {
        self.write_below("", output)
    }

    pub fn write_below(self, title: &str, output: &Output) -> Result<()> {
        Table::open(output)?.digits(self.digits).below(title)?.write_whole(&self.frame())
    }
}
