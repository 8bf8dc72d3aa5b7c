//! Whether the voltages are single samples, and how far the loads then [swing](Sampling) about their means.
//!
//! Let `g` be how fast half the chi-square rises with a load's watts, and `I` its variance if all is as assumed. With
//! each load weighed by one of its two scales,
//!
//! ```text
//! ρ = sum of scale g² / sum of scale I
//! ```
//!
//! is one at the right factor on that scale, and more while it is too small. A wrong model raises it too. But swings
//! are new at each step, so they are read from the differences between successive steps. Errors in the powers are new
//! at each step as well; the flow at the head tells them apart, since it is a mean and has no swing.

use rayon::prelude::*;

use super::kinds::SIGNIFICANCE;
use crate::base::error::Result;
use crate::base::linalg::{ONE, mean, median, rms};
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
    /// With few meters it takes more pairs to show the swings at all, and their leans need more still. These count meters
    /// times pairs. A wrong lean passes for wrong impedances.
    readings_for_size: usize,
    readings_for_leans: usize,
    most_pairs: usize,
    /// Where the estimate starts: the watts of a household appliance, and the share that a random walk has.
    first_factors: [f64; 2],
    /// A bound on the work, and the change at which the estimate has settled.
    most_rounds: usize,
    tolerance: f64,
}

const SETTINGS: Settings = Settings {
    pairs: 64,
    readings_for_size: 2_000,
    readings_for_leans: 20_000,
    most_pairs: 512,
    first_factors: [1e3, 0.25],
    most_rounds: 12,
    tolerance: 0.05,
};

/// Among many meters, so few pairs mostly show already that there are no swings.
const GLANCE: usize = 16;

/// What some of these `steps` show; none if the voltages are means.
pub(super) fn estimate(
    inputs: Inputs<'_>,
    assumptions: &Assumptions,
    steps: &[usize],
) -> Result<Option<Sampling>> {
    if inputs.options.volts == Some(Volts::Mean) {
        return Ok(None);
    }
    let enough_for = |readings: usize| {
        let pairs = (readings / inputs.meters().len().max(1)).clamp(SETTINGS.pairs, SETTINGS.most_pairs);
        screened(inputs, assumptions, &in_pairs(steps, inputs.readings.timeline(), pairs))
    };

    // A source that wanders is no load.
    let plain = Assumptions { sampling: None, unbalanced_source: true, ..assumptions.clone() };
    let problem = Problem::new(inputs, &plain, Regulators::AsAssumed)?;
    let solver = &Solver::new(&problem, &plain);

    let may_glance = assumptions.sampling.is_none()
        && inputs.options.volts.is_none()
        && GLANCE * inputs.meters().len() >= SETTINGS.readings_for_size;
    if may_glance {
        let snapshots = screened(inputs, assumptions, &in_pairs(steps, inputs.readings.timeline(), GLANCE))?;
        if (Bench { solver, snapshots }).refutes_swings() {
            return Ok(None);
        }
    }

    let bench = Bench { solver, snapshots: enough_for(SETTINGS.readings_for_size)? };
    let Some((sampling, noise)) =
        bench.estimate(assumptions.sampling, inputs.options.volts == Some(Volts::Sampled))
    else {
        return Ok(None);
    };

    let leans = Bench { solver: bench.solver, snapshots: enough_for(SETTINGS.readings_for_leans)? }
        .leans(sampling, noise);
    let leaning = Sampling { leans, ..sampling };
    let sampling = if leans == sampling.leans { sampling } else { bench.with_size(leaning, noise).0 };
    Ok(Some(Sampling { usual_share: bench.usual_share(sampling), ..sampling }))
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
    /// For each scale: `g √scale` of each load, and the sum of `scale I`.
    gradients: [Vec<f64>; 2],
    information: [f64; 2],
    /// The sums of `g` times the rise to the interval before, and to the one after.
    along_ramps: [f64; 2],
    /// Each voltage's in standard deviations, and the sum of their variances.
    residuals: Vec<f64>,
    redundancy: f64,
    /// The same of each flow of kW.
    flows: Vec<f64>,
}

