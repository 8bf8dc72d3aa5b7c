//! What the values of a channel measure, as far as its title or its format says.

use std::fmt;

use compact_str::CompactString;

use super::unit::{Prefix, Unit};
use crate::exports::Phase;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Quantity {
    #[default]
    Volts,
    Active,
    Reactive,
    Apparent,
    PowerFactor,
    Amps,
}

impl Quantity {
    pub fn is_power(self) -> bool {
        matches!(self, Self::Active | Self::Reactive | Self::Apparent)
    }
}

/// Which way a power flows. Lagging reactive power is imported, and leading is exported.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Flow {
    #[default]
    Unsaid,
    Net,
    Import,
    Export,
    /// These two stand for import and export, unless the meter gives those too.
    Consumption,
    Generation,
}

/// What an energy is counted from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Accumulation {
    #[default]
    Unsaid,
    Interval,
    Register,
    /// A register that starts again each day.
    Daily,
}

impl Accumulation {
    pub fn is_register(self) -> bool {
        matches!(self, Self::Register | Self::Daily)
    }
}

/// Of two channels for one quantity, the earlier kind here is used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Standing {
    Mean,
    #[default]
    Plain,
    /// A demand, which is often the interval's highest, or the reading of a check meter.
    Spare,
}

/// The side of the instrument transformers that a value is given for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Side {
    #[default]
    Unsaid,
    Primary,
    Secondary,
}

/// A numbered name whose meaning depends on the meter's other channels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Code {
    /// `Q2`: a phase, a quadrant, or the lagging energy of an Australian meter's second element.
    Q(u8),
    /// An Australian channel such as `E1`, `B1` or `K1`.
    Australian,
    /// `Channel 2`, which says only that it is not channel 1.
    Channel(u32),
    /// A phase that names the only one, if the meter has no other.
    MayBeOnlyPhase,
}

/// What tells two channels of one meter apart. Channels that agree in this are pieces of one series.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Identity {
    pub quantity: Quantity,
    pub phase: Phase,
    pub flow: Flow,
    /// The tariff, quadrant or element; such shares add up. Empty for the whole.
    pub share: CompactString,
    pub accumulation: Accumulation,
    pub standing: Standing,
    pub code: Option<Code>,
    /// How many earlier columns of its file agree with it in all the above.
    pub repeat: usize,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Measure {
    pub identity: Identity,
    pub unit: Unit,
    pub prefix: Prefix,
    /// The title has a unit that is not known.
    pub strange_unit: bool,
    /// For a voltage, the value that stands for the nominal one: 1, 100 or 120.
    pub base: Option<f64>,
    /// The seconds of the interval, where the title gives them.
    pub seconds: Option<f64>,
    pub side: Side,
    /// Export, or a leading power factor, is positive.
    pub is_turned: bool,
    /// The title calls it a total.
    pub is_total: bool,
    /// Only a word such as `usage` or `solar` suggests a reading.
    pub is_vague: bool,
    /// The user or the format's specification says what it is, so its values cannot overrule that.
    pub is_certain: bool,
}

impl Measure {
    pub fn quantity(&self) -> Quantity {
        self.identity.quantity
    }
}

impl fmt::Display for Measure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Identity { quantity, phase, flow, share, accumulation, .. } = &self.identity;
        let kind = if self.unit.energy { "energy" } else { "power" };
        match quantity {
            Quantity::Volts => write!(f, "voltage"),
            Quantity::Amps => write!(f, "current"),
            Quantity::PowerFactor => write!(f, "power factor"),
            Quantity::Active => write!(f, "active {kind}"),
            Quantity::Reactive => write!(f, "reactive {kind}"),
            Quantity::Apparent => write!(f, "apparent {kind}"),
        }?;

        f.write_str(match flow {
            Flow::Unsaid => "",
            Flow::Net => ", net",
            Flow::Import | Flow::Consumption => ", drawn",
            Flow::Export | Flow::Generation => ", fed back",
        })?;
        if !share.is_empty() {
            write!(f, ", share `{share}`")?;
        }
        if *phase != Phase::Whole {
            write!(f, ", phase {}", phase.suffix()[1..].replace('.', "-"))?;
        }
        match accumulation {
            _ if !self.unit.energy => {}
            Accumulation::Register | Accumulation::Daily => f.write_str(", a register")?,
            _ => f.write_str(", for each interval")?,
        }

        match self.base {
            _ if *quantity == Quantity::PowerFactor => {}
            Some(base) => write!(f, ", {base} at nominal")?,
            None if self.unit.scale.is_some() => write!(f, ", in {}", self.unit.name(*quantity))?,
            None => {}
        }
        f.write_str(if self.is_turned { ", sign turned" } else { "" })
    }
}
