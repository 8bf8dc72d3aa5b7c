//! The rows of an answer, column by column.

use super::Figure;
use crate::frame::{Column, Frame};
use crate::meters::Timeline;
use crate::report::page::short;

/// The rows that a page lists.
const LISTED: usize = 50;

/// What a column of texts has in an empty cell.
const NO_TEXT: u32 = u32::MAX;

/// Named columns of one length.
#[derive(Clone, Debug, Default)]
pub struct Table {
    /// Each with its cells as written, and as stamps if they are times.
    columns: Vec<(&'static str, Column, Option<Column>)>,
}

impl Table {
    /// With times as stamps, unless the readings have plain step numbers. An empty cell of numbers is NaN.
    pub fn frame(&self) -> Frame {
        let columns = self
            .columns
            .iter()
            .map(|(title, cells, stamps)| (title.to_string(), stamps.as_ref().unwrap_or(cells).clone()));
        Frame { columns: columns.collect() }
    }

    /// The same with times as the readings write them.
    pub fn frame_as_written(&self) -> Frame {
        Frame {
            columns: self
                .columns
                .iter()
                .map(|(title, cells, _)| (title.to_string(), cells.clone()))
                .collect(),
        }
    }

    /// The cells of a column of numbers.
    pub fn numbers(&self, title: &str) -> Option<&[f64]> {
        match self.column(title)? {
            Column::Numbers(numbers) => Some(numbers),
            _ => None,
        }
    }

    /// The cells of a column of names or of times.
    pub fn texts(&self, title: &str) -> Option<Vec<&str>> {
        let Column::Texts { texts, rows } = self.column(title)? else { return None };
        Some(rows.iter().map(|&row| texts.get(row as usize).map_or("", String::as_str)).collect())
    }

    fn column(&self, title: &str) -> Option<&Column> {
        self.columns.iter().find(|(own, ..)| *own == title).map(|(_, cells, _)| cells)
    }

    pub(super) fn with_numbers(mut self, title: &'static str, numbers: impl Iterator<Item = f64>) -> Self {
        let finite = numbers.map(|number| if number.is_finite() { number } else { f64::NAN });
        self.columns.push((title, Column::Numbers(finite.collect()), None));
        self
    }

    /// With the titles of the values and of their sigmas.
    pub(super) fn with_figures(
        self,
        [values, sigmas]: [&'static str; 2],
        figures: impl Iterator<Item = Figure> + Clone,
    ) -> Self {
        self.with_numbers(values, figures.clone().map(|own| own.value))
            .with_numbers(sigmas, figures.map(|own| own.sigma))
    }

    pub(super) fn with_counts(mut self, title: &'static str, counts: impl Iterator<Item = usize>) -> Self {
        self.columns.push((title, Column::Integers(counts.map(|count| Some(count as i64)).collect()), None));
        self
    }

    /// With an index into the `names` for each row.
    pub(super) fn with_names(
        mut self,
        title: &'static str,
        names: &[String],
        rows: impl Iterator<Item = Option<usize>>,
    ) -> Self {
        let rows = rows.map(|row| row.map_or(NO_TEXT, |row| row as u32)).collect();
        self.columns.push((title, Column::Texts { texts: names.to_vec(), rows }, None));
        self
    }

    pub(super) fn with_texts(self, title: &'static str, texts: impl Iterator<Item = String>) -> Self {
        let texts = Vec::from_iter(texts);
        let mut distinct = texts.clone();
        distinct.retain(|text| !text.is_empty());
        distinct.sort_unstable();
        distinct.dedup();
        self.with_names(title, &distinct, texts.iter().map(|text| distinct.binary_search(text).ok()))
    }

    /// With a time step for each row.
    pub(super) fn with_times(
        mut self,
        title: &'static str,
        timeline: &Timeline,
        steps: impl Iterator<Item = Option<usize>>,
    ) -> Self {
        let steps = Vec::from_iter(steps);
        let mut distinct = Vec::from_iter(steps.iter().flatten().copied());
        distinct.dedup();
        distinct.sort_unstable();
        distinct.dedup();

        let own = timeline.select(&distinct);
        let rows = || steps.iter().map(|step| distinct.binary_search(step.as_ref()?).ok());
        let stamps = match own.column() {
            Column::Times { microseconds, is_utc } => Column::Times {
                microseconds: rows().map(|row| row.map_or(i64::MIN, |row| microseconds[row])).collect(),
                is_utc,
            },
            _ => Column::Numbers(rows().map(|row| row.map_or(f64::NAN, |row| own.seconds[row])).collect()),
        };
        self = self.with_names(title, &own.texts, rows());
        self.columns.last_mut().into_iter().for_each(|column| column.2 = Some(stamps.clone()));
        self
    }

    /// The titles and the first rows, for a page.
    pub(super) fn first_rows(&self) -> Vec<Vec<String>> {
        let cell = |cells: &Column, row: usize| match cells {
            Column::Numbers(numbers) => numbers.get(row).map(|&number| short(number)),
            Column::Integers(counts) => counts.get(row).map(|count| count.unwrap_or_default().to_string()),
            Column::Texts { texts, rows } => {
                rows.get(row).map(|&own| texts.get(own as usize).map_or("-".into(), String::clone))
            }
            Column::Times { .. } => None,
        };
        let rows =
            (0..LISTED).map_while(|row| self.columns.iter().map(|(_, cells, _)| cell(cells, row)).collect());
        [self.columns.iter().map(|(title, ..)| title.replace('_', " ")).collect()]
            .into_iter()
            .chain(rows)
            .collect()
    }
}

/// One figure of the whole feeder.
pub(super) struct Headline {
    /// A stable name.
    pub name: &'static str,
    pub figure: Figure,
    pub unit: &'static str,
    /// Empty if it has none.
    pub place: String,
    pub step: Option<usize>,
}

impl Headline {
    /// As `12.3 ± 0.4 kW at bus.1, 2026-03-02T12:00`.
    pub fn in_words(&self, timeline: &Timeline) -> String {
        let place = Some(self.place.as_str()).filter(|place| !place.is_empty());
        let place_and_time =
            Vec::from_iter(place.into_iter().chain(self.step.map(|t| timeline.texts[t].as_str())));
        let at = if place_and_time.is_empty() { "" } else { " at " };
        format!("{} {}{at}{}", self.figure.in_words(), self.unit, place_and_time.join(", "))
    }

    pub fn table<'a>(headlines: impl Iterator<Item = &'a Self> + Clone, timeline: &Timeline) -> Table {
        let known = || headlines.clone().filter(|own| own.figure.value.is_finite());
        Table::default()
            .with_texts("figure", known().map(|own| own.name.into()))
            .with_figures(["value", "sigma"], known().map(|own| own.figure))
            .with_texts("unit", known().map(|own| own.unit.into()))
            .with_texts("place", known().map(|own| own.place.clone()))
            .with_times("time", timeline, known().map(|own| own.step))
    }
}
