//! Switches and capacitors that are not as recorded, and since when.
//!
//! [`candidates`] lists what could have been switched, and [`path`] finds what was at each step. The feeder is then
//! searched in its commonest state, and each step is estimated in its own. [`outages`] need no search, since the
//! meters show them.

mod candidates;
mod outages;
mod path;
mod supply;

use std::fmt::Write;
use std::ops::RangeInclusive;
use std::sync::Arc;

pub(super) use candidates::{Candidates, Opening, with_disabled_ties};
use candidates::{Movable, is_closed};
pub(super) use outages::Outages;
use path::Path;
use rustc_hash::FxHashMap;

use super::carried::{Carried, Records};
use super::model::solve;
use super::script::quoted;
use super::search::for_many_steps;
use super::tree::bus_at;
use crate::base::error::{Remedy, Result, some_of};
use crate::base::linalg::mean;
use crate::exports::{Audit, Cause, Timeline};
use crate::grid::circuit::Position;
use crate::grid::flow::State;
use crate::readings::faults::gate::{self, LEAST_SPAN, Weight};
use crate::readings::faults::spans::{runs_where, spread_over};
use crate::readings::faults::{ModelFault, ModelFinding, Wording};
use crate::with_feeder::placement::Placements;
use crate::with_feeder::wls::{Assumptions, CutOff, Inputs, Problem, Regulators, Sampling, Solver, Switch};

/// The logarithm of the factor by which a switching must cut the misfit. While the impedances are untested it must
/// halve it, since they could explain less than that as well.
pub(super) const TOLL_UNTESTED: f64 = std::f64::consts::LN_2;
pub(super) const TOLL_CALIBRATED: f64 = 0.2;

/// One that explains nine tenths of the misfit has no rival among the impedances.
const DECISIVE: f64 = std::f64::consts::LN_10;

/// The steps at which two calibrations are compared.
const COMPARED_STEPS: usize = 192;

const SWITCHED: Wording = Wording {
    kind: ModelFault::Switch,
    cause: Cause::Switch,
    warning: "switches or capacitors that are not as recorded; each angle is that of the feeder as it then was",
    help: "check the switching log, and correct the records if it still holds",
    remedy: Some(Remedy::Calibrate),
};

const ELSEWHERE: Wording = Wording {
    kind: ModelFault::Switch,
    cause: Cause::Switch,
    warning: "switches that are open, so that the meters behind them are not on this feeder and get no angle then",
    help: "check the switching log, and retrieve those meters on the feeder that supplied them",
    remedy: None,
};

/// A [`Switch`] by the clock, so that it serves any part of the readings.
#[derive(Clone, Debug)]
pub(super) struct SwitchLog {
    branch: usize,
    other: Position,
    /// The seconds of the first and the last step of each stretch in that position.
    spans: Vec<RangeInclusive<f64>>,
    is_there_at_end: bool,
    cut_off: Option<Arc<CutOff>>,
}

impl SwitchLog {
    /// Of one that is in an `other` position at some steps.
    fn new(
        movable: &Movable,
        other: &Position,
        is_there: impl Fn(usize) -> bool,
        timeline: &Timeline,
    ) -> Self {
        let (seconds, steps) = (&timeline.seconds, timeline.seconds.len());
        let runs = runs_where(steps, is_there);
        Self {
            branch: movable.branch,
            other: other.clone(),
            is_there_at_end: runs.last().is_some_and(|run| run.end == steps),
            spans: runs.iter().map(|run| seconds[run.start]..=seconds[run.end - 1]).collect(),
            cut_off: movable.cut_off.clone(),
        }
    }

    /// Whether it is a line that takes load another way within the readings.
    pub fn reroutes(&self, state: &State) -> bool {
        !self.spans.is_empty() && self.cut_off.is_none() && state.circuit().line_record(self.branch).is_some()
    }

    pub fn over(&self, timeline: &Timeline) -> Switch {
        let is_moved =
            timeline.seconds.iter().map(|seconds| self.spans.iter().any(|span| span.contains(seconds)));
        Switch {
            branch: self.branch,
            other: self.other.clone(),
            is_moved: is_moved.collect(),
            cut_off: self.cut_off.clone(),
        }
    }
}

impl Carried {
    /// The feeder as it is at the end of its readings, which is how later ones will find it. A part that is cut off
    /// stays in it, or else they could not show its return.
    pub fn switched_as_last(&mut self, state: State) -> Result<State> {
        let mut logs = std::mem::take(&mut self.switches);
        logs.retain(|log| log.is_there_at_end && log.cut_off.is_none());
        if logs.is_empty() {
            return Ok(state);
        }

        let mut circuit = state.frozen();
        logs.into_iter().for_each(|log| circuit.initial_state.positions[log.branch] = log.other);
        solve(&state, circuit)
    }
}

