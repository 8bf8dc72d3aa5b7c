//! `G` as a sum of few terms, as a feeder has it.
//!
//! A pattern `p` gives each voltmeter a number. Its current is `p'I`, and a term couples two patterns:
//!
//! ```text
//! G = W (sum over terms of z p q') W
//! ```
//!
//! A group is a pattern of ones on the meters behind one branch, and its term is that branch's impedance. The
//! [`tree`] gives the groups. The [`smooth`] patterns are the leading shapes of the voltages on each of the
//! [`phases`].
//! Their terms hold what no group does: the coupling between phases, and loops. The no-load voltages `W` carry
//! currents and drops across the ratios of transformers.
//!
//! [`layout`] chooses the patterns and splits them into [`Block`]s. For each block, [`moments`] gives the normal
//! equations under the [`noise`], and [`terms`] solves them with a [`prior`] that it learns. [`fit`] repeats that,
//! and the last [`posterior`] gives the errors their shape. Two [`halves`] of the readings show their size.

mod block;
mod connections;
mod excerpt;
mod fit;
mod halves;
mod head_phases;
mod layout;
mod moments;
mod noise;
mod phase_check;
mod phases;
mod posterior;
mod prior;
mod run;
mod shrinkage;
mod smooth;
mod terms;
#[cfg(test)]
mod tests;
mod tree;
mod unmetered;

use block::Block;
pub use connections::Connection;
pub(crate) use excerpt::{excerpt_for_layout, excerpt_for_rough_fit};
use faer::Mat;
pub(crate) use fit::StructuredFit;
use serde::{Deserialize, Serialize};
use unmetered::Unmetered;

use super::Regressors;
use crate::base::linalg::{C, vectorized};

/// Voltmeters have places, in an order in which every group is a range. A matrix of phasors has their real parts in
/// its upper half, and their imaginary parts in its lower half.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Structure {
    /// The voltmeter at each place.
    order: Vec<usize>,
    /// `W` for each voltmeter.
    scales: Vec<f64>,
    /// The first spans the feeder, and the others each hold a few neighbours.
    blocks: Vec<Block>,
    /// One for each of [`Regressors::supplies`], or none if the meters draw all that the head supplies.
    unmetered: Vec<Unmetered>,
    /// The variance of a predicted voltage, in units of that of the noise.
    pub leverage: f64,
}

impl Structure {
    /// With no terms, and each voltmeter at its own place.
    fn empty(voltmeters: usize) -> Self {
        Self { order: (0..voltmeters).collect(), scales: vec![1.0; voltmeters], ..Self::default() }
    }

    /// The voltmeters, with those behind any one branch together.
    pub fn order(&self) -> &[usize] {
        &self.order
    }

    /// The currents that have no place: those of loads with no voltmeter, and then the unmetered ones.
    fn unplaced(&self, regressors: &Regressors) -> usize {
        regressors.loads.iter().filter(|load| load.voltmeters.is_empty()).count() + self.unmetered.len()
    }

    /// The loads' currents, with a column for each place and then for each current that has none.
    fn metered_currents(&self, regressors: &Regressors, design: &Mat<f64>) -> Mat<f64> {
        let (rows, places) = (design.nrows(), self.order.len());
        let mut place_of = vec![0; places];
        self.order.iter().enumerate().for_each(|(place, &voltmeter)| place_of[voltmeter] = place);

        let mut currents = Mat::zeros(2 * rows, places + self.unplaced(regressors));
        let mut next_unplaced = places;
        for (index, load) in regressors.loads.iter().enumerate() {
            let column = regressors.column_of(index);
            let (along, across) = (design.col_as_slice(column), design.col_as_slice(column + 1));
            let turn = C::from_polar(if load.reversed { -1.0 } else { 1.0 }, load.axis);

            // Noise in a current would make its impedance come out too small, unless its share is taken off.
            let trusted = if load.fixed { 0.0 } else { 1.0 - load.noise_share };
            let mut add = |column: usize, share: f64| {
                let (real, imaginary) = currents.col_as_slice_mut(column).split_at_mut(rows);
                let each = real.iter_mut().zip(imaginary).zip(along.iter().zip(across));
                let factor = turn * share;
                vectorized(
                    #[inline(always)]
                    move || {
                        for ((real, imaginary), (&along, across)) in each {
                            let current = C::new(along, trusted * across) * factor;
                            *real += current.re;
                            *imaginary += current.im;
                        }
                    },
                );
            };

            for &voltmeter in &load.voltmeters {
                add(place_of[voltmeter], self.scales[voltmeter] / load.voltmeters.len() as f64);
            }
            if load.voltmeters.is_empty() {
                add(next_unplaced, 1.0);
                next_unplaced += 1;
            }
        }
        currents
    }

