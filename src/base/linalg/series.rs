//! Logarithms, exponentials and angles of [`LANES`] numbers at once, by their series.
//!
//! Voltages lie near their nominal size and angle, where a few terms are exact to rounding. Those run in vector
//! lanes, which the standard functions do not; `benches/kernels.rs` times both.

use super::{LANES, Lanes};

pub(crate) type Real = [f64; LANES];

/// The terms of a series, and the largest argument at which they are exact to rounding. That covers voltages from
/// 0.86 to 1.16 per unit, angles of 8 degrees, and the exponents of every usual load.
const ODD_SERIES: (usize, f64) = (9, 0.15);
const EXPONENTIAL_SERIES: (usize, f64) = (13, 0.35);

#[inline(always)]
pub(crate) fn each(mut values: Real, change: impl Fn(usize, f64) -> f64) -> Real {
    for (lane, value) in values.iter_mut().enumerate() {
        *value = change(lane, *value);
    }
    values
}

#[inline(always)]
fn all_within(values: Real, most: f64) -> bool {
    values.into_iter().fold(0, |largest, value| value.abs().to_bits().max(largest)) <= most.to_bits()
}

/// `z + sign z³/3 + z⁵/5 + sign z⁷/7 + ...`, which is `atanh z` for a sign of 1 and `atan z` for -1.
#[inline(always)]
fn odd_series(z: Real, sign: f64) -> Real {
    let mut sum = [0.0; LANES];
    for term in (0..ODD_SERIES.0).rev() {
        sum = each(sum, |lane, sum| sum * (sign * z[lane] * z[lane]) + 1.0 / (2 * term + 1) as f64);
    }
    each(sum, |lane, sum| sum * z[lane])
}

/// `ln x = 2 atanh((x - 1) / (x + 1))`
#[inline(always)]
pub(crate) fn logarithm(x: Real) -> Real {
    let z = each(x, |_, x| (x - 1.0) / (x + 1.0));
    if all_within(z, ODD_SERIES.1) { each(odd_series(z, 1.0), |_, half| 2.0 * half) } else { x.map(f64::ln) }
}

/// `exp x = 1 + x (1 + x/2 (1 + x/3 (...)))`
#[inline(always)]
pub(crate) fn exponential(x: Real) -> Real {
    let (terms, reach) = EXPONENTIAL_SERIES;
    if !all_within(x, reach) {
        return x.map(f64::exp);
    }

    let mut sum = [1.0; LANES];
    for term in (1..terms).rev() {
        sum = each(sum, |lane, sum| 1.0 + sum * (x[lane] * (term as f64).recip()));
    }
    sum
}

/// `arg u = atan(Im u / Re u)` near the positive real axis.
#[inline(always)]
pub(crate) fn angle(u: &Lanes) -> Real {
    // A negative real part gives an infinite ratio, and so the standard function.
    let z = each(u.im, |lane, im| im / u.re[lane].max(0.0));
    if all_within(z, ODD_SERIES.1) {
        odd_series(z, -1.0)
    } else {
        each(u.im, |lane, im| im.atan2(u.re[lane]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::linalg::{C, Phasor};

    #[test]
    fn each_series_gives_the_standard_function_within_its_reach_and_beyond() {
        for first in [-3.1, -0.34, -0.14, 0.0, 0.07, 0.14, 1.5, 3.0] {
            let x: Real = std::array::from_fn(|lane| first + 0.01 * lane as f64);
            let phasors = Lanes::from_fn(|lane| C::from_polar(230.0, x[lane]));
            for lane in 0..LANES {
                assert!((exponential(x)[lane] / x[lane].exp() - 1.0).abs() < 1e-15);
                assert!((logarithm(x.map(f64::exp))[lane] - x[lane]).abs() < 1e-15);
                assert!((angle(&phasors)[lane] - x[lane]).abs() < 1e-15);
            }
        }
    }
}
