//! Neighbouring meters share most of their impedance, so the whitened coefficients are near a matrix of low rank.
//!
//! With noise of one in an `n` by `βn` matrix, Gavish and Donoho's rule for the Frobenius norm multiplies a
//! singular value `y √n` by
//!
//! ```text
//! √((y² - β - 1)² - 4β) / y²      if y > 1 + √β, which noise alone does not reach; and else by 0
//! ```

use faer::{Mat, Side};

use crate::estimation::EstimationError;
use crate::linalg::product;

/// The largest singular value must pass that of noise by this many of Tracy and Widom's scale. Noise does so once
/// in a thousand.
const SIGNIFICANCE: f64 = 3.3;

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
pub(crate) fn shrink(
    whitened: &mut Mat<f64>,
    first: usize,
    spreads: &[f64],
) -> Result<Vec<f64>, EstimationError> {
    let (rows, columns) = (whitened.nrows() - first, spreads.len());
    let unit_noise = Mat::from_fn(rows, columns, |i, k| whitened[(first + i, k)] / spreads[k]);
    if unit_noise.norm_max() >= NOISELESS {
        return Ok(vec![1.0; columns]);
    }
    let Ok(eigen) = product(unit_noise.transpose(), &unit_noise).self_adjoint_eigen(Side::Lower) else {
        return Ok(vec![1.0; columns]);
    };

    if !stands_out(eigen.S()[columns - 1].sqrt(), rows, columns) {
        return Err(EstimationError::NoiseHidesLoads);
    }

    let longer = rows.max(columns) as f64;
    let aspect = rows.min(columns) as f64 / longer;
    let factors: Vec<f64> = (0..columns).map(|k| shrinkage(eigen.S()[k] / longer, aspect)).collect();
    let vectors = eigen.U();
    let filter =
        product(vectors, &Mat::from_fn(columns, columns, |a, k| factors[a] * vectors[(k, a)] * spreads[k]));
    whitened.subrows_mut(first, rows).copy_from(product(&unit_noise, &filter));

    let kept = factors.iter().sum::<f64>() / rows as f64;
    let dropped = (0..columns).filter(|&k| factors[k] == 0.0).map(|k| eigen.S()[k]).sum();
    let hidden = hidden_share(dropped, factors.iter().filter(|&&factor| factor > 0.0).count(), rows, columns);
    Ok((0..columns).map(|k| hidden + kept * kept + filter[(k, k)] / spreads[k]).collect())
}

/// Whether the `largest` singular value is more than noise of one would give.
fn stands_out(largest: f64, rows: usize, columns: usize) -> bool {
    let (rows, columns) = ((rows as f64).sqrt(), (columns as f64).sqrt());
    let scale = (rows.recip() + columns.recip()).cbrt() / 2.0;
    largest > rows + columns + SIGNIFICANCE * scale
}

/// What is real but too small to be kept, as a share of the noise.
///
/// It is what the `dropped` squares hold beyond their noise, with two standard deviations of that. And it is at least
/// one more singular value at the edge of being seen, whose square is the root of the number of entries.
fn hidden_share(dropped: f64, rank: usize, rows: usize, columns: usize) -> f64 {
    let entries = (rows * columns) as f64;
    let noise = ((rows - rank) * (columns - rank)) as f64;
    let excess = (dropped - noise).max(0.0) + 2.0 * (2.0 * noise).sqrt();
    excess.max(entries.sqrt()) / entries
}
