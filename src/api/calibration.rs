//! A feeder corrected from its readings.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::api::Solution;
use crate::base::error::Result;
use crate::base::error::Undetermined;
use crate::estimation::{EstimationError, RetrieveOptions};
use crate::exports::{Audit, Readings, whole_meters};
use crate::readings::faults::ModelFinding;
use crate::readings::faults::channels::{Channel, LastingFault};
use crate::readings::{Inspection, MeterSummary};
use crate::with_feeder::calibration::{
    Calibrated, CalibrationSummary, Carried, Effort, LEAST_STEPS, Review, added_bus_of_meter,
};
use crate::with_feeder::placement::Directory;

/// What readings say about a feeder's model, and the model as they correct it.
#[derive(Clone, Debug)]
pub struct Calibration {
    solution: Solution,
    findings: Vec<ModelFinding>,
    summary: CalibrationSummary,
    edits: String,
    audit: Audit,
}

impl Solution {
    /// Corrects this feeder's phases, impedances and fixed taps, and the meters' own errors, from the readings.
    /// [`Solution::retrieve`] does the same by itself where the feeder does not fit.
    ///
    /// # Errors
    /// As [`Solution::retrieve`], and [`Error::Undetermined`](crate::Error::Undetermined) if the time steps are
    /// too few, or if the feeder is no OpenDSS script.
    pub fn calibrate(&self, readings: &Readings, options: &RetrieveOptions) -> Result<Calibration> {
        if !self.records().can_be_corrected() {
            return Err(EstimationError::NothingToCalibrate.into());
        } else if readings.steps() < LEAST_STEPS {
            return Err(Undetermined::TooFewStepsToCalibrate {
                steps: readings.steps(),
                needed: LEAST_STEPS,
            }
            .into());
        }

        let options = RetrieveOptions { trust_feeder: false, ..options.clone() };
        let (review, mut audit) = self.review(readings, &options, Effort::Always)?;
        crate::with_feeder::placement::Placements::new(
            review.records(self.records()).state,
            review.readings.meters(),
            &mut audit,
        )?;
        Calibration::new(review, audit).ok_or(Undetermined::NoStepSolved.into())
    }
}

/// Gives a row of the map the factors that its meter needs at all times.
fn add_lasting_faults(summary: &mut MeterSummary, faults: &[&LastingFault]) {
    for &&LastingFault { channel, factor, .. } in faults {
        match channel {
            Channel::Volts => summary.voltage_multiplier *= factor,
            Channel::Kvar => summary.kvar_sign *= factor,
            Channel::Kw => {
                (summary.sign, summary.kvar_sign) = (summary.sign * factor, summary.kvar_sign * factor)
            }
            Channel::Power => {
                summary.sign *= factor.signum();
                summary.multiplier *= factor.abs();
            }
        }
    }
}

impl Calibration {
    /// None if the records were not searched.
    pub(super) fn new(Review { calibrated, findings, lasting, .. }: Review, audit: Audit) -> Option<Self> {
        let Calibrated { state, mut carried, summary, edits, .. } = calibrated?;
        carried.channels = lasting;

        let mut solution = Solution::new(carried.switched_as_last(state).ok()?);
        solution.carried = Some(Arc::new(carried));
        Some(Self { solution, findings, summary, edits, audit })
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

        let mut by_name = FxHashMap::<&str, Vec<&LastingFault>>::default();
        carried.channels.iter().for_each(|fault| by_name.entry(&fault.meter).or_default().push(fault));

        for (summary, meter) in found.meters.iter_mut().zip(whole_meters(&readings.meters)) {
            let usual_sigma = carried.doubt.as_ref().and_then(|doubt| doubt.usual_sigma(&summary.meter));
            summary.model_sigma_deg = usual_sigma.or(summary.model_sigma_deg);
            if let Some(bus) = added_bus_of_meter(self.solution.state.topology(), &summary.meter) {
                summary.at = bus;
            }

            // A map has one row for all phases of a meter, so it holds what all that read a channel have alike.
            let of_part = |name: &str| by_name.get(name).into_iter().flatten().copied();
            let is_shared = |fault: &&LastingFault| {
                let reads = |part: &&crate::exports::Meter| {
                    !if fault.channel == Channel::Volts { &part.volts } else { &part.kw }.is_empty()
                };
                let has_it = |name: &str| {
                    of_part(name).any(|own| (own.channel, own.factor) == (fault.channel, fault.factor))
                };
                let mut readers = meter.parts.iter().filter(reads);
                readers.next().is_some_and(|first| first.name == fault.meter)
                    && readers.all(|part| has_it(&part.name))
            };
            add_lasting_faults(
                summary,
                &Vec::from_iter(meter.parts.iter().flat_map(|part| of_part(&part.name)).filter(is_shared)),
            );

            let Some(known) = carried.meters.get(&summary.meter) else { continue };
            let place = if summary.at.is_empty() { &summary.meter } else { &summary.at };
            if let Some(port) =
                known.port.clone().filter(|_| directory.device(&place.to_lowercase()).is_none())
            {
                summary.at = port;
            }
            if known.owns_factors {
                summary.multiplier *= known.trim.power;
                summary.voltage_multiplier *= known.trim.voltage;
            }
            summary.voltage_noise = known.voltage_noise.or(summary.voltage_noise);
        }
        found
    }
}
