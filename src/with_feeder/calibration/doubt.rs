//! How much of each angle's variance comes from what is not known about the model.
//!
//! Models are drawn that the readings leave possible, and each moves the angles of some time steps. That variance
//! grows with the load, so for each output it is fitted as `a + b shift² + c amps²`, which then serves every step.

use std::f64::consts::TAU;

use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::evidence::{Bias, Evidence};
use super::layout::Layout;
use super::parts::Parts;
use super::unknowns::Unknowns;
use super::variants::Variant;
use super::voltmeters::voltages;
use crate::base::linalg::{LANES, Lanes, Phasor, finite, mean, sum_of_lanes, vectorized};
use crate::base::random::Random;
use crate::estimation::{Coverage, EstimationError, PortEstimate};
use crate::readings::faults::spans::sample_of;
use crate::with_feeder::bad_data::{GrossErrors, Problems, RobustEstimator};
use crate::with_feeder::wls::{Assumptions, Inputs, Problem, Site, Solver, Workspace};

struct Settings {
    /// So many models give a sigma to 6 %.
    draws: usize,
    /// The time steps at which they are tried, and the least number of them at each.
    steps: usize,
    least_draws_per_step: usize,
    /// Rounds of the fit, one coefficient at a time.
    rounds: usize,
}

const SETTINGS: Settings = Settings { draws: 128, steps: 64, least_draws_per_step: 16, rounds: 40 };

/// One set of errors that the model may still have.
#[derive(Clone)]
pub(super) struct Draw {
    pub changes: Vec<f64>,
    /// What is left of each meter's lasting error in volts, relative; empty if that is not known.
    pub biases: Vec<f64>,
}

impl Draw {
    /// From the spreads alone.
    pub fn before_readings(unknowns: &Unknowns) -> Vec<Self> {
        let mut random = Random::new(0, "model", 0);
        let scaled = |_| random.wander(unknowns.all.len(), 0.0);
        let draws = (0..SETTINGS.draws).map(scaled);
        draws
            .map(|scaled| Self { changes: unknowns.scaled_to_changes(&scaled), biases: Vec::new() })
            .collect()
    }

    /// Adds some changes that the readings suggest, but that were not made.
    pub fn allow_for(draws: &mut [Self], changes: &[f64]) {
        for draw in draws {
            draw.changes.iter_mut().zip(changes).for_each(|(own, change)| *own += change);
        }
    }

    /// From the posterior. `doubtful` gives further variance to some changes. The estimates of the meters' lasting
    /// errors take up part of each, as they have of the true error.
    pub fn after_readings(
        problem: &Problem<'_>,
        evidence: &Evidence<'_>,
        biases: &[Bias],
        doubtful: &[(usize, f64)],
        changes: impl FnOnce(usize, &mut Random) -> Vec<Vec<f64>>,
    ) -> Vec<Self> {
        let (mut random, response) = (Random::new(0, "model", 1), &evidence.lasting.response);
        let snapshot = response.snapshot();

        let with_biases = |mut changes: Vec<f64>| {
            doubtful
                .iter()
                .for_each(|&(change, variance)| changes[change] += variance.sqrt() * random.normal());
            let mut left: Vec<f64> =
                biases.iter().map(|bias| bias.variance.sqrt() * random.normal()).collect();

            let mut disturbance = response.disturbance();
            evidence.parts.perturb(&evidence.mean_perturbations, &changes, &mut disturbance);
            voltages(problem).for_each(|(index, meter)| {
                disturbance.raise_reading(index, left[meter] * snapshot.measurements[index].value)
            });
            for (group, pseudo) in problem.groups.iter().zip(&snapshot.pseudo_measurements) {
                let share = random.complex() * pseudo.spread() / group.injections.len() as f64;
                group.injections.clone().for_each(|injection| disturbance.raise_power(injection, share));
            }
            disturbance.solve();

            for (index, meter) in voltages(problem) {
                let measured = snapshot.measurements[index];
                left[meter] -= disturbance.residual(index).re * biases[meter].variance * measured.value
                    / measured.variance;
            }
            Self { changes, biases: left }
        };
        let drawn = changes(SETTINGS.draws, &mut Random::new(0, "model", 0));
        drawn.into_iter().map(with_biases).collect()
    }
}

fn features(estimate: &PortEstimate) -> [f64; 3] {
    [1.0, estimate.shift.powi(2), estimate.amps.powi(2).max(0.0)]
}

