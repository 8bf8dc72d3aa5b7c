//! `faer`'s sparse LU with row pivoting, for matrices whose diagonal cannot be trusted.

use faer::MatMut;
use faer::linalg::solvers::Solve;
use faer::sparse::linalg::solvers::Lu;
use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};
use faer::traits::ComplexField;

use super::Sparse;

#[derive(Clone, Debug)]
pub(crate) struct Pivoted<T>(Lu<usize, T>);

impl<T: ComplexField + Copy + Default + std::ops::AddAssign> Pivoted<T> {
    /// Factors `matrix`, unless it is singular or not finite.
    pub fn new(matrix: &Sparse<T>) -> Option<Self> {
        let n = matrix.order();
        if !matrix.values.iter().all(T::is_finite_impl) {
            return None;
        }
        let columns = matrix.transposed();
        let pattern = SymbolicSparseColMatRef::new_checked(n, n, &columns.starts, None, &columns.columns);
        let lu = Self(SparseColMatRef::new(pattern, &columns.values).sp_lu().ok()?);
        let mut probe = vec![T::one_impl(); n];
        lu.solve(&mut probe);
        probe.iter().all(T::is_finite_impl).then_some(lu)
    }

    /// Replaces `b` with the solution of `A x = b`.
    pub fn solve(&self, b: &mut [T]) {
        let rows = b.len();
        self.0.solve_in_place(MatMut::from_column_major_slice_mut(b, rows, 1));
    }

    /// Replaces `b` with the solution of `A' x = b`.
    pub fn solve_transposed(&self, b: &mut [T]) {
        let rows = b.len();
        self.0.solve_transpose_in_place(MatMut::from_column_major_slice_mut(b, rows, 1));
    }
}
