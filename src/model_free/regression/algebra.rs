//! The dense operations that learning repeats.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::matmul::matmul;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::linalg::solvers::Solve;
use faer::{Accum, Mat, MatMut, MatRef, Par, Side, Spec};
use rayon::prelude::*;

use crate::base::linalg::product;

/// What is added to a diagonal of ones, from the size of its rounding up, until the matrix can be factored.
pub(super) const RIDGES: [f64; 4] = [1e-13, 1e-11, 1e-9, 1e-6];

/// A large matrix, whose columns are filled side by side.
pub(super) fn by_columns<T: Default + Send + Sync>(
    rows: usize,
    columns: usize,
    entry: impl Fn(usize, usize) -> T + Sync,
) -> Mat<T> {
    let mut matrix = Mat::from_fn(rows, columns, |_, _| T::default());
    matrix.par_col_iter_mut().enumerate().for_each(|(column, values)| {
        values.iter_mut().enumerate().for_each(|(row, value)| *value = entry(row, column));
    });
    matrix
}

/// Adds `a b`, on this thread.
pub(super) fn add_product(sum: MatMut<'_, f64>, a: MatRef<'_, f64>, b: MatRef<'_, f64>) {
    if a.ncols() > 0 && sum.ncols() > 0 {
        matmul(sum, Accum::Add, a, b, 1.0, Par::Seq);
    }
}

/// Adds the lower half of `X'X`.
pub(super) fn add_gram(sum: &mut Mat<f64>, design: MatRef<'_, f64>, threads: Par) {
    let (half, whole) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
    triangular::matmul(sum, half, Accum::Add, design.transpose(), whole, design, whole, 1.0, threads);
}

/// `L` in the lower half, from the lower half of `L L'`. Nothing unless that is positive definite.
pub(super) fn cholesky(mut matrix: Mat<f64>) -> Option<Mat<f64>> {
    // The number of shares is fixed, so that threads do not change the rounding.
    let shares = Par::rayon(2);
    let mut room = MemBuffer::new(cholesky_in_place_scratch::<f64>(matrix.nrows(), shares, Spec::default()));
    cholesky_in_place(matrix.as_mut(), Default::default(), shares, MemStack::new(&mut room), Spec::default())
        .ok()?;
    Some(matrix)
}

/// Solves normal equations whose columns may repeat each other or be zero. They are damped by so much of their
/// diagonal. The solution is zero where they are not finite.
pub(super) fn solve_damped(gram: MatRef<'_, f64>, right: MatRef<'_, f64>, damping: f64) -> Mat<f64> {
    let with_ridge = |ridge: f64| {
        let mut damped = gram.to_owned();
        for k in 0..damped.nrows() {
            damped[(k, k)] = if gram[(k, k)] > 0.0 { gram[(k, k)] * (1.0 + damping + ridge) } else { 1.0 };
        }
        Some(damped.llt(Side::Lower).ok()?.solve(right))
    };
    RIDGES.into_iter().find_map(with_ridge).unwrap_or_else(|| Mat::zeros(right.nrows(), right.ncols()))
}

/// Regresses `targets` on `design`, and leaves the residuals in their place. Gives the coefficients.
pub(crate) fn take_out(design: &Mat<f64>, mut targets: MatMut<'_, f64>) -> Mat<f64> {
    let mut right = Mat::zeros(design.ncols(), targets.ncols());
    add_product(right.as_mut(), design.transpose(), targets.as_ref());
    let coefficients = solve_damped(product(design.transpose(), design).as_ref(), right.as_ref(), 0.0);
    add_product(targets.as_mut(), design.as_ref(), (-&coefficients).as_ref());
    coefficients
}

/// The eigenvalues of `X'X`, largest first, and a column for the vector of each. None where `X` is not finite.
pub(super) fn principal_axes(values: &Mat<f64>) -> (Vec<f64>, Mat<f64>) {
    match product(values.transpose(), values).self_adjoint_eigen(Side::Lower) {
        Ok(eigen) => {
            let sizes = (0..values.ncols()).rev().map(|k| eigen.S()[k].max(0.0)).collect();
            (sizes, eigen.U().reverse_cols().to_owned())
        }
        Err(_) => (Vec::new(), Mat::zeros(values.ncols(), 0)),
    }
}

/// Stores a matrix as its number of rows and a list of its columns.
pub(super) mod columns {
    use faer::Mat;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<S: Serializer>(matrix: &Mat<f64>, serializer: S) -> Result<S::Ok, S::Error> {
        let columns: Vec<&[f64]> = (0..matrix.ncols()).map(|k| matrix.col_as_slice(k)).collect();
        (matrix.nrows(), columns).serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Mat<f64>, D::Error> {
        let (rows, columns) = <(u32, Vec<Vec<f64>>)>::deserialize(deserializer)?;
        if columns.iter().any(|column| column.len() != rows as usize) {
            return Err(serde::de::Error::custom("its patterns do not fit its meters"));
        }
        Ok(Mat::from_fn(rows as usize, columns.len(), |row, k| columns[k][row]))
    }
}