/// What was not as recorded, each with whether that holds at each time step.
#[derive(Clone, Default)]
pub(super) struct Switching {
    moved: Vec<(Movable, Vec<bool>)>,
    /// As [`Path::least_gain`].
    gain: f64,
}

impl PartialEq for Switching {
    fn eq(&self, other: &Self) -> bool {
        self.moved == other.moved
    }
}

/// Such as `, or else line.l8`; nothing if there are no rivals.
fn or_else(state: &State, rivals: &[usize]) -> String {
    let names = some_of(rivals.iter().map(|&own| &state.circuit().branches[own].name));
    if rivals.is_empty() { String::new() } else { format!(", or else {names}") }
}

/// Each meter is weighed by its stated noise, since a fitted one may have taken up a switching.
fn as_stated(records: Records<'_>, inputs: Inputs<'_>) -> Result<Assumptions> {
    let mut assumptions = for_many_steps(inputs, &records.assumptions(inputs, &mut Audit::default())?);
    assumptions.trims.iter_mut().for_each(|trim| (trim.voltage_noise, trim.power_noise) = (1.0, 1.0));
    Ok(assumptions)
}

/// The cost of some steps on some records, with the voltages taken as sampled so.
pub(super) fn costs(
    records: Records<'_>,
    inputs: Inputs<'_>,
    sampling: Option<Sampling>,
    steps: &[usize],
) -> Result<Vec<f64>> {
    let assumptions = Assumptions { sampling, ..as_stated(records, inputs)? };
    let problem = Problem::new(inputs, &assumptions, Regulators::AsAssumed)?;
    Ok(path::costs(&Solver::new(&problem, &assumptions), steps, |_, _| ()))
}

/// Whether a calibration whose steps cost `own` is proven against one whose same steps cost `other`. If its
/// faults are far likelier, it need only fit as well.
pub(super) fn is_proven(own: &[f64], other: &[f64], meters: usize, is_likelier: bool) -> bool {
    let gains = Vec::from_iter(other.iter().zip(own).map(|(other, own)| other - own));
    if is_likelier {
        return mean(gains) > -TOLL_CALIBRATED;
    }
    let chi_squares = Vec::from_iter(gains.iter().map(|gain| gain * meters as f64));

    // A few steps only move a date.
    let is_steady = gains.len() < LEAST_SPAN || Weight::of(&chi_squares).log_odds >= gate::PROOF;
    is_steady && mean(gains) > TOLL_CALIBRATED
}

