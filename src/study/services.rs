//! Service transformers and drops that the script lacks, and customers that are recorded on the wrong transformer.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::smallvec;

use super::SimulationOptions;
use super::departures::{Faults, chooser};
use crate::base::error::{Error, Result};
use crate::base::linalg::{C, Square, abs};
use crate::base::random::Random;
use crate::exports::Phase;
use crate::grid::circuit::{
    Branch, BranchModel, Circuit, Connection, Device, GROUND, Nameplate, Nodes, Port, Position, Transformer,
};
use crate::grid::flow::State;
use crate::readings::faults::ModelFault;
use crate::with_feeder::calibration::PRIMARY_VOLTS;

/// These describe the simulation alone; no estimator knows them.
struct Settings {
    /// A primary port with up to so many watts of load feeds houses. A larger one is a single customer.
    most_watts: f64,
    house_watts: f64,
    house_volts: f64,
    sizes_kva: [f64; 6],
    /// Per unit on a transformer's own kVA.
    impedance: C,
    core: C,
    /// Of a drop of usual length, out and back.
    drop_ohms: C,
    /// The log-normal spread of a transformer's R and X, and of a drop's length.
    spread: f64,
}

const SETTINGS: Settings = Settings {
    most_watts: 80e3,
    house_watts: 5e3,
    house_volts: 240.0,
    sizes_kva: [15.0, 25.0, 37.5, 50.0, 75.0, 100.0],
    impedance: C::new(0.012, 0.02),
    core: C::new(0.002, 0.005),
    drop_ohms: C::new(0.028, 0.006),
    spread: 0.25,
};

/// A simulated meter.
#[derive(Clone)]
pub(super) struct Customer {
    pub id: String,
    /// Its leg, if it reads two.
    pub phase: Phase,
    /// Where the records have it, and where it is. They differ for a house that the script lacks, and on a wrong phase.
    pub recorded: Port,
    pub port: Port,
}

/// For each bus, those that a branch joins it to.
fn neighbours(circuit: &Circuit) -> Vec<Vec<usize>> {
    let mut neighbours = vec![Vec::new(); circuit.topology.buses.len()];
    for branch in circuit.branches.iter().filter(|branch| branch.connection.terminals > 1) {
        if let [Some(near), Some(far)] = [0, 1].map(|terminal| bus_at(circuit, branch, terminal))
            && near != far
        {
            neighbours[near].push(far);
            neighbours[far].push(near);
        }
    }
    neighbours
}

fn bus_at(circuit: &Circuit, branch: &Branch, terminal: usize) -> Option<usize> {
    branch.connection.terminal(terminal).iter().find_map(|&node| Some(circuit.topology.nodes.get(node)?.bus))
}

/// Every bus that can be reached from one, those the fewest branches away first.
fn outward(neighbours: &[Vec<usize>], start: usize) -> impl Iterator<Item = usize> {
    let (mut queue, mut seen) = (VecDeque::from([start]), FxHashSet::from_iter([start]));
    std::iter::from_fn(move || {
        let bus = queue.pop_front()?;
        queue.extend(neighbours[bus].iter().filter(|&&next| seen.insert(next)));
        Some(bus)
    })
}

/// A bus with one leg at the houses' voltage, or two at half of it.
fn new_bus(circuit: &mut Circuit, name: &str, legs: usize) -> Nodes {
    let bus = circuit.topology.bus(name);
    circuit.topology.buses[bus].base_volts = SETTINGS.house_volts / legs as f64;
    (1..=legs as u32).map(|leg| circuit.topology.node(bus, leg)).collect()
}

/// Gives the legs of its secondary. Two have a centre tap between them.
fn add_transformer(
    circuit: &mut Circuit,
    (primary, volts): (Port, f64),
    watts: f64,
    legs: usize,
    random: &mut Random,
) -> Nodes {
    let name = format!("simulated_service_{}", circuit.branches.len());
    let secondary = new_bus(circuit, &name, legs);
    let kva = SETTINGS.sizes_kva.into_iter().find(|kva| 1e3 * kva >= watts).unwrap_or(watts / 1e3);
    let [r, x] = [SETTINGS.impedance.re, SETTINGS.impedance.im]
        .map(|usual| usual * (SETTINGS.spread * random.normal()).exp());

    let ends = match secondary[..] {
        [first, second] => vec![first, GROUND, GROUND, second],
        _ => vec![secondary[0], GROUND],
    };
    let windings = [volts].into_iter().chain(vec![SETTINGS.house_volts / legs as f64; legs]);
    let windings = Vec::from_iter(windings);
    let transformer = Transformer::for_service(
        &windings,
        Nameplate::for_service(C::new(r, x), legs > 1, kva),
        SETTINGS.core,
    );

    let nodes = [primary.plus, primary.minus].into_iter().chain(ends).collect();
    let branch = Branch {
        name: format!("transformer.{name}").into(),
        connection: Connection { nodes, terminals: windings.len(), phases: 1 },
        model: BranchModel::Transformer(Box::new(transformer)),
    };
    circuit.add_branch(branch, Position { taps: smallvec![1.0; windings.len()], ..Position::default() });
    secondary
}

