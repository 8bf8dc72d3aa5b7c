//! OpenDSS scripts to a [`Circuit`], in stages.
//!
//! `syntax` splits a line into parameters, `script` runs the commands, each class in `classes` keeps an
//! object's properties as they are set, and `build` turns the objects into circuit elements.

mod arrays;
mod build;
mod classes;
mod edit;
mod limits;
mod options;
mod report;
mod rpn;
mod script;
mod store;
pub(crate) mod syntax;
mod value;

use std::path::Path;
use std::sync::Arc;

use crate::circuit::Circuit;
use crate::error::{Diagnostic, Result};
use crate::files::Files;
use crate::linalg::Lu;
use script::Script;

/// What a script ends with.
pub(crate) struct Imported {
    pub circuit: Circuit,
    pub warnings: Vec<Diagnostic>,
    /// The factorization that found the voltage bases, if the script asks for them last.
    pub ordering: Option<Lu>,
}

/// Runs a script.
pub(crate) fn read(files: Arc<dyn Files>, path: &Path, skip_unsupported: bool) -> Result<Imported> {
    let mut script = Script::new(files.clone(), skip_unsupported, None);
    script.run_master(path)?;
    // A default frequency that is set late applies from the start, so the script is run again.
    if let Some(frequency) = script.late_frequency {
        script = Script::new(files, skip_unsupported, Some(frequency));
        script.run_master(path)?;
    }
    script.finish()
}
