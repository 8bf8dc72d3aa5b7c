//! Readings, and what is made from them: angles, learned networks and calibrations.

use std::sync::Arc;

use phaseless::{LinearRows, ReadOptions, RetrieveOptions};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use serde_json::json;

use crate::errors::{misuse, to_json};
use crate::feeder::{Solution, Triplets, between_meters, matrix_kind, triplets};
use crate::frames::{Batch, batch_of};
use crate::options::{Given, Keywords, Source};
use crate::work::Work;
use phaseless::Network;

const ROWS: [(&str, LinearRows); 4] = [
    ("p", LinearRows::Active),
    ("q", LinearRows::Reactive),
    ("both", LinearRows::Both),
    ("weighted", LinearRows::Weighted),
];

#[pyclass(frozen, module = "phaseless._native")]
pub struct Readings {
    pub readings: Arc<phaseless::Readings>,
    options: ReadOptions,
}

impl Readings {
    /// Runs some work on these readings, with the keywords as its options.
    pub fn run<T: Send + 'static>(
        &self,
        work: &Work,
        keywords: &Bound<'_, PyDict>,
        call: impl FnOnce(&phaseless::Readings, &RetrieveOptions) -> phaseless::Result<T> + Send + 'static,
    ) -> PyResult<T> {
        let (readings, mut options) = (self.readings.clone(), Keywords(keywords).retrieval(&self.options)?);
        work.run(keywords.py(), move |watch| {
            options.progress = watch.progress();
            call(&readings, &options)
        })
    }
}

#[pymethods]
impl Readings {
    #[new]
    fn new(
        work: &Work,
        given: Given,
        feeder: Option<&Solution>,
        keywords: &Bound<'_, PyDict>,
    ) -> PyResult<Self> {
        let (source, mut options) = (given.source()?, Keywords(keywords).reading()?);
        feeder.into_iter().for_each(|solution| options.use_feeder(&solution.0));

        work.run(keywords.py(), move |watch| {
            watch.report("reading");
            let readings = match source {
                Source::Content(name, bytes) => phaseless::Readings::from_reader(&name, &bytes[..], &options),
                Source::Frame(name, frame) => phaseless::Readings::from_frame(&name, &frame, &options),
                Source::Paths(paths) => phaseless::Readings::open_with(&paths, &options),
            };
            Ok(Self { readings: Arc::new(readings?), options })
        })
    }

    /// Gives them with the audit of reading them.
    fn table(&self, py: Python<'_>) -> (Batch, String) {
        (batch_of(&py.detach(|| self.readings.frame())), to_json(self.readings.audit()))
    }

    fn inspect(&self, py: Python<'_>, work: &Work, feeder: Option<&Solution>) -> PyResult<String> {
        let (readings, feeder) = (self.readings.clone(), feeder.map(|solution| solution.0.clone()));
        work.run(py, move |_| Ok(to_json(&Network::new(feeder.as_deref(), None).inspect(&readings))))
    }

    fn retrieve(
        &self,
        work: &Work,
        feeder: Option<&Solution>,
        learned: Option<&Learned>,
        keywords: &Bound<'_, PyDict>,
    ) -> PyResult<Angles> {
        let (feeder, learned) = (feeder.map(|own| own.0.clone()), learned.map(|own| own.0.clone()));
        let is_linear = Keywords(keywords).choice("method", &[("nonlinear", false), ("linear", true)])?;
        let rows = Keywords(keywords).choice("rows", &ROWS)?.unwrap_or_default();

        self.run(work, keywords, move |readings, options| {
            let network = Network::new(feeder.as_deref(), learned.as_deref());
            let angles = if is_linear == Some(true) {
                network.sensitivities(readings, options)?.retrieve(readings, rows, options)
            } else {
                network.retrieve(readings, options)
            };
            Ok(Angles { angles: angles?, feeder })
        })
    }

    fn learn(&self, work: &Work, keywords: &Bound<'_, PyDict>) -> PyResult<Learned> {
        self.run(work, keywords, |readings, options| {
            phaseless::Learned::fit(readings, options).map(|learned| Learned(Arc::new(learned)))
        })
    }

    fn calibrate(&self, work: &Work, feeder: &Solution, keywords: &Bound<'_, PyDict>) -> PyResult<String> {
        let (solution, left_out) =
            (feeder.0.clone(), Vec::from_iter(self.options.map.left_out().map(String::from)));
        self.run(work, keywords, move |readings, options| {
            let found = solution.calibrate(readings, options)?;
            Ok(to_json(&json!({
                "findings": found.findings(),
                "summary": found.summary(),
                "audit": found.audit(),
                "edits": found.edits(),
                "meters": found.inspect(readings).meters,
                "left_out": left_out,
                "html": found.page().html(),
            })))
        })
    }
}

#[pyclass(frozen, module = "phaseless._native")]
pub struct Angles {
    angles: phaseless::Angles,
    feeder: Option<Arc<phaseless::Solution>>,
}

#[pymethods]
impl Angles {
    /// Gives them with the log of the estimated taps.
    fn tables(&self, py: Python<'_>) -> (Batch, Batch) {
        (batch_of(&py.detach(|| self.angles.frame())), batch_of(&self.angles.tap_log()))
    }

    fn reports(&self) -> String {
        let angles = &self.angles;
        to_json(&json!({
            "audit": angles.audit(),
            "findings": angles.findings(),
            "fits": angles.fits(),
        }))
    }

    fn html(&self, py: Python<'_>) -> String {
        py.detach(|| self.angles.page(self.feeder.as_deref()).html())
    }
}

#[pyclass(frozen, module = "phaseless._native")]
pub struct Learned(pub Arc<phaseless::Learned>);

#[pymethods]
impl Learned {
    #[staticmethod]
    fn open(py: Python<'_>, path: std::path::PathBuf) -> PyResult<Self> {
        Work::single().run(py, move |_| phaseless::Learned::open(path).map(|learned| Self(Arc::new(learned))))
    }

    #[staticmethod]
    fn from_json(py: Python<'_>, text: &str) -> PyResult<Self> {
        let learned = py.detach(|| serde_json::from_str(text));
        learned
            .map(|learned| Self(Arc::new(learned)))
            .map_err(|error| misuse(&format!("this is not a learned network that can be read: {error}")))
    }

    fn to_json(&self, py: Python<'_>) -> String {
        py.detach(|| to_json(&*self.0))
    }

    fn reports(&self) -> String {
        to_json(&json!({ "audit": self.0.audit(), "connections": self.0.connections() }))
    }

    fn html(&self, py: Python<'_>) -> String {
        py.detach(|| self.0.page().html())
    }

    /// Gives it with the audit of the readings.
    fn matrix<'py>(
        &self,
        py: Python<'py>,
        kind: &str,
        at: Option<&Readings>,
        without: Vec<String>,
    ) -> PyResult<(Triplets<'py>, String)> {
        let (learned, kind, at) = (self.0.clone(), matrix_kind(kind)?, at.map(|at| at.readings.clone()));
        let (matrix, audit) = Work::default()
            .run(py, move |_| between_meters(&learned.port_model(at.as_deref())?, kind, &without))?;
        Ok((triplets(py, matrix), audit))
    }
}
