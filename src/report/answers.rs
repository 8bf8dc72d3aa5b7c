//! The parts of the pages about flows, ties and hosting capacity.

use super::page::{findings_table, warning};
use super::{Drawing, Figure, Layout, Page, Style, TimeLine};
use crate::base::linalg::mean;
use crate::base::text::counted;
use crate::exports::{Audit, Timeline};
use crate::grid::flow::State;
use crate::readings::faults::ModelFinding;

impl Page {
    pub(crate) fn new(title: String, verdict: Vec<String>, figures: Vec<Figure>) -> Self {
        Self { title, verdict, figures, ..Self::default() }
    }

    /// With its table, with what is wrong, and with a last sentence on how far to trust it.
    pub(crate) fn with_table(
        mut self,
        table: Vec<Vec<String>>,
        audit: &Audit,
        findings: &[ModelFinding],
    ) -> Self {
        self.verdict.push(match audit.findings.len() {
            0 => "Each ± is one sigma. No lasting fault was found in the readings.".into(),
            count => format!(
                "Each ± is one sigma. Read the {} before you trust these figures.",
                counted(count, "warning")
            ),
        });
        let notes = audit.notes.iter().map(|note| format!("Note: {note}."));
        let warnings = audit.findings.iter().map(warning).chain(notes).collect();
        Self {
            table,
            warnings,
            findings: findings_table(findings),
            time_line: TimeLine::new(findings),
            ..self
        }
    }
}

/// The feeder with a coloured dot amid each set of buses. The first are drawn last, so that they hide the others.
pub(crate) fn coloured_feeder(
    state: &State,
    title: &str,
    legend: &str,
    shades: impl DoubleEndedIterator<Item = (Vec<usize>, f64)>,
) -> Figure {
    let drawing = Drawing::new(state, &Layout::new(state));
    let dot = |(buses, shade): (Vec<usize>, f64)| {
        let [x, y] =
            [0, 1].map(|axis| mean(buses.iter().filter_map(|&bus| Some(drawing.places[bus]?[axis]))));
        [x, y, shade]
    };
    drawing.figure(title, "").with(legend, Style::Shades, shades.rev().map(dot)).with_source(drawing.source)
}

/// One trace over time, from its steps with their `y` and `z`.
pub(crate) fn over_hours(
    timeline: &Timeline,
    title: &str,
    caption: &str,
    quantity: &str,
    style: Style,
    points: impl Iterator<Item = (usize, f64, f64)>,
) -> Figure {
    let (first, has_clock) = (timeline.seconds[0], timeline.step_hours().is_finite());
    let (unit, seconds) = if has_clock { ("hours", 3600.0) } else { ("steps", 1.0) };
    let points = points.map(|(t, y, z)| [(timeline.seconds[t] - first) / seconds, y, z]);
    Figure::new(title, caption, [&format!("{unit} from {}", timeline.texts[0]), quantity])
        .with(quantity, style, points)
}
