//! The lasting faults that a meter or a model can have: how each is corrected, and how it is told.

use std::collections::VecDeque;

use super::diagnose::Trial;
use super::setup::{Data, Setup, Tap};
use crate::circuit::{GROUND, Port};
use crate::error::some_of;
use crate::linalg::{SQRT3, abs, median, robust_spread};
use crate::meters::{Audit, Cause};
use crate::retrieve::seats::Directory;

pub(super) enum Fault {
    /// A meter's powers, or its voltages, need this factor.
    Power(usize, f64),
    Volts(usize, f64),
    /// A meter's voltage follows the phase of this number.
    Phase(usize, u32),
    /// The three voltages of the meter that starts here are those of its ports in this order.
    Order(usize, [usize; 3]),
    Tap(Tap),
    Unbalance,
}

/// The three parts of the three-phase meter that starts at `first`, if one does.
pub(super) fn three_phases(data: Data<'_>, setup: &Setup, first: usize) -> Option<[usize; 3]> {
    let (parts, meters) = ([first, first + 1, first + 2], &data.readings.meters);
    let fits = |k: usize| {
        meters.get(first + k).is_some_and(|part| {
            part.id == meters[first].id
                && part.phase.index() == Some(k)
                && setup.seats.seats[first + k].ports.len() == 1
        })
    };
    (0..3).all(fits).then_some(parts)
}

/// The usual factor that lies within `reach` of this one, or else itself.
fn snapped(factor: f64, reach: f64, usual: &[f64]) -> f64 {
    let both_ways = usual.iter().flat_map(|&size| [size, size.recip()]).map(|size| size.copysign(factor));
    both_ways.into_iter().find(|usual| (factor / usual - 1.0).abs() < reach).unwrap_or(factor)
}

impl Fault {
    pub fn apply(&self, data: Data<'_>, setup: &mut Setup) {
        match *self {
            Self::Power(meter, factor) => {
                let power = &mut setup.corrections[meter].power;
                let wanted = if (factor - 1.0).abs() < 0.25 {
                    *power * factor
                } else {
                    snapped(*power * factor, 0.3, &[1.0, 10.0, 100.0, 1e3, 1e6])
                };
                *power = if wanted.is_normal() { wanted } else { *power };
            }
            Self::Volts(meter, factor) => setup.corrections[meter].volts *= factor,
            Self::Phase(meter, number) => {
                let (circuit, seat) = (data.state.circuit(), &mut setup.seats.seats[meter]);
                setup.corrections[meter].follows = Some(number);
                match circuit
                    .find_node(circuit.nodes[seat.ports[0].plus].bus, number)
                    .filter(|&node| data.state.network.live[node])
                {
                    Some(plus) => {
                        seat.ports[0].plus = plus;
                        let directory = Directory::new(data.state);
                        seat.outlets
                            .iter_mut()
                            .for_each(|outlet| *outlet = directory.on_port(Port { plus, ..outlet.sense }).0);
                        // Its own load is what it reads, wherever the script has that.
                        setup.seats.unmetered.retain(|(_, ports)| ports[..] != seat.ports[..]);
                    }
                    None => seat.passive = true,
                }
            }
            Self::Order(first, order) => {
                let seats = order.map(|k| setup.seats.seats[first + k].clone());
                setup.seats.seats[first..first + 3].clone_from_slice(&seats);
                setup.corrections[first].reordered = true;
            }
            Self::Unbalance => setup.unbalanced = true,
            Self::Tap(ref tap) => {
                setup.taps.retain(|other| (other.branch, other.winding) != (tap.branch, tap.winding));
                setup.taps.push(tap.clone());
            }
        }
    }
}

/// What needs no fit to see, and might keep one from converging.
pub(super) fn evident(data: Data<'_>, setup: &Setup) -> Vec<Fault> {
    let (state, mut faults) = (data.state, Vec::new());
    let sizes: Vec<f64> = setup
        .seats
        .seats
        .iter()
        .zip(&data.forecaster.usual)
        .map(|(seat, usual)| 1e3 * usual / seat.rated(state).1)
        .collect();
    let common = median(sizes.iter().copied().filter(|size| size.is_normal()));
    for (index, (meter, seat)) in
        data.readings.meters.iter().zip(&setup.seats.seats).enumerate().filter(|(_, (_, seat))| !seat.passive)
    {
        let Some(port) = seat.ports.first() else { continue };
        let factor = abs(port.across(&state.voltages))
            / median(meter.volts.iter().step_by(1 + meter.volts.len() / 64).copied());
        if factor.ln().abs() > 0.4 {
            faults.push(Fault::Volts(index, snapped(factor, 0.12, &[1e3, SQRT3, 2.0])));
        }
        // Scripts often give every load a token size, which is then alike for all.
        if sizes[index].is_finite()
            && sizes[index] > 100.0
            && (common > 100.0 || sizes[index] > 200.0 * common)
        {
            faults.push(Fault::Power(index, 1e-3));
        }
        if data.readings.steps() >= 20 && seat.looks_reversed(state, meter) {
            faults.push(Fault::Power(index, -1.0));
        }
    }
    faults
}

