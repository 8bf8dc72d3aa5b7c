//! Whether the volts are samples, beside powers that are means over the interval.
//!
//! A sample then differs from its mean by the drop of what the loads draw at that instant beyond theirs. Neighbours share
//! that drop, which sets it apart from a meter's own noise. And it is new at every step, which load with no meter is not.

use rayon::prelude::*;

use super::Regression;
use super::effects::Effects;
use crate::base::linalg::{mean, median};

struct Settings {
    /// What neighbours share must be this many times the variance that the head's and the powers' noise give them.
    times_expected: f64,
    /// And this share of their residuals' variance, or it does not matter.
    least_share: f64,
    /// Standard deviations of a chance correlation that come on top of that.
    significance: f64,
    /// Of what lasts for an hour, up to this share looks new at each step.
    share_of_lasting: f64,
}

const SETTINGS: Settings =
    Settings { times_expected: 3.0, least_share: 0.1, significance: 3.0, share_of_lasting: 0.25 };

/// The spread of a usual meter's samples about their means, per unit. None if the volts seem to be means.
pub(super) fn sample_spread(
    Regression { regressors, samples, fit, options }: Regression<'_>,
    effects: &Effects,
) -> Option<f64> {
    let customers = Vec::from_iter(
        fit.network.structure.order().iter().copied().filter(|&k| !regressors.voltmeters[k].head),
    );

    // Noise that is new at every step enters one change with a plus, and the next with a minus.
    let of_neighbours = |pair: &[usize]| {
        let [first, second] = [pair[0], pair[1]].map(|k| fit.residuals.col_as_slice(k));
        let rows = || (2..samples.rows()).filter(|&row| samples.linked[row] && samples.linked[row - 1]);
        let new =
            -mean(rows().map(|row| (first[row] - first[row - 1]) * (second[row - 1] - second[row - 2])));
        let lasting = mean(rows().map(|row| first[row] * second[row - 1]));

        let k = pair[0];
        let expected = options.head_noise.powi(2) + effects.power_noise[k] + effects.forecasts[k];
        let share = SETTINGS.least_share + SETTINGS.significance / (samples.rows() as f64).sqrt();
        let least = (SETTINGS.times_expected * expected)
            .max(share * (fit.spreads[k].powi(2) - lasting).max(options.voltage_noise.powi(2)));
        (new, new / least.max(SETTINGS.share_of_lasting * lasting))
    };
    let all: Vec<(f64, f64)> = customers.par_windows(2).map(of_neighbours).collect();
    (median(all.iter().map(|own| own.1)) > 1.0).then(|| median(all.iter().map(|own| own.0)).sqrt())
}
