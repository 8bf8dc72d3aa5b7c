//! The controls, one in each file, and the loop that lets them act.
//!
//! After each solution every control samples it and proposes its actions, each for some time. Where controls
//! wait, those actions are carried out whose time the clock has reached. Otherwise time stands still, and the
//! earliest are. The circuit is solved again until no action is left.

pub(crate) mod adaptive;
pub(crate) mod capacitor;
pub(crate) mod fleet;
pub(crate) mod inverter;
pub(crate) mod regulator;
pub(crate) mod switch;

use super::{Solver, State};
use crate::base::error::Undetermined;
use crate::base::error::{Error, Result, some_of};
use crate::grid::circuit::{Changes, Control, ControlState, Pending, Plant};

/// A script may allow more rounds than the one, but no more than the other, which bounds the work.
const ROUNDS: [usize; 2] = [200, 2000];

/// Taps and switches cannot tell finer digits apart, so only a solution that they rest on gets those.
const WHILE_ACTING: f64 = 5e-8;

/// Which of several phases a control watches.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum PhaseChoice {
    One(usize),
    Min,
    Max,
    Mean,
}

impl PhaseChoice {
    /// The index of the chosen one among the phases' magnitudes, and its magnitude.
    fn among(self, magnitudes: impl IntoIterator<Item = f64>) -> (usize, f64) {
        let magnitudes: smallvec::SmallVec<[f64; 4]> = magnitudes.into_iter().collect();
        let all = || magnitudes.iter().copied().enumerate();
        let found = match self {
            Self::One(phase) => all().nth(phase).or(all().next()),
            Self::Min => all().min_by(|a, b| a.1.total_cmp(&b.1)),
            Self::Max => all().rev().max_by(|a, b| a.1.total_cmp(&b.1)),
            Self::Mean => Some((0, magnitudes.iter().sum::<f64>() / magnitudes.len() as f64)),
        };
        found.unwrap_or_default()
    }
}

fn controls_and_plant(state: &mut State, round: usize) -> (&mut [Box<dyn Control>], Plant<'_>) {
    let ControlState { positions, resources, controls, queue, moment } = &mut state.network.control_state;
    let (circuit, voltages, changes) = (&*state.network.circuit, &state.voltages[..], Changes::default());
    (
        controls,
        Plant { circuit, voltages, moment: *moment, round, positions, resources, queue, control: 0, changes },
    )
}

/// Takes from the queue the earliest action that is due by some time; of two at one time, the later proposal.
fn next_due(queue: &mut Vec<Pending>, seconds: f64) -> Option<Pending> {
    let due = queue.iter().enumerate().rev().filter(|(_, pending)| pending.seconds <= seconds);
    let (index, _) = due.min_by(|a, b| a.1.seconds.total_cmp(&b.1.seconds))?;
    Some(queue.remove(index))
}

/// Gives the controls that have acted, and what they have changed.
fn sample_and_act(state: &mut State, round: usize) -> (Vec<usize>, Changes) {
    let (controls, mut plant) = controls_and_plant(state, round);
    for (index, control) in controls.iter_mut().enumerate() {
        plant.control = index;
        control.sample(&mut plant);
    }

    let earliest = plant.queue.iter().map(|pending| pending.seconds).fold(f64::MAX, f64::min);
    let until = if plant.circuit.controls_wait { plant.moment.seconds } else { earliest };
    let mut acted = Vec::new();
    while let Some(pending) = next_due(plant.queue, until) {
        plant.control = pending.control;
        controls[pending.control].act(pending.action, &mut plant);
        acted.push(pending.control);
    }
    (acted, plant.changes)
}

pub(super) fn settle(solver: &mut Solver, tolerance: f64) -> Result<()> {
    let controls = &solver.state.network.control_state.controls;
    let move_in_steps = !controls.is_empty() && controls.iter().all(|control| control.branch().is_some());
    let while_acting = if move_in_steps { tolerance.max(WHILE_ACTING) } else { tolerance };

    let (rounds, mut restless) =
        (solver.state.circuit().control_rounds.clamp(ROUNDS[0], ROUNDS[1]), Vec::new());
    for round in 1..=rounds {
        solver.converge(while_acting)?;
        let (acted, changes) = sample_and_act(&mut solver.state, round);
        if acted.is_empty() {
            return if while_acting > tolerance { solver.converge(tolerance) } else { Ok(()) };
        }

        restless = acted;
        solver.state.take_up_resources(changes.orders || changes.taps || changes.switches);
        if changes.taps || changes.switches {
            solver.refresh(changes.switches)?;
        }
    }

    restless.sort_unstable();
    restless.dedup();
    let names =
        some_of(restless.into_iter().map(|index| solver.state.network.control_state.controls[index].name()));
    Err(Error::from(Undetermined::ControlsHunt { rounds, controls: names }))
}

/// Lets each control keep what it needs of a time step's last solution.
pub(super) fn end_step(state: &mut State) {
    let (controls, mut plant) = controls_and_plant(state, 0);
    for (index, control) in controls.iter_mut().enumerate() {
        plant.control = index;
        control.end_step(&mut plant);
    }
}
