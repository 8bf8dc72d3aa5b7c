//! How large the unknowns of each family are, as the fit shows it (MacKay's rule). With the unknowns `z` in units of their spreads:
//!
//! ```text
//! new variance / old = sum of z² / sum of (1 - the variance of z after the readings)
//! ```
//!
//! Each unknown follows Student's t with its family's spread, so that one gross mistake is neither held back nor taken as the rule.

use rustc_hash::FxHashMap;

use super::{Kind, Unknown, Unknowns};

/// The degrees of freedom of Student's t. With four, one error in a hundred passes five spreads, as slips in the records do.
const FREEDOM: f64 = 4.0;

/// The stated spread counts as much as this many unknowns that are well determined.
const STATED_WEIGHT: f64 = 2.0;

/// A kind, and whether its unknowns are of services that the records lack. Those of one family share their spread.
pub(super) type Family = (Kind, bool);

impl Unknown {
    /// None if its spread is not estimated.
    fn family(&self) -> Option<Family> {
        (self.stated_variance > 0.0 && self.is_free()).then_some((self.kind, self.is_guess))
    }
}

impl Unknowns {
    /// Whether no step of a fit has been taken since they started from the records.
    pub fn are_unfitted(&self) -> bool {
        self.scales.is_empty()
    }

    /// Estimates the spreads anew.
    pub fn reweigh(&mut self) {
        let mut sums = FxHashMap::<Family, (f64, f64)>::default();
        for (family, unknown) in self.all.iter().filter_map(|own| Some((own.family()?, own))) {
            let (squares, determined) = sums.entry(family).or_insert((STATED_WEIGHT, STATED_WEIGHT));
            *squares += self.scales.get(&family).unwrap_or(&1.0) * unknown.value.powi(2) / unknown.variance;
            *determined += (1.0 - unknown.posterior_variance / unknown.variance).max(0.0);
        }

        // Few powers are checked by anything, so their gains never spread less than stated.
        let bounded = |kind, scale: f64| if kind == Kind::PowerGain { scale.max(1.0) } else { scale };
        self.scales = sums
            .into_iter()
            .map(|(family, (squares, determined))| (family, bounded(family.0, squares / determined)))
            .collect();

        for (family, unknown) in self.all.iter_mut().filter_map(|own| Some((own.family()?, own))) {
            let common = self.scales[&family] * unknown.stated_variance;
            let own = unknown.value.powi(2) + unknown.posterior_variance;
            unknown.variance = (FREEDOM * common + own) / (FREEDOM + 1.0);
        }
    }
}
