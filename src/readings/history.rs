//! Whether to reject a power reading because it is far from the meter's own history.
//!
//! That depends on the set of readings. Where loads are smooth, most such surprises are errors. In households, most
//! are real, as when a kettle is switched on. The voltages show whether a large surprise was real. From those cases
//! this file estimates how far to trust history, and that trust is then used for the small ones too.
//!
//! With `h` and `v` the logarithms of the odds that history and the voltages give against a reading, it is wrong with
//! the odds `exp(h + offset + v)`. The offset is the one of the greatest likelihood,
//!
//! ```text
//! sum over surprises of  ln(1 + exp(h + offset + v)) - ln(1 + exp(h + offset))
//! ```

use super::OUTLIER;

/// The logarithm of the odds that the voltages give at the size of an outlier. That rejects any power.
const DECISIVE: f64 = OUTLIER * OUTLIER / 2.0;

/// Offsets from zero down to this are tried, where history no longer decides anything.
const LOWEST_OFFSET: i32 = -20;

/// The gain in the logarithm of the likelihood, over there being no errors at all, that history must earn:
/// odds of 3,000 to 1, as chance has many offsets to try.
const LEAST_GAIN: f64 = 8.0;

/// The logarithms of the odds against one surprising power.
#[derive(Clone, Copy)]
pub(crate) struct Witnesses {
    pub history: f64,
    pub voltages: f64,
}

/// The offset on the odds from history.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct HistoryTrust(f64);

/// `ln(1 + exp(x))` without overflow.
fn soft_plus(x: f64) -> f64 {
    x.max(0.0) + (-x.abs()).exp().ln_1p()
}

impl HistoryTrust {
    /// Only the voltages can reject a power, and history need not be asked.
    pub const NONE: Self = Self(f64::NEG_INFINITY);

    /// History is asked, and decides nothing.
    pub const SLIGHT: Self = Self(LOWEST_OFFSET as f64);

    pub fn estimate(surprises: &[Witnesses]) -> Self {
        let likelihood = |offset: f64| {
            // Capped, so that the sum keeps its digits.
            let of_one = |&Witnesses { history, voltages }| {
                soft_plus(history + offset + voltages.min(DECISIVE)) - soft_plus(history + offset)
            };
            surprises.iter().map(of_one).sum::<f64>()
        };

        let tried = (LOWEST_OFFSET..=0).map(f64::from).map(|offset| (offset, likelihood(offset)));
        match tried.max_by(|a, b| a.1.total_cmp(&b.1)) {
            Some((offset, gain)) if gain > LEAST_GAIN => Self(offset),
            _ => Self::NONE,
        }
    }

    pub fn rejects(self, witnesses: Witnesses) -> bool {
        (witnesses.history + self.0).max(-DECISIVE) + witnesses.voltages > 0.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn surprises(refuted: usize, confirmed: usize) -> Vec<Witnesses> {
        let with = |voltages: f64, count: usize| vec![Witnesses { history: 0.0, voltages }; count];
        [with(30.0, refuted), with(-30.0, confirmed)].concat()
    }

    /// One error to 55 sound readings is odds of exp(-4).
    #[test]
    fn the_offset_is_the_share_of_surprises_that_the_voltages_refute() {
        assert_eq!(HistoryTrust::estimate(&surprises(10, 550)), HistoryTrust(-4.0));
        assert_eq!(HistoryTrust::estimate(&surprises(10, 10)), HistoryTrust(0.0));
        assert_eq!(HistoryTrust::estimate(&surprises(0, 550)), HistoryTrust::NONE);
    }

    #[test]
    fn without_trust_only_voltages_at_five_sigma_reject() {
        assert!(!HistoryTrust::NONE.rejects(Witnesses { history: 6.0, voltages: 12.0 }));
        assert!(HistoryTrust::NONE.rejects(Witnesses { history: -1.0, voltages: 13.0 }));
        assert!(HistoryTrust(0.0).rejects(Witnesses { history: 6.0, voltages: -5.0 }));
    }
}
