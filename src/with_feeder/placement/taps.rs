//! The taps that may differ from the feeder's solution: those of its regulators, and those in the log.
//!
//! A capacitor bank that a control switches counts as one more. It too moves in whole steps that nobody wrote down.

use super::{Directory, PlacementError, Placements, error};
use crate::base::error::Result;
use crate::base::text::counted;
use crate::exports::{Audit, Cause, TapLog, Timeline};
use crate::grid::circuit::{BranchModel, Winding};
use crate::grid::flow::State;

/// The tap of one winding, or a switched capacitor bank. A tap's positions are steps from neutral, of the size that
/// the script gives them. A bank's are the number of its steps that are in service.
#[derive(Clone)]
pub(crate) struct TapChanger {
    pub name: String,
    pub branch: usize,
    pub winding: usize,
    /// How many steps it has, if it is a capacitor bank.
    pub bank_steps: Option<usize>,
    /// Its position where the log gives none.
    pub steps: f64,
    /// Its position at each time step, or NaN where the log is silent; empty if it has no log.
    pub log: Vec<f64>,
    /// Whether the log that was given is silent at some steps.
    pub has_gaps: bool,
    /// The number of time steps up to that log's last row.
    pub last_logged: usize,
    /// Whether it is an unknown at every time step.
    pub estimated: bool,
}

impl TapChanger {
    /// The tap of a transformer's winding, where the solution has it; none if the transformer is dead.
    pub fn at_rest(state: &State, name: &str, branch: usize, winding: usize) -> Option<Self> {
        let steps = state.network.tap_steps(branch, winding).filter(|steps| steps.is_finite())?;
        Some(Self { winding, ..Self::if_live(state, name, branch, steps)? })
    }

    /// A branch that a control switches, if it is a live shunt capacitor.
    fn of_bank(state: &State, branch: usize) -> Option<Self> {
        let own = &state.circuit().branches[branch];
        let BranchModel::Capacitor { steps, shunt: true } = &own.model else { return None };
        let at_rest =
            Self::if_live(state, &own.name, branch, state.network.branch(branch).position.bank_steps())?;
        Some(Self { bank_steps: Some(steps.len()), ..at_rest })
    }

    fn if_live(state: &State, name: &str, branch: usize, steps: f64) -> Option<Self> {
        let nodes = &state.circuit().branches[branch].connection.nodes;
        let live = nodes.iter().all(|&node| state.network.live.get(node) != Some(&false));
        live.then(|| Self {
            name: name.into(),
            branch,
            winding: 0,
            bank_steps: None,
            steps,
            log: Vec::new(),
            has_gaps: false,
            last_logged: 0,
            estimated: false,
        })
    }

    pub fn is_bank(&self) -> bool {
        self.bank_steps.is_some()
    }

    /// How many steps from its given position it may be, at the most.
    pub fn reach(&self, state: &State) -> Option<f64> {
        let of_tap = || self.rating(state).map(|winding| winding.steps_at(winding.max_tap));
        self.bank_steps.map(|steps| steps as f64).or_else(of_tap)
    }

    pub fn moves_unlogged(&self) -> bool {
        self.log.is_empty() || self.has_gaps
    }

    pub fn is_on_same_winding(&self, other: &Self) -> bool {
        (self.branch, self.winding) == (other.branch, other.winding)
    }

    pub fn logged_at(&self, t: usize) -> Option<f64> {
        self.log.get(t).copied().filter(|steps| !steps.is_nan())
    }

    /// Has it estimated over some steps, whatever its log says.
    pub fn unlog(&mut self, steps: &std::ops::Range<usize>) {
        if let Some(log) = self.log.get_mut(steps.clone()).filter(|log| !log.is_empty()) {
            log.fill(f64::NAN);
            (self.has_gaps, self.estimated) = (true, true);
        }
    }

    /// Its position at a time step, as far as that is known without estimating it.
    pub fn steps_at(&self, t: usize) -> f64 {
        self.logged_at(t).unwrap_or(self.steps)
    }

    /// The range and the step size that the script gives it.
    pub fn rating<'a>(&self, state: &'a State) -> Option<&'a Winding> {
        state.circuit().branches[self.branch].transformer()?.windings.get(self.winding)
    }
}

