//! One rule: a run never replaces a file that it read, or one that is not its own kind of result.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::{Disk, Error, Files, Result};
use clap::ArgMatches;

use super::kind::Kind;

/// The arguments that name a file to write. Any other path is read.
const WRITTEN: [&str; 12] = [
    "audit",
    "summary",
    "states",
    "output",
    "html",
    "figures",
    "residuals",
    "estimated_taps",
    "dp_dtheta",
    "dq_dtheta",
    "draft_map",
    "connections",
];

/// What this run reads, and the results that it has begun.
static READ: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());
static CLAIMED: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());

fn locked(paths: &Mutex<BTreeSet<PathBuf>>) -> MutexGuard<'_, BTreeSet<PathBuf>> {
    paths.lock().unwrap_or_else(PoisonError::into_inner)
}

fn refusal(path: &Path, cause: &str) -> Error {
    Error::io(path, io::Error::other(format!("this is {cause}; write the result elsewhere")))
}

/// One spelling for a file or a folder, whether or not it exists yet.
pub fn identity(path: &Path) -> PathBuf {
    if let Ok(existing) = path.canonicalize() {
        return existing;
    }
    let mut plain = PathBuf::new();
    for part in std::path::absolute(path).unwrap_or_else(|_| path.into()).components() {
        match part {
            Component::ParentDir => drop(plain.pop()),
            _ => plain.push(part),
        }
        plain = plain.canonicalize().unwrap_or(plain);
    }
    plain
}

fn note_read(path: &Path) {
    let own = identity(path);
    // A script may name a file in another letter case than it has.
    let spelt = if own.exists() { own } else { own.to_string_lossy().to_lowercase().into() };
    locked(&READ).insert(spelt);
}

/// Files whose use is noted. A shape that is only looked for, and never read, is an input too.
pub struct Noted(pub Arc<dyn Files>);

impl Files for Noted {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        self.0.read(path).inspect(|_| note_read(path))
    }

    fn exists(&self, path: &Path) -> bool {
        let exists = self.0.exists(path);
        if exists {
            note_read(path);
        }
        exists
    }
}

/// Refuses a path that is read, or a file in a folder that is.
fn check_not_read(path: &Path) -> Result<()> {
    let (own, read) = (identity(path), locked(&READ));
    if read.contains(&own) || read.contains(Path::new(&own.to_string_lossy().to_lowercase())) {
        return Err(refusal(path, "an input"));
    }
    if own.is_file() && own.ancestors().any(|folder| read.contains(folder)) {
        return Err(refusal(path, "an input, as is every file in that folder"));
    }
    Ok(())
}

fn claim_among(path: &Path, claimed: &mut BTreeSet<PathBuf>) -> Result<()> {
    check_not_read(path)?;
    if claimed.insert(identity(path)) { Ok(()) } else { Err(refusal(path, "named for two results")) }
}

/// Takes a path for one result.
pub fn claim(path: &Path) -> Result<()> {
    claim_among(path, &mut locked(&CLAIMED))
}

/// Refuses to replace a file that is not the same kind of result as this one.
pub fn check_kind(path: &Path, result: &File) -> Result<()> {
    let old = match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        opened => opened.and_then(|file| Kind::of(&file)),
    };
    let fail = |error| Error::io(path, error);
    match Kind::of(result).map_err(fail)?.may_replace(&old.map_err(fail)?) {
        true => Ok(()),
        false => Err(other_kind(path)),
    }
}

fn other_kind(path: &Path) -> Error {
    let cause = "this is not an earlier result of the same kind; remove it, or write the result elsewhere";
    Error::io(path, io::Error::other(cause))
}

/// Refuses a folder for results of these names if it has one, and is not an earlier result as a whole.
/// Files such as a map or readings look the same whether they are ours or the user's.
pub fn check_folder(folder: &Path, names: &[&str], is_earlier_result: bool) -> Result<()> {
    let paths = Vec::from_iter(names.iter().map(|name| folder.join(name)));
    paths.iter().try_for_each(|path| check_not_read(path))?;

    let is_in_the_way =
        |path: &&PathBuf| path.metadata().is_ok_and(|about| about.is_file() && about.len() > 0);
    match paths.iter().find(is_in_the_way) {
        Some(path) if !is_earlier_result => Err(other_kind(path)),
        _ => Ok(()),
    }
}

/// The first lines of a file; none if it cannot be read.
pub fn first_lines(path: &Path, count: usize) -> Vec<String> {
    const MOST_BYTES: u64 = 4096;
    let Some(file) = path.is_file().then(|| File::open(path).ok()).flatten() else { return Vec::new() };
    BufReader::new(file.take(MOST_BYTES)).lines().map_while(io::Result::ok).take(count).collect()
}

/// Notes the inputs on the command line, and checks the results that it names before any work is done.
pub fn check_arguments(matches: &ArgMatches) -> Result<()> {
    let Some((_, arguments)) = matches.subcommand() else { return Ok(()) };
    let paths = |written: bool| {
        // Of the paper's folder only the cases are read.
        let ids =
            arguments.ids().filter(move |id| WRITTEN.contains(&id.as_str()) == written && *id != "paper");
        ids.filter_map(|id| arguments.try_get_many::<PathBuf>(id.as_str()).ok()?).flatten()
    };

    // Where there is a `/dev/stdin`, it is a link to the file that the shell has opened.
    let inputs = paths(false).map(|path| if path == Path::new("-") { Path::new("/dev/stdin") } else { path });
    inputs.filter(|path| Disk.exists(path) || path.is_dir()).for_each(note_read);

    // Many may use a device such as /dev/null.
    let is_device = |path: &&PathBuf| path.exists() && !path.is_file() && !path.is_dir();
    let mut claimed = BTreeSet::new();
    paths(true).filter(|path| !is_device(path)).try_for_each(|path| claim_among(path, &mut claimed))
}
