//! `L D L'` of a sparse symmetric saddle-point matrix `[H A'; A -R]`, stored node by node in 4 by 4
//! blocks, and the entries of its inverse on the same pattern (Takahashi's recurrence).

use super::series::each;
use super::vector::Vector;
use super::{Block, Elimination, LANES, Real2};

/// One of the two symmetric quarters of the matrix, or of its inverse.
#[derive(Clone, Copy)]
pub(crate) enum Quarter {
    /// The upper left, where `H` stands.
    State,
    /// The lower right, where `-R` stands.
    Multiplier,
}

/// The four numbers of one unknown, for each of [`LANES`] right-hand sides.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Four([[f64; LANES]; 4]);

impl Four {
    const ZERO: Self = Self([[0.0; LANES]; 4]);

    /// Adds a linear map of `other`, given by its weight from each number to each.
    #[inline(always)]
    fn add(&mut self, other: &Self, weight: impl Fn(usize, usize) -> f64) {
        let mut sums = self.0;
        for (from, values) in other.0.iter().enumerate() {
            for (to, sum) in sums.iter_mut().enumerate() {
                let weight = weight(from, to);
                *sum = each(*sum, |lane, sum| sum + weight * values[lane]);
            }
        }
        self.0 = sums;
    }
}

/// Room for [`BlockLdl::solve_together`].
#[derive(Default)]
pub(crate) struct SideBySide(Vec<Four>);

#[derive(Clone)]
pub(crate) struct BlockLdl<'a> {
    plan: &'a Elimination,
    /// In turn the matrix, its factors and its inverse: the diagonal blocks, and those below.
    diagonal: Vec<Block>,
    below: Vec<Block>,
    scratch: Vec<Block>,
    vector: Vector,
}

impl<'a> BlockLdl<'a> {
    pub fn new(plan: &'a Elimination) -> Self {
        let zeros = |count: usize| vec![Block::default(); count];
        Self {
            plan,
            diagonal: zeros(plan.order.len()),
            below: zeros(plan.rows.len()),
            scratch: Vec::new(),
            vector: Vector::new(),
        }
    }

    pub fn copy_from(&mut self, other: &Self) {
        self.diagonal.copy_from_slice(&other.diagonal);
        self.below.copy_from_slice(&other.below);
    }

    /// Adds to the entry `(i, k)` of `A`, and so to its mirror in `A'`.
    #[inline(always)]
    pub fn add_constraint(&mut self, i: usize, k: usize, value: Real2) {
        let (i, k) = (self.plan.rank[i], self.plan.rank[k]);
        if i >= k {
            self.block(i, k).add_quarter(1, 0, value);
        }
        if i <= k {
            self.block(k, i).add_quarter(0, 1, value.transposed());
        }
    }

    /// Adds to the entry `(i, k)` of `H` or `-R`. The caller adds `(k, i)` as well.
    #[inline(always)]
    pub fn add_symmetric(&mut self, quarter: Quarter, i: usize, k: usize, value: Real2) {
        let part = quarter as usize;
        let (i, k) = (self.plan.rank[i], self.plan.rank[k]);
        if i >= k {
            self.block(i, k).add_quarter(part, part, value);
        }
    }

    #[inline(always)]
    fn block(&mut self, i: usize, k: usize) -> &mut Block {
        if i == k { &mut self.diagonal[i] } else { &mut self.below[self.plan.slot(i, k)] }
    }

    /// Factors in place. A singular matrix leaves values that are not finite.
    #[inline(always)]
    pub fn factor(&mut self) {
        self.vector.chosen(
            #[inline(always)]
            |vector| self.factor_with(vector),
        );
    }

    #[inline(always)]
    fn factor_with(&mut self, vector: Vector) {
        let (plan, mut next) = (self.plan, 0);
        for k in 0..self.diagonal.len() {
            vector.symmetrize(&mut self.diagonal[k]);
            let inverse = self.diagonal[k].saddle_inverse();
            self.diagonal[k] = inverse;
            for a in plan.column(k) {
                // `L'` of this slot; the slots after it still hold the unscaled column.
                let mut scaled = Block::default();
                vector.subtract(&mut scaled, &inverse, &vector.transposed(&self.below[a]));
                scaled.0.as_flattened_mut().iter_mut().for_each(|entry| *entry = -*entry);
                vector.subtract(&mut self.diagonal[plan.rows[a] as usize], &self.below[a], &scaled);
                for b in a + 1..plan.starts[k + 1] {
                    let (column, later) = self.below.split_at_mut(b + 1);
                    vector.subtract(&mut later[plan.targets[next] as usize - b - 1], &column[b], &scaled);
                    next += 1;
                }
                self.below[a] = scaled;
            }
        }
    }

