//! The readings as departures from an operating point, with the head's movement taken out and the gaps filled.
//!
//! Dividing all voltages by the head's per-unit voltage `h`, and all powers by `h²`, leaves the angles as they are.

use faer::Mat;
use faer::linalg::solvers::DenseSolveCore;

use crate::estimation::ports::OperatingPoint;
use crate::jacobian::real_jacobian;
use crate::linalg::{C, mean, quantile, robust_spread};
use crate::meters::{CleanReadings, Forecaster, Meter};

/// The misfit is that of this quantile of the meters, so that a few faulty ones do not set it.
const MISFIT_QUANTILE: f64 = 0.75;

pub(super) struct Departures<'a> {
    points: &'a [OperatingPoint],
    /// `h` at each time step.
    pub head: Vec<f64>,
    /// `[Δp; Δq; Δv]` of the injections, a column for each time step.
    pub values: Mat<f64>,
    /// How many powers are forecasts.
    pub filled: usize,
    /// By how much, per unit, the voltages depart from what the powers give.
    pub misfit: f64,
}

/// The mean voltage of some meters, each per unit of its own mean; 1 where none reads.
fn head_voltages<'a>(meters: impl Iterator<Item = &'a Meter>, steps: usize) -> Vec<f64> {
    let meters: Vec<(&Meter, f64)> =
        meters.map(|meter| (meter, OperatingPoint::mean_of(meter).volts)).collect();
    let voltages = (0..steps).map(|t| mean(meters.iter().map(|(meter, usual)| meter.volts(t) / usual)));
    voltages.map(|head| if head.is_nan() { 1.0 } else { head }).collect()
}

impl<'a> Departures<'a> {
    /// `chosen` is the meter at each of the `points`.
    pub fn new(
        readings: &CleanReadings,
        chosen: &[usize],
        points: &'a [OperatingPoint],
        is_head: impl Fn(&Meter) -> bool,
        ds_dv: &Mat<C>,
        ds_dtheta: &Mat<C>,
    ) -> Self {
        let head = head_voltages(readings.meters().iter().filter(|meter| is_head(meter)), readings.steps());
        let values = Mat::zeros(3 * points.len(), readings.steps());
        let mut departures = Self { points, head, values, filled: 0, misfit: 0.0 };
        departures.set_powers(readings, chosen);

        let n = points.len();
        let inverse = real_jacobian(ds_dtheta.as_ref(), ds_dv.as_ref()).partial_piv_lu().inverse();
        let predicted = inverse.subrows(n, n) * departures.values.subrows(0, 2 * n);
        departures.set_voltages(readings, chosen, &predicted);
        departures
    }

    fn set_powers(&mut self, readings: &CleanReadings, chosen: &[usize]) {
        let (n, forecaster) = (self.points.len(), Forecaster::new(readings));
        for (t, &head) in self.head.iter().enumerate() {
            for (k, (&meter, point)) in chosen.iter().zip(self.points).enumerate() {
                let mut kva = readings.meters()[meter].power(t);
                if kva.is_nan() {
                    self.filled += 1;
                    kva =
                        forecaster.at(meter, t, kva.re).map_or(point.power / 1e3, |forecast| forecast.power);
                }

                let injected = point.power - 1e3 * kva / (head * head);
                self.values[(k, t)] = injected.re;
                self.values[(n + k, t)] = injected.im;
            }
        }
    }

    /// Gaps get the voltages that the powers predict.
    fn set_voltages(&mut self, readings: &CleanReadings, chosen: &[usize], predicted: &Mat<f64>) {
        let (n, steps) = (self.points.len(), 0..readings.steps());
        let mut misfits = Vec::new();
        for (k, (&meter, point)) in chosen.iter().zip(self.points).enumerate() {
            let read = |t: usize| readings.meters()[meter].volts(t) / self.head[t] - point.volts;
            for t in steps.clone() {
                self.values[(2 * n + k, t)] = if read(t).is_nan() { predicted[(k, t)] } else { read(t) };
            }
            misfits.push(robust_spread(steps.clone().map(|t| (read(t) - predicted[(k, t)]) / point.volts)));
        }
        self.misfit = quantile(misfits, MISFIT_QUANTILE);
    }

    /// A port's volts, as read or filled in.
    pub fn volts(&self, port: usize, t: usize) -> f64 {
        self.head[t] * (self.points[port].volts + self.values[(2 * self.points.len() + port, t)])
    }

    /// The VA that it draws.
    pub fn power(&self, port: usize, t: usize) -> C {
        let injected = C::new(self.values[(port, t)], self.values[(self.points.len() + port, t)]);
        (self.points[port].power - injected) * self.head[t] * self.head[t]
    }
}
