//! The readings as departures from an operating point, with the head's movement taken out and the gaps filled.
//!
//! Dividing all voltages by the head's per-unit voltage `h`, and all powers by `h²`, leaves the angles as they are.

use faer::Mat;

use super::form::LinearForm;
use super::operator::linear_power;
use crate::base::linalg::{C, ONE, abs, finite, mean, quantile, rms, robust_spread};
use crate::estimation::RetrieveOptions;
use crate::exports::Meter;
use crate::paper::ports::{MeanReading, OperatingPoint};
use crate::readings::{CleanReadings, Forecaster};

struct Settings {
    /// Passes that take the voltages from the powers beyond first order. Each divides the error by one over the drop.
    passes: usize,
    /// VA under which a load's noise no longer shrinks, so that an idle one does not get an infinite weight.
    least_power: f64,
    /// The misfit is that of this quantile of the meters, so that a few faulty ones do not set it.
    misfit_quantile: f64,
    /// Voltages fit if they depart by under this many times their noise, since few users know that better.
    noise_margin: f64,
    /// Or by under this, per unit, which is half a usual meter's noise.
    least_misfit: f64,
}

const SETTINGS: Settings =
    Settings { passes: 4, least_power: 1.0, misfit_quantile: 0.75, noise_margin: 1.3, least_misfit: 5e-4 };

/// One port of the sensitivities, with its meter.
pub(super) struct MeteredPort<'a> {
    pub index: usize,
    pub meter: &'a Meter,
    pub mean: &'a MeanReading,
    pub sign: f64,
    pub point: OperatingPoint,
}

impl MeteredPort<'_> {
    /// NaN for a gap or a gross error, as the next one is.
    fn volts(&self, t: usize) -> f64 {
        if self.mean.is_gross(t) { f64::NAN } else { self.meter.volts(t) }
    }

    /// In the meter's own kVA.
    fn power(&self, t: usize) -> C {
        if self.mean.is_gross(t) { C::new(f64::NAN, f64::NAN) } else { self.meter.power(t) }
    }

    /// The standard deviation of a power in watts, and as much in vars.
    pub fn power_noise(&self, power: C, options: &RetrieveOptions) -> f64 {
        let (_, bias) = options.biases_of(self.meter, false, 1.0);
        options.power_noise_of(self.meter).hypot(bias) * abs(power).max(SETTINGS.least_power)
    }

    /// That of a voltage. Its lasting error is in the operating point too, and so is no part of a departure.
    pub fn voltage_noise(&self, options: &RetrieveOptions) -> f64 {
        options.voltage_noise_of(self.meter, false) * self.point.volts
    }
}

/// How the voltages, per unit, depart from what the powers give.
pub(super) struct Misfit {
    pub departure: f64,
    /// The part of that which is no noise.
    pub unexplained: f64,
    /// How far the powers move the voltages, root mean square.
    pub swing: f64,
}

pub(super) struct Departures<'a> {
    ports: &'a [MeteredPort<'a>],
    /// `h` at each time step.
    pub head: Vec<f64>,
    /// `[Δp; Δq; Δv]` of the injections, a column for each time step.
    pub values: Mat<f64>,
    /// The variance of each of those.
    pub variances: Mat<f64>,
    /// By how many volts the powers put each port above its readings. A mean voltage is not quite
    /// that of the mean power.
    pub offsets: Vec<f64>,
    /// How many powers are forecasts.
    pub filled: usize,
    /// None if the voltages fit.
    pub misfit: Option<Misfit>,
}

/// The mean voltage of some meters, each per unit of its own mean; 1 where none reads.
pub(super) fn head_voltages(meters: &[(&Meter, &MeanReading)], steps: usize) -> Vec<f64> {
    let at = |t: usize| {
        let sound = meters.iter().filter(|(_, mean)| !mean.is_gross(t));
        mean(sound.map(|(meter, mean)| meter.volts(t) / mean.point.volts))
    };
    (0..steps).map(at).map(|head| if head.is_nan() { 1.0 } else { head }).collect()
}

