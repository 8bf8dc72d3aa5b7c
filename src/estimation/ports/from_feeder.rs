//! A feeder reduced to the ports of its meters. A column of `Z` is the drops for one ampere at one port.

use faer::Mat;

use super::{FeederFrame, MeanReading, PortModel, Scale};
use crate::circuit::Port;
use crate::estimation::EstimationError;
use crate::estimation::wls::Assumptions;
use crate::flow::State;
use crate::linalg::{C, ZERO, abs};
use crate::meters::{Audit, CleanReadings, Meter};
use crate::network::{NoLoad, Reduced};
use crate::placement::{Injection, Placements};

/// Its matrices are dense, and take 2 GB at this size.
pub(super) const MAX_PORTS: usize = 4000;

/// The network at no load, seen from some ports.
struct Ports {
    injections: Vec<Injection>,
    reduced: Reduced,
    no_load: NoLoad,
    /// In the feeder's frame.
    no_load_voltages: Vec<C>,
}

impl Ports {
    fn new(state: &State, injections: Vec<Injection>) -> Result<Self, EstimationError> {
        let nodes = injections.iter().flat_map(|own| [own.sense.plus, own.sense.minus, own.path.minus]);
        let reduced = Reduced::new(&state.network, nodes);
        let no_load = NoLoad::new(&state.network, &reduced)?;
        let no_load_voltages =
            injections.iter().map(|own| reduced.port(own.sense).across(&no_load.voltages)).collect();
        Ok(Self { injections, reduced, no_load, no_load_voltages })
    }

    /// For some drawn currents: the drop at each port in its own frame less the head's, and the head's per unit.
    fn drops(&self, drawn: &[(Port, C)]) -> (Vec<C>, C) {
        let mut at_nodes = vec![ZERO; self.reduced.nodes.len()];
        for &(port, current) in drawn {
            self.reduced.port(port).ends().for_each(|(node, sign)| at_nodes[node] += sign * current);
        }
        self.no_load.factors.solve(&mut at_nodes);

        let at_head = self.no_load.head_ratio(|(_, node)| at_nodes[node]);
        let at_port = |(own, &no_load): (&Injection, &C)| {
            (self.reduced.port(own.sense).across(&at_nodes) / no_load - at_head) * abs(no_load)
        };
        (self.injections.iter().zip(&self.no_load_voltages).map(at_port).collect(), at_head)
    }
}

/// What current sources and the devices with no meter draw in the feeder's solution.
fn fixed_currents(state: &State, placements: &Placements) -> Vec<(Port, C)> {
    let circuit = state.circuit();
    let mut drawn: Vec<(Port, C)> =
        circuit.current_sources.iter().map(|&(port, current)| (port, -current)).collect();
    for unmetered in &placements.unmetered {
        let device = &circuit.devices[unmetered.device];
        let ports = device.ports.iter().enumerate().filter(|(_, port)| unmetered.ports.contains(port));
        drawn
            .extend(ports.map(|(k, &port)| {
                (port, device.current(k, state.powers[unmetered.device], &state.voltages))
            }));
    }
    drawn
}

/// The meters that read the power of a load or generator. Each must read the voltage of the same port too.
fn port_meters(meters: &[Meter], placements: &Placements) -> Result<Vec<usize>, EstimationError> {
    let chosen: Vec<usize> =
        (0..meters.len()).filter(|&k| !placements.meters[k].injections.is_empty()).collect();
    for &k in &chosen {
        let placement = &placements.meters[k];
        if meters[k].volts.is_empty() || placement.ports[..] != [placement.injections[0].sense] {
            return Err(EstimationError::NotOnePort(meters[k].name.clone()));
        }
    }

    if !(1..=MAX_PORTS).contains(&chosen.len()) {
        return Err(EstimationError::PortCount { count: chosen.len(), most: MAX_PORTS });
    }
    Ok(chosen)
}

impl PortModel {
    /// `means` has one entry for each meter of the readings.
    pub(crate) fn from_feeder(
        state: &State,
        readings: &CleanReadings,
        means: &[MeanReading],
        assumptions: &Assumptions,
    ) -> Result<Self, EstimationError> {
        let (meters, placements) = (readings.meters(), &assumptions.placements);
        let chosen = port_meters(meters, placements)?;
        let ports = Ports::new(state, chosen.iter().map(|&k| placements.meters[k].injections[0]).collect())?;
        let each_port = || ports.injections.iter().zip(&ports.no_load_voltages);

        let (columns, head_drops): (Vec<Vec<C>>, Vec<C>) =
            each_port().map(|(own, &no_load)| ports.drops(&[(own.path, no_load / abs(no_load))])).unzip();
        let (fixed_drops, _) = ports.drops(&fixed_currents(state, placements));
        let heads = meters.iter().zip(&placements.meters).filter(|(_, placement)| placement.on_source_bus);
        let scale = |&k: &usize| {
            let correction = assumptions.corrections[k];
            Scale { volts: correction.voltage_scale, power: correction.power_scale }
        };

        let model = Self {
            labels: chosen.iter().map(|&k| meters[k].name.clone()).collect(),
            heads: heads.map(|(meter, _)| meter.name.clone()).collect(),
            no_load_voltages: ports
                .no_load_voltages
                .iter()
                .zip(fixed_drops)
                .map(|(&own, drop)| abs(own) - drop)
                .collect(),
            impedances: Mat::from_fn(chosen.len(), chosen.len(), |i, k| columns[k][i]),
            voltages: each_port().map(|(own, no_load)| own.sense.across(&state.voltages) / no_load).collect(),
            powers: Vec::new(),
            frame: Some(FeederFrame {
                no_load_angles: ports.no_load_voltages.iter().map(|voltage| voltage.arg()).collect(),
                head_drops,
            }),
            uncertainty: None,
            refusal: None,
            scales: chosen.iter().map(scale).collect(),
            audit: Audit::default(),
            network_audit: Audit::default(),
        };
        model.at(&chosen.iter().map(|k| means[*k].point.scaled(scale(k))).collect::<Vec<_>>())
    }
}
