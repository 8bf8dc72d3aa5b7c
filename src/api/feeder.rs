//! A feeder or transmission case, read and ready to solve.

use std::path::Path;
use std::sync::Arc;

use crate::api::Solution;
use crate::base::error::{Diagnostic, Error, Result};
use crate::base::files::{Disk, Files, Memory};
use crate::base::linalg::Lu;
use crate::base::linalg::factor_on_one_thread;
use crate::grid::circuit::Circuit;
use crate::grid::flow::State;
use crate::import::{dss, matpower};

const EXAMPLES: [(&str, &str); 5] = [
    ("solar-day.dss", include_str!("../../dss-cases/solar-day.dss")),
    ("north-american.dss", include_str!("../../dss-cases/north-american.dss")),
    ("european.dss", include_str!("../../dss-cases/european.dss")),
    ("three-bus.dss", include_str!("../../dss-cases/three-bus.dss")),
    ("two-bus.m", include_str!("../../dss-cases/two-bus.m")),
];

/// How to read a feeder.
#[derive(Clone)]
#[non_exhaustive]
pub struct FeederOptions {
    /// Where the feeder and the files that it refers to come from; [`Disk`] by default.
    pub files: Arc<dyn Files>,
    /// Leave out, with a warning, what is not supported and would change the solution.
    pub skip_unsupported: bool,
}

impl Default for FeederOptions {
    fn default() -> Self {
        Self { files: Arc::new(Disk), skip_unsupported: false }
    }
}

impl std::fmt::Debug for FeederOptions {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("FeederOptions")
            .field("skip_unsupported", &self.skip_unsupported)
            .finish_non_exhaustive()
    }
}

pub(crate) fn is_matpower(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("m"))
}

fn in_memory(file: &str, text: &str) -> FeederOptions {
    FeederOptions { files: Arc::new(Memory::default().with(file, text)), ..FeederOptions::default() }
}

/// The file of an embedded feeder, and the options that find it.
pub(crate) fn embedded(name: &str) -> Result<(&'static str, FeederOptions)> {
    let stem = |file: &'static str| file.split('.').next().unwrap_or(file);
    let unknown = || {
        let names = EXAMPLES.map(|(file, _)| stem(file)).join(", ");
        Error::input(format!("no embedded feeder is called `{name}`; there are {names}"))
    };
    let (file, text) = EXAMPLES.into_iter().find(|(file, _)| stem(file) == name).ok_or_else(unknown)?;
    Ok((file, in_memory(file, text)))
}

/// An OpenDSS feeder or a MATPOWER case. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Feeder {
    pub(crate) circuit: Arc<Circuit>,
    warnings: Vec<Diagnostic>,
    /// A factorization of the circuit's pattern. A solution starts from a copy, and so need not order it.
    ordering: Option<Arc<Lu>>,
}

impl Feeder {
    /// Reads a MATPOWER case if the name ends in `.m`, and an OpenDSS script otherwise.
    ///
    /// # Errors
    /// [`Error::Io`] if the file cannot be read, and [`Error::Input`] with every mistake found in it.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_with(path, &FeederOptions::default())
    }

    /// As [`Feeder::open`], with options.
    ///
    /// # Errors
    /// As [`Feeder::open`].
    pub fn open_with(path: impl AsRef<Path>, options: &FeederOptions) -> Result<Self> {
        factor_on_one_thread();
        let path = path.as_ref();
        if is_matpower(path) {
            let text = options.files.read_text(path).map_err(|error| Error::io(path, error))?;
            let case = matpower::read(&path.display().to_string(), &text)?;
            return Ok(Self { circuit: Arc::new(case.circuit), warnings: case.warnings, ordering: None });
        }

        let script = dss::read(options.files.clone(), path, options.skip_unsupported, dss::Wanted::Snapshot)?;
        let ordering = script.ordering.map(Arc::new);
        Ok(Self { circuit: Arc::new(script.circuit), warnings: script.warnings, ordering })
    }

    /// Reads an OpenDSS script that refers to no other file.
    ///
    /// # Errors
    /// [`Error::Input`] with every mistake found in it.
    pub fn from_script(script: &str) -> Result<Self> {
        Self::open_with("script.dss", &in_memory("script.dss", script))
    }

    /// One of the embedded feeders: `north-american`, `european`, `three-bus`, `solar-day`, or the MATPOWER case `two-bus`.
    ///
    /// # Errors
    /// [`Error::Input`] for any other name.
    pub fn example(name: &str) -> Result<Self> {
        let (file, options) = embedded(name)?;
        Self::open_with(file, &options)
    }

    /// The NAME of `example:NAME`, which users write for an embedded feeder.
    #[doc(hidden)]
    pub fn example_name(path: &Path) -> Option<&str> {
        path.to_str()?.strip_prefix("example:")
    }

    /// The circuit's name.
    pub fn name(&self) -> &str {
        &self.circuit.name
    }

    /// The path and the text of each script that was read, the first one first.
    pub fn scripts(&self) -> impl Iterator<Item = (&str, &str)> {
        self.circuit.sources.iter().map(|source| (source.path.as_str(), &*source.text))
    }

    /// What the reader noticed: values that OpenDSS drops or overrides, and what was skipped.
    pub fn warnings(&self) -> &[Diagnostic] {
        &self.warnings
    }

    /// Solves the power flow, with its controls as in OpenDSS.
    ///
    /// # Errors
    /// [`Error::NotConverged`] with the worst node, or [`Error::Undetermined`] if the controls hunt or part of
    /// the network has no path to ground.
    pub fn solve(&self) -> Result<Solution> {
        let (state, rounding) =
            State::solve_and_warn(self.circuit.clone(), self.ordering.as_deref().cloned())?;
        let mut solution = Solution::new(state);
        solution.warnings.extend(rounding.into_iter().chain(solution.state.doubts()));
        Ok(solution)
    }
}
