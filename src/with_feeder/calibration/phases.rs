//! The laterals and customers that could be on another phase than the record says, and how they are moved.
//!
//! A move *turns* the phases at the point of supply by one or two places, 1 to 2 to 3. Nodes behind a lateral keep
//! their numbers.

use std::f64::consts::TAU;

use super::sections::Section;
use super::tree::{Tree, bus_at};
use crate::base::linalg::{C, abs};
use crate::exports::Phase;
use crate::grid::circuit::{BranchModel, Circuit, GROUND, Port};
use crate::grid::flow::State;
use crate::readings::faults::gate::Weight;
use crate::with_feeder::placement::{Injection, Placement};
use crate::with_feeder::wls::{Assumptions, Inputs};

/// How the evidence for a phase is weighed.
struct Settings {
    /// The share of records that are taken to be wrong before any reading. Utilities report from 2 to 15 %.
    wrong_share: f64,
    /// That counts as much as this many records that the readings have settled.
    stated_weight: f64,
    /// The record is left only for a phase that is this likely.
    certainty: f64,
    /// Another phase is in doubt from this chance, which is under the one that it has before any reading.
    doubt: f64,
    /// Two nodes are phases of one supply if their ratio is this near to a third of a turn. A centre tap's is 1 off.
    phase_reach: f64,
}

const SETTINGS: Settings =
    Settings { wrong_share: 0.05, stated_weight: 10.0, certainty: 0.99, doubt: 0.02, phase_reach: 0.4 };

#[derive(Clone)]
pub(super) enum Subject {
    /// Its first line or transformer.
    Lateral(Section),
    Customer(usize),
}

#[derive(Clone)]
pub(super) struct Phasing {
    pub subject: Subject,
    /// Where it is supplied.
    pub bus: usize,
    /// Its phase nodes there, as recorded.
    pub nodes: Vec<usize>,
    /// The turns from the record that its bus allows, 0 first.
    pub options: Vec<usize>,
    /// The one that is used.
    pub turn: usize,
    /// The chance of each turn, by the latest evidence.
    pub chances: [f64; 3],
    /// False for one phase of a polyphase meter, which can only change places with the others.
    pub moves_alone: bool,
    /// Whether every change of places with the others on its bus has been refuted, since a lateral or a customer last moved.
    pub is_in_order: bool,
}

/// A phasing by its index, and the turn that it is given.
pub(super) type Turn = (usize, usize);

fn is_phase(state: &State, node: usize) -> bool {
    node != GROUND && state.topology().nodes[node].number <= 3 && state.network.live[node]
}

/// The node so many phases on. A neutral stays, as does a node whose bus has no such phase.
pub(super) fn turned(state: &State, node: usize, turn: usize) -> usize {
    if !is_phase(state, node) {
        return node;
    }
    let own = state.topology().nodes[node];
    let next = state.topology().find_node(own.bus, (own.number - 1 + turn as u32) % 3 + 1);
    next.filter(|&next| is_phase(state, next)).unwrap_or(node)
}

/// The third of a turn by which a node's voltage leads or lags after a move; none if it is no such move.
pub(super) fn rotation(state: &State, node: usize, turn: usize) -> Option<C> {
    let ratio = state.voltages[turned(state, node, turn)] / state.voltages[node];
    let nominal = C::cis((TAU / 3.0).copysign(ratio.im));
    (abs(ratio - nominal) < SETTINGS.phase_reach).then_some(nominal)
}

impl Phasing {
    fn new(state: &State, subject: Subject, nodes: impl Iterator<Item = usize>) -> Option<Self> {
        let nodes: Vec<usize> = nodes.filter(|&node| is_phase(state, node)).collect();
        let is_allowed =
            |&turn: &usize| turn == 0 || nodes.iter().all(|&node| rotation(state, node, turn).is_some());
        let options: Vec<usize> = (0..3).filter(is_allowed).collect();

        let bus = state.topology().nodes[*nodes.first()?].bus;
        (nodes.len() < 3 && options.len() > 1).then_some(Self {
            subject,
            bus,
            nodes,
            options,
            turn: 0,
            chances: [1.0, 0.0, 0.0],
            moves_alone: true,
            is_in_order: false,
        })
    }

