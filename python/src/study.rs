//! Simulated meters, and studies on them.

use numpy::IntoPyArray;
use phaseless::study::{Simulation, SimulationOptions, Stage, Study, StudyOptions};
use pyo3::prelude::*;
use serde_json::{Value, json};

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
        let [readings, clean] = set.exports();
        Ok((readings, clean, truth, to_json(&report)))
    })?;
    Ok((batch_of(&noisy), batch_of(&clean), truth.into_pyarray(py), report))
}

/// Gives the study, and its page.
#[pyfunction]
pub fn study(py: Python<'_>, work: &Work, feeder: &Solution, options: &str) -> PyResult<(String, String)> {
    // What is not given is as in the command's default study, which has ordinary meters.
    let (mut given, defaults) = (from_json::<Value>(options)?, json!(StudyOptions::default().simulation));
    if let (Some(meters), Some(defaults)) = (given["simulation"].as_object_mut(), defaults.as_object()) {
        defaults.iter().for_each(|(name, value)| _ = meters.entry(name).or_insert_with(|| value.clone()));
    }
    let (solution, options) = (feeder.0.clone(), from_json::<StudyOptions>(&given.to_string())?);
    work.run(py, move |watch| {
        let begin = |stage: Stage| match stage {
            Stage::Retrieving(method) => watch.report(&format!("retrieving: {method}")),
            _ => watch.report("simulating meters"),
        };
        let study = Study::run_in_stages(&solution, &options, |_, _| watch.check(), begin)?;
        Ok((to_json(&study), study.page().html()))
    })
}
