//! Gauss-Newton steps on the impedances, the shunts, the free taps and the gains of the powers.

use rayon::prelude::*;

use super::{Search, weigh};
use crate::calibration::doubt::Draw;
use crate::calibration::evidence::Evidence;
use crate::calibration::layout::Layout;
use crate::calibration::posterior::{Block, Posterior};
use crate::calibration::survey::{Plan, survey};
use crate::calibration::unknowns::Unknowns;
use crate::error::Result;
use crate::estimation::EstimationError;

struct Settings {
    /// A bound on the work.
    most_steps: usize,
    /// No logarithm changes by more than this in a step, beyond which its effect is far from linear.
    longest_step: f64,
    /// The fit has settled once a step gains less chi-square than this for each unknown that the readings decide.
    settled_gain: f64,
    /// After a step that is longer than this the information is worked out anew, and a gross error may be left.
    long_step: f64,
}

const SETTINGS: Settings = Settings { most_steps: 8, longest_step: 1.0, settled_gain: 0.2, long_step: 0.3 };

/// What a fit is to give.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Aim {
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

fn advance(unknowns: &mut Unknowns, posterior: &Posterior, evidence: &Evidence<'_>, aim: Aim) -> Advance {
    let (mut step, gain) = posterior.step(unknowns, &evidence.all());
    let longest = unknowns.scaled_to_changes(&step).into_iter().fold(0.0, |most, own| own.abs().max(most));
    unknowns.shorten(&mut step, SETTINGS.longest_step);

    let (changes, variances) = (unknowns.scaled_to_changes(&step), posterior.variances());
    let decided: f64 = variances.iter().map(|variance| 1.0 - variance).sum();
    let is_near_enough =
        aim == Aim::GrossErrors && unknowns.longest_step_of_codes(&step) < SETTINGS.long_step;

    unknowns.advance(&step, &variances);
    unknowns.reweigh();
    Advance {
        changes,
        is_long: longest > SETTINGS.long_step,
        has_settled: is_near_enough || gain < 1.0 + SETTINGS.settled_gain * decided,
    }
}

impl Search<'_> {
    pub(super) fn fit(&mut self, steps: &[usize], aim: Aim) -> Result<()> {
        let (layout, doubtful, mut blocks) = (self.layout, self.doubtful_taps(), Vec::new());
        let subjects = layout.subjects();
        let plan = Plan { subjects: &subjects, steps, screened: aim != Aim::GrossErrors, exact_moves: false };

        for _ in 0..SETTINGS.most_steps {
            let (model, mut done) = (self.model()?, None);
            let Self { unknowns, meters, draws, .. } = self;
            survey(model.inputs(self.inputs), &model.assumptions, plan, |mut survey| {
                let problem = survey.solver.problem();
                weigh(meters, &mut survey, |evidence, biases| {
                    if blocks.is_empty() {
                        blocks = information(layout, evidence);
                    }
                    let Some(posterior) = Posterior::new(unknowns, &blocks) else {
                        return vec![0.0; evidence.parts.changes];
                    };

                    if aim == Aim::ValuesAndErrors {
                        *draws =
                            Draw::after_readings(problem, evidence, biases, &doubtful, |count, random| {
                                let scaled = posterior.draw(count, random);
                                (0..count)
                                    .map(|k| unknowns.scaled_to_changes(scaled.col_as_slice(k)))
                                    .collect()
                            });
                    }
                    done.insert(advance(unknowns, &posterior, evidence, aim)).changes.clone()
                })
            })?;

            let done = done.ok_or(EstimationError::NoStepSolved)?;
            if done.has_settled {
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

fn information(layout: &Layout, evidence: &Evidence<'_>) -> Vec<Block> {
    let (parts, bands) = (&evidence.parts.parts, evidence.all());
    let drives: Vec<usize> = parts.iter().map(|part| part.sites.len() * part.changes.len()).collect();
    let block = |members: Vec<usize>| Block {
        changes: members.iter().flat_map(|&member| parts[member].changes.clone()).collect(),
        information: bands.information(&members),
    };
    layout.blocks(&drives).into_par_iter().map(block).collect()
}
