//! From objects to a circuit, and the solutions that a script asks for on the way.
//!
//! `calcvoltagebases` and `solve` are put off until something changes, so that the usual script, which ends
//! with them, is built only once.

use std::sync::Arc;

use compact_str::{CompactString, format_compact};
use rustc_hash::FxHashMap;

use super::classes::{self, CLASSES};
use super::report::{Outcome, Span};
use super::script::Script;
use super::store::{Entry, Role};
use super::syntax::Parameters;
use super::{Imported, limits};
use crate::circuit::{Branch, BranchModel, Circuit, Connection, Control, Nodes, Position};
use crate::error::{Error, Result};
use crate::flow::{self, Solver};
use crate::linalg::{Lu, SQRT3, abs};
use crate::network::Network;

#[derive(Default)]
pub(super) struct Deferred {
    /// A `calcvoltagebases` with the kV to choose from, and a `solve` with its tolerance.
    bases: Option<(Span, Vec<f64>)>,
    solve: Option<(Span, f64)>,
    /// Volts to neutral, by bus.
    base_volts: FxHashMap<CompactString, f64>,
    pub positions: Vec<(CompactString, [f64; 2])>,
}

/// A circuit as the script stands.
struct Built {
    circuit: Circuit,
    /// The branch that each object became.
    branches: Vec<Option<usize>>,
    /// The factorization that found the voltage bases, if they were asked for.
    ordering: Option<Lu>,
}

/// The circuit so far, and the object being added to it.
pub(super) struct Builder<'a> {
    pub script: &'a mut Script,
    pub circuit: Circuit,
    pub index: usize,
    /// The branch that each object became.
    branches: Vec<Option<usize>>,
    entries: usize,
    /// Whether this is the script's final circuit.
    last: bool,
}

impl Builder<'_> {
    pub fn entry(&self) -> &Entry {
        &self.script.store.entries[self.index]
    }

    #[track_caller]
    pub fn warn(&mut self, message: &str) {
        let Script { store, report, .. } = &mut *self.script;
        let entry = &store.entries[self.index];
        if entry.enabled {
            report.warn(entry.span, || format!("{}: {message}", entry.full_name()));
        }
    }

    /// Refuses this object, for `cause` if that is not empty.
    pub fn unsupported(&mut self, cause: &str) -> Outcome {
        let what =
            format!("{}{}{cause}", self.entry().full_name(), if cause.is_empty() { "" } else { " with " });
        if self.last {
            self.script.unsupported(self.entry().span, &what);
        }
        Ok(())
    }

    /// Counts matrices of this order against the limit, before they are made.
    pub fn reserve(&mut self, order: usize, matrices: usize) -> Outcome {
        self.entries += order * order * matrices;
        if self.entries > limits::MATRIX_ENTRIES || order > 4 * limits::CONDUCTORS {
            return Err("the circuit passes the limit on the size of its admittance matrices".into());
        }
        // Inverting is cubic.
        self.script.charge(order.pow(3) / 64)
    }

    /// The nodes of every terminal. Those not written are 1, 2, 3 and so on for phases, then ground.
    pub fn nodes(&mut self, terminals: usize, conductors: usize, phases: usize) -> Outcome<Nodes> {
        self.reserve(terminals * conductors, 1)?;
        let (entry, mut nodes, mut spare) = (&self.script.store.entries[self.index], Nodes::new(), false);
        for terminal in 0..terminals {
            let (bus, written) = match entry.buses.get(terminal).and_then(Option::as_ref) {
                Some(spec) => (self.circuit.topology.bus(&spec.name), &spec.nodes[..]),
                None => {
                    (self.circuit.topology.bus(&format_compact!("{}_{}", entry.name, terminal + 1)), &[][..])
                }
            };
            if self.circuit.topology.buses[bus].nodes.len() > limits::BUS_NODES {
                return Err(format!("its bus passes the limit of {} nodes", limits::BUS_NODES).into());
            }
            let number =
                |k: usize| written.get(k).copied().unwrap_or(if k < phases { k as u32 + 1 } else { 0 });
            nodes.extend((0..conductors).map(|k| self.circuit.topology.node(bus, number(k))));
            spare |= written.iter().skip(conductors).any(|&number| number != 0);
        }
        self.circuit.origins.resize(self.circuit.topology.nodes.len(), entry.span);
        if spare {
            self.warn(&format!(
                "its bus lists more nodes than its {conductors} conductors, and the rest are dropped"
            ));
        }
        Ok(nodes)
    }

    /// The conductors that are open, counted through all terminals.
    pub fn open(&self, terminals: usize, conductors: usize, phases: usize) -> Outcome<Vec<usize>> {
        let mut open = Vec::new();
        for &(terminal, conductor, opens) in &self.entry().switched {
            let range = conductor.map_or(0..phases, |conductor| conductor..conductor + 1);
            if opens && (terminal >= terminals || range.end > conductors) {
                return Err(format!(
                    "it has {terminals} terminals of {conductors} conductors, and another one is switched"
                )
                .into());
            }
            let range =
                terminal * conductors + range.start..terminal * conductors + range.end.min(conductors);
            open.retain(|conductor| !range.contains(conductor));
            open.extend(range.filter(|_| opens));
        }
        Ok(open)
    }

    pub fn branch(
        &mut self,
        terminals: usize,
        conductors: usize,
        phases: usize,
        model: BranchModel,
        mut position: Position,
    ) -> Outcome {
        let nodes = self.nodes(terminals, conductors, phases)?;
        position.open = self.open(terminals, conductors, phases)?;
        self.script.charge(position.open.len() * nodes.len().pow(2))?;

        let connection = Connection { nodes, terminals, phases };
        let branch = Branch { name: self.entry().full_name(), connection, model };
        let finite = match &branch.model {
            BranchModel::Line { series, shunt } => series.is_finite() && shunt.is_finite(),
            _ => {
                let branch = branch.at(&position);
                branch.primitive().is_finite() && branch.injection().iter().all(|current| current.is_finite())
            }
        };
        if !finite {
            return Err(
                "its admittance is infinite or undefined; look for a rating or an impedance of zero".into()
            );
        }
        self.branches[self.index] = Some(self.circuit.branches.len());
        self.circuit.add_branch(branch, position);
        Ok(())
    }

    /// The branch that another object became, unless it is disabled or is no branch.
    pub fn branch_of(&self, index: usize) -> Option<(usize, &Branch)> {
        self.branches[index].map(|branch| (branch, &self.circuit.branches[branch]))
    }
}

