//! The rows of an answer, column by column.

use super::Figure;
use crate::base::frame::{Column, Frame};
use crate::base::text::short;
use crate::exports::Timeline;

/// The rows that a page lists.
const LISTED: usize = 50;

impl Frame {
    /// With the titles of the values and of their sigmas.
    pub(super) fn with_figures(
        &self,
        [values, sigmas]: [&str; 2],
        figures: impl Iterator<Item = Figure> + Clone,
    ) -> Self {
        self.with_numbers(values, figures.clone().map(|own| own.value))
            .with_numbers(sigmas, figures.map(|own| own.sigma))
    }

    /// The titles and the first rows, for a page.
    pub(super) fn first_rows(&self) -> Vec<Vec<String>> {
        let listed = self.rows().min(LISTED);
        let columns = Frame::from(self.as_written().slice(0, listed)).into_columns();
        let cell = |cells: &Column, row: usize| match cells {
            Column::Numbers(numbers) => short(numbers[row]),
            Column::Integers(counts) => counts[row].unwrap_or_default().to_string(),
            Column::Texts { texts, rows } => texts.get(rows[row] as usize).map_or("-".into(), String::clone),
            Column::Times { .. } => "-".into(),
        };

        let titles = columns.iter().map(|(title, _)| title.replace('_', " ")).collect();
        let rows = (0..listed).map(|row| columns.iter().map(|(_, cells)| cell(cells, row)).collect());
        [titles].into_iter().chain(rows).collect()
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

    pub fn table<'a>(headlines: impl Iterator<Item = &'a Self> + Clone, timeline: &Timeline) -> Frame {
        let known = || headlines.clone().filter(|own| own.figure.value.is_finite());
        Frame::default()
            .with_texts("figure", known().map(|own| own.name.into()))
            .with_figures(["value", "sigma"], known().map(|own| own.figure))
            .with_texts("unit", known().map(|own| own.unit.into()))
            .with_texts("place", known().map(|own| own.place.clone()))
            .with_times("time", timeline, known().map(|own| own.step))
    }
}
