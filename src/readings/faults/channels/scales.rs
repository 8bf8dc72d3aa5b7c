//! One meter's power that needs a factor, throughout or over some span: a sign, a unit or a ratio.
//!
//! With the channel's readings `s`, and the gradients `g` and the information `N` of a testimony, a factor `f` gains
//!
//! ```text
//! -2 (f - 1) A - (f - 1)² B,      A = sum of <g, s>,     B = sum of <s, N s>, less the part of the mean
//! ```
//!
//! Meters fail in few ways, so the best `f` is only taken if it is one of those, and if little misfit is then left.

use std::ops::Range;

use super::fault::Symptom;
use super::witness::{inner, mean_phasor};
use super::{Channel, ChannelFault, Expectation, PowerTestimony, Role, Testimony, Witness, prior};
use crate::base::linalg::{C, ZERO, abs, mean, median};
use crate::exports::Meter;
use crate::readings::CleanReadings;
use crate::readings::faults::gate::{self, BLOCKS, LEAST_SPAN, PROOF, Weight, blocks_of};
use crate::readings::faults::spans::{best_run, places_of, steps_of};

/// The seconds that readings must span to hold a night.
pub(super) const DAY: f64 = 20.0 * 3600.0;

struct Settings {
    /// Panels export for two thirds of a summer's day at the most, so a meter that does for this share is no roof.
    exporting_share: f64,
    /// Under this share of its rating a device idles, and a generator then draws a little.
    idle_share: f64,
    /// The least factor that starts or ends on a date.
    least_change: f64,
    /// A fitted factor within this share of a power of ten is taken as that.
    decade_reach: f64,
    /// The same for a whole number, as a current transformer's ratio is.
    ratio_reach: f64,
    /// A fault must explain this share of all that speaks against its meter.
    least_explained: f64,
}

const SETTINGS: Settings = Settings {
    exporting_share: 0.9,
    idle_share: 5e-3,
    least_change: 1.5,
    decade_reach: 0.3,
    ratio_reach: 0.08,
    least_explained: 0.5,
};

/// The median size of those readings of a sample that are not zero; NaN if there is none.
pub(super) fn usual_size(meter: &Meter, sample: &[usize]) -> f64 {
    median(sample.iter().map(|&t| abs(meter.power_or_zero(t))).filter(|&size| size > 0.0))
}

fn exports_nearly_always(meter: &Meter) -> bool {
    let flowing = meter.kw.iter().filter(|kw| kw.abs() > 0.0);
    mean(flowing.map(|&kw| f64::from(kw < 0.0))) > SETTINGS.exporting_share
}

/// Solar panels behind a meter also read zero at night, or draw a little. A single zero is no night.
pub(super) fn exports_day_and_night(meter: &Meter, readings: &CleanReadings) -> bool {
    let counts = |pair: &&[f64]| pair[0].abs() > 0.0 || (pair[0] == 0.0 && pair[1] == 0.0);
    let read = meter.kw.windows(2).filter(counts);
    readings.timeline().spans(DAY)
        && mean(read.map(|pair| f64::from(pair[0] < 0.0))) > SETTINGS.exporting_share
}

/// The steps over which a meter exports day and night, if it draws power at the others.
pub(super) fn span_of_export(meter: &Meter, readings: &CleanReadings) -> Option<Range<usize>> {
    let signs = Vec::from_iter(meter.kw.iter().map(|&kw| if kw == 0.0 { f64::NAN } else { -kw.signum() }));
    let run = best_run(&signs);
    let lasts = run.len() as f64 * readings.timeline().step() >= DAY && run.len() + LEAST_SPAN <= signs.len();

    let share = |values: &[f64], sign: f64| values.iter().filter(|&&own| own == sign).count() as f64;
    let (inside, outside) = (&signs[run.clone()], [&signs[..run.start], &signs[run.end..]].concat());
    let is_plain = share(inside, 1.0) > SETTINGS.exporting_share * inside.len() as f64
        && share(&outside, -1.0) > SETTINGS.exporting_share * outside.len() as f64;
    (lasts && is_plain).then_some(run)
}

