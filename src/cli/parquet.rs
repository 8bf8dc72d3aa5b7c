//! Results as a Parquet file. A column holds text if any of its cells does, and otherwise numbers.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use parquet::basic::{Compression, LogicalType, Repetition, Type as Physical};
use parquet::data_type::{ByteArray, ByteArrayType, DoubleType, Int64Type};
use parquet::errors::{ParquetError, Result as ParquetResult};
use parquet::file::properties::WriterProperties;
use parquet::file::writer::{SerializedColumnWriter, SerializedFileWriter};
use parquet::schema::types::Type;
use phaseless::{Error, Result};

use super::output::Sink;
use super::table::Cell;

/// The rows that are held before they are written as a group: some 50 MB, and the size that readers like.
const GROUP_ROWS: usize = 1 << 17;

#[derive(Clone)]
enum Value {
    Empty,
    Count(i64),
    Number(f64),
    Text(ByteArray),
}

/// A later kind can hold the values of an earlier one.
#[derive(Clone, Copy, PartialEq, PartialOrd, Eq, Ord)]
enum Kind {
    Counts,
    Numbers,
    Texts,
}

impl Value {
    fn kind(&self) -> Option<Kind> {
        match self {
            Self::Empty => None,
            Self::Count(_) => Some(Kind::Counts),
            Self::Number(_) => Some(Kind::Numbers),
            Self::Text(_) => Some(Kind::Texts),
        }
    }

    fn number(&self) -> Option<f64> {
        match *self {
            Self::Count(count) => Some(count as f64),
            Self::Number(number) => Some(number),
            _ => None,
        }
    }

    fn text(&self) -> Option<ByteArray> {
        match self {
            Self::Text(text) => Some(text.clone()),
            _ => self.number().map(|number| number.to_string().into_bytes().into()),
        }
    }
}

/// Rows, column by column.
#[derive(Clone, Default)]
pub struct Columns(Vec<(String, Vec<Value>)>);

impl Columns {
    pub fn new(titles: &[&str]) -> Self {
        Self(titles.iter().map(|title| (title.to_string(), Vec::new())).collect())
    }

    pub fn push<'a>(&mut self, mut cells: impl Iterator<Item = Cell<'a>>) {
        for (_, values) in &mut self.0 {
            let value = match (cells.next(), values.last()) {
                // The rows of one time share its text.
                (Some(Cell::Text(text) | Cell::Plain(text)), Some(Value::Text(last)))
                    if last.data() == text.as_bytes() =>
                {
                    Value::Text(last.clone())
                }
                (Some(Cell::Text(text) | Cell::Plain(text)), _) => Value::Text(text.into()),
                (Some(Cell::Number(number)), _) => Value::Number(number),
                (Some(Cell::Count(count)), _) => Value::Count(count as i64),
                (Some(Cell::Empty) | None, _) => Value::Empty,
            };
            values.push(value);
        }
    }

    fn rows(&self) -> usize {
        self.0.first().map_or(0, |(_, values)| values.len())
    }
}

fn kind_of(values: &[Value]) -> Option<Kind> {
    values.iter().filter_map(Value::kind).max()
}

fn write_column(mut writer: SerializedColumnWriter<'_>, values: &[Value], kind: Kind) -> ParquetResult<()> {
    if kind_of(values) > Some(kind) {
        return Err(ParquetError::General("a column changes its type after the first group of rows".into()));
    }
    let levels: Vec<i16> = values.iter().map(|value| i16::from(value.kind().is_some())).collect();
    let numbers = || values.iter().filter_map(Value::number);
    match kind {
        Kind::Counts => {
            let counts: Vec<i64> = numbers().map(|count| count as i64).collect();
            writer.typed::<Int64Type>().write_batch(&counts, Some(&levels), None)
        }
        Kind::Numbers => {
            writer.typed::<DoubleType>().write_batch(&numbers().collect::<Vec<_>>(), Some(&levels), None)
        }
        Kind::Texts => {
            let texts: Vec<ByteArray> = values.iter().filter_map(Value::text).collect();
            writer.typed::<ByteArrayType>().write_batch(&texts, Some(&levels), None)
        }
    }?;
    writer.close()
}

pub struct ParquetFile {
    path: PathBuf,
    /// Until the first group of rows has shown the type of each column.
    sink: Option<Sink>,
    writer: Option<SerializedFileWriter<Sink>>,
    kinds: Vec<Kind>,
    waiting: Columns,
}

impl ParquetFile {
    pub fn new(sink: Sink) -> Self {
        Self {
            path: sink.path().into(),
            sink: Some(sink),
            writer: None,
            kinds: Vec::new(),
            waiting: Columns::default(),
        }
    }

    pub fn write(&mut self, rows: &Columns) -> Result<()> {
        if self.waiting.0.is_empty() {
            self.waiting = rows.clone();
        } else {
            self.waiting
                .0
                .iter_mut()
                .zip(&rows.0)
                .for_each(|((_, own), (_, more))| own.extend_from_slice(more));
        }
        if self.waiting.rows() >= GROUP_ROWS {
            self.write_group().map_err(|error| self.error(error))?;
        }
        Ok(())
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

    fn start(&mut self, sink: Sink) -> ParquetResult<SerializedFileWriter<Sink>> {
        let mut fields = Vec::new();
        let mut properties = WriterProperties::builder().set_compression(Compression::SNAPPY);
        for (title, values) in &self.waiting.0 {
            let kind = kind_of(values).unwrap_or(Kind::Numbers);
            let field = match kind {
                Kind::Counts => Type::primitive_type_builder(title, Physical::INT64),
                Kind::Numbers => Type::primitive_type_builder(title, Physical::DOUBLE),
                Kind::Texts => Type::primitive_type_builder(title, Physical::BYTE_ARRAY)
                    .with_logical_type(Some(LogicalType::String)),
            };
            fields.push(Arc::new(field.with_repetition(Repetition::OPTIONAL).build()?));
            properties =
                properties.set_column_dictionary_enabled(title.as_str().into(), kind != Kind::Numbers);
            self.kinds.push(kind);
        }
        let schema = Type::group_type_builder("schema").with_fields(fields).build()?;
        SerializedFileWriter::new(sink, Arc::new(schema), Arc::new(properties.build()))
    }

    fn write_group(&mut self) -> ParquetResult<()> {
        if let Some(sink) = self.sink.take() {
            self.writer = Some(self.start(sink)?);
        }
        let Some(writer) = self.writer.as_mut().filter(|_| self.waiting.rows() > 0) else { return Ok(()) };

        let mut group = writer.next_row_group()?;
        for ((_, values), &kind) in self.waiting.0.iter_mut().zip(&self.kinds) {
            group.next_column()?.map_or(Ok(()), |column| write_column(column, values, kind))?;
            values.clear();
        }
        group.close().map(drop)
    }

    pub fn finish(mut self) -> Result<()> {
        let sink = self
            .write_group()
            .and_then(|()| self.writer.take().map(SerializedFileWriter::into_inner).transpose());
        sink.map_err(|error| self.error(error))?.map_or(Ok(()), Sink::finish)
    }
}
