//! The transformers, drops and loads that are put in, with typical impedances, and the script that does the same.

use std::fmt::Write;
use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use super::{Extended, PREFIX, Service, customer_bus, plain, rated_volts};
use crate::base::error::Result;
use crate::base::linalg::{C, Square, ZERO, abs, mean, median, quantile};
use crate::exports::{Meter, Phase};
use crate::grid::circuit::{
    Branch, BranchModel, Circuit, Connection, Device, GROUND, Law, LineRecord, LoadModel, Nameplate, Nodes,
    Port, Position, Transformer,
};
use crate::grid::flow::State;
use crate::readings::USUAL_KVAR_PER_KW;
use crate::with_feeder::calibration::script::{number, quoted, terminal};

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

/// The parts of a meter whose powers add up to the customer's.
fn with_power(parts: &[Meter]) -> impl Iterator<Item = &Meter> + Clone {
    let is_by_phase = parts.iter().any(|part| part.phase != Phase::Whole && !part.kw.is_empty());
    parts.iter().filter(move |part| !part.kw.is_empty() && is_by_phase == (part.phase != Phase::Whole))
}

fn peak_kva(customers: &[&[Meter]]) -> f64 {
    let meters = Vec::from_iter(customers.iter().flat_map(|parts| with_power(parts)));
    let steps = meters.iter().map(|meter| meter.kw.len()).max().unwrap_or(0);
    let total = |t: usize| abs(meters.iter().map(|meter| meter.power_or_zero(t)).sum());
    quantile((0..steps).map(total), SIZING_QUANTILE).max(0.0)
}

/// The line code of a drop with so many legs.
fn drop_code(legs: usize) -> String {
    format!("{PREFIX}{}", if legs == 1 { "drop" } else { "triplex" })
}

/// Its ohms. Two legs share their neutral, which is half of the way of each.
fn drop_ohms(legs: usize) -> Square {
    Square::from_fn(legs, |i, k| TYPICAL_DROP_OHMS * if i == k { 1.0 } else { 0.5 })
}

/// Adds a line of so many times the typical drop between two sets of nodes; gives the command that does the same.
fn add_line(circuit: &mut Circuit, name: &str, ends: [&[usize]; 2], length: f64) -> String {
    let (branch, legs) = (circuit.branches.len(), ends[0].len());
    let series = drop_ohms(legs).map(|ohms| ohms * length).inverse().unwrap_or_else(|| Square::zeros(legs));
    let connection = Connection { nodes: ends.concat().into(), terminals: 2, phases: legs };
    let model = BranchModel::Line { series, shunt: Square::zeros(legs) };
    circuit.add_branch(Branch { name: name.into(), connection, model }, Position::default());

    let code = drop_code(legs);
    circuit.line_records.push(LineRecord {
        branch,
        code: format!("linecode.{code}").into(),
        length,
        normal_amps: None,
    });
    let [near, far] = ends.map(|nodes| terminal(&circuit.topology, nodes.iter().copied()));
    format!("new {name} bus1={near} bus2={far} linecode={code} length={}\n", number(length))
}

