//! A feeder corrected from its readings.

use std::sync::Arc;

use super::prepared::Prepared;
use crate::calibration::{self, Calibrated, CalibrationSummary, Carried, LEAST_STEPS, ModelFinding};
use crate::diagnosis::feeder::record_corrections;
use crate::error::Result;
use crate::estimation::{EstimationError, RetrieveOptions};
use crate::meters::{Audit, Inspection, Readings};
use crate::placement::Directory;
use crate::solution::Solution;

/// Confidences are rounded down to thousandths, so that a near certainty is never shown as 1.
const CONFIDENCE_STEPS: f64 = 1e3;

/// What readings say about a feeder's model, and the model as they correct it.
#[derive(Clone, Debug)]
pub struct Calibration {
    pub(super) solution: Solution,
    findings: Vec<ModelFinding>,
    summary: CalibrationSummary,
    edits: String,
    pub(super) audit: Audit,
}

impl Solution {
    /// Corrects this feeder's phases, impedances and fixed taps, and the meters' own errors, from the readings.
    /// [`Solution::retrieve`] does the same by itself where the feeder does not fit.
    ///
    /// # Errors
    /// As [`Solution::retrieve`], and [`Error::Undetermined`](crate::Error::Undetermined) if the time steps are
    /// too few, or if the feeder is no OpenDSS script.
    pub fn calibrate(&self, readings: &Readings, options: &RetrieveOptions) -> Result<Calibration> {
        if !self.can_be_calibrated() {
            return Err(EstimationError::NothingToCalibrate.into());
        } else if readings.steps() < LEAST_STEPS {
            return Err(EstimationError::TooFewStepsToCalibrate {
                steps: readings.steps(),
                needed: LEAST_STEPS,
            }
            .into());
        }

        self.prepare(readings, options, true, |mut prepared| {
            let Prepared { inputs, stated, plain, fits, audit, .. } = &mut prepared;
            record_corrections(*inputs, stated, plain, audit);
            let mut found = calibration::calibrate(*inputs, plain, self.carried.as_deref())?;

            // Every estimate differs a little from the record. Without evidence against it, the record stands.
            if *fits && found.findings.is_empty() {
                let summary = found.summary.unchanged();
                let (state, carried) =
                    (self.state.clone(), self.carried.as_deref().cloned().unwrap_or_default());
                found = Calibrated { state, carried, summary, edits: String::new(), ..found };
            }
            prepared.then(found, Ok)
        })
    }
}

impl Calibration {
    pub(super) fn new(found: Calibrated, Prepared { mut audit, mut rescaled, .. }: Prepared<'_>) -> Self {
        let Calibrated { state, carried, mut findings, summary, edits, .. } = found;
        summary.record(&findings, carried.meters.len(), &mut audit);

        findings.append(&mut rescaled);
        findings.sort_by_key(|finding| finding.kind);
        for finding in &mut findings {
            finding.confidence = (finding.confidence * CONFIDENCE_STEPS).floor() / CONFIDENCE_STEPS;
        }

        let mut solution = Solution::new(state);
        solution.carried = Some(Arc::new(carried));
        Self { solution, findings, summary, edits, audit }
    }

    /// The calibrated feeder, with its regulators held where they had settled. It keeps what was found about the
    /// meters and what is still unknown, and [retrieves](Solution::retrieve) later readings with both.
    pub fn solution(&self) -> &Solution {
        &self.solution
    }

    /// Where the records are wrong or in doubt, the most harmful first.
    pub fn findings(&self) -> &[ModelFinding] {
        &self.findings
    }

    /// How much has changed, and how much better the feeder fits.
    pub fn summary(&self) -> &CalibrationSummary {
        &self.summary
    }

    /// The same in a few warnings, after those about the readings themselves.
    pub fn audit(&self) -> &Audit {
        &self.audit
    }

    /// The OpenDSS commands that turn the recorded feeder into the calibrated one, to run after its script.
    pub fn edits(&self) -> &str {
        &self.edits
    }

    /// [`Readings::inspect`] with each meter's place, sign, multipliers and model sigma as calibrated. These are the rows of a
    /// [map](crate::MeterMap) for the feeder with its [edits](Calibration::edits).
    pub fn inspect(&self, readings: &Readings) -> Inspection {
        let (mut found, nothing) = (readings.inspect(), Carried::default());
        let carried = self.solution.carried.as_deref().unwrap_or(&nothing);
        let directory = Directory::new(&self.solution.state);

        for summary in &mut found.meters {
            summary.model_sigma_deg = carried.doubt.usual_sigma(&summary.meter).or(summary.model_sigma_deg);

            // A map has one row for all phases of a meter, so it can hold the rest only for a one-phase meter.
            let Some(known) = carried.meters.get(&summary.meter) else { continue };
            let (correction, place) =
                (known.correction, if summary.at.is_empty() { &summary.meter } else { &summary.at });
            if let Some(port) =
                known.port.clone().filter(|_| directory.device(&place.to_lowercase()).is_none())
            {
                summary.at = port;
            }
            summary.sign *= correction.power_scale.signum();
            summary.multiplier *= correction.power_scale.abs() * correction.trim.power;
            summary.voltage_multiplier *= correction.voltage_scale * correction.trim.voltage;
            summary.voltage_noise = known.voltage_noise.or(summary.voltage_noise);
        }
        found
    }
}
