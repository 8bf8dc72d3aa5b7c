//! The states that are one switching away from the records.
//!
//! Each open tie closes one loop. It may be closed alone, or with one switch of that loop opened. A loop that the
//! records close may be open at one of its switches. A capacitor that has no control may be on or off. A switch may also be
//! open with all behind it on another feeder. Many records mark no switches, so any line of a loop may be asked too.

use std::collections::BTreeMap;
use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use super::supply::Supply;
use crate::base::linalg::abs;
use crate::grid::circuit::{
    Branch, BranchModel, Circuit, Connection, DisabledLine, GROUND, LineRecord, Nodes, Position,
};
use crate::grid::flow::State;
use crate::grid::network::Network;
use crate::with_feeder::calibration::sections::line_impedance;
use crate::with_feeder::calibration::tree::{Tree, bus_at};
use crate::with_feeder::wls::{Assumptions, CutOff};

/// A line with no code and under so many ohms stands for a switch. OpenDSS gives one a seventh of that.
const MOST_SWITCH_OHMS: f64 = 0.01;

/// A line or a capacitor that may not be as recorded.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Movable {
    pub branch: usize,
    pub recorded: Position,
    pub other: Position,
    /// What it then cuts off. With none, a tie takes over its load.
    pub cut_off: Option<Arc<CutOff>>,
    /// The lines that could as well be the open one, since no meter lies between.
    pub alike: Vec<usize>,
}

/// Which closed lines of a loop may be open.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::with_feeder::calibration) enum Opening {
    Switches,
    AnyLine,
}

#[derive(Default)]
pub(in crate::with_feeder::calibration) struct Candidates {
    pub(super) movables: Vec<Movable>,
    /// Each switching, as the movables that it moves.
    pub(super) switchings: Vec<SmallVec<[usize; 2]>>,
    /// Each open line, with its recorded impedance.
    ties: Vec<(usize, BranchModel)>,
}

fn is_live(state: &State, node: usize) -> bool {
    state.network.live.get(node) == Some(&true)
}

/// The same feeder with each disabled line between live nodes as an open one, after its other branches. The voltages
/// stay, since an open line changes none.
pub(in crate::with_feeder::calibration) fn with_disabled_ties(state: &State) -> State {
    with_same_voltages(state, circuit_with_ties(state))
}

fn circuit_with_ties(state: &State) -> Circuit {
    let (topology, mut circuit) = (state.topology(), state.frozen());
    let nodes_of = |line: &DisabledLine| -> Option<Nodes> {
        let ends =
            line.ends.iter().flat_map(|(bus, numbers)| numbers.iter().map(move |&number| (bus, number)));
        ends.map(|(bus, number)| topology.find_node(*topology.bus_index.get(bus)?, number))
            .map(|node| node.filter(|&node| node == GROUND || is_live(state, node)))
            .collect()
    };

    for line in std::mem::take(&mut circuit.disabled_lines) {
        let Some(nodes) = nodes_of(&line) else {
            circuit.disabled_lines.push(line);
            continue;
        };
        let (branch, phases) = (circuit.branches.len(), nodes.len() / 2);
        let position = Position { open: (0..nodes.len()).collect(), ..Position::default() };
        let connection = Connection { nodes, terminals: 2, phases };
        circuit.add_branch(Branch { name: line.name, connection, model: line.model }, position);
        circuit.line_records.push(LineRecord {
            branch,
            code: "".into(),
            length: 1.0,
            normal_amps: line.normal_amps,
        });
    }
    circuit
}

fn with_same_voltages(state: &State, circuit: Circuit) -> State {
    State {
        network: Network::new(circuit.into()),
        voltages: state.voltages.clone(),
        powers: state.powers.clone(),
    }
}

pub(super) fn is_switch(state: &State, branch: usize) -> bool {
    let has_no_code = state.circuit().line_record(branch).is_some_and(|record| record.code.is_empty());
    has_no_code && line_impedance(state, branch).is_some_and(|ohms| abs(ohms[(0, 0)]) < MOST_SWITCH_OHMS)
}

/// The buses on the way from one bus to another, but for the one that is nearest the source.
fn buses_of_loop(tree: &Tree, ends: [usize; 2]) -> Vec<usize> {
    let upward = |from: usize, to: usize| {
        std::iter::successors(Some(from), |&bus| tree.parents[bus])
            .take_while(move |&bus| !tree.is_behind(to, bus))
    };
    upward(ends[0], ends[1]).chain(upward(ends[1], ends[0])).collect()
}

