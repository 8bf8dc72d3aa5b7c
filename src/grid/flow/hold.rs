//! Generators that hold their voltage: Newton's method on their vars, around the inner power flow.

use super::Solver;
use crate::base::error::{Error, Result};
use crate::base::linalg::{C, J, Square, ZERO, abs};

const MAX_ROUNDS: usize = 100;

pub(super) fn settle(solver: &mut Solver, tolerance: f64) -> Result<()> {
    let circuit = solver.state.network.circuit.clone();
    let served = |index: usize| {
        circuit.devices[index].ports.iter().all(|port| port.across(&solver.state.voltages) != ZERO)
    };
    let holds =
        circuit.devices.iter().enumerate().filter_map(|(index, device)| Some((index, device, device.hold?)));
    let holders: Vec<_> = holds.filter(|&(index, ..)| served(index)).collect();

    let mut worst = 0;
    for _ in 0..MAX_ROUNDS {
        let (u, powers) = (&solver.state.voltages, &solver.state.powers);
        // The generators that are not at a limit and pressing against it, each with its shortfall in volts.
        let mut free = Vec::new();
        for &(index, device, hold) in &holders {
            let short = hold.volts
                - device.ports.iter().map(|port| abs(port.across(u))).sum::<f64>()
                    / device.ports.len() as f64;
            if !(if short > 0.0 {
                powers[index].im <= hold.min_vars
            } else {
                powers[index].im >= hold.max_vars
            }) {
                free.push((index, device, hold, short));
            }
        }
        match free.iter().find(|(_, _, hold, short)| short.abs() > 10.0 * tolerance.min(1e-6) * hold.volts) {
            Some((_, device, ..)) => worst = device.ports[0].unsigned().plus,
            None => return Ok(()),
        }

        let mut volts_per_var = Square::zeros(free.len());
        for (k, (_, cause, ..)) in free.iter().enumerate() {
            let mut response = vec![ZERO; u.len()];
            for port in &cause.ports {
                port.ends().for_each(|(node, sign)| response[node] -= sign * (J / port.across(u)).conj());
            }
            solver.lu.solve(&mut response);
            for (i, (_, device, ..)) in free.iter().enumerate() {
                let rise = device
                    .ports
                    .iter()
                    .map(|port| (port.across(&response) / port.across(u)).re * abs(port.across(u)));
                // The ridge lets generators on one bus share the work.
                let ridge = if i == k { 1.0 + 1e-6 } else { 1.0 };
                volts_per_var[(i, k)] = (ridge * rise.sum::<f64>() / device.ports.len() as f64).into();
            }
        }

        let Some(vars_per_volt) = volts_per_var.inverse() else { break };
        let changes =
            vars_per_volt.times(&free.iter().map(|&(.., short)| C::from(short)).collect::<Vec<_>>());
        for (&(index, _, hold, _), change) in free.iter().zip(changes) {
            let vars = &mut solver.state.powers[index].im;
            *vars = (*vars + change.re).min(hold.max_vars).max(hold.min_vars);
        }
        solver.converge_at_set_vars(tolerance.min(1e-8))?;
    }
    Err(Error::NotConverged { node: circuit.topology.node_name(worst) })
}
