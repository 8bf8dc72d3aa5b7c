//! Readings in the form that the regression takes, with gaps filled and gross errors screened out.

use faer::{Mat, Par};
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::{Load, Terms, Voltmeter};
use crate::error::{Error, Result, some_of};
use crate::linalg::{C, abs, mean, median, quantile, rms, robust_spread};
use crate::meters::{Audit, Forecaster, Meter, Phase, Readings, Tally, TapLog};
use crate::retrieve::RetrieveOptions;

const OUTLIER: f64 = 5.0;

/// A power that its own history speaks against.
struct Suspect {
    step: usize,
    load: usize,
    read: C,
    forecast: C,
    variance: f64,
    /// The logarithm of the odds against it from its history alone.
    odds: f64,
    rejected: bool,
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
    suspects: Vec<Suspect>,
    pub head: Vec<f64>,
    /// The rows in which no head meter has a reading, so that the other voltages stand in.
    headless: Vec<usize>,
    /// Steps from the mean position, for each regulator; empty if it has no log.
    pub taps: Vec<Vec<f64>>,
}

fn load(meter: &Meter, voltmeters: Vec<usize>, noise: f64) -> Load {
    let powers = || (0..meter.kw.len()).map(|t| meter.power(t)).filter(|s| !s.is_nan() && abs(*s) > 0.0);
    let axis = if meter.kvar.is_empty() {
        -0.3f64.atan()
    } else {
        -0.5 * powers().map(|s| s * s / s.norm_sqr()).sum::<C>().arg()
    };
    let across: Vec<f64> = powers().take(4096).map(|s| (s * C::cis(axis)).im / abs(s)).collect();
    let centre = median(across.iter().copied());
    let scatter = |values: &mut dyn Iterator<Item = f64>| quantile(values.map(f64::abs), 0.8) / 1.28;
    let (spread, change) = (
        scatter(&mut across.iter().map(|x| x - centre)),
        scatter(&mut across.windows(2).map(|pair| pair[1] - pair[0])),
    );
    // Noise larger than stated is known by having no memory.
    let only_noise = spread < 1.4 * noise || (spread < 0.04 && across.len() > 200 && change > 1.33 * spread);
    let (fixed, blur) = (meter.kvar.is_empty() || only_noise, (noise.min(change) / spread).powi(2).min(0.5));
    let (kw, kvar) = (mean(meter.kw.iter().copied()), mean(meter.kvar.iter().copied()));
    let spread = rms(meter.kw.iter().map(|x| x - kw));
    Load {
        name: meter.name.clone(),
        voltmeters,
        axis,
        fixed,
        blur,
        reversed: false,
        kw,
        kvar: if kvar.is_nan() { 0.3 * kw } else { kvar },
        spread,
    }
}

