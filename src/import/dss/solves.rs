//! The solutions that a script asks for, and what each leaves behind for the commands after it.
//!
//! `calcvoltagebases` and `solve` are put off until something changes, so that the usual script, which ends
//! with them, is built only once.

use std::sync::Arc;

use compact_str::CompactString;
use rustc_hash::FxHashMap;

use super::allocation::{Scaling, StaleLoads};
use super::build::{Built, Parts, Purpose};
use super::classes::{self, CLASSES};
use super::report::Span;
use super::script::Script;
use super::store::{Object, Store};
use super::syntax::Parameters;
use super::{Imported, SeriesMode, Wanted, limits};
use crate::base::error::{Error, Result};
use crate::base::linalg::SQRT3;
use crate::grid::circuit::{Circuit, Control};
use crate::grid::flow::{Solver, State};

/// The classes whose objects a change of mode resets.
const RESET_BY_MODE: [&str; 6] =
    ["capcontrol", "swtcontrol", "storagecontroller", "fuse", "recloser", "relay"];

/// The classes whose objects look at their switch in each solution.
const PROTECTION: [&str; 3] = ["fuse", "recloser", "relay"];

/// The classes whose objects change at the end of a time step.
const FOLLOW_TIME: [&str; 3] = ["storage", "invcontrol", "expcontrol"];

/// One or more solves in a time mode with no change between them.
#[derive(Clone, Copy)]
struct Run {
    span: Span,
    mode: SeriesMode,
    steps: usize,
}

#[derive(Default)]
pub(super) struct Deferred {
    /// A `calcvoltagebases` with the kV to choose from, and a `solve` with its tolerance.
    bases: Option<(Span, Vec<f64>)>,
    solve: Option<(Span, f64)>,
    run: Option<Run>,
    /// The latest run that a change has followed, and why it could not be carried out, if so.
    earlier_run: Option<(Built, Span, Option<String>)>,
    /// The latest solution, until something changes.
    latest: Option<(State, Parts)>,
    pub stale: Option<StaleLoads>,
    /// What the last round of `allocateloads` did to each load.
    pub allocation: Vec<Scaling>,
    /// Volts to neutral, by bus.
    pub base_volts: FxHashMap<CompactString, f64>,
    pub positions: Vec<(CompactString, [f64; 2])>,
    /// By object: each control as the last solution has left it.
    pub controls: FxHashMap<usize, Box<dyn Control>>,
}

/// Whether a solution can leave anything behind: the state of controls and batteries, or protection that has opened.
fn leaves_something(circuit: &Circuit) -> bool {
    (circuit.controls_act && (circuit.has_controls() || !circuit.pickups.is_empty()))
        || circuit.initial_state.resources.iter().any(|resource| resource.battery().is_some())
}

impl Script {
    pub fn defer_bases(&mut self, span: Span) {
        self.deferred.bases = Some((span, self.settings.voltage_bases.clone()));
        self.deferred.stale.iter_mut().for_each(|stale| stale.since = Some(span));
    }

    /// As [`Script::before_change`], for a change that makes OpenDSS build its matrix anew.
    pub fn before_element_change(&mut self) {
        self.before_change();
        self.deferred.stale = None;
    }

    pub fn defer_solve(&mut self, span: Span) {
        let (name, steps) = (self.settings.mode, self.settings.steps);
        match (self.wanted, self.settings.series_mode()) {
            _ if name == "snapshot" => self.deferred.solve = Some((span, self.settings.tolerance)),
            (Wanted::Snapshot | Wanted::Series(None), Some(mode)) => {
                let before = self.deferred.run.map_or(0, |run| run.steps);
                self.deferred.run = Some(Run { span, mode, steps: before.saturating_add(steps) });
            }
            (Wanted::Series(Some(_)), Some(_)) => {}
            (Wanted::Series(_), None) => {
                self.report.warn(span, || format!("this solve in {name} mode is skipped"))
            }
            (Wanted::Snapshot, None) => self
                .report
                .warn(span, || format!("this solve in {name} mode is skipped; the result is a snapshot")),
        }
    }

