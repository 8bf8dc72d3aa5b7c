//! What a meter's power would be at a step, from everything but its own reading there.
//!
//! `p = a + b c + x` and `q = d + k p + y`, where `c` is the load common to all meters, and `x` and `y`
//! are first-order autoregressive, so that the steps on either side say most about them. A meter that
//! only consumes scatters in proportion to its load, so there `ln p`, `ln c` and `q / p` take their places.
//! The phases of one load move together, so one that is read says more of another than the common load does.

mod steady;
mod trend;

use std::sync::OnceLock;

use trend::{Normal, Trend};

use super::CleanReadings;
use crate::base::linalg::{C, Real2, abs, median, quantile, rms};
use crate::exports::Meter;

/// The kvar per kW of a load that reads none, and the spread of that: a power factor of 0.96, and from 0.75 to
/// leading within two sigma.
pub(crate) const USUAL_KVAR_PER_KW: f64 = 0.3;

/// How a meter's power is modelled, and what counts as far from that.
struct Settings {
    /// About this many steps give a meter's usual size, to a tenth.
    steps_for_size: usize,
    /// A power counts in its root mean square up to this many times that, so that a gross error weighs little.
    highest_peak: f64,
    /// About this many give the tails of its distribution.
    steps_for_tails: usize,
    /// Among fewer meters there is no common load, since each would mostly predict itself.
    least_meters_in_common: f64,
    /// A meter counts in the common load up to this many times its usual size, so that an error weighs little.
    most_in_common: f64,
    /// The common load is held above this, so that it has a logarithm.
    least_common: f64,
    /// A meter only consumes if all but `idle_share` of its readings lie above `idle_level` of its usual size.
    idle_share: f64,
    /// Nearer to zero than this, a logarithm would exaggerate every change.
    idle_level: f64,
    /// The quantile of a meter's distances from its forecasts that shows how heavy its tails are.
    tail_quantile: f64,
    /// What that quantile is for normal errors in kW and kvar, 2.45, with a margin for the sample.
    normal_tail: f64,
    /// No forecast is taken as better than this share of the load, which is twice a meter's usual noise.
    least_spread: f64,
    /// The relative spread of a kW that was read, where only kvar is filled in.
    read_spread: f64,
    /// The phases of a load are named alike, so partners are looked for this many places to either side.
    partner_places: usize,
    /// A partner must cut the spread to this share, which unrelated loads do not by chance.
    partner_gain: f64,
    /// Standard deviations from which a reading is a surprise. Normal errors give one in 3,000.
    surprise: f64,
    /// Standard deviations within which the kW or the kvar of a surprise still looks right.
    plausible: f64,
    /// The logarithm of the odds that a reading is wrong where it just counts as a surprise.
    odds_at_surprise: f64,
    /// How fast that rises for each further standard deviation: slower than for normal errors, as loads have tails.
    odds_per_sigma: f64,
    /// Its cap, so that clear voltages can always clear a reading.
    most_odds: f64,
    /// The share of its forecast's variance that a kvar keeps where it was read and only kW is replaced.
    kept_kvar_variance: f64,
}

const SETTINGS: Settings = Settings {
    steps_for_size: 128,
    highest_peak: 10.0,
    steps_for_tails: 256,
    least_meters_in_common: 8.0,
    most_in_common: 3.0,
    least_common: 0.01,
    idle_share: 0.05,
    idle_level: 0.1,
    tail_quantile: 0.95,
    normal_tail: 2.6,
    least_spread: 0.02,
    read_spread: 0.01,
    partner_places: 2,
    partner_gain: 0.6,
    surprise: 4.0,
    plausible: 3.0,
    odds_at_surprise: -1.5,
    odds_per_sigma: 3.0,
    most_odds: 6.0,
    kept_kvar_variance: 0.01,
};

/// kW + j kvar, and its covariance.
#[derive(Clone, Copy)]
pub(crate) struct Forecast {
    pub power: C,
    pub covariance: Real2,
}

impl Forecast {
    /// The variance of kW and of kvar together.
    pub fn variance(&self) -> f64 {
        self.covariance.0[0][0] + self.covariance.0[1][1]
    }

