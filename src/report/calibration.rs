//! The report of a calibration: the feeder drawn with its findings.

use super::page::{row, short};
use super::{Figure, Layout, Page, Style};
use crate::circuit::Topology;
use crate::{Calibration, ModelFault};

/// The findings in the table, and those of them that are numbered on the drawing. More numbers would hide each other.
const LISTED: usize = 200;
const NUMBERED: usize = 25;

/// The width of a tree's drawing over its height, which is that of a figure.
const ASPECT: f64 = 1.6;

/// The script's coordinates, if it has them for a fair part of the buses. A service takes those of its supply.
fn from_script(topology: &Topology, layout: &Layout, outward: &[usize]) -> Option<Vec<Option<[f64; 2]>>> {
    let mut places: Vec<_> = topology.buses.iter().map(|bus| bus.position).collect();
    let given = outward.iter().filter(|&&bus| places[bus].is_some()).count();
    for &bus in outward {
        places[bus] = places[bus].or_else(|| places[layout.parents[bus]?]);
    }
    (given > 1 && 5 * given > outward.len()).then_some(places)
}

/// The source at the left, and each end of a line on a row of its own.
fn as_tree(layout: &Layout, outward: &[usize]) -> Vec<Option<[f64; 2]>> {
    let mut rows = vec![0.0_f64; layout.parents.len()];
    for &bus in outward.iter().rev() {
        rows[bus] = rows[bus].max(1.0);
        layout.parents[bus].into_iter().for_each(|parent| rows[parent] += rows[bus]);
    }

    let (mut places, mut next_row) = (vec![None; rows.len()], vec![0.0; rows.len()]);
    let (deepest, all_rows) =
        (outward.last().map_or(1, |&bus| layout.depths[bus]), outward.first().map_or(1.0, |&bus| rows[bus]));
    for &bus in outward {
        if let Some(parent) = layout.parents[bus] {
            next_row[bus] = next_row[parent];
            next_row[parent] += rows[bus];
        }
        let (depth, middle) = (layout.depths[bus] as f64, next_row[bus] + rows[bus] / 2.0);
        places[bus] = Some([depth, middle / all_rows * deepest as f64 / ASPECT]);
    }
    places
}

impl Calibration {
    pub(super) fn drawing(&self) -> Figure {
        let state = &self.solution().state;
        let layout = Layout::new(state);
        let mut outward: Vec<usize> =
            (0..layout.depths.len()).filter(|&bus| layout.depths[bus] != usize::MAX).collect();
        outward.sort_by_key(|&bus| layout.depths[bus]);

        let (places, how, axes) = match from_script(state.topology(), &layout, &outward) {
            Some(places) => {
                (places, "at the script's coordinates", ["east (script's unit)", "north (script's unit)"])
            }
            None => (
                as_tree(&layout, &outward),
                "as a tree, since the script has no coordinates",
                ["buses from the source", ""],
            ),
        };
        let point = |bus: usize, z: f64| places[bus].map(|[x, y]| [x, y, z]);
        let lines =
            outward.iter().filter_map(|&bus| Some([point(bus, 0.0)?, point(layout.parents[bus]?, 0.0)?]));

        let caption =
            format!("The feeder {how}. A number is a finding's rank. A line code has no one place.");
        let mut figure = Figure::new("Where the records are wrong", caption, axes);
        figure = figure.with("lines", Style::Strokes, lines.filter(|[a, b]| a != b).flatten());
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
        verdict.push(format!("T{}.", &sentence[1..]));

        let mut table = vec![row(["", "kind", "element", "recorded", "found", "confidence"])];
        table.extend(findings.iter().take(LISTED).zip(1..).map(|(own, number): (_, usize)| {
            let confidence = short((own.confidence * 1e3).floor() / 1e3);
            row([
                &number.to_string(),
                &own.kind.to_string(),
                &own.element,
                &own.recorded,
                &own.found,
                &confidence,
            ])
        }));

        // What is about the model stands in the table.
        let about_readings =
            self.audit().findings.iter().filter(|finding| finding.remedy != Some(crate::Remedy::Calibrate));
        Page {
            title: format!("Calibration of {}", self.solution().state.circuit().name),
            verdict,
            warnings: about_readings
                .map(|finding| format!("{} ({}).", finding.message, finding.help))
                .collect(),
            table: if findings.is_empty() { Vec::new() } else { table },
            figures: vec![self.drawing()],
        }
    }
}
