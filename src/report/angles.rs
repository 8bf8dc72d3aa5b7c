//! The report of a retrieval.

use super::explorer::Explorer;
use super::page::{Placing, row, short};
use super::{Layout, Page, figures, jacobian_figures};
use crate::linalg::{quantile, rms};
use crate::{Angles, Calibration, Solution};

impl Angles {
    /// These angles as a report, in which a reader picks any time and meter. With the feeder, it draws them on that.
    pub fn page(&self, feeder: Option<&Solution>) -> Page {
        let (sigmas, findings) = (|| self.iter().map(|estimate| estimate.sigma_deg), &self.audit().findings);
        let trust = match findings.len() {
            0 => "No lasting fault was found in the readings.".into(),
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
        let counts =
            Vec::from_iter(self.audit().counts.iter().map(|(tally, count)| format!("{tally}: {count}")));
        verdict.extend((!counts.is_empty()).then(|| format!("Counts of {}.", counts.join("; "))));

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

        let mut explorer = Explorer::new(self);
        let mut figures: Vec<_> =
            figures::over_time(self).into_iter().map(|own| own.standing(Placing::WithoutScript)).collect();
        if let Some(solution) = self.calibration().map(Calibration::solution).or(feeder) {
            let layout = Layout::new(&solution.state);
            explorer.place(self, solution, &layout);
            figures.extend(
                figures::along_feeder(solution, &layout, self).into_iter().chain(jacobian_figures(solution)),
            );
        }
        figures.splice(0..0, self.calibration().map(Calibration::drawing));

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
            explorer: Some(explorer),
        }
    }
}
