//! Folders of files, and what is done with a member that holds no readings.

use std::path::{Path, PathBuf};

use super::{Outcome, Source, Stream, foreign, read_named, read_stream};
use crate::base::error::{Error, Result};
use crate::exports::Cause;
use crate::exports::columns::naming;
use crate::exports::fault::Fault;
use crate::exports::read::Intake;
use crate::exports::times::time;
use crate::exports::titles::title;

/// How a folder is searched.
struct Settings {
    /// Folders by year, month, day and meter need half of this depth. Links that form a loop pass it.
    deepest: usize,
    /// A file with this share of digits is data. Prose has a few in a hundred.
    digit_share: f64,
}

const SETTINGS: Settings = Settings { deepest: 8, digit_share: 0.1 };

/// What systems leave beside the files: hidden ones, Excel's locks, the Mac's resource forks, and Spark's records.
pub(super) fn is_clutter(name: &str) -> bool {
    const NAMES: [&str; 8] = [
        "__MACOSX",
        "Thumbs.db",
        "desktop.ini",
        "_SUCCESS",
        "_metadata",
        "_common_metadata",
        "_temporary",
        "_spark_metadata",
    ];
    [".", "~", "_started_", "_committed_"].iter().any(|start| name.starts_with(start))
        || NAMES.contains(&name)
}

/// The files in a folder and in those within it, in the order of their paths.
fn list(folder: &Path, ancestors: &mut Vec<PathBuf>, files: &mut Vec<PathBuf>) -> Result<()> {
    let fail = |error| Error::io(folder, error);
    let real = folder.canonicalize().map_err(fail)?;
    if ancestors.contains(&real) {
        return Ok(());
    } else if ancestors.len() > SETTINGS.deepest {
        return Err(
            Fault::Limit { what: "the depth of folders", limit: SETTINGS.deepest, unit: "levels" }.into()
        );
    }

    let entries = folder.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut inside: Vec<PathBuf> = entries.map_err(fail)?;
    inside.retain(|path| !is_clutter(&path.file_name().unwrap_or_default().to_string_lossy()));
    inside.sort();

    ancestors.push(real);
    for path in inside {
        if path.is_dir() {
            list(&path, ancestors, files)?;
        } else if path.is_file() {
            files.push(path);
        }
    }
    ancestors.pop();
    Ok(())
}

/// Reads files, folders, and standard input for `-`.
pub(in crate::exports) fn read_paths(paths: &[&Path], intake: &mut Intake<'_>) -> Result<()> {
    if paths.len() > 1 {
        intake.expect_several();
    }
    for &path in paths {
        if path.is_dir() {
            read_folder(path, intake)?;
        } else {
            read_named(Stream::open(path)?, intake)?;
        }
    }
    Ok(())
}

fn read_folder(folder: &Path, intake: &mut Intake<'_>) -> Result<()> {
    let mut files = Vec::new();
    list(folder, &mut Vec::new(), &mut files)?;
    if files.is_empty() {
        return Err(Fault::EmptyFolder(folder.display().to_string()).into());
    } else if files.len() > 1 {
        intake.expect_several();
    }

    for file in files {
        let within = file.strip_prefix(folder).unwrap_or(&file).to_string_lossy().replace('\\', "/");
        let is_table = [".csv", ".tsv", ".gz"].iter().any(|end| within.to_lowercase().ends_with(end));
        read_member(Stream::open(&file)?, &within, is_table && !within.contains('/'), 0, intake)?;
    }
    Ok(())
}

/// Reads a file at the path `within` a folder or an archive. Unless it `must` hold readings, one that has none
/// is reported and passed over.
pub(super) fn read_member(
    stream: Stream<'_>,
    within: &str,
    must: bool,
    depth: usize,
    intake: &mut Intake<'_>,
) -> Result<()> {
    let name = stream.name.clone();
    let digits = stream.head.iter().filter(|byte| byte.is_ascii_digit()).count();
    let is_known_format = stream.container().is_some() || foreign::kind(&stream).is_some();
    let looks_like_data = is_known_format || digits as f64 > SETTINGS.digit_share * stream.head.len() as f64;

    // In `house7/2026-03-02.csv` and `house7/volts.csv`, the folder is the meter.
    let own = naming::stem(within);
    let is_no_name =
        time::parse_dated(own).is_some() || title::measure(own).is_some() && !title::has_name(own);
    let stem =
        within.rsplit('/').nth(1).filter(|folder| is_no_name && intake.options.knows(folder)).unwrap_or(own);

    match read_stream(stream, Source { stem, is_member: true, depth }, intake)? {
        Outcome::Read => {}
        Outcome::NoReadings(error) if must => return Err(error),
        Outcome::NoReadings(_) => pass_over(&name, looks_like_data, intake),
    }
    Ok(())
}

pub(super) fn pass_over(name: &str, looks_like_data: bool, intake: &mut Intake<'_>) {
    let message = format!("{name} has no table of readings that is understood, and is not read");
    if looks_like_data {
        intake.audit.warn_once(Cause::Unread, message, "read it by itself to see why", None);
    } else {
        intake.audit.note(message);
    }
}
