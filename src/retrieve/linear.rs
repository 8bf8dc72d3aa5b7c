//! The paper's linear program: rebuild ds/dθ from ds/dv by the lemma, and solve
//! `Δs = (ds/dθ) Δθ + (ds/dv) Δv` for the angle steps.
//!
//! The sensitivities are those at the mean of the readings, so one operator serves every step.

use faer::Mat;
use faer::linalg::solvers::DenseSolveCore;

use super::angles::Values;
use super::operator::{LinearRows, angle_operator, turns};
use super::port_model::mean_point;
use super::{ANGLE_PER_VOLT, Angles, PortModel, RetrieveOptions};
use crate::error::{Diagnostic, Error, Result, some_of};
use crate::jacobian::{lemma_entry, real_jacobian};
use crate::linalg::{C, ZERO, mean, quantile, robust_spread, wrapped};
use crate::matrix::{Matrix, MatrixKind};
use crate::meters::{Audit, Cause, CleanReadings, Forecaster, Meter, Readings, Tally};

/// A series impedance, as a share of its own, that makes ports on one bus independent.
const SLACK: f64 = 1e-7;

/// Per unit of voltage that the linear form itself misses on a feeder.
const LINEAR: f64 = 5e-4;

/// ds/dv between meters, from which the lemma gives the angle blocks.
#[derive(Clone, Debug)]
pub struct Sensitivities {
    labels: Vec<String>,
    ds_dv: Mat<C>,
    model: Option<PortModel>,
}

impl PortModel {
    /// Its ds/dv, for the linear method.
    ///
    /// # Errors
    /// [`Error::Undetermined`] if the readings that it was learned from do not determine it.
    pub fn sensitivities(&self) -> Result<Sensitivities> {
        if self.uncertainty.is_some() {
            self.matrix(MatrixKind::DsDv)?;
        }
        Ok(Sensitivities { labels: self.labels.clone(), ds_dv: self.ds_dv(SLACK), model: Some(self.clone()) })
    }
}

impl Sensitivities {
    /// From dp/dv and dq/dv, in watts and vars injected per volt, labelled by meter.
    ///
    /// # Errors
    /// [`Error::Input`] if the two do not have the same labels.
    pub fn new(dp_dv: &Matrix, dq_dv: &Matrix) -> Result<Self> {
        let labels = dp_dv.labels.clone();
        let places: Option<Vec<usize>> = dq_dv
            .labels
            .iter()
            .map(|name| labels.iter().position(|label| label.eq_ignore_ascii_case(name)))
            .collect();
        let fits = |matrix: &Matrix| {
            matrix.entries.iter().all(|&(i, k, x)| i.max(k) < labels.len() && x.is_finite())
        };
        let Some(places) = places.filter(|places| {
            places.len() == labels.len() && !labels.is_empty() && fits(dp_dv) && fits(dq_dv)
        }) else {
            return Err(Error::input("dp/dv and dq/dv must be finite, and between the same meters"));
        };
        let mut ds_dv = Mat::<C>::zeros(labels.len(), labels.len());
        dp_dv.entries.iter().for_each(|&(i, k, x)| ds_dv[(i, k)].re = x.re);
        dq_dv.entries.iter().for_each(|&(i, k, x)| ds_dv[(places[i], places[k])].im = x.re);
        Ok(Self { labels, ds_dv, model: None })
    }

    /// Adds `error()` to each entry of ds/dv, in units of what its two ports' own impedances give.
    pub(crate) fn blur(&mut self, mut error: impl FnMut() -> C) {
        let Some(model) = &self.model else { return };
        let size = |k: usize| model.u[k].norm() / model.z[(k, k)].norm().sqrt();
        self.ds_dv = Mat::from_fn(model.u.len(), model.u.len(), |i, k| {
            self.ds_dv[(i, k)] + error() * size(i) * size(k) / model.u[k].norm()
        });
    }

    /// The meter of each label, as an index into the readings.
    fn meters(&self, readings: &[Meter]) -> Result<Vec<usize>> {
        let by_name: rustc_hash::FxHashMap<_, _> =
            readings.iter().enumerate().map(|(k, meter)| (meter.name.to_lowercase(), k)).collect();
        let find = |label: &String| {
            let found =
                by_name.get(&label.to_lowercase()).copied().filter(|&k| readings[k].series().count() == 3);
            let error = Diagnostic::error(format!(
                "the sensitivities cover `{label}`, for which the readings lack volts, kW or kvar"
            ));
            found.ok_or_else(|| {
                error.advise("`matrix FEEDER --at READINGS` gives them between the meters").into()
            })
        };
        self.labels.iter().map(find).collect()
    }

