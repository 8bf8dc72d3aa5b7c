//! Results as a Parquet file. The first group of rows shows the type of each column.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use arrow_array::{ArrayRef, Float64Array, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray};
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::errors::{ParquetError, Result as ParquetResult};
use parquet::file::properties::WriterProperties;
use phaseless::{Error, Result};

use super::output::Sink;
use super::table::{Cell, Stamp};

/// The rows that are held before they are written as a group: some 50 MB, and the size that readers like.
const GROUP_ROWS: usize = 1 << 17;

#[derive(Clone)]
enum Value {
    Count(i64),
    Number(f64),
    Time(Stamp),
    Text(Arc<str>),
}

/// A column of numbers can hold counts too, and one of texts both.
#[derive(Clone, Copy, PartialEq, PartialOrd, Eq, Ord)]
enum Kind {
    Counts,
    Numbers,
    Times { is_utc: bool },
    Texts,
}

impl Value {
    fn kind(&self) -> Kind {
        match self {
            Self::Count(_) => Kind::Counts,
            Self::Number(_) => Kind::Numbers,
            Self::Time(stamp) => Kind::Times { is_utc: stamp.is_utc },
            Self::Text(_) => Kind::Texts,
        }
    }

    fn whole(&self) -> Option<i64> {
        match self {
            Self::Count(count) => Some(*count),
            Self::Time(stamp) => Some(stamp.microseconds),
            _ => None,
        }
    }

    fn number(&self) -> Option<f64> {
        if let Self::Number(number) = self { Some(*number) } else { self.whole().map(|count| count as f64) }
    }

    fn text(&self) -> Option<Arc<str>> {
        if let Self::Text(text) = self { Some(text.clone()) } else { Some(self.number()?.to_string().into()) }
    }
}

/// Rows, column by column.
#[derive(Clone, Default)]
pub struct Columns(Vec<(String, Vec<Option<Value>>)>);

impl Columns {
    pub fn new(titles: &[&str]) -> Self {
        Self(titles.iter().map(|title| (title.to_string(), Vec::new())).collect())
    }

    pub fn push<'a>(&mut self, mut cells: impl Iterator<Item = Cell<'a>>) {
        for (_, values) in &mut self.0 {
            values.push(cells.next().and_then(|cell| match cell {
                Cell::Text(text) | Cell::Plain(text) => Some(Value::Text(text.into())),
                Cell::Number(number) => Some(Value::Number(number)),
                Cell::Count(count) => Some(Value::Count(count as i64)),
                Cell::Time(stamp) => Some(Value::Time(stamp)),
                Cell::Empty => None,
            }));
        }
    }

    fn rows(&self) -> usize {
        self.0.first().map_or(0, |(_, values)| values.len())
    }
}

fn kind_of(values: &[Option<Value>]) -> Option<Kind> {
    values.iter().flatten().map(Value::kind).max()
}

fn array(values: &[Option<Value>], kind: Kind) -> ParquetResult<ArrayRef> {
    if kind_of(values) > Some(kind) {
        return Err(ParquetError::General("a column changes its type after the first group of rows".into()));
    }
    let cells = values.iter().map(Option::as_ref);
    Ok(match kind {
        Kind::Counts => Arc::new(Int64Array::from_iter(cells.map(|cell| cell?.whole()))),
        Kind::Numbers => Arc::new(Float64Array::from_iter(cells.map(|cell| cell?.number()))),
        Kind::Times { is_utc } => {
            let times = TimestampMicrosecondArray::from_iter(cells.map(|cell| cell?.whole()));
            Arc::new(times.with_timezone_opt(is_utc.then_some("UTC")))
        }
        Kind::Texts => Arc::new(StringArray::from_iter(cells.map(|cell| cell?.text()))),
    })
}

pub struct ParquetFile {
    path: PathBuf,
    /// Until the first group of rows is written.
    sink: Option<Sink>,
    writer: Option<ArrowWriter<Sink>>,
    kinds: Vec<Kind>,
    waiting: Columns,
}

impl ParquetFile {
    pub fn new(sink: Sink) -> Self {
        let path = sink.path().into();
        Self { path, sink: Some(sink), writer: None, kinds: Vec::new(), waiting: Columns::default() }
    }

    pub fn write(&mut self, rows: &Columns) -> Result<()> {
        if self.waiting.0.is_empty() {
            self.waiting = rows.clone();
        } else {
            for ((_, own), (_, more)) in self.waiting.0.iter_mut().zip(&rows.0) {
                own.extend_from_slice(more);
            }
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

    fn write_group(&mut self) -> ParquetResult<()> {
        let columns = &mut self.waiting.0;
        if self.kinds.is_empty() {
            self.kinds = columns.iter().map(|(_, values)| kind_of(values).unwrap_or(Kind::Numbers)).collect();
        }

        // Measured numbers do not repeat, so a dictionary of them only costs time.
        let mut properties = WriterProperties::builder().set_compression(Compression::SNAPPY);
        let mut arrays = Vec::new();
        for ((title, values), &kind) in columns.iter_mut().zip(&self.kinds) {
            properties =
                properties.set_column_dictionary_enabled(title.as_str().into(), kind != Kind::Numbers);
            arrays.push((title.as_str(), array(values, kind)?, true));
            values.clear();
        }
        let batch = RecordBatch::try_from_iter_with_nullable(arrays)?;

        if let Some(sink) = self.sink.take() {
            self.writer = Some(ArrowWriter::try_new(sink, batch.schema(), Some(properties.build()))?);
        }
        self.writer.as_mut().map_or(Ok(()), |writer| writer.write(&batch).and_then(|()| writer.flush()))
    }

    pub fn finish(mut self) -> Result<()> {
        let sink =
            self.write_group().and_then(|()| self.writer.take().map(ArrowWriter::into_inner).transpose());
        sink.map_err(|error| self.error(error))?.map_or(Ok(()), Sink::finish)
    }
}
