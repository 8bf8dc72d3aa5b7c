//! The sums over time steps that the normal equations of a block are made of.
//!
//! A coupling from input `q` to pattern `p` has the regressor `p_k Re(z J_q(t))`. So an entry of the normal matrix is
//! a sum over the meters times a sum over the steps, and neither grows with the other.

use std::ops::Range;

use faer::{Mat, MatRef, Par, unzip, zip};
use rayon::prelude::*;

use super::block::{Block, Coupling};
use super::noise::{MEMORY, Noise};
use super::run::Run;
use crate::base::linalg::{C, product};
use crate::model_free::regression::algebra::{add_gram, add_product, solve_damped};
use crate::model_free::regression::{LearnedNetwork, Samples};

/// The steps are summed in this many shares side by side. It is fixed, so that threads do not change the rounding.
const SHARES: usize = 4;

/// The lower half of `X'X`, and `X'Y`. The columns of `X` are the sources, the inputs' real parts and then their
/// imaginary parts.
struct Sums {
    gram: Mat<f64>,
    cross: Mat<f64>,
}

/// Of two inputs: the sums of `conj(J₁) J₂` and of `J₁ J₂`.
pub(super) struct InputProducts(Mat<[C; 2]>);

impl InputProducts {
    fn new(gram: MatRef<'_, f64>, inputs: usize) -> Self {
        let at = |i: usize, k: usize| gram[(i.max(k), i.min(k))];
        Self(Mat::from_fn(inputs, inputs, |i, k| {
            let (real, mixed, other, imaginary) =
                (at(i, k), at(i, inputs + k), at(inputs + i, k), at(inputs + i, inputs + k));
            [C::new(real + imaginary, mixed - other), C::new(real - imaginary, mixed + other)]
        }))
    }

    /// The sums of products of `Re(z gain J)` for two couplings, each with `z` at 1 and at `j`.
    #[inline]
    pub fn between(&self, a: &Coupling, b: &Coupling) -> [[f64; 2]; 2] {
        let [conjugate, plain] = self.0[(a.from, b.from)];
        let (conjugate, plain) = (conjugate * a.gain.conj() * b.gain / 2.0, plain * a.gain * b.gain / 2.0);
        let (sum, difference) = (conjugate + plain, conjugate - plain);
        [[sum.re, -sum.im], [difference.im, difference.re]]
    }

    pub fn square(&self, input: usize) -> f64 {
        self.0[(input, input)][0].re
    }
}

impl Sums {
    fn zero(columns: usize, targets: usize) -> Self {
        Self { gram: Mat::zeros(columns, columns), cross: Mat::zeros(columns, targets) }
    }

    fn add_rows(&mut self, design: MatRef<'_, f64>, targets: MatRef<'_, f64>) {
        add_gram(&mut self.gram, design, Par::Seq);
        add_product(self.cross.as_mut(), design.transpose(), targets);
    }

    fn add(&mut self, other: Self) {
        self.gram += other.gram;
        self.cross += other.cross;
    }

    /// From the currents and the residuals of a block's places to those of its patterns.
    fn by_patterns(&self, block: &Block, sources: usize) -> Self {
        let (patterns, places) = (block.written_out(), block.places.len());
        let mut mixing = Mat::zeros(sources + 2 * block.patterns(), sources + 2 * places);
        mixing.submatrix_mut(0, 0, sources, sources).copy_from(Mat::<f64>::identity(sources, sources));
        for part in 0..2 {
            let (row, column) = (sources + part * block.patterns(), sources + part * places);
            mixing.submatrix_mut(row, column, block.patterns(), places).copy_from(&patterns);
        }

        let size = self.gram.nrows();
        let whole = Mat::from_fn(size, size, |i, k| self.gram[(i.max(k), i.min(k))]);
        Self {
            gram: product(&mixing, &product(&mixing, &whole).transpose().to_owned()),
            cross: product(&mixing, &block.sums(self.cross.as_ref(), 0)),
        }
    }

