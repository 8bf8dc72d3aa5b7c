//! The sums over time steps that the normal equations of a block are made of.
//!
//! A coupling from input `q` to pattern `p` has the regressor `p_k Re(z J_q(t))`. So an entry of the normal matrix is
//! a sum over the meters times a sum over the steps, and neither grows with the other.

use std::ops::Range;

use faer::{Mat, MatRef, Par};
use rayon::prelude::*;

use super::add_scaled;
use super::block::{Block, Coupling};
use super::noise::{MEMORY, Noise};
use crate::estimation::regression::algebra::{add_gram, add_product, solve_damped};
use crate::estimation::regression::{LearnedNetwork, Samples};
use crate::linalg::{C, product, vectorized};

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
    /// For the values, and perhaps for their changes: the weighted products of patterns, and those of inputs.
    parts: Vec<(Mat<f64>, InputProducts)>,
    /// The real and the imaginary parts of the inputs, times the weighted residuals of each pattern.
    projections: Mat<f64>,
    /// The inputs' products with their means left in.
    pub whole: InputProducts,
}

/// The sums of one block: of its values, and of their changes if its noise lasts.
struct Accumulator<'a> {
    block: &'a Block,
    /// The shared noise, which only the first block allows for.
    noise: Option<&'a Noise>,
    values: Sums,
    changes: Option<Sums>,
}

impl<'a> Accumulator<'a> {
    fn new(block: &'a Block, noise: Option<&'a Noise>, sources: usize) -> Self {
        let (columns, shapes) = (sources + 2 * block.inputs(), noise.map_or(0, |noise| noise.shapes.ncols()));
        let changes = noise.filter(|noise| noise.lasts()).map(|_| Sums::zero(columns, shapes));
        Self { block, noise, values: Sums::zero(columns, block.patterns() + shapes), changes }
    }

    fn add_run(&mut self, run: &Run<'_>, inputs: &Mat<f64>) {
        let (block, rows, sources) = (self.block, run.sources.nrows(), run.sources.ncols());
        let mut design = Mat::zeros(rows, self.values.gram.ncols());
        design.subcols_mut(0, sources).copy_from(run.sources);
        design.subcols_mut(sources, block.inputs()).copy_from(inputs.subrows(0, rows));
        design.subcols_mut(sources + block.inputs(), block.inputs()).copy_from(inputs.subrows(rows, rows));

        let shapes = self.values.cross.ncols() - block.patterns();
        let mut targets = block.sums(run.weighted.subcols(block.places.start, block.places.len()), shapes);
        if let Some(noise) = self.noise {
            add_product(
                targets.subcols_mut(block.patterns(), shapes),
                run.residuals.as_ref(),
                noise.shapes.as_ref(),
            );
        }
        let own = rows - run.overlap;
        self.values.add_rows(design.subrows(run.overlap, own), targets.subrows(run.overlap, own));

        if let Some(sums) = &mut self.changes {
            let changes = |all: MatRef<'_, f64>| {
                Mat::from_fn(rows - 1, all.ncols(), |row, k| {
                    (all[(row + 1, k)] - MEMORY * all[(row, k)]) * f64::from(run.linked[row + 1])
                })
            };
            sums.add_rows(
                changes(design.as_ref()).as_ref(),
                changes(targets.subcols(block.patterns(), shapes)).as_ref(),
            );
        }
    }

    fn merge(&mut self, other: Self) {
        let both = [(Some(&mut self.values), Some(other.values)), (self.changes.as_mut(), other.changes)];
        for (own, other) in both.into_iter().filter_map(|(own, other)| own.zip(other)) {
            own.gram += other.gram;
            own.cross += other.cross;
        }
    }

    fn finish(self, weights: &[f64], sources: usize) -> Moments {
        let (block, patterns) = (self.block, self.block.patterns());
        let mut weighted = block.written_out();
        for (column, weight) in weighted.col_iter_mut().zip(&weights[block.places.clone()]) {
            column.iter_mut().for_each(|value| *value *= weight);
        }
        let mut overlaps = block.sums(weighted.as_ref(), 0);
        let (products, cross) = self.values.centred(sources);
        let mut projections = cross.subcols(0, patterns).to_owned();

        let mut parts = Vec::new();
        if let Some(noise) = self.noise {
            let along = block.sums(noise.shapes.transpose(), 0);
            let scaled = |factors: &[f64]| {
                Mat::from_fn(along.nrows(), patterns, |k, own| factors[k] * along[(k, own)])
            };

            let discounted = scaled(&noise.discounts);
            overlaps -= product(along.transpose(), &discounted);
            projections -= product(cross.subcols(patterns, along.nrows()), &discounted);

            if let Some(changes) = &self.changes {
                let ((products, cross), weighted) = (changes.centred(sources), scaled(&noise.change_weights));
                projections += product(&cross, &weighted);
                parts.push((product(along.transpose(), &weighted), products));
            }
        }
        parts.push((overlaps, products));

        let uncentred = self.values.gram.submatrix(sources, sources, 2 * block.inputs(), 2 * block.inputs());
        Moments { parts, projections, whole: InputProducts::new(uncentred, block.inputs()) }
    }
}

