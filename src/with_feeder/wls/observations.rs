//! From readings to the [snapshot](super::snapshot) of a time step: their weights, and what stands in where there are none.

use std::cell::LazyCell;
use std::sync::OnceLock;

use super::problem::{InjectionGroup, Measurement, MeasurementKind};
use super::snapshot::{Measured, Positions};
use super::{Assumptions, Expected, Origin, Problem, PseudoMeasurement, Snapshot};
use crate::base::linalg::{C, Phasor, Real2, abs, mean, median};
use crate::exports::Meter;
use crate::readings::{Forecast, USUAL_KVAR_PER_KW};

/// How uncertain the things are that the user states no accuracy for. All are relative standard deviations
/// unless they say otherwise.
struct Settings {
    /// Of a load that has no meter. Two sigma then reach from nothing to twice what the script suggests.
    unmetered_spread: f64,
    /// The least share of its rating that such a load is sized at, since it need not idle when the others do.
    least_unmetered_size: f64,
    /// A meter's load that cannot be forecast is sized at this many times its usual one, or more.
    unforecast_size: f64,
    /// A meter counts in the level of load up to this many times its rating, so that a gross error weighs little.
    most_level: f64,
    /// Of one voltage that stands for three. Meters give the mean, the first phase or the positive sequence,
    /// which differ by about this much at usual unbalance.
    mean_voltage_noise: f64,
    /// Under this share of its usual load a meter's error no longer shrinks, as accuracy classes hold from 5 % up.
    light_load: f64,
    /// VA that no meter resolves, so that a reading of zero still has a variance.
    resolution: f64,
    /// A script's kvar per kW beyond this is no customer's, and is not used to fill in kvar.
    most_kvar_per_kw: f64,
    /// About this many steps give the usual level of load.
    steps_for_level: usize,
}

const SETTINGS: Settings = Settings {
    unmetered_spread: 0.5,
    least_unmetered_size: 0.1,
    unforecast_size: 2.0,
    most_level: 3.0,
    mean_voltage_noise: 2e-3,
    light_load: 0.05,
    resolution: 1e-3,
    most_kvar_per_kw: 3.0,
    steps_for_level: 50,
};

/// A meter's relative standard deviations.
struct Accuracy {
    voltage: f64,
    power: f64,
    /// The kVA under which the error of its power no longer shrinks.
    least_kva: f64,
}

/// The readings as the assumptions correct and weigh them.
pub(crate) struct Observations<'a> {
    pub problem: &'a Problem<'a>,
    pub assumptions: &'a Assumptions,
    accuracies: Vec<Accuracy>,
    /// With steady weights: the level of load that sizes the unmetered ones.
    steady_level: OnceLock<f64>,
    /// With steady weights: each meter's mean [swinging size](Self::swinging_size).
    mean_sizes: OnceLock<Vec<f64>>,
    /// Of each meter's watts from one interval to the next, once sampled voltages have needed them.
    pub(super) mean_square_changes: OnceLock<Vec<f64>>,
    /// With steady weights: for each meter that reads no kvar, the mean covariance of what stands in for its powers.
    mean_covariances: Vec<Option<Real2>>,
    /// How many times its rating the usual metered load draws, or one. A script's loads may be mere tokens.
    token_factor: f64,
}

