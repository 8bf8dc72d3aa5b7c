//! The buses as a tree from the source outward, and the meters behind each. A loop is cut where it closes.

use crate::base::linalg::breadth_first;
use crate::grid::circuit::GROUND;
use crate::grid::flow::State;
use crate::with_feeder::placement::Placements;

pub(super) struct Tree {
    pub parents: Vec<Option<usize>>,
    /// The buses that a source reaches, each before those behind it, which follow it without a break.
    pub order: Vec<usize>,
    /// Where each bus stands in `order`, and how many buses lie behind it, itself included.
    places: Vec<usize>,
    sizes: Vec<usize>,
    /// The meters that have a place, in the same order, each with its bus.
    meters: Vec<(usize, usize)>,
}

/// The bus at a terminal of a branch; none if the terminal is on ground.
pub(super) fn bus_at(state: &State, branch: usize, terminal: usize) -> Option<usize> {
    let nodes = state.circuit().branches[branch].connection.terminal(terminal);
    nodes.iter().find(|&&node| node != GROUND).map(|&node| state.topology().nodes[node].bus)
}

/// The buses next to each bus, through branches that carry current.
pub(super) fn neighbours(state: &State) -> Vec<Vec<usize>> {
    let mut neighbours = vec![Vec::new(); state.topology().buses.len()];
    for (index, branch) in state.circuit().branches.iter().enumerate() {
        let is_open = state.network.branch(index).position.open.len() >= branch.connection.phases;
        let mut buses =
            (0..branch.connection.terminals).filter_map(|terminal| bus_at(state, index, terminal));
        let Some(first) = buses.next().filter(|_| !is_open) else { continue };
        for other in buses.filter(|&other| other != first) {
            neighbours[first].push(other);
            neighbours[other].push(first);
        }
    }
    neighbours
}

impl Tree {
    pub fn new(state: &State, placements: &Placements) -> Self {
        let (topology, neighbours) = (state.topology(), neighbours(state));
        let count = neighbours.len();
        let root = state.circuit().head().first().map(|&node| topology.nodes[node].bus);
        let by_distance = breadth_first(count, root, |bus| neighbours[bus].iter().copied());

        let mut parents = vec![None; count];
        for &bus in &by_distance {
            for &next in neighbours[bus].iter().filter(|&&next| Some(next) != root) {
                parents[next].get_or_insert(bus);
            }
        }

        let mut sizes = vec![1; count];
        for &bus in by_distance.iter().rev() {
            if let Some(parent) = parents[bus] {
                sizes[parent] += sizes[bus];
            }
        }

        // Each bus takes the next free stretch within its parent's.
        let (mut places, mut taken) = (vec![usize::MAX; count], vec![1; count]);
        let mut order = by_distance.clone();
        for &bus in &by_distance {
            places[bus] = parents[bus].map_or(0, |parent| {
                taken[parent] += sizes[bus];
                places[parent] + taken[parent] - sizes[bus]
            });
            order[places[bus]] = bus;
        }

        let placed = placements.meters.iter().enumerate().filter_map(|(meter, placement)| {
            let (node, _) = placement.ports.first()?.ends().next()?;
            Some((meter, topology.nodes[node].bus))
        });
        let mut meters: Vec<_> = placed.collect();
        meters.sort_by_key(|&(_, bus)| places[bus]);
        Self { parents, order, places, sizes, meters }
    }

    /// Every meter that has a place, with its bus.
    pub fn meters(&self) -> &[(usize, usize)] {
        &self.meters
    }

    /// The meters at a bus or behind it, each with its own bus.
    pub fn meters_behind(&self, bus: usize) -> &[(usize, usize)] {
        let before = |place: usize| self.meters.partition_point(|&(_, own)| self.places[own] < place);
        &self.meters[before(self.places[bus])..before(self.places[bus].saturating_add(self.sizes[bus]))]
    }

    pub fn meters_outside(&self, bus: usize) -> impl Iterator<Item = &(usize, usize)> {
        self.meters.iter().filter(move |&&(_, own)| !self.is_behind(own, bus))
    }

    /// Whether a bus is `root`, or is supplied through it.
    pub fn is_behind(&self, bus: usize, root: usize) -> bool {
        self.places[bus].checked_sub(self.places[root]).is_some_and(|after| after < self.sizes[root])
    }

    /// Where a bus stands in [`Self::order`].
    pub fn place(&self, bus: usize) -> usize {
        self.places[bus]
    }

    pub fn is_reached(&self, bus: usize) -> bool {
        self.places[bus] != usize::MAX
    }

    /// A branch's terminal toward the source and the one away from it; none if it is no link of the tree.
    pub fn direction(&self, state: &State, branch: usize) -> Option<[usize; 2]> {
        let terminals = 0..state.circuit().branches[branch].connection.terminals;
        let pairs = terminals.clone().flat_map(|near| terminals.clone().map(move |far| [near, far]));
        pairs.into_iter().find(|&[near, far]| {
            let parent = bus_at(state, branch, far).and_then(|bus| self.parents[bus]);
            parent.is_some() && parent == bus_at(state, branch, near)
        })
    }
}
