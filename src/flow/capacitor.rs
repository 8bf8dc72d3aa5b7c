//! The action of a capacitor control, and how its bank steps.

use super::State;
use super::controls::{Action, choose, power_into};
use crate::circuit::{CapacitorControl, CapacitorRule, Connection, PhaseChoice, Port, Position};
use crate::linalg::abs;

/// The step in or out that it proposes, with the delay.
pub(super) fn action(control: &CapacitorControl, discharging: bool, state: &State) -> Option<(f64, Action)> {
    let bank = state.network.branch(control.branch);
    let steps = &bank.position.steps_in_service;
    let closed = !bank.position.open.contains(&0);
    let (watched, terminal) = (state.network.branch(control.watched.0), control.watched.1);
    let own_nodes = &watched.connection.terminal(terminal)[..watched.connection.phases];
    let volts = |nodes: &[usize]| {
        let across = |k: usize| match control.pt_phase {
            PhaseChoice::One(_) if control.delta => {
                Port { plus: nodes[k], minus: nodes[(k + 1) % bank.connection.phases.min(nodes.len())] }
            }
            _ => Port::to_ground(nodes[k]),
        };
        let magnitudes: Vec<f64> = (0..nodes.len()).map(|k| abs(across(k).across(&state.voltages))).collect();
        choose(control.pt_phase, &magnitudes).1 / control.pt_ratio
    };

    let (on, off) = (control.on, control.off);
    let power = power_into(state, control.watched.0, terminal) / 1e3;
    let (mut wants_in, mut wants_out) = match control.rule {
        CapacitorRule::Voltage => (volts(own_nodes) < on, volts(own_nodes) > off),
        CapacitorRule::Kvar => (power.im > on, power.im < off),
        CapacitorRule::Current => {
            let currents = &watched.currents(&state.voltages)[terminal * watched.connection.conductors()..];
            let magnitudes: Vec<f64> =
                currents.iter().take(bank.connection.phases).map(|&i| abs(i)).collect();
            let amps = choose(control.ct_phase, &magnitudes).1 / control.ct_ratio;
            (amps > on, amps < off)
        }
        CapacitorRule::Time(hour) if off > on => ((on..off).contains(&hour), !(on..off).contains(&hour)),
        CapacitorRule::Time(hour) => (hour >= on, (off..on).contains(&hour)),
        CapacitorRule::PowerFactor => {
            let factor = if power.norm() > 0.0 { power.re.abs() / power.norm() } else { 1.0 };
            let factor = if power.im < 0.0 { 2.0 - factor } else { factor };
            let least = if closed { 0.5 / steps.len() as f64 } else { control.least_share };
            (factor < on && power.im > least * control.rated_kvar, factor > off)
        }
    };

    if let Some((low, high, nodes)) =
        control.voltage_limits.as_ref().filter(|_| control.rule != CapacitorRule::Voltage)
    {
        let seen = volts(nodes.as_deref().unwrap_or(own_nodes));
        wants_in |= !closed && seen < *low;
        wants_out |= seen > *high;
    }

    let has_more = steps.last().is_some_and(|on| !on);
    if closed && wants_out {
        Some((control.off_delay, Action::StepOut))
    } else if wants_in && (!closed || has_more) {
        Some((control.on_delay + if discharging { control.dead_time } else { 0.0 }, Action::StepIn))
    } else {
        None
    }
}

/// Switches the next step in, or the last one out. Says whether that opened a bank of one step.
pub(super) fn step(connection: &Connection, position: &mut Position, inward: bool) -> bool {
    let steps = &mut position.steps_in_service;
    let in_service = steps.iter().rposition(|on| *on).map_or(0, |last| last + 1);
    let index = if inward { Some(in_service) } else { in_service.checked_sub(1) };
    if let Some(on) = index.and_then(|index| steps.get_mut(index)) {
        *on = inward;
    }
    let (opens, single) = (!inward && in_service <= 1, steps.len() == 1);
    position.switch(connection, 0, opens);
    opens && single
}
