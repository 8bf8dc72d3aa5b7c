//! A line or a transformer as currents through a series impedance.
//!
//! ```text
//! I = Z⁻¹ B U,     Y = B' Z⁻¹ B,     dY U = -B' Z⁻¹ dZ I
//! ```
//!
//! A row of `B` is a port: the drop along one conductor of a line, or the difference of two windings' voltages per
//! turn. So every change of `Z` is a perturbation at those ports.

use smallvec::SmallVec;

use super::sections::{MUTUALS, Section, line_impedance};
use crate::base::linalg::{Phasor, Square, ZERO};
use crate::grid::circuit::{GROUND, Transformer};
use crate::with_feeder::wls::{Site, Solver};

/// An entry of `B`.
#[derive(Clone, Copy)]
pub(super) struct End {
    pub unknown: usize,
    pub weight: f64,
    pub terminal: usize,
}

pub(super) struct Series {
    pub ports: Vec<SmallVec<[End; 4]>>,
    pub admittance: Square,
    /// `Z⁻¹ R`
    resistive_share: Square,
    /// The same for each of its mutual terms.
    mutual_shares: Vec<Square>,
}

fn transformer_ports(transformer: &Transformer, unknowns: &[usize], taps: &[f64]) -> Vec<SmallVec<[End; 4]>> {
    let per_turn = |winding: usize, phase: usize, sign: f64| {
        let weight = sign / (transformer.windings[winding].volts * taps[winding]);
        let [plus, minus] = transformer.ends(winding, phase).map(|conductor| unknowns[conductor]);
        [(plus, weight), (minus, -weight)].map(|(unknown, weight)| End { unknown, weight, terminal: winding })
    };
    let pairs = (0..transformer.phases)
        .flat_map(|phase| (1..transformer.windings.len()).map(move |winding| (phase, winding)));
    pairs
        .map(|(phase, winding)| [per_turn(winding, phase, 1.0), per_turn(0, phase, -1.0)].concat().into())
        .collect()
}

impl Series {
    /// With the assumed taps at these `steps`. None if its impedance is singular.
    pub fn new(solver: &Solver<'_>, section: &Section, steps: &[f64]) -> Option<Self> {
        let (problem, first) = (solver.problem(), section.branches[0]);
        let state = problem.inputs.state;
        let [near, far] = section.ends(state).map(|nodes| nodes.iter().map(|&node| problem.unknown_at(node)));

        let (mut ports, admittance) = match state.circuit().branches[first].transformer() {
            Some(transformer) => {
                let mut taps = state.network.branch(first).position.taps.clone();
                for (tap, &steps) in
                    solver.assumptions().taps.iter().zip(steps).filter(|(tap, _)| tap.branch == first)
                {
                    taps[tap.winding] = transformer.windings[tap.winding].tap_at(steps);
                }

                let (one, count) = (transformer.series_admittance(), transformer.windings.len() - 1);
                let in_phase = |i: usize, k: usize| {
                    if i / count == k / count { one[(i % count, k % count)] } else { ZERO }
                };
                let ports = transformer_ports(transformer, &near.collect::<Vec<_>>(), &taps);
                (ports, Square::from_fn(transformer.phases * count, in_phase))
            }
            None => {
                let impedances = section.branches.iter().filter_map(|&branch| line_impedance(state, branch));
                let end =
                    |unknown, weight, side: usize| End { unknown, weight, terminal: section.terminals[side] };
                let ports =
                    near.zip(far).map(|(near, far)| [end(near, 1.0, 0), end(far, -1.0, 1)][..].into());
                (ports.collect(), impedances.reduce(|sum, z| sum.plus(&z))?.inverse()?)
            }
        };
        ports.iter_mut().for_each(|port: &mut SmallVec<_>| port.retain(|end| end.unknown != GROUND));

        let (impedance, order) = (admittance.inverse()?, admittance.order());
        let share = |part: Square| {
            Square::from_fn(order, |i, k| (0..order).map(|l| admittance[(i, l)] * part[(l, k)]).sum())
        };
        let resistive_share = share(impedance.map(|z| z.re.into()));
        let mutual_shares = MUTUALS[..section.mutuals].iter().map(|own| share(own.of(&impedance))).collect();
        Some(Self { ports, admittance, resistive_share, mutual_shares })
    }

    pub fn sites(&self) -> impl Iterator<Item = Site> {
        self.ports.iter().map(|port| Site::Nodes(port.iter().map(|end| (end.unknown, end.weight)).collect()))
    }

    /// `Z⁻¹ B U`, with `U` given for each end. It is the second half of `room`.
    #[inline(always)]
    pub fn currents<'r, Z: Phasor>(&self, voltage: impl Fn(&End) -> Z, room: &'r mut Vec<Z>) -> &'r [Z] {
        room.clear();
        for port in &self.ports {
            let mut across = Z::default();
            for end in port {
                across += voltage(end) * end.weight;
            }
            room.push(across);
        }
        for row in 0..self.ports.len() {
            room.push(row_times(&self.admittance, row, &room[..self.ports.len()]));
        }
        &room[self.ports.len()..]
    }

    /// Hands `take` the perturbations for one unit of `ln R`, then those for one of `ln X`, and then for each mutual term.
    #[inline(always)]
    pub fn impedance_perturbations<Z: Phasor>(
        &self,
        x: impl Fn(usize) -> Z,
        room: &mut Vec<Z>,
        take: &mut impl FnMut(Z),
    ) {
        self.currents(|end| x(end.unknown), room);
        let (resistive, currents) = room.split_at_mut(self.ports.len());
        for (row, part) in resistive.iter_mut().enumerate() {
            *part = row_times(&self.resistive_share, row, currents);
            take(-*part);
        }
        for (&part, &whole) in resistive.iter().zip(&*currents) {
            take(part - whole);
        }
        for share in &self.mutual_shares {
            for row in 0..currents.len() {
                take(-row_times(share, row, currents));
            }
        }
    }

    /// The same for one unit of the logarithm of a winding's tap.
    #[inline(always)]
    pub fn tap_perturbations<Z: Phasor>(
        &self,
        winding: usize,
        x: impl Fn(usize) -> Z,
        room: &mut Vec<Z>,
        take: &mut impl FnMut(Z),
    ) {
        let of_winding = |end: &End| if end.terminal == winding { -x(end.unknown) } else { Z::default() };
        for &current in self.currents(of_winding, room) {
            take(current);
        }
    }
}

/// One entry of `matrix x`.
#[inline(always)]
pub(super) fn row_times<Z: Phasor>(matrix: &Square, row: usize, x: &[Z]) -> Z {
    let mut sum = Z::default();
    for (column, &own) in x.iter().enumerate() {
        sum += own * matrix[(row, column)];
    }
    sum
}
