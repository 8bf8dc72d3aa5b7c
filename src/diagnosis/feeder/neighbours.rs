//! Faults that are found by looking around a suspect meter: at the nearest transformer, and at the nearest meters.

use super::fault::Fault;
use super::trial::Trial;
use crate::circuit::{GROUND, Port};
use crate::estimation::wls::{Assumptions, Inputs};
use crate::flow::State;
use crate::linalg::{abs, breadth_first, median, robust_spread};
use crate::meters::Meter;
use crate::placement::TapChanger;

struct Settings {
    /// The nearest meters on each phase that a voltage is compared with, so that one faulty neighbour does not decide.
    compared_meters: usize,
    /// It must stray from those on another phase by under this share of what it does on its own.
    phase_gain: f64,
    /// The meters on a bus that an exchange is tried with, since each costs a trial.
    tried_swaps: usize,
}

const SETTINGS: Settings = Settings { compared_meters: 3, phase_gain: 0.8, tried_swaps: 4 };

/// The buses in order of their distance from one node, counted in branches.
struct Surroundings<'a> {
    state: &'a State,
    buses: Vec<usize>,
    ranks: Vec<usize>,
}

impl<'a> Surroundings<'a> {
    fn new(state: &'a State, node: usize) -> Self {
        let topology = state.topology();
        let buses = breadth_first(topology.buses.len(), [topology.nodes[node].bus], |bus| {
            let joined = topology.buses[bus].nodes.iter().flat_map(|&own| state.network.y.row(own));
            joined.map(|(other, _)| topology.nodes[other].bus)
        });

        let mut ranks = vec![usize::MAX; topology.buses.len()];
        buses.iter().enumerate().for_each(|(rank, &bus)| ranks[bus] = rank);
        Self { state, buses, ranks }
    }

    fn rank(&self, node: usize) -> usize {
        self.ranks[self.state.topology().nodes[node].bus]
    }

    fn nodes(&self) -> impl Iterator<Item = usize> {
        self.buses.iter().flat_map(|&bus| self.state.topology().buses[bus].nodes.iter().copied())
    }
}

/// The nearest transformer that no control moves, at the tap that the voltages give it.
pub(super) fn wrong_tap(inputs: Inputs<'_>, assumptions: &Assumptions, meter: usize) -> Option<Fault> {
    let around = Surroundings::new(inputs.state, assumptions.placements.meters[meter].ports.first()?.plus);
    let moves = |index: usize| {
        assumptions.taps.iter().any(|tap| tap.branch == index && (tap.regulated || !tap.log.is_empty()))
    };
    let branches = inputs.state.circuit().branches.iter().enumerate();
    let (index, branch) = branches
        .filter(|(index, branch)| branch.transformer().is_some() && !moves(*index))
        .min_by_key(|(_, branch)| {
            branch
                .connection
                .nodes
                .iter()
                .filter(|&&node| node != GROUND)
                .map(|&node| around.rank(node))
                .min()
        })?;

    // With two secondaries, only the primary's tap moves both.
    let winding = if branch.connection.terminals == 2 { 1 } else { 0 };
    let tap = TapChanger::at_rest(inputs.state, &branch.name, index, winding)?;
    let mut with_free_tap = assumptions.clone();
    Fault::Tap(TapChanger { estimated: true, ..tap.clone() }).apply(inputs, &mut with_free_tap);

    let steps = Trial::of(inputs, &with_free_tap)?.tap_steps(with_free_tap.taps.len() - 1);
    ((steps - tap.steps).round() != 0.0 && steps.is_finite())
        .then_some(Fault::Tap(TapChanger { steps, ..tap }))
}

/// The port of a single-phase meter that is still on the phase that was stated.
fn movable_port(inputs: Inputs<'_>, assumptions: &Assumptions, meter: usize) -> Option<Port> {
    let as_stated = assumptions.corrections[meter].follows_phase.is_none();
    assumptions.placements.meters[meter]
        .single_port()
        .filter(|_| as_stated && inputs.meters()[meter].phase.index().is_none())
}

/// How far two voltages stray from keeping one ratio.
fn straying(a: &Meter, b: &Meter) -> f64 {
    let ratios = || a.volts.iter().zip(&b.volts).map(|(a, b)| (a / b).ln());
    let centre = median(ratios());
    robust_spread(ratios().map(|ratio| ratio - centre))
}

/// The phase whose nearest meters this one's voltage moves with, if that is plainly not its own.
pub(super) fn wrong_phase(inputs: Inputs<'_>, assumptions: &Assumptions, meter: usize) -> Option<Fault> {
    let (meters, voltages) = (inputs.meters(), &inputs.state.voltages);
    let own = movable_port(inputs, assumptions, meter).filter(|_| !meters[meter].volts.is_empty())?;
    let around = Surroundings::new(inputs.state, own.plus);

    // Phases go by angle, since the nodes of a centre-tapped service are numbered alike on every phase.
    // Squaring makes its two halves alike.
    let thirds_of_a_turn = |port: Port| {
        let degrees = (own.across(voltages) / port.across(voltages)).powi(2).arg().to_degrees();
        (degrees / 120.0).round().rem_euclid(3.0) as u32
    };
    let mut others: Vec<(usize, Port)> = (0..meters.len())
        .filter(|&other| other != meter && !meters[other].volts.is_empty())
        .filter_map(|other| Some((other, assumptions.placements.meters[other].single_port()?)))
        .collect();
    others.sort_by_key(|(_, port)| around.rank(port.plus));

    let straying_from = |thirds: u32| {
        let nearest = others
            .iter()
            .filter(|(_, port)| thirds_of_a_turn(*port) == thirds)
            .take(SETTINGS.compared_meters);
        nearest.map(|&(other, _)| straying(&meters[meter], &meters[other])).fold(f64::INFINITY, f64::min)
    };
    let (thirds, least) = [1, 2]
        .map(|thirds| (thirds, straying_from(thirds)))
        .into_iter()
        .min_by(|a, b| a.1.total_cmp(&b.1))?;

    let nodes = &inputs.state.topology().nodes;
    let on_that_phase = around.nodes().find(|&node| {
        nodes[node].number <= 3
            && abs(voltages[node]) > 0.0
            && thirds_of_a_turn(Port::to_ground(node)) == thirds
    })?;
    (least < SETTINGS.phase_gain * straying_from(0))
        .then_some(Fault::Phase { meter, number: nodes[on_that_phase].number })
}

/// An exchange with each single-phase meter on another phase of this one's bus.
pub(super) fn swaps(inputs: Inputs<'_>, assumptions: &Assumptions, meter: usize) -> Vec<Fault> {
    let Some(own) = movable_port(inputs, assumptions, meter) else { return Vec::new() };
    let nodes = &inputs.state.topology().nodes;
    let is_beside = |other: Port| {
        other.plus != own.plus && other.minus == own.minus && nodes[other.plus].bus == nodes[own.plus].bus
    };

    let others = (0..inputs.meters().len())
        .filter(|&other| movable_port(inputs, assumptions, other).is_some_and(is_beside));
    others.take(SETTINGS.tried_swaps).map(|other| Fault::Swap(meter, other)).collect()
}
