//! The map from meter ids to places in the feeder, with each meter's unit, sign, multipliers and accuracy.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;

use rustc_hash::FxHashSet;

use super::cells::ids;
use super::cells::sheet::{Sheet, column_named};
use super::columns::role::{Role, meter_column};
use super::fault::Fault;
use super::formats::{Stream, open_frame, open_table};
use super::titles::measure::Quantity;
use super::titles::unit::Unit;
use super::{Audit, Cause, Decimal};
use crate::base::error::{Result, did_you_mean, some_of};
use crate::base::frame::Frame;
use crate::base::linalg::finite;

/// The titles that each column after `meter` may have.
const COLUMNS: [&[&str]; 10] = [
    &["at", "port", "load", "element", "bus", "node"],
    &["unit"],
    &["sign"],
    &["multiplier"],
    &["voltagemultiplier"],
    &["voltagenoise"],
    &["powernoise"],
    &["note", "notes", "comment"],
    &["modelsigmadeg"],
    &["kvarsign"],
];

const WANTED: &str = "`meter` and one of `at`, `unit`, `sign` or `multiplier`";

/// What the user has stated of a meter, in the map or for all meters. No finding overrules that.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Stated {
    pub sign: bool,
    pub kvar_sign: bool,
    /// Its unit or its multiplier.
    pub power_scale: bool,
    pub voltage_scale: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct MapEntry {
    /// Empty where the meter's own name is its place.
    pub at: String,
    pub unit: Option<Unit>,
    pub sign: f64,
    pub kvar_sign: f64,
    pub multiplier: f64,
    pub voltage_multiplier: f64,
    pub voltage_noise: Option<f64>,
    pub power_noise: Option<f64>,
    pub model_sigma_deg: Option<f64>,
    pub stated: Stated,
    /// Whether a map has a row for it.
    pub is_listed: bool,
}

impl Default for MapEntry {
    fn default() -> Self {
        Self {
            at: String::new(),
            unit: None,
            sign: 1.0,
            kvar_sign: 1.0,
            multiplier: 1.0,
            voltage_multiplier: 1.0,
            voltage_noise: None,
            power_noise: None,
            model_sigma_deg: None,
            stated: Stated::default(),
            is_listed: false,
        }
    }
}

/// A table with the columns `meter`, `at`, `unit`, `sign`, `multiplier`, `voltage_multiplier`,
/// `voltage_noise`, `power_noise`, `note`, `model_sigma_deg` and `kvar_sign`. All but `meter` are optional, and others
/// are noted and ignored.
#[derive(Clone, Debug, Default)]
pub struct MeterMap {
    entries: BTreeMap<String, MapEntry>,
    /// The ids of digits, by what is left without their leading zeros; none where two of them share that.
    by_number: BTreeMap<String, Option<String>>,
    /// The titles of further columns, as a customer list has them.
    other_columns: Vec<String>,
}

fn is_header(cells: &[String]) -> bool {
    meter_column(cells).is_some_and(|meter| {
        COLUMNS.iter().filter_map(|names| column_named(cells, names)).any(|column| column != meter)
    })
}

impl MeterMap {
    /// The latest version that a first line `# phaseless map version N` may state. Without one, a map is of version 1.
    pub const VERSION: u32 = 1;

    /// The titles of a map's columns. Later releases may add to the end.
    pub const COLUMNS: &[&str] = &[
        "meter",
        "at",
        "unit",
        "sign",
        "multiplier",
        "voltage_multiplier",
        "voltage_noise",
        "power_noise",
        "note",
        "model_sigma_deg",
        "kvar_sign",
    ];