    /// `setkvbase bus kvll=value`, or `kvln=`.
    pub fn set_base(&mut self, mut rest: Parameters<'_>) -> Option<()> {
        self.before_change();
        let bus = self.argument("bus", &mut rest, |v| v.bus())?;
        let to_neutral = rest
            .clone()
            .next()
            .and_then(|given| given.name)
            .is_some_and(|name| name.eq_ignore_ascii_case("kvln"));
        let kv = self.argument("kv", &mut rest, |v| v.positive())?;
        self.deferred.base_volts.insert(bus.name, kv * 1e3 / if to_neutral { 1.0 } else { SQRT3 });
        Some(())
    }

    pub fn set_mode(&mut self, mode: &'static str) {
        self.before_change_of_run();
        self.reset_controls();
        self.settings.set_mode(mode);
    }

    /// Capacitors close, switches and protection return to their normal state, and fleets of batteries idle.
    pub fn reset_controls(&mut self) {
        if self.store.has_any(&RESET_BY_MODE) {
            self.before_change();
        }
        for index in self.with_each(&RESET_BY_MODE, |object, store| object.reset(store)) {
            if self.deferred.controls.get_mut(&index).is_some_and(|control| !control.reset()) {
                self.deferred.controls.remove(&index);
            }
        }
    }

    /// Lets each enabled object of some classes act on the others, and gives those objects.
    fn with_each(&mut self, classes: &[&str], act: impl Fn(&mut dyn Object, &mut Store)) -> Vec<usize> {
        let (mut acted, mut work) = (Vec::new(), self.store.entries.len());
        for index in 0..self.store.entries.len() {
            let entry = &mut self.store.entries[index];
            let is_chosen = entry.enabled && classes.contains(&CLASSES[entry.class].name);
            let Some(mut object) = entry.object.take_if(|_| is_chosen) else { continue };
            act(&mut *object, &mut self.store);
            work += object.heap_size() + limits::WORK_PER_LINE;
            self.store.entries[index].object = Some(object);
            acted.push(index);
        }
        // The next line reports it if this passes the limit.
        drop(self.charge(work));
        acted
    }

    /// Builds the circuit, and keeps the voltage bases if they were asked for.
    fn build_with_bases(&mut self, purpose: Purpose) -> Option<Built> {
        let bases = self.deferred.bases.take();
        let built = self.build(bases.as_ref(), purpose)?;
        if bases.is_some() {
            let buses = built.circuit.topology.buses.iter();
            self.deferred.base_volts.extend(buses.map(|bus| (bus.name.clone(), bus.base_volts)));
        }
        Some(built)
    }

    /// Carries out what was put off, on the circuit as it is before the coming change.
    pub fn before_change(&mut self) {
        self.catch_up();
        self.deferred.latest = None;
    }

    /// The same before a change of the mode, the steps or the signals, which no snapshot depends on.
    pub fn before_change_of_run(&mut self) {
        if self.wanted != Wanted::Snapshot || self.deferred.run.is_some() {
            self.catch_up();
        }
    }

    fn catch_up(&mut self) {
        let solve = self.deferred.solve.take();
        if (solve.is_some() || self.deferred.run.is_some()) && self.settings.control_timing(false).0 {
            self.with_each(&PROTECTION, |object, store| object.sampled(store));
        }

        if (solve.is_some() || self.deferred.bases.is_some())
            && let Some(built) = self.build_with_bases(Purpose::Interim)
            && let Some((span, tolerance)) = solve.filter(|_| leaves_something(&built.circuit))
        {
            self.deferred.latest = self.carry_out(built, span, tolerance);
        }

        match self.deferred.run.take() {
            Some(run) if self.wanted == Wanted::Snapshot => self.run_before_snapshot(run),
            Some(run) => {
                if let Some(built) = self.build_run(run) {
                    let failure = self.carry_out_run(&built, run.span).err();
                    self.deferred.earlier_run = Some((built, run.span, failure));
                }
            }
            None => {}
        }
    }

    /// Carries out a run for the taps and the stored energy that a later snapshot starts from.
    fn run_before_snapshot(&mut self, run: Run) {
        let has_state = [&RESET_BY_MODE[..], &FOLLOW_TIME, &["regcontrol"]]
            .iter()
            .any(|classes| self.store.has_any(classes));
        if (has_state || self.settings.price_shape.is_some())
            && let Some(built) = self.build_run(run)
            && let Err(cause) = self.carry_out_run(&built, run.span)
        {
            self.report.warn(run.span, || {
                format!("this run is skipped, so taps and stored energy stay as they were before it: {cause}")
            });
        }
    }

