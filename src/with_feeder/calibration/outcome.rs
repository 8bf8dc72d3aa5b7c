//! What the records come to for one set of mended readings: they fit, or they are searched.

use std::ops::Range;

use super::carried::{Carried, Records};
use super::doubt::{Doubt, Draw};
use super::layout::Layout;
use super::misfit::Misfit;
use super::model::Model;
use super::phases::Phasing;
use super::search::{Search, for_many_steps};
use super::summary::CalibrationSummary;
use super::unknowns::Unknowns;
use super::{LEAST_STEPS, kinds, phases, script, verdict};
use crate::base::error::Result;
use crate::estimation::diagnosis::Diagnosis;
use crate::estimation::{RetrieveOptions, Volts};
use crate::exports::Audit;
use crate::grid::flow::State;
use crate::readings::faults::ModelFinding;
use crate::readings::faults::gate::LEAST_SPAN;
use crate::readings::{CleanReadings, Forecaster};
use crate::with_feeder::bad_data::weights::with_moving_taps;
use crate::with_feeder::wls::{Assumptions, Inputs};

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
    pub misfits: [Misfit; 3],
    /// The regulators, by their branch, whose logs do not hold over some steps.
    pub(super) unlogged: Vec<(usize, Range<usize>)>,
    pub(super) findings: Vec<ModelFinding>,
    /// As [`Unknowns::rarity`].
    pub(super) rarity: f64,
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
        let doubtful: Vec<_> =
            search.phasings.iter().filter(|phasing| !phasing.rivals().is_empty()).collect();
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
            misfits: [&search.misfit, &search.misfit_beside, &search.steady_misfit].map(Misfit::clone),
            unlogged: search.logs.iter().map(|log| (log.branch, log.refuted.clone())).collect(),
            state: model.state,
            findings,
            rarity: search.unknowns.rarity(),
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
    let of_records = || {
        let recorded =
            Model { state: inputs.state.clone(), assumptions: for_many_steps(inputs, assumptions) };
        Misfit::dates_of_change(inputs, &recorded)
    };
    let dates = search.misfit.dates_to_pass_over(inputs.readings.steps());
    if let Some(dates) = dates.or_else(|| (!search.misfit.is_empty()).then(of_records)?) {
        search = run(dates)?;
    }
    search.finish()?;
    Calibrated::new(&search, inputs, records.carried)
}

/// What a model that is as wrong as stated does to the angles, if it is not tested. The `doubtful` phases may be others.
fn doubt_before_readings(
    inputs: Inputs<'_>,
    assumptions: &Assumptions,
    layout: &Layout,
    doubtful: &[Phasing],
) -> Option<Doubt> {
    let assumptions = Assumptions { kept_nodes: layout.nodes(inputs.state, &[]), ..assumptions.clone() };
    let (draws, doubtful) =
        (Draw::before_readings(&Unknowns::new(inputs, &assumptions, layout)), Vec::from_iter(doubtful));
    let phase_chance =
        |name: &str, node| phases::chance_elsewhere(inputs, &layout.tree, &doubtful, name, node);
    Doubt::new(inputs, &assumptions, layout, (&draws, &[]), phase_chance).ok()
}

#[derive(Default)]
pub(super) struct Outcome {
    pub calibrated: Option<Calibrated>,
    pub doubt: Option<Doubt>,
    pub said: Vec<Diagnosis>,
}

impl Outcome {
    pub fn has_misfit(&self) -> bool {
        self.has(|misfit| !misfit.is_empty())
    }

    /// Whether no part of the feeder is clear of it.
    pub fn has_general_misfit(&self) -> bool {
        self.has(Misfit::spoils_all)
    }

    fn has(&self, counts: impl Fn(&Misfit) -> bool) -> bool {
        let has_failed = self.said.iter().any(|said| matches!(said, Diagnosis::NotCalibrated { .. }));
        has_failed || self.calibrated.iter().flat_map(|own| &own.misfits).any(counts)
    }
}

/// Whether the records fit the readings as both are stated.
pub(super) fn fits(records: Records<'_>, inputs: Inputs<'_>, assumptions: &Assumptions) -> bool {
    let layout = Layout::new(inputs, assumptions, !inputs.options.trust_feeder && records.can_be_corrected());
    verdict::fits(inputs, assumptions, &layout)
}