    /// The same with the unmetered currents filled in.
    fn currents(&self, regressors: &Regressors, design: &Mat<f64>) -> Mat<f64> {
        let mut currents = self.metered_currents(regressors, design);
        let first = currents.ncols() - self.unmetered.len();
        for (supply, unmetered) in self.unmetered.iter().enumerate() {
            let series = unmetered.currents(regressors, design, &currents, supply);
            for (row, current) in series.into_iter().enumerate() {
                currents[(row, first + supply)] = current.re;
                currents[(design.nrows() + row, first + supply)] = current.im;
            }
        }
        currents
    }

    /// From a column for each place to one for each voltmeter, times `W` to some `power`.
    fn by_voltmeter(&self, placed: &Mat<f64>, power: i32) -> Mat<f64> {
        let mut values = Mat::zeros(placed.nrows(), placed.ncols());
        for (place, &voltmeter) in self.order.iter().enumerate() {
            let scale = self.scales[voltmeter].powi(power);
            add_scaled(values.col_as_slice_mut(voltmeter), scale, placed.col_as_slice(place));
        }
        values
    }

    fn rises_for(&self, currents: &Mat<f64>) -> Mat<f64> {
        let mut placed = Mat::zeros(currents.nrows(), self.order.len());
        self.blocks.iter().for_each(|block| block.add_rises(&block.currents(currents), &mut placed));
        self.by_voltmeter(&placed, 1)
    }

    /// The phasors `G I` for each row of a design and each voltmeter.
    pub fn rises(&self, regressors: &Regressors, design: &Mat<f64>) -> Mat<f64> {
        self.rises_for(&self.currents(regressors, design))
    }

    /// The same without the load that has no meter.
    pub fn metered_rises(&self, regressors: &Regressors, design: &Mat<f64>) -> Mat<f64> {
        self.rises_for(&self.metered_currents(regressors, design))
    }

    /// The variance that the errors of the terms give each angle, for each row of a design and each voltmeter.
    pub fn angle_variances(&self, regressors: &Regressors, design: &Mat<f64>) -> Mat<f64> {
        let currents = self.currents(regressors, design);
        let mut variances = Mat::zeros(design.nrows(), self.order.len());
        self.blocks.iter().for_each(|block| block.add_variances(&block.currents(&currents), &mut variances));
        self.by_voltmeter(&variances, 2)
    }

    /// Its mean for each voltmeter, over the readings that were learned from.
    pub fn usual_angle_variances(&self) -> Vec<f64> {
        let mut variances = Mat::zeros(1, self.order.len());
        for block in &self.blocks {
            block.places.clone().zip(&block.variances).for_each(|(place, own)| variances[(0, place)] += own);
        }
        self.by_voltmeter(&variances, 2).row(0).iter().copied().collect()
    }

    /// Structures whose `G` are errors that this one's may have.
    pub fn possible_errors(&self) -> impl Iterator<Item = Self> {
        let count = self.blocks.iter().map(|block| block.possible_errors.len()).min().unwrap_or(0);
        (0..count).map(|set| {
            let mut errors = self.clone();
            for block in &mut errors.blocks {
                let gains = std::mem::take(&mut block.possible_errors).swap_remove(set);
                block
                    .couplings
                    .iter_mut()
                    .zip(gains)
                    .for_each(|(own, gain)| own.gain = C::new(gain.re.into(), gain.im.into()));
            }
            errors
        })
    }

    /// Whether every index and length fits these regressors, which a damaged file need not.
    pub fn fits(&self, regressors: &Regressors) -> bool {
        let (places, unplaced) = (regressors.voltmeters.len(), self.unplaced(regressors));
        let mut sorted = self.order.clone();
        sorted.sort_unstable();

        sorted.into_iter().eq(0..places)
            && self.scales.len() == places
            && self.blocks.iter().all(|block| block.fits(places, unplaced))
            && self.unmetered.len() == regressors.supplies.len()
            && self.unmetered.iter().all(|own| own.shares.len() + self.unmetered.len() == places + unplaced)
    }
}

fn add_scaled(sums: &mut [f64], factor: f64, values: &[f64]) {
    vectorized(
        #[inline(always)]
        move || sums.iter_mut().zip(values).for_each(|(sum, value)| *sum += factor * value),
    );
}

/// The phasor at a row and a column of a matrix of phasors.
fn phasor(phasors: &Mat<f64>, row: usize, column: usize) -> C {
    C::new(phasors[(row, column)], phasors[(phasors.nrows() / 2 + row, column)])
}