    /// `finishtimestep` and `cleanup`: the batteries run for a step on the latest solution, and the inverters' controls
    /// note it. The first also moves the clock on.
    pub fn finish_time_step(&mut self, span: Span, command: &str) {
        self.catch_up();
        let step = self.settings.step;
        if self.store.has_any(&FOLLOW_TIME) {
            let Some((mut state, parts)) = self.deferred.latest.take() else {
                return self.unsupported(span, &format!("`{command}` with no `solve` right before it"));
            };
            state.end_step(if self.settings.mode == "snapshot" { self.settings.snapshot_step } else { step });
            self.keep_control_state(&state, &parts);
            self.deferred.latest = Some((state, parts));
            drop(self.charge(limits::WORK_PER_OBJECT * self.store.entries.len()));
        }
        if command == "finishtimestep" {
            self.settings.seconds += step;
        }
    }

    /// Protection that would open in a solution in the middle of the script would still be open at its end.
    fn warn_of_openings(&mut self, state: &State, solve: Span) {
        if let Some(opening) = state.openings() {
            self.report.warn(solve, || format!("in this solve, {}", opening.message));
        }
    }

    /// Solves a snapshot of the circuit as it stands.
    pub fn solve_now(&mut self, span: Span) -> Option<(State, Parts)> {
        let built = self.build_with_bases(Purpose::Interim)?;
        let errors = self.report.errors;
        let solved = self.carry_out(built, span, self.settings.tolerance);
        if solved.is_none() && self.report.errors == errors {
            self.report.error(span, "this command needs a solution, and the circuit has none".into());
        }
        solved
    }

    fn carry_out(
        &mut self,
        Built { circuit, parts, ordering }: Built,
        span: Span,
        tolerance: f64,
    ) -> Option<(State, Parts)> {
        let work = 20 * limits::WORK_PER_ENTRY * circuit.topology.nodes.len() + limits::WORK_PER_FILE;
        self.charge(work).map_err(|problem| self.report.error(span, problem)).ok()?;

        match Solver::new(Arc::new(circuit), ordering)
            .and_then(|mut solver| solver.settle(tolerance).map(|()| solver))
        {
            Ok(solver) => {
                self.keep_control_state(&solver.state, &parts);
                self.warn_of_openings(&solver.state, span);
                Some((solver.state, parts))
            }
            Err(error) => {
                self.report
                    .warn(span, || format!("this solve failed, so the controls stay as they were: {error}"));
                // A failure costs hundreds of iterations; the next line reports it if that passes the limit.
                drop(self.charge(limits::WORK / 50));
                None
            }
        }
    }

    fn build_run(&mut self, run: Run) -> Option<Built> {
        match self.deferred.earlier_run.take() {
            Some((_, span, Some(cause))) => self
                .report
                .error(span, format!("a later solve starts from this one, which failed: {cause}").into()),
            Some((_, span, None)) => {
                self.report.warn(span, || "this run is solved but not written; only the script's last one is")
            }
            None => {}
        }
        let mut built = self.build_with_bases(Purpose::Series(run.mode))?;
        built.circuit.schedule.steps = run.steps;
        Some(built)
    }

    /// Solves a run for the state that it leaves, in case another one follows.
    fn carry_out_run(&mut self, built: &Built, span: Span) -> Result<(), String> {
        let (steps, nodes) = (built.circuit.schedule.steps, built.circuit.topology.nodes.len());
        let work = steps.saturating_mul(limits::WORK_PER_ENTRY * nodes + limits::WORK_PER_OBJECT);
        if work > self.work_left() / 2 || self.charge(work).is_err() {
            return Err("it passes the limit on the work of reading a script".into());
        }

        let mut solver =
            Solver::new(Arc::new(built.circuit.clone()), None).map_err(|error| error.to_string())?;
        for _ in 0..steps {
            solver.step(self.settings.tolerance).map_err(|error| error.to_string())?;
            self.warn_of_openings(&solver.state, span);
        }

        let moment = solver.state.network.control_state.moment;
        (self.settings.seconds, self.settings.price) =
            (moment.seconds, moment.price.unwrap_or(self.settings.price));
        self.keep_control_state(&solver.state, &built.parts);
        self.deferred.latest = Some((solver.state, built.parts.clone()));
        Ok(())
    }

