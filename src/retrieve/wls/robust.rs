//! One time step with bad data in mind: normalized residuals, refits without outliers, and free taps.

use std::sync::OnceLock;

use super::inputs::{Belief, Inputs, Source, Standing};
use super::problem::{Drawn, Problem, Reads};
use super::setup::{Data, Setup};
use super::step::{Kernel, Linearization, Point};
use crate::error::Result;
use crate::linalg::{C, J, ONE, Real2, abs, wrapped};
use crate::retrieve::angles::Values;

/// A normalized residual beyond this is an outlier. Chance gives one in two million.
pub(super) const OUTLIER: f64 = 5.0;

/// The logarithm of the odds that voltages must give against a power that its history speaks against too.
/// Where the data has shown gross errors, its history counts as well.
const SECONDED: f64 = 3.0;

/// Square radians that rounding leaves even on a slack bus.
const LEAST_VARIANCE: f64 = 1e-16;

const MAX_REFITS: usize = 40;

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

/// A setup's problem, and the same with free regulators, which is made if a step needs it.
pub(super) struct Problems<'a> {
    pub first: Problem<'a>,
    loose: OnceLock<Option<Problem<'a>>>,
}

impl<'a> Problems<'a> {
    pub fn new(data: Data<'a>, setup: &Setup) -> Result<Self> {
        Ok(Self { first: Problem::new(data, setup, false)?, loose: OnceLock::new() })
    }
}

pub(super) struct Estimator<'a, 'b> {
    problems: &'b Problems<'a>,
    kernel: Kernel<'b>,
    loose: OnceLock<Option<Kernel<'b>>>,
    /// The middle step, solved and factored, which gives every step its first guess without a factorization.
    guess: Option<Scratch<'b>>,
}

struct Scratch<'a> {
    inputs: Inputs,
    point: Point,
    at: Linearization<'a>,
}

pub(super) struct Workspace<'a> {
    first: Scratch<'a>,
    loose: Option<Scratch<'a>>,
}

/// How a fit begins.
#[derive(Clone, Copy)]
enum Start<'a, 'b> {
    Plain,
    /// From another step's solution and factors.
    From(&'b Scratch<'a>),
    /// Without the readings that are far from their history or from the model.
    Tamed,
}

/// A reading to leave out.
enum Culprit {
    Gauge(usize),
    Group(usize, Belief),
}