    fn new(kw: Normal, kvar: Reactive) -> Self {
        let along = C::new(1.0, kvar.per_kw);
        let own = Real2([[0.0, 0.0], [0.0, kvar.variance]]);
        Self { power: C::new(kw.mean, kvar.mean), covariance: Real2::outer(along, along) * kw.variance + own }
    }
}

/// A reading that lies far from its forecast.
#[derive(Clone, Copy)]
pub(crate) struct Surprise {
    /// What stands in if it is wrong. That keeps whichever of kW and kvar looks right.
    pub instead: Forecast,
    /// The logarithm of the odds that its history alone gives against it.
    pub odds: f64,
}

/// kvar at a given kW: its mean, its slope by kW, and its variance.
#[derive(Clone, Copy)]
struct Reactive {
    mean: f64,
    per_kw: f64,
    variance: f64,
}

struct Model {
    /// Whether the meter only consumes, so that the trends are of `ln p` and `q / p`.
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

pub(crate) struct Forecaster<'a> {
    meters: &'a [Meter],
    common: Vec<f64>,
    log_common: Vec<f64>,
    linked: Vec<bool>,
    usual_kva: Vec<f64>,
    rms_kva: OnceLock<Vec<f64>>,
    /// Fitted when first needed.
    models: Vec<OnceLock<Option<Model>>>,
    partners: Vec<OnceLock<Vec<Partner>>>,
}

/// The median size of a meter's readings that are not zero; zero if it has none.
fn usual_kva(meter: &Meter) -> f64 {
    let sample = (0..meter.kw.len()).step_by(1 + meter.kw.len() / SETTINGS.steps_for_size);
    median(sample.map(|t| abs(meter.power_or_zero(t))).filter(|&size| size > 0.0)).max(0.0)
}

/// At each step, the mean over the meters of their kW in units of their usual size.
fn common_load(meters: &[Meter], usual_kva: &[f64], steps: usize) -> Vec<f64> {
    let mut sums = vec![(0.0, 0.0); steps];
    for (meter, usual) in meters.iter().zip(usual_kva).filter(|(_, usual)| **usual > 0.0) {
        for ((sum, count), kw) in sums.iter_mut().zip(&meter.kw).filter(|(_, kw)| !kw.is_nan()) {
            *sum += (kw.abs() / usual).min(SETTINGS.most_in_common);
            *count += 1.0;
        }
    }
    let mean =
        |(sum, count): (f64, f64)| if count >= SETTINGS.least_meters_in_common { sum / count } else { 1.0 };
    sums.into_iter().map(mean).collect()
}

impl<'a> Forecaster<'a> {
    pub fn new(readings: &'a CleanReadings) -> Self {
        let meters = readings.meters();
        let usual_kva: Vec<f64> = meters.iter().map(usual_kva).collect();
        let common = common_load(meters, &usual_kva, readings.steps());
        Self {
            meters,
            log_common: common.iter().map(|load| load.max(SETTINGS.least_common).ln()).collect(),
            common,
            linked: readings.timeline().linked(),
            usual_kva,
            rms_kva: OnceLock::new(),
            models: meters.iter().map(|_| OnceLock::new()).collect(),
            partners: meters.iter().map(|_| OnceLock::new()).collect(),
        }
    }

    /// Frees the trends that were fitted so far. Each is fitted again if it is needed again.
    pub fn forget_trends(&mut self) {
        self.models.fill_with(OnceLock::new);
        self.partners.fill_with(OnceLock::new);
    }

    /// Zero if the meter reads no power.
    pub fn usual_kva(&self, meter: usize) -> f64 {
        self.usual_kva[meter]
    }

    /// The root mean square of a meter's kVA, and its usual size at the least.
    pub fn rms_kva(&self, meter: usize) -> f64 {
        let of_meter = |(meter, &usual): (&Meter, &f64)| {
            let sample = (0..meter.kw.len()).step_by(1 + meter.kw.len() / SETTINGS.steps_for_size);
            rms(sample.map(|t| abs(meter.power(t)).clamp(0.0, SETTINGS.highest_peak * usual))).max(usual)
        };
        self.rms_kva.get_or_init(|| self.meters.iter().zip(&self.usual_kva).map(of_meter).collect())[meter]
    }

