//! Kron reduction to the nodes that matter, as far as it keeps the matrix sparse.

use smallvec::SmallVec;

use super::{Network, stamp};
use crate::base::linalg::{C, ONE, Sparse, Square, ZERO, breadth_first};
use crate::grid::circuit::{GROUND, Port};

/// How much stiffer than its bus the source is that stands in for an ideal slack.
const SLACK_STIFFNESS: f64 = 1e8;

/// The live network without the leaves and chains that carry no load. Exact at the nodes that remain.
pub(crate) struct Reduced {
    /// The original node of each remaining one, from the source outward, so that solvers pass through memory in order.
    pub nodes: Vec<usize>,
    /// The new index of each original node; [`GROUND`] if it is dead or eliminated.
    pub place: Vec<usize>,
    pub y: Sparse<C>,
    /// As [`Network::injections`].
    pub from_sources: Vec<C>,
    pub from_currents: Vec<C>,
    /// In their order: each eliminated node, with its voltage as a sum over the nodes that were then left.
    eliminated: Vec<(usize, Row)>,
}

type Row = Vec<(usize, C)>;
type Rows = Vec<Row>;

impl Reduced {
    /// Keeps the `wanted` nodes, and those of sources, loads, generators and controlled branches.
    pub fn new(network: &Network, wanted: impl IntoIterator<Item = usize>) -> Self {
        let (circuit, order) = (&network.circuit, network.y.order());
        let [mut from_sources, from_currents] = network.injections();
        let mut rows: Rows = (0..order)
            .map(|i| network.y.row(i).filter(|&(k, _)| network.live[i] && network.live[k]).collect())
            .collect();
        for held in &circuit.held {
            let Some(angle) = held.angle else { continue };
            let stiff = SLACK_STIFFNESS * network.y.get(held.node, held.node);
            add(&mut rows[held.node], held.node, stiff);
            from_sources[held.node] += stiff * C::from_polar(held.volts, angle);
        }
        let mut keep: Vec<bool> =
            (0..order).map(|i| from_sources[i] != ZERO || from_currents[i] != ZERO).collect();
        let loaded =
            circuit.devices.iter().flat_map(|device| &device.ports).flat_map(|port| [port.plus, port.minus]);
        let controlled = network
            .controlled
            .iter()
            .flat_map(|&index| circuit.branches[index].connection.nodes.iter().copied());
        wanted
            .into_iter()
            .chain(loaded)
            .chain(controlled)
            .filter(|&node| node != GROUND)
            .for_each(|node| keep[node] = true);

        // A bus with at most two neighbours goes without making the rest denser.
        let mut eliminated = Vec::new();
        let mut pending: Vec<usize> = (0..circuit.topology.buses.len()).collect();
        while let Some(bus) = pending.pop() {
            let own = &circuit.topology.buses[bus].nodes;
            let spare: Vec<usize> =
                own.iter().copied().filter(|&node| !keep[node] && !rows[node].is_empty()).collect();
            let most = if own.iter().any(|&node| keep[node]) { 1 } else { 2 };
            let mut neighbours = Vec::new();
            for other in own.iter().flat_map(|&node| &rows[node]).map(|&(k, _)| circuit.topology.nodes[k].bus)
            {
                if spare.is_empty() || neighbours.len() > most {
                    break;
                }
                if other != bus && !neighbours.contains(&other) {
                    neighbours.push(other);
                }
            }
            let before = eliminated.len();
            if neighbours.len() <= most {
                eliminated.extend(spare.iter().filter_map(|&node| Some((node, eliminate(&mut rows, node)?))));
            }
            if eliminated.len() > before {
                pending.extend(neighbours);
            }
        }

        let mut nodes = breadth_first(order, 0..order, |node| rows[node].iter().map(|&(k, _)| k));
        nodes.retain(|&node| !rows[node].is_empty());
        let mut place = vec![GROUND; order];
        nodes.iter().enumerate().for_each(|(new, &old)| place[old] = new);
        let entries = nodes.iter().flat_map(|&i| rows[i].iter().map(move |&(k, y)| (i, k, y)));
        let entries: Vec<_> = entries.map(|(i, k, y)| (place[i], place[k], y)).collect();
        let remaining = |values: &[C]| nodes.iter().map(|&node| values[node]).collect();
        let (from_sources, from_currents) = (remaining(&from_sources), remaining(&from_currents));
        Self {
            y: Sparse::from_entries(nodes.len(), &entries),
            nodes,
            place,
            from_sources,
            from_currents,
            eliminated,
        }
    }

    /// For each original node, its voltage as a sum over remaining ones, by their ascending new index. It is empty
    /// for a dead node.
    pub fn weights(&self) -> Rows {
        let own = |&place: &usize| Vec::from_iter((place != GROUND).then_some((place, ONE)));
        let mut all: Rows = self.place.iter().map(own).collect();
        for (node, row) in self.eliminated.iter().rev() {
            let mut sum = Row::new();
            for &(other, factor) in row {
                all[other].iter().for_each(|&(place, weight)| add(&mut sum, place, factor * weight));
            }
            sum.sort_unstable_by_key(|&(place, _)| place);
            all[*node] = sum;
        }
        all
    }

    pub fn port(&self, port: Port) -> Port {
        port.renumbered(&self.place)
    }

    /// The values of the remaining nodes among those of all.
    pub fn pick(&self, values: &[C]) -> Vec<C> {
        self.nodes.iter().map(|&node| values[node]).collect()
    }

    /// Calls `add` for the entries of a primitive matrix on these original nodes, in the new numbering.
    pub fn stamp(&self, nodes: &[usize], primitive: &Square, add: impl FnMut(usize, usize, C)) {
        let nodes: SmallVec<[usize; 12]> =
            nodes.iter().map(|&node| self.port(Port::to_ground(node)).plus).collect();
        stamp(&nodes, primitive, add);
    }
}

fn add(row: &mut Vec<(usize, C)>, column: usize, value: C) {
    match row.iter_mut().find(|(k, _)| *k == column) {
        Some((_, entry)) => *entry += value,
        None => row.push((column, value)),
    }
}

/// `Y_ik -= Y_in Y_nk / Y_nn`. Gives the weights `-Y_nk / Y_nn`, unless the pivot is too small against its row to be trusted.
fn eliminate(rows: &mut Rows, node: usize) -> Option<Row> {
    let pivot = rows[node].iter().find(|&&(k, _)| k == node).map_or(ZERO, |&(_, y)| y);
    if rows[node].iter().any(|(_, y)| y.l1_norm() >= 1e5 * pivot.l1_norm()) {
        return None;
    }
    let mut own = std::mem::take(&mut rows[node]);
    own.retain(|&(k, _)| k != node);
    for &(i, _) in &own {
        let Some(at) = rows[i].iter().position(|&(k, _)| k == node) else { continue };
        let factor = rows[i].swap_remove(at).1 / pivot;
        own.iter().for_each(|&(k, y)| add(&mut rows[i], k, -factor * y));
    }

    let scale = -pivot.inv();
    own.iter_mut().for_each(|(_, y)| *y *= scale);
    Some(own)
}
