//! Whole tap steps in a voltage: `y = X b + size n + noise`, with a whole number `n` at each time step.
//!
//! Plain regression hides them, because a regulator works against the load. So the changes from step to step are
//! fitted first, as a mixture over whole numbers, by expectation and maximization. What that leaves of `y` is
//! rounded to the lattice, and then refined against the regression itself. The size is not known beforehand, so
//! this starts from several, and the one that leaves the least scatter is kept.

use std::f64::consts::TAU;

use faer::Mat;

use super::Regression;
use crate::base::linalg::{C, mean, median, product, rms};
use crate::model_free::regression::NormalEquations;

/// The finest tap step that is looked for, per unit. Tap changers are built with steps from 0.5 % to 2.5 %.
pub(super) const FINEST_STEP: f64 = 0.005;

/// The largest move from one time step to the next that has odds of its own, in tap steps.
const LARGEST_MOVE: usize = 8;

/// How the lattice is searched for. Spreads are in tap steps.
struct Settings {
    /// How many sizes the search starts from, which takes it past 2.5 %.
    starts: i32,
    /// The ratio between those. Each is refined by up to its root, either way.
    start_ratio: f64,
    /// Sizes that are tried in refining one. They are 0.4 % apart, which is a sixteenth of a step over a whole range.
    trial_sizes: i32,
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
    /// Rounds of refining against the regression, each of which mends a few time steps.
    refinements: usize,
    /// The size may change by this share in those. Beyond it, the steps have been lost.
    size_tolerance: f64,
    /// The most scatter about whole numbers. Off any lattice it is 1/√12 = 0.29.
    most_scatter: f64,
    /// The steps must also leave less than this share of the residual, which rounding a normal one does not.
    most_residual_share: f64,
}

const SETTINGS: Settings = Settings {
    starts: 6,
    start_ratio: 1.4,
    trial_sizes: 81,
    max_rounds: 300,
    tolerance: 1e-5,
    widest_spread: 0.35,
    least_spread: 0.02,
    unseen_count: 1e-3,
    refinements: 20,
    size_tolerance: 0.3,
    most_scatter: 0.22,
    most_residual_share: 0.6,
};

/// `n` at each row, and the scatter about it.
struct Lattice {
    steps: Mat<f64>,
    scatter: f64,
}

/// The tap steps in a voltage, from its usual position, if it falls on a lattice. `design` is `X`.
pub(super) fn whole_steps(
    regression: Regression<'_>,
    design: &Mat<f64>,
    voltage: &Mat<f64>,
) -> Option<Vec<f64>> {
    let Regression { regressors, samples, fit, .. } = regression;
    let changes = |all: &Mat<f64>| changes_and_mean(all, &samples.linked);
    let design_changes = changes(design);
    let equations =
        |design: &Mat<f64>| NormalEquations::new(regressors.first_current(), design, fit.usual_spread()).ok();
    let (normal, of_levels) = (equations(&design_changes)?, equations(design)?);

    let from_size = |start: i32| {
        let in_steps = voltage / (FINEST_STEP * SETTINGS.start_ratio.powi(start));
        let coefficients = fit_changes(&normal, &design_changes, &changes(&in_steps));
        let level = &in_steps - product(design, &coefficients);
        refine(&of_levels, design, &in_steps, round_to_lattice(level.col_as_slice(0))?)
    };
    let best = (0..SETTINGS.starts).filter_map(from_size).min_by(|a, b| a.scatter.total_cmp(&b.scatter))?;

    Some(from_usual(&best.steps).col_as_slice(0).to_vec())
}

/// Each row's change since the one before. The first has none, and holds the mean instead. That fixes the response to
/// the head's voltage, whose changes alone may be mostly its meter's noise.
fn changes_and_mean(all: &Mat<f64>, linked: &[bool]) -> Mat<f64> {
    Mat::from_fn(all.nrows(), all.ncols(), |row, k| match row {
        0 => mean(all.col(k).iter().copied()),
        _ if linked[row] => all[(row, k)] - all[(row - 1, k)],
        _ => 0.0,
    })
}

