//! One column of a Parquet file, decoded a batch of rows at a time.

use bytes::Bytes;
use jiff::Timestamp;
use jiff::tz::Offset;
use parquet::basic::{ConvertedType, LogicalType, TimeUnit};
use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::data_type::{ByteArray, DataType};
use parquet::errors::{ParquetError, Result};
use parquet::schema::types::ColumnDescriptor;

use super::parquet_pages::Chunk;
use super::typed::{Spellings, TypedColumn, spell_time};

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

/// One batch of a column, with a place for every row in the one vector that is used.
#[derive(Default)]
struct Batch {
    numbers: Vec<f64>,
    integers: Vec<i64>,
    texts: Vec<ByteArray>,
    /// Places in the dictionary of texts.
    places: Vec<i32>,
    /// How deeply each row is defined; empty if none is null.
    levels: Vec<i16>,
}

pub(super) struct Column {
    kind: Kind,
    /// The level of a row that has a value.
    defined: i16,
    reader: Option<ColumnReader>,
    dictionary: Option<Vec<Bytes>>,
    batch: Batch,
}

fn decode<T: DataType>(
    reader: &mut ColumnReaderImpl<T>,
    rows: usize,
    levels: &mut Vec<i16>,
    values: &mut Vec<T::T>,
) -> Result<()> {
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
) -> Result<std::vec::IntoIter<T::T>> {
    let mut values = Vec::with_capacity(rows);
    decode(reader, rows, levels, &mut values).map(|()| values.into_iter())
}

/// A big-endian integer in two's complement.
fn from_big_endian(bytes: &[u8]) -> f64 {
    let start = if bytes.first().is_some_and(|first| first & 0x80 != 0) { -1 } else { 0 };
    bytes.iter().fold(start, |sum: i128, &byte| sum << 8 | i128::from(byte)) as f64
}

/// Moves the values, which were decoded without their nulls, to their rows.
fn spread<T: Clone>(values: &mut Vec<T>, levels: &[i16], defined: i16, null: T) {
    let mut unplaced = values.len();
    if unplaced == 0 {
        return;
    }
    values.resize(levels.len(), null);
    for row in (0..levels.len()).rev().filter(|&row| levels[row] == defined) {
        unplaced = unplaced.saturating_sub(1);
        values.swap(unplaced, row);
    }
}

impl Column {
    pub fn new(column: &ColumnDescriptor) -> Self {
        Self {
            kind: Kind::of(column),
            defined: column.max_def_level(),
            reader: None,
            dictionary: None,
            batch: Batch::default(),
        }
    }

    pub fn is_read(&self) -> bool {
        self.kind != Kind::Unread
    }

    /// Goes on to its chunk in the next group of rows.
    pub fn start(&mut self, chunk: Chunk) {
        self.reader = Some(chunk.reader);
        self.dictionary = chunk.dictionary;
    }

    pub fn read_batch(&mut self, rows: usize) -> Result<()> {
        let Batch { numbers, integers, texts, places, levels } = &mut self.batch;
        numbers.clear();
        integers.clear();
        texts.clear();
        places.clear();
        levels.clear();

        match &mut self.reader {
            None => {}
            Some(ColumnReader::Int32ColumnReader(reader)) if self.dictionary.is_some() => {
                decode(reader, rows, levels, places)?
            }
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

        if numbers.len() + integers.len() + texts.len() + places.len() == rows {
            levels.clear();
        } else {
            spread(numbers, levels, self.defined, f64::NAN);
            spread(integers, levels, self.defined, 0);
            spread(texts, levels, self.defined, ByteArray::from(Bytes::new()));
            spread(places, levels, self.defined, i32::MAX);
        }
        Ok(())
    }

    #[inline(always)]
    fn is_null(&self, index: usize) -> bool {
        self.batch.levels.get(index).is_some_and(|&level| level != self.defined)
    }
}

impl TypedColumn for Column {
    fn floats(&self) -> Option<&[f64]> {
        Some(&self.batch.numbers[..]).filter(|numbers| !numbers.is_empty())
    }

    fn stores_text(&self) -> bool {
        !self.batch.texts.is_empty() || !self.batch.places.is_empty()
    }

    #[inline(always)]
    fn number(&self, index: usize) -> f64 {
        if let Some(&number) = self.batch.numbers.get(index) {
            return number;
        }
        match self.batch.integers.get(index) {
            Some(&integer) if matches!(self.kind, Kind::Plain) && !self.is_null(index) => integer as f64,
            _ => f64::NAN,
        }
    }

    #[inline(always)]
    fn text(&self, index: usize) -> Option<&[u8]> {
        match &self.dictionary {
            Some(dictionary) => Some(dictionary.get(*self.batch.places.get(index)? as usize)?),
            None => self.batch.texts.get(index).map(ByteArray::data),
        }
    }

    #[inline(always)]
    fn spell(&self, index: usize, spellings: &mut Spellings) -> Option<usize> {
        if self.is_null(index) {
            return None;
        } else if let Some(&integer) = self.batch.integers.get(index) {
            return Some(spellings.place(integer, move || self.kind.spell(integer)));
        }
        let number = *self.batch.numbers.get(index)?;
        Some(spellings.place(number.to_bits().cast_signed(), move || number.to_string()))
    }
}
