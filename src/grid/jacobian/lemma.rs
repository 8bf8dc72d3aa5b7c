//! The lemma held against the closed form, phase by phase.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{ds_dtheta, ds_dtheta_as_misprinted, ds_dtheta_by_lemma, ds_dv, injections, relative_error};
use crate::base::linalg::{C, Sparse, ZERO, abs};
use crate::grid::circuit::Circuit;

/// Relative errors of rebuilt angle blocks against the closed form, over the rows of one phase.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LemmaErrors {
    /// In dp/dθ, by the Frobenius norm.
    pub dp_dtheta: f64,
    /// In dq/dθ, by the Frobenius norm.
    pub dq_dtheta: f64,
    /// In the worst row of ds/dθ. A stiff source or switch dominates a Frobenius norm, but not this.
    pub worst_row: f64,
    /// The node of that row.
    pub worst_node: String,
}

/// The lemma on the nodes of one number.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PhaseLemma {
    /// The node number: 1 to 3 are phases, higher ones usually neutrals.
    pub phase: u32,
    /// How many live nodes have that number.
    pub nodes: usize,
    /// With the network's injections `s = U conj(Y U)`.
    #[serde(flatten)]
    pub lemma: LemmaErrors,
    /// With the powers that the loads and generators themselves draw; source bus left out.
    pub load_powers: LemmaErrors,
    /// With `diag(v)` on the left, as the paper misprints it; source bus left out.
    pub misprinted: LemmaErrors,
}

/// How well ds/dθ follows from ds/dv, magnitudes and powers.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LemmaReport {
    /// By node number, ascending.
    pub phases: Vec<PhaseLemma>,
}

/// `own` are the injections according to the loads, generators and sources.
pub(crate) fn check_lemma(circuit: &Circuit, y: &Sparse<C>, u: &[C], own: &[C]) -> LemmaReport {
    let (v, s): (Vec<f64>, _) = (u.iter().map(|&u| abs(u)).collect(), injections(y, u));
    let (by_v, exact) = (ds_dv(y, u), ds_dtheta(y, u));
    let source_bus = circuit.head().first().map(|&node| circuit.topology.nodes[node].bus);
    let errors = |rebuilt: &Sparse<C>, rows: &[usize], left_out: Option<usize>| {
        let counts = |node: usize| Some(circuit.topology.nodes[node].bus) != left_out;
        let pairs = |i: usize| {
            let slots = exact.slots(i).filter(move |&slot| counts(i) && counts(y.columns[slot]));
            slots.map(|slot| (rebuilt.values[slot], exact.values[slot]))
        };
        let row_error = |i: usize| relative_error(pairs(i).flat_map(|(a, b)| [(a.re, b.re), (a.im, b.im)]));
        let (node, worst_row) =
            rows.iter().map(|&i| (i, row_error(i))).max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default();
        let all = || rows.iter().flat_map(|&i| pairs(i));
        LemmaErrors {
            dp_dtheta: relative_error(all().map(|(a, b)| (a.re, b.re))),
            dq_dtheta: relative_error(all().map(|(a, b)| (a.im, b.im))),
            worst_row,
            worst_node: circuit.topology.node_name(node),
        }
    };
    let mut by_phase = BTreeMap::<u32, Vec<usize>>::new();
    (0..u.len())
        .filter(|&i| u[i] != ZERO)
        .for_each(|i| by_phase.entry(circuit.topology.nodes[i].number).or_default().push(i));
    let (right, with_own) = (ds_dtheta_by_lemma(&by_v, &v, &s), ds_dtheta_by_lemma(&by_v, &v, own));
    let left = ds_dtheta_as_misprinted(&by_v, &v, &s);
    let phase = |(phase, rows): (u32, Vec<usize>)| PhaseLemma {
        phase,
        nodes: rows.len(),
        lemma: errors(&right, &rows, None),
        load_powers: errors(&with_own, &rows, source_bus),
        misprinted: errors(&left, &rows, source_bus),
    };
    LemmaReport { phases: by_phase.into_iter().map(phase).collect() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wrong_powers_make_the_check_fail() {
        let state = crate::Feeder::example("three-bus").unwrap().solve().unwrap().state;
        let (y, u) = (&state.network.y, &state.voltages);
        let worst = |factor: f64| {
            let own: Vec<C> = injections(y, u).iter().map(|s| s * factor).collect();
            let phases = check_lemma(state.circuit(), y, u, &own).phases;
            phases.iter().map(|phase| phase.load_powers.worst_row).fold(f64::INFINITY, f64::min)
        };
        assert!(worst(1.0) < 1e-12 && worst(1.1) > 1e-3);
    }
}
