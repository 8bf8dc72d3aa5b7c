//! Whether the readings determine the impedances one by one. The angles need less than that; the Jacobian does not.

use crate::base::error::some_of;
use crate::base::linalg::rms;
use crate::estimation::RetrieveOptions;
use crate::estimation::diagnosis::wording::with_fixed_power_factor;
use crate::model_free::regression::{DenseFit, Load, Regressors, Samples};

/// A current follows from the others if its own part is under this many times the noise of a power. The
/// difference of two readings alone has 1.4 times that.
const OWN_PART_PER_NOISE: f64 = 2.5;

/// Or under this share in any case, which is what the normal equations resolve with room to spare.
const LEAST_OWN_PART: f64 = 1e-5;

/// By about this share the drops of three phases differ under a balanced load, on lines that are not transposed.
const UNBALANCE_PER_DROP: f64 = 0.15;

/// Whether a current follows from the others, given the share of it that they do not give.
fn is_collinear(own_part: f64, options: &RetrieveOptions) -> bool {
    own_part < (OWN_PART_PER_NOISE * options.power_noise).max(LEAST_OWN_PART)
}

/// The loads whose currents follow from those of the loads before them.
fn followers<'a>(dense: &'a DenseFit, options: &'a RetrieveOptions) -> impl Iterator<Item = &'a Load> {
    let regressors = &dense.fit.network.regressors;
    let shares = dense.independent_shares[regressors.first_current()..].chunks(2);
    let follows = move |shares: &[f64]| shares.iter().any(|&share| is_collinear(share, options));
    regressors.loads.iter().zip(shares).filter(move |(_, shares)| follows(shares)).map(|(load, _)| load)
}

/// The uncertainty of each angle, in radians, where the currents of a three-phase load keep in step.
///
/// They then differ only as their voltages do, which the noise of the powers hides. That difference is a part of the
/// drop, and it passes an impedance that gives as much again.
pub(crate) fn hidden_by_balanced_loads(
    dense: &DenseFit,
    samples: &Samples,
    options: &RetrieveOptions,
) -> Vec<f64> {
    let network = &dense.fit.network;
    let all: f64 = network.regressors.loads.iter().map(Load::size).sum();
    // Two of a load's three currents follow the first.
    let share = (1.5 * followers(dense, options).map(Load::size).sum::<f64>() / all).min(1.0);

    let square_drop =
        |(k, drop): (usize, f64)| drop * drop + rms(samples.sines.col(k).iter().copied()).powi(2);
    network
        .drops(samples)
        .into_iter()
        .enumerate()
        .map(|own| UNBALANCE_PER_DROP * share * square_drop(own))
        .collect()
}

/// The reason as a learned network stores it, if there is one. Only a dense regression shows which currents follow others.
pub(crate) fn why_undetermined(
    regressors: &Regressors,
    dense: Option<&DenseFit>,
    options: &RetrieveOptions,
) -> Option<String> {
    let fixed = regressors.fixed_load_names();
    if !fixed.is_empty() && options.x_over_r.is_none() {
        return Some(format!(
            "{}, so resistance and reactance cannot be told apart",
            with_fixed_power_factor(&fixed)
        ));
    }

    let names = some_of(followers(dense?, options).map(|load| &load.name));
    (!names.is_empty()).then(|| {
        format!("the currents of {names} follow from other meters', as on a three-wire load, so their impedances are not determined")
    })
}
