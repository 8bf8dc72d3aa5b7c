//! Small dense complex matrices: an element's impedance or primitive admittance.
//!
//! These are mostly 1 by 1 to 3 by 3 and there are thousands, so they live inline.

use std::ops::{Index, IndexMut};

use faer::MatRef;
use faer::linalg::solvers::DenseSolveCore;
use smallvec::{SmallVec, smallvec};

use super::{C, ONE, ZERO, at_degrees};

/// A pivot under this share of its column's largest entry is rounding.
const LEAST_PIVOT: f64 = 1e-15;

/// Cofactors lose as many digits as the determinant is under the product of the rows' sizes. They may lose three.
const LEAST_DETERMINANT: f64 = 1e-3;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Square {
    order: usize,
    entries: SmallVec<[C; 9]>,
}

impl Square {
    pub fn zeros(order: usize) -> Self {
        Self { order, entries: smallvec![ZERO; order * order] }
    }

    pub fn from_fn(order: usize, mut entry: impl FnMut(usize, usize) -> C) -> Self {
        let mut matrix = Self::zeros(order);
        for i in 0..order {
            for k in 0..order {
                matrix[(i, k)] = entry(i, k);
            }
        }
        matrix
    }

    pub fn diagonal(order: usize, value: C) -> Self {
        Self::from_fn(order, |i, k| if i == k { value } else { ZERO })
    }

    /// The phase matrix with these positive- and zero-sequence values.
    pub fn balanced(order: usize, positive: C, zero: C) -> Self {
        let (own, mutual) = ((2.0 * positive + zero) / 3.0, (zero - positive) / 3.0);
        Self::from_fn(order, |i, k| if i == k { own } else { mutual })
    }

    /// The three-phase matrix with these positive-, negative- and zero-sequence values.
    pub fn from_sequences(positive: C, negative: C, zero: C) -> Self {
        Self::from_fn(3, |i, k| {
            let turn = at_degrees(120.0 * (k as f64 - i as f64));
            (zero + positive * turn + negative * turn.conj()) / 3.0
        })
    }

    pub fn order(&self) -> usize {
        self.order
    }

    pub fn map(&self, change: impl Fn(C) -> C) -> Self {
        Self { order: self.order, entries: self.entries.iter().map(|&entry| change(entry)).collect() }
    }

    pub fn plus(&self, other: &Self) -> Self {
        Self::from_fn(self.order, |i, k| self[(i, k)] + other[(i, k)])
    }

    pub fn is_finite(&self) -> bool {
        self.entries.iter().all(|entry| entry.is_finite())
    }

    /// Adds an admittance between two conductors.
    pub fn connect(&mut self, a: usize, b: usize, y: C) {
        self[(a, a)] += y;
        self[(b, b)] += y;
        self[(a, b)] -= y;
        self[(b, a)] -= y;
    }

    /// `[Y -Y; -Y Y]`: this admittance between two terminals.
    pub fn in_series(&self) -> Self {
        let n = self.order;
        let mut both = Self::zeros(2 * n);
        for i in 0..n {
            for k in 0..n {
                let y = self[(i, k)];
                (both[(i, k)], both[(i + n, k + n)], both[(i + n, k)], both[(i, k + n)]) = (y, y, -y, -y);
            }
        }
        both
    }

    /// Kron reduction: the matrix that remains when conductor `k` is eliminated.
    pub fn eliminated(&self, k: usize) -> Self {
        let old = |i: usize| i + usize::from(i >= k);
        let pivot = self[(k, k)];
        Self::from_fn(self.order - 1, |a, b| {
            self[(old(a), old(b))] - self[(old(a), k)] * self[(k, old(b))] / pivot
        })
    }

    /// Kron reduction to the first `order` conductors.
    pub fn reduced_to(&self, order: usize) -> Self {
        (order..self.order).rev().fold(self.clone(), |matrix, k| matrix.eliminated(k))
    }

    /// The inverse, unless the matrix is singular.
    pub fn inverse(&self) -> Option<Self> {
        let by_cofactors = self.inverse_by_cofactors().filter(Self::is_finite);
        by_cofactors.or_else(|| self.inverse_by_factors().filter(Self::is_finite))
    }

    /// The closed form for one to three phases. Factoring each of those makes reading a feeder a tenth slower.
    fn inverse_by_cofactors(&self) -> Option<Self> {
        let n = self.order;
        let cofactor = |i: usize, k: usize| {
            let after = |down: usize, right: usize| self[((i + down) % n, (k + right) % n)];
            match n {
                1 => ONE,
                2 => after(1, 1) * if i == k { 1.0 } else { -1.0 },
                _ => after(1, 1) * after(2, 2) - after(1, 2) * after(2, 1),
            }
        };
        if !(1..=3).contains(&n) {
            return None;
        }

        let determinant: C = (0..n).map(|k| self[(0, k)] * cofactor(0, k)).sum();
        let row_size = |i: usize| (0..n).map(|k| self[(i, k)].l1_norm()).fold(0.0, f64::max);
        let is_accurate = determinant.l1_norm() > LEAST_DETERMINANT * (0..n).map(row_size).product::<f64>();
        let scale = determinant.inv();
        (is_accurate && scale != ZERO).then(|| Self::from_fn(n, |i, k| cofactor(k, i) * scale))
    }

    fn inverse_by_factors(&self) -> Option<Self> {
        let matrix = MatRef::from_row_major_slice(&self.entries, self.order, self.order);
        let factors = matrix.partial_piv_lu();
        let is_pivot = |k: usize| {
            let column_size = matrix.col(k).iter().map(|entry| entry.l1_norm()).fold(0.0, f64::max);
            factors.U()[(k, k)].l1_norm() > LEAST_PIVOT * column_size
        };
        if !(0..self.order).all(is_pivot) {
            return None;
        }

        let inverse = factors.inverse();
        Some(Self::from_fn(self.order, |i, k| inverse[(i, k)]))
    }

    pub fn times(&self, x: &[C]) -> Vec<C> {
        (0..self.order).map(|i| (0..self.order).map(|k| self[(i, k)] * x[k]).sum()).collect()
    }
}

impl Index<(usize, usize)> for Square {
    type Output = C;

    #[inline]
    fn index(&self, (i, k): (usize, usize)) -> &C {
        &self.entries[i * self.order + k]
    }
}

impl IndexMut<(usize, usize)> for Square {
    #[inline]
    fn index_mut(&mut self, (i, k): (usize, usize)) -> &mut C {
        &mut self.entries[i * self.order + k]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_inverse_undoes_its_matrix_however_it_is_found() {
        let coupled = |order, mutual: f64| {
            Square::from_fn(order, |i, k| {
                if i == k { C::new(1.0, 2.0) } else { C::new(1.0, 2.0 - 1e-7 * i as f64) * mutual }
            })
        };
        for (order, mutual) in (1..=4).flat_map(|order| [(order, 0.4), (order, 0.9999)]) {
            let (matrix, x) = (coupled(order, mutual), [ONE, C::i(), ZERO, -ONE]);
            let undone = matrix.inverse().unwrap().times(&matrix.times(&x));
            assert!(undone.iter().zip(x).all(|(found, x)| (found - x).norm() < 1e-10), "{order}, {mutual}");
        }
        assert!((1..=4).all(|order| Square::zeros(order).inverse().is_none()));
        assert!((2..=4).all(|order| Square::from_fn(order, |_, _| ONE).inverse().is_none()));
    }
}
