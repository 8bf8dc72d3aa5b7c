//! Every reading of a solved step against all the others: normalized residuals, and what to blame.

use super::inputs::{Belief, Standing};
use super::problem::Reads;
use super::step::{Kernel, Scratch};
use crate::linalg::{C, J, ONE, Real2, abs};

/// A normalized residual beyond this is an outlier. Chance gives one in two million.
pub(super) const OUTLIER: f64 = 5.0;

/// The logarithm of the odds that voltages must give against a power that its history speaks against too.
/// Where the data has shown gross errors, its history counts as well.
const SECONDED: f64 = 3.0;

/// One meter against all other readings. NaN where it has no such reading.
#[derive(Clone, Copy)]
pub(super) struct Check {
    /// Relative to the reading: less the fit, and less what the others predict.
    pub voltage_residual: f64,
    pub voltage_error: f64,
    pub voltage_z: f64,
    pub power_residual: f64,
    /// The share of the reading that the others do not see, and that in standard deviations.
    pub power_error: f64,
    pub power_z: f64,
}

const UNCHECKED: Check = Check {
    voltage_residual: f64::NAN,
    voltage_error: f64::NAN,
    voltage_z: f64::NAN,
    power_residual: f64::NAN,
    power_error: f64::NAN,
    power_z: f64::NAN,
};

#[derive(Default)]
pub(super) struct Outcome {
    pub checks: Vec<Check>,
    /// The meter of each reading that was left out.
    pub rejected: Vec<usize>,
    pub filled: usize,
    /// Chi-square, with a fixed charge for each outlier and each unknown that a fault has added.
    pub cost: f64,
    /// Chi-square for each degree of freedom, and whether that fails the test.
    pub misfit: f64,
    pub poor: bool,
    pub taps: Vec<f64>,
    pub taps_moved: bool,
    /// Whether a power was left out that its own history does not speak against.
    pub unseconded: bool,
}

/// A reading to leave out.
pub(super) enum Culprit {
    Gauge(usize),
    Group(usize, Belief),
}

impl<'a> Kernel<'a> {
    /// Fills in the checks and the cost; gives the readings to blame, each with its squared residual.
    #[inline(always)]
    pub(super) fn examine(
        &self,
        t: usize,
        Scratch { inputs, point, at }: &Scratch<'a>,
        outcome: &mut Outcome,
    ) -> Vec<(f64, Culprit)> {
        let (source, problem, mut culprits) = (&self.source, self.source.problem, Vec::new());
        let (mut chi_square, mut freedom) = (0.0, 0.0f64);
        outcome.checks.clear();
        outcome.checks.resize(problem.data.readings.meters().len(), UNCHECKED);
        for (index, (gauge, value)) in problem
            .gauges
            .iter()
            .zip(&inputs.gauges)
            .enumerate()
            .filter(|(_, (_, value))| !value.value.is_nan())
        {
            let (residual, leverage) = (
                value.value - problem.predict(gauge, &point.x),
                self.gauge_variance(gauge, at) / value.variance,
            );
            let (error, z) = match 1.0 - leverage {
                _ if !value.used => (residual, residual / (value.variance * (1.0 + leverage)).sqrt()),
                slack if slack > 1e-4 => (residual / slack, residual / (value.variance * slack).sqrt()),
                _ => (f64::NAN, f64::NAN),
            };
            if value.used {
                (chi_square, freedom) = (chi_square + residual * residual / value.variance, freedom + 1.0);
                culprits.extend((z.abs() > OUTLIER).then_some((z * z, Culprit::Gauge(index))));
            }
            let check = &mut outcome.checks[gauge.meter];
            match gauge.reads {
                Reads::Volts(_) => {
                    (check.voltage_residual, check.voltage_error, check.voltage_z) =
                        (residual / value.value, error / value.value, z)
                }
                Reads::Flow { along, .. } if along.im == 0.0 => {
                    (check.power_residual, check.power_error, check.power_z) =
                        (residual / source.usual(gauge.meter), error / value.value, z * value.value.signum());
                }
                Reads::Flow { .. } => {}
            }
        }
        for (index, (group, belief)) in problem.groups.iter().zip(&inputs.groups).enumerate() {
            chi_square -= group
                .outlets
                .clone()
                .map(|a| (point.offsets[a].conj() * self.pull(a, point, at)).re)
                .sum::<f64>();
            let Some(meter) = group.meter else { continue };
            let ((pull, information), read) = (self.evidence(group, point, at), source.power(meter, t));
            // Along `d`: the share of `d` that is not there, and that in standard deviations.
            let test = |pull: C, d: C| {
                let (along, weight) = ((d.conj() * pull).re, information.quadratic(d));
                (along / weight, along / weight.sqrt())
            };
            let check = &mut outcome.checks[meter];
            (check.power_error, check.power_z) = test(pull + information * (read - belief.mean), read);
            check.power_residual =
                abs(read - belief.mean - point.offsets[group.outlets.clone()].iter().sum::<C>())
                    / source.usual(meter);
            let ways = [ONE, J, belief.mean / abs(belief.mean)].map(|way| test(pull, way));
            let (change, z) =
                ways.into_iter().fold(
                    (0.0, 0.0),
                    |most, (change, z)| if z.abs() > most.1 { (change, z.abs()) } else { most },
                );
            if (z > 2.3 || source.setup.error_prone) && belief.standing != Standing::Open {
                let history =
                    problem.data.forecaster.surprise(meter, t).filter(|_| belief.standing == Standing::Read);
                let seconded = history.and_then(|((forecast, covariance), odds)| {
                    let instead = source.foreseen(group, meter, forecast, covariance);
                    let excess = read - instead.mean;
                    let evidence = (excess.conj() * pull).re - 0.5 * information.quadratic(excess);
                    let margin = evidence + if source.setup.error_prone { odds } else { -SECONDED };
                    (margin > 0.0).then_some((
                        (2.0 * evidence).max(z * z) + 10.0 + 4.0 * odds,
                        Culprit::Group(index, instead),
                    ))
                });
                let size = abs(belief.mean).max(source.usual(meter)).max(abs(group.rated));
                let wide = Real2::IDENTITY * (2.0 * size).powi(2);
                // Any voltage is explained by a large enough power, but a load is seldom many times its size.
                let doubt = 0.15 * z * z * (change / size).powi(2).min(1.0);
                let alone = || {
                    (z > OUTLIER).then(|| {
                        (
                            z * z - doubt,
                            Culprit::Group(index, Belief::new(group, belief.mean, wide, Standing::Open)),
                        )
                    })
                };
                culprits.extend(seconded.or_else(alone));
            }
        }
        // Wilson and Hilferty's approximation of the quantile.
        let spread = (2.0 / (9.0 * freedom)).sqrt();
        outcome.misfit = if freedom > 0.0 { chi_square / freedom } else { 0.0 };
        outcome.poor = freedom > 0.0 && outcome.misfit.cbrt() > 1.0 - spread * spread + OUTLIER * spread;
        outcome.cost = chi_square
            + OUTLIER * OUTLIER * outcome.rejected.len() as f64
            + 4.0
                * (problem.tap_unknowns.iter().flatten().count() + 2 * problem.negative.iter().len()) as f64;
        culprits
    }
}
