//! Loads whose power factor is fixed, at an angle `φ`. With impedances at an angle `ψ`, their voltages show
//! `|Z| cos(ψ - φ)`, and the angles need `|Z| sin(ψ - φ)`.
//!
//! Where such loads are few, the others show X/R for them. Where they are the most, it is [assumed](super::x_over_r).

use super::{LearnedNetwork, Load, Regressors, Samples};
use crate::base::linalg::{C, rms};
use crate::estimation::diagnosis::{AssumedRatio, Grounds};

struct Settings {
    /// X/R is hidden if the fixed loads draw more than this share of the power.
    hiding_share: f64,
    /// Where only the voltage level speaks for an X/R, the angles are uncertain by this many times the drop. They
    /// are a fifth of it on low-voltage cables, and one and a half times on overhead lines.
    unknown_part: f64,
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
    unknown_part: 0.6,
    least_part: 0.47,
    most_part: 5.7,
    ratio_uncertainty: 0.35,
    shared_uncertainty: 0.3,
};

/// The usual angle of the fixed loads' currents in radians, if they draw so much that X/R is hidden.
pub(crate) fn fixed_axis(regressors: &Regressors) -> Option<f64> {
    let fixed = || regressors.loads.iter().filter(|load| load.fixed);

    let hides = fixed().map(Load::size).sum::<f64>()
        > SETTINGS.hiding_share * regressors.loads.iter().map(Load::size).sum::<f64>();
    hides.then(|| fixed().map(|load| C::from_polar(load.size(), load.axis)).sum::<C>().arg())
}

/// The systematic uncertainty that an assumed X/R leaves at each voltmeter, in radians. None if X/R is not hidden.
pub(crate) fn uncertainties(network: &LearnedNetwork, samples: &Samples) -> Option<Vec<f64>> {
    let AssumedRatio { x_over_r, spread, grounds } = network.regressors.assumed_ratio?;
    let between = x_over_r.atan() + fixed_axis(&network.regressors)?;
    let part = between.tan().abs().clamp(SETTINGS.least_part, SETTINGS.most_part);

    // The slope of `tan` is `1 + tan²`.
    let per_drop = match grounds {
        Grounds::VoltageLevel => SETTINGS.unknown_part,
        Grounds::Stated => SETTINGS.ratio_uncertainty * part,
        _ => spread * (1.0 + part * part),
    };
    let drops = network.drops(samples);
    let shared = SETTINGS.shared_uncertainty * rms(drops.iter().copied());
    Some(drops.iter().map(|drop| per_drop * drop.hypot(shared)).collect())
}
