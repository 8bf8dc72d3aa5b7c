//! Parquet files. Columns are decoded a batch at a time, and handed on as rows.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use bytes::Bytes;
use jiff::Timestamp;
use jiff::tz::Offset;
use parquet::basic::{ConvertedType, LogicalType, TimeUnit};
use parquet::column::page::PageReader;
use parquet::column::reader::{ColumnReader, ColumnReaderImpl, get_column_reader};
use parquet::data_type::{ByteArray, DataType};
use parquet::errors::{ParquetError, Result as ParquetResult};
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData, ParquetMetaDataReader};
use parquet::file::reader::ChunkReader;
use parquet::schema::types::ColumnDescriptor;

use super::frame::spell_time;
use super::parquet_pages::pages;
use super::stream::Seekable;
use super::{Stream, damaged};
use crate::error::Result;
use crate::meters::sheet::{Row, RowSource, Sheet};

/// The rows that are decoded at a time. They stay in the processor's cache.
const BATCH_ROWS: usize = 4096;

const NANOSECONDS_A_DAY: i128 = 86_400_000_000_000;

/// What a column's integers or bytes stand for.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Plain,
    /// So many of this power of ten's parts.
    Decimal(i32),
    /// Ticks of so many nanoseconds since 1970, in UTC or on a wall clock.
    Instant {
        tick: i128,
        is_utc: bool,
    },
    Date,
    Clock {
        tick: i128,
    },
    /// A list, or bytes that are no text. Its cells are empty.
    Unread,
}

impl Kind {
    fn of(column: &ColumnDescriptor) -> Self {
        let tick = |unit: &TimeUnit| match unit {
            TimeUnit::MILLIS => 1_000_000,
            TimeUnit::MICROS => 1000,
            TimeUnit::NANOS => 1,
        };
        match (column.logical_type_ref(), column.converted_type()) {
            _ if column.max_rep_level() > 0 => Self::Unread,
            (Some(LogicalType::Timestamp(time)), _) => {
                Self::Instant { tick: tick(&time.unit), is_utc: time.is_adjusted_to_u_t_c }
            }
            (Some(LogicalType::Time(time)), _) => Self::Clock { tick: tick(&time.unit) },
            (Some(LogicalType::Float16), _) => Self::Unread,
            (_, ConvertedType::TIMESTAMP_MILLIS) => Self::Instant { tick: 1_000_000, is_utc: true },
            (_, ConvertedType::TIMESTAMP_MICROS) => Self::Instant { tick: 1000, is_utc: true },
            (_, ConvertedType::DATE) => Self::Date,
            (_, ConvertedType::DECIMAL) => Self::Decimal(column.type_scale()),
            _ if column.physical_type() == parquet::basic::Type::INT96 => {
                Self::Instant { tick: 1, is_utc: false }
            }
            _ => Self::Plain,
        }
    }

    fn spell(self, integer: i64) -> String {
        let time = |nanoseconds: i128| {
            Timestamp::from_nanosecond(nanoseconds).ok().map(|at| Offset::UTC.to_datetime(at))
        };
        let spelt = match self {
            Self::Instant { tick, is_utc } => spell_time(i128::from(integer) * tick, is_utc),
            Self::Date => time(i128::from(integer) * NANOSECONDS_A_DAY).map(|at| at.date().to_string()),
            Self::Clock { tick } => time(i128::from(integer) * tick).map(|at| at.time().to_string()),
            _ => Some(integer.to_string()),
        };
        spelt.unwrap_or_else(|| format!("time {integer}"))
    }
}

/// One batch of a column, without its nulls.
#[derive(Default)]
struct Batch {
    numbers: Vec<f64>,
    integers: Vec<i64>,
    texts: Vec<ByteArray>,
    /// For a column that may have nulls, how deeply each row is defined.
    levels: Vec<i16>,
}

struct Column {
    kind: Kind,
    /// The level of a row that has a value.
    defined: i16,
    needs_text: bool,
    reader: Option<ColumnReader>,
    batch: Batch,
    next_value: usize,
    /// The last integer that was spelt. Many rows have the same time.
    spelt: Option<(i64, String)>,
}

