//! Service transformers and drops that the records lack.
//!
//! Most utility models end at the primary, and the map gives each customer's transformer by its primary port. Where
//! such a meter reads a service voltage, a transformer and a drop of typical impedances are put in for the search to
//! fit, and the script's lumped load is shared among the customers.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::ops::Range;
use std::sync::Arc;

use smallvec::smallvec;

use super::connections::PRIMARY_VOLTS;
use super::script::{number, quoted, terminal};
use crate::base::error::Result;
use crate::base::linalg::{C, SQRT3, Square, ZERO, abs, mean, median, quantile};
use crate::base::text::counted;
use crate::exports::{Audit, Meter};
use crate::grid::circuit::{
    Branch, BranchModel, Circuit, Connection, Device, GROUND, Law, LineRecord, LoadModel, Nameplate, Port,
    Position, Topology, Transformer, Winding,
};
use crate::grid::flow::State;
use crate::readings::{CleanReadings, USUAL_KVAR_PER_KW};
use crate::with_feeder::placement::Placements;

/// How the names of all that is added begin.
const PREFIX: &str = "added_service_";

/// The volts of services, and those that a voltage transformer gives a primary meter.
const SERVICE_VOLTS: Range<f64> = 90.0..700.0;
const INSTRUMENT_VOLTS: Range<f64> = 90.0..150.0;

/// Nominal service voltages, at 60 Hz and at 50.
const AMERICAN_VOLTS: [f64; 7] = [120.0, 208.0, 240.0, 277.0, 347.0, 480.0, 600.0];
const EUROPEAN_VOLTS: [f64; 4] = [127.0, 230.0, 400.0, 690.0];

/// Customers of one transformer lie within this factor of each other. The nearest nominal voltages differ by 1.15.
const LEVEL_RATIO: f64 = 1.1;

/// The standard sizes of one-phase distribution transformers.
const SIZES_KVA: [f64; 10] = [10.0, 15.0, 25.0, 37.5, 50.0, 75.0, 100.0, 167.0, 250.0, 500.0];

/// A transformer is taken to be sized for the load that it passes this share of the time.
const SIZING_QUANTILE: f64 = 0.99;

/// Per unit on a transformer's own kVA: its series impedance, and its core's loss and magnetizing current.
const TYPICAL_IMPEDANCE: C = C::new(0.013, 0.018);
const TYPICAL_CORE: C = C::new(0.0025, 0.005);

/// Thirty metres of 1/0 aluminium, out and back, which serve about so many kVA. A larger customer has more copper.
const TYPICAL_DROP_OHMS: C = C::new(0.033, 0.006);
const TYPICAL_DROP_KVA: f64 = 25.0;

/// A feeder with services put in or moved.
pub(crate) struct Extended {
    pub state: State,
    /// The OpenDSS commands that do the same.
    pub edits: String,
}

/// Whether an element is one that was put in, so that its impedance is no record.
pub(crate) fn is_added(element: &str) -> bool {
    element.split_once('.').is_some_and(|(_, name)| name.starts_with(PREFIX))
}

/// A user's name as a word that any script takes.
fn plain(name: &str) -> String {
    let letter =
        |c: char| if c.is_ascii_alphanumeric() { c.to_string() } else { format!("_{:x}_", c as u32) };
    name.to_lowercase().chars().map(letter).collect()
}

fn customer_bus(id: &str) -> String {
    format!("{PREFIX}at_{}", plain(id))
}

/// The bus that was put in for a meter, if one was.
pub(crate) fn bus_of_meter(topology: &Topology, id: &str) -> Option<String> {
    Some(customer_bus(id)).filter(|bus| topology.bus_index.contains_key(bus.as_str()))
}

/// The customers of one transformer.
struct Service<'a> {
    primary: Port,
    nominal_volts: f64,
    meters: Vec<&'a Meter>,
}

fn peak_kva(meters: &[&Meter]) -> f64 {
    let steps = meters.iter().map(|meter| meter.kw.len()).max().unwrap_or(0);
    let total = |t: usize| abs(meters.iter().map(|meter| meter.power_or_zero(t)).sum());
    quantile((0..steps).map(total), SIZING_QUANTILE).max(0.0)
}

/// A port's volts at its bus's base.
fn rated_volts(state: &State, port: Port) -> f64 {
    let solved = abs(port.across(&state.voltages));
    let Some(base) = state.topology().bus_of(port.plus).base() else { return solved };
    if solved > base * SQRT3.sqrt() { base * SQRT3 } else { base }
}

