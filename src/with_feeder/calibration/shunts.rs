//! Steady kvar that the script has wrong: a capacitor bank that is out of service, or the charging of the lines,
//! as where cables are recorded as overhead lines. It would else pass for wrong reactances.
//!
//! A line's whole capacitance matrix changes by one factor. Its mutual terms matter: on a line that is not transposed
//! they carry kW from one phase to another, and a few kW turn the phases against each other by 0.01 degrees.

use std::ops::RangeInclusive;

use super::tree::Tree;
use crate::base::linalg::{C, Square, abs};
use crate::grid::circuit::{BranchModel, Circuit};
use crate::grid::flow::State;
use crate::with_feeder::wls::{Assumptions, Inputs};

struct Settings {
    /// The spread of a bank's kvar, as a share of that of a line's length. Nameplates hold to a few percent.
    bank_share: f64,
    /// The same for the charging of one zone, as a share of the feeder's load, since recorded capacitances say little.
    charging_share: f64,
    /// The factors that each may have. A cable has some tens of times the capacitance of an overhead line.
    bank_factors: RangeInclusive<f64>,
    charging_factors: RangeInclusive<f64>,
    /// A share of the load under which its kvar are only rounding, as those of a bank that is switched off.
    least_size: f64,
    /// The laterals of each phase have up to so many zones, as have the polyphase lines, since cables lie in some
    /// parts of a feeder. Their mean voltages tell them apart only with this many meters for each.
    most_zones: usize,
    meters_per_zone: usize,
    /// The nodes of each phase that stand for all in the effect of one zone.
    most_nodes: usize,
}

const SETTINGS: Settings = Settings {
    bank_share: 0.15,
    charging_share: 0.005,
    bank_factors: 1e-6..=1.1,
    charging_factors: 0.0..=100.0,
    least_size: 1e-6,
    most_zones: 8,
    meters_per_zone: 100,
    most_nodes: 6,
};

/// The numbers of the nodes that are no neutral.
const PHASES: RangeInclusive<u32> = 1..=3;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Owner {
    /// A capacitor, by its branch.
    Bank(usize),
    /// The lines of one zone. Hundreds of meters show a few kvar between two phases.
    Charging,
}

/// What one conductor's capacitance draws in the feeder's solution.
#[derive(Clone, Copy)]
struct Conductor {
    node: usize,
    /// The node's number at its bus.
    phase: u32,
    volts: f64,
    power: C,
}

impl Conductor {
    fn vars(&self) -> f64 {
        -self.power.im
    }
}

/// A line or a bank, with those of its conductors that supply vars.
struct Supplier {
    branch: usize,
    conductors: Vec<Conductor>,
}

impl Supplier {
    /// None if it supplies nothing.
    fn new(state: &State, branch: usize) -> Option<Self> {
        let (own, voltages) = (state.network.branch(branch), &state.voltages);
        let nodes = own.connection.terminal(0);
        let currents = match own.model {
            BranchModel::Line { shunt, .. } => {
                let at_both_ends = |&node: &usize| voltages.get(node).map_or(C::ZERO, |volts| 2.0 * volts);
                shunt.times(&Vec::from_iter(nodes.iter().map(at_both_ends)))
            }
            _ => own.currents(voltages),
        };

        let conductor = |(&node, current): (&usize, C)| {
            let (volts, phase) = (*voltages.get(node)?, state.topology().nodes[node].number);
            Some(Conductor { node, phase, volts: abs(volts), power: volts * current.conj() })
        };
        let conductors = nodes.iter().zip(currents).filter_map(conductor).filter(|own| own.vars() > 0.0);
        Some(Self { branch, conductors: conductors.collect() }).filter(|own| !own.conductors.is_empty())
    }

    fn vars(&self) -> f64 {
        self.conductors.iter().map(Conductor::vars).sum()
    }