    pub fn lateral(&self) -> Option<&Section> {
        match &self.subject {
            Subject::Lateral(section) => Some(section),
            Subject::Customer(_) => None,
        }
    }

    pub fn customer(&self) -> Option<usize> {
        match self.subject {
            Subject::Lateral(_) => None,
            Subject::Customer(meter) => Some(meter),
        }
    }

    /// The alternatives that the readings leave in doubt.
    pub fn rivals(&self) -> Vec<usize> {
        self.alternatives().filter(|&turn| self.chances[turn] > SETTINGS.doubt).collect()
    }

    /// The options besides the one in use.
    pub fn alternatives(&self) -> impl Iterator<Item = usize> + Clone {
        self.options.iter().copied().filter(|&turn| turn != self.turn)
    }

    /// What speaks for each turn against the one in use, from the weight of each [alternative](Self::alternatives).
    fn by_turn(&self, weights: &[Weight]) -> [Weight; 3] {
        let mut by_turn = [Weight::IMPOSSIBLE; 3];
        by_turn[self.turn] = Weight::default();
        self.alternatives().zip(weights).for_each(|(turn, &weight)| by_turn[turn] = weight);
        by_turn
    }

    /// The chance of each turn, if this share of all records is wrong. The gate says how sure it is that the one in use
    /// is wrong, and the gains share that among the others.
    fn chances_given(&self, weights: &[Weight], wrong_share: f64) -> [f64; 3] {
        let by_turn = self.by_turn(weights);
        let best = by_turn
            .into_iter()
            .fold(Weight::default(), |best, own| if own.gain > best.gain { own } else { best });
        let relative = |own: Weight| match best.gain > 0.0 && own.gain > 0.0 {
            true => best.log_odds * own.gain / best.gain,
            false => own.log_odds,
        };

        let odds: [f64; 3] = std::array::from_fn(|turn| {
            let prior = if turn == 0 { 1.0 - wrong_share } else { wrong_share / 2.0 };
            prior * (relative(by_turn[turn]) - best.log_odds.max(0.0)).exp()
        });
        odds.map(|own| own / odds.iter().sum::<f64>())
    }

    /// Takes the weight of each [alternative](Self::alternatives). Gives the turn that it should have, with its gain.
    pub fn weigh(&mut self, weights: &[Weight], wrong_share: f64) -> (usize, f64) {
        self.chances = self.chances_given(weights, wrong_share);

        // Where the record is surely wrong, the likelier of the others is better than it.
        let likelier = if self.chances[1] > self.chances[2] { 1 } else { 2 };
        let turn = if 1.0 - self.chances[0] > SETTINGS.certainty { likelier } else { 0 };
        (turn, self.by_turn(weights)[turn].gain)
    }

    /// Moves it, with this chance of being right.
    pub fn put_on(&mut self, turn: usize, chance: f64) {
        (self.turn, self.chances) = (turn, [0.0; 3]);
        self.chances[0] = 1.0 - chance;
        self.chances[turn] += chance;
    }

    /// Leaves it on the record, which nothing has confirmed.
    pub fn leave_open(&mut self) {
        self.chances = [0.5, 0.25, 0.25];
    }

    /// Puts it back on the record, which is then no likelier than where it was.
    pub fn doubt(&mut self) {
        self.put_on(self.turn, 0.5);
        self.turn = 0;
    }

    /// Connects it as it is turned. `recorded` is the feeder before any move.
    pub fn apply(&self, recorded: &State, circuit: &mut Circuit, assumptions: &mut Assumptions) {
        match &self.subject {
            Subject::Lateral(section) => {
                let connection = &mut circuit.branches[section.branches[0]].connection;
                let conductors = connection.conductors();
                let supplied = &mut connection.nodes[section.terminals[0] * conductors..][..conductors];
                supplied.iter_mut().for_each(|node| *node = turned(recorded, *node, self.turn));
            }
            Subject::Customer(meter) => {
                turn_meter(recorded, &mut assumptions.placements.meters[*meter], self.turn)
            }
        }
    }
}

