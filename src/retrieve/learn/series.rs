//! Readings in the form that the regression takes, with gaps filled and gross errors screened out.

use faer::Mat;
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::terms::{Load, Terms, rotated};
use crate::error::{Error, Result, some_of};
use crate::linalg::{C, mean, median, product, quantile};
use crate::meters::{Audit, CleanReadings, Forecaster, Meter, Tally, TapLog};

/// A power that its own history speaks against.
pub(super) struct Suspect {
    pub step: usize,
    pub load: usize,
    pub read: C,
    pub forecast: C,
    pub variance: f64,
    /// The logarithm of the odds against it from its history alone.
    pub odds: f64,
    pub rejected: bool,
}

/// Matrices have a row for each step.
pub(super) struct Series {
    /// The step of the readings that each row is; those that lack most powers are left out.
    pub steps: Vec<usize>,
    pub linked: Vec<bool>,
    /// Per unit, as read; NaN for a gap.
    pub read: Mat<f64>,
    /// The same with gaps and outliers replaced by predictions, and where that is.
    pub volts: Mat<f64>,
    pub replaced: Vec<Vec<bool>>,
    /// The sines of the angles.
    pub sines: Mat<f64>,
    /// kVA.
    pub powers: Mat<C>,
    /// `(row, load, variance)` of each power that is a forecast for a gap.
    gaps: Vec<(usize, usize, f64)>,
    pub suspects: Vec<Suspect>,
    pub head: Vec<f64>,
    /// The rows in which no head meter has a reading, so that the other voltages stand in.
    pub headless: Vec<usize>,
    /// Steps from the mean position, for each regulator; empty if it has no log.
    pub taps: Vec<Vec<f64>>,
}

/// The mean per-unit voltage of the head meters, without one that strays from the others. NaN where none
/// reads, or where no two agree on a value that leaps away and back.
fn head_voltages(heads: &[(&Meter, f64)], steps: usize) -> Vec<f64> {
    let each = |t: usize| {
        heads.iter().map(move |(meter, usual)| meter.volts(t) / usual).filter(|v| (0.7..1.3).contains(v))
    };
    let middle: Vec<f64> = (0..steps).map(|t| if heads.is_empty() { 1.0 } else { median(each(t)) }).collect();
    let bound = |gaps: &mut dyn Iterator<Item = f64>, times: f64| {
        (times * quantile(gaps.map(f64::abs), 0.8)).max(3e-3)
    };
    let apart =
        bound(&mut middle.iter().enumerate().flat_map(|(t, middle)| each(t).map(move |v| v - middle)), 12.0);
    let leap = bound(&mut middle.windows(2).map(|pair| pair[1] - pair[0]), 5.0);
    let at = |t: usize| {
        let agreeing = || each(t).filter(|v| (v - middle[t]).abs() <= apart);
        let leaps = t > 0
            && t + 1 < steps
            && [t - 1, t + 1].iter().any(|&beside| (middle[t] - middle[beside]).abs() > leap);
        match agreeing().count() {
            0 => middle[t],
            1 if leaps || each(t).count() > 1 => f64::NAN,
            _ => mean(agreeing()),
        }
    };
    (0..steps).map(at).collect()
}

