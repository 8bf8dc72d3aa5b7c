//! One Gauss-Newton iteration on given factors, for one time step or for several side by side. The notation is that of
//! the [parent module](super).
//!
//! ```text
//! K [dx; λ] = [H'W (z - h(x)); -F(x, m)],     x += dx,     s = m - S B'λ
//! ```
//!
//! The right-hand side is always exact, so the result obeys Kirchhoff's law. Factors from another state only weigh the
//! readings a little differently.

use super::linearize::Linearization;
use super::snapshot::Given;
use super::{Solved, Solver};
use crate::base::linalg::{C, ONE, Pair, Phasor};
use crate::grid::circuit::Port;

/// For each unknown: its part of the state's half of the system, and of the multipliers' half.
#[derive(Clone, Default)]
pub(super) struct Stacked<Z = C>(pub Vec<Pair<Z>>);

impl<Z: Phasor> Stacked<Z> {
    #[inline(always)]
    pub fn state(&self, unknown: usize) -> Z {
        self.0[unknown][0]
    }

    #[inline(always)]
    pub fn multiplier(&self, unknown: usize) -> Z {
        self.0[unknown][1]
    }

    /// The sum of the multipliers of some unknowns, each by its weight.
    #[inline(always)]
    pub fn multipliers(&self, unknowns: &[(usize, f64)]) -> Z {
        let mut sum = Z::default();
        for &(unknown, weight) in unknowns {
            sum += self.multiplier(unknown) * weight;
        }
        sum
    }

    /// Starts an unknown's row afresh, with this mismatch in its constraint.
    #[inline(always)]
    pub fn start_row(&mut self, unknown: usize, mismatch: Z) {
        self.0[unknown] = [Z::default(), mismatch];
    }

    #[inline(always)]
    pub fn add_mismatch(&mut self, unknown: usize, more: Z) {
        self.0[unknown][1] += more;
    }

    #[inline(always)]
    pub fn add_gradient(&mut self, unknown: usize, more: Z) {
        self.0[unknown][0] += more;
    }

    /// Draws a current through a port whose unknowns lie so far after its nodes.
    #[inline(always)]
    pub fn draw(&mut self, port: Port, offset: usize, current: Z) {
        for (node, sign) in port.ends() {
            self.add_mismatch(offset + node, current * -sign);
        }
    }
}

/// The unknowns, as far as they have come.
#[derive(Clone, Default)]
pub(crate) struct Iterate<Z = C> {
    pub x: Vec<Z>,
    /// `s - m`: each injection's power less its even share of its group's pseudo-measurement.
    pub power_offsets: Vec<Z>,
    /// `[dx; λ]` of the last iteration.
    pub(super) last_step: Stacked<Z>,
    /// The [remainders](super::remainders) that it has left; none before the first.
    pub(super) remainders: Vec<Z>,
}

impl<Z: Phasor> Iterate<Z> {
    /// Starts from this state, with each of so many injections at its pseudo-measurement.
    #[inline(always)]
    pub(super) fn start_from(&mut self, x: &[C], injections: usize) {
        self.x.clear();
        for &own in x {
            self.x.push(Z::all(own));
        }
        self.power_offsets.clear();
        self.power_offsets.resize(injections, Z::default());
        self.remainders.clear();
        self.last_step.0.clear();
        self.last_step.0.resize(x.len(), Pair::default());
    }
}

impl<'a> Solver<'a> {
    /// Puts it in place of the last step.
    #[inline(always)]
    pub(super) fn set_right_side<G: Given>(
        &self,
        given: &G,
        iterate: &mut Iterate<G::Phasor>,
        at: &Linearization<'a>,
    ) {
        let mut step = std::mem::take(&mut iterate.last_step);
        let so_far = Solved { solver: self, given, iterate, at };
        so_far.set_network_mismatch(&mut step);
        so_far.set_other_constraints(&mut step);
        so_far.set_twin_mismatch(&mut step);
        so_far.add_tap_currents(&mut step);
        self.taps.remainders.match_ratios(iterate, &at.state, &mut step);
        so_far.add_load_currents(&mut step);
        so_far.add_weighted_residuals(&mut step);
        iterate.last_step = step;
    }

    /// Once that is solved for. Gives the square of the largest move of a voltage, per unit.
    #[inline(always)]
    pub(super) fn take_step<Z: Phasor>(&self, iterate: &mut Iterate<Z>, at: &Linearization<'a>) -> Z {
        self.update_powers(iterate, at);

        let (scales, mut largest) = (&self.problem().inverse_square_bases, Z::default());
        for (unknown, x) in iterate.x.iter_mut().enumerate() {
            let change = iterate.last_step.state(unknown);
            *x += change;

            // A NaN must win, which `max` would not let it.
            let Some(scale) = scales.get(unknown) else { continue };
            largest = largest.combine(change, |largest, change| {
                let square = change.norm_sqr() * scale;
                C::from(if square > largest.re || square.is_nan() { square } else { largest.re })
            });
        }
        self.taps.remainders.update(iterate, &at.state);
        largest
    }