    fn ds_dtheta(&self, point: &[(f64, C)]) -> Mat<C> {
        Mat::from_fn(point.len(), point.len(), |i, k| {
            lemma_entry(self.ds_dv[(i, k)], point[k].0, if i == k { -point[i].1 } else { ZERO })
        })
    }

    /// dp/dθ and dq/dθ by the lemma, at the mean of the readings.
    ///
    /// # Errors
    /// [`Error::Input`] if the readings lack one of the meters.
    pub fn angle_blocks(&self, readings: &Readings) -> Result<[Matrix; 2]> {
        let point: Vec<_> =
            self.meters(&readings.meters)?.into_iter().map(|k| mean_point(&readings.meters[k])).collect();
        let (block, n) = (self.ds_dtheta(&point), point.len());
        let entries = || (0..n * n).map(|at| (at / n, at % n, block[(at / n, at % n)]));
        Ok([MatrixKind::DpDtheta, MatrixKind::DqDtheta]
            .map(|kind| Matrix::new(kind, self.labels.clone(), entries())))
    }

    /// `[Δp; Δq; Δv]` of the injections at each step, with the head's movement taken out and gaps filled;
    /// and by how much, per unit, the voltages depart from what the powers give.
    fn steps(
        &self,
        (clean, audit): (&CleanReadings, &mut Audit),
        chosen: &[usize],
        point: &[(f64, C)],
        head: &[f64],
        ds_dtheta: &Mat<C>,
    ) -> (Mat<f64>, f64) {
        let (n, forecaster, mut filled) = (chosen.len(), Forecaster::new(clean), 0);
        let inverse = real_jacobian(ds_dtheta.as_ref(), self.ds_dv.as_ref()).partial_piv_lu().inverse();
        let mut steps = Mat::zeros(3 * n, clean.steps());
        for (t, &head) in head.iter().enumerate() {
            for (k, (&index, &(_, usual))) in chosen.iter().zip(point).enumerate() {
                let read = clean.meters()[index].power(t);
                filled += usize::from(read.is_nan());
                let power = if read.is_nan() {
                    forecaster.at(index, t, read.re).map_or(usual / 1e3, |found| found.0)
                } else {
                    read
                };
                C { re: steps[(k, t)], im: steps[(n + k, t)] } = usual - 1e3 * power / (head * head);
            }
        }
        let (predicted, mut departures) = (inverse.subrows(n, n) * steps.subrows(0, 2 * n), Vec::new());
        for (k, (&index, &(usual, _))) in chosen.iter().zip(point).enumerate() {
            let read = |t: usize| clean.meters()[index].volts(t) / head[t] - usual;
            (0..head.len()).for_each(|t| {
                steps[(2 * n + k, t)] = if read(t).is_nan() { predicted[(k, t)] } else { read(t) }
            });
            departures.push(robust_spread((0..head.len()).map(|t| (read(t) - predicted[(k, t)]) / usual)));
        }
        audit.count(Tally::Filled, filled);
        (steps, quantile(departures, 0.75))
    }

