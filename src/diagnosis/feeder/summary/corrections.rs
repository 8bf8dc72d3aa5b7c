//! The assumptions that the diagnosis has corrected, each told as a warning.

use crate::diagnosis::feeder::evident::{can_tell_sign, looks_reversed};
use crate::diagnosis::feeder::fault::KW_PER_WATT;
use crate::diagnosis::{Diagnosis, record_if_any};
use crate::estimation::wls::{Assumptions, Inputs};
use crate::meters::Audit;

/// What is worth a warning.
struct Settings {
    /// A factor on powers that has come back to within this share of one is as good as none.
    least_power_correction: f64,
    /// The same for voltages: a tenth of their usual noise.
    least_voltage_correction: f64,
}

const SETTINGS: Settings = Settings { least_power_correction: 0.1, least_voltage_correction: 1e-4 };

/// Records every difference between the stated assumptions and the diagnosed ones.
pub(crate) fn record_corrections(
    inputs: Inputs<'_>,
    stated: &Assumptions,
    found: &Assumptions,
    audit: &mut Audit,
) {
    let (mut reversed, mut in_watts, mut reordered) = (Vec::new(), Vec::new(), Vec::new());
    for (index, (meter, correction)) in inputs.meters().iter().zip(&found.corrections).enumerate() {
        let name = || meter.name.clone();
        if correction.power_scale < 0.0 {
            reversed.push(name());
        }
        let has_moved =
            |part: usize| found.placements.meters[part].ports != stated.placements.meters[part].ports;
        if correction.reordered && (index..index + 3).any(has_moved) {
            reordered.push(meter.id.clone());
        }

        let size = correction.power_scale.abs();
        if size == KW_PER_WATT {
            in_watts.push(name());
        } else if (size - 1.0).abs() > SETTINGS.least_power_correction {
            Diagnosis::PowerMultiplier { meter: name(), factor: size.recip() }.record(audit);
        }
        if (correction.voltage_scale - 1.0).abs() > SETTINGS.least_voltage_correction {
            Diagnosis::VoltageMultiplier { meter: name(), factor: correction.voltage_scale.recip() }
                .record(audit);
        }
        if let Some(phase) = correction.follows_phase {
            let moved = !found.placements.meters[index].voltage_unused;
            Diagnosis::WrongPhase { meter: name(), phase, moved }.record(audit);
        }
    }
    record_if_any(Diagnosis::TooFewStepsForSign, exporting_unturned(inputs, found), audit);
    record_if_any(Diagnosis::Reversed, reversed, audit);
    record_if_any(Diagnosis::PhaseOrder, reordered, audit);
    record_if_any(Diagnosis::PowersInWatts, in_watts, audit);

    if found.unbalanced_source {
        Diagnosis::UnbalancedSource.record(audit);
    }
    for tap in found.taps.iter().filter(|tap| stated.taps.iter().all(|known| known.branch != tap.branch)) {
        let Some(winding) = tap.rating(inputs.state) else { continue };
        let recorded = inputs.state.network.branch(tap.branch).position.taps[tap.winding];
        let found = winding.tap_at(tap.steps);
        Diagnosis::FixedTap { transformer: tap.name.clone(), winding: tap.winding, found, recorded }
            .record(audit);
    }
    if found.noise_factor > 1.0 {
        Diagnosis::ScatterAboutModel { times: found.noise_factor }.record(audit);
    }
}

/// The meters that look reversed, and were left as they are since the steps are too few to be sure.
fn exporting_unturned(inputs: Inputs<'_>, found: &Assumptions) -> Vec<String> {
    if can_tell_sign(inputs) {
        return Vec::new();
    }
    let is_unturned = |&index: &usize| {
        found.corrections[index].power_scale > 0.0
            && looks_reversed(inputs.state, &found.placements.meters[index], &inputs.meters()[index])
    };
    (0..inputs.meters().len()).filter(is_unturned).map(|index| inputs.meters()[index].name.clone()).collect()
}