fn decode<T: DataType>(
    reader: &mut ColumnReaderImpl<T>,
    rows: usize,
    levels: &mut Vec<i16>,
    values: &mut Vec<T::T>,
) -> ParquetResult<()> {
    let (found, ..) = reader.read_records(rows, Some(levels), None, values)?;
    if found == rows {
        Ok(())
    } else {
        Err(ParquetError::General("a column is shorter than its group of rows".into()))
    }
}

fn decoded<T: DataType>(
    reader: &mut ColumnReaderImpl<T>,
    rows: usize,
    levels: &mut Vec<i16>,
) -> ParquetResult<std::vec::IntoIter<T::T>> {
    let mut values = Vec::with_capacity(rows);
    decode(reader, rows, levels, &mut values).map(|()| values.into_iter())
}

/// A big-endian integer in two's complement.
fn from_big_endian(bytes: &[u8]) -> f64 {
    let start = if bytes.first().is_some_and(|first| first & 0x80 != 0) { -1 } else { 0 };
    bytes.iter().fold(start, |sum: i128, &byte| sum << 8 | i128::from(byte)) as f64
}

impl Column {
    fn read_batch(&mut self, rows: usize) -> ParquetResult<()> {
        let Batch { numbers, integers, texts, levels } = &mut self.batch;
        numbers.clear();
        integers.clear();
        texts.clear();
        levels.clear();
        self.next_value = 0;

        match &mut self.reader {
            None => {}
            Some(ColumnReader::DoubleColumnReader(reader)) => decode(reader, rows, levels, numbers)?,
            Some(ColumnReader::Int64ColumnReader(reader)) => decode(reader, rows, levels, integers)?,
            Some(ColumnReader::ByteArrayColumnReader(reader)) => decode(reader, rows, levels, texts)?,
            Some(ColumnReader::FloatColumnReader(reader)) => {
                numbers.extend(decoded(reader, rows, levels)?.map(f64::from))
            }
            Some(ColumnReader::Int32ColumnReader(reader)) => {
                integers.extend(decoded(reader, rows, levels)?.map(i64::from))
            }
            Some(ColumnReader::BoolColumnReader(reader)) => {
                integers.extend(decoded(reader, rows, levels)?.map(i64::from))
            }
            Some(ColumnReader::Int96ColumnReader(reader)) => {
                integers.extend(decoded(reader, rows, levels)?.map(|time| time.to_nanos()))
            }
            Some(ColumnReader::FixedLenByteArrayColumnReader(reader)) => {
                texts.extend(decoded(reader, rows, levels)?.map(ByteArray::from))
            }
        }

        if let Kind::Decimal(scale) = self.kind {
            let wholes = integers
                .drain(..)
                .map(|whole| whole as f64)
                .chain(texts.drain(..).map(|bytes| from_big_endian(bytes.data())));
            numbers.extend(wholes.map(|whole| whole / 10f64.powi(scale)));
        }
        Ok(())
    }

    /// Adds the cell of the batch's next row.
    #[inline]
    fn push_cell(&mut self, index: usize, row: &mut Row) {
        let Batch { numbers, integers, texts, levels } = &self.batch;
        if levels.get(index).is_some_and(|&level| level < self.defined) {
            return row.push_text(b"");
        }
        let value = self.next_value;
        self.next_value += 1;

        if let Some(&number) = numbers.get(value) {
            if self.needs_text {
                row.push_number(number.to_string().as_bytes(), number)
            } else {
                row.push_number(b"", number)
            }
        } else if let Some(&integer) = integers.get(value) {
            if self.needs_text && self.spelt.as_ref().is_none_or(|(last, _)| *last != integer) {
                self.spelt = Some((integer, self.kind.spell(integer)));
            }
            let text = self.spelt.as_ref().filter(|_| self.needs_text).map_or("", |(_, text)| text);
            row.push_number(
                text.as_bytes(),
                if self.kind == Kind::Plain { integer as f64 } else { f64::NAN },
            );
        } else {
            row.push_text(texts.get(value).map_or(&[], ByteArray::data));
        }
    }
}

