//! Fixed taps that are not where the record has them.
//!
//! A wrong tap shows as one lasting error in all meters behind a transformer. So do faulty meters, but each on its
//! own, and with no liking for the steps of a tap changer. The two are weighed by Bayes's rule.

use std::f64::consts::TAU;

use super::Kind;
use crate::base::error::{Remedy, Result};
use crate::base::linalg::{median, rms};
use crate::exports::Cause;
use crate::grid::flow::State;
use crate::readings::faults::{ModelFault, ModelFinding, Wording};
use crate::with_feeder::calibration::model::Model;
use crate::with_feeder::calibration::parts::tapped_winding;
use crate::with_feeder::calibration::search::Search;
use crate::with_feeder::calibration::sections::Section;
use crate::with_feeder::calibration::tree::Tree;
use crate::with_feeder::calibration::unknowns::{self, Unknown};
use crate::with_feeder::calibration::voltmeters::Voltmeters;

struct Settings {
    /// The share of transformers whose tap is taken to be wrong before any reading.
    wrong_share: f64,
    /// The step of an off-load tap changer in the ANSI and IEC standards.
    standard_step: f64,
    /// Of wrong taps, the share that is so many such steps off, each way. The rest may be anywhere.
    shares_by_step: [(f64, f64); 2],
    /// The share of meters whose voltage has a gross lasting error.
    faulty_share: f64,
    /// The spread of such an error, and of a tap that is on no standard step.
    gross_spread: f64,
    /// A smaller error is under the finest step of any tap changer, and a larger one beyond its range.
    errors: std::ops::Range<f64>,
    /// A tap is changed if it is this likely to be wrong.
    certainty: f64,
    /// From this chance it is in doubt.
    doubt: f64,
    /// A tap within so many sigma of a standard step is put on it.
    step_reach: f64,
}

const SETTINGS: Settings = Settings {
    wrong_share: 0.05,
    standard_step: 0.025,
    shares_by_step: [(1.0, 0.3), (2.0, 0.1)],
    faulty_share: 0.01,
    gross_spread: 0.03,
    errors: 0.004..0.15,
    certainty: 0.9,
    doubt: 0.2,
    step_reach: 3.0,
};

const MOVED: Wording = Wording {
    kind: ModelFault::Tap,
    cause: Cause::Tap,
    warning: "on another tap than recorded; the results already use the tap that was found",
    help: "correct the records",
    remedy: Some(Remedy::Calibrate),
};

const IN_DOUBT: Wording = Wording {
    kind: ModelFault::Unsure,
    cause: Cause::Tap,
    warning: "a wrong tap and a wrong meter fit alike at these, so the record is kept",
    help: "check the tap, or the meter behind it",
    remedy: Some(Remedy::Calibrate),
};

pub(super) struct FixedTaps;

impl Kind for FixedTaps {
    fn revise(&self, search: &mut Search<'_>) -> Result<bool> {
        Ok(!search.steps.are_few() && find_taps(search))
    }

    fn settle(&self, search: &mut Search<'_>) {
        let Search { layout, misfit, taps, unknowns, .. } = search;
        let behind =
            |section: usize| layout.tree.meters_behind(layout.sections[section].bus).iter().map(|own| own.0);
        for unknown in unknowns.all.iter_mut().filter(|unknown| unknown.kind == unknowns::Kind::Tap) {
            if !misfit.is_clear_of(behind(unknown.owner)) && taps.remove(&unknown.owner).is_some() {
                unknown.keep_as_recorded();
            }
        }
        put_taps_on_steps(search);
    }

    fn findings(&self, search: &Search<'_>, model: &Model) -> Vec<ModelFinding> {
        let taps = search.unknowns.all.iter().filter(|unknown| unknown.kind == unknowns::Kind::Tap);
        taps.filter_map(|unknown| finding(search, model, unknown)).collect()
    }
}

/// What the meters say about one transformer.
#[derive(Clone, Copy)]
pub(in crate::with_feeder::calibration) struct TapEvidence {
    /// The logarithm of how much higher the voltages behind it are than the model has them.
    pub rise: f64,
    pub chance: f64,
}

impl TapEvidence {
    pub fn is_certain(&self) -> bool {
        self.chance >= SETTINGS.certainty
    }
}

