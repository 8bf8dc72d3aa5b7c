//! From objects to a circuit.

use std::sync::Arc;

use compact_str::format_compact;

use super::classes::{CLASSES, LoadShape};
use super::report::{Outcome, Span};
use super::script::Script;
use super::store::{Entry, Role};
use super::{SeriesMode, limits};
use crate::base::error::Error;
use crate::base::linalg::{Lu, SQRT3, abs};
use crate::grid::circuit::{
    Branch, BranchModel, Circuit, Connection, Control, Device, Follower, Nodes, Position, Resource,
    ScheduledPower, Shape,
};
use crate::grid::flow;

/// What a circuit is built for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    /// A snapshot in the middle of the script, for which nothing is refused yet.
    Interim,
    Snapshot,
    Series(SeriesMode),
}

#[derive(Clone, Copy)]
enum Part {
    Branch(usize),
    Device(usize),
    Control(usize),
}

/// What each object became.
#[derive(Clone)]
pub(super) struct Parts(Vec<Option<Part>>);

impl Parts {
    pub fn branch(&self, object: usize) -> Option<usize> {
        if let Some(Part::Branch(index)) = self.0[object] { Some(index) } else { None }
    }

    pub fn device(&self, object: usize) -> Option<usize> {
        if let Some(Part::Device(index)) = self.0[object] { Some(index) } else { None }
    }

    pub fn control(&self, object: usize) -> Option<usize> {
        if let Some(Part::Control(index)) = self.0[object] { Some(index) } else { None }
    }
}

/// A circuit as the script stands.
pub(super) struct Built {
    pub circuit: Circuit,
    pub parts: Parts,
    /// The factorization that found the voltage bases, if they were asked for.
    pub ordering: Option<Lu>,
}

/// The circuit so far, and the object being added to it.
pub(super) struct Builder<'a> {
    pub script: &'a mut Script,
    pub circuit: Circuit,
    pub index: usize,
    /// The mode of the time series that it is for.
    pub series: Option<SeriesMode>,
    parts: Parts,
    entries: usize,
    /// Whether what is not supported is refused.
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
        self.parts.0[self.index] = Some(Part::Branch(self.circuit.branches.len()));
        self.circuit.add_branch(branch, position);
        Ok(())
    }

    pub fn add_device(&mut self, device: Device) {
        self.parts.0[self.index] = Some(Part::Device(self.circuit.devices.len()));
        self.circuit.devices.push(device);
    }

    pub fn add_resource(&mut self, resource: Resource) {
        self.circuit.initial_state.resources.push(resource);
    }

    /// Adds a control, with what it remembers of earlier solutions.
    pub fn add_control(&mut self, mut control: impl Control) {
        if let Some(earlier) = self.script.deferred.controls.get(&self.index) {
            control.resume(&**earlier);
        }
        let controls = &mut self.circuit.initial_state.controls;
        self.parts.0[self.index] = Some(Part::Control(controls.len()));
        controls.push(Box::new(control));
    }

    /// Lets a device's power change in a time series.
    pub fn schedule(&mut self, power: ScheduledPower) {
        let changes = self.series.is_some() && (power.shape.is_some() || power.standby.is_some());
        self.circuit.schedule.powers.extend(changes.then_some(power));
    }

    /// The same for anything else.
    pub fn follow(&mut self, shape: Option<Arc<Shape>>, follower: Follower) {
        self.circuit
            .schedule
            .others
            .extend(shape.filter(|_| self.series.is_some()).map(|shape| (shape, follower)));
    }

    /// The branch that another object became, unless it is disabled or is no branch.
    pub fn branch_of(&self, index: usize) -> Option<(usize, &Branch)> {
        self.parts.branch(index).map(|branch| (branch, &self.circuit.branches[branch]))
    }

    /// The same for a load or a generator.
    pub fn device_of(&self, index: usize) -> Option<usize> {
        self.parts.device(index)
    }

    /// The same for the resource of a PV system or a battery.
    pub fn resource_of(&self, index: usize) -> Option<usize> {
        let device = self.parts.device(index)?;
        self.circuit.initial_state.resources.binary_search_by_key(&device, |resource| resource.device).ok()
    }

    /// The branch at whose terminal this control measures; none if the control is refused for it.
    pub fn watched_branch(&mut self, element: Option<usize>, terminal: usize) -> Outcome<Option<usize>> {
        match self.branch_of(element.ok_or("it needs an `element` to watch")?) {
            None => {
                self.unsupported("an `element` that is disabled, or is a load or a generator").map(|()| None)
            }
            Some((_, branch)) if terminal >= branch.connection.terminals => {
                Err(format!("{} has no such terminal", branch.name).into())
            }
            Some((index, _)) => Ok(Some(index)),
        }
    }
}

impl Script {
    /// A circuit with no element yet, but with its clock and its signals.
    fn empty_circuit(&mut self, series: Option<SeriesMode>) -> Outcome<Circuit> {
        let (settings, mut circuit) = (&self.settings, Circuit::default());
        (circuit.name, circuit.hertz) = (self.circuit_name.clone().unwrap_or_default(), settings.frequency);
        (circuit.controls_act, circuit.controls_wait) = settings.control_timing(series.is_some());
        (circuit.control_rounds, circuit.initial_state.moment) =
            (settings.control_rounds, settings.moment(series.is_some()));
        let Some(mode) = series else { return Ok(circuit) };

        let (is_yearly, schedule) = (mode == SeriesMode::Yearly, &mut circuit.schedule);
        schedule.normal_volts = settings.normal_volts;
        schedule.level_factor =
            settings.growth_factor() * if is_yearly { 1.0 } else { settings.load_multiplier };
        let price = settings.price_shape.filter(|_| mode != SeriesMode::Duty);
        schedule.level = LoadShape::read(self, Some(settings.level_shapes[usize::from(is_yearly)]))?;
        schedule.price = LoadShape::read(self, price)?;
        Ok(circuit)
    }

    pub fn build(&mut self, bases: Option<&(Span, Vec<f64>)>, purpose: Purpose) -> Option<Built> {
        if self.report.errors > 0 || self.circuit_name.is_none() {
            return None;
        }
        let (count, last) = (self.store.entries.len(), purpose != Purpose::Interim);
        let series = if let Purpose::Series(mode) = purpose { Some(mode) } else { None };
        let mut circuit =
            self.empty_circuit(series).map_err(|problem| self.report.error(Span::default(), problem)).ok()?;
        circuit.branches.reserve(count);
        circuit.topology.bus_index.reserve(count);
        let mut builder = Builder {
            script: self,
            circuit,
            index: 0,
            series,
            parts: Parts(vec![None; count]),
            entries: 0,
            last,
        };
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
        let Builder { mut circuit, parts, entries, .. } = builder;
        self.add_stale_loads(&mut circuit, &parts, purpose);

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
        Some(Built { circuit, parts, ordering })
    }
}

/// The message of an error, without the frame of a diagnostic.
fn plain(error: Error) -> String {
    match error {
        Error::Input(diagnostics) => diagnostics.into_iter().map(|diagnostic| diagnostic.message).collect(),
        other => other.to_string(),
    }
}
