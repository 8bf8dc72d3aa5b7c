//! A set of readings matched to a feeder, with no estimation.

use crate::api::Solution;
use crate::estimation::diagnosis::{Diagnosis, record_if_any};
use crate::exports::{Readings, whole_meters};
use crate::readings::Inspection;
use crate::readings::faults::channels::looks_reversed;
use crate::with_feeder::calibration::expectation;
use crate::with_feeder::placement::{Directory, place_meters};

impl Solution {
    /// As [`Readings::inspect`], with each meter matched to the feeder by its name or the map, and with
    /// the meters named whose power flows the wrong way for the loads or generators that they read.
    pub fn inspect(&self, readings: &Readings) -> Inspection {
        let (readings, mut audit) = readings.clean();
        let directory = Directory::new(&self.state);
        let (placements, _) = place_meters(&directory, readings.meters(), &mut audit);

        let (mut unknown, mut reversed, mut matches) = (Vec::new(), Vec::new(), Vec::new());
        for (index, meter) in whole_meters(readings.meters()).enumerate() {
            let place = meter.parts[0].place().to_lowercase();
            if !directory.knows(&place) {
                unknown.push(meter.id().to_owned());
                continue;
            }

            let mut parts = placements[meter.indices()].iter().zip(meter.parts);
            let is_reversed =
                parts.any(|(placement, part)| looks_reversed(part, expectation(&self.state, placement)));
            if is_reversed {
                reversed.push(meter.id().to_owned());
            }
            let device =
                directory.device(&place).map(|index| self.state.circuit().devices[index].name.to_string());
            matches.push((index, device.unwrap_or(place), is_reversed));
        }
        record_if_any(Diagnosis::LooksReversed, reversed, &mut audit);
        record_if_any(Diagnosis::NotInFeeder, unknown, &mut audit);

        let mut inspection = Inspection::new(&readings, audit);
        for (index, place, is_reversed) in matches {
            let summary = &mut inspection.meters[index];
            summary.at = place;
            summary.sign *= if is_reversed { -1.0 } else { 1.0 };
        }
        inspection
    }
}
