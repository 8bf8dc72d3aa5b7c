//! Simulated meters, and studies on them.

use numpy::IntoPyArray;
use phaseless::study::{Simulation, SimulationOptions, Stage, Study, StudyOptions};
use pyo3::prelude::*;
use serde_json::json;

use crate::errors::to_json;
use crate::feeder::{Array, Solution};
use crate::frames::{Batch, batch_of};
use crate::options::from_json;
use crate::work::Work;

/// Gives the readings, the same without noise, the true angle and shift for each of their rows, and a report.
#[pyfunction]
pub fn simulate<'py>(
    py: Python<'py>,
    work: &Work,
    feeder: &Solution,
    options: &str,
) -> PyResult<(Batch, Batch, Array<'py, f64>, String)> {
    let (solution, options) = (feeder.0.clone(), from_json::<SimulationOptions>(options)?);
    let (noisy, clean, truth, report) = work.run(py, move |watch| {
        watch.report("simulating meters");
        let set = Simulation::new(&solution, &options)?;
        let truth: Vec<f64> = set.truth().flat_map(|own| [own.angle_deg, own.shift_deg]).collect();
        let report = json!({
            "head": set.retrieve_options().head,
            "taps": set.taps(),
            "faults": Vec::from_iter(set.faults()),
            "map": Vec::from_iter(set.map()),
        });
        Ok((set.readings().frame(), set.clean_readings().frame(), truth, to_json(&report)))
    })?;
    Ok((batch_of(&noisy), batch_of(&clean), truth.into_pyarray(py), report))
}

/// Gives the study, and its page.
#[pyfunction]
pub fn study(py: Python<'_>, work: &Work, feeder: &Solution, options: &str) -> PyResult<(String, String)> {
    let (solution, options) = (feeder.0.clone(), from_json::<StudyOptions>(options)?);
    work.run(py, move |watch| {
        let begin = |stage: Stage| match stage {
            Stage::Retrieving(method) => watch.report(&format!("retrieving: {method}")),
            _ => watch.report("simulating meters"),
        };
        let study = Study::run_in_stages(&solution, &options, |_, _| watch.check(), begin)?;
        Ok((to_json(&study), study.page().html()))
    })
}
