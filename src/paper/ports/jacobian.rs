//! The Jacobian blocks and the inverse sensitivities of a port model. Its injections are `-s`.
//!
//! ```text
//! ds/dv = (diag(-s) + diag(U) conj(Z⁻¹) diag(conj U)) diag(1/v)        and ds/dθ by the lemma
//! dU - Z conj(s dU / U²) = Z conj(ds / U)                              which needs no inverse of Z
//! ```

use faer::Mat;
use faer::linalg::solvers::{DenseSolveCore, Solve};

use super::{PortModel, interleaved};
use crate::base::error::Result;
use crate::base::error::Undetermined;
use crate::base::linalg::{C, J, ONE, ZERO, abs, finite, rms};
use crate::base::matrix::{Matrix, MatrixKind};
use crate::grid::jacobian::lemma_entry;

impl PortModel {
    /// A Jacobian block or an inverse sensitivity between the meters. The angle blocks come from the lemma.
    ///
    /// # Errors
    /// [`Error::Undetermined`](crate::Error::Undetermined), with the meters that cause it, if the readings do not
    /// determine the impedances, or if a Jacobian block is asked of ports that are not independent.
    pub fn matrix(&self, kind: MatrixKind) -> Result<Matrix> {
        use MatrixKind::{DsDtheta, DthetaDp, DthetaDq, DvDp, DvDq, Ybus};
        let is_inverse = matches!(kind, DvDp | DvDq | DthetaDp | DthetaDq);
        let is_bounded = is_inverse && self.uncertainty.as_ref().is_some_and(|own| own.entries_are_bounded);
        if !is_bounded || self.labels.is_empty() {
            self.check_determined()?;
        }

        let (relative_error, base) = match kind {
            DvDp | DthetaDp => (0.0, self.response(ONE)),
            DvDq | DthetaDq => (0.0, self.response(J)),
            Ybus => (self.check_rank()?, self.admittances(0.0)),
            _ => (self.check_rank()?, self.ds_dv(0.0)),
        };
        if !base.is_all_finite() {
            return Err(Undetermined::SingularJacobian.into());
        }

        let volts = |k: usize| abs(self.voltages[k]);
        let entry = |i: usize, k: usize| match kind.whole() {
            DsDtheta => lemma_entry(base[(i, k)], volts(k), if i == k { -self.powers[i] } else { ZERO }),
            DvDp | DvDq => (base[(i, k)].re * volts(i)).into(),
            DthetaDp | DthetaDq => base[(i, k)].im.into(),
            _ => base[(i, k)],
        };
        let mut matrix = Matrix::dense(kind, self.labels.clone(), entry);
        let Some(uncertainty) = &self.uncertainty else { return Ok(matrix) };
        matrix.relative_error = Some(relative_error);

        // To first order `dv/dp` and `dθ/dq` are resistances over the voltages, and the other two reactances.
        if is_inverse {
            let sigma = |&(i, k, _): &(usize, usize, C)| {
                let ohms = uncertainty.entries[(i, k)];
                let per_volts = if matches!(kind, DvDp | DvDq) { volts(k) } else { volts(k) * volts(i) };
                (if matches!(kind, DvDp | DthetaDq) { ohms.re } else { ohms.im }) / per_volts
            };
            let sigmas = Vec::from_iter(matrix.entries.iter().map(sigma));
            matrix.relative_error =
                finite(rms(sigmas.iter().copied()) / rms(matrix.entries.iter().map(|own| own.2.re)));
            matrix.sigmas = Some(sigmas);
        }
        Ok(matrix)
    }

    /// `Z⁻¹`, with `added` times its own diagonal added to `Z`.
    fn admittances(&self, added: f64) -> Mat<C> {
        let entry = |i: usize, k: usize| self.impedances()[(i, k)] * if i == k { 1.0 + added } else { 1.0 };
        Mat::from_fn(self.order(), self.order(), entry).partial_piv_lu().inverse()
    }

    /// With `added` as for the admittances.
    pub(crate) fn ds_dv(&self, added: f64) -> Mat<C> {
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
        let perturbation =
            Mat::from_fn(2 * order, order, |i, k| interleaved(z[(i / 2, k)] * (unit / u[k]).conj(), i));

        let moves = system.partial_piv_lu().solve(perturbation);
        Mat::from_fn(order, order, |i, k| C::new(moves[(2 * i, k)], moves[(2 * i + 1, k)]) / u[i])
    }
}