impl<'a> Kernel<'a> {
    fn scratch(&self) -> Scratch<'a> {
        Scratch { inputs: Inputs::default(), point: Point::default(), at: self.linearization() }
    }

    /// Fills in the checks and the cost; gives the readings to blame, each with its squared residual.
    #[inline(always)]
    fn examine(
        &self,
        t: usize,
        Scratch { inputs, point, at }: &Scratch<'a>,
        outcome: &mut Outcome,
    ) -> Vec<(f64, Culprit)> {
        let (source, problem, mut culprits) = (&self.source, self.source.problem, Vec::new());
        let (mut chi_square, mut freedom) = (0.0, 0.0f64);
        outcome.checks.clear();
        outcome.checks.resize(problem.data.readings.meters.len(), UNCHECKED);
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
                Some(((d.conj() * pull).re, information.quadratic(d)))
                    .map(|(a, b)| (a / b, a / b.sqrt()))
                    .unwrap_or_default()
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

    /// Leaves out what could keep a step from converging: powers far from their history, voltages far from the model.
    fn drop_wild(&self, t: usize, inputs: &mut Inputs, outcome: &mut Outcome) {
        let (source, problem) = (&self.source, self.source.problem);
        for (group, belief) in problem
            .groups
            .iter()
            .zip(&mut inputs.groups)
            .filter(|(_, belief)| belief.standing == Standing::Read)
        {
            let Some(meter) = group.meter else { continue };
            let far = abs(belief.mean) > 10.0 * abs(group.rated).max(source.usual(meter));
            *belief = match problem.data.forecaster.surprise(meter, t) {
                Some(((forecast, covariance), odds)) if odds > 5.0 => {
                    source.foreseen(group, meter, forecast, covariance)
                }
                _ if far => source.open(group, source.level(t)),
                _ => continue,
            };
            outcome.rejected.push(meter);
        }
        for (gauge, value) in problem
            .gauges
            .iter()
            .zip(&mut inputs.gauges)
            .filter(|(gauge, value)| value.used && matches!(gauge.reads, Reads::Volts(_)))
        {
            if !(0.8..1.25).contains(&(value.value / problem.predict(gauge, &problem.start))) {
                value.used = false;
                outcome.rejected.push(gauge.meter);
            }
        }
    }

    /// Solves, and leaves out the worst readings until none is an outlier.
    #[inline(always)]
    fn fit(&self, t: usize, scratch: &mut Scratch<'a>, start: Start<'a, '_>) -> Option<Outcome> {
        let (problem, mut outcome) = (self.source.problem, Outcome::default());
        self.source.gather(t, &mut scratch.inputs)?;
        self.reset(&mut scratch.point);
        let unmoved =
            scratch.inputs.taps.iter().zip(&self.source.setup.taps).all(|(&steps, tap)| steps == tap.steps);
        if let (Start::From(guess), true) = (start, unmoved) {
            scratch.point.x.clone_from(&guess.point.x);
            if !(0.0..0.3).contains(&self.advance(&scratch.inputs, &mut scratch.point, &guess.at)) {
                self.reset(&mut scratch.point);
            }
        }
        let (most, mut tamed) =
            ((problem.gauges.len() + problem.groups.len()) / 4, matches!(start, Start::Tamed));
        if tamed {
            self.drop_wild(t, &mut scratch.inputs, &mut outcome);
        }
        let mut blamed = Vec::new();
        for refit in 0.. {
            if self.solve(&scratch.inputs, &mut scratch.point, &mut scratch.at).is_none() {
                (!std::mem::replace(&mut tamed, true))
                    .then(|| self.drop_wild(t, &mut scratch.inputs, &mut outcome))?;
                self.reset(&mut scratch.point);
                continue;
            }
            let mut culprits = self.examine(t, scratch, &mut outcome);
            culprits.sort_by(|a, b| b.0.total_cmp(&a.0));
            let Some(worst) = culprits
                .first()
                .map(|worst| worst.0)
                .filter(|_| refit < MAX_REFITS && outcome.rejected.len() < most)
            else {
                break;
            };
            // A bad voltage barely moves the others, so several go at once. A bad power moves many, and goes alone.
            let gauges = culprits
                .iter()
                .take_while(|(score, culprit)| matches!(culprit, Culprit::Gauge(_)) && *score > 0.5 * worst)
                .count();
            for (_, culprit) in culprits.into_iter().take(gauges.clamp(1, 1 + problem.gauges.len() / 30)) {
                match culprit {
                    Culprit::Gauge(index) => {
                        scratch.inputs.gauges[index].used = false;
                        outcome.rejected.push(problem.gauges[index].meter);
                    }
                    Culprit::Group(index, instead) => {
                        let was = std::mem::replace(&mut scratch.inputs.groups[index], instead).standing;
                        outcome.unseconded |= instead.standing == Standing::Open;
                        if let Some(meter) = problem.groups[index].meter.filter(|_| was == Standing::Read) {
                            outcome.rejected.push(meter);
                            blamed.push((meter, outcome.checks[meter]));
                        }
                    }
                }
            }
        }
        // The wide prior that replaces a power would hide how far off that is.
        for (meter, check) in blamed {
            (outcome.checks[meter].power_error, outcome.checks[meter].power_z) =
                (check.power_error, check.power_z);
        }
        outcome.filled = scratch.inputs.filled;
        outcome.taps = (0..scratch.inputs.taps.len())
            .map(|index| self.tap(index, &scratch.inputs, &scratch.point))
            .collect();
        outcome.taps_moved =
            outcome.taps.iter().zip(&scratch.inputs.taps).any(|(found, given)| (found - given).abs() > 0.6);
        Some(outcome)
    }

    fn write(&self, Scratch { inputs, point, at }: &Scratch<'a>, outcome: &Outcome, values: &mut [Values]) {
        let problem = self.source.problem;
        let head = problem
            .head
            .iter()
            .map(|&(node, idle)| point.x[node] * idle.conj())
            .sum::<C>()
            .arg()
            .to_degrees();
        let mut currents = Vec::with_capacity(problem.outlets.len());
        for (group, belief) in problem.groups.iter().zip(&inputs.groups) {
            currents.extend(group.outlets.clone().map(|a| {
                (problem.power(group, belief.mean, a, point) / problem.outlets[a].sense.across(&point.x))
                    .conj()
            }));
        }
        let widening = if outcome.poor { outcome.misfit } else { 1.0 };
        for (row, values) in problem.rows.iter().zip(values) {
            let u = row.port.across(&point.x);
            let (angle, sigma) = (
                u.arg().to_degrees(),
                (widening * self.angle_variance(row.port, point, at))
                    .abs()
                    .clamp(LEAST_VARIANCE, 3.3)
                    .sqrt()
                    .to_degrees(),
            );
            let own = Values {
                volts: abs(u),
                angle,
                shift: wrapped(angle - row.no_load - head),
                sigma,
                ..Values::NONE
            };
            *values = match row.drawn {
                Some(Drawn::Outlet(outlet)) => own.with_current(currents[outlet]),
                Some(Drawn::Branch(unknown, sign)) => own.with_current(point.x[unknown] * sign),
                None => own,
            };
        }
    }
}