/// Whether a meter's power flows the wrong way for what the records have there.
pub(crate) fn looks_reversed(meter: &Meter, expectation: Expectation) -> bool {
    let rated = expectation.rating.map_or(0.0, |rating| rating.1);
    let is_active = || mean(meter.kw.iter().map(|kw| kw.abs())) > SETTINGS.idle_share * rated;
    match expectation.role {
        Role::Load => {
            exports_nearly_always(meter) && meter.export_share() > SETTINGS.exporting_share && is_active()
        }
        Role::Generator => 1.0 - meter.export_share() > SETTINGS.exporting_share && is_active(),
        Role::Supply | Role::Branch | Role::Unknown => false,
    }
}

/// The way of failing that a fitted factor stands for, if it is near one.
fn usual_factor(fitted: f64) -> Option<f64> {
    let size = fitted.abs();
    let decade = 10f64.powi(size.log10().round() as i32);
    let ratio = if size > 1.0 { size.round() } else { size.recip().round().recip() };

    let near = [(decade, SETTINGS.decade_reach), (ratio, SETTINGS.ratio_reach)].into_iter();
    let mut near = near.filter(|(usual, reach)| (size / usual - 1.0).abs() < *reach);
    near.next().map(|(usual, _)| usual.copysign(fitted))
}

/// One channel of one meter, at the steps of a testimony.
struct Case<'a> {
    channel: Channel,
    said: &'a PowerTestimony,
    /// Zero where nothing is said of it.
    read: Vec<C>,
}

/// The terms of `A` and `B` over some steps.
#[derive(Clone, Copy, Default)]
struct Sums {
    slope: f64,
    squares: f64,
    read: C,
}

impl<'a> Case<'a> {
    fn new(meter: &Meter, channel: Channel, said: &'a PowerTestimony, steps: &[usize]) -> Self {
        let read = |(&t, gradient): (&usize, &C)| {
            if gradient.is_nan() { ZERO } else { channel.of(meter.power_or_zero(t)) }
        };
        Self { channel, said, read: steps.iter().zip(&said.gradients).map(read).collect() }
    }

    fn throughout(&self) -> Range<usize> {
        0..self.read.len()
    }

    fn heard(&self) -> f64 {
        self.said.gradients.iter().filter(|gradient| !gradient.is_nan()).count() as f64
    }

    fn add(&self, sums: Sums, place: usize) -> Sums {
        let read = self.read[place];
        if read == ZERO {
            return sums;
        }
        Sums {
            slope: sums.slope + inner(self.said.gradients[place], read),
            squares: sums.squares + self.said.information.quadratic(read),
            read: sums.read + read,
        }
    }

    /// The best factor for these sums over so many steps that were heard, and `B`.
    fn fit(&self, sums: Sums, heard: f64) -> (f64, f64) {
        let curvature = sums.squares - self.said.information.quadratic(sums.read) / heard;
        (1.0 - sums.slope / curvature, curvature)
    }

    fn fit_over(&self, span: &Range<usize>) -> (f64, f64) {
        self.fit(span.clone().fold(Sums::default(), |sums, place| self.add(sums, place)), self.heard())
    }

    fn changes(&self, span: &Range<usize>, factor: f64) -> Vec<C> {
        let change =
            |(place, read): (usize, &C)| if span.contains(&place) { read * (factor - 1.0) } else { ZERO };
        self.read.iter().enumerate().map(change).collect()
    }

    /// What a factor gains at each step by itself, once the offset is off that is left with it over `span`.
    fn gains_alone(&self, span: &Range<usize>, factor: f64) -> Vec<f64> {
        let (said, changes) = (self.said, self.changes(span, factor));
        let left =
            said.gradients.iter().zip(changes).map(|(gradient, change)| gradient + said.information * change);
        let offset = mean_phasor(left);
        let each = said.gradients.iter().zip(&self.read);
        each.map(|(gradient, read)| said.gain(gradient - offset, read * (factor - 1.0))).collect()
    }

    /// The span that a factor fits best, near an earlier one. It reaches an end unless the steps there refute it.
    fn span_of(&self, near: &Range<usize>, factor: f64) -> Range<usize> {
        let gains = self.gains_alone(near, factor);
        let run = best_run(&gains);
        let is_refuted = |steps: &[f64]| gate::log_odds(steps) < -PROOF;
        let start = if is_refuted(&gains[..run.start]) { run.start } else { 0 };
        start..if is_refuted(&gains[run.end..]) { run.end } else { gains.len() }
    }

