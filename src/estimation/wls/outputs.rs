//! The ports that get a result, and their estimates at a solved time step.

use std::f64::consts::PI;

use rustc_hash::FxHashSet;

use super::{Problem, Solver, Workspace};
use crate::circuit::{GROUND, Port};
use crate::estimation::PortEstimate;
use crate::linalg::{C, ZERO, abs, wrapped};
use crate::meters::{Phase, WholeMeter, whole_meters};
use crate::placement::Placement;
use crate::solution::Coverage;

/// Square radians that rounding leaves even on a slack bus.
const LEAST_VARIANCE: f64 = 1e-16;

/// The variance of an angle of which nothing is known, so that it is spread evenly over the circle.
const MOST_VARIANCE: f64 = PI * PI / 3.0;

/// Where the current of an output comes from.
#[derive(Clone, Copy)]
pub(super) enum Current {
    Injection(usize),
    Branch { unknown: usize, sign: f64 },
}

pub(super) struct Output {
    name: String,
    /// In the reduced network.
    pub port: Port,
    current: Option<Current>,
    no_load_degrees: f64,
}

impl Output {
    fn new(problem: &Problem<'_>, name: String, port: Port, current: Option<Current>) -> Self {
        let port = problem.reduced.port(port);
        Self {
            name,
            port,
            current,
            no_load_degrees: port.across(&problem.no_load.voltages).arg().to_degrees(),
        }
    }
}

/// An output for each phase of each meter, given the `currents` of each, and then for other nodes if asked.
pub(super) fn list(
    problem: &Problem<'_>,
    placements: &[Placement],
    currents: &[Vec<Current>],
) -> Vec<Output> {
    let mut outputs = Vec::new();
    for meter in whole_meters(problem.inputs.meters()) {
        add_meter(problem, meter, &placements[meter.indices()], &currents[meter.indices()], &mut outputs);
    }
    if problem.inputs.options.coverage == Coverage::AllNodes {
        add_other_nodes(problem, placements, &mut outputs);
    }
    outputs
}

fn add_meter(
    problem: &Problem<'_>,
    meter: WholeMeter<'_>,
    placements: &[Placement],
    currents: &[Vec<Current>],
    outputs: &mut Vec<Output>,
) {
    // A phase with no power of its own takes its share of the meter's total.
    let shares = if meter.parts[0].phase == Phase::Whole { &currents[0][..] } else { &[] };
    let parts = || meter.parts.iter().zip(placements);
    let has_phases =
        parts().any(|(part, placement)| part.phase != Phase::Whole && placement.ports.len() == 1);
    let mut add = |name: String, port: Port, current: Option<&Current>| {
        outputs.push(Output::new(problem, name, port, current.copied()));
    };

    for ((part, placement), own) in parts().zip(currents) {
        match (&placement.ports[..], part.phase.index()) {
            (&[port], Some(phase)) => add(part.name.clone(), port, own.first().or(shares.get(phase))),
            _ if has_phases => {}
            (&[port], None) => add(part.name.clone(), port, shares.first().filter(|_| shares.len() == 1)),
            (ports, _) => {
                for (phase, &port) in ports.iter().enumerate() {
                    add(format!("{}.{}", part.name, phase + 1), port, shares.get(phase));
                }
            }
        }
    }
}

/// The live nodes, but for those that a meter of their own name already gives.
fn add_other_nodes(problem: &Problem<'_>, placements: &[Placement], outputs: &mut Vec<Output>) {
    let state = problem.inputs.state;
    let meter_names: FxHashSet<String> =
        problem.inputs.meters().iter().map(|meter| meter.name.to_lowercase()).collect();
    let metered_ports: FxHashSet<&[Port]> = placements.iter().map(|placement| &placement.ports[..]).collect();

    let is_live = |&node: &usize| problem.reduced.place[node] != GROUND && state.voltages[node] != ZERO;
    for node in (0..state.voltages.len()).filter(is_live) {
        let (name, port) = (state.topology().node_name(node), Port::to_ground(node));
        if !(meter_names.contains(&name) && metered_ports.contains(&[port][..])) {
            outputs.push(Output::new(problem, name, port, None));
        }
    }
}

impl Problem<'_> {
    pub fn output_names(&self) -> Vec<String> {
        self.outputs.iter().map(|output| output.name.clone()).collect()
    }

    /// The feeder's node at each output.
    pub fn output_nodes(&self) -> Vec<Option<usize>> {
        self.outputs.iter().map(|output| self.reduced.nodes.get(output.port.plus).copied()).collect()
    }
}

impl<'a> Solver<'a> {
    /// The current of each injection at a solved step.
    pub fn drawn(&self, solved: &Workspace<'a>) -> Vec<C> {
        let (problem, iterate) = (self.problem(), &solved.iterate);
        let mut drawn = Vec::with_capacity(problem.injections.len());
        for (group, pseudo) in problem.groups.iter().zip(&solved.snapshot.pseudo_measurements) {
            drawn.extend(group.injections.clone().map(|index| {
                (iterate.power(group, pseudo, index) / problem.injections[index].sense.across(&iterate.x))
                    .conj()
            }));
        }
        drawn
    }

    /// Writes an estimate for each output of a solved step, with its variance times `variance_factor`.
    pub fn write_estimates(
        &self,
        solved: &Workspace<'a>,
        variance_factor: f64,
        estimates: &mut [PortEstimate],
    ) {
        let (problem, x) = (self.problem(), &solved.iterate.x);
        let head_shift = problem.no_load.head_ratio(|(_, node)| x[node]).arg().to_degrees();

        let drawn = self.drawn(solved);

        for (output, estimate) in problem.outputs.iter().zip(estimates) {
            let voltage = output.port.across(x);
            let angle = voltage.arg().to_degrees();
            let variance = (variance_factor * self.angle_variance(output.port, solved)).abs();
            let without_current = PortEstimate {
                volts: abs(voltage),
                angle,
                shift: wrapped(angle - output.no_load_degrees - head_shift),
                sigma: variance.clamp(LEAST_VARIANCE, MOST_VARIANCE).sqrt().to_degrees(),
                ..PortEstimate::NONE
            };

            *estimate = match output.current {
                Some(Current::Injection(index)) => without_current.with_current(drawn[index]),
                Some(Current::Branch { unknown, sign }) => without_current.with_current(x[unknown] * sign),
                None => without_current,
            };
        }
    }
}
