//! Feeders, their solutions, and matrices.

use std::collections::BTreeMap;
use std::sync::Arc;

use numpy::{IntoPyArray, PyArray1};
use phaseless::{Complex64, FeederOptions, Matrix, MatrixKind, PortModel};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::PyBytes;

use crate::errors::{diagnostics, misuse, to_json};
use crate::files::{Kept, Origin};
use crate::meters::Readings;
use crate::work::Work;

pub type Array<'py, T> = Bound<'py, PyArray1<T>>;

/// The labels, the rows, columns and values of the entries, and the relative error.
pub type Triplets<'py> = (
    Vec<String>,
    Array<'py, i64>,
    Array<'py, i64>,
    Array<'py, Complex64>,
    Option<f64>,
    Option<Array<'py, f64>>,
);

pub fn triplets(py: Python<'_>, matrix: Matrix) -> Triplets<'_> {
    let (rows, columns, values): (Vec<_>, Vec<_>, Vec<_>) =
        matrix.entries.iter().map(|&(row, column, value)| (row as i64, column as i64, value)).collect();
    let (rows, columns, values) = (rows.into_pyarray(py), columns.into_pyarray(py), values.into_pyarray(py));
    (
        matrix.labels,
        rows,
        columns,
        values,
        matrix.relative_error,
        matrix.sigmas.map(|sigmas| sigmas.into_pyarray(py)),
    )
}

/// Gives it with the model's audit.
pub fn between_meters(
    model: &PortModel,
    kind: MatrixKind,
    without: &[String],
) -> phaseless::Result<(Matrix, String)> {
    Ok((model.without(without)?.matrix(kind)?, to_json(model.audit())))
}

pub fn matrix_kind(name: &str) -> PyResult<MatrixKind> {
    name.parse().map_err(|error| misuse(&format!("`kind`: {error}")))
}

/// A script with its files. Nothing is read until it is asked for.
#[pyclass(frozen, module = "phaseless._native")]
pub struct Feeder {
    pub path: String,
    pub options: FeederOptions,
    files: Arc<Kept>,
    read: std::sync::OnceLock<phaseless::Feeder>,
}

#[pymethods]
impl Feeder {
    #[new]
    fn new(
        path: String,
        contents: BTreeMap<String, Option<PyBackedBytes>>,
        origin: Origin,
        skip_unsupported: bool,
    ) -> Self {
        let (files, mut options) = (Arc::new(Kept::new(contents, origin)), FeederOptions::default());
        (options.files, options.skip_unsupported) = (files.clone(), skip_unsupported);
        Self { path, options, files, read: Default::default() }
    }

    /// The text of the first script.
    fn script(&self, py: Python<'_>) -> PyResult<String> {
        Ok(self.feeder(py)?.scripts().take(1).map(|(_, text)| text).collect())
    }

    /// Gives the circuit's name, and the reader's warnings.
    fn read(&self, py: Python<'_>) -> PyResult<(String, String)> {
        let feeder = self.feeder(py)?;
        Ok((feeder.name().into(), diagnostics(feeder.warnings()).to_string()))
    }

    fn contents<'py>(&self, py: Python<'py>) -> BTreeMap<String, Option<Bound<'py, PyBytes>>> {
        let contents = self.files.contents().clone();
        contents
            .into_iter()
            .map(|(path, bytes)| (path, bytes.map(|bytes| PyBytes::new(py, &bytes))))
            .collect()
    }

    fn solve(&self, py: Python<'_>) -> PyResult<Solution> {
        let feeder = self.feeder(py)?.clone();
        Work::single().run(py, move |_| feeder.solve().map(|solution| Solution(Arc::new(solution))))
    }
}

impl Feeder {
    fn feeder(&self, py: Python<'_>) -> PyResult<&phaseless::Feeder> {
        if let Some(feeder) = self.read.get() {
            return Ok(feeder);
        }
        let (path, options) = (self.path.clone(), self.options.clone());
        let feeder =
            Work::single().run(py, move |_| match phaseless::Feeder::example_name(path.as_ref()) {
                Some(name) => phaseless::Feeder::example(name),
                None => phaseless::Feeder::open_with(path, &options),
            })?;
        Ok(self.read.get_or_init(|| feeder))
    }
}

#[pyclass(frozen, module = "phaseless._native")]
pub struct Solution(pub Arc<phaseless::Solution>);

#[pymethods]
impl Solution {
    fn warnings(&self) -> String {
        diagnostics(self.0.warnings()).to_string()
    }

    /// The names, and for each a row of volts, degrees, base volts and per unit.
    fn nodes<'py>(&self, py: Python<'py>) -> (Vec<String>, Array<'py, f64>) {
        let (mut names, mut numbers) = (Vec::new(), Vec::new());
        for node in self.0.nodes() {
            let [base, per_unit] = [node.base_volts, node.pu].map(|own| own.unwrap_or(f64::NAN));
            numbers.extend([node.volts, node.angle_deg, base, per_unit]);
            names.push(node.node);
        }
        (names, numbers.into_pyarray(py))
    }

    fn taps(&self) -> Vec<(String, f64)> {
        self.0.taps().into_iter().map(|tap| (tap.regulator, tap.steps)).collect()
    }

    /// Gives it between the meters of some readings, if there are any, and then with their audit.
    fn matrix<'py>(
        &self,
        py: Python<'py>,
        kind: &str,
        at: Option<&Readings>,
        without: Vec<String>,
    ) -> PyResult<(Triplets<'py>, String)> {
        let (solution, kind, at) = (self.0.clone(), matrix_kind(kind)?, at.map(|at| at.readings.clone()));
        let (matrix, audit) = Work::default().run(py, move |_| match at {
            None => Ok((solution.matrix(kind)?, to_json(&phaseless::Audit::default()))),
            Some(readings) => between_meters(&solution.port_model(&readings)?, kind, &without),
        })?;
        Ok((triplets(py, matrix), audit))
    }

    fn lemma(&self, py: Python<'_>) -> PyResult<String> {
        let solution = self.0.clone();
        Work::single().run(py, move |_| Ok(to_json(&solution.lemma())))
    }

    /// Gives the certificate, and the same in a sentence.
    fn certify(&self, py: Python<'_>, nodes: Vec<String>) -> PyResult<(String, String)> {
        let solution = self.0.clone();
        Work::default().run(py, move |_| {
            let found = if nodes.is_empty() { solution.certify() } else { solution.certify_nodes(&nodes) }?;
            Ok((to_json(&found), found.to_string()))
        })
    }
}
