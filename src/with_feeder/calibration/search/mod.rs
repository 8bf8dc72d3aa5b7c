//! The search of a feeder's records.
//!
//! ```text
//! let each kind of fault have a first, coarse look
//! repeat:  fit the impedances to a sample of the steps; let the kinds revise, until one does
//! test the impedances on blocks of time that were held out
//! go on in the same way with all steps
//! find what is still not explained, and let each kind keep only what is proven beside that
//! ```

mod fit;
mod steps;
mod stride;

use std::ops::Range;

pub(super) use fit::Aim;
use rustc_hash::FxHashMap;
use steps::Steps;

use super::doubt::Draw;
use super::evidence::{Bias, Evidence};
use super::kinds::{KINDS, StatedLog, TapEvidence};
use super::layout::Layout;
use super::misfit::Misfit;
use super::model::Model;
use super::phases::{Phasing, Turn};
use super::shared_errors::SharedErrors;
use super::survey::{Plan, Survey, survey};
use super::trial::Trial;
use super::unknowns::Unknowns;
use super::voltmeters::{Voltmeters, voltages};
use crate::base::error::Result;
use crate::base::linalg::{finite, rms};
use crate::estimation::RetrieveOptions;
use crate::readings::faults::gate::{PROOF, Weight};
use crate::readings::faults::spans::spread_over;
use crate::with_feeder::wls::{Assumptions, Inputs};

struct Settings {
    /// The steps that are used, evenly spread. More would halve no error that matters, and cost memory.
    most_steps: usize,
    /// Those that find the phases and the taps, within these bounds. They give a meter's noise to between 7 and 4 %.
    sample: Range<usize>,
    /// A bound on the work: their number times that of the meters. What so few leave open, all steps decide.
    readings_per_sample: usize,
    /// The steps are cut into the square of this many blocks, and one block in this many is held out.
    blocks_per_held_out: usize,
    /// A bound on the work: the turns of fitting and revising on the sample, and then on all steps.
    most_turns: [usize; 2],
    /// Seconds for which the error of a load that has no meter is taken to last: about one appliance's run.
    lasting_seconds: f64,
    /// And the most steps, which is also what steps without a clock get.
    most_lasting_steps: f64,
}

const SETTINGS: Settings = Settings {
    most_steps: 4096,
    sample: 96..320,
    readings_per_sample: 128_000,
    blocks_per_held_out: 6,
    most_turns: [12, 3],
    lasting_seconds: 7200.0,
    most_lasting_steps: 24.0,
};

fn sample_size(inputs: Inputs<'_>) -> usize {
    (SETTINGS.readings_per_sample / inputs.meters().len().max(1))
        .clamp(SETTINGS.sample.start, SETTINGS.sample.end)
}

/// The assumptions for sums over time: steady weights, and every regulator and switched bank an unknown. A log is only
/// one more measurement, which is held against the voltages later.
pub(super) fn for_many_steps(inputs: Inputs<'_>, assumptions: &Assumptions) -> Assumptions {
    let lasting_steps =
        (SETTINGS.lasting_seconds / inputs.readings.timeline().step()).min(SETTINGS.most_lasting_steps);
    let mut steady = Assumptions { steady_weights: Some(lasting_steps.max(1.0)), ..assumptions.clone() };
    for tap in &mut steady.taps {
        (tap.estimated, tap.log) = (true, Vec::new());
    }
    steady
}

#[derive(Clone)]
pub(super) struct Search<'a> {
    /// With the feeder as recorded.
    pub inputs: Inputs<'a>,
    /// The same with the options as the user gave them.
    stated: Inputs<'a>,
    pub layout: &'a Layout,
    pub steps: Steps,
    /// The meters as recorded, and the regulators as far as they are known.
    pub base: Assumptions,
    pub unknowns: Unknowns,
    pub phasings: Vec<Phasing>,
    pub meters: Voltmeters,
    /// By section: the fixed taps that were changed, and those that are in doubt.
    pub taps: FxHashMap<usize, TapEvidence>,
    pub logs: Vec<StatedLog>,
    /// Errors that the model may still have.
    pub draws: Vec<Draw>,
    /// Whether the fitted impedances and gains predict the held-out steps better than the records.
    pub fit_stands: bool,
    /// The relative error of the voltages at those steps: with the records, and with what was found.
    pub voltage_errors: [Option<f64>; 2],
    /// At the steps that are searched, and at those that are passed over.
    pub misfit: Misfit,
    pub misfit_beside: Misfit,
    /// What the lasting errors of neighbouring meters have in common.
    pub steady_misfit: Misfit,
}