    /// Of the factors that this channel could need over part of the time, the one nearest to a fitted one.
    fn nearest_change(&self, fitted: f64) -> f64 {
        let least = SETTINGS.least_change;
        match fitted {
            _ if self.channel != Channel::Power || fitted < -0.5 => -1.0,
            ..1.0 => fitted.clamp(1e-3, least.recip()),
            _ => fitted.max(least),
        }
    }

    /// The run of whole blocks, short of all, over which some factor gains most.
    fn roughly_dated(&self) -> Option<(Range<usize>, f64)> {
        let (blocks, heard) = (Vec::from_iter(blocks_of(self.read.len(), BLOCKS)), self.heard());
        let mut best = (2.0 * (PROOF - prior::DATED), None);
        for (first, from) in blocks.iter().enumerate() {
            let mut sums = Sums::default();
            for until in &blocks[first..] {
                sums = until.clone().fold(sums, |sums, place| self.add(sums, place));
                let (fitted, curvature) = self.fit(sums, heard);
                let factor = self.nearest_change(fitted);
                let gain = curvature * ((fitted - 1.0).powi(2) - (fitted - factor).powi(2));
                if gain > best.0 && until.end - from.start < self.read.len() {
                    best = (gain, Some((from.start..until.end, factor)));
                }
            }
        }
        best.1
    }

    /// The factor that would bring its readings over a span to their level at the other steps.
    fn jump_at(&self, span: &Range<usize>) -> f64 {
        let level = |is_inside: bool| {
            let places = self.throughout().filter(|place| span.contains(place) == is_inside);
            mean_phasor(places.map(|place| self.read[place]).filter(|&read| read != ZERO))
        };
        (level(false) / level(true)).re
    }

    /// A fault with what this testimony says of it. `span` is in the places of its steps.
    fn weighed(&self, fault: ChannelFault, span: &Range<usize>, factor: f64) -> ChannelFault {
        let Weight { log_odds, gain } = self.said.weigh(&self.changes(span, factor));

        // A fault that leaves most of the misfit is no explanation of it, and what it gains is no evidence.
        let explains = gain >= SETTINGS.least_explained * self.said.misfit();
        let evidence = if explains { log_odds } else { log_odds.min(0.0) };
        ChannelFault { gain, log_odds: fault.prior + evidence, ..fault }
    }

    /// The logarithm of the odds for a factor over a span, against the best one throughout that is under `least`. A wrong
    /// impedance would give that.
    fn odds_of_dates(&self, span: &Range<usize>, factor: f64, least: f64) -> f64 {
        let of_impedance = self.fit_over(&self.throughout()).0.max(least.recip()).min(least);
        let (dated, lasting) = (self.changes(span, factor), self.changes(&self.throughout(), of_impedance));
        let beyond = Vec::from_iter(dated.iter().zip(&lasting).map(|(dated, lasting)| dated - lasting));
        self.said.after(&lasting).weigh(&beyond).log_odds
    }

    /// A factor that begins or ends on a date. `least` is as [`Witness::least_factor`].
    fn dated(
        &self,
        meter: usize,
        readings: &CleanReadings,
        sample: &[usize],
        least: f64,
    ) -> Option<ChannelFault> {
        let (is_unsigned, steps) = (readings.meters()[meter].kvar_is_unsigned, readings.steps());
        let (rough, factor) = self.roughly_dated()?;
        let span = self.span_of(&rough, factor);
        if span.len() < LEAST_SPAN || span.len() == self.read.len() {
            return None;
        }

        // Customers do change, so the readings must jump while the network goes on as before.
        let (fitted, jump) = (self.fit_over(&span).0, self.jump_at(&span));
        let factor = match factor {
            -1.0 => Some(-1.0).filter(|_| fitted < -0.5 && (jump < 0.0 || is_unsigned))?,
            // A large excess shows its size better in the jump, since any error of the network is as large.
            _ if 0.0 < jump && jump < 0.2 && fitted.abs() < 0.3 => usual_factor(jump).unwrap_or(jump),
            _ => Some(fitted).filter(|_| (jump.ln() / fitted.ln() - 1.0).abs() < 0.5)?,
        };
        if factor > 0.0 && factor.ln().abs() < SETTINGS.least_change.ln() {
            return None;
        }
        let dates = steps_of(&span, sample, steps);
        let fault =
            self.weighed(with_remedy(meter, self.channel, dates, factor, prior::DATED), &span, factor);
        let log_odds = fault.log_odds.min(prior::DATED + self.odds_of_dates(&span, factor, least));
        Some(ChannelFault { log_odds, ..fault })
    }