/// [`Kernel::fit`], compiled for each instruction set; the best is chosen at run time.
struct Fit<'a, 'b>(&'b Kernel<'a>, usize, &'b mut Scratch<'a>, Start<'a, 'b>);

impl pulp::WithSimd for Fit<'_, '_> {
    type Output = Option<Outcome>;

    #[inline(always)]
    fn with_simd<S: pulp::Simd>(self, _: S) -> Self::Output {
        self.0.fit(self.1, self.2, self.3)
    }
}

impl<'a, 'b> Estimator<'a, 'b> {
    pub fn new(problems: &'b Problems<'a>, setup: &'b Setup) -> Self {
        let kernel = Kernel::new(Source::new(&problems.first, setup));
        let mut scratch = kernel.scratch();
        let fixed = problems.first.tap_unknowns.iter().all(Option::is_none)
            && setup.taps.iter().all(|tap| tap.log.is_empty());
        let middle = problems.first.data.readings.steps() / 2;
        let solved = (fixed && middle > 0)
            .then(|| pulp::Arch::new().dispatch(Fit(&kernel, middle, &mut scratch, Start::Plain)));
        let guess = solved.flatten().map(|_| {
            kernel.factor(&scratch.inputs, &scratch.point, &mut scratch.at);
            scratch
        });
        Self { problems, kernel, loose: OnceLock::new(), guess }
    }

    pub fn workspace(&self) -> Workspace<'b> {
        Workspace { first: self.kernel.scratch(), loose: None }
    }

    fn loose(&self) -> Option<&Kernel<'b>> {
        let (problems, setup) = (self.problems, self.kernel.source.setup);
        let needed = setup.taps.iter().any(|tap| tap.is_unlogged_regulator() && !tap.free);
        let problem = needed
            .then(|| problems.loose.get_or_init(|| Problem::new(problems.first.data, setup, true).ok()))?;
        self.loose
            .get_or_init(|| problem.as_ref().map(|problem| Kernel::new(Source::new(problem, setup))))
            .as_ref()
    }

    /// Estimates step `t`, and writes a value for each row if that succeeds.
    pub fn step(
        &self,
        workspace: &mut Workspace<'b>,
        t: usize,
        values: Option<&mut [Values]>,
    ) -> Option<Outcome> {
        let arch = pulp::Arch::new();
        let (usual, mut fit) =
            (self.guess.as_ref().map_or(Start::Plain, Start::From), |start: Start<'b, '_>| {
                arch.dispatch(Fit(&self.kernel, t, &mut workspace.first, start))
            });
        let mut first = fit(usual);
        // Two gross errors can mask each other, and put the blame on a sound power.
        if let Some(cost) = first
            .as_ref()
            .filter(|first| first.unseconded && self.kernel.source.setup.error_prone)
            .map(|first| first.cost)
        {
            first = fit(Start::Tamed).filter(|tamed| tamed.cost < cost + OUTLIER).or_else(|| fit(usual));
        }
        let strained = first
            .as_ref()
            .is_none_or(|outcome| outcome.poor || outcome.rejected.len() > 1 || outcome.misfit > 2.0);
        let second = strained.then(|| self.loose()).flatten().and_then(|kernel| {
            let scratch = workspace.loose.get_or_insert_with(|| kernel.scratch());
            let outcome = arch.dispatch(Fit(kernel, t, scratch, Start::Plain))?;
            let better = outcome.taps_moved
                && first.as_ref().is_none_or(|first| outcome.cost + OUTLIER * OUTLIER < first.cost);
            better.then_some((outcome, kernel, &*scratch))
        });
        let (outcome, kernel, scratch) =
            second.or(first.map(|outcome| (outcome, &self.kernel, &workspace.first)))?;
        values.into_iter().for_each(|values| kernel.write(scratch, &outcome, values));
        Some(outcome)
    }
}