impl<'a> Search<'a> {
    /// Searches all steps but those `passed_over`, with these `options` in place of those of the inputs.
    pub fn run(
        stated: Inputs<'a>,
        options: &'a RetrieveOptions,
        assumptions: &Assumptions,
        layout: &'a Layout,
        passed_over: Range<usize>,
    ) -> Result<Self> {
        let phasings = layout.phasings(stated, assumptions);
        let mut search = Self {
            inputs: Inputs { options, ..stated },
            stated,
            layout,
            steps: Steps::new(stated, assumptions, &passed_over),
            base: Assumptions {
                kept_nodes: layout.nodes(stated.state, &phasings),
                ..for_many_steps(stated, assumptions)
            },
            unknowns: Unknowns::new(stated, assumptions, layout),
            phasings,
            meters: Voltmeters::new(stated, assumptions),
            taps: FxHashMap::default(),
            logs: StatedLog::all(assumptions),
            draws: Vec::new(),
            fit_stands: false,
            voltage_errors: [None; 2],
            misfit: Misfit::default(),
            misfit_beside: Misfit::default(),
            steady_misfit: Misfit::default(),
        };

        search.unknowns.fit_spacings(false);
        KINDS.iter().try_for_each(|kind| kind.start(&mut search))?;
        search.take_turns(Aim::Values, SETTINGS.most_turns[0])?;
        if !search.steps.are_few() {
            search.test_on_held_out(assumptions)?;

            stated.options.progress.report("calibrating: all steps");
            (search.steps.sample, search.meters.model_is_fitted) = (search.steps.all.clone(), true);
            search.unknowns.fit_spacings(true);
            search.take_turns(Aim::ValuesAndErrors, SETTINGS.most_turns[1])?;
        }
        search.measure_misfit()?;
        Ok(search)
    }

    fn measure_misfit(&mut self) -> Result<()> {
        let (model, passed_over) = (self.model()?, &self.steps.passed_over);
        self.misfit = Misfit::beside(self.stated, &model, passed_over);
        if !passed_over.is_empty() {
            self.misfit_beside = Misfit::within(self.stated, &model, passed_over);
        }
        Ok(())
    }

    fn take_turns(&mut self, aim: Aim, most: usize) -> Result<()> {
        for _ in 0..most {
            self.inputs.options.progress.report("calibrating: impedances and taps");
            if aim == Aim::ValuesAndErrors && self.unknowns.are_unfitted() && self.layout.is_doubted {
                // The long way from the records takes as many rounds on all steps as on a sample.
                self.fit(&spread_over(&self.steps.sample, sample_size(self.inputs)), Aim::Values)?;
            }
            self.fit(&self.steps.sample.clone(), aim)?;

            let mut revisions = KINDS.iter().map(|kind| kind.revise(self));
            if revisions.find(|revised| !matches!(revised, Ok(false))).transpose()?.is_none() {
                break;
            }
        }
        Ok(())
    }

    /// Holds what was fitted against the records, with the same phases, taps and weights in both.
    fn test_on_held_out(&mut self, recorded: &Assumptions) -> Result<()> {
        let steps = spread_over(&self.steps.held_out, SETTINGS.sample.end);
        let mut unfitted = self.clone();
        unfitted.unknowns.keep_records();
        let weight = Weight::of_costs(&unfitted.trial(&steps)?.varying, &self.trial(&steps)?.varying);
        self.fit_stands = weight.log_odds >= PROOF;

        if !self.fit_stands {
            unfitted.settle_meters(&self.steps.sample)?;
        }
        let model = if self.fit_stands { self.model()? } else { unfitted.model()? };
        self.voltage_errors = [
            voltage_error(self.inputs, recorded, &steps),
            voltage_error(model.inputs(self.inputs), &model.assumptions, &steps),
        ];
        Ok(())
    }

