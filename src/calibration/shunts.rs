//! Steady kvar that the script has wrong: a capacitor bank that is out of service, or the charging of the lines,
//! as where cables are recorded as overhead lines. It would else pass for wrong reactances.

use std::ops::RangeInclusive;

use super::tree::{Tree, bus_at};
use crate::circuit::{BranchModel, Circuit, GROUND};
use crate::estimation::wls::Inputs;
use crate::flow::State;
use crate::linalg::{C, abs};

struct Settings {
    /// The spread of a bank's kvar, as a share of that of a line's length. Nameplates hold to a few percent.
    bank_share: f64,
    /// The same for the charging, as a share of the feeder's load, since recorded capacitances say little.
    charging_share: f64,
    /// The factors that each may have. A cable has some tens of times the capacitance of an overhead line.
    bank_factors: RangeInclusive<f64>,
    charging_factors: RangeInclusive<f64>,
    /// The nodes that stand for all in the effect of the charging.
    most_nodes: usize,
}

const SETTINGS: Settings = Settings {
    bank_share: 0.15,
    charging_share: 0.025,
    bank_factors: 1e-6..=1.1,
    charging_factors: 0.0..=100.0,
    most_nodes: 48,
};

/// Its change is the kvar that it gains, as a share of the feeder's usual load.
pub(super) struct Shunt {
    /// One bank, or all lines.
    pub branches: Vec<usize>,
    /// The bus of a bank.
    pub bus: Option<usize>,
    /// Siemens to ground that draw the current of one unit of its change.
    pub admittances: Vec<(usize, C)>,
    /// As recorded: in kvar, and in units of its change.
    pub kvar: f64,
    size: f64,
    pub spread: f64,
}

/// The vars that a branch's capacitance supplies at each of its nodes.
fn supplied(state: &State, index: usize) -> Vec<(usize, f64)> {
    let (branch, voltages) = (state.network.branch(index), &state.voltages);
    let nodes = branch.connection.terminal(0);
    let currents = match branch.model {
        BranchModel::Line { shunt, .. } => {
            let at_ends = |&node: &usize| voltages.get(node).map_or(C::ZERO, |volts| 2.0 * volts);
            shunt.times(&Vec::from_iter(nodes.iter().map(at_ends)))
        }
        _ => branch.currents(voltages),
    };
    let live = nodes.iter().zip(currents).filter(|&(&node, _)| node != GROUND && state.network.live[node]);
    live.map(|(&node, current)| (node, -(voltages[node] * current.conj()).im))
        .filter(|own| own.1 > 0.0)
        .collect()
}

/// So many nodes with equal shares of the vars, each picked by how much it has.
fn thinned(all: Vec<(usize, f64)>, total: f64) -> Vec<(usize, f64)> {
    if all.len() <= SETTINGS.most_nodes {
        return all;
    }
    let (share, mut due) = (total / SETTINGS.most_nodes as f64, 0.5);
    let picked = all.into_iter().filter_map(|(node, vars)| {
        due = f64::fract(due) + vars / share;
        (due >= 1.0).then_some((node, due.floor() * share))
    });
    picked.collect()
}

impl Shunt {
    /// None if it could not matter. `load` is in VA.
    fn new(inputs: Inputs<'_>, branches: Vec<usize>, bus: Option<usize>, load: f64) -> Option<Self> {
        let state = inputs.state;
        let at_nodes: Vec<_> = branches.iter().flat_map(|&branch| supplied(state, branch)).collect();
        let total: f64 = at_nodes.iter().map(|&(_, vars)| vars).sum();
        let admittance = |(node, vars): (usize, f64)| {
            (node, C::I * vars * load / total / abs(state.voltages[node]).powi(2))
        };

        let size = total / load;
        let share =
            if bus.is_some() { SETTINGS.bank_share * size } else { SETTINGS.charging_share.max(size) };
        let admittances = thinned(at_nodes, total).into_iter().map(admittance).collect();
        let shunt = Self {
            branches,
            bus,
            admittances,
            kvar: total / 1e3,
            size,
            spread: share * inputs.options.model_error,
        };
        (size.is_finite() && shunt.changes().end() - shunt.changes().start() > shunt.spread).then_some(shunt)
    }

    /// The least change that it can have, and the most.
    pub fn changes(&self) -> RangeInclusive<f64> {
        let factors = if self.bus.is_some() { SETTINGS.bank_factors } else { SETTINGS.charging_factors };
        (factors.start() - 1.0) * self.size..=(factors.end() - 1.0) * self.size
    }

    /// The factor on its kvar after a change.
    pub fn factor(&self, change: f64) -> f64 {
        1.0 + change / self.size
    }

    pub fn apply(&self, change: f64, circuit: &mut Circuit) {
        let factor = self.factor(change);
        for &branch in self.branches.iter().filter(|_| change != 0.0) {
            match &mut circuit.branches[branch].model {
                BranchModel::Line { shunt, .. } => *shunt = shunt.map(|y| y * factor),
                BranchModel::Capacitor { steps, .. } => {
                    steps.iter_mut().for_each(|step| *step = step.map(|y| y * factor))
                }
                _ => {}
            }
        }
    }
}

/// Each bank that is in service, and then the charging.
pub(super) fn list(inputs: Inputs<'_>, tree: &Tree) -> Vec<Shunt> {
    let (state, branches) = (inputs.state, &inputs.state.circuit().branches);
    let load: f64 = state.powers.iter().map(|&power| abs(power)).sum();
    let bus_of = |index: usize| bus_at(state, index, 0).filter(|&bus| tree.is_reached(bus));

    let banks = (0..branches.len())
        .filter(|&index| matches!(branches[index].model, BranchModel::Capacitor { shunt: true, .. }))
        .filter_map(|index| Shunt::new(inputs, vec![index], Some(bus_of(index)?), load));
    let lines = (0..branches.len()).filter(|&index| {
        matches!(branches[index].model, BranchModel::Line { .. }) && bus_of(index).is_some()
    });
    banks.chain(Shunt::new(inputs, lines.collect(), None, load)).collect()
}
