//! Complex numbers of several time steps side by side, so that one vector instruction serves them all.

use std::ops::{Add, AddAssign, Mul, Neg, Sub, SubAssign};

use super::C;

/// Time steps that are solved together: one 512-bit vector, or two of 256 bits.
pub(crate) const LANES: usize = 8;

/// One complex number for each of [`LANES`] time steps.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub(crate) struct Lanes {
    pub re: [f64; LANES],
    pub im: [f64; LANES],
}

/// A complex number at one time step, or [`Lanes`] of them. A formula that is written for this serves both.
pub(crate) trait Phasor:
    Copy
    + Default
    + Send
    + Sync
    + Add<Output = Self>
    + Sub<Output = Self>
    + Neg<Output = Self>
    + Mul<C, Output = Self>
    + Mul<f64, Output = Self>
    + AddAssign
    + SubAssign
{
    /// How many time steps it holds.
    const STEPS: usize;

    fn from_fn(value: impl FnMut(usize) -> C) -> Self;

    fn get(&self, lane: usize) -> C;

    fn set(&mut self, lane: usize, value: C);

    /// The same value at each step.
    #[inline(always)]
    fn all(value: C) -> Self {
        Self::from_fn(|_| value)
    }

    #[inline(always)]
    fn map(self, change: impl Fn(C) -> C) -> Self {
        Self::from_fn(
            #[inline(always)]
            |lane| change(self.get(lane)),
        )
    }

    #[inline(always)]
    fn combine(self, other: Self, combine: impl Fn(C, C) -> C) -> Self {
        Self::from_fn(
            #[inline(always)]
            |lane| combine(self.get(lane), other.get(lane)),
        )
    }
}

impl Phasor for C {
    const STEPS: usize = 1;

    #[inline(always)]
    fn from_fn(mut value: impl FnMut(usize) -> C) -> Self {
        value(0)
    }

    #[inline(always)]
    fn get(&self, _lane: usize) -> C {
        *self
    }

    #[inline(always)]
    fn set(&mut self, _lane: usize, value: C) {
        *self = value;
    }
}

impl Phasor for Lanes {
    const STEPS: usize = LANES;

    #[inline(always)]
    fn from_fn(mut value: impl FnMut(usize) -> C) -> Self {
        let mut lanes = Self::default();
        for lane in 0..LANES {
            lanes.set(lane, value(lane));
        }
        lanes
    }

    #[inline(always)]
    fn get(&self, lane: usize) -> C {
        C::new(self.re[lane], self.im[lane])
    }

    #[inline(always)]
    fn set(&mut self, lane: usize, value: C) {
        C { re: self.re[lane], im: self.im[lane] } = value;
    }
}

impl Add for Lanes {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        self.combine(other, |a, b| a + b)
    }
}

impl Sub for Lanes {
    type Output = Self;

    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        self.combine(other, |a, b| a - b)
    }
}

impl Neg for Lanes {
    type Output = Self;

    #[inline(always)]
    fn neg(self) -> Self {
        self.map(|z| -z)
    }
}

impl<Factor: Copy> Mul<Factor> for Lanes
where
    C: Mul<Factor, Output = C>,
{
    type Output = Self;

    #[inline(always)]
    fn mul(self, factor: Factor) -> Self {
        self.map(|z| z * factor)
    }
}

impl AddAssign for Lanes {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl SubAssign for Lanes {
    #[inline(always)]
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}
