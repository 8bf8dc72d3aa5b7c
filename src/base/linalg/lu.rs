//! Sparse complex LU with diagonal pivots, which suit admittance matrices.
//!
//! Against `faer`'s general LU this keeps the symbolic work, refactors without allocating, and solves
//! [`LANES`] right-hand sides at once. Where a diagonal pivot is poor, `faer` takes over.

use super::vector::{Vector, vectorized};
use super::{C, Elimination, LANES, Lanes, Phasor, Pivoted, Sparse, ZERO};
use crate::base::error::Result;

/// A multiplier beyond this loses too many digits. Turns ratios reach about 1e4.
const MAX_MULTIPLIER: f64 = 1e6;

#[derive(Clone, Debug)]
pub(crate) struct Lu {
    pub plan: Elimination,
    /// Where each entry of the matrix goes in `values`.
    places: Vec<u32>,
    /// The unknowns of each slot's row and column, so that a solve is one loop with no branch to mispredict.
    unknowns: Vec<[u32; 2]>,
    /// The strict lower triangle, the strict upper triangle over its pivots, then the inverted pivots.
    values: Vec<C>,
    fallback: Option<Pivoted<C>>,
}

impl Lu {
    /// Prepares for matrices with this symmetric pattern.
    pub fn new(pattern: &Sparse<C>) -> Result<Self> {
        let plan = Elimination::new(pattern, 0)?;
        let slots = plan.rows.len();
        let place = |(i, k, _): (usize, usize, C)| match (plan.rank[i], plan.rank[k]) {
            (i, k) if i > k => plan.slot(i, k) as u32,
            (i, k) if i < k => (slots + plan.slot(k, i)) as u32,
            (i, _) => (2 * slots + i) as u32,
        };
        let places = pattern.entries().map(place).collect();
        let mut unknowns = Vec::with_capacity(slots);
        for (k, &column) in plan.order.iter().enumerate() {
            let rows = plan.rows[plan.column(k)].iter();
            unknowns.extend(rows.map(|&row| [plan.order[row as usize] as u32, column as u32]));
        }
        Ok(Self { values: vec![ZERO; 2 * slots + pattern.order()], plan, places, unknowns, fallback: None })
    }

    /// Factors a matrix of the pattern. If it is singular, gives an unknown that it leaves open.
    pub fn factor(&mut self, matrix: &Sparse<C>) -> Result<(), usize> {
        self.fallback = None;
        let factored = vectorized(
            #[inline(always)]
            || self.factor_on_diagonal(matrix),
        );
        let Err(unknown) = factored else { return Ok(()) };
        self.fallback = Some(Pivoted::new(matrix).ok_or(unknown)?);
        Ok(())
    }

    #[inline(always)]
    fn factor_on_diagonal(&mut self, matrix: &Sparse<C>) -> Result<(), usize> {
        let (plan, vector) = (&self.plan, Vector::new());
        self.values.fill(ZERO);
        self.places.iter().zip(&matrix.values).for_each(|(&at, &value)| self.values[at as usize] = value);
        let (lower, rest) = self.values.split_at_mut(plan.rows.len());
        let (upper, pivots) = rest.split_at_mut(plan.rows.len());
        let mut targets = plan.targets.iter();
        for k in 0..pivots.len() {
            let inverse = pivots[k].inv();
            pivots[k] = inverse;
            let mut sound = inverse.is_finite();
            let ((own_lower, lower), (own_upper, upper)) =
                (lower.split_at_mut(plan.starts[k + 1]), upper.split_at_mut(plan.starts[k + 1]));
            let (own_lower, own_upper) = (&mut own_lower[plan.starts[k]..], &mut own_upper[plan.starts[k]..]);
            for l in own_lower.iter_mut() {
                *l = vector.times(*l, inverse);
                sound &= l.l1_norm() < MAX_MULTIPLIER;
            }
            if !sound {
                return Err(plan.order[k]);
            }
            for (a, (&l, &row)) in own_lower.iter().zip(&plan.rows[plan.column(k)]).enumerate() {
                let u = own_upper[a];
                pivots[row as usize] -= vector.times(l, u);
                for ((&below, &beside), &target) in
                    own_lower[a + 1..].iter().zip(&own_upper[a + 1..]).zip(targets.by_ref())
                {
                    lower[target as usize - plan.starts[k + 1]] -= vector.times(below, u);
                    upper[target as usize - plan.starts[k + 1]] -= vector.times(l, beside);
                }
                own_upper[a] = vector.times(u, inverse);
            }
        }
        Ok(())
    }

