//! What is read off a solution, whether of one time step or of [several side by side](super::shared). The notation is
//! that of the [parent module](super). A real value is the real part of a [`Phasor`].

use super::iteration::Iterate;
use super::linearize::Linearization;
use super::snapshot::Given;
use super::{Site, Snapshot, Solver, Workspace};
use crate::base::linalg::{C, Phasor};

pub(crate) struct Solved<'a, 'b, G: Given = Snapshot> {
    pub solver: &'b Solver<'a>,
    pub given: &'b G,
    pub iterate: &'b Iterate<G::Phasor>,
    pub(super) at: &'b Linearization<'a>,
}

impl<'a> Solver<'a> {
    #[inline(always)]
    pub fn solved<'b>(&'b self, workspace: &'b Workspace<'a>) -> Solved<'a, 'b> {
        let Workspace { snapshot, iterate, linearization } = workspace;
        Solved { solver: self, given: snapshot, iterate, at: linearization }
    }

    /// As [`Solved::residual`].
    pub fn residual(&self, measurement: usize, solved: &Workspace<'a>) -> f64 {
        self.solved(solved).residual(measurement).re
    }
}

impl<G: Given> Solved<'_, '_, G> {
    /// A reading less its fitted value, whether it is used or not; NaN if there is none.
    #[inline(always)]
    pub fn residual(&self, measurement: usize) -> G::Phasor {
        let fitted = self.solver.problem().measurements[measurement].predicted(&self.iterate.x);
        self.given.reading(measurement) - fitted
    }

    /// `W (z - h(x))` of a reading, with the weight that the matrix was made with; zero if it is not used.
    #[inline(always)]
    pub fn weighted_residual(&self, measurement: usize) -> G::Phasor {
        let as_factored = self.at.measurements[measurement];
        if !as_factored.used || self.given.leaves_out(measurement) {
            return G::Phasor::default();
        }
        let weight = as_factored.variance.recip();
        self.residual(measurement).map(|own| C::from(if own.re.is_nan() { 0.0 } else { own.re * weight }))
    }

    /// How fast half the cost rises with a perturbation there.
    #[inline(always)]
    pub fn pull(&self, site: &Site) -> G::Phasor {
        match *site {
            Site::Nodes(ref nodes) => self.iterate.last_step.multipliers(nodes),
            Site::Reading(index) => -self.weighted_residual(index),
        }
    }

    /// `B'λ`: how fast half the cost rises with the pseudo-measurement of one injection.
    #[inline(always)]
    pub fn power_gradient(&self, injection: usize) -> G::Phasor {
        self.at.gradient(self.solver.problem(), injection, 0, &self.iterate.last_step)
    }

    /// The same for a change that the injections of a group share evenly.
    #[inline(always)]
    pub fn group_gradient(&self, group: usize) -> G::Phasor {
        let (injections, mut sum) = (&self.solver.problem().groups[group].injections, G::Phasor::default());
        for injection in injections.clone() {
            sum += self.power_gradient(injection);
        }
        sum * (injections.len() as f64).recip()
    }

    /// `conj(s / U)`: the current of one injection of a group.
    #[inline(always)]
    pub fn current(&self, group: usize, injection: usize) -> G::Phasor {
        let problem = self.solver.problem();
        let share = self.given.power(group) * (problem.groups[group].injections.len() as f64).recip();
        let power = self.iterate.power_offsets[injection] + share;
        let voltage = problem.injections[injection].sense.across(&self.iterate.x);
        power.combine(voltage, |power, voltage| power.conj() * voltage * voltage.norm_sqr().recip())
    }

    /// The current of each injection.
    #[inline(always)]
    pub fn drawn(&self) -> Vec<G::Phasor> {
        let problem = self.solver.problem();
        let mut drawn = Vec::with_capacity(problem.injections.len());
        for (index, group) in problem.groups.iter().enumerate() {
            for injection in group.injections.clone() {
                drawn.push(self.current(index, injection));
            }
        }
        drawn
    }

    /// The voltage of a node from which the current of a regulator follows: that without its [remainder](super::remainders).
    pub fn voltage_at_regulator(&self, branch: usize, node: usize) -> G::Phasor {
        let taps = self.solver.assumptions().taps.iter().enumerate().filter(|(_, own)| own.branch == branch);
        taps.fold(self.iterate.x[node], |volts, (tap, _)| {
            volts - self.solver.taps.remainders.at(tap, node, self.iterate)
        })
    }

    /// The position of each assumed tap in steps, as estimated or as given.
    pub fn tap_steps(&self, lane: usize) -> Vec<f64> {
        self.tap_steps_in(lane, |unknown| self.iterate.x[unknown].get(lane))
    }

    /// The same as the factors have them. The multipliers at a regulator's two windings are in that ratio.
    pub fn factored_tap_steps(&self) -> Vec<f64> {
        self.tap_steps_in(0, |unknown| self.at.state[unknown])
    }

    fn tap_steps_in(&self, lane: usize, state: impl Fn(usize) -> C) -> Vec<f64> {
        let (positions, unknowns) = (self.given.positions(lane), &self.solver.problem().tap_unknowns);
        let steps = |(&given, unknown): (&f64, &Option<usize>)| unknown.map_or(given, |own| state(own).re);
        positions.taps.iter().zip(unknowns).map(steps).collect()
    }
}
