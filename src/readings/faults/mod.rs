//! What can be wrong with readings or records: one type of fault, the gate that each must pass, and the faults of
//! single channels, which are the same with a feeder and with none.

pub(crate) mod channels;
pub(crate) mod gate;
pub(crate) mod spans;

use std::fmt;
use std::ops::Range;

use serde::Serialize;

use crate::base::error::{Remedy, some_of};
use crate::exports::{Audit, Cause};

/// Confidences are rounded down to thousandths, so that a near certainty is never shown as 1.
const CONFIDENCE_STEPS: f64 = 1e3;

/// What a [`ModelFinding`] is about. They are listed in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ModelFault {
    /// A line is open or closed, or a capacitor is on or off for a while, against the records.
    Switch,
    /// A customer is on another service transformer.
    Connection,
    /// A lateral, a service transformer or a customer is on another phase.
    Phase,
    /// Two explanations fit alike, or none does. The record is kept, and sigma carries the doubt.
    Unsure,
    /// A transformer is on another tap, or a regulator is not where its log has it.
    Tap,
    /// A channel of a meter is reversed, dead, stuck or off by a factor.
    Meter,
    /// A capacitor bank is out of service, or the lines have another charging.
    Capacitance,
    /// A line code, a line or a transformer has another impedance.
    Impedance,
}

impl fmt::Display for ModelFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Switch => "switch",
            Self::Connection => "connection",
            Self::Phase => "phase",
            Self::Unsure => "unsure",
            Self::Tap => "tap",
            Self::Meter => "meter",
            Self::Capacitance => "capacitance",
            Self::Impedance => "impedance",
        })
    }
}

/// How one sort of fault is classed and told. Its findings share one warning.
#[derive(Debug, PartialEq)]
pub(crate) struct Wording {
    pub kind: ModelFault,
    pub cause: Cause,
    /// What was seen and what was done about it. The elements follow.
    pub warning: &'static str,
    /// What the user can do.
    pub help: &'static str,
    pub remedy: Option<Remedy>,
}

/// The impedances whose values a warning gives. Those are long, and the list of findings has them all.
const IMPEDANCES_IN_FULL: usize = 3;

/// Where a finding with a date lies among the readings.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Span {
    /// Its start and its end, as shares of all time steps.
    pub shares: [f64; 2],
    /// Their first and last time.
    pub of_readings: [String; 2],
}

/// One way in which the readings contradict the records, or each other.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ModelFinding {
    /// What it is about.
    pub kind: ModelFault,
    /// `class.name` in lower case, or a meter's name.
    pub element: String,
    /// What the records say.
    pub recorded: String,
    /// What the readings say.
    pub found: String,
    /// The chance that the record is wrong in this way, from 0 to 1.
    pub confidence: f64,
    /// The first time at which it holds, as written in the readings; none if it holds from their start.
    pub from: Option<String>,
    /// The last time at which it holds; none if it holds to their end.
    pub until: Option<String>,
    #[serde(skip)]
    pub(crate) span: Option<Span>,
    #[serde(skip)]
    pub(crate) wording: &'static Wording,
    /// The meters that it bears on, unless those are only some among many.
    #[serde(skip)]
    pub(crate) meters: Vec<String>,
    /// Where it is.
    #[serde(skip)]
    pub(crate) bus: Option<usize>,
    /// Its rank within its kind: the size of the error times the meters behind it.
    #[serde(skip)]
    pub(crate) harm: f64,
}

impl ModelFinding {
    pub(crate) fn new(
        wording: &'static Wording,
        element: &str,
        [recorded, found]: [String; 2],
        confidence: f64,
    ) -> Self {
        Self {
            kind: wording.kind,
            element: element.into(),
            recorded,
            found,
            confidence: (confidence * CONFIDENCE_STEPS).floor().min(CONFIDENCE_STEPS - 1.0)
                / CONFIDENCE_STEPS,
            from: None,
            until: None,
            span: None,
            wording,
            meters: Vec::new(),
            bus: None,
            harm: 0.0,
        }
    }

    pub(crate) fn at(self, bus: usize, harm: f64) -> Self {
        Self { bus: Some(bus), harm, ..self }
    }

    pub(crate) fn of_meters(self, meters: Vec<String>) -> Self {
        Self { meters, ..self }
    }

    /// Over these `steps` of the readings, which have these `times`.
    pub(crate) fn during(self, steps: &Range<usize>, times: &[String]) -> Self {
        let from = (steps.start > 0).then(|| times[steps.start].clone());
        let until = (steps.end < times.len()).then(|| times[steps.end - 1].clone());
        let span = (steps.len() < times.len()).then(|| Span {
            shares: [steps.start, steps.end].map(|step| step as f64 / times.len() as f64),
            of_readings: [0, times.len() - 1].map(|step| times[step].clone()),
        });
        Self { from, until, span, ..self }
    }

    /// Such as ` from 2026-03-02T12:00`; nothing if it holds throughout.
    pub(crate) fn dates(&self) -> String {
        let from = self.from.as_ref().map(|time| format!(" from {time}")).unwrap_or_default();
        let until = self.until.as_ref().map(|time| format!(" until {time}")).unwrap_or_default();
        from + &until
    }

    /// As it stands in a warning, after so many others.
    fn in_brief(&self, place: usize) -> String {
        let (Self { element, recorded, found, .. }, dates) = (self, self.dates());
        match self.kind {
            ModelFault::Impedance if place >= IMPEDANCES_IN_FULL => element.clone(),
            ModelFault::Meter | ModelFault::Unsure => format!("{element} ({found}{dates})"),
            _ => format!("{element} (recorded: {recorded}; found: {found}{dates})"),
        }
    }
}

/// Puts findings in the order of their kinds, with the most harmful of each first.
pub(crate) fn rank(findings: &mut [ModelFinding]) {
    findings.sort_by(|a, b| a.kind.cmp(&b.kind).then(b.harm.total_cmp(&a.harm)));
}

/// Gives one warning for each sort of finding.
pub(crate) fn warn_of(findings: &[ModelFinding], audit: &mut Audit) {
    let mut wordings: Vec<&Wording> = Vec::new();
    for finding in findings {
        if !wordings.contains(&finding.wording) {
            wordings.push(finding.wording);
        }
    }

    for wording in wordings {
        let alike = || findings.iter().filter(|finding| finding.wording == wording);
        let briefs = alike().enumerate().map(|(place, finding)| finding.in_brief(place));
        let message = format!("{}: {}", wording.warning, some_of(briefs));
        let meters = alike().flat_map(|finding| finding.meters.clone()).collect();
        audit.find(wording.cause, meters, message, wording.help).remedy = wording.remedy;
    }
}