    /// `s - m = -S B'λ`
    #[inline(always)]
    fn update_powers<Z: Phasor>(&self, iterate: &mut Iterate<Z>, at: &Linearization<'a>) {
        let problem = self.problem();
        for (group, pseudo) in problem.groups.iter().zip(&at.pseudo_measurements) {
            for a in group.injections.clone() {
                let mut offset = Z::default();
                for b in group.injections.clone() {
                    let covariance = pseudo.covariance_between(group.injections.len(), a == b);
                    offset -= at.gradient(problem, b, 0, &iterate.last_step).map(|own| covariance * own);
                }
                iterate.power_offsets[a] = offset;
            }
        }
    }
}

impl<G: Given> Solved<'_, '_, G> {
    /// `e I_source - Y U` at each node.
    #[inline(always)]
    fn set_network_mismatch(&self, step: &mut Stacked<G::Phasor>) {
        let (problem, x) = (self.solver.problem(), &self.iterate.x);
        let network = &problem.reduced;
        for node in 0..problem.source {
            let mut mismatch =
                x[problem.source] * network.from_sources[node] + Phasor::all(network.from_currents[node]);
            for (other, y) in network.y.row(node) {
                mismatch -= x[other] * y;
            }
            step.start_row(node, mismatch);
        }
    }

    /// How far each unknown after the nodes is from its prior, or from the sum that defines it.
    #[inline(always)]
    fn set_other_constraints(&self, step: &mut Stacked<G::Phasor>) {
        let (problem, x) = (self.solver.problem(), &self.iterate.x);
        step.start_row(problem.source, G::Phasor::all(ONE) - x[problem.source]);
        if let Some(negative) = &problem.negative_sequence {
            step.start_row(negative.unknown, self.given.negative_sequence() - x[negative.unknown]);
            for &(node, current) in &negative.currents {
                step.add_mismatch(node, x[negative.unknown] * current);
            }
        }
        for (tap, unknown) in problem.tap_unknowns.iter().enumerate() {
            let Some(unknown) = *unknown else { continue };
            let given = G::Phasor::from_fn(|lane| self.given.positions(lane).taps[tap].into());
            step.start_row(unknown, given - x[unknown]);
        }
        for current in &problem.branch_currents {
            let mut mismatch = -x[current.unknown];
            for &(other, weight) in &current.weights {
                mismatch += x[other] * weight;
            }
            step.start_row(current.unknown, mismatch);
        }
    }

    /// `-(Y(taps) - Y) U`, and the same at the twins.
    #[inline(always)]
    fn add_tap_currents(&self, step: &mut Stacked<G::Phasor>) {
        let (solver, x) = (self.solver, &self.iterate.x);
        let offsets = || [0].into_iter().chain(solver.problem().first_twin);

        // Steps are solved side by side only if they differ in no tap but the estimated ones.
        if solver.problem().tap_unknowns.iter().all(Option::is_none) {
            return solver.taps.each_change(self.given.positions(0), &self.tap_steps(0), &mut |i, k, y| {
                offsets().for_each(|offset| step.add_mismatch(offset + i, x[offset + k] * -y));
            });
        }

        for lane in 0..G::Phasor::STEPS {
            solver.taps.each_change(self.given.positions(lane), &self.tap_steps(lane), &mut |i, k, y| {
                for offset in offsets() {
                    let mismatch = &mut step.0[offset + i][1];
                    mismatch.set(lane, mismatch.get(lane) - y * x[offset + k].get(lane));
                }
            });
        }
    }

    /// The rest of `-F(x, m)`. The loads' currents are taken at `s`, and carried back to `m` along `B`.
    #[inline(always)]
    fn add_load_currents(&self, step: &mut Stacked<G::Phasor>) {
        let problem = self.solver.problem();
        for (index, group) in problem.groups.iter().enumerate() {
            for injection in group.injections.clone() {
                let per_power = self.at.current_per_power[injection];
                let of_offset = self.iterate.power_offsets[injection].map(|own| per_power * own.conj());
                step.draw(problem.injections[injection].path, 0, self.current(index, injection) - of_offset);
            }
        }
    }

    /// `H'W (z - h(x))`
    #[inline(always)]
    fn add_weighted_residuals(&self, step: &mut Stacked<G::Phasor>) {
        let problem = self.solver.problem();
        for (index, measurement) in problem.measurements.iter().enumerate() {
            let weighted = self.weighted_residual(index);
            for entry in measurement.entries.clone() {
                let along = self.at.jacobian[entry];
                step.add_gradient(problem.jacobian_columns[entry], weighted.map(|own| along * own.re));
            }
        }
    }
}