    /// With the sources fitted and set aside: the inputs' products, and `X'Y` for the inputs alone.
    fn centred(&self, sources: usize) -> (InputProducts, Mat<f64>) {
        let parts = self.gram.nrows() - sources;
        let overlap = self.gram.submatrix(sources, 0, parts, sources);
        let by_sources = solve_damped(self.gram.submatrix(0, 0, sources, sources), overlap.transpose(), 0.0);

        let gram = self.gram.submatrix(sources, sources, parts, parts) - product(overlap, &by_sources);
        let explained = product(by_sources.transpose(), &self.cross.subrows(0, sources).to_owned());
        (InputProducts::new(gram.as_ref(), parts / 2), self.cross.subrows(sources, parts) - explained)
    }
}

/// The normal equations of all terms that one block might have, at the present residuals.
pub(super) struct Moments {
    /// For the values, and perhaps for their changes and for uneven rows: the weighted products of patterns, and those of inputs.
    parts: Vec<(Mat<f64>, InputProducts)>,
    /// The real and the imaginary parts of the inputs, times the weighted residuals of each pattern.
    projections: Mat<f64>,
    /// The inputs' products with their means left in.
    pub whole: InputProducts,
}

/// Sums over all runs of rows, each share of them from its own `zero`.
fn sum_over_runs(
    samples: &Samples,
    zero: impl Fn() -> Vec<Sums> + Sync,
    add_run: impl Fn(&mut [Sums], Range<usize>) + Sync,
) -> Vec<Sums> {
    let of_share = |runs: &[Range<usize>]| {
        let mut sums = zero();
        runs.iter().for_each(|run| add_run(&mut sums, run.clone()));
        sums
    };
    let runs = samples.runs();
    let shares: Vec<_> = runs.par_chunks(runs.len().div_ceil(SHARES)).map(of_share).collect();
    let total = shares.into_iter().reduce(|mut total, share| {
        total.iter_mut().zip(share).for_each(|(total, own)| total.add(own));
        total
    });
    total.unwrap_or_default()
}

/// Each row but the first, less [`MEMORY`] of the one before; zero after a gap.
fn changes(values: MatRef<'_, f64>, linked: &[bool]) -> Mat<f64> {
    let rows = values.nrows() - 1;
    let mut changes = zip!(values.subrows(1, rows), values.subrows(0, rows))
        .map(|unzip!(now, before)| now - MEMORY * before);
    (0..rows).filter(|row| !linked[row + 1]).for_each(|row| changes.row_mut(row).fill(0.0));
    changes
}

impl Moments {
    /// With no allowance for shared noise. Also gives `X'Y` for the targets that follow the patterns.
    fn new(block: &Block, sums: &Sums, weights: &[f64], sources: usize) -> (Self, Mat<f64>) {
        let mut weighted = block.written_out();
        for (column, weight) in weighted.col_iter_mut().zip(&weights[block.places.clone()]) {
            column.iter_mut().for_each(|value| *value *= weight);
        }
        let (products, cross) = sums.centred(sources);
        let (projections, further) = cross.split_at_col(block.patterns());
        let uncentred = sums.gram.submatrix(sources, sources, 2 * block.inputs(), 2 * block.inputs());

        let moments = Self {
            parts: vec![(block.sums(weighted.as_ref(), 0), products)],
            projections: projections.to_owned(),
            whole: InputProducts::new(uncentred, block.inputs()),
        };
        (moments, further.to_owned())
    }

