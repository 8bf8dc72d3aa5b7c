//! A straight line with errors that last: `y = offset + slope x + e`, where `e` is first-order autoregressive.
//!
//! With correlations `a` and `b` to the nearest known errors `e₋` and `e₊` on either side of a step,
//!
//! ```text
//! mean e = (a (1 - b²) e₋ + b (1 - a²) e₊) / (1 - a²b²),     var e = spread² (1 - a²) (1 - b²) / (1 - a²b²)
//! ```

use std::ops::RangeInclusive;

use crate::base::linalg::{mean, median, quantile, rms, robust_spread};

/// How a trend is fitted without its gross errors.
struct Settings {
    /// Fewer readings do not give its four numbers.
    least_readings: usize,
    /// About this many steps are fitted on, which fixes each number to a few per cent.
    sampled_steps: usize,
    /// The share of the readings that is taken to be sound in any case.
    sound_share: f64,
    /// A reading is kept within this many times the distance from the median that those have: 3.8 sigma.
    value_reach: f64,
    /// A change from step to step counts towards the correlation within this many sigma.
    change_reach: f64,
    /// A neighbour further than this many sigma from the line is passed over.
    neighbour_reach: f64,
    /// Steps that are searched for a neighbour. Beyond them little correlation is left.
    neighbour_steps: usize,
    /// A cap on the correlation, so that no forecast counts as exact.
    most_correlation: f64,
}

const SETTINGS: Settings = Settings {
    least_readings: 12,
    sampled_steps: 512,
    sound_share: 0.8,
    value_reach: 3.0,
    change_reach: 4.0,
    neighbour_reach: 3.5,
    neighbour_steps: 4,
    most_correlation: 0.95,
};

pub(super) struct Trend {
    pub y: Vec<f64>,
    pub offset: f64,
    pub slope: f64,
    /// The standard deviation of `e`, and its correlation from one step to the next.
    pub spread: f64,
    correlation: f64,
}

/// A mean with its variance.
#[derive(Clone, Copy)]
pub(super) struct Normal {
    pub mean: f64,
    pub variance: f64,
}

/// Zero where the divisor is only rounding.
fn ratio(a: f64, b: f64) -> f64 {
    if b > 1e-24 { a / b } else { 0.0 }
}

fn plausible_range(values: &[f64], sample: &[usize]) -> RangeInclusive<f64> {
    let centre = median(sample.iter().map(|&t| values[t]));
    let distances = sample.iter().map(|&t| (values[t] - centre).abs());
    let reach = SETTINGS.value_reach * quantile(distances, SETTINGS.sound_share);
    centre - reach..=centre + reach
}

impl Trend {
    pub fn fit(x: &[f64], y: Vec<f64>) -> Option<Self> {
        let known = (0..y.len().min(x.len())).filter(|&t| (x[t] + y[t]).is_finite());
        let mut sample: Vec<usize> = known.step_by(1 + y.len() / SETTINGS.sampled_steps).collect();
        if sample.len() < SETTINGS.least_readings {
            return None;
        }
        let (x_range, y_range) = (plausible_range(x, &sample), plausible_range(&y, &sample));
        sample.retain(|&t| x_range.contains(&x[t]) && y_range.contains(&y[t]));
        let kept = || sample.iter().copied();

        let (x_mean, y_mean) = (mean(kept().map(|t| x[t])), mean(kept().map(|t| y[t])));
        let covariance = mean(kept().map(|t| (x[t] - x_mean) * (y[t] - y_mean)));
        let slope = ratio(covariance, mean(kept().map(|t| (x[t] - x_mean).powi(2))));
        let error = |t: usize| y[t] - y_mean - slope * (x[t] - x_mean);
        let spread = rms(kept().map(error));

        // The variance of a change is 2 spread² (1 - correlation).
        let changes = kept().filter(|&t| t > 0).map(|t| error(t) - error(t - 1));
        let reach = SETTINGS.change_reach * robust_spread(changes.clone());
        let correlation =
            1.0 - 0.5 * ratio(rms(changes.filter(|change| change.abs() <= reach)), spread).powi(2);
        let correlation = if correlation > 0.0 { correlation.min(SETTINGS.most_correlation) } else { 0.0 };

        spread.is_finite().then_some(Self { y, offset: y_mean - slope * x_mean, slope, spread, correlation })
    }

    /// `y` at step `t`, without its own value there.
    #[inline]
    pub fn at(&self, x: &[f64], t: usize, linked: &[bool]) -> Normal {
        let error = self.error_at(x, t, linked);
        Normal { mean: self.offset + self.slope * x[t] + error.mean, ..error }
    }

    /// The nearest plausible `e` on one side of a step, after its correlation; zeros if there is none. `step_at`
    /// gives the step at a distance, unless a gap comes first.
    #[inline(always)]
    fn nearest(&self, x: &[f64], step_at: impl Fn(usize) -> Option<usize>) -> (f64, f64) {
        let mut correlation = 1.0;
        for at in (1..=SETTINGS.neighbour_steps).map_while(step_at) {
            correlation *= self.correlation;
            let error = self.y[at] - self.offset - self.slope * x[at];
            if error.abs() <= SETTINGS.neighbour_reach * self.spread {
                return (correlation, error);
            }
        }
        (0.0, 0.0)
    }

    /// `e` at step `t`, given its nearest plausible values on either side.
    #[inline]
    pub fn error_at(&self, x: &[f64], t: usize, linked: &[bool]) -> Normal {
        let (a, before) = self.nearest(x, |distance| t.checked_sub(distance).filter(|at| linked[at + 1]));
        let (b, after) =
            self.nearest(x, |distance| Some(t + distance).filter(|&at| linked.get(at) == Some(&true)));

        let joint = 1.0 - (a * b).powi(2);
        Normal {
            mean: (a * (1.0 - b * b) * before + b * (1.0 - a * a) * after) / joint,
            variance: self.spread.powi(2) * (1.0 - a * a) * (1.0 - b * b) / joint,
        }
    }
}
