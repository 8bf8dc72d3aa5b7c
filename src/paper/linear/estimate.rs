//! The angles of all time steps by the linear program, and their variances.
//!
//! ```text
//! Δθ = K [Δp; Δq; Δv]
//! var θ = K² var [Δp; Δq; Δv] + that of a learned network + that of what the voltages show to be missing
//! ```

use faer::Mat;

use super::departures::{Departures, MeteredPort, Misfit, head_voltages};
use super::form::{DenseForm, LinearForm};
use super::operator::angle_departures;
use super::sparse::{self, SparseForm};
use super::{LinearRows, Sensitivities};
use crate::base::linalg::{C, finite, rms, wrapped};
use crate::estimation::{EstimationError, PortEstimate, RetrieveOptions};
use crate::exports::Meter;
use crate::paper::ports::{FeederPorts, MeanReading};
use crate::readings::CleanReadings;

pub(crate) struct LinearEstimates {
    /// Time by time, one for each of the sensitivities' meters.
    pub estimates: Vec<PortEstimate>,
    /// The meters that get no result, other than those at the head.
    pub uncovered: Vec<String>,
    pub filled: usize,
    /// By how much, per unit, the voltages depart from the sensitivities, if that is more than noise.
    pub misfit: Option<f64>,
}

/// By port and time step, each in the port's own frame.
struct Solved<'a> {
    departures: Departures<'a>,
    /// Radians from the no-load angle, or without a model from the operating point.
    shifts: Mat<f64>,
    currents: Mat<C>,
}

impl Sensitivities {
    /// `means` has one entry for each meter of the readings.
    pub(crate) fn estimate(
        &self,
        readings: &CleanReadings,
        means: &[MeanReading],
        rows: LinearRows,
        options: &RetrieveOptions,
    ) -> Result<LinearEstimates, EstimationError> {
        if !options.taps.series.is_empty() {
            return Err(EstimationError::LinearWithTaps);
        }
        let mut ports = self.metered_ports(readings, means)?;
        if let Some(model) = &self.model {
            ports.iter_mut().zip(model.operating_points()).for_each(|(port, point)| port.point = point);
        }
        let points: Vec<_> = ports.iter().map(|port| port.point).collect();

        let of_powers = || ports.iter().map(|port| port.power_noise(port.point.power, options));
        let noise: Vec<f64> = of_powers()
            .chain(of_powers())
            .chain(ports.iter().map(|port| port.voltage_noise(options)))
            .collect();

        let plan;
        let form: &dyn LinearForm = match self.model.as_ref().zip(self.feeder()) {
            Some((model, feeder)) if self.ds_dv.is_none() && rows == LinearRows::Weighted => {
                plan = sparse::elimination(feeder)?;
                &SparseForm::new(model, feeder, &plan, &noise)?
            }
            _ => &DenseForm::new(&*self.dense_ds_dv()?, &points, rows, &noise)?,
        };

        let heads: Vec<_> =
            readings.meters().iter().zip(means).filter(|(meter, _)| self.is_head(meter, options)).collect();
        let departures =
            Departures::new(readings, &ports, head_voltages(&heads, readings.steps()), form, options);
        let shifts = angle_departures(form, &departures.values, &points, &departures.offsets);
        let solved = self.solved(shifts, departures);
        let variances = self.variances(form, &solved);

        Ok(LinearEstimates {
            estimates: (0..readings.steps())
                .flat_map(|t| self.estimates_at(t, &solved, &variances))
                .collect(),
            uncovered: self.uncovered(readings, &ports, options),
            filled: solved.departures.filled,
            misfit: solved.departures.misfit.map(|misfit| misfit.departure),
        })
    }

    fn feeder(&self) -> Option<&FeederPorts> {
        self.model.as_ref()?.feeder.as_deref()
    }

    fn is_head(&self, meter: &Meter, options: &RetrieveOptions) -> bool {
        options.is_head(meter) || self.model.as_ref().is_some_and(|model| model.heads.contains(&meter.name))
    }

    fn uncovered(
        &self,
        readings: &CleanReadings,
        ports: &[MeteredPort<'_>],
        options: &RetrieveOptions,
    ) -> Vec<String> {
        let mut covered: Vec<bool> =
            readings.meters().iter().map(|meter| self.is_head(meter, options)).collect();
        ports.iter().for_each(|port| covered[port.index] = true);
        readings
            .meters()
            .iter()
            .zip(covered)
            .filter(|(_, covered)| !covered)
            .map(|(meter, _)| meter.name.clone())
            .collect()
    }

    fn solved<'a>(&self, mut shifts: Mat<f64>, departures: Departures<'a>) -> Solved<'a> {
        let voltages = self.model.iter().flat_map(|model| &model.voltages);
        for ((row, voltage), offset) in shifts.row_iter_mut().zip(voltages).zip(&departures.offsets) {
            // The offset lies along the no-load voltage, so that a part of it is across the loaded one.
            let at_operating_point = voltage.arg() + offset / voltage.norm() * voltage.arg().tan();
            row.iter_mut().for_each(|shift| *shift += at_operating_point);
        }

        let current = |k: usize, t: usize| {
            (departures.power(k, t) / C::from_polar(departures.volts(k, t), shifts[(k, t)])).conj()
        };
        Solved { currents: Mat::from_fn(shifts.nrows(), shifts.ncols(), current), shifts, departures }
    }

    fn variances(&self, form: &dyn LinearForm, solved: &Solved<'_>) -> Mat<f64> {
        let mut variances = form.angle_variances(&solved.departures.variances);
        if let Some(uncertainty) = self.model.as_ref().and_then(|model| model.uncertainty.as_ref()) {
            variances += uncertainty.angle_variances(&solved.currents);
        }

        // What is unexplained is taken to turn the angles as much for each volt of swing as the metered load does.
        if let Some(Misfit { unexplained, swing, .. }) = solved.departures.misfit {
            let shift = rms(solved.shifts.col_iter().flat_map(|column| column.iter().copied()));
            let angle_per_volt = finite(shift / swing).map_or(1.0, |ratio| ratio.max(1.0));
            variances +=
                Mat::full(variances.nrows(), variances.ncols(), (angle_per_volt * unexplained).powi(2));
        }

        // With no model the sigma is that of a step, which has the errors of two readings.
        if self.model.is_some() { variances } else { variances * 2.0 }
    }

    fn estimates_at(&self, t: usize, solved: &Solved<'_>, variances: &Mat<f64>) -> Vec<PortEstimate> {
        let Solved { departures, shifts, currents } = solved;

        // The head's own angle moves with the drop across the source.
        let head_angle = self.feeder().map_or(0.0, |feeder| {
            -(departures.head[t] + feeder.head_drop(currents.col(t).iter().copied())).arg()
        });

        let estimate = |k: usize| {
            let origin = self.feeder().map(|feeder| feeder.no_load_voltages[k].arg() + head_angle);
            let estimate = PortEstimate {
                volts: departures.volts(k, t),
                angle: origin.map_or(f64::NAN, |origin| wrapped((origin + shifts[(k, t)]).to_degrees())),
                shift: shifts[(k, t)].to_degrees(),
                sigma: variances[(k, t)].sqrt().to_degrees(),
                ..PortEstimate::NONE
            };
            estimate.with_current(currents[(k, t)] * C::cis(origin.unwrap_or(0.0)))
        };
        (0..self.labels.len()).map(estimate).collect()
    }
}
