//! Whether the voltages are single samples, and how far the loads then [swing](Sampling) about their means.
//!
//! Let `g` be how fast half the chi-square rises with a load's watts, and `I` its variance if all is as assumed. With
//! each load weighed by its size,
//!
//! ```text
//! ρ = sum of size g² / sum of size I
//! ```
//!
//! is one at the right size of the swings, and more while they are too small. A wrong model raises it too. But swings
//! are new at each step, so they are read from the differences between successive steps. Errors in the powers are new
//! at each step as well; the flow at the head tells them apart, since it is a mean and has no swing.

use rayon::prelude::*;

use super::kinds::SIGNIFICANCE;
use super::survey::iterate;
use crate::base::error::Result;
use crate::base::linalg::{C, ONE, mean, median, rms};
use crate::estimation::Volts;
use crate::readings::faults::gate::LEAST_SPAN;
use crate::readings::faults::spans::in_pairs;
use crate::with_feeder::bad_data::{GrossErrors, Problems, RobustEstimator};
use crate::with_feeder::wls::{
    Assumptions, Inputs, MeasurementKind, Problem, Regulators, Sampling, Snapshot, Solver,
};

struct Settings {
    /// The pairs of successive steps that are solved. They give the size of the swings to about a fifth.
    pairs: usize,
    /// Where its estimate starts: the watts of a household appliance.
    first_watts: f64,
    /// A bound on the work, and the change at which the estimate has settled.
    most_rounds: usize,
    tolerance: f64,
}

const SETTINGS: Settings = Settings { pairs: 64, first_watts: 1e3, most_rounds: 12, tolerance: 0.05 };

/// The lean of a sample at the interval's very edge, under a load that changes evenly.
const LEAN_AT_EDGE: f64 = 0.5;

/// What some of these `steps` show; none if the voltages are means.
pub(super) fn estimate(
    inputs: Inputs<'_>,
    assumptions: &Assumptions,
    steps: &[usize],
) -> Result<Option<Sampling>> {
    if inputs.options.volts == Some(Volts::Mean) {
        return Ok(None);
    }
    let snapshots =
        screened(inputs, assumptions, &in_pairs(steps, inputs.readings.timeline(), SETTINGS.pairs))?;

    // A source that wanders is no load.
    let plain = Assumptions { sampling: None, unbalanced_source: true, ..assumptions.clone() };
    let problem = Problem::new(inputs, &plain, Regulators::AsAssumed)?;
    let bench = Bench { solver: &Solver::new(&problem, &plain), snapshots };
    Ok(bench.estimate(assumptions.sampling, inputs.options.volts == Some(Volts::Sampled)))
}

/// The readings of some pairs of steps without their gross errors, each with its step.
fn screened(
    inputs: Inputs<'_>,
    assumptions: &Assumptions,
    steps: &[usize],
) -> Result<Vec<[(usize, Snapshot); 2]>> {
    let problems = Problems::new(inputs, assumptions)?;
    let estimator = RobustEstimator::new(&problems, assumptions, GrossErrors::RARE);
    let pairs = steps.par_chunks_exact(2).map_init(
        || estimator.solver().workspace(),
        |workspace, pair| {
            let mut at =
                |t: usize| estimator.fit_as_assumed(t, workspace).map(|_| (t, workspace.snapshot.clone()));
            Some([at(pair[0])?, at(pair[1])?])
        },
    );
    Ok(pairs.flatten().collect())
}

/// What the voltages of one step say, with the flows left out.
struct Look {
    /// `g √size` of each load.
    gradients: Vec<f64>,
    /// The sum of `size I`.
    information: f64,
    /// The sum of `g` times the rise from the interval before to the one after.
    along_ramps: f64,
    /// Each voltage's in standard deviations, and the sum of their variances.
    residuals: Vec<f64>,
    redundancy: f64,
    /// The same of each flow of kW.
    flows: Vec<f64>,
}

/// The differences of some values between the steps of a pair.
fn changes<'a>(pair: &'a [Look; 2], values: fn(&Look) -> &[f64]) -> impl Iterator<Item = f64> + 'a {
    values(&pair[0]).iter().zip(values(&pair[1])).map(|(first, second)| second - first)
}

/// Half the sum of their squares, which is the variance of what is new at each step.
fn new_variance(pair: &[Look; 2], values: fn(&Look) -> &[f64]) -> f64 {
    changes(pair, values).filter(|change| !change.is_nan()).map(|change| change * change / 2.0).sum()
}

