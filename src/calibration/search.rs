//! The order in which things are estimated.
//!
//! Line codes that are grossly wrong come first, as in another unit. Phases come next, since a wrong one spoils
//! every impedance near it, and an impedance that is only somewhat wrong hardly hides a phase.
//! Then impedances, taps and phases take turns on a sample of the steps until none changes, and last on all steps.

use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};

use super::doubt::Draw;
use super::evidence::Evidence;
use super::layout::Layout;
use super::model::Model;
use super::moves::Moves;
use super::parts::{Subject, tapped_winding};
use super::phases::{self, Mover};
use super::posterior::{Block, Posterior};
use super::survey::{Plan, Survey, spread_over, survey};
use super::taps::{self, TapEvidence};
use super::tree::Tree;
use super::unknowns::{Kind, Unknowns};
use super::voltmeters::Voltmeters;
use super::{regulators, source};
use crate::error::Result;
use crate::estimation::EstimationError;
use crate::estimation::wls::{Assumptions, Inputs};

struct Settings {
    /// The sample that finds what is grossly wrong. It gives a meter's noise to 4 %.
    sample: usize,
    /// Bounds on the work: turns of impedances, taps and phases; Gauss-Newton steps in one; and sweeps of phases.
    most_turns: usize,
    most_steps: usize,
    most_sweeps: usize,
    /// A move is made if it gains this share of what the best one does. A smaller gain may be only its shadow.
    move_share: f64,
    /// The relative noise that powers are given for the first moves, which then rest on the meters' voltages alone.
    /// The sum at the head is mended as well by moving any like customer, and that would be hard to undo.
    doubted_powers: f64,
    /// No logarithm changes by more than this in a step, beyond which its effect is far from linear.
    longest_step: f64,
    /// The fit has settled once a step gains less chi-square than this for each unknown that the readings decide.
    settled_gain: f64,
    /// The information is worked out anew after a step that is longer than this.
    stale_step: f64,
}

const SETTINGS: Settings = Settings {
    sample: 320,
    most_turns: 6,
    most_steps: 8,
    most_sweeps: 16,
    move_share: 0.1,
    doubted_powers: 0.5,
    longest_step: 1.0,
    settled_gain: 0.2,
    stale_step: 0.3,
};

