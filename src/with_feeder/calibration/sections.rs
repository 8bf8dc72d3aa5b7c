//! The series impedances that calibration can change: each transformer, and each run of lines of one code with
//! nothing drawn along it. The lines of a run carry one current, so no readings can tell them apart.

use compact_str::CompactString;

use super::tree::{Tree, bus_at};
use crate::base::linalg::{C, Square, abs};
use crate::grid::circuit::{BranchModel, GROUND};
use crate::grid::flow::State;
use crate::with_feeder::wls::{Assumptions, Inputs};

/// A line that drops less than this at its usual load, per unit, moves no angle by 0.0001 degrees. Switches do not.
const LEAST_DROP: f64 = 2e-6;

/// The share of the whole load that a tie is taken to carry once it is closed.
const TIE_SHARE: f64 = 0.1;

/// A mutual resistance under this share of the own one is rounding.
const LEAST_MUTUAL: f64 = 1e-3;

/// A part of the impedance among a line's conductors that may be wrong by itself.
#[derive(Clone, Copy)]
pub(super) enum Mutual {
    /// That of the earth or of a neutral, which all conductors share.
    Resistance,
    /// Between two phases. It follows from how far apart they hang.
    Reactance([usize; 2]),
}

/// A line whose conductors share a resistance has the first, and one of three phases has all.
pub(super) const MUTUALS: [Mutual; 4] =
    [Mutual::Resistance, Mutual::Reactance([0, 1]), Mutual::Reactance([0, 2]), Mutual::Reactance([1, 2])];

impl Mutual {
    /// Its part of an impedance matrix.
    pub fn of(self, z: &Square) -> Square {
        Square::from_fn(z.order(), |i, k| match self {
            Self::Resistance if i != k => C::new(z[(i, k)].re, 0.0),
            Self::Reactance(pair) if pair == [i.min(k), i.max(k)] => C::new(0.0, z[(i, k)].im),
            _ => C::ZERO,
        })
    }
}

#[derive(Clone)]
pub(super) struct Section {
    /// From the source outward.
    pub branches: Vec<usize>,
    /// The terminal of the first branch toward the source, and that of the last one away from it.
    pub terminals: [usize; 2],
    /// The bus at that far end.
    pub bus: usize,
    /// Of a line; empty if it has values of its own.
    pub code: Option<CompactString>,
    /// The spread of its length as a share of one line's, since the errors of its lines partly cancel.
    pub spread_share: f64,
    /// How many of the [`MUTUALS`] it has.
    pub mutuals: usize,
}

impl Section {
    pub fn is_transformer(&self) -> bool {
        self.code.is_none()
    }

    /// The nodes at its two ends, which are all that a transformer has.
    pub fn ends<'a>(&self, state: &'a State) -> [&'a [usize]; 2] {
        let connection = |branch: usize| &state.circuit().branches[branch].connection;
        let (first, last) =
            (connection(self.branches[0]), connection(self.branches[self.branches.len() - 1]));
        if self.is_transformer() {
            return [&first.nodes, &[]];
        }
        [first.terminal(self.terminals[0]), last.terminal(self.terminals[1])]
    }
}

/// A line's ohms.
pub(super) fn line_impedance(state: &State, branch: usize) -> Option<Square> {
    let BranchModel::Line { series, .. } = &state.circuit().branches[branch].model else { return None };
    series.inverse()
}

/// The VA that is usually drawn at each bus. A voltmeter counts a little, so that a run of lines ends there.
fn drawn_at_buses(inputs: Inputs<'_>, assumptions: &Assumptions, tree: &Tree) -> Vec<f64> {
    let (state, topology) = (inputs.state, inputs.state.topology());
    let mut drawn = vec![0.0; topology.buses.len()];
    for &(meter, bus) in tree.meters() {
        drawn[bus] += f64::MIN_POSITIVE + 1e3 * inputs.forecaster.usual_kva(meter);
    }
    for unmetered in &assumptions.placements.unmetered {
        for (node, _) in unmetered.ports.iter().filter_map(|port| port.ends().next()) {
            drawn[topology.nodes[node].bus] += abs(state.powers[unmetered.device]);
        }
    }

    for (index, branch) in state.circuit().branches.iter().enumerate() {
        let is_shunt = matches!(
            branch.model,
            BranchModel::Capacitor { shunt: true, .. } | BranchModel::Fixed { shunt: true, .. }
        );
        if let Some(bus) = bus_at(state, index, 0).filter(|_| is_shunt) {
            let currents = state.network.branch(index).currents(&state.voltages);
            let live = branch.connection.nodes.iter().zip(currents).filter(|&(&node, _)| node != GROUND);
            drawn[bus] += live.map(|(&node, current)| abs(state.voltages[node] * current)).sum::<f64>();
        }
    }

    // Any load may come to pass through a tie, so the lines on the way to it count, and share the errors of their codes.
    let circuit = state.circuit();
    let open = circuit
        .line_records
        .iter()
        .map(|own| own.branch)
        .filter(|&own| !state.network.branch(own).position.open.is_empty());
    let rerouting = assumptions.switches.iter().filter(|own| own.cut_off.is_none());
    let switches = open.chain(rerouting.map(|own| own.branch));
    let of_disabled = circuit
        .disabled_lines
        .iter()
        .map(|own| own.ends.each_ref().map(|end| topology.bus_index.get(&end.0).copied()));
    let whole: f64 = drawn.iter().sum();
    for ends in switches.map(|own| [0, 1].map(|terminal| bus_at(state, own, terminal))).chain(of_disabled) {
        if ends.iter().all(|bus| bus.is_some_and(|bus| tree.is_reached(bus))) {
            ends.into_iter().flatten().for_each(|bus| drawn[bus] += TIE_SHARE * whole);
        }
    }
    drawn
}

