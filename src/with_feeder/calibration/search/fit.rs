//! Gauss-Newton steps on the impedances, the shunts, the free taps and the gains of the powers.

use rayon::prelude::*;

use super::stride::Stride;
use super::{Search, weigh_states};
use crate::base::error::Result;
use crate::base::error::Undetermined;
use crate::base::linalg::quantile;
use crate::base::random::Random;
use crate::with_feeder::calibration::doubt::Draw;
use crate::with_feeder::calibration::evidence::{Bias, Evidence};
use crate::with_feeder::calibration::layout::Layout;
use crate::with_feeder::calibration::posterior::{Block, Posterior, descent};
use crate::with_feeder::calibration::survey::{Plan, survey_states};
use crate::with_feeder::calibration::unknowns::{Unknown, Unknowns};
use crate::with_feeder::wls::Problem;

struct Settings {
    /// A bound on the work.
    most_steps: usize,
    /// No logarithm changes by more than this in a step, beyond which its effect is far from linear.
    longest_step: f64,
    /// The fit has settled once a step gains less chi-square than this for each unknown that the readings decide.
    settled_gain: f64,
    /// After a step that is longer than this the information is worked out anew, and a gross error may be left.
    long_step: f64,
    /// The share of the changes that may be longer than that, and leave the information good enough for a next step.
    few_share: f64,
    /// Less tempering than this is not worth a second solve.
    least_temperature: f64,
}

const SETTINGS: Settings = Settings {
    most_steps: 8,
    longest_step: 1.0,
    settled_gain: 0.2,
    long_step: 0.3,
    few_share: 0.01,
    least_temperature: 1.5,
};

/// What a fit is to give.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::with_feeder::calibration) enum Aim {
    GrossErrors,
    Values,
    ValuesAndErrors,
}

/// What one step has done.
struct Advance {
    changes: Vec<f64>,
    is_long: bool,
    has_settled: bool,
}

/// A Gauss-Newton step, with the variances after it and the fall in chi-square that it promises.
struct Step {
    posterior: Posterior,
    descent: Vec<f64>,
    step: Vec<f64>,
    variances: Vec<f64>,
    gain: f64,
    /// The readings have counted this many times less in it.
    temperature: f64,
    /// As [`Posterior::dispersion`].
    dispersion: f64,
}

impl Step {
    fn new(
        unknowns: &mut Unknowns,
        blocks: &[Block],
        evidence: &Evidence<'_>,
        temperature: f64,
    ) -> Option<Self> {
        unknowns.temper(temperature);
        let posterior = Posterior::new(unknowns, blocks)?;
        let descent = descent(unknowns, evidence);
        let (step, gain) = posterior.step(unknowns, evidence, &descent);
        let (variances, dispersion) = (posterior.variances(), posterior.dispersion(unknowns, evidence));
        Some(Self { posterior, descent, step, variances, gain: gain / temperature, temperature, dispersion })
    }

    /// How many unknowns the readings decide.
    fn decided(&self) -> f64 {
        self.variances.iter().map(|variance| 1.0 - variance).sum()
    }

    /// A gain of many times what noise gives shows a model that is still far off. What a linear step then misses
    /// would pass for evidence on every small part, so the readings count less by as much.
    fn tempered(
        unknowns: &mut Unknowns,
        blocks: &[Block],
        evidence: &Evidence<'_>,
        aim: Aim,
    ) -> Option<Self> {
        let plain = Self::new(unknowns, blocks, evidence, unknowns.dispersion)?;
        let temperature = plain.gain / (1.0 + plain.decided());
        if aim == Aim::ValuesAndErrors || temperature < SETTINGS.least_temperature {
            return Some(plain);
        }
        Some(Self {
            gain: plain.gain,
            ..Self::new(unknowns, blocks, evidence, temperature * plain.temperature)?
        })
    }

    /// So many sets of changes that the readings leave possible beside those of this step.
    fn possible_errors(&self, unknowns: &Unknowns, count: usize, random: &mut Random) -> Vec<Vec<f64>> {
        let scaled = self.posterior.draw(count, random) * self.temperature.sqrt();
        (0..count).map(|k| unknowns.scaled_to_changes(scaled.col_as_slice(k))).collect()
    }

    fn has_settled(&self, unknowns: &Unknowns) -> bool {
        let weighs_alike =
            (self.dispersion / unknowns.dispersion).ln().abs() < SETTINGS.least_temperature.ln();
        weighs_alike && self.gain < 1.0 + SETTINGS.settled_gain * self.decided()
    }

