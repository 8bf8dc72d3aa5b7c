//! Products of complex numbers and of 4 by 4 blocks, in AVX registers where the processor has them.
//!
//! The compiler's own vectorization of these loops takes about twice as long.

#[cfg(target_arch = "x86_64")]
use pulp::{cast, x86::V3};

use super::{Block, C};

/// Runs `work` as compiled for the best instruction set of this processor. Only code that is inlined into it
/// gains, so the closure must be `#[inline(always)]`.
#[inline(always)]
pub(crate) fn vectorized<R>(work: impl FnOnce() -> R) -> R {
    pulp::Arch::new().dispatch(work)
}

#[derive(Clone, Copy)]
pub(super) struct Vector {
    #[cfg(target_arch = "x86_64")]
    avx: Option<V3>,
}

impl Vector {
    /// The best that this processor has. It is fast only inside [`vectorized`].
    pub fn new() -> Self {
        Self {
            #[cfg(target_arch = "x86_64")]
            avx: V3::try_new(),
        }
    }

    /// Runs `work` with the choice of instructions made once, and not in each product.
    #[inline(always)]
    pub fn chosen<R>(self, work: impl FnOnce(Self) -> R) -> R {
        #[cfg(target_arch = "x86_64")]
        if let Some(avx) = self.avx {
            return work(Self { avx: Some(avx) });
        }
        work(Self {
            #[cfg(target_arch = "x86_64")]
            avx: None,
        })
    }

    /// `a b`
    #[inline(always)]
    pub fn times(self, a: C, b: C) -> C {
        #[cfg(target_arch = "x86_64")]
        if let Some(V3 { sse2, fma, .. }) = self.avx {
            let b = cast([b.re, b.im]);
            let across = sse2._mm_mul_pd(sse2._mm_set1_pd(a.im), sse2._mm_shuffle_pd::<1>(b, b));
            let [re, im]: [f64; 2] = cast(fma._mm_fmaddsub_pd(sse2._mm_set1_pd(a.re), b, across));
            return C::new(re, im);
        }
        a * b
    }

    /// `from - x' m`
    #[inline(always)]
    pub fn less(self, from: [f64; 4], x: [f64; 4], m: &Block) -> [f64; 4] {
        #[cfg(target_arch = "x86_64")]
        if let Some(V3 { avx, fma, .. }) = self.avx {
            let mut sum = cast(from);
            for (x, row) in x.into_iter().zip(m.0) {
                sum = fma._mm256_fnmadd_pd(avx._mm256_set1_pd(x), cast(row), sum);
            }
            return cast(sum);
        }
        let entry = |k: usize| {
            from[k] - (x[0] * m.0[0][k] + x[1] * m.0[1][k]) - (x[2] * m.0[2][k] + x[3] * m.0[3][k])
        };
        [entry(0), entry(1), entry(2), entry(3)]
    }

    /// `from -= a b`
    #[inline(always)]
    pub fn subtract(self, from: &mut Block, a: &Block, b: &Block) {
        self.subtract_by(from, |i, k| a.0[i][k], b);
    }

    /// `from -= a' b`
    #[inline(always)]
    pub fn subtract_transposed(self, from: &mut Block, a: &Block, b: &Block) {
        self.subtract_by(from, |i, k| a.0[k][i], b);
    }

    /// All loads come before the one store, so that `b` stays in registers.
    #[inline(always)]
    fn subtract_by(self, from: &mut Block, a: impl Fn(usize, usize) -> f64, b: &Block) {
        let mut rows = from.0;
        for (i, row) in rows.iter_mut().enumerate() {
            *row = self.less(*row, [a(i, 0), a(i, 1), a(i, 2), a(i, 3)], b);
        }
        from.0 = rows;
    }

    /// Adds to each row of `sums` that row of `m` times `x`, entry by entry: the terms of `m x`.
    #[inline(always)]
    pub fn add_terms(self, sums: &mut Block, m: &Block, x: [f64; 4]) {
        for (sum, row) in sums.0.iter_mut().zip(m.0) {
            #[cfg(target_arch = "x86_64")]
            if let Some(V3 { fma, .. }) = self.avx {
                *sum = cast(fma._mm256_fmadd_pd(cast(row), cast(x), cast(*sum)));
                continue;
            }
            (0..4).for_each(|k| sum[k] += row[k] * x[k]);
        }
    }

    #[inline(always)]
    pub fn transposed(self, m: &Block) -> Block {
        #[cfg(target_arch = "x86_64")]
        if let Some(V3 { avx, .. }) = self.avx {
            let [a, b, c, d] = cast::<_, [std::arch::x86_64::__m256d; 4]>(m.0);
            let (even, odd) = (avx._mm256_unpacklo_pd(a, b), avx._mm256_unpackhi_pd(a, b));
            let (next_even, next_odd) = (avx._mm256_unpacklo_pd(c, d), avx._mm256_unpackhi_pd(c, d));
            return Block(cast([
                avx._mm256_permute2f128_pd::<0x20>(even, next_even),
                avx._mm256_permute2f128_pd::<0x20>(odd, next_odd),
                avx._mm256_permute2f128_pd::<0x31>(even, next_even),
                avx._mm256_permute2f128_pd::<0x31>(odd, next_odd),
            ]));
        }
        Block(std::array::from_fn(|k| [m.0[0][k], m.0[1][k], m.0[2][k], m.0[3][k]]))
    }

    /// Rounding leaves a symmetric block a little lopsided, and along a deep feeder that would grow.
    #[inline(always)]
    pub fn symmetrize(self, m: &mut Block) {
        let mirror = self.transposed(m);
        for (entry, mirrored) in m.0.as_flattened_mut().iter_mut().zip(mirror.0.as_flattened()) {
            *entry = 0.5 * (*entry + mirrored);
        }
    }
}

#[cfg(all(test, target_arch = "x86_64"))]
mod tests {
    use super::*;

    #[test]
    fn the_plain_path_gives_the_same_products() {
        let a = Block(std::array::from_fn(|i| std::array::from_fn(|k| (3 * i + k * k) as f64)));
        let [best, plain] = [Vector::new(), Vector { avx: None }].map(|vector| {
            let mut result = vector.transposed(&a);
            vector.subtract_transposed(&mut result, &a, &vector.transposed(&a));
            result.0
        });
        assert_eq!(Vector::new().times(C::new(1.0, 2.0), C::new(3.0, 5.0)), C::new(-7.0, 11.0));
        assert_eq!((best, plain[0][1]), (plain, 3.0 - (3.0 * 4.0 + 6.0 * 7.0 + 9.0 * 12.0)));
    }

    #[test]
    fn both_paths_add_the_terms_of_a_product() {
        for vector in [Vector::new(), Vector { avx: None }] {
            let mut sums = Block([[1.0; 4]; 4]);
            let m = Block([[0.0; 4], [1.0, 2.0, 3.0, 4.0], [0.0; 4], [-1.0; 4]]);
            vector.chosen(|vector| vector.add_terms(&mut sums, &m, [5.0, 6.0, 7.0, 8.0]));
            assert_eq!(sums.0, [[1.0; 4], [6.0, 13.0, 22.0, 33.0], [1.0; 4], [-4.0, -5.0, -6.0, -7.0]]);
        }
    }
}
