//! Lines and capacitors that are switched against the script for a span of time.

use std::ops::Range;
use std::sync::Arc;

use super::SimulationOptions;
use crate::base::error::{Error, Result, did_you_mean};
use crate::grid::circuit::{
    Branch, BranchModel, Circuit, Connection, DisabledLine, GROUND, Nodes, Port, Position,
};
use crate::grid::flow::State;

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

/// The feeder while it is switched; none if it never is. Every one of the meters' `ports` must keep its supply.
pub(super) fn switched(state: &State, ports: &[Port], options: &SimulationOptions) -> Result<Option<State>> {
    if options.switch.is_empty() {
        return Ok(None);
    }
    let mut circuit =
        Circuit { controls_act: options.controls && state.circuit().controls_act, ..state.frozen() };
    options.switch.iter().try_for_each(|name| toggle(&mut circuit, &name.to_lowercase()))?;

    let switched = State::solve(Arc::new(circuit), None)?;
    match ports.iter().find(|port| port.ends().any(|(node, _)| !switched.network.live[node])) {
        Some(&port) => Err(Error::input(format!(
            "that switching cuts off {}; switch a tie with it, so that every load keeps its supply",
            state.topology().port_name(port)
        ))),
        None => Ok(Some(switched)),
    }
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
