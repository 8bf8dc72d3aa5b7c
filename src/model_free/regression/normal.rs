//! Least squares by the normal equations, for many targets on one design `X`.
//!
//! ```text
//! L L' = D X'X D         D scales the columns to equal size
//! w = L⁻¹ D X' y         whitened coefficients: their errors are independent, and as large as the noise of y
//! b = D L'⁻¹ w           the coefficients
//! ```
//!
//! This loses half the digits, which leaves 1e-8.

use faer::linalg::triangular_inverse::invert_lower_triangular;
use faer::{Mat, Par, Side};

use super::algebra::{RIDGES, add_gram};
use crate::base::error::Undetermined;
use crate::base::linalg::product;
use crate::estimation::EstimationError;

struct Settings {
    /// A current is a collinear column if the columns before it give all but this share of it. That is less than a
    /// meter's noise, so the two come from one reading and differ only as their voltages do.
    collinear_share: f64,
    /// Such a column would explain those voltages' own errors, so it is damped by this many times their size.
    /// It then takes up a thousandth of them.
    collinear_damping: f64,
}

const SETTINGS: Settings = Settings { collinear_share: 5e-3, collinear_damping: 30.0 };

pub(crate) struct NormalEquations {
    /// `L`
    lower: Mat<f64>,
    /// `D`; zero for a column that is left out.
    scales: Vec<f64>,
    /// The share of each column that the columns before it do not give.
    pub independent_shares: Vec<f64>,
}

/// A current's two columns share one scale, so that noise is alike in both.
fn column_scales(sources: usize, gram: &Mat<f64>) -> Vec<f64> {
    let scale = |square: f64| if square > 0.0 { square.sqrt().recip() } else { 0.0 };
    let mut scales: Vec<f64> = (0..sources).map(|k| scale(gram[(k, k)])).collect();
    for real in (sources..gram.ncols()).step_by(2) {
        scales.extend([scale(gram[(real, real)] + gram[(real + 1, real + 1)]); 2]);
    }
    scales
}

fn cholesky(
    gram: &Mat<f64>,
    scales: &[f64],
    damping: impl Fn(usize) -> f64,
) -> Result<Mat<f64>, EstimationError> {
    let with_ridge = |ridge: f64| {
        let diagonal = |k: usize| if scales[k] == 0.0 { 1.0 } else { ridge + damping(k) };
        let scaled = Mat::from_fn(scales.len(), scales.len(), |i, k| {
            gram[(i, k)] * scales[i] * scales[k] + if i == k { diagonal(k) } else { 0.0 }
        });
        Some(scaled.llt(Side::Lower).ok()?.L().to_owned())
    };
    RIDGES.into_iter().find_map(with_ridge).ok_or(Undetermined::PowersDoNotVary.into())
}

impl NormalEquations {
    /// The design has so many `sources`, and then two columns for each current. `noise` is the usual size of the
    /// targets' errors, per unit.
    pub fn new(sources: usize, design: &Mat<f64>, noise: f64) -> Result<Self, EstimationError> {
        let mut gram = Mat::zeros(design.ncols(), design.ncols());
        add_gram(&mut gram, design.as_ref(), Par::rayon(0));
        let scales = column_scales(sources, &gram);
        let mut lower = cholesky(&gram, &scales, |_| 0.0)?;

        // Each column before takes a share of one over the rows by chance.
        let rows = design.nrows() as f64;
        let independent_shares: Vec<f64> =
            (0..scales.len()).map(|k| lower[(k, k)] * (rows / (rows - k as f64).max(1.0)).sqrt()).collect();

        let is_collinear = |k: usize| k >= sources && independent_shares[k] < SETTINGS.collinear_share;
        if (0..scales.len()).any(is_collinear) {
            let damping = (SETTINGS.collinear_damping * noise).powi(2);
            lower = cholesky(&gram, &scales, |k| if is_collinear(k) { damping } else { 0.0 })?;
        }
        Ok(Self { lower, scales, independent_shares })
    }

    fn scale_rows(&self, matrix: &mut Mat<f64>) {
        for column in matrix.col_iter_mut() {
            column.iter_mut().zip(&self.scales).for_each(|(x, scale)| *x *= scale);
        }
    }

    /// `b` from `y`.
    pub fn solve(&self, design: &Mat<f64>, targets: &Mat<f64>) -> Mat<f64> {
        let mut unknowns = product(design.transpose(), targets);
        self.scale_rows(&mut unknowns);
        self.lower.solve_lower_triangular_in_place(&mut unknowns);
        self.lower.transpose().solve_upper_triangular_in_place(&mut unknowns);
        self.scale_rows(&mut unknowns);
        unknowns
    }

    /// `L⁻¹ D`. A prediction at the design row `x` has the variance of the noise times `|L⁻¹ D x|²`.
    pub fn whitening(&self) -> Mat<f64> {
        let order = self.scales.len();
        let mut whitening = Mat::zeros(order, order);
        invert_lower_triangular(whitening.as_mut(), self.lower.as_ref(), Par::Seq);
        for (column, scale) in whitening.col_iter_mut().zip(&self.scales) {
            column.iter_mut().for_each(|x| *x *= scale);
        }
        whitening
    }
}
