//! Angles and their sigmas from a learned network.

use faer::Mat;
use faer::linalg::solvers::SolveLstsq;
use rayon::prelude::*;

use super::series::Series;
use super::terms::rotated;
use super::{Learned, causes};
use crate::error::{Result, some_of};
use crate::linalg::{C, finite, mean, product, quantile, rms};
use crate::meters::{Audit, Cause, CleanReadings, TapSeries};
use crate::retrieve::angles::Values;
use crate::retrieve::{ANGLE_PER_VOLT, Angles, MeterFit};

const MAX_ROUNDS: usize = 40;

/// Takes out of the residuals what the taps explain. New readings have their own mean position and perhaps
/// no log, and the angles do not depend on either.
fn without_taps(learned: &Learned, series: &Series, residuals: Mat<f64>) -> Mat<f64> {
    let (taps, meters) = (learned.terms.base() - 1, &learned.terms.voltmeters);
    if taps == 0 {
        return residuals;
    }
    let effects = Mat::from_fn(meters.len() + taps, taps, |k, tap| match meters.get(k) {
        Some(meter) => learned.coefficients[(1 + tap, k)] / meter.residual,
        None => 0.1 * f64::from(k - meters.len() == tap),
    });
    let seen = Mat::from_fn(effects.nrows(), series.rows(), |k, row| {
        meters.get(k).map_or(0.0, |meter| residuals[(row, k)] / meter.residual)
    });
    residuals
        - product(
            effects.qr().solve_lstsq(seen).transpose(),
            &learned.coefficients.subrows(1, taps).to_owned(),
        )
}

/// Iterates the angles; with `screen`, also the gaps and gross errors. Gives the design and the residuals.
fn settle(learned: &Learned, series: &mut Series, screen: bool) -> (Mat<f64>, Mat<f64>) {
    let (terms, coefficients, mut x) = (&learned.terms, &learned.coefficients, Mat::new());
    let least: Vec<f64> = terms.voltmeters.iter().map(|meter| meter.residual.max(1e-5)).collect();
    let tolerance = (1e-2 * mean(terms.voltmeters.iter().map(|meter| meter.residual))).max(1e-12);
    let mut residuals = Mat::new();
    for round in 1..=MAX_ROUNDS {
        series.design(terms, &mut x);
        let change = series.turn(terms, &x, coefficients);
        if change < 1e-4 || round == MAX_ROUNDS {
            residuals = series.residuals(product(&x, coefficients));
            residuals = if screen { without_taps(learned, series, residuals) } else { residuals };
            if (!screen || series.screen(terms, coefficients, &mut residuals, &least) == 0)
                && change < tolerance
            {
                break;
            }
        }
    }
    (x, residuals)
}

/// The variance that forecast powers add to each voltage, and about as much to each angle.
fn forecast_variances(learned: &Learned, series: &Series) -> Mat<f64> {
    let mut variances = Mat::zeros(learned.terms.voltmeters.len(), series.rows());
    for (row, load, variance) in series.forecasts() {
        let column = variances.col_as_slice_mut(row).iter_mut().enumerate();
        column.for_each(|(k, sum)| {
            *sum += learned.terms.gain(&learned.coefficients, k, load).norm_sqr() * variance
        });
    }
    variances
}

