//! The paper's linear program.
//!
//! With injections `s`, magnitudes `v` and angles `θ`, the lemma rebuilds the angle blocks from ds/dv, and the
//! linear form is solved for the angles:
//!
//! ```text
//! ds/dθ = j (2 diag(s) - (ds/dv) diag(v))
//! Δs = (ds/dθ) Δθ + (ds/dv) Δv
//! ```
//!
//! `Δ` is the departure from the mean of the readings, so one [`operator`] serves every time step.

mod departures;
mod operator;
#[cfg(test)]
mod tests;

use departures::Departures;
use faer::Mat;
pub use operator::LinearRows;
pub(crate) use operator::angle_operator;
use rustc_hash::FxHashMap;

use super::ports::{OperatingPoint, PortModel};
use super::{EstimationError, PortEstimate, RetrieveOptions};
use crate::error::Result;
use crate::jacobian::lemma_entry;
use crate::linalg::{C, ZERO, wrapped};
use crate::matrix::{Matrix, MatrixKind};
use crate::meters::{CleanReadings, Meter};

struct Settings {
    /// A series impedance, as a share of each port's own, that makes ports on one bus independent. It is the root
    /// of the rounding, so that neither costs more than seven digits.
    separating_impedance: f64,
    /// Voltages depart from the sensitivities if they do so by more than this many times their stated noise.
    /// The head's noise and the powers' add about that much.
    noise_margin: f64,
    /// And by more than this, per unit: the square of a swing of 2 %, which the linear form itself leaves out.
    second_order: f64,
    /// VA under which a load's noise no longer shrinks, so that an idle one does not get an infinite weight.
    least_power: f64,
}

const SETTINGS: Settings =
    Settings { separating_impedance: 1e-7, noise_margin: 1.3, second_order: 5e-4, least_power: 1.0 };

/// ds/dv between meters, from which the lemma gives the angle blocks.
#[derive(Clone, Debug)]
pub struct Sensitivities {
    labels: Vec<String>,
    ds_dv: Mat<C>,
    model: Option<PortModel>,
}

pub(crate) struct LinearEstimates {
    /// Time by time, one for each of the sensitivities' meters.
    pub estimates: Vec<PortEstimate>,
    /// The meters that get no result, other than those at the head.
    pub uncovered: Vec<String>,
    pub filled: usize,
    /// By how much, per unit, the voltages depart from the sensitivities, if that is more than noise.
    pub misfit: Option<f64>,
}

impl PortModel {
    /// Its ds/dv, for the linear method.
    ///
    /// # Errors
    /// [`Error::Undetermined`](crate::Error::Undetermined) if the readings that it was learned from do not
    /// determine it.
    pub fn sensitivities(&self) -> Result<Sensitivities> {
        if self.uncertainty.is_some() {
            self.matrix(MatrixKind::DsDv)?;
        }
        let ds_dv = self.ds_dv(SETTINGS.separating_impedance);
        Ok(Sensitivities { labels: self.labels.clone(), ds_dv, model: Some(self.clone()) })
    }
}

impl Sensitivities {
    /// From dp/dv and dq/dv, in watts and vars injected per volt, labelled by meter.
    ///
    /// # Errors
    /// [`Error::Input`](crate::Error::Input) if the two do not have the same labels.
    pub fn new(dp_dv: &Matrix, dq_dv: &Matrix) -> Result<Self> {
        let labels = dp_dv.labels.clone();
        let by_name: FxHashMap<String, usize> =
            labels.iter().map(|label| label.to_ascii_lowercase()).zip(0..).collect();
        let places: Vec<usize> =
            dq_dv.labels.iter().filter_map(|name| by_name.get(&name.to_ascii_lowercase()).copied()).collect();

        let same_labels =
            !labels.is_empty() && places.len() == labels.len() && dq_dv.labels.len() == labels.len();
        let is_sound = |&(i, k, value): &(usize, usize, C)| i.max(k) < labels.len() && value.is_finite();
        if !(same_labels && dp_dv.entries.iter().chain(&dq_dv.entries).all(is_sound)) {
            return Err(EstimationError::MismatchedSensitivities.into());
        }

        let mut ds_dv = Mat::<C>::zeros(labels.len(), labels.len());
        dp_dv.entries.iter().for_each(|&(i, k, value)| ds_dv[(i, k)].re = value.re);
        dq_dv.entries.iter().for_each(|&(i, k, value)| ds_dv[(places[i], places[k])].im = value.re);
        Ok(Self { labels, ds_dv, model: None })
    }

    pub(crate) fn labels(&self) -> &[String] {
        &self.labels
    }

    /// Without a model, the angles at the operating point are unknown, and only their steps mean something.
    pub(crate) fn has_model(&self) -> bool {
        self.model.is_some()
    }

    /// Adds `error()` to each entry of ds/dv, in units of what its two ports' own impedances give.
    pub(crate) fn add_errors(&mut self, mut error: impl FnMut() -> C) {
        let Some(PortModel { voltages, impedances, .. }) = &self.model else { return };
        let size = |k: usize| voltages[k].norm() / impedances[(k, k)].norm().sqrt();
        self.ds_dv = Mat::from_fn(voltages.len(), voltages.len(), |i, k| {
            self.ds_dv[(i, k)] + error() * size(i) * size(k) / voltages[k].norm()
        });
    }

    /// The meter of each label, as an index into `meters`.
    fn find_meters(&self, meters: &[Meter]) -> Result<Vec<usize>, EstimationError> {
        let complete = meters.iter().zip(0..).filter(|(meter, _)| meter.series().count() == 3);
        let by_name: FxHashMap<String, usize> =
            complete.map(|(meter, k)| (meter.name.to_lowercase(), k)).collect();
        let find = |label: &String| {
            by_name
                .get(&label.to_lowercase())
                .copied()
                .ok_or_else(|| EstimationError::SensitivityWithoutReadings(label.clone()))
        };
        self.labels.iter().map(find).collect()
    }

