//! Anderson's acceleration of a fixed point `x = g(x)`: the next iterate is the combination of the last few
//! images whose residuals `g(x) - x` cancel best.

use faer::linalg::solvers::Solve;
use faer::{Col, ColRef, Mat};

use super::{C, LANES, Lanes, Phasor, vectorized};

const DEPTH: usize = 5;

/// The latest residuals of one fixed point, each in the place of its number modulo [`DEPTH`].
#[derive(Default)]
struct Residuals {
    history: Vec<Vec<f64>>,
    /// Their inner products.
    gram: [[f64; DEPTH]; DEPTH],
}

impl Residuals {
    /// Takes in the `newest`; gives the weight of each place, which is zero for one that is still empty.
    /// None if there is nothing to combine.
    fn weights(&mut self, newest: usize, residual: Vec<f64>) -> Option<[f64; DEPTH]> {
        self.history.resize_with(self.history.len().max(newest + 1), Vec::new);
        self.history[newest] = residual;
        for (k, other) in self.history.iter().enumerate() {
            self.gram[k][newest] =
                ColRef::from_slice(other).transpose() * ColRef::from_slice(&self.history[newest]);
            self.gram[newest][k] = self.gram[k][newest];
        }

        // The weights add up to one, so they are `G^-1 1`, scaled; `G` is taken with a unit diagonal.
        let (order, size) = (self.history.len(), |k: usize| self.gram[k][k].sqrt());
        let system = Mat::from_fn(order, order, |i, k| {
            self.gram[i][k] / (size(i) * size(k)) + if i == k { 1e-10 } else { 0.0 }
        });
        let scaled = system.partial_piv_lu().solve(Col::from_fn(order, |k| size(k).recip()));
        let total: f64 = (0..order).map(|k| scaled[k] / size(k)).sum();
        let weight = |k: usize| if k < order { scaled[k] / size(k) / total } else { 0.0 };
        (order > 1 && total.is_normal()).then(|| std::array::from_fn(weight))
    }
}

/// `T` is one unknown: a complex number, or one for each of [`LANES`] fixed points side by side.
#[derive(Default)]
pub(crate) struct Anderson<T> {
    /// In the places of their residuals.
    images: [Vec<T>; DEPTH],
    residuals: [Residuals; LANES],
    count: usize,
}

impl<T: Clone> Anderson<T> {
    /// Forgets the past, as when the residual has grown.
    pub fn restart(&mut self) {
        self.residuals.iter_mut().for_each(|own| own.history.clear());
        self.count = 0;
    }

    /// Keeps an image. Gives its place, and the other places.
    fn keep(&mut self, image: &[T]) -> (usize, [usize; DEPTH - 1]) {
        let newest = self.count % DEPTH;
        image.clone_into(&mut self.images[newest]);
        self.count += 1;
        (newest, std::array::from_fn(|later| (newest + 1 + later) % DEPTH))
    }

    /// A place that is still empty has no weight, so any image will do for it.
    fn image(&self, place: usize) -> &[T] {
        &self.images[if place < self.count { place } else { 0 }]
    }
}

impl Anderson<C> {
    /// Replaces `image` with the next iterate. `residual` may cover only the entries that `g` depends on.
    pub fn mix(&mut self, image: &mut [C], residual: Vec<f64>) {
        let (newest, others) = self.keep(image);
        let Some(weights) = self.residuals[0].weights(newest, residual) else { return };

        let terms = others.map(|place| (&self.image(place)[..image.len()], weights[place]));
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

impl Anderson<Lanes> {
    /// The same in each lane, with weights of its own.
    #[inline(always)]
    pub fn mix(&mut self, image: &mut [Lanes], residual: &[Lanes]) {
        let (newest, others) = self.keep(image);
        let weights: [[f64; DEPTH]; LANES] = std::array::from_fn(|lane| {
            let own = residual.iter().flat_map(|entry| [entry.re[lane], entry.im[lane]]).collect();
            self.residuals[lane].weights(newest, own).unwrap_or_default()
        });

        let terms = others.map(|place| (self.image(place), weights.map(|own| own[place])));
        for (index, entry) in image.iter_mut().enumerate() {
            let (latest, mut sum) = (*entry, *entry);
            for (older, weights) in &terms {
                let older = older[index];
                sum = Lanes::from_fn(|lane| {
                    sum.get(lane) + (older.get(lane) - latest.get(lane)) * weights[lane]
                });
            }
            *entry = sum;
        }
    }
}
