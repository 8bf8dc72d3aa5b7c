//! Whole tap steps in a voltage: `y = X b + size n + noise`, with a whole number `n` at each time step.
//!
//! Plain regression hides them, because a regulator works against the load. So the changes from step to step are
//! fitted first, as a mixture over whole numbers, by expectation and maximization. What that leaves of `y` is
//! rounded to the lattice, and then refined against the regression itself.

use std::f64::consts::TAU;

use faer::Mat;

use super::Regression;
use super::regulator_steps::STEP;
use crate::estimation::regression::NormalEquations;
use crate::linalg::{C, median, product, rms};

const ROUNDS: usize = 300;

/// The largest move from one step to the next that is looked for.
const REACH: usize = 8;

/// The coefficients that put `changes`, in steps, on whole numbers.
fn fit_changes(normal: &NormalEquations, design: &Mat<f64>, changes: &Mat<f64>) -> Mat<f64> {
    let mut expected = Mat::<f64>::zeros(design.nrows(), 1);
    let (mut spread, mut odds) = (0.3f64, [1.0f64; REACH + 1]);
    let mut coefficients = Mat::new();
    for _ in 0..ROUNDS {
        coefficients = normal.solve(design, &(changes - &expected));
        let left = changes - product(design, &coefficients);

        let (mut counts, mut squares) = ([1e-3f64; REACH + 1], 0.0);
        for (expected, &left) in expected.col_as_slice_mut(0).iter_mut().zip(left.col_as_slice(0)) {
            let near = [-1.0, 0.0, 1.0].map(|beside| left.round() + beside);
            let size = |whole: f64| (whole.abs() as usize).min(REACH);
            let weights = near
                .map(|whole| odds[size(whole)] * (-0.5 * ((left - whole) / spread).powi(2)).exp() + 1e-300);
            let shares = || near.into_iter().zip(weights.map(|weight| weight / weights.iter().sum::<f64>()));
            *expected = shares().map(|(whole, share)| whole * share).sum::<f64>();
            squares += shares().map(|(whole, share)| share * (left - whole).powi(2)).sum::<f64>();
            shares().for_each(|(whole, share)| {
                counts[size(whole)] += if whole == 0.0 { share } else { share / 2.0 }
            });
        }
        (odds, spread) = (counts, (squares / design.nrows() as f64).sqrt().clamp(0.02, 0.35));
    }
    coefficients
}

/// The steps in a voltage from its usual position, if it falls on a lattice.
pub(super) fn whole_steps(
    Regression { regressors, samples, fit, .. }: Regression<'_>,
    voltage: &Mat<f64>,
) -> Option<Vec<f64>> {
    let signal = Mat::from_fn(voltage.nrows(), 1, |row, _| voltage[(row, 0)] / STEP);
    let changes = |all: &Mat<f64>| {
        Mat::from_fn(all.nrows(), all.ncols(), |row, k| {
            if samples.linked[row] { all[(row, k)] - all[(row - 1, k)] } else { 0.0 }
        })
    };
    let moves = changes(&fit.design);
    let normal = NormalEquations::new(regressors, &moves, median(fit.spreads.iter().copied())).ok()?;
    let level = &signal - product(&fit.design, &fit_changes(&normal, &moves, &changes(&signal)));
    let level = level.col_as_slice(0);

    let turn = |size: f64| level.iter().map(|x| C::cis(TAU * x / size)).sum::<C>() / level.len() as f64;
    let size = (0..=40)
        .map(|k| 0.9 + 0.005 * f64::from(k))
        .max_by(|&a, &b| turn(a).norm().total_cmp(&turn(b).norm()))?;
    let offset = turn(size).arg() / TAU;
    let mut steps = Mat::from_fn(level.len(), 1, |row, _| (level[row] / size - offset).round());

    let remainder = |target: &Mat<f64>| target - product(&fit.design, &fit.normal.solve(&fit.design, target));
    let (unexplained, mut scatter) = (remainder(&signal), 1.0);
    for _ in 0..20 {
        let own = remainder(&steps);
        let size = (own.col(0).transpose() * unexplained.col(0)) / own.squared_norm_l2();
        let errors: Vec<f64> =
            (0..level.len()).map(|row| unexplained[(row, 0)] / size - own[(row, 0)]).collect();
        scatter = Some(rms(errors.iter().map(|error| error - error.round())))
            .filter(|_| (0.7..1.3).contains(&size))?;
        errors.iter().enumerate().for_each(|(row, error)| steps[(row, 0)] += error.round());
    }

    // Off any lattice, the distance to the nearest whole number has a spread of 0.29.
    let usual = median(steps.col(0).iter().copied());
    (scatter < 0.22 && scatter < 0.6 * rms(unexplained.col(0).iter().copied()))
        .then(|| steps.col(0).iter().map(|step| step - usual).collect())
}
