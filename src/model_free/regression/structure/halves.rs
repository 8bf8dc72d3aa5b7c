//! How large the errors of a fit are, from how it varies between blocks of time.
//!
//! The posterior takes the tree, the patterns and its own prior as known, though all came from the same noise. So the
//! blocks are dealt into two halves, and each is laid out and fitted by itself. Their angles differ by some `d`, which
//! shows how far their posterior variances `P` fall short:
//!
//! ```text
//! factor = d² / (P₁ + P₂) × √(all rows / rows of a half)
//! ```
//!
//! Noise falls with the number of rows as the posterior does, and what the layout lacks does not fall at all. The root
//! gives the whole the geometric mean of those two laws.

use std::ops::Range;

use super::Structure;
use crate::model_free::regression::{Regressors, Samples};
use crate::readings::faults::gate::{BLOCKS, blocks_of};
use crate::readings::faults::spans::sample_of;

/// A bound on the work: the rows of a half, which are ten days of quarter hours, and those at which the two are compared.
const MOST_ROWS: usize = 1024;
const COMPARED_ROWS: usize = 128;

/// The runs of rows in each half. They are dealt as A B B A B A A B, so that neither gets the same hours of each day.
pub(super) fn halves(rows: usize) -> [Vec<Range<usize>>; 2] {
    let mut halves = [Vec::new(), Vec::new()];
    for (index, block) in blocks_of(rows, BLOCKS).enumerate() {
        let kept = block.len().min(2 * MOST_ROWS / BLOCKS);
        halves[index.count_ones() as usize % 2].push(block.start..block.start + kept);
    }
    halves
}

impl Structure {
    /// Widens its variances to what the structures of the two halves show. If one could not be fitted, the other is taken to
    /// differ from it by all of the angles.
    pub(super) fn widen_by_halves(
        &mut self,
        fits: [Option<Self>; 2],
        regressors: &Regressors,
        samples: &Samples,
    ) {
        let rows =
            Vec::from_iter(sample_of(samples.rows(), COMPARED_ROWS).into_iter().map(|row| row..row + 1));
        let design = samples.only(&rows).design(regressors, 0..rows.len());
        let angles = |own: &Self| own.rises(regressors, &design).subrows(rows.len(), rows.len()).to_owned();
        let posterior = |own: &Self| own.angle_variances(regressors, &design).sum();

        let times_as_long = (samples.rows() as f64 / MOST_ROWS as f64).max(2.0);
        let shortfall = match fits {
            [Some(first), Some(second)] => {
                (angles(&first) - angles(&second)).squared_norm_l2()
                    / (posterior(&first) + posterior(&second))
            }
            _ => angles(self).squared_norm_l2() / (2.0 * times_as_long * posterior(self)),
        };

        // Few numbers decide how far two halves differ, so they may agree by chance.
        let factor = (shortfall * times_as_long.sqrt()).max(1.0);
        for block in self.blocks.iter_mut().filter(|_| factor.is_finite()) {
            block.variances.iter_mut().for_each(|variance| *variance *= factor);
            block.possible_errors.iter_mut().flatten().for_each(|error| *error *= factor.sqrt() as f32);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::halves;

    #[test]
    fn each_half_of_eight_days_has_as_many_nights_as_days_and_no_row_of_the_other() {
        let [first, second] = halves(8 * 96).map(|runs| Vec::from_iter(runs.into_iter().flatten()));
        assert!(first.iter().all(|row| !second.contains(row)));
        for rows in [first, second] {
            assert_eq!((rows.len(), rows.iter().filter(|&row| row % 96 < 48).count()), (384, 192));
        }
    }
}
