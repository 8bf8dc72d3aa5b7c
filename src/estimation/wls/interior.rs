//! Results at the nodes that the reduction has eliminated.
//!
//! Nothing draws current at such a node, so its voltage is a fixed sum `U = Σ w_k x_k` over the few nodes that
//! remain around it. With their covariance `P`, its angle has the variance `g' P g`, where `g_k = conj(w_k) j / conj(U)`.

use rustc_hash::FxHashMap;

use super::{Solver, Workspace};
use crate::linalg::{C, J, Quarter, Real2};

/// The eliminated nodes that follow from the same remaining ones, as along one line.
#[derive(Default)]
pub(super) struct Stretch {
    pub anchors: Vec<usize>,
    /// The output of each, and for each in turn a weight on every anchor.
    outputs: Vec<usize>,
    weights: Vec<C>,
}

/// From each output's weights, by ascending anchor.
pub(super) fn stretches(nodes: impl IntoIterator<Item = (usize, Vec<(usize, C)>)>) -> Vec<Stretch> {
    let (mut all, mut by_anchors) = (Vec::<Stretch>::new(), FxHashMap::default());
    for (output, weights) in nodes {
        let (anchors, weights): (Vec<usize>, Vec<C>) = weights.into_iter().unzip();
        let index = *by_anchors.entry(anchors).or_insert_with_key(|anchors| {
            all.push(Stretch { anchors: anchors.clone(), ..Stretch::default() });
            all.len() - 1
        });
        all[index].outputs.push(output);
        all[index].weights.extend(weights);
    }
    all
}

impl<'a> Solver<'a> {
    /// Gives `take` each interior output with its voltage, and the variance of its angle in square radians.
    pub(super) fn each_interior(&self, solved: &Workspace<'a>, mut take: impl FnMut(usize, C, f64)) {
        let (mut covariances, mut slopes) = (Vec::<Real2>::new(), Vec::<C>::new());
        for Stretch { anchors, outputs, weights } in &self.problem().interior {
            // The lower triangle row by row, with twice the blocks off the diagonal.
            covariances.clear();
            for (row, &i) in anchors.iter().enumerate() {
                let block = |&k: &usize| {
                    solved.linearization.matrix.inverse(Quarter::State, i, k) * if i == k { 1.0 } else { 2.0 }
                };
                covariances.extend(anchors[..=row].iter().map(block));
            }

            for (&output, weights) in outputs.iter().zip(weights.chunks(anchors.len())) {
                let voltage: C =
                    anchors.iter().zip(weights).map(|(&k, weight)| weight * solved.iterate.x[k]).sum();
                let direction = J / voltage.conj();
                slopes.clear();
                slopes.extend(weights.iter().map(|weight| weight.conj() * direction));

                let (mut variance, mut blocks) = (0.0, covariances.iter());
                for (row, slope) in slopes.iter().enumerate() {
                    let image: C =
                        slopes[..=row].iter().zip(&mut blocks).map(|(&other, &block)| block * other).sum();
                    variance += slope.re * image.re + slope.im * image.im;
                }
                take(output, voltage, variance);
            }
        }
    }
}
