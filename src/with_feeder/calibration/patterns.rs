//! The patterns over time that all customers share, such as the day's rhythm and the sun.
//!
//! A load that has no meter follows them too, by an amount that is not known. Along them its error does not
//! average out, however many steps there are.

use faer::Mat;

use super::survey::Survey;
use crate::base::linalg::{dot, mean, product, rms};
use crate::base::random::Random;
use crate::with_feeder::wls::Origin;

struct Settings {
    /// The leading patterns of the metered kW that are taken. Later ones are hardly more than single customers'.
    most: usize,
    /// The meters that it takes for each of them, so that they do not swallow what each meter tells.
    meters_for_each: usize,
    /// Rounds of power iteration. The patterns need not be exact.
    rounds: usize,
    /// A pattern that keeps less than this share of its size beside the earlier ones is not new.
    least_novelty: f64,
}

const SETTINGS: Settings = Settings { most: 4, meters_for_each: 8, rounds: 4, least_novelty: 1e-6 };

/// A series less its part along each of some patterns.
pub(super) fn without(patterns: &[Vec<f64>], mut series: Vec<f64>) -> Vec<f64> {
    for known in patterns {
        let along = dot(known, &series) / series.len() as f64;
        series.iter_mut().zip(known).for_each(|(value, known)| *value -= along * known);
    }
    series
}

/// So many of the patterns that the columns of a matrix share the most.
pub(super) fn leading(columns: &Mat<f64>, count: usize) -> Vec<Vec<f64>> {
    let mut random = Random::new(0, "patterns", 0);
    let mut leading: Vec<Vec<f64>> = (0..count).map(|_| random.wander(columns.nrows(), 0.0)).collect();
    for _ in 0..SETTINGS.rounds {
        let guess = Mat::from_fn(columns.nrows(), leading.len(), |t, k| leading[k][t]);
        let better = product(columns, &product(columns.transpose(), &guess));
        leading.clear();
        better.col_iter().for_each(|column| add_pattern(&mut leading, column.iter().copied().collect()));
    }
    leading
}

/// Adds what is new in a series to patterns that are orthogonal, each with a mean square of one.
pub(super) fn add_pattern(patterns: &mut Vec<Vec<f64>>, series: Vec<f64>) {
    let size = rms(series.iter().copied());
    let series = without(patterns, series);

    let left = rms(series.iter().copied());
    if left > SETTINGS.least_novelty * size {
        patterns.push(series.into_iter().map(|value| value / left).collect());
    }
}

/// Each metered kW over the steps, less its mean and in units of its spread.
fn standardized_powers(survey: &Survey<'_>) -> Mat<f64> {
    let problem = survey.solver.problem();
    let meters: Vec<usize> = problem.groups.iter().filter_map(|group| group.meter).collect();
    let mut powers = Mat::zeros(survey.steps.len(), meters.len());
    for (column, &meter) in meters.iter().enumerate() {
        let kw = || survey.steps.iter().map(|step| problem.inputs.meters()[meter].power(step.t).re);
        let centre = mean(kw());
        let spread = rms(kw().map(|kw| kw - centre));
        for (row, value) in kw().map(|kw| (kw - centre) / spread).enumerate() {
            powers[(row, column)] = if value.is_finite() { value } else { 0.0 };
        }
    }
    powers
}

/// A constant, and then the common patterns if some power is never read.
pub(super) fn find(survey: &Survey<'_>) -> Vec<Vec<f64>> {
    let mut patterns = vec![vec![1.0; survey.steps.len()]];
    if survey.usual_snapshot().pseudo_measurements.iter().all(|pseudo| pseudo.origin == Origin::Meter) {
        return patterns;
    }
    add_pattern(
        &mut patterns,
        survey.steps.iter().map(|step| survey.solver.observations.load_level(step.t)).collect(),
    );

    let powers = standardized_powers(survey);
    let count = (powers.ncols() / SETTINGS.meters_for_each).min(SETTINGS.most);
    leading(&powers, count).into_iter().for_each(|series| add_pattern(&mut patterns, series));
    patterns
}
