//! The lasting faults that a meter or a model can have: how each is found and corrected.

use super::diagnose::Trial;
use super::setup::{Data, Setup, Tap};
use crate::circuit::{GROUND, Port};
use crate::linalg::{SQRT3, abs, breadth_first, median, robust_spread};
use crate::retrieve::seats::Directory;

pub(super) enum Fault {
    /// A meter's powers, or its voltages, need this factor.
    Power(usize, f64),
    Volts(usize, f64),
    /// A meter's voltage follows the phase of this number.
    Phase(usize, u32),
    /// Two meters on one bus have each other's phase.
    Swap(usize, usize),
    /// The three voltages of the meter that starts here are those of its ports in this order.
    Order(usize, [usize; 3]),
    Tap(Tap),
    Unbalance,
}

/// The three parts of the three-phase meter that starts at `first`, if one does.
pub(super) fn three_phases(data: Data<'_>, setup: &Setup, first: usize) -> Option<[usize; 3]> {
    let (parts, meters) = ([first, first + 1, first + 2], data.readings.meters());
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
                    .topology
                    .find_node(circuit.topology.nodes[seat.ports[0].plus].bus, number)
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
            Self::Swap(a, b) => {
                setup.seats.seats.swap(a, b);
                for meter in [a, b] {
                    setup.corrections[meter].follows = Some(
                        data.state.circuit().topology.nodes[setup.seats.seats[meter].ports[0].plus].number,
                    );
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
    for (index, (meter, seat)) in data
        .readings
        .meters()
        .iter()
        .zip(&setup.seats.seats)
        .enumerate()
        .filter(|(_, (_, seat))| !seat.passive)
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
    breadth_first(circuit.topology.buses.len(), [circuit.topology.nodes[node].bus], |bus| {
        circuit.topology.buses[bus]
            .nodes
            .iter()
            .flat_map(|&own| y.row(own))
            .map(|(other, _)| circuit.topology.nodes[other].bus)
    })
}

fn ranks(data: Data<'_>, node: usize) -> Vec<usize> {
    let mut rank = vec![usize::MAX; data.state.circuit().topology.buses.len()];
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
        nodes.iter().filter(|&&node| node != GROUND).map(|&node| rank[circuit.topology.nodes[node].bus]).min()
    };
    let (index, branch) = fixed.min_by_key(|(_, branch)| distance(&branch.connection.nodes))?;
    let (tap, mut loose) = (
        Tap::of(data.state, &branch.name, index, usize::from(branch.connection.terminals == 2))?,
        setup.clone(),
    );
    Fault::Tap(Tap { free: true, ..tap.clone() }).apply(data, &mut loose);
    let steps = Trial::of(data, &loose)?.tap(loose.taps.len() - 1);
    ((steps - tap.steps).abs() > 0.5).then_some(Fault::Tap(Tap { steps, ..tap }))
}

/// The phase whose nearest meters this one's voltage moves with, if that is plainly not its own.
pub(super) fn wrong_phase(data: Data<'_>, setup: &Setup, meter: usize) -> Option<Fault> {
    let (circuit, meters, seats) = (data.state.circuit(), data.readings.meters(), &setup.seats.seats);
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
        others.sort_by_key(|&other| rank[circuit.topology.nodes[seats[other].ports[0].plus].bus]);
        let apart = |&other: &usize| {
            let ratios = || meters[meter].volts.iter().zip(&meters[other].volts).map(|(a, b)| (a / b).ln());
            let centre = median(ratios());
            robust_spread(ratios().map(|ratio| ratio - centre))
        };
        others.iter().take(3).map(apart).fold(f64::INFINITY, f64::min)
    };
    let (turn, least) =
        [1, 2].map(|turn| (turn, scatter(turn))).into_iter().min_by(|a, b| a.1.total_cmp(&b.1))?;
    let mut near =
        nearest_buses(data, own.plus).into_iter().flat_map(|bus| circuit.topology.buses[bus].nodes.clone());
    let node = near.find(|&node| {
        circuit.topology.nodes[node].number <= 3 && abs(u[node]) > 0.0 && turns(Port::to_ground(node)) == turn
    })?;
    (least < 0.8 * scatter(0)).then_some(Fault::Phase(meter, circuit.topology.nodes[node].number))
}

/// An exchange with each single-phase meter on another phase of this one's bus.
pub(super) fn swaps(data: Data<'_>, setup: &Setup, meter: usize) -> Vec<Fault> {
    let port = |index: usize| match &setup.seats.seats[index] {
        seat if seat.passive
            || setup.corrections[index].follows.is_some()
            || data.readings.meters()[index].phase.index().is_some() =>
        {
            None
        }
        seat => Some(*seat.ports.first()?).filter(|_| seat.ports.len() == 1),
    };
    let (nodes, Some(own)) = (&data.state.circuit().topology.nodes, port(meter)) else { return Vec::new() };
    let beside = |other: Port| {
        other.plus != own.plus && other.minus == own.minus && nodes[other.plus].bus == nodes[own.plus].bus
    };
    let others = (0..setup.corrections.len()).filter(|&other| port(other).is_some_and(beside));
    others.take(4).map(|other| Fault::Swap(meter, other)).collect()
}