    /// A factor besides a sign, that never changes.
    fn lasting_factor(&self, meter: usize, least: f64, steps: usize) -> Option<ChannelFault> {
        let (fitted, curvature) = self.fit_over(&self.throughout());
        let is_resolved = fitted.abs() * curvature.sqrt() > 1.0 / SETTINGS.ratio_reach;
        let is_large = fitted.abs().ln().abs() > least.ln() && !(-1.0..=0.0).contains(&fitted);
        let fault = || with_remedy(meter, self.channel, 0..steps, fitted, prior::RARE);
        (is_resolved && is_large).then(|| self.weighed(fault(), &self.throughout(), fitted))
    }
}

/// A channel is scaled back only by a factor that is one of the ways in which meters fail. Otherwise it is left out.
fn with_remedy(meter: usize, channel: Channel, steps: Range<usize>, fitted: f64, prior: f64) -> ChannelFault {
    match usual_factor(fitted).filter(|&factor| factor != 1.0) {
        Some(factor) => ChannelFault::scaled(vec![meter], channel, steps, factor, prior),
        None => ChannelFault::left_out(meter, channel, steps, Symptom::Scaled(fitted), prior),
    }
}

/// The logarithm of the odds that a channel has had the wrong sign throughout, from its own readings.
fn prior_of_sign(meter: &Meter, channel: Channel, expectation: Expectation, readings: &CleanReadings) -> f64 {
    let is_plain = || readings.timeline().spans(DAY) && !meter.entry.stated.sign;
    match channel {
        Channel::Kvar if meter.kvar_is_unsigned => prior::ODD,
        Channel::Power if looks_reversed(meter, expectation) => {
            let is_roof = expectation.role == Role::Load && !exports_day_and_night(meter, readings);
            if is_plain() && !is_roof { prior::PLAIN } else { prior::ODD }
        }
        Channel::Power if expectation.role != Role::Generator && exports_nearly_always(meter) => prior::ODD,
        _ => prior::RARE,
    }
}

/// What could be wrong with the sign or the scale of one meter's power.
pub(super) fn suspects(
    readings: &CleanReadings,
    witness: &dyn Witness,
    testimony: &Testimony,
    index: usize,
) -> Vec<ChannelFault> {
    let (meter, steps, mut faults) = (&readings.meters()[index], readings.steps(), Vec::new());
    let channels = match (meter.kw.is_empty(), meter.kvar.is_empty()) {
        (true, _) => &[][..],
        (_, true) => &[Channel::Power],
        _ => &[Channel::Power, Channel::Kvar, Channel::Kw],
    };

    for &channel in channels {
        let prior = prior_of_sign(meter, channel, witness.expectation(index), readings);
        let mut reversed = ChannelFault::scaled(vec![index], channel, 0..steps, -1.0, prior);
        if let Some(said) = testimony.powers.get(index).and_then(Option::as_ref) {
            let case = Case::new(meter, channel, said, &testimony.steps);
            faults.extend(case.dated(index, readings, &testimony.steps, witness.least_factor()));
            if channel == Channel::Power {
                faults.extend(case.lasting_factor(index, witness.least_factor(), steps));
            }

            // A load on another phase is better off reversed than as read, and better still at zero.
            reversed = case.weighed(reversed, &case.throughout(), -1.0);
            if !(-2.0..-0.5).contains(&case.fit_over(&case.throughout()).0) {
                reversed.log_odds = reversed.log_odds.min(prior);
            }
        }

        // A customer whose kvar has no sign, and whose voltage rises with the load, leads.
        let may_lead = meter.kvar_is_unsigned && !exports_nearly_always(meter);
        let shown_by: &[Channel] = match channel {
            Channel::Power if may_lead => &[],
            Channel::Kvar if may_lead && mean(meter.kvar.iter().copied()) > 0.0 => {
                &[Channel::Kvar, Channel::Power]
            }
            _ => &[channel],
        };
        for own in shown_by
            .iter()
            .filter_map(|&by| witness.weigh_own_sign(index, by, by == channel && prior > prior::RARE))
        {
            if prior + own.log_odds > reversed.log_odds {
                (reversed.log_odds, reversed.gain) = (prior + own.log_odds, reversed.gain.max(own.gain));
            }
        }
        faults.push(reversed);
    }
    faults
}

