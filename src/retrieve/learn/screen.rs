//! Gross errors among the readings: which they are, and what stands in for them.

use faer::Mat;
use rayon::prelude::*;

use super::series::Series;
use super::terms::Terms;
use crate::linalg::{C, median, quantile, robust_spread};

const OUTLIER: f64 = 5.0;

impl Series {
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
