//! The logarithms of the factors that calibration estimates, and how large they are expected to be.
//!
//! ```text
//! a line:          ln R = code's R + length + conductor,     ln X = code's X + length - conductor
//!                  and its code's wire, which adds to ln R without the mutual resistances
//!                  and its code's spacing, which adds to the logarithm of each mutual reactance
//! a transformer:   ln R, ln X and ln tap, each its own
//!                  and its size, which adds to ln R and ln X, if the records lack it
//! a meter:         ln gain of its powers
//! a bank:          its kvar, which is no logarithm
//! line charging:   kvar = its share of the whole feeder's + its zone's own, likewise
//! ```
//!
//! Each kind has one spread, which starts as stated and is [estimated with them](spreads).

mod list;
mod spreads;

use std::ops::RangeInclusive;

use rustc_hash::FxHashMap;
use spreads::Family;

use super::doubt::Draw;
use super::kinds::SIGNIFICANCE;
use super::layout::Layout;
use crate::base::linalg::{quantile, rms};
use crate::readings::faults::gate::{self, PROOF};

struct Settings {
    /// The stated spread of a code's R and X, and of a transformer's, as a share of that of a length. By default that is
    /// the 10 % by which IEC 60076 and IEEE C57.12.00 let an impedance differ from its nameplate.
    table_share: f64,
    /// Of the size, the R and the X of a transformer that the records lack. Standard sizes lie a factor of 1.5 apart,
    /// and makers' impedances for one size a factor of two.
    guess_spread: f64,
    /// A factor that reaches the exponential of this, which is a thousand, is held there: so small an impedance is none.
    largest: f64,
    /// The logarithm of a factor of two, which no wrong phase gives to a whole line code.
    gross: f64,
    /// The change in a logarithm up to which its effect is taken as linear.
    linear_range: f64,
    /// One step multiplies a factor by no less than this, since a linear step may overshoot zero.
    least_factor: f64,
    /// The spread of a tap that is free, which covers every usual range.
    free_tap: f64,
    /// The share of the unknowns that counts as a few.
    few_share: f64,
    /// How many times its stated spread a meter's gain may be off. Noise in a power passes for a smaller gain, and
    /// any error of the model for some gain, so more than an accuracy class allows is a fault of the channel or none.
    gain_reach: f64,
}

const SETTINGS: Settings = Settings {
    table_share: 0.5,
    guess_spread: 0.3,
    largest: 7.0,
    gross: std::f64::consts::LN_2,
    linear_range: 0.4,
    least_factor: 0.2,
    free_tap: 0.05,
    few_share: 0.02,
    gain_reach: 6.0,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    CodeResistance,
    CodeReactance,
    CodeWire,
    CodeSpacing,
    Length,
    Conductor,
    TransformerResistance,
    TransformerReactance,
    Size,
    Tap,
    PowerGain,
    Bank,
    Charging,
    FeederCharging,
}

impl Kind {
    fn is_of_shunt(self) -> bool {
        matches!(self, Self::Bank | Self::Charging | Self::FeederCharging)
    }
}

#[derive(Clone)]
pub(super) struct Unknown {
    pub kind: Kind,
    /// The section, or the first one of its code, or the meter, or the shunt.
    pub owner: usize,
    /// Whether it is of a service that the records lack. How right the records are says nothing of those.
    is_guess: bool,
    /// The changes that it enters, each with its sign.
    pub changes: Vec<(usize, f64)>,
    pub value: f64,
    /// It stays within these.
    pub bounds: RangeInclusive<f64>,
    /// Before any reading: as stated, and as now estimated. With none it stays where it is.
    stated_variance: f64,
    pub variance: f64,
    pub posterior_variance: f64,
    /// The readings count this many times less in its next step.
    temperature: f64,
}

impl Unknown {
    /// Lets a tap go wherever the readings put it.
    pub fn set_free(&mut self) {
        self.variance = SETTINGS.free_tap.powi(2);
    }

    pub fn hold_at(&mut self, value: f64) {
        (self.value, self.variance) = (value, 0.0);
    }

    fn hold_within_bounds(&mut self) {
        if !self.bounds.contains(&self.value) {
            self.hold_at(self.value.clamp(*self.bounds.start(), *self.bounds.end()));
        }
    }

