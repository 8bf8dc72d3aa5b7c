//! What a meter's power would be at a step, from everything but its own reading there.
//!
//! `p = a + b c + x` and `q = d + k p + y`, where `c` is the load common to all meters, and `x` and `y`
//! are first-order autoregressive, so that the steps on either side say most about them. A meter that
//! only consumes scatters in proportion to its load, so there `ln p`, `ln c` and `q / p` take their places.
//! The phases of one load move together, so one that is read says more of another than the common load does.

use std::sync::OnceLock;

use super::{CleanReadings, Meter};
use crate::linalg::{C, Real2, abs, mean, median, quantile, rms, robust_spread};

const LEAST_READINGS: usize = 12;

/// The steps that a meter's model is fitted on, and how far it looks for a neighbour.
const SAMPLE: usize = 512;
const REACH: usize = 4;

/// Standard deviations from which a reading counts as a surprise.
const SURPRISE: f64 = 4.0;

/// No forecast is taken as better than this share of the load.
const ROUGH: f64 = 0.02;

/// `y = offset + slope x + e`, with the spread of `e` and its correlation from one step to the next.
struct Trend {
    y: Vec<f64>,
    offset: f64,
    slope: f64,
    spread: f64,
    memory: f64,
}

impl Trend {
    fn fit(x: &[f64], y: Vec<f64>) -> Option<Self> {
        let steps = (0..y.len().min(x.len())).filter(|&t| (x[t] + y[t]).is_finite());
        let sample: Vec<usize> = steps.step_by(1 + y.len() / SAMPLE).collect();
        if sample.len() < LEAST_READINGS {
            return None;
        }
        // Gross errors are kept out by the spread about the median.
        let near = |values: &[f64]| {
            let centre = median(sample.iter().map(|&t| values[t]));
            let reach = 3.0 * quantile(sample.iter().map(|&t| (values[t] - centre).abs()), 0.8);
            centre - reach..=centre + reach
        };
        let (near_x, near_y) = (near(x), near(&y));
        let kept: Vec<usize> =
            sample.into_iter().filter(|&t| near_x.contains(&x[t]) && near_y.contains(&y[t])).collect();
        let kept = || kept.iter().copied();
        let (x0, y0) = (mean(kept().map(|t| x[t])), mean(kept().map(|t| y[t])));
        let ratio = |a: f64, b: f64| if b > 1e-24 { a / b } else { 0.0 };
        let slope =
            ratio(mean(kept().map(|t| (x[t] - x0) * (y[t] - y0))), mean(kept().map(|t| (x[t] - x0).powi(2))));
        let error = |t: usize| y[t] - y0 - slope * (x[t] - x0);
        let spread = rms(kept().map(error));
        let changes = kept().filter(|&t| t > 0).map(|t| error(t) - error(t - 1));
        let reach = 4.0 * robust_spread(changes.clone());
        let memory = 1.0 - 0.5 * ratio(rms(changes.filter(|change| change.abs() <= reach)), spread).powi(2);
        let memory = if memory > 0.0 { memory.min(0.95) } else { 0.0 };
        spread.is_finite().then_some(Self { y, offset: y0 - slope * x0, slope, spread, memory })
    }

    /// The mean and variance of `y` at step `t`.
    fn at(&self, x: &[f64], t: usize, linked: &[bool]) -> (f64, f64) {
        let (error, variance) = self.bridge(x, t, linked);
        (self.offset + self.slope * x[t] + error, variance)
    }

    /// The mean and variance of `e` at step `t`, given its nearest plausible values on either side.
    fn bridge(&self, x: &[f64], t: usize, linked: &[bool]) -> (f64, f64) {
        let neighbour = |distance: usize, at: usize| {
            let error = self.y[at] - self.offset - self.slope * x[at];
            (error.abs() <= 3.5 * self.spread).then(|| (self.memory.powi(distance as i32), error))
        };
        let before = (1..=REACH.min(t)).take_while(|d| linked[t + 1 - d]).find_map(|d| neighbour(d, t - d));
        let after =
            (1..=REACH).take_while(|d| linked.get(t + d) == Some(&true)).find_map(|d| neighbour(d, t + d));
        let ((a, left), (b, right)) = (before.unwrap_or_default(), after.unwrap_or_default());
        let joint = 1.0 - (a * b).powi(2);
        (
            (a * (1.0 - b * b) * left + b * (1.0 - a * a) * right) / joint,
            self.spread.powi(2) * (1.0 - a * a) * (1.0 - b * b) / joint,
        )
    }
}

struct Model {
    proportional: bool,
    active: Trend,
    reactive: Option<Trend>,
    /// How much further than normal its own readings stray, as where appliances switch.
    tails: f64,
}

