//! Some patterns on a range of places, and the terms between them.

use std::ops::Range;
use std::sync::OnceLock;

use faer::{Mat, MatRef};
use num_complex::Complex32;
use serde::{Deserialize, Serialize};

use super::add_scaled;
use crate::base::linalg::{C, vectorized};
use crate::model_free::regression::algebra::{add_product, columns};

/// The current of one pattern raises the voltages of another by so much.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Coupling {
    pub to: usize,
    pub from: usize,
    pub gain: C,
}

/// Where a group starts, with a sign of 1, or where it ends, with -1.
#[derive(Clone, Copy, Debug)]
struct Edge {
    place: usize,
    group: usize,
    sign: f64,
}

/// Its patterns are the smooth ones and then the groups. Its inputs are their currents, and then the unplaced ones.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Block {
    pub places: Range<usize>,
    /// A column for each smooth pattern.
    #[serde(with = "columns")]
    pub smooth: Mat<f64>,
    /// The variance of the error in each of their entries, while it is being learned.
    #[serde(skip, default = "Mat::new")]
    pub smooth_variances: Mat<f64>,
    /// Counted from its first place.
    pub groups: Vec<Range<usize>>,
    /// In order of place, once they are needed.
    #[serde(skip)]
    edges: OnceLock<Vec<Edge>>,
    pub unplaced: usize,
    pub couplings: Vec<Coupling>,
    /// The mean variance that the errors of its terms give the angle at each of its places.
    pub variances: Vec<f64>,
    /// At one time step that is multiplied by the sum over the inputs of this times the current's square.
    pub loadings: Vec<f64>,
    /// Sets of errors that the gains of its couplings may have. Files before version 4 have none.
    #[serde(default)]
    pub possible_errors: Vec<Vec<Complex32>>,
}

impl Block {
    /// With no smooth patterns and no terms.
    pub fn of_groups(places: Range<usize>, groups: impl Iterator<Item = Range<usize>>) -> Self {
        Self {
            smooth: Mat::zeros(places.len(), 0),
            smooth_variances: Mat::zeros(places.len(), 0),
            groups: groups.map(|group| group.start - places.start..group.end - places.start).collect(),
            edges: OnceLock::new(),
            places,
            unplaced: 0,
            couplings: Vec::new(),
            variances: Vec::new(),
            loadings: Vec::new(),
            possible_errors: Vec::new(),
        }
    }

    pub fn patterns(&self) -> usize {
        self.smooth.ncols() + self.groups.len()
    }

    pub fn inputs(&self) -> usize {
        self.patterns() + self.unplaced
    }

    /// From a column for each of its places to one for each pattern, and so many `more` that are zero.
    pub fn sums(&self, values: MatRef<'_, f64>, more: usize) -> Mat<f64> {
        let (rows, smooth) = (values.nrows(), self.smooth.ncols());
        let mut sums = Mat::zeros(rows, self.patterns() + more);
        add_product(sums.subcols_mut(0, smooth), values, self.smooth.as_ref());

        // A group's sum is the running sum at its end, less that at its start.
        let mut running = vec![0.0; rows];
        let mut place = 0;
        for &Edge { place: edge, group, sign } in self.edges() {
            for column in values.subcols(place, edge - place).col_iter() {
                match column.try_as_col_major() {
                    Some(column) => add_scaled(&mut running, 1.0, column.as_slice()),
                    None => running.iter_mut().zip(column.iter()).for_each(|(sum, value)| *sum += value),
                }
            }
            place = edge;
            add_scaled(sums.col_as_slice_mut(smooth + group), -sign, &running);
        }
        sums
    }

    fn edges(&self) -> &[Edge] {
        self.edges.get_or_init(|| {
            let of_group = |(group, places): (usize, &Range<usize>)| {
                [(places.start, 1.0), (places.end, -1.0)].map(|(place, sign)| Edge { place, group, sign })
            };
            let mut edges: Vec<Edge> = self.groups.iter().enumerate().flat_map(of_group).collect();
            edges.sort_by_key(|edge| edge.place);
            edges
        })
    }

