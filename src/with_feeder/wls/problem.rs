//! The structure that all time steps share: the unknowns, the measurements and the injections.
//!
//! Every unknown is one complex number. First come the voltages of the reduced network's nodes. Then come the
//! source's magnitude, the nodes' [twins](super::swings) if the voltages are samples, the source's negative sequence
//! if that is estimated, the estimated taps, and the metered branch currents.

use std::ops::Range;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::interior::Stretch;
use super::outputs::{self, Current, Output};
use super::{Assumptions, Inputs, swings};
use crate::base::linalg::{C, Elimination, J, ONE, Phasor, Sparse, ZERO, abs};
use crate::estimation::EstimationError;
use crate::grid::circuit::{GROUND, Port};
use crate::grid::network::{NoLoad, Reduced};
use crate::with_feeder::placement::{BranchFlow, Injection, Unmetered};

/// Which regulators and switched banks have their positions estimated.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Regulators {
    AsAssumed,
    AllEstimated,
}

pub(crate) enum MeasurementKind {
    /// The mean magnitude across these ports.
    Magnitude(SmallVec<[Port; 1]>),
    /// `Re(sum of U conj(I along))`, over pairs of the unknowns `U` and `I`. `along` is ±1 for kW, and ±j for kvar.
    Flow { pairs: Vec<(usize, usize)>, along: C },
}

/// A reading that is a function of the state.
pub(crate) struct Measurement {
    pub meter: usize,
    pub kind: MeasurementKind,
    /// Its row of `H`, as a range of [`Problem::jacobian_columns`].
    pub(super) entries: Range<usize>,
    /// As [`Problem::first_twin`], for a voltage.
    pub(super) first_twin: Option<usize>,
}

impl Measurement {
    /// The voltage across one of its ports when it is read.
    #[inline(always)]
    pub(super) fn across<Z: Phasor>(&self, port: Port, x: &[Z]) -> Z {
        match self.first_twin {
            Some(first) => port.across(x) + port.across(&x[first..]),
            None => port.across(x),
        }
    }

    /// The part of `h(x)` that is the loads' swings, as a real part.
    #[inline(always)]
    pub fn swung<Z: Phasor>(&self, x: &[Z]) -> Z {
        let (MeasurementKind::Magnitude(ports), Some(_)) = (&self.kind, self.first_twin) else {
            return Z::default();
        };
        let mut swung = self.predicted(x);
        for port in ports {
            swung -= port.across(x).map(|own| abs(own).into()) * (ports.len() as f64).recip();
        }
        swung
    }

    /// `h(x)`
    #[inline(always)]
    pub fn predict(&self, x: &[C]) -> f64 {
        self.predicted(x).re
    }

    /// The same as a real part.
    #[inline(always)]
    pub fn predicted<Z: Phasor>(&self, x: &[Z]) -> Z {
        let MeasurementKind::Magnitude(ports) = &self.kind else { return self.flow(|unknown| x[unknown]) };
        let (mut sum, share) = (Z::default(), (ports.len() as f64).recip());
        for &port in ports {
            sum += self.across(port, x).map(|own| (abs(own) * share).into());
        }
        sum
    }

    /// The same of a flow, given each unknown.
    #[inline(always)]
    pub fn flow<Z: Phasor>(&self, x: impl Fn(usize) -> Z) -> Z {
        let mut sum = Z::default();
        let MeasurementKind::Flow { pairs, along } = &self.kind else { return sum };
        for &(node, current) in pairs {
            sum += x(node).combine(x(current), |volts, amps| (volts * (amps * along).conj()).re.into());
        }
        sum
    }
}

/// Injections that share one pseudo-measurement, of their total: those of a meter, or of a device with none.
pub(crate) struct InjectionGroup {
    pub meter: Option<usize>,
    /// A range of [`Problem::injections`].
    pub injections: Range<usize>,
    /// VA in the script.
    pub rated: C,
    pub generates: bool,
    /// The VA of an inverter that has no meter, which may give or take that much whatever the script says.
    pub capacity: f64,
}

/// An unknown that is constrained to be a weighted sum of others, as a branch's current is of its voltages.
pub(super) struct BranchCurrent {
    pub unknown: usize,
    pub weights: Vec<(usize, C)>,
}

/// The source's negative sequence, per unit.
pub(super) struct NegativeSequence {
    pub unknown: usize,
    /// The current into each node for one unit of it.
    pub currents: Vec<(usize, C)>,
}

