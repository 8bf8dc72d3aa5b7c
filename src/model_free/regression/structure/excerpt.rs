//! Enough of the samples to show the feeder's shape, as swings about what the head and the taps give.

use std::ops::Range;

use faer::perm::swap_cols_idx;
use faer::{Mat, MatRef};
use rayon::prelude::*;

use super::{Structure, add_scaled};
use crate::base::linalg::{mean, median, product};
use crate::estimation::diagnosis::Grounds;
use crate::model_free::regression::algebra::{by_columns, principal_axes, take_out};
use crate::model_free::regression::{Regressors, Samples};

struct Settings {
    /// An excerpt has up to this many voltages, which take some 100 MB to work on.
    most_readings: usize,
    /// But however many meters there are, it may have this many rows: three weeks of quarter hours.
    least_rows: usize,
    /// A rough fit needs no more rows than this, ten days of quarter hours.
    rough_rows: usize,
    /// Rounds of subspace iteration. Patterns need only span the voltages' leading shapes, not equal them.
    iterations: usize,
    /// Patterns that are iterated beside those that are wanted, so that the last of those converge too.
    spare_patterns: usize,
    /// A current is dominant if its swings have this many times the mean square of all: ten times their size.
    dominance: f64,
    /// There is room for four such customers on three phases.
    most_dominant: usize,
    /// A current is large if its swings have this many times the median square: five times their size.
    largeness: f64,
    /// There is room for twenty such customers on three phases.
    most_large: usize,
}

const SETTINGS: Settings = Settings {
    most_readings: 2_000_000,
    least_rows: 2048,
    rough_rows: 1024,
    iterations: 3,
    spare_patterns: 8,
    dominance: 100.0,
    most_dominant: 12,
    largeness: 25.0,
    most_large: 60,
};

/// Runs whose currents are found side by side before they are stored.
const BUILT_TOGETHER: usize = 4;

pub(super) struct Excerpt {
    /// `v cos θ / W`, with a column for each place.
    pub voltages: Mat<f64>,
    /// Phasors, with a column for each place and each unplaced current.
    pub currents: Mat<f64>,
    /// The real and the imaginary part of the current in each of the three phases of the head, if those are used.
    pub supplied: Option<Mat<f64>>,
}

/// The most rows that show the shape of a feeder with so many voltmeters.
fn most_rows(voltmeters: usize) -> usize {
    (SETTINGS.most_readings / voltmeters).max(SETTINGS.least_rows)
}

/// Runs of about so many rows in all, spread evenly over the samples.
fn spread_runs(samples: &Samples, rows: usize) -> Vec<Range<usize>> {
    let all = samples.runs();
    let count = all.len().min(rows.div_ceil(all[0].len()));
    (0..count).map(|k| all[k * all.len() / count].clone()).collect()
}

/// The rows of an excerpt.
pub(super) fn runs(samples: &Samples) -> Vec<Range<usize>> {
    spread_runs(samples, most_rows(samples.volts.ncols()))
}

/// Those runs as samples of their own, if the whole has at least twice as many rows.
pub(crate) fn excerpt_for_layout(samples: &Samples) -> Option<Samples> {
    (samples.rows() >= 2 * most_rows(samples.volts.ncols())).then(|| samples.only(&runs(samples)))
}

/// Enough of long samples for a rough fit. Nothing if they are short.
pub(crate) fn excerpt_for_rough_fit(samples: &Samples) -> Option<Samples> {
    let is_long = samples.rows() >= 2 * SETTINGS.least_rows;
    is_long.then(|| samples.only(&spread_runs(samples, SETTINGS.rough_rows)))
}

/// Gives each value that is missing the one before it.
fn hold_through_gaps(series: &mut [f64]) {
    let mut last = series.iter().copied().find(|value| !value.is_nan()).unwrap_or(0.0);
    for value in series {
        last = if value.is_nan() { last } else { *value };
        *value = last;
    }
}

