//! The no-load solution from which voltage bases are chosen.

use std::sync::Arc;

use super::solver::factor_live;
use crate::base::error::Result;
use crate::base::linalg::{C, Lu};
use crate::grid::circuit::{Circuit, Parts};
use crate::grid::network::Network;

/// The voltages with only the series parts of the branches in place, and the factorization, whose
/// ordering suits any later solution of the same circuit.
pub(crate) fn no_load_voltages(circuit: Arc<Circuit>) -> Result<(Vec<C>, Lu)> {
    let network = Network::assemble(circuit, Parts::Series);
    let mut y = network.y.clone();
    // A node that only loads or shunts ground must still have a voltage.
    for node in 0..y.order() {
        y.add(node, node, network.y.get(node, node) * 1e-12);
    }
    let mut lu = Lu::new(&y)?;
    factor_live(&mut lu, y, &network.reached(&network.y), &network)?;
    let [from_sources, from_currents] = network.injections();
    let mut voltages: Vec<C> = from_sources.iter().zip(from_currents).map(|(a, b)| a + b).collect();
    lu.solve(&mut voltages);
    Ok((voltages, lu))
}
