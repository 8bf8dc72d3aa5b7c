//! Enough of the samples to show the feeder's shape, as swings about what the head and the taps give.

use std::ops::Range;

use faer::{Mat, MatRef};

use super::{Structure, add_scaled};
use crate::estimation::regression::algebra::{by_columns, principal_axes, take_out};
use crate::estimation::regression::{Regressors, Samples};
use crate::linalg::product;

struct Settings {
    /// Three weeks of quarter hours. More would cost time, and hardly change the shape.
    most_rows: usize,
    /// Rounds of subspace iteration. Patterns need only span the voltages' leading shapes, not equal them.
    iterations: usize,
    /// Patterns that are iterated beside those that are wanted, so that the last of those converge too.
    spare_patterns: usize,
}

const SETTINGS: Settings = Settings { most_rows: 2048, iterations: 3, spare_patterns: 8 };

pub(super) struct Excerpt {
    /// `v cos θ / W`, with a column for each place.
    pub voltages: Mat<f64>,
    /// Phasors, with a column for each place and each unplaced current.
    pub currents: Mat<f64>,
    /// The real and the imaginary part of the current in each of the three phases of the head, if those are used.
    pub supplied: Option<Mat<f64>>,
}

/// Runs of rows that are spread evenly over the samples.
pub(super) fn runs(samples: &Samples) -> Vec<Range<usize>> {
    let all = samples.runs();
    let count = all.len().min(SETTINGS.most_rows.div_ceil(all[0].len()));
    (0..count).map(|k| all[k * all.len() / count].clone()).collect()
}

/// How many times as long as their excerpt so many rows are.
pub(super) fn times_as_long(rows: usize) -> f64 {
    (rows as f64 / SETTINGS.most_rows as f64).max(1.0)
}

/// Those runs as samples of their own, if the whole has at least twice as many rows.
pub(crate) fn shortened(samples: &Samples) -> Option<Samples> {
    (times_as_long(samples.rows()) >= 2.0).then(|| samples.only(&runs(samples)))
}

/// Gives each value that is missing the one before it.
fn hold_through_gaps(series: &mut [f64]) {
    let mut last = series.iter().copied().find(|value| !value.is_nan()).unwrap_or(0.0);
    for value in series {
        last = if value.is_nan() { last } else { *value };
        *value = last;
    }
}

impl Excerpt {
    pub fn new(structure: &Structure, regressors: &Regressors, samples: &Samples) -> Self {
        let (runs, places) = (runs(samples), structure.order.len());
        let rows: Vec<usize> = runs.iter().cloned().flatten().collect();
        let mut voltages = by_columns(rows.len(), places, |row, place| {
            let voltmeter = structure.order[place];
            samples.in_phase(rows[row], voltmeter) / structure.scales[voltmeter]
        });

        let mut currents = Mat::zeros(2 * rows.len(), places + structure.unplaced(regressors));
        let (mut supplied, mut first) = (Mat::zeros(rows.len(), 2 * regressors.supplies.len()), 0);
        for run in runs {
            let (design, count) = (samples.design(regressors, run.clone()), run.len());
            let (own, parts) = (structure.currents(regressors, &design), supplied.ncols());
            supplied.subrows_mut(first, count).copy_from(design.subcols(regressors.columns(), parts));
            currents.subrows_mut(first, count).copy_from(own.subrows(0, count));
            currents.subrows_mut(rows.len() + first, count).copy_from(own.subrows(count, count));
            first += count;
        }

        let sources =
            Mat::from_fn(rows.len(), regressors.first_current(), |row, k| samples.source(rows[row], k));
        take_out(&sources, voltages.as_mut());
        take_out(&sources, currents.subrows_mut(0, rows.len()));
        take_out(&sources, currents.subrows_mut(rows.len(), rows.len()));

        (0..supplied.ncols()).for_each(|part| hold_through_gaps(supplied.col_as_slice_mut(part)));
        take_out(&sources, supplied.as_mut());
        Self { voltages, currents, supplied: (regressors.supplies.len() == 3).then_some(supplied) }
    }

    pub fn rows(&self) -> usize {
        self.voltages.nrows()
    }

    /// The real and the imaginary parts of a current.
    pub fn current(&self, column: usize) -> (&[f64], &[f64]) {
        self.currents.col_as_slice(column).split_at(self.rows())
    }

    /// Columns for the real and the imaginary part of each pattern's current, and then of up to so many that are `unplaced`.
    pub fn design(&self, patterns: &Mat<f64>, unplaced: usize) -> Mat<f64> {
        let (rows, places, rank) = (self.rows(), self.voltages.ncols(), patterns.ncols());
        let of_patterns = product(self.currents.subcols(0, places), patterns);
        Mat::from_fn(rows, 2 * (rank + unplaced.min(self.currents.ncols() - places)), |row, k| {
            let (row, input) = (row + k % 2 * rows, k / 2);
            if input < rank { of_patterns[(row, input)] } else { self.currents[(row, places + input - rank)] }
        })
    }

    /// The part of the voltages that the currents of some patterns explain. It has a row for each axis of those
    /// currents, in place of each time step, and so holds little of the noise.
    pub fn explained_by(&self, patterns: &Mat<f64>) -> Mat<f64> {
        let axes = self.design(patterns, patterns.ncols()).qr().compute_thin_Q();
        product(axes.transpose(), &self.voltages)
    }

    /// Takes out of the voltages at some places the drop of their summed current across an impedance.
    pub fn remove_drop(&mut self, places: Range<usize>, impedance: crate::linalg::C) {
        let mut drop = vec![0.0; self.rows()];
        for (real, imaginary) in places.clone().map(|place| self.current(place)) {
            add_scaled(&mut drop, impedance.re, real);
            add_scaled(&mut drop, -impedance.im, imaginary);
        }
        places.for_each(|place| add_scaled(self.voltages.col_as_slice_mut(place), 1.0, &drop));
    }
}

/// Up to `count` leading shapes of some voltages, as columns of length one, and the sum of squares along each.
pub(super) fn leading_patterns(voltages: MatRef<'_, f64>, count: usize) -> (Vec<f64>, Mat<f64>) {
    let (rows, places, width) = (voltages.nrows(), voltages.ncols(), count + SETTINGS.spare_patterns);
    let basis = if places <= width {
        Mat::identity(places, places)
    } else {
        let width = width.min(rows);
        let start = Mat::from_fn(places, width, |place, k| voltages[(k * rows / width, place)]);
        (0..SETTINGS.iterations).fold(start, |basis, _| {
            product(voltages.transpose(), &product(voltages, &basis)).qr().compute_thin_Q()
        })
    };

    let (mut sizes, axes) = principal_axes(&product(voltages, &basis));
    sizes.truncate(count);
    let patterns = product(&basis, &axes.subcols(0, sizes.len()).to_owned());
    (sizes, patterns)
}
