//! The order in which things are estimated.
//!
//! Phases come first, since a wrong one spoils every impedance near it and a wrong impedance hardly hides a phase.
//! If a line code then proves grossly wrong, as in another unit, the phases start again from the record.
//! Then impedances, taps and phases take turns on a sample of the steps until none changes, and last on all steps.

mod fit;
mod sweep;
mod tap_changers;

use fit::Aim;
use rustc_hash::FxHashMap;

use super::doubt::Draw;
use super::evidence::{Bias, Evidence};
use super::layout::Layout;
use super::model::Model;
use super::phases::Mover;
use super::source;
use super::survey::{Plan, Survey, spread_over, survey};
use super::taps::TapEvidence;
use super::unknowns::Unknowns;
use super::voltmeters::Voltmeters;
use crate::error::Result;
use crate::estimation::wls::{Assumptions, Inputs};

struct Settings {
    /// The steps that show a line code which is off by a factor of two.
    glance: usize,
    /// Those that find the phases and the taps. They give a meter's noise to 4 %.
    sample: usize,
    /// A bound on the work: the turns of impedances, taps and phases.
    most_turns: usize,
    /// The relative noise that powers are given for the first moves, which then rest on the meters' voltages alone.
    /// The sum at the head is mended as well by moving any like customer, and that would be hard to undo.
    doubted_powers: f64,
    /// And for the next. Voltages tell that a lateral is on another phase, but the powers tell on which, and
    /// impedances that are fitted to the wrong one run wild.
    loose_powers: f64,
}

const SETTINGS: Settings =
    Settings { glance: 96, sample: 320, most_turns: 6, doubted_powers: 0.5, loose_powers: 0.05 };

pub(super) struct Search<'a> {
    /// With the feeder as recorded.
    pub inputs: Inputs<'a>,
    pub layout: &'a Layout,
    /// The meters as recorded, and the regulators as far as they are known.
    pub base: Assumptions,
    pub unknowns: Unknowns,
    pub movers: Vec<Mover>,
    pub meters: Voltmeters,
    /// By section: the fixed taps that were changed, and those that are in doubt.
    pub taps: FxHashMap<usize, TapEvidence>,
    /// Errors that the model may still have.
    pub draws: Vec<Draw>,
}

impl Search<'_> {
    pub fn model(&self) -> Result<Model> {
        Model::new(
            self.inputs.state,
            &self.base,
            self.layout,
            &self.unknowns,
            &self.movers,
            &self.meters.trims,
        )
    }

    /// Estimates everything from these steps. Regulators are followed over `all_steps`, which include them.
    pub fn run(&mut self, steps: &[usize], all_steps: &[usize]) -> Result<()> {
        let (sample, progress) = (spread_over(steps, SETTINGS.sample), &self.inputs.options.progress);
        progress.report("calibrating: phases");
        let [doubted, loose] =
            [SETTINGS.doubted_powers, SETTINGS.loose_powers].map(|own| own / self.inputs.options.power_noise);
        self.start_phases(&sample, doubted)?;
        self.start_phases(&sample, loose)?;

        progress.report("calibrating: line codes");
        let glance = spread_over(steps, SETTINGS.glance);
        self.meters.start_power_noise(1.0);
        self.settle_meters(&glance)?;
        self.fit(&glance, Aim::GrossErrors)?;
        if self.unknowns.start_again() {
            self.movers.iter_mut().for_each(|mover| mover.turn = 0);
            self.start_phases(&sample, doubted)?;
        }

        self.start_phases(&sample, 1.0)?;
        for _ in 0..SETTINGS.most_turns {
            progress.report("calibrating: impedances and taps");
            self.fit(&sample, Aim::Values)?;
            if self.sweep_phases(&sample)? {
                self.unknowns.start_again();
                continue;
            }
            if !(self.follow_controls(all_steps)? || self.free_source()? || self.find_taps()) {
                break;
            }
        }

        progress.report("calibrating: all steps");
        self.meters.model_is_fitted = true;
        self.fit(steps, Aim::ValuesAndErrors)?;
        if self.sweep_phases(steps)? | self.find_taps() {
            self.fit(steps, Aim::ValuesAndErrors)?;
        }
        self.put_taps_on_steps();
        self.unknowns.decide_shunts(&self.draws);
        Ok(())
    }

    /// Fits what is left free to all steps, and keeps draws of its errors.
    pub fn finish(&mut self, all_steps: &[usize]) -> Result<()> {
        self.fit(all_steps, Aim::ValuesAndErrors)
    }

    /// Sweeps the phases with the noise of all powers at least so many times the stated one.
    fn start_phases(&mut self, steps: &[usize], power_noise: f64) -> Result<()> {
        self.meters.start_power_noise(power_noise);
        self.settle_meters(&spread_over(steps, SETTINGS.glance))?;
        self.settle_meters(steps)?;
        self.sweep_phases(steps).map(drop)
    }

    /// Estimates the meters' noise and lasting errors alone, from a sample of these steps.
    fn settle_meters(&mut self, steps: &[usize]) -> Result<()> {
        let steps = &spread_over(steps, SETTINGS.sample);
        let (model, plan) =
            (self.model()?, Plan { subjects: &[], steps, screened: false, exact_moves: false });
        Ok(survey(model.inputs(self.inputs), &model.assumptions, plan, |mut survey| {
            weigh(&mut self.meters, &mut survey, |_, _| Vec::new())
        })?)
    }

    /// Has the source's negative sequence estimated if the meters show one; gives whether that is new.
    fn free_source(&mut self) -> Result<bool> {
        let is_new = !self.base.unbalanced_source && source::is_unbalanced(&self.model()?, &self.meters);
        self.base.unbalanced_source |= is_new;
        Ok(is_new)
    }
}

/// Updates the meters from a survey. `decide` gives the changes that are made to the model on the same evidence.
fn weigh(
    meters: &mut Voltmeters,
    survey: &mut Survey<'_>,
    decide: impl FnOnce(&Evidence<'_>, &[Bias]) -> Vec<f64>,
) {
    let (problem, biases) = (survey.solver.problem(), meters.biases(survey));
    meters.update_noise(survey);
    let evidence = Evidence::new(survey, &biases);
    let changes = decide(&evidence, &biases);
    meters.update_errors(problem, &evidence, &biases, &changes);
}
