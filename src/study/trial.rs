//! One simulation at one setting, with every estimator held against its truth.

use std::collections::BTreeMap;
use std::fmt;

use rustc_hash::FxHashMap;
use serde::Serialize;

use super::random::Random;
use super::{Figure, Parameter, Simulation, StudyOptions, corrupt, figures};
use crate::error::{Error, Result};
use crate::linalg::{finite, mean, rms, wrapped};
use crate::report::Layout;
use crate::report::figures::along_feeder;
use crate::{Angles, LinearRows, Solution};

/// The linear method's dense work grows with the cube of this.
const MAX_LINEAR_METERS: usize = 700;

/// An estimator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Method {
    /// Weighted least squares on the feeder.
    WithFeeder,
    /// Learning from the meters alone.
    ModelFree,
    /// The linear program on the feeder's ds/dv, weighted by the noise.
    Linear,
    /// The same unweighted, as the paper has it.
    LinearUnweighted,
}

const METHODS: [Method; 4] =
    [Method::WithFeeder, Method::ModelFree, Method::Linear, Method::LinearUnweighted];

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["with-feeder", "model-free", "linear", "linear-unweighted"][*self as usize])
    }
}

/// One method's errors at one setting, as means over the repeats. They cover the meters that read power.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Score {
    /// What was swept, if anything.
    pub parameter: Option<Parameter>,
    /// Its value.
    pub value: Option<f64>,
    /// The estimator.
    pub method: Method,
    /// The phase, or none for all together.
    pub phase: Option<u32>,
    /// The repeats in which it gave a result.
    pub repeats: usize,
    /// The root mean square error in degrees: of the angle with a feeder, of the shift without.
    pub rms_deg: Option<f64>,
    /// The error of the shift, which all methods give.
    pub shift_rms_deg: Option<f64>,
    /// The standard deviation of that over the repeats.
    pub shift_spread_deg: Option<f64>,
    /// The root mean square of the true shift, which is the error of knowing nothing.
    pub true_shift_deg: Option<f64>,
    /// The share of errors within two of their sigmas.
    pub within_two_sigma: Option<f64>,
    /// The repeats in which it warned about the data.
    pub warned: usize,
    /// Why it gave no result, where it did not.
    pub failure: Option<String>,
}

/// By phase: sums of 1, of the squares of the error, the shift's error and the true shift, and of errors covered.
type Sums = BTreeMap<Option<u32>, [f64; 5]>;

pub(super) struct Outcome {
    /// For each method: its sums and whether it warned, or why it failed.
    methods: Vec<Result<(Sums, bool), String>>,
    pub meters: usize,
    pub steps: usize,
    pub figures: Vec<Figure>,
}

impl Simulation {
    /// For each meter of a result that reads power: its index there and here. Then the step of each of its times.
    pub(super) fn matched(&self, angles: &Angles) -> (Vec<(usize, usize)>, Vec<usize>) {
        let loaded = self.clean.meters.iter().enumerate().filter(|(_, meter)| !meter.kw.is_empty());
        let (own, mut times): (FxHashMap<&str, usize>, _) = (
            loaded.map(|(k, meter)| (meter.name.as_str(), k)).collect(),
            self.clean.times().iter().enumerate(),
        );
        let steps =
            angles.times().iter().filter_map(|time| Some(times.find(|(_, own)| *own == time)?.0)).collect();
        (
            angles
                .meters()
                .iter()
                .enumerate()
                .filter_map(|(k, name)| Some((k, *own.get(name.as_str())?)))
                .collect(),
            steps,
        )
    }

    fn sums(&self, angles: &Angles, layout: &Layout) -> Sums {
        let ((meters, steps), mut sums) = (self.matched(angles), Sums::new());
        for (found, own) in meters {
            let mut sum = [0.0; 5];
            for (estimate, &t) in
                steps.iter().enumerate().filter_map(|(time, t)| Some((angles.get(time, found)?, t)))
            {
                let [angle, shift] = self.truth[own][t];
                let shift_error = wrapped(estimate.shift_deg.unwrap_or(0.0) - shift);
                let error = estimate.angle_deg.map_or(shift_error, |found| wrapped(found - angle));
                let more = [
                    1.0,
                    error * error,
                    shift_error * shift_error,
                    shift * shift,
                    f64::from(error.abs() <= 2.0 * estimate.sigma_deg),
                ];
                sum.iter_mut().zip(more).for_each(|(sum, more)| *sum += more);
            }
            for phase in [None, Some(layout.phases[self.ports[own].plus])] {
                sums.entry(phase).or_default().iter_mut().zip(sum).for_each(|(all, more)| *all += more);
            }
        }
        sums
    }
}

fn reason(error: &Error) -> String {
    match error {
        Error::Input(diagnostics) => {
            diagnostics.iter().take(1).map(|diagnostic| diagnostic.message.as_str()).collect()
        }
        other => other.to_string(),
    }
}

