//! What can be proved about `J = [A B; C D] = [dp/dθ dp/dv; dq/dθ dq/dv]` without an angle.

use serde::Serialize;

use super::dominance::{Dominance, dominance};
use crate::base::linalg::{C, Pivoted, Sparse, largest_eigenvalue, median};
use crate::base::text::{counted, significant};
use crate::grid::jacobian::{ds_dtheta_as_misprinted, ds_dtheta_by_lemma};

/// VA per phase of the 100 MVA base on which per-unit figures are given.
pub(crate) const BASE_VA: f64 = 1e8 / 3.0;

/// A block counts as singular beyond this condition number.
const MAX_CONDITION: f64 = 1e13;

/// Spectral norms of Theorem 2. The Jacobian is invertible if either pair's product is below one.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct BlockNorms {
    /// `|A^-1 B|` and `|D^-1 C|`.
    pub rows: [f64; 2],
    /// `|C A^-1|` and `|B D^-1|`.
    pub columns: [f64; 2],
    /// The first pair with the paper's misprinted lemma. For comparison only.
    pub printed_rows: [f64; 2],
    /// The paper's second pair, `|A^-1 C|` and `|D^-1 B|`, with that lemma. It proves nothing.
    pub printed_columns: [f64; 2],
}

/// The paper's guarantees on a set of nodes. "Not certified" does not mean "not recoverable".
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Certificate {
    /// How many nodes were examined.
    pub nodes: usize,
    /// Theorem 1 on dp/dθ.
    pub theorem1_p: Dominance,
    /// Theorem 1 on dq/dθ.
    pub theorem1_q: Dominance,
    /// Assumption 1: dp/dθ and dq/dv have full rank.
    pub assumption1: bool,
    /// Whether Theorem 2 proves the whole Jacobian invertible.
    pub theorem2: bool,
    /// The norms of Theorem 2, where Assumption 1 holds.
    pub norms: Option<BlockNorms>,
    /// The largest subset found on which Theorem 2 holds, with its norms recomputed.
    pub theorem2_nodes: Vec<String>,
    /// The smallest singular value of `[dp/dθ; dq/dθ]`, in kVA per radian.
    pub smallest_singular_value: f64,
    /// Its inverse: the most degrees of angle error per kVA of error in the equations, both in the 2-norm.
    pub degrees_per_kva: Option<f64>,
}

impl std::fmt::Display for Certificate {
    /// What is proved, as two sentences without the last full stop.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let first = self.theorem1_p.certified_nodes.len().max(self.theorem1_q.certified_nodes.len());
        write!(
            f,
            "An angle block is proved invertible on {first} of {} (Theorem 1), and the whole Jacobian on {} \
             (Theorem 2). ",
            counted(self.nodes, "node"),
            self.theorem2_nodes.len()
        )?;
        match self.degrees_per_kva {
            Some(bound) => write!(
                f,
                "At worst, errors in the powers move the angles by {}° per kVA",
                significant(bound, 3)
            ),
            None => f.write_str("The angle blocks are singular, so the powers alone do not give every angle"),
        }
    }
}

/// The four blocks, per unit.
#[derive(Clone)]
struct Blocks {
    pub a: Sparse<f64>,
    pub b: Sparse<f64>,
    pub c: Sparse<f64>,
    pub d: Sparse<f64>,
}

impl Blocks {
    pub fn new(ds_dtheta: &Sparse<C>, ds_dv: &Sparse<C>) -> Self {
        let (re, im) = (|_, _, z: C| z.re, |_, _, z: C| z.im);
        Self { a: ds_dtheta.map(re), b: ds_dv.map(re), c: ds_dtheta.map(im), d: ds_dv.map(im) }
    }

    fn on(&self, nodes: &[usize]) -> Self {
        let [a, b, c, d] = [&self.a, &self.b, &self.c, &self.d].map(|block| block.submatrix(nodes));
        Self { a, b, c, d }
    }

    fn transposed(&self) -> Self {
        Self {
            a: self.a.transposed(),
            b: self.c.transposed(),
            c: self.b.transposed(),
            d: self.d.transposed(),
        }
    }

