//! Anderson's acceleration of a fixed point `x = g(x)`: the next iterate is the combination of the last few
//! images whose residuals `g(x) - x` cancel best.

use faer::linalg::solvers::Solve;
use faer::{Col, ColRef, Mat};

use super::{C, vectorized};

const DEPTH: usize = 5;

#[derive(Default)]
pub(crate) struct Anderson {
    /// The latest images, each with its residual.
    history: Vec<(Vec<C>, Vec<f64>)>,
    /// The inner products of those residuals.
    gram: [[f64; DEPTH]; DEPTH],
    count: usize,
}

impl Anderson {
    /// Forgets the past, as when the residual has grown.
    pub fn restart(&mut self) {
        self.history.clear();
        self.count = 0;
    }

    /// Replaces `image` with the next iterate. `residual` may cover only the entries that `g` depends on.
    pub fn mix(&mut self, image: &mut [C], residual: Vec<f64>) {
        let newest = self.count % DEPTH;
        self.count += 1;
        self.history.resize_with(self.history.len().max(newest + 1), Default::default);
        image.clone_into(&mut self.history[newest].0);
        self.history[newest].1 = residual;
        for (k, (_, other)) in self.history.iter().enumerate() {
            self.gram[k][newest] =
                ColRef::from_slice(other).transpose() * ColRef::from_slice(&self.history[newest].1);
            self.gram[newest][k] = self.gram[k][newest];
        }
        // The weights add up to one, so they are `G^-1 1`, scaled; `G` is taken with a unit diagonal.
        let (order, size) = (self.history.len(), |k: usize| self.gram[k][k].sqrt());
        let system = Mat::from_fn(order, order, |i, k| {
            self.gram[i][k] / (size(i) * size(k)) + if i == k { 1e-10 } else { 0.0 }
        });
        let scaled = system.partial_piv_lu().solve(Col::from_fn(order, |k| size(k).recip()));
        let total: f64 = (0..order).map(|k| scaled[k] / size(k)).sum();
        if order == 1 || !total.is_normal() {
            return;
        }
        // One pass over all the images; a place in the history that is still empty has no weight.
        let terms: [(&[C], f64); DEPTH - 1] = std::array::from_fn(|later| {
            let k = (newest + 1 + later) % DEPTH;
            let (older, weight) = if k < order { (k, scaled[k] / size(k) / total) } else { (newest, 0.0) };
            (&self.history[older].0[..image.len()], weight)
        });
        vectorized(
            #[inline(always)]
            || {
                let [(a, wa), (b, wb), (c, wc), (d, wd)] = terms;
                for (x, (((a, b), c), d)) in image.iter_mut().zip(a.iter().zip(b).zip(c).zip(d)) {
                    *x += (a - *x) * wa + (b - *x) * wb + (c - *x) * wc + (d - *x) * wd;
                }
            },
        );
    }
}
