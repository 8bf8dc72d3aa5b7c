//! The structure that all time steps share. Nodes are those of the reduced network; after them come the
//! source magnitude, the free taps and the metered branch currents, each as one more complex unknown.

use std::ops::Range;

use smallvec::SmallVec;

use super::setup::{Data, Setup};
use crate::circuit::{GROUND, Port};
use crate::error::{Error, Result};
use crate::linalg::{C, Elimination, ONE, Sparse, ZERO};
use crate::meters::{Meter, Phase};
use crate::network::{NoLoad, Reduced};
use crate::retrieve::seats::{Flow, Outlet, Seat};
use crate::solution::Coverage;

/// A reading that is a function of the unknowns.
pub(super) enum Reads {
    /// The mean magnitude across these ports.
    Volts(SmallVec<[Port; 1]>),
    /// The part along `along` of the power of these pairs of a node and a current.
    Flow { pairs: Vec<(usize, usize)>, along: C },
}

pub(super) struct Gauge {
    pub meter: usize,
    pub reads: Reads,
    /// Its place in [`Problem::terms`].
    pub terms: Range<usize>,
}

/// Outlets whose total power is read by one meter, or belongs to one device that has none.
pub(super) struct Group {
    pub meter: Option<usize>,
    pub outlets: Range<usize>,
    /// VA in the script.
    pub rated: C,
    pub generates: bool,
}

/// A current into a branch: the sum over `weights` of a weight times an unknown.
pub(super) struct Current {
    pub unknown: usize,
    pub weights: Vec<(usize, C)>,
}

#[derive(Clone, Copy)]
pub(super) enum Drawn {
    Outlet(usize),
    /// The unknown of a branch current, and its sign.
    Branch(usize, f64),
}

pub(super) struct Row {
    pub name: String,
    pub port: Port,
    pub drawn: Option<Drawn>,
    /// Degrees.
    pub no_load: f64,
}

pub(super) struct Problem<'a> {
    pub data: Data<'a>,
    pub reduced: Reduced,
    pub plan: Elimination,
    /// The unknown that is the source magnitude; the first after the nodes.
    pub source: usize,
    /// The unknown that is the source's negative sequence, and the currents into the nodes for one unit of it.
    pub negative: Option<(usize, Vec<(usize, C)>)>,
    /// For each tap of the setup, its unknown if it is free.
    pub tap_unknowns: Vec<Option<usize>>,
    pub currents: Vec<Current>,
    pub gauges: Vec<Gauge>,
    /// The unknowns that each gauge depends on.
    pub terms: Vec<usize>,
    pub groups: Vec<Group>,
    pub outlets: Vec<Outlet>,
    pub rows: Vec<Row>,
    pub start: Vec<C>,
    /// One over the square of each node's usual size.
    pub per_unit: Vec<f64>,
    pub idle: NoLoad,
}

impl<'a> Problem<'a> {
    /// `loose` frees the taps of all regulators that have no log.
    pub fn new(data: Data<'a>, setup: &Setup, loose: bool) -> Result<Self> {
        let (state, circuit, seats) = (data.state, data.state.circuit(), &setup.seats.seats);
        let ports = seats.iter().flat_map(|seat| {
            seat.ports.iter().copied().chain(seat.outlets.iter().flat_map(|o| [o.sense, o.path]))
        });
        let branches = setup
            .taps
            .iter()
            .map(|tap| tap.branch)
            .chain(seats.iter().filter_map(|seat| Some(seat.flow.as_ref()?.branch)));
        let all = (0..circuit.topology.nodes.len()).filter(|_| data.options.coverage == Coverage::AllNodes);
        let wanted = ports
            .flat_map(|port| [port.plus, port.minus])
            .chain(branches.flat_map(|index| circuit.branches[index].connection.nodes.clone()));
        let reduced = Reduced::new(&state.network, wanted.chain(all));
        let (scales, idle, source) =
            (state.scales(), NoLoad::new(&state.network, &reduced)?, reduced.nodes.len());
        let mut start = reduced.pick(&state.voltages);
        start.push(ONE);
        let negative =
            circuit.branches.iter().find(|branch| branch.is_source() && setup.unbalanced).map(|branch| {
                start.push(ZERO);
                let into = branch
                    .connection
                    .nodes
                    .iter()
                    .map(|&node| reduced.port(Port::to_ground(node)).plus)
                    .zip(branch.at(&Default::default()).negative_sequence_injection());
                (source + 1, into.filter(|&(node, _)| node != GROUND).collect())
            });
        let mut free = |tap: &super::setup::Tap| {
            (tap.free || (loose && tap.is_unlogged_regulator())).then(|| {
                start.push(tap.steps.into());
                start.len() - 1
            })
        };
        let mut problem = Self {
            tap_unknowns: setup.taps.iter().map(&mut free).collect(),
            per_unit: reduced.nodes.iter().map(|&node| scales[node].powi(-2)).collect(),
            idle,
            negative,
            plan: Elimination::default(),
            currents: Vec::new(),
            gauges: Vec::new(),
            terms: Vec::new(),
            groups: Vec::new(),
            outlets: Vec::new(),
            rows: Vec::new(),
            data,
            reduced,
            source,
            start,
        };
        // In the order of their nodes, the meters' updates pass through the factors once.
        let (mut meters, mut drawn) = (Vec::from_iter(0..seats.len()), vec![Vec::new(); seats.len()]);
        meters.sort_by_key(|&meter| seats[meter].ports.first().map(|&port| problem.reduced.port(port).plus));
        for meter in meters {
            drawn[meter] = problem.add_meter(meter, setup)?;
        }
        for (index, ports) in &setup.seats.unmetered {
            let (rated, generates) =
                (state.powers[*index] * ports.len() as f64, circuit.devices[*index].generates);
            problem.add_group(None, ports.iter().map(|&port| port.into()), rated, generates);
        }
        problem.add_rows(setup, &drawn);
        problem.plan = Elimination::new(&problem.pattern(setup), problem.start.len() - source)?;
        Ok(problem)
    }

