//! The control loop of a snapshot.
//!
//! After each solution every control says what it wants. Time stands still, so of all waiting actions only
//! those with the shortest delay are carried out before the circuit is solved again.

use super::{Solver, State, capacitor, regulator};
use crate::circuit::{Control, PhaseChoice};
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

/// What a control remembers from one solution to the next.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Memory {
    /// A regulator faces the other way, a capacitor has just opened, or a switch has been thrown.
    pub flipped: bool,
}

pub(super) fn settle(solver: &mut Solver, tolerance: f64) -> Result<()> {
    let circuit = solver.state.network.circuit.clone();
    let (mut acted, mut rested) = (Vec::new(), circuit.controls.is_empty() || tolerance >= WHILE_ACTING);
    for _ in 0..MAX_ROUNDS {
        // Controls cannot tell the last digits apart, so only a solution that they rest on gets those.
        solver.converge(if rested { tolerance } else { tolerance.max(WHILE_ACTING) })?;
        let mut waiting = Vec::new();
        for (index, (control, memory)) in circuit.controls.iter().zip(&solver.memory).enumerate() {
            let wishes = match control {
                Control::Regulator(control) => regulator::wishes(control, memory.flipped, &solver.state),
                Control::Capacitor(control) => {
                    [capacitor::wish(control, memory.flipped, &solver.state), None]
                }
                Control::Switch(order) => [(!memory.flipped).then_some((order.delay, Action::Switch)), None],
            };
            waiting.extend(wishes.into_iter().flatten().map(|(delay, action)| (delay, index, action)));
        }
        let Some(soonest) = waiting.iter().map(|&(delay, ..)| delay).reduce(f64::min) else {
            if std::mem::replace(&mut rested, true) {
                return Ok(());
            }
            continue;
        };
        acted = waiting.into_iter().filter(|&(delay, ..)| delay <= soonest).collect();
        for &(_, index, action) in &acted {
            let (control, memory) = (&circuit.controls[index], &mut solver.memory[index]);
            let Some(branch) = solver.state.network.movable.get_mut(&control.branch()) else { continue };
            match (control, action) {
                (Control::Regulator(control), Action::Tap(steps)) => {
                    regulator::move_tap(control, steps, branch)
                }
                (Control::Capacitor(_), _) => {
                    memory.flipped |= capacitor::step(branch, action == Action::StepIn)
                }
                (Control::Regulator(_), _) => memory.flipped = !memory.flipped,
                (Control::Switch(order), _) => {
                    branch.switch(order.terminal, order.open);
                    memory.flipped = true;
                }
            }
        }
        solver.refresh(
            acted.iter().any(|&(.., action)| !matches!(action, Action::Tap(_) | Action::TurnAround)),
        )?;
    }
    let names = some_of(acted.iter().map(|&(_, index, _)| match &circuit.controls[index] {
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
    let own = branch.terminal(terminal).iter().zip(&currents[terminal * branch.conductors()..]);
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