    /// Replaces the right-hand side `x` with the solution.
    #[inline(always)]
    pub fn solve(&self, x: &mut [[f64; 4]]) {
        self.vector.chosen(
            #[inline(always)]
            |vector| self.solve_with(vector, x, self.plan.order.iter().copied().enumerate()),
        );
    }

    /// The same within a [reach](Elimination::reach), outside which the right-hand side is zero and `x` is left so.
    #[inline(always)]
    pub fn solve_within(&self, x: &mut [[f64; 4]], reach: &[usize]) {
        self.vector.chosen(
            #[inline(always)]
            |vector| self.solve_with(vector, x, reach.iter().map(|&k| (k, self.plan.order[k]))),
        );
    }

    #[inline(always)]
    fn solve_with(
        &self,
        vector: Vector,
        x: &mut [[f64; 4]],
        in_order: impl DoubleEndedIterator<Item = (usize, usize)> + Clone,
    ) {
        let plan = self.plan;
        for (k, unknown) in in_order.clone() {
            let known = x[unknown];
            for (&row, block) in plan.rows[plan.column(k)].iter().zip(&self.below[plan.column(k)]) {
                let row = plan.order[row as usize];
                x[row] = vector.less(x[row], known, block);
            }
            x[unknown] = vector.less([0.0; 4], known.map(|x| -x), &self.diagonal[k]);
        }
        for (k, unknown) in in_order.rev() {
            let mut terms = Block::default();
            for (&row, block) in plan.rows[plan.column(k)].iter().zip(&self.below[plan.column(k)]).rev() {
                vector.add_terms(&mut terms, block, x[plan.order[row as usize]]);
            }
            x[unknown] = vector.less(x[unknown], [1.0; 4], &vector.transposed(&terms));
        }
    }

    /// As [`BlockLdl::solve`] for up to [`LANES`] right-hand sides, which share one pass through the factors.
    #[inline(always)]
    pub fn solve_together(&self, sides: &mut [&mut [[f64; 4]]], lanes: &mut SideBySide) {
        let (plan, x) = (self.plan, &mut lanes.0);
        x.resize(plan.order.len(), Four::ZERO);
        for (row, &unknown) in x.iter_mut().zip(&plan.order) {
            for (lane, side) in sides.iter().enumerate().take(LANES) {
                (0..4).for_each(|part| row.0[part][lane] = side[unknown][part]);
            }
        }

        for k in 0..x.len() {
            let known = x[k];
            for (&row, block) in plan.rows[plan.column(k)].iter().zip(&self.below[plan.column(k)]) {
                x[row as usize].add(&known, |from, to| -block.0[from][to]);
            }
            x[k] = Four::ZERO;
            x[k].add(&known, |from, to| self.diagonal[k].0[from][to]);
        }
        for k in (0..x.len()).rev() {
            let mut own = x[k];
            for (&row, block) in plan.rows[plan.column(k)].iter().zip(&self.below[plan.column(k)]) {
                own.add(&x[row as usize], |from, to| -block.0[to][from]);
            }
            x[k] = own;
        }

        // Lanes that are not in use next time must not hold what could overflow.
        for (row, &unknown) in x.iter_mut().zip(&plan.order) {
            for (lane, side) in sides.iter_mut().enumerate().take(LANES) {
                side[unknown] = std::array::from_fn(|part| row.0[part][lane]);
            }
            *row = Four::ZERO;
        }
    }

    /// Replaces the factors with the inverse: `Z_ak = -sum_b Z_ab L_bk`, `Z_kk = D_k^-1 - sum_a L_ak' Z_ak`.
    #[inline(always)]
    pub fn invert(&mut self) {
        self.vector.chosen(
            #[inline(always)]
            |vector| self.invert_with(vector),
        );
    }

    #[inline(always)]
    fn invert_with(&mut self, vector: Vector) {
        let (plan, mut end) = (self.plan, self.plan.targets.len());
        for k in (0..self.diagonal.len()).rev() {
            let (first, count) = (plan.starts[k], plan.column(k).len());
            let (column, later) = self.below[first..].split_at_mut(count);
            end -= count * count.saturating_sub(1) / 2;
            self.scratch.clear();
            for block in column.iter_mut() {
                self.scratch.push(vector.transposed(&std::mem::take(block)));
            }
            let (mut own, mut next) = (self.diagonal[k], end);
            for a in 0..count {
                let mut sum = column[a];
                vector.subtract(&mut sum, &self.diagonal[plan.rows[first + a] as usize], &self.scratch[a]);
                for (entry, factor) in column.iter_mut().zip(&self.scratch).skip(a + 1) {
                    let between = &later[plan.targets[next] as usize - first - count];
                    vector.subtract(entry, between, &self.scratch[a]);
                    vector.subtract_transposed(&mut sum, between, factor);
                    next += 1;
                }
                vector.subtract_transposed(&mut own, &self.scratch[a], &sum);
                column[a] = sum;
            }
            vector.symmetrize(&mut own);
            self.diagonal[k] = own;
        }
    }

