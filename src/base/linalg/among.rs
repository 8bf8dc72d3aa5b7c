//! Solves with a [`BlockLdl`] where only a few unknowns are given and wanted.
//!
//! Elimination carries their right-hand sides toward the source until they have all met at one bus. The selected inverse
//! gives the solution there, so the way from there to the source is never visited.

use std::cmp::Ordering;
use std::collections::BTreeSet;

use super::ldl::{Pair, add, eliminate, substitute};
use super::vector::{Vector, vectorized};
use super::{Block, BlockLdl, Elimination, Lanes};

/// The blocks of an inverse on the pattern of its factors.
pub(crate) struct SelectedInverse {
    diagonal: Vec<Block>,
    below: Vec<Block>,
}

impl SelectedInverse {
    pub fn new(factors: &BlockLdl<'_>) -> Self {
        let mut inverse = factors.clone();
        vectorized(
            #[inline(always)]
            || inverse.invert(),
        );
        Self { diagonal: inverse.diagonal, below: inverse.below }
    }

    /// The block at two ranks.
    fn entry(&self, plan: &Elimination, i: usize, k: usize) -> Block {
        match i.cmp(&k) {
            Ordering::Greater => self.below[plan.slot(i, k)],
            Ordering::Less => Vector::new().transposed(&self.below[plan.slot(k, i)]),
            Ordering::Equal => self.diagonal[i],
        }
    }
}

/// The part of some factors that joins a few unknowns.
pub(crate) struct Among<'a> {
    factors: &'a BlockLdl<'a>,
    /// The ranks of the unknowns that are eliminated, and then of those where they meet. Both ascend.
    ranks: Vec<usize>,
    /// For each of the former, the places in `ranks` of its column's rows.
    columns: Vec<Vec<usize>>,
    /// The inverse among the latter, row by row.
    meeting: Vec<Block>,
}

impl<'a> Among<'a> {
    pub fn new(
        factors: &'a BlockLdl<'a>,
        inverse: &SelectedInverse,
        unknowns: impl IntoIterator<Item = usize>,
    ) -> Self {
        let plan = factors.plan;
        let rows = |k: usize| plan.rows[plan.column(k)].iter().map(|&row| row as usize);
        let mut front = BTreeSet::from_iter(unknowns.into_iter().map(|unknown| plan.rank[unknown]));
        let have_met = |front: &BTreeSet<usize>, first: usize| {
            front.iter().skip(1).all(|&other| rows(first).any(|row| row == other))
        };

        let mut ranks = Vec::new();
        while let Some(first) = front.first().copied().filter(|&first| !have_met(&front, first)) {
            front.remove(&first);
            front.extend(rows(first));
            ranks.push(first);
        }
        let eliminated = ranks.len();
        ranks.extend(&front);

        let column = |&k: &usize| rows(k).map(|row| ranks.partition_point(|&own| own < row)).collect();
        let meeting = front.iter().flat_map(|&i| front.iter().map(move |&k| inverse.entry(plan, i, k)));
        Self {
            factors,
            columns: ranks[..eliminated].iter().map(column).collect(),
            meeting: meeting.collect(),
            ranks,
        }
    }

    /// The length of a right-hand side.
    pub fn len(&self) -> usize {
        self.ranks.len()
    }

    /// Where one of its unknowns stands in a right-hand side.
    pub fn place(&self, unknown: usize) -> usize {
        self.ranks.partition_point(|&own| own < self.factors.plan.rank[unknown])
    }

    /// Replaces the right-hand sides `x` with the solutions.
    #[inline(always)]
    pub fn solve(&self, x: &mut [Pair<Lanes>]) {
        let (factors, eliminated) = (self.factors, self.columns.len());
        for (place, (&k, rows)) in self.ranks.iter().zip(&self.columns).enumerate() {
            eliminate(factors, k, place, rows.iter().copied(), x);
        }

        let met = x[eliminated..].to_vec();
        for (own, blocks) in x[eliminated..].iter_mut().zip(self.meeting.chunks(met.len().max(1))) {
            *own = Pair::default();
            for (block, other) in blocks.iter().zip(&met) {
                add(own, other, |from, to| block.0[to][from]);
            }
        }

        for (place, (&k, rows)) in self.ranks.iter().zip(&self.columns).enumerate().rev() {
            substitute(factors, k, place, rows.iter().copied(), x);
        }
    }
}