/// A meter that another follows closely, and the other's `ln p` and `q / p` against its own.
struct Partner {
    meter: usize,
    active: Trend,
    reactive: Trend,
}

/// kW + j kvar, and its covariance.
pub(crate) type Forecast = (C, Real2);

pub(crate) struct Forecaster<'a> {
    meters: &'a [Meter],
    /// The common load, and its logarithm.
    common: [Vec<f64>; 2],
    linked: Vec<bool>,
    /// Fitted when first needed.
    models: Vec<OnceLock<Option<Model>>>,
    partners: Vec<OnceLock<Vec<Partner>>>,
    /// Each meter's usual kVA; zero if it reads no power.
    pub usual: Vec<f64>,
}

impl<'a> Forecaster<'a> {
    pub fn new(readings: &'a CleanReadings) -> Self {
        let (meters, steps) = (readings.meters(), readings.steps());
        let size = |meter: &Meter| {
            let sizes = (0..meter.kw.len()).step_by(1 + steps / 128).map(|t| abs(meter.power_or_zero(t)));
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
        let common: Vec<f64> =
            sums.into_iter().map(|(sum, count)| if count >= 8.0 { sum / count } else { 1.0 }).collect();
        let (logs, models) = (
            common.iter().map(|c| c.max(0.01).ln()).collect(),
            meters.iter().map(|_| OnceLock::new()).collect(),
        );
        let partners = meters.iter().map(|_| OnceLock::new()).collect();
        Self { meters, common: [common, logs], linked: readings.timeline().linked(), models, partners, usual }
    }

    fn model(&self, index: usize) -> Option<&Model> {
        let fit = || {
            let (meter, sample) =
                (&self.meters[index], || (0..self.linked.len()).step_by(1 + self.linked.len() / 256));
            let proportional = quantile(sample().map(|t| meter.power(t).re), 0.05) > 0.1 * self.usual[index];
            let (active, reactive) = if proportional {
                let ratios = meter.kvar.iter().zip(&meter.kw).map(|(q, p)| q / p).collect();
                (
                    Trend::fit(&self.common[1], meter.kw.iter().map(|p| p.ln()).collect()),
                    Trend::fit(&self.common[1], ratios),
                )
            } else {
                (Trend::fit(&self.common[0], meter.kw.clone()), Trend::fit(&meter.kw, meter.kvar.clone()))
            };
            let model = Model { proportional, active: active?, reactive, tails: 1.0 };
            let tails = quantile(
                sample().map(|t| self.distances(&model, index, t)).map(|[p, q]| abs(C::new(p, q))),
                0.95,
            ) / 2.6;
            Some(Model { tails: tails.max(1.0), ..model })
        };
        self.models[index].get_or_init(fit).as_ref()
    }

    /// The trends of a meter that only consumes and reads kvar.
    fn trends(&self, index: usize) -> Option<[&Trend; 2]> {
        let model = self.model(index).filter(|model| model.proportional)?;
        Some([&model.active, model.reactive.as_ref()?])
    }

    /// The phases of a load are named alike, so partners are looked for among the meters next in order.
    fn partners(&self, index: usize) -> &[Partner] {
        let partner = |meter: usize| {
            let ([p, q], [other_p, other_q]) = (self.trends(index)?, self.trends(meter)?);
            let active = Trend::fit(&other_p.y, p.y.clone()).filter(|trend| trend.spread < 0.6 * p.spread)?;
            Some(Partner { meter, active, reactive: Trend::fit(&other_q.y, q.y.clone())? })
        };
        self.partners[index].get_or_init(|| {
            let near = index.saturating_sub(2)..(index + 3).min(self.meters.len());
            let mut found: Vec<Partner> = near.filter(|&meter| meter != index).filter_map(partner).collect();
            found.sort_by(|a, b| a.active.spread.total_cmp(&b.active.spread));
            found
        })
    }

    /// The forecast from the closest partner whose own reading is there and plausible.
    fn by_partner(&self, index: usize, t: usize) -> Option<Forecast> {
        self.partners(index).iter().find_map(|partner| {
            let [p, q] = self.distances(self.model(partner.meter)?, partner.meter, t);
            let [other_p, other_q] = self.trends(partner.meter).filter(|_| abs(C::new(p, q)) < SURPRISE)?;
            let ((log, log_variance), (ratio, ratio_variance)) = (
                partner.active.at(&other_p.y, t, &self.linked),
                partner.reactive.at(&other_q.y, t, &self.linked),
            );
            let kw = log.exp();
            let floor = ROUGH * ROUGH;
            Some(joined(
                (kw, kw * kw * (log_variance + floor)),
                (ratio * kw, ratio, kw * kw * (ratio_variance + floor)),
            ))
            .filter(|(power, _)| power.is_finite())
        })
    }

    /// The mean and variance of kW, or of its logarithm.
    fn active(&self, model: &Model, index: usize, t: usize) -> (f64, f64) {
        let (mean, variance) =
            model.active.at(&self.common[usize::from(model.proportional)], t, &self.linked);
        (mean, variance + (ROUGH * if model.proportional { 1.0 } else { self.usual[index] }).powi(2))
    }

    /// The mean of kvar at `kw`, its slope by kW, and its variance where the load is of `size` kW.
    fn reactive(&self, model: &Model, index: usize, t: usize, kw: f64, size: f64) -> (f64, f64, f64) {
        let (q, slope, variance) = match &model.reactive {
            None => (0.3 * kw.abs(), 0.3 * kw.signum(), (0.3 * kw).powi(2)),
            Some(trend) if model.proportional => {
                let (ratio, variance) = trend.at(&self.common[1], t, &self.linked);
                (ratio * kw, ratio, variance * size * size)
            }
            Some(trend) => {
                let (error, variance) = trend.bridge(&self.meters[index].kw, t, &self.linked);
                (trend.offset + trend.slope * kw + error, trend.slope, variance)
            }
        };
        (q, slope, variance + (ROUGH * self.usual[index]).powi(2))
    }

    /// Standard deviations from the forecast to the kW that was read, and to the kvar given that.
    fn distances(&self, model: &Model, index: usize, t: usize) -> [f64; 2] {
        let (read, (p, p_variance)) = (self.meters[index].power(t), self.active(model, index, t));
        // Generation behind a meter takes its load down to zero and beyond, which a logarithm would exaggerate.
        let (off, size) = match model.active.y[t] - p {
            off if !model.proportional || off >= 0.0 => (off, read.re),
            _ => (read.re / p.exp() - 1.0, p.exp()),
        };
        let (q, _, q_variance) = self.reactive(model, index, t, read.re, size);
        [off / p_variance.sqrt(), (read.im - q) / q_variance.sqrt()].map(|distance| distance / model.tails)
    }

    /// The forecast, unless the meter has too few readings. `kw` is kept if it is a number.
    pub fn at(&self, index: usize, t: usize, kw: f64) -> Option<Forecast> {
        let model = self.model(index)?;
        if let Some(forecast) = kw.is_nan().then(|| self.by_partner(index, t)).flatten() {
            return Some(forecast);
        }
        let (p, p_variance) = match self.active(model, index, t) {
            _ if !kw.is_nan() => (kw, (0.01 * kw).powi(2)),
            (log, variance) if model.proportional => {
                let p = (log + variance / 2.0).exp();
                (p, p * p * variance.exp_m1())
            }
            plain => plain,
        };
        Some(joined((p, p_variance), self.reactive(model, index, t, p, p)))
    }

    /// For a reading that lies far from its forecast: what to believe instead, which keeps whichever of kW
    /// and kvar looks right, and the logarithm of the odds that history alone gives against the reading.
    pub fn surprise(&self, index: usize, t: usize) -> Option<(Forecast, f64)> {
        let (read, [p, q]) = (self.meters[index].power(t), self.distances(self.model(index)?, index, t));
        let odds = Some(abs(C::new(p, q)))
            .filter(|&distance| distance > SURPRISE)
            .map(|distance| (3.0 * (distance - SURPRISE) - 1.5).min(6.0))?;
        let (forecast, Real2([[pp, pq], [_, qq]])) = self.at(index, t, f64::NAN)?;
        let off = (read.im - forecast.im) / qq.sqrt();
        // Only kW is wrong if kvar is where it was expected, and the two do not fit each other.
        let instead = if off.abs() < p.abs().min(3.0) && q.abs() > 3.0 {
            (
                C::new(forecast.re + off * pq / qq.sqrt(), read.im),
                Real2([[pp - pq * pq / qq, 0.0], [0.0, 0.01 * qq]]),
            )
        } else {
            self.at(index, t, if p.abs() < 3.0 { read.re } else { f64::NAN })?
        };
        Some((instead, odds))
    }
}

/// From kW with its variance, and kvar with its slope by kW and its variance given kW.
fn joined((p, p_variance): (f64, f64), (q, slope, q_variance): (f64, f64, f64)) -> Forecast {
    let along = C::new(1.0, slope);
    (C::new(p, q), Real2::outer(along, along) * p_variance + Real2([[0.0, 0.0], [0.0, q_variance]]))
}
