//! A list of feeders to work through.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::error::{Diagnostic, Error, Location, Result};
use crate::files::{Disk, Files};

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

/// The columns of a table. The default takes each whole line for a path.
#[derive(Default)]
struct Header {
    separator: u8,
    path: usize,
    name: Option<usize>,
}

impl Header {
    fn parse(line: &str, may_be_one_word: bool) -> Option<Self> {
        let separator = [b'\t', b';', b','].into_iter().find(|separator| line.as_bytes().contains(separator));
        let separator = separator.or(may_be_one_word.then_some(b'\t'))?;
        let titles = cells(&line.to_lowercase(), separator);
        let titled = |known: &[&str]| titles.iter().position(|title| known.contains(&title.as_str()));
        Some(Self {
            separator,
            path: titled(&["feeder", "master", "path", "file"])?,
            name: titled(&["name"]),
        })
    }
}

fn cells(line: &str, separator: u8) -> Vec<String> {
    let mut rows =
        csv::ReaderBuilder::new().delimiter(separator).has_headers(false).from_reader(line.as_bytes());
    rows.records()
        .flatten()
        .flat_map(|row| row.iter().map(|cell| cell.trim().to_owned()).collect::<Vec<_>>())
        .collect()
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
        let lines = || {
            text.lines().enumerate().filter(|(_, line)| {
                !line.trim_matches([' ', '\t', ',', ';']).is_empty() && !line.trim_start().starts_with('#')
            })
        };
        // A header may stand below titles, but a single word there is a file.
        let header =
            lines().enumerate().find_map(|(k, (_, line))| Some((k + 1, Header::parse(line, k == 0)?)));
        let (above, header) = header.unwrap_or_default();
        let (mut feeders, mut taken) = (Vec::new(), BTreeSet::new());
        for (number, line) in lines().skip(above) {
            let fail = |message: String| {
                Error::from(Diagnostic::error(message).at(Location::line(&file, number + 1, line)))
            };
            let row = cells(line, header.separator);
            let written = row
                .get(header.path)
                .filter(|cell| !cell.is_empty())
                .ok_or_else(|| fail("this row has no path".into()))?
                .replace('\\', "/");
            let stem = Path::new(&written).with_extension("").display().to_string();
            let name = header.name.and_then(|k| row.get(k)).filter(|name| !name.is_empty()).unwrap_or(&stem);
            let name = name
                .trim_start_matches(['.', '/'])
                .replace(|c: char| !(c.is_alphanumeric() || matches!(c, '_' | '-' | '.')), "-");
            if name.is_empty() || !taken.insert(name.to_lowercase()) {
                return Err(fail(format!(
                    "the name `{name}` is empty or taken; give each feeder its own in a `name` column"
                )));
            }
            feeders.push(ManifestEntry {
                name,
                path: if written.starts_with("example:") {
                    written.into()
                } else {
                    path.parent().unwrap_or(path).join(written)
                },
            });
        }
        if feeders.is_empty() {
            Err(Error::input(format!("{file} lists no feeder")))
        } else {
            Ok(Self { feeders })
        }
    }
}