/// The meters that read a service voltage on a primary port, by their transformer.
fn find<'a>(state: &State, meters: &'a [Meter], placements: &Placements) -> Vec<Service<'a>> {
    let mut on_ports = BTreeMap::<Port, Vec<&Meter>>::new();
    for (meter, placement) in meters.iter().zip(&placements.meters) {
        let is_customer = !placement.on_source_bus && !placement.injections.is_empty();
        let is_primary = |port: &Port| abs(port.across(&state.voltages)) > PRIMARY_VOLTS;
        if let Some(port) = placement.single_port().filter(|port| is_customer && is_primary(port)) {
            on_ports.entry(port).or_default().push(meter);
        }
    }

    let standard = if state.circuit().hertz > 55.0 { &AMERICAN_VOLTS[..] } else { &EUROPEAN_VOLTS[..] };
    let mut services = Vec::new();
    for (primary, on_port) in on_ports {
        // Regulators may hold the primary well above its rating, and the end of a long drop sags. So what counts is the
        // usual voltage of the neighbours on the same level, as it would be on a primary at its rating.
        let per_unit = abs(primary.across(&state.voltages)) / rated_volts(state, primary);
        let usual = Vec::from_iter(on_port.iter().map(|meter| median(meter.volts.iter().copied())));
        let nominal_of = |own: &f64| {
            let volts =
                median(usual.iter().copied().filter(|other| (other / own).ln().abs() < LEVEL_RATIO.ln()))
                    / per_unit;
            let is_primary_meter = on_port.len() == 1 && INSTRUMENT_VOLTS.contains(&volts);
            let distance = |nominal: &f64| (volts / nominal).ln().abs();
            let nearest = standard.iter().copied().min_by(|a, b| distance(a).total_cmp(&distance(b)));
            nearest.filter(|_| SERVICE_VOLTS.contains(&volts) && !is_primary_meter)
        };

        // A meter that reads no voltage goes with its neighbours.
        let nominals = Vec::from_iter(usual.iter().map(nominal_of));
        let of_neighbours = nominals.iter().flatten().next().copied();
        let nominal = |k: usize| if on_port[k].volts.is_empty() { of_neighbours } else { nominals[k] };
        for &nominal_volts in standard {
            let own = (0..on_port.len()).filter(|&k| nominal(k) == Some(nominal_volts));
            let meters = Vec::from_iter(own.map(|k| on_port[k]));
            services.extend((!meters.is_empty()).then_some(Service { primary, nominal_volts, meters }));
        }
    }
    services
}

/// Adds a line of so many times the typical drop between two nodes; gives the command that does the same.
fn add_line(circuit: &mut Circuit, name: &str, nodes: [usize; 2], length: f64) -> String {
    let (branch, code) = (circuit.branches.len(), format!("linecode.{PREFIX}drop").into());
    let series = Square::diagonal(1, (TYPICAL_DROP_OHMS * length).inv());
    let connection = Connection { nodes: nodes.into_iter().collect(), terminals: 2, phases: 1 };
    let model = BranchModel::Line { series, shunt: Square::zeros(1) };
    circuit.add_branch(Branch { name: name.into(), connection, model }, Position::default());
    circuit.line_records.push(LineRecord { branch, code, length, normal_amps: None });

    let [near, far] = nodes.map(|node| circuit.topology.node_name(node));
    format!("new {name} bus1={near} bus2={far} linecode={PREFIX}drop length={}\n", number(length))
}

/// Puts a span of secondary between some drops and their transformer, which lowers the voltage by this share for each kW.
/// Gives the commands that do the same.
pub(super) fn add_span(circuit: &mut Circuit, drops: &[usize], share_per_kw: f64) -> String {
    let secondary = circuit.branches[drops[0]].connection.nodes[0];
    let (volts, name) =
        (circuit.topology.bus_of(secondary).base_volts, format!("{PREFIX}pole_{}", circuit.branches.len()));
    let bus = circuit.topology.bus(&name);
    circuit.topology.buses[bus].base_volts = volts;
    let pole = circuit.topology.node(bus, 1);

    let length = share_per_kw * volts * volts / 1e3 / TYPICAL_DROP_OHMS.re;
    let mut edits = add_line(circuit, &format!("line.{name}"), [secondary, pole], length);
    for &drop in drops {
        circuit.branches[drop].connection.nodes[0] = pole;
        _ = writeln!(edits, "edit {} bus1={name}.1", circuit.branches[drop].name);
    }
    edits + &format!("makebuslist\nsetkvbase bus={name} kvln={}\n", number(volts / 1e3))
}

