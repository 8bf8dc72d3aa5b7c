//! The report of a calibration: the feeder drawn with its findings.

use super::page::{row, short, warning};
use super::{Drawing, Figure, Layout, Page, Style};
use crate::text::capitalized;
use crate::{Calibration, ModelFault};

/// The findings in the table, and those of them that are numbered on the drawing. More numbers would hide each other.
const LISTED: usize = 200;
const NUMBERED: usize = 25;

impl Calibration {
    fn drawing(&self) -> Figure {
        let state = &self.solution().state;
        let drawing = Drawing::new(state, &Layout::new(state));
        let point = |bus: usize, z: f64| drawing.places[bus].map(|[x, y]| [x, y, z]);

        let axes = match drawing.is_tree {
            true => ["buses from the source", ""],
            false => ["east (script's unit)", "north (script's unit)"],
        };
        let caption = format!(
            "{} Numbers are those of the findings, and are left out where they would cover each other. \
             A line code has no one place.",
            drawing.caption()
        );
        let mut figure = Figure::new("Where the records are wrong", caption, axes);
        figure =
            figure.with("lines", Style::Strokes, drawing.lines.iter().flatten().map(|&[x, y]| [x, y, 0.0]));
        for kind in [
            ModelFault::Impedance,
            ModelFault::Capacitance,
            ModelFault::Meter,
            ModelFault::Tap,
            ModelFault::Unsure,
            ModelFault::Phase,
        ] {
            let own = self.findings().iter().zip(1..).filter(|(finding, _)| finding.kind == kind);
            let number = |row: usize| if row <= NUMBERED { row as f64 } else { 0.0 };
            figure = figure.with(
                kind.to_string(),
                Style::Marks,
                own.filter_map(|(finding, row)| point(finding.bus?, number(row))),
            );
        }
        figure
    }

    /// The same for a page that has no table of the findings, so its caption says what each number is.
    pub(super) fn drawing_with_key(&self) -> Figure {
        let mut figure = self.drawing();
        for (finding, number) in self.findings().iter().zip(1..=NUMBERED).filter(|(own, _)| own.bus.is_some())
        {
            figure.caption += &format!(" {number}: {} ({}).", finding.element, finding.kind);
        }
        figure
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

        let mut table = vec![row(["", "kind", "element", "recorded", "found", "confidence"])];
        table.extend(findings.iter().take(LISTED).zip(1..).map(|(own, number): (_, usize)| {
            row([
                &number.to_string(),
                &own.kind.to_string(),
                &own.element,
                &own.recorded,
                &own.found,
                &short(own.confidence),
            ])
        }));

        // What is about the model stands in the table.
        let about_readings =
            self.audit().findings.iter().filter(|finding| finding.remedy != Some(crate::Remedy::Calibrate));
        Page {
            explorer: None,
            title: format!("Calibration of {}", self.solution().state.circuit().name),
            verdict,
            warnings: about_readings.map(warning).collect(),
            table: if findings.is_empty() { Vec::new() } else { table },
            figures: vec![self.drawing()],
        }
    }
}
