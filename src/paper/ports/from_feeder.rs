//! A feeder reduced to the ports of its meters.

use std::sync::{Arc, OnceLock};

use super::{FeederPorts, MeanReading, PortModel};
use crate::base::linalg::{C, abs};
use crate::estimation::EstimationError;
use crate::exports::{Audit, Meter};
use crate::grid::circuit::Port;
use crate::grid::flow::State;
use crate::readings::CleanReadings;
use crate::with_feeder::placement::{Injection, Placements};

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

    if chosen.is_empty() {
        return Err(EstimationError::PortCount { count: 0, most: super::MAX_PORTS });
    }
    Ok(chosen)
}

impl PortModel {
    /// `means` has one entry for each meter of the readings.
    pub(crate) fn from_feeder(
        state: &State,
        readings: &CleanReadings,
        means: &[MeanReading],
        placements: &Placements,
    ) -> Result<Self, EstimationError> {
        let meters = readings.meters();
        let chosen = port_meters(meters, placements)?;
        let injections = Vec::from_iter(chosen.iter().map(|&k| placements.meters[k].injections[0]));
        let ports = FeederPorts::new(state, &injections)?;

        let fixed_drops = ports.drops_of_others(&fixed_currents(state, placements));
        let in_own_frame = |(own, no_load): (&Injection, &C)| own.sense.across(&state.voltages) / no_load;
        let heads = meters.iter().zip(&placements.meters).filter(|(_, placement)| placement.on_source_bus);

        let model = Self {
            labels: chosen.iter().map(|&k| meters[k].name.clone()).collect(),
            heads: heads.map(|(meter, _)| meter.name.clone()).collect(),
            no_load_voltages: ports
                .no_load_voltages
                .iter()
                .zip(fixed_drops)
                .map(|(&own, drop)| abs(own) - drop)
                .collect(),
            impedances: OnceLock::new(),
            voltages: injections.iter().zip(&ports.no_load_voltages).map(in_own_frame).collect(),
            powers: Vec::new(),
            feeder: Some(Arc::new(ports)),
            uncertainty: None,
            refusal: None,
            signs: vec![1.0; chosen.len()],
            faults: Vec::new(),
            audit: Audit::default(),
            network_audit: Audit::default(),
        };
        model.at(&chosen.iter().map(|k| means[*k].point).collect::<Vec<_>>())
    }
}
