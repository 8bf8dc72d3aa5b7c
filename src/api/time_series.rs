//! A script's daily, yearly or duty solve, step by step.

use std::path::Path;
use std::sync::Arc;

use num_complex::Complex64;
use serde::Serialize;

use crate::api::FeederOptions;
use crate::base::error::Undetermined;
use crate::base::error::{Diagnostic, Error, Result};
use crate::base::linalg::factor_on_one_thread;
use crate::grid::circuit::Circuit;
use crate::grid::flow::{Solver, TOLERANCE};
use crate::import::dss::{self, SeriesMode, Wanted};

/// What to run, and what to keep of it. What is not given is as the script has it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SeriesOptions {
    /// How to read the script.
    pub feeder: FeederOptions,
    /// Run the script's final circuit in this mode, in place of its own time series.
    pub mode: Option<SeriesMode>,
    /// The number of time steps.
    pub steps: Option<usize>,
    /// The length of one.
    pub step_seconds: Option<f64>,
    /// The buses or nodes whose voltages are wanted; all if it is empty.
    pub nodes: Vec<String>,
    /// The largest change of a voltage in a last iteration, per unit; 1e-10 by default.
    pub tolerance: f64,
}

impl Default for SeriesOptions {
    fn default() -> Self {
        let feeder = FeederOptions::default();
        Self { feeder, mode: None, steps: None, step_seconds: None, nodes: Vec::new(), tolerance: TOLERANCE }
    }
}

/// One solved time step.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SeriesStep {
    /// Counted from 1, which is one step after the start, as in OpenDSS.
    pub step: usize,
    /// Hours since midnight of the first day.
    pub hour: f64,
    /// Volts to ground at each of [`TimeSeries::nodes`].
    pub voltages: Vec<Complex64>,
    /// Steps from neutral for each of [`TimeSeries::regulators`].
    pub taps: Vec<f64>,
    /// For each of [`TimeSeries::batteries`], at the end of the step.
    pub stored_kwh: Vec<f64>,
}

/// A time series that is solved as it is iterated. Taps, capacitor steps, waiting control actions and stored
/// energy carry over from step to step. It ends after an error.
///
/// ```
/// use phaseless::{SeriesOptions, TimeSeries};
///
/// let series = TimeSeries::example("solar-day", &SeriesOptions::default())?; // or TimeSeries::open
/// let (node, mut highest) = (series.nodes()[9].clone(), 0.0_f64);
/// for step in series {
///     highest = highest.max(step?.voltages[9].norm());
/// }
/// println!("{node} rises to {highest:.0} V");
/// # assert!(highest > 7200.0);
/// # Ok::<(), phaseless::Error>(())
/// ```
pub struct TimeSeries {
    solver: Solver,
    nodes: Vec<usize>,
    warnings: Vec<Diagnostic>,
    /// The checks that no step has failed yet. Each warns only once.
    checks: Vec<fn(&Solver) -> Option<Diagnostic>>,
    tolerance: f64,
    steps: std::ops::RangeInclusive<usize>,
}

impl std::fmt::Debug for TimeSeries {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("TimeSeries").field("steps", &self.steps).finish_non_exhaustive()
    }
}

impl TimeSeries {
    /// Reads an OpenDSS script for its last daily, yearly or duty solve. A script that has none is run for a day.
    ///
    /// # Errors
    /// As [`Feeder::open`](crate::Feeder::open), and [`Error::Input`] for a node that the feeder lacks or an option
    /// out of range.
    pub fn open(path: impl AsRef<Path>, options: &SeriesOptions) -> Result<Self> {
        factor_on_one_thread();
        let (path, FeederOptions { files, skip_unsupported, .. }) = (path.as_ref(), &options.feeder);
        if crate::api::feeder::is_matpower(path) {
            return Err(Error::input("a MATPOWER case has no shapes, and so no time series"));
        }
        let mut script = dss::read(files.clone(), path, *skip_unsupported, Wanted::Series(options.mode))?;

        let (steps, step) =
            (&mut script.circuit.schedule.steps, &mut script.circuit.initial_state.moment.step);
        (*steps, *step) = (options.steps.unwrap_or(*steps), options.step_seconds.unwrap_or(*step));
        let (steps, is_sound) = (1..=*steps, step.is_normal() && *step > 0.0 && options.tolerance > 0.0);
        if steps.is_empty() || !is_sound {
            return Err(Error::input(
                "the number of steps, their length and the tolerance must all be above zero",
            ));
        }

        let nodes = match options.nodes.is_empty() {
            true => (0..script.circuit.topology.nodes.len()).collect(),
            false => script.circuit.topology.nodes_named(&options.nodes)?,
        };
        let solver = Solver::new(Arc::new(script.circuit), script.ordering)?;
        script.warnings.extend(solver.state.dead_nodes());
        let checks: Vec<fn(&Solver) -> Option<Diagnostic>> =
            vec![Solver::rounding_warning, |solver| solver.state.unusable_voltage(), |solver| {
                solver.state.openings()
            }];
        Ok(Self { solver, nodes, checks, warnings: script.warnings, tolerance: options.tolerance, steps })
    }

