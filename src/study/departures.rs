//! How a feeder in the field departs from its script: laterals on other phases, other impedances and other taps.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::SimulationOptions;
use crate::base::error::Result;
use crate::base::linalg::abs;
use crate::base::random::Random;
use crate::grid::circuit::{Circuit, GROUND, Port};
use crate::grid::flow::State;
use crate::readings::faults::ModelFault;
use crate::with_feeder::calibration::PRIMARY_VOLTS;
use crate::with_feeder::calibration::scale_impedance;
use crate::with_feeder::placement::NEUTRAL_SHARE;

/// One step of an off-load tap changer.
const TAP_STEP: f64 = 0.025;

/// Each wrong record, with the name of its element or meter.
pub(super) type Faults = Vec<(ModelFault, String)>;

/// Says yes to a share of its calls: to every so many, from a seeded start, so that a small feeder gets its share too.
pub(super) fn chooser(share: f64, seed: u64, purpose: &str) -> impl FnMut() -> bool {
    let mut due = Random::new(seed, purpose, 0).normal().rem_euclid(1.0);
    move || {
        due = due.fract() + share;
        due >= 1.0
    }
}

/// The next phase of a node's bus, if there is one.
fn other_phase(state: &State, node: usize) -> Option<usize> {
    let (own, voltages) = (state.topology().nodes.get(node)?, &state.voltages);
    let next = state.topology().find_node(own.bus, own.number % 3 + 1).filter(|_| own.number <= 3)?;
    Some(next).filter(|_| ((voltages[next] / voltages[node]).arg().abs().to_degrees() - 120.0).abs() < 20.0)
}

/// Moves a share of the one-phase laterals and loads to the next phase. The `ports` of meters go with their loads,
/// but never onto one that is `taken`.
pub(super) fn move_phases(
    state: &State,
    circuit: &mut Circuit,
    ports: &mut [Port],
    mut is_taken: impl FnMut(Port) -> bool,
    (share, seed): (f64, u64),
) -> Faults {
    let (mut chosen, mut faults) = (chooser(share, seed, "phase"), Faults::new());
    for branch in circuit.branches.iter_mut().filter(|branch| branch.connection.terminals > 1) {
        let connection = &mut branch.connection;
        let phases = |side: usize| {
            connection.terminal(side).iter().filter_map(|&node| other_phase(state, node)).count()
        };
        let is_lateral =
            connection.terminal(1).iter().any(|&node| node != GROUND) && [0, 1].map(phases) == [1, 0];
        if let Some(next) = other_phase(state, connection.nodes[0]).filter(|_| is_lateral && chosen()) {
            connection.nodes[0] = next;
            faults.push((ModelFault::Phase, branch.name.to_string()));
        }
    }

    let (recorded, voltages) = (&state.circuit().devices, &state.voltages);
    for port in ports {
        let alone = recorded
            .iter()
            .filter(|device| device.ports.contains(port))
            .all(|device| device.ports.len() == 1);
        let to_neutral = voltages
            .get(port.minus)
            .is_none_or(|&neutral| abs(neutral) < NEUTRAL_SHARE * abs(voltages[port.plus]));
        let Some(next) = other_phase(state, port.plus).map(|plus| Port { plus, ..*port }) else { continue };
        if alone && to_neutral && chosen() && !is_taken(next) {
            let moved = circuit.devices.iter_mut().zip(recorded).filter(|(_, was)| was.ports[0] == *port);
            moved.for_each(|(device, _)| device.ports[0] = next);
            faults.push((ModelFault::Phase, state.topology().port_name(std::mem::replace(port, next))));
        }
    }
    faults
}

/// Each line is off in length by `spread`. Each code and each transformer is off in R and in X by half of that.
fn scale_impedances(state: &State, circuit: &mut Circuit, spread: f64, seed: u64) {
    let (mut random, mut by_code) = (Random::new(seed, "field impedance", 0), FxHashMap::default());
    let mut factor = |spread: f64| (spread * random.normal()).exp();
    for (index, branch) in circuit.branches.iter_mut().enumerate() {
        let own = [factor(spread / 2.0), factor(spread / 2.0)];
        let [resistance, reactance] = match state.circuit().line_record(index) {
            Some(record) => {
                let length = factor(spread);
                by_code.entry(&record.code).or_insert(own).map(|of_code| of_code * length)
            }
            None => own,
        };
        scale_impedance(&mut branch.model, resistance, reactance);
    }
}

fn move_taps(state: &State, circuit: &mut Circuit, share: f64, seed: u64) -> Faults {
    let (mut chosen, mut random) = (chooser(share, seed, "tap"), Random::new(seed, "tap", 1));
    let mut faults = Faults::new();
    for (index, branch) in circuit.branches.iter().enumerate() {
        let windings = branch.transformer().map_or(&[][..], |transformer| &transformer.windings);
        let is_service = windings.iter().any(|winding| winding.volts <= PRIMARY_VOLTS);
        if is_service && !state.network.controlled.contains(&index) && chosen() {
            circuit.initial_state.positions[index].taps[0] += TAP_STEP.copysign(random.normal());
            faults.push((ModelFault::Tap, branch.name.to_string()));
        }
    }
    faults
}

/// The feeder as it truly is; none if that is as recorded. The `ports` of the meters become their true ones.
pub(super) fn true_feeder(
    state: &State,
    ports: &mut [Port],
    options: &SimulationOptions,
) -> Result<Option<(State, Faults)>> {
    let SimulationOptions { impedance_error, phase_error, tap_error, seed, .. } = *options;
    if [impedance_error, phase_error, tap_error] == [0.0; 3] {
        return Ok(None);
    }

    let mut circuit =
        Circuit { controls_act: options.controls && state.circuit().controls_act, ..state.frozen() };
    let mut taken: FxHashSet<Port> = ports.iter().copied().collect();
    let mut faults = move_phases(state, &mut circuit, ports, |port| !taken.insert(port), (phase_error, seed));
    faults.extend(move_taps(state, &mut circuit, tap_error, seed));
    if impedance_error > 0.0 {
        scale_impedances(state, &mut circuit, impedance_error, seed);
    }
    Ok(Some((State::solve(Arc::new(circuit), None)?, faults)))
}
