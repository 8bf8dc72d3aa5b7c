//! Parquet files. The `parquet` crate decodes them to Arrow's batches, which are handed on as rows.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arrow_schema::{DataType, Field, FieldRef, Fields, Schema};
use bytes::Bytes;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use parquet::basic::Compression;
use parquet::errors::Result as ParquetResult;
use parquet::file::metadata::ParquetMetaData;
use parquet::file::reader::ChunkReader;

use super::arrow_column::Column;
use super::batches::{Batches, batch_rows};
use super::stream::{Seekable, expansion_limit};
use super::{Stream, damaged, partitions};
use crate::base::error::Result;
use crate::exports::cells::sheet::{Sheet, check_columns};
use crate::exports::fault::Fault;
use crate::exports::titles::words::Words;

/// What pandas calls an index that has no name, before its number.
const UNNAMED_INDEX: &str = "__index_level_";

/// The `parquet` crate panics on some damage that it does not check for.
fn guarded<T>(name: &str, work: impl FnOnce() -> ParquetResult<T>) -> Result<T> {
    let outcome = catch_unwind(AssertUnwindSafe(work))
        .map_err(|_| damaged(name, "Parquet", "its pages contradict each other"))?;
    outcome.map_err(|error| damaged(name, "Parquet", error))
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

fn open_file(name: &str, file: impl ChunkReader + 'static) -> Result<Batches<'static>> {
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

    let mut reader = guarded(name, || {
        let options = ArrowReaderOptions::new().with_schema(schema(metadata)?.into());
        ParquetRecordBatchReaderBuilder::new_with_metadata(
            file,
            ArrowReaderMetadata::try_new(metadata.clone(), options)?,
        )
        .with_batch_size(batch_rows(decoded.len()))
        .with_projection(ProjectionMask::leaves(stored, decoded))
        .build()
    })?;

    let name = name.to_owned();
    let batches = std::iter::from_fn(move || guarded(&name, || Ok(reader.next().transpose()?)).transpose());
    Ok(Batches::new(titles, 1, columns, batches))
}

pub(super) fn open(stream: Stream<'_>) -> Result<Sheet<'static>> {
    let name = stream.name.clone();
    let rows = match stream.into_seekable()? {
        Seekable::File(file) => open_file(&name, file),
        Seekable::Memory(bytes) => open_file(&name, Bytes::from(bytes)),
    };
    Ok(Sheet::new(&name, b',', rows?))
}
