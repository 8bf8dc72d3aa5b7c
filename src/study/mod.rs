//! Validation: simulated meters with their true angles, sweeps over what can go wrong, the paper's
//! experiments, and a page of plots.
//!
//! ```
//! use phaseless::study::{Study, StudyOptions};
//!
//! let solution = phaseless::Feeder::example("three-bus")?.solve()?;
//! let study = Study::run(&solution, &StudyOptions::default(), |_, _| {})?;
//! assert!(study.scores[0].rms_deg.is_some_and(|error| error < 0.02));
//! # Ok::<(), phaseless::Error>(())
//! ```

mod corrupt;
mod demand;
mod departures;
mod figures;
mod meter_kinds;
mod observer;
mod options;
mod page;
mod paper;
mod parameter;
mod score;
mod services;
mod simulate;
mod switching;
mod trial;

use std::sync::atomic::{AtomicUsize, Ordering};

pub use options::{SimulationOptions, StudyOptions};
pub use paper::{Paper, PaperRow};
pub use parameter::Parameter;
use rayon::prelude::*;
pub use score::{Method, Score};
use serde::Serialize;
pub use simulate::{Simulation, TrueAngle};
use trial::{Outcome, Trial};

use crate::api::Solution;
use crate::base::error::Result;
use crate::grid::jacobian::LemmaReport;
use crate::paper::Certificate;
pub use crate::report::{Figure, Page, Style, Trace};
use crate::report::{Layout, jacobian_figures};

/// A feeder's lemma and certificates, and the errors of all three estimators on simulated meters.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Study {
    /// The circuit's name.
    pub feeder: String,
    /// How many nodes it has.
    pub nodes: usize,
    /// How many meters were simulated.
    pub meters: usize,
    /// How many time steps.
    pub steps: usize,
    /// What was asked for.
    pub options: StudyOptions,
    /// The lemma on each phase.
    pub lemma: LemmaReport,
    /// The certificates, if there is a PQ node.
    pub certificate: Option<Certificate>,
    /// First with nothing swept, then for each value of each sweep: every method, on all phases and on each.
    pub scores: Vec<Score>,
    #[serde(skip)]
    figures: Vec<Figure>,
}

/// What a run of a study is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// Solving the power flows that make the readings.
    Simulating,
    /// Retrieving their angles.
    Retrieving(Method),
}

impl Study {
    /// Runs every value of every sweep, repeated, in parallel. `progress` is told how many of how many runs
    /// are done. The same options give the same results.
    ///
    /// # Errors
    /// [`Error::Input`](crate::Error::Input) for an option out of range, and
    /// [`Error::NotConverged`](crate::Error::NotConverged) if a step with nothing swept has no solution. An
    /// estimator that fails is no error, and nor is a swept value that cannot be simulated; [`Score::failure`]
    /// says why.
    pub fn run(
        solution: &Solution,
        options: &StudyOptions,
        progress: impl Fn(usize, usize) + Sync,
    ) -> Result<Self> {
        Self::run_in_stages(solution, options, progress, |_| {})
    }

    /// As [`Study::run`], and tells `stage` of each stage that a run begins. On a large feeder one run is long.
    ///
    /// # Errors
    /// As [`Study::run`].
    pub fn run_in_stages(
        solution: &Solution,
        options: &StudyOptions,
        progress: impl Fn(usize, usize) + Sync,
        stage: impl Fn(Stage) + Sync,
    ) -> Result<Self> {
        options.check()?;
        let settings = options.settings();
        let layout = Layout::new(&solution.state);
        let runs = settings.len() * options.repeats;
        let done = AtomicUsize::new(0);

        let run = |index: usize| {
            let setting = settings[index / options.repeats];
            let seed = options.simulation.seed.wrapping_add((index % options.repeats) as u64);
            let simulation = SimulationOptions { seed, ..options.simulation.clone() };
            let outcome =
                Trial { solution, layout: &layout, options: simulation, setting, draws_figures: index == 0 }
                    .run(&stage);

            progress(done.fetch_add(1, Ordering::Relaxed) + 1, runs);
            outcome.or_else(|error| if setting.is_some() { Ok(Outcome::failed(&error)) } else { Err(error) })
        };
        progress(0, runs);
        let outcomes: Vec<Result<Outcome>> = (0..runs).into_par_iter().with_max_len(1).map(run).collect();
        let mut outcomes = outcomes.into_iter().collect::<Result<Vec<_>>>()?;

        let by_setting = outcomes.chunks(options.repeats).zip(&settings);
        let scores: Vec<Score> =
            by_setting.flat_map(|(repeats, &setting)| score::scores(repeats, setting)).collect();
        let mut figures = std::mem::take(&mut outcomes[0].figures);
        figures.extend(options.sweep.keys().map(|&parameter| figures::sweep(parameter, &scores)));
        figures.extend(jacobian_figures(solution));

        Ok(Self {
            feeder: solution.state.circuit().name.clone(),
            nodes: solution.state.voltages.len(),
            meters: outcomes[0].meters,
            steps: outcomes[0].steps,
            options: options.clone(),
            lemma: solution.lemma(),
            certificate: solution.certify().ok(),
            scores,
            figures,
        })
    }
}
