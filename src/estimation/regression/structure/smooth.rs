//! The smooth patterns: the leading shapes of the voltages, each on one class of phases.
//!
//! Noise in a pattern gives each meter's angle a steady error. So the shapes are found again in the part of the
//! voltages that their own currents explain, and each time neighbours in the tree are drawn together.

use std::f64::consts::FRAC_PI_6;

use faer::Mat;

use super::excerpt::{Excerpt, leading_patterns};
use super::phases::{CLASSES, Phases};
use super::shrinkage::along_tree;
use super::tree::Tree;
use crate::linalg::mean;

struct Settings {
    /// Eight for each phase, which resolves a trunk and its main laterals.
    patterns: usize,
    /// How often they are found again. More often gains nothing.
    refinements: usize,
    /// At least this share of a shape's sum of squares is taken as no noise, so that it keeps some direction.
    least_signal_share: f64,
    /// And it is taken as no weaker than this against the first, which is rounding.
    weakest: f64,
}

const SETTINGS: Settings =
    Settings { patterns: 24, refinements: 2, least_signal_share: 0.05, weakest: 1e-30 };

/// For each shape, the variance of a voltage's noise over that of the error that it gives an entry of the shape. With a
/// sum of squares `s`, of which the noise gives `n`, that is `(s - n)² / s`.
fn sharpness(squares: &[f64], of_noise: f64) -> Vec<f64> {
    let of_shape = |&square: &f64| {
        let signal = (square - of_noise).max(SETTINGS.least_signal_share * square);
        (signal * signal / square).max(SETTINGS.weakest * squares[0])
    };
    squares.iter().map(of_shape).collect()
}

/// The first of every class comes first, and the others by their size.
fn of_voltages(all: &Mat<f64>, phases: &Phases, tree: &Tree, noises: &[f64]) -> (Mat<f64>, Vec<f64>) {
    let places = phases.classes.len();
    let mut ranked = Vec::new();
    for class in 0..CLASSES {
        let members: Vec<usize> = (0..places).filter(|&place| phases.classes[place] == class).collect();
        if members.is_empty() {
            continue;
        }

        let voltages = Mat::from_fn(all.nrows(), members.len(), |row, k| all[(row, members[k])]);
        let (squares, mut patterns) = leading_patterns(voltages.as_ref(), SETTINGS.patterns);
        if squares.first().is_some_and(|&square| square > 0.0) {
            let of_noise = all.nrows() as f64 * mean(members.iter().map(|&place| noises[place]));
            patterns = along_tree(&patterns, &sharpness(&squares, of_noise), &members, tree, noises);
        }

        for (k, square) in squares.into_iter().enumerate() {
            let mut pattern = vec![0.0; places];
            members.iter().zip(patterns.col_as_slice(k)).for_each(|(&place, &value)| pattern[place] = value);
            ranked.push((k > 0, square, FRAC_PI_6 * class as f64, pattern));
        }
    }

    ranked.sort_by(|a, b| a.0.cmp(&b.0).then(b.1.total_cmp(&a.1)));
    ranked.truncate(SETTINGS.patterns);
    (
        Mat::from_fn(places, ranked.len(), |place, k| ranked[k].3[place]),
        ranked.iter().map(|own| own.2).collect(),
    )
}

/// A column for each, and their no-load angles. `noises` are the variances of the voltages' noise.
pub(super) fn smooth_patterns(
    excerpt: &Excerpt,
    phases: &Phases,
    tree: &Tree,
    noises: &[f64],
) -> (Mat<f64>, Vec<f64>) {
    let mut found = of_voltages(&excerpt.voltages, phases, tree, noises);
    for _ in 0..SETTINGS.refinements {
        found = of_voltages(&excerpt.explained_by(&found.0), phases, tree, noises);
    }
    found
}
