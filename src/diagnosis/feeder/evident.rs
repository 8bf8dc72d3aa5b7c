//! Faults that need no fit to see, and that might keep one from converging: a wrong unit, or a wrong sign.

use super::fault::{Fault, KW_PER_WATT, nearest_usual};
use crate::estimation::wls::{Assumptions, Inputs};
use crate::flow::State;
use crate::linalg::{SQRT3, abs, mean, median};
use crate::meters::Meter;
use crate::placement::Placement;

struct Settings {
    /// A voltage is in another unit if its logarithm is this far from the model's. No supply is so far off, and the
    /// nearest mistake, a factor of √3, is 0.55 away.
    voltage_unit_distance: f64,
    /// The factors of kilovolts, of line-to-line for line-to-neutral, and of a centre tap.
    usual_voltage_factors: [f64; 3],
    /// A factor within this share of one of those is taken as that, since the model's voltage may be so far off.
    usual_voltage_reach: f64,
    /// About this many steps give a meter's usual voltage.
    sampled_steps: usize,
    /// A meter reads watts if it usually reads this many times its load's rating: a thousand, at a tenth of full load.
    watts_size: f64,
    /// Scripts often give every load a token size, so unless all are that large it must be this many times the others.
    watts_among_others: f64,
    /// In fewer steps a load with solar panels may do nothing but export.
    least_steps_for_sign: usize,
    /// The share of its energy that must flow the wrong way.
    reversed_share: f64,
    /// Under this share of its rating a device idles, and a generator then draws a little.
    idle_share: f64,
}

const SETTINGS: Settings = Settings {
    voltage_unit_distance: 0.4,
    usual_voltage_factors: [1e3, SQRT3, 2.0],
    usual_voltage_reach: 0.12,
    sampled_steps: 64,
    watts_size: 100.0,
    watts_among_others: 200.0,
    least_steps_for_sign: 20,
    reversed_share: 0.9,
    idle_share: 5e-3,
};

pub(super) fn faults(inputs: Inputs<'_>, assumptions: &Assumptions) -> Vec<Fault> {
    let placements = &assumptions.placements.meters;
    let size =
        |meter: usize| 1e3 * inputs.forecaster.usual_kva(meter) / placements[meter].rated_size(inputs.state);
    let common_size = median((0..placements.len()).map(size).filter(|size| size.is_normal()));

    let mut faults = voltage_units(inputs, placements);
    for (index, (meter, placement)) in inputs.meters().iter().zip(placements).enumerate() {
        if placement.ports.is_empty() || placement.voltage_unused {
            continue;
        }

        let size = size(index);
        let unlike_token_sizes =
            common_size > SETTINGS.watts_size || size > SETTINGS.watts_among_others * common_size;
        if size.is_finite() && size > SETTINGS.watts_size && unlike_token_sizes {
            faults.push(Fault::PowerScale { meter: index, factor: KW_PER_WATT });
        }

        if can_tell_sign(inputs) && looks_reversed(inputs.state, placement, meter) {
            faults.push(Fault::PowerScale { meter: index, factor: -1.0 });
        }
    }
    faults
}

/// Meters whose voltages are off by about the same factor share one, as on a 120 V base. A factor for each would
/// put every meter at the script's own voltage.
fn voltage_units(inputs: Inputs<'_>, placements: &[Placement]) -> Vec<Fault> {
    let far_off = |(index, (meter, placement)): (usize, (&Meter, &Placement))| {
        let port = placement.ports.first().filter(|_| !placement.voltage_unused)?;
        let sample = meter.volts.iter().step_by(1 + meter.volts.len() / SETTINGS.sampled_steps);
        let factor = abs(port.across(&inputs.state.voltages)) / median(sample.copied());
        (factor.ln().abs() > SETTINGS.voltage_unit_distance).then_some((index, factor))
    };
    let mut factors: Vec<_> =
        inputs.meters().iter().zip(placements).enumerate().filter_map(far_off).collect();
    factors.sort_by(|a, b| a.1.total_cmp(&b.1));

    let mut faults = Vec::new();
    for alike in factors.chunk_by(|a, b| b.1 / a.1 < 1.0 + SETTINGS.usual_voltage_reach) {
        let shared = median(alike.iter().map(|&(_, factor)| factor));
        let factor = nearest_usual(shared, SETTINGS.usual_voltage_reach, &SETTINGS.usual_voltage_factors);
        faults.extend(alike.iter().map(|&(meter, _)| Fault::VoltageScale { meter, factor }));
    }
    faults
}

pub(super) fn can_tell_sign(inputs: Inputs<'_>) -> bool {
    inputs.readings.steps() >= SETTINGS.least_steps_for_sign
}

/// Whether a meter's energy flows the wrong way for devices that all consume, or all generate.
pub(crate) fn looks_reversed(state: &State, placement: &Placement, meter: &Meter) -> bool {
    let watts = 1e3 * mean(meter.kw.iter().map(|kw| kw.abs()));
    let is_active = watts > SETTINGS.idle_share * placement.rated_size(state);
    if !is_active || placement.devices.is_empty() {
        return false;
    }

    let devices = || placement.devices.iter().map(|&index| &state.circuit().devices[index]);
    let all_consume = devices().all(|device| !device.generates && device.power.re > 0.0);
    let all_generate = devices()
        .all(|device| device.generates && device.power.re < 0.0 && !device.name.starts_with("storage."));
    let exported = meter.export_share();
    (all_consume && exported > SETTINGS.reversed_share)
        || (all_generate && 1.0 - exported > SETTINGS.reversed_share)
}