impl Candidates {
    /// Of a feeder that has its [disabled ties](with_disabled_ties).
    pub fn new(state: &State, assumptions: &Assumptions, opening: Opening) -> Self {
        let (circuit, tree, mut all) =
            (state.circuit(), Tree::new(state, &assumptions.placements), Self::default());
        let is_open = |branch: usize| !state.network.branch(branch).position.open.is_empty();
        let phases = |branch: usize| circuit.branches[branch].connection.phases;

        // The current of a metered branch is worked out from an admittance that stands still.
        let metered = assumptions.placements.meters.iter().filter_map(|own| Some(own.flow.as_ref()?.branch));
        let held = Vec::from_iter(metered.chain(assumptions.taps.iter().map(|tap| tap.branch)));
        let can_move = |branch: &usize| {
            let mut nodes = circuit.branches[*branch].connection.nodes.iter();
            !held.contains(branch) && nodes.all(|&node| node == GROUND || is_live(state, node))
        };

        let lines = || circuit.line_records.iter().map(|record| record.branch).filter(can_move);
        let closed_lines = Vec::from_iter(lines().filter(|&line| !is_open(line)));
        let switches = Vec::from_iter(closed_lines.iter().copied().filter(|&line| is_switch(state, line)));
        let may_open = if opening == Opening::AnyLine { &closed_lines } else { &switches };
        for link in lines().filter(|&line| is_open(line) || tree.direction(state, line).is_none()) {
            let [Some(first), Some(second)] = [0, 1].map(|terminal| bus_at(state, link, terminal)) else {
                continue;
            };
            let around = buses_of_loop(&tree, [first, second]);
            let far_bus =
                |line: usize| tree.direction(state, line).and_then(|[_, far]| bus_at(state, line, far));
            let is_in_loop = |&line: &usize| {
                line == link
                    || (far_bus(line).is_some_and(|bus| around.contains(&bus))
                        && phases(line) <= phases(link))
            };

            let closed: SmallVec<[usize; 2]> = if is_open(link) { smallvec![link] } else { smallvec![] };
            all.add(state, &closed);
            all.ties.extend(closed.iter().map(|&tie| (tie, circuit.branches[tie].model.clone())));

            // Lines with the same meters behind them, on the same side of the loop, are one place to open it.
            let mut places = BTreeMap::<_, Vec<usize>>::new();
            for line in may_open.iter().copied().filter(is_in_loop) {
                let behind = |bus: usize| (tree.is_behind(first, bus), tree.meters_behind(bus).len());
                places.entry(far_bus(line).map(behind)).or_default().push(line);
            }
            places.values().for_each(|lines| all.add_openings(state, &closed, lines));
        }

        let is_bank = |branch: &usize| {
            matches!(circuit.branches[*branch].model, BranchModel::Capacitor { shunt: true, .. })
        };
        (0..circuit.branches.len()).filter(is_bank).filter(can_move).for_each(|bank| all.add(state, &[bank]));

        let supply = Supply::new(state, &tree);
        for movable in
            switches.iter().filter_map(|&switch| Movable::cutting_off(state, &tree, &supply, switch))
        {
            all.switchings.push(smallvec![all.movables.len()]);
            all.movables.push(movable);
        }
        all
    }

    /// A calibrated feeder with its ties as recorded. One that was wrongly taken as closed may have been given so many ohms that it is
    /// as good as open.
    pub(super) fn with_recorded_ties(&self, state: &State) -> State {
        let mut circuit = circuit_with_ties(state);
        self.ties.iter().for_each(|(tie, model)| circuit.branches[*tie].model = model.clone());
        with_same_voltages(state, circuit)
    }

    pub fn count(&self) -> usize {
        self.switchings.len()
    }

    /// Each switch among some `lines`, or else the first of them for all, to be opened as a tie is `closed`.
    fn add_openings(&mut self, state: &State, closed: &[usize], lines: &[usize]) {
        let switches = Vec::from_iter(lines.iter().copied().filter(|&line| is_switch(state, line)));
        switches.iter().for_each(|&switch| self.add(state, &[closed, &[switch]].concat()));

        if let ([], &[first, ref alike @ ..]) = (&switches[..], lines) {
            self.add(state, &[closed, &[first]].concat());
            self.movables
                .iter_mut()
                .filter(|own| own.branch == first)
                .for_each(|own| own.alike = alike.to_vec());
        }
    }

    fn add(&mut self, state: &State, branches: &[usize]) {
        let switching = SmallVec::from_iter(branches.iter().map(|&branch| {
            self.movables.iter().position(|own| own.branch == branch).unwrap_or_else(|| {
                self.movables.push(Movable::new(state, branch));
                self.movables.len() - 1
            })
        }));
        if !switching.is_empty() && !self.switchings.contains(&switching) {
            self.switchings.push(switching);
        }
    }
}

impl Movable {
    fn new(state: &State, branch: usize) -> Self {
        let own = state.network.branch(branch);
        let (recorded, mut other) = (own.position.clone(), own.position.clone());
        if !is_closed(&recorded) {
            other.open.clear();
            other.steps_in_service.fill(true);
        } else if recorded.steps_in_service.is_empty() {
            other.switch(own.connection, 0, true);
        } else {
            other.steps_in_service.fill(false);
        }
        Self { branch, recorded, other, cut_off: None, alike: Vec::new() }
    }

    /// A switch that opens with no tie of this feeder closed. None unless there are meters on both of its sides.
    fn cutting_off(state: &State, tree: &Tree, supply: &Supply, branch: usize) -> Option<Self> {
        let ([near, far], own) = (tree.direction(state, branch)?, state.network.branch(branch));
        let behind = tree.meters_behind(bus_at(state, branch, far)?).len();
        if behind == 0 || behind == tree.meters().len() {
            return None;
        }

        let (recorded, mut other) = (own.position.clone(), own.position.clone());
        other.switch(own.connection, near, true);
        let part = CutOff { nodes: supply.beyond(branch, &other.open), is_outage: false };
        Some(Self { branch, recorded, other, cut_off: Some(Arc::new(part)), alike: Vec::new() })
    }

    /// Whether a network has it in its other position. None has a part cut off.
    pub fn is_moved_in(&self, network: &Network) -> bool {
        self.cut_off.is_none() && *network.branch(self.branch).position != self.recorded
    }

    pub fn is_bank(&self) -> bool {
        !self.recorded.steps_in_service.is_empty()
    }
}

/// Whether a line is closed, or a capacitor is on.
pub(super) fn is_closed(position: &Position) -> bool {
    position.open.is_empty() && (position.steps_in_service.is_empty() || position.bank_steps() > 0.0)
}
