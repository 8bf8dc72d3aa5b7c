//! Which node supplies which, conductor by conductor, and so what an open branch cuts off.

use crate::grid::circuit::{BranchModel, GROUND};
use crate::grid::flow::State;
use crate::with_feeder::calibration::tree::{Tree, bus_at};

/// One conductor of a branch toward the source, with a node that it supplies.
#[derive(Clone, Copy)]
pub(super) struct Link {
    pub branch: usize,
    /// Its place among all conductors of the branch.
    pub conductor: usize,
    pub near: usize,
    pub far: usize,
}

pub(super) struct Supply {
    /// From the source outward.
    pub links: Vec<Link>,
    nodes: usize,
}

impl Supply {
    pub fn new(state: &State, tree: &Tree) -> Self {
        let mut links = Vec::new();
        for (index, branch) in state.circuit().branches.iter().enumerate() {
            let Some([near, far]) = tree.direction(state, index) else { continue };
            let (connection, open) = (&branch.connection, &state.network.branch(index).position.open);
            let count = connection.conductors();

            // One winding of a delta, or of a centre tap, needs every conductor on its other side.
            let mixes = match &branch.model {
                BranchModel::Transformer(own) => own.phases == 1 || own.windings.iter().any(|own| own.delta),
                _ => false,
            };
            let is_closed = |conductor: &usize| open.iter().all(|own| own % count != conductor % count);
            let is_far =
                |conductor: &usize| bus_at(state, index, conductor / count) == bus_at(state, index, far);
            for conductor in (near * count..(near + 1) * count).filter(is_closed) {
                let supplied = (0..connection.nodes.len()).filter(is_far);
                for other in supplied.filter(|other| mixes || other % count == conductor % count) {
                    let [near, far] = [conductor, other].map(|own| connection.nodes[own]);
                    let link = Link { branch: index, conductor, near, far };
                    links.extend((near != GROUND && far != GROUND).then_some(link));
                }
            }
        }

        links.sort_by_key(|link| tree.place(state.topology().nodes[link.far].bus));
        Self { links, nodes: state.topology().nodes.len() }
    }

    /// The nodes that some conductors of a branch supply, ascending.
    pub fn beyond(&self, branch: usize, conductors: &[usize]) -> Vec<usize> {
        let mut is_beyond = vec![false; self.nodes];
        for link in &self.links {
            is_beyond[link.far] |=
                is_beyond[link.near] || (link.branch == branch && conductors.contains(&link.conductor));
        }
        (0..self.nodes).filter(|&node| is_beyond[node]).collect()
    }

    /// Whether each node is one of these, or supplies one.
    pub fn toward(&self, nodes: impl Iterator<Item = usize>) -> Vec<bool> {
        let mut supplies = vec![false; self.nodes];
        nodes.for_each(|node| supplies[node] = true);
        self.links.iter().rev().for_each(|link| supplies[link.near] |= supplies[link.far]);
        supplies
    }
}
