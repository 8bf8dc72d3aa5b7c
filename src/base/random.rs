//! Seeded random numbers.

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::base::linalg::C;

/// A seeded stream of random numbers; streams of another `purpose` or `index` are independent.
pub(crate) struct Random(Xoshiro256PlusPlus);

impl Random {
    pub fn new(seed: u64, purpose: &str, index: usize) -> Self {
        let mixed = purpose
            .bytes()
            .map(u64::from)
            .chain([index as u64])
            .fold(seed, |sum, part| (sum ^ part).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29));
        Self(Xoshiro256PlusPlus::seed_from_u64(mixed))
    }

    pub fn normal(&mut self) -> f64 {
        self.0.sample(rand_distr::StandardNormal)
    }

    pub fn complex(&mut self) -> C {
        C::new(self.normal(), self.normal())
    }

    pub fn chance(&mut self, chance: f64) -> bool {
        self.0.random::<f64>() < chance
    }

    /// A first-order autoregression of unit variance.
    pub fn wander(&mut self, steps: usize, memory: f64) -> Vec<f64> {
        let (mut x, fresh) = (self.normal(), (1.0 - memory * memory).sqrt());
        (0..steps)
            .map(|_| {
                x = memory * x + fresh * self.normal();
                x
            })
            .collect()
    }
}