fn information(pair: &[Look; 2]) -> f64 {
    (pair[0].information + pair[1].information) / 2.0
}

/// `ρ` of what is new at each step.
fn new_ratio(pairs: &[[Look; 2]]) -> f64 {
    mean(pairs.iter().map(|pair| new_variance(pair, |look| &look.gradients)))
        / mean(pairs.iter().map(information))
}

/// `ρ` of what successive steps share, beyond each load's mean.
fn shared_ratio(pairs: &[[Look; 2]]) -> f64 {
    let of_load = |k: usize| {
        let usual = mean(pairs.iter().flatten().map(|look| look.gradients[k]));
        mean(pairs.iter().map(|[first, second]| (first.gradients[k] - usual) * (second.gradients[k] - usual)))
    };
    (0..pairs[0][0].gradients.len()).map(of_load).sum::<f64>() / mean(pairs.iter().map(information))
}

/// How many of its standard deviations the mean of some values lies above zero.
fn sigmas_above_zero(values: impl Iterator<Item = f64>) -> f64 {
    let values = Vec::from_iter(values.filter(|value| value.is_finite()));
    let usual = mean(values.iter().copied());
    usual * (values.len() as f64).sqrt() / rms(values.iter().map(|value| value - usual))
}

/// Solves some pairs of steps for the instant of their voltages.
struct Bench<'a> {
    solver: &'a Solver<'a>,
    snapshots: Vec<[(usize, Snapshot); 2]>,
}

