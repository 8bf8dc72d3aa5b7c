//! The fixed-point power flow.
//!
//! With each load's rated admittance `y` inside the factored matrix, only the load's departure from it is
//! iterated: `(Y + y) U' = I_source - (i(U) - y U)`.

use std::sync::Arc;

use super::refine::Largest;
use super::{State, controls, hold, newton, polar, refine};
use crate::base::error::Undetermined;
use crate::base::error::{Error, Result};
use crate::base::linalg::{Anderson, C, Lu, ONE, Sparse, ZERO, abs, vectorized};
use crate::grid::circuit::{Circuit, Device};
use crate::grid::network::Network;

const MAX_ITERATIONS: usize = 300;

/// Changes below this that no longer shrink are rounding: an ungrounded section magnifies it a millionfold.
const ROUNDING: f64 = 1e-8;

/// At this tolerance and above, only magnitudes are watched, so that controls see what OpenDSS's see.
const LOOSE: f64 = 1e-7;

/// Changes below this are accelerated.
pub(super) const NEAR: f64 = 0.02;

pub(crate) struct Solver {
    pub state: State,
    /// A factor on every voltage source.
    pub source_scale: f64,
    /// Their negative sequence, as a share of the positive one.
    pub source_unbalance: C,
    pub(super) lu: Lu,
    pub(super) scales: Vec<f64>,
    pub(super) injections: [Vec<C>; 2],
    /// How far rounding in the present factors could move a voltage, per unit; not known until the first solution.
    sensitivity: Option<f64>,
    /// The largest correction that refining has made.
    pub(super) corrected: Largest,
}

/// Factors `y` with its dead nodes held at zero.
pub(super) fn factor_live(lu: &mut Lu, mut y: Sparse<C>, live: &[bool], network: &Network) -> Result<()> {
    for node in (0..live.len()).filter(|&node| !live[node]) {
        y.slots(node).for_each(|slot| y.values[slot] = if y.columns[slot] == node { ONE } else { ZERO });
    }
    lu.factor(&y).map_err(|node| {
        let node = network.circuit.topology.node_name(node);
        Error::from(Undetermined::NoPathToGround { node })
    })
}

/// The largest weighted `square` of a change; NaN if any is.
fn largest(new: &[C], old: &[C], weights: &[f64], square: impl Fn(C, C) -> f64) -> f64 {
    // Squares are ordered as their bits are, with NaN on top, and a maximum of integers runs in vector lanes.
    f64::from_bits(vectorized(
        #[inline(always)]
        || {
            let mut most = 0;
            for ((&new, &old), weight) in new.iter().zip(old).zip(weights) {
                most = (square(new, old) * weight).to_bits().max(most);
            }
            most
        },
    ))
}

impl Solver {
    /// Starts from the voltages with every load as its rated admittance.
    /// An `ordering` that was made for the circuit's pattern saves making one.
    pub fn new(circuit: Arc<Circuit>, ordering: Option<Lu>) -> Result<Self> {
        Self::on(Network::new(circuit), ordering)
    }

    pub(super) fn on(network: Network, ordering: Option<Lu>) -> Result<Self> {
        let lu = ordering.map_or_else(|| Lu::new(&network.y), Ok)?;
        let powers = network.circuit.devices.iter().map(|device| device.power).collect();
        let mut solver =
            Self::prepare(State { voltages: network.circuit.start.clone(), powers, network }, lu)?;
        solver.state.take_up_resources(false);

        if solver.state.circuit().held.is_empty() {
            solver.state.voltages = solver.fixed_currents();
            solver.lu.solve(&mut solver.state.voltages);
            solver.scales = solver.state.scales();
        }
        Ok(solver)
    }

    /// Goes on from an earlier solution.
    pub fn resume(state: State) -> Result<Self> {
        let lu = Lu::new(&state.network.y)?;
        Self::prepare(state, lu)
    }

