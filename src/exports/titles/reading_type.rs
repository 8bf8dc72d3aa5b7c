//! Reading types of IEC 61968-9, such as `0.0.2.4.1.1.12.0.0.0.0.0.0.0.0.3.72.0`. Green Button uses the same numbers.

use std::fmt;

use compact_str::format_compact;

use super::measure::{Accumulation, Code, Flow, Measure, Quantity, Standing};
use super::title::Title;
use super::unit::Unit;
use crate::exports::Phase;
use crate::exports::times::time::DAY;

/// The fields that bear on a reading, in the order of the code. In each, 0 says nothing.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ReadingType {
    /// A day, a month or a billing period.
    macro_period: i64,
    /// A mean, a maximum and the like.
    pub aggregate: i64,
    measuring_period: i64,
    pub accumulation: i64,
    pub flow: i64,
    pub commodity: i64,
    pub kind: i64,
    pub harmonic: i64,
    pub time_of_use: i64,
    pub critical_peak: i64,
    pub tier: i64,
    pub phases: i64,
    pub power_of_ten: i64,
    pub unit: i64,
}

impl fmt::Display for ReadingType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            macro_period,
            aggregate,
            measuring_period,
            accumulation,
            flow,
            commodity,
            kind,
            harmonic,
            ..
        } = self;
        write!(
            f,
            "{macro_period}.{aggregate}.{measuring_period}.{accumulation}.{flow}.{commodity}.{kind}.{harmonic}"
        )?;
        let Self { time_of_use, critical_peak, tier, phases, power_of_ten, unit, .. } = self;
        write!(f, ".0.0.0.{time_of_use}.{critical_peak}.{tier}.{phases}.{power_of_ten}.{unit}.0")
    }
}

impl ReadingType {
    /// The code of 18 fields in a title, if it has one.
    pub fn find(title: &str) -> Option<Self> {
        title.split(|c: char| !c.is_ascii_digit() && !matches!(c, '.' | '-')).find_map(|run| {
            let fields = run.trim_matches(['.', '-']).split('.').map(|field| field.parse().ok());
            let fields: [i64; 18] = fields.collect::<Option<Vec<_>>>()?.try_into().ok()?;
            let [
                macro_period,
                aggregate,
                measuring_period,
                accumulation,
                flow,
                commodity,
                kind,
                harmonic,
                ..,
            ] = fields;
            let [.., time_of_use, critical_peak, tier, phases, power_of_ten, unit, _currency] = fields;
            Some(Self {
                macro_period,
                aggregate,
                measuring_period,
                accumulation,
                flow,
                commodity,
                kind,
                harmonic,
                time_of_use,
                critical_peak,
                tier,
                phases,
                power_of_ten,
                unit,
            })
        })
    }

    pub fn meaning(&self) -> Title {
        // Electricity may be metered on the secondary side, on the primary side, or in transmission.
        if ![0, 1, 2, 26].contains(&self.commodity) {
            return Title::Other;
        }
        self.measure().map_or(Title::Electrical, Title::Reading)
    }

    fn measure(&self) -> Option<Measure> {
        let (quantity, unit) = self.quantity_and_unit()?;
        let mut measure = Measure { unit, seconds: self.seconds(), ..Measure::default() };
        let identity = &mut measure.identity;
        identity.quantity = quantity;
        identity.phase = self.phase()?;
        identity.code = (identity.phase != Phase::Whole).then_some(Code::MayBeOnlyPhase);

        // Apart from these, there are extremes, ratings, angles, losses and harmonics.
        let is_plain_kind = matches!(self.kind, 0 | 2 | 4 | 8 | 12 | 34 | 35 | 37 | 38 | 54 | 158);
        identity.standing = match self.aggregate {
            _ if !is_plain_kind || self.harmonic != 0 => return None,
            2 => Standing::Mean,
            0 | 12 if self.kind == 8 => Standing::Spare,
            0 | 12 => Standing::Plain,
            26 if unit.energy => Standing::Plain,
            _ => return None,
        };

        // Files often call the energy of an interval a summation, so only its values can confirm a register.
        identity.accumulation = match (self.accumulation, unit.energy) {
            (4, true) if self.macro_period != 0 => return None,
            (4, true) => Accumulation::Interval,
            (1 | 2 | 3 | 9, true) => Accumulation::Register,
            (2 | 3, false) => return None,
            _ => Accumulation::Unsaid,
        };
        measure.is_certain = identity.accumulation == Accumulation::Interval;

        if quantity.is_power() {
            let (flow, quadrants) = self.direction(quantity)?;
            identity.flow = flow;
            let bins =
                [("tariff", self.time_of_use), ("critical peak", self.critical_peak), ("tier", self.tier)];
            let bins = bins
                .into_iter()
                .filter(|&(_, number)| number != 0)
                .map(|(name, number)| format_compact!("{name} {number} "));
            identity.share = format_compact!("{}{quadrants}", bins.collect::<String>()).trim().into();
        }
        measure.is_turned = quantity == Quantity::PowerFactor && self.flow == 3;
        Some(measure)
    }

