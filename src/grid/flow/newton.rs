//! Newton's method on the current balance in rectangular coordinates, for where the fixed point stalls.
//!
//! Solves `F(U) = Y U + i(U) - I_source = 0`. Unlike the polar form, it is regular on neutrals at zero volts.

use super::{Solver, State};
use crate::base::error::{Error, Result};
use crate::base::linalg::{C, Pivoted, Real2, Sparse, ZERO, abs};

const MAX_ITERATIONS: usize = 40;

/// A step this small leaves an error of its square.
const LAST_STEP: f64 = 1e-8;

pub(super) fn solve(solver: &mut Solver) -> Result<()> {
    let fixed = solver.fixed_currents();
    let (state, scales) = (&mut solver.state, &solver.scales);
    let mut worst = 0;
    for _ in 0..MAX_ITERATIONS {
        let Some(lu) = Pivoted::new(&jacobian(state)) else { break };
        let correction = |state: &State| {
            let mut x: Vec<f64> = mismatch(state, &fixed).iter().flat_map(|f| [-f.re, -f.im]).collect();
            lu.solve(&mut x);
            let step: Vec<C> = x.chunks(2).map(|pair| C::new(pair[0], pair[1])).collect();
            let sizes = step.iter().zip(scales).map(|(&d, scale)| abs(d) / scale).enumerate();
            (sizes.max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default(), step)
        };
        let ((node, size), step) = correction(state);
        if !step.iter().all(|d| d.is_finite()) {
            break;
        }
        worst = node;
        // Shorten the step until the next one would be smaller (Deuflhard's natural monotonicity).
        let from = state.voltages.clone();
        for halvings in 0..8 {
            state.voltages = from.iter().zip(&step).map(|(u, d)| u + d * 0.5f64.powi(halvings)).collect();
            if size < LAST_STEP {
                return Ok(());
            }
            if correction(state).0.1 < size {
                break;
            }
        }
    }
    Err(Error::NotConverged { node: state.circuit().topology.node_name(worst) })
}

fn mismatch(state: &State, fixed: &[C]) -> Vec<C> {
    let (flows, drawn) = (state.network.branch_currents(&state.voltages), state.drawn());
    let balance =
        |i: usize| if state.network.live[i] { flows[i] + drawn[i] - fixed[i] } else { state.voltages[i] };
    (0..fixed.len()).map(balance).collect()
}

/// The derivative of the currents that loads and generators draw, by the node voltages.
pub(super) fn device_derivatives(state: &State) -> Vec<(usize, usize, Real2)> {
    let mut entries = Vec::new();
    for (device, &power) in state.circuit().devices.iter().zip(&state.powers) {
        for port in &device.ports {
            let slope = device.current_derivative(power, port.across(&state.voltages));
            entries.extend(port.stamp().map(|(i, k, sign)| (i, k, slope * sign)));
        }
    }
    entries
}

fn jacobian(state: &State) -> Sparse<f64> {
    let live = &state.network.live;
    let network =
        state.network.y.entries().filter(|&(.., y)| y != ZERO).map(|(i, k, y)| (i, k, Real2::times(y)));
    let blocks = network.chain(device_derivatives(state)).filter(|&(i, ..)| live[i]);
    let dead = (0..live.len()).filter(|&i| !live[i]).map(|i| (i, i, Real2::IDENTITY));
    let spread = |(i, k, m): (usize, usize, Real2)| {
        (0..4).map(move |e| (2 * i + e / 2, 2 * k + e % 2, m.0[e / 2][e % 2]))
    };
    Sparse::from_entries(2 * live.len(), &blocks.chain(dead).flat_map(spread).collect::<Vec<_>>())
}
