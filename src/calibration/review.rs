//! Readings held against a feeder, from coarse to fine:
//!
//! ```text
//! repeat:  mend the channels that the feeder, as corrected so far, proves faulty
//!          if the records then fit, stop
//!          search them for faults
//! until the channels stay as they were
//! ```

use std::ops::Range;

use super::carried::{Carried, Records};
use super::doubt::{Doubt, Draw};
use super::layout::Layout;
use super::misfit::Misfit;
use super::search::Search;
use super::summary::CalibrationSummary;
use super::unknowns::Unknowns;
use super::witness::FeederWitness;
use super::{LEAST_STEPS, kinds, phases, script, services, verdict};
use crate::bad_data::weights::with_moving_taps;
use crate::diagnosis::Diagnosis;
use crate::error::Result;
use crate::estimation::RetrieveOptions;
use crate::estimation::wls::{Assumptions, Inputs};
use crate::faults::channels::{self, LastingFault, Mended, Role, Witness};
use crate::faults::gate::LEAST_SPAN;
use crate::faults::{self, ModelFinding};
use crate::flow::State;
use crate::meters::{Audit, CleanReadings, Forecaster};

/// A bound on the work: how often the records are searched.
const MOST_SEARCHES: usize = 3;

/// Weights are steady in a search and so fit spiky powers only roughly. A smaller factor on their noise is not kept.
const LEAST_POWER_NOISE: f64 = 2.0;

/// Whether records that seem to fit are searched too.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Effort {
    WhereNeeded,
    Always,
}

/// A feeder as a search has left it.
pub(crate) struct Calibrated {
    pub state: State,
    pub carried: Carried,
    pub summary: CalibrationSummary,
    /// The OpenDSS commands that turn the recorded feeder into this one.
    pub edits: String,
    /// What it does not explain.
    pub misfits: [Misfit; 2],
    /// The regulators, by their branch, whose logs do not hold over some steps.
    unlogged: Vec<(usize, Range<usize>)>,
    findings: Vec<ModelFinding>,
}

pub(crate) struct Review {
    /// With their channels mended.
    pub readings: CleanReadings,
    /// The most harmful of each kind first.
    pub findings: Vec<ModelFinding>,
    /// The factors that later readings will need too.
    pub lasting: Vec<LastingFault>,
    /// None if the records stand as they are.
    pub calibrated: Option<Calibrated>,
    /// The feeder with the services that it lacks, if it lacks any.
    extended: Option<State>,
    /// Of the feeder before any search: as it was carried or mapped, or as the steps are too few to test it.
    doubt: Option<Doubt>,
}

impl Review {
    /// The feeder on which to estimate, given the one that was reviewed.
    pub fn records<'a>(&'a self, reviewed: Records<'a>) -> Records<'a> {
        let uncorrected = Records { state: self.extended.as_ref().unwrap_or(reviewed.state), ..reviewed };
        self.calibrated.as_ref().map_or(uncorrected, Calibrated::records)
    }

    /// For those records, with each regulator estimated over the steps at which its log does not hold.
    pub fn assumptions(
        &self,
        records: Records<'_>,
        inputs: Inputs<'_>,
        audit: &mut Audit,
    ) -> Result<Assumptions> {
        let mut assumptions = records.assumptions(inputs, audit)?;
        for (branch, steps) in self.calibrated.iter().flat_map(|own| &own.unlogged) {
            assumptions.taps.iter_mut().filter(|tap| tap.branch == *branch).for_each(|tap| tap.unlog(steps));
        }
        Ok(assumptions)
    }

    /// What is not known about them; none if they are taken as right.
    pub fn doubt(&self) -> Option<&Doubt> {
        self.calibrated.as_ref().and_then(|own| own.carried.doubt.as_ref()).or(self.doubt.as_ref())
    }
}

impl Calibrated {
    pub fn records(&self) -> Records<'_> {
        Records { state: &self.state, carried: Some(&self.carried) }
    }

    fn new(search: &Search<'_>, inputs: Inputs<'_>, earlier: Option<&Carried>) -> Result<Self> {
        let mut model = search.model()?;
        let findings = kinds::findings(search, &model);

        model.assumptions.steady_weights = None;
        for trim in model.assumptions.trims.iter_mut().filter(|trim| trim.power_noise < LEAST_POWER_NOISE) {
            trim.power_noise = 1.0;
        }
        let doubtful: Vec<_> = search.movers.iter().filter(|mover| !mover.rivals().is_empty()).collect();
        let phase_chance =
            |name: &str, node| phases::chance_elsewhere(inputs, &search.layout.tree, &doubtful, name, node);
        let doubt = Doubt::new(
            model.inputs(inputs),
            &model.assumptions,
            search.layout,
            (&search.draws, &search.unknowns.changes()),
            phase_chance,
        )?;

        Ok(Self {
            carried: Carried::new(search, &model, earlier, Some(doubt)),
            summary: CalibrationSummary::new(search),
            edits: script::edits(search, &model),
            misfits: [search.misfit.clone(), search.misfit_beside.clone()],
            unlogged: search.logs.iter().map(|log| (log.branch, log.refuted.clone())).collect(),
            state: model.state,
            findings,
        })
    }
}

