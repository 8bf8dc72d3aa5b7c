//! Whole tap steps in a series that load moves too: `y = X b + size n + noise`, with a whole number `n` at each time step.
//!
//! Plain regression hides them, because a regulator works against the load. So the changes from step to step are
//! fitted first, as a mixture over whole numbers, by expectation and maximization. What that leaves of `y` is rounded.
//! With a feeder `y` is an estimated tap, whose size is known. With none it is a voltage.

use std::f64::consts::TAU;

use faer::Mat;

use crate::base::linalg::{C, product};

/// The most scatter about whole steps at which they are believed. Any other numbers leave 1/√12 = 0.29.
pub(crate) const MOST_SCATTER: f64 = 0.22;

/// The largest move from one time step to the next that has odds of its own, in tap steps.
const LARGEST_MOVE: usize = 8;

/// Spreads are in tap steps.
struct Settings {
    /// Expectation and maximization creeps, so it gets many rounds.
    max_rounds: usize,
    /// It is done once the spread changes by less than this share in a round.
    tolerance: f64,
    /// The spread of the noise that it starts from and never passes, at which all fractions are about as likely.
    widest_spread: f64,
    /// The least spread, so that it can still change its mind on clean readings.
    least_spread: f64,
    /// A count that every size of move starts with, so that none becomes impossible.
    unseen_count: f64,
}

const SETTINGS: Settings = Settings {
    max_rounds: 300,
    tolerance: 1e-5,
    widest_spread: 0.35,
    least_spread: 0.02,
    unseen_count: 1e-3,
};

/// The distribution of the changes that the loads leave: whole multiples of `size`, with normal noise.
struct Mixture {
    size: f64,
    spread: f64,
    /// How likely a move of each size is, in either direction.
    odds: [f64; LARGEST_MOVE + 1],
}

impl Mixture {
    /// The three whole numbers nearest to a change, each with its probability.
    fn posterior(&self, change: f64) -> [(f64, f64); 3] {
        let in_steps = change / self.size;
        let weighted = [-1.0, 0.0, 1.0].map(|beside| {
            let whole: f64 = in_steps.round() + beside;
            let density = (-0.5 * ((in_steps - whole) / self.spread).powi(2)).exp();
            (whole, self.odds[(whole.abs() as usize).min(LARGEST_MOVE)] * density + f64::MIN_POSITIVE)
        });
        let total: f64 = weighted.iter().map(|(_, weight)| weight).sum();
        weighted.map(|(whole, weight)| (whole, weight / total))
    }

    /// One round: writes the expected part of each change that is the tap's, and gives the mixture that fits those.
    fn update(&self, changes: &[f64], reach: f64, expected: &mut [f64]) -> Self {
        let mut odds = [SETTINGS.unseen_count; LARGEST_MOVE + 1];
        let (mut square_errors, mut square_moves, mut products) = (0.0, 0.0, 0.0);
        for (expected, &change) in expected.iter_mut().zip(changes) {
            *expected = 0.0;
            for (whole, probability) in self.posterior(change) {
                *expected += probability * whole * self.size;
                square_errors += probability * (change / self.size - whole).powi(2);
                square_moves += probability * whole * whole;
                products += probability * whole * change;
                odds[(whole.abs() as usize).min(LARGEST_MOVE)] +=
                    if whole == 0.0 { probability } else { probability / 2.0 };
            }
        }

        let size = if square_moves > 0.0 {
            (products / square_moves).clamp(reach.recip(), reach)
        } else {
            self.size
        };
        let spread = (square_errors / changes.len() as f64)
            .sqrt()
            .clamp(SETTINGS.least_spread, SETTINGS.widest_spread);
        Self { size, spread, odds }
    }
}

/// The coefficients `b` that leave `changes` at whole multiples of a size within a factor `reach` of one. `regress` fits
/// any changes on the `design`. `by_taps` is a first guess at the part of each change that is the tap's.
pub(crate) fn fit_changes(
    design: &Mat<f64>,
    changes: &Mat<f64>,
    mut by_taps: Mat<f64>,
    reach: f64,
    regress: impl Fn(&Mat<f64>) -> Mat<f64>,
) -> Mat<f64> {
    let mut mixture = Mixture { size: 1.0, spread: SETTINGS.widest_spread, odds: [1.0; LARGEST_MOVE + 1] };
    let mut coefficients = Mat::new();

    for _ in 0..SETTINGS.max_rounds {
        coefficients = regress(&(changes - &by_taps));
        let left = changes - product(design, &coefficients);
        let next = mixture.update(left.col_as_slice(0), reach, by_taps.col_as_slice_mut(0));

        let settled = (next.spread / mixture.spread - 1.0).abs() < SETTINGS.tolerance;
        if settled && next.spread < MOST_SCATTER {
            break;
        }
        mixture = next;
    }
    coefficients
}

/// Some levels against steps of one size, at the offset that suits them best.
pub(crate) struct Rounded {
    pub steps: Vec<f64>,
    /// What each level has beyond its step, in steps.
    pub rests: Vec<f64>,
}

/// On whole steps, `exp(2πj level / size)` keeps one direction. This is its sum.
pub(crate) fn alignment(levels: &[f64], size: f64) -> C {
    levels.iter().map(|level| C::cis(TAU * level / size)).sum()
}

pub(crate) fn round_to_steps(levels: &[f64], size: f64) -> Rounded {
    let offset = alignment(levels, size).arg() / TAU;
    let in_steps = levels.iter().map(|level| level / size - offset);
    let (steps, rests) = in_steps.map(|own| (own.round(), own - own.round())).unzip();
    Rounded { steps, rests }
}