impl<'a> Observations<'a> {
    pub(super) fn new(problem: &'a Problem<'a>, assumptions: &'a Assumptions) -> Self {
        let options = problem.inputs.options;

        // The phases of a branch have like current transformers, however little one of them carries.
        let (placements, usual_kva) =
            (&assumptions.placements.meters, |meter| problem.inputs.forecaster.usual_kva(meter));
        let branch_of = |meter: usize| placements[meter].flow.as_ref().map(|flow| flow.branch);
        let rated_kva = |meter: usize| {
            let alike = (0..placements.len()).filter(|&other| branch_of(other) == branch_of(meter));
            branch_of(meter).map_or(usual_kva(meter), |_| alike.map(usual_kva).fold(0.0, f64::max))
        };

        let accuracy = |(index, meter): (usize, &Meter)| {
            let placement = &placements[index];
            let mut voltage = options.voltage_noise_of(meter, placement.on_source_bus);
            if placement.ports.len() > 1 {
                voltage = voltage.max(SETTINGS.mean_voltage_noise);
            }
            let power = options.power_noise_of(meter);

            // Within one time step, a lasting error is as unknown as the noise.
            let (voltage_bias, power_bias) =
                options.biases_of(meter, placement.on_source_bus, assumptions.bias_share);
            let trim = assumptions.trims[index];
            Accuracy {
                voltage: (voltage * trim.voltage_noise).hypot(voltage_bias) * assumptions.noise_factor,
                power: (power * trim.power_noise).hypot(power_bias) * assumptions.noise_factor,
                least_kva: SETTINGS.light_load * rated_kva(index),
            }
        };

        let accuracies = problem.inputs.meters().iter().enumerate().map(accuracy).collect();
        let metered = problem.groups.iter().filter(|group| !group.generates && group.rated.re > 0.0);
        let over_rating = |group: &InjectionGroup| {
            Some(1e3 * problem.inputs.forecaster.usual_kva(group.meter?) / abs(group.rated))
        };
        let token_factor = median(metered.filter_map(over_rating)).max(1.0);

        let mut observations = Self {
            problem,
            assumptions,
            accuracies,
            steady_level: OnceLock::new(),
            mean_sizes: OnceLock::new(),
            mean_square_changes: OnceLock::new(),
            mean_covariances: Vec::new(),
            token_factor,
        };
        if assumptions.steady_weights.is_some() {
            let sample = observations.sample();
            let mut covariances = vec![None; assumptions.trims.len()];
            for (group, meter) in problem.groups.iter().filter_map(|group| Some((group, group.meter?))) {
                let lacks_kvar = problem.inputs.meters()[meter].kvar.is_empty();
                let read =
                    sample.clone().filter(|&t| lacks_kvar && !observations.power(meter, t).re.is_nan());
                let each = read.clone().map(|t| observations.fill_gap(group, meter, t, || 1.0).covariance);
                covariances[meter] =
                    each.reduce(|sum, own| sum + own).map(|sum| sum * (read.count() as f64).recip());
            }
            observations.mean_covariances = covariances;
        }
        observations
    }

    /// The steps that give the steady weights.
    fn sample(&self) -> impl Iterator<Item = usize> + Clone + use<> {
        let steps = self.problem.inputs.readings.steps();
        (0..steps).step_by(1 + steps / SETTINGS.steps_for_level)
    }

    pub(super) fn steady_level(&self) -> f64 {
        *self.steady_level.get_or_init(|| mean(self.sample().map(|t| self.load_level(t))))
    }

    pub(super) fn mean_size(&self, meter: usize) -> f64 {
        let of_meter = |meter: usize| {
            let usual = self.usual_size(meter);
            mean(self.sample().map(|t| abs(self.power(meter, t)).max(usual)))
        };
        self.mean_sizes.get_or_init(|| (0..self.assumptions.trims.len()).map(of_meter).collect())[meter]
    }

    /// VA for each kVA that a meter reads.
    #[inline(always)]
    fn scale(&self, meter: usize) -> f64 {
        1e3 * self.assumptions.trims[meter].power
    }

    #[inline(always)]
    pub fn power(&self, meter: usize, t: usize) -> C {
        self.powers(meter, &[t])
    }

    /// The same at a step for each lane.
    #[inline(always)]
    pub(super) fn powers<Z: Phasor>(&self, meter: usize, steps: &[usize]) -> Z {
        let read = &self.problem.inputs.meters()[meter];
        Z::from_fn(
            #[inline(always)]
            |lane| read.power(steps[lane]),
        ) * self.scale(meter)
    }

    /// A meter's usual VA.
    pub fn usual_size(&self, meter: usize) -> f64 {
        self.problem.inputs.forecaster.usual_kva(meter) * self.scale(meter)
    }

    fn power_variance(&self, meter: usize, power: C) -> f64 {
        // Its noise grows with the power, so over time its peaks have most of it.
        let steady = |_| (self.problem.inputs.forecaster.rms_kva(meter) * self.scale(meter)).into();
        let power = self.assumptions.steady_weights.map_or(power, steady);
        let least_size = (self.accuracies[meter].least_kva * self.scale(meter)).max(SETTINGS.resolution);
        self.accuracies[meter].power.powi(2) * power.norm_sqr().max(least_size.powi(2))
    }