impl Terms {
    pub fn new(readings: &Readings, options: &RetrieveOptions, audit: &mut Audit) -> Self {
        let mut terms = Self { regulators: options.taps.series.keys().cloned().collect(), ..Self::default() };
        for parts in readings.meters.chunk_by(|a, b| a.id == b.id) {
            let (first, gauged) =
                (terms.voltmeters.len(), || parts.iter().filter(|part| !part.volts.is_empty()));
            let voltmeter = |part: &Meter| Voltmeter {
                name: part.name.clone(),
                volts: median(part.volts.iter().copied()),
                head: options.is_head(part),
                ..Voltmeter::default()
            };
            terms.voltmeters.extend(gauged().map(voltmeter));
            let by_phase = parts.iter().any(|part| part.phase != Phase::Whole && !part.kw.is_empty());
            for part in parts.iter().filter(|part| {
                part.kw.iter().any(|kw| kw.abs() > 0.0) && !(by_phase && part.phase == Phase::Whole)
            }) {
                let place = part.place().to_lowercase();
                if options.is_head(part)
                    || place == "supply"
                    || ["line.", "transformer."].iter().any(|class| place.starts_with(class))
                {
                    audit.note(format!(
                        "the power of {} flows on to other meters, so it is not a load",
                        part.name
                    ));
                    continue;
                }
                let own = gauged().enumerate().filter(|(_, other)| {
                    part.phase == Phase::Whole || other.phase.index() == part.phase.index()
                });
                terms.loads.push(load(
                    part,
                    own.map(|(k, _)| first + k).collect(),
                    options.power_noise_of(part),
                ));
            }
        }
        terms
    }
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
    pub fn new(terms: &Terms, readings: &Readings, taps: &TapLog, audit: &mut Audit) -> Result<Self> {
        let mut by_name: FxHashMap<String, usize> =
            readings.meters.iter().enumerate().map(|(k, meter)| (meter.name.to_lowercase(), k)).collect();
        let find = |name: &String| by_name.get(&name.to_lowercase()).copied();
        let (gauges, loads): (Vec<_>, Vec<_>) = (
            terms.voltmeters.iter().map(|v| find(&v.name)).collect(),
            terms.loads.iter().map(|l| find(&l.name)).collect(),
        );
        let absent: Vec<&String> = terms
            .loads
            .iter()
            .zip(&loads)
            .filter(|(_, found)| found.is_none_or(|k| readings.meters[k].kw.is_empty()))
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
            by_name.into_values().filter(|&k| !readings.meters[k].volts.is_empty()).collect();
        unknown.sort_unstable();
        if !unknown.is_empty() {
            audit.note(format!(
                "not in the learned network, and so left out: {}",
                some_of(unknown.iter().map(|&k| &readings.meters[k].name))
            ));
        }
        let none = Meter::default();
        let meter = |found: &Option<usize>| found.map_or(&none, |k| &readings.meters[k]);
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
        let (logs, linked) = (taps.at(&readings.timeline)?, readings.timeline.linked());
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
            Some(self.sines[(row, k)])
                .map_or(C::default(), |sine| C::new((1.0 - sine * sine).sqrt(), sine) * self.volts[(row, k)])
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

    /// Decides anew which readings are gross errors, and puts predictions in their place and in the gaps.
    /// `residuals` are against [`Series::volts`], and stay so. Gives how many decisions changed.
    pub fn screen(
        &mut self,
        terms: &Terms,
        coefficients: &Mat<f64>,
        residuals: &mut Mat<f64>,
        least: &[f64],
    ) -> usize {
        let of_read = |series: &Self, residuals: &Mat<f64>, row: usize, k: usize| {
            residuals[(row, k)] + series.read[(row, k)] - series.volts[(row, k)]
        };
        for &row in &self.headless {
            let rise = median((0..least.len()).map(|k| of_read(self, residuals, row, k))).clamp(-0.2, 0.2);
            self.head[row] += if rise.is_nan() { 0.0 } else { rise };
            residuals
                .row_mut(row)
                .iter_mut()
                .filter(|_| !rise.is_nan())
                .for_each(|residual| *residual -= rise);
        }
        let sample = || (0..self.rows()).step_by(1 + self.rows() / 1024);
        let spread = |k: usize| {
            if self.rows() < 30 {
                least[k]
            } else {
                robust_spread(sample().map(|row| of_read(self, residuals, row, k))).max(least[k])
            }
        };
        let (spreads, mut changes): (Vec<f64>, _) =
            ((0..least.len()).into_par_iter().map(spread).collect(), 0);
        let mut suspects = std::mem::take(&mut self.suspects);
        for suspect in &mut suspects {
            let (row, load) = (suspect.step, &terms.loads[suspect.load]);
            let extra = self.current(load, row, suspect.read - suspect.forecast) * C::cis(-load.axis);
            let effect: Vec<f64> =
                (0..spreads.len()).map(|k| (terms.gain(coefficients, k, suspect.load) * extra).re).collect();
            let known = || {
                (0..spreads.len()).filter(|&k| {
                    !self.replaced[k][row]
                        || terms.voltmeters[k].name == load.name && !self.read[(row, k)].is_nan()
                })
            };
            let size: f64 = known().map(|k| (effect[k] / spreads[k]).powi(2)).sum();
            // The share of the excess over the forecast that the voltages confirm.
            let seen = known()
                .map(|k| of_read(self, residuals, row, k) * effect[k] / spreads[k].powi(2))
                .sum::<f64>()
                / size
                + f64::from(!suspect.rejected);
            let rejected = (0.5 - seen) * size + suspect.odds > 0.0;
            if std::mem::replace(&mut suspect.rejected, rejected) != rejected {
                self.powers[(row, suspect.load)] = if rejected { suspect.forecast } else { suspect.read };
                effect
                    .iter()
                    .enumerate()
                    .for_each(|(k, effect)| residuals[(row, k)] += if rejected { *effect } else { -effect });
                changes += 1;
            }
        }
        self.suspects = suspects;
        // A tap moves many voltages at once; only one that stands out from its own step is an error.
        let unrest = |row: usize| {
            quantile((0..spreads.len()).map(|k| (of_read(self, residuals, row, k) / spreads[k]).abs()), 0.75)
                / 1.15
        };
        let mut limits: Vec<Option<f64>> = vec![None; self.rows()];
        let mut verdicts = Vec::new();
        for (k, spread) in spreads.iter().enumerate() {
            for (row, limit) in limits.iter_mut().enumerate() {
                let z = (of_read(self, residuals, row, k) / spread).abs();
                let replace = z.is_nan()
                    || (z > OUTLIER && z > OUTLIER * *limit.get_or_insert_with(|| unrest(row)))
                    || !(0.5..1.5).contains(&self.read[(row, k)]);
                verdicts.extend((replace || self.replaced[k][row]).then_some((row, k, replace)));
            }
        }
        for (row, k, replace) in verdicts {
            let predicted = self.volts[(row, k)] - residuals[(row, k)];
            changes += usize::from(std::mem::replace(&mut self.replaced[k][row], replace) != replace);
            self.volts[(row, k)] = if replace { predicted.clamp(0.3, 3.0) } else { self.read[(row, k)] };
            residuals[(row, k)] = self.volts[(row, k)] - predicted;
        }
        changes
    }

    /// A voltmeter's residuals where it has a reading that is kept, and NaN elsewhere.
    pub fn kept<'a>(&'a self, residuals: &'a Mat<f64>, k: usize) -> impl Iterator<Item = f64> + Clone {
        residuals
            .col_as_slice(k)
            .iter()
            .zip(&self.replaced[k])
            .map(|(&x, &replaced)| if replaced { f64::NAN } else { x })
    }

