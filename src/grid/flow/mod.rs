//! Power flow: a fixed point on one factorization, Newton's method, controls and time series.

mod bases;
mod batch;
pub(crate) mod controls;
mod doubts;
mod hold;
mod newton;
mod polar;
mod refine;
mod solver;
mod stepping;

pub(crate) use bases::no_load_voltages;
pub(crate) use batch::{Demand, SeriesSolver};
pub use polar::NewtonStep;
pub(crate) use polar::compare_newton;
pub(crate) use solver::Solver;

use std::sync::Arc;

use crate::base::error::Undetermined;
use crate::base::error::{Diagnostic, Error, Result, some_of};
use crate::base::linalg::{C, Lu, ZERO, abs};
use crate::grid::circuit::{Bus, Circuit, RegulatedTap, Topology};
use crate::grid::network::Network;

/// The largest change in a last iteration, per unit.
pub(crate) const TOLERANCE: f64 = 1e-10;

/// A solved circuit.
#[derive(Clone, Debug)]
pub(crate) struct State {
    pub network: Network,
    /// Volts to ground; zero on a dead node.
    pub voltages: Vec<C>,
    /// The rated power of each device's ports, as inverters and voltage-holding generators have settled it.
    pub powers: Vec<C>,
}

impl State {
    /// Solves a circuit. An `ordering` that was made for its pattern saves making one.
    pub fn solve(circuit: Arc<Circuit>, ordering: Option<Lu>) -> Result<Self> {
        Self::solve_and_warn(circuit, ordering).map(|(state, _)| state)
    }

    /// The same, with the warning if rounding has had to be corrected.
    pub fn solve_and_warn(circuit: Arc<Circuit>, ordering: Option<Lu>) -> Result<(Self, Option<Diagnostic>)> {
        let first = circuit.first_tolerance;
        let mut solver = Solver::new(circuit, ordering)?;
        if let Some(loose) = first {
            solver.settle(loose)?;
        }
        solver.settle(TOLERANCE)?;
        solver.check_residual()?;
        let (warning, mut state) = (solver.rounding_warning(), solver.state);

        state.check_sizes()?;
        if let Some((node, ..)) = state.network.y.entries().find(|(.., y)| y.l1_norm() > 1e30) {
            return Err(state.beyond_any_network(node));
        }
        state.voltages.iter_mut().filter(|u| u.l1_norm() < 1e-30).for_each(|u| *u = ZERO);
        Ok((state, warning))
    }

    /// Powers and derivatives square voltages and admittances, which must neither overflow nor vanish.
    pub fn check_sizes(&self) -> Result<()> {
        let beyond = self.voltages.iter().position(|voltage| !(0.0..1e15).contains(&voltage.l1_norm()));
        beyond.map_or(Ok(()), |node| Err(self.beyond_any_network(node)))
    }

    fn beyond_any_network(&self, node: usize) -> Error {
        let node = self.topology().node_name(node);
        Error::from(Undetermined::BeyondRealNetworks { node })
    }

    pub fn circuit(&self) -> &Circuit {
        &self.network.circuit
    }

    pub fn topology(&self) -> &Topology {
        &self.network.circuit.topology
    }

    /// The circuit with its controls stopped where they have settled, to be changed and solved again.
    pub fn frozen(&self) -> Circuit {
        let initial_state = self.network.control_state.clone();
        Circuit { controls_act: false, initial_state, ..self.circuit().without_jumps() }
    }

    /// Each regulator's name, and its tap in steps from neutral.
    pub fn taps(&self) -> Vec<(String, f64)> {
        let steps = |r: &RegulatedTap| self.network.tap_steps(r.branch, r.tap_winding);
        self.circuit().regulators().filter_map(|r| Some((r.name.to_string(), steps(r)?))).collect()
    }

    /// The same steps as a log gives them: without the rounding of their ratios, and with 0 for -0.
    pub fn logged_taps(&self) -> impl Iterator<Item = f64> {
        let steps = |own: &RegulatedTap| self.network.tap_steps(own.branch, own.tap_winding);
        self.circuit().regulators().filter_map(steps).map(|steps| (steps * 1e6).round() / 1e6 + 0.0)
    }

    /// The current that loads and generators draw from each node.
    pub fn drawn(&self) -> Vec<C> {
        let mut drawn = vec![ZERO; self.voltages.len()];
        for (device, &power) in self.circuit().devices.iter().zip(&self.powers) {
            for (k, port) in device.ports.iter().enumerate() {
                let current = device.current(k, power, &self.voltages);
                port.ends().for_each(|(node, sign)| drawn[node] += sign * current);
            }
        }
        drawn
    }

    /// The current into each node from everything but the admittance matrix.
    pub fn injected(&self) -> Vec<C> {
        let [from_sources, from_currents] = self.network.injections();
        self.drawn().iter().enumerate().map(|(i, drawn)| from_sources[i] + from_currents[i] - drawn).collect()
    }

    /// The voltage that each node's errors are measured against: its base, or else its bus's highest.
    pub fn scales(&self) -> Vec<f64> {
        let circuit = self.circuit();
        let of_bus = |bus: &Bus| match bus.base_volts {
            0.0 => bus.nodes.iter().map(|&node| abs(self.voltages[node])).fold(1.0, f64::max),
            base => base,
        };
        let by_bus: Vec<f64> = circuit.topology.buses.iter().map(of_bus).collect();
        circuit.topology.nodes.iter().map(|node| by_bus[node.bus]).collect()
    }

    /// A warning that names the dead nodes and the loads and generators on them, if there are any.
    pub fn dead_nodes(&self) -> Option<Diagnostic> {
        let (circuit, live) = (self.circuit(), &self.network.live);
        let dead = || (0..live.len()).filter(|&node| !live[node]);
        let origin = circuit.origins.get(dead().next()?).copied().unwrap_or_default();
        let cut_off = circuit
            .devices
            .iter()
            .filter(|d| d.ports.iter().flat_map(|p| p.ends()).any(|(node, _)| !live[node]));
        let unserved = match some_of(cut_off.map(|device| &device.name)) {
            names if names.is_empty() => names,
            names => format!("; this cuts off {names}"),
        };
        let nodes = some_of(dead().map(|node| circuit.topology.node_name(node)));
        let warning = Diagnostic::warning(format!("no source reaches {nodes}, listed at 0 V{unserved}"));
        Some(
            warning
                .within(&circuit.sources, origin)
                .advise("look for a misspelt bus, a wrong phase or an open switch"),
        )
    }
}