/// The head's three currents at some rows. They are used where they stand in for unmetered load, and where the meters
/// read too little kvar for reciprocity to show the phases.
fn supplied_currents(regressors: &Regressors, samples: &Samples, rows: &[usize]) -> Option<Mat<f64>> {
    let gives_kvar = regressors.assumed_ratio.is_some_and(|ratio| ratio.grounds == Grounds::HeadKvar);
    if samples.supplied.ncols() != 3 || (regressors.supplies.is_empty() && !gives_kvar) {
        return None;
    }
    let mut supplied = Mat::from_fn(rows.len(), 6, |row, k| {
        let voltmeters = regressors.supplies.get(k / 2).map_or(&[][..], |supply| &supply.voltmeters);
        let current = samples.supplied_current(rows[row], k / 2, voltmeters);
        [current.re, current.im][k % 2]
    });
    (0..supplied.ncols()).for_each(|part| hold_through_gaps(supplied.col_as_slice_mut(part)));
    Some(supplied)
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
        let mut first = 0;
        for batch in runs.chunks(BUILT_TOGETHER) {
            let of_run =
                |run: &Range<usize>| structure.currents(regressors, &samples.design(regressors, run.clone()));
            for own in batch.par_iter().map(of_run).collect::<Vec<_>>() {
                let count = own.nrows() / 2;
                currents.subrows_mut(first, count).copy_from(own.subrows(0, count));
                currents.subrows_mut(rows.len() + first, count).copy_from(own.subrows(count, count));
                first += count;
            }
        }

        let sources =
            Mat::from_fn(rows.len(), regressors.first_current(), |row, k| samples.source(rows[row], k));
        take_out(&sources, voltages.as_mut());
        take_out(&sources, currents.subrows_mut(0, rows.len()));
        take_out(&sources, currents.subrows_mut(rows.len(), rows.len()));

        let supplied = supplied_currents(regressors, samples, &rows).map(|mut supplied| {
            take_out(&sources, supplied.as_mut());
            supplied
        });
        Self { voltages, currents, supplied }
    }

    pub fn rows(&self) -> usize {
        self.voltages.nrows()
    }

    /// Moves every voltmeter to a new place. `from` is the place that each comes from.
    pub fn reorder(&mut self, from: &[usize]) {
        let (mut held_at, mut holds): (Vec<usize>, Vec<usize>) = (0..from.len()).map(|k| (k, k)).unzip();
        for (place, &wanted) in from.iter().enumerate() {
            let other = held_at[wanted];
            swap_cols_idx(self.voltages.as_mut(), place, other);
            swap_cols_idx(self.currents.as_mut(), place, other);
            held_at[holds[place]] = other;
            holds[other] = holds[place];
        }
    }

    /// The real and the imaginary parts of a current.
    pub fn current(&self, column: usize) -> (&[f64], &[f64]) {
        self.currents.col_as_slice(column).split_at(self.rows())
    }

    /// Up to `most` places whose currents' sums of squares pass a `limit`, the largest first. It is given all of those.
    fn places_over(&self, limit: impl Fn(&[f64]) -> f64, most: usize) -> Vec<usize> {
        let currents = self.currents.subcols(0, self.voltages.ncols());
        let squares: Vec<f64> = currents.col_iter().map(|current| current.squared_norm_l2()).collect();
        let limit = limit(&squares);

        let mut places: Vec<usize> = (0..squares.len()).filter(|&place| squares[place] > limit).collect();
        places.sort_by(|&a, &b| squares[b].total_cmp(&squares[a]));
        places.truncate(most);
        places
    }

    /// The places whose currents dwarf the others', as a factory's does among homes. The least error in a pattern's
    /// entry for such a place would swamp that pattern's current, so each needs terms of its own.
    pub fn dominant_places(&self) -> Vec<usize> {
        self.places_over(|squares| SETTINGS.dominance * mean(squares.iter().copied()), SETTINGS.most_dominant)
    }

    /// The places that draw far more than a usual one. They are often the three phases of a service, which are coupled.
    pub fn large_places(&self) -> Vec<usize> {
        self.places_over(|squares| SETTINGS.largeness * median(squares.iter().copied()), SETTINGS.most_large)
    }

    /// Columns for the real and the imaginary part of each pattern's current, and then of up to so many `others`:
    /// the dominant ones, and those that have no place.
    pub fn design(&self, patterns: &Mat<f64>, others: usize) -> Mat<f64> {
        let (rows, places, rank) = (self.rows(), self.voltages.ncols(), patterns.ncols());
        let of_patterns = product(self.currents.subcols(0, places), patterns);
        let unplaced = places..self.currents.ncols();
        let others: Vec<usize> = self.dominant_places().into_iter().chain(unplaced).take(others).collect();

        Mat::from_fn(rows, 2 * (rank + others.len()), |row, k| {
            let (row, input) = (row + k % 2 * rows, k / 2);
            if input < rank { of_patterns[(row, input)] } else { self.currents[(row, others[input - rank])] }
        })
    }

    /// The part of the voltages that the currents of some patterns explain. It has a row for each axis of those
    /// currents, in place of each time step, and so holds little of the noise.
    pub fn explained_by(&self, patterns: &Mat<f64>) -> Mat<f64> {
        let axes = self.design(patterns, patterns.ncols()).qr().compute_thin_Q();
        product(axes.transpose(), &self.voltages)
    }

    /// Takes out of the voltages at some places the drop of their summed current across an impedance.
    pub fn remove_drop(&mut self, places: Range<usize>, impedance: crate::base::linalg::C) {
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