    /// Keeps only what is proven, and sizes what is still unknown.
    pub fn finish(&mut self) -> Result<()> {
        self.inputs.options.progress.report("calibrating: what is still unknown");
        let steps = self.steps.all.clone();
        KINDS.iter().for_each(|kind| kind.settle(self));

        if !self.steps.are_few() && !self.misfit.spoils_all() {
            // What the kinds have just rounded or taken back goes into the meters' errors, or it would make outliers.
            self.settle_meters(&steps)?;
            self.fit(&steps, Aim::ValuesAndErrors)?;
            if !self.fit_stands {
                Draw::allow_for(&mut self.draws, &self.unknowns.keep_records());
                self.settle_meters(&steps)?;
                self.settle_meters(&steps)?;
            }
            self.measure_misfit()?;
        }

        if self.steps.are_few() || self.misfit.spoils_all() {
            self.unknowns = self.unknowns.as_recorded();
            (self.draws, self.fit_stands) = (Draw::before_readings(&self.unknowns), false);
            self.settle_meters(&steps)?;
            self.settle_meters(&steps)?;
            self.measure_misfit()?;
        }
        if !self.steps.are_few() {
            self.steady_misfit = Misfit::of_shared(self.stated, SharedErrors::find(self, &self.model()?));
        }
        self.meters.allow_for(self.inputs, self.misfit.flows(), self.steps.are_few());
        Ok(())
    }

    /// Whether the model fits at all of these meters, so that what feeds them may be named.
    pub fn fits_at(&self, meters: impl Iterator<Item = usize> + Clone) -> bool {
        self.misfit.spares_all(meters.clone()) && self.steady_misfit.spares_all(meters)
    }

    pub fn model(&self) -> Result<Model> {
        Model::new(
            self.inputs.state,
            &self.base,
            self.layout,
            &self.unknowns,
            &self.phasings,
            &self.meters.trims,
        )
    }

    /// A copy in which some laterals or customers are on other phases.
    pub fn with_turns(&self, turns: &[Turn]) -> Self {
        let mut moved = self.clone();
        turns.iter().for_each(|&(index, turn)| moved.phasings[index].turn = turn);
        moved
    }

    /// How the model as it now is fares at some steps.
    pub fn trial(&self, steps: &[usize]) -> Result<Trial> {
        let model = self.model()?;
        Ok(Trial::new(model.inputs(self.inputs), &model.assumptions, steps))
    }

    /// Estimates the meters' noise and lasting errors alone, from a sample of these steps.
    pub fn settle_meters(&mut self, steps: &[usize]) -> Result<()> {
        let steps = &spread_over(steps, sample_size(self.inputs));
        let (model, plan) =
            (self.model()?, Plan { subjects: &[], steps, screened: false, exact_moves: false });
        Ok(survey(model.inputs(self.inputs), &model.assumptions, plan, |mut survey| {
            weigh(&mut self.meters, &mut survey, self.unknowns.var_reach(self.layout), |_, _| Vec::new())
        })?)
    }
}

/// The relative error of the fitted voltages at some steps, root mean square.
fn voltage_error(inputs: Inputs<'_>, assumptions: &Assumptions, steps: &[usize]) -> Option<f64> {
    let error = |survey: Survey<'_>| {
        let usual = survey.usual_snapshot();
        let of_meters = voltages(survey.solver.problem()).map(|(index, _)| {
            survey.scatters[index].mean.hypot(survey.scatters[index].spread) / usual.measurements[index].value
        });
        rms(of_meters)
    };
    let plan = Plan { subjects: &[], steps, screened: false, exact_moves: false };
    survey(inputs, assumptions, plan, error).ok().and_then(finite)
}

/// Updates the meters from a survey. `decide` gives the changes that are made to the model on the same evidence.
pub(super) fn weigh(
    meters: &mut Voltmeters,
    survey: &mut Survey<'_>,
    var_reach: [f64; 2],
    decide: impl FnOnce(&Evidence<'_>, &[Bias]) -> Vec<f64>,
) {
    weigh_states(meters, survey, &mut [], var_reach, decide);
}

/// The same with the evidence of some other states of the switches too.
fn weigh_states(
    meters: &mut Voltmeters,
    survey: &mut Survey<'_>,
    other_states: &mut [Survey<'_>],
    var_reach: [f64; 2],
    decide: impl FnOnce(&Evidence<'_>, &[Bias]) -> Vec<f64>,
) {
    let (problem, biases) = (survey.solver.problem(), meters.biases(survey));
    meters.update_noise(survey);
    let mut evidence = Evidence::new(survey, &biases, var_reach);

    // The lasting errors are the same in each state, so all the others together count as half of one more look at them.
    let times = 2.0 * other_states.len() as f64;
    let wider = Vec::from_iter(biases.iter().map(|&bias| Bias { variance: times * bias.variance, ..bias }));
    evidence.other_states =
        other_states.iter_mut().map(|other| Evidence::new(other, &wider, var_reach)).collect();

    let changes = decide(&evidence, &biases);
    meters.update_errors(problem, &evidence, &biases, &changes);
}
