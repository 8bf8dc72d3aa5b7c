//! Regulators and switched capacitors, whose positions a search takes from the voltages.
//!
//! A log is one more measurement of them. It is used where the voltages bear it out, and named where they do not.

use std::ops::Range;

use super::Kind;
use crate::base::error::{Remedy, Result};
use crate::base::linalg::{mean, median, robust_spread};
use crate::exports::Cause;
use crate::readings::faults::gate::{self, LEAST_SPAN, PROOF};
use crate::readings::faults::spans::{best_run, steps_of};
use crate::readings::faults::{ModelFault, ModelFinding, Wording};
use crate::with_feeder::calibration::model::Model;
use crate::with_feeder::calibration::parts::Subject;
use crate::with_feeder::calibration::regulators;
use crate::with_feeder::calibration::search::Search;
use crate::with_feeder::calibration::shunts::Owner;
use crate::with_feeder::calibration::survey::{Plan, survey};
use crate::with_feeder::calibration::unknowns::{self, Unknown};
use crate::with_feeder::placement::TapChanger;
use crate::with_feeder::wls::Assumptions;

/// The steps by which the impedances beside a regulator may move its estimate, and not yet contradict its log.
const MODEL_STEPS: f64 = 0.75;

/// The logarithm of the odds against a log from one step that differs from it, and for it from one that agrees.
const DIFFERS: f64 = 3.0;
const AGREES: f64 = 0.5;

const REFUTED: Wording = Wording {
    kind: ModelFault::Tap,
    cause: Cause::Tap,
    warning: "regulators that are not where the log has them, and whose taps are estimated instead",
    help: "check the log's year and time zone, that it gives steps from neutral, and that it lasts to the end",
    remedy: Some(Remedy::Taps),
};

/// A regulator's log, and what the voltages say of it.
#[derive(Clone)]
pub(in crate::with_feeder::calibration) struct StatedLog {
    pub branch: usize,
    /// The steps over which it does not hold, and the logarithm of the odds for that.
    pub refuted: Range<usize>,
    log_odds: f64,
    tap: TapChanger,
    is_tested: bool,
}

impl StatedLog {
    pub fn all(assumptions: &Assumptions) -> Vec<Self> {
        let logged = assumptions.taps.iter().filter(|tap| !tap.log.is_empty());
        let untested = |tap: &TapChanger| Self {
            branch: tap.branch,
            refuted: 0..0,
            log_odds: 0.0,
            tap: tap.clone(),
            is_tested: false,
        };
        logged.map(untested).collect()
    }

    /// Holds it against the `estimated` position at some `steps`, and against the `whole` steps if those show.
    fn test(&mut self, steps: &[usize], estimated: &[f64], whole: Option<&[f64]>) {
        let log = &self.tap.log;
        let apart = Vec::from_iter(steps.iter().zip(estimated).map(|(&t, estimate)| estimate - log[t]));
        let noise = robust_spread(apart.windows(2).map(|pair| pair[1] - pair[0])) / std::f64::consts::SQRT_2;

        // The whole steps show every move, but may all be one too high or too low.
        let moved = |t: usize| whole.map_or(f64::NAN, |whole| whole[t] - log[t]);
        let offset = median(steps.iter().map(|&t| moved(t)));
        let gain = |(&t, apart): (&usize, &f64)| match apart.abs() > MODEL_STEPS + 2.0 * noise {
            _ if apart.is_nan() => f64::NAN,
            true => 2.0 * DIFFERS,
            false if (moved(t) - offset).abs() > 0.5 && apart.abs() > 0.25 => 2.0 * DIFFERS,
            false => -2.0 * AGREES,
        };
        let gains = Vec::from_iter(steps.iter().zip(&apart).map(gain));

        let mut run = best_run(&gains);
        self.log_odds = gate::log_odds(&gains[run.clone()]);
        self.is_tested = true;
        if self.log_odds < PROOF || gains[run.clone()].iter().filter(|&&gain| gain > 0.0).count() < LEAST_SPAN
        {
            return;
        }

        // A log that is mostly wrong is right elsewhere only by chance, and one that has ended says nothing more.
        if 2 * run.len() > gains.len() && steps[run.start] < self.tap.last_logged {
            run = 0..gains.len();
        }
        self.refuted = steps_of(&run, steps, log.len());
        if self.refuted.start >= self.tap.last_logged {
            self.refuted = self.tap.last_logged..log.len();
        }
    }

    /// Whether it gives the position at every step.
    fn holds_throughout(&self) -> bool {
        self.refuted.is_empty() && !self.tap.has_gaps
    }
}

/// One control's position at each step of a survey, and its whole steps at every time step if those can be told.
struct Followed {
    tap: usize,
    section: Option<usize>,
    estimated: Vec<f64>,
    whole: Option<Vec<f64>>,
}

