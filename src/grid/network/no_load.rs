//! The voltages with every load and generator off, from which shifts of angle are counted.

use super::{Network, Reduced};
use crate::base::error::Undetermined;
use crate::base::error::{Error, Result};
use crate::base::linalg::{C, Lu, Sparse, abs};

/// In the numbering of a reduced network.
#[derive(Debug)]
pub(crate) struct NoLoad {
    pub voltages: Vec<C>,
    pub factors: Lu,
    /// The live nodes of the feeder's head: each in the whole network, and in the reduced one.
    pub head: Vec<(usize, usize)>,
}

impl NoLoad {
    /// The reduced matrix with a trace of each load, which defines a neutral that only loads hold.
    pub fn admittances(network: &Network, reduced: &Reduced) -> Sparse<C> {
        let mut y = reduced.y.clone();
        for device in &network.circuit.devices {
            let trace = 1e-9 * abs(device.rated_admittance(device.power));
            let places = device.ports.iter().flat_map(|&port| reduced.port(port).stamp());
            places.for_each(|(i, k, sign)| y.add(i, k, (sign * trace).into()));
        }
        y
    }

    pub fn new(network: &Network, reduced: &Reduced) -> Result<Self> {
        let (circuit, y) = (&network.circuit, Self::admittances(network, reduced));
        let (mut factors, mut voltages) = (Lu::new(&y)?, reduced.from_sources.clone());
        factors.factor(&y).map_err(|node| {
            Error::from(Undetermined::NoVoltageAtNoLoad {
                node: circuit.topology.node_name(reduced.nodes[node]),
            })
        })?;
        factors.solve(&mut voltages);
        let head = circuit.head().into_iter().map(|node| (node, reduced.place[node]));
        Ok(Self { head: head.filter(|&(_, place)| place < voltages.len()).collect(), voltages, factors })
    }

    /// The head's positive sequence per unit of its no-load value, given the voltage at each entry of `head`.
    pub fn head_ratio(&self, voltage: impl Fn((usize, usize)) -> C) -> C {
        let along = self.head.iter().map(|&node| voltage(node) * self.voltages[node.1].conj());
        along.sum::<C>() / self.head.iter().map(|node| self.voltages[node.1].norm_sqr()).sum::<f64>()
    }
}
