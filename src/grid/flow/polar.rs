//! Newton's method on the power balance in polar coordinates, with slack and PV nodes.
//!
//! The angle blocks of its Jacobian come from the lemma. The classical ones are kept to compare against.

use serde::Serialize;

use super::newton::device_derivatives;
use super::{Solver, State};
use crate::base::error::Undetermined;
use crate::base::error::{Error, Result};
use crate::base::linalg::{C, J, Pivoted, Sparse, ZERO, abs};
use crate::grid::jacobian::{self, relative_error};

const MAX_ITERATIONS: usize = 30;
const LAST_STEP: f64 = 1e-9;

/// How far one Newton iterate with the lemma's angle blocks lies from the classical iterate.
/// All but `iteration` and `step` are relative errors in the 2-norm or Frobenius norm.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct NewtonStep {
    /// Counted from 1.
    pub iteration: usize,
    /// The largest change in this iteration, in radians or per unit.
    pub step: f64,
    /// In the voltage angles.
    pub angles: f64,
    /// In the current injections.
    pub currents: f64,
    /// In dp/dθ.
    pub dp_dtheta: f64,
    /// In dq/dθ.
    pub dq_dtheta: f64,
}

fn by_lemma(state: &State) -> Sparse<C> {
    let (y, u) = (&state.network.y, &state.voltages);
    let magnitudes: Vec<f64> = u.iter().map(|&u| abs(u)).collect();
    jacobian::ds_dtheta_by_lemma(&jacobian::ds_dv(y, u), &magnitudes, &jacobian::injections(y, u))
}

/// Takes one step with these angle blocks; gives the node that moved most, and how far.
fn step(state: &mut State, ds_dtheta: &Sparse<C>) -> Option<(usize, f64)> {
    let (y, u) = (&state.network.y, &state.voltages);
    // Node i has its angle and p balance at 2i, and its magnitude and q balance at 2i + 1.
    let mut free: Vec<bool> = u.iter().flat_map(|&u| [u != ZERO; 2]).collect();
    for held in &state.circuit().held {
        free[2 * held.node] &= held.angle.is_none();
        free[2 * held.node + 1] = false;
    }
    let mut entries: Vec<_> = (0..free.len()).filter(|&i| !free[i]).map(|i| (i, i, 1.0)).collect();
    let mut add = |i: usize, column: usize, ds: C| {
        let parts = [(2 * i, ds.re), (2 * i + 1, ds.im)].into_iter();
        entries.extend(parts.filter(|&(row, _)| free[row] && free[column]).map(|(row, x)| (row, column, x)));
    };
    ds_dtheta.entries().for_each(|(i, k, ds)| add(i, 2 * k, ds));
    jacobian::ds_dv(y, u).entries().for_each(|(i, k, ds)| add(i, 2 * k + 1, ds * abs(u[k])));
    // The rest of the balance is `-U conj(I)`, with `I` injected by sources and devices.
    let injected = state.injected();
    let moves = |k: usize| [(2 * k, J * u[k]), (2 * k + 1, u[k])];
    for (i, current) in injected.iter().enumerate() {
        moves(i).into_iter().for_each(|(column, du)| add(i, column, -du * current.conj()));
    }
    for (i, k, slope) in device_derivatives(state) {
        moves(k).into_iter().for_each(|(column, du)| add(i, column, u[i] * (slope * du).conj()));
    }
    let balance =
        jacobian::injections(y, u).into_iter().enumerate().map(|(i, s)| u[i] * injected[i].conj() - s);
    let mut x: Vec<f64> =
        balance.flat_map(|s| [s.re, s.im]).zip(&free).map(|(x, &free)| if free { x } else { 0.0 }).collect();
    Pivoted::new(&Sparse::from_entries(x.len(), &entries))?.solve(&mut x);
    if !x.iter().all(|x| x.is_finite()) {
        return None;
    }
    state.voltages.iter_mut().zip(x.chunks(2)).for_each(|(u, d)| *u *= C::from_polar(1.0 + d[1], d[0]));
    x.iter().enumerate().map(|(i, d)| (i / 2, d.abs())).max_by(|a, b| a.1.total_cmp(&b.1))
}

