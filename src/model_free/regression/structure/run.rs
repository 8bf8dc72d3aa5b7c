//! A run of time steps as the present terms see it: its currents, and the voltages that they leave unexplained.

use std::ops::Range;

use faer::{Mat, MatRef};

use super::add_scaled;
use crate::base::linalg::vectorized;
use crate::model_free::regression::{LearnedNetwork, Samples};

/// Matrices have a column for each place, unless they say otherwise.
pub(super) struct Run {
    /// A column for the head's voltage, and one for that times each tap.
    pub sources: Mat<f64>,
    /// Phasors; the unplaced currents follow.
    pub currents: Mat<f64>,
    /// Phasors, with a column for each input of the first block.
    pub wide_inputs: Mat<f64>,
    /// `v cos θ` less what the network gives, over `W`, and times each place's weight.
    pub weighted: Mat<f64>,
}

impl Run {
    pub fn new(network: &LearnedNetwork, samples: &Samples, weights: &[f64], rows: Range<usize>) -> Self {
        let LearnedNetwork { regressors, structure, no_load, .. } = network;
        let design = samples.design(regressors, rows.clone());
        let sources = design.subcols(0, regressors.first_current()).to_owned();
        let currents = structure.currents(regressors, &design);
        drop(design);

        let wide_inputs = structure.blocks[0].currents(&currents);
        let mut rises = Mat::zeros(rows.len(), structure.order.len());
        structure.blocks[0].add_rises(&wide_inputs, &mut rises);
        structure.blocks[1..]
            .iter()
            .for_each(|block| block.add_rises(&block.currents(&currents), &mut rises));

        // Each column of rises becomes that of the residuals where it stands.
        for (place, &voltmeter) in structure.order.iter().enumerate() {
            let (column, scale) = (rises.col_as_slice_mut(place), structure.scales[voltmeter].recip());
            for source in 0..sources.ncols() {
                add_scaled(column, scale * no_load[(source, voltmeter)], sources.col_as_slice(source));
            }

            let (readings, weight) = (samples.phasors(rows.clone(), voltmeter), weights[place]);
            vectorized(
                #[inline(always)]
                move || {
                    for (fitted, read) in column.iter_mut().zip(readings) {
                        *fitted = weight * (scale * read.re - *fitted);
                    }
                },
            );
        }
        Self { sources, currents, wide_inputs, weighted: rises }
    }

    /// The sources, then the real parts of these currents, and then their imaginary parts.
    pub fn design(&self, currents: MatRef<'_, f64>) -> Mat<f64> {
        let (rows, sources, count) = (self.sources.nrows(), self.sources.ncols(), currents.ncols());
        let mut design = Mat::zeros(rows, sources + 2 * count);
        design.subcols_mut(0, sources).copy_from(&self.sources);
        design.subcols_mut(sources, count).copy_from(currents.subrows(0, rows));
        design.subcols_mut(sources + count, count).copy_from(currents.subrows(rows, rows));
        design
    }
}
