//! Parquet files. The `parquet` crate decodes them to Arrow's batches, which are handed on as rows.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arrow_schema::{DataType, Field, FieldRef, Fields, Schema};
use bytes::Bytes;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder,
};
use parquet::basic::Compression;
use parquet::errors::Result as ParquetResult;
use parquet::file::metadata::ParquetMetaData;
use parquet::file::reader::ChunkReader;

use super::arrow_column::{self, Column};
use super::stream::{Seekable, expansion_limit};
use super::typed::TypedRows;
use super::{Stream, damaged, partitions};
use crate::error::Result;
use crate::meters::fault::Fault;
use crate::meters::routine::Routine;
use crate::meters::sheet::{Row, RowSource, Sheet, check_columns};
use crate::meters::words::Words;

/// How much is decoded at a time.
struct Settings {
    /// So many cells stay in the processor's cache.
    batch_cells: usize,
    /// With fewer rows, starting on each column of a wide table would cost more than decoding it.
    least_rows: usize,
}

const SETTINGS: Settings = Settings { batch_cells: 32_768, least_rows: 64 };

/// What pandas calls an index that has no name, before its number.
const UNNAMED_INDEX: &str = "__index_level_";

struct Rows {
    name: String,
    /// Until they have been read.
    titles: Option<Vec<String>>,
    batches: ParquetRecordBatchReader,
    batch: TypedRows<Column>,
}

/// The `parquet` crate panics on some damage that it does not check for.
fn guarded<T>(name: &str, work: impl FnOnce() -> ParquetResult<T>) -> Result<T> {
    let outcome = catch_unwind(AssertUnwindSafe(work))
        .map_err(|_| damaged(name, "Parquet", "its pages contradict each other"))?;
    outcome.map_err(|error| damaged(name, "Parquet", error))
}

impl Rows {
    /// Whether a row is left, which is then in the batch.
    fn has_next(&mut self) -> Result<bool> {
        while self.batch.rest.is_empty() {
            let Some(next) = guarded(&self.name, || Ok(self.batches.next().transpose()?))? else {
                return Ok(false);
            };
            for (column, array) in self.batch.columns_mut().zip(arrow_column::leaves(next.columns())) {
                *column = Column::new(&array);
            }
            self.batch.rest = 0..next.num_rows();
        }
        Ok(true)
    }
}

