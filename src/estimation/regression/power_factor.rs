//! Loads whose power factor is fixed, at an angle `φ`. With impedances at an angle `ψ`, their voltages show
//! `|Z| cos(ψ - φ)`, and the angles need `|Z| sin(ψ - φ)`.
//!
//! Where such loads are few, the others show X/R for them. Where they are the most, nothing does.

use super::{LearnedNetwork, Load, Regressors, Samples};
use crate::linalg::{C, rms};

struct Settings {
    /// X/R is hidden if the fixed loads draw more than this share of the power.
    hiding_share: f64,
    /// The X/R that sizes the uncertainty where none is given: that of an overhead line.
    usual_ratio: f64,
    /// The hidden part is taken as at least this share of the drop, as if `ψ` and `φ` were 25 degrees apart.
    least_part: f64,
    /// And as no more than this many times the drop, as if they were 80 degrees apart.
    most_part: f64,
    /// The error of an angle that rests on a given ratio, as a share of the part that does. A feeder's lines and
    /// transformers differ in X/R by about a third.
    ratio_uncertainty: f64,
    /// Parts from several phases may cancel in the drop and not in the angle, so every meter gets this share of the
    /// usual part besides its own.
    shared_uncertainty: f64,
}

const SETTINGS: Settings = Settings {
    hiding_share: 0.5,
    usual_ratio: 2.0,
    least_part: 0.47,
    most_part: 5.7,
    ratio_uncertainty: 0.35,
    shared_uncertainty: 0.3,
};

/// The usual angle of the fixed loads' currents in radians, if they draw so much that X/R is hidden.
pub(in crate::estimation) fn fixed_axis(regressors: &Regressors) -> Option<f64> {
    let fixed = || regressors.loads.iter().filter(|load| load.fixed);

    let hides = fixed().map(Load::size).sum::<f64>()
        > SETTINGS.hiding_share * regressors.loads.iter().map(Load::size).sum::<f64>();
    hides.then(|| fixed().map(|load| C::from_polar(load.size(), load.axis)).sum::<C>().arg())
}

/// The part of the angles that fixed loads hide, in radians.
pub(crate) struct HiddenAngles {
    pub usual: f64,
    /// The systematic uncertainty that it leaves at each voltmeter.
    pub uncertainties: Vec<f64>,
}

/// None if X/R is not hidden.
pub(crate) fn hidden_angles(
    network: &LearnedNetwork,
    samples: &Samples,
    x_over_r: Option<f64>,
) -> Option<HiddenAngles> {
    let between = x_over_r.unwrap_or(SETTINGS.usual_ratio).atan() + fixed_axis(&network.regressors)?;
    let part = between.tan().abs().clamp(SETTINGS.least_part, SETTINGS.most_part);

    let sizes: Vec<f64> = network.drops(samples).into_iter().map(|drop| part * drop).collect();
    let usual = rms(sizes.iter().copied());

    let uncertain_share = if x_over_r.is_some() { SETTINGS.ratio_uncertainty } else { 1.0 };
    let uncertainty = |size: &f64| size.hypot(SETTINGS.shared_uncertainty * usual) * uncertain_share;
    Some(HiddenAngles { usual, uncertainties: sizes.iter().map(uncertainty).collect() })
}