/// What a fit is to give.
#[derive(Clone, Copy, PartialEq)]
enum Aim {
    GrossErrors,
    Values,
    ValuesAndErrors,
}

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
        progress.report("calibrating: line codes");
        self.settle_meters(&sample, false)?;
        self.settle_meters(&sample, false)?;
        self.fit(&sample, Aim::GrossErrors)?;
        self.unknowns.start_again();

        progress.report("calibrating: phases");
        for least_noise in [SETTINGS.doubted_powers / self.inputs.options.power_noise, 1.0] {
            self.meters.start_power_noise(least_noise);
            self.settle_meters(&sample, false)?;
            self.sweep_phases(&sample)?;
        }
        for _ in 0..SETTINGS.most_turns {
            progress.report("calibrating: impedances and taps");
            self.fit(&sample, Aim::Values)?;
            if self.sweep_phases(&sample)? {
                self.unknowns.start_again();
                continue;
            }
            if !(self.follow_regulators(all_steps)? || self.free_source()? || self.find_taps()) {
                break;
            }
        }

        progress.report("calibrating: all steps");
        self.fit(steps, Aim::Values)?;
        if self.sweep_phases(steps)? | self.find_taps() {
            self.fit(steps, Aim::Values)?;
        }
        self.put_taps_on_steps();
        self.unknowns.decide_shunts();
        self.fit(steps, Aim::ValuesAndErrors)
    }

    /// Estimates the meters' noise and lasting errors alone.
    fn settle_meters(&mut self, steps: &[usize], screened: bool) -> Result<()> {
        let (model, plan) = (self.model()?, Plan { subjects: &[], steps, screened, exact_moves: false });
        Ok(survey(model.inputs(self.inputs), &model.assumptions, plan, |mut survey| {
            weigh(&mut self.meters, &mut survey, |_, _| Vec::new())
        })?)
    }

    /// Moves laterals and customers until none gains by it; gives whether any did.
    fn sweep_phases(&mut self, steps: &[usize]) -> Result<bool> {
        let before: Vec<usize> = self.movers.iter().map(|mover| mover.turn).collect();
        let mut tried = FxHashSet::from_iter([before.clone()]);
        for _ in (0..SETTINGS.most_sweeps).filter(|_| !before.is_empty()) {
            let (model, mut movers) = (self.model()?, self.movers.clone());
            let subjects = Vec::from_iter(self.movers.iter().map(Subject::Phase));
            let plan = Plan { subjects: &subjects, steps, screened: false, exact_moves: true };
            survey(model.inputs(self.inputs), &model.assumptions, plan, |mut survey| {
                weigh(&mut self.meters, &mut survey, |evidence, _| {
                    make_best_moves(&mut movers, &self.layout.tree, &Moves::new(evidence));
                    vec![0.0; evidence.parts.changes]
                })
            })?;

            self.movers = movers;
            if !tried.insert(self.movers.iter().map(|mover| mover.turn).collect()) {
                break;
            }
            self.settle_meters(&spread_over(steps, SETTINGS.sample), false)?;
        }
        Ok(self.movers.iter().map(|mover| mover.turn).ne(before))
    }

    /// Gauss-Newton on the impedances, the free taps and the gains.
    fn fit(&mut self, steps: &[usize], aim: Aim) -> Result<()> {
        let (layout, mut blocks) = (self.layout, Vec::new());
        let subjects = layout.subjects();
        let doubtful = self.doubtful_taps();

        for _ in 0..SETTINGS.most_steps {
            let (model, plan) =
                (self.model()?, Plan { subjects: &subjects, steps, screened: true, exact_moves: false });
            let Self { unknowns, meters, draws, .. } = self;
            let mut settled = None;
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

                    let (mut step, gain) = posterior.step(unknowns, &evidence.all());
                    let longest = unknowns
                        .scaled_to_changes(&step)
                        .into_iter()
                        .fold(0.0, |most, own| own.abs().max(most));
                    step.iter_mut().for_each(|step| *step *= (SETTINGS.longest_step / longest).min(1.0));
                    if longest > SETTINGS.stale_step {
                        blocks.clear();
                    }

                    let (changes, variances) = (unknowns.scaled_to_changes(&step), posterior.variances());
                    let decided: f64 = variances.iter().map(|variance| 1.0 - variance).sum();
                    let is_rough = aim == Aim::GrossErrors
                        && unknowns.longest_step_of_codes(&step) < SETTINGS.stale_step;
                    settled = Some(is_rough || gain < 1.0 + SETTINGS.settled_gain * decided);
                    if std::env::var("TRACE").is_ok() {
                        eprintln!(
                            "fit {} gain {gain:.1} decided {decided:.1} longest {longest:.3} blocks {}",
                            steps.len(),
                            blocks.len()
                        );
                    }
                    unknowns.advance(&step, &variances);
                    unknowns.reweigh();
                    changes
                })
            })?;

            if std::env::var("TRACE").is_ok() {
                eprintln!(
                    "   noise {:.2} max {:.2} power {:.2} bias {:.2} {:?}",
                    crate::linalg::median(self.meters.trims.iter().map(|t| t.voltage_noise)),
                    self.meters.trims.iter().map(|t| t.voltage_noise).fold(0.0, f64::max),
                    self.meters.trims[0].power_noise,
                    self.meters.spread_factor,
                    self.unknowns
                        .scales
                        .values()
                        .map(|s| (s.sqrt() * 100.0).round() / 100.0)
                        .collect::<Vec<_>>()
                );
            }
            if settled.ok_or(EstimationError::NoStepSolved)? {
                break;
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

    /// Frees the fixed taps that the meters' lasting errors prove wrong; gives whether there is a new one.
    fn find_taps(&mut self) -> bool {
        let (layout, state) = (self.layout, self.inputs.state);
        self.taps.retain(|_, evidence| evidence.is_certain());
        let mut found_any = false;

        for unknown in
            self.unknowns.all.iter_mut().filter(|unknown| unknown.kind == Kind::Tap && !unknown.is_free())
        {
            let section = &layout.sections[unknown.owner];
            let branch = section.branches[0];
            let is_fixed = self.base.taps.iter().all(|tap| tap.branch != branch);
            let fed = layout.meters_fed_by(state, &self.base, section);
            let Some(mut evidence) =
                is_fixed.then(|| taps::weigh(&layout.tree, &self.meters, section.bus, &fed)).flatten()
            else {
                continue;
            };

            // Transformers in a row or side by side have the same meters behind them, which cannot say whose tap it is.
            let behind = layout.tree.meters_behind(section.bus);
            let is_alike = |other: &&super::sections::Section| {
                other.is_transformer()
                    && std::ptr::eq(layout.tree.meters_behind(other.bus), behind)
                    && self.base.taps.iter().all(|tap| tap.branch != other.branches[0])
                    && layout.meters_fed_by(state, &self.base, other) == fed
            };
            evidence.chance /= layout.sections.iter().filter(is_alike).count() as f64;
            self.taps.insert(unknown.owner, evidence);

            if evidence.is_certain() {
                let feeds = tapped_winding(state, &self.base, branch) == Some(section.terminals[0]);
                unknown.value += if feeds { -evidence.rise } else { evidence.rise };
                unknown.set_free();
                self.meters.explain(&fed, evidence.rise);
                found_any = true;
            }
        }
        found_any
    }

    /// Holds each free tap on its nearest step, where the readings allow that.
    fn put_taps_on_steps(&mut self) {
        let state = self.inputs.state;
        for unknown in
            self.unknowns.all.iter_mut().filter(|unknown| unknown.kind == Kind::Tap && unknown.is_free())
        {
            let branch = self.layout.sections[unknown.owner].branches[0];
            let regulator = self.base.taps.iter().find(|tap| tap.branch == branch);
            let (recorded, step) = match regulator.and_then(|tap| Some((tap, tap.rating(state)?))) {
                Some((tap, rating)) => (rating.tap_at(tap.steps), Some(rating.tap_step)),
                None => (
                    tapped_winding(state, &self.base, branch)
                        .map_or(1.0, |own| state.network.branch(branch).position.taps[own]),
                    None,
                ),
            };
            if let Some(tap) = taps::on_step(
                recorded,
                recorded * unknown.value.exp(),
                unknown.posterior_variance.sqrt(),
                step,
            ) {
                unknown.hold_at((tap / recorded).ln());
            }
        }
    }

    /// Gives a log to each regulator whose whole steps can now be told; gives whether there is one.
    fn follow_regulators(&mut self, steps: &[usize]) -> Result<bool> {
        let layout = self.layout;
        let section_of =
            |branch: usize| layout.sections.iter().position(|section| section.branches[0] == branch);
        let estimated = self.base.taps.iter().enumerate().filter(|(_, tap)| tap.estimated);
        let free: Vec<(usize, usize)> =
            estimated.filter_map(|(index, tap)| Some((index, section_of(tap.branch)?))).collect();
        if free.is_empty() {
            return Ok(false);
        }

        let subjects: Vec<_> =
            free.iter().map(|&(_, section)| Subject::Section(&layout.sections[section])).collect();
        let (model, plan) =
            (self.model()?, Plan { subjects: &subjects, steps, screened: true, exact_moves: false });
        let logs = survey(model.inputs(self.inputs), &model.assumptions, plan, |survey| {
            let log = |&(tap, own): &(usize, usize)| {
                let in_bank = |&part: &usize| layout.sections[free[part].1].bus == layout.sections[own].bus;
                regulators::log(&survey, tap, (0..free.len()).filter(in_bank))
            };
            free.iter().map(log).collect::<Vec<_>>()
        })?;

        let mut found_any = false;
        for (&(index, section), log) in free.iter().zip(logs) {
            let Some(log) = log else { continue };
            if std::env::var("TRACE").is_ok() {
                eprintln!(
                    "locked {} {} {:?}",
                    self.base.taps[index].name,
                    self.base.taps[index].steps,
                    &log[..12]
                );
            }
            regulators::adopt(&mut self.base.taps[index], log);

            // Its mean step is only as right as the impedances next to it, which can be estimated from now on.
            let is_own = |unknown: &&mut super::unknowns::Unknown| {
                unknown.kind == Kind::Tap && unknown.owner == section
            };
            self.unknowns.all.iter_mut().filter(is_own).for_each(|unknown| unknown.set_free());
            found_any = true;
        }
        Ok(found_any)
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
    decide: impl FnOnce(&Evidence<'_>, &[super::evidence::Bias]) -> Vec<f64>,
) {
    let (problem, biases) = (survey.solver.problem(), meters.biases(survey));
    meters.update_noise(survey);
    let evidence = Evidence::new(survey, &biases);
    let changes = decide(&evidence, &biases);
    meters.update_errors(problem, &evidence, &biases, &changes);
}

/// Makes the moves that gain most, but no two that move the same meter or mend the same thing.
fn make_best_moves(movers: &mut [Mover], tree: &Tree, evidence: &Moves<'_>) {
    let mut wanted = Vec::new();
    for (index, (mover, gains)) in movers.iter_mut().zip(evidence.gains()).enumerate() {
        let (turn, gain) = mover.weigh(&gains);
        wanted.extend(mover.alternatives().position(|own| own == turn).map(|own| ((index, own), gain)));
    }
    wanted.sort_by(|a, b| b.1.total_cmp(&a.1));
    let Some(&(_, best)) = wanted.first() else { return };
    wanted.retain(|&(_, gain)| gain >= best.min(SETTINGS.move_share * best));

    let mut moved = FxHashSet::default();
    wanted.retain(|&((index, _), _)| {
        let meters = phases::meters_of(&movers[index], tree);
        let is_free = meters.iter().all(|meter| !moved.contains(meter));
        moved.extend(meters.into_iter().filter(|_| is_free));
        is_free
    });

    let made = evidence.without_rivals(wanted.iter().map(|&(own, _)| own).collect());
    if std::env::var("TRACE").is_ok() {
        eprintln!(
            "moves {} of {} {:?}",
            made.len(),
            wanted.len(),
            wanted
                .iter()
                .filter(|w| made.contains(&w.0))
                .take(12)
                .map(|w| (w.0, w.1 as i64))
                .collect::<Vec<_>>()
        );
    }
    for (index, alternative) in made {
        let turn = movers[index].alternatives().nth(alternative);
        movers[index].turn = turn.unwrap_or_default();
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
