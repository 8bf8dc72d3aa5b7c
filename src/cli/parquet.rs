//! Results as a Parquet file.

use std::io;
use std::path::PathBuf;

use arrow_array::RecordBatch;
use arrow_schema::DataType;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::basic::Compression;
use parquet::errors::{ParquetError, Result as ParquetResult};
use parquet::file::properties::WriterProperties;

use super::output::Sink;
use crate::{Error, Result};

/// The rows that are held before they are written as a group: some 10 MB, and a size that readers like.
const GROUP_ROWS: usize = 1 << 17;

pub struct ParquetFile {
    path: PathBuf,
    /// Until the first rows have shown the columns.
    sink: Option<Sink>,
    writer: Option<ArrowWriter<Sink>>,
}

fn writer(sink: Sink, batch: &RecordBatch) -> ParquetResult<ArrowWriter<Sink>> {
    // Measured numbers do not repeat, so a dictionary of them only costs time.
    let mut properties = WriterProperties::builder()
        .set_compression(Compression::SNAPPY)
        .set_max_row_group_row_count(Some(GROUP_ROWS));
    for field in batch.schema_ref().fields().iter().filter(|field| *field.data_type() == DataType::Float64) {
        properties = properties.set_column_dictionary_enabled(field.name().as_str().into(), false);
    }

    // With Arrow's own schema, pandas would read each column of names as a category.
    let options =
        ArrowWriterOptions::new().with_properties(properties.build()).with_skip_arrow_metadata(true);
    ArrowWriter::try_new_with_options(sink, batch.schema(), options)
}

impl ParquetFile {
    pub fn new(sink: Sink) -> Self {
        Self { path: sink.path().into(), sink: Some(sink), writer: None }
    }

    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        if let Some(sink) = self.sink.take() {
            self.writer = Some(writer(sink, batch).map_err(|error| self.error(error))?);
        }
        self.writer.as_mut().map_or(Ok(()), |writer| writer.write(batch)).map_err(|error| self.error(error))
    }

    pub fn finish(mut self) -> Result<()> {
        let sink = self.writer.take().map(ArrowWriter::into_inner).transpose();
        sink.map_err(|error| self.error(error))?.map_or(Ok(()), Sink::finish)
    }

    fn error(&self, error: ParquetError) -> Error {
        let source = match error {
            ParquetError::External(cause) => {
                cause.downcast::<io::Error>().map_or_else(io::Error::other, |cause| *cause)
            }
            other => io::Error::other(other),
        };
        Error::io(&self.path, source)
    }
}
