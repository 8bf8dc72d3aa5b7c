//! `L D L'` of a sparse symmetric saddle-point matrix `[H A'; A -R]`, stored node by node in 4 by 4
//! blocks, and the entries of its inverse on the same pattern (Takahashi's recurrence).

use super::series::each;
use super::vector::Vector;
use super::{Block, C, Elimination, Lanes, Real2};

/// One of the two symmetric quarters of the matrix, or of its inverse.
#[derive(Clone, Copy)]
pub(crate) enum Quarter {
    /// The upper left, where `H` stands.
    State,
    /// The lower right, where `-R` stands.
    Multiplier,
}

/// One unknown's part of a right-hand side: that of the upper half of the system, and that of the lower.
pub(crate) type Pair<Z> = [Z; 2];

/// Adds a linear map of `other`, given by its weight from each of the four real numbers to each.
#[inline(always)]
pub(super) fn add(sum: &mut Pair<Lanes>, other: &Pair<Lanes>, weight: impl Fn(usize, usize) -> f64) {
    let mut sums = [sum[0].re, sum[0].im, sum[1].re, sum[1].im];
    for (from, values) in [other[0].re, other[0].im, other[1].re, other[1].im].iter().enumerate() {
        for (to, sum) in sums.iter_mut().enumerate() {
            let weight = weight(from, to);
            *sum = each(*sum, |lane, sum| sum + weight * values[lane]);
        }
    }
    *sum = [Lanes { re: sums[0], im: sums[1] }, Lanes { re: sums[2], im: sums[3] }];
}

/// The forward step of a solve for column `k`, whose unknown is at `place` in `x`, and its rows at `rows`.
#[inline(always)]
pub(super) fn eliminate(
    factors: &BlockLdl<'_>,
    k: usize,
    place: usize,
    rows: impl Iterator<Item = usize>,
    x: &mut [Pair<Lanes>],
) {
    let known = std::mem::take(&mut x[place]);
    for (row, block) in rows.zip(&factors.below[factors.plan.column(k)]) {
        add(&mut x[row], &known, |from, to| -block.0[from][to]);
    }
    let pivot = &factors.diagonal[k];
    add(&mut x[place], &known, |from, to| pivot.0[from][to]);
}

/// The backward step for the same.
#[inline(always)]
pub(super) fn substitute(
    factors: &BlockLdl<'_>,
    k: usize,
    place: usize,
    rows: impl Iterator<Item = usize>,
    x: &mut [Pair<Lanes>],
) {
    let mut own = x[place];
    for (row, block) in rows.zip(&factors.below[factors.plan.column(k)]) {
        add(&mut own, &x[row], |from, to| -block.0[to][from]);
    }
    x[place] = own;
}

#[derive(Clone)]
pub(crate) struct BlockLdl<'a> {
    pub(super) plan: &'a Elimination,
    /// In turn the matrix, its factors and its inverse: the diagonal blocks, and those below.
    pub(super) diagonal: Vec<Block>,
    pub(super) below: Vec<Block>,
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
    pub fn solve(&self, x: &mut [Pair<C>]) {
        self.vector.chosen(
            #[inline(always)]
            |vector| self.solve_with(vector, pulp::bytemuck::cast_slice_mut(x)),
        );
    }

    #[inline(always)]
    fn solve_with(&self, vector: Vector, x: &mut [[f64; 4]]) {
        let plan = self.plan;
        for (k, &unknown) in plan.order.iter().enumerate() {
            let known = x[unknown];
            for (&row, block) in plan.rows[plan.column(k)].iter().zip(&self.below[plan.column(k)]) {
                let row = plan.order[row as usize];
                x[row] = vector.less(x[row], known, block);
            }
            x[unknown] = vector.less([0.0; 4], known.map(|x| -x), &self.diagonal[k]);
        }
        for (k, &unknown) in plan.order.iter().enumerate().rev() {
            let mut terms = Block::default();
            for (&row, block) in plan.rows[plan.column(k)].iter().zip(&self.below[plan.column(k)]).rev() {
                vector.add_terms(&mut terms, block, x[plan.order[row as usize]]);
            }
            x[unknown] = vector.less(x[unknown], [1.0; 4], &vector.transposed(&terms));
        }
    }

    /// As [`BlockLdl::solve`] for several right-hand sides, which share one pass through the factors.
    #[inline(always)]
    pub fn solve_together(&self, x: &mut [Pair<Lanes>]) {
        let plan = self.plan;
        let rows = |k: usize| plan.rows[plan.column(k)].iter().map(|&row| plan.order[row as usize]);
        for (k, &unknown) in plan.order.iter().enumerate() {
            eliminate(self, k, unknown, rows(k), x);
        }
        for (k, &unknown) in plan.order.iter().enumerate().rev() {
            substitute(self, k, unknown, rows(k), x);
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
    use crate::base::linalg::{Among, Phasor, SelectedInverse, Sparse};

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
        let is_column = |x: Pair<C>, unknown: usize, column: usize| {
            let mut parts = [x[0].re, x[0].im, x[1].re, x[1].im].into_iter().enumerate();
            parts.all(|(part, own)| (own - inverse[(4 * unknown + part, column)]).abs() < 1e-12)
        };
        let mut x = vec![Pair::default(); n];
        x[4][1] = C::ONE;
        ldl.factor();
        ldl.solve(&mut x);
        assert!((0..n).all(|unknown| is_column(x[unknown], unknown, 18)));

        // Lane k has a one at unknown k.
        let unit =
            |unknown: usize| [Lanes::default(), Lanes::from_fn(|lane| f64::from(lane == unknown).into())];
        let mut sides = Vec::from_iter((0..n).map(unit));
        ldl.solve_together(&mut sides);
        for (unknown, lane) in (0..n * n).map(|own| (own / n, own % n)) {
            assert!(is_column(sides[unknown].map(|own| own.get(lane)), unknown, 4 * lane + 2));
        }

        let selected = SelectedInverse::new(&ldl);
        for unknowns in [&[4][..], &[4, 5], &[0, 4], &[0, 1, 2, 3, 4, 5, 6]] {
            let among = Among::new(&ldl, &selected, unknowns.iter().copied());
            let mut sides = vec![Pair::default(); among.len()];
            unknowns.iter().for_each(|&own| sides[among.place(own)] = unit(own));
            among.solve(&mut sides);
            for (&unknown, &lane) in unknowns.iter().flat_map(|a| unknowns.iter().map(move |b| (a, b))) {
                assert!(is_column(
                    sides[among.place(unknown)].map(|own| own.get(lane)),
                    unknown,
                    4 * lane + 2
                ));
            }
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
