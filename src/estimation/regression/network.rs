//! Angles and their sigmas from coefficients that have been learned.
//!
//! ```text
//! sin θ = Im(G I) / v, repeated since I depends on θ
//! var θ = spread² |whitening x̃|² + systematic² + sum over forecast powers of |G|² var s
//! ```
//!
//! `x̃` is the row of the design with every current turned by a quarter, at which the regression predicts `Im(G I)`.

use faer::Mat;
use faer::linalg::solvers::SolveLstsq;
use rayon::prelude::*;

use super::fit::{Reference, Screen};
use super::samples::LARGEST_SINE;
use super::{Regressors, Samples};
use crate::estimation::PortEstimate;
use crate::linalg::{mean, product};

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

#[derive(Clone, Debug)]
pub(crate) struct LearnedNetwork {
    pub regressors: Regressors,
    /// A column for each voltmeter.
    pub coefficients: Mat<f64>,
    /// Lower triangular. A prediction at the design row `x` has the variance `spread² |whitening x|²`.
    pub whitening: Mat<f64>,
}

/// The design and the residuals of some samples, once their angles have settled.
pub(crate) struct Prediction {
    pub design: Mat<f64>,
    pub residuals: Mat<f64>,
}

/// The sum of squares of each row.
fn row_squares(matrix: &Mat<f64>) -> Vec<f64> {
    let mut sums = vec![0.0; matrix.nrows()];
    for column in matrix.col_iter() {
        sums.iter_mut().zip(column.iter()).for_each(|(sum, x)| *sum += x * x);
    }
    sums
}

impl LearnedNetwork {
    /// Iterates the angles of the samples. New ones need a `screen`, which also fills their gaps.
    pub fn predict(&self, samples: &mut Samples, screen: Option<Screen>) -> Prediction {
        let voltmeters = &self.regressors.voltmeters;
        let least_spreads: Vec<f64> =
            voltmeters.iter().map(|meter| meter.residual.max(SETTINGS.least_spread)).collect();
        let usual_spread = mean(voltmeters.iter().map(|meter| meter.residual));
        let tolerance = (SETTINGS.tolerance_per_spread * usual_spread).max(SETTINGS.rounding);
        let Self { regressors, coefficients, whitening } = self;
        let reference = Reference { regressors, coefficients, whitening, least_spreads: &least_spreads };

        let (mut design, mut residuals) = (Mat::new(), Mat::new());
        for round in 1..=SETTINGS.max_rounds {
            samples.write_design(&self.regressors, &mut design);
            let change = samples.update_angles(&self.regressors, &design, &self.coefficients);
            if !(change < SETTINGS.screening_change || round == SETTINGS.max_rounds) {
                continue;
            }

            residuals = samples.residuals(&design, &self.coefficients);
            let decisions_changed = screen.map_or(0, |screen| {
                self.remove_taps(&mut residuals);
                screen(reference, samples, &mut residuals)
            });
            if decisions_changed == 0 && change < tolerance {
                break;
            }
        }
        Prediction { design, residuals }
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
        let effects = self.coefficients.subrows(1, taps).to_owned();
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

    /// For each row of a design, the variance of the predicted voltage in units of that of the noise.
    pub fn voltage_leverages(&self, design: &Mat<f64>) -> Vec<f64> {
        row_squares(&product(design, &self.whitening.transpose().to_owned()))
    }

    /// The same for the angle.
    fn angle_leverages(&self, design: &Mat<f64>) -> Vec<f64> {
        row_squares(&product(design, &self.regressors.quadrature(self.whitening.transpose())))
    }

    /// By voltmeter and row: the variance that forecast powers add to a voltage, and about as much to an angle.
    pub fn forecast_variances(&self, samples: &Samples) -> Mat<f64> {
        let mut variances = Mat::zeros(self.regressors.voltmeters.len(), samples.rows());
        for filled in samples.filled_powers() {
            for (k, sum) in variances.col_as_slice_mut(filled.row).iter_mut().enumerate() {
                *sum += self.regressors.gain(&self.coefficients, k, filled.load).norm_sqr() * filled.variance;
            }
        }
        variances
    }

    /// An estimate for each voltmeter at each of so many time `steps`; none where the samples have no row.
    /// `systematic` is a further uncertainty of every angle, in radians.
    pub fn estimates(
        &self,
        samples: &Samples,
        design: &Mat<f64>,
        systematic: f64,
        steps: usize,
    ) -> Vec<PortEstimate> {
        let Regressors { voltmeters, loads, .. } = &self.regressors;
        let leverages = self.angle_leverages(design);
        let forecast_variances = self.forecast_variances(samples);
        let load_of = self.regressors.load_of_each_voltmeter();

        let estimate = |row: usize, k: usize| {
            let (meter, sine) = (&voltmeters[k], samples.sines[(row, k)]);
            let variance = meter.spread.powi(2) * leverages[row]
                + meter.systematic.powi(2)
                + forecast_variances[(k, row)]
                + systematic * systematic;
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

        let mut estimates = vec![PortEstimate::NONE; voltmeters.len() * steps];
        estimates.par_chunks_mut(voltmeters.len()).enumerate().for_each(|(t, at_step)| {
            if let Ok(row) = samples.steps.binary_search(&t) {
                at_step.iter_mut().enumerate().for_each(|(k, own)| *own = estimate(row, k));
            }
        });
        estimates
    }
}
