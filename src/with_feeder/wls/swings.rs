//! Voltages that are samples of one instant, beside powers that are means over the interval.
//!
//! At that instant each load draws its mean `s` and a *swing* `δs`. The swings move the voltages by `δU`:
//!
//! ```text
//! A δU + B δs = 0,        a voltmeter reads |U + δU|
//! ```
//!
//! So each node gets a second unknown, its *twin*, and the swings are pseudo-measurements on the twins as the powers are
//! on the nodes. The result stays `U`, the mean over the interval. The notation is that of the [parent module](super).

use super::iteration::Stacked;
use super::linearize::Linearization;
use super::{Given, InjectionGroup, Observations, Problem, PseudoMeasurement, Solved, Solver, Workspace};
use crate::base::linalg::{
    BlockLdl, C, Elimination, Phasor, Quarter, Real2, Sparse, ZERO, abs, mean, quantile,
};
use crate::with_feeder::placement::Injection;

/// The swing of kvar as a share of that of kW, as for appliances with a power factor of 0.95.
const KVAR_SHARE: f64 = 0.3;

/// So many pairs of steps show how much a load changes between intervals. All but the largest hundredth of those
/// changes count in full, since a gross error is none.
const PAIRS_FOR_CHANGES: usize = 256;
const WHOLE_CHANGES: f64 = 0.99;

/// How the loads swing within an interval.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Sampling {
    /// The variance of a swing is the sum of these times a load's two [scales](Observations::swing_scales). Appliances
    /// switch apart, so the first is about the watts of one. The second is for a load that wanders as a whole.
    pub factors: [f64; 2],
    /// A sample lies these shares of the way to the mean of the interval before, and to that of the one after. Under a
    /// load that wanders, one at the interval's end leans to the next mean, and a little away from the last.
    pub leans: [f64; 2],
    /// The length of an interval.
    pub seconds: f64,
    /// The usual load's swing as a share of its size, root mean square.
    pub usual_share: f64,
}

impl Sampling {
    pub fn variance(&self, scales: [f64; 2]) -> f64 {
        self.factors[0] * scales[0] + self.factors[1] * scales[1]
    }
}

/// What is expected of one group's swing at one step, in VA.
#[derive(Clone, Copy, Default)]
pub(crate) struct Swing {
    pub mean: C,
    /// Of its watts.
    pub variance: f64,
}

impl Swing {
    pub(super) fn covariance(&self) -> Real2 {
        Real2([[self.variance, 0.0], [0.0, self.variance * KVAR_SHARE * KVAR_SHARE]])
    }

    /// The standard deviations of the watts and the vars of each of so many injections, which swing apart.
    pub fn spread_of_each(&self, count: usize) -> C {
        C::new(1.0, KVAR_SHARE) * (self.variance / count as f64).sqrt()
    }
}

impl Observations<'_> {
    /// The VA that a group's swing grows with. A meter that idles may still have an appliance start.
    pub fn swinging_size(&self, group: &InjectionGroup, pseudo: &PseudoMeasurement) -> f64 {
        let steady = self.assumptions.steady_weights.is_some();
        match group.meter {
            Some(meter) if steady => self.mean_size(meter),
            Some(meter) => abs(pseudo.mean).max(self.usual_size(meter)),
            None if steady => abs(self.wide_prior(group, self.steady_level()).mean),
            None => abs(pseudo.mean),
        }
    }

    /// What the variance of a group's swing grows with: its size, and the mean square of its change between intervals.
    pub fn swing_scales(&self, group: &InjectionGroup, pseudo: &PseudoMeasurement) -> [f64; 2] {
        let of_meter = |meter: usize| {
            let steps = self.problem.inputs.readings.steps();
            let sample = (1..steps).step_by(1 + steps / PAIRS_FOR_CHANGES);
            let squares = sample.map(|t| (self.power(meter, t).re - self.power(meter, t - 1).re).powi(2));
            let most = quantile(squares.clone(), WHOLE_CHANGES);
            mean(squares.filter(|square| !square.is_nan()).map(|square| square.min(most))).max(0.0)
        };
        let squares = self
            .mean_square_changes
            .get_or_init(|| (0..self.assumptions.trims.len()).map(of_meter).collect());
        [self.swinging_size(group, pseudo), group.meter.map_or(0.0, |meter| squares[meter])]
    }

    /// How many VA more a group's meter reads in the interval after step `t`, or before it; zero if that is not known.
    pub fn ramp(&self, group: &InjectionGroup, t: usize, is_after: bool, seconds: f64) -> C {
        let timeline = self.problem.inputs.readings.timeline();
        let other = if is_after { t + 1 } else { t.wrapping_sub(1) };
        let Some(meter) = group.meter.filter(|_| timeline.are_successive(t, other, seconds)) else {
            return ZERO;
        };

        let known = |part: f64| if part.is_nan() { 0.0 } else { part };
        let ramp = self.power(meter, other) - self.power(meter, t);
        C::new(known(ramp.re), known(ramp.im))
    }

    pub fn swing(
        &self,
        sampling: Sampling,
        group: &InjectionGroup,
        pseudo: &PseudoMeasurement,
        t: usize,
    ) -> Swing {
        Swing {
            mean: self.mean_swing(sampling, group, t),
            variance: sampling.variance(self.swing_scales(group, pseudo)),
        }
    }

    pub(super) fn mean_swing(&self, sampling: Sampling, group: &InjectionGroup, t: usize) -> C {
        let towards = |is_after: bool| match sampling.leans[usize::from(is_after)] {
            0.0 => ZERO,
            lean => self.ramp(group, t, is_after, sampling.seconds) * lean,
        };
        towards(false) + towards(true)
    }
}