/// Half the sum of the squared differences of some values between the steps of a pair. That is the variance of what is
/// new at each step.
fn new_variance(pair: &[Look; 2], values: impl Fn(&Look) -> &[f64]) -> f64 {
    let changes = values(&pair[0]).iter().zip(values(&pair[1])).map(|(first, second)| second - first);
    changes.filter(|change| !change.is_nan()).map(|change| change * change / 2.0).sum()
}

fn information(pair: &[Look; 2], scale: usize) -> f64 {
    (pair[0].information[scale] + pair[1].information[scale]) / 2.0
}

/// `ρ` of what is new at each step.
fn new_ratio(pairs: &[[Look; 2]], scale: usize) -> f64 {
    mean(pairs.iter().map(|pair| new_variance(pair, |look| &look.gradients[scale])))
        / mean(pairs.iter().map(|pair| information(pair, scale)))
}

/// `ρ` of what successive steps share, beyond each load's mean.
fn shared_ratio(pairs: &[[Look; 2]], scale: usize) -> f64 {
    let of_load = |k: usize| {
        let usual = mean(pairs.iter().flatten().map(|look| look.gradients[scale][k]));
        mean(pairs.iter().map(|pair| pair.iter().map(|look| look.gradients[scale][k] - usual).product()))
    };
    (0..pairs[0][0].gradients[scale].len()).map(of_load).sum::<f64>()
        / mean(pairs.iter().map(|pair| information(pair, scale)))
}

/// Whether the voltages show swings on a scale by so many `sigmas`, and more of those than of a wrong model.
fn are_shown(pairs: &[[Look; 2]], scale: usize, sigmas: f64) -> bool {
    // Swings have long tails, so each pair is held against its own scatter. Noise alone then gives one on average.
    let ratios = pairs.iter().map(|pair| {
        let scatter =
            new_variance(pair, |look| &look.residuals) / mean(pair.iter().map(|look| look.redundancy));
        new_variance(pair, |look| &look.gradients[scale]) / information(pair, scale) / scatter
    });
    sigmas_above_zero(ratios.map(|ratio| ratio - 1.0)) > sigmas
        && new_ratio(pairs, scale) - 1.0 > shared_ratio(pairs, scale)
}