/// A run of rows, and perhaps the row before it.
struct Run<'a> {
    /// One if that is so, and else zero.
    overlap: usize,
    linked: &'a [bool],
    sources: MatRef<'a, f64>,
    /// Over `W`, by place.
    residuals: Mat<f64>,
    weighted: Mat<f64>,
}

impl Moments {
    /// For some of the network's blocks.
    pub fn of_blocks(
        network: &LearnedNetwork,
        samples: &Samples,
        noise: &Noise,
        blocks: Range<usize>,
    ) -> Vec<Self> {
        let LearnedNetwork { regressors, structure, no_load, .. } = network;
        let sources = regressors.first_current();

        let add_run = |sums: &mut [Accumulator<'_>], own: &Range<usize>| {
            let rows = own.start.saturating_sub(1)..own.end;
            let design = samples.design(regressors, rows.clone());
            let inputs = structure.pattern_currents(&structure.currents(regressors, &design));
            let rises = structure.placed_rises(&inputs, rows.len());

            let mut unloaded = Mat::zeros(rows.len(), no_load.ncols());
            add_product(unloaded.as_mut(), design.subcols(0, sources), no_load.as_ref());
            let (mut residuals, mut weighted) =
                (Mat::zeros(rows.len(), no_load.ncols()), Mat::zeros(rows.len(), no_load.ncols()));
            for (place, &voltmeter) in structure.order.iter().enumerate() {
                let (column, scale) =
                    (residuals.col_as_slice_mut(place), structure.scales[voltmeter].recip());
                let fitted = unloaded.col_as_slice(voltmeter).iter().zip(rises.col_as_slice(place));
                let each = column.iter_mut().zip(samples.phasors(rows.clone(), voltmeter)).zip(fitted);
                vectorized(
                    #[inline(always)]
                    || {
                        for ((residual, read), (unloaded, rise)) in each {
                            *residual = scale * read.re - scale * unloaded - rise;
                        }
                    },
                );
                add_scaled(weighted.col_as_slice_mut(place), noise.weights[place], column);
            }

            let (overlap, linked) = (own.start - rows.start, &samples.linked[rows]);
            let run = Run { overlap, linked, sources: design.subcols(0, sources), residuals, weighted };
            sums.iter_mut()
                .zip(&inputs[blocks.clone()])
                .for_each(|(sums, inputs)| sums.add_run(&run, inputs));
        };
        let of_share = |runs: &[Range<usize>]| {
            let start =
                |k: usize| Accumulator::new(&structure.blocks[k], Some(noise).filter(|_| k == 0), sources);
            let mut sums: Vec<Accumulator<'_>> = blocks.clone().map(start).collect();
            runs.iter().for_each(|run| add_run(&mut sums, run));
            sums
        };

        let runs = samples.runs();
        let shares: Vec<_> = runs.par_chunks(runs.len().div_ceil(SHARES)).map(of_share).collect();
        let total = shares.into_iter().reduce(|mut total, share| {
            total.iter_mut().zip(share).for_each(|(total, own)| total.merge(own));
            total
        });
        total.unwrap_or_default().into_par_iter().map(|sums| sums.finish(&noise.weights, sources)).collect()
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