    /// After [`BlockLdl::invert`]: entry `(i, k)` of a quarter of the inverse.
    #[inline(always)]
    pub fn inverse(&self, quarter: Quarter, i: usize, k: usize) -> Real2 {
        let part = quarter as usize;
        match (self.plan.rank[i], self.plan.rank[k]) {
            (i, k) if i > k => self.below[self.plan.slot(i, k)].quarter(part, part),
            (i, k) if i < k => self.below[self.plan.slot(k, i)].quarter(part, part).transposed(),
            (i, _) => self.diagonal[i].quarter(part, part),
        }
    }
}

#[cfg(test)]
mod tests {
    use faer::Mat;
    use faer::linalg::solvers::DenseSolveCore;

    use super::*;
    use crate::base::linalg::{C, Sparse};

    const QUARTERS: [Quarter; 2] = [Quarter::State, Quarter::Multiplier];

    #[test]
    fn solution_and_inverse_agree_with_dense_faer() {
        let n = 7;
        let links = [(0, 1), (1, 2), (2, 3), (3, 0), (2, 4), (4, 5), (5, 6), (6, 1), (3, 5)];
        let mut entries: Vec<_> = (0..n).map(|i| (i, i, C::new(0.3, 0.1))).collect();
        for (a, b) in links {
            let y = C::new(1.0 + a as f64, -(b as f64));
            entries.extend([(a, a, y), (b, b, y), (a, b, -y), (b, a, -0.9 * y)]);
        }
        let a = Sparse::from_entries(n, &entries);
        let plan = Elimination::new(&a, 1).unwrap();

        let (mut ldl, mut dense) = (BlockLdl::new(&plan), Mat::<f64>::zeros(4 * n, 4 * n));
        let mut put = |row: usize, column: usize, value: Real2| {
            (0..4).for_each(|e| dense[(row + e / 2, column + e % 2)] += value.0[e / 2][e % 2]);
        };
        for (i, k, y) in a.entries() {
            let value = Real2::times(y) + Real2::times_conjugate(y * 0.01);
            ldl.add_constraint(i, k, value);
            put(4 * i + 2, 4 * k, value);
            put(4 * k, 4 * i + 2, value.transposed());
        }
        for i in 0..n {
            let (part, direction) = (i % 2, C::cis(i as f64));
            let value = Real2::outer(direction, direction) * if part == 0 { 5.0 } else { -2.0 };
            ldl.add_symmetric(QUARTERS[part], i, i, value);
            put(4 * i + 2 * part, 4 * i + 2 * part, value);
        }

        let inverse = dense.full_piv_lu().inverse();
        let mut x = vec![[0.0; 4]; n];
        x[4][2] = 1.0;
        ldl.factor();
        ldl.solve(&mut x);
        (0..4 * n).for_each(|row| assert!((x[row / 4][row % 4] - inverse[(row, 18)]).abs() < 1e-12));

        let mut near = vec![[0.0; 4]; n];
        near[4][2] = 1.0;
        ldl.solve_within(&mut near, &plan.reach([4]));
        assert_eq!(near[4], x[4]);

        let mut sides =
            [4, 1, 4].map(|unknown| Vec::from_iter((0..n).map(|i| [0.0, 0.0, f64::from(i == unknown), 0.0])));
        ldl.solve_together(&mut sides.each_mut().map(Vec::as_mut_slice), &mut SideBySide::default());
        for (side, column) in sides.iter().zip([18, 6, 18]) {
            (0..4 * n)
                .for_each(|row| assert!((side[row / 4][row % 4] - inverse[(row, column)]).abs() < 1e-12));
        }

        ldl.invert();
        for (i, k, _) in a.entries() {
            for (part, e) in (0..8).map(|e| (e / 4, e % 4)) {
                let expected = inverse[(4 * i + 2 * part + e / 2, 4 * k + 2 * part + e % 2)];
                assert!((ldl.inverse(QUARTERS[part], i, k).0[e / 2][e % 2] - expected).abs() < 1e-12);
            }
        }
    }
}