fn normal_density(x: f64, spread: f64) -> f64 {
    (-0.5 * (x / spread).powi(2)).exp() / (spread * TAU.sqrt())
}

/// The logarithm of the density of these lasting errors, each with its spread, once `rise` is taken off.
fn log_likelihood(witnesses: &[(f64, f64)], rise: f64) -> f64 {
    let density = |&(error, spread): &(f64, f64)| {
        let sound = (1.0 - SETTINGS.faulty_share) * normal_density(error - rise, spread);
        sound
            + SETTINGS.faulty_share * normal_density(error - rise, SETTINGS.gross_spread)
            + f64::MIN_POSITIVE
    };
    witnesses.iter().map(|witness| density(witness).ln()).sum()
}

/// The chance that a tap made these errors, rather than the meters. It is the winding of the higher voltage that
/// is tapped, so a tap of 1.025 lowers the voltage.
fn chance_of_tap(witnesses: &[(f64, f64)], rise: f64) -> f64 {
    let as_recorded = log_likelihood(witnesses, 0.0);
    let ratio = |rise: f64| (log_likelihood(witnesses, rise) - as_recorded).exp();

    let (mut odds, mut off_steps) = (0.0, 1.0);
    for (steps, share) in SETTINGS.shares_by_step {
        for tap in [1.0 - steps * SETTINGS.standard_step, 1.0 + steps * SETTINGS.standard_step] {
            odds += share * ratio(-tap.ln());
            off_steps -= share;
        }
    }
    let width = rms(witnesses.iter().map(|&(_, spread)| spread)) * (TAU / witnesses.len() as f64).sqrt();
    odds += off_steps * normal_density(rise, SETTINGS.gross_spread) * width * ratio(rise);

    1.0 - 1.0 / (1.0 + odds * SETTINGS.wrong_share / (1.0 - SETTINGS.wrong_share))
}

/// None unless the tap of the transformer that feeds this bus, and the meters `behind` it, is at least in doubt.
fn weigh(tree: &Tree, meters: &Voltmeters, bus: usize, behind: &[(usize, usize)]) -> Option<TapEvidence> {
    let witness = |&(meter, _): &(usize, usize)| {
        Some((meters.error(meter).ln_1p(), meters.spread(meter))).filter(|(error, _)| !error.is_nan())
    };
    let mut witnesses: Vec<(f64, f64)> = behind.iter().filter_map(witness).collect();

    // The source follows most of the meters. If those are behind it, a tap shows in the few that are not, and
    // these may share one voltage transformer.
    if 2 * behind.len() > tree.meters().len() {
        let others = tree.meters_outside(bus).filter_map(witness);
        let (errors, spreads): (Vec<f64>, Vec<f64>) = others.unzip();
        let inside = median(witnesses.iter().map(|&(error, _)| error));
        witnesses =
            vec![(inside - median(errors), median(spreads).max(median(witnesses.iter().map(|own| own.1))))];
    }

    let rise = median(witnesses.iter().map(|&(error, _)| error));
    let chance = SETTINGS.errors.contains(&rise.abs()).then(|| chance_of_tap(&witnesses, rise))?;
    (chance >= SETTINGS.doubt).then_some(TapEvidence { rise, chance })
}

/// The tap on the nearest step from `recorded`, if `found` with its sigma may be that.
fn on_step(recorded: f64, found: f64, sigma: f64, step: Option<f64>) -> Option<f64> {
    let step = step.unwrap_or(SETTINGS.standard_step);
    let nearest = recorded + ((found - recorded) / step).round() * step;
    ((found - nearest).abs() < SETTINGS.step_reach * sigma).then_some(nearest)
}

