//! The ports that get a result, and their estimates at a solved time step.

use std::f64::consts::PI;

use rustc_hash::FxHashSet;

use super::interior::{InteriorNode, Phasor, Stretch, stretches};
use super::{Problem, Solver, Workspace};
use crate::base::linalg::{C, SQRT3, ZERO, abs, wrapped};
use crate::estimation::{Coverage, PortEstimate};
use crate::exports::{Phase, WholeMeter, whole_meters};
use crate::grid::circuit::{GROUND, Port};
use crate::with_feeder::placement::Placement;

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
    /// In the reduced network; from ground to ground for an [interior](super::interior) node.
    pub port: Port,
    /// The feeder's own.
    node: usize,
    current: Option<Current>,
    no_load_degrees: f64,
}

impl Output {
    fn new(problem: &Problem<'_>, name: String, port: Port, current: Option<Current>) -> Self {
        let (node, port) = (port.plus, problem.reduced.port(port));
        Self {
            name,
            port,
            node,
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
) -> (Vec<Output>, Vec<Stretch>) {
    let mut outputs = Vec::new();
    for meter in whole_meters(problem.inputs.meters()) {
        add_meter(problem, meter, &placements[meter.indices()], &currents[meter.indices()], &mut outputs);
    }

    let chosen =
        problem.inputs.state.topology().nodes_named(&problem.inputs.options.nodes).unwrap_or_default();
    let is_chosen = |node: usize| chosen.is_empty() || chosen.binary_search(&node).is_ok();
    outputs.retain(|output| is_chosen(output.node));

    let interior = match problem.inputs.options.coverage {
        Coverage::AllNodes => add_other_nodes(problem, placements, is_chosen, &mut outputs),
        Coverage::Ports => Vec::new(),
    };
    (outputs, interior)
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
fn add_other_nodes(
    problem: &Problem<'_>,
    placements: &[Placement],
    is_chosen: impl Fn(usize) -> bool,
    outputs: &mut Vec<Output>,
) -> Vec<Stretch> {
    let state = problem.inputs.state;
    let meter_names: FxHashSet<String> =
        problem.inputs.meters().iter().map(|meter| meter.name.to_lowercase()).collect();
    let metered_ports: FxHashSet<&[Port]> = placements.iter().map(|placement| &placement.ports[..]).collect();

    let mut interior = Vec::new();
    for (node, weights) in problem.reduced.weights().into_iter().enumerate() {
        let (name, port) = (state.topology().node_name(node), Port::to_ground(node));
        let is_live = !weights.is_empty() && state.voltages[node] != ZERO;
        if !is_live
            || !is_chosen(node)
            || (meter_names.contains(&name) && metered_ports.contains(&[port][..]))
        {
            continue;
        }

        let no_load: C = weights.iter().map(|&(k, weight)| weight * problem.no_load.voltages[k]).sum();
        let no_load_degrees = no_load.arg().to_degrees();
        if problem.reduced.place[node] == GROUND {
            interior.push(InteriorNode { output: outputs.len(), no_load_degrees, weights });
        }
        outputs.push(Output { no_load_degrees, ..Output::new(problem, name, port, None) });
    }
    stretches(interior)
}

impl Problem<'_> {
    pub fn output_names(&self) -> Vec<String> {
        self.outputs.iter().map(|output| output.name.clone()).collect()
    }

    pub fn output_count(&self) -> usize {
        self.outputs.len()
    }

    /// In the reduced network.
    pub fn output_ports(&self) -> impl Iterator<Item = Port> {
        self.outputs.iter().map(|output| output.port)
    }

    /// The base volts of each output; NaN where its bus has none. Between two phases it is line to line.
    pub fn output_bases(&self) -> Vec<f64> {
        let of_output = |output: &Output| {
            let base = self
                .inputs
                .state
                .topology()
                .nodes
                .get(output.node)
                .and_then(|_| self.inputs.state.topology().bus_of(output.node).base());
            let (whole, first) = (
                abs(output.port.across(&self.start)),
                abs(Port::to_ground(output.port.plus).across(&self.start)),
            );
            let times = [1.0, SQRT3, 2.0]
                .into_iter()
                .min_by(|a, b| (a * first - whole).abs().total_cmp(&(b * first - whole).abs()));
            base.zip(times).map_or(f64::NAN, |(base, times)| base * times)
        };
        self.outputs.iter().map(of_output).collect()
    }

    /// The feeder's node at each output.
    pub fn output_nodes(&self) -> Vec<Option<usize>> {
        self.outputs.iter().map(|output| Some(output.node).filter(|&node| node != GROUND)).collect()
    }
}

impl<'a> Solver<'a> {
    /// Writes an estimate for each output of a solved step, with its variance times `variance_factor`.
    pub fn write_estimates(
        &self,
        solved: &Workspace<'a>,
        variance_factor: f64,
        estimates: &mut [PortEstimate],
    ) {
        let (problem, x) = (self.problem(), &solved.iterate.x);
        let head_shift = problem.no_load.head_ratio(|(_, node)| x[node]).arg().to_degrees();

        let without_current =
            |no_load_degrees: f64, Phasor { volts, radians, variances: [of_size, variance] }| {
                let (angle, variance) = (radians.to_degrees(), (variance_factor * variance).abs());
                PortEstimate {
                    volts,
                    sigma_volts: volts * (variance_factor * of_size).abs().min(1.0).sqrt(),
                    angle,
                    shift: wrapped(angle - no_load_degrees - head_shift),
                    sigma: variance.clamp(LEAST_VARIANCE, MOST_VARIANCE).sqrt().to_degrees(),
                    ..PortEstimate::NONE
                }
            };
        self.each_interior(solved, |index, no_load_degrees, phasor| {
            estimates[index] = without_current(no_load_degrees, phasor)
        });

        let drawn = self.solved(solved).drawn();
        let is_kept = |(output, _): &(&Output, _)| output.port.ends().next().is_some();
        for (output, estimate) in problem.outputs.iter().zip(estimates).filter(is_kept) {
            let (voltage, variances) = (output.port.across(x), self.polar_variances(output.port, solved));
            let phasor = Phasor { volts: abs(voltage), radians: voltage.arg(), variances };
            let without_current = without_current(output.no_load_degrees, phasor);
            *estimate = match output.current {
                Some(Current::Injection(index)) => without_current.with_current(drawn[index]),
                Some(Current::Branch { unknown, sign }) => without_current.with_current(x[unknown] * sign),
                None => without_current,
            };
        }
    }
}