impl RowSource for Rows {
    fn read(&mut self, row: &mut Row) -> Result<bool> {
        let Some(titles) = self.titles.take() else { return Ok(self.has_next()? && self.batch.read(row)) };
        row.clear(1);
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

/// The type in which a column is decoded. Names and times repeat, so texts stay in their dictionary.
fn decoded_as(field: &FieldRef) -> Field {
    let wanted = match field.data_type() {
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(decoded_as).collect()),
        text @ (DataType::Utf8 | DataType::Binary) => {
            DataType::Dictionary(DataType::Int32.into(), text.clone().into())
        }
        other => other.clone(),
    };
    field.as_ref().clone().with_data_type(wanted)
}

/// The file's columns in Parquet's own types, without the many variants that Arrow's writers ask for.
///
/// A time of type INT96 has no word on its zone. Spark and Hive write it in UTC, and only Arrow says if it is not.
fn schema(metadata: &Arc<ParquetMetaData>) -> ParquetResult<Schema> {
    let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
    let plain = ArrowReaderMetadata::try_new(metadata.clone(), options)?;
    let mut fields: Vec<Field> = plain.schema().fields().iter().map(decoded_as).collect();

    let about = metadata.file_metadata();
    let is_from_arrow =
        about.key_value_metadata().into_iter().flatten().any(|pair| pair.key == "ARROW:schema");
    let stated = ArrowReaderMetadata::try_new(metadata.clone(), ArrowReaderOptions::new())?;
    for (leaf, column) in about.schema_descr().columns().iter().enumerate() {
        let root = about.schema_descr().get_column_root_idx(leaf);
        if let DataType::Timestamp(unit, _) = *fields[root].data_type()
            && column.physical_type() == parquet::basic::Type::INT96
            && (!is_from_arrow
                || matches!(stated.schema().field(root).data_type(), DataType::Timestamp(_, Some(_))))
        {
            fields[root].set_data_type(DataType::Timestamp(unit, Some("UTC".into())));
        }
    }
    Ok(Schema::new(fields))
}

fn check_packing(name: &str, metadata: &ParquetMetaData, packed: u64) -> Result<(), Fault> {
    let limit = expansion_limit(packed);
    for chunk in metadata.row_groups().iter().flat_map(|group| group.columns()) {
        if matches!(chunk.compression(), Compression::BROTLI(_)) {
            return Err(Fault::Unsupported { file: name.into(), kind: "Parquet packed with Brotli" });
        } else if chunk.uncompressed_size().unsigned_abs() > limit {
            return Err(Fault::Expands { file: name.into(), bytes: limit });
        }
    }
    Ok(())
}

/// A lone unnamed index of whole numbers only counts the rows. With its title, it could pass for a meter.
fn untitle_row_numbers(titles: &mut [String], fields: &Fields) {
    let indices: Vec<&FieldRef> =
        fields.iter().filter(|field| field.name().starts_with(UNNAMED_INDEX)).collect();
    if let [only] = indices[..]
        && only.data_type().is_integer()
    {
        titles.iter_mut().filter(|title| *title == only.name()).for_each(String::clear);
    }
}

fn open_file(name: &str, file: impl ChunkReader + 'static) -> Result<Rows> {
    let found = guarded(name, || {
        ArrowReaderMetadata::load(&file, ArrowReaderOptions::new().with_skip_arrow_metadata(true))
    })?;
    let (metadata, fields) = (found.metadata(), found.schema().fields());
    let stored = found.parquet_schema();
    check_columns(stored.num_columns())?;
    check_packing(name, metadata, file.len())?;

    // A list holds no reading of its row. It is not decoded, and follows the others as an empty column.
    let (decoded, lists): (Vec<usize>, Vec<usize>) =
        (0..stored.num_columns()).partition(|&leaf| stored.column(leaf).max_rep_level() == 0);
    let title = |&leaf: &usize| stored.column(leaf).path().parts().join(" ");
    let mut titles: Vec<String> = decoded.iter().chain(&lists).map(title).collect();
    let mut columns: Vec<Column> = titles.iter().map(|_| Column::Empty).collect();
    untitle_row_numbers(&mut titles, fields);

    // The folders give more columns. Those that only sort stamped rows by year or month add nothing.
    let has_stamps = fields.iter().any(|field| matches!(field.data_type(), DataType::Timestamp(..)));
    for (key, value) in partitions::of(name) {
        let only_sorts = has_stamps && Words::of(&key).are_all("year month day hour");
        if !only_sorts && !titles.iter().any(|title| title.eq_ignore_ascii_case(&key)) {
            titles.push(key);
            columns.push(Column::Constant(value));
        }
    }

    let batches = guarded(name, || {
        let options = ArrowReaderOptions::new().with_schema(schema(metadata)?.into());
        ParquetRecordBatchReaderBuilder::new_with_metadata(
            file,
            ArrowReaderMetadata::try_new(metadata.clone(), options)?,
        )
        .with_batch_size((SETTINGS.batch_cells / decoded.len().max(1)).max(SETTINGS.least_rows))
        .with_projection(ProjectionMask::leaves(stored, decoded))
        .build()
    })?;

    // The titles count as the first line.
    let batch = TypedRows::new(columns.into_iter(), 0, 2);
    Ok(Rows { name: name.into(), titles: Some(titles), batches, batch })
}

pub(super) fn open(stream: Stream<'_>) -> Result<Sheet<'static>> {
    let name = stream.name.clone();
    let rows = match stream.into_seekable()? {
        Seekable::File(file) => open_file(&name, file),
        Seekable::Memory(bytes) => open_file(&name, Bytes::from(bytes)),
    };
    Ok(Sheet::new(&name, b',', rows?))
}
