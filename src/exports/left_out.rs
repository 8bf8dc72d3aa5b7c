//! Which readings were left out, and why.

use std::ops::RangeInclusive;

use super::Audit;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reason {
    Outage,
    Held,
    Outlier,
    Fault,
}

impl Reason {
    pub fn words(self) -> &'static str {
        match self {
            Self::Outage => "the voltage was near zero, as in an outage",
            Self::Held => "the meter only repeated an earlier value",
            Self::Outlier => "a reading contradicted the other meters",
            Self::Fault => "a channel of the meter was faulty",
        }
    }
}

/// Readings of one meter in a row.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LeftOut {
    pub meter: String,
    pub steps: RangeInclusive<usize>,
    pub reason: Reason,
}

impl Audit {
    /// Adds what the audit of a `part` of the readings has left out. `step` gives the step of the whole for each of its own.
    pub(crate) fn leave_out_as(&mut self, part: &Self, step: impl Fn(usize) -> Option<usize>) {
        for LeftOut { meter, steps, reason } in &part.left_out {
            self.leave_out(meter, steps.clone().filter_map(&step), *reason);
        }
    }

    pub(crate) fn leave_out(&mut self, meter: &str, steps: impl IntoIterator<Item = usize>, reason: Reason) {
        let mut steps = Vec::from_iter(steps);
        steps.sort_unstable();
        for run in steps.chunk_by(|a, b| b - a <= 1) {
            self.left_out.push(LeftOut { meter: meter.into(), steps: run[0]..=run[run.len() - 1], reason });
        }
    }
}
