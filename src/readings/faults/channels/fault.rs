//! A fault of one channel: how it is mended, and how it is told.

use std::ops::Range;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::base::error::Remedy;
use crate::base::linalg::C;
use crate::base::text::{significant, without_last_zeros};
use crate::exports::{Audit, Cause, Meter, Reason};
use crate::readings::CleanReadings;
use crate::readings::faults::gate::{LEAST_SPAN, PROOF, chance};
use crate::readings::faults::spans::places_of;
use crate::readings::faults::{ModelFault, ModelFinding, Wording};

/// The factor that corrects watts which were read as kilowatts.
pub(super) const KW_PER_WATT: f64 = 1e-3;

/// A fault of more meters than this is told as one of the export.
const MOST_LISTED: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Channel {
    Volts,
    /// kW and kvar together.
    Power,
    Kw,
    Kvar,
}

impl Channel {
    /// Its part of a power.
    pub fn of(self, power: C) -> C {
        match self {
            Self::Kw => C::new(power.re, 0.0),
            Self::Kvar => C::new(0.0, power.im),
            Self::Power | Self::Volts => power,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Volts => "voltage",
            Self::Power => "power",
            Self::Kw => "kW",
            Self::Kvar => "kvar",
        }
    }

    /// Multiplies it by a factor over some steps, or else leaves it out there.
    fn mend(self, meter: &mut Meter, steps: &Range<usize>, factor: Option<f64>) {
        let [volts, kw, kvar] = meter.series_mut();
        let chosen = match (self, factor) {
            (Self::Volts, _) => vec![volts],
            (Self::Kw, Some(_)) => vec![kw],
            (Self::Kvar, _) => vec![kvar],
            // kvar alone is of no use.
            (Self::Power | Self::Kw, _) => vec![kw, kvar],
        };
        for series in chosen {
            let within = series.iter_mut().take(steps.end).skip(steps.start);
            within.for_each(|value| *value *= factor.unwrap_or(f64::NAN));
            if series.iter().all(|value| value.is_nan()) {
                series.clear();
            }
        }
    }
}

/// What a channel does.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Symptom {
    /// It needs this factor, which is negative if it reads backwards.
    Scaled(f64),
    Zero,
    Stuck,
    /// A voltage is off by this share against the other meters'.
    Shifted(f64),
}

#[derive(Clone, Debug)]
pub(crate) struct ChannelFault {
    pub meters: Vec<usize>,
    pub channel: Channel,
    pub steps: Range<usize>,
    /// What it is multiplied by; none if it is left out.
    pub factor: Option<f64>,
    pub(super) symptom: Symptom,
    /// The logarithm of the odds for it before the network was asked, and after.
    pub(super) prior: f64,
    pub(super) log_odds: f64,
    /// The chi-square that mending it gains.
    pub(super) gain: f64,
}

const TURNED: Wording = Wording {
    kind: ModelFault::Meter,
    cause: Cause::Reversed,
    warning: "channels that read backwards; the results already have them turned",
    help: "check the wiring, or give `sign` or `kvar_sign` -1 in the map; the map has no dates",
    remedy: None,
};

const SCALED: Wording = Wording {
    kind: ModelFault::Meter,
    cause: Cause::Multiplier,
    warning: "channels in another unit or ratio; the results already have them scaled back",
    help: "give the `unit`, `multiplier` or `voltage_multiplier` in the map; the map has no dates",
    remedy: None,
};

const OFF_SCALE: Wording = Wording {
    kind: ModelFault::Meter,
    cause: Cause::Multiplier,
    warning: "channels that contradict the other meters, and are left out",
    help: "check the meter's wiring and ratios, and what the map or the flags state for it",
    remedy: None,
};

const FLAT: Wording = Wording {
    kind: ModelFault::Meter,
    cause: Cause::Dead,
    warning: "channels that are dead or stuck, and are left out",
    help: "have them checked",
    remedy: None,
};