/// How many of its standard deviations the mean of some values lies above zero.
pub(super) fn sigmas_above_zero(values: impl Iterator<Item = f64>) -> f64 {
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
        solver.iterate(&mut workspace).then(|| solver.find_covariances(&mut workspace))?;
        let solved = &workspace;

        let (mut gradients, mut information, mut along_ramps) =
            ([Vec::new(), Vec::new()], [0.0; 2], [0.0; 2]);
        for (own, (group, pseudo)) in problem.groups.iter().zip(&as_read.pseudo_measurements).enumerate() {
            let evidence = solver.power_evidence(own, solved);
            for (index, scale) in observations.swing_scales(group, pseudo).into_iter().enumerate() {
                gradients[index].push(evidence.gradient.re * scale.sqrt());
                information[index] += evidence.information.quadratic(ONE) * scale;
            }
            for (sum, is_after) in along_ramps.iter_mut().zip([false, true]) {
                *sum +=
                    (observations.ramp(group, *t, is_after, sampling.seconds).conj() * evidence.gradient).re;
            }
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

    /// Loads that do not swing.
    fn still(&self) -> Sampling {
        let seconds = self.solver.problem().inputs.readings.timeline().step();
        Sampling { factors: [0.0; 2], leans: [0.0; 2], seconds, usual_share: 0.0 }
    }

    /// Whether its pairs do not even hint at swings, so that more would hardly prove any.
    fn refutes_swings(&self) -> bool {
        let pairs = self.pairs(self.still(), 1.0);
        pairs.len() >= LEAST_SPAN && !(0..2).any(|scale| are_shown(&pairs, scale, 1.0))
    }

    /// The size of the swings, and the factor on the voltages' variances, from what was found `before`. None unless the
    /// voltages show swings, or are stated to be samples.
    fn estimate(&self, before: Option<Sampling>, is_stated: bool) -> Option<(Sampling, f64)> {
        let still = self.still();
        let first = Sampling { factors: SETTINGS.first_factors, ..still };

        let pairs = self.pairs(still, 1.0);
        if pairs.len() < LEAST_SPAN {
            return before.or(is_stated.then_some(first)).map(|usual| (usual, 1.0));
        } else if !(is_stated || (0..2).any(|scale| are_shown(&pairs, scale, SIGNIFICANCE))) {
            return None;
        }

        let (sampling, noise) = self.with_size(before.unwrap_or(first), 1.0);
        (is_stated || !self.do_flows_swing(sampling, noise)).then_some((sampling, noise))
    }

    /// The size of the swings and the factor on the voltages' variances at which both fit.
    fn with_size(&self, mut sampling: Sampling, mut noise: f64) -> (Sampling, f64) {
        for _ in 0..SETTINGS.most_rounds {
            let pairs = self.pairs(sampling, noise);
            let scatter = mean(pairs.iter().map(|pair| new_variance(pair, |look| &look.residuals)));
            let of_noise = scatter / mean(pairs.iter().flatten().map(|look| look.redundancy));
            let ratios = [0, 1].map(|scale| new_ratio(&pairs, scale));
            if pairs.len() < LEAST_SPAN || !(of_noise.is_normal() && ratios[0].is_normal()) {
                break;
            }

            // A scale that the loads do not swing on goes on shrinking, so the other says when to stop.
            sampling.factors = [0, 1].map(|scale| sampling.factors[scale] * ratios[scale].max(0.0));
            noise *= of_noise;
            if [ratios[0].max(ratios[1]), of_noise].iter().all(|ratio| ratio.ln().abs() < SETTINGS.tolerance)
            {
                break;
            }
        }
        (sampling, noise)
    }

    /// As [`Sampling::usual_share`].
    fn usual_share(&self, sampling: Sampling) -> f64 {
        let Some([(_, snapshot), _]) = self.snapshots.first() else { return 0.0 };
        let groups = self.solver.problem().groups.iter().zip(&snapshot.pseudo_measurements);
        let scales = groups.map(|(group, pseudo)| self.solver.observations.swing_scales(group, pseudo));
        median(scales.map(|scales| sampling.variance(scales).sqrt() / scales[0])).max(0.0)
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

        let [without, with] = [[0.0; 2], sampling.factors]
            .map(|factors| as_read.each_pair(Sampling { factors, leans: [0.0; 2], ..sampling }, noise));
        let misfit = |pair: &[Look; 2]| new_variance(pair, |look| &look.flows);
        let both =
            without.iter().zip(&with).filter_map(|(without, with)| without.as_ref().zip(with.as_ref()));
        median(both.map(|(without, with)| misfit(without) - misfit(with))) > 0.0
    }

    /// The leans at which the residuals no longer follow the loads' ramps; zero if they never did.
    fn leans(&self, sampling: Sampling, noise: f64) -> [f64; 2] {
        let along_ramps = |leans: [f64; 2]| {
            let pairs = self.pairs(Sampling { leans, ..sampling }, noise);
            let of_pair = |[first, second]: &[Look; 2]| {
                [0, 1].map(|side| first.along_ramps[side] + second.along_ramps[side])
            };
            Vec::from_iter(pairs.iter().map(of_pair))
        };

        // A sample near an end follows the load's slope, and one in the middle its curvature.
        let upright = along_ramps([0.0; 2]);
        let follows = |sign: f64| {
            sigmas_above_zero(upright.iter().map(|sums| sums[1] + sign * sums[0])).abs() > SIGNIFICANCE
        };
        if upright.len() < LEAST_SPAN || !(follows(-1.0) || follows(1.0)) {
            return [0.0; 2];
        }

        // The sums are linear in the leans, so one trial of each gives two equations.
        const TRIED: f64 = 0.25;
        let usual = |sums: &[[f64; 2]]| [0, 1].map(|side| mean(sums.iter().map(|own| own[side])));
        let at_zero = usual(&upright);
        let [before, after] = [[TRIED, 0.0], [0.0, TRIED]].map(|leans| {
            let tried = usual(&along_ramps(leans));
            [0, 1].map(|side| (tried[side] - at_zero[side]) / TRIED)
        });
        let determinant = before[0] * after[1] - before[1] * after[0];
        let leans =
            [after[0] * at_zero[1] - after[1] * at_zero[0], before[1] * at_zero[0] - before[0] * at_zero[1]];
        leans.map(|lean| if determinant > 0.0 { (lean / determinant).clamp(-1.0, 1.0) } else { 0.0 })
    }
}
