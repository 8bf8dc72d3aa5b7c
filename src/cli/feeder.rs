//! Reading and solving the feeder that a command names.

use std::path::Path;

use clap::Args;
use phaseless::{Diagnostic, Feeder, FeederOptions, Result, Solution};

use super::output::say;

#[derive(Args, Clone, Copy, Debug)]
pub struct Import {
    /// Go on without the elements and commands that are not supported
    #[arg(long)]
    pub skip_unsupported: bool,
}

pub fn warn(warnings: &[Diagnostic]) {
    warnings.iter().for_each(say);
}

/// The NAME of `example:NAME`, which stands for an embedded feeder.
pub fn example_name(path: &Path) -> Option<&str> {
    path.to_str()?.strip_prefix("example:")
}

impl Import {
    /// Reads a feeder; `example:NAME` is an embedded one.
    pub fn read(self, path: &Path, mut options: FeederOptions) -> Result<Feeder> {
        if let Some(name) = example_name(path) {
            return Feeder::example(name);
        }

        options.skip_unsupported = self.skip_unsupported;
        Feeder::open_with(path, &options)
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
