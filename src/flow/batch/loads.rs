//! The currents of loads and generators at [`LANES`] time steps at once. The common laws have no branch here, so that
//! they run in vector instructions.

use wide::f64x8;

use crate::circuit::{Law, LoadModel};
use crate::linalg::{C, LANES, Lanes};

type Real = [f64; LANES];

/// The series for a logarithm and an exponential are exact to rounding with so many terms, up to these arguments.
/// That covers voltages from 0.86 to 1.16 per unit, and the exponents of every usual load.
const LOGARITHM_SERIES: (usize, f64) = (9, 0.15);
const EXPONENTIAL_SERIES: (usize, f64) = (13, 0.35);

#[inline(always)]
fn each(mut values: Real, change: impl Fn(usize, f64) -> f64) -> Real {
    for (lane, value) in values.iter_mut().enumerate() {
        *value = change(lane, *value);
    }
    values
}

#[inline(always)]
fn all_within(values: Real, most: f64) -> bool {
    values.into_iter().fold(0, |largest, value| value.abs().to_bits().max(largest)) <= most.to_bits()
}

/// `ln x = 2 (z + z³/3 + z⁵/5 + ...)` with `z = (x - 1) / (x + 1)`. Near one it is several times as fast as the general function.
#[inline(always)]
fn logarithm(x: Real) -> Real {
    let ((terms, reach), z) = (LOGARITHM_SERIES, each(x, |_, x| (x - 1.0) / (x + 1.0)));
    if !all_within(z, reach) {
        return f64x8::from_array(x).ln().to_array();
    }

    let mut sum = [0.0; LANES];
    for term in (0..terms).rev() {
        sum = each(sum, |lane, sum| sum * (z[lane] * z[lane]) + 2.0 / (2 * term + 1) as f64);
    }
    each(sum, |lane, sum| sum * z[lane])
}

/// `exp x = 1 + x (1 + x/2 (1 + x/3 (...)))`
#[inline(always)]
fn exponential(x: Real) -> Real {
    let (terms, reach) = EXPONENTIAL_SERIES;
    if !all_within(x, reach) {
        return f64x8::from_array(x).exp().to_array();
    }

    let mut sum = [1.0; LANES];
    for term in (1..terms).rev() {
        sum = each(sum, |lane, sum| 1.0 + sum * (x[lane] * (term as f64).recip()));
    }
    sum
}

/// [`Law::factors`] at the squares of per-unit voltages: conductance as the real part, and susceptance as the other.
#[inline(always)]
fn factors(law: &Law, squares: Real) -> Lanes {
    // Squares are ordered as their bits are, and integers give their least and their most in vector lanes.
    let bits = squares.map(f64::to_bits);
    let (least, most) = (bits.into_iter().fold(u64::MAX, u64::min), bits.into_iter().fold(0, u64::max));
    let (least, most) = (f64::from_bits(least), f64::from_bits(most));
    let usual = law.impedance_scale == 1.0 && least > law.low * law.low;

    let [g, b] = match law.model {
        LoadModel::Power if usual => [each(squares, |_, square| square.recip()); 2],
        LoadModel::Exponential(p, q) if usual => {
            let logs = logarithm(squares);
            [
                exponential(each(logs, |_, log| log * (p / 2.0 - 1.0))),
                exponential(each(logs, |_, log| log * (q / 2.0 - 1.0))),
            ]
        }
        _ => {
            return Lanes::from_fn(|lane| {
                let (g, b) = law.factors(squares[lane].sqrt());
                C::new(g, b)
            });
        }
    };

    let mut factors = Lanes { re: g, im: b };
    if most > law.max * law.max {
        factors = replaced(factors, [law.max.powi(-2); LANES], |lane| squares[lane] > law.max * law.max);
    }
    if least <= law.min * law.min {
        let on_ramp = each(squares, |_, square| law.ramp(square.sqrt(), law.min.recip()));
        factors = replaced(factors, on_ramp, |lane| squares[lane] <= law.min * law.min);
    }
    factors
}

/// With both parts replaced in some lanes.
#[inline(always)]
fn replaced(factors: Lanes, instead: Real, is_replaced: impl Fn(usize) -> bool) -> Lanes {
    let choose = |lane: usize, own: f64| if is_replaced(lane) { instead[lane] } else { own };
    Lanes { re: each(factors.re, choose), im: each(factors.im, choose) }
}

/// The current at the voltages `u` of a port with these rated admittances, less that of the admittance which stands for
/// it in the factored matrix.
#[inline(always)]
pub(super) fn excess_current(
    law: &Law,
    per_square_volt: f64,
    rated: &Lanes,
    in_matrix: C,
    u: &Lanes,
) -> Lanes {
    let factors = factors(law, each([0.0; LANES], |lane, _| u.get(lane).norm_sqr() * per_square_volt));
    Lanes::from_fn(|lane| {
        (C::new(rated.re[lane] * factors.re[lane], rated.im[lane] * factors.im[lane]) - in_matrix)
            * u.get(lane)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_lane_has_the_factors_of_the_law() {
        let models = [
            LoadModel::Power,
            LoadModel::Exponential(0.8, 3.0),
            LoadModel::Exponential(0.0, 9.0),
            LoadModel::Current,
        ];
        for (model, lowest) in
            models.iter().flat_map(|model| [0.6, 0.865, 0.97, 1.1].map(|lowest| (model, lowest)))
        {
            let law = Law { model: model.clone(), low: 0.5, min: 0.7, max: 1.15, impedance_scale: 1.0 };
            let volts: Real = std::array::from_fn(|lane| lowest + 0.008 * lane as f64);
            let found = factors(&law, volts.map(|v| v * v));
            for (lane, (g, b)) in volts.map(|v| law.factors(v)).into_iter().enumerate() {
                assert!((found.get(lane) - C::new(g, b)).norm() < 1e-14, "{model:?} at {}", volts[lane]);
            }
        }
    }
}