    /// Holds it at no change for good.
    pub fn keep_as_recorded(&mut self) {
        self.stated_variance = 0.0;
        self.hold_at(0.0);
    }

    /// Puts it where other evidence has it, with a spread that lets it stay there.
    pub fn start_from(&mut self, value: f64) {
        (self.value, self.variance) = (value, self.variance.max(value * value));
    }

    fn is_of_code(&self) -> bool {
        matches!(self.kind, Kind::CodeResistance | Kind::CodeReactance | Kind::CodeWire)
    }

    /// The unit in which its step is solved for: its spread, but within the range where its effect is near linear.
    pub fn step_unit(&self) -> f64 {
        (self.variance.min(self.stated_variance.max(SETTINGS.linear_range.powi(2))) / self.temperature).sqrt()
    }

    /// The slope of half its prior's chi-square, in that unit.
    pub fn prior_slope(&self) -> f64 {
        self.temperature * self.step_unit() * self.value / self.variance
    }

    /// The readings are linear in a factor itself, so a step in its logarithm is taken as one in the factor.
    fn take_step(&mut self, change: f64) {
        self.value += if self.is_factor() { (1.0 + change).max(SETTINGS.least_factor).ln() } else { change };
    }

    fn is_factor(&self) -> bool {
        !self.kind.is_of_shunt() && self.kind != Kind::Conductor
    }

    /// The logarithm of the odds that the readings give for it against no change at all (Savage and Dickey).
    fn log_odds(&self) -> f64 {
        (self.value.powi(2) / self.posterior_variance + (self.posterior_variance / self.variance).ln()) / 2.0
    }

    pub fn is_free(&self) -> bool {
        self.variance > 0.0
    }
}

#[derive(Clone)]
pub(super) struct Unknowns {
    pub all: Vec<Unknown>,
    /// The first change of each subject, and then their number.
    pub first_changes: Vec<usize>,
    /// The variance of each family, as a share of the stated one.
    scales: FxHashMap<Family, f64>,
    /// The readings count this many times less in every step, since blocks of time disagree by as much.
    pub dispersion: f64,
    shunts_are_decided: bool,
}

impl Unknowns {
    /// The amount of each change, given one of each unknown.
    pub fn to_changes(&self, amounts: impl IntoIterator<Item = f64>) -> Vec<f64> {
        let mut changes = vec![0.0; self.first_changes[self.first_changes.len() - 1]];
        for (unknown, amount) in self.all.iter().zip(amounts) {
            unknown.changes.iter().for_each(|&(change, sign)| changes[change] += sign * amount);
        }
        changes
    }

    /// Every change as estimated.
    pub fn changes(&self) -> Vec<f64> {
        self.to_changes(self.all.iter().map(|unknown| unknown.value))
    }

    /// The same as [`Self::to_changes`], with each unknown in its [unit](Unknown::step_unit).
    pub fn scaled_to_changes(&self, scaled: &[f64]) -> Vec<f64> {
        self.to_changes(self.all.iter().zip(scaled).map(|(unknown, scaled)| scaled * unknown.step_unit()))
    }

    /// The transpose of that: from the slope of each change to that of each unknown in its [unit](Unknown::step_unit).
    pub fn scaled_slopes(&self, slopes: &[f64]) -> Vec<f64> {
        let slope = |unknown: &Unknown| {
            unknown.changes.iter().map(|&(change, sign)| sign * slopes[change]).sum::<f64>()
        };
        self.all.iter().map(|unknown| unknown.step_unit() * slope(unknown)).collect()
    }

    /// Lets the readings count so many times less, so that only what they show most plainly moves.
    pub fn temper(&mut self, temperature: f64) {
        self.all.iter_mut().for_each(|unknown| unknown.temperature = temperature);
    }

