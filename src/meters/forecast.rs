//! What a meter's power would be at a step, from everything but its own reading there.
//!
//! `p = a + b c + x` and `q = d + k p + y`, where `c` is the load common to all meters, and `x` and `y`
//! are first-order autoregressive, so that the steps on either side say most about them.

use super::{Meter, Readings};
use crate::linalg::{C, Real2, mean, median, robust_spread};

const LEAST_READINGS: usize = 12;

/// The steps that a meter's model is fitted on, and how far it looks for a neighbour.
const SAMPLE: usize = 512;
const REACH: usize = 4;

/// `y = offset + slope x + e`, with the spread of `e` and its correlation from one step to the next.
#[derive(Clone, Copy)]
struct Trend {
    offset: f64,
    slope: f64,
    spread: f64,
    memory: f64,
}

impl Trend {
    fn fit(x: &[f64], y: &[f64]) -> Option<Self> {
        let both = || (0..y.len().min(x.len())).filter(|&t| !(x[t] + y[t]).is_nan());
        let sample: Vec<usize> = both().step_by(1 + y.len() / SAMPLE).collect();
        if sample.len() < LEAST_READINGS {
            return None;
        }
        // Gross errors are kept out by the spread about the median.
        let near = |values: &[f64]| {
            let centre = median(sample.iter().map(|&t| values[t]));
            let reach =
                6.0 * crate::linalg::quantile(sample.iter().map(|&t| (values[t] - centre).abs()), 0.8);
            centre - reach..=centre + reach
        };
        let (near_x, near_y) = (near(x), near(y));
        let kept = || sample.iter().copied().filter(|&t| near_x.contains(&x[t]) && near_y.contains(&y[t]));
        let (x0, y0) = (mean(kept().map(|t| x[t])), mean(kept().map(|t| y[t])));
        let ratio = |a: f64, b: f64| if b > 0.0 { a / b } else { 0.0 };
        let slope =
            ratio(mean(kept().map(|t| (x[t] - x0) * (y[t] - y0))), mean(kept().map(|t| (x[t] - x0).powi(2))));
        let error = |t: usize| y[t] - y0 - slope * (x[t] - x0);
        let spread = crate::linalg::rms(kept().map(error));
        let change = robust_spread(kept().filter(|&t| t > 0).map(|t| error(t) - error(t - 1)));
        let memory = 1.0 - 0.5 * ratio(change, robust_spread(kept().map(error))).powi(2);
        Some(Self {
            offset: y0 - slope * x0,
            slope,
            spread,
            memory: if memory > 0.0 { memory.min(0.95) } else { 0.0 },
        })
        .filter(|_| spread.is_finite())
    }

    /// The mean and variance of `e` at step `t`, given its nearest values on either side.
    fn bridge(&self, x: &[f64], y: &[f64], t: usize, linked: &[bool]) -> (f64, f64) {
        let error = |at: usize| {
            (y[at] - self.offset - self.slope * x[at]).clamp(-3.5 * self.spread, 3.5 * self.spread)
        };
        let before = (1..=REACH.min(t)).take_while(|d| linked[t + 1 - d]).map(|d| (d, error(t - d)));
        let after = (1..=REACH).take_while(|d| linked.get(t + d) == Some(&true)).map(|d| (d, error(t + d)));
        let weigh =
            |found: Option<(usize, f64)>| found.map_or((0.0, 0.0), |(d, e)| (self.memory.powi(d as i32), e));
        let [(a, left), (b, right)] =
            [before.clone().find(|(_, e)| !e.is_nan()), after.clone().find(|(_, e)| !e.is_nan())].map(weigh);
        let joint = 1.0 - (a * b).powi(2);
        (
            (a * (1.0 - b * b) * left + b * (1.0 - a * a) * right) / joint,
            self.spread.powi(2) * (1.0 - a * a) * (1.0 - b * b) / joint,
        )
    }
}

pub(crate) struct Forecaster<'a> {
    meters: &'a [Meter],
    common: Vec<f64>,
    linked: Vec<bool>,
    /// For kW and for kvar; fitted when first needed.
    trends: Vec<std::sync::OnceLock<[Option<Trend>; 2]>>,
    /// Each meter's usual kVA; zero if it reads no power.
    pub usual: Vec<f64>,
}

impl<'a> Forecaster<'a> {
    pub fn new(readings: &'a Readings) -> Self {
        let (meters, steps) = (&readings.meters[..], readings.steps());
        let size = |meter: &Meter| {
            let sizes = (0..meter.kw.len())
                .step_by(1 + steps / 128)
                .map(|t| crate::linalg::abs(meter.power_or_zero(t)));
            median(sizes.filter(|&size| size > 0.0)).max(0.0)
        };
        let usual: Vec<f64> = meters.iter().map(size).collect();
        let mut sums = vec![(0.0, 0.0); steps];
        for (meter, usual) in meters.iter().zip(&usual).filter(|(_, usual)| **usual > 0.0) {
            let known = sums.iter_mut().zip(&meter.kw).filter(|(_, kw)| !kw.is_nan());
            known.for_each(|((sum, count), kw)| {
                (*sum, *count) = (*sum + (kw.abs() / usual).min(3.0), *count + 1.0)
            });
        }
        // Among a few meters, each would mostly predict itself.
        let common =
            sums.into_iter().map(|(sum, count)| if count >= 8.0 { sum / count } else { 1.0 }).collect();
        Self {
            meters,
            common,
            linked: readings.timeline.linked(),
            trends: vec![Default::default(); meters.len()],
            usual,
        }
    }

    /// kW + j kvar and its covariance, unless the meter has too few readings. `kw` is kept if it is a number.
    pub fn at(&self, index: usize, t: usize, kw: f64) -> Option<(C, Real2)> {
        let (meter, usual) = (&self.meters[index], self.usual[index]);
        let [active, reactive] = self.trends[index]
            .get_or_init(|| [Trend::fit(&self.common, &meter.kw), Trend::fit(&meter.kw, &meter.kvar)]);
        let (active, floor) = (active.as_ref()?, (0.02 * usual).powi(2));
        let (x, p_variance) = active.bridge(&self.common, &meter.kw, t, &self.linked);
        let p = if kw.is_nan() { active.offset + active.slope * self.common[t] + x } else { kw };
        // Loads scatter more when they are high.
        let level = if usual > 0.0 { (0.3 + 0.7 * (p / usual).powi(2)).min(4.0) } else { 1.0 };
        let p_variance = if kw.is_nan() { level * p_variance + floor } else { floor };
        let (q, slope, q_variance) =
            reactive.map_or((0.3 * p.abs(), 0.3 * p.signum(), (0.3 * p).powi(2)), |trend| {
                let (y, variance) = trend.bridge(&meter.kw, &meter.kvar, t, &self.linked);
                (trend.offset + trend.slope * p + y, trend.slope, level * variance)
            });
        let along = C::new(1.0, slope);
        Some((
            C::new(p, q),
            Real2::outer(along, along) * p_variance + Real2([[0.0, 0.0], [0.0, q_variance + floor]]),
        ))
    }

    /// The forecast, and how many standard deviations the reading lies from it, where those are over four.
    pub fn surprise(&self, index: usize, t: usize) -> Option<(C, Real2, f64)> {
        let (forecast, covariance) = self.at(index, t, f64::NAN)?;
        let distance = covariance.inverse().quadratic(self.meters[index].power(t) - forecast).sqrt();
        (distance > 4.0).then_some((forecast, covariance, distance))
    }
}
