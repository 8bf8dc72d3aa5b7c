//! The currents of loads and generators at [`LANES`] time steps at once. The common laws have no branch here, so that
//! they run in vector instructions.

use crate::base::linalg::series::{Real, each, exponential, logarithm};
use crate::base::linalg::{C, LANES, Lanes, Phasor};
use crate::grid::circuit::{Law, LoadModel};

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