/// If a lasting factor fits half of the meters, it is the network's impedances that need it.
pub(super) fn drop_if_general(suspects: &mut Vec<ChannelFault>, testimony: &Testimony) {
    let is_factor =
        |fault: &ChannelFault| fault.prior == prior::RARE && fault.symptom != Symptom::Scaled(-1.0);
    if 2 * suspects.iter().filter(|fault| is_factor(fault)).count()
        >= testimony.powers.iter().flatten().count()
    {
        suspects.retain(|fault| !is_factor(fault));
    }
}

/// A lasting factor as a second testimony gives it, of readings that are mended by the first. One is a linear step.
/// None if it is then too small for the witness to tell.
pub(super) fn with_exact_factor(
    fault: ChannelFault,
    readings: &CleanReadings,
    witness: &dyn Witness,
    sample: &[usize],
) -> Option<ChannelFault> {
    let Symptom::Scaled(first) = fault.symptom else { return Some(fault) };
    if fault.prior != prior::RARE || first == -1.0 {
        return Some(fault);
    }

    let (index, all) = (fault.meters[0], Vec::from_iter(0..sample.len()));
    let mended = ChannelFault { factor: Some(first), ..fault.clone() }
        .applied_to_excerpt(&readings.excerpt(sample), sample);
    let testimony = witness.testify(&mended, &all);
    let Some(said) = testimony.powers.get(index).and_then(Option::as_ref) else { return Some(fault) };

    let case = Case::new(&mended.meters()[index], fault.channel, said, &testimony.steps);
    let factor = first * case.fit_over(&case.throughout()).0;
    let is_small = factor > 0.0 && factor.ln().abs() < witness.least_factor().ln();
    let exact = with_remedy(index, fault.channel, fault.steps, factor, fault.prior);
    (!is_small).then_some(ChannelFault { log_odds: fault.log_odds, gain: fault.gain, ..exact })
}

/// A fault's dates by another testimony.
pub(super) fn dates(
    fault: &ChannelFault,
    readings: &CleanReadings,
    testimony: &Testimony,
) -> Option<Range<usize>> {
    let (index, Symptom::Scaled(factor)) = (fault.meters[0], fault.symptom) else { return None };
    let said = testimony.powers.get(index)?.as_ref()?;
    let case = Case::new(&readings.meters()[index], fault.channel, said, &testimony.steps);

    let span = case.span_of(&places_of(&fault.steps, &testimony.steps), factor);
    (!span.is_empty()).then(|| steps_of(&span, &testimony.steps, readings.steps()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::linalg::Real2;
    use crate::base::random::Random;

    /// The voltages show half of a load from step 20 on. Before that it is at some `level`, and they show `shown` of it.
    #[test]
    fn a_factor_has_dates_only_if_the_other_steps_refute_a_wrong_impedance() {
        let odds = |level: f64, shown: f64| {
            let mut random = Random::new(1, "test", 0);
            let read =
                Vec::from_iter((0..160).map(|t| C::from(if t < 20 { level } else { 5.0 } * random.normal())));
            let gradient =
                |(t, read): (usize, &C)| read * (1.0 - if t < 20 { shown } else { 0.5 }) + random.normal();
            let said = PowerTestimony::new(read.iter().enumerate().map(gradient).collect(), Real2::IDENTITY)
                .unwrap();
            Case { channel: Channel::Power, said: &said, read }.odds_of_dates(&(20..160), 0.5, 5.0)
        };
        assert!(odds(0.5, 0.5) < PROOF && odds(5.0, 0.5) < 0.0, "{} {}", odds(0.5, 0.5), odds(5.0, 0.5));
        assert!(odds(10.0, 1.0) > PROOF - prior::DATED, "{}", odds(10.0, 1.0));
    }

    #[test]
    fn only_signs_units_and_whole_ratios_are_ways_of_failing() {
        let found = [-0.9, 0.00112, 39.2, 0.34, 0.63, 2.45].map(usual_factor);
        assert_eq!(found, [Some(-1.0), Some(1e-3), Some(39.0), Some(1.0 / 3.0), None, None]);
    }
}