pub(super) fn run(
    solution: &Solution,
    layout: &Layout,
    study: &StudyOptions,
    setting: Option<(Parameter, f64)>,
    repeat: usize,
    draw: bool,
) -> Result<Outcome> {
    let mut options = study.simulation.clone();
    options.seed = options.seed.wrapping_add(repeat as u64);
    match setting {
        Some((Parameter::VoltageNoise, value)) => options.voltage_noise = value,
        Some((Parameter::PowerNoise, value)) => options.power_noise = value,
        Some((Parameter::Days, value)) => options.days = value,
        Some((Parameter::Subsample | Parameter::Average, _)) => options.step_minutes = 5,
        _ => {}
    }
    let (mut simulation, mut model, mut blur) = (Simulation::new(solution, &options)?, None, 0.0);
    match setting {
        Some((Parameter::Bias, value)) => simulation.bias(value),
        Some((Parameter::Delay, value)) => simulation.delay(value),
        Some((Parameter::Metered, value)) => simulation.keep_share(value),
        Some((Parameter::SensitivityError, value)) => blur = value,
        Some((kind @ (Parameter::Subsample | Parameter::Average), minutes)) => {
            simulation.coarsen((minutes / 5.0) as usize, kind == Parameter::Average)?
        }
        Some((Parameter::ImpedanceError, value)) => {
            model = Some(corrupt::wrong_impedances(&solution.state, value, options.seed))
        }
        Some((Parameter::PhaseError, value)) => model = Some(simulation.wrong_phases(&solution.state, value)),
        _ => {}
    }
    let (readings, retrieval, mut figures) = (&simulation.noisy, simulation.retrieve_options(), Vec::new());
    let model = model.as_ref().map_or(Ok(solution), |model| model.as_ref().map_err(reason));
    let sensitivities = model.clone().and_then(|model| {
        if readings.meters.len() > MAX_LINEAR_METERS {
            return Err(format!("it is dense, so a study leaves it out beyond {MAX_LINEAR_METERS} meters"));
        }
        let (mut found, mut random) = (
            model
                .port_model(readings)
                .and_then(|ports| ports.sensitivities())
                .map_err(|error| reason(&error))?,
            Random::new(options.seed, "blur", 0),
        );
        found.add_errors(|| blur * random.complex());
        Ok(found)
    });
    let judge = |&method: &Method| {
        let angles = match method {
            Method::WithFeeder => model.clone()?.retrieve(readings, &retrieval),
            Method::ModelFree => readings.retrieve(&retrieval),
            Method::Linear => sensitivities.as_ref()?.retrieve(readings, LinearRows::Weighted, &retrieval),
            Method::LinearUnweighted => {
                sensitivities.as_ref()?.retrieve(readings, LinearRows::Both, &retrieval)
            }
        };
        let angles = angles.map_err(|error| reason(&error))?;
        if draw && method <= Method::ModelFree {
            figures.extend(figures::against_truth(&simulation, &angles, layout, method));
            figures.extend(
                (method == Method::WithFeeder)
                    .then(|| along_feeder(solution, layout, &angles))
                    .into_iter()
                    .flatten(),
            );
        }
        Ok((simulation.sums(&angles, layout), !angles.audit().findings.is_empty()))
    };
    let methods = METHODS.iter().map(judge).collect();
    Ok(Outcome { methods, meters: readings.meters.len(), steps: readings.steps(), figures })
}

/// The scores of one setting from its repeats.
pub(super) fn scores(repeats: &[Outcome], setting: Option<(Parameter, f64)>) -> Vec<Score> {
    let of_method = |method: Method| {
        let results = move || repeats.iter().map(move |outcome| &outcome.methods[method as usize]);
        let phases: std::collections::BTreeSet<Option<u32>> =
            results().flatten().flat_map(|(sums, _)| sums.keys().copied()).chain([None]).collect();
        phases.into_iter().map(move |phase| {
            let sums: Vec<&[f64; 5]> = results().flatten().filter_map(|(sums, _)| sums.get(&phase)).collect();
            let roots = |k: usize| sums.iter().map(move |sum| (sum[k] / sum[0]).sqrt());
            let (count, usual) = (sums.len() as f64, mean(roots(2)));
            Score {
                parameter: setting.map(|(parameter, _)| parameter),
                value: setting.map(|(_, value)| value),
                method,
                phase,
                repeats: sums.len(),
                rms_deg: finite(mean(roots(1))),
                shift_rms_deg: finite(usual),
                shift_spread_deg: finite(
                    rms(roots(2).map(|root| root - usual)) * (count / (count - 1.0)).sqrt(),
                ),
                true_shift_deg: finite(mean(roots(3))),
                within_two_sigma: finite(mean(sums.iter().map(|sum| sum[4] / sum[0]))),
                warned: results().flatten().filter(|(_, warned)| *warned).count(),
                failure: results().find_map(|result| result.as_ref().err().cloned()),
            }
        })
    };
    METHODS.into_iter().flat_map(of_method).collect()
}
