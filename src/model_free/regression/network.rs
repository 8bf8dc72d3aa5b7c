//! Angles and their sigmas from a network that has been learned.
//!
//! ```text
//! sin θ = Im(G I) / v, repeated since I depends on θ
//! var θ = that from the errors of G + systematic² + sum over forecast powers of |G|² var s
//! ```

use std::ops::Range;

use faer::Mat;
use faer::linalg::solvers::SolveLstsq;
use rayon::prelude::*;

use super::algebra::add_product;
use super::hosts::Host;
use super::samples::LARGEST_SINE;
use super::shared_noise::acquit_powers;
use super::{Dense, Reference, Regressors, Samples, Screen, Structure};
use crate::base::linalg::{C, mean, product, rms, vectorized};
use crate::estimation::PortEstimate;

/// When the angles have settled. Changes are the root mean square of those of `sin θ`, and spreads are per unit.
struct Settings {
    /// Each round gains a digit or more.
    max_rounds: usize,
    /// Readings are screened once the change is under this, a tenth of a usual meter's noise.
    screening_change: f64,
    /// A change under this share of the residuals' spread no longer matters.
    tolerance_per_spread: f64,
    /// Nor does one that is only rounding.
    rounding: f64,
    /// No voltmeter is screened as if it were better than this, which no meter is.
    least_spread: f64,
    /// One over the spread, in steps, of a tap that is fitted to the residuals: about its whole range.
    tap_precision: f64,
}

const SETTINGS: Settings = Settings {
    max_rounds: 40,
    screening_change: 1e-4,
    tolerance_per_spread: 1e-2,
    rounding: 1e-12,
    least_spread: 1e-5,
    tap_precision: 0.1,
};

/// Loads whose gains are found at one time.
const BATCH: usize = 32;

/// Runs of rows that each thread solves before their angles are stored.
const SOLVED_TOGETHER: usize = 4;

#[derive(Clone, Debug)]
pub(crate) struct LearnedNetwork {
    pub regressors: Regressors,
    /// `W`, and then what the source's unbalance and each tap add to it. A column for each voltmeter.
    pub no_load: Mat<f64>,
    /// `G`, unless that is dense.
    pub structure: Structure,
    pub dense: Option<Dense>,
}

impl LearnedNetwork {
    /// As [`Structure::rises`].
    fn rises(&self, design: &Mat<f64>) -> Mat<f64> {
        match &self.dense {
            Some(dense) => dense.rises(design),
            None => self.structure.rises(&self.regressors, design),
        }
    }

    /// Each of some loads with its column of `G`: the rise of every voltmeter for its current, along its axis.
    pub fn gains(&self, loads: &[usize]) -> impl Iterator<Item = (usize, Vec<C>)> {
        let of_batch = |loads: &[usize]| {
            let mut design = Mat::zeros(loads.len(), self.regressors.columns());
            loads
                .iter()
                .enumerate()
                .for_each(|(row, &load)| design[(row, self.regressors.column_of(load))] = 1.0);
            let rises = match &self.dense {
                Some(dense) => dense.rises(&design),
                None => self.structure.metered_rises(&self.regressors, &design),
            };
            let of_row =
                |row: usize| rises.col_iter().map(|own| C::new(own[row], own[loads.len() + row])).collect();
            loads.iter().enumerate().map(|(row, &load)| (load, of_row(row))).collect::<Vec<_>>()
        };
        let batches =
            move |loads: &[usize]| loads.par_chunks(BATCH).flat_map_iter(of_batch).collect::<Vec<_>>();
        loads.chunks(BATCH * rayon::current_num_threads()).flat_map(batches)
    }

