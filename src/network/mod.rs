//! The compound admittance matrix of a circuit, over all its nodes.

mod no_load;
mod reduced;

use std::collections::BTreeMap;
use std::sync::Arc;

pub(crate) use no_load::NoLoad;
pub(crate) use reduced::Reduced;

use crate::circuit::{Branch, Circuit, Control, GROUND, Parts};
use crate::linalg::{C, Sparse, Square, ZERO};

/// A circuit at one setting of its taps and switches.
#[derive(Clone, Debug)]
pub(crate) struct Network {
    pub circuit: Arc<Circuit>,
    /// The present state of the branches that controls act on.
    pub movable: BTreeMap<usize, Branch>,
    /// Siemens, without loads and generators. The pattern is symmetric, and has room for those.
    pub y: Sparse<C>,
    /// The values of `y` without the movable branches.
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

fn add_branch(y: &mut Sparse<C>, branch: &Branch, parts: Parts) {
    branch.each_entry(parts, |a, b, entry| {
        let (i, k) = (branch.nodes[a], branch.nodes[b]);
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
        let controlled = circuit.controls.iter().map(Control::branch);
        let movable: BTreeMap<_, _> =
            controlled.map(|index| (index, circuit.branches[index].clone())).collect();
        let ports = circuit.devices.iter().flat_map(|device| &device.ports);
        let ports: Vec<[usize; 2]> =
            ports.filter(|port| port.ends().count() == 2).map(|port| [port.plus, port.minus]).collect();
        let groups =
            circuit.branches.iter().map(|branch| &branch.nodes[..]).chain(ports.iter().map(|ends| &ends[..]));
        let (mut y, mut sources) = (Sparse::coupling(circuit.nodes.len(), groups), Vec::new());
        for (index, branch) in circuit.branches.iter().enumerate() {
            sources.extend(branch.is_source().then_some(index));
            if !movable.contains_key(&index) {
                add_branch(&mut y, branch, parts);
            }
        }
        let mut network =
            Self { circuit, movable, fixed: y.values.clone(), y, parts, sources, live: Vec::new() };
        network.refresh(true);
        network
    }

    pub fn branch(&self, index: usize) -> &Branch {
        self.movable.get(&index).unwrap_or(&self.circuit.branches[index])
    }

    /// Brings `y` up to date with `movable`, and `live` too if something has `switched`.
    pub fn refresh(&mut self, switched: bool) {
        self.y.values.copy_from_slice(&self.fixed);
        for branch in self.movable.values() {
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

    /// The fixed currents into the nodes: those of the voltage sources, and those of the current sources.
    pub fn injections(&self) -> [Vec<C>; 2] {
        let [mut from_sources, mut from_currents] = [(); 2].map(|()| vec![ZERO; self.circuit.nodes.len()]);
        for &index in &self.sources {
            let source = self.branch(index);
            let into = source.nodes.iter().zip(source.injection()).filter(|&(&node, _)| node != GROUND);
            into.for_each(|(&node, current)| from_sources[node] += current);
        }
        for &(port, current) in &self.circuit.current_sources {
            port.ends().for_each(|(node, sign)| from_currents[node] += sign * current);
        }
        [from_sources, from_currents]
    }
}