/// Searches the records. If they stop fitting on some date for no known cause, the other dates are searched alone.
fn search(
    records: Records<'_>,
    inputs: Inputs<'_>,
    assumptions: &Assumptions,
    layout: &Layout,
) -> Result<Calibrated> {
    // Lasting errors are unknowns here, and so no part of a step's noise.
    let without_bias = RetrieveOptions { voltage_bias: None, power_bias: None, ..inputs.options.clone() };
    let run = |passed_over| Search::run(inputs, &without_bias, assumptions, layout, passed_over);

    let mut search = run(0..0)?;
    if let Some(dates) = search.misfit.dates_to_pass_over(inputs.readings.steps()) {
        search = run(dates)?;
    }
    search.finish()?;
    Calibrated::new(&search, inputs, records.carried)
}

/// What a model that is as wrong as stated does to the angles, for readings too few to test it.
fn doubt_before_readings(inputs: Inputs<'_>, assumptions: &Assumptions, layout: &Layout) -> Option<Doubt> {
    let assumptions = Assumptions { kept_nodes: layout.nodes(inputs.state, &[]), ..assumptions.clone() };
    let draws = Draw::before_readings(&Unknowns::new(inputs, &assumptions, layout));
    Doubt::new(inputs, &assumptions, layout, (&draws, &[]), |_, _| 0.0).ok()
}

/// What the records come to, for one set of mended readings.
#[derive(Default)]
struct Outcome {
    calibrated: Option<Calibrated>,
    doubt: Option<Doubt>,
    said: Vec<Diagnosis>,
}

impl Outcome {
    fn has_misfit(&self) -> bool {
        let has_failed = self.said.iter().any(|said| matches!(said, Diagnosis::NotCalibrated { .. }));
        has_failed || self.calibrated.iter().flat_map(|own| &own.misfits).any(|misfit| !misfit.is_empty())
    }
}

fn hold_against(
    records: Records<'_>,
    readings: &CleanReadings,
    options: &RetrieveOptions,
    effort: Effort,
) -> Result<Outcome> {
    let inputs = Inputs { state: records.state, readings, forecaster: &Forecaster::new(readings), options };
    let assumptions = records.assumptions(inputs, &mut Audit::default())?;
    let layout = Layout::new(inputs, &assumptions, !options.trust_feeder && records.can_be_corrected());

    let fits = |assumptions: &Assumptions| verdict::fits(inputs, assumptions, &layout);
    let fits_as_stated = fits(&assumptions);
    let fits = fits_as_stated || with_moving_taps(inputs, &assumptions).is_some_and(|freed| fits(&freed));

    // A script that was fitted to readings fits them by design. Only a search shows what is unknown about it.
    let doubt =
        records.carried.and_then(|own| own.doubt.clone()).or_else(|| Doubt::as_mapped(inputs, &layout));
    let lacks_doubt = layout.is_doubted && doubt.is_none();
    let is_fitted = lacks_doubt && script::is_fitted(records.state.circuit());

    let (mut outcome, steps) = (Outcome { doubt, ..Outcome::default() }, readings.steps());
    let is_untested = lacks_doubt && steps < LEAST_STEPS;
    let as_recorded = |outcome: Outcome| Outcome {
        doubt: outcome.doubt.or_else(|| doubt_before_readings(inputs, &assumptions, &layout)),
        ..outcome
    };
    if is_untested {
        outcome.said.push(Diagnosis::Untested {
            steps,
            needed: LEAST_STEPS,
            model_error: options.model_error,
        });

        // So few steps may seem to fit a wrong phase, so they are searched unless they are too few even for that.
        if fits_as_stated && steps < LEAST_SPAN {
            return Ok(as_recorded(outcome));
        }
    } else if fits && !is_fitted && effort == Effort::WhereNeeded {
        return Ok(outcome);
    }

    match search(records, inputs, &assumptions, &layout) {
        Ok(found)
            if is_untested && fits_as_stated && found.findings.iter().all(|own| own.confidence < 0.5) =>
        {
            outcome = as_recorded(outcome)
        }
        // Every estimate differs a little from the record. Without evidence against it, the record stands.
        Ok(found) if fits && !is_fitted && found.findings.is_empty() => {
            let (state, carried) = (records.state.clone(), records.carried.cloned().unwrap_or_default());
            let summary = found.summary.unchanged();
            outcome.calibrated = Some(Calibrated { state, carried, summary, edits: String::new(), ..found });
        }
        Ok(found) => outcome.calibrated = Some(found),
        Err(error) if effort == Effort::Always => return Err(error),
        Err(error) => {
            outcome.said.push(Diagnosis::NotCalibrated { reason: error.to_string() });
            outcome = as_recorded(outcome);
        }
    }
    Ok(outcome)
}

