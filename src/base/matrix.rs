//! Matrices as users get them: entries labelled by node or meter.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use num_complex::Complex64;
use serde::{Deserialize, Serialize};

use crate::base::error::Error;
use crate::base::linalg::ZERO;

/// Which matrix. Powers are injections in watts and vars, voltages in volts, and angles in radians.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum MatrixKind {
    /// The admittance in siemens, without loads and generators.
    Ybus,
    /// Complex power by voltage magnitude.
    DsDv,
    /// Complex power by angle.
    DsDtheta,
    /// The real part of ds/dv.
    DpDv,
    /// The imaginary part of ds/dv.
    DqDv,
    /// The real part of ds/dθ.
    DpDtheta,
    /// The imaginary part of ds/dθ.
    DqDtheta,
    /// Voltage magnitude by active power, with all other powers held.
    DvDp,
    /// Voltage magnitude by reactive power.
    DvDq,
    /// Angle by active power.
    DthetaDp,
    /// Angle by reactive power.
    DthetaDq,
}

const NAMES: [(&str, MatrixKind); 11] = [
    ("ybus", MatrixKind::Ybus),
    ("ds-dv", MatrixKind::DsDv),
    ("ds-dtheta", MatrixKind::DsDtheta),
    ("dp-dv", MatrixKind::DpDv),
    ("dq-dv", MatrixKind::DqDv),
    ("dp-dtheta", MatrixKind::DpDtheta),
    ("dq-dtheta", MatrixKind::DqDtheta),
    ("dv-dp", MatrixKind::DvDp),
    ("dv-dq", MatrixKind::DvDq),
    ("dtheta-dp", MatrixKind::DthetaDp),
    ("dtheta-dq", MatrixKind::DthetaDq),
];

impl MatrixKind {
    /// The complex matrix that this one is a part of, or itself.
    pub(crate) fn whole(self) -> Self {
        match self {
            Self::DpDv | Self::DqDv => Self::DsDv,
            Self::DpDtheta | Self::DqDtheta => Self::DsDtheta,
            whole => whole,
        }
    }
}

impl fmt::Display for MatrixKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(NAMES.iter().find(|(_, kind)| kind == self).map_or("", |(name, _)| name))
    }
}

impl FromStr for MatrixKind {
    type Err = Error;

    /// Reads a name such as `ds-dv`.
    fn from_str(name: &str) -> Result<Self, Error> {
        let found = NAMES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|&(_, kind)| kind);
        found.ok_or_else(|| {
            Error::input(format!("`{name}` is not one of {}", NAMES.map(|(name, _)| name).join(", ")))
        })
    }
}

/// A square matrix whose rows and columns share their labels.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Matrix {
    /// What it is.
    pub kind: MatrixKind,
    /// The node or meter of each row and column.
    pub labels: Vec<String>,
    /// `(row, column, value)` for every entry that is not zero, row by row. A real matrix uses the real part.
    pub entries: Vec<(usize, usize, Complex64)>,
    /// For a matrix that was learned from readings: about how large its error is, as a share of itself.
    pub relative_error: Option<f64>,
    /// For an inverse sensitivity that was learned: the standard deviation of each of the `entries`.
    pub sigmas: Option<Vec<f64>>,
}

impl Matrix {
    /// From the entries of `kind.whole()`.
    pub(crate) fn new(
        kind: MatrixKind,
        labels: Vec<String>,
        whole: impl Iterator<Item = (usize, usize, Complex64)>,
    ) -> Self {
        let part = |z: Complex64| match kind {
            MatrixKind::DpDv | MatrixKind::DpDtheta => z.re.into(),
            MatrixKind::DqDv | MatrixKind::DqDtheta => z.im.into(),
            _ => z,
        };
        Self {
            kind,
            labels,
            relative_error: None,
            sigmas: None,
            entries: whole.map(|(i, k, z)| (i, k, part(z))).filter(|&(.., z)| z != ZERO).collect(),
        }
    }

    /// From every entry of `kind.whole()`.
    pub(crate) fn dense(
        kind: MatrixKind,
        labels: Vec<String>,
        entry: impl Fn(usize, usize) -> Complex64,
    ) -> Self {
        let order = labels.len();
        let places = (0..order).flat_map(|i| (0..order).map(move |k| (i, k)));
        Self::new(kind, labels, places.map(|(i, k)| (i, k, entry(i, k))))
    }

    /// A real matrix from its values, row by row.
    ///
    /// # Errors
    /// [`Error::Input`] unless the labels differ and there is a finite value for each pair of them.
    pub fn from_rows(kind: MatrixKind, labels: &[&str], values: &[f64]) -> Result<Self, Error> {
        let (order, distinct) =
            (labels.len(), labels.iter().map(|label| label.to_lowercase()).collect::<BTreeSet<_>>());
        if distinct.len() != order || values.len() != order * order || !values.iter().all(|x| x.is_finite()) {
            return Err(Error::input(format!(
                "a matrix needs labels that differ, and for {order} of them {} finite values",
                order * order
            )));
        }
        let entries = values
            .iter()
            .enumerate()
            .filter(|(_, x)| **x != 0.0)
            .map(|(at, &x)| (at / order, at % order, x.into()));
        Ok(Self {
            kind,
            labels: labels.iter().map(|&label| label.into()).collect(),
            entries: entries.collect(),
            relative_error: None,
            sigmas: None,
        })
    }

    /// The entry between two labels: zero if it is not stored, and `None` for a label that the matrix lacks.
    pub fn get(&self, row: &str, column: &str) -> Option<Complex64> {
        let index = |name: &str| self.labels.iter().position(|label| label.eq_ignore_ascii_case(name));
        let place = (index(row)?, index(column)?);
        Some(
            self.entries
                .binary_search_by_key(&place, |&(i, k, _)| (i, k))
                .map_or(ZERO, |at| self.entries[at].2),
        )
    }
}
