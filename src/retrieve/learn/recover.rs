//! Regulator steps from the voltages, where there is no log.
//!
//! The meters behind a regulator share one residual, which is a whole number of steps. Plain regression hides
//! that, because a regulator works against the load. So the changes from step to step are fitted as a mixture
//! over whole numbers, by expectation and maximization, until they fall on that lattice.

use faer::Mat;

use super::Terms;
use super::causes::Unexplained;
use super::fit::{Fit, Normal, settle};
use super::series::Series;
use crate::error::some_of;
use crate::linalg::{C, mean, median, product, rms};
use crate::meters::{Audit, Cause, TapSeries};
use crate::retrieve::RetrieveOptions;

/// A step of 5/8 %, against a voltage that has been raised a little.
const STEP: f64 = 0.00625 / 1.03;

const MAX_REGULATORS: usize = 16;
const ROUNDS: usize = 300;

/// The largest move from one step to the next that is looked for.
const REACH: usize = 8;

/// The meters whose residuals are the seed's own, but for noise.
fn group(series: &Series, fit: &Fit, left: &Unexplained, seed: usize) -> Vec<usize> {
    let apart = |k: usize| {
        let gaps =
            || series.kept(&fit.residuals, k).zip(series.kept(&fit.residuals, seed)).map(|(a, b)| a - b);
        mean(gaps().zip(gaps().skip(1)).map(|(a, b)| a * b)).max(0.0).sqrt()
    };
    (0..left.lasting.len()).filter(|&k| apart(k) < 0.2 * left.lasting[seed]).collect()
}

fn worst(terms: &Terms, left: &Unexplained, passed: &[usize]) -> Option<usize> {
    let open = (0..left.lasting.len())
        .filter(|k| !passed.contains(k) && !terms.voltmeters[*k].head && left.lasting[*k] > 0.0);
    open.max_by(|&a, &b| left.lasting[a].total_cmp(&left.lasting[b]))
}

/// Whether the largest residual is about a tap step, and alike on many meters where a load's would taper.
pub(super) fn looks_stepped(terms: &Terms, series: &Series, fit: &Fit, left: &Unexplained) -> bool {
    let Some(seed) = worst(terms, left, &[]) else { return false };
    let usual =
        median((0..left.lasting.len()).filter(|&k| !terms.voltmeters[k].head).map(|k| left.lasting[k]));
    left.lasting[seed] > 0.5 * STEP
        && (usual > 0.65 * left.lasting[seed]
            || 4 * group(series, fit, left, seed).len() > left.lasting.len())
}

/// What is left of `target` after its regression on `x`.
fn remainder(normal: &Normal, x: &Mat<f64>, target: &Mat<f64>) -> Mat<f64> {
    target - product(x, &normal.coefficients(normal.whitened(x, target)))
}

/// The coefficients that put the changes of `signal`, in steps, on whole numbers.
fn fit_changes(normal: &Normal, x: &Mat<f64>, changes: &Mat<f64>) -> Mat<f64> {
    let (mut expected, mut spread, mut odds) = (Mat::<f64>::zeros(x.nrows(), 1), 0.3f64, [1.0f64; REACH + 1]);
    let mut coefficients = Mat::new();
    for _ in 0..ROUNDS {
        coefficients = normal.coefficients(normal.whitened(x, &(changes - &expected)));
        let (left, mut counts, mut squares) =
            (changes - product(x, &coefficients), [1e-3f64; REACH + 1], 0.0);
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
        (odds, spread) = (counts, (squares / x.nrows() as f64).sqrt().clamp(0.02, 0.35));
    }
    coefficients
}

/// Whole steps for the mean voltage of some meters, if it falls on a lattice.
fn steps_of(terms: &Terms, series: &Series, fit: &Fit, group: &[usize]) -> Option<Vec<f64>> {
    let (x, targets) = (&fit.x, series.targets());
    let signal = Mat::from_fn(x.nrows(), 1, |row, _| mean(group.iter().map(|&k| targets[(row, k)])) / STEP);
    let changes = |all: &Mat<f64>| {
        Mat::from_fn(all.nrows(), all.ncols(), |row, k| {
            if series.linked[row] { all[(row, k)] - all[(row - 1, k)] } else { 0.0 }
        })
    };
    let moves = changes(x);
    let level = &signal
        - product(
            x,
            &fit_changes(
                &Normal::new(terms, &moves, median(fit.spreads.iter().copied())).ok()?,
                &moves,
                &changes(&signal),
            ),
        );
    let level = level.col_as_slice(0);
    let turn = |size: f64| {
        level.iter().map(|x| C::cis(std::f64::consts::TAU * x / size)).sum::<C>() / level.len() as f64
    };
    let size = (0..=40)
        .map(|k| 0.9 + 0.005 * f64::from(k))
        .max_by(|&a, &b| turn(a).norm().total_cmp(&turn(b).norm()))?;
    let offset = turn(size).arg() / std::f64::consts::TAU;
    let mut steps = Mat::from_fn(level.len(), 1, |row, _| (level[row] / size - offset).round());
    let (unexplained, mut scatter) = (remainder(&fit.normal, x, &signal), 1.0);
    for _ in 0..20 {
        let own = remainder(&fit.normal, x, &steps);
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

/// Adds a column for each regulator that the residuals show, and fits again.
pub(super) fn taps(
    terms: &mut Terms,
    series: &mut Series,
    fit: &mut Fit,
    options: &RetrieveOptions,
    audit: &mut Audit,
) -> Vec<TapSeries> {
    let (mut found, mut passed, mut failures) = (Vec::new(), Vec::new(), 0);
    while found.len() < MAX_REGULATORS && failures < 4 && series.rows() > 2 * terms.width() {
        let left = Unexplained::new(terms, series, fit, options);
        let Some(seed) = worst(terms, &left, &passed).filter(|&seed| left.lasting[seed] > 0.1 * STEP) else {
            break;
        };
        let members = group(series, fit, &left, seed);
        let Some(steps) = steps_of(terms, series, fit, &members) else {
            (passed, failures) = ([passed, members, vec![seed]].concat(), failures + 1);
            continue;
        };
        let regulator = format!("before {}", terms.voltmeters[seed].name);
        terms.regulators.push(regulator.clone());
        series.taps.push(steps.clone());
        let Ok(better) = settle(terms, series, options) else {
            terms.regulators.pop();
            series.taps.pop();
            break;
        };
        (*fit, passed) = (better, Vec::new());
        found.push(TapSeries { regulator, steps });
    }
    if !found.is_empty() {
        let message = format!(
            "regulators move with no log, {}; their steps are recovered from the voltages",
            some_of(found.iter().map(|tap| &tap.regulator))
        );
        audit.find(
            Cause::Tap,
            Vec::new(),
            message,
            "a log (`--taps`) is surer; `--estimated-taps FILE` writes these",
        );
    }
    found
}