const LIKELY: Wording = Wording {
    kind: ModelFault::Unsure,
    cause: Cause::BadReadings,
    warning: "channels that look faulty, and are used as read since the other meters do not prove it",
    help: "check them; if one is sound, state its `sign` in the map",
    remedy: Some(Remedy::Map),
};

/// A factor or a share, to three digits.
fn brief(number: f64) -> String {
    without_last_zeros(&significant(number, 3))
}

/// Findings that differ only in their meter.
pub(super) fn as_one_if_many(alike: Vec<ModelFinding>) -> Vec<ModelFinding> {
    if alike.len() <= MOST_LISTED {
        return alike;
    }
    let meters = alike.iter().flat_map(|own| own.meters.clone()).collect();
    vec![ModelFinding { element: format!("{} meters", alike.len()), meters, ..alike[0].clone() }]
}

impl ChannelFault {
    /// One that is mended by a factor, with no evidence yet.
    pub(super) fn scaled(
        meters: Vec<usize>,
        channel: Channel,
        steps: Range<usize>,
        factor: f64,
        prior: f64,
    ) -> Self {
        let symptom = Symptom::Scaled(factor);
        Self { meters, channel, steps, factor: Some(factor), symptom, prior, log_odds: prior, gain: 0.0 }
    }

    /// One that is left out, with no evidence yet.
    pub(super) fn left_out(
        meter: usize,
        channel: Channel,
        steps: Range<usize>,
        symptom: Symptom,
        prior: f64,
    ) -> Self {
        Self { meters: vec![meter], channel, steps, factor: None, symptom, prior, log_odds: prior, gain: 0.0 }
    }

    pub fn stands(&self) -> bool {
        self.log_odds >= PROOF
    }

    pub fn apply(&self, readings: &mut CleanReadings) {
        for &meter in &self.meters {
            self.channel.mend(&mut readings.meters_mut()[meter], &self.steps, self.factor);
        }
    }

    /// A copy of an `excerpt` of the readings, which holds these `steps` of them, with it mended.
    pub fn applied_to_excerpt(&self, excerpt: &CleanReadings, steps: &[usize]) -> CleanReadings {
        let mut mended = excerpt.clone();
        Self { steps: places_of(&self.steps, steps), ..self.clone() }.apply(&mut mended);
        mended
    }

    /// What the user has stated of a meter is never overruled. If it is proven wrong, the channel is left out.
    pub(super) fn respect_statements(&mut self, readings: &CleanReadings) {
        let Some(factor) = self.factor.filter(|_| self.steps.len() == readings.steps()) else { return };
        let overrules = |&meter: &usize| {
            let stated = readings.meters()[meter].entry.stated;
            match self.channel {
                Channel::Volts => stated.voltage_scale,
                Channel::Kvar => stated.kvar_sign,
                Channel::Power | Channel::Kw => {
                    (factor < 0.0 && stated.sign) || (factor.abs() != 1.0 && stated.power_scale)
                }
            }
        };
        if self.meters.iter().any(overrules) {
            self.factor = None;
        }
    }