/// Mends the channels and holds them against the records, in turns.
fn mend_and_search<'a>(
    records: Records<'_>,
    readings: &'a CleanReadings,
    witness: &FeederWitness<'_>,
    hold: impl Fn(&CleanReadings) -> Result<Outcome>,
) -> Result<(Mended<'a>, Outcome)> {
    let mend = |records, is_exact| channels::mend(readings, &mut witness.with(records, is_exact));
    let mut mended = mend(records, false);
    let mut outcome = hold(&mended.readings)?;

    // What the records would prove if they were exact stands only if nothing is then left unexplained.
    if outcome.has_misfit() || (mended.has_unproven && outcome.calibrated.is_none()) {
        let rival = mend(records, true);
        if !rival.agrees_with(&mended)
            && let Ok(its) = hold(&rival.readings)
            && !its.has_misfit()
        {
            return Ok((rival, its));
        }
    }

    for _ in 1..MOST_SEARCHES {
        let Some(calibrated) = &outcome.calibrated else { break };
        let is_exact = !outcome.has_misfit() && readings.steps() >= LEAST_STEPS;
        let again = channels::mend(readings, &mut witness.with(calibrated.records(), is_exact));

        let has_settled = again.agrees_with(&mended);
        mended = again;
        if has_settled {
            break;
        }
        outcome = hold(&mended.readings)?;
    }
    Ok((mended, outcome))
}

/// Finds what is wrong with some clean readings and with the records, and warns of it. `audit` is that of cleaning.
pub(crate) fn review(
    records: Records<'_>,
    mut readings: CleanReadings,
    options: &RetrieveOptions,
    effort: Effort,
    audit: &mut Audit,
) -> Result<Review> {
    options.check(readings.meters())?;
    options.progress.report("checking the meters");
    let carried_faults = records.carried.map_or(&[][..], |carried| &carried.channels);
    LastingFault::mend_all(carried_faults, &mut readings);

    let extended = match records.can_be_corrected() {
        true => services::add_missing(records.state, &mut readings, audit)?,
        false => None,
    };
    let records = Records { state: extended.as_ref().map_or(records.state, |own| &own.state), ..records };
    records.state.topology().nodes_named(&options.nodes)?;

    let witness = FeederWitness::new(records, &readings, options)?;
    let mut findings =
        channels::screen(&mut readings, audit, |meter| witness.expectation(meter).role == Role::Supply);
    let (mended, outcome) = mend_and_search(records, &readings, &witness, |mended| {
        hold_against(records, mended, options, effort)
    })?;

    let (changed, faults) = mended.into_parts();
    let readings = changed.unwrap_or(readings);

    let mut lasting = carried_faults.to_vec();
    for fault in &faults {
        fault.mark(&readings, audit);
        findings.extend(fault.findings(&readings));
        lasting.extend(fault.lasting(&readings));
    }
    let Outcome { mut calibrated, doubt, said } = outcome;
    if let Some((calibrated, extended)) = calibrated.as_mut().zip(extended.as_ref()) {
        calibrated.edits.insert_str(0, &extended.edits);
    }
    findings.extend(calibrated.iter_mut().flat_map(|own| std::mem::take(&mut own.findings)));

    faults::rank(&mut findings);
    faults::warn_of(&findings, audit);
    said.into_iter().for_each(|diagnosis| diagnosis.record(audit));
    calibrated.iter().for_each(|own| own.summary.record(own.carried.meters.len(), audit));
    Ok(Review { readings, findings, lasting, calibrated, extended: extended.map(|own| own.state), doubt })
}