    /// How many readings of each voltmeter, and of the load of its name, are gross errors.
    pub fn outliers(&self, terms: &Terms) -> Vec<usize> {
        let of_volts = |k: usize| {
            (0..self.rows()).filter(|&row| self.replaced[k][row] && !self.read[(row, k)].is_nan()).count()
        };
        let mut counts: Vec<usize> = (0..terms.voltmeters.len()).map(of_volts).collect();
        self.suspects
            .iter()
            .filter(|s| s.rejected)
            .for_each(|s| counts[terms.loads[s.load].voltmeters.first().copied().unwrap_or(0)] += 1);
        counts
    }
}

/// Coefficients that give `Im(G I)` from the design that gives `Re(G I)`.
pub(super) fn rotated(terms: &Terms, rows: faer::MatRef<'_, f64>) -> Mat<f64> {
    Mat::from_fn(rows.nrows(), rows.ncols(), |i, k| match i.checked_sub(terms.base()) {
        None => 0.0,
        Some(at) if at % 2 == 0 => -rows[(i + 1, k)],
        Some(_) => rows[(i - 1, k)],
    })
}

/// `a b`, on the threads of the current pool.
pub(super) fn product(
    a: impl faer::mat::AsMatRef<T = f64, Rows = usize, Cols = usize>,
    b: &Mat<f64>,
) -> Mat<f64> {
    let mut result = Mat::zeros(a.as_mat_ref().nrows(), b.ncols());
    faer::linalg::matmul::matmul(&mut result, faer::Accum::Replace, a.as_mat_ref(), b, 1.0, Par::rayon(0));
    result
}
