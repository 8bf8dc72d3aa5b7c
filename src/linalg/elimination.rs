//! The symbolic half of a sparse factorization with diagonal pivots: order, fill and update targets.
//!
//! It depends on the pattern alone, so it is kept across tap changes and time steps.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::amd;

use super::Sparse;
use crate::error::{Error, Result};

/// Feeders need a few updates per node; only a densely meshed network comes near this.
const MAX_UPDATES: usize = 100_000_000;

/// Everything but `order` and `rank` is in elimination order.
#[derive(Clone, Debug, Default)]
pub(crate) struct Elimination {
    /// The unknown that is eliminated k-th.
    pub order: Vec<usize>,
    /// The inverse of `order`.
    pub rank: Vec<usize>,
    /// Column `k` of the factor has the slots `starts[k]..starts[k + 1]`.
    pub starts: Vec<usize>,
    /// The row of each slot, ascending within a column.
    pub rows: Vec<u32>,
    /// For each column and each pair of its slots `a < b`: the slot at `(rows[b], rows[a])`.
    pub targets: Vec<u32>,
}

impl Elimination {
    /// Orders a symmetric pattern by approximate minimum degree; the final `last` unknowns stay last.
    pub fn new<T: Copy + Default + std::ops::AddAssign>(pattern: &Sparse<T>, last: usize) -> Result<Self> {
        let too_dense =
            || Error::input("the network is too densely meshed: its factorization passes the size limit");
        let n = pattern.order();
        let (mut order, mut rank) = (vec![0; n], vec![0; n]);
        let symbolic = SymbolicSparseColMatRef::new_checked(n, n, &pattern.starts, None, &pattern.columns);
        let mut scratch = MemBuffer::new(amd::order_scratch::<usize>(n, pattern.columns.len()));
        amd::order(&mut order, &mut rank, symbolic, amd::Control::default(), MemStack::new(&mut scratch))
            .map_err(|_| too_dense())?;
        if last > 0 {
            order.retain(|&unknown| unknown < n - last);
            order.extend(n - last..n);
        }
        order.iter().enumerate().for_each(|(k, &unknown)| rank[unknown] = k);

        // A column's rows are its own later neighbours and those of its children in the elimination tree.
        const NONE: usize = usize::MAX;
        let (mut first_child, mut sibling, mut seen) = (vec![NONE; n], vec![NONE; n], vec![NONE; n]);
        let (mut starts, mut rows, mut updates) =
            (vec![0], Vec::<u32>::with_capacity(pattern.columns.len()), 0);
        for k in 0..n {
            let mut take = |row: usize, rows: &mut Vec<u32>| {
                if row > k && std::mem::replace(&mut seen[row], k) != k {
                    rows.push(row as u32);
                }
            };
            pattern.columns[pattern.slots(order[k])].iter().for_each(|&other| take(rank[other], &mut rows));
            let mut child = first_child[k];
            while child != NONE {
                (starts[child]..starts[child + 1]).for_each(|slot| take(rows[slot] as usize, &mut rows));
                child = sibling[child];
            }
            let column = &mut rows[starts[k]..];
            column.sort_unstable();
            if let Some(&parent) = column.first() {
                sibling[k] = std::mem::replace(&mut first_child[parent as usize], k);
            }
            updates += column.len() * column.len() / 2;
            if updates > MAX_UPDATES {
                return Err(too_dense());
            }
            starts.push(rows.len());
        }
        let mut targets = Vec::with_capacity(updates);
        for k in 0..n {
            for a in starts[k]..starts[k + 1] {
                let mut slot = starts[rows[a] as usize];
                for &row in &rows[a + 1..starts[k + 1]] {
                    while rows[slot] != row {
                        slot += 1;
                    }
                    targets.push(slot as u32);
                }
            }
        }
        Ok(Self { order, rank, starts, rows, targets })
    }

    #[inline(always)]
    pub fn column(&self, k: usize) -> std::ops::Range<usize> {
        self.starts[k]..self.starts[k + 1]
    }

    /// The slot at `(row, column)`, in elimination order with `row > column`.
    #[inline]
    pub fn slot(&self, row: usize, column: usize) -> usize {
        let found = self.rows[self.column(column)].binary_search(&(row as u32));
        self.starts[column] + found.expect("the factor's pattern holds the matrix's")
    }
}
