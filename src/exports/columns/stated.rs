//! What the user says each column holds, for the layouts whose titles do not.

use std::io::Read;
use std::path::Path;

use super::role::Role;
use super::time_columns::{names_length, names_time};
use crate::base::error::Result;
use crate::exports::cells::sheet::{Sheet, column_named};
use crate::exports::fault::Fault;
use crate::exports::formats::{Stream, open_table};

const WANTED: &str = "`column` and `meaning`";

/// Meanings for columns, which take the place of their titles.
///
/// A column is named by its title or by its position, as in `#3`. In a file with a row for each channel, the
/// name of a channel serves too. A meaning is any title that is understood, such as `export kWh register`,
/// `voltage L2 (kV)`, `time`, `meter` or `quality`, or else `ignore`.
///
/// ```
/// use phaseless::{ReadOptions, Readings};
///
/// let mut options = ReadOptions::default();
/// options.columns.set("Channel 1", "W")?;
/// let file = "time,meter,volts,Channel 1\n1,house7,230,1500";
/// let readings = Readings::from_reader("export.csv", file.as_bytes(), &options)?;
/// assert_eq!(readings.iter().next().unwrap().kw, Some(1.5));
/// # Ok::<(), phaseless::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct ColumnMeanings(std::collections::BTreeMap<String, String>);

fn key(column: &str) -> String {
    column.trim().to_lowercase()
}

fn positions(header: &[String]) -> Option<(usize, usize)> {
    column_named(header, &["column"]).zip(column_named(header, &["meaning"]))
}

impl ColumnMeanings {
    /// The latest version that a first line `# phaseless columns version N` may state. Without one, a file is of
    /// version 1.
    pub const VERSION: u32 = 1;

    /// Reads a CSV file with the columns `column` and `meaning`.
    ///
    /// # Errors
    /// [`Error::Io`](crate::Error::Io) if it cannot be read, and [`Error::Input`](crate::Error::Input) for a
    /// mistake in it.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::read(open_table(Stream::open(path.as_ref())?, WANTED, |row| positions(row).is_some())?)
    }

    /// Reads the content of such a file; `name` is for messages.
    ///
    /// # Errors
    /// As [`ColumnMeanings::open`].
    pub fn from_reader(name: &str, content: impl Read) -> Result<Self> {
        Self::read(open_table(Stream::new(name, content)?, WANTED, |row| positions(row).is_some())?)
    }

    /// Gives a column a meaning, in place of any that it had.
    ///
    /// # Errors
    /// [`Error::Input`](crate::Error::Input) if the meaning is not understood.
    pub fn set(&mut self, column: &str, meaning: &str) -> Result<()> {
        Ok(self.replace(column, meaning).map(drop)?)
    }

    /// Says whether the column had a meaning.
    fn replace(&mut self, column: &str, meaning: &str) -> Result<bool, Fault> {
        let meaning = meaning.trim();
        let is_known = match Role::of(meaning) {
            Role::Reading(measure) => !measure.strange_unit,
            Role::Other | Role::Ambiguous(..) => names_time(meaning) || names_length(meaning).is_some(),
            _ => true,
        };
        if !is_known {
            return Err(Fault::UnknownMeaning(meaning.into()));
        }
        Ok(self.0.insert(key(column), meaning.into()).is_some())
    }

    fn read(mut sheet: Sheet<'_>) -> Result<Self> {
        sheet.check_version("columns", Self::VERSION)?;
        let (column, meaning) = positions(&sheet.header).unwrap_or_default();

        let mut meanings = Self::default();
        while sheet.advance()? {
            let name = sheet.row.text(column);
            if name.is_empty() {
                return Err(sheet.error(Fault::RowLacks("a column and a meaning")));
            } else if meanings.replace(&name, &sheet.row.text(meaning)).map_err(|fault| sheet.error(fault))? {
                return Err(sheet.error(Fault::ListedTwice { kind: "column", name }));
            }
        }
        Ok(meanings)
    }

    /// The name under which a column is listed, and its meaning.
    pub(crate) fn get(&self, column: &str) -> Option<(&str, &str)> {
        self.0.get_key_value(&key(column)).map(|(name, meaning)| (name.as_str(), meaning.as_str()))
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    /// Whether a position is said to hold the time, so that a file needs no header.
    pub(crate) fn places_time(&self) -> bool {
        self.0.iter().any(|(name, meaning)| name.starts_with('#') && names_time(meaning))
    }
}
