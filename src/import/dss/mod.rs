//! OpenDSS scripts to a [`Circuit`], in stages.
//!
//! `syntax` splits a line into parameters, `script` runs the commands, each class in `classes` keeps an
//! object's properties as they are set, `build` turns the objects into circuit elements, and
//! `solves` carries out the solutions that later commands depend on.

mod allocation;
mod arrays;
mod build;
mod classes;
mod condition;
mod edit;
mod limits;
mod options;
mod report;
mod rpn;
mod script;
mod solves;
mod store;
pub(crate) mod syntax;
mod value;

use std::path::Path;
use std::sync::Arc;

use crate::base::error::{Diagnostic, Result};
use crate::base::files::Files;
use crate::base::linalg::Lu;
use crate::grid::circuit::Circuit;
use script::Script;

/// Which shapes a time series follows, and how long its steps are unless the script says otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SeriesMode {
    /// The daily shapes, in 24 steps of an hour.
    Daily,
    /// The yearly shapes, in 8,760 steps of an hour.
    Yearly,
    /// The duty shapes, in steps of a second. Controls wait for their delays.
    Duty,
}

impl SeriesMode {
    fn name(self) -> &'static str {
        match self {
            Self::Daily => "daily",
            Self::Yearly => "yearly",
            Self::Duty => "dutycycle",
        }
    }
}

/// Which circuit a script is read for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Wanted {
    /// Its final one.
    Snapshot,
    /// That of its last time series; or the final one, for a series in this mode in place of its own.
    Series(Option<SeriesMode>),
}

/// What a script ends with.
pub(crate) struct Imported {
    pub circuit: Circuit,
    pub warnings: Vec<Diagnostic>,
    /// The factorization that found the voltage bases, if the script asks for them last.
    pub ordering: Option<Lu>,
}

/// Runs a script.
pub(crate) fn read(
    files: Arc<dyn Files>,
    path: &Path,
    skip_unsupported: bool,
    wanted: Wanted,
) -> Result<Imported> {
    let mut script = Script::new(files.clone(), skip_unsupported, wanted, None);
    script.run_master(path)?;
    // A default frequency that is set late applies from the start, so the script is run again.
    if let Some(frequency) = script.late_frequency {
        script = Script::new(files, skip_unsupported, wanted, Some(frequency));
        script.run_master(path)?;
    }
    script.finish()
}
