//! Whether a port model's `Z` has an inverse: its singular values, each against its own noise.

use faer::{Mat, MatRef};

use super::{PortModel, Uncertainty, interleaved};
use crate::base::error::Undetermined;
use crate::base::linalg::{C, J, ONE, abs};
use crate::estimation::EstimationError;

/// A singular value must be this many times its own standard deviation, so that its inverse is right to a tenth.
const SIGNIFICANT: f64 = 10.0;

/// A singular value under this share of the largest is rounding.
const ROUNDING: f64 = 1e-11;

impl PortModel {
    /// The meters that repeat what others read, as on one bus or behind a switch. The Jacobian blocks exist only
    /// [`without`](Self::without) them.
    pub fn dependent_meters(&self) -> Vec<String> {
        match self.check_determined().and_then(|()| self.check_rank()) {
            Err(EstimationError::Undetermined(Undetermined::DependentPorts { meters, .. })) => meters,
            _ => Vec::new(),
        }
    }

    pub(crate) fn check_determined(&self) -> Result<(), EstimationError> {
        match &self.refusal {
            Some(reason) => Err(Undetermined::ImpedancesHidden(reason.clone()).into()),
            None if self.labels.is_empty() => Err(Undetermined::NoPorts.into()),
            None => self.check_size(),
        }
    }

    /// Refuses ports that are not independent; gives the worst relative error of a singular value.
    pub(crate) fn check_rank(&self) -> Result<f64, EstimationError> {
        let order = self.order();
        let per_unit = |k: usize| abs(self.voltages[k]).recip();
        let scaled = Mat::from_fn(order, order, |i, k| self.impedances()[(i, k)] * per_unit(i) * per_unit(k));
        let svd = scaled.svd().map_err(|_| Undetermined::NoDecomposition)?;
        let value = |k: usize| svd.S()[k].re;

        let scale_back =
            |vectors: MatRef<'_, C>| Mat::from_fn(order, order, |i, k| vectors[(i, k)] * per_unit(i));
        let noise = self.noise_between(&scale_back(svd.U()), &scale_back(svd.V()));
        let weak: Vec<usize> =
            (0..order).filter(|&k| value(k) <= (SIGNIFICANT * noise[k]).max(ROUNDING * value(0))).collect();
        if weak.is_empty() {
            return Ok((0..order).map(|k| noise[k] / value(k)).fold(0.0, f64::max));
        }

        // The ports that weigh most in the weak directions are those to leave out.
        let pivoted = Mat::from_fn(weak.len(), order, |k, i| svd.U()[(i, weak[k])]).col_piv_qr();
        let mut dependent = pivoted.P().arrays().0[..weak.len()].to_vec();
        dependent.sort_unstable();
        let meters = super::pick(&self.labels, &dependent);
        Err(Undetermined::DependentPorts { meters, order, against_noise: self.uncertainty.is_some() }.into())
    }

    /// The standard deviation of `u' Z v` for each column `u` of `left` and the same column `v` of `right`.
    fn noise_between(&self, left: &Mat<C>, right: &Mat<C>) -> Vec<f64> {
        let Some(Uncertainty { rows, columns, .. }) = &self.uncertainty else {
            return vec![0.0; left.ncols()];
        };
        let [real, imaginary] = [ONE, J].map(|turn| {
            columns
                * Mat::from_fn(2 * rows.len(), right.ncols(), |i, k| interleaved(right[(i / 2, k)] * turn, i))
        });

        let noise = |k: usize| {
            let of_left: f64 =
                rows.iter().enumerate().map(|(i, row)| row * row * left[(i, k)].norm_sqr()).sum();
            (of_left * (real.col(k).squared_norm_l2() + imaginary.col(k).squared_norm_l2())).sqrt()
        };
        (0..left.ncols()).map(noise).collect()
    }
}