impl Script {
    pub fn defer_bases(&mut self, span: Span) {
        self.deferred.bases = Some((span, self.settings.voltage_bases.clone()));
    }

    pub fn defer_solve(&mut self, span: Span) {
        match self.settings.mode {
            "snapshot" => self.deferred.solve = Some((span, self.settings.tolerance)),
            mode => self
                .report
                .warn(span, || format!("this solve in {mode} mode is skipped; the result is a snapshot")),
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

    /// Carries out what was put off, on the circuit as it is before the coming change.
    pub fn before_change(&mut self) {
        if self.deferred.bases.is_none() && self.deferred.solve.is_none() {
            return;
        }
        let (bases, solve) = (self.deferred.bases.take(), self.deferred.solve.take());
        let Some(Built { circuit, branches, .. }) = self.build(bases.as_ref(), false) else { return };
        if bases.is_some() {
            self.deferred
                .base_volts
                .extend(circuit.topology.buses.iter().map(|bus| (bus.name.clone(), bus.base_volts)));
        }
        // A solution leaves nothing behind but the state of the controls.
        let Some((span, tolerance)) = solve.filter(|_| circuit.controls_act && !circuit.controls.is_empty())
        else {
            return;
        };
        if let Err(problem) =
            self.charge(20 * limits::WORK_PER_ENTRY * circuit.topology.nodes.len() + limits::WORK_PER_FILE)
        {
            return self.report.error(span, problem);
        }
        let solved = Solver::new(Network::new(Arc::new(circuit)))
            .and_then(|mut solver| solver.settle(tolerance).map(|()| solver));
        match solved {
            Ok(solver) => self.keep_control_state(&solver.state.network, &branches),
            Err(error) => {
                self.report
                    .warn(span, || format!("this solve failed, so the controls stay as they were: {error}"));
                // A failure costs hundreds of iterations; the next line reports it if that passes the limit.
                drop(self.charge(limits::WORK / 50));
            }
        }
    }

    /// Gives the objects the state in which a solution has left the controls.
    fn keep_control_state(&mut self, network: &Network, branches: &[Option<usize>]) {
        let enabled = self.store.entries.iter_mut().filter(|entry| entry.enabled);
        enabled.filter_map(|entry| entry.object.as_mut()).for_each(|object| object.solved());

        for (control, memory) in network.circuit.controls.iter().zip(&network.control_state.memories) {
            if let Control::Regulator(regulator) = control {
                classes::turn(&mut self.store, &regulator.name, memory.reversed);
            }
        }

        for (index, branch) in branches.iter().enumerate() {
            if let Some(branch) = branch.filter(|branch| network.controlled.binary_search(branch).is_ok()) {
                classes::adopt(&mut self.store, index, network.branch(branch));
            }
        }
    }

    fn build(&mut self, bases: Option<&(Span, Vec<f64>)>, last: bool) -> Option<Built> {
        if self.report.errors > 0 {
            return None;
        }
        let (count, name) = (self.store.entries.len(), self.circuit_name.clone()?);
        let (controls_act, hertz) = (self.settings.controls_act, self.settings.frequency);
        let mut circuit = Circuit { name, controls_act, hertz, ..Circuit::default() };
        circuit.branches.reserve(count);
        circuit.topology.bus_index.reserve(count);
        let mut builder =
            Builder { script: self, circuit, index: 0, branches: vec![None; count], entries: 0, last };
        for role in [Role::Element, Role::Control, Role::Unsupported] {
            for index in 0..count {
                let entry = &mut builder.script.store.entries[index];
                let Some(mut object) = entry.object.take_if(|_| CLASSES[entry.class].role == role) else {
                    continue;
                };
                builder.index = index;
                let outcome = if entry.enabled {
                    object.build(&mut builder)
                } else {
                    object.pass_over(&mut builder);
                    Ok(())
                };
                builder.script.store.entries[index].object = Some(object);
                outcome.unwrap_or_else(|problem| builder.script.fail_object(index, problem));
                if builder.script.is_stopped() {
                    return None;
                }
            }
        }
        let Builder { mut circuit, branches, entries, .. } = builder;
        // The next line reports it if this passes the limit.
        drop(self.charge(limits::WORK_PER_ENTRY * entries + 16 * count + limits::WORK_PER_FILE));
        if self.report.errors > 0 {
            return None;
        }

        let mut ordering = None;
        if let Some((span, choices)) = bases {
            let shared = Arc::new(circuit);
            let voltages = flow::no_load_voltages(shared.clone());
            circuit = Arc::into_inner(shared)?;
            let (voltages, lu) =
                voltages.map_err(|error| self.report.error(*span, plain(error).into())).ok()?;
            ordering = Some(lu);
            for bus in circuit.topology.buses.iter_mut().filter(|bus| !bus.nodes.is_empty()) {
                let distance = |kv: &f64| (1.0 - abs(voltages[bus.nodes[0]]) * 1.732e-3 / kv).abs();
                let nearest = choices.iter().min_by(|a, b| distance(a).total_cmp(&distance(b)));
                bus.base_volts = nearest.map_or(0.0, |kv| kv * 1e3 / SQRT3);
            }
        } else {
            circuit.topology.buses.iter_mut().for_each(|bus| {
                bus.base_volts = self.deferred.base_volts.get(&bus.name).copied().unwrap_or(0.0)
            });
        }
        Some(Built { circuit, branches, ordering })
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
        let bases = self.deferred.bases.take();
        let Some(Built { mut circuit, ordering, .. }) = self.build(bases.as_ref(), true) else {
            return Err(Error::Input(self.report.diagnostics));
        };
        if circuit.head().is_empty() {
            return Err(Error::input("the circuit has no voltage source that is enabled and connected"));
        }
        circuit.first_tolerance =
            self.deferred.solve.map(|(_, tolerance)| tolerance).filter(|_| !circuit.controls.is_empty());
        for (name, position) in &self.deferred.positions {
            if let Some(&bus) = circuit.topology.bus_index.get(name) {
                circuit.topology.buses[bus].position = Some(*position);
            }
        }
        circuit.sources = self.report.sources;
        Ok(Imported { circuit, warnings: self.report.diagnostics, ordering })
    }
}

/// The message of an error, without the frame of a diagnostic.
fn plain(error: Error) -> String {
    match error {
        Error::Input(diagnostics) => diagnostics.into_iter().map(|diagnostic| diagnostic.message).collect(),
        other => other.to_string(),
    }
}