/// The steps that have a solution, and each control that is still an unknown.
fn follow(search: &Search<'_>) -> Result<(Vec<usize>, Vec<Followed>)> {
    let sections = &search.layout.sections;
    let section_of = |branch: usize| sections.iter().position(|section| section.branches[0] == branch);
    let free = search.base.taps.iter().enumerate().filter(|(_, tap)| tap.estimated);
    let free = Vec::from_iter(free.map(|(index, tap)| (index, section_of(tap.branch))));
    if free.is_empty() {
        return Ok(Default::default());
    }

    let regulated = Vec::from_iter(free.iter().filter_map(|&(_, section)| section));
    let subjects = Vec::from_iter(regulated.iter().map(|&section| Subject::Section(&sections[section])));
    let (model, plan) = (
        search.model()?,
        Plan { subjects: &subjects, steps: &search.steps.all, screened: true, exact_moves: false },
    );

    Ok(survey(model.inputs(search.inputs), &model.assumptions, plan, |survey| {
        let followed = |&(tap, section): &(usize, Option<usize>)| {
            let in_bank =
                |&part: &usize| section.is_some_and(|own| sections[regulated[part]].bus == sections[own].bus);
            let whole = regulators::log(&survey, tap, (0..regulated.len()).filter(in_bank));
            Followed {
                tap,
                section,
                estimated: survey.steps.iter().map(|step| step.taps[tap]).collect(),
                whole,
            }
        };
        (survey.steps.iter().map(|step| step.t).collect(), free.iter().map(followed).collect())
    })?)
}

/// Gives a log to each control whose stated one holds, or whose whole steps can now be told. Gives whether it did.
fn adopt_logs(search: &mut Search<'_>) -> Result<bool> {
    let (steps, followed) =
        if search.steps.all.len() < LEAST_SPAN { Default::default() } else { follow(search)? };
    let mut revised = false;

    for Followed { tap: index, section, estimated, whole } in followed {
        let tap = &mut search.base.taps[index];
        if let Some(log) =
            search.logs.iter_mut().find(|log| log.tap.is_on_same_winding(tap) && !log.is_tested)
        {
            log.test(&steps, &estimated, whole.as_deref());
            if log.holds_throughout() {
                (*tap, revised) = (log.tap.clone(), true);
                continue;
            }
        }

        let Some(whole) = whole.filter(|_| !search.steps.are_few()) else { continue };
        revised = true;
        if tap.is_bank() {
            follow_capacitor(search, index, whole);
            continue;
        }
        let offset = mean(steps.iter().zip(&estimated).map(|(&t, estimate)| estimate - whole[t]));
        regulators::adopt(tap, whole);
        let rise =
            tap.rating(search.inputs.state).map_or(0.0, |own| offset * own.tap_step / own.tap_at(tap.steps));

        // Its mean step is only as right as the impedances next to it, which can be estimated from now on. Until
        // they are, it keeps what it had taken up of them.
        let is_own =
            |unknown: &&mut Unknown| unknown.kind == unknowns::Kind::Tap && Some(unknown.owner) == section;
        for unknown in search.unknowns.all.iter_mut().filter(is_own) {
            unknown.value = rise.ln_1p();
            unknown.set_free();
        }
    }

    // While they were free, they took up some of the noise and of the lasting errors.
    if revised {
        search.settle_meters(&search.steps.sample.clone())?;
    }
    Ok(revised)
}

pub(super) struct Controls;

impl Kind for Controls {
    /// A regulator that is free hides the steps of a bank beside it. Those are looked for again at once, since a fit
    /// would let the two make up for each other.
    fn revise(&self, search: &mut Search<'_>) -> Result<bool> {
        let mut revised = false;
        while adopt_logs(search)? {
            revised = true;
        }
        Ok(revised)
    }

    fn findings(&self, search: &Search<'_>, _model: &Model) -> Vec<ModelFinding> {
        let finding = |log: &StatedLog| {
            let found = if log.refuted.start >= log.tap.last_logged {
                "moves after the log ends"
            } else {
                "other taps"
            };
            let values = ["taps as logged".into(), found.into()];
            let element = &search.inputs.state.circuit().branches[log.branch].name;
            ModelFinding::new(&REFUTED, element, values, gate::chance(log.log_odds))
                .during(&log.refuted, search.inputs.readings.times())
        };
        search.logs.iter().filter(|log| !log.refuted.is_empty()).map(finding).collect()
    }
}

/// A bank that the script's solution has in service, and that is never in, is left to the test for a fixed bank
/// that is out of service. Any other has the kvar of its nameplate.
fn follow_capacitor(search: &mut Search<'_>, index: usize, log: Vec<f64>) {
    let bank = &mut search.base.taps[index];
    let recorded = bank.steps;
    regulators::adopt(bank, log);

    let is_own = |unknown: &&mut Unknown| {
        unknown.kind == unknowns::Kind::Bank
            && search.layout.shunts[unknown.owner].owner == Owner::Bank(bank.branch)
    };
    let Some(kvar) = search.unknowns.all.iter_mut().find(is_own) else { return };
    if bank.log.is_empty() && bank.steps == 0.0 {
        bank.steps = recorded;
        kvar.start_from(*kvar.bounds.start());
    } else {
        kvar.keep_as_recorded();
    }
}
