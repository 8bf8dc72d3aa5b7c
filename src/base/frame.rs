//! The one table, for readings and for results: Arrow's record batch.

use std::panic::AssertUnwindSafe;
use std::sync::{Arc, OnceLock};

use arrow_array::cast::AsArray;
use arrow_array::types::{Float64Type, Int32Type, Int64Type, TimestampMicrosecondType};
use arrow_array::{
    Array, ArrayRef, DictionaryArray, Float64Array, Int32Array, Int64Array, RecordBatch, StringArray,
    TimestampMicrosecondArray,
};
use arrow_schema::{DataType, Schema, TimeUnit};

use crate::base::error::{Error, Result};

/// The cells of one column in plain vectors, for programs that do not use Arrow.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Column {
    /// NaN stands for none.
    Numbers(Vec<f64>),
    /// Whole numbers, which may be ids too long for a float.
    Integers(Vec<Option<i64>>),
    /// Texts that repeat.
    Texts {
        /// Each text, usually once.
        texts: Vec<String>,
        /// For each row an index into those. One beyond them stands for none.
        rows: Vec<u32>,
    },
    /// Time stamps.
    Times {
        /// Since the start of 1970. `i64::MIN` stands for none.
        microseconds: Vec<i64>,
        /// Whether they count in UTC, and not on a wall clock in an unknown zone.
        is_utc: bool,
    },
}

/// Numbers with a null for each that is not finite.
pub(crate) fn number_array(numbers: Vec<f64>) -> ArrayRef {
    let has_gaps = numbers.iter().fold(false, |found, number| found | !number.is_finite());
    let nulls = has_gaps.then(|| numbers.iter().map(|number| number.is_finite()).collect());
    Arc::new(Float64Array::new(numbers.into(), nulls))
}

/// For each row one of these texts, or a null.
pub(crate) fn text_array(texts: &[String], rows: impl Iterator<Item = Option<usize>>) -> ArrayRef {
    let rows =
        Int32Array::from_iter(rows.map(|row| row.filter(|&row| row < texts.len()).map(|row| row as i32)));
    Arc::new(DictionaryArray::new(rows, Arc::new(StringArray::from_iter_values(texts))))
}

impl Column {
    fn into_array(self) -> ArrayRef {
        match self {
            // An infinite reading is kept, so that it is refused.
            Self::Numbers(numbers) => Arc::new(Float64Array::from_iter(
                numbers.into_iter().map(|x| Some(x).filter(|x| !x.is_nan())),
            )),
            Self::Integers(integers) => Arc::new(Int64Array::from(integers)),
            Self::Texts { texts, rows } => text_array(&texts, rows.into_iter().map(|row| Some(row as usize))),
            Self::Times { microseconds, is_utc } => {
                let times = microseconds.into_iter().map(|time| Some(time).filter(|&time| time != i64::MIN));
                Arc::new(
                    TimestampMicrosecondArray::from_iter(times).with_timezone_opt(is_utc.then_some("UTC")),
                )
            }
        }
    }

    fn of_array(array: &ArrayRef) -> Option<Self> {
        Some(match array.data_type() {
            DataType::Float64 => Self::Numbers(
                array.as_primitive::<Float64Type>().iter().map(|x| x.unwrap_or(f64::NAN)).collect(),
            ),
            DataType::Int64 => Self::Integers(array.as_primitive::<Int64Type>().iter().collect()),
            DataType::Timestamp(TimeUnit::Microsecond, zone) => {
                let times = array.as_primitive::<TimestampMicrosecondType>().iter();
                Self::Times {
                    microseconds: times.map(|time| time.unwrap_or(i64::MIN)).collect(),
                    is_utc: zone.is_some(),
                }
            }
            _ => {
                let array = array.as_dictionary_opt::<Int32Type>()?;
                let texts = array.values().as_string_opt::<i32>()?.iter();
                Self::Texts {
                    texts: texts.map(|text| text.unwrap_or_default().to_owned()).collect(),
                    rows: array.keys_iter().map(|row| row.map_or(u32::MAX, |row| row as u32)).collect(),
                }
            }
        })
    }
}

/// Columns of one length, with their titles. It is an Arrow [`RecordBatch`], and passes to and from one with no copy.
///
/// ```
/// use phaseless::{Column, Frame, ReadOptions, Readings};
///
/// let times = Column::Times { microseconds: vec![0, 900_000_000], is_utc: true };
/// let meters = Column::Texts { texts: vec!["far.1".into()], rows: vec![0, 0] };
/// let kilovolts = Column::Numbers(vec![2.25, 2.5]);
/// let frame = Frame::new([("time", times), ("meter", meters), ("voltage (kV)", kilovolts)])?;
///
/// let readings = Readings::from_frame("my frame", &frame, &ReadOptions::default())?;
/// assert_eq!(readings.frame().column("volts"), Some(&Column::Numbers(vec![2250.0, 2500.0])));
/// # Ok::<(), phaseless::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Frame {
    /// Arrow's arrays never change, so a panic cannot leave one half changed.
    arrow: Arc<AssertUnwindSafe<Arrays>>,
    /// Made when [`Frame::column`] first asks for them.
    columns: OnceLock<Vec<Option<Column>>>,
}

#[derive(Debug)]
struct Arrays {
    batch: RecordBatch,
    /// The same with times as the readings write them, where it has any.
    as_written: Option<RecordBatch>,
}