    fn prepare(mut state: State, lu: Lu) -> Result<Self> {
        state.voltages.resize(state.network.y.order(), ZERO);
        let scales = state.scales();
        let mut solver = Self {
            lu,
            scales,
            state,
            source_scale: 1.0,
            source_unbalance: ZERO,
            injections: Default::default(),
            sensitivity: None,
            corrected: Largest::default(),
        };
        solver.factor()?;
        Ok(solver)
    }

    /// To be called after a controlled branch has changed; `switched` if by more than its tap.
    pub fn refresh(&mut self, switched: bool) -> Result<()> {
        self.state.network.refresh(switched);
        self.factor()
    }

    fn factor(&mut self) -> Result<()> {
        let network = &self.state.network;
        (self.injections, self.sensitivity) = (network.injections(), None);
        if !network.circuit.held.is_empty() {
            return Ok(());
        }
        factor_live(&mut self.lu, network.with_devices(), &network.live, network)
    }

    pub(super) fn fixed_currents(&self) -> Vec<C> {
        let [scaled, fixed] = &self.injections;
        let mut currents = Vec::from_iter(scaled.iter().zip(fixed).map(|(a, b)| a * self.source_scale + b));
        if self.source_unbalance != ZERO {
            let mirrored = self.state.network.negative_sequence_injections();
            mirrored.for_each(|(node, current)| currents[node] += current * self.source_unbalance);
        }
        currents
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
        if !self.fixed_point(tolerance) {
            self.state.voltages = start;
            return newton::solve(self);
        }

        // A loose solution stays where OpenDSS's iteration stops, unless rounding has ruined it.
        let sensitivity = self.sensitivity.unwrap_or_else(|| self.sensitivity_to_rounding());
        self.sensitivity = Some(sensitivity);
        if sensitivity > tolerance.max(refine::NEGLIGIBLE) { self.refine() } else { Ok(()) }
    }

    fn fixed_point(&mut self, tolerance: f64) -> bool {
        let (fixed, mut best, mut stalled) = (self.fixed_currents(), f64::INFINITY, 0);
        let State { network, voltages, powers } = &mut self.state;
        let (devices, weights): (_, Vec<f64>) =
            (&network.circuit.devices, self.scales.iter().map(|scale| scale.powi(-2)).collect());
        let rated: Vec<C> = devices.iter().map(|device| device.rated_admittance(device.power)).collect();
        let (mut next, mut anderson) = (Vec::new(), Anderson::<C>::default());

        for iteration in 0..MAX_ITERATIONS {
            next.clone_from(&fixed);
            for ((device, &power), rated) in devices.iter().zip(powers.iter()).zip(&rated) {
                for (k, port) in device.ports.iter().enumerate() {
                    let excess = device.current(k, power, voltages) - rated * port.across(voltages);
                    port.ends()
                        .filter(|&(node, _)| network.live[node])
                        .for_each(|(node, sign)| next[node] -= sign * excess);
                }
            }
            self.lu.solve(&mut next);

            let change = if tolerance >= LOOSE {
                largest(&next, voltages, &weights, |new, old| (abs(new) - abs(old)).powi(2))
            } else {
                largest(&next, voltages, &weights, |new, old| (new - old).norm_sqr())
            }
            .sqrt();
            std::mem::swap(voltages, &mut next);
            stalled = if change < best { 0 } else { stalled + 1 };
            best = best.min(change);
            if !change.is_finite() || stalled > 12 {
                return false;
            }
            if (change <= tolerance && iteration > 0) || (change < ROUNDING && stalled > 1) {
                return true;
            }

            // Only near the solution, so that it is the one that OpenDSS's plain iteration reaches.
            if tolerance >= LOOSE || change > NEAR || stalled > 0 {
                anderson.restart();
                continue;
            }
            let at_port = |device: &Device| {
                (device.ports[0].across(voltages) - device.ports[0].across(&next)) / device.volts
            };
            let residual = devices.iter().map(at_port).flat_map(|d| [d.re, d.im]).collect();
            anderson.mix(voltages, residual);
        }
        false
    }
}
