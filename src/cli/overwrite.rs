//! Keeps a result from replacing an input, or another result.

use std::io;
use std::path::{Path, PathBuf};

use clap::ArgMatches;
use phaseless::{Error, Result};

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

/// One spelling for a file or a folder, whether or not it exists yet. None for a device, which many may use.
fn identity(path: &Path) -> Option<PathBuf> {
    match path.canonicalize() {
        Ok(existing) => (existing.is_file() || existing.is_dir()).then_some(existing),
        Err(_) => std::path::absolute(path).ok(),
    }
}

/// Refuses a path to be `written` that is also `read`, or that is named twice.
pub fn check(
    read: impl IntoIterator<Item = PathBuf>,
    written: impl IntoIterator<Item = PathBuf>,
) -> Result<()> {
    let mut taken = Vec::from_iter(read.into_iter().filter_map(|path| Some((identity(&path)?, "an input"))));
    for path in written {
        let Some(own) = identity(&path) else { continue };
        if let Some((_, role)) = taken.iter().find(|(other, _)| *other == own) {
            return Err(Error::io(
                path,
                io::Error::other(format!("this is {role}; write the result elsewhere")),
            ));
        }
        taken.push((own, "named for two results"));
    }
    Ok(())
}

/// The same for all paths on the command line.
pub fn check_arguments(matches: &ArgMatches) -> Result<()> {
    let Some((_, arguments)) = matches.subcommand() else { return Ok(()) };
    let paths = |written: bool| {
        let ids = arguments.ids().filter(move |id| WRITTEN.contains(&id.as_str()) == written);
        ids.filter_map(|id| arguments.try_get_many::<PathBuf>(id.as_str()).ok()?).flatten().cloned()
    };
    check(paths(false), paths(true))
}
