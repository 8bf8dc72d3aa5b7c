//! Whole [tap steps](crate::estimation::tap_steps) in a voltage, refined against the regression itself.
//!
//! Their size is not known beforehand, so this starts from several, and the one that leaves the least scatter is kept.

use faer::Mat;

use super::Regression;
use crate::base::linalg::{mean, median, product, rms};
use crate::estimation::tap_steps::{MOST_SCATTER, alignment, fit_changes, round_to_steps};
use crate::model_free::regression::NormalEquations;

/// The finest tap step that is looked for, per unit. Tap changers are built with steps from 0.5 % to 2.5 %.
pub(super) const FINEST_STEP: f64 = 0.005;

/// How the lattice is searched for.
struct Settings {
    /// How many sizes the search starts from, which takes it past 2.5 %.
    starts: i32,
    /// The ratio between those. Each is refined by up to its root, either way.
    start_ratio: f64,
    /// Sizes that are tried in refining one. They are 0.4 % apart, which is a sixteenth of a step over a whole range.
    trial_sizes: i32,
    /// Rounds of refining against the regression, each of which mends a few time steps.
    refinements: usize,
    /// The size may change by this share in those. Beyond it, the steps have been lost.
    size_tolerance: f64,
    /// The steps must leave less than this share of the residual, which rounding a normal one does not.
    most_residual_share: f64,
}

const SETTINGS: Settings = Settings {
    starts: 6,
    start_ratio: 1.4,
    trial_sizes: 81,
    refinements: 20,
    size_tolerance: 0.3,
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
        let regress = |changes: &Mat<f64>| normal.solve(&design_changes, changes);
        let still = Mat::zeros(design_changes.nrows(), 1);
        let coefficients =
            fit_changes(&design_changes, &changes(&in_steps), still, SETTINGS.start_ratio.sqrt(), regress);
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

/// Whole numbers on the lattice, of a size near one, that `level` falls on best.
fn round_to_lattice(level: &[f64]) -> Option<Mat<f64>> {
    let sizes = (0..SETTINGS.trial_sizes)
        .map(|k| SETTINGS.start_ratio.powf(f64::from(k) / f64::from(SETTINGS.trial_sizes - 1) - 0.5));
    let (size, _) =
        sizes.map(|size| (size, alignment(level, size).norm())).max_by(|a, b| a.1.total_cmp(&b.1))?;
    let steps = round_to_steps(level, size).steps;
    Some(Mat::from_fn(level.len(), 1, |row, _| steps[row]))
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
    let limit = MOST_SCATTER.min(SETTINGS.most_residual_share * rms(of_voltage.col(0).iter().copied()));
    (scatter < limit).then_some(Lattice { steps, scatter })
}