    /// Retrieves the angle steps of the meters that it covers, and the angles where it comes from a model.
    /// The source is taken as steady unless the model or [`RetrieveOptions::head`] names its meters.
    ///
    /// # Errors
    /// [`Error::Input`] if the readings lack one of the meters or come with a tap log, and
    /// [`Error::Undetermined`] if the chosen rows are singular.
    pub fn retrieve(
        &self,
        readings: &Readings,
        rows: LinearRows,
        options: &RetrieveOptions,
    ) -> Result<Angles> {
        options.check()?;
        if !options.taps.series.is_empty() {
            return Err(Error::input(
                "the linear method has one set of sensitivities, so it cannot follow a tap log",
            ));
        }
        let (clean, mut audit) = readings.clean();
        options.check_head(clean.meters())?;
        let (chosen, n) = (self.meters(clean.meters())?, self.labels.len());
        let point: Vec<(f64, C)> = match &self.model {
            Some(model) => model.u.iter().map(|u| u.norm()).zip(model.s.iter().copied()).collect(),
            None => chosen.iter().map(|&k| mean_point(&clean.meters()[k])).collect(),
        };
        let is_head = |meter: &Meter| {
            options.is_head(meter)
                || self.model.as_ref().is_some_and(|model| model.heads.contains(&meter.name))
        };
        let heads: Vec<(&Meter, f64)> = clean
            .meters()
            .iter()
            .filter(|meter| is_head(meter))
            .map(|meter| (meter, mean_point(meter).0))
            .collect();
        let head: Vec<f64> = (0..clean.steps())
            .map(|t| mean(heads.iter().map(|(meter, usual)| meter.volts(t) / usual)))
            .map(|h| if h.is_nan() { 1.0 } else { h })
            .collect();
        let others = some_of(
            (0..clean.meters().len())
                .filter(|k| !chosen.contains(k) && !is_head(&clean.meters()[*k]))
                .map(|k| &clean.meters()[k].name),
        );
        let of_power =
            |k: usize| options.power_noise_of(&clean.meters()[chosen[k]]) * point[k].1.norm().max(1.0);
        let of_volts = |k: usize| options.voltage_noise_of(&clean.meters()[chosen[k]], false) * point[k].0;
        let noise: Vec<f64> = (0..2 * n).map(|k| of_power(k % n)).chain((0..n).map(of_volts)).collect();
        if !others.is_empty() {
            audit.note(format!("the sensitivities do not cover {others}, which get no result"));
        }
        let ds_dtheta = self.ds_dtheta(&point);
        let operator = angle_operator(self.ds_dv.as_ref(), ds_dtheta.as_ref(), rows, &noise)?;
        let (steps, departure) = self.steps((&clean, &mut audit), &chosen, &point, &head, &ds_dtheta);
        let excess = (departure.powi(2) - (1.3 * options.voltage_noise).max(LINEAR).powi(2)).sqrt().max(0.0);
        if excess > 0.0 {
            let message = format!(
                "the voltages depart from the sensitivities by {:.2} %; sigmas are widened",
                100.0 * departure
            );
            audit.find(
                Cause::Misfit,
                Vec::new(),
                message,
                "look for unmetered load, moving taps, a wrong model, or a source that needs `--head`",
            );
        }
        let (turns, mut values) = (turns(&operator, &steps, &point), Vec::with_capacity(n * clean.steps()));
        let variances: Vec<f64> = operator
            .row_iter()
            .map(|row| row.iter().zip(&noise).map(|(x, noise)| (x * noise).powi(2)).sum())
            .collect();
        for (t, &head) in head.iter().enumerate() {
            let shift = |k: usize| turns[(k, t)] + self.model.as_ref().map_or(0.0, |model| model.u[k].arg());
            let volts = |k: usize| head * (point[k].0 + steps[(2 * n + k, t)]);
            let current = |k: usize| {
                ((point[k].1 - C::new(steps[(k, t)], steps[(n + k, t)])) * head * head
                    / C::from_polar(volts(k), shift(k)))
                .conj()
            };
            let frame = self.model.as_ref().and_then(|model| model.frame.as_ref());
            let moved = frame
                .map_or(0.0, |(_, drop)| -(head + (0..n).map(|k| drop[k] * current(k)).sum::<C>()).arg());
            values.extend((0..n).map(|k| {
                // A step has the noise of two readings.
                let variance = (variances[k] + (ANGLE_PER_VOLT * excess).powi(2))
                    * if self.model.is_some() { 1.0 } else { 2.0 };
                let origin = frame.map(|(idle, _)| idle[k] + moved);
                let angle = origin.map_or(f64::NAN, |origin| wrapped((origin + shift(k)).to_degrees()));
                let own = Values {
                    volts: volts(k),
                    angle,
                    shift: shift(k).to_degrees(),
                    sigma: variance.sqrt().to_degrees(),
                    ..Values::NONE
                };
                own.with_current(current(k) * C::cis(origin.unwrap_or(0.0)))
            }));
        }
        let mut angles = Angles::new(&clean, self.labels.clone(), values, Vec::new(), audit)?;
        angles.floating = self.model.is_none();
        Ok(angles)
    }
}
