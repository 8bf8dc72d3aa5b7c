//! How each measurement's residuals lie over the steps of a survey, whatever a few outliers do.

use rayon::prelude::*;

use crate::base::linalg::{ABREAST, SPREAD_PER_MEDIAN, medians, vectorized};
use crate::readings::OUTLIER;

/// All are NaN if it has no residual.
#[derive(Clone, Copy)]
pub(super) struct Scatter {
    pub median: f64,
    /// How far from the median a residual is taken as it is.
    reach: f64,
    /// Of the residuals so clipped.
    pub mean: f64,
    pub spread: f64,
    /// The share of the steps that have one.
    pub share: f64,
}

impl Scatter {
    /// One for each measurement, from the residuals of each step.
    pub fn of_each(steps: &[&[f32]]) -> Vec<Self> {
        let count = steps.first().map_or(0, |residuals| residuals.len());
        let from = |first: usize| {
            let own = first..count.min(first + ABREAST);
            let mut rows = vec![[f32::NAN; ABREAST]; steps.len()];
            for (row, residuals) in rows.iter_mut().zip(steps) {
                row[..own.len()].copy_from_slice(&residuals[own.clone()]);
            }
            let scatters = vectorized(
                #[inline(always)]
                || Self::of_columns(&rows),
            );
            scatters.into_iter().take(own.len())
        };
        (0..count).into_par_iter().step_by(ABREAST).flat_map_iter(from).collect()
    }

    #[inline(always)]
    fn of_columns(rows: &[[f32; ABREAST]]) -> [Self; ABREAST] {
        let (centres, mut distances) = (medians(rows), rows.to_vec());
        for row in &mut distances {
            for (distance, centre) in row.iter_mut().zip(centres) {
                *distance = (*distance - centre).abs();
            }
        }
        let reaches = medians(&distances).map(|own| OUTLIER * SPREAD_PER_MEDIAN * f64::from(own));

        let [mut counts, mut sums, mut squares] = [[0.0; ABREAST]; 3];
        for row in rows {
            for column in 0..ABREAST {
                let (off, reach) = (f64::from(row[column]) - f64::from(centres[column]), reaches[column]);
                let clipped = if off.abs() > reach { reach.copysign(off) } else { off };
                let known = if off.is_nan() { 0.0 } else { clipped };
                counts[column] += f64::from(!off.is_nan());
                sums[column] += known;
                squares[column] += known * known;
            }
        }

        std::array::from_fn(|column| {
            let (median, off) = (f64::from(centres[column]), sums[column] / counts[column]);
            let spread = (squares[column] / counts[column] - off * off).abs().sqrt();
            let share = counts[column] / rows.len() as f64;
            Self { median, reach: reaches[column], mean: median + off, spread, share }
        })
    }

    #[inline(always)]
    pub fn clipped(&self, residual: f64) -> f64 {
        let distance = residual - self.median;
        if distance.abs() > self.reach { self.median + self.reach.copysign(distance) } else { residual }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outlier_counts_only_as_far_as_the_others_reach_and_a_gap_not_at_all() {
        let steps = [9.0, 10.0, f32::NAN, 11.0, 10.0, 1e6].map(|residual| [f32::NAN, residual]);
        let [unread, read] = Scatter::of_each(&steps.each_ref().map(|own| &own[..]))[..] else { panic!() };
        assert!(unread.mean.is_nan() && unread.spread.is_nan() && unread.share == 0.0);

        let reach = OUTLIER * 1.4826;
        assert_eq!((read.median, read.share), (10.0, 5.0 / 6.0));
        assert!((read.mean - (10.0 + reach / 5.0)).abs() < 1e-12);
        assert!((read.spread.powi(2) - ((2.0 + reach * reach) / 5.0 - (reach / 5.0).powi(2))).abs() < 1e-12);
    }
}