/// Gives the ports of its house. Two legs share their neutral, which is half of the way of each.
fn add_drop(circuit: &mut Circuit, secondary: &[usize], random: &mut Random) -> Vec<Port> {
    let (name, legs) = (format!("simulated_house_{}", circuit.branches.len()), secondary.len());
    let house = new_bus(circuit, &name, legs);
    let siemens = (SETTINGS.drop_ohms * (SETTINGS.spread * random.normal()).exp()).inv();

    // The inverse of [1 ½; ½ 1] is [4 -2; -2 4] / 3.
    let share = |i: usize, k: usize| if i == k { 4.0 / 3.0 } else { -2.0 / 3.0 };
    let series = Square::from_fn(legs, |i, k| if legs == 1 { siemens } else { siemens * share(i, k) });

    let connection = Connection { nodes: [secondary, &house].concat().into(), terminals: 2, phases: legs };
    let model = BranchModel::Line { series, shunt: Square::zeros(legs) };
    circuit
        .add_branch(Branch { name: format!("line.{name}").into(), connection, model }, Position::default());
    house.into_iter().map(Port::to_ground).collect()
}

/// The devices that stand for houses on the primary.
fn lumped_loads(state: &State) -> Vec<usize> {
    let devices = &state.circuit().devices;
    let mut watts = FxHashMap::<Port, f64>::default();
    for device in devices {
        let is_load = device.name.starts_with("load.") && device.coupling.is_none() && device.power.re > 0.0;
        let own = if is_load { device.power.re } else { f64::INFINITY };
        device.ports.iter().for_each(|port| *watts.entry(port.unsigned()).or_default() += own);
    }
    let feeds_houses = |port: &Port| {
        watts[&port.unsigned()] <= SETTINGS.most_watts && abs(port.across(&state.voltages)) > PRIMARY_VOLTS
    };
    (0..devices.len()).filter(|&index| devices[index].ports.iter().all(feeds_houses)).collect()
}

/// Puts a transformer and houses in the place of each lumped load, and their meters in the place of its own.
/// Gives the houses' places among the customers.
fn add_services(
    state: &State,
    circuit: &mut Circuit,
    customers: &mut Vec<Customer>,
    options: &SimulationOptions,
) -> Vec<Range<usize>> {
    let (lumped, mut random) = (lumped_loads(state), Random::new(options.seed, "services", 0));
    let legs = 1 + usize::from(options.centre_taps);
    let recorded = FxHashMap::from_iter(customers.iter().map(|own| (own.port.unsigned(), own.recorded)));
    let mut watts = FxHashMap::<Port, f64>::default();
    for device in lumped.iter().map(|&index| &state.circuit().devices[index]) {
        device.ports.iter().for_each(|port| *watts.entry(port.unsigned()).or_default() += device.power.re);
    }

    let (mut secondaries, mut houses) = (FxHashMap::default(), Vec::new());
    for index in lumped {
        let device = &state.circuit().devices[index];
        let (count, mut loads) = ((device.power.re / SETTINGS.house_watts).round().max(1.0), Vec::new());
        for &primary in &device.ports {
            let key = primary.unsigned();
            let secondary = secondaries.entry(key).or_insert_with(|| {
                add_transformer(circuit, (primary, device.volts), watts[&key], legs, &mut random)
            });
            for _ in 0..count as usize {
                let ports = add_drop(circuit, secondary, &mut random);
                loads.extend(ports.iter().map(|&port| Device {
                    ports: smallvec![port],
                    power: device.power / count / legs as f64,
                    volts: SETTINGS.house_volts / legs as f64,
                    ..device.clone()
                }));
                houses.push((random.normal(), recorded.get(&key).copied().unwrap_or(primary), ports));
            }
        }

        // The other devices keep their indices.
        circuit.devices.extend(loads);
        circuit.devices.swap_remove(index);
    }

    let loaded =
        FxHashSet::from_iter(circuit.devices.iter().flat_map(|own| &own.ports).map(|port| port.unsigned()));
    customers.retain(|own| loaded.contains(&own.port.unsigned()));

    // Their serial numbers say nothing of where they are.
    houses.sort_by(|a, b| a.0.total_cmp(&b.0));
    let add_meter = |(serial, (_, recorded, ports)): (usize, (f64, Port, Vec<Port>))| {
        customers.extend(ports.into_iter().enumerate().map(|(leg, port)| Customer {
            id: format!("m{serial:05}"),
            phase: if legs > 1 { Phase::One(leg) } else { Phase::Whole },
            recorded,
            port,
        }));
        customers.len() - legs..customers.len()
    };
    houses.into_iter().enumerate().map(add_meter).collect()
}

