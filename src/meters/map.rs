//! The map from meter ids to places in the feeder, with each meter's unit, sign, multipliers and accuracy.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;

use super::convert::parse_unit;
use super::header::{Unit, meter_column};
use super::sheet::{Sheet, column_named};
use super::{Audit, Meter};
use crate::error::{Result, did_you_mean, some_of};
use crate::linalg::finite;

const COLUMNS: [&[&str]; 8] = [
    &["at", "port", "load", "element", "bus", "node"],
    &["unit"],
    &["sign"],
    &["multiplier"],
    &["voltagemultiplier"],
    &["voltagenoise"],
    &["powernoise"],
    &["note", "notes", "comment"],
];

const WANTED: &str = "`meter` and one of `at`, `unit`, `sign` or `multiplier`";

#[derive(Clone, Debug)]
pub(crate) struct MapEntry {
    /// Empty where the meter's own name is its place.
    pub at: String,
    pub(super) unit: Option<Unit>,
    pub sign: f64,
    pub multiplier: f64,
    pub voltage_multiplier: f64,
    pub voltage_noise: Option<f64>,
    pub power_noise: Option<f64>,
}

impl Default for MapEntry {
    fn default() -> Self {
        Self {
            at: String::new(),
            unit: None,
            sign: 1.0,
            multiplier: 1.0,
            voltage_multiplier: 1.0,
            voltage_noise: None,
            power_noise: None,
        }
    }
}

/// A table with the columns `meter`, `at`, `unit`, `sign`, `multiplier`, `voltage_multiplier`,
/// `voltage_noise`, `power_noise` and `note`. All but `meter` are optional.
#[derive(Clone, Debug, Default)]
pub struct MeterMap(BTreeMap<String, MapEntry>);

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
    ];
    /// Reads a map from a CSV file.
    ///
    /// # Errors
    /// [`Error::Io`](crate::Error::Io) if it cannot be read, and [`Error::Input`](crate::Error::Input) for a
    /// mistake in it.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::read(Sheet::open(path.as_ref(), WANTED, is_header)?)
    }

    /// Reads a map from the content of a CSV file; `name` is for messages.
    ///
    /// # Errors
    /// As [`MeterMap::open`].
    pub fn from_reader(name: &str, content: impl Read) -> Result<Self> {
        Self::read(Sheet::new(name, content, WANTED, is_header)?)
    }

    fn read(mut sheet: Sheet<'_>) -> Result<Self> {
        let stated = sheet
            .titles
            .iter()
            .find_map(|title| title.split_once("phaseless map version")?.1.trim().parse::<u32>().ok());
        if let Some(version) = stated.filter(|&version| version > Self::VERSION) {
            return Err(sheet
                .error(format!("this map is of version {version}, which needs a later phaseless"))
                .into());
        }
        let (meter, columns) =
            (meter_column(&sheet.header), COLUMNS.map(|names| column_named(&sheet.header, names)));
        let stray = (0..sheet.header.len())
            .find(|&k| !sheet.header[k].is_empty() && Some(k) != meter && !columns.contains(&Some(k)));
        if let Some(title) = stray.map(|k| &sheet.header[k]) {
            let known = &Self::COLUMNS[1..];
            let help = did_you_mean(title, known.iter().copied())
                .unwrap_or(format!("the columns are meter, {}", known.join(", ")));
            return Err(sheet.error(format!("a map has no column `{title}`")).help(help).into());
        }
        let [at, unit, sign, multiplier, voltage_multiplier, voltage_noise, power_noise, _] = columns;
        let decimal = sheet.decimal(columns[3..7].iter().flatten().copied());
        let mut map = Self::default();
        while sheet.advance()? {
            let number =
                |column: Option<usize>, allowed: fn(f64) -> bool, what: &str| -> Result<Option<f64>> {
                    let Some(column) = column else { return Ok(None) };
                    match sheet.number(column, decimal)? {
                        x if x.is_nan() || allowed(x) => Ok(finite(x)),
                        x => Err(sheet
                            .error(format!("`{}` must be {what}, not {x}", sheet.header[column]))
                            .into()),
                    }
                };
            let factor = |column| {
                Ok::<_, crate::Error>(
                    number(column, |x| (1e-9..1e9).contains(&x), "above zero")?.unwrap_or(1.0),
                )
            };
            let noise = |column| {
                number(column, |x| (1e-9..1.0).contains(&x), "a share between 0 and 1, such as 0.002")
            };
            let symbol = Some(sheet.text(unit)).filter(|symbol| !symbol.is_empty());
            let entry = MapEntry {
                at: sheet.text(at),
                unit: symbol
                    .map(|symbol| parse_unit(&symbol, false))
                    .transpose()
                    .map_err(|cause| sheet.error(cause))?,
                sign: number(sign, |x| x.abs() == 1.0, "1 or -1")?.unwrap_or(1.0),
                multiplier: factor(multiplier)?,
                voltage_multiplier: factor(voltage_multiplier)?,
                voltage_noise: noise(voltage_noise)?,
                power_noise: noise(power_noise)?,
            };
            let id = sheet.text(meter);
            if id.is_empty() || map.0.insert(id.to_lowercase(), entry).is_some() {
                return Err(sheet
                    .error(if id.is_empty() {
                        "this row names no meter".into()
                    } else {
                        format!("meter `{id}` is listed twice")
                    })
                    .into());
            }
        }
        Ok(map)
    }

    pub(super) fn has(&self, id: &str) -> bool {
        self.0.contains_key(&id.to_lowercase())
    }

    pub(super) fn entry(&self, id: &str) -> MapEntry {
        self.0.get(&id.to_lowercase()).cloned().unwrap_or_default()
    }

    pub(super) fn note_unused(&self, meters: &[Meter], audit: &mut Audit) {
        let mut unused: BTreeMap<_, _> =
            self.0.iter().filter(|(_, entry)| !entry.at.eq_ignore_ascii_case("none")).collect();
        meters
            .iter()
            .flat_map(|meter| [&meter.id, &meter.name])
            .for_each(|name| _ = unused.remove(&name.to_lowercase()));
        if !unused.is_empty() {
            audit.note(format!("in the map but not in the readings: {}", some_of(unused.keys())));
        }
    }
}