    /// Its phase, if it has only one.
    fn single_phase(&self) -> Option<u32> {
        let mut phases = self.conductors.iter().map(|own| own.phase).filter(|phase| PHASES.contains(phase));
        phases.next().filter(|_| phases.next().is_none())
    }
}

/// Its change is the kvar that it gains, as a share of the feeder's load.
pub(super) struct Shunt {
    pub owner: Owner,
    pub branches: Vec<usize>,
    /// Siemens from some nodes to ground that draw the current of one unit of its change.
    pub admittances: Vec<(usize, C)>,
    /// As recorded: in kvar, and in units of its change.
    pub kvar: f64,
    size: f64,
    pub spread: f64,
}

/// Admittances at a few of these conductors that draw the power of all, each picked by how many vars it has.
fn thinned(all: &[Conductor]) -> Vec<(usize, C)> {
    let drawing = |own: &Conductor, power: C| (own.node, power.conj() / own.volts.powi(2));
    if all.len() <= SETTINGS.most_nodes {
        return all.iter().map(|own| drawing(own, own.power)).collect();
    }

    let (share, mut due) = (all.iter().map(|own| own.power).sum::<C>() / SETTINGS.most_nodes as f64, 0.5);
    let picked = all.iter().filter_map(|own| {
        due = f64::fract(due) + own.power.im / share.im;
        (due >= 1.0).then(|| drawing(own, share * due.floor()))
    });
    picked.collect()
}

impl Shunt {
    /// None if it could not matter.
    fn new(inputs: Inputs<'_>, owner: Owner, suppliers: &[Supplier]) -> Option<Self> {
        let load: f64 = inputs.state.powers.iter().map(|&power| abs(power)).sum();
        let total: f64 = suppliers.iter().map(Supplier::vars).sum();
        let size = Some(total / load).filter(|size| size.is_finite() && *size > SETTINGS.least_size)?;

        let share = match owner {
            Owner::Bank(_) => SETTINGS.bank_share * size,
            Owner::Charging => SETTINGS.charging_share.max(size),
        };

        let mut conductors = Vec::from_iter(suppliers.iter().flat_map(|own| own.conductors.iter().copied()));
        conductors.sort_by_key(|own| own.phase);
        let by_phase = conductors.chunk_by(|a, b| a.phase == b.phase);
        let admittances = by_phase.flat_map(thinned).map(|(node, siemens)| (node, siemens / size)).collect();

        let branches = suppliers.iter().map(|own| own.branch).collect();
        let spread = share * inputs.options.model_error;
        let shunt = Self { owner, branches, admittances, kvar: total / 1e3, size, spread };
        (shunt.changes().end() - shunt.changes().start() > spread).then_some(shunt)
    }

    /// The least change that it can have, and the most.
    pub fn changes(&self) -> RangeInclusive<f64> {
        let factors = match self.owner {
            Owner::Bank(_) => SETTINGS.bank_factors,
            Owner::Charging => SETTINGS.charging_factors,
        };
        (factors.start() - 1.0) * self.size..=(factors.end() - 1.0) * self.size
    }

    /// The factor on its kvar after a change.
    pub fn factor(&self, change: f64) -> f64 {
        1.0 + change / self.size
    }

    pub fn apply(&self, change: f64, circuit: &mut Circuit) {
        let scale = |admittance: &mut Square| *admittance = admittance.map(|y| y * self.factor(change));
        for &branch in &self.branches {
            match &mut circuit.branches[branch].model {
                BranchModel::Capacitor { steps, .. } => steps.iter_mut().for_each(scale),
                BranchModel::Line { shunt, .. } => scale(shunt),
                _ => {}
            }
        }
    }
}

/// Cuts lines, which are in the order of the tree, into so many zones that supply about the same vars.
fn in_zones(lines: &[Supplier], zones: usize) -> impl Iterator<Item = &[Supplier]> {
    let (total, mut so_far) = (lines.iter().map(Supplier::vars).sum::<f64>(), 0.0);
    let zone = move |vars: f64| ((zones as f64 * vars / total) as usize).min(zones - 1);
    lines.split_inclusive(move |line| {
        let before = zone(so_far);
        so_far += line.vars();
        zone(so_far) != before
    })
}

