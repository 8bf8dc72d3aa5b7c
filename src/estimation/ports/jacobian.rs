//! The Jacobian blocks and the inverse sensitivities of a port model. Its injections are `-s`.
//!
//! ```text
//! ds/dv = (diag(-s) + diag(U) conj(Z⁻¹) diag(conj U)) diag(1/v)        and ds/dθ by the lemma
//! dU - Z conj(s dU / U²) = Z conj(ds / U)                              which needs no inverse of Z
//! ```

use faer::Mat;
use faer::linalg::solvers::{DenseSolveCore, Solve};

use super::{PortModel, interleaved};
use crate::error::Result;
use crate::estimation::EstimationError;
use crate::jacobian::lemma_entry;
use crate::linalg::{C, J, ONE, ZERO, abs};
use crate::matrix::{Matrix, MatrixKind};

impl PortModel {
    /// A Jacobian block or an inverse sensitivity between the meters. The angle blocks come from the lemma.
    ///
    /// # Errors
    /// [`Error::Undetermined`](crate::Error::Undetermined), with the meters that cause it, if the readings do not
    /// determine the impedances, or if a Jacobian block is asked of ports that are not independent.
    pub fn matrix(&self, kind: MatrixKind) -> Result<Matrix> {
        use MatrixKind::{DsDtheta, DthetaDp, DthetaDq, DvDp, DvDq, Ybus};
        self.check_determined()?;

        let (relative_error, base) = match kind {
            DvDp | DthetaDp => (self.impedance_error(), self.response(ONE)),
            DvDq | DthetaDq => (self.impedance_error(), self.response(J)),
            Ybus => (self.check_rank()?, self.admittances(0.0)),
            _ => (self.check_rank()?, self.ds_dv(0.0)),
        };
        if !base.is_all_finite() {
            return Err(EstimationError::SingularJacobian.into());
        }

        let volts = |k: usize| abs(self.voltages[k]);
        let entry = |i: usize, k: usize| match kind.whole() {
            DsDtheta => lemma_entry(base[(i, k)], volts(k), if i == k { -self.powers[i] } else { ZERO }),
            DvDp | DvDq => (base[(i, k)].re * volts(i)).into(),
            DthetaDp | DthetaDq => base[(i, k)].im.into(),
            _ => base[(i, k)],
        };
        Ok(Matrix {
            relative_error: self.uncertainty.as_ref().map(|_| relative_error),
            ..Matrix::dense(kind, self.labels.clone(), entry)
        })
    }

    /// The error of `Z` as a share of itself.
    fn impedance_error(&self) -> f64 {
        let Some(uncertainty) = &self.uncertainty else { return 0.0 };
        let of_rows = uncertainty.rows.iter().map(|row| row * row).sum::<f64>().sqrt();
        of_rows * uncertainty.columns.norm_l2() / self.impedances().norm_l2()
    }

    /// `Z⁻¹`, with `added` times its own diagonal added to `Z`.
    fn admittances(&self, added: f64) -> Mat<C> {
        let entry = |i: usize, k: usize| self.impedances()[(i, k)] * if i == k { 1.0 + added } else { 1.0 };
        Mat::from_fn(self.order(), self.order(), entry).partial_piv_lu().inverse()
    }

    /// With `added` as for the admittances.
    pub(in crate::estimation) fn ds_dv(&self, added: f64) -> Mat<C> {
        let (y, u) = (self.admittances(added), &self.voltages);
        Mat::from_fn(u.len(), u.len(), |i, k| {
            (u[i] * (y[(i, k)] * u[k]).conj() - if i == k { self.powers[i] } else { ZERO }) / abs(u[k])
        })
    }

    /// `dU / U` for each injected watt (`unit` 1) or var (`unit` j).
    fn response(&self, unit: C) -> Mat<C> {
        let (order, z, u) = (self.order(), self.impedances(), &self.voltages);
        let feedback = |i: usize, k: usize| {
            z[(i / 2, k / 2)] * (self.powers[k / 2] * [ONE, J][k % 2] / u[k / 2].powi(2)).conj()
        };
        let system =
            Mat::from_fn(2 * order, 2 * order, |i, k| f64::from(i == k) - interleaved(feedback(i, k), i));
        let drive =
            Mat::from_fn(2 * order, order, |i, k| interleaved(z[(i / 2, k)] * (unit / u[k]).conj(), i));

        let moves = system.partial_piv_lu().solve(drive);
        Mat::from_fn(order, order, |i, k| C::new(moves[(2 * i, k)], moves[(2 * i + 1, k)]) / u[i])
    }
}