/// A section for each line and transformer that is live, and closed at some time, from the source outward.
fn single_branches(state: &State, assumptions: &Assumptions, tree: &Tree) -> Vec<Section> {
    let circuit = state.circuit();
    let section = |index: usize| {
        let branch = &circuit.branches[index];
        let code = match branch.model {
            BranchModel::Line { .. } => Some(circuit.line_record(index)?.code.clone()),
            BranchModel::Transformer(_) => None,
            _ => return None,
        };
        let is_live =
            branch.connection.nodes.iter().all(|&node| state.network.live.get(node) != Some(&false));
        let terminals = tree.direction(state, index).unwrap_or([0, 1]);
        let bus = bus_at(state, index, terminals[1]).filter(|&bus| tree.is_reached(bus))?;

        let is_closed = state.network.branch(index).position.open.is_empty()
            || assumptions.switches.iter().any(|own| own.branch == index && own.other.open.is_empty());
        (is_live && is_closed).then(|| Section {
            branches: vec![index],
            terminals,
            bus,
            code,
            spread_share: 1.0,
            mutuals: match line_impedance(state, index) {
                Some(z) if z.order() > 1 && z[(1, 0)].re > LEAST_MUTUAL * z[(0, 0)].re => {
                    if branch.connection.phases > 2 { MUTUALS.len() } else { 1 }
                }
                _ => 0,
            },
        })
    };

    let mut by_bus: Vec<Vec<Section>> = circuit.topology.buses.iter().map(|_| Vec::new()).collect();
    (0..circuit.branches.len()).filter_map(section).for_each(|section| by_bus[section.bus].push(section));
    tree.order.iter().flat_map(|&bus| std::mem::take(&mut by_bus[bus])).collect()
}

pub(super) fn list(inputs: Inputs<'_>, assumptions: &Assumptions, tree: &Tree) -> Vec<Section> {
    let state = inputs.state;
    let drawn = drawn_at_buses(inputs, assumptions, tree);
    let mut carried = drawn.clone();
    for &bus in tree.order.iter().rev() {
        if let Some(parent) = tree.parents[bus] {
            carried[parent] += carried[bus];
        }
    }

    let mut singles = single_branches(state, assumptions, tree);
    singles.retain(|section| carried[section.bus] > 0.0);
    let mut branches_at = vec![0; drawn.len()];
    for section in &singles {
        let buses = section.terminals.map(|terminal| bus_at(state, section.branches[0], terminal));
        buses.into_iter().flatten().for_each(|bus| branches_at[bus] += 1);
    }

    let mut sections: Vec<Section> = Vec::new();
    for next in singles {
        let continues = |run: &&mut Section| {
            let is_bare =
                drawn[run.bus] == 0.0 && branches_at[run.bus] == 2 && carried[run.bus] == carried[next.bus];
            is_bare
                && run.code.is_some()
                && run.code == next.code
                && run.ends(state)[1] == next.ends(state)[0]
        };
        match sections.last_mut().filter(continues) {
            Some(run) => {
                run.branches.push(next.branches[0]);
                (run.terminals[1], run.bus) = (next.terminals[1], next.bus);
            }
            None => sections.push(next),
        }
    }

    let bases = state.scales();
    sections.retain_mut(|section| {
        let impedances = section.branches.iter().filter_map(|&branch| line_impedance(state, branch));
        let ohms: Vec<f64> = impedances.map(|z| abs(z[(0, 0)])).collect();
        if section.is_transformer() {
            return true;
        }

        let total: f64 = ohms.iter().sum();
        section.spread_share = ohms.iter().map(|ohms| ohms * ohms).sum::<f64>().sqrt() / total;
        let volts = bases[state.topology().buses[section.bus].nodes[0]];
        total * carried[section.bus] > LEAST_DROP * volts * volts
    });
    sections
}