    /// The metered loads' power as a share of the script's.
    pub fn load_level(&self, t: usize) -> f64 {
        let (mut read, mut rated) = (0.0, 0.0);
        for group in self.problem.groups.iter().filter(|group| !group.generates && group.rated.re > 0.0) {
            if let Some(watts) =
                group.meter.map(|meter| self.power(meter, t).re).filter(|watts| !watts.is_nan())
            {
                read += watts.clamp(0.0, SETTINGS.most_level * self.token_factor * group.rated.re);
                rated += group.rated.re;
            }
        }
        if rated > 0.0 { read / rated } else { 1.0 }
    }

    /// A wide prior about the script's power, with loads at `level` times that.
    pub fn wide_prior(&self, group: &InjectionGroup, level: f64) -> PseudoMeasurement {
        let at = |level: f64| group.rated * if group.generates { 1.0 } else { level };
        let (sizing_level, lasting_steps) =
            self.assumptions.steady_weights.map_or((level, 1.0), |steps| (self.steady_level(), steps));

        let by_meter = group.meter.map_or(0.0, |meter| SETTINGS.unforecast_size * self.usual_size(meter));
        let size = abs(at(sizing_level))
            .max(SETTINGS.least_unmetered_size * abs(group.rated))
            .max(by_meter)
            .max(group.capacity);
        let covariance = Real2::IDENTITY * (lasting_steps * (SETTINGS.unmetered_spread * size).powi(2));
        PseudoMeasurement::new(group, at(level), covariance, Origin::WidePrior)
    }

    /// From a meter's reading in VA.
    pub fn as_read(&self, group: &InjectionGroup, meter: usize, read: C) -> PseudoMeasurement {
        PseudoMeasurement::new(group, read, Real2::IDENTITY * self.power_variance(meter, read), Origin::Meter)
    }

    /// From a forecast in the meter's own kVA.
    pub fn forecast(&self, group: &InjectionGroup, meter: usize, forecast: Forecast) -> PseudoMeasurement {
        let scale = self.scale(meter);
        PseudoMeasurement::new(
            group,
            forecast.power * scale,
            forecast.covariance * scale.powi(2),
            Origin::Forecast,
        )
    }

    /// For a meter that lacks kW, kvar or both at a step.
    fn fill_gap(
        &self,
        group: &InjectionGroup,
        meter: usize,
        t: usize,
        level: impl Fn() -> f64,
    ) -> PseudoMeasurement {
        let inputs = self.problem.inputs;
        if let Some(mut forecast) = inputs.forecaster.at(meter, t, inputs.meters()[meter].power(t).re) {
            if inputs.meters()[meter].kvar.is_empty() {
                // Solar panels give next to no kvar, so an export says nothing of it.
                forecast.power.im = self.assumptions.kvar_per_kw * forecast.power.re.max(0.0);
            }
            return self.forecast(group, meter, forecast);
        }
        let watts = self.power(meter, t).re;
        if watts.is_nan() {
            return self.wide_prior(group, level());
        }

        let scripted = group.rated.im / group.rated.re;
        let kvar_per_kw =
            if scripted.abs() < SETTINGS.most_kvar_per_kw { scripted } else { USUAL_KVAR_PER_KW };
        let covariance = Real2([
            [self.power_variance(meter, watts.into()), 0.0],
            [0.0, (USUAL_KVAR_PER_KW * watts).powi(2)],
        ]);
        PseudoMeasurement::new(group, C::new(1.0, kvar_per_kw) * watts, covariance, Origin::Forecast)
    }

    /// The variance of a voltage of so many volts, or of a flow at its usual size.
    pub fn variance_at(&self, measurement: &Measurement, volts: f64) -> f64 {
        let meter = measurement.meter;
        match measurement.kind {
            // Rounding errors are spread evenly over one step.
            MeasurementKind::Magnitude(_) if volts > 0.0 => {
                (volts * self.accuracies[meter].voltage).powi(2)
                    + self.assumptions.resolutions[meter].powi(2) / 12.0
            }
            MeasurementKind::Magnitude(_) => 0.0,
            MeasurementKind::Flow { .. } => self.power_variance(meter, self.usual_size(meter).into()),
        }
    }