impl From<RecordBatch> for Frame {
    fn from(batch: RecordBatch) -> Self {
        Self::of(Arrays { batch, as_written: None })
    }
}

impl Default for Frame {
    fn default() -> Self {
        RecordBatch::new_empty(Schema::empty().into()).into()
    }
}

impl PartialEq for Frame {
    fn eq(&self, other: &Self) -> bool {
        self.arrow() == other.arrow()
    }
}

/// A batch with one more column, which must be as long as the others.
fn joined(batch: &RecordBatch, title: &str, cells: ArrayRef) -> RecordBatch {
    let titles = batch.schema_ref().fields().iter().map(|field| field.name().as_str());
    let columns = titles.zip(batch.columns().iter().cloned()).chain([(title, cells)]);
    RecordBatch::try_from_iter_with_nullable(columns.map(|(title, cells)| (title, cells, true)))
        .expect("the columns of a result are of one length")
}

impl Frame {
    fn of(arrays: Arrays) -> Self {
        Self { arrow: Arc::new(AssertUnwindSafe(arrays)), columns: OnceLock::new() }
    }

    /// From each column's title and cells.
    ///
    /// # Errors
    /// [`Error::Input`] if their lengths differ.
    pub fn new(columns: impl IntoIterator<Item = (impl Into<String>, Column)>) -> Result<Self> {
        let arrays = Vec::from_iter(
            columns.into_iter().map(|(title, cells)| (title.into(), cells.into_array(), true)),
        );
        let rows = arrays.first().map_or(0, |(_, cells, _)| cells.len());
        if let Some((title, cells, _)) = arrays.iter().find(|(_, cells, _)| cells.len() != rows) {
            return Err(Error::input(format!(
                "the column `{title}` has {} rows, and the first one {rows}",
                cells.len()
            )));
        }
        // Arrow refuses only a table with no column.
        Ok(RecordBatch::try_from_iter_with_nullable::<_, String>(arrays).map(Self::from).unwrap_or_default())
    }

    /// The table itself.
    pub fn arrow(&self) -> &RecordBatch {
        &self.arrow.batch
    }

    /// The same with times as the readings write them, and not as time stamps.
    pub fn as_written(&self) -> &RecordBatch {
        self.arrow.as_written.as_ref().unwrap_or(self.arrow())
    }

    /// The length of every column.
    pub fn rows(&self) -> usize {
        self.arrow().num_rows()
    }

    /// The first column with this title. One of a type that no [`Column`] has is only in [`Frame::arrow`].
    pub fn column(&self, title: &str) -> Option<&Column> {
        let columns =
            self.columns.get_or_init(|| self.arrow().columns().iter().map(Column::of_array).collect());
        columns[self.arrow().schema_ref().index_of(title).ok()?].as_ref()
    }

    /// Each title with its cells, from left to right, for the same columns as [`Frame::column`].
    pub fn into_columns(self) -> Vec<(String, Column)> {
        let titles = self.arrow().schema_ref().fields().iter().map(|field| field.name().clone());
        titles
            .zip(self.arrow().columns())
            .filter_map(|(title, cells)| Some((title, Column::of_array(cells)?)))
            .collect()
    }

    /// The cells of a column of numbers, with NaN for none.
    pub fn numbers(&self, title: &str) -> Option<&[f64]> {
        if let Column::Numbers(numbers) = self.column(title)? { Some(numbers) } else { None }
    }

    /// The cells of a column of names, or of times as written.
    pub fn texts(&self, title: &str) -> Option<Vec<&str>> {
        let cells = self.as_written().column_by_name(title)?.as_dictionary_opt::<Int32Type>()?;
        Some(cells.downcast_dict::<StringArray>()?.into_iter().map(Option::unwrap_or_default).collect())
    }

    pub(crate) fn with(&self, title: &str, cells: ArrayRef) -> Self {
        let as_written = self.arrow.as_written.as_ref().map(|batch| joined(batch, title, cells.clone()));
        Self::of(Arrays { batch: joined(self.arrow(), title, cells), as_written })
    }

    /// With a column of times, as time stamps and as the readings write them.
    pub(crate) fn with_stamps(&self, title: &str, stamps: ArrayRef, written: ArrayRef) -> Self {
        let as_written = Some(joined(self.as_written(), title, written));
        Self::of(Arrays { batch: joined(self.arrow(), title, stamps), as_written })
    }

    pub(crate) fn with_numbers(&self, title: &str, numbers: impl Iterator<Item = f64>) -> Self {
        self.with(title, number_array(numbers.collect()))
    }

    pub(crate) fn with_counts(&self, title: &str, counts: impl Iterator<Item = usize>) -> Self {
        self.with(title, Arc::new(Int64Array::from_iter_values(counts.map(|count| count as i64))))
    }

    /// With an index into the `names` for each row.
    pub(crate) fn with_names(
        &self,
        title: &str,
        names: &[String],
        rows: impl Iterator<Item = Option<usize>>,
    ) -> Self {
        self.with(title, text_array(names, rows))
    }

    /// An empty text is a null.
    pub(crate) fn with_texts(&self, title: &str, texts: impl Iterator<Item = String>) -> Self {
        let texts = Vec::from_iter(texts);
        let cells = texts.iter().map(|text| Some(text.as_str()).filter(|text| !text.is_empty()));
        self.with(title, Arc::new(DictionaryArray::<Int32Type>::from_iter(cells)))
    }
}
