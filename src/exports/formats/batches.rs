//! Arrow's record batches, from a [`Frame`] or a Parquet file, handed on as rows.

use arrow_array::RecordBatch;

use super::arrow_column::{self, Column};
use super::typed::TypedRows;
use crate::base::error::Result;
use crate::base::frame::Frame;
use crate::exports::cells::routine::Routine;
use crate::exports::cells::sheet::{Row, RowSource, Sheet, check_columns};
use crate::exports::fault::Fault;

/// So many cells stay in the processor's cache.
const BATCH_CELLS: usize = 32_768;

/// With fewer rows, starting on each column of a wide table would cost more than decoding it.
const LEAST_ROWS: usize = 64;

/// The rows that are decoded at a time.
pub(super) fn batch_rows(columns: usize) -> usize {
    (BATCH_CELLS / columns.max(1)).max(LEAST_ROWS)
}

pub(super) struct Batches<'a> {
    /// Until they have been read, with their line.
    titles: Option<(Vec<String>, usize)>,
    rest: Box<dyn Iterator<Item = Result<RecordBatch>> + 'a>,
    batch: TypedRows,
}

impl<'a> Batches<'a> {
    /// Each batch fills the first of the `columns`. The others stay as they are.
    pub fn new(
        titles: Vec<String>,
        line_of_titles: usize,
        columns: Vec<Column>,
        batches: impl Iterator<Item = Result<RecordBatch>> + 'a,
    ) -> Self {
        let batch = TypedRows::new(columns, line_of_titles + 1);
        Self { titles: Some((titles, line_of_titles)), rest: Box::new(batches), batch }
    }

    /// Whether a row is left, which is then in the batch.
    fn has_next(&mut self) -> Result<bool> {
        while self.batch.rest.is_empty() {
            let Some(next) = self.rest.next().transpose()? else { return Ok(false) };
            for (column, array) in self.batch.columns_mut().zip(arrow_column::leaves(next.columns())) {
                *column = Column::new(&array);
            }
            self.batch.rest = 0..next.num_rows();
        }
        Ok(true)
    }
}

impl RowSource for Batches<'_> {
    fn read(&mut self, row: &mut Row) -> Result<bool> {
        let Some((titles, line)) = self.titles.take() else {
            return Ok(self.has_next()? && self.batch.read(row));
        };
        row.clear(line);
        titles.iter().for_each(|title| row.push_text(title.as_bytes()));
        Ok(true)
    }

    fn need_text_of(&mut self, needed: &[usize]) {
        self.batch.need_text_of(needed);
    }

    fn offer(&mut self, routine: &mut Routine<'_, '_>) -> Result<()> {
        while self.has_next()? {
            self.batch.offer(routine)?;
            if !self.batch.rest.is_empty() {
                break;
            }
        }
        Ok(())
    }
}

/// Opens a frame at its titles, which `is_header` must accept. `wanted` describes such titles.
pub(in crate::exports) fn open_frame<'a>(
    name: &str,
    frame: &'a Frame,
    wanted: &'static str,
    is_header: impl Fn(&[String]) -> bool,
) -> Result<Sheet<'a>> {
    let (whole, titles) = (frame.arrow(), arrow_column::titles(frame.arrow().schema_ref().fields()));
    check_columns(titles.len())?;
    let (rows, at_once) = (whole.num_rows(), batch_rows(titles.len()));
    let batches =
        (0..rows).step_by(at_once).map(move |first| Ok(whole.slice(first, at_once.min(rows - first))));
    let columns = titles.iter().map(|_| Column::Empty).collect();

    // The titles are line 0, so that a message gives a row's own number.
    let mut sheet = Sheet::new(name, b',', Batches::new(titles, 0, columns, batches));
    sheet.go_to_header(0)?;
    if sheet.row.line > 0 || sheet.header.is_empty() || !is_header(&sheet.header) {
        return Err(sheet.error(Fault::NoHeader { file: name.into(), wanted }));
    }
    Ok(sheet)
}