/// The share of the records that are wrong, as those show that the readings settle.
pub(super) fn wrong_share(phasings: &[Phasing], weights: &[Vec<Weight>]) -> f64 {
    let (mut wrong, mut settled) = (SETTINGS.stated_weight * SETTINGS.wrong_share, SETTINGS.stated_weight);
    for (phasing, weights) in phasings.iter().zip(weights).filter(|(phasing, _)| phasing.moves_alone) {
        let as_recorded = phasing.chances_given(weights, SETTINGS.wrong_share)[0];
        wrong += f64::from(1.0 - as_recorded > SETTINGS.certainty);
        settled += f64::from(as_recorded.max(1.0 - as_recorded) > SETTINGS.certainty);
    }
    wrong / settled
}

/// Moves a meter's voltage, and the power that it reads, so many phases on.
pub(super) fn turn_meter(state: &State, placement: &mut Placement, turn: usize) {
    let port =
        |Port { plus, minus }| Port { plus: turned(state, plus, turn), minus: turned(state, minus, turn) };
    placement.ports.iter_mut().for_each(|own| *own = port(*own));
    placement
        .injections
        .iter_mut()
        .for_each(|own| *own = Injection { sense: port(own.sense), path: port(own.path) });
}

/// The meters that move with it.
pub(super) fn meters_of(phasing: &Phasing, tree: &Tree) -> Vec<usize> {
    let behind = phasing.lateral().into_iter().flat_map(|section| tree.meters_behind(section.bus));
    behind.map(|&(meter, _)| meter).chain(phasing.customer()).collect()
}

/// The chance that an output, by its name and node, is on another phase than the one in use.
pub(super) fn chance_elsewhere(
    inputs: Inputs<'_>,
    tree: &Tree,
    doubtful: &[&Phasing],
    name: &str,
    node: Option<usize>,
) -> f64 {
    let bus = node.and_then(|node| inputs.state.topology().nodes.get(node)).map(|node| node.bus);
    let moves_it = |phasing: &&&Phasing| match phasing.subject {
        Subject::Lateral(ref section) => bus.is_some_and(|bus| tree.is_behind(bus, section.bus)),
        Subject::Customer(meter) => inputs.meters()[meter].name == name,
    };
    let chance =
        1.0 - doubtful.iter().filter(moves_it).map(|phasing| phasing.chances[phasing.turn]).product::<f64>();

    // With a chance of a quarter, two sigma reach the other phase.
    if chance > 0.0 { chance.max(0.25) } else { 0.0 }
}

fn lateral(state: &State, tree: &Tree, index: usize) -> Option<Phasing> {
    let branch = &state.circuit().branches[index];
    let code = match branch.model {
        BranchModel::Line { .. } => Some(Default::default()),
        BranchModel::Transformer(_) => None,
        _ => return None,
    };
    let terminals =
        tree.direction(state, index).filter(|_| state.network.branch(index).position.open.is_empty())?;
    let bus = bus_at(state, index, terminals[1])?;

    // One transformer of a bank is no lateral, and one with no meter behind it cannot be told.
    let phases_behind =
        state.topology().buses[bus].nodes.iter().filter(|&&node| is_phase(state, node)).count();
    if phases_behind == 3 || tree.meters_behind(bus).is_empty() {
        return None;
    }
    let section = Section { branches: vec![index], terminals, bus, code, spread_share: 1.0, mutuals: 0 };
    Phasing::new(state, Subject::Lateral(section), branch.connection.terminal(terminals[0]).iter().copied())
}

pub(super) fn phasings(inputs: Inputs<'_>, assumptions: &Assumptions, tree: &Tree) -> Vec<Phasing> {
    let state = inputs.state;
    let customer = |(index, placement): (usize, &Placement)| {
        let port = placement.single_port()?;
        let reads_own_port = placement.flow.is_none() && placement.injections.len() <= 1;
        let is_customer =
            reads_own_port && !placement.on_source_bus && !inputs.meters()[index].volts.is_empty();
        let phasing = Phasing::new(state, Subject::Customer(index), [port.plus, port.minus].into_iter());
        let moves_alone = inputs.meters()[index].phase == Phase::Whole;
        phasing.filter(|_| is_customer).map(|phasing| Phasing { moves_alone, ..phasing })
    };

    let laterals = (0..state.circuit().branches.len()).filter_map(|index| lateral(state, tree, index));
    laterals.chain(assumptions.placements.meters.iter().enumerate().filter_map(customer)).collect()
}