    fn ds_dtheta(&self, points: &[OperatingPoint]) -> Mat<C> {
        Mat::from_fn(points.len(), points.len(), |i, k| {
            lemma_entry(self.ds_dv[(i, k)], points[k].volts, if i == k { -points[i].power } else { ZERO })
        })
    }

    /// ds/dθ by the lemma, at the mean of these meters' readings.
    pub(crate) fn ds_dtheta_at(&self, meters: &[Meter]) -> Result<Mat<C>, EstimationError> {
        let points: Vec<_> =
            self.find_meters(meters)?.into_iter().map(|k| OperatingPoint::mean_of(&meters[k])).collect();
        Ok(self.ds_dtheta(&points))
    }

    pub(crate) fn estimate(
        &self,
        readings: &CleanReadings,
        rows: LinearRows,
        options: &RetrieveOptions,
    ) -> Result<LinearEstimates, EstimationError> {
        if !options.taps.series.is_empty() {
            return Err(EstimationError::LinearWithTaps);
        }
        let meters = readings.meters();
        let chosen = self.find_meters(meters)?;
        let points: Vec<OperatingPoint> = match &self.model {
            Some(model) => model.operating_points(),
            None => chosen.iter().map(|&k| OperatingPoint::mean_of(&meters[k])).collect(),
        };
        let is_head = |meter: &Meter| {
            options.is_head(meter)
                || self.model.as_ref().is_some_and(|model| model.heads.contains(&meter.name))
        };

        let ds_dtheta = self.ds_dtheta(&points);
        let noise = noise(meters, &chosen, &points, options);
        let operator = angle_operator(self.ds_dv.as_ref(), ds_dtheta.as_ref(), rows, &noise)?;
        let departures = Departures::new(readings, &chosen, &points, is_head, &self.ds_dv, &ds_dtheta);
        let angles = operator::angle_departures(&operator, &departures.values, &points);

        let explained = (SETTINGS.noise_margin * options.voltage_noise).max(SETTINGS.second_order);
        let unexplained = (departures.misfit.powi(2) - explained.powi(2)).sqrt().max(0.0);
        let from_noise = operator
            .row_iter()
            .map(|row| row.iter().zip(&noise).map(|(x, noise)| (x * noise).powi(2)).sum::<f64>());
        let variances: Vec<f64> =
            from_noise.map(|variance| variance + (super::ANGLE_PER_VOLT * unexplained).powi(2)).collect();

        let mut covered: Vec<bool> = meters.iter().map(is_head).collect();
        chosen.iter().for_each(|&k| covered[k] = true);
        Ok(LinearEstimates {
            estimates: (0..readings.steps())
                .flat_map(|t| self.estimates_at(t, &departures, &angles, &variances))
                .collect(),
            uncovered: meters
                .iter()
                .zip(covered)
                .filter(|(_, covered)| !covered)
                .map(|(meter, _)| meter.name.clone())
                .collect(),
            filled: departures.filled,
            misfit: (unexplained > 0.0).then_some(departures.misfit),
        })
    }

    fn estimates_at(
        &self,
        t: usize,
        departures: &Departures<'_>,
        angles: &Mat<f64>,
        variances: &[f64],
    ) -> Vec<PortEstimate> {
        let ports = 0..self.labels.len();
        let shift =
            |k: usize| angles[(k, t)] + self.model.as_ref().map_or(0.0, |model| model.voltages[k].arg());
        let current =
            |k: usize| (departures.power(k, t) / C::from_polar(departures.volts(k, t), shift(k))).conj();
        let currents: Vec<C> = ports.clone().map(current).collect();

        // The head's own angle moves with the drop across the source.
        let frame = self.model.as_ref().and_then(|model| model.frame.as_ref());
        let head_angle = frame.map_or(0.0, |frame| {
            let drop: C = frame.head_drops.iter().zip(&currents).map(|(drop, current)| drop * current).sum();
            -(departures.head[t] + drop).arg()
        });

        // With no model the sigma is that of a step, which has the errors of two readings.
        let readings = if self.model.is_some() { 1.0 } else { 2.0 };
        let estimate = |k: usize| {
            let origin = frame.map(|frame| frame.no_load_angles[k] + head_angle);
            let estimate = PortEstimate {
                volts: departures.volts(k, t),
                angle: origin.map_or(f64::NAN, |origin| wrapped((origin + shift(k)).to_degrees())),
                shift: shift(k).to_degrees(),
                sigma: (variances[k] * readings).sqrt().to_degrees(),
                ..PortEstimate::NONE
            };
            estimate.with_current(currents[k] * C::cis(origin.unwrap_or(0.0)))
        };
        ports.map(estimate).collect()
    }
}

/// The standard deviations of `[Δp; Δq; Δv]`.
fn noise(
    meters: &[Meter],
    chosen: &[usize],
    points: &[OperatingPoint],
    options: &RetrieveOptions,
) -> Vec<f64> {
    let ports = || chosen.iter().map(|&k| &meters[k]).zip(points);
    let of_power = || {
        ports().map(|(meter, point)| {
            options.power_noise_of(meter) * point.power.norm().max(SETTINGS.least_power)
        })
    };
    let of_volts = ports().map(|(meter, point)| options.voltage_noise_of(meter, false) * point.volts);
    of_power().chain(of_power()).chain(of_volts).collect()
}
