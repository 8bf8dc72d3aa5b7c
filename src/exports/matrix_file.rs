//! A real matrix from a file: `row,column,re` or Matrix Market as `matrix` writes them, or a square table with labels.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;

use super::cells::sheet::column_named;
use super::fault::Fault;
use super::formats::{Stream, market, open_table};
use crate::base::error::{Error, Result};
use crate::base::matrix::{Matrix, MatrixKind};

/// The linear method holds the matrix dense: 256 MB at this order.
const MAX_LABELS: usize = 4000;

/// The entries of a matrix, as they are read.
#[derive(Default)]
pub(super) struct Entries {
    labels: Vec<String>,
    /// By lower-case label.
    index: BTreeMap<String, usize>,
    values: BTreeMap<[usize; 2], f64>,
}

impl Entries {
    /// The index of a label, which is added if it is new.
    pub fn label(&mut self, name: &str) -> Result<usize, Fault> {
        let index = *self.index.entry(name.to_lowercase()).or_insert_with(|| {
            self.labels.push(name.into());
            self.labels.len() - 1
        });
        if index >= MAX_LABELS {
            return Err(Fault::Limit { what: "the matrix", limit: MAX_LABELS, unit: "labels" });
        }
        Ok(index)
    }

    pub fn order(&self) -> usize {
        self.labels.len()
    }

    /// The first label with no entry in its row or in its column, and which of the two it lacks.
    fn unpaired(&self) -> Option<(&str, &'static str)> {
        ["row", "column"].into_iter().enumerate().find_map(|(side, lacking)| {
            let mut has_entry = vec![false; self.order()];
            self.values.keys().for_each(|place| has_entry[place[side]] = true);
            Some((self.labels[has_entry.iter().position(|has| !has)?].as_str(), lacking))
        })
    }

    pub fn set(&mut self, place: [usize; 2], value: f64) -> Result<(), Fault> {
        if self.values.insert(place, value).is_some() {
            let name = format!("{}, {}", self.labels[place[0]], self.labels[place[1]]);
            return Err(Fault::ListedTwice { kind: "entry", name });
        }
        Ok(())
    }
}

fn read_table(stream: Stream<'_>) -> Result<Entries> {
    // Any labels make a header, so a row of decimal commas would pass for one that commas separate.
    let is_header = |cells: &[String]| {
        cells.iter().skip(1).any(|cell| !cell.is_empty())
            && !cells.iter().any(|cell| cell.contains([';', '\t']))
    };
    let mut sheet = open_table(stream, "`row,column,re`, or the meters' names", is_header)?;
    let row = column_named(&sheet.header, &["row"]).unwrap_or(0);
    let column = column_named(&sheet.header, &["column", "col"]);
    let listed_value = column_named(&sheet.header, &["re", "value"]);
    let cells: Vec<usize> = match listed_value {
        Some(value) => vec![value],
        None => (0..sheet.header.len()).filter(|&cell| cell != row).collect(),
    };
    let decimal = sheet.decimal(&cells);

    let mut entries = Entries::default();
    while sheet.advance()? {
        for &cell in &cells {
            let value = sheet.number(cell, decimal)?;
            let row_name = sheet.row.text(row);
            let column_name =
                if listed_value.is_some() { sheet.text(column) } else { sheet.header[cell].clone() };
            if listed_value.is_none() && column_name.is_empty() && sheet.row.cell(cell).is_empty() {
                continue;
            } else if value.is_nan() || row_name.is_empty() || column_name.is_empty() {
                return Err(sheet.error(Fault::RowLacks("a row, a column and a number")));
            }

            let mut add = || {
                let place = [entries.label(&row_name)?, entries.label(&column_name)?];
                entries.set(place, value)
            };
            add().map_err(|fault| sheet.error(fault))?;
        }
    }

    // A list may leave out its zeros. A square table that lacks a row or a column has lost it.
    if let Some((label, lacking)) = entries.unpaired().filter(|_| listed_value.is_none()) {
        let cause = format!("`{label}` has no {lacking}");
        return Err(Fault::Damaged { file: sheet.name, format: "as a square table", cause }.into());
    }
    Ok(entries)
}

impl Matrix {
    /// Reads a real matrix of this kind: CSV rows of `row,column,re`, a square table whose first row and column
    /// hold the labels, or Matrix Market with a comment such as `% 1 bus.1` for each label.
    ///
    /// # Errors
    /// [`Error::Io`] if it cannot be read, and [`Error::Input`] for a mistake in it.
    pub fn open(path: impl AsRef<Path>, kind: MatrixKind) -> Result<Self> {
        Self::read(Stream::open(path.as_ref())?, kind)
    }

    /// Reads the content of such a file; `name` is for messages.
    ///
    /// # Errors
    /// As [`Matrix::open`].
    pub fn from_reader(name: &str, content: impl Read, kind: MatrixKind) -> Result<Self> {
        Self::read(Stream::new(name, content)?, kind)
    }

    fn read(stream: Stream<'_>, kind: MatrixKind) -> Result<Self> {
        let name = stream.name.clone();
        let entries =
            if market::is_market(&stream) { market::read(stream, kind) } else { read_table(stream) }?;
        if entries.values.is_empty() {
            return Err(Error::input(format!("{name} has no entries")));
        }
        Ok(Self {
            sigmas: None,
            kind,
            labels: entries.labels,
            relative_error: None,
            entries: entries.values.into_iter().map(|([i, k], value)| (i, k, value.into())).collect(),
        })
    }
}