/// Least squares with no negative coefficient, from features and the variance at each.
fn fit(samples: impl Iterator<Item = ([f64; 3], f64)>) -> [f64; 3] {
    let (mut normal, mut right) = ([[0.0; 3]; 3], [0.0; 3]);
    for (features, variance) in samples.filter(|(_, variance)| variance.is_finite()) {
        for i in 0..3 {
            right[i] += features[i] * variance;
            (0..3).for_each(|k| normal[i][k] += features[i] * features[k]);
        }
    }

    let mut coefficients = [0.0; 3];
    for i in (0..3).cycle().take(3 * SETTINGS.rounds) {
        let explained: f64 = (0..3).map(|k| normal[i][k] * coefficients[k]).sum();
        coefficients[i] = (coefficients[i] + (right[i] - explained) / normal[i][i]).max(0.0);
    }
    coefficients
}

/// The variance of one output's angle, in square degrees.
#[derive(Clone, Copy, Debug, Default)]
struct Variance {
    /// Of its [`features`].
    coefficients: [f64; 3],
    /// Its mean over time.
    usual: f64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Doubt {
    /// For each output, by its name.
    variances: FxHashMap<String, Variance>,
    pub variants: Vec<Variant>,
    /// Whether a map states it, so that the variants hold only the lines that no reading tests.
    pub is_stated: bool,
}

/// The names that a polyphase meter's outputs have.
fn phase_names(id: &str) -> impl Iterator<Item = String> {
    (1..=3).map(move |phase| format!("{id}.{phase}"))
}

/// [`LANES`] draws side by side.
struct Draws {
    changes: Vec<[f64; LANES]>,
    biases: Vec<[f64; LANES]>,
}

impl Draws {
    fn new(draws: &[Draw; LANES]) -> Self {
        let side_by_side =
            |values: [&[f64]; LANES]| (0..values[0].len()).map(|k| values.map(|own| own[k])).collect();
        Self {
            changes: side_by_side(draws.each_ref().map(|draw| &draw.changes[..])),
            biases: side_by_side(draws.each_ref().map(|draw| &draw.biases[..])),
        }
    }
}

/// Each output's features and variance at a solved step.
fn at_step<'a>(
    solver: &Solver<'a>,
    parts: &Parts<'_>,
    solved: &Workspace<'a>,
    draws: &[&Draws],
) -> Vec<([f64; 3], f64)> {
    let mut estimates = vec![PortEstimate::NONE; solver.problem().output_count()];
    solver.write_estimates(solved, 1.0, &mut estimates);
    let mut samples: Vec<_> = estimates.iter().map(|estimate| (features(estimate), 0.0)).collect();

    let row = parts.row(&solver.solved(solved), &solver.solved(solved), |own| own);
    let response = solver.response(solved, solved.snapshot.clone());
    let (mut disturbance, count) = (response.disturbance(), (LANES * draws.len()) as f64);
    vectorized(
        #[inline(always)]
        || {
            for Draws { changes, biases } in draws {
                disturbance.clear();
                parts.perturb_by(
                    #[inline(always)]
                    |change, own| Lanes::all(row.perturbations[own]).scaled(&changes[change]),
                    &mut disturbance,
                );
                for (index, meter) in voltages(solver.problem()).filter(|_| !biases.is_empty()) {
                    let errors =
                        Lanes::all(solved.snapshot.measurements[index].value.into()).scaled(&biases[meter]);
                    let known = errors.map(|own| if own.re.is_nan() { 0.0 } else { own.re }.into());
                    disturbance.perturb(&Site::Reading(index), -known);
                }

                disturbance.solve_together();
                for (output, (_, variance)) in samples.iter_mut().enumerate() {
                    let degrees = disturbance.angle(output).map(f64::to_degrees);
                    *variance += sum_of_lanes(degrees.map(|own| own * own)) / count;
                }
            }
        },
    );
    samples
}

