//! A network as its meters see it: `U = W - Z I`, with the head's positive-sequence voltage held.
//!
//! Each port's angle counts from its own no-load phasor, so a model that was learned and one that was reduced
//! from a feeder have the same entries.

use faer::linalg::solvers::{DenseSolveCore, Solve};
use faer::{Col, Mat, MatRef};
use serde::Serialize;
use serde::ser::SerializeStruct;

use crate::error::{Diagnostic, Error, Result, did_you_mean, some_of};
use crate::jacobian::lemma_entry;
use crate::linalg::{C, J, ZERO, abs, mean};
use crate::matrix::{Matrix, MatrixKind};
use crate::meters::Meter;

/// A singular value must be this many times its own standard deviation to be inverted.
const SIGNIFICANT: f64 = 10.0;

/// How uncertain a learned `Z` is: entries of row `i` times a vector `x` have the variance
/// `rows[i]^2 |columns x|^2`, with the real and imaginary parts of `x` interleaved.
#[derive(Clone, Debug)]
pub(super) struct Uncertainty {
    pub rows: Vec<f64>,
    pub columns: Mat<f64>,
}

/// The impedances between the meters that read both voltage and power, at one operating point.
///
/// It serializes as `meters`, `no_load_volts`, `volts`, `drawn_va`, and the rows of `ohms`, or a `refusal` if the
/// readings do not determine those. Each phasor counts from its own port's no-load angle.
#[derive(Clone, Debug)]
pub struct PortModel {
    pub(super) labels: Vec<String>,
    /// The meters at the head.
    pub(super) heads: Vec<String>,
    pub(super) w: Vec<C>,
    /// Ohms, for currents that are drawn.
    pub(super) z: Mat<C>,
    /// The operating point: volts, and VA drawn.
    pub(super) u: Vec<C>,
    pub(super) s: Vec<C>,
    /// From a feeder: each port's no-load angle in radians, and the head's per-unit drop for each ampere.
    pub(super) frame: Option<(Vec<f64>, Vec<C>)>,
    pub(super) uncertainty: Option<Uncertainty>,
    /// Why `Z` is not determined, if it is not.
    pub(super) refusal: Option<String>,
}

/// A meter's mean volts and VA.
pub(super) fn mean_point(meter: &Meter) -> (f64, C) {
    let [volts, kw, kvar] = [&meter.volts, &meter.kw, &meter.kvar].map(|series| mean(series.iter().copied()));
    (volts, C::new(kw, kvar) * 1e3)
}

/// The real part in an even row of a real matrix, and the imaginary part in an odd one.
fn part(z: C, row: usize) -> f64 {
    [z.re, z.im][row % 2]
}

impl PortModel {
    /// Moves to the point with these magnitudes and powers, whose angles follow from `v sin θ = Im(W - Z I)`.
    pub(super) fn at(mut self, point: &[(f64, C)]) -> Result<Self> {
        if let Some(k) = point.iter().position(|(volts, power)| !(*volts > 0.0 && power.is_finite())) {
            return Err(Error::input(format!(
                "meter `{}` needs a voltage, kW and kvar to give an operating point",
                self.labels[k]
            )));
        }
        let from = |k: usize| self.u.get(k).map_or(0.0, |u| u.arg());
        (self.u, self.s) = point
            .iter()
            .enumerate()
            .map(|(k, &(volts, power))| (C::from_polar(volts, from(k)), power))
            .unzip();
        let (order, mut last, mut newton) = (point.len(), f64::INFINITY, false);
        for _ in 0..100 {
            let currents = Col::from_fn(order, |k| (self.s[k] / self.u[k]).conj());
            let drops = &self.z * &currents;
            let short = Col::from_fn(order, |k| (self.w[k] - drops[k] - self.u[k]).im);
            let size = (0..order).map(|k| short[k].abs() / point[k].0).sum::<f64>() / order as f64;
            if size < 1e-13 || (size < 1e-8 && newton && size > 0.5 * last) {
                return Ok(self);
            }
            // On a feeder the drops are small, and the diagonal is enough.
            (newton, last) =
                (newton || size > 0.5 * last || (0..order).any(|k| abs(drops[k]) > 0.2 * point[k].0), size);
            let slope = |i: usize, k: usize| {
                (self.z[(i, k)] * currents[k]).re + if i == k { self.u[k].re } else { 0.0 }
            };
            let turns = if newton {
                Mat::from_fn(order, order, slope).partial_piv_lu().solve(short)
            } else {
                Col::from_fn(order, |k| short[k] / self.u[k].re)
            };
            self.u.iter_mut().zip(turns.iter()).for_each(|(u, turn)| *u *= C::cis(turn.clamp(-0.3, 0.3)));
        }
        Err(Error::Undetermined("the mean readings fit no state of the network".into()))
    }