    /// Takes a step, and the variances after it, both in the units of a step. Gives the changes as far as their bounds let them go.
    pub fn advance(&mut self, step: &[f64], variances: &[f64]) -> Vec<f64> {
        let before = Vec::from_iter(self.all.iter().map(|unknown| unknown.value));

        // Shunts offset each other, so one may pass its bound while the rest are still to be found. To cut its step
        // alone would leave the others making up for a change that was not made.
        let are_bounded = self.shunts_are_decided;
        for ((unknown, step), variance) in
            self.all.iter_mut().zip(step).zip(variances).filter(|((own, _), _)| own.is_free())
        {
            unknown.take_step(step * unknown.step_unit());
            unknown.posterior_variance = variance * unknown.step_unit().powi(2) * unknown.temperature;

            if are_bounded || !unknown.kind.is_of_shunt() {
                unknown.hold_within_bounds();
            }
        }

        let taken = |(own, before): (&Unknown, f64)| {
            if own.is_factor() { (own.value - before).exp_m1() } else { own.value - before }
        };
        self.to_changes(self.all.iter().zip(before).map(taken))
    }

    /// Each shunt that has changed, as its index in [`Layout::shunts`], with its change.
    pub fn changed_shunts(&self) -> impl Iterator<Item = (usize, f64)> {
        let changes = self.changes();
        self.of_shunts()
            .map(move |own| (own.owner, changes[own.changes[0].0]))
            .filter(|&(_, change)| change != 0.0)
    }

    /// Those of the shunts, whose owners are in [`Layout::shunts`].
    pub fn of_shunts(&self) -> impl Iterator<Item = &Unknown> {
        self.all.iter().filter(|unknown| matches!(unknown.kind, Kind::Bank | Kind::Charging))
    }

    /// The least and the most vars that the shunts which are still free could draw beyond what they do.
    pub fn var_reach(&self, layout: &Layout) -> [f64; 2] {
        let reach = |bound: fn(&RangeInclusive<f64>) -> &f64| {
            let vars = |own: &Unknown| {
                let shunt = &layout.shunts[own.owner];
                1e3 * shunt.kvar * (shunt.factor(own.value) - shunt.factor(*bound(&own.bounds)))
            };
            self.of_shunts().filter(|own| own.is_free()).map(vars).sum::<f64>()
        };
        [reach(RangeInclusive::end).min(0.0), reach(RangeInclusive::start).max(0.0)]
    }

    /// The change of all zones' charging, with its sigma. Their sum is known far better than each.
    pub fn charging(&self, draws: &[Draw]) -> (f64, f64) {
        let zones = || self.of_shunts().filter(|unknown| unknown.kind == Kind::Charging);
        let total = |changes: &[f64]| zones().map(|zone| changes[zone.changes[0].0]).sum();
        (total(&self.changes()), rms(draws.iter().map(|draw| total(&draw.changes))))
    }

    /// Lets the spacings be fitted, or holds them as recorded. They are fine errors, and cost as much work as all the rest.
    pub fn fit_spacings(&mut self, are_free: bool) {
        for unknown in self.all.iter_mut().filter(|own| own.kind == Kind::CodeSpacing) {
            unknown.variance = if are_free { unknown.stated_variance } else { 0.0 };
        }
    }

    /// Keeps the recorded spacing of each code, and the recorded conductors of all lines, unless the readings prove others.
    pub fn decide_construction(&mut self) {
        let question = |own: &Unknown| match own.kind {
            Kind::CodeSpacing if own.is_free() => Some(Some(own.owner)),
            Kind::Conductor if own.is_free() && own.log_odds() < SIGNIFICANCE.powi(2) / 2.0 => Some(None),
            _ => None,
        };
        let mut log_odds = FxHashMap::<Option<usize>, f64>::default();
        for (question, unknown) in self.all.iter().filter_map(|own| Some((question(own)?, own))) {
            *log_odds.entry(question).or_default() += unknown.log_odds();
        }
        for unknown in
            self.all.iter_mut().filter(|own| question(own).is_some_and(|own| log_odds[&own] < PROOF))
        {
            unknown.hold_at(0.0);
        }
    }

    /// Whether some free unknown enters each change.
    pub fn free_changes(&self) -> Vec<bool> {
        let mut is_free = vec![false; self.first_changes[self.first_changes.len() - 1]];
        for &(change, _) in self.all.iter().filter(|own| own.is_free()).flat_map(|own| &own.changes) {
            is_free[change] = true;
        }
        is_free
    }