    /// The same for one of the [embedded feeders](crate::Feeder::example); `solar-day` has shapes and controls.
    ///
    /// # Errors
    /// As [`TimeSeries::open`].
    pub fn example(name: &str, options: &SeriesOptions) -> Result<Self> {
        let (file, feeder) = crate::api::feeder::embedded(name)?;
        Self::open(file, &SeriesOptions { feeder, ..options.clone() })
    }

    pub(crate) fn circuit(&self) -> &Circuit {
        self.solver.state.circuit()
    }

    /// Whether each of its nodes is a live phase, and so has limits on its voltage.
    pub(crate) fn live_phases(&self) -> Vec<bool> {
        let state = &self.solver.state;
        self.nodes
            .iter()
            .map(|&node| state.network.live[node] && state.topology().nodes[node].number <= 3)
            .collect()
    }

    /// What the reader noticed, and the nodes that no source reaches at the start.
    /// As steps are solved, it gains the first with a voltage of no use, and the first in which protection would open.
    pub fn warnings(&self) -> &[Diagnostic] {
        &self.warnings
    }

    /// The nodes of each step's voltages, as `bus.k`, in OpenDSS's order.
    pub fn nodes(&self) -> Vec<String> {
        self.nodes.iter().map(|&node| self.circuit().topology.node_name(node)).collect()
    }

    /// The base of each, line to neutral, where the feeder gives one.
    pub fn base_volts(&self) -> Vec<Option<f64>> {
        self.nodes.iter().map(|&node| self.circuit().topology.bus_of(node).base()).collect()
    }

    /// The names of the regulators' controls.
    pub fn regulators(&self) -> Vec<String> {
        self.solver.state.taps().into_iter().map(|(name, _)| name).collect()
    }

    /// The batteries, as `storage.name`.
    pub fn batteries(&self) -> Vec<String> {
        let resources = self.circuit().initial_state.resources.iter().filter(|own| own.battery().is_some());
        resources.map(|own| self.circuit().devices[own.device].name.to_string()).collect()
    }

    fn solve(&mut self, step: usize) -> Result<SeriesStep> {
        let outcome = self.solver.step(self.tolerance).and_then(|()| self.solver.state.check_sizes());
        let (state, controls) = (&self.solver.state, &self.solver.state.network.control_state);
        let hour = controls.moment.hour();
        outcome.map_err(|error| Error::from(Undetermined::AtStep { step, hour, cause: error.into() }))?;

        self.checks.retain(|check| {
            let Some(mut warning) = check(&self.solver) else { return true };
            warning.message.insert_str(0, &format!("at step {step} (hour {hour:.4}), "));
            self.warnings.push(warning);
            false
        });

        Ok(SeriesStep {
            step,
            hour,
            voltages: self.nodes.iter().map(|&node| state.voltages[node]).collect(),
            taps: state.logged_taps().collect(),
            stored_kwh: controls.resources.iter().filter_map(|own| Some(own.battery()?.stored_kwh)).collect(),
        })
    }
}

impl Iterator for TimeSeries {
    type Item = Result<SeriesStep>;

    fn next(&mut self) -> Option<Self::Item> {
        let step = self.steps.next()?;
        Some(self.solve(step).inspect_err(|_| _ = self.steps.by_ref().last()))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (usize::from(!self.steps.is_empty()), self.steps.size_hint().1)
    }
}