impl Series {
    pub fn new(terms: &Terms, readings: &CleanReadings, taps: &TapLog, audit: &mut Audit) -> Result<Self> {
        let mut by_name: FxHashMap<String, usize> =
            readings.meters().iter().enumerate().map(|(k, meter)| (meter.name.to_lowercase(), k)).collect();
        let find = |name: &String| by_name.get(&name.to_lowercase()).copied();
        let (gauges, loads): (Vec<_>, Vec<_>) = (
            terms.voltmeters.iter().map(|v| find(&v.name)).collect(),
            terms.loads.iter().map(|l| find(&l.name)).collect(),
        );
        let absent: Vec<&String> = terms
            .loads
            .iter()
            .zip(&loads)
            .filter(|(_, found)| found.is_none_or(|k| readings.meters()[k].kw.is_empty()))
            .map(|(l, _)| &l.name)
            .collect();
        if 2 * absent.len() > loads.len() {
            return Err(Error::input(format!(
                "the readings lack most meters of the learned network: {}",
                some_of(absent)
            )));
        } else if !absent.is_empty() {
            audit
                .note(format!("{} give no power, so they are taken at their learned means", some_of(absent)));
        }
        terms
            .voltmeters
            .iter()
            .map(|v| &v.name)
            .chain(terms.loads.iter().map(|l| &l.name))
            .for_each(|name| _ = by_name.remove(&name.to_lowercase()));
        let mut unknown: Vec<usize> =
            by_name.into_values().filter(|&k| !readings.meters()[k].volts.is_empty()).collect();
        unknown.sort_unstable();
        if !unknown.is_empty() {
            audit.note(format!(
                "not in the learned network, and so left out: {}",
                some_of(unknown.iter().map(|&k| &readings.meters()[k].name))
            ));
        }
        let none = Meter::default();
        let meter = |found: &Option<usize>| found.map_or(&none, |k| &readings.meters()[k]);
        let heads: Vec<_> = terms
            .voltmeters
            .iter()
            .zip(&gauges)
            .filter(|(own, _)| own.head)
            .map(|(own, found)| (meter(found), own.volts))
            .collect();
        let mut head = head_voltages(&heads, readings.steps());
        let unread: Vec<bool> = head
            .iter_mut()
            .map(|h| std::mem::replace(h, if h.is_nan() { 1.0 } else { *h }).is_nan())
            .collect();
        let usable = |t: &usize| {
            (!unread[*t] || gauges.iter().any(|found| !meter(found).volts(*t).is_nan()))
                && 2 * loads.iter().filter(|found| meter(found).power(*t).re.is_nan()).count() <= loads.len()
        };
        let steps: Vec<usize> = (0..readings.steps()).filter(usable).collect();
        let read = Mat::from_fn(steps.len(), gauges.len(), |row, k| {
            meter(&gauges[k]).volts(steps[row]) / terms.voltmeters[k].volts
        });
        let (logs, linked) = (taps.at(readings.timeline())?, readings.timeline().linked());
        let centred = |name: &String| {
            let log = logs.iter().find(|(logged, _)| logged == name).map_or(&[][..], |(_, log)| log);
            let (centre, first) = (mean(log.iter().copied()), log.iter().copied().find(|tap| !tap.is_nan()));
            first.map_or(Vec::new(), |first| {
                steps.iter().map(|&t| if log[t].is_nan() { first } else { log[t] } - centre).collect()
            })
        };
        let mut series = Self {
            linked: (0..steps.len())
                .map(|row| row > 0 && linked[steps[row]] && steps[row - 1] + 1 == steps[row])
                .collect(),
            volts: Mat::from_fn(steps.len(), gauges.len(), |row, k| {
                if (0.5..1.5).contains(&read[(row, k)]) { read[(row, k)] } else { head[steps[row]] }
            }),
            replaced: read
                .col_iter()
                .map(|column| column.iter().map(|v| !(0.5..1.5).contains(v)).collect())
                .collect(),
            sines: Mat::zeros(steps.len(), gauges.len()),
            powers: Mat::from_fn(steps.len(), loads.len(), |row, k| meter(&loads[k]).power(steps[row])),
            gaps: Vec::new(),
            suspects: Vec::new(),
            head: steps.iter().map(|&t| head[t]).collect(),
            headless: (0..steps.len()).filter(|&row| unread[steps[row]]).collect(),
            taps: terms.regulators.iter().map(centred).collect(),
            read,
            steps,
        };
        series.forecast(terms, &loads, &Forecaster::new(readings));
        audit.count(Tally::Filled, series.gaps.len());
        Ok(series)
    }

    fn forecast(&mut self, terms: &Terms, meters: &[Option<usize>], forecaster: &Forecaster<'_>) {
        let steps = &self.steps;
        let found = self.powers.par_col_iter_mut().enumerate().map(|(load, column)| {
            let (mut gaps, mut suspects, own) = (Vec::new(), Vec::new(), &terms.loads[load]);
            for (step, power) in column.iter_mut().enumerate() {
                if power.is_nan() {
                    let forecast = meters[load].and_then(|meter| forecaster.at(meter, steps[step], power.re));
                    let usual = C::new(own.kw, own.kvar);
                    let plain = if power.re.is_nan() || own.kw == 0.0 {
                        (usual, own.spread.powi(2))
                    } else {
                        (usual * power.re / own.kw, (0.2 * power.re).powi(2))
                    };
                    let (value, variance) = forecast.map_or(plain, |(value, covariance)| {
                        (value, covariance.0[0][0] + covariance.0[1][1])
                    });
                    gaps.push((step, load, variance));
                    *power = value;
                } else if let Some(((forecast, covariance), odds)) =
                    meters[load].and_then(|meter| forecaster.surprise(meter, steps[step]))
                {
                    // It starts outside, since one that is let in bends the fit towards itself.
                    let rejected = odds > 0.0;
                    suspects.push(Suspect {
                        step,
                        load,
                        read: *power,
                        forecast,
                        variance: covariance.0[0][0] + covariance.0[1][1],
                        odds,
                        rejected,
                    });
                    *power = if rejected { forecast } else { *power };
                }
            }
            (gaps, suspects)
        });
        let (gaps, suspects): (Vec<_>, Vec<_>) = found.unzip();
        (self.gaps, self.suspects) = (gaps.concat(), suspects.into_iter().flatten().collect());
    }

