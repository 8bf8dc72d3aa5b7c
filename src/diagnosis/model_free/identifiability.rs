//! Whether the readings determine the impedances one by one. The angles need less than that; the Jacobian does not.

use super::Regression;
use crate::error::some_of;
use crate::estimation::RetrieveOptions;

/// A current follows from the others if its own part is under this many times the noise of a power. The
/// difference of two readings alone has 1.4 times that.
const OWN_PART_PER_NOISE: f64 = 2.5;

/// Or under this share in any case, which is what the normal equations resolve with room to spare.
const LEAST_OWN_PART: f64 = 1e-5;

/// Whether a current follows from the others, given the share of it that they do not give.
pub(super) fn is_collinear(own_part: f64, options: &RetrieveOptions) -> bool {
    own_part < (OWN_PART_PER_NOISE * options.power_noise).max(LEAST_OWN_PART)
}

/// The reason as a learned network stores it, if there is one.
pub(crate) fn why_undetermined(
    Regression { regressors, fit, options, .. }: Regression<'_>,
) -> Option<String> {
    let fixed: Vec<&String> =
        regressors.loads.iter().filter(|load| load.fixed).map(|load| &load.name).collect();
    if !fixed.is_empty() && options.x_over_r.is_none() {
        let names = some_of(fixed);
        return Some(format!(
            "{names} have a fixed power factor, so their resistance and reactance cannot be told apart"
        ));
    }

    let follows_others = |load: &usize| {
        let along_and_across = &fit.normal.independent_shares[regressors.column_of(*load)..][..2];
        along_and_across.iter().any(|&share| is_collinear(share, options))
    };
    let names =
        some_of((0..regressors.loads.len()).filter(follows_others).map(|load| &regressors.loads[load].name));
    (!names.is_empty()).then(|| {
        format!("the currents of {names} follow from other meters', as on a three-wire load, so their impedances are not determined")
    })
}