    /// Gives the objects the state in which a solution has left them.
    fn keep_control_state(&mut self, state: &State, parts: &Parts) {
        let (network, controls) = (&state.network, &state.network.control_state);
        for index in 0..self.store.entries.len() {
            if let Some(branch) =
                parts.branch(index).filter(|branch| network.controlled.binary_search(branch).is_ok())
            {
                classes::adopt(&mut self.store, index, network.branch(branch));
            }
            if let Some(control) = parts.control(index) {
                self.deferred.controls.insert(index, controls.controls[control].clone());
            }

            let entry = &mut self.store.entries[index];
            let Some(object) = entry.object.as_mut().filter(|_| entry.enabled) else { continue };
            if let Some(resource) = parts.device(index).and_then(|device| controls.resource_of(device)) {
                object.adopt(resource);
            }
            if parts
                .control(index)
                .is_some_and(|own| controls.queue.iter().all(|pending| pending.control != own))
            {
                object.solved();
            }
        }
    }

    /// The script's last run, or else one in the mode that is wanted, that it has set, or that is usual.
    fn last_run(&mut self, wanted: Option<SeriesMode>) -> Option<Built> {
        if self.deferred.run.is_none() && self.deferred.earlier_run.is_some() {
            return self.deferred.earlier_run.take().map(|(built, ..)| built);
        }

        let run = self.deferred.run.take().unwrap_or_else(|| {
            let (span, set) = (Span::default(), self.settings.series_mode());
            let mode = wanted.or(set).unwrap_or(SeriesMode::Daily);
            if wanted.or(set).is_none() {
                self.report
                    .warn(span, || "the script has no daily, yearly or duty solve, so this is a daily one");
            }
            if set != Some(mode) {
                self.set_mode(mode.name());
            }
            Run { span, mode, steps: self.settings.steps }
        });
        if self.deferred.solve.is_some() {
            self.before_change();
        }
        self.build_run(run)
    }

    fn last_snapshot(&mut self) -> Option<Built> {
        if let Some(Run { span, mode, .. }) = self.deferred.run {
            let mode = mode.name();
            self.report.warn(span, || {
                format!("the result is a snapshot of the circuit as this solve in {mode} mode leaves it")
            });
        }
        if self.settings.mode != "snapshot" {
            self.set_mode("snapshot");
        }

        let bases = self.deferred.bases.take();
        let mut built = self.build(bases.as_ref(), Purpose::Snapshot)?;
        let tolerance = self.deferred.solve.map(|(_, tolerance)| tolerance);
        built.circuit.first_tolerance = tolerance.filter(|_| built.circuit.has_controls());
        Some(built)
    }

    /// The script's final circuit.
    pub fn finish(mut self) -> Result<Imported> {
        for (_, what, span) in self.settings.unsupported.clone() {
            self.unsupported(span, &what);
        }
        if self.circuit_name.is_none() && self.report.errors == 0 {
            self.report
                .error(Span::default(), "the script defines no circuit; it needs `new circuit`".into());
        }

        let built = match self.wanted {
            Wanted::Snapshot => self.last_snapshot(),
            Wanted::Series(mode) => self.last_run(mode),
        };
        let Some(Built { mut circuit, ordering, .. }) = built.filter(|_| self.report.errors == 0) else {
            return Err(Error::Input(self.report.diagnostics));
        };
        if circuit.head().is_empty() {
            return Err(Error::input("the circuit has no voltage source that is enabled and connected"));
        }

        self.place_buses(&mut circuit);
        circuit.sources = self.report.sources;
        Ok(Imported { circuit, warnings: self.report.diagnostics, ordering })
    }

    fn place_buses(&self, circuit: &mut Circuit) {
        for (name, position) in &self.deferred.positions {
            if let Some(&bus) = circuit.topology.bus_index.get(name) {
                circuit.topology.buses[bus].position = Some(*position);
            }
        }
    }
}
