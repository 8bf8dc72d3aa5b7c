//! How large the lasting errors of sound meters are, where the user does not say.
//!
//! A voltage with a lasting error of variance `b²` and leverage `ℓ` has a mean residual `(1 - ℓ) e`, where `e` is
//! its mean error against all other readings and has the variance `b² / (1 - ℓ)`. So the product of the two means,
//! less the part that noise gives it, is `b²` on average. Errors in power hardly show, and are scaled alike.

use super::trial::Trial;
use crate::base::linalg::mean;
use crate::readings::OUTLIER;
use crate::with_feeder::wls::{Assumptions, Inputs};

struct Settings {
    /// In fewer steps a lasting error cannot be told from noise, so the usual one is assumed.
    least_steps: usize,
    /// The same among fewer voltmeters, which do not check each other.
    least_meters: usize,
    /// Standard deviations by which the variance must pass what noise gives.
    significance: f64,
    /// The share is settled once it changes by less than this, which moves no sigma by over a twentieth.
    tolerance: f64,
}

const SETTINGS: Settings = Settings { least_steps: 8, least_meters: 3, significance: 3.0, tolerance: 0.1 };

/// One meter's `b²` and the part of it that noise gives, in units of its usual `b²`.
struct Lasting {
    variance: f64,
    from_noise: f64,
}

fn lasting_error(
    inputs: Inputs<'_>,
    assumptions: &Assumptions,
    trial: &Trial,
    meter: usize,
) -> Option<Lasting> {
    // Clipped, so that gross errors weigh little.
    let voltages = trial
        .steps
        .iter()
        .map(|step| step.meters[meter].voltage)
        .filter(|residual| !residual.normalized.is_nan());
    let clipped = voltages.map(|residual| {
        let kept = (OUTLIER / residual.normalized.abs()).min(1.0);
        (residual.fitted * kept, residual.left_out * kept)
    });
    let pairs: Vec<(f64, f64)> = clipped.collect();
    if pairs.len() < SETTINGS.least_steps {
        return None;
    }

    let fitted = mean(pairs.iter().map(|pair| pair.0));
    let left_out = mean(pairs.iter().map(|pair| pair.1));
    let from_noise =
        mean(pairs.iter().map(|pair| (pair.0 - fitted) * (pair.1 - left_out))) / (pairs.len() - 1) as f64;

    let on_source_bus = assumptions.placements.meters[meter].on_source_bus;
    let usual = inputs.options.voltage_noise_of(&inputs.meters()[meter], on_source_bus).powi(2);
    Some(Lasting { variance: (fitted * left_out - from_noise) / usual, from_noise: from_noise / usual })
}

/// The share of the usual lasting errors that a trial shows, up to all of them. More would hide a wrong model.
fn share_shown(inputs: Inputs<'_>, assumptions: &Assumptions, trial: &Trial) -> f64 {
    let meters = 0..inputs.meters().len();
    let all: Vec<Lasting> =
        meters.filter_map(|meter| lasting_error(inputs, assumptions, trial, meter)).collect();
    if all.len() < SETTINGS.least_meters {
        return 1.0;
    }

    let count = all.len() as f64;
    let variance = mean(all.iter().map(|own| own.variance));
    let chance = mean(all.iter().map(|own| own.from_noise)) * (2.0 / count).sqrt();
    if variance <= SETTINGS.significance * chance {
        return 0.0;
    }

    // A few meters are a small sample, and what they share does not show, so this leans to the high side.
    (variance * (1.0 + 2.0 * (2.0 / count).sqrt())).sqrt().min(1.0)
}

/// Sets the share of the usual lasting errors that the residuals ask for; gives whether that is a change.
pub(super) fn rescale(inputs: Inputs<'_>, trial: &Trial, assumptions: &mut Assumptions) -> bool {
    let wanted = match inputs.options.voltage_bias {
        Some(stated) => (stated / inputs.options.voltage_noise).min(1.0),
        None => share_shown(inputs, assumptions, trial),
    };

    let changes = (wanted - assumptions.bias_share).abs() > SETTINGS.tolerance;
    if changes {
        assumptions.bias_share = wanted;
    }
    changes
}