pub(crate) struct Problem<'a> {
    pub inputs: Inputs<'a>,
    pub measurements: Vec<Measurement>,
    pub groups: Vec<InjectionGroup>,
    /// Every unknown as the feeder's own solution has it.
    pub start: Vec<C>,
    pub reduced: Reduced,
    pub(super) no_load: NoLoad,
    /// The unknown that is the source's magnitude, per unit. It is also the number of nodes.
    pub(super) source: usize,
    /// The twin of the first node, which those of the others follow. None unless the voltages are samples.
    pub(super) first_twin: Option<usize>,
    pub(super) negative_sequence: Option<NegativeSequence>,
    /// For each assumed tap, its unknown if it is estimated.
    pub(super) tap_unknowns: Vec<Option<usize>>,
    pub(super) regulators: Regulators,
    pub(super) branch_currents: Vec<BranchCurrent>,
    pub injections: Vec<Injection>,
    /// The unknown of each entry of `H`, row by row.
    pub(super) jacobian_columns: Vec<usize>,
    pub(super) outputs: Vec<Output>,
    pub(super) interior: Vec<Stretch>,
    /// One over the square of each node's base voltage.
    pub(super) inverse_square_bases: Vec<f64>,
    pub(super) elimination: Elimination,
}

/// The network reduced to the nodes that meters and taps need.
fn reduce(inputs: Inputs<'_>, assumptions: &Assumptions) -> Reduced {
    let circuit = inputs.state.circuit();
    let mut wanted = assumptions.kept_nodes.clone();
    for placement in &assumptions.placements.meters {
        let injections = placement.injections.iter().flat_map(|injection| [injection.sense, injection.path]);
        wanted.extend(
            placement.ports.iter().copied().chain(injections).flat_map(|port| [port.plus, port.minus]),
        );
        wanted.extend(placement.flow.iter().flat_map(|flow| &circuit.branches[flow.branch].connection.nodes));
    }
    wanted
        .extend(assumptions.moving_branches().flat_map(|branch| &circuit.branches[branch].connection.nodes));
    Reduced::new(&inputs.state.network, wanted)
}

impl<'a> Problem<'a> {
    pub fn new(
        inputs: Inputs<'a>,
        assumptions: &Assumptions,
        regulators: Regulators,
    ) -> Result<Self, EstimationError> {
        let mut problem = Self::on_network(inputs, reduce(inputs, assumptions))?;
        problem.regulators = regulators;
        if assumptions.sampling.is_some() {
            problem.first_twin = Some(problem.start.len());
            problem.start.resize(problem.start.len() + problem.source, ZERO);
        }
        if assumptions.unbalanced_source {
            problem.add_negative_sequence();
        }
        for tap in &assumptions.taps {
            let estimated = tap.estimated || regulators == Regulators::AllEstimated;
            let unknown = estimated.then(|| problem.add_unknown(tap.steps.into()));
            problem.tap_unknowns.push(unknown);
        }

        // In the order of their nodes, the meters' updates pass through the factors once.
        let placements = &assumptions.placements.meters;
        let mut meters = Vec::from_iter(0..placements.len());
        meters.sort_by_key(|&meter| {
            placements[meter].ports.first().map(|&port| problem.reduced.port(port).plus)
        });
        let mut currents = vec![Vec::new(); placements.len()];
        for meter in meters {
            currents[meter] = problem.add_meter(meter, assumptions)?;
        }

        problem.add_unmetered(&assumptions.placements.unmetered);

        (problem.outputs, problem.interior) = outputs::list(&problem, placements, &currents);
        let after_nodes = problem.start.len() - problem.source;
        let pattern = problem.pattern(assumptions);
        let taps = Vec::from_iter(problem.tap_unknowns.iter().flatten().copied());
        problem.elimination = Elimination::with_early(&pattern, after_nodes, &taps)?;
        if let Some(first) = problem.first_twin {
            problem.elimination = swings::with_twins(&pattern, &problem.elimination, first, problem.source)?;
        }
        Ok(problem)
    }

    /// The unknown that is the voltage of a feeder's node; [`GROUND`] if it has none.
    pub fn unknown_at(&self, node: usize) -> usize {
        self.reduced.port(Port::to_ground(node)).plus
    }

    /// Empty unless the voltages are samples.
    pub(super) fn twins(&self) -> Range<usize> {
        self.first_twin.map_or(0..0, |first| first..first + self.source)
    }

    /// The source's negative sequence in a state, per unit.
    pub fn negative_sequence_in<Z: Phasor>(&self, x: &[Z]) -> Z {
        self.negative_sequence.as_ref().map_or_else(Z::default, |own| x[own.unknown])
    }

    /// How many real unknowns the estimated taps and the negative sequence add.
    pub fn extra_unknowns(&self) -> usize {
        self.tap_unknowns.iter().flatten().count() + 2 * usize::from(self.negative_sequence.is_some())
    }

