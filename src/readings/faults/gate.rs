//! The one test that a correction must pass: it must predict the readings better, block of time after block of time.
//!
//! A correction *gains* some chi-square at each time step. Were the steps independent, half the total gain `G` would
//! be the logarithm of the odds for it. They are not, so `G` is also held against how it varies between `B` blocks.
//! With `z = G / sd(G)` from the blocks, the tail of Student's t gives about
//!
//! ```text
//! ln odds = (B / 2) ln(1 + z² / (B - 1)) + ln(1 + z)
//! ```
//!
//! and the smaller of the two counts. One bad hour then proves nothing, however many readings it has.
//!
//! Some corrections say what each block gains if they are right, `E`, which is also what it loses if they are wrong.
//! Only the scatter about that then counts against them:
//!
//! ```text
//! ln odds = (B / 2) ln(sum of (G + E)² / E  over  sum of (G - E)² / E)
//! ```

use std::ops::Range;

use crate::base::linalg::quantile;

/// Enough to show how a gain varies, and few enough that each is hours long.
pub(crate) const BLOCKS: usize = 16;

/// The fewest steps that show a lasting fault. Fewer are outliers.
pub(crate) const LEAST_SPAN: usize = 8;

/// The logarithm of the odds, 19 to 1, from which a correction stands. A false one is far worse than none.
pub(crate) const PROOF: f64 = 2.95;

/// With four degrees of freedom, a tenth of the information in normal errors is lost, and no single reading decides.
pub(crate) const FREEDOM: f64 = 4.0;

/// What a residual of so many standard deviations costs, by Student's t in place of chi-square.
pub(crate) fn cost(sigmas: f64) -> f64 {
    (FREEDOM + 1.0) * (sigmas * sigmas / FREEDOM).ln_1p()
}

/// The sum of the [`cost`] of those residuals that are finite. It takes one logarithm for a product of many.
pub(crate) fn total_cost(residuals: impl Iterator<Item = f64>) -> f64 {
    let (mut sum, mut product) = (0.0, 1.0);
    for factor in residuals.map(|sigmas| 1.0 + sigmas * sigmas / FREEDOM).filter(|factor| factor.is_finite())
    {
        if (product * factor).is_infinite() {
            (sum, product) = (sum + f64::ln(product), 1.0);
        }
        product *= factor;
    }
    (FREEDOM + 1.0) * (sum + product.ln())
}

/// So many items cut into at most `blocks` runs of about equal length.
pub(crate) fn blocks_of(items: usize, blocks: usize) -> impl Iterator<Item = Range<usize>> + Clone {
    let blocks = blocks.min(items);
    (0..blocks).map(move |block| block * items / blocks..(block + 1) * items / blocks)
}

/// The sum of each block's values, without those that are NaN.
fn block_sums(values: &[f64]) -> Vec<f64> {
    let of_block = |block: Range<usize>| values[block].iter().filter(|value| !value.is_nan()).sum();
    blocks_of(values.len(), BLOCKS).map(of_block).collect()
}

/// The logarithm of the odds that the readings give for a correction, from its gain at successive steps.
pub(crate) fn log_odds(gains: &[f64]) -> f64 {
    // A few blocks that gain hugely are no argument against the rest, so they count as the upper quartile does.
    let mut sums = block_sums(gains);
    let most = quantile(sums.iter().map(|sum| sum.abs()), 0.75).max(0.0);
    sums.iter_mut().for_each(|sum| *sum = sum.clamp(-most, most));
    let (total, blocks) = (sums.iter().sum::<f64>(), sums.len() as f64);

    let squares: f64 = sums.iter().map(|sum| (sum - total / blocks).powi(2)).sum();
    let ratio = total * total / (blocks * squares);
    let by_blocks = blocks / 2.0 * ratio.ln_1p() + (ratio * (blocks - 1.0)).sqrt().ln_1p();
    (total.abs() / 2.0).min(by_blocks).copysign(total)
}