    /// A bank is in service or out of it, and the charging is as recorded unless that is surely wrong.
    pub fn decide_shunts(&mut self, draws: &[Draw]) {
        let is_sure = |own: &Unknown| own.value.abs() > SIGNIFICANCE * own.posterior_variance.sqrt();
        let (charging, sigma) = self.charging(draws);
        let charging_is_wrong = charging.abs() > SIGNIFICANCE * sigma;
        let changes = self.changes();
        self.shunts_are_decided = true;
        for unknown in &mut self.all {
            let out = *unknown.bounds.start();
            match unknown.kind {
                Kind::Bank if is_sure(unknown) && unknown.value < out / 2.0 => unknown.hold_at(out),
                // Each zone goes on from what it has in all, so that it can keep to its bounds by itself.
                Kind::Charging if charging_is_wrong => {
                    unknown.start_from(changes[unknown.changes[0].0]);
                    unknown.hold_within_bounds();
                }
                Kind::Bank | Kind::Charging | Kind::FeederCharging => unknown.hold_at(0.0),
                _ => {}
            }
        }
    }

    /// Cuts a step, in its units, to change no unknown by more than `longest`. A few long parts are cut
    /// alone. Where many are long, the whole step shrinks, since they may offset each other.
    pub fn shorten(&self, step: &mut [f64], longest: f64) {
        let lengths = step.iter().zip(&self.all).map(|(step, unknown)| step.abs() * unknown.step_unit());
        let share = (longest / 2.0 / quantile(lengths, 1.0 - SETTINGS.few_share)).min(1.0);
        step.iter_mut().for_each(|step| *step *= share);

        for (step, unknown) in step.iter_mut().zip(&self.all) {
            *step *= (longest / (step.abs() * unknown.step_unit())).min(1.0);
        }
    }

    /// The most that a step, in its units, changes the logarithm of a line code.
    pub fn longest_step_of_codes(&self, step: &[f64]) -> f64 {
        let of_codes = self.all.iter().zip(step).filter(|(unknown, _)| unknown.is_of_code());
        of_codes.map(|(unknown, step)| step.abs() * unknown.step_unit()).fold(0.0, f64::max)
    }

    /// Forgets all but the taps and the gross errors of codes, since what was fitted to a wrong phase is no good start.
    /// Gives whether there is such an error.
    pub fn start_again(&mut self) -> bool {
        self.scales.clear();
        self.dispersion = 1.0;
        let is_kept = |own: &Unknown| match own.kind {
            Kind::Tap => true,
            Kind::CodeSpacing => !own.is_free(),
            _ => own.is_of_code() && own.value.abs() > SETTINGS.gross,
        };
        for unknown in self.all.iter_mut().filter(|unknown| !is_kept(unknown)) {
            (unknown.value, unknown.variance) = (0.0, unknown.stated_variance);

            // A bank may as well be out as in, until the first step has shown which.
            if unknown.kind == Kind::Bank && unknown.is_free() {
                unknown.variance = unknown.bounds.start().powi(2);
            }
        }
        self.all.iter().any(|own| own.is_of_code() && own.value != 0.0)
    }

    /// Takes back all but the taps and the shunts, which are steady and have proofs of their own. Gives the changes that are taken back.
    pub fn keep_records(&mut self) -> Vec<f64> {
        let fitted = self.changes();
        self.all
            .iter_mut()
            .filter(|own| own.kind != Kind::Tap && !own.kind.is_of_shunt())
            .for_each(|unknown| unknown.hold_at(0.0));
        fitted.into_iter().zip(self.changes()).map(|(fitted, kept)| fitted - kept).collect()
    }

    /// The same unknowns as they are before any reading, but for the taps that were found.
    pub fn as_recorded(&self) -> Self {
        let mut recorded = self.clone();
        for unknown in &mut recorded.all {
            unknown.variance = unknown.stated_variance;
            unknown.value = if unknown.kind == Kind::Tap { unknown.value } else { 0.0 };
        }
        recorded
    }

    /// The logarithm of the odds against its gross changes, before any reading.
    pub fn rarity(&self) -> f64 {
        let stated = self.all.iter().filter(|own| own.stated_variance > 0.0 && own.is_factor());
        let spreads = stated.map(|own| own.value.abs() / own.stated_variance.sqrt());
        spreads.filter(|&spreads| spreads > SIGNIFICANCE).map(gate::cost).sum::<f64>() / 2.0
    }
}