/// Builds a circuit and its script side by side.
struct Builder<'a> {
    recorded: &'a State,
    circuit: Circuit,
    edits: String,
}

impl Builder<'_> {
    fn node(&mut self, bus: &str, number: u32, base_volts: f64) -> usize {
        let index = self.circuit.topology.bus(bus);
        self.circuit.topology.buses[index].base_volts = base_volts;
        self.circuit.topology.node(index, number)
    }

    fn terminal(&self, port: Port) -> String {
        terminal(&self.circuit.topology, [port.plus, port.minus].into_iter())
    }

    /// Gives the node of its secondary.
    fn add_transformer(&mut self, service: &Service<'_>) -> usize {
        let primary = self.circuit.topology.port_name(service.primary).replace('.', "x");
        let name = format!("{PREFIX}{}_{}v", plain(&primary), service.nominal_volts);
        let secondary = self.node(&name, 1, service.nominal_volts);

        let peak = peak_kva(&service.meters);
        let kva = SIZES_KVA.into_iter().find(|&size| size >= peak).unwrap_or(peak);
        let volts = [rated_volts(self.recorded, service.primary), service.nominal_volts];
        let winding = |volts| Winding {
            delta: false,
            volts,
            min_tap: 0.9,
            max_tap: 1.1,
            tap_step: 0.2 / 32.0,
            neutral: None,
        };
        let transformer = Transformer {
            phases: 1,
            windings: volts.map(winding).into(),
            leakage: Square::diagonal(1, 1e3 * kva / TYPICAL_IMPEDANCE).in_series(),
            core: TYPICAL_CORE.conj() * 1e3 * kva,
            anti_float: 1e-3 * kva,
            delta_forward: true,
            is_auto: false,
            nameplate: Nameplate {
                resistances: smallvec![TYPICAL_IMPEDANCE.re / 2.0; 2],
                reactances: smallvec![TYPICAL_IMPEDANCE.im],
                normal_kva: kva,
            },
        };

        let nodes = smallvec![service.primary.plus, service.primary.minus, secondary, GROUND];
        let branch = Branch {
            name: format!("transformer.{name}").into(),
            connection: Connection { nodes, terminals: 2, phases: 1 },
            model: BranchModel::Transformer(Box::new(transformer)),
        };
        self.circuit.add_branch(branch, Position { taps: smallvec![1.0; 2], ..Position::default() });

        let [impedance, core] =
            [TYPICAL_IMPEDANCE, TYPICAL_CORE].map(|own| [own.re, own.im].map(|x| number(100.0 * x)));
        _ = writeln!(
            self.edits,
            "new transformer.{name} phases=1 buses=[{} {name}.1.0] kvs=[{} {}] kvas=[{kva} {kva}] normhkva={kva} \
             %loadloss={} xhl={} %noloadloss={} %imag={}",
            self.terminal(service.primary),
            number(volts[0] / 1e3),
            number(volts[1] / 1e3),
            impedance[0],
            impedance[1],
            core[0],
            core[1],
        );
        secondary
    }

    /// Gives the node of the customer.
    fn add_drop(&mut self, secondary: usize, meter: &Meter, nominal_volts: f64) -> usize {
        let (bus, phase) = (customer_bus(&meter.id), meter.phase.index().unwrap_or(0) as u32 + 1);
        let (customer, name) = (self.node(&bus, phase, nominal_volts), format!("line.{bus}_{phase}"));
        let length = (TYPICAL_DROP_KVA / peak_kva(&[meter])).min(1.0);

        self.edits += &add_line(&mut self.circuit, &name, [secondary, customer], length);
        customer
    }

    fn add_load(&mut self, name: &str, port: Port, power: C, volts: f64) {
        self.circuit.devices.push(Device {
            name: format!("load.{name}").into(),
            generates: false,
            ports: smallvec![port],
            power,
            volts,
            law: Law { model: LoadModel::Power, low: 0.5, min: 0.8, max: 1.2, impedance_scale: 1.0 },
            coupling: None,
            hold: None,
            shape: None,
        });
        let [kv, kw, kvar] = [volts, power.re, power.im].map(|x| number(x / 1e3));
        let bus = self.terminal(port);
        _ = writeln!(
            self.edits,
            "new load.{name} phases=1 bus1={bus} kv={kv} kw={kw} kvar={kvar} status=fixed vminpu=0.8 vmaxpu=1.2"
        );
    }

    /// Each customer's load is its mean reading.
    fn add_service(&mut self, service: &Service<'_>) {
        let secondary = self.add_transformer(service);
        for meter in &service.meters {
            let customer = self.add_drop(secondary, meter, service.nominal_volts);
            let kw = mean(meter.kw.iter().copied());
            let kvar =
                if meter.kvar.is_empty() { USUAL_KVAR_PER_KW * kw } else { mean(meter.kvar.iter().copied()) };

            let name = self.circuit.topology.node_name(customer).replace('.', "_");
            let power = Some(C::new(kw, kvar) * 1e3).filter(|power| power.is_finite()).unwrap_or(ZERO);
            self.add_load(&name, Port::to_ground(customer), power, service.nominal_volts);
        }
    }

    /// Takes out the lumped loads on ports that are now served. Their other phases stay, as loads of their own.
    fn remove_lumped_loads(&mut self, services: &[Service<'_>]) {
        let served =
            rustc_hash::FxHashSet::from_iter(services.iter().map(|service| service.primary.unsigned()));
        let is_served = |port: &Port| served.contains(&port.unsigned());
        let is_lumped =
            |device: &Device| device.name.starts_with("load.") && device.ports.iter().any(is_served);

        let recorded = &self.recorded.circuit().devices;
        self.circuit.devices.retain(|device| !is_lumped(device));
        for resource in &mut self.circuit.initial_state.resources {
            resource.device -= recorded[..resource.device].iter().filter(|device| is_lumped(device)).count();
        }

        for device in recorded.iter().filter(|device| is_lumped(device)) {
            _ = writeln!(self.edits, "disable {}", quoted(&device.name));
            for (k, &port) in device.ports.iter().enumerate().filter(|(_, port)| !is_served(port)) {
                self.add_load(
                    &format!("{PREFIX}{}_{k}", plain(&device.name)),
                    port,
                    device.power,
                    device.volts,
                );
            }
        }
    }
}