impl Doubt {
    /// The `draws` lie about the changes that were `fitted`. `phase_chance` gives the chance that an output, by its name and node, is on another phase.
    pub(super) fn new(
        inputs: Inputs<'_>,
        assumptions: &Assumptions,
        layout: &Layout,
        (draws, fitted): (&[Draw], &[f64]),
        phase_chance: impl Fn(&str, Option<usize>) -> f64,
    ) -> Result<Self, EstimationError> {
        let steps = sample_of(inputs.readings.steps(), SETTINGS.steps);

        // A change of impedance moves a node within a line by more than the line's ends show.
        let assumptions = &mut assumptions.for_steps(steps.iter().copied()).into_owned();
        if inputs.options.coverage == Coverage::AllNodes {
            assumptions.kept_nodes.extend(0..inputs.state.voltages.len());
        }

        let problems = Problems::new(inputs, assumptions)?;
        let estimator = RobustEstimator::new(&problems, assumptions, GrossErrors::RARE);
        let (names, nodes) = (problems.as_assumed.output_names(), problems.as_assumed.output_nodes());

        let packs = Vec::from_iter(draws.as_chunks().0.iter().map(Draws::new));
        let each = SETTINGS.least_draws_per_step.max(draws.len() / steps.len().max(1)).div_ceil(LANES);
        let (solver, subjects) = (estimator.solver(), layout.subjects());
        let sampled = steps.par_iter().enumerate().map_init(
            || (solver.workspace(), None::<(Vec<bool>, Parts<'_>)>),
            |(workspace, last), (k, &t)| {
                estimator.fit_as_assumed(t, workspace)?;

                // Most steps have the taps and the switches of the one before.
                let switched = &workspace.snapshot.positions.switched;
                last.take_if(|(its, parts)| {
                    its != switched || !parts.have_taps_of(&solver.solved(workspace))
                });
                let (_, parts) = last.get_or_insert_with(|| {
                    (switched.clone(), Parts::new(solver, &subjects, workspace, None))
                });

                let own = Vec::from_iter((k * each..(k + 1) * each).map(|own| &packs[own % packs.len()]));
                Some(at_step(solver, parts, workspace, &own))
            },
        );
        let sampled: Vec<_> = sampled.flatten().collect();

        let variances = names.into_iter().zip(nodes).enumerate().map(|(output, (name, node))| {
            let mut coefficients = fit(sampled.iter().map(|step| step[output]));
            let of_phase = phase_chance(&name, node) * (TAU / 3.0).to_degrees().powi(2);
            coefficients[0] += of_phase;
            (
                name,
                Variance { coefficients, usual: of_phase + mean(sampled.iter().map(|step| step[output].1)) },
            )
        });
        Ok(Self {
            variances: variances.collect(),
            variants: Variant::of_draws(inputs, layout, draws, fitted),
            is_stated: false,
        })
    }

    /// As the map of an earlier calibration states it, which is the same at every load. None if it states none.
    pub(super) fn as_mapped(inputs: Inputs<'_>, layout: &Layout) -> Option<Self> {
        let mut by_name = FxHashMap::default();
        for meter in inputs.meters() {
            let Some(usual) = meter.entry.model_sigma_deg.map(|sigma| sigma * sigma) else { continue };
            let variance = Variance { coefficients: [usual, 0.0, 0.0], usual };
            by_name.insert(meter.name.clone(), variance);
            phase_names(&meter.id).for_each(|name| _ = by_name.entry(name).or_insert(variance));
        }
        let spread = if layout.is_doubted { inputs.options.model_error } else { 0.0 };
        let variants = || Variant::of_untested_lines(inputs.state, layout, spread);
        (!by_name.is_empty()).then(|| Self { variances: by_name, variants: variants(), is_stated: true })
    }

    /// The usual sigma that it gives a meter, over all of its phases, in degrees.
    pub fn usual_sigma(&self, id: &str) -> Option<f64> {
        let of_phases = || mean(phase_names(id).filter_map(|name| Some(self.variances.get(&name)?.usual)));
        finite(self.variances.get(id).map_or_else(of_phases, |own| own.usual).sqrt())
            .map(|sigma| sigma.min(180.0))
    }

    /// Adds it to the sigmas of these outputs, whose estimates are given time by time.
    pub fn widen(&self, names: &[String], estimates: &mut [PortEstimate]) {
        let coefficients: Vec<[f64; 3]> = names
            .iter()
            .map(|name| self.variances.get(name).copied().unwrap_or_default().coefficients)
            .collect();
        for (estimate, coefficients) in estimates.iter_mut().zip(coefficients.iter().cycle()) {
            let variance: f64 =
                features(estimate).iter().zip(coefficients).map(|(feature, by)| feature * by).sum();
            estimate.widen(variance.sqrt());
        }
    }
}
