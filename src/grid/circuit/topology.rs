//! What is connected to what: buses, nodes, ports, and the nodes of each branch. No impedance and no tap.

use compact_str::{CompactString, ToCompactString};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::base::error::{Diagnostic, Result, did_you_mean};
use crate::base::linalg::Phasor;

/// The node index of ground.
pub(crate) const GROUND: usize = usize::MAX;

pub(crate) type Nodes = SmallVec<[usize; 8]>;

/// A pair of nodes with a voltage across them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Port {
    pub plus: usize,
    pub minus: usize,
}

impl Port {
    /// Calls `visit` with the row, the column and the sign at which a term between two ports enters a nodal matrix.
    #[inline(always)]
    pub fn each_pair(self, columns: Self, mut visit: impl FnMut(usize, usize, f64)) {
        for (i, row_sign) in self.ends() {
            for (k, column_sign) in columns.ends() {
                visit(i, k, row_sign * column_sign);
            }
        }
    }

    pub fn to_ground(node: usize) -> Self {
        Self { plus: node, minus: GROUND }
    }

    #[inline(always)]
    pub fn across<Z: Phasor>(self, voltages: &[Z]) -> Z {
        let plus = voltages.get(self.plus).copied().unwrap_or_default();
        match voltages.get(self.minus) {
            Some(&minus) => plus - minus,
            None => plus,
        }
    }

    /// The nodes other than ground, each with its sign in the port's voltage.
    #[inline(always)]
    pub fn ends(self) -> impl Iterator<Item = (usize, f64)> + Clone {
        [(self.plus, 1.0), (self.minus, -1.0)].into_iter().filter(|&(node, _)| node != GROUND)
    }

    /// The places and signs at which an admittance across the port enters a nodal matrix.
    #[inline(always)]
    pub fn stamp(self) -> impl Iterator<Item = (usize, usize, f64)> {
        self.ends().flat_map(move |(i, a)| self.ends().map(move |(k, b)| (i, k, a * b)))
    }

    /// The same port under another numbering of the nodes.
    pub fn renumbered(self, place: &[usize]) -> Self {
        let new = |node: usize| place.get(node).copied().unwrap_or(GROUND);
        Self { plus: new(self.plus), minus: new(self.minus) }
    }

    /// The same port with its ends in a fixed order, so that `bus.1.2` equals `bus.2.1`.
    pub fn unsigned(self) -> Self {
        Self { plus: self.plus.min(self.minus), minus: self.plus.max(self.minus) }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Bus {
    pub name: CompactString,
    /// Line to neutral; zero where the feeder gives none.
    pub base_volts: f64,
    pub position: Option<[f64; 2]>,
    /// In order of first use.
    pub nodes: SmallVec<[usize; 4]>,
}

impl Bus {
    /// Its base volts, if it has any.
    pub fn base(&self) -> Option<f64> {
        Some(self.base_volts).filter(|&base| base > 1e-30 && base.is_finite())
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Node {
    pub bus: usize,
    pub number: u32,
}

/// The nodes that a branch joins.
#[derive(Clone, Debug)]
pub(crate) struct Connection {
    /// The node of every conductor, terminal by terminal.
    pub nodes: Nodes,
    pub terminals: usize,
    pub phases: usize,
}

impl Connection {
    /// How many conductors a terminal has.
    pub fn conductors(&self) -> usize {
        self.nodes.len() / self.terminals
    }

    pub fn terminal(&self, terminal: usize) -> &[usize] {
        &self.nodes[terminal * self.conductors()..][..self.conductors()]
    }
}

/// The buses and their nodes.
#[derive(Clone, Debug, Default)]
pub(crate) struct Topology {
    pub buses: Vec<Bus>,
    pub bus_index: FxHashMap<CompactString, usize>,
    pub nodes: Vec<Node>,
}

impl Topology {
    /// The bus of this lower-case name, created if need be.
    pub fn bus(&mut self, name: &str) -> usize {
        self.bus_index.get(name).copied().unwrap_or_else(|| {
            self.bus_index.insert(name.into(), self.buses.len());
            self.buses.push(Bus {
                name: name.into(),
                base_volts: 0.0,
                position: None,
                nodes: SmallVec::new(),
            });
            self.buses.len() - 1
        })
    }

    /// The node of this number on a bus, created if need be.
    pub fn node(&mut self, bus: usize, number: u32) -> usize {
        self.find_node(bus, number).unwrap_or_else(|| {
            self.buses[bus].nodes.push(self.nodes.len());
            self.nodes.push(Node { bus, number });
            self.nodes.len() - 1
        })
    }

    pub fn find_node(&self, bus: usize, number: u32) -> Option<usize> {
        if number == 0 {
            return Some(GROUND);
        }
        self.buses[bus].nodes.iter().copied().find(|&node| self.nodes[node].number == number)
    }

    /// The nodes of these buses and ports, ascending.
    pub fn nodes_named(&self, names: &[impl AsRef<str>]) -> Result<Vec<usize>> {
        let mut nodes = Vec::new();
        for name in names.iter().map(AsRef::as_ref) {
            match (self.bus_index.get(name.to_lowercase().as_str()), self.find_port(name)) {
                (Some(&bus), _) => nodes.extend(&self.buses[bus].nodes),
                (_, Some(port)) => nodes.extend(port.ends().map(|(node, _)| node)),
                _ => {
                    let help = did_you_mean(name, self.buses.iter().map(|bus| bus.name.as_str()));
                    return Err(Diagnostic::error(format!("the feeder has no bus or node `{name}`"))
                        .help(help)
                        .into());
                }
            }
        }
        nodes.sort_unstable();
        nodes.dedup();
        Ok(nodes)
    }

    pub fn bus_of(&self, node: usize) -> &Bus {
        &self.buses[self.nodes[node].bus]
    }

    pub fn node_name(&self, node: usize) -> String {
        [&self.bus_of(node).name, ".", &self.nodes[node].number.to_compact_string()].concat()
    }

    /// `bus.1` or `bus.1.2`. The port must not have ground at both ends.
    pub fn port_name(&self, port: Port) -> String {
        match (port.plus, port.minus) {
            (node, GROUND) => self.node_name(node),
            (GROUND, node) => format!("{}.0.{}", self.bus_of(node).name, self.nodes[node].number),
            (plus, minus) => format!("{}.{}", self.node_name(plus), self.nodes[minus].number),
        }
    }

    /// The port that `bus.1` or `bus.1.2` names, in any letter case.
    pub fn find_port(&self, name: &str) -> Option<Port> {
        let name = name.trim().to_lowercase();
        let mut parts = name.split('.');
        let bus = *self.bus_index.get(parts.next()?)?;
        let node = |number: &str| self.find_node(bus, number.parse().ok()?);
        let port = Port { plus: node(parts.next()?)?, minus: parts.next().map_or(Some(GROUND), node)? };
        (parts.next().is_none() && port.plus != port.minus).then_some(port)
    }
}