    pub fn rows(&self) -> usize {
        self.steps.len()
    }

    /// `(row, load, variance)` of every power that is a forecast.
    pub fn forecasts(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        self.gaps
            .iter()
            .copied()
            .chain(self.suspects.iter().filter(|s| s.rejected).map(|s| (s.step, s.load, s.variance)))
    }

    /// A load's current for `power`, against its own no-load voltage, in kVA per unit.
    #[inline]
    pub fn current(&self, load: &Load, row: usize, power: C) -> C {
        let phasor = |&k: &usize| {
            let sine = self.sines[(row, k)];
            C::new((1.0 - sine * sine).sqrt(), sine) * self.volts[(row, k)]
        };
        let u = if load.voltmeters.is_empty() {
            self.head[row].into()
        } else {
            load.voltmeters.iter().map(phasor).sum::<C>() / load.voltmeters.len() as f64
        };
        (power / u).conj()
    }

    pub fn design(&self, terms: &Terms, x: &mut Mat<f64>) {
        x.resize_with(self.rows(), terms.width(), |_, _| 0.0);
        let (base, currents) = x.as_mut().split_at_col_mut(terms.base());
        for (k, column) in base.col_iter_mut().enumerate() {
            let tap =
                |row: usize| if k == 0 { 1.0 } else { self.taps[k - 1].get(row).copied().unwrap_or(0.0) };
            column.iter_mut().enumerate().for_each(|(row, x)| *x = self.head[row] * tap(row));
        }
        currents.par_col_chunks_mut(2).enumerate().for_each(|(k, mut pair)| {
            let turn = C::cis(-terms.loads[k].axis);
            for row in 0..self.rows() {
                C { re: pair[(row, 0)], im: pair[(row, 1)] } =
                    self.current(&terms.loads[k], row, self.powers[(row, k)]) * turn;
            }
        });
    }

    /// `v cos θ`, less the head's voltage so that rounding stays small.
    pub fn targets(&self) -> Mat<f64> {
        Mat::from_fn(self.rows(), self.volts.ncols(), |row, k| {
            self.volts[(row, k)] * (1.0 - self.sines[(row, k)].powi(2)).sqrt() - self.head[row]
        })
    }

    /// Takes the angles that the coefficients give; returns the root mean square of their change.
    pub fn turn(&mut self, terms: &Terms, x: &Mat<f64>, coefficients: &Mat<f64>) -> f64 {
        let rises = product(x, &rotated(terms, coefficients.as_ref()));
        let columns = self.sines.par_col_iter_mut().zip(rises.par_col_iter()).zip(self.volts.par_col_iter());
        let changes = columns.map(|((sines, rises), volts)| {
            let new = rises.iter().zip(volts.iter()).map(|(rise, volts)| (rise / volts).clamp(-0.99, 0.99));
            mean(sines.iter_mut().zip(new).map(|(sine, new)| (new - std::mem::replace(sine, new)).powi(2)))
        });
        mean(changes.collect::<Vec<_>>()).sqrt()
    }

    /// The magnitudes as read less those that `fitted`, their parts in phase, give; NaN for a gap.
    pub fn residuals(&self, mut fitted: Mat<f64>) -> Mat<f64> {
        fitted.par_col_iter_mut().enumerate().for_each(|(k, column)| {
            column.iter_mut().enumerate().for_each(|(row, x)| {
                *x = self.volts[(row, k)] - *x / (1.0 - self.sines[(row, k)].powi(2)).sqrt()
            });
        });
        fitted
    }
}