    /// The meters, in the order of the matrices' rows.
    pub fn meters(&self) -> &[String] {
        &self.labels
    }

    /// The same without some meters, whose currents are then held.
    ///
    /// # Errors
    /// [`Error::Input`] for a name that it lacks.
    pub fn without(&self, names: &[impl AsRef<str>]) -> Result<Self> {
        let names: Vec<&str> = names.iter().map(AsRef::as_ref).collect();
        let is = |label: &String, name: &str| label.eq_ignore_ascii_case(name);
        if let Some(name) = names.iter().find(|name| !self.labels.iter().any(|label| is(label, name))) {
            let help = did_you_mean(name, self.labels.iter().map(String::as_str));
            return Err(Diagnostic::error(format!("no meter `{name}` reads both voltage and power"))
                .help(help)
                .into());
        }
        let (gone, kept): (Vec<usize>, Vec<usize>) =
            (0..self.labels.len()).partition(|&k| names.iter().any(|name| is(&self.labels[k], name)));
        let pick = |all: &[C]| kept.iter().map(|&k| all[k]).collect();
        let held = |&i: &usize| {
            self.w[i] - gone.iter().map(|&k| self.z[(i, k)] * (self.s[k] / self.u[k]).conj()).sum::<C>()
        };
        Ok(Self {
            labels: kept.iter().map(|&k| self.labels[k].clone()).collect(),
            heads: self.heads.clone(),
            w: kept.iter().map(held).collect(),
            z: Mat::from_fn(kept.len(), kept.len(), |i, k| self.z[(kept[i], kept[k])]),
            u: pick(&self.u),
            s: pick(&self.s),
            frame: None,
            uncertainty: self.uncertainty.as_ref().map(|all| Uncertainty {
                rows: kept.iter().map(|&k| all.rows[k]).collect(),
                columns: Mat::from_fn(all.columns.nrows(), 2 * kept.len(), |i, k| {
                    all.columns[(i, 2 * kept[k / 2] + k % 2)]
                }),
            }),
            refusal: self.refusal.clone(),
        })
    }

    /// The standard deviation of `u' Z v` for each pair of columns.
    fn noise(&self, left: MatRef<'_, C>, right: MatRef<'_, C>) -> Vec<f64> {
        let Some(Uncertainty { rows, columns }) = &self.uncertainty else { return vec![0.0; left.ncols()] };
        let spread = |turn: C| {
            columns * Mat::from_fn(2 * rows.len(), right.ncols(), |i, k| part(right[(i / 2, k)] * turn, i))
        };
        let (real, imaginary) = (spread(1.0.into()), spread(J));
        let of = |k: usize| {
            let across: f64 =
                rows.iter().enumerate().map(|(i, row)| row * row * left[(i, k)].norm_sqr()).sum();
            (across * (real.col(k).squared_norm_l2() + imaginary.col(k).squared_norm_l2())).sqrt()
        };
        (0..left.ncols()).map(of).collect()
    }

    /// Refuses ports that are not independent; gives the worst relative error of a singular value.
    fn check_rank(&self) -> Result<f64> {
        let (order, scale) = (self.labels.len(), |k: usize| abs(self.u[k]).recip());
        let failed = |_| Error::Undetermined("the impedances have no singular value decomposition".into());
        let svd =
            Mat::from_fn(order, order, |i, k| self.z[(i, k)] * scale(i) * scale(k)).svd().map_err(failed)?;
        let scaled = |vectors: MatRef<'_, C>| Mat::from_fn(order, order, |i, k| vectors[(i, k)] * scale(i));
        let noise = self.noise(scaled(svd.U()).as_ref(), scaled(svd.V()).as_ref());
        let weak: Vec<usize> = (0..order)
            .filter(|&k| svd.S()[k].re <= (SIGNIFICANT * noise[k]).max(1e-11 * svd.S()[0].re))
            .collect();
        if weak.is_empty() {
            return Ok((0..order).map(|k| noise[k] / svd.S()[k].re).fold(0.0, f64::max));
        }
        let pivots = Mat::from_fn(weak.len(), order, |k, i| svd.U()[(i, weak[k])]).col_piv_qr();
        let mut spare = pivots.P().arrays().0[..weak.len()].to_vec();
        spare.sort_unstable();
        Err(Error::Undetermined(format!(
            "the impedance matrix has rank {} of {order}{}, so it has no inverse: {} repeat what other meters read, as on one bus or behind a \
             switch. Leave those out with `--without`, or ask for dv-dp, dv-dq, dtheta-dp or dtheta-dq",
            order - weak.len(),
            if self.uncertainty.is_some() { " against the noise" } else { "" },
            some_of(spare.iter().map(|&k| &self.labels[k])),
        )))
    }