fn impose(state: &mut State, source_scale: f64) {
    for held in &state.network.circuit.held {
        let (u, scale) =
            (&mut state.voltages[held.node], if held.angle.is_some() { source_scale } else { 1.0 });
        *u = C::from_polar(held.volts * scale, held.angle.unwrap_or(u.arg()));
    }
    state
        .voltages
        .iter_mut()
        .zip(&state.network.live)
        .filter(|(_, live)| !**live)
        .for_each(|(u, _)| *u = ZERO);
}

/// Gives the generator on each PV node the vars that hold its voltage.
fn settle_vars(state: &mut State) {
    let (flows, injected) = (state.network.y.times(&state.voltages), state.injected());
    let mut short = vec![0.0; flows.len()];
    for node in state.circuit().held.iter().map(|held| held.node) {
        short[node] = (state.voltages[node] * (flows[node] - injected[node]).conj()).im;
    }
    let generators =
        state.network.circuit.devices.iter().zip(&mut state.powers).filter(|(device, _)| device.generates);
    generators.for_each(|(device, power)| power.im -= short[device.ports[0].plus]);
}

pub(super) fn solve(state: &mut State, source_scale: f64) -> Result<()> {
    impose(state, source_scale);
    let mut worst = 0;
    for _ in 0..MAX_ITERATIONS {
        let ds_dtheta = by_lemma(state);
        let Some((node, size)) = step(state, &ds_dtheta) else { break };
        if size < LAST_STEP {
            settle_vars(state);
            return Ok(());
        }
        worst = node;
    }
    Err(Error::NotConverged { node: state.circuit().topology.node_name(worst) })
}

/// Runs both forms side by side: from a flat start, or on a feeder from the loads' rated admittances.
pub(crate) fn compare_newton(solved: &State) -> Result<Vec<NewtonStep>> {
    let circuit = solved.circuit();
    let mut classical =
        State { powers: solved.powers.clone(), ..Solver::on(solved.network.clone(), None)?.state };
    if let Some(angle) = circuit.held.iter().find_map(|held| held.angle) {
        classical.voltages = solved.scales().iter().map(|&base| C::from_polar(base, angle)).collect();
        impose(&mut classical, 1.0);
    }

    let (mut phaseless, mut steps, mut worst) = (classical.clone(), Vec::new(), 0);
    for iteration in 1..=MAX_ITERATIONS {
        let exact = jacobian::ds_dtheta(&classical.network.y, &classical.voltages);
        let rebuilt = by_lemma(&phaseless);
        let (Some((node, size)), Some(_)) = (step(&mut classical, &exact), step(&mut phaseless, &rebuilt))
        else {
            break;
        };

        let blocks = |part: fn(&C) -> f64| {
            relative_error(rebuilt.values.iter().map(part).zip(exact.values.iter().map(part)))
        };
        let [angles, true_angles] =
            [&phaseless, &classical].map(|state| state.voltages.iter().map(|u| u.arg()));
        let [currents, true_currents] = [&phaseless, &classical]
            .map(|state| state.network.y.times(&state.voltages).into_iter().flat_map(|i| [i.re, i.im]));
        steps.push(NewtonStep {
            iteration,
            step: size,
            angles: relative_error(angles.zip(true_angles)),
            currents: relative_error(currents.zip(true_currents)),
            dp_dtheta: blocks(|z| z.re),
            dq_dtheta: blocks(|z| z.im),
        });

        // Switches of a micro-ohm leave rounding of about this size in the power balance.
        if size < 1e-7 {
            return Ok(steps);
        }
        worst = node;
    }

    let node = circuit.topology.node_name(worst);
    Err(Error::from(Undetermined::PolarFormDoesNotSettle { node }))
}
