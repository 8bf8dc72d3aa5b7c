//! What an iteration leaves over at a regulator whose tap is estimated. The notation is that of the [parent module](super).
//!
//! It takes the volts per turn `U / τ` as linear about the `U₀` and the tap `τ₀` of its factors. A node of the tapped winding then
//! ends up higher than it was taken for, by a *remainder* that vanishes as the iteration settles:
//!
//! ```text
//! R = U - (τ / τ_before) U_before - (τ / τ₀) (dU - U₀ dτ / τ₀)
//! ```
//!
//! A regulator has next to no impedance, so that drives a thousand times its load. This current enters one winding and leaves
//! the other in the ratio `τ`. Factors with another ratio would take the difference for load, so it is given theirs.

use super::iteration::{Iterate, Stacked};
use super::{Assumptions, Problem};
use crate::base::linalg::{C, Phasor, Square, ZERO};
use crate::grid::circuit::{GROUND, Winding};

struct TappedWinding<'a> {
    /// Its index among the assumed taps, and its unknown.
    tap: usize,
    unknown: usize,
    rating: &'a Winding,
    /// The unknowns at its conductors that are off ground.
    nodes: Vec<usize>,
    /// Among those, at a tap of one. It falls with the square of the tap.
    admittance: Square,
    /// The place of its first remainder. Those of its nodes are followed by those of their twins.
    first: usize,
}

pub(super) struct Remainders<'a> {
    windings: Vec<TappedWinding<'a>>,
    /// How far after a node its unknowns lie: itself, and its twin if it has one.
    offsets: Vec<usize>,
}

impl<'a> Remainders<'a> {
    pub fn new(problem: &Problem<'a>, assumptions: &Assumptions) -> Self {
        let (state, offsets) =
            (problem.inputs.state, Vec::from_iter([0].into_iter().chain(problem.first_twin)));
        let (mut windings, mut first) = (Vec::new(), 0);
        for (tap, (changer, unknown)) in assumptions.taps.iter().zip(&problem.tap_unknowns).enumerate() {
            let Some((rating, unknown)) = changer.rating(state).zip(*unknown) else { continue };
            let branch = state.network.branch(changer.branch);
            let (count, primitive) = (branch.connection.conductors(), branch.primitive());

            let unknown_at = |conductor: usize| problem.unknown_at(branch.connection.nodes[conductor]);
            let conductors = (changer.winding * count..).take(count).filter(|&own| unknown_at(own) != GROUND);
            let (conductors, solved) = (Vec::from_iter(conductors), branch.position.taps[changer.winding]);
            let admittance = Square::from_fn(conductors.len(), |i, k| {
                primitive[(conductors[i], conductors[k])] * solved * solved
            });

            let nodes = Vec::from_iter(conductors.into_iter().map(unknown_at));
            let next = first + nodes.len() * offsets.len();
            windings.push(TappedWinding { tap, unknown, rating, nodes, admittance, first });
            first = next;
        }
        Self { windings, offsets }
    }

    pub fn is_empty(&self) -> bool {
        self.windings.is_empty()
    }

    /// That at a node of the winding of an assumed tap.
    pub fn at<Z: Phasor>(&self, tap: usize, node: usize, iterate: &Iterate<Z>) -> Z {
        let winding = self.windings.iter().find(|own| own.tap == tap);
        let place =
            winding.and_then(|own| Some(own.first + own.nodes.iter().position(|&other| other == node)?));
        place.and_then(|place| iterate.remainders.get(place)).copied().unwrap_or_default()
    }

    /// Works them out after a step on the factors of the state `factored`.
    #[inline(always)]
    pub fn update<Z: Phasor>(&self, iterate: &mut Iterate<Z>, factored: &[C]) {
        let Iterate { x, last_step, remainders, .. } = iterate;
        remainders.clear();
        for TappedWinding { unknown, rating, nodes, .. } in &self.windings {
            let of_factors = rating.tap_at(factored[*unknown].re);
            let taps = |lane: usize| {
                let steps = x[*unknown].get(lane).re;
                [steps, steps - last_step.state(*unknown).get(lane).re].map(|steps| rating.tap_at(steps))
            };

            for (&offset, &node) in
                self.offsets.iter().flat_map(|offset| nodes.iter().map(move |node| (offset, node)))
            {
                // The factors have no slope of a twin by the tap.
                let linear = if offset == 0 { factored[node] } else { ZERO };
                remainders.push(Z::from_fn(|lane| {
                    let ([tap, before], change) = (taps(lane), last_step.state(offset + node).get(lane));
                    let volts = x[offset + node].get(lane);
                    volts
                        - (volts - change) * (tap / before)
                        - (change - linear * ((tap - before) / of_factors)) * (tap / of_factors)
                }));
            }
        }
    }

    /// Gives the currents that they drive the ratios of the factors of the state `factored`.
    #[inline(always)]
    pub fn match_ratios<Z: Phasor>(&self, iterate: &Iterate<Z>, factored: &[C], step: &mut Stacked<Z>) {
        for TappedWinding { unknown, rating, nodes, admittance, first, .. } in &self.windings {
            let of_factors = rating.tap_at(factored[*unknown].re);
            let of_each = iterate.remainders.get(*first..).unwrap_or_default().chunks(nodes.len().max(1));

            for (offset, remainders) in self.offsets.iter().zip(of_each) {
                for (row, node) in nodes.iter().enumerate() {
                    let mut current = Z::default();
                    for (column, &remainder) in remainders.iter().enumerate() {
                        current += remainder * admittance[(row, column)];
                    }
                    let excess = current.combine(iterate.x[*unknown], |current, steps| {
                        let tap = rating.tap_at(steps.re);
                        current * ((tap / of_factors - 1.0) / (tap * tap))
                    });
                    step.add_mismatch(offset + node, -excess);
                }
            }
        }
    }
}
