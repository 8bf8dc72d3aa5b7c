//! Flows, ties and hosting capacity.

use phaseless::{FlowOptions, HostingOptions, Table, TieOptions};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use serde_json::json;

use crate::cli::network::Network;
use crate::columns::{Columns, from_frame};
use crate::errors::to_json;
use crate::feeder::Solution;
use crate::meters::{Learned, Readings};
use crate::options::Keywords;
use crate::work::Work;

/// The result in one or more parts, the summary, the audit with the findings, the sentences, and the page.
type Answered<'py> = (Vec<Columns<'py>>, Columns<'py>, String, Vec<String>, String);

/// Its own table is the result, unless there are `steps`.
fn answered<'py>(
    py: Python<'py>,
    (answer, steps): (phaseless::Answer, Vec<Table>),
) -> PyResult<Answered<'py>> {
    let parts = if steps.is_empty() { vec![answer.table().clone()] } else { steps };
    Ok((
        parts.into_iter().map(|part| from_frame(py, part.frame())).collect::<PyResult<_>>()?,
        from_frame(py, answer.summary().frame())?,
        to_json(&json!({ "audit": answer.audit(), "findings": answer.findings() })),
        answer.page().verdict.clone(),
        answer.page().html(),
    ))
}

fn keeping(parts: &mut Vec<Table>) -> impl FnMut(Table) -> phaseless::Result<()> {
    |part| {
        parts.push(part);
        Ok(())
    }
}

#[pyfunction]
pub fn flows<'py>(
    readings: &Readings,
    work: &Work,
    feeder: &Solution,
    keywords: &Bound<'py, PyDict>,
) -> PyResult<Answered<'py>> {
    let (solution, given, mut wanted) = (feeder.0.clone(), Keywords(keywords), FlowOptions::default());
    given.set("element", &mut wanted.elements)?;
    given.set("nodes", &mut wanted.nodes)?;
    let by_step = given.get("steps")? == Some(true);

    let found = readings.run(work, keywords, move |readings, options| {
        let mut steps = Vec::new();
        let answer = match by_step {
            true => solution.flows_by_step(readings, options, &wanted, keeping(&mut steps)),
            false => solution.flows(readings, options, &wanted),
        };
        Ok((answer?, steps))
    });
    answered(keywords.py(), found?)
}

#[pyfunction]
pub fn ties<'py>(
    readings: &Readings,
    work: &Work,
    feeder: &Solution,
    keywords: &Bound<'py, PyDict>,
) -> PyResult<Answered<'py>> {
    let (solution, given, mut wanted) = (feeder.0.clone(), Keywords(keywords), TieOptions::default());
    given.set("between", &mut wanted.between)?;
    given.set("zone", &mut wanted.timezone)?;
    let by_step = given.get("steps")? == Some(true);

    let found = readings.run(work, keywords, move |readings, options| {
        let mut steps = Vec::new();
        let answer = match by_step {
            true => solution.ties_by_step(readings, options, &wanted, keeping(&mut steps)),
            false => solution.ties(readings, options, &wanted),
        };
        Ok((answer?, steps))
    });
    answered(keywords.py(), found?)
}

#[pyfunction]
pub fn hosting<'py>(
    readings: &Readings,
    work: &Work,
    feeder: Option<&Solution>,
    learned: Option<&Learned>,
    keywords: &Bound<'py, PyDict>,
) -> PyResult<Answered<'py>> {
    let (feeder, learned) = (feeder.map(|own| own.0.clone()), learned.map(|own| own.0.clone()));
    let (given, mut wanted) = (Keywords(keywords), HostingOptions::default());
    given.set("max_volts", &mut wanted.max_volts)?;
    given.set("hours", &mut wanted.hours)?;
    given.set("add", &mut wanted.add)?;
    given.set("zone", &mut wanted.timezone)?;

    let found = readings.run(work, keywords, move |readings, options| {
        Network::new(feeder.as_deref(), learned.as_deref()).hosting(readings, options, &wanted)
    });
    answered(keywords.py(), (found?, Vec::new()))
}