impl Bench<'_> {
    /// With the variance of each voltage times `noise`.
    fn look(&self, sampling: Sampling, noise: f64, (t, as_read): &(usize, Snapshot)) -> Option<Look> {
        let (solver, observations, problem) = (self.solver, &self.solver.observations, self.solver.problem());
        let mut workspace = solver.workspace();
        workspace.snapshot = Snapshot { swings: Vec::new(), ..as_read.clone() };
        for (group, pseudo) in problem.groups.iter().zip(&mut workspace.snapshot.pseudo_measurements) {
            *pseudo = pseudo.swung(observations.swing(sampling, group, pseudo, *t));
        }
        for (measurement, measured) in problem.measurements.iter().zip(&mut workspace.snapshot.measurements) {
            match measurement.kind {
                MeasurementKind::Magnitude(_) => measured.variance *= noise,
                MeasurementKind::Flow { .. } => measured.used = false,
            }
        }
        solver.start_cold(&mut workspace.iterate);
        iterate(solver, &mut workspace).then(|| solver.find_covariances(&mut workspace))?;
        let solved = &workspace;

        let (mut gradients, mut information, mut along_ramps) = (Vec::new(), 0.0, 0.0);
        for (group, pseudo) in problem.groups.iter().zip(&as_read.pseudo_measurements) {
            let (size, evidence) =
                (observations.swinging_size(group, pseudo), solver.power_evidence(group, solved));
            let ramp = |is_after: bool| -> C { observations.ramp(group, *t, is_after, sampling.seconds) };
            gradients.push(evidence.gradient.re * size.sqrt());
            information += evidence.information.quadratic(ONE) * size;
            along_ramps += ((ramp(true) - ramp(false)).conj() * evidence.gradient).re;
        }

        let (mut residuals, mut redundancy, mut flows) = (Vec::new(), 0.0, Vec::new());
        for (index, (measurement, measured)) in
            problem.measurements.iter().zip(&solved.snapshot.measurements).enumerate()
        {
            let residual = solver.residual(index, solved) / measured.variance.sqrt();
            match measurement.kind {
                MeasurementKind::Magnitude(_) if measured.used => {
                    residuals.push(residual);
                    redundancy += 1.0 - solver.fitted_variance(measurement, solved) / measured.variance;
                }
                MeasurementKind::Magnitude(_) => residuals.push(f64::NAN),
                MeasurementKind::Flow { along, .. } => flows.extend((along.im == 0.0).then_some(residual)),
            }
        }
        Some(Look { gradients, information, along_ramps, residuals, redundancy, flows })
    }

    /// One for each pair, if both of its steps have a solution.
    fn each_pair(&self, sampling: Sampling, noise: f64) -> Vec<Option<[Look; 2]>> {
        let of_pair = |[first, second]: &[(usize, Snapshot); 2]| {
            Some([self.look(sampling, noise, first)?, self.look(sampling, noise, second)?])
        };
        self.snapshots.par_iter().map(of_pair).collect()
    }

    fn pairs(&self, sampling: Sampling, noise: f64) -> Vec<[Look; 2]> {
        self.each_pair(sampling, noise).into_iter().flatten().collect()
    }

    /// From what was found `before`. None unless the voltages show swings, or are stated to be samples.
    fn estimate(&self, before: Option<Sampling>, is_stated: bool) -> Option<Sampling> {
        let seconds = self.solver.problem().inputs.readings.timeline().step();
        let (still, first) = (Sampling { watts: 0.0, lean: 0.0, seconds }, SETTINGS.first_watts);
        let usual = before.or(is_stated.then_some(Sampling { watts: first, ..still }));

        let pairs = self.pairs(still, 1.0);
        if pairs.len() < LEAST_SPAN {
            return usual;
        }

        // Swings have long tails, so each pair is held against its own scatter.
        let ratios = pairs.iter().map(|pair| {
            let scatter =
                new_variance(pair, |look| &look.residuals) / mean(pair.iter().map(|look| look.redundancy));
            new_variance(pair, |look| &look.gradients) / information(pair) / scatter
        });
        let are_shown = sigmas_above_zero(ratios.map(f64::ln)) > SIGNIFICANCE
            && new_ratio(&pairs) - 1.0 > shared_ratio(&pairs);
        if !(are_shown || is_stated) {
            return None;
        }

        let (mut sampling, noise) = self.with_size(usual.unwrap_or(Sampling { watts: first, ..still }), 1.0);
        if !is_stated && self.do_flows_swing(sampling, noise) {
            return None;
        }
        sampling.lean = self.lean(sampling, noise);
        Some(if sampling.lean == 0.0 { sampling } else { self.with_size(sampling, noise).0 })
    }

    /// The size of the swings and the factor on the voltages' variances at which both fit.
    fn with_size(&self, mut sampling: Sampling, mut noise: f64) -> (Sampling, f64) {
        for _ in 0..SETTINGS.most_rounds {
            let pairs = self.pairs(sampling, noise);
            let scatter = mean(pairs.iter().map(|pair| new_variance(pair, |look| &look.residuals)));
            let factors =
                [new_ratio(&pairs), scatter / mean(pairs.iter().flatten().map(|look| look.redundancy))];
            if !factors.iter().all(|factor| factor.is_normal()) {
                break;
            }

            (sampling.watts, noise) = (sampling.watts * factors[0], noise * factors[1]);
            if factors.iter().all(|factor| factor.ln().abs() < SETTINGS.tolerance) {
                break;
            }
        }
        (sampling, noise)
    }

    /// Whether the measured flows mostly have more than half of what the voltages take for swings.
    fn do_flows_swing(&self, sampling: Sampling, noise: f64) -> bool {
        // A power that was left out for its swing would bring that into the flows, so all are put back.
        let mut snapshots = self.snapshots.clone();
        for (t, snapshot) in snapshots.iter_mut().flatten() {
            let measurements = snapshot.measurements.clone();
            self.solver.observations.gather(*t, snapshot);
            snapshot.measurements = measurements;
        }
        let as_read = Bench { solver: self.solver, snapshots };

        let [without, with] = [0.0, sampling.watts]
            .map(|watts| as_read.each_pair(Sampling { watts, lean: 0.0, ..sampling }, noise));
        let misfit = |pair: &[Look; 2]| new_variance(pair, |look| &look.flows);
        let both =
            without.iter().zip(&with).filter_map(|(without, with)| without.as_ref().zip(with.as_ref()));
        median(both.map(|(without, with)| misfit(without) - misfit(with))) > 0.0
    }

    /// The lean at which the residuals no longer follow the loads' ramps; zero if they never did.
    fn lean(&self, sampling: Sampling, noise: f64) -> f64 {
        let along_ramps = |lean: f64| {
            let pairs = self.pairs(Sampling { lean, ..sampling }, noise);
            Vec::from_iter(pairs.iter().map(|[first, second]| first.along_ramps + second.along_ramps))
        };
        let upright = along_ramps(0.0);
        let sigmas = sigmas_above_zero(upright.iter().copied());
        if sigmas.is_nan() || sigmas.abs() < SIGNIFICANCE {
            return 0.0;
        }

        let tried = -LEAN_AT_EDGE.copysign(sigmas);
        let (upright, leaning) = (mean(upright), mean(along_ramps(tried)));
        let share = upright / (upright - leaning);
        if share > 0.0 { (tried * share).clamp(-1.0, 1.0) } else { 0.0 }
    }
}