    /// What stands in for the power of a group that has no meter, or whose meter lacks it at a step. `level` gives that of the load.
    pub(super) fn stand_in(
        &self,
        group: &InjectionGroup,
        t: usize,
        level: impl Fn() -> f64,
    ) -> PseudoMeasurement {
        let Some(meter) = group.meter else { return self.wide_prior(group, level()) };
        let filled = self.fill_gap(group, meter, t, level);
        let steady =
            self.mean_covariances.get(meter).copied().flatten().filter(|_| !self.power(meter, t).re.is_nan());
        PseudoMeasurement { covariance: steady.unwrap_or(filled.covariance), ..filled }
    }

    /// Volts, watts or vars at a step for each lane, as a real part; NaN if there is no reading.
    #[inline(always)]
    pub(super) fn values<Z: Phasor>(&self, measurement: &Measurement, steps: &[usize]) -> Z {
        let (meter, read) = (measurement.meter, &self.problem.inputs.meters()[measurement.meter]);
        match measurement.kind {
            MeasurementKind::Magnitude(_) => {
                Z::from_fn(
                    #[inline(always)]
                    |lane| read.volts(steps[lane]).into(),
                ) * self.assumptions.trims[meter].voltage
            }
            MeasurementKind::Flow { along, .. } => {
                self.powers::<Z>(meter, steps).map(|own| if along.im == 0.0 { own.re } else { own.im }.into())
            }
        }
    }

    #[inline(always)]
    fn measured(&self, measurement: &Measurement, t: usize, value: f64) -> Measured {
        let meter = measurement.meter;
        let variance = match measurement.kind {
            MeasurementKind::Magnitude(_) => self.variance_at(measurement, value),
            MeasurementKind::Flow { .. } => self.power_variance(
                meter,
                self.problem.inputs.meters()[meter].power_or_zero(t) * self.scale(meter),
            ),
        };
        Measured { value, variance, used: !value.is_nan() && variance > 0.0 }
    }

    pub(super) fn positions(&self, t: usize) -> Positions {
        let Assumptions { taps, switches, .. } = self.assumptions;
        Positions {
            switched: switches.iter().map(|switch| switch.is_moved[t]).collect(),
            taps: taps.iter().map(|tap| tap.steps_at(t)).collect(),
            logged: taps.iter().map(|tap| tap.logged_at(t).is_some()).collect(),
        }
    }

    pub(super) fn negative_sequence(&self, t: usize) -> Option<Expected> {
        self.assumptions.negative_sequences.get(t).copied().flatten()
    }

    /// Fills `snapshot` for a time step; gives whether that has any reading at all.
    pub fn gather(&self, t: usize, snapshot: &mut Snapshot) -> bool {
        // Each meter's readings lie apart in memory. In short loops of their own, many are fetched at once.
        let Problem { measurements, groups, .. } = self.problem;
        let values = Vec::from_iter(measurements.iter().map(|own| self.values::<C>(own, &[t]).re));
        let powers = Vec::from_iter(groups.iter().map(|group| Some(self.power(group.meter?, t))));

        snapshot.measurements.clear();
        snapshot
            .measurements
            .extend(measurements.iter().zip(values).map(|(own, value)| self.measured(own, t, value)));
        snapshot.positions = self.positions(t);
        self.assumptions.cut_off_at(t).for_each(|part| self.leave_out(part, snapshot));

        snapshot.negative_sequence = self.negative_sequence(t);

        let level = LazyCell::new(|| self.load_level(t));
        let mut draws_power = false;
        snapshot.filled = 0;
        snapshot.pseudo_measurements.clear();
        for (group, power) in groups.iter().zip(powers) {
            let pseudo = match group.meter.zip(power) {
                Some((meter, read)) if !read.is_nan() => {
                    draws_power |= read.norm_sqr() > 0.0;
                    self.as_read(group, meter, read)
                }
                unread => {
                    snapshot.filled += usize::from(unread.is_some());
                    self.stand_in(group, t, || *level)
                }
            };
            snapshot.pseudo_measurements.push(pseudo);
        }

        snapshot.swings.clear();
        if let Some(sampling) = self.assumptions.sampling {
            let groups = self.problem.groups.iter().zip(&snapshot.pseudo_measurements);
            snapshot.swings.extend(groups.map(|(group, pseudo)| self.swing(sampling, group, pseudo, t)));
        }

        // Zero power everywhere with no voltage anywhere is an outage.
        draws_power || snapshot.measurements.iter().any(|measured| measured.used)
    }
}
