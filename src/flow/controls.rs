//! The control loop of a snapshot.
//!
//! After each solution every control proposes its actions. Time stands still, so of all waiting actions only
//! those with the shortest delay are carried out before the circuit is solved again.

use super::{Solver, State, capacitor, regulator};
use crate::circuit::{Circuit, Control, ControlState, PhaseChoice};
use crate::error::{Error, Result, some_of};
use crate::linalg::C;

const MAX_ROUNDS: usize = 200;
const WHILE_ACTING: f64 = 5e-8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Action {
    /// Move towards a tap this many steps away.
    Tap(f64),
    TurnAround,
    StepIn,
    StepOut,
    Switch,
}

/// An action that waits for its delay to run out.
#[derive(Clone, Copy)]
struct Pending {
    control: usize,
    delay: f64,
    action: Action,
}

fn proposed_actions(state: &State) -> Vec<Pending> {
    let memories = &state.network.control_state.memories;
    let mut pending = Vec::new();
    for (index, (control, memory)) in state.circuit().controls.iter().zip(memories).enumerate() {
        let actions = match control {
            Control::Regulator(control) => regulator::actions(control, memory.reversed, state),
            Control::Capacitor(control) => [capacitor::action(control, memory.discharging, state), None],
            Control::Switch(order) => [(!memory.thrown).then_some((order.delay, Action::Switch)), None],
        };
        pending.extend(actions.into_iter().flatten().map(|(delay, action)| Pending {
            control: index,
            delay,
            action,
        }));
    }
    pending
}

fn carry_out(circuit: &Circuit, pending: Pending, control_state: &mut ControlState) {
    let control = &circuit.controls[pending.control];
    let branch = &circuit.branches[control.branch()];
    let position = &mut control_state.positions[control.branch()];
    let memory = &mut control_state.memories[pending.control];

    match (control, pending.action) {
        (Control::Regulator(control), Action::Tap(steps)) => {
            regulator::move_tap(control, steps, branch, position)
        }
        (Control::Regulator(_), _) => memory.reversed = !memory.reversed,
        (Control::Capacitor(_), action) => {
            memory.discharging |= capacitor::step(&branch.connection, position, action == Action::StepIn)
        }
        (Control::Switch(order), _) => {
            position.switch(&branch.connection, order.terminal, order.open);
            memory.thrown = true;
        }
    }
}

pub(super) fn settle(solver: &mut Solver, tolerance: f64) -> Result<()> {
    let circuit = solver.state.network.circuit.clone();
    let mut rested = circuit.controls.is_empty() || tolerance >= WHILE_ACTING;
    let mut acted = Vec::new();
    for _ in 0..MAX_ROUNDS {
        // Controls cannot tell the last digits apart, so only a solution that they rest on gets those.
        solver.converge(if rested { tolerance } else { tolerance.max(WHILE_ACTING) })?;

        let waiting = proposed_actions(&solver.state);
        let Some(soonest) = waiting.iter().map(|pending| pending.delay).reduce(f64::min) else {
            if std::mem::replace(&mut rested, true) {
                return Ok(());
            }
            continue;
        };

        acted = waiting.into_iter().filter(|pending| pending.delay <= soonest).collect();
        for &pending in &acted {
            carry_out(&circuit, pending, &mut solver.state.network.control_state);
        }
        solver.refresh(
            acted.iter().any(|pending| !matches!(pending.action, Action::Tap(_) | Action::TurnAround)),
        )?;
    }

    let names = some_of(acted.iter().map(|pending| match &circuit.controls[pending.control] {
        Control::Regulator(control) => format!("regcontrol.{}", control.name),
        Control::Capacitor(control) => format!("capcontrol.{}", control.name),
        Control::Switch(order) => circuit.branches[order.branch].name.to_string(),
    }));
    Err(Error::Undetermined(format!(
        "the controls did not converge in {MAX_ROUNDS} rounds: {names} still moved. Widen the band, or `set controlmode=off`"
    )))
}

/// The complex power into a terminal of a branch.
pub(super) fn power_into(state: &State, branch: usize, terminal: usize) -> C {
    let branch = state.network.branch(branch);
    let currents = branch.currents(&state.voltages);
    let own = branch
        .connection
        .terminal(terminal)
        .iter()
        .zip(&currents[terminal * branch.connection.conductors()..]);
    own.filter_map(|(&node, current)| Some(state.voltages.get(node)? * current.conj())).sum()
}

/// The chosen one of several phases' magnitudes, and its index.
pub(super) fn choose(choice: PhaseChoice, magnitudes: &[f64]) -> (usize, f64) {
    let all = || magnitudes.iter().copied().enumerate();
    let found = match choice {
        PhaseChoice::One(phase) => all().nth(phase).or(all().next()),
        PhaseChoice::Min => all().min_by(|a, b| a.1.total_cmp(&b.1)),
        PhaseChoice::Max => all().rev().max_by(|a, b| a.1.total_cmp(&b.1)),
        PhaseChoice::Mean => Some((0, magnitudes.iter().sum::<f64>() / magnitudes.len() as f64)),
    };
    found.unwrap_or_default()
}
