//! Neighbouring meters share most of their impedance, so the whitened coefficients are near a matrix of low rank.
//!
//! With noise of one in an `n` by `βn` matrix, Gavish and Donoho's rule for the Frobenius norm multiplies a
//! singular value `y √n` by
//!
//! ```text
//! √((y² - β - 1)² - 4β) / y²      if y > 1 + √β, which noise alone does not reach; and else by 0
//! ```

use faer::{Mat, Side};

use crate::linalg::product;

/// The share of the noise that counts as left in any case, for what is real but too small to be kept.
const HIDDEN: f64 = 0.12;

/// With coefficients this many times their noise there is nothing to gain, and squaring the singular values would
/// bury the small ones.
const NOISELESS: f64 = 1e6;

/// The factor on a singular value `y`, given its square and `β`.
fn shrinkage(square: f64, aspect: f64) -> f64 {
    if square > (1.0 + aspect.sqrt()).powi(2) {
        ((square - aspect - 1.0).powi(2) - 4.0 * aspect).sqrt() / square
    } else {
        0.0
    }
}

/// Shrinks the rows from `first` on, whose column `k` has noise of `spreads[k]`.
/// Gives the share of each column's noise variance that remains.
pub(crate) fn shrink(whitened: &mut Mat<f64>, first: usize, spreads: &[f64]) -> Vec<f64> {
    let (rows, columns) = (whitened.nrows() - first, spreads.len());
    let unit_noise = Mat::from_fn(rows, columns, |i, k| whitened[(first + i, k)] / spreads[k]);
    if unit_noise.norm_max() >= NOISELESS {
        return vec![1.0; columns];
    }
    let Ok(eigen) = product(unit_noise.transpose(), &unit_noise).self_adjoint_eigen(Side::Lower) else {
        return vec![1.0; columns];
    };

    let longer = rows.max(columns) as f64;
    let aspect = rows.min(columns) as f64 / longer;
    let factors: Vec<f64> = (0..columns).map(|k| shrinkage(eigen.S()[k] / longer, aspect)).collect();
    let vectors = eigen.U();
    let filter =
        product(vectors, &Mat::from_fn(columns, columns, |a, k| factors[a] * vectors[(k, a)] * spreads[k]));
    whitened.subrows_mut(first, rows).copy_from(product(&unit_noise, &filter));

    let kept = factors.iter().sum::<f64>() / rows as f64;
    (0..columns).map(|k| (HIDDEN + kept * kept + filter[(k, k)] / spreads[k]).min(1.2)).collect()
}