fn from_usual(steps: &Mat<f64>) -> Mat<f64> {
    let usual = median(steps.col(0).iter().copied());
    Mat::from_fn(steps.nrows(), 1, |row, _| steps[(row, 0)] - usual)
}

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
    fn update(&self, changes: &[f64], expected: &mut [f64]) -> Self {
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

        let reach = SETTINGS.start_ratio.sqrt();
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

/// The coefficients that leave `changes` at whole multiples of a size near one.
fn fit_changes(normal: &NormalEquations, design: &Mat<f64>, changes: &Mat<f64>) -> Mat<f64> {
    let mut mixture = Mixture { size: 1.0, spread: SETTINGS.widest_spread, odds: [1.0; LARGEST_MOVE + 1] };
    let mut by_taps = Mat::<f64>::zeros(design.nrows(), 1);
    let mut coefficients = Mat::new();

    for _ in 0..SETTINGS.max_rounds {
        coefficients = normal.solve(design, &(changes - &by_taps));
        let left = changes - product(design, &coefficients);
        let next = mixture.update(left.col_as_slice(0), by_taps.col_as_slice_mut(0));

        let settled = (next.spread / mixture.spread - 1.0).abs() < SETTINGS.tolerance;
        if settled && next.spread < SETTINGS.most_scatter {
            break;
        }
        mixture = next;
    }
    coefficients
}

/// Whole numbers on the lattice, of a size near one, that `level` falls on best. On it, `exp(2πj level / size)`
/// keeps one direction.
fn round_to_lattice(level: &[f64]) -> Option<Mat<f64>> {
    let alignment = |size: f64| level.iter().map(|x| C::cis(TAU * x / size)).sum::<C>();
    let sizes = (0..SETTINGS.trial_sizes)
        .map(|k| SETTINGS.start_ratio.powf(f64::from(k) / f64::from(SETTINGS.trial_sizes - 1) - 0.5));
    let (size, direction) =
        sizes.map(|size| (size, alignment(size))).max_by(|a, b| a.1.norm().total_cmp(&b.1.norm()))?;

    let offset = direction.arg() / TAU;
    Some(Mat::from_fn(level.len(), 1, |row, _| (level[row] / size - offset).round()))
}

/// Mends the steps where the regression with them in it is a whole step off; none if they do not hold up.
fn refine(
    normal: &NormalEquations,
    design: &Mat<f64>,
    voltage: &Mat<f64>,
    mut steps: Mat<f64>,
) -> Option<Lattice> {
    let residual = |target: &Mat<f64>| target - product(design, &normal.solve(design, target));
    let of_voltage = residual(voltage);
    let errors_of = |steps: &Mat<f64>| {
        // A regulator holds its voltage, so a position that never changes would seem to explain that.
        let of_steps = residual(&from_usual(steps));
        let size = (of_steps.col(0).transpose() * of_voltage.col(0)) / of_steps.squared_norm_l2();
        ((size - 1.0).abs() <= SETTINGS.size_tolerance).then(|| &of_voltage / size - of_steps)
    };

    for _ in 0..SETTINGS.refinements {
        let errors = errors_of(&steps)?;
        steps
            .col_mut(0)
            .iter_mut()
            .zip(errors.col(0).iter())
            .for_each(|(step, error)| *step += error.round());
    }

    // The last round may have rounded the steps away, so they are held against the voltage once more.
    let scatter = rms(errors_of(&steps)?.col(0).iter().map(|error| error - error.round()));
    let limit =
        SETTINGS.most_scatter.min(SETTINGS.most_residual_share * rms(of_voltage.col(0).iter().copied()));
    (scatter < limit).then_some(Lattice { steps, scatter })
}