/// Each bank that is in service, and then the charging of the polyphase lines and of each phase's laterals, zone by
/// zone.
pub(super) fn list(inputs: Inputs<'_>, assumptions: &Assumptions, tree: &Tree) -> Vec<Shunt> {
    let (state, mut shunts, mut lines) = (inputs.state, Vec::new(), Vec::new());
    for (index, branch) in state.circuit().branches.iter().enumerate() {
        match branch.model {
            _ if assumptions.switches.iter().any(|switch| switch.branch == index) => {}
            BranchModel::Capacitor { shunt: true, .. } => {
                shunts.extend(Shunt::new(inputs, Owner::Bank(index), Supplier::new(state, index).as_slice()))
            }
            BranchModel::Line { .. } => lines.extend(Supplier::new(state, index)),
            _ => {}
        }
    }

    let zones = (tree.meters().len() / SETTINGS.meters_per_zone).clamp(1, SETTINGS.most_zones);
    lines.sort_by_key(|own| {
        (own.single_phase(), tree.place(state.topology().nodes[own.conductors[0].node].bus))
    });
    for alike in lines.chunk_by(|a, b| a.single_phase() == b.single_phase()) {
        shunts.extend(in_zones(alike, zones).filter_map(|zone| Shunt::new(inputs, Owner::Charging, zone)));
    }
    shunts
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Feeder;
    use crate::estimation::RetrieveOptions;
    use crate::readings::Forecaster;
    use crate::study::{Simulation, SimulationOptions};

    /// The VA that the capacitance of all lines draws from each phase, at the voltages of `state`.
    fn drawn_by_lines(circuit: &Circuit, state: &State) -> [C; 3] {
        let mut drawn = [C::ZERO; 3];
        for branch in &circuit.branches {
            let BranchModel::Line { shunt, .. } = &branch.model else { continue };
            let volts =
                Vec::from_iter(branch.connection.terminal(0).iter().map(|&node| state.voltages[node]));
            for (phase, current) in shunt.times(&volts).into_iter().enumerate() {
                drawn[phase] += 2.0 * volts[phase] * current.conj();
            }
        }
        drawn
    }

    #[test]
    fn more_charging_on_a_line_that_is_not_transposed_moves_watts_between_its_phases() {
        let solution = Feeder::example("three-bus").unwrap().solve().unwrap();
        let set = Simulation::new(&solution, &SimulationOptions { days: 0.1, ..Default::default() }).unwrap();
        let (state, readings, options) =
            (&solution.state, set.readings().clean().0, RetrieveOptions::default());
        let inputs =
            Inputs { state, readings: &readings, forecaster: &Forecaster::new(&readings), options: &options };
        let lines =
            state.circuit().branches.iter().enumerate().filter(|(_, own)| own.name.starts_with("line."));
        let lines = Vec::from_iter(lines.filter_map(|(index, _)| Supplier::new(state, index)));
        let zone = Shunt::new(inputs, Owner::Charging, &lines).unwrap();

        let (mut changed, change) = (state.frozen(), 9.0 * zone.size);
        zone.apply(change, &mut changed);
        let [before, after] = [state.circuit(), &changed].map(|circuit| drawn_by_lines(circuit, state));

        let mut expected = before;
        for &(node, siemens) in &zone.admittances {
            let phase = state.topology().nodes[node].number as usize - 1;
            expected[phase] += change * siemens.conj() * state.voltages[node].norm_sqr();
        }
        for phase in 0..3 {
            assert!(
                abs(after[phase] - 10.0 * before[phase]) < 1e-9 && abs(expected[phase] - after[phase]) < 1e-9
            );
            assert!(after[phase].re.abs() > 0.02 * after[phase].im.abs(), "{after:?}");
        }
    }
}