/// Puts a span of secondary between some drops and their transformer, which lowers the voltage by this share for each kW.
/// Gives the commands that do the same.
pub(in crate::with_feeder::calibration) fn add_span(
    circuit: &mut Circuit,
    drops: &[usize],
    share_per_kw: f64,
) -> String {
    let secondary = circuit.branches[drops[0]].connection.nodes[0];
    let (volts, name) =
        (circuit.topology.bus_of(secondary).base_volts, format!("{PREFIX}pole_{}", circuit.branches.len()));
    let bus = circuit.topology.bus(&name);
    circuit.topology.buses[bus].base_volts = volts;
    let pole = circuit.topology.node(bus, 1);

    let length = share_per_kw * volts * volts / 1e3 / TYPICAL_DROP_OHMS.re;
    let mut edits = add_line(circuit, &format!("line.{name}"), [&[secondary], &[pole]], length);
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

    /// Gives the nodes of its secondary.
    fn add_transformer(&mut self, service: &Service<'_>) -> Nodes {
        let primary = self.circuit.topology.port_name(service.primary).replace('.', "x");
        let name = format!("{PREFIX}{}_{}v", plain(&primary), service.nominal_volts);
        let legs = 1..=1 + u32::from(service.has_centre_tap);
        let secondary = Nodes::from_iter(legs.map(|leg| self.node(&name, leg, service.nominal_volts)));

        // The second half runs from the neutral to its leg.
        let halves = [Port::to_ground(secondary[0])].into_iter();
        let halves = halves.chain(secondary.get(1).map(|&minus| Port { plus: GROUND, minus }));
        let windings = Vec::from_iter(
            [(service.primary, rated_volts(self.recorded, service.primary))]
                .into_iter()
                .chain(halves.map(|port| (port, service.nominal_volts))),
        );

        let peak = peak_kva(&service.customers);
        let kva = SIZES_KVA.into_iter().find(|&size| size >= peak).unwrap_or(peak);
        let nameplate = Nameplate::for_service(TYPICAL_IMPEDANCE, service.has_centre_tap, kva);
        self.write_transformer(&name, &windings, &nameplate);

        let volts = Vec::from_iter(windings.iter().map(|&(_, volts)| volts));
        let transformer = Transformer::for_service(&volts, nameplate, TYPICAL_CORE);
        let nodes = windings.iter().flat_map(|(port, _)| [port.plus, port.minus]).collect();
        let branch = Branch {
            name: format!("transformer.{name}").into(),
            connection: Connection { nodes, terminals: windings.len(), phases: 1 },
            model: BranchModel::Transformer(Box::new(transformer)),
        };
        self.circuit
            .add_branch(branch, Position { taps: smallvec![1.0; windings.len()], ..Position::default() });
        secondary
    }

    /// Each winding comes as its port and its volts.
    fn write_transformer(&mut self, name: &str, windings: &[(Port, f64)], nameplate: &Nameplate) {
        let percent =
            |shares: &[f64]| Vec::from_iter(shares.iter().map(|share| number(100.0 * share))).join(" ");
        let each =
            |word: &dyn Fn(&(Port, f64)) -> String| Vec::from_iter(windings.iter().map(word)).join(" ");
        let kva = nameplate.normal_kva;
        let command = format!(
            "new transformer.{name} phases=1 windings={} buses=[{}] kvs=[{}] kvas=[{}] normhkva={kva} %rs=[{}] \
             xscarray=[{}] %noloadloss={} %imag={}\n",
            windings.len(),
            each(&|own| self.terminal(own.0)),
            each(&|own| number(own.1 / 1e3)),
            each(&|_| kva.to_string()),
            percent(&nameplate.resistances),
            percent(&nameplate.reactances),
            percent(&[TYPICAL_CORE.re]),
            percent(&[TYPICAL_CORE.im]),
        );
        self.edits += &command;
    }

    /// Gives the nodes of the customer. One that reads only 120 V is taken to be on the first leg of a centre tap.
    fn add_drop(&mut self, secondary: &[usize], parts: &[Meter], nominal_volts: f64) -> SmallVec<[usize; 2]> {
        let has_one_leg = parts.len() == 1 && median(parts[0].volts.iter().copied()) < 1.5 * nominal_volts;
        let legs = if has_one_leg { &secondary[..1] } else { secondary };
        let first = if legs.len() > 1 { 1 } else { parts[0].phase.index().unwrap_or(0) as u32 + 1 };

        let bus = customer_bus(&parts[0].id);
        let customer =
            SmallVec::from_iter((first..).zip(legs).map(|(own, _)| self.node(&bus, own, nominal_volts)));
        let length = (TYPICAL_DROP_KVA / peak_kva(&[parts])).min(1.0);
        self.edits += &add_line(&mut self.circuit, &format!("line.{bus}_{first}"), [legs, &customer], length);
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
        let mean_power = |meter: &Meter| {
            let kw = mean(meter.kw.iter().copied());
            let kvar =
                if meter.kvar.is_empty() { USUAL_KVAR_PER_KW * kw } else { mean(meter.kvar.iter().copied()) };
            Some(C::new(kw, kvar) * 1e3).filter(|power| power.is_finite()).unwrap_or(ZERO)
        };

        for parts in &service.customers {
            let legs = self.add_drop(&secondary, parts, service.nominal_volts);
            let power = with_power(parts).map(mean_power).sum::<C>() / legs.len() as f64;
            for leg in legs {
                let name = self.circuit.topology.node_name(leg).replace('.', "_");
                self.add_load(&name, Port::to_ground(leg), power, service.nominal_volts);
            }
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

pub(super) fn extend(recorded: &State, services: &[Service<'_>]) -> Result<Extended> {
    let mut edits = String::from("\n! Services that the records lack\n");
    for legs in 1..=1 + usize::from(services.iter().any(|service| service.has_centre_tap)) {
        let (ohms, hertz) = (drop_ohms(legs), recorded.circuit().hertz);
        let [r, x, c] = [|z: C| z.re, |z: C| z.im, |_| 0.0].map(|part| {
            let row = |i: usize| Vec::from_iter((0..=i).map(|k| number(part(ohms[(i, k)])))).join(" ");
            Vec::from_iter((0..legs).map(row)).join(" | ")
        });
        let code = drop_code(legs);
        _ = writeln!(
            edits,
            "new linecode.{code} nphases={legs} basefreq={hertz} rmatrix=[{r}] xmatrix=[{x}] cmatrix=[{c}]"
        );
    }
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
