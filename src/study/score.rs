//! An estimator's errors against the truth.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use rustc_hash::FxHashMap;
use serde::Serialize;

use super::trial::Outcome;
use super::{Parameter, Simulation};
use crate::api::{Angles, Estimate};
use crate::base::linalg::{finite, mean, rms, wrapped};
use crate::report::Layout;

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

pub(super) const METHODS: [Method; 4] =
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

/// Sums over estimates. Angles are degrees.
#[derive(Clone, Copy, Default)]
struct Sums {
    count: f64,
    square_errors: f64,
    square_shift_errors: f64,
    square_shifts: f64,
    within_two_sigma: f64,
}

impl Sums {
    fn add(&mut self, estimate: Estimate<'_>, [angle, shift]: [f64; 2]) {
        let shift_error = wrapped(estimate.shift_deg.unwrap_or(0.0) - shift);
        let error = estimate.angle_deg.map_or(shift_error, |found| wrapped(found - angle));
        self.merge(Self {
            count: 1.0,
            square_errors: error * error,
            square_shift_errors: shift_error * shift_error,
            square_shifts: shift * shift,
            within_two_sigma: f64::from(error.abs() <= 2.0 * estimate.sigma_deg),
        });
    }

    fn merge(&mut self, other: Self) {
        self.count += other.count;
        self.square_errors += other.square_errors;
        self.square_shift_errors += other.square_shift_errors;
        self.square_shifts += other.square_shifts;
        self.within_two_sigma += other.within_two_sigma;
    }
}

/// How one method did on one simulation.
pub(super) struct MethodOutcome {
    /// For each phase, and for none, which is all together.
    by_phase: BTreeMap<Option<u32>, Sums>,
    warned: bool,
}

impl MethodOutcome {
    pub fn new(simulation: &Simulation, angles: &Angles, layout: &Layout) -> Self {
        let (meters, steps) = simulation.matched(angles);
        let mut by_meter = vec![Sums::default(); meters.len()];
        for (time, &t) in steps.iter().enumerate() {
            for (sums, &(found, own)) in by_meter.iter_mut().zip(&meters) {
                let truth = simulation.truth[own][t];
                if let Some(estimate) = angles.get(time, found).filter(|_| !truth[0].is_nan()) {
                    sums.add(estimate, truth);
                }
            }
        }

        let mut by_phase = BTreeMap::<_, Sums>::new();
        for (sums, (_, own)) in by_meter.into_iter().zip(meters) {
            for phase in [None, Some(layout.phases[simulation.ports[own].plus])] {
                by_phase.entry(phase).or_default().merge(sums);
            }
        }
        Self { by_phase, warned: !angles.audit().findings.is_empty() }
    }
}

impl Simulation {
    /// For each meter of a result that reads power: its index there and here. Then the step of each of its times.
    pub(super) fn matched(&self, angles: &Angles) -> (Vec<(usize, usize)>, Vec<usize>) {
        let with_power = self.clean.meters.iter().zip(0..).filter(|(meter, _)| !meter.kw.is_empty());
        let by_name: FxHashMap<&str, usize> =
            with_power.map(|(meter, own)| (meter.name.as_str(), own)).collect();
        let meters = angles
            .meters()
            .iter()
            .enumerate()
            .filter_map(|(found, name)| Some((found, *by_name.get(name.as_str())?)));

        let mut times = self.clean.times().iter().enumerate();
        let steps = angles.times().iter().filter_map(|time| Some(times.find(|(_, own)| *own == time)?.0));
        (meters.collect(), steps.collect())
    }
}

/// The scores of one setting from its repeats.
pub(super) fn scores(repeats: &[Outcome], setting: Option<(Parameter, f64)>) -> Vec<Score> {
    let mut scores = Vec::new();
    for method in METHODS {
        let results = || repeats.iter().map(|outcome| &outcome.methods[method as usize]);
        let phases: BTreeSet<Option<u32>> =
            results().flatten().flat_map(|own| own.by_phase.keys().copied()).chain([None]).collect();

        for phase in phases {
            let sums: Vec<&Sums> = results().flatten().filter_map(|own| own.by_phase.get(&phase)).collect();
            let roots =
                |squares: fn(&Sums) -> f64| sums.iter().map(move |own| (squares(own) / own.count).sqrt());
            let shift_errors = roots(|own| own.square_shift_errors);
            let usual = mean(shift_errors.clone());
            let count = sums.len() as f64;

            scores.push(Score {
                parameter: setting.map(|(parameter, _)| parameter),
                value: setting.map(|(_, value)| value),
                method,
                phase,
                repeats: sums.len(),
                rms_deg: finite(mean(roots(|own| own.square_errors))),
                shift_rms_deg: finite(usual),
                shift_spread_deg: finite(
                    rms(shift_errors.map(|error| error - usual)) * (count / (count - 1.0)).sqrt(),
                ),
                true_shift_deg: finite(mean(roots(|own| own.square_shifts))),
                within_two_sigma: finite(mean(sums.iter().map(|own| own.within_two_sigma / own.count))),
                warned: results().flatten().filter(|own| own.warned).count(),
                failure: results().find_map(|result| result.as_ref().err().cloned()),
            });
        }
    }
    scores
}