    /// Whether it is the same fault, but for a few steps at its ends.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        let apart = self.steps.start.abs_diff(other.steps.start) + self.steps.end.abs_diff(other.steps.end);
        (&self.meters, self.channel, self.factor) == (&other.meters, other.channel, other.factor)
            && apart < LEAST_SPAN
    }

    /// Takes in a later factor on the same channel, if the two make one fault. There are so many `steps`.
    pub(super) fn absorb(&mut self, later: &Self, steps: usize) -> bool {
        let is_same_channel = (&self.meters, self.channel) == (&later.meters, later.channel);
        let Some((own, more)) = self.factor.zip(later.factor).filter(|_| is_same_channel) else {
            return false;
        };

        let rest = |span: &Range<usize>| match (span.start, span.end) {
            (0, end) => Some(end..steps),
            (start, end) => (end == steps).then_some(0..start),
        };
        let cancels = (own * more - 1.0).abs() < 1e-9;
        let (span, factor) = match (self.steps.len() == steps, later.steps.len() == steps) {
            _ if self.steps == later.steps => {
                (Some(self.steps.clone()), if cancels { 1.0 } else { own * more })
            }
            (false, true) if cancels => (rest(&self.steps), more),
            (true, false) if cancels => (rest(&later.steps), own),
            _ => return false,
        };
        let Some(span) = span else { return false };
        (self.steps, self.factor, self.symptom) = (span, Some(factor), Symptom::Scaled(factor));
        true
    }

    fn found(&self) -> String {
        let name = self.channel.name();
        match self.symptom {
            Symptom::Scaled(-1.0) => format!("{name} reversed"),
            Symptom::Scaled(KW_PER_WATT) if self.channel == Channel::Power => "power in watts".into(),
            Symptom::Scaled(factor) => format!("{name} reads {} times the true one", brief(factor.recip())),
            Symptom::Zero => format!("{name} reads zero"),
            Symptom::Stuck => format!("{name} stuck"),
            Symptom::Shifted(share) => format!("{name} off by {:+.2} %", 100.0 * share),
        }
    }

    /// A finding for each of its meters, or one for all if they are many.
    pub fn findings(&self, readings: &CleanReadings) -> Vec<ModelFinding> {
        let wording = match (self.symptom, self.factor) {
            _ if !self.stands() => &LIKELY,
            (Symptom::Zero | Symptom::Stuck, _) => &FLAT,
            (_, None) => &OFF_SCALE,
            (_, Some(-1.0)) => &TURNED,
            (_, Some(_)) => &SCALED,
        };
        let finding = |&meter: &usize| {
            let (name, values) =
                (&readings.meters()[meter].name, [format!("{} as read", self.channel.name()), self.found()]);
            let finding = ModelFinding::new(wording, name, values, chance(self.log_odds));
            finding.during(&self.steps, readings.times()).of_meters(vec![name.clone()])
        };
        as_one_if_many(self.meters.iter().map(finding).collect())
    }

    /// Marks the readings that it leaves out, for a report.
    pub fn mark(&self, readings: &CleanReadings, audit: &mut Audit) {
        for &meter in self.meters.iter().filter(|_| self.stands() && self.factor.is_none()) {
            audit.leave_out(&readings.meters()[meter].name, self.steps.clone(), Reason::Fault);
        }
    }

    /// Its part in later readings of the same meters: none unless it stands, and holds throughout these.
    pub fn lasting(&self, readings: &CleanReadings) -> impl Iterator<Item = LastingFault> {
        let is_lasting = self.stands() && self.steps.len() == readings.steps();
        self.meters.iter().filter(move |_| is_lasting).filter_map(|&meter| {
            let meter = readings.meters()[meter].name.clone();
            Some(LastingFault { meter, channel: self.channel, factor: self.factor? })
        })
    }
}

/// A factor that a channel needs at all times. The learned file stores it as it stands.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct LastingFault {
    pub meter: String,
    pub channel: Channel,
    pub factor: f64,
}

impl LastingFault {
    /// Mends later readings, but for the channels that the map now corrects itself.
    pub fn mend_all(faults: &[Self], readings: &mut CleanReadings) {
        if faults.is_empty() {
            return;
        }
        let (names, steps) =
            (readings.meters().iter().map(|meter| meter.name.to_lowercase()), readings.steps());
        let by_name: FxHashMap<String, usize> = names.zip(0..).collect();

        for fault in faults {
            let Some(&index) = by_name.get(&fault.meter.to_lowercase()) else { continue };
            let meter = &mut readings.meters_mut()[index];
            let is_mapped = match fault.channel {
                Channel::Volts => meter.entry.stated.voltage_scale,
                Channel::Kvar => meter.entry.stated.kvar_sign,
                _ if fault.factor < 0.0 => meter.entry.stated.sign,
                _ => meter.entry.stated.power_scale,
            };
            if !is_mapped {
                fault.channel.mend(meter, &(0..steps), Some(fault.factor));
            }
        }
    }
}