    fn quantity_and_unit(&self) -> Option<(Quantity, Unit)> {
        let (quantity, energy) = match self.unit {
            29 => (Quantity::Volts, false),
            5 => (Quantity::Amps, false),
            38 => (Quantity::Active, false),
            63 => (Quantity::Reactive, false),
            61 => (Quantity::Apparent, false),
            72 => (Quantity::Active, true),
            73 => (Quantity::Reactive, true),
            71 => (Quantity::Apparent, true),
            65 | 153 => (Quantity::PowerFactor, false),
            0 if matches!(self.kind, 2 | 34 | 38) => (Quantity::PowerFactor, false),
            _ => return None,
        };
        let power_of_ten =
            i32::try_from(self.power_of_ten).ok().filter(|power| (-12..=12).contains(power))?;
        let scale = 10f64.powi(power_of_ten - if quantity.is_power() { 3 } else { 0 });
        Some((quantity, Unit { scale: Some(scale), energy }))
    }

    /// The direction, and the quadrants if it covers only some of that direction's.
    fn direction(&self, quantity: Quantity) -> Option<(Flow, &'static str)> {
        let is_reactive = quantity == Quantity::Reactive;
        Some(match (self.flow, is_reactive) {
            (0, _) => (Flow::Unsaid, ""),
            (4, _) => (Flow::Net, ""),
            (1, _) | (2 | 5, true) | (8, false) => (Flow::Import, ""),
            (19, _) | (3 | 13, true) | (10, false) => (Flow::Export, ""),
            (9, true) => (Flow::Net, "quadrants 1 and 4"),
            (12, true) => (Flow::Net, "quadrants 2 and 3"),
            (15, _) => (Flow::Import, "quadrant 1"),
            (16, _) => (if is_reactive { Flow::Import } else { Flow::Export }, "quadrant 2"),
            (17, _) => (Flow::Export, "quadrant 3"),
            (18, _) => (if is_reactive { Flow::Export } else { Flow::Import }, "quadrant 4"),
            // The others add up what flows both ways, and so have lost the sign.
            _ if quantity == Quantity::Apparent => (Flow::Unsaid, ""),
            _ => return None,
        })
    }

    /// A phase may be given alone or against the neutral. The two legs of a split-phase service are its phases.
    fn phase(&self) -> Option<Phase> {
        Some(match self.phases {
            0 | 224 | 225 | 768 | 769 | 784 => Phase::Whole,
            128 | 129 | 512 | 528 => Phase::One(0),
            64 | 65 | 256 | 272 => Phase::One(1),
            32 | 33 => Phase::One(2),
            132 => Phase::Between(0),
            66 => Phase::Between(1),
            96 | 40 => Phase::Between(2),
            _ => return None,
        })
    }

    fn seconds(&self) -> Option<f64> {
        let minutes = match self.measuring_period {
            3 | 56 => 1.0,
            10 => 2.0,
            14 => 3.0,
            6 | 55 => 5.0,
            1 | 54 => 10.0,
            2 | 53 => 15.0,
            31 | 52 => 20.0,
            5 | 51 => 30.0,
            7 | 50 => 60.0,
            4 => return Some(DAY),
            _ => return None,
        };
        Some(60.0 * minutes)
    }
}
