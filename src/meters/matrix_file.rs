//! A real matrix from a CSV file: `row,column,re` as `matrix` writes it, or a square table with labels.

use std::collections::BTreeMap;
use std::path::Path;

use super::sheet::{Sheet, column_named};
use crate::error::{Error, Result};
use crate::matrix::{Matrix, MatrixKind};

const MAX_LABELS: usize = 4000;

impl Matrix {
    /// Reads a real matrix of this kind from CSV: rows of `row,column,re`, or a square table whose first row
    /// and column hold the labels.
    ///
    /// # Errors
    /// [`Error::Io`] if it cannot be read, and [`Error::Input`] for a mistake in it.
    pub fn open(path: impl AsRef<Path>, kind: MatrixKind) -> Result<Self> {
        let is_header = |cells: &[String]| cells.iter().skip(1).any(|cell| !cell.is_empty());
        let mut sheet = Sheet::open(path.as_ref(), "`row,column,re`, or the meters' names", is_header)?;
        let named = [&["row"][..], &["column", "col"], &["re", "value"]]
            .map(|names| column_named(&sheet.header, names));
        let cells: Vec<usize> =
            named[2].map_or_else(|| (1..sheet.header.len()).collect(), |value| vec![value]);
        let decimal = sheet.decimal(cells.iter().copied());
        let (mut labels, mut index, mut entries) = (Vec::new(), BTreeMap::new(), BTreeMap::new());
        while sheet.advance()? {
            for &cell in &cells {
                let column =
                    if named[2].is_some() { sheet.text(named[1]) } else { sheet.header[cell].clone() };
                let value = sheet.number(cell, decimal)?;
                let names = [sheet.text(named[0].or(Some(0))), column];
                if value.is_nan() || names.iter().any(String::is_empty) {
                    return Err(sheet.error("an entry needs a row, a column and a number".into()).into());
                }
                let place = names.map(|name| {
                    *index.entry(name.to_lowercase()).or_insert_with(|| {
                        labels.push(name);
                        labels.len() - 1
                    })
                });
                if labels.len() > MAX_LABELS || entries.insert(place, value).is_some() {
                    return Err(sheet
                        .error(format!(
                            "this entry is given twice, or passes the limit of {MAX_LABELS} labels"
                        ))
                        .into());
                }
            }
        }
        if entries.is_empty() {
            return Err(Error::input(format!("{} has no entries", sheet.name)));
        }
        Ok(Self {
            kind,
            labels,
            relative_error: None,
            entries: entries.into_iter().map(|([i, k], value)| (i, k, value.into())).collect(),
        })
    }
}