/// What the readings say for a correction. The odds decide whether it stands, and the gain which of two is better.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Weight {
    pub log_odds: f64,
    pub gain: f64,
}

impl Weight {
    pub const IMPOSSIBLE: Self = Self { log_odds: f64::NEG_INFINITY, gain: f64::NEG_INFINITY };

    /// From its gain at successive steps.
    pub fn of(gains: &[f64]) -> Self {
        Self { log_odds: log_odds(gains), gain: gains.iter().filter(|gain| !gain.is_nan()).sum() }
    }

    /// The same, given what each step is `expected` to gain.
    pub fn beside(gains: &[f64], expected: &[f64]) -> Self {
        let blocks = block_sums(gains).into_iter().zip(block_sums(expected));
        let blocks = Vec::from_iter(blocks.filter(|&(_, expected)| expected > 0.0));
        let scatter = |sign: f64| -> f64 {
            blocks.iter().map(|(gain, expected)| (gain - sign * expected).powi(2) / expected).sum()
        };

        let gain: f64 = blocks.iter().map(|block| block.0).sum();
        let by_blocks = blocks.len() as f64 / 2.0 * (scatter(-1.0) / scatter(1.0)).ln();
        Self { log_odds: (gain.abs() / 2.0).min(by_blocks.abs()).copysign(gain), gain }
    }

    /// From the costs of successive steps without it, and with it.
    pub fn of_costs(before: &[f64], after: &[f64]) -> Self {
        Self::of(&Vec::from_iter(before.iter().zip(after).map(|(before, after)| before - after)))
    }
}

/// The probability that goes with the logarithm of some odds.
pub(crate) fn chance(log_odds: f64) -> f64 {
    (1.0 + (-log_odds).exp()).recip()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::random::Random;

    #[test]
    fn the_total_cost_is_the_sum_of_each_however_large() {
        let residuals = Vec::from_iter((0..900).map(|k| f64::from(k).sin() * 10f64.powi(k % 150 - 3)));
        let sum: f64 = residuals.iter().map(|&own| cost(own)).sum();
        assert!(
            (total_cost(residuals.into_iter().chain([f64::NAN, f64::INFINITY])) / sum - 1.0).abs() < 1e-12
        );
    }

    #[test]
    fn a_steady_gain_counts_in_full_and_one_bad_hour_proves_nothing() {
        assert!((log_odds(&[0.1; 320]) - 16.0).abs() < 1e-9);
        assert!((log_odds(&[-0.1; 320]) + 16.0).abs() < 1e-9);

        let mut gains = [0.0; 320];
        gains[40..44].fill(1e6);
        assert!(log_odds(&gains) < PROOF);
    }

    /// Half of the corrections are right. The errors last for tens of steps, which chi-square alone does not know.
    #[test]
    fn of_corrections_at_99_percent_99_in_100_are_right_though_errors_last() {
        let mut random = Random::new(1, "gate", 0);
        let (mut sure, mut wrong) = ([0; 3], [0; 3]);
        for trial in 0..4000 {
            let (is_right, effect) = (trial % 2 == 0, 0.1 + 0.2 * (trial / 2 % 5) as f64);
            let residuals = random.wander(640, 0.9).into_iter().map(|e| e + effect * f64::from(is_right));
            let gains: Vec<f64> = residuals.map(|r| r * r - (r - effect).powi(2)).collect();

            let beside = Weight::beside(&gains, &[effect * effect; 640]);
            for (k, odds) in [log_odds(&gains), beside.log_odds, beside.gain / 2.0].into_iter().enumerate() {
                sure[k] += usize::from(chance(odds) > 0.99);
                wrong[k] += usize::from(chance(odds) > 0.99 && !is_right);
            }
        }
        assert!((0..2).all(|k| sure[k] > 500 && 100 * wrong[k] <= sure[k]), "{wrong:?} of {sure:?}");
        assert!(100 * wrong[2] > sure[2], "{wrong:?} of {sure:?}");
    }
}
