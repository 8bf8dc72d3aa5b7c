//! What a report says and shows, as data.

use serde::Serialize;

use super::TimeLine;
use super::explorer::Explorer;
use crate::base::error::Remedy;
use crate::base::text::short;
use crate::exports::Finding;
use crate::readings::faults::ModelFinding;

/// How a trace's points `[x, y, z]` are drawn.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Style {
    /// A line with a band of `z` on either side.
    Line,
    /// Dots.
    Dots,
    /// A grey stroke between each pair of points.
    Strokes,
    /// Dots that are coloured by `z`.
    Shades,
    /// Unit squares that are coloured by `z`.
    Cells,
    /// Circles of radius `z`.
    Discs,
    /// Large dots, each labelled with `z` unless that is zero.
    Marks,
}

/// One series of a figure.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Trace {
    /// Its entry in the legend; for shades and cells, what `z` is.
    pub name: String,
    /// How it is drawn.
    pub style: Style,
    /// Its points.
    pub points: Vec<[f64; 3]>,
    /// Whether the other traces are held against it. It is then drawn in black.
    #[serde(skip)]
    pub(crate) is_reference: bool,
}

/// Where on its page a figure stands.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Placing {
    #[default]
    Shown,
    /// Folded away at the end.
    Theory,
    /// In place of the explorer, where scripts do not run.
    WithoutScript,
}

/// A plot.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Figure {
    /// Its title.
    pub title: String,
    /// How to read it.
    pub caption: String,
    /// The titles of x and y, with their units.
    pub axes: [String; 2],
    /// Whether each axis is logarithmic.
    pub logarithmic: [bool; 2],
    /// What it shows.
    pub traces: Vec<Trace>,
    #[serde(skip)]
    pub(crate) placing: Placing,
}

impl Figure {
    pub(crate) fn new(title: impl Into<String>, caption: impl Into<String>, axes: [&str; 2]) -> Self {
        Self { title: title.into(), caption: caption.into(), axes: axes.map(String::from), ..Self::default() }
    }

    pub(crate) fn standing(self, placing: Placing) -> Self {
        Self { placing, ..self }
    }

    /// With one more trace, of those points that are finite.
    pub(crate) fn with(
        mut self,
        name: impl Into<String>,
        style: Style,
        points: impl IntoIterator<Item = [f64; 3]>,
    ) -> Self {
        let points: Vec<_> = points.into_iter().filter(|point| point.iter().all(|x| x.is_finite())).collect();
        self.traces.extend((!points.is_empty()).then(|| Trace {
            name: name.into(),
            style,
            points,
            is_reference: false,
        }));
        self
    }

    /// With the true values, as black dots.
    pub(crate) fn with_truth(self, points: impl IntoIterator<Item = [f64; 3]>) -> Self {
        self.with_reference("truth", Style::Dots, points)
    }

    /// With a mark where the feeder is supplied.
    pub(super) fn with_source(self, place: Option<[f64; 2]>) -> Self {
        self.with_reference("source", Style::Marks, place.map(|[x, y]| [x, y, 0.0]))
    }

    fn with_reference(self, name: &str, style: Style, points: impl IntoIterator<Item = [f64; 3]>) -> Self {
        let before = self.traces.len();
        let mut figure = self.with(name, style, points);
        figure.traces[before..].iter_mut().for_each(|trace| trace.is_reference = true);
        figure
    }
}

/// A report: the verdict, a table and plots.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Page {
    /// What it is about.
    pub title: String,
    /// The result in a few sentences, the most important first.
    pub verdict: Vec<String>,
    /// What is wrong.
    pub warnings: Vec<String>,
    /// A header row, then the rows.
    pub table: Vec<Vec<String>>,
    /// The plots.
    pub figures: Vec<Figure>,
    #[serde(skip)]
    pub(crate) explorer: Option<Explorer>,
    /// As [`findings_table`], on a page whose own table is another.
    #[serde(skip)]
    pub(crate) findings: Vec<Vec<String>>,
    #[serde(skip)]
    pub(crate) time_line: TimeLine,
}

/// The findings in a table.
pub(super) const LISTED: usize = 200;

/// A header row and the first findings, numbered; nothing if there are none.
pub(super) fn findings_table(findings: &[ModelFinding]) -> Vec<Vec<String>> {
    let cells = |(own, number): (&ModelFinding, usize)| {
        let [from, until] = [&own.from, &own.until].map(|time| time.as_deref().unwrap_or("-"));
        let (number, kind, confidence) = (number.to_string(), own.kind.to_string(), short(own.confidence));
        row([&number, &kind, &own.element, &own.recorded, &own.found, &confidence, from, until])
    };
    let header = row(["", "kind", "element", "recorded", "found", "confidence", "from", "until"]);
    let rows = findings.iter().zip(1..=LISTED).map(cells);
    (!findings.is_empty()).then_some(header).into_iter().chain(rows).collect()
}

/// The command that takes a warning further.
fn next_command(remedy: Remedy) -> Option<&'static str> {
    Some(match remedy {
        Remedy::Calibrate => "`phaseless calibrate` lists all findings and writes the corrected feeder",
        Remedy::Map => "`phaseless inspect --draft-map FILE` writes a map to edit",
        Remedy::Columns => "`phaseless inspect` shows how each column was understood",
        Remedy::Residuals => "`phaseless retrieve --residuals FILE` writes each meter's residuals",
        Remedy::Feeder => "`phaseless retrieve --feeder FILE` takes the feeder",
        Remedy::Taps => "run it again with `--taps FILE`",
        Remedy::Head => "run it again with `--head BUS`",
        Remedy::Noise => "run it again with `--voltage-noise SHARE`",
        Remedy::XOverR => "run it again with `--x-over-r RATIO`",
        Remedy::Timezone => "run it again with `--timezone ZONE`",
        _ => return None,
    })
}

/// A finding as sentences. Its message is not capitalized, since it may start with a meter's name.
pub(super) fn warning(finding: &Finding) -> String {
    let next = finding.remedy.and_then(next_command).map(|command| format!(" Next: {command}."));
    format!("Warning: {}. What to do: {}.{}", finding.message, finding.help, next.unwrap_or_default())
}

pub(crate) fn row<const N: usize>(cells: [&str; N]) -> Vec<String> {
    cells.map(String::from).into()
}
