//! The symbolic half of a sparse factorization with diagonal pivots: order, fill and update targets.
//!
//! It depends on the pattern alone, so it is kept across tap changes and time steps.

use std::ops::AddAssign;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::amd;

use super::Sparse;
use crate::base::error::{Error, Result};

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

/// The vertices below `count` that the `roots` reach, breadth first from each root in turn.
pub(crate) fn breadth_first<I: Iterator<Item = usize>>(
    count: usize,
    roots: impl IntoIterator<Item = usize>,
    neighbours: impl Fn(usize) -> I,
) -> Vec<usize> {
    let (mut order, mut seen, mut next) = (Vec::with_capacity(count), vec![false; count], 0);
    for root in roots {
        order.extend((!std::mem::replace(&mut seen[root], true)).then_some(root));
        while let Some(&vertex) = order.get(next) {
            for other in neighbours(vertex) {
                if other < count && !std::mem::replace(&mut seen[other], true) {
                    order.push(other);
                }
            }
            next += 1;
        }
    }
    order
}

fn leaves_first<T: Copy + Default + AddAssign>(pattern: &Sparse<T>, last: usize) -> Vec<usize> {
    let (n, free) = (pattern.order(), pattern.order() - last);
    let mut order =
        breadth_first(free, 0..free, |unknown| pattern.columns[pattern.slots(unknown)].iter().copied());
    order.reverse();
    order.extend(free..n);
    order
}

fn minimum_degree<T: Copy + Default + AddAssign>(pattern: &Sparse<T>, last: usize) -> Option<Vec<usize>> {
    let n = pattern.order();
    let (mut order, mut rank) = (vec![0; n], vec![0; n]);
    let symbolic = SymbolicSparseColMatRef::new_checked(n, n, &pattern.starts, None, &pattern.columns);
    let mut scratch = MemBuffer::new(amd::order_scratch::<usize>(n, pattern.columns.len()));
    amd::order(&mut order, &mut rank, symbolic, amd::Control::default(), MemStack::new(&mut scratch)).ok()?;
    order.retain(|&unknown| unknown < n - last);
    order.extend(n - last..n);
    Some(order)
}

/// Moves each of the `early` unknowns of an order up to its last neighbour.
fn brought_forward<T: Copy + Default + AddAssign>(
    pattern: &Sparse<T>,
    mut order: Vec<usize>,
    early: &[usize],
) -> Vec<usize> {
    for &unknown in early {
        let neighbours = &pattern.columns[pattern.slots(unknown)];
        let Some(place) = order.iter().position(|&own| own == unknown) else { continue };
        if let Some(last) = order[..place].iter().rposition(|own| neighbours.contains(own)) {
            order[last + 1..=place].rotate_right(1);
        }
    }
    order
}

fn too_dense() -> Error {
    Error::input("the network is too densely meshed: its factorization passes the size limit")
}

impl Elimination {
    /// Orders a symmetric pattern; the final `last` unknowns stay last.
    ///
    /// From the leaves inward a tree has no fill, and neighbouring columns do not wait for each other.
    /// A meshed network is ordered by approximate minimum degree.
    pub fn new<T: Copy + Default + AddAssign>(pattern: &Sparse<T>, last: usize) -> Result<Self> {
        Self::with_early(pattern, last, &[])
    }

    /// The same, but for some of those that need only wait for their neighbours. Each that stayed last would fill a row of
    /// the factors all the way to the source.
    pub fn with_early<T: Copy + Default + AddAssign>(
        pattern: &Sparse<T>,
        last: usize,
        early: &[usize],
    ) -> Result<Self> {
        let in_order =
            |order, most_slots| Self::in_order(pattern, brought_forward(pattern, order, early), most_slots);
        let (n, entries) = (pattern.order(), pattern.columns.len());
        let nearly_no_fill = (entries - entries.min(n)) / 2 * 21 / 20;
        in_order(leaves_first(pattern, last), nearly_no_fill)
            .or_else(|| in_order(minimum_degree(pattern, last)?, usize::MAX))
            .ok_or_else(too_dense)
    }

    /// The same in a given order.
    pub fn ordered<T: Copy + Default + AddAssign>(pattern: &Sparse<T>, order: Vec<usize>) -> Result<Self> {
        Self::in_order(pattern, order, usize::MAX).ok_or_else(too_dense)
    }

    fn in_order<T: Copy + Default + AddAssign>(
        pattern: &Sparse<T>,
        order: Vec<usize>,
        most_slots: usize,
    ) -> Option<Self> {
        let (n, mut rank) = (order.len(), vec![0; order.len()]);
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
            if updates > MAX_UPDATES || rows.len() > most_slots {
                return None;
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
        Some(Self { order, rank, starts, rows, targets })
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