    /// With the node voltages and the source's magnitude as its only unknowns, and no reading.
    fn on_network(inputs: Inputs<'a>, reduced: Reduced) -> Result<Self, EstimationError> {
        let bases = inputs.state.scales();
        let mut start = reduced.pick(&inputs.state.voltages);
        start.push(ONE);

        Ok(Self {
            inputs,
            start,
            source: reduced.nodes.len(),
            no_load: NoLoad::new(&inputs.state.network, &reduced)?,
            inverse_square_bases: reduced.nodes.iter().map(|&node| bases[node].powi(-2)).collect(),
            reduced,
            first_twin: None,
            negative_sequence: None,
            tap_unknowns: Vec::new(),
            regulators: Regulators::AsAssumed,
            branch_currents: Vec::new(),
            measurements: Vec::new(),
            jacobian_columns: Vec::new(),
            groups: Vec::new(),
            injections: Vec::new(),
            outputs: Vec::new(),
            interior: Vec::new(),
            elimination: Elimination::default(),
        })
    }

    fn add_unknown(&mut self, start: C) -> usize {
        self.start.push(start);
        self.start.len() - 1
    }

    /// The unknown at each conductor of a branch, or [`GROUND`].
    fn branch_nodes(&self, branch: usize) -> Vec<usize> {
        let nodes = &self.inputs.state.circuit().branches[branch].connection.nodes;
        nodes.iter().map(|&node| self.unknown_at(node)).collect()
    }

    fn add_negative_sequence(&mut self) {
        let state = self.inputs.state;
        let Some(supply) = state.circuit().branches.iter().position(|branch| branch.is_source()) else {
            return;
        };
        let injected = state.network.branch(supply).negative_sequence_injection();
        let currents =
            self.branch_nodes(supply).into_iter().zip(injected).filter(|&(node, _)| node != GROUND);
        self.negative_sequence =
            Some(NegativeSequence { currents: currents.collect(), unknown: self.add_unknown(ZERO) });
    }

    /// Adds a meter's readings; gives the current of each of its phases.
    fn add_meter(
        &mut self,
        index: usize,
        assumptions: &Assumptions,
    ) -> Result<Vec<Current>, EstimationError> {
        let placement = &assumptions.placements.meters[index];
        let meter = &self.inputs.meters()[index];
        if !(meter.volts.is_empty() || placement.ports.is_empty() || placement.voltage_unused) {
            let ports = placement.ports.iter().map(|&port| self.reduced.port(port)).collect();
            self.add_measurement(index, MeasurementKind::Magnitude(ports));
        }

        if let Some(flow) = &placement.flow {
            if assumptions.taps.iter().any(|tap| tap.branch == flow.branch) {
                return Err(EstimationError::FlowThroughMovingTap(meter.id.clone()));
            }
            let pairs = self.add_branch_currents(flow);
            for part in [ONE, J] {
                self.add_measurement(
                    index,
                    MeasurementKind::Flow { pairs: pairs.clone(), along: part * flow.sign },
                );
            }
            return Ok(pairs
                .iter()
                .map(|&(_, unknown)| Current::Branch { unknown, sign: flow.sign })
                .collect());
        }
        if placement.injections.is_empty() {
            return Ok(Vec::new());
        }

        let state = self.inputs.state;
        let generates = !placement.devices.is_empty()
            && placement.devices.iter().all(|&device| state.circuit().devices[device].generates);
        let added = self.add_group(
            Some(index),
            placement.injections.iter().copied(),
            placement.rated_power(state),
            generates,
        );
        Ok(added.map(Current::Injection).collect())
    }

    fn add_measurement(&mut self, meter: usize, kind: MeasurementKind) {
        let first = self.jacobian_columns.len();
        let first_twin = self.first_twin.filter(|_| matches!(kind, MeasurementKind::Magnitude(_)));
        match &kind {
            MeasurementKind::Magnitude(ports) => {
                for offset in [0].into_iter().chain(first_twin) {
                    self.jacobian_columns
                        .extend(ports.iter().flat_map(|port| port.ends()).map(|(node, _)| offset + node))
                }
            }
            MeasurementKind::Flow { pairs, .. } => {
                self.jacobian_columns.extend(pairs.iter().flat_map(|&(node, current)| [node, current]))
            }
        }
        self.measurements.push(Measurement {
            meter,
            kind,
            entries: first..self.jacobian_columns.len(),
            first_twin,
        });
    }