    /// Adds so much of each pattern to `values`, whose column `first` is its first place.
    fn spread(&self, amounts: &Mat<f64>, values: &mut Mat<f64>, first: usize) {
        let smooth = self.smooth.ncols();
        add_product(
            values.subcols_mut(first, self.places.len()),
            amounts.subcols(0, smooth),
            self.smooth.transpose(),
        );

        let mut running = vec![0.0; amounts.nrows()];
        let mut place = 0;
        for &Edge { place: edge, group, sign } in self.edges() {
            (place..edge).for_each(|own| add_scaled(values.col_as_slice_mut(first + own), 1.0, &running));
            place = edge;
            add_scaled(&mut running, sign, amounts.col_as_slice(smooth + group));
        }
    }

    /// A row for each pattern, and a column for each of its places.
    pub fn written_out(&self) -> Mat<f64> {
        let mut patterns = Mat::zeros(self.patterns(), self.places.len());
        self.spread(&Mat::identity(self.patterns(), self.patterns()), &mut patterns, 0);
        patterns
    }

    /// Its inputs, from the currents of all places and the unplaced ones.
    pub fn currents(&self, all: &Mat<f64>) -> Mat<f64> {
        let mut inputs = self.sums(all.subcols(self.places.start, self.places.len()), self.unplaced);
        let unplaced = all.subcols(all.ncols() - self.unplaced, self.unplaced);
        inputs.subcols_mut(self.patterns(), self.unplaced).copy_from(unplaced);
        inputs
    }

    /// Adds the phasors that its terms give for these inputs to the `rises` of all places. If those have half as
    /// many rows, they get the real parts alone.
    pub fn add_rises(&self, inputs: &Mat<f64>, rises: &mut Mat<f64>) {
        let rows = inputs.nrows() / 2;
        let mut amounts = Mat::zeros(rises.nrows(), self.patterns());
        vectorized(
            #[inline(always)]
            || {
                for &Coupling { to, from, gain } in &self.couplings {
                    let (real, imaginary) = inputs.col_as_slice(from).split_at(rows);
                    let (in_phase, in_quadrature) = amounts.col_as_slice_mut(to).split_at_mut(rows);
                    for (sum, (real, imaginary)) in in_phase.iter_mut().zip(real.iter().zip(imaginary)) {
                        *sum += gain.re * real - gain.im * imaginary;
                    }
                    for (sum, (real, imaginary)) in in_quadrature.iter_mut().zip(real.iter().zip(imaginary)) {
                        *sum += gain.re * imaginary + gain.im * real;
                    }
                }
            },
        );
        self.spread(&amounts, rises, self.places.start);
    }

    pub fn add_variances(&self, inputs: &Mat<f64>, variances: &mut Mat<f64>) {
        let rows = inputs.nrows() / 2;
        let mut levels = vec![0.0; rows];
        for (input, loading) in self.loadings.iter().enumerate() {
            for (row, part) in inputs.col_as_slice(input).iter().enumerate() {
                levels[if row < rows { row } else { row - rows }] += loading * part * part;
            }
        }
        for (place, &variance) in self.places.clone().zip(&self.variances) {
            add_scaled(variances.col_as_slice_mut(place), variance, &levels);
        }
    }

    pub fn fits(&self, places: usize, unplaced: usize) -> bool {
        let size = self.places.len();
        size > 0
            && self.places.end <= places
            && (self.unplaced == 0 || self.unplaced == unplaced)
            && self.smooth.nrows() == size
            && self.groups.iter().all(|group| group.start < group.end && group.end <= size)
            && self.couplings.iter().all(|own| own.to < self.patterns() && own.from < self.inputs())
            && self.possible_errors.iter().all(|errors| errors.len() == self.couplings.len())
            && (self.variances.len(), self.loadings.len()) == (size, self.inputs())
            && self.variances.iter().chain(&self.loadings).all(|&value| value >= 0.0)
    }
}
