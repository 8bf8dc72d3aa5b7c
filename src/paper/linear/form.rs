//! The linear form `Δs = (ds/dθ) Δθ + (ds/dv) Δv` made ready for many time steps, each of which is a column.

use faer::Mat;
use faer::linalg::solvers::DenseSolveCore;

use super::operator::angle_operator;
use super::{LinearRows, ds_dtheta};
use crate::base::linalg::C;
use crate::estimation::EstimationError;
use crate::grid::jacobian::real_jacobian;
use crate::paper::ports::OperatingPoint;

pub(super) trait LinearForm {
    /// `Δθ = K [Δp; Δq; Δv]`
    fn angles(&self, departures: &Mat<f64>) -> Mat<f64>;

    /// The variances of those, from the variances of the departures.
    fn angle_variances(&self, variances: &Mat<f64>) -> Mat<f64>;

    /// `[Δθ; Δv]` as the powers `[Δp; Δq]` alone give them.
    fn moves(&self, powers: &Mat<f64>) -> Mat<f64>;

    /// The variance of each such `Δv`, from those of the powers.
    fn voltage_variances(&self, of_powers: &[f64]) -> Vec<f64>;
}

pub(super) struct DenseForm {
    /// `K`
    operator: Mat<f64>,
    /// Of the Jacobian of `[p; q]` by `[θ; v]`.
    inverse: Mat<f64>,
}

impl DenseForm {
    /// `noise` gives the standard deviations of `[Δp; Δq; Δv]`.
    pub fn new(
        ds_dv: &Mat<C>,
        points: &[OperatingPoint],
        rows: LinearRows,
        noise: &[f64],
    ) -> Result<Self, EstimationError> {
        let ds_dtheta = ds_dtheta(ds_dv, points);
        Ok(Self {
            operator: angle_operator(ds_dv.as_ref(), ds_dtheta.as_ref(), rows, noise)?,
            inverse: real_jacobian(ds_dtheta.as_ref(), ds_dv.as_ref()).partial_piv_lu().inverse(),
        })
    }
}

impl LinearForm for DenseForm {
    fn angles(&self, departures: &Mat<f64>) -> Mat<f64> {
        &self.operator * departures
    }

    fn angle_variances(&self, variances: &Mat<f64>) -> Mat<f64> {
        let operator = &self.operator;
        Mat::from_fn(operator.nrows(), operator.ncols(), |i, k| operator[(i, k)].powi(2)) * variances
    }

    fn moves(&self, powers: &Mat<f64>) -> Mat<f64> {
        &self.inverse * powers
    }

    fn voltage_variances(&self, of_powers: &[f64]) -> Vec<f64> {
        let of_voltages = self.inverse.row_iter().skip(self.inverse.nrows() / 2);
        of_voltages
            .map(|row| row.iter().zip(of_powers).map(|(slope, variance)| slope * slope * variance).sum())
            .collect()
    }
}
