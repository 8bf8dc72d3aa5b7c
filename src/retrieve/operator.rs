//! The matrix that takes steps of power and magnitude to steps of angle.

use faer::{Mat, MatRef};

use crate::error::{Error, Result};
use crate::jacobian::real_jacobian;
use crate::linalg::C;

/// Passes that feed back what the linear form leaves out; each gains about two digits.
const CORRECTIONS: usize = 2;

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

/// `K` with `Δθ = K [Δp; Δq; Δv]`. `noise` gives the standard deviations of those three, for the weighted form,
/// in which the true `Δv` are unknowns too.
pub(crate) fn angle_operator(
    ds_dv: MatRef<'_, C>,
    ds_dtheta: MatRef<'_, C>,
    rows: LinearRows,
    noise: &[f64],
) -> Result<Mat<f64>> {
    let (n, weighted) = (ds_dv.nrows(), rows == LinearRows::Weighted);
    let jacobian = real_jacobian(ds_dtheta, ds_dv);
    let used = match rows {
        LinearRows::Active => 0..n,
        LinearRows::Reactive => n..2 * n,
        LinearRows::Both => 0..2 * n,
        LinearRows::Weighted => 0..3 * n,
    };
    let weight = |i: usize| if weighted { noise[i].recip() } else { 1.0 };
    let entry = |i: usize, k: usize| if i < 2 * n { jacobian[(i, k)] } else { f64::from(i - n == k) };
    let unknowns = if weighted { 2 * n } else { n };
    let mut system =
        Mat::from_fn(used.len(), unknowns, |i, k| weight(used.start + i) * entry(used.start + i, k));
    let sizes: Vec<f64> = system.col_iter().map(|column| column.norm_l2()).collect();
    system.col_iter_mut().zip(&sizes).for_each(|(column, size)| column.iter_mut().for_each(|x| *x /= size));
    let qr = system.qr();
    if !(0..unknowns).all(|k| qr.thin_R()[(k, k)].abs() > 1e-13) {
        return Err(Error::Undetermined(
            "the angle blocks are singular, so these sensitivities do not determine the angles".into(),
        ));
    }
    let mut picked = Mat::from_fn(unknowns, n, |i, k| if i == k { sizes[k].recip() } else { 0.0 });
    qr.thin_R().transpose().solve_lower_triangular_in_place(&mut picked);
    let inverse = qr.compute_thin_Q() * picked;
    let mut operator = Mat::from_fn(n, 3 * n, |i, k| {
        if used.contains(&k) { inverse[(k - used.start, i)] * weight(k) } else { 0.0 }
    });
    if !weighted {
        let by_volts = operator.subcols(0, 2 * n) * -jacobian.subcols(n, n);
        operator.subcols_mut(2 * n, n).copy_from(by_volts);
    }
    Ok(operator)
}

/// The angles' departures from the operating point, for `[Δp; Δq; Δv]` of the injections in each column.
///
/// With `x = U / U0`, the currents are linear in `x`, so the linear form holds exactly between
/// `s / x - s0 + s0 (x - 1)` and the two parts of `x - 1`. Each pass takes `x` from the one before.
pub(super) fn turns(operator: &Mat<f64>, steps: &Mat<f64>, point: &[(f64, C)]) -> Mat<f64> {
    let (n, mut turns, mut exact) = (point.len(), operator * steps, steps.clone());
    let ratio = |k: usize, t: usize| 1.0 + steps[(2 * n + k, t)] / point[k].0;
    for _ in 0..CORRECTIONS {
        for t in 0..steps.ncols() {
            for (k, &(volts, drawn)) in point.iter().enumerate() {
                let x = C::from_polar(ratio(k, t), turns[(k, t)]);
                let s = C::new(steps[(k, t)], steps[(n + k, t)]) - drawn;
                C { re: exact[(k, t)], im: exact[(n + k, t)] } = s / x + drawn - drawn * (x - 1.0);
                exact[(2 * n + k, t)] = volts * (x.re - 1.0);
            }
        }
        let across = operator * &exact;
        turns = Mat::from_fn(n, steps.ncols(), |k, t| (across[(k, t)] / ratio(k, t)).clamp(-1.0, 1.0).asin());
    }
    turns
}