    fn add_group(
        &mut self,
        meter: Option<usize>,
        outlets: impl Iterator<Item = Outlet>,
        rated: C,
        generates: bool,
    ) -> Range<usize> {
        let (first, reduced) = (self.outlets.len(), &self.reduced);
        self.outlets.extend(
            outlets
                .map(|outlet| Outlet { sense: reduced.port(outlet.sense), path: reduced.port(outlet.path) }),
        );
        self.groups.push(Group { meter, outlets: first..self.outlets.len(), rated, generates });
        first..self.outlets.len()
    }

    fn add_gauge(&mut self, meter: usize, reads: Reads) {
        let first = self.terms.len();
        match &reads {
            Reads::Volts(ports) => {
                self.terms.extend(ports.iter().flat_map(|port| port.ends()).map(|(node, _)| node))
            }
            Reads::Flow { pairs, .. } => {
                self.terms.extend(pairs.iter().flat_map(|&(node, current)| [node, current]))
            }
        }
        self.gauges.push(Gauge { meter, reads, terms: first..self.terms.len() });
    }

    /// Adds the unknown currents of a flow; gives each with its node.
    fn add_currents(&mut self, flow: &Flow) -> Vec<(usize, usize)> {
        let branch = self.data.state.network.branch(flow.branch);
        let (primitive, injection, now) =
            (branch.primitive(), branch.injection(), branch.currents(&self.data.state.voltages));
        let nodes: Vec<usize> = branch
            .connection
            .nodes
            .iter()
            .map(|&node| self.reduced.port(Port::to_ground(node)).plus)
            .collect();
        let add = |&conductor: &usize| {
            let across = nodes
                .iter()
                .enumerate()
                .filter(|(_, node)| **node != GROUND)
                .map(|(k, &node)| (node, primitive[(conductor, k)]));
            let mut weights: Vec<_> =
                across.chain(injection.get(conductor).map(|&injected| (self.source, -injected))).collect();
            let mirrored = branch.negative_sequence_injection().get(conductor).map(|current| -current);
            weights.extend(self.negative.as_ref().map(|(unknown, _)| *unknown).zip(mirrored));
            self.currents.push(Current { unknown: self.start.len(), weights });
            self.start.push(now[conductor]);
            (nodes[conductor], self.start.len() - 1)
        };
        flow.conductors.iter().filter(|&&conductor| nodes[conductor] != GROUND).map(add).collect()
    }

    /// Adds a meter's readings; gives the current of each of its phases.
    fn add_meter(&mut self, index: usize, setup: &Setup) -> Result<Vec<Drawn>> {
        let (seat, meter, state) =
            (&setup.seats.seats[index], &self.data.readings.meters()[index], self.data.state);
        if !(meter.volts.is_empty() || seat.ports.is_empty() || seat.passive) {
            self.add_gauge(
                index,
                Reads::Volts(seat.ports.iter().map(|&port| self.reduced.port(port)).collect()),
            );
        }
        if let Some(flow) = &seat.flow {
            if setup.taps.iter().any(|tap| tap.branch == flow.branch) {
                return Err(Error::input(format!(
                    "meter `{}` is on a transformer whose tap moves; place it on the line beside that",
                    meter.id
                )));
            }
            let pairs = self.add_currents(flow);
            [ONE, C::i()].into_iter().for_each(|part| {
                self.add_gauge(index, Reads::Flow { pairs: pairs.clone(), along: part * flow.sign })
            });
            return Ok(pairs.iter().map(|&(_, unknown)| Drawn::Branch(unknown, flow.sign)).collect());
        }
        if seat.outlets.is_empty() {
            return Ok(Vec::new());
        }
        let generates = !seat.devices.is_empty()
            && seat.devices.iter().all(|&device| state.circuit().devices[device].generates);
        Ok(self
            .add_group(Some(index), seat.outlets.iter().copied(), seat.rated(state).0, generates)
            .map(Drawn::Outlet)
            .collect())
    }

