//! Tables in memory, column by column, as data frame libraries hold them.

use crate::error::{Error, Result};

/// The cells of one column.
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

impl Column {
    fn rows(&self) -> usize {
        match self {
            Self::Numbers(numbers) => numbers.len(),
            Self::Integers(integers) => integers.len(),
            Self::Texts { rows, .. } => rows.len(),
            Self::Times { microseconds, .. } => microseconds.len(),
        }
    }
}

/// Columns of one length, with their titles.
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
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Frame {
    pub(crate) columns: Vec<(String, Column)>,
}

impl Frame {
    /// From each column's title and cells.
    ///
    /// # Errors
    /// [`Error::Input`] if their lengths differ.
    pub fn new(columns: impl IntoIterator<Item = (impl Into<String>, Column)>) -> Result<Self> {
        let frame =
            Self { columns: columns.into_iter().map(|(title, cells)| (title.into(), cells)).collect() };
        match frame.columns.iter().find(|(_, cells)| cells.rows() != frame.rows()) {
            Some((title, cells)) => Err(Error::input(format!(
                "the column `{title}` has {} rows, and the first one {}",
                cells.rows(),
                frame.rows()
            ))),
            None => Ok(frame),
        }
    }

    /// A row for each meter at each time, time by time: `time`, `meter`, and these columns of numbers.
    pub(crate) fn of_meters<const N: usize>(
        times: &Column,
        meters: Vec<String>,
        titles: [&str; N],
        numbers: impl Fn(usize, usize) -> [f64; N],
    ) -> Self {
        fn repeated<T: Copy>(values: &[T], count: usize) -> Vec<T> {
            values.iter().flat_map(|&value| std::iter::repeat_n(value, count)).collect()
        }
        let (steps, count) = (times.rows(), meters.len());
        let times = match times {
            Column::Times { microseconds, is_utc } => {
                Column::Times { microseconds: repeated(microseconds, count), is_utc: *is_utc }
            }
            Column::Numbers(steps) => Column::Numbers(repeated(steps, count)),
            Column::Integers(steps) => Column::Integers(repeated(steps, count)),
            Column::Texts { texts, rows } => {
                Column::Texts { texts: texts.clone(), rows: repeated(rows, count) }
            }
        };
        let meters = Column::Texts { texts: meters, rows: Vec::from_iter(0..count as u32).repeat(steps) };

        let mut values = titles.map(|_| Vec::with_capacity(steps * count));
        for (step, meter) in (0..steps).flat_map(|step| (0..count).map(move |meter| (step, meter))) {
            values.iter_mut().zip(numbers(step, meter)).for_each(|(column, number)| column.push(number));
        }

        let all = [("time", times), ("meter", meters)].into_iter();
        let all = all.chain(titles.into_iter().zip(values.map(Column::Numbers)));
        Self { columns: all.map(|(title, cells)| (title.into(), cells)).collect() }
    }

    /// The length of every column.
    pub fn rows(&self) -> usize {
        self.columns.first().map_or(0, |(_, cells)| cells.rows())
    }

    /// The first column with this title.
    pub fn column(&self, title: &str) -> Option<&Column> {
        self.columns.iter().find(|(own, _)| own == title).map(|(_, cells)| cells)
    }

    /// Each title with its cells, from left to right.
    pub fn into_columns(self) -> Vec<(String, Column)> {
        self.columns
    }
}