/// A first look with every unlogged control free. It spares a wrong model the costly search for those that move.
fn could_fit_with_moving_taps(inputs: Inputs<'_>, assumptions: &Assumptions) -> bool {
    let mut freed = assumptions.clone();
    let held = freed.taps.iter_mut().filter(|tap| tap.moves_unlogged() && !tap.estimated);
    held.map(|tap| tap.estimated = true).count() > 0 && !verdict::is_far_off(inputs, &freed)
}

/// `known` is what [`fits`] gives, if it has been asked.
pub(super) fn hold_against(
    records: Records<'_>,
    readings: &CleanReadings,
    options: &RetrieveOptions,
    effort: Effort,
    known: Option<bool>,
) -> Result<Outcome> {
    let inputs = Inputs { state: records.state, readings, forecaster: &Forecaster::new(readings), options };
    let assumptions = records.assumptions(inputs, &mut Audit::default())?;
    let layout = Layout::new(inputs, &assumptions, !options.trust_feeder && records.can_be_corrected());

    let fits = |assumptions: &Assumptions| verdict::fits(inputs, assumptions, &layout);

    // Voltages that are stated to be samples need the size of their swings, which only a search gives.
    let lacks_swings = options.volts == Some(Volts::Sampled) && assumptions.sampling.is_none();
    let fits_as_stated = !lacks_swings && known.unwrap_or_else(|| fits(&assumptions));
    let fits = fits_as_stated
        || (!lacks_swings
            && could_fit_with_moving_taps(inputs, &assumptions)
            && with_moving_taps(inputs, &assumptions).is_some_and(|freed| fits(&freed)));

    // A script that was fitted to readings fits them by design. Only a search shows what is unknown about it.
    let doubt =
        records.carried.and_then(|own| own.doubt.clone()).or_else(|| Doubt::as_mapped(inputs, &layout));
    let lacks_doubt = layout.is_doubted && doubt.is_none();
    let is_fitted = lacks_doubt && script::is_fitted(records.state.circuit());

    let (mut outcome, steps) = (Outcome { doubt, ..Outcome::default() }, readings.steps());
    let is_untested = lacks_doubt && steps < LEAST_STEPS;
    let as_recorded = |outcome: Outcome| Outcome {
        doubt: outcome.doubt.or_else(|| doubt_before_readings(inputs, &assumptions, &layout, &[])),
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

    // Sampled voltages are no fault of the records, so those stand if the search has found nothing else.
    let fits_as_sampled = |found: &Calibrated| {
        let (sampling, is_unchanged) = (found.carried.sampling, found.summary.impedance_change == 0.0);
        sampling.is_some()
            && is_unchanged
            && !(is_untested || found.carried.unbalanced_source)
            && verdict::fits(inputs, &Assumptions { sampling, ..assumptions.clone() }, &layout)
    };
    match search(records, inputs, &assumptions, &layout) {
        Ok(found)
            if is_untested && fits_as_stated && found.findings.iter().all(|own| own.confidence < 0.5) =>
        {
            outcome = as_recorded(outcome)
        }
        // Every estimate differs a little from the record. Without evidence against it, the record stands.
        Ok(found) if !is_fitted && found.findings.is_empty() && (fits || fits_as_sampled(&found)) => {
            let (state, carried) = (records.state.clone(), records.carried.cloned().unwrap_or_default());
            let carried = Carried {
                sampling: if fits { assumptions.sampling } else { found.carried.sampling },
                kvar_per_kw: found.carried.kvar_per_kw,
                ..carried
            };
            let summary = found.summary.unchanged();
            outcome.calibrated = Some(Calibrated { state, carried, summary, edits: String::new(), ..found });
        }
        Ok(found) => outcome.calibrated = Some(found),
        Err(error) if effort == Effort::Always => return Err(error),
        Err(error) => {
            outcome.said.push(Diagnosis::NotCalibrated { reason: error.to_string() });

            // The records do not fit, and no phase has been tested.
            let mut phasings = layout.phasings(inputs, &assumptions);
            phasings.iter_mut().for_each(Phasing::leave_open);
            outcome.doubt = doubt_before_readings(inputs, &assumptions, &layout, &phasings).or(outcome.doubt);
        }
    }
    Ok(outcome)
}