fn angles(
    learned: &Learned,
    readings: &CleanReadings,
    series: &Series,
    (x, residuals): (Mat<f64>, Mat<f64>),
    doubt: f64,
    taps: Vec<TapSeries>,
    audit: Audit,
) -> Result<Angles> {
    let (terms, count, forecasts) =
        (&learned.terms, learned.terms.voltmeters.len(), forecast_variances(learned, series));
    let spread = product(&x, &rotated(terms, learned.whitening.transpose()));
    let mut leverages = vec![0.0; series.rows()];
    spread
        .col_iter()
        .for_each(|column| leverages.iter_mut().zip(column.iter()).for_each(|(sum, x)| *sum += x * x));
    let (load_of, mut row_of) = (terms.load_of_each_voltmeter(), vec![None; readings.steps()]);
    series.steps.iter().enumerate().for_each(|(row, &t)| row_of[t] = Some(row));
    let mut values = vec![Values::NONE; count * readings.steps()];
    values.par_chunks_mut(count).zip(&row_of).filter_map(|(values, row)| Some((values, (*row)?))).for_each(
        |(values, row)| {
            for (k, (values, meter)) in values.iter_mut().zip(&terms.voltmeters).enumerate() {
                let variance = meter.spread.powi(2) * leverages[row]
                    + meter.systematic.powi(2)
                    + forecasts[(k, row)]
                    + doubt * doubt;
                let shift = Some(series.sines[(row, k)])
                    .filter(|sine| sine.abs() < 0.99)
                    .map_or(f64::NAN, |sine| sine.asin().to_degrees());
                *values = Values {
                    volts: series.volts[(row, k)] * meter.volts,
                    shift,
                    sigma: variance.sqrt().to_degrees(),
                    ..Values::NONE
                };
                if let Some((index, load)) = load_of[k]
                    .map(|index| (index, &terms.loads[index]))
                    .filter(|(_, load)| load.name == meter.name)
                {
                    let current: C =
                        series.current(load, row, series.powers[(row, index)]) * 1e3 / meter.volts;
                    *values = values.with_current(if load.reversed { -current } else { current });
                }
            }
        },
    );
    let spread_out = |tap: TapSeries| TapSeries {
        steps: row_of.iter().map(|row| row.map_or(0.0, |row| tap.steps[row])).collect(),
        ..tap
    };
    let mut angles = Angles::new(
        readings,
        learned.meters().map(String::from).collect(),
        values,
        taps.into_iter().map(spread_out).collect(),
        audit,
    )?;
    let fit = |(k, outliers): (usize, usize)| {
        let voltage_residual = finite(rms(series.kept(&residuals, k)));
        MeterFit {
            meter: terms.voltmeters[k].name.clone(),
            voltage_residual,
            outliers,
            ..MeterFit::default()
        }
    };
    angles.fits = series.outliers(terms).into_iter().enumerate().map(fit).collect();
    Ok(angles)
}

/// The angles of the readings that it was learned from.
pub(super) fn to_own(
    learned: &Learned,
    readings: &CleanReadings,
    mut series: Series,
    taps: Vec<TapSeries>,
) -> Result<Angles> {
    let settled = settle(learned, &mut series, false);
    angles(learned, readings, &series, settled, 0.0, taps, learned.audit.clone())
}

pub(super) fn to_new(
    learned: &Learned,
    readings: &CleanReadings,
    mut series: Series,
    mut audit: Audit,
) -> Result<Angles> {
    let (terms, (x, residuals)) = (&learned.terms, settle(learned, &mut series, true));
    let (spread, forecasts) =
        (product(&x, &learned.whitening.transpose().to_owned()), forecast_variances(learned, &series));
    let leverages: Vec<f64> = spread.row_iter().map(|row| row.squared_norm_l2()).collect();
    let expected = |row: usize, k: usize| {
        terms.voltmeters[k].residual.max(1e-6).powi(2) * (1.0 + leverages[row]) + forecasts[(k, row)]
    };
    // Outliers count as what they read, up to a bound, since a change may make a meter nothing but outliers.
    let off = |row: usize, k: usize| residuals[(row, k)] + series.read[(row, k)] - series.volts[(row, k)];
    let ratio = |k: usize| {
        mean((0..series.rows()).map(|row| (off(row, k).powi(2) / expected(row, k)).clamp(0.0, 25.0)))
    };
    let ratios: Vec<f64> = (0..terms.voltmeters.len()).map(ratio).collect();
    let limit = |samples: usize| 1.7 + 6.0 * (2.0 / samples as f64).sqrt() + 12.0 / samples as f64;
    let moved: Vec<usize> = (0..ratios.len()).filter(|&k| ratios[k] > limit(series.rows())).collect();
    let mut doubt = 0.0;
    if !moved.is_empty() || mean(ratios.iter().copied()) > limit(series.rows() * ratios.len().min(10)) {
        let size = quantile(
            (0..ratios.len()).map(|k| quantile((0..series.rows()).map(|row| off(row, k).abs()), 0.8)),
            0.9,
        );
        let names: Vec<String> = moved.iter().map(|&k| terms.voltmeters[k].name.clone()).collect();
        let place = if names.is_empty() { String::new() } else { format!(", most at {}", some_of(&names)) };
        let message = format!(
            "the network seems to have changed since it was learned: voltages are off by {:.2} %{place}; sigmas are widened",
            100.0 * size
        );
        audit.find(
            Cause::NetworkChanged,
            names,
            message,
            "learn it again from readings taken since the change",
        );
        doubt = 0.5 * ANGLE_PER_VOLT * size;
    }
    causes::count_outliers(terms, &series, &mut audit);
    angles(learned, readings, &series, (x, residuals), doubt, Vec::new(), audit)
}
