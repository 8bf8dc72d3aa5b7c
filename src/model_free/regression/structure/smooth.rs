//! The smooth patterns: the leading shapes of the voltages, each on one class of phases.
//!
//! Noise in a pattern gives each meter's angle a steady error. So the shapes are found again in the part of the
//! voltages that their own currents explain, and each time neighbours in the tree are drawn together.

use std::collections::BTreeMap;
use std::f64::consts::FRAC_PI_6;

use faer::Mat;

use super::excerpt::{Excerpt, leading_patterns};
use super::phases::{CLASSES, Phases};
use super::shrinkage::{Patterns, along_tree};
use super::tree::Tree;
use crate::base::linalg::mean;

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

/// One of the patterns of a class of phases.
struct Ranked {
    class: usize,
    /// Its column among those.
    column: usize,
    /// The voltages' sum of squares along it.
    square: f64,
}

/// The first of every class comes first, and the others by their size.
fn of_voltages(all: &Mat<f64>, phases: &Phases, tree: &Tree, noises: &[f64]) -> (Patterns, Vec<f64>) {
    let places = phases.classes.len();
    let (mut of_classes, mut ranked) = (BTreeMap::new(), Vec::new());
    for class in 0..CLASSES {
        let members: Vec<usize> = (0..places).filter(|&place| phases.classes[place] == class).collect();
        if members.is_empty() {
            continue;
        }

        let voltages = Mat::from_fn(all.nrows(), members.len(), |row, k| all[(row, members[k])]);
        let (squares, values) = leading_patterns(voltages.as_ref(), SETTINGS.patterns);
        let patterns = if squares.first().is_some_and(|&square| square > 0.0) {
            let of_noise = all.nrows() as f64 * mean(members.iter().map(|&place| noises[place]));
            along_tree(&values, &sharpness(&squares, of_noise), &members, tree, noises)
        } else {
            Patterns { variances: Mat::zeros(values.nrows(), values.ncols()), values }
        };

        ranked.extend(squares.into_iter().enumerate().map(|(column, square)| Ranked {
            class,
            column,
            square,
        }));
        of_classes.insert(class, (members, patterns));
    }

    ranked.sort_by(|a, b| (a.column > 0).cmp(&(b.column > 0)).then(b.square.total_cmp(&a.square)));
    ranked.truncate(SETTINGS.patterns);

    let [mut values, mut variances] = [(); 2].map(|()| Mat::zeros(places, ranked.len()));
    for (k, Ranked { class, column, .. }) in ranked.iter().enumerate() {
        let (members, own) = &of_classes[class];

        // An error towards another pattern that is kept does no harm, and none is longer than the pattern itself.
        let kept = ranked.iter().filter(|other| other.class == *class).count();
        let harmful = (1.0 - kept as f64 / members.len() as f64) / own.variances.col(*column).sum().max(1.0);
        for (member, &place) in members.iter().enumerate() {
            values[(place, k)] = own.values[(member, *column)];
            variances[(place, k)] = harmful * own.variances[(member, *column)];
        }
    }
    (Patterns { values, variances }, ranked.iter().map(|own| FRAC_PI_6 * own.class as f64).collect())
}

/// A column for each, and their no-load angles. `noises` are the variances of the voltages' noise.
pub(super) fn smooth_patterns(
    excerpt: &Excerpt,
    phases: &Phases,
    tree: &Tree,
    noises: &[f64],
) -> (Patterns, Vec<f64>) {
    let mut found = of_voltages(&excerpt.voltages, phases, tree, noises);
    for _ in 0..SETTINGS.refinements {
        found = of_voltages(&excerpt.explained_by(&found.0.values), phases, tree, noises);
    }
    found
}
