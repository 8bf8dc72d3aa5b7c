//! When each finding holds, as a bar along the span of the readings.

use crate::readings::faults::ModelFinding;

/// More bars would push the rest of the page out of sight. The table has the dates of all.
const MOST_BARS: usize = 25;

#[derive(Clone, Debug)]
pub(super) struct Bar {
    /// The finding's number in the table, what it is, and its dates.
    pub label: String,
    /// Where it starts and ends, as shares of the readings' time steps.
    pub shares: [f64; 2],
}

#[derive(Clone, Debug, Default)]
pub(crate) struct TimeLine {
    /// The first and the last time of the readings.
    pub(super) ends: [String; 2],
    pub(super) bars: Vec<Bar>,
    /// The findings with dates that have no bar.
    pub(super) more: usize,
}

impl TimeLine {
    /// Of the findings that start or end within the readings.
    pub(super) fn new(findings: &[ModelFinding]) -> Self {
        let mut line = Self::default();
        for (finding, number) in findings.iter().zip(1..) {
            let Some(span) = &finding.span else { continue };
            if line.bars.len() == MOST_BARS {
                line.more += 1;
                continue;
            }
            let label = format!("{number}. {}: {}{}", finding.element, finding.found, finding.dates());
            line.bars.push(Bar { label, shares: span.shares });
            line.ends.clone_from(&span.of_readings);
        }
        line
    }
}