    fn parts(&self) -> (&[C], &[C], &[C]) {
        let slots = self.plan.rows.len();
        (&self.values[..slots], &self.values[slots..2 * slots], &self.values[2 * slots..])
    }

    /// Replaces the right-hand side `x` with the solution.
    pub fn solve(&self, x: &mut [C]) {
        if let Some(fallback) = &self.fallback {
            return fallback.solve(x);
        }
        let (plan, (lower, upper, pivots)) = (&self.plan, self.parts());
        vectorized(
            #[inline(always)]
            || {
                let vector = Vector::new();
                for (&[row, column], &l) in self.unknowns.iter().zip(lower) {
                    x[row as usize] -= vector.times(l, x[column as usize]);
                }
                for (x, &k) in x.iter_mut().zip(&plan.rank) {
                    *x = vector.times(pivots[k], *x);
                }
                for (&[row, column], &u) in self.unknowns.iter().zip(upper).rev() {
                    x[column as usize] -= vector.times(u, x[row as usize]);
                }
            },
        );
    }

    /// [`Lu::solve`] in every lane, with `x` in elimination order.
    #[inline(always)]
    pub fn solve_lanes(&self, x: &mut [Lanes]) {
        let (plan, (lower, upper, pivots)) = (&self.plan, self.parts());
        if let Some(fallback) = &self.fallback {
            for lane in 0..LANES {
                let mut b: Vec<C> = plan.rank.iter().map(|&k| x[k].get(lane)).collect();
                fallback.solve(&mut b);
                plan.rank.iter().zip(b).for_each(|(&k, b)| (x[k].re[lane], x[k].im[lane]) = (b.re, b.im));
            }
            return;
        }
        for k in 0..pivots.len() {
            let known = x[k];
            for (&row, &l) in plan.rows[plan.column(k)].iter().zip(&lower[plan.column(k)]) {
                let old = x[row as usize];
                x[row as usize] = Lanes::from_fn(|lane| old.get(lane) - l * known.get(lane));
            }
        }
        for k in (0..pivots.len()).rev() {
            let (own, pivot) = (x[k], pivots[k]);
            let mut sum = Lanes::from_fn(|lane| own.get(lane) * pivot);
            for (&row, &u) in plan.rows[plan.column(k)].iter().zip(&upper[plan.column(k)]) {
                let known = x[row as usize];
                sum = Lanes::from_fn(|lane| sum.get(lane) - u * known.get(lane));
            }
            x[k] = sum;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::base::linalg::ONE;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn agrees_with_faer(links in prop::collection::vec((0..30usize, 0..30usize, 0.1..9.0, -1.0..1.0), 0..80)) {
            let mut entries: Vec<_> = (0..30).map(|i| (i, i, C::new(0.1, -0.2))).collect();
            for (a, b, g, shift) in links {
                let y = C::new(g, -2.0 * g);
                entries.extend([(a, a, y), (b, b, y), (a, b, -y * C::cis(shift)), (b, a, -y * C::cis(-shift))]);
            }
            let matrix = Sparse::from_entries(30, &entries);
            let mut lu = Lu::new(&matrix).unwrap();
            lu.factor(&matrix).unwrap();
            prop_assert!(lu.fallback.is_none());
            let b: Vec<C> = (0..30).map(|i| C::new(1.0, f64::from(i))).collect();
            let (mut ours, mut theirs) = (b.clone(), b.clone());
            let mut lanes: Vec<_> = lu.plan.order.iter().map(|&i| Lanes::from_fn(|lane| b[i] * lane as f64)).collect();
            lu.solve(&mut ours);
            lu.solve_lanes(&mut lanes);
            Pivoted::new(&matrix).unwrap().solve(&mut theirs);
            for i in 0..30 {
                prop_assert!((ours[i] - theirs[i]).norm() < 1e-9);
                prop_assert!((lanes[lu.plan.rank[i]].get(3) - 3.0 * theirs[i]).norm() < 1e-9);
            }
        }
    }

    #[test]
    fn a_zero_diagonal_falls_back_to_pivoting() {
        let swap = Sparse::from_entries(2, &[(0, 0, ZERO), (0, 1, ONE), (1, 0, ONE), (1, 1, ZERO)]);
        let mut lu = Lu::new(&swap).unwrap();
        lu.factor(&swap).unwrap();
        let mut x = [ONE, 2.0 * ONE];
        lu.solve(&mut x);
        assert_eq!(x, [2.0 * ONE, ONE]);
        assert!(lu.factor(&swap.map(|_, _, _| ONE)).is_err());
    }
}
