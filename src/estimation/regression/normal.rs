//! Least squares by the normal equations, for many targets on one design `X`.
//!
//! ```text
//! L L' = D X'X D         D scales the columns to equal size
//! w = L⁻¹ D X' y         whitened coefficients: their errors are independent, and as large as the noise of y
//! b = D L'⁻¹ w           the coefficients
//! ```
//!
//! This loses half the digits, which leaves 1e-8.

use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::linalg::triangular_inverse::invert_lower_triangular;
use faer::{Accum, Mat, Par, Side};

use super::Regressors;
use crate::estimation::EstimationError;
use crate::linalg::product;

struct Settings {
    /// A current is a collinear column if the columns before it give all but this share of it. That is less than a
    /// meter's noise, so the two come from one reading and differ only as their voltages do.
    collinear_share: f64,
    /// Such a column would explain those voltages' own errors, so it is damped by this many times their size.
    /// It then takes up a thousandth of them.
    collinear_damping: f64,
    /// What is added to the scaled diagonal, from the size of its rounding up, until it can be factored.
    ridges: [f64; 3],
}

const SETTINGS: Settings =
    Settings { collinear_share: 5e-3, collinear_damping: 30.0, ridges: [1e-13, 1e-11, 1e-9] };

pub(crate) struct NormalEquations {
    /// `L`
    lower: Mat<f64>,
    /// `D`; zero for a column that is left out.
    scales: Vec<f64>,
    /// The share of each column that the columns before it do not give.
    pub independent_shares: Vec<f64>,
}

/// The lower half of `X'X`.
fn gram(design: &Mat<f64>) -> Mat<f64> {
    let mut gram = Mat::zeros(design.ncols(), design.ncols());
    let (half, whole) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
    triangular::matmul(
        &mut gram,
        half,
        Accum::Replace,
        design.transpose(),
        whole,
        design,
        whole,
        1.0,
        Par::rayon(0),
    );
    gram
}

/// A load's two columns share one scale, so that noise is alike in both. A fixed one's second is left out.
fn column_scales(regressors: &Regressors, gram: &Mat<f64>) -> Vec<f64> {
    let scale = |square: f64| if square > 0.0 { square.sqrt().recip() } else { 0.0 };
    let mut scales: Vec<f64> = (0..regressors.first_current()).map(|k| scale(gram[(k, k)])).collect();
    for (index, load) in regressors.loads.iter().enumerate() {
        let along = regressors.column_of(index);
        let shared = scale(gram[(along, along)] + gram[(along + 1, along + 1)]);
        scales.extend([shared, if load.fixed { 0.0 } else { shared }]);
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
    SETTINGS.ridges.into_iter().find_map(with_ridge).ok_or(EstimationError::PowersDoNotVary)
}

impl NormalEquations {
    /// `noise` is the usual size of the targets' errors, per unit.
    pub fn new(regressors: &Regressors, design: &Mat<f64>, noise: f64) -> Result<Self, EstimationError> {
        let gram = gram(design);
        let scales = column_scales(regressors, &gram);
        let mut lower = cholesky(&gram, &scales, |_| 0.0)?;

        // Each column before takes a share of one over the rows by chance.
        let rows = design.nrows() as f64;
        let independent_shares: Vec<f64> =
            (0..scales.len()).map(|k| lower[(k, k)] * (rows / (rows - k as f64).max(1.0)).sqrt()).collect();

        let is_collinear =
            |k: usize| k >= regressors.first_current() && independent_shares[k] < SETTINGS.collinear_share;
        if (0..scales.len()).any(is_collinear) {
            let damping = (SETTINGS.collinear_damping * noise).powi(2);
            lower = cholesky(&gram, &scales, |k| if is_collinear(k) { damping } else { 0.0 })?;
        }
        Ok(Self { lower, scales, independent_shares })
    }

    /// The length of the part of a column that the columns before it do not give; zero if it is left out.
    pub fn independent_size(&self, column: usize) -> f64 {
        if self.scales[column] == 0.0 { 0.0 } else { self.independent_shares[column] / self.scales[column] }
    }

    fn scale_rows(&self, matrix: &mut Mat<f64>) {
        for column in matrix.col_iter_mut() {
            column.iter_mut().zip(&self.scales).for_each(|(x, scale)| *x *= scale);
        }
    }

    /// `w`
    pub fn whitened(&self, design: &Mat<f64>, targets: &Mat<f64>) -> Mat<f64> {
        let mut whitened = product(design.transpose(), targets);
        self.scale_rows(&mut whitened);
        self.lower.solve_lower_triangular_in_place(&mut whitened);
        whitened
    }

    /// `b` from `w`.
    pub fn coefficients(&self, mut whitened: Mat<f64>) -> Mat<f64> {
        self.lower.transpose().solve_upper_triangular_in_place(&mut whitened);
        self.scale_rows(&mut whitened);
        whitened
    }

    /// `b` from `y`.
    pub fn solve(&self, design: &Mat<f64>, targets: &Mat<f64>) -> Mat<f64> {
        self.coefficients(self.whitened(design, targets))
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
