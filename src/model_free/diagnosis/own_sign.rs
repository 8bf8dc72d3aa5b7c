//! A load lowers its own voltage, by its kW and by its kvar. A channel that does the opposite reads backwards.
//!
//! A learned network fits either sign, so only this tells them apart. Much else ties a voltage to a load: the sun on a
//! neighbour's panels, the daily curve of load that has no meter, and loads that draw more at a higher voltage. So
//! only changes from step to step count.

use rayon::prelude::*;

use super::Regression;
use crate::base::linalg::C;
use crate::readings::faults::gate::Weight;

/// The most by which a load's power follows its voltage, both in per cent: that of a resistance.
const VOLTAGE_EXPONENT: f64 = 2.0;

/// Radians from the real axis beyond which a current is mostly reactive, and may well raise its voltage.
const WIDEST_AXIS: f64 = 0.9;

/// Where X is five times R, a current that leads by this many radians does so too.
const MOST_LEAD: f64 = 0.2;

/// Changes of white noise overlap, which makes a chance correlation half as large again in its square.
const OVERLAP: f64 = 1.5;

/// What a meter's own voltage says for one of its channels being reversed.
#[derive(Clone, Copy, Default)]
pub(crate) struct OwnSign {
    pub weight: Weight,
    /// The share of the voltage's changes that the channel explains, once those of the other loads are gone.
    /// Zero where a sound load could give them too.
    pub explained: f64,
}

impl OwnSign {
    /// From the changes of a channel and of its voltage. A load that follows its voltage gives their product
    /// `following` times the voltage's square.
    fn new(changes: &[(f64, f64)], following: f64) -> Self {
        let sum = |term: &dyn Fn(f64, f64) -> f64| changes.iter().map(|&(x, y)| term(x, y)).sum::<f64>();
        let (squares, of_voltage) = (sum(&|x, _| x * x), sum(&|_, y| y * y));
        let slope = (sum(&|x, y| x * y) - following * of_voltage) / squares;
        let explained = (slope * slope * squares / of_voltage).min(1.0 - f64::EPSILON);

        let variance = OVERLAP * (1.0 - explained) * of_voltage / changes.len() as f64;
        let gain = |&(x, y): &(f64, f64)| slope * (2.0 * (x - following * y) * y - slope * x * x) / variance;
        let expected = Vec::from_iter(changes.iter().map(|&(x, _)| (slope * x).powi(2) / variance));
        let Weight { log_odds, gain } = Weight::beside(&Vec::from_iter(changes.iter().map(gain)), &expected);

        let weight = Weight { log_odds: log_odds.copysign(slope), gain: gain.copysign(slope) };
        if slope.is_normal() && variance.is_normal() { Self { weight, explained } } else { Self::default() }
    }
}

/// Of a load's power, and of its kvar. `gain` is from its current to its own voltmeter `own`, as it is fitted.
fn of_load(
    Regression { regressors, samples, fit, .. }: Regression<'_>,
    index: usize,
    own: usize,
    gain: C,
) -> [OwnSign; 2] {
    let (load, powers) = (&regressors.loads[index], samples.powers.col_as_slice(index));
    let to_axis = C::cis(-load.axis);

    // The changes of its power, and of its voltage less what the other loads give.
    let is_read =
        |row: &usize| samples.linked[*row] && !samples.replaced[own][*row] && !samples.replaced[own][row - 1];
    let change = |row: usize| {
        let power = powers[row] - powers[row - 1];
        (
            power,
            fit.residuals[(row, own)] - fit.residuals[(row - 1, own)] + (gain * power.conj() * to_axis).re,
        )
    };
    let changes: Vec<(C, f64)> = (1..samples.rows()).filter(is_read).map(change).collect();

    let along_axis =
        Vec::from_iter(changes.iter().map(|&(power, volts)| ((power.conj() * to_axis).re, volts)));
    let following = VOLTAGE_EXPONENT * load.kw.max(0.0);
    let mut of_power = OwnSign::new(&along_axis, following);
    if load.axis > MOST_LEAD {
        of_power.explained = 0.0;
    }

    // kvar shows its sign only where it does not follow kW.
    let with_kw = |of: &dyn Fn(&(C, f64)) -> f64| {
        changes.iter().map(|own| own.0.re * of(own)).sum::<f64>()
            / changes.iter().map(|own| own.0.re.powi(2)).sum::<f64>()
    };
    let (kvar_per_kw, volts_per_kw) = (with_kw(&|own| own.0.im), with_kw(&|own| own.1));
    let beside_kw =
        |&(power, volts): &(C, f64)| (power.im - kvar_per_kw * power.re, volts - volts_per_kw * power.re);
    let of_kvar = OwnSign::new(&Vec::from_iter(changes.iter().map(beside_kw)), following);

    [(of_power, load.axis.abs() < WIDEST_AXIS), (of_kvar, !load.fixed)]
        .map(|(sign, shows)| if shows { sign } else { OwnSign::default() })
}

/// For each load: of its power, and of its kvar.
pub(crate) fn own_signs(regression: Regression<'_>) -> Vec<[OwnSign; 2]> {
    let loads = &regression.regressors.loads;
    let own_gain =
        |(index, gains): (usize, Vec<C>)| loads[index].voltmeters.first().map(|&own| (own, gains[own]));
    let own_gains =
        Vec::from_iter(regression.fit.network.gains(&Vec::from_iter(0..loads.len())).map(own_gain));

    let signs = |(index, own): (usize, Option<(usize, C)>)| {
        own.map(|(own, gain)| of_load(regression, index, own, gain))
    };
    own_gains.into_par_iter().enumerate().map(|own| signs(own).unwrap_or_default()).collect()
}
