//! Keeps a result from replacing an input, or another result.

use std::io;
use std::path::{Path, PathBuf};

use clap::ArgMatches;
use phaseless::{Error, Result};

/// The arguments that name a file to write. Any other path is read.
const WRITTEN: [&str; 10] = [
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

/// One spelling for a regular file, whether or not it exists yet.
fn identity(path: &Path) -> Option<PathBuf> {
    match path.canonicalize() {
        Ok(existing) => existing.is_file().then_some(existing),
        Err(_) => std::path::absolute(path).ok(),
    }
}

pub fn check(matches: &ArgMatches) -> Result<()> {
    let Some((_, arguments)) = matches.subcommand() else { return Ok(()) };
    let paths = |written: bool| {
        let ids = arguments.ids().filter(move |id| WRITTEN.contains(&id.as_str()) == written);
        ids.filter_map(|id| arguments.try_get_many::<PathBuf>(id.as_str()).ok()?).flatten()
    };
    let mut taken: Vec<(PathBuf, &str)> =
        paths(false).filter_map(|path| Some((identity(path)?, "an input"))).collect();
    for (path, own) in paths(true).filter_map(|path| Some((path, identity(path)?))) {
        if let Some((_, role)) = taken.iter().find(|(other, _)| *other == own) {
            return Err(Error::io(
                path,
                io::Error::other(format!("this is {role}; write the result to another file")),
            ));
        }
        taken.push((own, "named for two results"));
    }
    Ok(())
}