    /// `|A^-1 B|` and `|D^-1 C|`, and how much each node has to do with them.
    fn norms(&self) -> Option<([f64; 2], Vec<f64>)> {
        let ((first, x), (second, y)) = (quotient_norm(&self.a, &self.b)?, quotient_norm(&self.d, &self.c)?);
        Some((
            [first, second],
            x.iter().zip(y).map(|(x, y)| (first * x).abs() + (second * y).abs()).collect(),
        ))
    }
}

/// `|M^-1 N|` and its left singular vector.
fn quotient_norm(m: &Sparse<f64>, n: &Sparse<f64>) -> Option<(f64, Vec<f64>)> {
    let (lu, n_transposed) = (Pivoted::new(m)?, n.transposed());
    let (square, vector) = largest_eigenvalue(m.order(), |x| {
        let mut x = x.to_vec();
        lu.solve_transposed(&mut x);
        let mut x = n.times(&n_transposed.times(&x));
        lu.solve(&mut x);
        x
    });
    square.is_finite().then(|| (square.sqrt(), vector))
}

/// Judged with rows scaled to one size, since a switch's rows are millions of times a service drop's.
fn has_full_rank(block: &Sparse<f64>, companion: &Sparse<f64>) -> bool {
    let size = |i: usize| block.row(i).chain(companion.row(i)).map(|(_, x)| x.abs()).sum::<f64>();
    let sizes: Vec<_> = (0..block.order()).map(|i| (i, i, size(i))).collect();
    quotient_norm(block, &Sparse::from_entries(block.order(), &sizes))
        .is_some_and(|(norm, _)| norm < MAX_CONDITION)
}

/// With `S = [A; C]`, the system `[wI S; S' 0]` gives `(S'S)^-1` without squaring the condition number.
fn smallest_singular_value(blocks: &Blocks) -> f64 {
    let n = blocks.a.order();
    let weight =
        1e-3 * median(blocks.a.values.iter().chain(&blocks.c.values).map(|x| x.abs()).filter(|&x| x > 0.0));
    let mut entries: Vec<_> = (0..2 * n).map(|i| (i, i, weight)).collect();
    for (i, k, x) in blocks.a.entries().chain(blocks.c.entries().map(|(i, k, x)| (i + n, k, x))) {
        entries.extend([(i, 2 * n + k, x), (2 * n + k, i, x)]);
    }
    let Some(lu) = Pivoted::new(&Sparse::from_entries(3 * n, &entries)) else { return 0.0 };
    let (largest, _) = largest_eigenvalue(n, |x| {
        let mut all = [&vec![0.0; 2 * n], x].concat();
        lu.solve(&mut all);
        all[2 * n..].iter().map(|x| -x / weight).collect()
    });
    largest.sqrt().recip()
}

/// Nodes that are not neighbours and pass the theorem each by itself, so that their blocks are diagonal.
fn lone_nodes(blocks: &Blocks) -> Vec<usize> {
    let mut kept = vec![false; blocks.a.order()];
    for i in 0..kept.len() {
        let passes =
            |own: &Sparse<f64>, other: &Sparse<f64>| other.get(i, i).abs() < 0.99 * own.get(i, i).abs();
        kept[i] = passes(&blocks.a, &blocks.b)
            && passes(&blocks.d, &blocks.c)
            && blocks.a.row(i).all(|(k, _)| !kept[k]);
    }
    (0..kept.len()).filter(|&i| kept[i]).collect()
}

/// Drops the nodes that carry the norms, a few more each round, until the theorem holds.
fn theorem2_subset(blocks: &Blocks) -> Vec<usize> {
    let (mut kept, lone): (Vec<usize>, _) = ((0..blocks.a.order()).collect(), lone_nodes(blocks));
    while kept.len() > lone.len() {
        let part = blocks.on(&kept);
        let ranked = has_full_rank(&part.a, &part.c) && has_full_rank(&part.d, &part.b);
        let blame = match part.norms().filter(|_| ranked) {
            Some(([first, second], _)) if first * second < 1.0 => return kept,
            Some((_, blame)) => blame,
            None => (0..kept.len()).map(|i| -(part.a.get(i, i) * part.d.get(i, i)).abs()).collect(),
        };
        let dropped = 1 + (blocks.a.order() - kept.len()).min(kept.len()) / 3;
        let mut by_blame: Vec<_> = blame.into_iter().zip(kept).collect();
        by_blame.sort_by(|a, b| b.0.total_cmp(&a.0));
        kept = by_blame.into_iter().skip(dropped).map(|(_, node)| node).collect();
        kept.sort_unstable();
    }
    lone
}

