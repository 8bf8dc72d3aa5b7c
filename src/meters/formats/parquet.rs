//! Parquet files. Columns are decoded a batch at a time, and handed on as rows.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use bytes::Bytes;
use parquet::basic::Compression;
use parquet::errors::Result as ParquetResult;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData, ParquetMetaDataReader};
use parquet::file::reader::ChunkReader;

use super::parquet_column::Column;
use super::parquet_pages::Chunk;
use super::stream::Seekable;
use super::typed::TypedRows;
use super::{Stream, damaged};
use crate::error::Result;
use crate::meters::fault::Fault;
use crate::meters::routine::Routine;
use crate::meters::sheet::{Row, RowSource, Sheet};

/// How much is decoded at a time.
struct Settings {
    /// So many cells stay in the processor's cache.
    batch_cells: usize,
    /// With fewer rows, starting on each column of a wide table would cost more than decoding it.
    least_rows: usize,
}

const SETTINGS: Settings = Settings { batch_cells: 8192, least_rows: 64 };

type OpenChunk = Box<dyn Fn(&ColumnChunkMetaData, usize) -> ParquetResult<Chunk>>;

struct Rows {
    name: String,
    metadata: ParquetMetaData,
    open_chunk: OpenChunk,
    has_read_titles: bool,
    next_group: usize,
    left_in_group: usize,
    batch: TypedRows<Column>,
}

/// The `parquet` crate panics on some damage that it does not check for.
fn guarded<T>(name: &str, work: impl FnOnce() -> ParquetResult<T>) -> Result<T> {
    let outcome = catch_unwind(AssertUnwindSafe(work))
        .map_err(|_| damaged(name, "Parquet", "its pages contradict each other"))?;
    outcome.map_err(|error| damaged(name, "Parquet", error))
}

impl Rows {
    /// Decodes the next batch, which is empty at the end of the file.
    fn read_batch(&mut self) -> ParquetResult<()> {
        while self.left_in_group == 0 {
            let Some(group) = self.metadata.row_groups().get(self.next_group) else { return Ok(()) };
            self.next_group += 1;
            self.left_in_group = usize::try_from(group.num_rows())?;
            for (column, chunk) in self.batch.columns_mut().zip(group.columns()) {
                if column.is_read() {
                    column.start((self.open_chunk)(chunk, self.left_in_group)?);
                }
            }
        }

        let width = self.batch.columns_mut().filter(|column| column.is_read()).count();
        let Some(rows) = SETTINGS.batch_cells.checked_div(width) else { return Ok(()) };
        let rows = rows.max(SETTINGS.least_rows).min(self.left_in_group);
        self.batch.columns_mut().try_for_each(|column| column.read_batch(rows))?;
        self.left_in_group -= rows;
        self.batch.rest = 0..rows;
        Ok(())
    }

    /// Whether a row is left, which is then in the batch.
    fn has_next(&mut self) -> Result<bool> {
        if self.batch.rest.is_empty() {
            guarded(&self.name.clone(), || self.read_batch())?;
        }
        Ok(!self.batch.rest.is_empty())
    }
}

impl RowSource for Rows {
    fn read(&mut self, row: &mut Row) -> Result<bool> {
        if std::mem::replace(&mut self.has_read_titles, true) {
            return Ok(self.has_next()? && self.batch.read(row));
        }
        row.clear(1);
        for column in self.metadata.file_metadata().schema_descr().columns() {
            row.push_text(column.path().parts().join(" ").as_bytes());
        }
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

fn open_chunks<R: ChunkReader + 'static>(file: R) -> ParquetResult<(ParquetMetaData, OpenChunk)> {
    let metadata = ParquetMetaDataReader::new().parse_and_finish(&file)?;
    let file = Arc::new(file);
    Ok((metadata, Box::new(move |chunk, rows| Chunk::open(&file, chunk, rows))))
}

pub(super) fn open(stream: Stream<'_>) -> Result<Sheet<'static>> {
    let name = stream.name.clone();
    let bytes = stream.into_seekable()?;
    let (metadata, open_chunk) = guarded(&name, || match bytes {
        Seekable::File(file) => open_chunks(file),
        Seekable::Memory(bytes) => open_chunks(Bytes::from(bytes)),
    })?;

    let mut chunks = metadata.row_groups().iter().flat_map(|group| group.columns());
    if chunks.any(|chunk| {
        matches!(chunk.compression(), Compression::BROTLI(_)) && Column::new(chunk.column_descr()).is_read()
    }) {
        return Err(Fault::Unsupported { file: name, kind: "Parquet packed with Brotli" }.into());
    }

    // The titles count as the first line.
    let columns = metadata.file_metadata().schema_descr().columns();
    let batch = TypedRows::new(columns.iter().map(|column| Column::new(column)), 0, 2);
    let rows = Rows {
        name: name.clone(),
        metadata,
        open_chunk,
        has_read_titles: false,
        next_group: 0,
        left_in_group: 0,
        batch,
    };
    Ok(Sheet::new(&name, b',', rows))
}
