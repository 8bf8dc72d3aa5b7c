//! What a report says and shows, as data.

use serde::Serialize;

use super::layout::Layout;
use super::{Method, Study, figures};
use crate::linalg::{quantile, rms};
use crate::{Angles, Solution};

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
}

impl Figure {
    pub(super) fn new(title: impl Into<String>, caption: impl Into<String>, axes: [&str; 2]) -> Self {
        Self { title: title.into(), caption: caption.into(), axes: axes.map(String::from), ..Self::default() }
    }

    /// With one more trace, of those points that are finite.
    pub(super) fn with(
        mut self,
        name: impl Into<String>,
        style: Style,
        points: impl IntoIterator<Item = [f64; 3]>,
    ) -> Self {
        let points: Vec<_> = points.into_iter().filter(|point| point.iter().all(|x| x.is_finite())).collect();
        self.traces.extend((!points.is_empty()).then(|| Trace { name: name.into(), style, points }));
        self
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
}

/// Three significant digits, or a dash for nothing.
pub(super) fn short(x: impl Into<Option<f64>>) -> String {
    match x.into().filter(|x| x.is_finite()) {
        None => "-".into(),
        Some(x) if x == 0.0 || (x.fract() == 0.0 && x.abs() < 1e6) => format!("{x}"),
        Some(x) if (1e-4..1e6).contains(&x.abs()) => {
            format!("{x:.*}", (2.0 - x.abs().log10().floor()).max(0.0) as usize)
        }
        Some(x) => format!("{x:.1e}"),
    }
}

pub(super) fn row<const N: usize>(cells: [&str; N]) -> Vec<String> {
    cells.map(String::from).into()
}

impl Study {
    /// The study as a report.
    pub fn page(&self) -> Page {
        let plain = || self.scores.iter().filter(|score| score.parameter.is_none());
        let overall = |method: Method, how: &str| {
            let score = plain().find(|score| score.method == method && score.phase.is_none())?;
            let Some(error) = score.rms_deg else {
                return Some(format!("{how} there is no result: {}.", score.failure.as_ref()?));
            };
            Some(format!(
                "{how} the angles are right to {}° rms, with {:.0} % of errors within two sigma.",
                short(error),
                100.0 * score.within_two_sigma?
            ))
        };
        let shift = short(plain().find_map(|score| score.true_shift_deg));
        let lemma = self
            .lemma
            .phases
            .iter()
            .map(|phase| phase.lemma.dp_dtheta.max(phase.lemma.dq_dtheta))
            .fold(0.0, f64::max);
        let mut verdict: Vec<String> =
            [overall(Method::WithFeeder, "With the feeder"), overall(Method::ModelFree, "With no model")]
                .into_iter()
                .flatten()
                .collect();
        verdict.push(format!(
            "This is a simulation of {} meters over {} steps, in which the true angles move {shift}° rms.",
            self.meters, self.steps
        ));
        verdict.push(format!("The lemma holds on every phase to a relative error of {lemma:.0e}."));
        verdict.extend(
            self.certificate.as_ref().map(|certificate| format!("The certificates give {certificate}.")),
        );
        let mut table =
            vec![row(["method", "phase", "error (° rms)", "error of the shift (° rms)", "within two sigma"])];
        table.extend(plain().filter(|score| score.rms_deg.is_some()).map(|score| {
            let (phase, covered) = (
                score.phase.map_or("all".into(), |phase| phase.to_string()),
                100.0 * score.within_two_sigma.unwrap_or(0.0),
            );
            vec![
                score.method.to_string(),
                phase,
                short(score.rms_deg),
                short(score.shift_rms_deg),
                format!("{covered:.1} %"),
            ]
        }));
        let warnings = plain()
            .filter(|score| score.phase.is_none() && score.warned > 0)
            .map(|score| format!("The {} method warned about these readings.", score.method));
        Page {
            title: format!("Study of {}", self.feeder),
            verdict,
            warnings: warnings.collect(),
            table,
            figures: self.figures.clone(),
        }
    }
}

impl Angles {
    /// These angles as a report; with the feeder, it shows them along it and on its map.
    pub fn page(&self, feeder: Option<&Solution>) -> Page {
        let (sigmas, findings) = (|| self.iter().map(|estimate| estimate.sigma_deg), &self.audit().findings);
        let trust = match findings.len() {
            0 => "No fault was found in the readings.".into(),
            count => format!(
                "Read the {count} warning{} below before you trust these angles.",
                if count == 1 { "" } else { "s" }
            ),
        };
        let mut verdict = vec![
            trust,
            format!(
                "{} meters have angles at {} times; the usual sigma is {}°, and 95 % are under {}°.",
                self.meters().len(),
                self.times().len(),
                short(quantile(sigmas(), 0.5)),
                short(quantile(sigmas(), 0.95))
            ),
        ];
        let shift = rms(self.iter().filter_map(|estimate| estimate.shift_deg));
        verdict.extend(
            shift
                .is_finite()
                .then(|| format!("The angles move {}° rms from their no-load values.", short(shift))),
        );
        verdict.extend(self.audit().counts.iter().map(|(tally, count)| format!("{count} {tally}.")));
        let mut worst: Vec<_> = self.fits().iter().filter(|fit| fit.voltage_residual.is_some()).collect();
        worst.sort_by(|a, b| {
            b.voltage_residual.partial_cmp(&a.voltage_residual).unwrap_or(std::cmp::Ordering::Equal)
        });
        let percent = |x: Option<f64>| short(x.map(|x| 100.0 * x));
        let mut table = vec![row([
            "meters that fit worst",
            "voltage residual (% rms)",
            "with it left out (% rms)",
            "outliers",
        ])];
        table.extend(worst.iter().take(10).map(|fit| {
            vec![
                fit.meter.clone(),
                percent(fit.voltage_residual),
                percent(fit.voltage_left_out),
                fit.outliers.to_string(),
            ]
        }));
        let mut figures = figures::over_time(self);
        if let Some(solution) = feeder {
            figures.extend(
                figures::along_feeder(solution, &Layout::new(&solution.state), self)
                    .into_iter()
                    .chain(figures::jacobian(solution)),
            );
        }
        let title = feeder.map_or("Angles from meters alone".into(), |solution| {
            format!("Angles on {}", solution.state.circuit().name)
        });
        Page {
            title,
            verdict,
            warnings: findings
                .iter()
                .map(|finding| format!("{} ({}).", finding.message, finding.help))
                .collect(),
            table,
            figures,
        }
    }
}
