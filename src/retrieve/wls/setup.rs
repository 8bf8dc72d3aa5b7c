//! What is believed about the meters and the taps: first as stated, then as diagnosed.

use crate::error::{Diagnostic, Result, did_you_mean};
use crate::flow::State;
use crate::meters::{Audit, CleanReadings, Forecaster, Tally};
use crate::retrieve::{RetrieveOptions, Seats};

#[derive(Clone, Copy)]
pub(super) struct Data<'a> {
    pub state: &'a State,
    pub readings: &'a CleanReadings,
    pub forecaster: &'a Forecaster<'a>,
    pub options: &'a RetrieveOptions,
}

/// A tap that may differ from the feeder's solution.
#[derive(Clone)]
pub(super) struct Tap {
    pub name: String,
    pub branch: usize,
    pub winding: usize,
    /// Its position where the log gives none.
    pub steps: f64,
    pub log: Vec<f64>,
    pub regulated: bool,
    /// Whether it is an unknown at every step.
    pub free: bool,
}

impl Tap {
    /// The tap of a transformer's winding, where the solution has it.
    pub fn of(state: &State, name: &str, branch: usize, winding: usize) -> Option<Self> {
        let steps = state.network.tap_steps(branch, winding)?;
        let live = state.circuit().branches[branch]
            .connection
            .nodes
            .iter()
            .all(|&node| state.network.live.get(node) != Some(&false));
        (live && steps.is_finite()).then(|| Self {
            name: name.into(),
            branch,
            winding,
            steps,
            log: Vec::new(),
            regulated: false,
            free: false,
        })
    }

    pub fn is_unlogged_regulator(&self) -> bool {
        self.regulated && self.log.is_empty()
    }
}

/// Factors on a meter's readings.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Correction {
    pub volts: f64,
    pub power: f64,
    /// The phase that its voltage follows, if that is not its own.
    pub follows: Option<u32>,
    /// Whether it has changed places with another phase of its meter.
    pub reordered: bool,
}

#[derive(Clone)]
pub(super) struct Setup {
    pub seats: Seats,
    pub corrections: Vec<Correction>,
    pub taps: Vec<Tap>,
    /// How many times the stated noise the readings scatter.
    pub inflation: f64,
    /// Whether gross errors are common enough to expect more.
    pub error_prone: bool,
    /// Whether the source has a negative sequence of its own to estimate.
    pub unbalanced: bool,
}

impl Setup {
    pub fn new(data: Data<'_>, audit: &mut Audit) -> Result<Self> {
        let (state, circuit) = (data.state, data.state.circuit());
        let seats = Seats::new(state, data.readings.meters(), audit)?;
        audit.count(Tally::UnmeteredDevices, seats.unmetered.len());
        let mut taps: Vec<Tap> = Vec::new();
        for regulator in circuit.regulators() {
            let found = Tap::of(state, &regulator.name, regulator.branch, regulator.tap_winding);
            let new = found
                .filter(|new| taps.iter().all(|tap| (tap.branch, tap.winding) != (new.branch, new.winding)));
            taps.extend(new.map(|tap| Tap { regulated: true, ..tap }));
        }
        for (name, log) in data.options.taps.at(data.readings.timeline())? {
            let by_control = circuit
                .regulators()
                .find(|regulator| regulator.name == name)
                .map(|r| (r.branch, Some(r.tap_winding)));
            let by_name = || {
                circuit
                    .branches
                    .iter()
                    .position(|branch| branch.name.strip_prefix("transformer.") == Some(&name))
                    .map(|at| (at, None))
            };
            let Some((branch, winding)) = by_control.or_else(by_name) else {
                let help = did_you_mean(&name, circuit.regulators().map(|regulator| regulator.name.as_str()));
                return Err(Diagnostic::error(format!(
                    "the tap log names `{name}`, which is no control or transformer of the feeder"
                ))
                .help(help)
                .into());
            };
            let is_it =
                |tap: &Tap| tap.branch == branch && winding.is_none_or(|winding| winding == tap.winding);
            if !taps.iter().any(is_it) {
                taps.extend(Tap::of(state, &name, branch, 1));
            }
            let Some(tap) = taps.iter_mut().find(|tap| is_it(tap)) else { continue };
            let winding =
                circuit.branches[branch].transformer().map(|transformer| &transformer.windings[tap.winding]);
            let beyond = |steps: &&f64| {
                winding.is_some_and(|w| {
                    !(w.min_tap - 1e-6..=w.max_tap + 1e-6).contains(&w.tap_at(**steps)) && !steps.is_nan()
                })
            };
            if let Some(steps) = log.iter().find(beyond) {
                let message = format!("the tap log has `{name}` at {steps}, beyond its range");
                return Err(Diagnostic::error(message)
                    .advise("taps are steps from neutral, such as -16 to 16")
                    .into());
            }
            if log.iter().any(|steps| steps.is_nan()) {
                audit.note(format!(
                    "the log of {name} starts after the readings; until then its tap is the script's"
                ));
            }
            tap.log = log;
        }
        let corrections = vec![
            Correction { volts: 1.0, power: 1.0, follows: None, reordered: false };
            data.readings.meters().len()
        ];
        Ok(Self { seats, corrections, taps, inflation: 1.0, error_prone: false, unbalanced: false })
    }
}
