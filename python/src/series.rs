//! A time series, gathered whole.

use numpy::IntoPyArray;
use phaseless::{Complex64, SeriesMode, SeriesOptions, SeriesSummary, TimeSeries};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use serde_json::json;

use crate::errors::{diagnostics, to_json};
use crate::feeder::{Array, Feeder};
use crate::options::Keywords;
use crate::work::Work;

const MODES: [(&str, SeriesMode); 3] =
    [("daily", SeriesMode::Daily), ("yearly", SeriesMode::Yearly), ("duty", SeriesMode::Duty)];

/// Gives the names and the page, and step by step the voltages, and the hour with the taps and the stored energy.
#[pyfunction]
pub fn series<'py>(
    work: &Work,
    feeder: &Feeder,
    keywords: &Bound<'py, PyDict>,
) -> PyResult<(String, Array<'py, Complex64>, Array<'py, f64>)> {
    let (py, keywords, path) = (keywords.py(), Keywords(keywords), feeder.path.clone());
    let mut options = SeriesOptions::default();
    (options.feeder, options.mode) = (feeder.options.clone(), keywords.choice("mode", &MODES)?);
    keywords.set("nodes", &mut options.nodes)?;
    keywords.set("steps", &mut options.steps)?;
    keywords.set("step_seconds", &mut options.step_seconds)?;
    keywords.set("tolerance", &mut options.tolerance)?;

    let (report, voltages, states) = work.run(py, move |watch| {
        let mut series = match phaseless::Feeder::example_name(path.as_ref()) {
            Some(name) => TimeSeries::example(name, &options),
            None => TimeSeries::open(path, &options),
        }?;
        let (mut summary, count) = (SeriesSummary::new(&series), series.size_hint().1.unwrap_or_default());
        let (mut voltages, mut states) = (Vec::new(), Vec::new());
        for step in series.by_ref() {
            let step = step?;
            watch.report(&format!("step {} of {count}", step.step));
            summary.add(&step);
            voltages.extend(step.voltages);
            states.extend([step.hour].into_iter().chain(step.taps).chain(step.stored_kwh));
        }

        summary.set_warnings(series.warnings());
        let report = json!({
            "nodes": series.nodes(),
            "base_volts": series.base_volts(),
            "regulators": series.regulators(),
            "batteries": series.batteries(),
            "warnings": diagnostics(series.warnings()),
            "html": summary.page().html(),
        });
        Ok((to_json(&report), voltages, states))
    })?;
    Ok((report, voltages.into_pyarray(py), states.into_pyarray(py)))
}
