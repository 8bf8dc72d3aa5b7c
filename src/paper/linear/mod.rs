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
//! `Δ` is the departure from the mean of the readings, so one [`form`] serves every time step. It is a dense
//! [`operator`], or the same equations on the [`sparse`] network of a feeder.

mod departures;
mod estimate;
mod form;
mod operator;
mod sparse;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

use departures::MeteredPort;
use faer::Mat;
pub use operator::LinearRows;
pub(crate) use operator::angle_operator;
use rustc_hash::FxHashMap;

use super::ports::{MeanReading, OperatingPoint, PortModel};
use crate::base::error::Result;
use crate::base::error::Undetermined;
use crate::base::linalg::factor_on_one_thread;
use crate::base::linalg::{C, ZERO};
use crate::base::matrix::{Matrix, MatrixKind};
use crate::estimation::EstimationError;
use crate::grid::jacobian::lemma_entry;
use crate::readings::CleanReadings;

/// A series impedance, as a share of each port's own, that makes ports on one bus independent. It is about the root
/// of the rounding, so that neither costs more than seven digits.
const SEPARATING_IMPEDANCE: f64 = 1e-7;

/// ds/dv between meters, from which the lemma gives the angle blocks.
#[derive(Clone, Debug)]
pub struct Sensitivities {
    labels: Vec<String>,
    /// None while it is exactly that of a feeder, whose sparse network then stands for it.
    ds_dv: Option<Mat<C>>,
    model: Option<PortModel>,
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
        let ds_dv = self.feeder.is_none().then(|| self.ds_dv(SEPARATING_IMPEDANCE));
        Ok(Sensitivities { labels: self.labels.clone(), ds_dv, model: Some(self.clone()) })
    }
}

impl Sensitivities {
    /// From dp/dv and dq/dv, in watts and vars injected per volt, labelled by meter.
    ///
    /// # Errors
    /// [`Error::Input`](crate::Error::Input) if the two do not have the same labels.
    pub fn new(dp_dv: &Matrix, dq_dv: &Matrix) -> Result<Self> {
        factor_on_one_thread();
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
        Ok(Self { labels, ds_dv: Some(ds_dv), model: None })
    }

    pub(crate) fn labels(&self) -> &[String] {
        &self.labels
    }

    /// Without a model, the angles at the operating point are unknown, and only their steps mean something.
    pub(crate) fn model(&self) -> Option<&PortModel> {
        self.model.as_ref()
    }

    fn dense_ds_dv(&self) -> Result<Cow<'_, Mat<C>>, EstimationError> {
        if let Some(given) = &self.ds_dv {
            return Ok(Cow::Borrowed(given));
        }
        let model = self.model.as_ref().ok_or(Undetermined::NoPorts)?;
        model.check_size()?;
        Ok(Cow::Owned(model.ds_dv(SEPARATING_IMPEDANCE)))
    }

    /// Adds `error()` to each entry of ds/dv, in units of what its two ports' own impedances give.
    pub(crate) fn add_errors(&mut self, mut error: impl FnMut() -> C) -> Result<(), EstimationError> {
        let Some(model) = &self.model else { return Ok(()) };
        let (exact, voltages) = (self.dense_ds_dv()?, &model.voltages);
        let size = |k: usize| voltages[k].norm() / model.impedances()[(k, k)].norm().sqrt();
        self.ds_dv = Some(Mat::from_fn(voltages.len(), voltages.len(), |i, k| {
            exact[(i, k)] + error() * size(i) * size(k) / voltages[k].norm()
        }));
        Ok(())
    }

    /// The meter of each label, at its own mean.
    fn metered_ports<'a>(
        &self,
        readings: &'a CleanReadings,
        means: &'a [MeanReading],
    ) -> Result<Vec<MeteredPort<'a>>, EstimationError> {
        let complete = readings.meters().iter().zip(0..).filter(|(meter, _)| meter.series().count() == 3);
        let by_name: FxHashMap<String, usize> =
            complete.map(|(meter, index)| (meter.name.to_lowercase(), index)).collect();

        let port = |(k, label): (usize, &String)| {
            let Some(&index) = by_name.get(&label.to_lowercase()) else {
                return Err(EstimationError::SensitivityWithoutReadings(label.clone()));
            };
            let sign = self.model.as_ref().map_or(1.0, |model| model.signs[k]);
            let (meter, mean) = (&readings.meters()[index], &means[index]);
            Ok(MeteredPort { index, meter, mean, sign, point: mean.point.signed(sign) })
        };
        self.labels.iter().enumerate().map(port).collect()
    }

    /// ds/dθ by the lemma, at the mean of the readings.
    pub(crate) fn ds_dtheta_at(
        &self,
        readings: &CleanReadings,
        means: &[MeanReading],
    ) -> Result<Mat<C>, EstimationError> {
        let points: Vec<_> = self.metered_ports(readings, means)?.iter().map(|port| port.point).collect();
        Ok(ds_dtheta(&*self.dense_ds_dv()?, &points))
    }
}

/// By the lemma.
fn ds_dtheta(ds_dv: &Mat<C>, points: &[OperatingPoint]) -> Mat<C> {
    Mat::from_fn(points.len(), points.len(), |i, k| {
        lemma_entry(ds_dv[(i, k)], points[k].volts, if i == k { -points[i].power } else { ZERO })
    })
}
