//! The whole steps of a regulator that has no log, or of a switched capacitor bank.
//!
//! While its tap is an unknown at every time step, it also takes up the error of the impedances next to it, and
//! those cannot be estimated. That error is linear in its currents, and the tap is a whole number:
//!
//! ```text
//! estimated tap = whole steps + β · currents + constant + noise
//! ```
//!
//! [`tap_steps`](crate::estimation::tap_steps) tells the two apart.

use faer::linalg::solvers::Solve;
use faer::{Mat, Side};

use super::rows::Half;
use super::survey::Survey;
use crate::base::linalg::{mean, median, rms};
use crate::estimation::tap_steps::{MOST_SCATTER, Rounded, fit_changes, round_to_steps};
use crate::with_feeder::placement::TapChanger;

struct Settings {
    /// A regulator that is at one step for this share of the time stands still, and the rest is noise.
    still_share: f64,
    /// Rounds of rounding and fitting in turn.
    rounds: usize,
    /// Added to the unit diagonal of the normal equations, since the currents of a bank move together.
    ridge: f64,
}

const SETTINGS: Settings = Settings { still_share: 0.97, rounds: 6, ridge: 1e-6 };

/// The coefficients of a least-squares fit on the columns, which have a mean of about zero.
fn fit(columns: &Mat<f64>, values: impl Fn(usize) -> f64) -> Mat<f64> {
    let mut normal = columns.transpose() * columns;
    (0..normal.nrows()).for_each(|i| normal[(i, i)] += SETTINGS.ridge * normal[(i, i)] + f64::MIN_POSITIVE);
    let right = columns.transpose() * Mat::from_fn(columns.nrows(), 1, |t, _| values(t));
    normal.llt(Side::Lower).map_or(Mat::zeros(columns.ncols(), 1), |cholesky| cholesky.solve(right))
}

/// The nearest whole steps once the currents' part and a constant are taken off, and what that leaves.
fn rounded(taps: &[f64], currents: &Mat<f64>, slopes: &Mat<f64>) -> (Vec<f64>, f64) {
    let explained = currents * slopes;
    let levels =
        Vec::from_iter(taps.iter().zip(explained.col_as_slice(0)).map(|(tap, explained)| tap - explained));
    let Rounded { steps, rests } = round_to_steps(&levels, 1.0);
    (steps, rms(rests))
}

/// The whole steps behind estimated `taps`, given a series for each part of the currents. None if noise hides them.
fn whole_steps(taps: &[f64], currents: &[Vec<f64>]) -> Option<Vec<f64>> {
    let centres: Vec<f64> = currents.iter().map(|series| mean(series.iter().copied())).collect();
    let currents = Mat::from_fn(taps.len(), currents.len(), |t, k| currents[k][t] - centres[k]);

    let (still, scatter) = rounded(taps, &currents, &fit(&currents, |t| taps[t]));
    let usual = median(still.iter().copied());
    if scatter < MOST_SCATTER
        && mean(still.iter().map(|&steps| f64::from(steps == usual))) > SETTINGS.still_share
    {
        return Some(vec![usual; taps.len()]);
    }

    let differences =
        Mat::from_fn(taps.len() - 1, currents.ncols(), |t, k| currents[(t + 1, k)] - currents[(t, k)]);
    let moves = Mat::from_fn(taps.len() - 1, 1, |t, _| taps[t + 1] - taps[t]);
    let nearest = Mat::from_fn(moves.nrows(), 1, |t, _| moves[(t, 0)].round());
    let mut slopes =
        fit_changes(&differences, &moves, nearest, 1.0, |moves| fit(&differences, |t| moves[(t, 0)]));
    for _ in 0..SETTINGS.rounds {
        let (whole, _) = rounded(taps, &currents, &slopes);
        slopes = fit(&currents, |t| taps[t] - whole[t]);
    }

    let (whole, scatter) = rounded(taps, &currents, &slopes);
    (scatter < MOST_SCATTER).then_some(whole)
}

/// The log of an estimated tap, with NaN at the steps that the survey lacks. The regulators of its `bank` are
/// these parts of the survey.
pub(super) fn log(survey: &Survey<'_>, tap: usize, bank: impl Iterator<Item = usize>) -> Option<Vec<f64>> {
    let mut currents = Vec::new();
    for part in bank.map(|index| &survey.parts.parts[index]) {
        // The perturbations for R and for X add up to the current.
        for site in 0..part.sites.len() {
            let at =
                |place: usize, change| survey.rows.get(place, Half::Perturbations, part.index(change, site));
            let current = || (0..survey.steps.len()).map(|place| at(place, 0) + at(place, 1));
            currents.extend([current().map(|own| own.re).collect(), current().map(|own| own.im).collect()]);
        }
    }

    let whole = whole_steps(&Vec::from_iter(survey.steps.iter().map(|step| step.taps[tap])), &currents)?;
    let mut log = vec![f64::NAN; survey.solver.problem().inputs.readings.steps()];
    survey.steps.iter().zip(whole).for_each(|(step, steps)| log[step.t] = steps);
    Some(log)
}

/// Brings a capacitor bank's log within its steps. Steady kvar that the model lacks shifts all of it alike.
fn fit_within(log: &mut [f64], most: f64) {
    let outside =
        |shift: &f64| log.iter().filter(|&steps| steps + shift < 0.0 || steps + shift > most).count();
    let shift = [0.0, -1.0, 1.0].into_iter().min_by_key(outside).unwrap_or_default();
    log.iter_mut().for_each(|steps| *steps = (*steps + shift).clamp(0.0, most));
}

/// Has a regulator or a capacitor bank follow a log, or stand still if that does.
pub(super) fn adopt(tap: &mut TapChanger, mut log: Vec<f64>) {
    if let Some(most) = tap.bank_steps {
        fit_within(&mut log, most as f64);
    }
    (tap.steps, tap.estimated) = (median(log.iter().copied()), false);
    if log.iter().any(|steps| (steps - tap.steps).abs() > 0.0) {
        tap.log = log;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::random::Random;

    /// Estimates of these taps that a wrong impedance moves by 0.8 steps for each unit of a wandering current.
    fn found(true_taps: impl Fn(f64) -> f64, noise: f64) -> (Vec<f64>, Option<Vec<f64>>) {
        let mut random = Random::new(1, "test", 0);
        let current = random.wander(500, 0.97);
        let taps: Vec<f64> = current.iter().map(|&current| true_taps(current)).collect();
        let estimated =
            taps.iter().zip(&current).map(|(tap, current)| tap + 0.8 * current + noise * random.normal());
        let mut estimated: Vec<f64> = estimated.collect();

        let offset = 0.8 * mean(current.iter().copied());
        estimated.iter_mut().for_each(|tap| *tap -= offset);
        (taps, whole_steps(&estimated, &[current]))
    }

    #[test]
    fn steps_are_told_from_a_wrong_impedance_though_both_follow_the_load() {
        for law in [|_| 3.0, |current: f64| (2.0 * current).round()] {
            let (truth, whole) = found(law, 0.08);
            assert_eq!(whole, Some(truth));
        }
    }

    #[test]
    fn a_banks_log_that_is_a_step_too_high_keeps_its_switching() {
        let mut log = [1.0, 2.0, 2.0, 1.0, 3.0];
        fit_within(&mut log, 1.0);
        assert_eq!(log, [0.0, 1.0, 1.0, 0.0, 1.0]);
    }

    #[test]
    fn steps_that_noise_hides_are_not_invented() {
        assert_eq!(found(|current| (2.0 * current).round(), 0.5).1, None);
    }
}
