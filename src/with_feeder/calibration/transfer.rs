//! What moving a lateral or a customer to another phase would do, as perturbations.
//!
//! Its current leaves one node and, rotated by a third of a turn, joins another. It then sees that node's voltage,
//! which has itself dropped by that current through the impedance of the supply. Rotated back, the difference from
//! its old voltage is small, and acts as a source in series with it.

use smallvec::{SmallVec, smallvec};

use super::phases::{Phasing, Subject, rotation, turned};
use super::series::{End, Series, row_times};
use crate::base::linalg::{C, Phasor, Square, abs};
use crate::grid::circuit::{GROUND, Port};
use crate::with_feeder::wls::{Effect, MeasurementKind, Response, Site, Solver};

/// A value for each node of a bus.
type Few<Z> = SmallVec<[Z; 4]>;

enum Load {
    Lateral(Box<Series>),
    /// The port of its voltage, and its injection if it reads power.
    Customer(Port, Option<usize>),
}

struct Move {
    /// For each node of the bus, the index of the one that takes its place.
    targets: Vec<usize>,
    rotation: C,
}

pub(super) struct Transfer {
    load: Load,
    /// The unknowns at the bus of supply.
    nodes: Vec<usize>,
    /// Ohms among them, toward the source.
    supply: Square,
    moves: Vec<Move>,
}

/// The measurement of each meter's voltage, and the group of its injections.
pub(super) type MeterIndex = [(Option<usize>, Option<usize>)];

impl Transfer {
    /// With the sites of its perturbations. The impedance of the supply comes from an `open_loop` response, which weighs
    /// no reading; without one it is left out.
    pub fn new(
        solver: &Solver<'_>,
        phasing: &Phasing,
        meters: &MeterIndex,
        taps: &[f64],
        open_loop: Option<&Response<'_>>,
    ) -> Option<(Self, Vec<Site>)> {
        let (problem, state) = (solver.problem(), solver.problem().inputs.state);
        let (load, mut sites) = match phasing.subject {
            Subject::Lateral(ref section) => {
                let series = Series::new(solver, section, taps)?;
                let sites = series.sites().collect();
                (Load::Lateral(Box::new(series)), sites)
            }
            Subject::Customer(meter) => {
                let (measurement, group) = (meters[meter].0?, meters[meter].1);
                let MeasurementKind::Magnitude(ports) = &problem.measurements[measurement].kind else {
                    return None;
                };
                let injection = group.map(|group| problem.groups[group].injections.start);
                (Load::Customer(ports[0], injection), vec![Site::Reading(measurement)])
            }
        };

        let at_bus = state.topology().buses[phasing.bus].nodes.iter().copied();
        let at_bus: Vec<usize> = at_bus.filter(|&node| problem.unknown_at(node) != GROUND).collect();
        let in_use = turned(state, phasing.nodes[0], phasing.turn);
        let to_move = |option: usize| {
            let turn = (3 + option - phasing.turn) % 3;
            let target = |&node: &usize| at_bus.iter().position(|&other| other == turned(state, node, turn));
            Some(Move {
                targets: at_bus.iter().map(target).collect::<Option<_>>()?,
                rotation: rotation(state, in_use, turn)?,
            })
        };
        let moves = phasing.alternatives().map(to_move).collect::<Option<_>>()?;

        let nodes: Vec<usize> = at_bus.iter().map(|&node| problem.unknown_at(node)).collect();
        let node_sites: Vec<Site> = nodes.iter().map(|&node| Site::Nodes(smallvec![(node, 1.0)])).collect();
        let supply = open_loop.map_or(Square::zeros(nodes.len()), |response| {
            let rises = response.among(&Vec::from_iter(&node_sites), Effect::Voltage);
            Square::from_fn(nodes.len(), |i, k| -rises[(i, 2 * k)])
        });

        sites.extend(node_sites);
        Some((Self { load, nodes, supply, moves }, sites))
    }

    /// The place of an unknown among the nodes of the bus.
    #[inline(always)]
    fn place(&self, unknown: usize) -> Option<usize> {
        self.nodes.iter().position(|&own| own == unknown)
    }

    /// A value at each node of the bus, looked up by its unknown.
    #[inline(always)]
    fn at<Z: Phasor>(&self, values: &[Z], unknown: usize) -> Z {
        self.place(unknown).map_or(Z::default(), |place| values[place])
    }

    /// The current that it draws from each node of the bus.
    #[inline(always)]
    fn drawn<Z: Phasor>(
        &self,
        solver: &Solver<'_>,
        moved: Option<&Series>,
        x: impl Fn(usize) -> Z,
        injected: impl Fn(usize) -> Z,
        room: &mut Vec<Z>,
    ) -> Few<Z> {
        let mut drawn: Few<Z> = smallvec![Z::default(); self.nodes.len()];
        let mut add = |unknown: usize, current: Z| {
            if let Some(place) = self.place(unknown) {
                drawn[place] += current;
            }
        };
        match self.load {
            Load::Lateral(ref series) => {
                let series = moved.unwrap_or(series);
                for (port, &current) in series.ports.iter().zip(series.currents(|end| x(end.unknown), room)) {
                    port.iter().for_each(|end| add(end.unknown, current * end.weight));
                }
            }
            Load::Customer(_, Some(injection)) => {
                let path = solver.problem().injections[injection].path;
                path.ends().for_each(|(node, sign)| add(node, injected(injection) * sign));
            }
            Load::Customer(_, None) => {}
        }
        drawn
    }

    /// Hands `take` the perturbations of each move, at the voltages `x` and with these currents of the injections. A lateral
    /// that starts with a regulator is given as that has `moved`.
    #[inline(always)]
    pub fn perturbations<Z: Phasor>(
        &self,
        solver: &Solver<'_>,
        moved: Option<&Series>,
        x: impl Fn(usize) -> Z,
        injected: impl Fn(usize) -> Z,
        room: &mut Vec<Z>,
        take: &mut impl FnMut(Z),
    ) {
        let drawn = self.drawn(solver, moved, &x, injected, room);
        for Move { targets, rotation } in &self.moves {
            let mut transferred: Few<Z> = smallvec![Z::default(); drawn.len()];
            for (place, (&target, &current)) in targets.iter().zip(&drawn).enumerate() {
                transferred[place] -= current;
                transferred[target] += current * *rotation;
            }

            let (mut old, mut new) = (Few::new(), Few::new());
            for (place, &node) in self.nodes.iter().enumerate() {
                old.push(x(node) - row_times(&self.supply, place, &transferred));
            }
            for &target in targets {
                new.push(old[target] * rotation.conj());
            }

            match self.load {
                Load::Lateral(ref series) => {
                    let rise = |end: &End| self.at(&new, end.unknown) - self.at(&old, end.unknown);
                    moved.unwrap_or(series).currents(rise, room).iter().for_each(|&own| take(own));
                }
                Load::Customer(port, _) => {
                    let across = |values: &[Z]| self.at(values, port.plus) - self.at(values, port.minus);
                    take(across(&new).combine(across(&old), |new, old| (abs(new) - abs(old)).into()));
                }
            }
            transferred.iter().for_each(|&own| take(own));
        }
    }
}