type PagesOf = Box<dyn Fn(&ColumnChunkMetaData, usize) -> ParquetResult<Box<dyn PageReader>>>;

struct Rows {
    name: String,
    metadata: ParquetMetaData,
    pages_of: PagesOf,
    columns: Vec<Column>,
    next_group: usize,
    left_in_group: usize,
    /// The rows of the batch that are still to come.
    batch: std::ops::Range<usize>,
    /// The titles count as the first.
    line: usize,
}

/// The `parquet` crate panics on some damage that it does not check for.
fn guarded<T>(name: &str, work: impl FnOnce() -> ParquetResult<T>) -> Result<T> {
    let outcome = catch_unwind(AssertUnwindSafe(work))
        .map_err(|_| damaged(name, "Parquet", "its pages contradict each other"))?;
    outcome.map_err(|error| damaged(name, "Parquet", error))
}

impl Rows {
    /// Decodes the next batch; says whether there is one.
    fn read_batch(&mut self) -> ParquetResult<bool> {
        while self.left_in_group == 0 {
            let Some(group) = self.metadata.row_groups().get(self.next_group) else { return Ok(false) };
            self.next_group += 1;
            self.left_in_group = usize::try_from(group.num_rows())?;
            for (column, chunk) in
                self.columns.iter_mut().zip(group.columns()).filter(|(column, _)| column.kind != Kind::Unread)
            {
                column.reader = Some(get_column_reader(
                    chunk.column_descr_ptr(),
                    (self.pages_of)(chunk, self.left_in_group)?,
                ));
            }
        }

        let rows = self.left_in_group.min(BATCH_ROWS);
        self.columns.iter_mut().try_for_each(|column| column.read_batch(rows))?;
        self.left_in_group -= rows;
        self.batch = 0..rows;
        Ok(self.columns.iter().any(|column| column.reader.is_some()))
    }
}

impl RowSource for Rows {
    fn read(&mut self, row: &mut Row) -> Result<bool> {
        self.line += 1;
        row.clear(self.line);
        if self.line == 1 {
            let schema = self.metadata.file_metadata().schema_descr();
            schema
                .columns()
                .iter()
                .for_each(|column| row.push_text(column.path().parts().join(" ").as_bytes()));
            return Ok(true);
        }

        if self.batch.is_empty() && !guarded(&self.name.clone(), || self.read_batch())? {
            return Ok(false);
        }
        let index = self.batch.next().unwrap_or_default();
        self.columns.iter_mut().for_each(|column| column.push_cell(index, row));
        Ok(true)
    }

    fn need_text_of(&mut self, needed: &[usize]) {
        for (k, column) in self.columns.iter_mut().enumerate() {
            column.needs_text = needed.contains(&k);
        }
    }
}

fn open_chunks<R: ChunkReader + 'static>(file: R) -> ParquetResult<(ParquetMetaData, PagesOf)> {
    let metadata = ParquetMetaDataReader::new().parse_and_finish(&file)?;
    let file = Arc::new(file);
    Ok((metadata, Box::new(move |chunk, rows| pages(file.clone(), chunk, rows))))
}

pub(super) fn open(stream: Stream<'_>) -> Result<Sheet<'static>> {
    let name = stream.name.clone();
    let bytes = stream.into_seekable()?;
    let (metadata, pages_of) = guarded(&name, || match bytes {
        Seekable::File(file) => open_chunks(file),
        Seekable::Memory(bytes) => open_chunks(Bytes::from(bytes)),
    })?;

    let column = |column: &Arc<ColumnDescriptor>| Column {
        kind: Kind::of(column),
        defined: column.max_def_level(),
        needs_text: true,
        reader: None,
        batch: Batch::default(),
        next_value: 0,
        spelt: None,
    };
    let columns = metadata.file_metadata().schema_descr().columns().iter().map(column).collect();
    let rows = Rows {
        name: name.clone(),
        metadata,
        pages_of,
        columns,
        next_group: 0,
        left_in_group: 0,
        batch: 0..0,
        line: 0,
    };
    Ok(Sheet::new(&name, b',', rows))
}