    /// `Z^-1`, with `slack` times its own diagonal added to `Z`.
    fn admittance(&self, slack: f64) -> Mat<C> {
        let order = self.labels.len();
        Mat::from_fn(order, order, |i, k| self.z[(i, k)] * if i == k { 1.0 + slack } else { 1.0 })
            .partial_piv_lu()
            .inverse()
    }

    /// `(diag(s) + M) diag(1/v)` for the injections `-s`.
    pub(super) fn ds_dv(&self, slack: f64) -> Mat<C> {
        let (y, u) = (self.admittance(slack), &self.u);
        Mat::from_fn(u.len(), u.len(), |i, k| {
            (u[i] * (y[(i, k)] * u[k]).conj() - if i == k { self.s[i] } else { ZERO }) / abs(u[k])
        })
    }

    /// `dU / U` for each injected watt (`unit` 1) or var (`unit` j), which needs no inverse of `Z`:
    /// `dU - Z conj(s dU / U^2) = Z conj(ds / U)`.
    fn response(&self, unit: C) -> Mat<C> {
        let order = self.u.len();
        let feedback = |i: usize, k: usize| {
            self.z[(i / 2, k / 2)] * (self.s[k / 2] * [1.0.into(), J][k % 2] / self.u[k / 2].powi(2)).conj()
        };
        let system = Mat::from_fn(2 * order, 2 * order, |i, k| f64::from(i == k) - part(feedback(i, k), i));
        let drive =
            Mat::from_fn(2 * order, order, |i, k| part(self.z[(i / 2, k)] * (unit / self.u[k]).conj(), i));
        let moves = system.partial_piv_lu().solve(drive);
        Mat::from_fn(order, order, |i, k| C::new(moves[(2 * i, k)], moves[(2 * i + 1, k)]) / self.u[i])
    }

    /// A Jacobian block or an inverse sensitivity between the meters. The angle blocks come from the lemma.
    ///
    /// # Errors
    /// [`Error::Undetermined`], with the meters that cause it, if the readings do not determine the impedances,
    /// or if a Jacobian block is asked of ports that are not independent.
    pub fn matrix(&self, kind: MatrixKind) -> Result<Matrix> {
        let order = self.labels.len();
        if let Some(reason) =
            self.refusal.clone().or((order == 0).then(|| "no meter reads both voltage and power".into()))
        {
            return Err(Error::Undetermined(reason));
        }
        let (volts, whole) = (|k: usize| abs(self.u[k]), kind.whole());
        let inverse =
            matches!(kind, MatrixKind::DvDp | MatrixKind::DvDq | MatrixKind::DthetaDp | MatrixKind::DthetaDq);
        let error = match &self.uncertainty {
            Some(spread) if inverse => {
                spread.rows.iter().map(|row| row * row).sum::<f64>().sqrt() * spread.columns.norm_l2()
                    / self.z.norm_l2()
            }
            _ if inverse => 0.0,
            _ => self.check_rank()?,
        };
        let base = match kind {
            MatrixKind::Ybus => self.admittance(0.0),
            MatrixKind::DvDp | MatrixKind::DthetaDp => self.response(1.0.into()),
            MatrixKind::DvDq | MatrixKind::DthetaDq => self.response(J),
            _ => self.ds_dv(0.0),
        };
        let entry = |i: usize, k: usize| match whole {
            MatrixKind::DsDtheta => {
                lemma_entry(base[(i, k)], volts(k), if i == k { -self.s[i] } else { ZERO })
            }
            MatrixKind::DvDp | MatrixKind::DvDq => (base[(i, k)].re * volts(i)).into(),
            MatrixKind::DthetaDp | MatrixKind::DthetaDq => base[(i, k)].im.into(),
            _ => base[(i, k)],
        };
        if !base.is_all_finite() {
            return Err(Error::Undetermined("the Jacobian is singular at this operating point".into()));
        }
        let entries =
            (0..order).flat_map(|i| (0..order).map(move |k| (i, k))).map(|(i, k)| (i, k, entry(i, k)));
        Ok(Matrix {
            relative_error: self.uncertainty.as_ref().map(|_| error),
            ..Matrix::new(kind, self.labels.clone(), entries)
        })
    }
}

impl Serialize for PortModel {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let ohms: Vec<Vec<C>> = self.z.row_iter().map(|row| row.iter().copied().collect()).collect();
        let mut fields = serializer.serialize_struct("PortModel", 6)?;
        fields.serialize_field("meters", &self.labels)?;
        fields.serialize_field("no_load_volts", &self.w)?;
        fields.serialize_field("volts", &self.u)?;
        fields.serialize_field("drawn_va", &self.s)?;
        fields.serialize_field("ohms", &self.refusal.is_none().then_some(ohms))?;
        fields.serialize_field("refusal", &self.refusal)?;
        fields.end()
    }
}