/// Buses in order of their distance from a node's own, counted in branches.
fn nearest_buses(data: Data<'_>, node: usize) -> Vec<usize> {
    let (circuit, y) = (data.state.circuit(), &data.state.network.y);
    let (mut seen, mut order) = (vec![false; circuit.buses.len()], Vec::new());
    let mut queue = VecDeque::from([circuit.nodes[node].bus]);
    while let Some(bus) = queue.pop_front() {
        if !std::mem::replace(&mut seen[bus], true) {
            order.push(bus);
            queue.extend(
                circuit.buses[bus]
                    .nodes
                    .iter()
                    .flat_map(|&own| y.row(own))
                    .map(|(other, _)| circuit.nodes[other].bus)
                    .filter(|&next| !seen[next]),
            );
        }
    }
    order
}

fn ranks(data: Data<'_>, node: usize) -> Vec<usize> {
    let mut rank = vec![usize::MAX; data.state.circuit().buses.len()];
    nearest_buses(data, node).into_iter().enumerate().for_each(|(k, bus)| rank[bus] = k);
    rank
}

/// The nearest transformer that no control moves, at the tap that the voltages give it.
pub(super) fn wrong_tap(data: Data<'_>, setup: &Setup, meter: usize) -> Option<Fault> {
    let (circuit, rank) = (data.state.circuit(), ranks(data, setup.seats.seats[meter].ports.first()?.plus));
    let taken = |index: usize| {
        setup.taps.iter().any(|tap| tap.branch == index && (tap.regulated || !tap.log.is_empty()))
    };
    let fixed = circuit
        .branches
        .iter()
        .enumerate()
        .filter(|(index, branch)| branch.transformer().is_some() && !taken(*index));
    let distance = |nodes: &[usize]| {
        nodes.iter().filter(|&&node| node != GROUND).map(|&node| rank[circuit.nodes[node].bus]).min()
    };
    let (index, branch) = fixed.min_by_key(|(_, branch)| distance(&branch.nodes))?;
    let (tap, mut loose) =
        (Tap::of(data.state, &branch.name, index, usize::from(branch.terminals == 2))?, setup.clone());
    Fault::Tap(Tap { free: true, ..tap.clone() }).apply(data, &mut loose);
    let steps = Trial::of(data, &loose)?.tap(loose.taps.len() - 1);
    ((steps - tap.steps).abs() > 0.5).then_some(Fault::Tap(Tap { steps, ..tap }))
}

/// The phase whose nearest meters this one's voltage moves with, if that is plainly not its own.
pub(super) fn wrong_phase(data: Data<'_>, setup: &Setup, meter: usize) -> Option<Fault> {
    let (circuit, meters, seats) = (data.state.circuit(), &data.readings.meters, &setup.seats.seats);
    // Phases go by angle, since the nodes of a centre-tapped service are numbered alike on every phase.
    let port = |index: usize| {
        Some(&seats[index])
            .filter(|seat| seat.ports.len() == 1 && !seat.passive && !meters[index].volts.is_empty())
            .map(|seat| seat.ports[0])
    };
    let (own, u) = (
        port(meter).filter(|_| {
            setup.corrections[meter].follows.is_none() && meters[meter].phase.index().is_none()
        })?,
        &data.state.voltages,
    );
    let turns = |port: Port| {
        ((own.across(u) / port.across(u)).powi(2).arg().to_degrees() / 120.0).round().rem_euclid(3.0) as u32
    };
    let rank = ranks(data, own.plus);
    let scatter = |turn: u32| {
        let mut others: Vec<usize> = (0..meters.len())
            .filter(|&other| other != meter && port(other).is_some_and(|port| turns(port) == turn))
            .collect();
        others.sort_by_key(|&other| rank[circuit.nodes[seats[other].ports[0].plus].bus]);
        let apart = |&other: &usize| {
            let ratios = || meters[meter].volts.iter().zip(&meters[other].volts).map(|(a, b)| (a / b).ln());
            let centre = median(ratios());
            robust_spread(ratios().map(|ratio| ratio - centre))
        };
        others.iter().take(3).map(apart).fold(f64::INFINITY, f64::min)
    };
    let (turn, least) =
        [1, 2].map(|turn| (turn, scatter(turn))).into_iter().min_by(|a, b| a.1.total_cmp(&b.1))?;
    let mut near = nearest_buses(data, own.plus).into_iter().flat_map(|bus| circuit.buses[bus].nodes.clone());
    let node = near.find(|&node| {
        circuit.nodes[node].number <= 3 && abs(u[node]) > 0.0 && turns(Port::to_ground(node)) == turn
    })?;
    (least < 0.8 * scatter(0)).then_some(Fault::Phase(meter, circuit.nodes[node].number))
}

