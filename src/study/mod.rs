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
mod figures;
mod options;
mod page;
mod paper;
mod random;
mod simulate;
mod trial;

use std::sync::atomic::{AtomicUsize, Ordering};

pub use options::{Parameter, SimulationOptions, StudyOptions};
pub use paper::{Paper, PaperRow};
use rayon::prelude::*;
use serde::Serialize;
pub use simulate::{Simulation, TrueAngle};
pub use trial::{Method, Score};

use crate::error::Result;
pub use crate::report::{Figure, Page, Style, Trace};
use crate::report::{Layout, jacobian_figures};
use crate::{Certificate, LemmaReport, Solution};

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

impl Study {
    /// Runs every value of every sweep, repeated, in parallel. `progress` is told how many of how many runs
    /// are done. The same options give the same results.
    ///
    /// # Errors
    /// [`Error::Input`](crate::Error::Input) for an option out of range, and
    /// [`Error::NotConverged`](crate::Error::NotConverged) if a simulated step has no solution. An estimator
    /// that fails is no error; its [`Score::failure`] says why.
    pub fn run(
        solution: &Solution,
        options: &StudyOptions,
        progress: impl Fn(usize, usize) + Sync,
    ) -> Result<Self> {
        options.check()?;
        let swept = options.sweep.iter().flat_map(|(&parameter, values)| {
            let values = if values.is_empty() { parameter.usual_values() } else { values };
            values.iter().map(move |&value| Some((parameter, value)))
        });
        let (settings, layout): (Vec<_>, _) =
            (std::iter::once(None).chain(swept).collect(), Layout::new(&solution.state));
        let (runs, done) = (settings.len() * options.repeats, AtomicUsize::new(0));
        let run = |k: usize| {
            let outcome = trial::run(
                solution,
                &layout,
                options,
                settings[k / options.repeats],
                k % options.repeats,
                k == 0,
            );
            progress(done.fetch_add(1, Ordering::Relaxed) + 1, runs);
            outcome
        };
        progress(0, runs);
        let mut outcomes = (0..runs)
            .into_par_iter()
            .with_max_len(1)
            .map(run)
            .collect::<Vec<_>>()
            .into_iter()
            .collect::<Result<Vec<_>>>()?;
        let scores: Vec<Score> = outcomes
            .chunks(options.repeats)
            .zip(&settings)
            .flat_map(|(repeats, &setting)| trial::scores(repeats, setting))
            .collect();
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