    fn take(mut self, unknowns: &mut Unknowns, stride: &mut Stride, aim: Aim) -> Advance {
        let lengths = unknowns.scaled_to_changes(&self.step).into_iter().map(f64::abs);
        let longest = quantile(lengths, 1.0 - SETTINGS.few_share);
        unknowns.shorten(&mut self.step, SETTINGS.longest_step);

        let is_near_enough =
            aim == Aim::GrossErrors && unknowns.longest_step_of_codes(&self.step) < SETTINGS.long_step;
        let has_settled = is_near_enough || self.has_settled(unknowns);
        stride.shorten(
            &mut self.step,
            &self.descent,
            &Vec::from_iter(unknowns.all.iter().map(Unknown::step_unit)),
        );
        let changes = unknowns.advance(&self.step, &self.variances);
        unknowns.dispersion = if aim == Aim::GrossErrors { 1.0 } else { self.dispersion };
        unknowns.temper(1.0);
        unknowns.reweigh();
        Advance { changes, is_long: longest > SETTINGS.long_step, has_settled }
    }
}

impl Search<'_> {
    pub(in crate::with_feeder::calibration) fn fit(&mut self, steps: &[usize], aim: Aim) -> Result<()> {
        if self.steps.are_few() {
            return self.settle_meters(steps);
        }
        let (layout, doubtful, mut blocks) = (self.layout, self.doubtful_taps(), Vec::new());
        let subjects = layout.subjects();
        let plan = Plan { subjects: &subjects, steps, screened: aim != Aim::GrossErrors, exact_moves: false };

        // Until the lines that only another state loads are fitted, its loads would pass for outliers.
        let rerouted = if aim == Aim::GrossErrors { Vec::new() } else { self.steps.rerouted.clone() };
        let screened = aim == Aim::ValuesAndErrors;
        let other_states = &Vec::from_iter(rerouted.iter().map(|steps| Plan { steps, screened, ..plan }));

        let mut stride = Stride::FULL;
        for round in 1..=SETTINGS.most_steps {
            let (model, mut done) = (self.model()?, None);
            let is_last = round == SETTINGS.most_steps;
            let Self { unknowns, meters, draws, .. } = self;
            let var_reach = unknowns.var_reach(layout);

            let mut take_step = |problem: &Problem<'_>, evidence: &Evidence<'_>, biases: &[Bias]| {
                if blocks.is_empty() {
                    blocks = information(layout, evidence, &unknowns.free_changes());
                }
                let Some(step) = Step::tempered(unknowns, &blocks, evidence, aim) else {
                    unknowns.temper(1.0);
                    return vec![0.0; evidence.parts.changes];
                };

                if aim == Aim::ValuesAndErrors && (step.has_settled(unknowns) || is_last) {
                    let possible = |count, random: &mut Random| step.possible_errors(unknowns, count, random);
                    *draws = Draw::after_readings(problem, evidence, biases, &doubtful, possible);
                }
                done.insert(step.take(unknowns, &mut stride, aim)).changes.clone()
            };

            let inputs = model.inputs(self.inputs);
            survey_states(inputs, &model.assumptions, plan, other_states, |mut survey, mut others| {
                let problem = survey.solver.problem();
                let decide = |evidence: &Evidence<'_>, biases: &[Bias]| take_step(problem, evidence, biases);
                weigh_states(meters, &mut survey, &mut others, var_reach, decide)
            })?;

            let done = done.ok_or(Undetermined::NoStepSolved)?;
            if done.has_settled || is_last {
                break;
            } else if done.is_long {
                blocks.clear();
            }
        }
        Ok(())
    }

    /// The change of each tap that is in doubt, with the variance of that doubt.
    fn doubtful_taps(&self) -> Vec<(usize, f64)> {
        let doubtful = self.taps.iter().filter(|(_, evidence)| !evidence.is_certain());
        let mut changes: Vec<_> = doubtful
            .map(|(&own, tap)| (self.unknowns.first_changes[own] + 2, tap.chance * tap.rise.powi(2)))
            .collect();
        changes.sort_by_key(|&(change, _)| change);
        changes
    }
}

/// Among the changes that are free.
fn information(layout: &Layout, evidence: &Evidence<'_>, is_free: &[bool]) -> Vec<Block> {
    let parts = &evidence.parts.parts;
    let free_changes = |part: usize| parts[part].changes.clone().filter(|&change| is_free[change]);
    let perturbations =
        Vec::from_iter((0..parts.len()).map(|part| parts[part].sites.len() * free_changes(part).count()));
    let block = |members: Vec<usize>| Block {
        changes: members.iter().copied().flat_map(free_changes).collect(),
        information: evidence.information(&members, is_free),
    };
    layout.blocks(&perturbations).into_par_iter().map(block).collect()
}
