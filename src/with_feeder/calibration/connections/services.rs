//! The one-phase service transformers of a feeder, and the customers that the records put on each.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::base::linalg::{C, abs};
use crate::exports::whole_meters;
use crate::grid::circuit::{GROUND, Nodes, Port};
use crate::grid::flow::State;
use crate::with_feeder::calibration::tree::{Tree, bus_at, neighbours};
use crate::with_feeder::placement::Placements;
use crate::with_feeder::wls::Inputs;

/// Low voltage ends here.
pub(crate) const PRIMARY_VOLTS: f64 = 1000.0;

/// A customer may really be on one of so many transformers, the nearest along the lines.
const NEAREST: usize = 32;

/// Secondaries whose voltages differ by more than this factor serve other kinds of customer.
const MOST_RATIO: f64 = 1.15;

pub(super) struct Transformer {
    pub branch: usize,
    pub primary: Port,
    /// That of its secondary.
    pub bus: usize,
    /// The nodes of its secondary, but for ground.
    secondary: Nodes,
    /// The share by which its voltage falls for each kW, and for each kvar.
    pub drop: C,
}

pub(super) struct Customer {
    /// The parts of its meter.
    pub meters: std::ops::Range<usize>,
    /// Its transformer in the records.
    pub recorded: usize,
    /// The line that serves it alone, with that line's terminal toward the transformer.
    pub line: Option<(usize, usize)>,
}

pub(super) struct Services<'a> {
    state: &'a State,
    pub transformers: Vec<Transformer>,
    pub customers: Vec<Customer>,
    neighbours: Vec<Vec<usize>>,
    /// The transformers by their secondary's bus, which a bank shares.
    at_bus: FxHashMap<usize, Vec<usize>>,
}

/// For each bus, the branches that feed it, each with its terminal toward the source.
fn feeding_branches(state: &State, tree: &Tree) -> Vec<Vec<(usize, usize)>> {
    let mut feeding = vec![Vec::new(); tree.parents.len()];
    for branch in 0..state.circuit().branches.len() {
        let Some([near, far]) = tree.direction(state, branch) else { continue };
        bus_at(state, branch, far).into_iter().for_each(|bus| feeding[bus].push((branch, near)));
    }
    feeding
}

impl Transformer {
    /// One that feeds a bus, if that takes one phase from the primary to low voltage.
    fn new(state: &State, bus: usize, (branch, near): (usize, usize)) -> Option<Self> {
        let own = &state.circuit().branches[branch];
        let transformer = own.transformer().filter(|own| own.phases == 1 && near == 0)?;
        let &[plus, minus] = own.connection.terminal(0) else { return None };

        let steps_down =
            transformer.windings[0].volts > PRIMARY_VOLTS && transformer.windings[1].volts < PRIMARY_VOLTS;
        steps_down.then(|| Self {
            branch,
            primary: Port { plus, minus },
            bus,
            secondary: own.connection.nodes[2..].iter().copied().filter(|&node| node != GROUND).collect(),
            drop: 1e3 / transformer.leakage[(0, 0)],
        })
    }
}