    /// Each of some loads with the rise of every voltmeter for one kVA of current in phase with its voltage, and with the
    /// standard deviations of the two parts of that.
    pub fn rises_per_kva<'a>(
        &'a self,
        loads: &'a [usize],
    ) -> impl Iterator<Item = (usize, Vec<C>, Vec<C>)> + 'a {
        let Regressors { voltmeters, loads: all, .. } = &self.regressors;
        let turn = |load: usize| C::from_polar(if all[load].reversed { -1.0 } else { 1.0 }, -all[load].axis);
        let with_structure = |structure| Self {
            structure,
            dense: None,
            no_load: Mat::new(),
            regressors: self.regressors.clone(),
        };
        let errors = Vec::from_iter(self.structure.possible_errors().map(with_structure));

        // Where no errors were kept, an entry is as sure as a regression on that load alone would make it.
        let alone = move |load: usize, part: C| {
            let (column, current) = (self.regressors.column_of(load), turn(load) * part);
            match &self.dense {
                Some(dense) => (dense.whitening.col(column) * current.re
                    + dense.whitening.col(column + 1) * current.im)
                    .norm_l2(),
                None => (current.re / all[load].own_swings[0]).hypot(current.im / all[load].own_swings[1]),
            }
        };

        loads.chunks(BATCH * SOLVED_TOGETHER).flat_map(move |loads| {
            let of_errors: Vec<Vec<_>> = errors.iter().map(|own| own.gains(loads).collect()).collect();
            let of_load = |(place, (load, gains)): (usize, (usize, Vec<C>))| {
                let unsized_sigmas = if of_errors.is_empty() {
                    C::new(alone(load, C::ONE), alone(load, C::I))
                } else {
                    C::ZERO
                };
                let sigmas = |(k, meter): (usize, &super::Voltmeter)| {
                    let own = || of_errors.iter().map(|errors| errors[place].1[k] * turn(load));
                    C::new(rms(own().map(|own| own.re)).max(0.0), rms(own().map(|own| own.im)).max(0.0))
                        + unsized_sigmas * meter.residual
                };
                (
                    load,
                    gains.iter().map(|gain| gain * turn(load)).collect(),
                    voltmeters.iter().enumerate().map(sigmas).collect(),
                )
            };
            Vec::from_iter(self.gains(loads).enumerate().map(of_load))
        })
    }

    /// The rise of each voltmeter for the mean of the load that has no meter.
    pub fn unmetered_rises(&self) -> Vec<C> {
        let loads = self.regressors.columns();
        let unread = Mat::from_fn(1, loads + 2 * self.regressors.supplies.len(), |_, k| {
            if k < loads { 0.0 } else { f64::NAN }
        });
        self.rises(&unread).col_iter().map(|own| C::new(own[0], own[1])).collect()
    }

    /// The part of each voltage that the load with no meter gives, by row and voltmeter.
    pub fn unmetered_part(&self, samples: &Samples) -> Mat<f64> {
        if self.regressors.supplies.is_empty() {
            return Mat::zeros(samples.rows(), self.no_load.ncols());
        }
        let design = samples.design(&self.regressors, 0..samples.rows());
        let part = self.rises(&design) - self.structure.metered_rises(&self.regressors, &design);
        part.subrows(0, samples.rows()).to_owned()
    }

    /// How far the loads move each voltage from its no-load value, root mean square.
    pub fn drops(&self, samples: &Samples) -> Vec<f64> {
        let sources = samples.sources(&self.regressors);
        let drop = |k: usize| rms((samples.volts.col(k) - &sources * self.no_load.col(k)).iter().copied());
        (0..self.no_load.ncols()).map(drop).collect()
    }

    /// For some rows: `sin θ = Im(G I) / v`, the voltages less the magnitudes that it gives, and the sum of the
    /// squares by which the sines change.
    fn solve_rows(&self, samples: &Samples, rows: Range<usize>) -> (Mat<f64>, f64) {
        let design = samples.design(&self.regressors, rows.clone());
        let mut phasors = self.rises(&design);
        add_product(
            phasors.subrows_mut(0, rows.len()),
            design.subcols(0, self.no_load.nrows()),
            self.no_load.as_ref(),
        );

        let mut squares = vec![0.0; rows.len()];
        for k in 0..phasors.ncols() {
            let [volts, before] =
                [&samples.volts, &samples.sines].map(|all| &all.col_as_slice(k)[rows.clone()]);
            let (residuals, sines) = phasors.col_as_slice_mut(k).split_at_mut(rows.len());
            if let Some(unbalance) = &self.regressors.unbalance {
                for (sine, negative) in sines.iter_mut().zip(&samples.unbalance[rows.clone()]) {
                    *sine += (unbalance.turns[k] * (negative + unbalance.steady)).im;
                }
            }
            vectorized(
                #[inline(always)]
                || {
                    for ((residual, sine), volts) in residuals.iter_mut().zip(&mut *sines).zip(volts) {
                        *sine = (*sine / volts).clamp(-LARGEST_SINE, LARGEST_SINE);
                        *residual = volts - *residual / (1.0 - *sine * *sine).sqrt();
                    }
                    for ((sum, now), before) in squares.iter_mut().zip(&*sines).zip(before) {
                        *sum += (now - before).powi(2);
                    }
                },
            );
        }
        (phasors, squares.into_iter().sum())
    }

    /// Sets the angles and the residuals anew; gives the root mean square of the change in `sin θ`.
    pub fn update_angles(&self, samples: &mut Samples, residuals: &mut Mat<f64>) -> f64 {
        residuals.resize_with(samples.rows(), self.no_load.ncols(), |_, _| 0.0);
        let mut squares = 0.0;
        for batch in samples.runs().chunks(SOLVED_TOGETHER * rayon::current_num_threads()) {
            let solved: Vec<_> =
                batch.par_iter().map(|rows| self.solve_rows(samples, rows.clone())).collect();
            solved.iter().for_each(|(_, own_squares)| squares += own_squares);

            let columns = residuals.par_col_iter_mut().zip(samples.sines.par_col_iter_mut());
            columns.enumerate().for_each(|(k, (mut residuals, mut sines))| {
                for (rows, (own, _)) in batch.iter().zip(&solved) {
                    let (own_residuals, own_sines) = own.col(k).split_at_row(rows.len());
                    residuals.as_mut().subrows_mut(rows.start, rows.len()).copy_from(own_residuals);
                    sines.as_mut().subrows_mut(rows.start, rows.len()).copy_from(own_sines);
                }
            });
        }
        (squares / (residuals.nrows() * residuals.ncols()) as f64).sqrt()
    }

    /// Iterates the angles of the samples, and gives the residuals. New ones need a `screen`, which also fills their gaps.
    pub fn predict(&self, samples: &mut Samples, screen: Option<Screen>) -> Mat<f64> {
        let voltmeters = &self.regressors.voltmeters;
        let least_spreads: Vec<f64> =
            voltmeters.iter().map(|meter| meter.residual.max(SETTINGS.least_spread)).collect();
        let usual_spread = mean(voltmeters.iter().map(|meter| meter.residual));
        let tolerance = (SETTINGS.tolerance_per_spread * usual_spread).max(SETTINGS.rounding);
        let reference = Reference { network: self, least_spreads: &least_spreads };

        let (mut residuals, mut source_is_known) = (Mat::new(), self.regressors.unbalance.is_none());
        let mut may_acquit = true;
        for round in 1..=SETTINGS.max_rounds {
            let change = self.update_angles(samples, &mut residuals);
            if !(change < SETTINGS.screening_change || round == SETTINGS.max_rounds) {
                continue;
            }

            let decisions_changed = screen.map_or(0, |screen| {
                if let Some(unbalance) = &self.regressors.unbalance {
                    unbalance.follow_head(self, samples, &mut residuals);
                }
                self.remove_taps(&mut residuals);
                if let Some(unbalance) = &self.regressors.unbalance {
                    unbalance.follow_customers(self, samples, &mut residuals, usual_spread);
                }
                if std::mem::take(&mut may_acquit) && acquit_powers(self, samples, &residuals, &least_spreads)
                {
                    return 1;
                }
                screen(reference, samples, &mut residuals)
            });
            if decisions_changed == 0 && change < tolerance && source_is_known {
                break;
            }
            source_is_known = true;
        }
        residuals
    }

    /// Takes out of the residuals what the taps explain. New readings have their own mean position and perhaps
    /// no log, and the angles do not depend on either.
    fn remove_taps(&self, residuals: &mut Mat<f64>) {
        let voltmeters = &self.regressors.voltmeters;
        let taps = self.regressors.regulators.len();
        if taps == 0 {
            return;
        }

        // A row for each voltmeter, and then one for each tap's prior.
        let effects = self.no_load.subrows(self.regressors.tap_columns().start, taps).to_owned();
        let weighted_effects =
            Mat::from_fn(voltmeters.len() + taps, taps, |k, tap| match voltmeters.get(k) {
                Some(meter) => effects[(tap, k)] / meter.residual,
                None => SETTINGS.tap_precision * f64::from(k - voltmeters.len() == tap),
            });
        let weighted_residuals = Mat::from_fn(weighted_effects.nrows(), residuals.nrows(), |k, row| {
            voltmeters.get(k).map_or(0.0, |meter| residuals[(row, k)] / meter.residual)
        });
        let positions = weighted_effects.qr().solve_lstsq(weighted_residuals);
        *residuals -= product(positions.transpose(), &effects);
    }

    /// For each row of the samples, the variance of a predicted voltage in units of that of the noise.
    pub fn voltage_leverages(&self, samples: &Samples) -> Vec<f64> {
        let of_run = |rows: Range<usize>| match &self.dense {
            Some(dense) => dense.voltage_leverages(&samples.design(&self.regressors, rows)),
            None => vec![self.structure.leverage; rows.len()],
        };
        samples.runs().into_par_iter().flat_map_iter(of_run).collect()
    }

    /// As [`Structure::angle_variances`].
    fn angle_variances(&self, design: &Mat<f64>) -> Mat<f64> {
        let Some(dense) = &self.dense else {
            return self.structure.angle_variances(&self.regressors, design);
        };
        let (leverages, voltmeters) = (dense.angle_leverages(design), &self.regressors.voltmeters);
        Mat::from_fn(leverages.len(), voltmeters.len(), |row, k| {
            voltmeters[k].spread.powi(2) * leverages[row]
        })
    }

    /// By voltmeter and row: the variance that forecast powers add to a voltage, and about as much to an angle.
    pub fn forecast_variances(&self, samples: &Samples) -> Mat<f64> {
        let mut of_loads = vec![Vec::new(); self.regressors.loads.len()];
        samples.filled_powers().for_each(|filled| of_loads[filled.load].push(filled));
        let loads: Vec<usize> = (0..of_loads.len()).filter(|&load| !of_loads[load].is_empty()).collect();

        let mut variances = Mat::zeros(self.regressors.voltmeters.len(), samples.rows());
        for (load, gains) in self.gains(&loads) {
            for filled in &of_loads[load] {
                let sums = variances.col_as_slice_mut(filled.row).iter_mut();
                sums.zip(&gains).for_each(|(sum, gain)| *sum += gain.norm_sqr() * filled.variance);
            }
        }
        variances
    }

    /// An estimate for each of [`Regressors::outputs`] at each of so many time `steps`; none where the samples have no row.
    pub fn estimates(&self, samples: &Samples, steps: usize) -> Vec<PortEstimate> {
        let Regressors { voltmeters, loads, .. } = &self.regressors;
        let mut variances = self.forecast_variances(samples);
        let runs = samples.runs();
        variances.par_col_chunks_mut(runs.first().map_or(1, Range::len)).zip(runs).for_each(
            |(mut own, rows)| {
                own += self.angle_variances(&samples.design(&self.regressors, rows)).transpose();
            },
        );
        let load_of = self.regressors.load_of_each_voltmeter();

        let estimate = |row: usize, k: usize| {
            let (meter, sine) = (&voltmeters[k], samples.sines[(row, k)]);
            let variance = variances[(k, row)] + meter.systematic.powi(2);
            let estimate = PortEstimate {
                volts: samples.volts[(row, k)] * meter.volts,
                shift: if sine.abs() < LARGEST_SINE { sine.asin().to_degrees() } else { f64::NAN },
                sigma: variance.sqrt().to_degrees(),
                ..PortEstimate::NONE
            };

            let Some(load) = load_of[k].filter(|&load| loads[load].name == meter.name) else {
                return estimate;
            };
            let amps = samples.current(&loads[load], row, samples.powers[(row, load)]) * 1e3 / meter.volts;
            estimate.with_current(if loads[load].reversed { -amps } else { amps })
        };

        let guests = Vec::from_iter(self.regressors.guests());
        let of_guest = |row: usize, load: usize, host: Host, of_host: PortEstimate| {
            let PortEstimate { volts, shift, sigma, .. } = of_host;
            let mut estimate = PortEstimate { volts, shift, sigma, ..PortEstimate::NONE };
            estimate.widen(host.apart.to_degrees());
            estimate.with_current(
                (1e3 * samples.powers[(row, load)] / C::from_polar(volts, shift.to_radians())).conj(),
            )
        };

        let outputs = voltmeters.len() + guests.len();
        let mut estimates = vec![PortEstimate::NONE; outputs * steps];
        estimates.par_chunks_mut(outputs).enumerate().for_each(|(t, at_step)| {
            if let Ok(row) = samples.steps.binary_search(&t) {
                let (of_voltmeters, of_guests) = at_step.split_at_mut(voltmeters.len());
                of_voltmeters.iter_mut().enumerate().for_each(|(k, own)| *own = estimate(row, k));
                for (own, &(load, host)) in of_guests.iter_mut().zip(&guests) {
                    *own = of_guest(row, load, host, of_voltmeters[host.voltmeter]);
                }
            }
        });
        estimates
    }
}