/// From ds/dv in VA per unit voltage, magnitudes per unit, and injections in VA, on the named nodes.
pub(crate) fn certify(ds_dv: &Sparse<C>, v: &[f64], s: &[C], names: &[String]) -> Certificate {
    let (ds_dv, s): (_, Vec<C>) = (ds_dv.map(|_, _, x| x / BASE_VA), s.iter().map(|s| s / BASE_VA).collect());
    let blocks = Blocks::new(&ds_dtheta_by_lemma(&ds_dv, v, &s), &ds_dv);
    let printed = Blocks::new(&ds_dtheta_as_misprinted(&ds_dv, v, &s), &ds_dv);
    let assumption1 = has_full_rank(&blocks.a, &blocks.c) && has_full_rank(&blocks.d, &blocks.b);
    let norms = assumption1.then(|| {
        let swapped = Blocks { b: printed.c.clone(), c: printed.b.clone(), ..printed.clone() };
        Some(BlockNorms {
            rows: blocks.norms()?.0,
            columns: blocks.transposed().norms()?.0,
            printed_rows: printed.norms()?.0,
            printed_columns: swapped.norms()?.0,
        })
    });
    let norms = norms.flatten();
    let theorem2 =
        norms.as_ref().is_some_and(|n| (n.rows[0] * n.rows[1]).min(n.columns[0] * n.columns[1]) < 1.0);
    let subset = if theorem2 { (0..v.len()).collect() } else { theorem2_subset(&blocks) };
    let (p, q): (Vec<f64>, Vec<f64>) = s.iter().map(|s| (s.re, s.im)).unzip();
    let smallest = smallest_singular_value(&blocks) * BASE_VA / 1e3;
    Certificate {
        nodes: v.len(),
        theorem1_p: dominance(&blocks.a, &blocks.d, &q, v, names),
        theorem1_q: dominance(&blocks.c, &blocks.b, &p, v, names),
        assumption1,
        theorem2,
        norms,
        theorem2_nodes: subset.iter().map(|&i| names[i].clone()).collect(),
        smallest_singular_value: smallest,
        degrees_per_kva: (smallest > 0.0).then(|| smallest.recip().to_degrees()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::linalg::{J, ONE};
    use crate::grid::jacobian::tests::network;
    use crate::grid::jacobian::{ds_dv, injections};

    fn two_buses(far: C) -> Certificate {
        let (y, u) = (network(&[(0, 1, -1e8 * J)], 2), [ONE, far]);
        certify(&ds_dv(&y, &u).submatrix(&[1]), &[1.0], &injections(&y, &u)[1..], &["far".into()])
    }

    #[test]
    fn the_printed_theorem_accepts_a_singular_block_and_ours_does_not() {
        let at_right_angle = two_buses(-J);
        assert_eq!(at_right_angle.theorem1_p.printed_nodes, 1);
        assert!(
            !at_right_angle.theorem1_p.certified && !at_right_angle.assumption1 && !at_right_angle.theorem2
        );
    }

    #[test]
    fn a_lightly_loaded_line_has_the_textbook_norms() {
        let angle: f64 = 0.2;
        let certificate = two_buses(C::cis(-angle));
        assert!(certificate.theorem1_p.certified && certificate.theorem2);
        let [first, second] = certificate.norms.unwrap().rows;
        assert!(
            (first - angle.tan()).abs() < 1e-9 && (second - angle.sin() / (2.0 - angle.cos())).abs() < 1e-9
        );
        assert!((certificate.smallest_singular_value / 1e5 - 1.0).abs() < 1e-9);
    }
}