impl<'a> Services<'a> {
    pub fn new(inputs: Inputs<'a>, placements: &Placements) -> Self {
        let (state, tree) = (inputs.state, Tree::new(inputs.state, placements));
        let feeding = feeding_branches(state, &tree);
        let at = |&bus: &usize| feeding[bus].iter().filter_map(move |&own| Transformer::new(state, bus, own));
        let transformers = Vec::from_iter(tree.order.iter().flat_map(at));
        let mut at_bus = FxHashMap::<usize, Vec<usize>>::default();
        transformers
            .iter()
            .enumerate()
            .for_each(|(index, own)| at_bus.entry(own.bus).or_default().push(index));

        let buses = FxHashMap::from_iter(tree.meters().iter().copied());
        let customer = |meters: std::ops::Range<usize>| {
            let bus = *meters.clone().find_map(|meter| buses.get(&meter))?;
            let upward = || std::iter::successors(Some(bus), |&bus| tree.parents[bus]);

            // Of a bank, it is on the one that has all its phases.
            let number = |node: usize| state.topology().nodes[node].number;
            let ports = meters.clone().flat_map(|meter| &placements.meters[meter].ports);
            let phases = Vec::from_iter(ports.flat_map(|port| port.ends()).map(|(node, _)| number(node)));
            let bank = upward().find_map(|bus| at_bus.get(&bus))?;
            let has_phase = |own: usize, phase: u32| {
                transformers[own].secondary.iter().any(|&node| number(node) == phase)
            };
            let recorded = *bank
                .iter()
                .find(|&&own| bank.len() == 1 || phases.iter().all(|&phase| has_phase(own, phase)))?;

            let is_own = |bus: &usize| {
                !at_bus.contains_key(bus)
                    && tree.meters_behind(*bus).iter().all(|own| meters.contains(&own.0))
            };
            let line = upward().take_while(is_own).last().and_then(|bus| match feeding[bus][..] {
                [line] => Some(line),
                _ => None,
            });

            // Each phase of a bus may have a line and a customer of its own.
            let serves_it_alone = |&(line, near): &(usize, usize)| {
                let connection = &state.circuit().branches[line].connection;
                let is_on_it = |meter: usize| {
                    let mut ends = placements.meters[meter].ports.iter().flat_map(|port| port.ends());
                    ends.any(|(node, _)| connection.terminal(1 - near).contains(&node))
                };
                let is_right =
                    |&(meter, at): &(usize, usize)| at == bus && is_on_it(meter) == meters.contains(&meter);
                connection.terminals == 2
                    && !at_bus.contains_key(&bus)
                    && tree.meters_behind(bus).iter().all(is_right)
            };
            let line = line.or_else(|| feeding[bus].iter().copied().find(serves_it_alone));
            let draws = meters.clone().any(|meter| !placements.meters[meter].injections.is_empty());
            draws.then_some(Customer { meters, recorded, line })
        };
        let customers = whole_meters(inputs.meters()).filter_map(|meter| customer(meter.indices())).collect();
        Self { state, transformers, customers, neighbours: neighbours(state), at_bus }
    }

    /// The others that are the fewest lines away from a transformer.
    pub fn nearest(&self, transformer: usize) -> Vec<usize> {
        let start = self.transformers[transformer].bus;
        let (mut queue, mut seen, mut found) =
            (std::collections::VecDeque::from([start]), FxHashSet::from_iter([start]), Vec::new());
        while let Some(bus) = queue.pop_front().filter(|_| found.len() < NEAREST) {
            let here = self.at_bus.get(&bus);
            found.extend(here.into_iter().flatten().filter(|&&other| other != transformer));
            if here.is_none() || bus == start {
                queue.extend(self.neighbours[bus].iter().filter(|&&next| seen.insert(next)));
            }
        }
        found
    }

    /// The nodes that a customer's line would start from at a transformer; none if that has no such service.
    pub fn nodes_at(&self, customer: usize, transformer: usize) -> Option<Nodes> {
        let (state, (line, near)) = (self.state, self.customers[customer].line?);

        // Secondaries are often numbered as their primary's phase, so their nodes are matched by their order.
        let [recorded, others] =
            [self.customers[customer].recorded, transformer].map(|own| &self.transformers[own].secondary);
        let at_transformer = |&node: &usize| {
            let Some(old) = state.topology().nodes.get(node) else { return Some(GROUND) };
            let place = recorded.iter().position(|&own| state.topology().nodes[own].number == old.number)?;
            let new = *others.get(place).filter(|_| others.len() == recorded.len())?;
            let [old_volts, new_volts] = [node, new].map(|node| abs(state.voltages[node]));

            // A neutral has next to no voltage, whatever the service.
            let highest = state
                .topology()
                .bus_of(node)
                .nodes
                .iter()
                .map(|&own| abs(state.voltages[own]))
                .fold(0.0, f64::max);
            ((old_volts - new_volts).abs() < (MOST_RATIO - 1.0) * highest).then_some(new)
        };
        state.circuit().branches[line].connection.terminal(near).iter().map(at_transformer).collect()
    }

    pub fn are_on_one_phase(&self, transformers: [usize; 2]) -> bool {
        let [first, second] =
            transformers.map(|own| self.transformers[own].primary.across(&self.state.voltages));
        (first / second).arg().abs().to_degrees() < 15.0
    }
}
