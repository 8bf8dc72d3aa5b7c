//! Neighbouring meters share most of their impedance, so the coefficients are near a matrix of low rank.
//! Their singular values are shrunk by Gavish and Donoho's rule for the Frobenius norm.

use faer::{Mat, Side};

use crate::linalg::product;

/// The share of the noise that counts as left in any case, for what is real but too small to be kept.
const HIDDEN: f64 = 0.12;

/// Shrinks the rows from `first` on, whose column `k` has noise of `spreads[k]`.
/// Gives the share of each column's noise variance that remains.
pub(super) fn shrink(whitened: &mut Mat<f64>, first: usize, spreads: &[f64]) -> Vec<f64> {
    let (rows, columns) = (whitened.nrows() - first, spreads.len());
    let unit = Mat::from_fn(rows, columns, |i, k| whitened[(first + i, k)] / spreads[k]);
    // Squaring the singular values would bury the small ones of clean readings, which need no shrinking.
    let eigen = (unit.norm_max() < 1e6)
        .then(|| product(unit.transpose(), &unit).self_adjoint_eigen(Side::Lower).ok());
    let Some(eigen) = eigen.flatten() else { return vec![1.0; columns] };
    let (longer, ratio) = (rows.max(columns) as f64, rows.min(columns) as f64 / rows.max(columns) as f64);
    let factor = |k: usize| match eigen.S()[k] / longer {
        square if square > (1.0 + ratio.sqrt()).powi(2) => {
            ((square - ratio - 1.0).powi(2) - 4.0 * ratio).sqrt() / square
        }
        _ => 0.0,
    };
    let (factors, vectors): (Vec<f64>, _) = ((0..columns).map(factor).collect(), eigen.U());
    let filter =
        product(vectors, &Mat::from_fn(columns, columns, |a, k| factors[a] * vectors[(k, a)] * spreads[k]));
    whitened.subrows_mut(first, rows).copy_from(product(&unit, &filter));
    let kept = factors.iter().sum::<f64>() / rows as f64;
    (0..columns).map(|k| (HIDDEN + kept * kept + filter[(k, k)] / spreads[k]).min(1.2)).collect()
}
