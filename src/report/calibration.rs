//! The report of a calibration: the feeder drawn with its findings.

use super::page::{LISTED, findings_table, warning};
use super::{Drawing, Figure, Layout, Page, Style, TimeLine};
use crate::api::Calibration;
use crate::base::error::Remedy;
use crate::base::text::capitalized;
use crate::readings::faults::ModelFault;

/// The findings that are numbered on the drawing. More numbers would hide each other.
const NUMBERED: usize = 25;

impl Calibration {
    pub(super) fn drawing(&self) -> Figure {
        let state = &self.solution().state;
        let drawing = Drawing::new(state, &Layout::new(state));
        let point = |bus: usize, z: f64| drawing.places[bus].map(|[x, y]| [x, y, z]);

        let mut figure = drawing.figure(
            "Where the records are wrong",
            "Numbers are those of the findings, and are left out where they would cover each other. \
             A line code has no one place.",
        );
        for kind in [
            ModelFault::Impedance,
            ModelFault::Capacitance,
            ModelFault::Meter,
            ModelFault::Tap,
            ModelFault::Unsure,
            ModelFault::Phase,
            ModelFault::Connection,
            ModelFault::Switch,
        ] {
            let own = self.findings().iter().zip(1..).filter(|(finding, _)| finding.kind == kind);
            let number = |row: usize| if row <= NUMBERED { row as f64 } else { 0.0 };
            figure = figure.with(
                kind.to_string(),
                Style::Marks,
                own.filter_map(|(finding, row)| point(finding.bus?, number(row))),
            );
        }
        figure.with_source(drawing.source)
    }

    /// The findings as a report, with the feeder drawn.
    pub fn page(&self) -> Page {
        let (findings, sentence) = (self.findings(), self.summary().sentence());
        let mut verdict = vec![match findings.len() {
            0 => "The readings contradict nothing in the records.".into(),
            1 => "The readings give 1 finding.".into(),
            count if count > LISTED => {
                format!("The readings give {count} findings. The {LISTED} most harmful are listed.")
            }
            count => format!("The readings give {count} findings, listed with the most harmful first."),
        }];
        verdict.push(format!("{}.", capitalized(&sentence)));

        // What is about the model stands in the table.
        let about_readings =
            self.audit().findings.iter().filter(|finding| finding.remedy != Some(Remedy::Calibrate));
        Page {
            title: format!("Calibration of {}", self.solution().state.circuit().name),
            verdict,
            warnings: about_readings.map(warning).collect(),
            table: findings_table(findings),
            figures: vec![self.drawing()],
            time_line: TimeLine::new(findings),
            ..Page::default()
        }
    }
}
