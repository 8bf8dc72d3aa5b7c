//! `allocateloads`: scales the loads that are given by transformer size or by energy, until the currents at the
//! energy meters and sensors are those that the script states.
//!
//! A meter's zone is all that lies behind it, up to the next meter. A load follows the nearest meter or sensor
//! before it: by the factor of its own phase, or by the mean factor if it has several phases.

use std::collections::VecDeque;

use super::build::{Parts, Purpose};
use super::classes::{Load, Meter};
use super::limits;
use super::report::{Outcome, Problem, Span};
use super::script::Script;
use crate::base::linalg::{C, abs, mean};
use crate::grid::circuit::{Circuit, Device, GROUND, Law, LoadModel};
use crate::grid::flow::State;

/// A fault of OpenDSS: after an allocation, `calcvoltagebases` gives each load its new admittance, but leaves the old
/// one in the circuit's matrix until an element changes. The difference then acts as a load of constant impedance,
/// which undoes most of the allocation.
pub(super) struct StaleLoads {
    /// By object: the power of a port before the allocation.
    powers: Vec<(usize, C)>,
    /// The `calcvoltagebases` that has set the fault off.
    pub since: Option<Span>,
}

/// The factor that a round of allocation has put on a load. Both are objects: the load, and the meter of its zone.
#[derive(Clone, Copy)]
pub(super) struct Scaling {
    load: usize,
    zone: usize,
    factor: f64,
}

/// A meter or a sensor in a solved circuit.
struct Placed {
    object: usize,
    branch: usize,
    terminal: usize,
    starts_zone: bool,
    /// For each phase, the stated current over the solved one.
    factors: Vec<f64>,
}

/// The bus of a terminal; none if all its conductors are on ground.
fn bus_at(state: &State, branch: usize, terminal: usize) -> Option<usize> {
    let nodes = state.circuit().branches[branch].connection.terminal(terminal);
    nodes.iter().find(|&&node| node != GROUND).map(|&node| state.topology().nodes[node].bus)
}

/// For each bus, the branches there with their terminals. One that has a terminal open leads nowhere.
fn branches_by_bus(state: &State) -> Vec<Vec<(usize, usize)>> {
    let mut by_bus = vec![Vec::new(); state.topology().buses.len()];
    for index in
        (0..state.circuit().branches.len()).filter(|&index| !state.circuit().branches[index].is_source())
    {
        let (branch, terminals) =
            (state.network.branch(index), 0..state.network.branch(index).connection.terminals);
        let is_open = |terminal: usize| {
            (0..branch.connection.phases)
                .all(|k| branch.position.open.contains(&(terminal * branch.connection.conductors() + k)))
        };
        if !terminals.clone().any(is_open) {
            terminals.for_each(|own| {
                bus_at(state, index, own).into_iter().for_each(|bus| by_bus[bus].push((index, own)))
            });
        }
    }
    by_bus
}

/// For each bus in a zone, the meter of that zone, and the meter or sensor that its loads follow.
fn nearest_meters(state: &State, meters: &[Placed]) -> Vec<Option<(usize, usize)>> {
    let (by_bus, mut own_meters) = (branches_by_bus(state), vec![None; state.circuit().branches.len()]);
    let mut is_taken = vec![false; own_meters.len()];
    for (index, meter) in meters.iter().enumerate() {
        own_meters[meter.branch] = Some(index);
        is_taken[meter.branch] |= meter.starts_zone;
    }

    let mut nearest = vec![None; by_bus.len()];
    for (index, meter) in meters.iter().enumerate().filter(|(_, meter)| meter.starts_zone) {
        let mut frontier = VecDeque::from([(meter.branch, meter.terminal, index)]);
        while let Some((branch, entered, followed)) = frontier.pop_front() {
            let far_ends =
                (0..state.circuit().branches[branch].connection.terminals).filter(|&own| own != entered);
            for bus in far_ends.filter_map(|terminal| bus_at(state, branch, terminal)) {
                nearest[bus].get_or_insert((index, followed));
                let onward =
                    by_bus[bus].iter().filter(|&&(next, _)| !std::mem::replace(&mut is_taken[next], true));
                frontier.extend(
                    onward.map(|&(next, terminal)| (next, terminal, own_meters[next].unwrap_or(followed))),
                );
            }
        }
    }
    nearest
}

