//! Voltmeters whose gain is off by more than any accuracy class allows, yet by less than a wrong ratio.

use super::{Kind, confidence};
use crate::exports::Cause;
use crate::readings::faults::{ModelFault, ModelFinding, Wording};
use crate::with_feeder::calibration::model::Model;
use crate::with_feeder::calibration::search::Search;

/// The least share by which a voltage is off.
const LEAST_VOLTAGE: f64 = 0.005;

/// The same where some load has no meter, and so an unknown phase, which moves a mean by as much.
const LEAST_VOLTAGE_PARTLY_METERED: f64 = 0.01;

const OFF: Wording = Wording {
    kind: ModelFault::Meter,
    cause: Cause::Multiplier,
    warning: "meters that are off by a factor; the results already have them scaled back",
    help: "give their multipliers in the map",
    remedy: Some(crate::base::error::Remedy::Calibrate),
};

pub(super) struct Gains;

impl Kind for Gains {
    fn findings(&self, search: &Search<'_>, _model: &Model) -> Vec<ModelFinding> {
        let (voltmeters, tree) = (&search.meters, &search.layout.tree);
        let doubtful = search.taps.iter().filter(|(_, evidence)| !evidence.is_certain());
        let behind_doubtful_tap: Vec<_> =
            doubtful.flat_map(|(&own, _)| tree.meters_behind(search.layout.sections[own].bus)).collect();

        let all_metered = search.base.placements.unmetered.is_empty();
        let least_voltage = if all_metered { LEAST_VOLTAGE } else { LEAST_VOLTAGE_PARTLY_METERED };

        let mut findings = Vec::new();
        for placed @ &(meter, bus) in tree.meters().iter().filter(|own| search.fits_at([own.0].into_iter())) {
            let error = voltmeters.error(meter);
            if let Some(confidence) = confidence(error, voltmeters.spread(meter).powi(2), least_voltage)
                && !behind_doubtful_tap.contains(&placed)
            {
                let name = &search.inputs.meters()[meter].name;
                let found = format!("voltage times {:.4}", voltmeters.trims[meter].voltage);
                let finding = ModelFinding::new(&OFF, name, ["voltage as read".into(), found], confidence);
                findings.push(finding.of_meters(vec![name.clone()]).at(bus, error.abs()));
            }
        }
        findings
    }
}
