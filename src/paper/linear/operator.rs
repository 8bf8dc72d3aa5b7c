//! The matrix `K` with `Δθ = K [Δp; Δq; Δv]`, for `n` ports.
//!
//! ```text
//! [ dp/dθ  dp/dv ] [ Δθ ]   [ Δp ]
//! [ dq/dθ  dq/dv ] [ Δu ] = [ Δq ]
//! [   0      1   ]          [ Δv ]
//! ```
//!
//! The paper takes the true magnitudes `Δu` as read, and solves some of the first `2n` rows for `Δθ`. The weighted
//! form solves all `3n` for both, each divided by its noise. Condition numbers reach 1e7, so this is done by QR.

use std::ops::Range;

use faer::{Mat, MatRef};

use super::form::LinearForm;
use crate::base::error::Undetermined;
use crate::base::linalg::C;
use crate::estimation::EstimationError;
use crate::grid::jacobian::real_jacobian;
use crate::paper::ports::OperatingPoint;

/// Passes that feed back what the linear form leaves out; each gains about two digits.
const CORRECTIONS: usize = 2;

/// With columns of length one, a pivot under this is rounding.
const LEAST_PIVOT: f64 = 1e-13;

/// Which equations give the angle steps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum LinearRows {
    /// Those of active power.
    Active,
    /// Those of reactive power.
    Reactive,
    /// Both, by plain least squares, as in the paper. Voltage noise ruins this on a feeder.
    Both,
    /// Both, weighted by the noise of the powers and of the voltages.
    #[default]
    Weighted,
}

impl LinearRows {
    fn range(self, ports: usize) -> Range<usize> {
        match self {
            Self::Active => 0..ports,
            Self::Reactive => ports..2 * ports,
            Self::Both => 0..2 * ports,
            Self::Weighted => 0..3 * ports,
        }
    }
}

/// `K`. `noise` gives the standard deviations of `[Δp; Δq; Δv]`, for the weighted form.
pub(crate) fn angle_operator(
    ds_dv: MatRef<'_, C>,
    ds_dtheta: MatRef<'_, C>,
    rows: LinearRows,
    noise: &[f64],
) -> Result<Mat<f64>, EstimationError> {
    let n = ds_dv.nrows();
    let weighted = rows == LinearRows::Weighted;
    let used = rows.range(n);
    let jacobian = real_jacobian(ds_dtheta, ds_dv);

    let weight = |i: usize| if weighted { noise[i].recip() } else { 1.0 };
    let entry = |i: usize, k: usize| if i < 2 * n { jacobian[(i, k)] } else { f64::from(i - n == k) };
    let unknowns = if weighted { 2 * n } else { n };
    let system = Mat::from_fn(used.len(), unknowns, |i, k| weight(used.start + i) * entry(used.start + i, k));
    let inverse = pseudo_inverse_columns(system, n)?;

    let mut operator = Mat::from_fn(n, 3 * n, |i, k| {
        if used.contains(&k) { inverse[(k - used.start, i)] * weight(k) } else { 0.0 }
    });
    if !weighted {
        let by_volts = operator.subcols(0, 2 * n) * -jacobian.subcols(n, n);
        operator.subcols_mut(2 * n, n).copy_from(by_volts);
    }
    Ok(operator)
}

/// The first `count` rows of a system's pseudo-inverse, as columns: `Q R'⁻¹` of the system with scaled columns.
fn pseudo_inverse_columns(mut system: Mat<f64>, count: usize) -> Result<Mat<f64>, EstimationError> {
    let sizes: Vec<f64> = system.col_iter().map(|column| column.norm_l2()).collect();
    for (column, size) in system.col_iter_mut().zip(&sizes) {
        column.iter_mut().for_each(|x| *x /= size);
    }

    let qr = system.qr();
    if !(0..sizes.len()).all(|k| qr.thin_R()[(k, k)].abs() > LEAST_PIVOT) {
        return Err(Undetermined::SingularAngleBlocks.into());
    }

    let mut picked = Mat::from_fn(sizes.len(), count, |i, k| if i == k { sizes[k].recip() } else { 0.0 });
    qr.thin_R().transpose().solve_lower_triangular_in_place(&mut picked);
    Ok(qr.compute_thin_Q() * picked)
}

/// With `x = U / U0`, the currents are linear in `x`. So the linear form holds exactly between the two parts of
/// `x - 1` and this power, `s / x - s0 + s0 (x - 1)`, for an injection `s` that is `departure` from its `s0`.
pub(super) fn linear_power(point: OperatingPoint, departure: C, x: C) -> C {
    (departure - point.power) / x + point.power - point.power * (x - 1.0)
}

/// The angles' departures from the operating point, for `[Δp; Δq; Δv]` of the injections in each column.
/// Each pass takes `x` for [`linear_power`] from the one before. `offsets` are the volts by which the
/// linear form's magnitudes are above those that are read.
pub(super) fn angle_departures(
    form: &dyn LinearForm,
    departures: &Mat<f64>,
    points: &[OperatingPoint],
    offsets: &[f64],
) -> Mat<f64> {
    let n = points.len();
    let magnitude = |k: usize, t: usize| 1.0 + departures[(2 * n + k, t)] / points[k].volts;
    let mut angles = form.angles(departures);
    let mut exact = departures.clone();

    for _ in 0..CORRECTIONS {
        for t in 0..departures.ncols() {
            for (k, point) in points.iter().enumerate() {
                let x = C::from_polar(magnitude(k, t), angles[(k, t)]);
                let power = linear_power(*point, C::new(departures[(k, t)], departures[(n + k, t)]), x);
                exact[(k, t)] = power.re;
                exact[(n + k, t)] = power.im;
                exact[(2 * n + k, t)] = point.volts * (x.re - 1.0) + offsets[k];
            }
        }

        let across = form.angles(&exact);
        angles = Mat::from_fn(n, departures.ncols(), |k, t| {
            (across[(k, t)] / magnitude(k, t)).clamp(-1.0, 1.0).asin()
        });
    }
    angles
}
