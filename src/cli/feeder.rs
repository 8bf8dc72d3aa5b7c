//! Reading and solving the feeder that a command names.

use std::path::Path;
use std::sync::Arc;

use crate::{Diagnostic, Feeder, FeederOptions, Result, Solution};
use clap::Args;

use super::output::say;
use super::overwrite::Noted;

#[derive(Args, Clone, Copy, Debug)]
pub struct Import {
    /// Go on without the elements and commands that are not supported
    #[arg(long)]
    pub skip_unsupported: bool,
}

pub fn warn(warnings: &[Diagnostic]) {
    warnings.iter().for_each(say);
}

impl Import {
    /// Reads a feeder; `example:NAME` is an embedded one.
    pub fn read(self, path: &Path, options: FeederOptions) -> Result<Feeder> {
        if let Some(name) = crate::Feeder::example_name(path) {
            return Feeder::example(name);
        }

        Feeder::open_with(path, &self.over(options))
    }

    /// These options with the flag, and with each file noted so that no result replaces it.
    pub fn over(self, mut options: FeederOptions) -> FeederOptions {
        options.skip_unsupported = self.skip_unsupported;
        options.files = Arc::new(Noted(options.files));
        options
    }

    pub fn read_and_solve(self, path: &Path) -> Result<(Feeder, Solution)> {
        let feeder = self.read(path, FeederOptions::default())?;
        warn(feeder.warnings());
        let solution = feeder.solve()?;
        warn(solution.warnings());
        Ok((feeder, solution))
    }

    pub fn solve(self, path: &Path) -> Result<Solution> {
        self.read_and_solve(path).map(|(_, solution)| solution)
    }
}