    /// The forecast, unless the meter has too few readings. `kw` is kept if it is a number.
    pub fn at(&self, meter: usize, t: usize, kw: f64) -> Option<Forecast> {
        let forecast = self.by_trend(meter, t, kw)?;

        // The spell may have had a break within the gap, so the covariance stays.
        let own = &self.meters[meter];
        let steady = || steady::across_gap(own, t, &self.linked, forecast.variance().sqrt());
        let power = own.power(t).re.is_nan().then(steady).flatten().unwrap_or(forecast.power);
        Some(Forecast { power, ..forecast })
    }

    fn by_trend(&self, meter: usize, t: usize, kw: f64) -> Option<Forecast> {
        let model = self.model(meter)?;
        if kw.is_nan()
            && let Some(forecast) = self.by_partner(meter, t)
        {
            return Some(forecast);
        }

        let active = match self.active(model, meter, t) {
            _ if !kw.is_nan() => Normal { mean: kw, variance: (SETTINGS.read_spread * kw).powi(2) },
            log if model.proportional => {
                let mean = (log.mean + log.variance / 2.0).exp();
                Normal { mean, variance: mean * mean * log.variance.exp_m1() }
            }
            plain => plain,
        };
        Some(Forecast::new(active, self.reactive(model, meter, t, active.mean, active.mean)))
    }

    pub fn surprise(&self, meter: usize, t: usize) -> Option<Surprise> {
        let distance = self.distance(self.model(meter)?, meter, t);
        let beyond = Some(abs(distance) - SETTINGS.surprise).filter(|&beyond| beyond > 0.0)?;
        let odds = (SETTINGS.odds_per_sigma * beyond + SETTINGS.odds_at_surprise).min(SETTINGS.most_odds);

        let read = self.meters[meter].power(t);
        let forecast = self.at(meter, t, f64::NAN)?;
        let Real2([[kw_variance, covariance], [_, kvar_variance]]) = forecast.covariance;
        let kvar_distance = (read.im - forecast.power.im) / kvar_variance.sqrt();

        // Only kW is wrong if kvar is where it was expected, and the two do not fit each other.
        let kvar_is_right = kvar_distance.abs() < distance.re.abs().min(SETTINGS.plausible);
        let instead = if kvar_is_right && distance.im.abs() > SETTINGS.plausible {
            let kw = forecast.power.re + kvar_distance * covariance / kvar_variance.sqrt();
            let kw_variance = kw_variance - covariance * covariance / kvar_variance;
            let covariance = Real2([[kw_variance, 0.0], [0.0, SETTINGS.kept_kvar_variance * kvar_variance]]);
            Forecast { power: C::new(kw, read.im), covariance }
        } else if distance.re.abs() < SETTINGS.plausible {
            self.at(meter, t, read.re)?
        } else {
            forecast
        };
        Some(Surprise { instead, odds })
    }

    fn model(&self, meter: usize) -> Option<&Model> {
        self.models[meter].get_or_init(|| self.fit(meter)).as_ref()
    }

    fn fit(&self, index: usize) -> Option<Model> {
        let meter = &self.meters[index];
        let sample = || (0..self.linked.len()).step_by(1 + self.linked.len() / SETTINGS.steps_for_tails);
        let low_kw = quantile(sample().map(|t| meter.power(t).re), SETTINGS.idle_share);
        let proportional = low_kw > SETTINGS.idle_level * self.usual_kva[index];

        let (active, reactive) = if proportional {
            let logs = meter.kw.iter().map(|kw| kw.ln()).collect();
            let ratios = meter.kvar.iter().zip(&meter.kw).map(|(kvar, kw)| kvar / kw).collect();
            (Trend::fit(&self.log_common, logs)?, Trend::fit(&self.log_common, ratios))
        } else {
            (Trend::fit(&self.common, meter.kw.clone())?, Trend::fit(&meter.kw, meter.kvar.clone()))
        };

        let model = Model { proportional, active, reactive, tails: 1.0 };
        let tail = quantile(sample().map(|t| abs(self.distance(&model, index, t))), SETTINGS.tail_quantile);
        Some(Model { tails: (tail / SETTINGS.normal_tail).max(1.0), ..model })
    }

    /// The trends of `ln p` and `q / p`, of a meter that only consumes and reads kvar.
    fn proportional_trends(&self, meter: usize) -> Option<(&Trend, &Trend)> {
        let model = self.model(meter).filter(|model| model.proportional)?;
        Some((&model.active, model.reactive.as_ref()?))
    }

