//! What exact meters read, and the true angles at their ports, for a solved time step.

use rustc_hash::FxHashMap;

use crate::base::error::Result;
use crate::base::linalg::{C, ZERO, abs, wrapped};
use crate::grid::circuit::{BranchAt, Circuit, GROUND, Port};
use crate::grid::flow::{Demand, State};
use crate::grid::network::{NoLoad, Reduced};

pub(super) struct Observation {
    pub volts: f64,
    pub kva: C,
    pub angle_deg: f64,
    pub shift_deg: f64,
}

const WITHOUT_SUPPLY: Observation =
    Observation { volts: 0.0, kva: ZERO, angle_deg: f64::NAN, shift_deg: f64::NAN };

pub(super) struct Observer<'a> {
    live: &'a [bool],
    circuit: &'a Circuit,
    /// Those that were asked for, and then the head's phases.
    pub ports: Vec<Port>,
    /// For each port of each device, the meter that reads its power.
    meters: Vec<Vec<Option<usize>>>,
    /// The source, if the last ports are its phases and have no device of their own.
    pub supply: Option<BranchAt<'a>>,
    no_load: NoLoad,
    no_load_angles: Vec<f64>,
}

impl<'a> Observer<'a> {
    pub fn new(state: &'a State, mut ports: Vec<Port>) -> Result<Self> {
        let circuit = state.circuit();
        let meter_on: FxHashMap<Port, usize> = ports.iter().map(|port| port.unsigned()).zip(0..).collect();
        let meters = circuit
            .devices
            .iter()
            .map(|device| device.ports.iter().map(|port| meter_on.get(&port.unsigned()).copied()).collect())
            .collect();
        let is_bare = circuit.head().into_iter().all(|node| !meter_on.contains_key(&Port::to_ground(node)));
        let source = circuit.branches.iter().position(|branch| branch.is_source());
        let supply = source.filter(|_| is_bare).map(|source| state.network.branch(source));
        ports.extend(
            circuit.head().into_iter().map(Port::to_ground).filter(|port| !meter_on.contains_key(port)),
        );

        let reduced = Reduced::new(&state.network, ports.iter().flat_map(|port| [port.plus, port.minus]));
        let no_load = NoLoad::new(&state.network, &reduced)?;
        let no_load_angles =
            ports.iter().map(|&port| reduced.port(port).across(&no_load.voltages).arg()).collect();
        Ok(Self { live: &state.network.live, circuit, ports, meters, supply, no_load, no_load_angles })
    }

    /// The nodes whose voltages it needs.
    pub fn nodes(&self) -> impl Iterator<Item = usize> {
        self.ports.iter().flat_map(|port| [port.plus, port.minus])
    }

    /// One for each port.
    pub fn observe(&self, demand: &Demand, voltages: &[C]) -> Vec<Observation> {
        let mut powers = vec![ZERO; self.ports.len()];
        for ((device, &power), meters) in self.circuit.devices.iter().zip(&demand.powers).zip(&self.meters) {
            for (k, meter) in meters.iter().enumerate().filter_map(|(k, meter)| Some((k, (*meter)?))) {
                powers[meter] +=
                    device.ports[k].across(voltages) * device.current(k, power, voltages).conj() / 1e3;
            }
        }

        if let Some(source) = &self.supply {
            // The source's current is `Y u - i`, and its Norton current `i` moves with its voltage.
            let conductors =
                source.connection.nodes.iter().zip(source.currents(voltages)).zip(source.injection());
            let conductors = conductors.zip(source.negative_sequence_injection());
            for (((&node, current), injected), mirrored) in
                conductors.filter(|(((node, _), _), _)| **node != GROUND)
            {
                let Some(meter) = self.ports.iter().rposition(|port| *port == Port::to_ground(node)) else {
                    continue;
                };
                let more = injected * (demand.source - 1.0) + mirrored * demand.unbalance;
                powers[meter] = -voltages[node] * (current - more).conj() / 1e3;
            }
        }

        let head_shift = self.no_load.head_ratio(|(node, _)| voltages[node]).arg();
        let observation = |((port, kva), no_load_angle): ((&Port, C), &f64)| {
            if port.ends().all(|(node, _)| !self.live[node]) {
                return WITHOUT_SUPPLY;
            }
            let voltage = port.across(voltages);
            let angle = voltage.arg();
            Observation {
                volts: abs(voltage),
                kva,
                angle_deg: angle.to_degrees(),
                shift_deg: wrapped((angle - no_load_angle - head_shift).to_degrees()),
            }
        };
        self.ports.iter().zip(powers).zip(&self.no_load_angles).map(observation).collect()
    }
}
