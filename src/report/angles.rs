//! The report of a retrieval.

use super::explorer::{Explorer, largest};
use super::page::{Placing, findings_table, row, warning};
use super::{Layout, Page, TimeLine, figures, jacobian_figures};
use crate::api::{Angles, Calibration, MeterFit, Solution};
use crate::base::linalg::{quantile, rms};
use crate::base::text::{agreeing, capitalized, counted, short};

/// The meters in the table. The residuals have all of them.
const WORST_METERS: usize = 10;

/// Where and when an angle is furthest from its value with no load.
fn answer(angles: &Angles) -> String {
    let Some((own, value)) = largest(angles.iter()) else {
        return "No change of an angle is known, since that takes two time steps.".into();
    };
    let what = if own.shift_deg.is_some() { "shift from no load" } else { "change in one time step" };
    let (value, sigma) = (short(value), short(own.sigma_deg));
    let step = if angles.timeline.has_plain_steps() { "step " } else { "" };
    format!(
        "The largest {what} is {value}° ± {sigma}° (one sigma), at meter {} at {step}{}.",
        own.meter, own.time
    )
}

fn verdict(angles: &Angles) -> Vec<String> {
    let (audit, meters) = (angles.audit(), angles.meters().len());
    let trust = match audit.findings.len() {
        0 => "No lasting fault was found in the readings, so the sigmas say how far to trust these angles."
            .into(),
        count => format!("Read the {} below before you trust these angles.", counted(count, "warning")),
    };
    let mut verdict = vec![answer(angles), trust];

    let sigma = |share: f64| short(quantile(angles.iter().map(|estimate| estimate.sigma_deg), share));
    verdict.push(format!(
        "{} {} angles at {}; the usual sigma is {}°, and 95 % are under {}°.",
        counted(meters, "meter"),
        agreeing(meters, "has", "have"),
        counted(angles.times().len(), "time"),
        sigma(0.5),
        sigma(0.95)
    ));

    let shift = rms(angles.iter().filter_map(|estimate| estimate.shift_deg));
    if shift.is_finite() {
        verdict.push(format!("The angles move {}° rms from their no-load values.", short(shift)));
    }

    if !audit.counts.is_empty() {
        let counts = audit.counts.iter().map(|(tally, count)| capitalized(&format!("{tally}: {count}.")));
        verdict.push(Vec::from_iter(counts).join(" "));
    }
    verdict
}

fn worst_fits(fits: &[MeterFit]) -> Vec<Vec<String>> {
    let mut worst = Vec::from_iter(fits.iter().filter_map(|fit| Some((fit.voltage_residual?, fit))));
    worst.sort_by(|a, b| b.0.total_cmp(&a.0));
    worst.truncate(WORST_METERS);

    let percent = |share: Option<f64>| short(share.map(|share| 100.0 * share));
    let mut table = vec![row(["meters that fit worst", "outliers", "voltage residual (% rms)"])];
    for (_, fit) in &worst {
        table.push(row([&fit.meter, &fit.outliers.to_string(), &percent(fit.voltage_residual)]));
    }

    // Only a feeder predicts a meter's voltage from the other meters alone.
    if worst.iter().any(|(_, fit)| fit.voltage_left_out.is_some()) {
        let cells = worst.iter().map(|(_, fit)| percent(fit.voltage_left_out));
        let column = ["with it left out (% rms)".to_owned()].into_iter().chain(cells);
        table.iter_mut().zip(column).for_each(|(row, cell)| row.push(cell));
    }
    table
}

impl Angles {
    /// These angles as a report, in which a reader picks any time and meter. With the feeder, it draws them on that.
    pub fn page(&self, feeder: Option<&Solution>) -> Page {
        let mut explorer = Explorer::new(self);
        let mut figures = Vec::from_iter(self.calibration().map(Calibration::drawing));
        figures.extend(figures::over_time(self).into_iter().map(|own| own.standing(Placing::WithoutScript)));

        if let Some(solution) = self.calibration().map(Calibration::solution).or(feeder) {
            let layout = Layout::new(&solution.state);
            explorer.place(self, solution, &layout);
            figures.extend(figures::along_feeder(solution, &layout, self));
            figures.extend(jacobian_figures(solution));
        }

        let title = feeder.map_or("Angles from meters alone".into(), |solution| {
            format!("Angles on {}", solution.state.circuit().name)
        });
        Page {
            title,
            verdict: verdict(self),
            warnings: self.audit().findings.iter().map(warning).collect(),
            table: worst_fits(self.fits()),
            figures,
            explorer: Some(explorer),
            findings: findings_table(self.findings()),
            time_line: TimeLine::new(self.findings()),
        }
    }
}