fn extend(recorded: &State, services: &[Service<'_>]) -> Result<Extended> {
    let C { re, im } = TYPICAL_DROP_OHMS;
    let edits = format!(
        "\n! Services that the records lack\n\
         new linecode.{PREFIX}drop nphases=1 basefreq={} rmatrix=[{re}] xmatrix=[{im}] cmatrix=[0]\n",
        recorded.circuit().hertz
    );
    let mut builder = Builder { recorded, circuit: recorded.frozen(), edits };
    builder.remove_lumped_loads(services);
    services.iter().for_each(|service| builder.add_service(service));

    let Builder { circuit, mut edits, .. } = builder;
    edits += "makebuslist\n";
    for bus in &circuit.topology.buses[recorded.topology().buses.len()..] {
        _ = writeln!(edits, "setkvbase bus={} kvln={}", bus.name, number(bus.base_volts / 1e3));
    }
    Ok(Extended { state: State::solve(Arc::new(circuit), None)?, edits })
}

/// Puts in the services that these readings show to be missing, if there are any, and moves their meters there.
pub(super) fn add_missing(
    state: &State,
    readings: &mut CleanReadings,
    audit: &mut Audit,
) -> Result<Option<Extended>> {
    let move_meters = |state: &State, readings: &mut CleanReadings| {
        for meter in readings.meters_mut() {
            bus_of_meter(state.topology(), &meter.id).into_iter().for_each(|bus| meter.entry.at = bus);
        }
    };
    move_meters(state, readings);

    let placements = Placements::new(state, readings.meters(), &mut Audit::default())?;
    let services = find(state, readings.meters(), &placements);
    if services.is_empty() {
        return Ok(None);
    }

    audit.note(format!(
        "the script ends at the primary, so {} and the drops of {} are put in, with no phase shift and with \
         impedances that are fitted from typical ones; the angles are those at the customers",
        counted(services.len(), "service transformer"),
        counted(services.iter().map(|service| service.meters.len()).sum(), "meter"),
    ));
    let extended = extend(state, &services)?;
    move_meters(&extended.state, readings);
    Ok(Some(extended))
}