impl<'a> Departures<'a> {
    pub fn new(
        readings: &CleanReadings,
        ports: &'a [MeteredPort<'a>],
        head: Vec<f64>,
        form: &dyn LinearForm,
        options: &RetrieveOptions,
    ) -> Self {
        let values = Mat::zeros(3 * ports.len(), readings.steps());
        let mut departures = Self {
            ports,
            head,
            variances: values.clone(),
            values,
            offsets: Vec::new(),
            filled: 0,
            misfit: None,
        };
        departures.set_powers(&Forecaster::new(readings), options);

        let mut predicted = departures.predict_voltages(form);
        departures.take_out_offsets(&mut predicted);
        departures.misfit = departures.compare_voltages(&predicted, form, options);
        departures.set_voltages(&predicted, options);
        departures
    }

    fn set_powers(&mut self, forecaster: &Forecaster<'_>, options: &RetrieveOptions) {
        let n = self.ports.len();
        for (t, &head) in self.head.iter().enumerate() {
            for (k, port) in self.ports.iter().enumerate() {
                let (read, to_va) = (port.power(t), 1e3 * port.sign);
                let (drawn, variance) = if read.is_nan() {
                    self.filled += 1;
                    match forecaster.at(port.index, t, read.re) {
                        Some(forecast) => (forecast.power * to_va, forecast.variance() / 2.0 * to_va * to_va),
                        None => (port.point.power, port.point.power.norm_sqr()),
                    }
                } else {
                    (read * to_va, port.power_noise(read * to_va, options).powi(2))
                };

                let injected = port.point.power - drawn / (head * head);
                (self.values[(k, t)], self.values[(n + k, t)]) = (injected.re, injected.im);
                (self.variances[(k, t)], self.variances[(n + k, t)]) = (variance, variance);
            }
        }
    }

    /// `Δv` as the powers alone give it.
    fn predict_voltages(&self, form: &dyn LinearForm) -> Mat<f64> {
        let (n, steps) = (self.ports.len(), self.head.len());
        let mut ratios = Mat::full(n, steps, ONE);
        let mut powers = Mat::zeros(2 * n, steps);

        for _ in 0..SETTINGS.passes {
            for t in 0..steps {
                for (k, port) in self.ports.iter().enumerate() {
                    let departure = C::new(self.values[(k, t)], self.values[(n + k, t)]);
                    let power = linear_power(port.point, departure, ratios[(k, t)]);
                    (powers[(k, t)], powers[(n + k, t)]) = (power.re, power.im);
                }
            }
            let moves = form.moves(&powers);
            ratios = Mat::from_fn(n, steps, |k, t| {
                C::new(1.0 + moves[(n + k, t)] / self.ports[k].point.volts, moves[(k, t)])
            });
        }
        Mat::from_fn(n, steps, |k, t| self.ports[k].point.volts * (abs(ratios[(k, t)]) - 1.0))
    }

    /// Makes the predicted voltages depart from their mean, as those that are read do.
    fn take_out_offsets(&mut self, predicted: &mut Mat<f64>) {
        for (k, row) in predicted.row_iter_mut().enumerate() {
            let read_steps = (0..self.head.len()).filter(|&t| !self.read_voltage(k, t).is_nan());
            let offset = finite(mean(read_steps.map(|t| row[t] - self.read_voltage(k, t)))).unwrap_or(0.0);
            row.iter_mut().for_each(|departure| *departure -= offset);
            self.offsets.push(offset);
        }
    }

    /// `Δv` as read.
    fn read_voltage(&self, port: usize, t: usize) -> f64 {
        self.ports[port].volts(t) / self.head[t] - self.ports[port].point.volts
    }

    fn compare_voltages(
        &self,
        predicted: &Mat<f64>,
        form: &dyn LinearForm,
        options: &RetrieveOptions,
    ) -> Option<Misfit> {
        let (n, steps) = (self.ports.len(), 0..self.head.len());
        let power_variances: Vec<f64> =
            self.variances.row_iter().take(2 * n).map(|row| mean(row.iter().copied())).collect();

        let (mut departures, mut excesses, mut swings) = (Vec::new(), Vec::new(), Vec::new());
        for (k, (port, from_powers)) in
            self.ports.iter().zip(form.voltage_variances(&power_variances)).enumerate()
        {
            let own = port.voltage_noise(options).powi(2) + from_powers;
            let noise = (own / port.point.volts.powi(2) + options.head_noise.powi(2)).sqrt();

            let errors = steps.clone().map(|t| self.read_voltage(k, t) - predicted[(k, t)]);
            let departure = robust_spread(errors) / port.point.volts;
            departures.push(departure);
            excesses
                .push(departure.powi(2) - (SETTINGS.noise_margin * noise).max(SETTINGS.least_misfit).powi(2));
            swings.push(rms(predicted.row(k).iter().copied()) / port.point.volts);
        }

        let excess = quantile(excesses, SETTINGS.misfit_quantile);
        let departure = quantile(departures, SETTINGS.misfit_quantile);
        (excess > 0.0).then(|| Misfit { departure, unexplained: excess.sqrt(), swing: rms(swings) })
    }

    /// Gaps get the voltages that the powers predict.
    fn set_voltages(&mut self, predicted: &Mat<f64>, options: &RetrieveOptions) {
        let n = self.ports.len();
        for (k, port) in self.ports.iter().enumerate() {
            let variance = port.voltage_noise(options).powi(2);
            for t in 0..self.head.len() {
                let read = self.read_voltage(k, t);
                self.values[(2 * n + k, t)] = if read.is_nan() { predicted[(k, t)] } else { read };
                self.variances[(2 * n + k, t)] = variance;
            }
        }
    }

    /// A port's volts, as read or filled in.
    pub fn volts(&self, port: usize, t: usize) -> f64 {
        self.head[t] * (self.ports[port].point.volts + self.values[(2 * self.ports.len() + port, t)])
    }

    /// The VA that it draws.
    pub fn power(&self, port: usize, t: usize) -> C {
        let injected = C::new(self.values[(port, t)], self.values[(self.ports.len() + port, t)]);
        (self.ports[port].point.power - injected) * self.head[t] * self.head[t]
    }
}