/// Tells of every difference between the stated setup and the diagnosed one.
pub(super) fn report(data: Data<'_>, stated: &Setup, found: &Setup, audit: &mut Audit) {
    let (mut reversed, mut in_watts, mut reordered) = (Vec::new(), Vec::new(), Vec::new());
    for (index, (meter, correction)) in data.readings.meters.iter().zip(&found.corrections).enumerate() {
        let (name, size) = (&meter.name, correction.power.abs());
        reversed.extend((correction.power < 0.0).then(|| name.clone()));
        let moved = (index..index + 3)
            .any(|k| correction.reordered && found.seats.seats[k].ports != stated.seats.seats[k].ports);
        reordered.extend(moved.then(|| meter.id.clone()));
        if size == 1e-3 {
            in_watts.push(name.clone());
        } else if (size - 1.0).abs() > 0.1 {
            let message = format!(
                "{name} reads {:.3} times the power that the voltages show; it is scaled back",
                size.recip()
            );
            audit.find(
                Cause::Multiplier,
                vec![name.clone()],
                message,
                "give its `multiplier` or `unit` in the map",
            );
        }
        if (correction.volts - 1.0).abs() > 1e-4 {
            let message = format!(
                "{name} reads {:.4} times the voltage that the other meters show; it is scaled back",
                correction.volts.recip()
            );
            audit.find(
                Cause::Multiplier,
                vec![name.clone()],
                message,
                "give its `voltage_multiplier` in the map, or check its port",
            );
        }
        if let Some(phase) = correction.follows {
            let done = if found.seats.seats[index].passive {
                "the model has no such phase there, so its voltage is left out"
            } else {
                "it is moved there"
            };
            audit.find(
                Cause::WrongPhase,
                vec![name.clone()],
                format!("the voltage of {name} follows phase {phase}; {done}"),
                "correct its port, or the script",
            );
        }
    }
    if !reversed.is_empty() {
        let message = format!("{} read backwards; the sign of their powers is turned", some_of(&reversed));
        audit.find(
            Cause::Reversed,
            reversed,
            message,
            "give `sign` -1 in the map; if one really exports, add its generator to the script",
        );
    }
    if !reordered.is_empty() {
        let message = format!(
            "the three voltages of {} fit the model in another order, which is used",
            some_of(&reordered)
        );
        audit.find(
            Cause::WrongPhase,
            reordered,
            message,
            "check their wiring, and the vector group of their transformers in the script",
        );
    }
    if found.unbalanced {
        audit.note("the source is unbalanced, so its negative sequence is estimated at every step".into());
    }
    if !in_watts.is_empty() {
        let message = format!(
            "{} read a thousand times the power that fits the feeder; they are taken as watts",
            some_of(&in_watts)
        );
        audit.find(Cause::Multiplier, in_watts, message, "give their `unit` in the map");
    }
    for tap in found.taps.iter().filter(|tap| stated.taps.iter().all(|known| known.branch != tap.branch)) {
        let Some(transformer) = data.state.network.branch(tap.branch).transformer() else { continue };
        let winding = &transformer.windings[tap.winding];
        let message = format!(
            "the voltages put winding {} of {} at tap {:.4}, not {:.4}; that is used",
            tap.winding + 1,
            tap.name,
            winding.tap_at(tap.steps),
            winding.tap
        );
        audit.find(
            Cause::Tap,
            Vec::new(),
            message,
            "correct the tap in the script; behind a single meter, its multiplier may be wrong instead",
        );
    }
    if found.inflation > 1.0 {
        let message = format!(
            "the readings scatter about the model {:.1} times their stated noise; sigmas are widened by that",
            found.inflation
        );
        audit.find(Cause::Misfit, Vec::new(), message, "state the real noise with `--voltage-noise`; if the model is at fault, errors may pass the sigmas");
    }
}
