//! Small dense complex matrices: an element's impedance or primitive admittance.
//!
//! These are mostly 1 by 1 to 3 by 3 and there are thousands, so they live inline.

use std::ops::{Index, IndexMut};

use smallvec::{SmallVec, smallvec};

use super::{C, ONE, ZERO, at_degrees};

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

    /// The inverse by Gauss-Jordan elimination with row pivoting, unless the matrix is singular.
    pub fn inverse(&self) -> Option<Self> {
        let n = self.order;
        let (mut left, mut right) = (self.clone(), Self::diagonal(n, ONE));
        for k in 0..n {
            let best = (k..n).max_by(|&a, &b| left[(a, k)].l1_norm().total_cmp(&left[(b, k)].l1_norm()))?;
            let column_size = (0..n).map(|i| self[(i, k)].l1_norm()).fold(0.0, f64::max);
            if left[(best, k)].l1_norm() <= 1e-15 * column_size {
                return None;
            }
            let scale = left[(best, k)].inv();
            for matrix in [&mut left, &mut right] {
                for column in 0..n {
                    matrix.entries.swap(k * n + column, best * n + column);
                    matrix[(k, column)] *= scale;
                }
            }
            for i in (0..n).filter(|&i| i != k) {
                let factor = left[(i, k)];
                for matrix in [&mut left, &mut right] {
                    for column in 0..n {
                        let change = factor * matrix[(k, column)];
                        matrix[(i, column)] -= change;
                    }
                }
            }
        }
        right.is_finite().then_some(right)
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