    /// Gives the range of the new injections.
    /// Loads on the same ports are one group. They may be parts of one customer's load, so their errors need not cancel.
    fn add_unmetered(&mut self, devices: &[Unmetered]) {
        let (state, mut load_groups) = (self.inputs.state, FxHashMap::default());
        for Unmetered { device, ports } in devices {
            let rated = state.powers[*device] * ports.len() as f64;
            let generates = state.circuit().devices[*device].generates;
            let resource = state.network.control_state.resource_of(*device);

            if !generates && resource.is_none() && rated.re > 0.0 {
                let index = *load_groups.entry(ports).or_insert(self.groups.len());
                if let Some(group) = self.groups.get_mut(index) {
                    group.rated += rated;
                    continue;
                }
            }
            self.add_group(None, ports.iter().map(|&port| port.into()), rated, generates);

            if let Some((group, resource)) = self.groups.last_mut().zip(resource) {
                // Panels lie between night and the script's sun, and a battery charges as much as it discharges.
                group.rated *= if resource.battery().is_some() { 0.0 } else { 0.5 };
                group.capacity = 1e3 * resource.inverter.kva * ports.len() as f64 / resource.phases as f64;
            }
        }
    }

    fn add_group(
        &mut self,
        meter: Option<usize>,
        injections: impl Iterator<Item = Injection>,
        rated: C,
        generates: bool,
    ) -> Range<usize> {
        let first = self.injections.len();
        for Injection { sense, path } in injections {
            self.injections
                .push(Injection { sense: self.reduced.port(sense), path: self.reduced.port(path) });
        }
        self.groups.push(InjectionGroup {
            meter,
            injections: first..self.injections.len(),
            rated,
            generates,
            capacity: 0.0,
        });
        first..self.injections.len()
    }

    /// Adds the current in each conductor of a flow, `I = Y_primitive U - e I_source`, as an unknown.
    /// Gives each after its node.
    fn add_branch_currents(&mut self, flow: &BranchFlow) -> Vec<(usize, usize)> {
        let branch = self.inputs.state.network.branch(flow.branch);
        let nodes = self.branch_nodes(flow.branch);
        let primitive = branch.primitive();
        let solved = branch.currents(&self.inputs.state.voltages);
        let mut from_source = vec![(self.source, branch.injection())];
        if let Some(negative) = &self.negative_sequence {
            from_source.push((negative.unknown, branch.negative_sequence_injection()));
        }

        let mut pairs = Vec::new();
        for &conductor in flow.conductors.iter().filter(|&&conductor| nodes[conductor] != GROUND) {
            let off_ground = nodes.iter().enumerate().filter(|(_, node)| **node != GROUND);
            let mut weights: Vec<_> =
                off_ground.map(|(k, &node)| (node, primitive[(conductor, k)])).collect();
            weights.extend(
                from_source
                    .iter()
                    .filter_map(|(unknown, injected)| Some((*unknown, -injected.get(conductor)?))),
            );

            let unknown = self.add_unknown(solved[conductor]);
            self.branch_currents.push(BranchCurrent { unknown, weights });
            pairs.push((nodes[conductor], unknown));
        }
        pairs
    }

    /// Every pair of unknowns that the augmented matrix or a sigma couples, but for the twins.
    fn pattern(&self, assumptions: &Assumptions) -> Sparse<f64> {
        let mut entries: Vec<_> =
            self.reduced.y.entries().flat_map(|(i, k, _)| [(i, k, 0.0), (k, i, 0.0)]).collect();
        entries.extend((self.source..self.start.len()).map(|i| (i, i, 0.0)));
        let mut couple = |unknowns: &[usize]| {
            let pairs = unknowns.iter().flat_map(|&i| unknowns.iter().map(move |&k| (i, k, 0.0)));
            entries.extend(pairs.filter(|&(i, k, _)| i != k && i != GROUND && k != GROUND));
        };

        for node in (0..self.source).filter(|&node| self.reduced.from_sources[node] != ZERO) {
            couple(&[node, self.source]);
        }
        if let Some(negative) = &self.negative_sequence {
            negative.currents.iter().for_each(|&(node, _)| couple(&[node, negative.unknown]));
        }
        for (tap, unknown) in assumptions.taps.iter().zip(&self.tap_unknowns) {
            let mut unknowns = self.branch_nodes(tap.branch);
            unknowns.extend(unknown);
            couple(&unknowns);
        }
        assumptions.switches.iter().for_each(|switch| couple(&self.branch_nodes(switch.branch)));
        for current in &self.branch_currents {
            current.weights.iter().for_each(|&(other, _)| couple(&[other, current.unknown]));
        }

        for measurement in &self.measurements {
            let columns = &self.jacobian_columns[measurement.entries.clone()];
            couple(&columns[..columns.len() / if measurement.first_twin.is_some() { 2 } else { 1 }]);
        }
        for output in &self.outputs {
            couple(&[output.port.plus, output.port.minus]);
        }
        self.interior.iter().for_each(|stretch| couple(&stretch.anchors));
        for group in &self.groups {
            let injections = self.injections[group.injections.clone()].iter();
            let nodes = injections.flat_map(|own| [own.sense.plus, own.sense.minus, own.path.minus]);
            couple(&nodes.collect::<SmallVec<[usize; 9]>>());
        }
        Sparse::from_entries(self.start.len(), &entries)
    }
}
