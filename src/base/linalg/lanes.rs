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

/// [`Lanes`] in single precision, to be kept in half of the memory.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub(crate) struct NarrowLanes {
    pub re: [f32; LANES],
    pub im: [f32; LANES],
}

impl NarrowLanes {
    #[inline(always)]
    pub fn new(wide: Lanes) -> Self {
        let mut narrow = Self::default();
        for lane in 0..LANES {
            narrow.set(lane, wide.get(lane));
        }
        narrow
    }

    #[inline(always)]
    pub fn wide(&self) -> Lanes {
        Lanes::from_fn(
            #[inline(always)]
            |lane| self.get(lane),
        )
    }

    #[inline(always)]
    pub fn get(&self, lane: usize) -> C {
        C::new(self.re[lane].into(), self.im[lane].into())
    }

    #[inline(always)]
    pub fn set(&mut self, lane: usize, value: C) {
        (self.re[lane], self.im[lane]) = (value.re as f32, value.im as f32);
    }
}

impl Lanes {
    /// Each lane times its own factor.
    #[inline(always)]
    pub fn scaled(self, factors: &[f64; LANES]) -> Self {
        Self::from_fn(
            #[inline(always)]
            |lane| self.get(lane) * factors[lane],
        )
    }

    /// Adds the real inner product with another to each lane of `sums`.
    #[inline(always)]
    pub fn add_products(&self, other: &Self, sums: &mut [f64; LANES]) {
        for (lane, sum) in sums.iter_mut().enumerate() {
            *sum += self.re[lane] * other.re[lane] + self.im[lane] * other.im[lane];
        }
    }
}

/// Ends the body of a short loop over [`Lanes`]. The compiler would else vectorize along that loop, by gathering single
/// numbers, which is several times slower.
#[inline(always)]
pub(crate) fn keep_in_lanes() {
    std::hint::black_box(());
}

/// The sum of all lanes, by halves so that it takes few vector instructions.
#[inline(always)]
pub(crate) fn sum_of_lanes([a, b, c, d, e, f, g, h]: [f64; LANES]) -> f64 {
    ((a + e) + (c + g)) + ((b + f) + (d + h))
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
