//! Flows, ties and hosting capacity.

use phaseless::{FlowOptions, Frame, HostingOptions, TieOptions};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use serde_json::json;

use crate::errors::to_json;
use crate::feeder::Solution;
use crate::frames::{Batch, batch_of};
use crate::meters::{Learned, Readings};
use crate::options::Keywords;
use crate::work::Work;
use phaseless::Network;

/// The result in one or more parts, the summary, the audit with the findings, the sentences, and the page.
type Answered = (Vec<Batch>, Batch, String, Vec<String>, String);

/// Its own table is the result, unless there are `steps`.
fn answered((answer, steps): (phaseless::Answer, Vec<Frame>)) -> Answered {
    let parts = if steps.is_empty() { vec![answer.table().clone()] } else { steps };
    (
        parts.iter().map(batch_of).collect(),
        batch_of(answer.summary()),
        to_json(&json!({ "audit": answer.audit(), "findings": answer.findings() })),
        answer.page().verdict.clone(),
        answer.page().html(),
    )
}

fn keeping(parts: &mut Vec<Frame>) -> impl FnMut(Frame) -> phaseless::Result<()> {
    |part| {
        parts.push(part);
        Ok(())
    }
}

#[pyfunction]
pub fn flows(
    readings: &Readings,
    work: &Work,
    feeder: &Solution,
    keywords: &Bound<'_, PyDict>,
) -> PyResult<Answered> {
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
    Ok(answered(found?))
}

#[pyfunction]
pub fn ties(
    readings: &Readings,
    work: &Work,
    feeder: &Solution,
    keywords: &Bound<'_, PyDict>,
) -> PyResult<Answered> {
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
    Ok(answered(found?))
}

#[pyfunction]
pub fn hosting(
    readings: &Readings,
    work: &Work,
    feeder: Option<&Solution>,
    learned: Option<&Learned>,
    keywords: &Bound<'_, PyDict>,
) -> PyResult<Answered> {
    let (feeder, learned) = (feeder.map(|own| own.0.clone()), learned.map(|own| own.0.clone()));
    let (given, mut wanted) = (Keywords(keywords), HostingOptions::default());
    given.set("max_volts", &mut wanted.max_volts)?;
    given.set("hours", &mut wanted.hours)?;
    given.set("add", &mut wanted.add)?;
    given.set("zone", &mut wanted.timezone)?;

    let found = readings.run(work, keywords, move |readings, options| {
        Network::new(feeder.as_deref(), learned.as_deref()).hosting(readings, options, &wanted)
    });
    Ok(answered((found?, Vec::new())))
}
