//! Variances at a solved time step, from the inverse of the augmented matrix.
//!
//! ```text
//! [ H'WH    A'   ]⁻¹   [ P    ·  ]      P is the covariance of the state
//! [  A    -BSB'  ]   = [ ·   -Q  ]      Q is the covariance of the multipliers λ
//! ```

use super::problem::Measurement;
use super::{Expected, InjectionGroup, Solver, Workspace};
use crate::base::linalg::{C, J, Quarter, Real2};
use crate::grid::circuit::Port;

/// What all other readings say about the total power of a group: were its pseudo-measurement moved by `d`, half
/// the cost would rise by `<gradient, d> + <d, information d> / 2`.
#[derive(Clone, Copy)]
pub(crate) struct PowerEvidence {
    pub gradient: C,
    /// That second derivative, which is also the covariance of the gradient.
    pub information: Real2,
}

impl<'a> Solver<'a> {
    /// `h P h'`: the variance of a measurement's fitted value.
    #[inline(always)]
    pub fn fitted_variance(&self, measurement: &Measurement, solved: &Workspace<'a>) -> f64 {
        let (columns, at) = (&self.problem().jacobian_columns, &solved.linearization);
        let mut variance = 0.0;
        for a in measurement.entries.clone() {
            for b in measurement.entries.clone() {
                let covariance = at.matrix.inverse(Quarter::State, columns[a], columns[b]);
                variance += (at.jacobian[a].conj() * (covariance * at.jacobian[b])).re;
            }
        }
        variance
    }

    /// `(s - m)' S⁻¹ (s - m) = -(s - m)' B'λ`: a group's part of chi-square.
    #[inline(always)]
    pub fn power_cost(&self, group: &InjectionGroup, solved: &Workspace<'a>) -> f64 {
        let product = |index: usize| {
            let gradient = self.solved(solved).power_gradient(index);
            (solved.iterate.power_offsets[index].conj() * gradient).re
        };
        -group.injections.clone().map(product).sum::<f64>()
    }

    /// `B'λ` and `B'QB`, for a change that the injections of a group share evenly.
    #[inline(always)]
    pub fn power_evidence(&self, group: usize, solved: &Workspace<'a>) -> PowerEvidence {
        let gradient = self.solved(solved).group_gradient(group);
        PowerEvidence { gradient, information: self.power_information(group, solved) }
    }

    /// The second of those.
    #[inline(always)]
    pub fn power_information(&self, group: usize, solved: &Workspace<'a>) -> Real2 {
        let (problem, at) = (self.problem(), &solved.linearization);
        let (injections, group) = (&problem.injections, &problem.groups[group]);
        let mut information = Real2::default();
        for a in group.injections.clone() {
            for b in group.injections.clone() {
                let mut between = Real2::default();
                injections[a].path.each_pair(injections[b].path, |i, k, sign| {
                    between += at.matrix.inverse(Quarter::Multiplier, i, k) * -sign
                });
                information += Real2::times_conjugate(at.current_per_power[a])
                    * between
                    * Real2::times_conjugate(at.current_per_power[b]);
            }
        }
        information * (group.injections.len() as f64).powi(-2)
    }

    /// The source's negative sequence at a solved step, if that is estimated.
    pub fn negative_sequence(&self, solved: &Workspace<'a>) -> Option<Expected> {
        let unknown = self.problem().negative_sequence.as_ref()?.unknown;
        let Real2(covariance) = solved.linearization.matrix.inverse(Quarter::State, unknown, unknown);
        Some(Expected {
            mean: solved.iterate.x[unknown],
            variance: (covariance[0][0] + covariance[1][1]) / 2.0,
        })
    }

    /// The variances of a port's relative magnitude and of its angle in radians: the two parts of `dU / U`.
    #[inline(always)]
    pub(super) fn polar_variances(&self, port: Port, solved: &Workspace<'a>) -> [f64; 2] {
        let mut covariance = Real2::default();
        port.each_pair(port, |i, k, sign| {
            covariance += solved.linearization.matrix.inverse(Quarter::State, i, k) * sign
        });
        [C::ONE, J].map(|part| covariance.quadratic(part / port.across(&solved.iterate.x).conj()))
    }
}