    fn partner(&self, meter: usize, other: usize) -> Option<Partner> {
        let (own_active, own_reactive) = self.proportional_trends(meter)?;
        let (other_active, other_reactive) = self.proportional_trends(other)?;
        let active = Trend::fit(&other_active.y, own_active.y.clone())
            .filter(|trend| trend.spread < SETTINGS.partner_gain * own_active.spread)?;
        Some(Partner {
            meter: other,
            active,
            reactive: Trend::fit(&other_reactive.y, own_reactive.y.clone())?,
        })
    }

    /// The closest first.
    fn partners(&self, meter: usize) -> &[Partner] {
        self.partners[meter].get_or_init(|| {
            let last = (meter + SETTINGS.partner_places).min(self.meters.len() - 1);
            let near = (meter.saturating_sub(SETTINGS.partner_places)..=last).filter(|&other| other != meter);
            let mut partners: Vec<Partner> = near.filter_map(|other| self.partner(meter, other)).collect();
            partners.sort_by(|a, b| a.active.spread.total_cmp(&b.active.spread));
            partners
        })
    }

    /// The forecast from the closest partner whose own reading is there and plausible.
    fn by_partner(&self, meter: usize, t: usize) -> Option<Forecast> {
        self.partners(meter).iter().find_map(|partner| {
            let plausible =
                abs(self.distance(self.model(partner.meter)?, partner.meter, t)) < SETTINGS.surprise;
            let (other_active, other_reactive) =
                self.proportional_trends(partner.meter).filter(|_| plausible)?;
            let log = partner.active.at(&other_active.y, t, &self.linked);
            let ratio = partner.reactive.at(&other_reactive.y, t, &self.linked);

            let kw = log.mean.exp();
            let variance = |relative: f64| kw * kw * (relative + SETTINGS.least_spread.powi(2));
            let active = Normal { mean: kw, variance: variance(log.variance) };
            let reactive =
                Reactive { mean: ratio.mean * kw, per_kw: ratio.mean, variance: variance(ratio.variance) };
            Some(Forecast::new(active, reactive)).filter(|forecast| forecast.power.is_finite())
        })
    }

    /// kW, or its logarithm.
    fn active(&self, model: &Model, meter: usize, t: usize) -> Normal {
        let (common, unit) =
            if model.proportional { (&self.log_common, 1.0) } else { (&self.common, self.usual_kva[meter]) };
        let trend = model.active.at(common, t, &self.linked);
        Normal { variance: trend.variance + (SETTINGS.least_spread * unit).powi(2), ..trend }
    }

    /// kvar at `kw`, with the variance that it has where the load is of `size` kW.
    fn reactive(&self, model: &Model, meter: usize, t: usize, kw: f64, size: f64) -> Reactive {
        let (mean, per_kw, variance) = match &model.reactive {
            None => (
                USUAL_KVAR_PER_KW * kw.abs(),
                USUAL_KVAR_PER_KW * kw.signum(),
                (USUAL_KVAR_PER_KW * kw).powi(2),
            ),
            Some(trend) if model.proportional => {
                let ratio = trend.at(&self.log_common, t, &self.linked);
                (ratio.mean * kw, ratio.mean, ratio.variance * size * size)
            }
            Some(trend) => {
                let error = trend.error_at(&self.meters[meter].kw, t, &self.linked);
                (trend.offset + trend.slope * kw + error.mean, trend.slope, error.variance)
            }
        };
        Reactive {
            mean,
            per_kw,
            variance: variance + (SETTINGS.least_spread * self.usual_kva[meter]).powi(2),
        }
    }

    /// Standard deviations from the forecast to the kW that was read, plus j times those to the kvar given that.
    fn distance(&self, model: &Model, meter: usize, t: usize) -> C {
        let read = self.meters[meter].power(t);
        let active = self.active(model, meter, t);

        // Generation behind a meter takes its load down to zero and beyond, which a logarithm would exaggerate.
        let (excess, size) = match model.active.y[t] - active.mean {
            excess if !model.proportional || excess >= 0.0 => (excess, read.re),
            _ => (read.re / active.mean.exp() - 1.0, active.mean.exp()),
        };
        let reactive = self.reactive(model, meter, t, read.re, size);
        C::new(excess / active.variance.sqrt(), (read.im - reactive.mean) / reactive.variance.sqrt())
            / model.tails
    }
}
