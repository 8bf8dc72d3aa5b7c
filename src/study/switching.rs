//! Lines and capacitors that are switched against the script for a span of time.

use std::ops::Range;
use std::sync::Arc;

use super::SimulationOptions;
use super::departures::Faults;
use crate::base::error::{Error, Result, did_you_mean};
use crate::base::linalg::{C, Square, abs};
use crate::grid::circuit::{Branch, BranchModel, Circuit, Connection, DisabledLine, GROUND, Nodes, Position};
use crate::grid::flow::State;
use crate::readings::faults::ModelFault;

/// Another feeder's voltage, as a share of this one's where it takes over.
const OTHER_VOLTAGE: f64 = 1.01;

/// Its impedance, per unit on the load that it takes over.
const OTHER_IMPEDANCE: C = C::new(0.005, 0.015);

/// None if one of its nodes is on no other element.
fn closed(line: &DisabledLine, circuit: &Circuit) -> Option<Branch> {
    let node = |bus: &str, number: u32| match number {
        0 => Some(GROUND),
        _ => circuit.topology.find_node(*circuit.topology.bus_index.get(bus)?, number),
    };
    let of_ends = line.ends.iter().flat_map(|(bus, numbers)| numbers.iter().map(|&number| node(bus, number)));
    let nodes: Nodes = of_ends.collect::<Option<_>>()?;
    let connection = Connection { phases: nodes.len() / 2, nodes, terminals: 2 };
    Some(Branch { name: line.name.clone(), connection, model: line.model.clone() })
}

/// An element's name, and the number of its conductor if one follows, as in `line.l7/2`.
fn element_and_conductor(name: &str) -> (&str, Option<usize>) {
    let numbered = name.rsplit_once('/').and_then(|(element, number)| Some((element, number.parse().ok()?)));
    numbered.map_or((name, None), |(element, number)| (element, Some(number)))
}

/// Opens one conductor of a closed line, as a fuse does.
fn open_conductor(circuit: &mut Circuit, name: &str, number: usize) -> Result<()> {
    let is_line = |branch: &Branch| branch.name == name && matches!(branch.model, BranchModel::Line { .. });
    let index = circuit.branches.iter().position(is_line);
    let Some(index) = index.filter(|&index| circuit.initial_state.positions[index].open.is_empty()) else {
        return Err(Error::input(format!("`{name}` is no closed line, so no conductor of it can be opened")));
    };

    let phases = circuit.branches[index].connection.phases;
    if !(1..=phases).contains(&number) {
        return Err(Error::input(format!("`{name}` has conductors 1 to {phases}, and no {number}")));
    }
    circuit.initial_state.positions[index].open.push(number - 1);
    Ok(())
}

/// Opens an element that is closed, and closes one that is open, disabled or out of service.
fn toggle(circuit: &mut Circuit, name: &str) -> Result<()> {
    if let Some(index) = circuit.disabled_lines.iter().position(|line| line.name == name) {
        let line = circuit.disabled_lines.remove(index);
        let branch = closed(&line, circuit).ok_or_else(|| {
            Error::input(format!("`{name}` cannot be closed, since it ends on no other element"))
        })?;
        circuit.add_branch(branch, Position::default());
        return Ok(());
    }

    let can_switch =
        |branch: &&Branch| matches!(branch.model, BranchModel::Line { .. } | BranchModel::Capacitor { .. });
    let Some(index) = circuit.branches.iter().position(|branch| branch.name == name && can_switch(&branch))
    else {
        let names = circuit.branches.iter().filter(can_switch).map(|branch| branch.name.as_str());
        let help =
            did_you_mean(name, names).unwrap_or_else(|| "name it with its class, as in line.sw1".into());
        return Err(Error::input(format!("`{name}` is no line or capacitor of this feeder; {help}")));
    };

    let position = &mut circuit.initial_state.positions[index];
    let is_out_of_service = !position.steps_in_service.is_empty() && position.bank_steps() == 0.0;
    if is_out_of_service || !position.open.is_empty() {
        position.open.clear();
        position.steps_in_service.fill(true);
    } else {
        position.switch(&circuit.branches[index].connection, 0, true);
    }
    Ok(())
}

/// A source behind each line that the switching has opened, where that has left nodes without supply.
fn other_feeders(recorded: &State, switched: &State) -> Vec<Branch> {
    let is_cut_off = |node: usize| switched.network.live.get(node) == Some(&false);
    let source = |(index, line): (usize, &Branch)| {
        let before = recorded.network.branch(index);
        if switched.network.branch(index).position.open == before.position.open {
            return None;
        }
        let conductors = line.connection.nodes.iter().copied().zip(before.currents(&recorded.voltages));
        let (mut nodes, amps): (Nodes, Vec<C>) = conductors.filter(|&(node, _)| is_cut_off(node)).unzip();

        let (phases, volts) = (nodes.len(), abs(recorded.voltages[*nodes.first()?]));
        let siemens = amps.into_iter().map(abs).fold(1.0, f64::max) / (OTHER_IMPEDANCE * volts);
        let emf = nodes.iter().map(|&node| OTHER_VOLTAGE * recorded.voltages[node]).collect();
        nodes.resize(2 * phases, GROUND);
        Some(Branch {
            name: format!("vsource.other_feeder_{index}").into(),
            connection: Connection { nodes, terminals: 2, phases },
            model: BranchModel::Source { admittance: Square::diagonal(phases, siemens), emf },
        })
    };
    recorded.circuit().branches.iter().enumerate().filter_map(source).collect()
}

/// The feeder while it is switched; none if it never is.
pub(super) fn switched(state: &State, options: &SimulationOptions) -> Result<Option<State>> {
    if options.switch.is_empty() {
        return Ok(None);
    }
    let mut circuit =
        Circuit { controls_act: options.controls && state.circuit().controls_act, ..state.frozen() };
    for name in &options.switch {
        match element_and_conductor(&name.to_lowercase()) {
            (line, Some(number)) => open_conductor(&mut circuit, line, number)?,
            (element, None) => toggle(&mut circuit, element)?,
        }
    }

    if options.other_feeder {
        let sources = other_feeders(state, &State::solve(Arc::new(circuit.clone()), None)?);
        if sources.is_empty() {
            return Err(Error::input(
                "`other-feeder` has nothing to supply, since that switching cuts nothing off",
            ));
        }
        sources.into_iter().for_each(|source| circuit.add_branch(source, Position::default()));
    }
    State::solve(Arc::new(circuit), None).map(Some)
}

/// The elements that are switched.
pub(super) fn switched_elements(options: &SimulationOptions) -> Faults {
    let fault = |name: &String| (ModelFault::Switch, element_and_conductor(name).0.to_lowercase());
    options.switch.iter().map(fault).collect()
}

/// Those of so many time steps in which it is switched.
pub(super) fn switched_steps(steps: usize, options: &SimulationOptions) -> Range<usize> {
    let step = |day: f64| ((day * 1440.0 / f64::from(options.step_minutes)).round() as usize).min(steps);
    match options.switch_days {
        _ if options.switch.is_empty() => 0..0,
        Some([from, until]) => step(from)..step(until),
        None => 0..steps,
    }
}
