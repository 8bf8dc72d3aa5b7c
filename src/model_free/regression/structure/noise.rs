//! What the residuals say of the noise: each meter's own, and that which many share.
//!
//! The head's error, the powers' errors and load with no meter move many voltages at once. Such noise lies along a
//! few shapes `q` in the span of the smooth patterns. With `D` the meters' own variances, residuals are weighted by
//!
//! ```text
//! D⁻¹ - sum over shapes of discount q q'
//! ```
//!
//! Noise that lasts would pass for the effect of the loads' daily curve. Along a shape where it does, only the
//! changes from step to step are fitted. Where unmetered load follows that curve, this is so along every shape,
//! since the fit takes up much of what lasts, and the residuals then do not show it.
//!
//! Noise that does not last may be far larger at some steps than at others, as that of sampled volts is. Along its
//! shapes those steps then count for less.

use faer::Mat;

use super::Structure;
use crate::base::linalg::{mean, median, product};
use crate::model_free::regression::Samples;
use crate::model_free::regression::algebra::principal_axes;
use crate::readings::faults::gate::FREEDOM;

/// A change is a value less this share of the one before. It keeps a little of what lasts for hours.
pub(super) const MEMORY: f64 = 0.9;

struct Settings {
    /// A meter's spread is drawn towards the usual one, as by this many readings.
    prior_readings: f64,
    /// None is taken as under this share of the usual one. The head's would otherwise bend every pattern to itself.
    least_share: f64,
    /// Nor is any shape taken to have under this share of the meters' own variance. The mean of the head's meters has
    /// none, since it is the head's voltage.
    least_variance: f64,
    /// Noise lasts if its correlation from step to step is over this.
    lasting_correlation: f64,
    /// And over so many standard deviations of a chance correlation.
    significance: f64,
    /// The correlation of loads from step to step, by which a weaker one of the noise counts.
    load_correlation: f64,
    /// A shape with this discount has twice the meters' own noise, or more.
    strong_discount: f64,
    /// Steps count unevenly if such noise, for its load, varies in size this many times as much as by chance.
    uneven_scatter: f64,
    /// No more of that noise is put down to the load, so that an idle step cannot outweigh the rest.
    most_load_share: f64,
}

const SETTINGS: Settings = Settings {
    prior_readings: 20.0,
    least_share: 0.5,
    least_variance: 0.3,
    lasting_correlation: 0.25,
    significance: 3.0,
    load_correlation: 0.7,
    strong_discount: 0.5,
    uneven_scatter: 1.5,
    most_load_share: 0.85,
};

/// For residuals over `W`, by place.
pub(super) struct Noise {
    /// `D⁻¹`
    pub weights: Vec<f64>,
    /// A column for each `q`.
    pub shapes: Mat<f64>,
    pub discounts: Vec<f64>,
    /// For each shape, one over the variance of its changes; zero if its noise does not last.
    pub change_weights: Vec<f64>,
    /// For each shape, its weight where the steps count unevenly, and else zero.
    pub uneven_weights: Vec<f64>,
    /// The root of what each row then counts for. It is empty if all count alike.
    pub row_scales: Vec<f64>,
}

impl Noise {
    /// With nothing shared.
    pub fn independent(structure: &Structure, spreads: &[f64], rows: usize) -> Self {
        let variances = structure.noise_by_place(spreads);
        let (usual, own_share) =
            (median(variances.iter().copied()), rows as f64 / (rows as f64 + SETTINGS.prior_readings));
        let weight = |variance: &f64| {
            (own_share * variance + (1.0 - own_share) * usual)
                .max(SETTINGS.least_share.powi(2) * usual)
                .recip()
        };
        Self {
            weights: variances.iter().map(weight).collect(),
            shapes: Mat::zeros(variances.len(), 0),
            discounts: Vec::new(),
            change_weights: Vec::new(),
            uneven_weights: Vec::new(),
            row_scales: Vec::new(),
        }
    }

    pub fn measured(structure: &Structure, spreads: &[f64], residuals: &Mat<f64>, samples: &Samples) -> Self {
        let (rows, linked) = (residuals.nrows(), &samples.linked);
        let mut noise = Self::independent(structure, spreads, rows);

        let (smooth, root) = (&structure.blocks[0].smooth, |place: usize| noise.weights[place].sqrt());
        let (places, count) = (smooth.nrows(), smooth.ncols());
        let basis =
            Mat::from_fn(places, count, |place, k| smooth[(place, k)] * root(place)).qr().compute_thin_Q();
        let weighted = Mat::from_fn(count, places, |k, place| basis[(place, k)] * root(place));
        let scores = product(residuals, &structure.by_voltmeter(&weighted, -1).transpose().to_owned());

        let (squares, axes) = principal_axes(&scores);
        let series = product(&scores, &axes);
        noise.shapes = product(weighted.transpose(), &axes);

        // Among few meters the unmetered loads are few too, and the head shows each of them.
        let must_last = count < places && structure.unmetered.iter().any(|own| own.has_daily_curve);
        let of_shape = |(k, square): (usize, &f64)| {
            weigh(square / rows as f64, series.col_as_slice(k), linked, count, must_last)
        };
        (noise.discounts, noise.change_weights) = squares.iter().enumerate().map(of_shape).unzip();
        noise.weigh_rows(&series, samples);
        noise
    }