/// Frees the fixed taps that the meters' lasting errors prove wrong; gives whether there is a new one.
fn find_taps(search: &mut Search<'_>) -> bool {
    let (layout, state) = (search.layout, search.inputs.state);
    search.taps.retain(|_, evidence| evidence.is_certain());
    let mut found_any = false;

    for unknown in search
        .unknowns
        .all
        .iter_mut()
        .filter(|unknown| unknown.kind == unknowns::Kind::Tap && !unknown.is_free())
    {
        let section = &layout.sections[unknown.owner];
        let branch = section.branches[0];
        let is_fixed = search.base.taps.iter().all(|tap| tap.branch != branch);
        let fed = layout.meters_fed_by(state, &search.base, section);
        let Some(mut evidence) =
            is_fixed.then(|| weigh(&layout.tree, &search.meters, section.bus, &fed)).flatten()
        else {
            continue;
        };

        // Transformers in a row or side by side have the same meters behind them, which cannot say whose tap it is.
        let behind = layout.tree.meters_behind(section.bus);
        let is_alike = |other: &&Section| {
            other.is_transformer()
                && std::ptr::eq(layout.tree.meters_behind(other.bus), behind)
                && search.base.taps.iter().all(|tap| tap.branch != other.branches[0])
                && layout.meters_fed_by(state, &search.base, other) == fed
        };
        evidence.chance /= layout.sections.iter().filter(is_alike).count() as f64;
        search.taps.insert(unknown.owner, evidence);

        if evidence.is_certain() {
            let feeds = tapped_winding(state, &search.base, branch) == Some(section.terminals[0]);
            unknown.value += if feeds { -evidence.rise } else { evidence.rise };
            unknown.set_free();
            search.meters.explain(&fed, evidence.rise);
            found_any = true;
        }
    }
    found_any
}

/// Holds each free tap on its nearest step, where the readings allow that.
fn put_taps_on_steps(search: &mut Search<'_>) {
    let state = search.inputs.state;
    for unknown in search
        .unknowns
        .all
        .iter_mut()
        .filter(|unknown| unknown.kind == unknowns::Kind::Tap && unknown.is_free())
    {
        let branch = search.layout.sections[unknown.owner].branches[0];
        let regulator = search.base.taps.iter().find(|tap| tap.branch == branch);
        let (recorded, step) = match regulator.and_then(|tap| Some((tap, tap.rating(state)?))) {
            Some((tap, rating)) => (rating.tap_at(tap.steps), Some(rating.tap_step)),
            None => (
                tapped_winding(state, &search.base, branch)
                    .map_or(1.0, |own| state.network.branch(branch).position.taps[own]),
                None,
            ),
        };
        if let Some(tap) =
            on_step(recorded, recorded * unknown.value.exp(), unknown.posterior_variance.sqrt(), step)
        {
            unknown.hold_at((tap / recorded).ln());
        }
    }
}

fn finding(search: &Search<'_>, model: &Model, unknown: &Unknown) -> Option<ModelFinding> {
    let (state, section) = (search.inputs.state, &search.layout.sections[unknown.owner]);
    let (branch, behind) = (section.branches[0], search.layout.tree.meters_behind(section.bus).len() as f64);
    let (name, winding) =
        (&state.circuit().branches[branch].name, tapped_winding(state, &search.base, branch)?);

    let evidence = search.taps.get(&unknown.owner)?;
    let of = |state: &State| {
        format!("tap {:.4} on winding {}", state.network.branch(branch).position.taps[winding], winding + 1)
    };
    let (wording, found) = if evidence.is_certain() {
        (&MOVED, of(&model.state))
    } else {
        (
            &IN_DOUBT,
            format!("a tap or a meter's error: the voltage behind it is {:+.1} % off", 100.0 * evidence.rise),
        )
    };
    let finding = ModelFinding::new(wording, name, [of(state), found], evidence.chance);
    Some(finding.at(section.bus, behind * evidence.rise.abs()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chance(errors: &[f64]) -> f64 {
        chance_of_tap(&Vec::from_iter(errors.iter().map(|&error| (error, 1e-3))), errors[0])
    }

    #[test]
    fn one_meter_proves_a_tap_only_on_a_standard_step() {
        assert!(chance(&[0.0253]) > SETTINGS.certainty);
        assert!((SETTINGS.doubt..SETTINGS.certainty).contains(&chance(&[0.014])));
    }

    #[test]
    fn meters_that_agree_prove_any_tap_and_one_among_sound_ones_proves_none() {
        assert!(chance(&[0.014, 0.013, 0.015]) > 0.99);
        assert!(chance(&[0.0253, 0.0, 0.001]) < 0.01);
    }
}
