//! One time step's readings as values and uncertainties, in volts and VA.

use super::problem::{Group, Problem, Reads};
use super::setup::Setup;
use crate::linalg::{C, Real2, abs};

/// The spread of a load that has no meter, as a share of its size.
const UNMETERED: f64 = 0.5;

/// How unevenly a total is spread over the phases of a load, and of a generator.
const UNBALANCE: [f64; 2] = [0.3, 0.03];

/// A mean of three magnitudes is not all that meters mean by one voltage.
const MEAN_VOLTAGE_NOISE: f64 = 2e-3;

#[derive(Clone, Copy, Default)]
pub(super) struct Value {
    /// NaN if there is none.
    pub value: f64,
    pub variance: f64,
    pub used: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Standing {
    Read,
    Forecast,
    Open,
}

/// What is believed of a group's total power.
#[derive(Clone, Copy)]
pub(super) struct Belief {
    pub mean: C,
    pub covariance: Real2,
    /// The variance of each outlet about its even share.
    pub split: f64,
    pub standing: Standing,
}

impl Belief {
    pub fn new(group: &Group, mean: C, covariance: Real2, standing: Standing) -> Self {
        let unbalance = UNBALANCE[usize::from(group.generates)] / group.outlets.len() as f64;
        Self { mean, covariance, split: unbalance.powi(2) * (mean.norm_sqr() + covariance.0[0][0]), standing }
    }