    /// For the first block, which alone allows for the noise that many meters share.
    pub fn of_feeder(network: &LearnedNetwork, samples: &Samples, noise: &Noise) -> Self {
        let (block, sources) = (&network.structure.blocks[0], network.regressors.first_current());
        let (columns, patterns, shapes) =
            (sources + 2 * block.inputs(), block.patterns(), noise.shapes.ncols());
        let unweighting = Mat::from_fn(noise.weights.len(), shapes, |place, k| {
            noise.shapes[(place, k)] / noise.weights[place]
        });

        // The sums of the values, of their changes, and of rows that count unevenly. A run's first change needs the row
        // before it.
        let zero = || {
            vec![
                Sums::zero(columns, patterns + shapes),
                Sums::zero(columns, shapes),
                Sums::zero(columns, shapes),
            ]
        };
        let sums = sum_over_runs(samples, zero, |sums, own| {
            let rows = own.start.saturating_sub(usize::from(noise.lasts()))..own.end;
            let run = Run::new(network, samples, &noise.weights, rows.clone());
            let design = run.design(run.wide_inputs.as_ref());
            let mut targets = block.sums(run.weighted.as_ref(), shapes);
            add_product(targets.subcols_mut(patterns, shapes), run.weighted.as_ref(), unweighting.as_ref());

            let first = own.start - rows.start;
            sums[0].add_rows(design.subrows(first, own.len()), targets.subrows(first, own.len()));
            if noise.lasts() {
                let [design, targets] = [design.as_ref(), targets.subcols(patterns, shapes)]
                    .map(|values| changes(values, &samples.linked[rows.clone()]));
                sums[1].add_rows(design.as_ref(), targets.as_ref());
            }
            if !noise.uneven_weights.is_empty() {
                // The scales of an excerpt are of other rows than these.
                let scales = Some(&noise.row_scales).filter(|scales| scales.len() == samples.rows());
                let scale = |row: usize| scales.map_or(1.0, |scales| scales[own.start + row]);
                let [design, targets] = [design.as_ref(), targets.subcols(patterns, shapes)].map(|values| {
                    Mat::from_fn(own.len(), values.ncols(), |row, k| scale(row) * values[(first + row, k)])
                });
                sums[2].add_rows(design.as_ref(), targets.as_ref());
            }
        });

        let (mut moments, of_shapes) = Self::new(block, &sums[0], &noise.weights, sources);
        let along = block.sums(noise.shapes.transpose(), 0);
        let scaled = |factors: &[f64]| Mat::from_fn(shapes, patterns, |k, own| factors[k] * along[(k, own)]);

        let discounted = scaled(&noise.discounts);
        moments.parts[0].0 -= product(along.transpose(), &discounted);
        moments.projections -= product(&of_shapes, &discounted);
        let further = sums[1..].iter().zip([&noise.change_weights, &noise.uneven_weights]);
        for (sums, weights) in further.filter(|(_, weights)| weights.iter().any(|&weight| weight > 0.0)) {
            let ((products, cross), weighted) = (sums.centred(sources), scaled(weights));
            moments.projections += product(&cross, &weighted);
            moments.parts.push((product(along.transpose(), &weighted), products));
        }
        moments
    }

    /// For each of the other blocks. They have half as many places as patterns, and so are summed by place.
    pub fn of_neighbours(network: &LearnedNetwork, samples: &Samples, noise: &Noise) -> Vec<Self> {
        let (blocks, sources) = (&network.structure.blocks[1..], network.regressors.first_current());
        if blocks.is_empty() {
            return Vec::new();
        }

        let sizes = || blocks.iter().map(|block| block.places.len());
        let zero = || sizes().map(|places| Sums::zero(sources + 2 * places, places)).collect();
        let sums = sum_over_runs(samples, zero, |sums, rows| {
            let run = Run::new(network, samples, &noise.weights, rows);
            for (sums, Block { places, .. }) in sums.iter_mut().zip(blocks) {
                let design = run.design(run.currents.subcols(places.start, places.len()));
                sums.add_rows(design.as_ref(), run.weighted.subcols(places.start, places.len()));
            }
        });

        let finish = |(block, sums): (&Block, Sums)| {
            Self::new(block, &sums.by_patterns(block, sources), &noise.weights, sources).0
        };
        blocks.par_iter().zip(sums).map(finish).collect()
    }

    /// The entries of the normal matrix between the real and imaginary parts of two terms.
    #[inline]
    pub fn normal(&self, a: &[Coupling], b: &[Coupling]) -> [[f64; 2]; 2] {
        let mut sum = [[0.0; 2]; 2];
        for (overlaps, products) in &self.parts {
            for (a, b) in a.iter().flat_map(|a| b.iter().map(move |b| (a, b))) {
                let (overlap, between) = (overlaps[(a.to, b.to)], products.between(a, b));
                sum.as_flattened_mut()
                    .iter_mut()
                    .zip(between.as_flattened())
                    .for_each(|(sum, own)| *sum += overlap * own);
            }
        }
        sum
    }

    /// What the readings say about a term if all others are known: the sum of its two diagonal entries.
    pub fn information(&self, term: &[Coupling]) -> f64 {
        let own = self.normal(term, term);
        own[0][0] + own[1][1]
    }

    /// The weighted residuals times the regressors of a term's real and imaginary parts.
    pub fn gradient(&self, term: &[Coupling]) -> C {
        let of = |own: &Coupling| (own.gain * super::phasor(&self.projections, own.from, own.to)).conj();
        term.iter().map(of).sum()
    }
}
