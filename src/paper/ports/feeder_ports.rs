//! A feeder at no load, seen from the ports of its meters. It gives `Z I` by one sparse solve, with no need of `Z`.

use faer::Mat;

use crate::base::linalg::{C, ONE, Sparse, ZERO, abs};
use crate::estimation::EstimationError;
use crate::grid::circuit::Port;
use crate::grid::flow::State;
use crate::grid::network::{NoLoad, Reduced};
use crate::with_feeder::placement::Injection;

#[derive(Debug)]
pub(crate) struct FeederPorts {
    /// In the numbering of the reduced network, as are `y` and `from_sources`.
    pub injections: Vec<Injection>,
    pub y: Sparse<C>,
    pub from_sources: Vec<C>,
    pub no_load: NoLoad,
    /// Of each port, in the feeder's frame.
    pub no_load_voltages: Vec<C>,
    /// The new index of each of the feeder's nodes.
    place: Vec<usize>,
}

impl FeederPorts {
    pub fn new(state: &State, injections: &[Injection]) -> Result<Self, EstimationError> {
        let nodes = injections.iter().flat_map(|own| [own.sense.plus, own.sense.minus, own.path.minus]);
        let reduced = Reduced::new(&state.network, nodes);
        let (y, no_load) =
            (NoLoad::admittances(&state.network, &reduced), NoLoad::new(&state.network, &reduced)?);

        let renumbered =
            |own: &Injection| Injection { sense: reduced.port(own.sense), path: reduced.port(own.path) };
        let injections = Vec::from_iter(injections.iter().map(renumbered));
        let no_load_voltages = injections.iter().map(|own| own.sense.across(&no_load.voltages)).collect();
        let Reduced { from_sources, place, .. } = reduced;
        Ok(Self { injections, y, from_sources, no_load, no_load_voltages, place })
    }

    /// What turns a phasor from a port's own frame into the feeder's.
    pub fn turn(&self, port: usize) -> C {
        self.no_load_voltages[port] / abs(self.no_load_voltages[port])
    }

    /// The drop at each node for currents drawn through some paths, and that of the head per unit.
    fn node_drops(&self, drawn: impl Iterator<Item = (Port, C)>) -> (Vec<C>, C) {
        let mut at_nodes = vec![ZERO; self.y.order()];
        for (path, current) in drawn {
            path.ends().for_each(|(node, sign)| at_nodes[node] += sign * current);
        }
        self.no_load.factors.solve(&mut at_nodes);

        let at_head = self.no_load.head_ratio(|(_, node)| at_nodes[node]);
        (at_nodes, at_head)
    }

    /// The drop at each port in its own frame, less the head's.
    fn port_drops(&self, drawn: impl Iterator<Item = (Port, C)>) -> Vec<C> {
        let (at_nodes, at_head) = self.node_drops(drawn);
        let at_port = |(own, &no_load): (&Injection, &C)| {
            (own.sense.across(&at_nodes) / no_load - at_head) * abs(no_load)
        };
        self.injections.iter().zip(&self.no_load_voltages).map(at_port).collect()
    }

    /// The path of a port, with a current of its own frame turned into the feeder's.
    fn drawn(&self, (port, current): (usize, C)) -> (Port, C) {
        (self.injections[port].path, current * self.turn(port))
    }

    /// `Z I`, for a current at each port.
    pub fn drops(&self, currents: impl Iterator<Item = C>) -> Vec<C> {
        self.port_drops(currents.enumerate().map(|own| self.drawn(own)))
    }

    /// The head's drop for the same, per unit.
    pub fn head_drop(&self, currents: impl Iterator<Item = C>) -> C {
        self.node_drops(currents.enumerate().map(|own| self.drawn(own))).1
    }

    /// The drops at the ports for currents that are drawn elsewhere, in the feeder's own numbering and frame.
    pub fn drops_of_others(&self, drawn: &[(Port, C)]) -> Vec<C> {
        self.port_drops(drawn.iter().map(|&(path, current)| (path.renumbered(&self.place), current)))
    }

    /// `Z`. A column is the drops for one ampere at one port.
    pub fn impedances(&self) -> Mat<C> {
        let mut impedances = Mat::zeros(self.injections.len(), self.injections.len());
        for port in 0..self.injections.len() {
            let drops = self.port_drops(std::iter::once(self.drawn((port, ONE))));
            impedances.col_as_slice_mut(port).copy_from_slice(&drops);
        }
        impedances
    }
}
