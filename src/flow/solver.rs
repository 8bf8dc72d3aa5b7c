//! The fixed-point power flow.
//!
//! With each load's rated admittance `y` inside the factored matrix, only the load's departure from it is
//! iterated: `(Y + y) U' = I_source - (i(U) - y U)`.

use super::{State, controls, hold, newton, polar};
use crate::circuit::Control;
use crate::error::{Error, Result};
use crate::linalg::{C, Lu, ONE, Sparse, ZERO, abs};
use crate::network::Network;

const MAX_ITERATIONS: usize = 300;

/// Changes below this that no longer shrink are rounding: an ungrounded section magnifies it a millionfold.
const ROUNDING: f64 = 1e-8;

/// At this tolerance and above, only magnitudes are watched, so that controls see what OpenDSS's see.
const LOOSE: f64 = 1e-7;

pub(crate) struct Solver {
    pub state: State,
    /// A factor on every voltage source.
    pub source_scale: f64,
    pub(super) lu: Lu,
    pub(super) scales: Vec<f64>,
    pub(super) memory: Vec<controls::Memory>,
    injections: [Vec<C>; 2],
}

/// Factors `y` with its dead nodes held at zero.
pub(super) fn factor_live(lu: &mut Lu, mut y: Sparse<C>, live: &[bool], network: &Network) -> Result<()> {
    for node in (0..live.len()).filter(|&node| !live[node]) {
        y.slots(node).for_each(|slot| y.values[slot] = if y.columns[slot] == node { ONE } else { ZERO });
    }
    lu.factor(&y).map_err(|node| {
        let node = network.circuit.node_name(node);
        Error::Undetermined(format!(
            "the voltage of {node} is undefined: its part of the network has no path to ground"
        ))
    })
}

impl Solver {
    /// Starts from the voltages with every load as its rated admittance.
    pub fn new(network: Network) -> Result<Self> {
        let powers = network.circuit.devices.iter().map(|device| device.power).collect();
        let mut solver = Self::resume(State { voltages: network.circuit.start.clone(), powers, network })?;
        if solver.state.circuit().held.is_empty() {
            solver.state.voltages = solver.fixed_currents();
            solver.lu.solve(&mut solver.state.voltages);
            solver.scales = solver.state.scales();
        }
        Ok(solver)
    }

    /// Goes on from an earlier solution.
    pub fn resume(mut state: State) -> Result<Self> {
        state.voltages.resize(state.network.y.order(), ZERO);
        let turned = |control: &Control| matches!(control, Control::Regulator(regulator) if regulator.turned);
        let memory = state
            .circuit()
            .controls
            .iter()
            .map(|control| controls::Memory { flipped: turned(control) })
            .collect();
        let (lu, scales) = (Lu::new(&state.network.y)?, state.scales());
        let mut solver =
            Self { lu, scales, memory, state, source_scale: 1.0, injections: Default::default() };
        solver.factor()?;
        Ok(solver)
    }

    /// Each regulator's name, and whether it faces the other way.
    pub fn regulators_turned(&self) -> impl Iterator<Item = (&str, bool)> {
        self.state.circuit().controls.iter().zip(&self.memory).filter_map(|(control, memory)| match control {
            Control::Regulator(regulator) => Some((regulator.name.as_str(), memory.flipped)),
            _ => None,
        })
    }

    /// To be called after a movable branch has changed.
    pub fn refresh(&mut self) -> Result<()> {
        self.state.network.refresh();
        self.factor()
    }

    fn factor(&mut self) -> Result<()> {
        let network = &self.state.network;
        self.injections = network.injections();
        if !network.circuit.held.is_empty() {
            return Ok(());
        }
        factor_live(&mut self.lu, network.with_devices(), &network.live, network)
    }

    pub(super) fn fixed_currents(&self) -> Vec<C> {
        self.injections[0].iter().zip(&self.injections[1]).map(|(a, b)| a * self.source_scale + b).collect()
    }

    /// Solves, and lets the controls act until they rest.
    pub fn settle(&mut self, tolerance: f64) -> Result<()> {
        if self.state.circuit().controls_act {
            controls::settle(self, tolerance)
        } else {
            self.converge(tolerance)
        }
    }

    /// Solves with the controls as they stand.
    pub fn converge(&mut self, tolerance: f64) -> Result<()> {
        if !self.state.circuit().held.is_empty() {
            return polar::solve(&mut self.state, self.source_scale);
        }
        self.converge_at_set_vars(tolerance)?;
        hold::settle(self, tolerance)
    }

    pub(super) fn converge_at_set_vars(&mut self, tolerance: f64) -> Result<()> {
        let start = self.state.voltages.clone();
        if self.fixed_point(tolerance) {
            return Ok(());
        }
        self.state.voltages = start;
        newton::solve(self)
    }

    fn fixed_point(&mut self, tolerance: f64) -> bool {
        let (fixed, mut best, mut stalled) = (self.fixed_currents(), f64::INFINITY, 0);
        let State { network, voltages, powers } = &mut self.state;
        for iteration in 0..MAX_ITERATIONS {
            let mut next = fixed.clone();
            for (device, &power) in network.circuit.devices.iter().zip(powers.iter()) {
                let rated = device.rated_admittance(device.power);
                for (k, port) in device.ports.iter().enumerate() {
                    let excess = device.current(k, power, voltages) - rated * port.across(voltages);
                    port.ends()
                        .filter(|&(node, _)| network.live[node])
                        .for_each(|(node, sign)| next[node] -= sign * excess);
                }
            }
            self.lu.solve(&mut next);
            let moved = |(new, old): (&C, &C)| {
                if tolerance >= LOOSE { (abs(*new) - abs(*old)).abs() } else { abs(new - old) }
            };
            let changes =
                next.iter().zip(voltages.iter()).map(moved).zip(&self.scales).map(|(d, scale)| d / scale);
            let (change, total) =
                changes.fold((0.0, 0.0), |(most, sum), d| (if d > most { d } else { most }, sum + d));
            *voltages = next;
            stalled = if change < best { 0 } else { stalled + 1 };
            best = best.min(change);
            if !total.is_finite() || stalled > 12 {
                return false;
            }
            if (change <= tolerance && iteration > 0) || (change < ROUNDING && stalled > 1) {
                return true;
            }
        }
        false
    }
}
