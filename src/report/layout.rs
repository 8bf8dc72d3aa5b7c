//! Each node's phase and distance from the head.

use std::collections::VecDeque;

use crate::base::linalg::abs;
use crate::grid::flow::State;

pub(crate) struct Layout {
    /// For each node: its number on a three-phase bus, and elsewhere the phase that feeds it.
    pub phases: Vec<u32>,
    /// For each bus: the buses between it and the head, and the one before it.
    pub depths: Vec<usize>,
    pub parents: Vec<Option<usize>>,
}

impl Layout {
    pub fn new(state: &State) -> Self {
        let (circuit, y) = (state.circuit(), &state.network.y);
        let mut phases: Vec<u32> = circuit.topology.nodes.iter().map(|node| node.number).collect();
        let (mut depths, mut parents) =
            (vec![usize::MAX; circuit.topology.buses.len()], vec![None; circuit.topology.buses.len()]);
        let mut queue: VecDeque<usize> =
            circuit.head().iter().take(1).map(|&node| circuit.topology.nodes[node].bus).collect();
        queue.iter().for_each(|&head| depths[head] = 0);
        while let Some(bus) = queue.pop_front() {
            let own = &circuit.topology.buses[bus].nodes;
            for &node in
                own.iter().filter(|_| (1..=3).any(|number| circuit.topology.find_node(bus, number).is_none()))
            {
                let feeding = y.row(node).filter(|&(other, _)| {
                    Some(circuit.topology.nodes[other].bus) == parents[bus] && phases[other] <= 3
                });
                let strongest = feeding.max_by(|a, b| abs(a.1).total_cmp(&abs(b.1)));
                phases[node] =
                    strongest.filter(|_| phases[node] <= 3).map_or(phases[node], |(other, _)| phases[other]);
            }
            for next in own
                .iter()
                .flat_map(|&node| y.row(node))
                .filter(|&(_, y)| abs(y) > 0.0)
                .map(|(other, _)| circuit.topology.nodes[other].bus)
            {
                if depths[next] == usize::MAX {
                    (depths[next], parents[next]) = (depths[bus] + 1, Some(bus));
                    queue.push_back(next);
                }
            }
        }
        Self { phases, depths, parents }
    }
}