    /// Reads a map from a CSV file.
    ///
    /// # Errors
    /// [`Error::Io`](crate::Error::Io) if it cannot be read, and [`Error::Input`](crate::Error::Input) for a
    /// mistake in it.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::read(open_table(Stream::open(path.as_ref())?, WANTED, is_header)?)
    }

    /// Reads a map from the content of a CSV file; `name` is for messages.
    ///
    /// # Errors
    /// As [`MeterMap::open`].
    pub fn from_reader(name: &str, content: impl Read) -> Result<Self> {
        Self::read(open_table(Stream::new(name, content)?, WANTED, is_header)?)
    }

    /// Reads a map from a table in memory.
    ///
    /// # Errors
    /// [`Error::Input`](crate::Error::Input) for a mistake in it.
    pub fn from_frame(name: &str, frame: &Frame) -> Result<Self> {
        Self::read(open_frame(name, frame, WANTED, is_header)?)
    }

    fn read(mut sheet: Sheet<'_>) -> Result<Self> {
        sheet.check_version("map", Self::VERSION)?;
        let meter = meter_column(&sheet.header);
        let columns = COLUMNS.map(|names| column_named(&sheet.header, names));
        let mut map = Self { other_columns: other_columns(&sheet, meter, &columns)?, ..Self::default() };

        let numbers: Vec<usize> = columns[3..7].iter().chain(&columns[8..]).flatten().copied().collect();
        let decimal = sheet.decimal(&numbers);
        while sheet.advance()? {
            let entry = read_entry(&sheet, columns, decimal)?;
            let name = ids::checked(sheet.text(meter)).map_err(|fault| sheet.error(fault))?;
            if let Some(number) = ids::unpadded(&name) {
                map.by_number
                    .entry(number.into())
                    .and_modify(|shared| *shared = None)
                    .or_insert_with(|| Some(name.clone()));
            }
            if name.is_empty() {
                return Err(sheet.error(Fault::RowWithoutMeter));
            } else if map.entries.insert(name.to_lowercase(), entry).is_some() {
                return Err(sheet.error(Fault::ListedTwice { kind: "meter", name }));
            }
        }
        Ok(map)
    }

    /// The meters that it places at `none`, in lower case.
    pub fn left_out(&self) -> impl Iterator<Item = &str> {
        let nowhere = self.entries.iter().filter(|(_, entry)| entry.at.eq_ignore_ascii_case("none"));
        nowhere.map(|(name, _)| name.as_str())
    }

    /// The id under which it lists a meter. That may have more or fewer leading zeros.
    pub(super) fn listed_as(&self, id: &str) -> Option<&str> {
        let exact = self.entries.get_key_value(&id.to_lowercase()).map(|(listed, _)| listed.as_str());
        exact.or_else(|| self.by_number.get(ids::unpadded(id)?)?.as_deref())
    }

    pub(super) fn has(&self, id: &str) -> bool {
        self.listed_as(id).is_some()
    }

    pub(super) fn entry(&self, id: &str) -> MapEntry {
        self.listed_as(id).map(|listed| self.entries[listed].clone()).unwrap_or_default()
    }

    /// Reports its columns that are not used, and its meters that are not among these lower-case names.
    pub(super) fn note_unused(&self, names: &FxHashSet<String>, audit: &mut Audit) {
        let read: FxHashSet<&str> = names.iter().filter_map(|name| self.listed_as(name)).collect();
        let placed = self.entries.iter().filter(|(_, entry)| !entry.at.eq_ignore_ascii_case("none"));
        let absent = some_of(placed.map(|(name, _)| name).filter(|name| !read.contains(name.as_str())));
        if !absent.is_empty() {
            audit.note(format!("in the map but not in the readings: {absent}"));
        }

        let would_matter = |title: &&String| matches!(Role::of(title), Role::Ratio(_) | Role::Phase);
        let ignored = some_of(self.other_columns.iter().filter(|title| !would_matter(title)));
        if !ignored.is_empty() {
            audit.note(format!("columns of the map that are not used: {ignored}"));
        }
        for title in self.other_columns.iter().filter(would_matter) {
            let help =
                "a factor counts only as `multiplier` or `voltage_multiplier`, and a phase only within `at`";
            audit.warn_once(Cause::Unread, format!("the map's column `{title}` is not used"), help, None);
        }
    }
}

/// The titles that are none of a map's. One that misspells a column which the map lacks is an error.
fn other_columns(sheet: &Sheet<'_>, meter: Option<usize>, columns: &[Option<usize>]) -> Result<Vec<String>> {
    // `at` and `note` are one letter from too many words, such as `lat` and `node`.
    let lacking = || {
        let absent = MeterMap::COLUMNS[1..].iter().zip(columns).filter(|(_, column)| column.is_none());
        absent.map(|(&title, _)| title).filter(|title| !["at", "note"].contains(title))
    };

    let mut others = Vec::new();
    for (k, title) in sheet.header.iter().enumerate() {
        if title.is_empty() || Some(k) == meter || columns.contains(&Some(k)) {
            continue;
        } else if let Some(hint) = did_you_mean(title, lacking()) {
            return Err(sheet.error(Fault::MisspeltColumn { title: title.clone(), hint }));
        }
        others.push(title.clone());
    }
    Ok(others)
}

fn read_entry(sheet: &Sheet<'_>, columns: [Option<usize>; 10], decimal: Decimal) -> Result<MapEntry> {
    let [
        at,
        unit,
        sign,
        multiplier,
        voltage_multiplier,
        voltage_noise,
        power_noise,
        _,
        model_sigma,
        kvar_sign,
    ] = columns;
    let number = |column: Option<usize>, is_allowed: fn(f64) -> bool, wanted| -> Result<Option<f64>> {
        let Some(column) = column else { return Ok(None) };
        match sheet.number(column, decimal)? {
            found if found.is_nan() || is_allowed(found) => Ok(finite(found)),
            found => {
                Err(sheet.error(Fault::OutOfRange { title: sheet.header[column].clone(), wanted, found }))
            }
        }
    };
    let factor = |column| number(column, |x| (1e-9..1e9).contains(&x), "above zero");
    let noise =
        |column| number(column, |x| (1e-9..1.0).contains(&x), "a share between 0 and 1, such as 0.002");

    let symbol = sheet.text(unit);
    let unit = (!symbol.is_empty()).then(|| Unit::given(&symbol, Quantity::Active));
    let signed = |column| number(column, |x| x.abs() == 1.0, "1 or -1");
    let (sign, kvar_sign) = (signed(sign)?, signed(kvar_sign)?);
    let (multiplier, voltage_multiplier) = (factor(multiplier)?, factor(voltage_multiplier)?);

    Ok(MapEntry {
        is_listed: true,
        stated: Stated {
            sign: sign.is_some(),
            kvar_sign: kvar_sign.is_some(),
            power_scale: unit.is_some() || multiplier.is_some(),
            voltage_scale: voltage_multiplier.is_some(),
        },
        at: ids::without_fraction(sheet.text(at)),
        unit: unit.transpose().map_err(|fault| sheet.error(fault))?,
        sign: sign.unwrap_or(1.0),
        kvar_sign: kvar_sign.unwrap_or(1.0),
        multiplier: multiplier.unwrap_or(1.0),
        voltage_multiplier: voltage_multiplier.unwrap_or(1.0),
        voltage_noise: noise(voltage_noise)?,
        power_noise: noise(power_noise)?,
        model_sigma_deg: number(model_sigma, |x| (0.0..=180.0).contains(&x), "from 0 to 180 degrees")?,
    })
}
