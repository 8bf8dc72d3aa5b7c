//! Theorem 1: an angle block is invertible if it is weakly chained diagonally dominant.
//!
//! That is, every row is weakly dominant and linked to a strictly dominant one; or the same of every
//! column. A mixture of rows and columns proves nothing, and neither does the condition as printed.

use serde::Serialize;

use crate::base::linalg::Sparse;

/// Most rows are equalities, so margins within this share of the diagonal count as zero.
const TOLERANCE: f64 = 1e-12;

/// Theorem 1 on one angle block.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Dominance {
    /// Whether the block is proved invertible, by its rows or by its columns.
    pub certified: bool,
    /// How many rows are weakly dominant.
    pub dominant_rows: usize,
    /// How many columns are weakly dominant.
    pub dominant_columns: usize,
    /// The largest subset of nodes found on which it is proved invertible.
    pub certified_nodes: Vec<String>,
    /// How many nodes meet the condition as the paper prints it, which is not sufficient.
    pub printed_nodes: usize,
    /// The worst shortfall of the printed condition, per unit on 100 MVA; zero if there is none.
    pub printed_shortfall: f64,
}

/// `|a_ii| - sum |a_ik|` over the kept columns, as a share of `|a_ii|`.
fn margin(matrix: &Sparse<f64>, row: usize, kept: &[bool]) -> f64 {
    let others: f64 = matrix.row(row).filter(|&(k, _)| k != row && kept[k]).map(|(_, x)| x.abs()).sum();
    match matrix.get(row, row).abs() {
        0.0 => f64::NEG_INFINITY,
        own => 1.0 - others / own,
    }
}

/// The rows of a weakly chained dominant submatrix. Dropping a node only helps the others, so the worst
/// go first, each if it still fails.
fn chained_subset(matrix: &Sparse<f64>, transposed: &Sparse<f64>) -> Vec<usize> {
    let mut kept = vec![true; matrix.order()];
    let mut worst_first: Vec<_> = (0..kept.len()).map(|row| (margin(matrix, row, &kept), row)).collect();
    worst_first.sort_by(|a, b| a.0.total_cmp(&b.0));
    for (_, row) in worst_first {
        kept[row] = margin(matrix, row, &kept) >= -TOLERANCE;
    }
    let mut chained: Vec<bool> =
        (0..kept.len()).map(|row| kept[row] && margin(matrix, row, &kept) > TOLERANCE).collect();
    let mut frontier: Vec<usize> = (0..kept.len()).filter(|&row| chained[row]).collect();
    while let Some(strict) = frontier.pop() {
        for (row, link) in transposed.row(strict) {
            let real = link.abs() > TOLERANCE * matrix.get(row, row).abs();
            if real && kept[row] && !std::mem::replace(&mut chained[row], true) {
                frontier.push(row);
            }
        }
    }
    (0..kept.len()).filter(|&row| chained[row]).collect()
}

/// `block` is the angle block; `by_v` and `power` are the sensitivities and injections it was built from.
pub(crate) fn dominance(
    block: &Sparse<f64>,
    by_v: &Sparse<f64>,
    power: &[f64],
    v: &[f64],
    names: &[String],
) -> Dominance {
    let (n, columns, by_v_columns) = (block.order(), block.transposed(), by_v.transposed());
    let all = vec![true; n];
    let dominant =
        |matrix: &Sparse<f64>| (0..n).filter(|&row| margin(matrix, row, &all) >= -TOLERANCE).count();
    let best =
        std::cmp::max_by_key(chained_subset(&columns, block), chained_subset(block, &columns), Vec::len);
    let shortfall = |i: usize| {
        let down: f64 = by_v_columns.row(i).filter(|&(k, _)| k != i).map(|(_, x)| v[i] * x.abs()).sum();
        let along: f64 = by_v.row(i).filter(|&(k, _)| k != i).map(|(k, x)| v[k] * x.abs()).sum();
        0.5 * (down.min(along) - v[i] * by_v.get(i, i).abs()) - power[i].abs()
    };
    Dominance {
        certified: best.len() == n,
        dominant_rows: dominant(block),
        dominant_columns: dominant(&columns),
        certified_nodes: best.iter().map(|&i| names[i].clone()).collect(),
        printed_nodes: (0..n).filter(|&i| shortfall(i) < 0.0).count(),
        printed_shortfall: (0..n).map(shortfall).fold(0.0, f64::max),
    }
}
