//! Service transformers and drops that the script lacks, and customers that are recorded on the wrong transformer.

use std::collections::VecDeque;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::smallvec;

use super::SimulationOptions;
use super::departures::{Faults, chooser};
use crate::base::error::{Error, Result};
use crate::base::linalg::{C, Square, abs};
use crate::base::random::Random;
use crate::grid::circuit::{
    Branch, BranchModel, Circuit, Connection, Device, GROUND, Nameplate, Port, Position, Transformer, Winding,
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
    pub name: String,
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

fn new_node(circuit: &mut Circuit, bus: &str) -> usize {
    let index = circuit.topology.bus(bus);
    circuit.topology.buses[index].base_volts = SETTINGS.house_volts;
    circuit.topology.node(index, 1)
}

/// Gives the node of its secondary.
fn add_transformer(
    circuit: &mut Circuit,
    primary: Port,
    volts: f64,
    watts: f64,
    random: &mut Random,
) -> usize {
    let name = format!("simulated_service_{}", circuit.branches.len());
    let secondary = new_node(circuit, &name);
    let kva = SETTINGS.sizes_kva.into_iter().find(|kva| 1e3 * kva >= watts).unwrap_or(watts / 1e3);
    let [r, x] = [SETTINGS.impedance.re, SETTINGS.impedance.im]
        .map(|usual| usual * (SETTINGS.spread * random.normal()).exp());

    let winding =
        |volts| Winding { delta: false, volts, min_tap: 0.9, max_tap: 1.1, tap_step: 0.025, neutral: None };
    let transformer = Transformer {
        phases: 1,
        windings: [volts, SETTINGS.house_volts].map(winding).into(),
        leakage: Square::diagonal(1, 1e3 * kva / C::new(r, x)).in_series(),
        core: SETTINGS.core.conj() * 1e3 * kva,
        anti_float: 1e-3 * kva,
        delta_forward: true,
        is_auto: false,
        nameplate: Nameplate {
            resistances: smallvec![r / 2.0; 2],
            reactances: smallvec![x],
            normal_kva: kva,
        },
    };
    let connection = Connection {
        nodes: smallvec![primary.plus, primary.minus, secondary, GROUND],
        terminals: 2,
        phases: 1,
    };
    let model = BranchModel::Transformer(Box::new(transformer));
    let position = Position { taps: smallvec![1.0; 2], ..Position::default() };
    circuit.add_branch(Branch { name: format!("transformer.{name}").into(), connection, model }, position);
    secondary
}

/// Gives the port of its house.
fn add_drop(circuit: &mut Circuit, secondary: usize, random: &mut Random) -> Port {
    let name = format!("simulated_house_{}", circuit.branches.len());
    let house = new_node(circuit, &name);
    let ohms = SETTINGS.drop_ohms * (SETTINGS.spread * random.normal()).exp();

    let connection = Connection { nodes: smallvec![secondary, house], terminals: 2, phases: 1 };
    let model = BranchModel::Line { series: Square::diagonal(1, ohms.inv()), shunt: Square::zeros(1) };
    circuit
        .add_branch(Branch { name: format!("line.{name}").into(), connection, model }, Position::default());
    Port::to_ground(house)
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
    seed: u64,
) -> Vec<usize> {
    let (lumped, mut random) = (lumped_loads(state), Random::new(seed, "services", 0));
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
            let secondary = *secondaries
                .entry(key)
                .or_insert_with(|| add_transformer(circuit, primary, device.volts, watts[&key], &mut random));
            for _ in 0..count as usize {
                let (port, power) = (add_drop(circuit, secondary, &mut random), device.power / count);
                loads.push(Device {
                    ports: smallvec![port],
                    power,
                    volts: SETTINGS.house_volts,
                    ..device.clone()
                });
                houses.push((random.normal(), recorded.get(&key).copied().unwrap_or(primary), port));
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
    let first = customers.len();
    let meters = houses.into_iter().enumerate();
    customers.extend(meters.map(|(serial, (_, recorded, port))| Customer {
        name: format!("m{serial:05}"),
        recorded,
        port,
    }));
    (first..customers.len()).collect()
}

/// Records a share of some houses on the next transformer.
fn misrecord(
    circuit: &Circuit,
    customers: &mut [Customer],
    houses: &[usize],
    options: &SimulationOptions,
) -> Faults {
    let (neighbours, bus_of) = (neighbours(circuit), |port: Port| circuit.topology.nodes[port.plus].bus);
    let primaries =
        FxHashMap::from_iter(houses.iter().map(|&k| (bus_of(customers[k].recorded), customers[k].recorded)));

    let (mut chosen, mut faults) =
        (chooser(options.transformer_error, options.seed, "transformer"), Faults::new());
    for &house in houses.iter().filter(|_| chosen()) {
        let house = &mut customers[house];
        if let Some(&next) =
            outward(&neighbours, bus_of(house.recorded)).skip(1).find_map(|bus| primaries.get(&bus))
        {
            house.recorded = next;
            faults.push((ModelFault::Connection, house.name.clone()));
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
            faults.extend(meters().map(|own| (ModelFault::Connection, own.name.clone())));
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
        let houses = add_services(state, &mut circuit, customers, options.seed);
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