impl Script {
    fn place_meters(&self, state: &State, parts: &Parts) -> Outcome<Vec<Placed>> {
        let mut placed = Vec::new();
        for (index, entry) in self.store.entries.iter().enumerate().filter(|(_, entry)| entry.enabled) {
            let Ok(meter) = self.store.get::<Meter>(index) else { continue };
            let watched = meter.element.and_then(|element| parts.branch(element));
            let is_usable =
                |&branch: &usize| meter.terminal < state.network.branch(branch).connection.terminals;
            let Some(branch) = watched.filter(is_usable).filter(|_| !meter.has_listed_zone) else {
                return Err(format!(
                    "{} must be on a terminal of a line or a transformer, and have no `zonelist`",
                    entry.full_name()
                )
                .into());
            };

            if !meter.has_reading() {
                return Err(format!(
                    "{} reads nothing, which would scale its loads to zero. A sensor forgets its readings at the end of \
                     a command that sets its `element`, `terminal`, `kvbase` or `conn`; give them on a `~` line after it",
                    entry.full_name()
                )
                .into());
            }

            let own = state.network.branch(branch);
            let currents =
                own.currents(&state.voltages).into_iter().skip(meter.terminal * own.connection.conductors());
            let factor = |(phase, amps): (usize, f64)| {
                if amps > 0.0 { meter.amps(phase, own.connection.phases) / amps } else { 1.0 }
            };
            let factors = currents.take(own.connection.phases).map(abs).enumerate().map(factor).collect();
            placed.push(Placed {
                object: index,
                branch,
                terminal: meter.terminal,
                starts_zone: meter.starts_zone,
                factors,
            });
        }
        Ok(placed)
    }

    fn allocate_once(&mut self, state: &State, parts: &Parts) -> Outcome {
        let meters = self.place_meters(state, parts)?;
        if !meters.iter().any(|meter| meter.starts_zone) {
            return Err("it needs an energy meter".into());
        }

        let nearest = nearest_meters(state, &meters);
        self.deferred.allocation.clear();
        for index in 0..self.store.entries.len() {
            let Some(device) = parts.device(index).map(|device| &state.circuit().devices[device]) else {
                continue;
            };
            let Some(node) = state.topology().nodes.get(device.ports[0].plus) else { continue };
            let Some(((zone, meter), load)) = nearest[node.bus].zip(self.store.get_mut::<Load>(index)) else {
                continue;
            };

            let factors = &meters[meter].factors;
            let factor = match (device.ports.len(), node.number as usize) {
                (1, 1..=3) if factors.len() == 1 => factors[0],
                (1, phase @ 1..=3) => factors.get(phase - 1).copied().unwrap_or(1.0),
                (1, _) => continue,
                _ => mean(factors.iter().copied()),
            };
            load.scale_allocation(factor);
            self.deferred.allocation.push(Scaling { load: index, zone: meters[zone].object, factor });
        }
        Ok(())
    }

    /// A meter's `action=allocate`: the loads of its zone get the factors of the last round once more.
    pub fn allocate_zone_again(&mut self, meter: usize) -> Outcome {
        if self.deferred.allocation.is_empty() {
            return Err(
                "`action=allocate` repeats the last `allocateloads`, and none has scaled a load".into()
            );
        }
        self.before_element_change();
        self.charge(limits::WORK_PER_LINE * self.deferred.allocation.len())?;

        for scaling in self.deferred.allocation.iter().filter(|scaling| scaling.zone == meter) {
            if let Some(load) = self.store.get_mut::<Load>(scaling.load) {
                load.scale_allocation(scaling.factor);
            }
        }
        Ok(())
    }

    /// Adds what [`StaleLoads`] do. A control that moves would end the fault, so a circuit with one is spared it.
    pub fn add_stale_loads(&mut self, circuit: &mut Circuit, parts: &Parts, purpose: Purpose) {
        let Some(StaleLoads { powers, since: Some(span) }) = &self.deferred.stale else { return };
        let is_spared = circuit.controls_act && circuit.has_controls();

        for &(index, before) in powers {
            let is_load = self.store.get::<Load>(index).is_ok();
            let Some(load) = parts
                .device(index)
                .map(|own| &circuit.devices[own])
                .filter(|own| is_load && own.power != before)
            else {
                continue;
            };
            let law = Law { model: LoadModel::Impedance, ..Law::constant_power() };
            let difference = Device { power: before - load.power, law, shape: None, ..load.clone() };
            circuit.devices.extend((!is_spared).then_some(difference));

            if matches!(purpose, Purpose::Interim) {
                continue;
            }
            let outcome = if is_spared {
                "unless a control then moves; here the allocation stands"
            } else {
                "as it does here"
            };
            self.report.warn(*span, || {
                let message = format!("in OpenDSS, `calcvoltagebases` after `allocateloads` undoes most of the allocation, {outcome}");
                Problem::helped(message, "put `buildy` after it, or leave it out".to_owned())
            });
        }
    }

    pub fn allocate_loads(&mut self, span: Span) {
        self.before_change();
        self.settings.load_multiplier = 1.0;
        if self.settings.mode != "snapshot" {
            self.set_mode("snapshot");
        }

        for _ in 0..self.settings.allocation_rounds {
            let Some((state, parts)) = self.solve_now(span) else { return };
            let of_loads = (0..self.store.entries.len())
                .filter_map(|index| Some((index, state.powers[parts.device(index)?])));
            self.deferred.stale.get_or_insert_with(|| StaleLoads { powers: of_loads.collect(), since: None });

            if let Err(problem) = self.allocate_once(&state, &parts) {
                return self
                    .report
                    .error(span, format!("loads cannot be allocated: {}", problem.message).into());
            }
        }
        self.defer_solve(span);
    }
}