/// Records a share of some houses on the next transformer.
fn misrecord(
    circuit: &Circuit,
    customers: &mut [Customer],
    houses: &[Range<usize>],
    options: &SimulationOptions,
) -> Faults {
    let (neighbours, bus_of) = (neighbours(circuit), |port: Port| circuit.topology.nodes[port.plus].bus);
    let recorded = houses.iter().map(|house| customers[house.start].recorded);
    let primaries = FxHashMap::from_iter(recorded.map(|port| (bus_of(port), port)));

    let (mut chosen, mut faults) =
        (chooser(options.transformer_error, options.seed, "transformer"), Faults::new());
    for house in houses.iter().filter(|_| chosen()) {
        let legs = &mut customers[house.clone()];
        if let Some(&next) =
            outward(&neighbours, bus_of(legs[0].recorded)).skip(1).find_map(|bus| primaries.get(&bus))
        {
            legs.iter_mut().for_each(|leg| leg.recorded = next);
            faults.push((ModelFault::Connection, legs[0].id.clone()));
        }
    }
    faults
}

/// Hangs a share of the script's own drops on the next transformer of their kind.
fn move_drops(
    recorded: &Circuit,
    circuit: &mut Circuit,
    customers: &[Customer],
    options: &SimulationOptions,
) -> Faults {
    let (neighbours, topology) = (neighbours(recorded), &recorded.topology);
    let is_service = |branch: &&Branch| {
        branch
            .transformer()
            .is_some_and(|own| own.windings.last().is_some_and(|last| last.volts <= PRIMARY_VOLTS))
    };
    let secondaries = FxHashSet::from_iter(
        recorded.branches.iter().filter(is_service).filter_map(|own| bus_at(recorded, own, 1)),
    );

    let (mut chosen, mut faults) =
        (chooser(options.transformer_error, options.seed, "transformer"), Faults::new());
    for (index, line) in
        recorded.branches.iter().enumerate().filter(|(_, own)| matches!(own.model, BranchModel::Line { .. }))
    {
        let [Some(near), Some(far)] = [0, 1].map(|terminal| bus_at(recorded, line, terminal)) else {
            continue;
        };
        let meters = || customers.iter().filter(|own| topology.nodes[own.port.plus].bus == far);
        let is_low = topology.buses[far].base().is_some_and(|base| base <= PRIMARY_VOLTS);
        if !(is_low && neighbours[far].len() == 1 && meters().next().is_some() && chosen()) {
            continue;
        }

        let same_nodes_at = |bus: usize| -> Option<Vec<usize>> {
            let same = |&node: &usize| {
                topology.nodes.get(node).map_or(Some(GROUND), |own| topology.find_node(bus, own.number))
            };
            let is_alike = topology.buses[bus].base() == topology.buses[near].base();
            line.connection.terminal(0).iter().map(same).collect::<Option<_>>().filter(|_| is_alike)
        };
        let mut others = outward(&neighbours, near).filter(|bus| secondaries.contains(bus)).skip(1);
        if let Some(nodes) = others.find_map(same_nodes_at) {
            circuit.branches[index].connection.nodes[..nodes.len()].copy_from_slice(&nodes);
            faults.extend(meters().map(|own| (ModelFault::Connection, own.id.clone())));
        }
    }
    faults
}

/// The feeder with its true services; none if those are as recorded. The `customers` become those that it has.
pub(super) fn true_services(
    state: &State,
    customers: &mut Vec<Customer>,
    options: &SimulationOptions,
) -> Result<Option<(State, Faults)>> {
    if !options.services && options.transformer_error == 0.0 {
        return Ok(None);
    }
    let mut circuit =
        Circuit { controls_act: options.controls && state.circuit().controls_act, ..state.frozen() };
    let mut faults = move_drops(state.circuit(), &mut circuit, customers, options);

    if options.services {
        let houses = add_services(state, &mut circuit, customers, options);
        if houses.is_empty() || !circuit.held.is_empty() {
            return Err(Error::input(
                "`services` needs a feeder with loads of up to 80 kW on its primary, and this has none",
            ));
        }
        faults.extend(misrecord(state.circuit(), customers, &houses, options));
    } else if faults.is_empty() {
        return Err(Error::input(
            "`transformer-error` moves no customer: raise it, or add `services` if the script has no drops behind two like transformers",
        ));
    }
    Ok(Some((State::solve(Arc::new(circuit), None)?, faults)))
}
