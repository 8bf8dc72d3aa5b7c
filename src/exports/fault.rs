//! Everything that the readers refuse, with what settles it.

use crate::base::error::{Diagnostic, Error, Location, Remedy};

/// What is wrong with a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum NumberFault {
    #[error("may have a decimal comma or a thousands separator")]
    EitherMark,
    #[error("is beyond any reading")]
    TooLarge,
    #[error("is not a number")]
    NoNumber,
    #[error("cannot be read until a spreadsheet has worked it out; open the workbook and save it again")]
    UnsavedFormula,
}

/// Why a file cannot be read. The reader that meets it adds the place.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Fault {
    // Files
    #[error("{file} has no header row with {wanted}")]
    NoHeader { file: String, wanted: &'static str },
    #[error("there are no readings in {0}")]
    NoReadings(String),
    #[error("{0} holds no file of readings")]
    EmptyFolder(String),
    #[error("{file} is {kind}, which is not read here; save it as CSV")]
    Unsupported { file: String, kind: &'static str },
    #[error("{file} is not valid {format}: {cause}")]
    Damaged { file: String, format: &'static str, cause: String },
    #[error("{file} expands past the limit of {} MiB for a file of its size and kind", .bytes >> 20)]
    Expands { file: String, bytes: u64 },
    #[error("{what} passes the limit of {limit} {unit}")]
    Limit { what: &'static str, limit: usize, unit: &'static str },
    #[error("the readings pass the limit of {limit} {unit} held at once")]
    TooMuchHeld { limit: usize, unit: &'static str },
    #[error(
        "the meters share few times: {values} values would leave over {limit} gaps for each, which is the limit"
    )]
    TooSparse { values: usize, limit: usize },
    #[error("the links of this entry lead to no {0}")]
    Unlinked(&'static str),
    #[error("this {kind} is of version {version}, which needs a later phaseless")]
    LaterVersion { kind: &'static str, version: u32 },

    // Rows
    #[error("a quote that opens here is never closed")]
    OpenQuote,
    #[error("this row has {cells} cells, and the header {titles}")]
    LongRow { cells: usize, titles: usize },
    #[error("this row has readings but no time")]
    RowWithoutTime,
    #[error("this row names no meter")]
    RowWithoutMeter,
    #[error("the id `{0}` has been rounded by a spreadsheet, and has lost its last digits")]
    RoundedId(String),
    #[error("`{0}` and `{1}` are both the map's `{2}` but for their leading zeros")]
    TwoSpellings(String, String, String),
    #[error(
        "the status `{flag}` under `{title}` is not known; the powers have no sign, so it may tell their direction"
    )]
    StatusOrDirection { flag: String, title: String },
    #[error("this row needs {0}")]
    RowLacks(&'static str),
    #[error("{kind} `{name}` is listed twice")]
    ListedTwice { kind: &'static str, name: String },
    #[error("`{cell}` under `{title}` {cause}")]
    Number { cell: String, title: String, cause: NumberFault },
    #[error("`{cell}` is not {wanted}")]
    Cell { cell: String, wanted: &'static str },
    #[error("`{title}` must be {wanted}, not {found}")]
    OutOfRange { title: String, wanted: &'static str, found: f64 },
    #[error("this record has {found} {what}, and should have {stated}")]
    WrongCount { what: &'static str, stated: usize, found: usize },

    // Columns
    #[error("no column is titled as the time")]
    NoTimeColumn,
    #[error("no column holds a voltage or a power")]
    NoReadingColumn,
    #[error("a map has no column `{title}`")]
    MisspeltColumn { title: String, hint: String },
    #[error("nothing names the quantity or the unit of the channels {0}")]
    UnnamedChannels(String),
    #[error("`{title}` may be {first}, or {second}")]
    TwoMeanings { title: String, first: &'static str, second: &'static str },
    #[error("`{0}` and `{1}` seem to hold the same quantity, and differ")]
    SameQuantity(String, String),
    #[error("`{0}` is not a meaning that a column can have")]
    UnknownMeaning(String),
    #[error("`{0}` gives apparent power or current with no power factor, so kW and kvar cannot be known")]
    NoPowerFactor(String),

    // Units
    #[error("the unit of `{0}` is unknown")]
    UnknownPowerUnit(String),
    #[error("the unit of `{0}` is unknown")]
    UnknownVoltageUnit(String),
    #[error(
        "`{title}` of meter `{meter}` seems to be unsigned, with its negative values wrapped to just under {span}, such as {value}"
    )]
    Wrapped { title: String, meter: String, span: f64, value: f64 },
    #[error("the powers of meter `{0}` have no unit")]
    NoPowerUnit(String),
    #[error("`{title}` is a share of the nominal voltage, which is not known for meter `{meter}`")]
    NoNominalVoltage { title: String, meter: String },

    // Times
    #[error("`{0}` is not a date and time that is understood; 2026-03-02T00:15:00 is")]
    UnknownTime(String),
    #[error("`{0}` may have the day or the month first")]
    DayOrMonthFirst(String),
    #[error("this row has a date above it, and earlier rows have none")]
    DateComesLate,
    #[error("`{0}` is not a day of the calendar")]
    NoSuchDay(String),
    #[error("`{0}` and `{1}` are not on one clock")]
    TwoClocks(String, String),
    #[error("the tap log and the readings are not on one clock")]
    TapsOnAnotherClock,
    #[error("`{0}` does not come after `{1}`")]
    OutOfOrder(String, String),
    #[error("the periods of a day run up to {0}, which does not show how long they are")]
    PeriodLength(u32),
    #[error("`{0}` is past the end of its day, unless clocks go back on that day")]
    LongDay(String),
    #[error("the hour before {0} may be a gap in the readings, or the start of daylight saving time")]
    GapOrSummerTime(String),
    #[error("{file} starts in time order and then goes back to {time}; sort a file this long by time")]
    GoesBack { file: String, time: String },
    #[error("meter `{0}` gives energy, which needs two or more real times to become power")]
    EnergyWithoutInterval(String),
}

impl Fault {
    fn remedy(&self) -> Option<Remedy> {
        Some(match self {
            Self::Number { cause: NumberFault::EitherMark, .. } => Remedy::Decimal,
            Self::DayOrMonthFirst(_) => Remedy::DateOrder,
            Self::UnknownPowerUnit(_) | Self::NoPowerUnit(_) => Remedy::PowerUnit,
            Self::UnknownVoltageUnit(_) | Self::NoNominalVoltage { .. } => Remedy::VoltageUnit,
            Self::TwoClocks(..) | Self::TapsOnAnotherClock | Self::LongDay(_) | Self::GapOrSummerTime(_) => {
                Remedy::Timezone
            }
            Self::NoTimeColumn
            | Self::NoReadingColumn
            | Self::UnnamedChannels(_)
            | Self::TwoMeanings { .. }
            | Self::SameQuantity(..)
            | Self::NoPowerFactor(_)
            | Self::StatusOrDirection { .. }
            | Self::Wrapped { .. }
            | Self::PeriodLength(_) => Remedy::Columns,
            _ => return None,
        })
    }

    fn help(&self) -> Option<&str> {
        Some(match self {
            Self::MisspeltColumn { hint, .. } => hint,
            Self::Expands { .. } => "unpack it first",
            Self::TooSparse { .. } => {
                "export all meters at the same times, and check that the right column names the meter"
            }
            Self::RoundedId(_) => "export it again, and keep the column of ids as text",
            Self::TwoSpellings(..) => "give each its own row in the map",
            Self::StatusOrDirection { .. } => {
                "give that status the meaning `export`, `actual` or `estimated`, as if it were a column"
            }
            Self::Wrapped { .. } => {
                "export it with its sign; if these are true readings, give the column its own title as its meaning"
            }
            Self::TooMuchHeld { .. } => {
                "retrieval with a feeder or a learned network takes any length as one file in time order"
            }
            Self::LongRow { .. } => "a number with a decimal comma needs quotes, or `;` between cells",
            Self::NoReadingColumn => {
                "title them like `volts`, `kw` and `kvar`; a file with a column for each meter is named like `volts.csv`"
            }
            Self::UnnamedChannels(_) => "give each a meaning such as `import kWh`, `kvarh` or `ignore`",
            Self::SameQuantity(..) => "give one of them another meaning, such as `export kWh` or `ignore`",
            Self::UnknownMeaning(_) => {
                "give a title with a unit, such as `export kWh`, or a word such as `time`, `meter` or `ignore`"
            }
            Self::NoPowerFactor(_) => "export kW too; with the meaning `ignore`, only the voltages are used",
            Self::UnknownPowerUnit(_) => "give W, kW, MW, Wh, kWh or the kW in one unit",
            Self::UnknownVoltageUnit(_) => "give V, kV or the volts in one unit",
            Self::NoPowerUnit(_) => "the map gives it for one meter",
            Self::NoNominalVoltage { .. } => {
                "give a feeder with voltage bases, or the volts in one unit as the map's `voltage_multiplier`"
            }
            Self::PeriodLength(_) => "give the column a meaning such as `30 min period`",
            _ => return None,
        })
    }

    pub fn at(self, location: Location) -> Error {
        Diagnostic::from(self).at(location).into()
    }
}

impl From<Fault> for Diagnostic {
    fn from(fault: Fault) -> Self {
        Self::error(fault.to_string()).help(fault.help().map(str::to_owned)).remedy(fault.remedy())
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Diagnostic::from(fault).into()
    }
}
