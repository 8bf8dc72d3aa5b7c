//! The part that a column plays in a table of readings, as far as its title says.

use crate::exports::cells::sheet::plain;
use crate::exports::titles::measure::Measure;
use crate::exports::titles::title::{self, LAGGING, LEADING, Title};
use crate::exports::titles::words::Words;

/// What a cell says about the values in its row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Describes {
    /// Their quantity, in any words.
    Channel,
    Unit,
    Direction,
    /// Whether they lag or lead.
    Sense,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ratio {
    Current,
    Voltage,
    /// The factor on the powers, all transformers together.
    Multiplier,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Role {
    Reading(Box<Measure>),
    /// A reading of what other cells describe.
    Value,
    Descriptor(Describes),
    /// A lower number is a surer name for the meter.
    Meter(usize),
    Phase,
    Quality,
    Ratio(Ratio),
    Ambiguous(&'static str, &'static str),
    Electrical,
    Ignore,
    Other,
}

/// In the order of trust.
const METERS: [&str; 4] = [
    "meter meterid meterno meternumber mpan nmi zähler zaehler zählernummer zählpunkt compteur",
    "port node device sensor serial serialnumber msn",
    "id name bus busname load customer",
    "esiid sdp icp ean pod cups prm lclid usagepoint point premise premises site account location entity asset \
     household house",
];
const ABOUT_A_METER: &str = "type time date class model make form count size address description profile";

const FLAGS: &str = "quality qual status flag flags validity qualitymethod qf";
pub(crate) const FLAGS_IF_GOOD: &str = "valid validated ok good actual measured";
pub(crate) const FLAGS_IF_BAD: &str =
    "estimated estimate substituted substitute interpolated imputed missing invalid error bad";

const VALUES: [&str; 15] = [
    "value",
    "reading",
    "val",
    "read",
    "readvalue",
    "readingvalue",
    "meterreading",
    "meterread",
    "measuredvalue",
    "intervalvalue",
    "amount",
    "qty",
    "wert",
    "messwert",
    "valeur",
];
const CHANNELS: &str = "quantity channel register measurement measure variable parameter field metric obis suffix \
     signal stream datastream type kind description series tariff tou";

impl Role {
    pub fn of(title: &str) -> Self {
        let words = Words::of(title);
        let is_quality = words.has(FLAGS) || (words.has("read reading") && words.has("method"));
        if plain(title) == "ignore" {
            return Self::Ignore;
        } else if is_quality {
            return Self::Quality;
        } else if let Some(role) =
            ratio(&words).map(Self::Ratio).or_else(|| descriptor(&words).map(Self::Descriptor))
        {
            return role;
        }

        match title::understand(title) {
            Title::Reading(measure) if !measure.is_vague => Self::Reading(Box::new(measure)),
            Title::Ambiguous(first, second) => Self::Ambiguous(first, second),
            Title::Electrical => Self::Electrical,
            _ if VALUES.contains(&plain(title).as_str()) => Self::Value,
            _ if words.has("phase") && words.are_all("phase id name code") => Self::Phase,
            _ if words.has(FLAGS_IF_GOOD) || words.has(FLAGS_IF_BAD) => Self::Quality,
            _ if words.has(CHANNELS)
                && !words.0.iter().any(|word| word.number().is_some())
                && !words.has("date time") =>
            {
                Self::Descriptor(Describes::Channel)
            }
            understood => match (meter_rank(&words), understood) {
                (Some(rank), _) => Self::Meter(rank),
                (None, Title::Reading(measure)) => Self::Reading(Box::new(measure)),
                _ => Self::Other,
            },
        }
    }
}

fn meter_rank(words: &Words) -> Option<usize> {
    METERS.iter().position(|list| words.has(list)).filter(|_| !words.has(ABOUT_A_METER))
}

/// Whether a meter's rank is that of a word which may well title something else, as `site` or `account` do.
pub(crate) fn is_weak_name(rank: usize) -> bool {
    rank + 1 == METERS.len()
}

/// Whether it is that of a word for the device itself.
pub(crate) fn is_device_name(rank: usize) -> bool {
    rank <= 1
}

/// The column that names the meter, by its title alone.
pub(crate) fn meter_column(titles: &[String]) -> Option<usize> {
    let ranked = titles.iter().enumerate().filter_map(|(column, title)| match Role::of(title) {
        Role::Meter(rank) => Some((plain(title) != "meter", rank, column)),
        _ => None,
    });
    ranked.min().map(|(.., column)| column)
}

fn ratio(words: &Words) -> Option<Ratio> {
    let of_current = words.has("ct ctr current");
    let of_voltage = words.has("pt vt ptr vtr voltage volts");
    let names_factor = words.has("multiplier mult multiplication constant wandlerfaktor")
        || (words.has("factor") && words.has("scale scaling ct pt vt meter billing conversion transformer"))
        || (words.has("ratio") && (of_current || of_voltage || words.are_all("ratio transformer meter")))
        || words.are_all("ct ctr pt vt ptr vtr / x");
    // A power of ten is an exponent, and no factor.
    if !names_factor || words.has("ten exponent time") {
        return None;
    }
    Some(match (of_current, of_voltage) {
        (true, false) => Ratio::Current,
        (false, true) => Ratio::Voltage,
        _ => Ratio::Multiplier,
    })
}

fn descriptor(words: &Words) -> Option<Describes> {
    let names_unit = words.0.iter().any(|word| crate::exports::titles::unit::symbol(&word.written).is_some());
    let is_pair = |first: &str, second: &str| {
        words.0.len() <= 3 && words.has(first) && words.has(second) && !words.has("pf + -")
    };
    if names_unit {
        None
    } else if words.has("unit units uom einheit") && !words.has("per id number no price cost rate") {
        Some(Describes::Unit)
    } else if is_pair(LAGGING, LEADING)
        || (words.has("pf") && words.has("type sense sign mode character direction"))
    {
        Some(Describes::Sense)
    } else if words.has("direction dir richtung")
        || words.are_all("flow")
        || words.are_all("sign vorzeichen")
        || is_pair("import delivered", "export received")
    {
        Some(Describes::Direction).filter(|_| !words.has("wind"))
    } else {
        None
    }
}