/// Every regulator of a feeder and every transformer that the log names, each with its log; then every switched bank.
pub(crate) fn tap_changers(
    state: &State,
    placements: &Placements,
    log: &TapLog,
    timeline: &Timeline,
    audit: &mut Audit,
) -> Result<Vec<TapChanger>> {
    let mut taps: Vec<TapChanger> = Vec::new();
    for control in state.circuit().regulators() {
        if let Some(tap) = TapChanger::at_rest(state, &control.name, control.branch, control.tap_winding)
            && !taps.iter().any(|known| known.is_on_same_winding(&tap))
        {
            taps.push(tap);
        }
    }

    if log.skipped_rows > 0 {
        audit.note(format!(
            "rows of units, remarks or totals that are skipped in the tap log: {}",
            log.skipped_rows
        ));
    }
    let directory = std::cell::LazyCell::new(|| Directory::new(state));
    for (name, positions) in log.at(timeline)? {
        let explain = |error| error::explain(&[error], state);
        let Some(tap) = find_or_add(&directory, &name, &mut taps).map_err(explain)? else { continue };
        check_range(state, tap, &name, &positions).map_err(explain)?;

        let silent = positions.iter().take_while(|steps| steps.is_nan()).count();
        if silent == positions.len() {
            let message =
                format!("the log of {name} starts after the last reading, so its taps are estimated");
            audit.find(Cause::Tap, Vec::new(), message, "check the log's year and time zone");
        } else if silent > 0 {
            audit.note(format!(
                "the log of {name} starts after the readings; until then its tap is estimated"
            ));
        }
        let blank = positions[silent..].iter().filter(|steps| steps.is_nan()).count();
        if blank > 0 {
            audit.note(format!(
                "the log of {name} is blank at {}; there its tap is estimated",
                counted(blank, "step")
            ));
        }
        (tap.log, tap.last_logged) = (positions, log.steps_covered(timeline));
        if silent + blank > 0 {
            (tap.has_gaps, tap.estimated) = (true, true);
        }
    }

    for branch in state.circuit().initial_state.controls.iter().filter_map(|control| control.branch()) {
        // The current of a metered branch is worked out from an admittance that stands still.
        let mut flows = placements.meters.iter().filter_map(|meter| meter.flow.as_ref());
        if taps.iter().all(|known| known.branch != branch) && flows.all(|flow| flow.branch != branch) {
            taps.extend(TapChanger::of_bank(state, branch));
        }
    }
    Ok(taps)
}

/// The tap that a control's or a transformer's name means; none if it is dead.
fn find_or_add<'a>(
    directory: &Directory<'_>,
    name: &str,
    taps: &'a mut Vec<TapChanger>,
) -> Result<Option<&'a mut TapChanger>, PlacementError> {
    let control = directory.state.circuit().regulators().find(|control| control.name == name);
    let branch =
        control.map(|control| control.branch).or_else(|| directory.branch(&format!("transformer.{name}")));
    let branch = branch.ok_or_else(|| PlacementError::UnknownRegulator { name: name.into() })?;

    let is_meant = |tap: &TapChanger| {
        tap.branch == branch && control.is_none_or(|control| control.tap_winding == tap.winding)
    };
    if !taps.iter().any(is_meant) {
        // With no control to say otherwise, the tap is on the second winding.
        taps.extend(TapChanger::at_rest(directory.state, name, branch, 1));
    }
    Ok(taps.iter_mut().find(|tap| is_meant(tap)))
}

fn check_range(state: &State, tap: &TapChanger, name: &str, positions: &[f64]) -> Result<(), PlacementError> {
    const ROUNDING: f64 = 1e-6;
    let Some(winding) = tap.rating(state) else { return Ok(()) };
    let range = winding.min_tap - ROUNDING..=winding.max_tap + ROUNDING;
    match positions.iter().find(|steps| !steps.is_nan() && !range.contains(&winding.tap_at(**steps))) {
        Some(&steps) => Err(PlacementError::TapBeyondRange { name: name.into(), steps }),
        None => Ok(()),
    }
}
