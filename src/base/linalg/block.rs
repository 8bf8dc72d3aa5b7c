//! Real 2 by 2 and 4 by 4 matrices, the entries of the estimator's sparse system.

use std::ops::{Add, AddAssign, Mul, Neg};

use super::C;

/// A real-linear map of the complex plane, acting on `(re, im)`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Real2(pub [[f64; 2]; 2]);

impl Real2 {
    pub const IDENTITY: Self = Self([[1.0, 0.0], [0.0, 1.0]]);

    /// `x -> a x`
    #[inline(always)]
    pub fn times(a: C) -> Self {
        Self([[a.re, -a.im], [a.im, a.re]])
    }

    /// `x -> a conj(x)`
    #[inline(always)]
    pub fn times_conjugate(a: C) -> Self {
        Self([[a.re, a.im], [a.im, -a.re]])
    }

    /// `x -> a <b, x>`, with the real inner product.
    #[inline(always)]
    pub fn outer(a: C, b: C) -> Self {
        Self([[a.re * b.re, a.re * b.im], [a.im * b.re, a.im * b.im]])
    }

    #[inline(always)]
    pub fn transposed(self) -> Self {
        let [[a, b], [c, d]] = self.0;
        Self([[a, c], [b, d]])
    }

    #[inline(always)]
    pub fn inverse(self) -> Self {
        let [[a, b], [c, d]] = self.0;
        Self([[d, -b], [-c, a]]) * (a * d - b * c).recip()
    }

    pub fn trace(self) -> f64 {
        self.0[0][0] + self.0[1][1]
    }

    pub fn determinant(self) -> f64 {
        self.0[0][0] * self.0[1][1] - self.0[0][1] * self.0[1][0]
    }

    /// `<x, M x>`
    #[inline(always)]
    pub fn quadratic(self, x: C) -> f64 {
        let image = self * x;
        x.re * image.re + x.im * image.im
    }
}

impl Add for Real2 {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        let ([[a, b], [c, d]], [[e, f], [g, h]]) = (self.0, other.0);
        Self([[a + e, b + f], [c + g, d + h]])
    }
}

impl AddAssign for Real2 {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Neg for Real2 {
    type Output = Self;

    #[inline(always)]
    fn neg(self) -> Self {
        self * -1.0
    }
}

impl Mul<f64> for Real2 {
    type Output = Self;

    #[inline(always)]
    fn mul(self, x: f64) -> Self {
        let [[a, b], [c, d]] = self.0;
        Self([[a * x, b * x], [c * x, d * x]])
    }
}

impl Mul<C> for Real2 {
    type Output = C;

    #[inline(always)]
    fn mul(self, x: C) -> C {
        let [[a, b], [c, d]] = self.0;
        C::new(a * x.re + b * x.im, c * x.re + d * x.im)
    }
}

impl Mul for Real2 {
    type Output = Self;

    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        let ([[a, b], [c, d]], [[e, f], [g, h]]) = (self.0, other.0);
        Self([[a * e + b * g, a * f + b * h], [c * e + d * g, c * f + d * h]])
    }
}

/// Four quarters, for a node's voltage (0) and its Lagrange multiplier (1).
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(64))]
pub(crate) struct Block(pub [[f64; 4]; 4]);

impl Block {
    #[inline(always)]
    pub fn quarter(&self, row: usize, column: usize) -> Real2 {
        let (m, i, k) = (&self.0, 2 * row, 2 * column);
        Real2([[m[i][k], m[i][k + 1]], [m[i + 1][k], m[i + 1][k + 1]]])
    }

    #[inline(always)]
    pub fn add_quarter(&mut self, row: usize, column: usize, value: Real2) {
        for i in 0..2 {
            for k in 0..2 {
                self.0[2 * row + i][2 * column + k] += value.0[i][k];
            }
        }
    }

    /// The inverse of `[H A'; A -R]`, for invertible `A` and semidefinite `H` and `R`.
    ///
    /// With `G = A^-1 R A^-T` and `T = (I + G H)^-1` it is `[T G, T A^-1; (T A^-1)', -A^-T H T A^-1]`,
    /// which needs no pivoting however differently the quarters are scaled.
    #[inline(always)]
    pub fn saddle_inverse(&self) -> Self {
        let (h, a_inverse, r) = (self.quarter(0, 0), self.quarter(1, 0).inverse(), -self.quarter(1, 1));
        let g = a_inverse * r * a_inverse.transposed();
        let t = (Real2::IDENTITY + g * h).inverse();
        let corner = t * a_inverse;
        let (Real2([[a, b], [_, c]]), Real2([[d, e], [_, f]])) =
            (t * g, -(a_inverse.transposed() * h * corner));
        let Real2([[w, x], [y, z]]) = corner;
        Self([[a, b, w, x], [b, c, y, z], [w, y, d, e], [x, z, e, f]])
    }
}