/// Eliminates each twin right after its node, so that the factors stay as sparse as the feeder. In the `plain` pattern
/// the twins stand alone, from the `first` on.
pub(super) fn with_twins(
    plain: &Sparse<f64>,
    elimination: &Elimination,
    first: usize,
    nodes: usize,
) -> crate::base::error::Result<Elimination> {
    let mut entries = Vec::from_iter(plain.entries());
    for (i, k, _) in plain.entries().filter(|&(i, k, _)| i < nodes && k < nodes) {
        entries.extend([(first + i, first + k, 0.0), (first + i, k, 0.0), (i, first + k, 0.0)]);
    }

    let others = elimination.order.iter().filter(|unknown| !(first..first + nodes).contains(unknown));
    let order = others.flat_map(|&unknown| [Some(unknown), (unknown < nodes).then_some(first + unknown)]);
    Elimination::ordered(&Sparse::from_entries(plain.order(), &entries), order.flatten().collect())
}

/// `d(conj(s / U)) / dU` of an injection of a group that has this pseudo-measurement, given its `1 / conj(U)`.
#[inline(always)]
fn load_slope(group: &InjectionGroup, pseudo: &PseudoMeasurement, current_per_power: C) -> Real2 {
    let power = pseudo.mean / group.injections.len() as f64;
    Real2::times_conjugate(-power.conj() * current_per_power * current_per_power)
}

impl Linearization<'_> {
    /// Adds the loads' part of `A` among the twins, and `-BDB'`, where `D` is the covariance of the swings.
    pub(super) fn add_swings(&mut self, problem: &Problem<'_>) {
        let Some(first) = problem.first_twin else { return };
        let matrix: &mut BlockLdl<'_> = &mut self.matrix;
        for ((group, pseudo), swing) in problem.groups.iter().zip(&self.pseudo_measurements).zip(&self.swings)
        {
            for index in group.injections.clone() {
                let (Injection { sense, path }, per_power) =
                    (problem.injections[index], self.current_per_power[index]);
                let slope = load_slope(group, pseudo, per_power);
                path.each_pair(sense, |i, k, sign| matrix.add_constraint(first + i, first + k, slope * sign));

                let along = Real2::times_conjugate(per_power);
                let covariance = along * swing.covariance() * along * (group.injections.len() as f64).recip();
                path.each_pair(path, |i, k, sign| {
                    matrix.add_symmetric(Quarter::Multiplier, first + i, first + k, covariance * -sign)
                });
            }
        }
    }
}

impl<G: Given> Solved<'_, '_, G> {
    /// `-A δU - B (mean of δs)` at each twin, but for the taps.
    #[inline(always)]
    pub(super) fn set_twin_mismatch(&self, step: &mut Stacked<G::Phasor>) {
        let (problem, at) = (self.solver.problem(), self.at);
        let Some(first) = problem.first_twin else { return };
        let twins = &self.iterate.x[first..];
        for node in 0..problem.source {
            let mut mismatch = G::Phasor::default();
            for (other, y) in problem.reduced.y.row(node) {
                mismatch -= twins[other] * y;
            }
            step.start_row(first + node, mismatch);
        }

        for (index, (group, pseudo)) in problem.groups.iter().zip(&at.pseudo_measurements).enumerate() {
            let share = self.given.swing(index) * (group.injections.len() as f64).recip();
            for own in group.injections.clone() {
                let (Injection { sense, path }, per_power) =
                    (problem.injections[own], at.current_per_power[own]);
                let slope = load_slope(group, pseudo, per_power);
                let current = sense
                    .across(twins)
                    .combine(share, |volts, share| slope * volts + per_power * share.conj());
                step.draw(path, first, current);
            }
        }
    }

    /// `B'λ` at the twins of one injection: how fast half the cost rises with what is expected of its swing.
    #[inline(always)]
    pub fn swing_gradient(&self, injection: usize) -> G::Phasor {
        let problem = self.solver.problem();
        self.at.gradient(problem, injection, problem.first_twin.unwrap_or_default(), &self.iterate.last_step)
    }

    /// For each injection: its swing less the expected one, `-DB'λ`. There are none unless the voltages are samples.
    #[inline(always)]
    pub fn swing_offsets(&self) -> Vec<G::Phasor> {
        let mut offsets = Vec::new();
        for (group, swing) in self.solver.problem().groups.iter().zip(&self.at.swings) {
            let covariance = swing.covariance() * -(group.injections.len() as f64).recip();
            for injection in group.injections.clone() {
                offsets.push(self.swing_gradient(injection).map(|gradient| covariance * gradient));
            }
        }
        offsets
    }
}

impl<'a> Solver<'a> {
    /// What the swings add to the chi-square of a solved step.
    pub fn swing_cost(&self, solved: &Workspace<'a>) -> f64 {
        let solved = self.solved(solved);
        let offsets = solved.swing_offsets().into_iter().enumerate();
        offsets.map(|(injection, offset)| -(offset.conj() * solved.swing_gradient(injection)).re).sum()
    }

    /// The second derivative of half the cost by the swing of one injection.
    pub fn swing_information(&self, injection: usize, solved: &Workspace<'a>) -> Real2 {
        let (problem, at) = (self.problem(), &solved.linearization);
        let (first, path) = (problem.first_twin.unwrap_or_default(), problem.injections[injection].path);

        let mut between = Real2::default();
        path.each_pair(path, |i, k, sign| {
            between += at.matrix.inverse(Quarter::Multiplier, first + i, first + k) * -sign
        });
        let along = Real2::times_conjugate(at.current_per_power[injection]);
        along * between * along
    }
}
