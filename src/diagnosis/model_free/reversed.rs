//! A load lowers its own voltage, and an export raises it. A meter whose voltage does the opposite reads backwards.
//!
//! Much else ties a voltage to a load: the sun on a neighbour's panels, the daily curve of load that has no meter, and
//! loads that draw more at a higher voltage. So only changes from step to step count, and a meter that reads like an
//! ordinary consumer must show far more than any of those could give.

use rayon::prelude::*;

use super::Regression;
use crate::linalg::{C, mean};

struct Settings {
    /// Standard errors by which a meter's voltage must rise with its load, if it exports more often than panels can.
    significance_if_exporting: f64,
    /// The share of its steps in which such a meter exports. Panels do so for half of a day, or two thirds in summer.
    exporting_share: f64,
    /// The standard errors for any other meter. Thousands may be tested.
    significance: f64,
    /// And its load must explain this share of the changes of its voltage, once those of the other loads are gone.
    least_explained: f64,
    /// The most by which a load's power follows its voltage, both in per cent: that of a resistance.
    voltage_exponent: f64,
    /// Radians from the real axis beyond which a current is mostly reactive, and may well raise its voltage.
    widest_axis: f64,
}

const SETTINGS: Settings = Settings {
    significance_if_exporting: 3.0,
    exporting_share: 0.7,
    significance: 8.0,
    least_explained: 0.25,
    voltage_exponent: 2.0,
    widest_axis: 0.9,
};

/// `gain` is from the load's current to its own voltmeter `own`, as it is fitted.
fn is_reversed(
    Regression { regressors, samples, fit, .. }: Regression<'_>,
    index: usize,
    own: usize,
    gain: C,
) -> bool {
    let (load, powers) = (&regressors.loads[index], samples.powers.col_as_slice(index));
    let to_axis = C::cis(-load.axis);

    // The changes of its current, and of its voltage less what the other loads give.
    let is_read =
        |row: &usize| samples.linked[*row] && !samples.replaced[own][*row] && !samples.replaced[own][row - 1];
    let (mut count, mut currents, mut products, mut voltages) = (0.0, 0.0, 0.0, 0.0);
    for row in (1..samples.rows()).filter(is_read) {
        let current = (powers[row] - powers[row - 1]).conj() * to_axis;
        let voltage = fit.residuals[(row, own)] - fit.residuals[(row - 1, own)] + (gain * current).re;
        count += 1.0;
        currents += current.re * current.re;
        products += current.re * voltage;
        voltages += voltage * voltage;
    }

    let by_voltage = SETTINGS.voltage_exponent * load.kw.max(0.0) * voltages;
    let correlation = (products - by_voltage) / (currents * voltages).sqrt();
    // Changes of white noise overlap, which makes a chance correlation half as large again in its square.
    let standard_errors =
        correlation * (count / 1.5 / (1.0 - correlation * correlation).max(f64::EPSILON)).sqrt();

    if mean(powers.iter().map(|power| f64::from(power.re < 0.0))) > SETTINGS.exporting_share {
        standard_errors > SETTINGS.significance_if_exporting
    } else {
        standard_errors > SETTINGS.significance && correlation * correlation > SETTINGS.least_explained
    }
}

/// The loads whose meters are reversed.
pub(crate) fn reversed_loads(regression: Regression<'_>) -> Vec<usize> {
    let loads = &regression.regressors.loads;
    let can_tell = |&index: &usize| {
        !loads[index].voltmeters.is_empty() && loads[index].axis.abs() < SETTINGS.widest_axis
    };
    let candidates: Vec<usize> = (0..loads.len()).filter(can_tell).collect();

    let with_own_gain = |(index, gains): (usize, Vec<C>)| (index, gains[loads[index].voltmeters[0]]);
    let own_gains: Vec<(usize, C)> = regression.fit.network.gains(&candidates).map(with_own_gain).collect();
    let shows_it =
        |&(index, gain): &(usize, C)| is_reversed(regression, index, loads[index].voltmeters[0], gain);
    own_gains.into_par_iter().filter(shows_it).map(|(index, _)| index).collect()
}