    fn add_rows(&mut self, setup: &Setup, drawn: &[Vec<Drawn>]) {
        let (meters, circuit) = (self.data.readings.meters(), self.data.state.circuit());
        let mut add = |name: String, port: Port, drawn: Option<Drawn>| {
            let port = self.reduced.port(port);
            self.rows.push(Row {
                name,
                port,
                drawn,
                no_load: port.across(&self.idle.voltages).arg().to_degrees(),
            });
        };
        let mut first = 0;
        for parts in meters.chunk_by(|a, b| a.id == b.id) {
            let total = if parts[0].phase == Phase::Whole { &drawn[first][..] } else { &[] };
            let seated =
                |(meter, seat): (&Meter, &Seat)| meter.phase != Phase::Whole && seat.ports.len() == 1;
            let by_phase = parts.iter().zip(&setup.seats.seats[first..]).any(seated);
            for (index, meter) in (first..).zip(parts) {
                match (&setup.seats.seats[index].ports[..], meter.phase.index()) {
                    (&[port], Some(k)) => {
                        add(meter.name.clone(), port, drawn[index].first().or(total.get(k)).copied())
                    }
                    _ if by_phase => {}
                    (&[port], None) => add(
                        meter.name.clone(),
                        port,
                        Some(total).filter(|own| own.len() == 1).map(|own| own[0]),
                    ),
                    (ports, _) => ports.iter().enumerate().for_each(|(k, &port)| {
                        add(format!("{}.{}", meter.name, k + 1), port, total.get(k).copied())
                    }),
                }
            }
            first += parts.len();
        }
        if self.data.options.coverage == Coverage::AllNodes {
            let named: rustc_hash::FxHashSet<String> =
                meters.iter().map(|meter| meter.name.to_lowercase()).collect();
            let named = |node: usize, name: &String| {
                named.contains(name)
                    && setup.seats.seats.iter().any(|seat| seat.ports[..] == [Port::to_ground(node)])
            };
            let live =
                |&node: &usize| self.reduced.place[node] != GROUND && self.data.state.voltages[node] != ZERO;
            for node in (0..circuit.topology.nodes.len()).filter(live) {
                let name = circuit.topology.node_name(node);
                if !named(node, &name) {
                    add(name, Port::to_ground(node), None);
                }
            }
        }
    }

    /// Every pair of unknowns that the system or a sigma couples.
    fn pattern(&self, setup: &Setup) -> Sparse<f64> {
        let mut entries: Vec<_> =
            self.reduced.y.entries().flat_map(|(i, k, _)| [(i, k, 0.0), (k, i, 0.0)]).collect();
        entries.extend((self.source..self.start.len()).map(|i| (i, i, 0.0)));
        let mut couple = |all: &[usize]| {
            let pairs = all.iter().flat_map(|&i| all.iter().map(move |&k| (i, k, 0.0)));
            entries.extend(pairs.filter(|&(i, k, _)| i != k && i.max(k) != GROUND));
        };
        (0..self.source)
            .filter(|&node| self.reduced.from_sources[node] != ZERO)
            .for_each(|node| couple(&[node, self.source]));
        self.negative
            .iter()
            .for_each(|(unknown, into)| into.iter().for_each(|&(node, _)| couple(&[node, *unknown])));
        for (tap, unknown) in setup.taps.iter().zip(&self.tap_unknowns) {
            let nodes = self.data.state.circuit().branches[tap.branch]
                .connection
                .nodes
                .iter()
                .map(|&node| self.reduced.port(Port::to_ground(node)).plus);
            couple(&nodes.chain(*unknown).collect::<Vec<_>>());
        }
        self.currents.iter().for_each(|current| {
            current.weights.iter().for_each(|&(node, _)| couple(&[node, current.unknown]))
        });
        self.gauges.iter().for_each(|gauge| couple(&self.terms[gauge.terms.clone()]));
        self.rows.iter().for_each(|row| couple(&[row.port.plus, row.port.minus]));
        for group in &self.groups {
            let ends = self.outlets[group.outlets.clone()]
                .iter()
                .flat_map(|o| [o.sense.plus, o.sense.minus, o.path.minus]);
            couple(&ends.collect::<SmallVec<[usize; 9]>>());
        }
        Sparse::from_entries(self.start.len(), &entries)
    }
}