    /// From the `series` along each shape.
    fn weigh_rows(&mut self, series: &Mat<f64>, samples: &Samples) {
        let is_strong =
            |&k: &usize| self.change_weights[k] == 0.0 && self.discounts[k] > SETTINGS.strong_discount;
        let strong = Vec::from_iter((0..self.discounts.len()).filter(is_strong));
        let variances =
            Vec::from_iter(strong.iter().map(|&k| mean(series.col(k).iter().map(|own| own * own))));
        let size = |row: usize| {
            mean(strong.iter().zip(&variances).map(|(&k, variance)| series[(row, k)].powi(2) / variance))
        };
        let sizes = Vec::from_iter((0..series.nrows()).map(size));

        // Each row's noise is expected from its load, and beyond that follows Student's distribution.
        let loads = Vec::from_iter(
            samples.powers.row_iter().map(|row| row.iter().map(|power| power.re.powi(2)).sum::<f64>()),
        );
        let usual = mean(loads.iter().copied());
        let levels = || loads.iter().map(|load| load / usual - 1.0);
        let slope = mean(levels().zip(&sizes).map(|(level, size)| level * size))
            / mean(levels().map(|level| level * level));
        let share = if slope > 0.0 { slope.min(SETTINGS.most_load_share) } else { 0.0 };
        let expected = Vec::from_iter(levels().map(|level| 1.0 + share * level.max(-1.0)));

        // The noise of the powers grows with the load too, but it is normal. Its sizes are then chi-square over its
        // degrees of freedom.
        let count = strong.len() as f64;
        let scatter =
            mean(sizes.iter().zip(&expected).map(|(size, expected)| (size / expected - 1.0).powi(2)));
        let is_uneven = scatter > SETTINGS.uneven_scatter * 2.0 / count;
        if !is_uneven {
            return;
        }

        let weight = |(expected, size): (&f64, &f64)| (FREEDOM + count) / (FREEDOM * expected + count * size);
        let weights = Vec::from_iter(expected.iter().zip(&sizes).map(weight));

        // They are scaled so that the normal matrix gives the variance of what is fitted with them.
        let scale = mean(weights.iter().copied())
            / mean(weights.iter().zip(&sizes).map(|(weight, size)| weight * weight * size));
        self.row_scales = weights.iter().map(|weight| (scale * weight).sqrt()).collect();
        self.uneven_weights = vec![0.0; self.discounts.len()];
        for k in strong {
            self.uneven_weights[k] = 1.0 - std::mem::replace(&mut self.discounts[k], 1.0);
        }
    }

    pub fn lasts(&self) -> bool {
        self.change_weights.iter().any(|&weight| weight > 0.0)
    }
}

/// The discount and the weight of changes for one of so many `shapes`.
fn weigh(variance: f64, series: &[f64], linked: &[bool], shapes: usize, must_last: bool) -> (f64, f64) {
    let rows = series.len() as f64;
    let pairs = || series.windows(2).zip(&linked[1..]).filter(|(_, linked)| **linked).map(|(pair, _)| pair);
    let correlation = (mean(pairs().map(|pair| pair[0] * pair[1])) / variance).clamp(0.0, 1.0);

    let limit = SETTINGS.lasting_correlation.max(SETTINGS.significance / rows.sqrt());
    if (must_last || correlation > limit) && 2 * pairs().count() > series.len() {
        let changes = mean(pairs().map(|pair| (pair[1] - MEMORY * pair[0]).powi(2)));
        return (1.0, changes.max(SETTINGS.least_variance).recip());
    }

    // Chance alone spreads the roots of the variances this far about one, by Marchenko and Pastur's law.
    if (variance.sqrt() - 1.0).abs() <= (shapes as f64 / rows).sqrt() {
        return (0.0, 0.0);
    }
    let joint = if correlation.is_nan() { 0.0 } else { correlation * SETTINGS.load_correlation };
    (1.0 - (1.0 - joint) / (1.0 + joint) / variance.max(SETTINGS.least_variance), 0.0)
}