impl Switching {
    /// What the readings show on these records, whatever those already assume of the candidates.
    pub fn find(
        candidates: &Candidates,
        records: Records<'_>,
        inputs: Inputs<'_>,
        toll: f64,
    ) -> Result<Self> {
        if candidates.switchings.is_empty() {
            return Ok(Self::default());
        }
        inputs.options.progress.report("checking the switches");
        let state = &candidates.with_recorded_ties(records.state);
        let (records, inputs) = (Records { state, ..records }, Inputs { state, ..inputs });

        let switch = |own: &Movable| Switch {
            branch: own.branch,
            other: if own.is_moved_in(&state.network) { &own.recorded } else { &own.other }.clone(),
            is_moved: vec![false; inputs.readings.steps()],
            cut_off: own.cut_off.clone(),
        };
        let mut assumptions = as_stated(records, inputs)?;
        assumptions.switches.retain(|own| own.cut_off.as_ref().is_some_and(|part| part.is_outage));
        assumptions.switches.splice(0..0, candidates.movables.iter().map(switch));
        let problem = Problem::new(inputs, &assumptions, Regulators::AsAssumed)?;
        let solver = Solver::new(&problem, &assumptions);
        let Path { is_moved, least_gain, .. } = Path::find(&solver, candidates, toll);

        // A bank that is never on is one of the steady shunts, which are fitted.
        let is_news = |(movable, is_moved): &(Movable, Vec<bool>)| {
            let is_never_on = movable.is_bank() && is_closed(&movable.recorded) && !is_moved.contains(&false);
            is_moved.contains(&true) && !is_never_on
        };
        Ok(Self {
            moved: candidates.movables.iter().cloned().zip(is_moved).filter(is_news).collect(),
            gain: least_gain,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.moved.is_empty()
    }

    /// One that cuts off a part never is, since a wrong ratio in the head's meter looks much like it.
    pub fn is_decisive(&self) -> bool {
        self.gain >= DECISIVE && self.moved.iter().all(|(movable, _)| movable.cut_off.is_none())
    }

    /// Whether a part of it holds throughout, so that no date sets it apart from wrong impedances.
    pub fn is_lasting(&self) -> bool {
        self.moved.iter().any(|(_, is_moved)| !is_moved.contains(&false))
    }

    fn moved_at(&self, t: usize) -> Vec<usize> {
        self.moved.iter().filter(|(_, is_moved)| is_moved[t]).map(|(movable, _)| movable.branch).collect()
    }

    /// A sample of the steps, of so many, at which another differs from it.
    pub fn differences(&self, other: &Self, steps: usize) -> Vec<usize> {
        spread_over(
            &Vec::from_iter((0..steps).filter(|&t| self.moved_at(t) != other.moved_at(t))),
            COMPARED_STEPS,
        )
    }

    /// The feeder in its commonest state, and what it then has to carry.
    pub fn apply(&self, records: Records<'_>, timeline: &Timeline) -> Result<(State, Carried)> {
        let (steps, mut counts) = (timeline.seconds.len(), FxHashMap::<Vec<usize>, usize>::default());
        (0..steps).for_each(|t| *counts.entry(self.moved_at(t)).or_default() += 1);
        let commonest = counts.into_iter().map(|(state, count)| (count, state)).max().unwrap_or_default().1;

        let mut circuit = with_disabled_ties(records.state).frozen();
        let mut carried = records.carried.cloned().unwrap_or_default();
        for (movable @ Movable { branch, recorded, other, cut_off, .. }, is_moved) in &self.moved {
            let is_usually_moved = cut_off.is_none() && commonest.contains(branch);
            if is_usually_moved {
                circuit.initial_state.positions[*branch] = other.clone();
            }
            let unusual = if is_usually_moved { recorded } else { other };
            carried.switches.push(SwitchLog::new(
                movable,
                unusual,
                |t| is_moved[t] != is_usually_moved,
                timeline,
            ));
        }
        Ok((solve(records.state, circuit)?, carried))
    }

    /// One for each stretch in which a branch of the `switched` feeder is not as recorded.
    pub fn findings(&self, switched: Inputs<'_>, placements: &Placements) -> Vec<ModelFinding> {
        let (state, times, mut findings) = (switched.state, switched.readings.times(), Vec::new());
        for (movable, is_moved) in &self.moved {
            let words = if movable.is_bank() { ["off", "on"] } else { ["open", "closed"] };
            let mut values =
                [&movable.recorded, &movable.other].map(|own| words[usize::from(is_closed(own))].to_owned());
            let name = &state.circuit().branches[movable.branch].name;

            values[1] += &or_else(state, &movable.alike);

            let (mut wording, mut meters) = (&SWITCHED, Vec::new());
            if let Some(part) = &movable.cut_off {
                let there =
                    switched.meters().iter().zip(&placements.meters).filter(|own| part.has_meter(own.1));
                (wording, meters) = (&ELSEWHERE, there.map(|(meter, _)| meter.name.clone()).collect());
                values[1] += &format!(", which takes off {}", some_of(&meters));
            }

            for run in runs_where(times.len(), |t| is_moved[t]) {
                let confidence = gate::chance(self.gain * run.len() as f64);
                let finding =
                    ModelFinding::new(wording, name, values.clone(), confidence).during(&run, times);
                findings.push(ModelFinding {
                    bus: bus_at(state, movable.branch, 0),
                    meters: meters.clone(),
                    harm: run.len() as f64,
                    ..finding
                });
            }
        }
        findings
    }

    /// The OpenDSS commands that switch the `recorded` feeder as the `switched` one is at the last step.
    pub fn edits(&self, recorded: &State, switched: &State) -> String {
        let mut edits = String::new();
        let at_end = self.moved.iter().filter(|(_, is_moved)| is_moved.last() == Some(&true));
        for (movable, _) in at_end.filter(|(movable, _)| movable.cut_off.is_none()) {
            let branch = &switched.circuit().branches[movable.branch];
            let name = quoted(&branch.name);
            let has_open = |position: &Position, terminal: usize| {
                position.open.iter().any(|conductor| conductor / branch.connection.conductors() == terminal)
            };

            if movable.branch >= recorded.circuit().branches.len() {
                _ = writeln!(edits, "enable {name}");
            }
            for terminal in 0..branch.connection.terminals {
                match [&movable.recorded, &movable.other].map(|position| has_open(position, terminal)) {
                    [true, false] => _ = writeln!(edits, "close {name} {}", terminal + 1),
                    [false, true] => _ = writeln!(edits, "open {name} {}", terminal + 1),
                    _ => {}
                }
            }
            if movable.is_bank() {
                let states = movable.other.steps_in_service.iter().map(|&on| if on { "1" } else { "0" });
                _ = writeln!(edits, "edit {name} states=[{}]", Vec::from_iter(states).join(" "));
            }
        }
        if edits.is_empty() {
            edits
        } else {
            format!("\n! Switches, as they are at the last reading\n{edits}")
        }
    }
}
