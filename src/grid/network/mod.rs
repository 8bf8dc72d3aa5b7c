//! The compound admittance matrix of a circuit, over all its nodes.

mod no_load;
mod reduced;

use std::sync::Arc;

pub(crate) use no_load::NoLoad;
pub(crate) use reduced::Reduced;

use crate::base::linalg::{C, Sparse, Square, ZERO};
use crate::grid::circuit::{BranchAt, Circuit, ControlState, GROUND, Parts};

/// A circuit at one setting of its taps and switches.
#[derive(Clone, Debug)]
pub(crate) struct Network {
    pub circuit: Arc<Circuit>,
    /// After a change to it, call [`Network::refresh`].
    pub control_state: ControlState,
    /// The branches that controls act on, ascending.
    pub controlled: Vec<usize>,
    /// Siemens, without loads and generators. The pattern is symmetric, and has room for those.
    pub y: Sparse<C>,
    /// The values of `y` without the controlled branches.
    fixed: Vec<C>,
    parts: Parts,
    /// The branches that are voltage sources.
    sources: Vec<usize>,
    /// Whether a source reaches each node.
    pub live: Vec<bool>,
}

/// Calls `add` for each entry of a primitive matrix that is not on ground.
#[inline]
pub(crate) fn stamp(nodes: &[usize], primitive: &Square, mut add: impl FnMut(usize, usize, C)) {
    let off_ground = || nodes.iter().enumerate().filter(|&(_, &node)| node != GROUND);
    for (a, &i) in off_ground() {
        for (b, &k) in off_ground() {
            add(i, k, primitive[(a, b)]);
        }
    }
}

fn add_branch(y: &mut Sparse<C>, branch: BranchAt<'_>, parts: Parts) {
    branch.each_entry(parts, |a, b, entry| {
        let (i, k) = (branch.connection.nodes[a], branch.connection.nodes[b]);
        if i != GROUND && k != GROUND {
            y.add(i, k, entry);
        }
    });
}

impl Network {
    pub fn new(circuit: Arc<Circuit>) -> Self {
        Self::assemble(circuit, Parts::All)
    }

    pub fn assemble(circuit: Arc<Circuit>, parts: Parts) -> Self {
        let control_state = circuit.initial_state.clone();
        let mut controlled: Vec<usize> =
            control_state.controls.iter().filter_map(|control| control.branch()).collect();
        controlled.sort_unstable();
        controlled.dedup();

        let ports = circuit.devices.iter().flat_map(|device| &device.ports);
        let ports: Vec<[usize; 2]> =
            ports.filter(|port| port.ends().count() == 2).map(|port| [port.plus, port.minus]).collect();
        let groups = circuit
            .branches
            .iter()
            .map(|branch| &branch.connection.nodes[..])
            .chain(ports.iter().map(|ends| &ends[..]));
        let (mut y, mut sources) = (Sparse::coupling(circuit.topology.nodes.len(), groups), Vec::new());
        for (index, branch) in circuit.branches.iter().enumerate() {
            sources.extend(branch.is_source().then_some(index));
            if controlled.binary_search(&index).is_err() {
                add_branch(&mut y, branch.at(&control_state.positions[index]), parts);
            }
        }

        let mut network = Self {
            circuit,
            control_state,
            controlled,
            fixed: y.values.clone(),
            y,
            parts,
            sources,
            live: Vec::new(),
        };
        network.refresh(true);
        network
    }

    pub fn branch(&self, index: usize) -> BranchAt<'_> {
        self.circuit.branches[index].at(&self.control_state.positions[index])
    }

    /// The tap of a transformer's winding, in steps from neutral.
    pub fn tap_steps(&self, branch: usize, winding: usize) -> Option<f64> {
        let tap = *self.control_state.positions[branch].taps.get(winding)?;
        Some(self.circuit.branches[branch].transformer()?.windings[winding].steps_at(tap))
    }

    /// Brings `y` up to date with the control state, and `live` too if something has `switched`.
    pub fn refresh(&mut self, switched: bool) {
        self.y.values.copy_from_slice(&self.fixed);
        for &index in &self.controlled {
            let branch = self.circuit.branches[index].at(&self.control_state.positions[index]);
            add_branch(&mut self.y, branch, self.parts);
        }
        if switched {
            self.live = self.reached(&self.y);
        }
        if switched && self.live.contains(&false) {
            self.live = self.reached(&self.with_devices());
        }
    }

    /// `y` with each load and generator as its rated admittance.
    pub fn with_devices(&self) -> Sparse<C> {
        let mut y = self.y.clone();
        for device in &self.circuit.devices {
            let rated = device.rated_admittance(device.power);
            device
                .ports
                .iter()
                .flat_map(|port| port.stamp())
                .for_each(|(i, k, sign)| y.add(i, k, sign * rated));
        }
        y
    }

    /// `y` times these voltages, but branch by branch, so that no admittance is lost in a sum with a far larger one.
    pub fn branch_currents(&self, voltages: &[C]) -> Vec<C> {
        let mut sums = vec![ZERO; voltages.len()];
        for index in 0..self.circuit.branches.len() {
            self.branch(index).each_current(voltages, |node, current| {
                if node != GROUND {
                    sums[node] += current;
                }
            });
        }
        sums
    }

    /// The nodes that a source reaches through the entries of `y`.
    pub fn reached(&self, y: &Sparse<C>) -> Vec<bool> {
        let [from_sources, from_currents] = self.injections();
        let mut reached: Vec<bool> =
            from_sources.iter().zip(from_currents).map(|(&a, b)| a != ZERO || b != ZERO).collect();
        self.circuit
            .held
            .iter()
            .filter(|held| held.angle.is_some())
            .for_each(|held| reached[held.node] = true);
        let mut frontier: Vec<usize> = (0..reached.len()).filter(|&node| reached[node]).collect();
        while let Some(node) = frontier.pop() {
            for (next, entry) in y.row(node) {
                if !reached[next] && entry != ZERO {
                    reached[next] = true;
                    frontier.push(next);
                }
            }
        }
        reached
    }

    /// Each node that a voltage source feeds, with the current that it would with its phases in the opposite order.
    pub fn negative_sequence_injections(&self) -> impl Iterator<Item = (usize, C)> {
        let of_source = |&index: &usize| {
            let source = self.branch(index);
            source.connection.nodes.iter().copied().zip(source.negative_sequence_injection())
        };
        self.sources.iter().flat_map(of_source).filter(|&(node, _)| node != GROUND)
    }

    /// The fixed currents into the nodes: those of the voltage sources, and those of the current sources.
    pub fn injections(&self) -> [Vec<C>; 2] {
        let [mut from_sources, mut from_currents] =
            [(); 2].map(|()| vec![ZERO; self.circuit.topology.nodes.len()]);
        for &index in &self.sources {
            let source = self.branch(index);
            let into =
                source.connection.nodes.iter().zip(source.injection()).filter(|&(&node, _)| node != GROUND);
            into.for_each(|(&node, current)| from_sources[node] += current);
        }
        for &(port, current) in &self.circuit.current_sources {
            port.ends().for_each(|(node, sign)| from_currents[node] += sign * current);
        }
        [from_sources, from_currents]
    }
}
