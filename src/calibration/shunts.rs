//! Steady kvar that the script has wrong: a capacitor bank that is out of service, or the charging of the lines,
//! as where cables are recorded as overhead lines. It would else pass for wrong reactances.

use std::ops::RangeInclusive;

use super::tree::Tree;
use crate::circuit::{BranchModel, Circuit};
use crate::estimation::wls::Inputs;
use crate::flow::State;
use crate::linalg::{C, abs};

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
    /// Each phase has up to so many zones, since cables lie in some parts of a feeder. Their mean voltages tell them
    /// apart only with this many meters for each.
    most_zones: usize,
    meters_per_zone: usize,
    /// The nodes that stand for all in the effect of one zone.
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

#[derive(Clone, Copy)]
pub(super) enum Owner {
    /// A capacitor, by its branch.
    Bank(usize),
    /// The conductors of one zone on one phase. Hundreds of meters show a few kvar between two phases.
    Charging,
}

/// One conductor's capacitance, as if it were all to ground.
#[derive(Clone, Copy)]
struct Conductor {
    branch: usize,
    index: usize,
    node: usize,
    vars: f64,
    siemens: f64,
}

/// Its change is the kvar that it gains, as a share of the feeder's load.
pub(super) struct Shunt {
    pub owner: Owner,
    conductors: Vec<Conductor>,
    /// Siemens from some nodes to ground that draw the current of one unit of its change.
    pub admittances: Vec<(usize, C)>,
    /// As recorded: in kvar, and in units of its change.
    pub kvar: f64,
    size: f64,
    pub spread: f64,
}

/// Those of a line or a bank that supply vars.
fn conductors(state: &State, branch: usize) -> Vec<Conductor> {
    let (own, voltages) = (state.network.branch(branch), &state.voltages);
    let nodes = own.connection.terminal(0);
    let currents = match own.model {
        BranchModel::Line { shunt, .. } => {
            let at_both_ends = |&node: &usize| voltages.get(node).map_or(C::ZERO, |volts| 2.0 * volts);
            shunt.times(&Vec::from_iter(nodes.iter().map(at_both_ends)))
        }
        _ => own.currents(voltages),
    };

    let conductor = |(index, (&node, current)): (usize, (&usize, C))| {
        let volts = *voltages.get(node)?;
        let vars = -(volts * current.conj()).im;
        (vars > 0.0).then(|| Conductor { branch, index, node, vars, siemens: vars / volts.norm_sqr() })
    };
    nodes.iter().zip(currents).enumerate().filter_map(conductor).collect()
}

/// The admittances of a few conductors that supply the `total` vars of all, each picked by how much it has.
fn thinned(all: &[Conductor], total: f64) -> Vec<(usize, f64)> {
    if all.len() <= SETTINGS.most_nodes {
        return all.iter().map(|own| (own.node, own.siemens)).collect();
    }
    let (share, mut due) = (total / SETTINGS.most_nodes as f64, 0.5);
    let picked = all.iter().filter_map(|own| {
        due = f64::fract(due) + own.vars / share;
        (due >= 1.0).then(|| (own.node, own.siemens * due.floor() * share / own.vars))
    });
    picked.collect()
}

impl Shunt {
    /// None if it could not matter.
    fn new(inputs: Inputs<'_>, owner: Owner, conductors: Vec<Conductor>) -> Option<Self> {
        let load: f64 = inputs.state.powers.iter().map(|&power| abs(power)).sum();
        let total: f64 = conductors.iter().map(|own| own.vars).sum();
        let size = Some(total / load).filter(|size| size.is_finite() && *size > SETTINGS.least_size)?;

        let share = match owner {
            Owner::Bank(_) => SETTINGS.bank_share * size,
            Owner::Charging => SETTINGS.charging_share.max(size),
        };
        let for_one_unit = |(node, siemens): (usize, f64)| (node, C::I * siemens / size);
        let admittances = thinned(&conductors, total).into_iter().map(for_one_unit).collect();

        let spread = share * inputs.options.model_error;
        let shunt = Self { owner, conductors, admittances, kvar: total / 1e3, size, spread };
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

    pub fn branches(&self) -> impl Iterator<Item = usize> {
        self.conductors.iter().map(|own| own.branch)
    }

    pub fn apply(&self, change: f64, circuit: &mut Circuit) {
        let factor = self.factor(change);
        if let Owner::Bank(branch) = self.owner
            && let BranchModel::Capacitor { steps, .. } = &mut circuit.branches[branch].model
        {
            steps.iter_mut().for_each(|step| *step = step.map(|y| y * factor));
        }
        for own in &self.conductors {
            if let BranchModel::Line { shunt, .. } = &mut circuit.branches[own.branch].model {
                shunt[(own.index, own.index)] += C::I * (factor - 1.0) * own.siemens / 2.0;
            }
        }
    }
}

/// Each bank that is in service, and then the charging of each phase, zone by zone.
pub(super) fn list(inputs: Inputs<'_>, tree: &Tree) -> Vec<Shunt> {
    let (state, mut shunts, mut of_lines) = (inputs.state, Vec::new(), Vec::new());
    for (index, branch) in state.circuit().branches.iter().enumerate() {
        match branch.model {
            BranchModel::Capacitor { shunt: true, .. } => {
                shunts.extend(Shunt::new(inputs, Owner::Bank(index), conductors(state, index)))
            }
            BranchModel::Line { .. } => of_lines.extend(conductors(state, index)),
            _ => {}
        }
    }

    let node = |own: &Conductor| state.topology().nodes[own.node];
    let zones = (tree.meters().len() / SETTINGS.meters_per_zone).clamp(1, SETTINGS.most_zones);
    of_lines.sort_by_key(|own| tree.place(node(own).bus));
    for phase in 1..=3 {
        let on_phase: Vec<Conductor> =
            of_lines.iter().copied().filter(|own| node(own).number == phase).collect();
        let (total, mut so_far) = (on_phase.iter().map(|own| own.vars).sum::<f64>(), 0.0);

        let mut by_zone = vec![Vec::new(); zones];
        for own in on_phase {
            by_zone[((zones as f64 * so_far / total) as usize).min(zones - 1)].push(own);
            so_far += own.vars;
        }
        shunts.extend(by_zone.into_iter().filter_map(|own| Shunt::new(inputs, Owner::Charging, own)));
    }
    shunts
}
