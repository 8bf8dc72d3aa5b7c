//! Where the meters are that read a power and no voltage.
//!
//! Two loads at one place lower all other voltages alike. So such a load is held against the learned column of `G` of
//! every load that has a voltmeter, and takes the angle of the likest: its host. The error of that is about as large as
//! the angle between the host and the meter that is in turn likest to it.

use faer::Mat;
use serde::{Deserialize, Serialize};

use super::{Fit, LearnedNetwork, Samples};
use crate::base::linalg::{C, product, rms};

struct Settings {
    /// A load's effect on the voltages must have this chi-square beyond what chance gives, or noise hides it.
    least_effect: f64,
    /// And its host's must account for this share of that effect's square.
    least_likeness: f64,
    /// Columns of `G` that are held at one time.
    batch: usize,
}

const SETTINGS: Settings = Settings { least_effect: 100.0, least_likeness: 0.75, batch: 256 };

/// The voltmeter whose angle a load takes. It is stored in the learned file as it stands.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Host {
    pub voltmeter: usize,
    /// The standard deviation of the angle between them, in radians.
    pub apart: f64,
}

/// Why a load has none.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Homeless {
    #[error("it reads no voltage, and its load moves the other voltages too little to show where it is")]
    HiddenByNoise,
    #[error("it reads no voltage, and no meter that reads one is near enough")]
    LikeNoOther,
}

/// What some loads' currents do to the voltmeters, along their own axes and in units of each voltmeter's spread.
struct Effects {
    /// A column for each.
    values: Mat<f64>,
    axes: Vec<f64>,
}

/// For each of some effects, the nearest and the second nearest voltmeter with a load of its own, and the squares of
/// their distances.
fn nearest(fit: &Fit, effects: &Effects) -> Vec<[(f64, usize); 2]> {
    let loads = &fit.network.regressors.loads;
    let candidates = Vec::from_iter((0..loads.len()).filter(|&load| loads[load].voltmeters.len() == 1));
    let mut nearest = vec![[(f64::INFINITY, 0); 2]; effects.axes.len()];
    let squares = Vec::from_iter(effects.values.col_iter().map(|own| own.squared_norm_l2()));

    for batch in candidates.chunks(SETTINGS.batch) {
        let mut columns = Mat::zeros(fit.spreads.len(), 2 * batch.len());
        for (place, (load, gains)) in fit.network.gains(batch).enumerate() {
            for (k, gain) in gains.into_iter().enumerate() {
                let gain = gain * C::cis(-loads[load].axis) / fit.spreads[k];
                (columns[(k, 2 * place)], columns[(k, 2 * place + 1)]) = (gain.re, -gain.im);
            }
        }
        let overlaps = product(columns.transpose(), &effects.values);

        for (place, &load) in batch.iter().enumerate() {
            let (voltmeter, parts) = (loads[load].voltmeters[0], columns.subcols(2 * place, 2));
            let gram = parts.transpose() * parts;
            for (own, nearest) in nearest.iter_mut().enumerate() {
                let (sine, cosine) = effects.axes[own].sin_cos();
                let square = cosine * cosine * gram[(0, 0)]
                    + 2.0 * sine * cosine * gram[(0, 1)]
                    + sine * sine * gram[(1, 1)];
                let overlap = cosine * overlaps[(2 * place, own)] + sine * overlaps[(2 * place + 1, own)];
                let found = (squares[own] - 2.0 * overlap + square, voltmeter);
                if found.0 < nearest[1].0 {
                    nearest[1] = found;
                    nearest.sort_by(|a, b| a.0.total_cmp(&b.0));
                }
            }
        }
    }
    nearest
}

/// As they were learned.
fn learned_effects(fit: &Fit, loads: &[usize]) -> Effects {
    let mut values = Mat::zeros(fit.spreads.len(), loads.len());
    for (column, (_, gains)) in fit.network.gains(loads).enumerate() {
        gains.iter().enumerate().for_each(|(k, gain)| values[(k, column)] = gain.re / fit.spreads[k]);
    }
    Effects { values, axes: loads.iter().map(|&load| fit.network.regressors.loads[load].axis).collect() }
}

/// The same with what the residuals still show of them, since a load with no place has only smooth terms. Also gives
/// the variance of each column's entries.
fn measured_effects(fit: &Fit, samples: &Samples, loads: &[usize]) -> (Effects, Vec<f64>) {
    let (mut effects, all) = (learned_effects(fit, loads), &fit.network.regressors.loads);
    let along = |row: usize, load: usize| (samples.powers[(row, load)].conj() * C::cis(-all[load].axis)).re;
    let change = |row: usize, load: usize| {
        if samples.linked[row] { along(row, load) - along(row - 1, load) } else { 0.0 }
    };

    // By changes from step to step, in which the loads have little in common. A residual enters two of them.
    let weight = |row: usize, load: usize| {
        change(row, load) - if row + 1 < samples.rows() { change(row + 1, load) } else { 0.0 }
    };
    let mut weights = Mat::from_fn(samples.rows(), loads.len(), |row, column| weight(row, loads[column]));
    for (mut weights, &load) in weights.col_iter_mut().zip(loads) {
        let square: f64 = (0..samples.rows()).map(|row| change(row, load).powi(2)).sum();
        weights /= square.max(f64::MIN_POSITIVE);
    }

    let more = product(fit.residuals.transpose(), &weights);
    effects.values +=
        Mat::from_fn(more.nrows(), more.ncols(), |k, column| more[(k, column)] / fit.spreads[k]);
    (effects, weights.col_iter().map(|own| own.squared_norm_l2()).collect())
}

/// A host for each load that has no voltmeter, or why there is none.
pub(crate) fn hosts(fit: &Fit, samples: &Samples) -> Vec<(usize, Result<Host, Homeless>)> {
    let LearnedNetwork { regressors, .. } = &fit.network;
    let guests = Vec::from_iter(
        (0..regressors.loads.len()).filter(|&load| regressors.loads[load].voltmeters.is_empty()),
    );
    if guests.is_empty() {
        return Vec::new();
    }
    let (effects, variances) = measured_effects(fit, samples, &guests);
    let likest = nearest(fit, &effects);

    let load_of = regressors.load_of_each_voltmeter();
    let of_hosts = Vec::from_iter(likest.iter().map(|[(_, host), _]| load_of[*host].unwrap_or(0)));
    let twins = nearest(fit, &learned_effects(fit, &of_hosts));
    let apart = |a: usize, b: usize| rms((samples.sines.col(a) - samples.sines.col(b)).iter().copied());

    let host = |guest: usize| {
        let [(distance, host), (_, second)] = likest[guest];
        let (square, chance) =
            (effects.values.col(guest).squared_norm_l2(), variances[guest] * fit.spreads.len() as f64);
        if variances[guest] == 0.0 || square - chance < SETTINGS.least_effect * variances[guest] {
            return Err(Homeless::HiddenByNoise);
        }
        let (twin_distance, twin) = twins[guest][1];
        if !(distance - chance < (1.0 - SETTINGS.least_likeness) * (square - chance)
            && twin_distance.is_finite())
        {
            return Err(Homeless::LikeNoOther);
        }

        // What its effect has beyond the host's is a share of the path that they do not have in common.
        let unshared = ((distance - chance).max(0.0) / (square - chance)).sqrt()
            * rms(samples.sines.col(host).iter().copied());
        Ok(Host { voltmeter: host, apart: rms([apart(host, twin), apart(host, second)]).hypot(unshared) })
    };
    guests.iter().enumerate().map(|(guest, &load)| (load, host(guest))).collect()
}
