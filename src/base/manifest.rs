//! A list of feeders to work through.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde::Serialize;
use unicode_normalization::UnicodeNormalization;

use crate::base::error::{Diagnostic, Error, Location, Result};
use crate::base::files::{Disk, Files};

/// The version, and a digest of the source that it was built from. A stored result holds only for the same one.
#[doc(hidden)]
pub const BUILD: &str = concat!(env!("CARGO_PKG_VERSION"), "+", env!("PHASELESS_DIGEST"));

/// One feeder of a [`Manifest`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ManifestEntry {
    /// Unique in its manifest, and fit to name a file.
    pub name: String,
    /// The script or case.
    pub path: PathBuf,
}

/// A list of feeders.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Manifest {
    /// In the order of the file.
    pub feeders: Vec<ManifestEntry>,
}

/// One row of a manifest, with its paths as written. Python's fleet takes its further columns from here.
#[doc(hidden)]
#[derive(Clone, Debug, Serialize)]
pub struct ManifestRow {
    pub line: usize,
    pub name: String,
    /// Those that are not empty, by their titles in lower case.
    pub cells: BTreeMap<String, String>,
}

/// Other titles of the column `feeder`.
const FEEDER_TITLES: [&str; 3] = ["master", "path", "file"];

/// A row needs one of these.
const INPUTS: [&str; 2] = ["feeder", "readings"];

struct Header {
    separator: u8,
    titles: Vec<String>,
}

impl Header {
    /// With the separator that gives the most columns. A single word is a header only `at_the_top`.
    fn parse(line: &str, at_the_top: bool) -> Option<Self> {
        let titled =
            |title: String| if FEEDER_TITLES.contains(&title.as_str()) { "feeder".into() } else { title };
        let headers = b"|,;\t".iter().map(|&separator| Self {
            separator,
            titles: cells(&line.to_lowercase(), separator).into_iter().map(titled).collect(),
        });
        headers
            .filter(|header| header.titles.iter().any(|title| INPUTS.contains(&title.as_str())))
            .filter(|header| at_the_top || header.titles.len() > 1)
            .max_by_key(|header| header.titles.len())
    }

    /// Each whole line is a path.
    fn none() -> Self {
        Self { separator: 0, titles: vec!["feeder".into()] }
    }

    fn row(&self, line: &str) -> Result<BTreeMap<String, String>, String> {
        let mut row = BTreeMap::new();
        for (column, cell) in
            cells(line, self.separator).into_iter().enumerate().filter(|own| !own.1.is_empty())
        {
            let title = self.titles.get(column).ok_or("this row has more cells than the header")?;
            if row.insert(title.clone(), cell).is_some() && !title.is_empty() {
                return Err(format!("two columns give the `{title}`"));
            }
        }
        Ok(row)
    }
}

fn cells(line: &str, separator: u8) -> Vec<String> {
    let mut rows =
        csv::ReaderBuilder::new().delimiter(separator).has_headers(false).from_reader(line.as_bytes());
    let unquoted = |cell: &str| cell.trim().trim_matches('"').to_owned();
    rows.records().flatten().flat_map(|row| Vec::from_iter(row.iter().map(unquoted))).collect()
}

/// The stated name, or else the path with no extension, fit to name a file.
fn name_of(cells: &BTreeMap<String, String>) -> Option<String> {
    let path = INPUTS.iter().find_map(|&title| cells.get(title))?.replace('\\', "/");
    let stem = Path::new(&path).with_extension("").display().to_string();
    let name: String = cells.get("name").unwrap_or(&stem).nfc().collect();
    Some(
        name.trim_start_matches(['.', '/'])
            .replace(|c: char| !(c.is_alphanumeric() || "_-.".contains(c)), "-"),
    )
}

impl Manifest {
    /// Reads a manifest: a path on each line, or a table with a `feeder`, `master` or `path` column and
    /// perhaps a `name`. Paths count from the manifest's folder.
    ///
    /// # Errors
    /// [`Error::Io`] if it cannot be read, and [`Error::Input`] if it is empty or two feeders share a name.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let (path, file) = (path.as_ref(), path.as_ref().display().to_string());
        let text = Disk.read_text(path).map_err(|error| Error::io(path, error))?;

        let entry = |ManifestRow { line, name, cells }| {
            let written = cells.get("feeder").map(|written| written.replace('\\', "/"));
            let written =
                written.ok_or_else(|| mistake(&file, &text, line, "this row has no path".into()))?;
            let folder = path.parent().filter(|_| !written.starts_with("example:")).unwrap_or(Path::new(""));
            Ok(ManifestEntry { name, path: folder.join(written) })
        };
        Ok(Self { feeders: Self::rows(&file, &text)?.into_iter().map(entry).collect::<Result<_>>()? })
    }

    /// # Errors
    /// As [`Manifest::open`].
    #[doc(hidden)]
    pub fn rows(file: &str, text: &str) -> Result<Vec<ManifestRow>> {
        let is_content = |(_, line): &(usize, &str)| {
            !line.trim_matches([' ', '\t', ',', ';', '|']).is_empty() && !line.trim_start().starts_with('#')
        };
        let lines = || (1..).zip(text.lines()).filter(is_content);
        let header =
            lines().enumerate().find_map(|(k, (_, line))| Some((k + 1, Header::parse(line, k == 0)?)));
        let (above, header) = header.unwrap_or_else(|| (0, Header::none()));

        let (mut rows, mut taken) = (Vec::new(), BTreeSet::new());
        for (line, written) in lines().skip(above) {
            let fail = |message: String| mistake(file, text, line, message);
            let cells = header.row(written).map_err(fail)?;
            let name = name_of(&cells).ok_or_else(|| fail("this row has no path".into()))?;
            if name.is_empty() || !taken.insert(name.to_lowercase()) {
                return Err(fail(format!(
                    "the name `{name}` is empty or taken; give each feeder its own in a `name` column"
                )));
            }
            rows.push(ManifestRow { line, name, cells });
        }
        if rows.is_empty() { Err(Error::input(format!("{file} lists no feeder"))) } else { Ok(rows) }
    }
}

fn mistake(file: &str, text: &str, line: usize, message: String) -> Error {
    Diagnostic::error(message)
        .at(Location::line(file, line, text.lines().nth(line - 1).unwrap_or_default()))
        .into()
}