    /// The covariance between two of `count` outlets.
    #[inline(always)]
    pub fn between(&self, count: usize, same: bool) -> Real2 {
        let share = (count as f64).recip();
        if count == 1 {
            self.covariance
        } else {
            self.covariance * (share * share) + Real2::IDENTITY * (self.split * (f64::from(same) - share))
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct Inputs {
    pub gauges: Vec<Value>,
    pub groups: Vec<Belief>,
    pub taps: Vec<f64>,
    pub filled: usize,
}

/// A setup's view of the readings.
pub(super) struct Source<'a> {
    pub problem: &'a Problem<'a>,
    pub setup: &'a Setup,
    /// Relative, for each meter's voltage and power.
    noise: Vec<(f64, f64)>,
}

impl<'a> Source<'a> {
    pub fn new(problem: &'a Problem<'a>, setup: &'a Setup) -> Self {
        let (options, meters) = (problem.data.options, problem.data.readings.meters());
        let noise = meters.iter().zip(&setup.seats.seats).zip(&setup.corrections).map(
            |((meter, seat), correction)| {
                let volts = options
                    .voltage_noise_of(meter, seat.on_source_bus)
                    .max(if seat.ports.len() > 1 { MEAN_VOLTAGE_NOISE } else { 0.0 });
                // A multiplier that was fitted is known only roughly.
                let power = options
                    .power_noise_of(meter)
                    .max(if correction.power.abs().log10().fract() == 0.0 { 0.0 } else { 0.05 });
                (volts * setup.inflation, power * setup.inflation)
            },
        );
        Self { problem, setup, noise: noise.collect() }
    }

    pub fn least_noise(&self) -> f64 {
        self.problem.data.options.voltage_noise * self.setup.inflation
    }

    /// VA for each kVA that a meter reads.
    pub fn scale(&self, meter: usize) -> f64 {
        1e3 * self.setup.corrections[meter].power
    }

    pub fn power(&self, meter: usize, t: usize) -> C {
        self.problem.data.readings.meters()[meter].power(t) * self.scale(meter)
    }

    pub fn usual(&self, meter: usize) -> f64 {
        self.problem.data.forecaster.usual[meter] * self.scale(meter).abs()
    }

    fn power_variance(&self, meter: usize, power: C) -> f64 {
        self.noise[meter].1.powi(2) * power.norm_sqr().max((0.05 * self.usual(meter)).powi(2)).max(1e-6)
    }

    /// A wide prior about the script's power, with loads at `level` times that.
    pub fn open(&self, group: &Group, level: f64) -> Belief {
        let mean = group.rated * if group.generates { 1.0 } else { level };
        let size = abs(mean)
            .max(0.1 * abs(group.rated))
            .max(group.meter.map_or(0.0, |meter| 2.0 * self.usual(meter)));
        Belief::new(group, mean, Real2::IDENTITY * (UNMETERED * size).powi(2), Standing::Open)
    }

    /// From a forecast in the meter's own kVA.
    pub fn foreseen(&self, group: &Group, meter: usize, forecast: C, covariance: Real2) -> Belief {
        Belief::new(
            group,
            forecast * self.scale(meter),
            covariance * self.scale(meter).powi(2),
            Standing::Forecast,
        )
    }

    fn filled(&self, group: &Group, meter: usize, t: usize, level: f64) -> Belief {
        let (data, read) = (self.problem.data, self.power(meter, t));
        match data.forecaster.at(meter, t, data.readings.meters()[meter].power(t).re) {
            Some((forecast, covariance)) => self.foreseen(group, meter, forecast, covariance),
            None if read.re.is_nan() => self.open(group, level),
            None => {
                let ratio =
                    Some(group.rated.im / group.rated.re).filter(|ratio| ratio.abs() < 3.0).unwrap_or(0.3);
                let covariance = Real2([
                    [self.power_variance(meter, read.re.into()), 0.0],
                    [0.0, (0.3 * read.re).powi(2)],
                ]);
                Belief::new(group, C::new(1.0, ratio) * read.re, covariance, Standing::Forecast)
            }
        }
    }

    /// The metered loads' power as a share of the script's.
    pub fn level(&self, t: usize) -> f64 {
        let loads = self.problem.groups.iter().filter(|group| !group.generates && group.rated.re > 0.0);
        let pairs = loads
            .filter_map(|group| Some((self.power(group.meter?, t).re, group.rated.re)))
            .filter(|(read, _)| !read.is_nan());
        let (read, rated) =
            pairs.fold((0.0, 0.0), |(a, b), (read, rated)| (a + read.clamp(0.0, 3.0 * rated), b + rated));
        if rated > 0.0 { read / rated } else { 1.0 }
    }

    /// Fills `inputs`, unless the step has no reading at all.
    pub fn gather(&self, t: usize, inputs: &mut Inputs) -> Option<()> {
        let (problem, level) = (self.problem, std::cell::LazyCell::new(|| self.level(t)));
        inputs.gauges.clear();
        inputs.gauges.extend(problem.gauges.iter().map(|gauge| {
            let (meter, correction) =
                (&problem.data.readings.meters()[gauge.meter], self.setup.corrections[gauge.meter]);
            let (value, variance) = match gauge.reads {
                Reads::Volts(_) => {
                    let volts = meter.volts(t) * correction.volts;
                    (volts, (volts * self.noise[gauge.meter].0).powi(2))
                }
                Reads::Flow { along, .. } => {
                    let (power, size) =
                        (self.power(gauge.meter, t), meter.power_or_zero(t) * self.scale(gauge.meter));
                    (
                        if along.im == 0.0 { power.re } else { power.im },
                        self.power_variance(gauge.meter, size),
                    )
                }
            };
            Value { value, variance, used: !value.is_nan() && variance > 0.0 }
        }));
        inputs.groups.clear();
        inputs.groups.extend(problem.groups.iter().map(|group| {
            match group.meter.map(|meter| (meter, self.power(meter, t))) {
                Some((meter, read)) if read.is_nan() => self.filled(group, meter, t, *level),
                Some((meter, read)) => Belief::new(
                    group,
                    read,
                    Real2::IDENTITY * self.power_variance(meter, read),
                    Standing::Read,
                ),
                None => self.open(group, *level),
            }
        }));
        let metered = || inputs.groups.iter().zip(&problem.groups).filter(|(_, group)| group.meter.is_some());
        inputs.filled = metered().filter(|(belief, _)| belief.standing != Standing::Read).count();
        inputs.taps = self
            .setup
            .taps
            .iter()
            .map(|tap| tap.log.get(t).copied().filter(|steps| !steps.is_nan()).unwrap_or(tap.steps))
            .collect();
        // Zero power everywhere with no voltage anywhere is an outage.
        let draws =
            metered().any(|(belief, _)| belief.standing == Standing::Read && belief.mean.norm_sqr() > 0.0);
        (draws || inputs.gauges.iter().any(|gauge| gauge.used)).then_some(())
    }
}
