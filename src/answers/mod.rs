//! What people want angles for: the [`flows`] in every branch, what closing [`ties`] would do, and [`hosting`] capacity.
//!
//! With a feeder, each is a function of the estimated state. [`replay`] estimates the time steps as a retrieval does,
//! and shows each as a [`moment`]. A figure's sigma has three parts: the errors that the step may have, how the figure
//! differs on the other feeders that the readings leave possible, and any misfit of unknown cause.

mod flows;
mod hosting;
mod moment;
mod replay;
mod table;
mod ties;
mod totals;

pub use flows::FlowOptions;
pub use hosting::HostingOptions;
pub use ties::TieOptions;

use crate::base::error::Result;
use crate::base::frame::Frame;
use crate::exports::Audit;
use crate::readings::faults::ModelFinding;
use crate::report::Page;

/// Takes the rows of some time steps at a time, so that all need not fit into memory.
pub(crate) type StepTaker<'a> = Option<&'a mut dyn FnMut(Frame) -> Result<()>>;

/// The result of [`Solution::flows`](crate::Solution::flows), [`ties`](crate::Solution::ties) or
/// [`hosting`](crate::Solution::hosting).
#[derive(Clone, Debug)]
pub struct Answer {
    table: Frame,
    summary: Frame,
    page: Page,
    audit: Audit,
    findings: Vec<ModelFinding>,
}

impl Answer {
    /// A row for each branch, tie or customer, the most critical first.
    pub fn table(&self) -> &Frame {
        &self.table
    }

    /// The figures of the whole feeder: `figure`, `value`, `sigma`, `unit`, `place` and `time`.
    pub fn summary(&self) -> &Frame {
        &self.summary
    }

    /// The answer in sentences, with its plots.
    pub fn page(&self) -> &Page {
        &self.page
    }

    /// What was done to the readings, and what is wrong with them.
    pub fn audit(&self) -> &Audit {
        &self.audit
    }

    /// What is wrong with the meters or the records, as [`Angles::findings`](crate::Angles::findings) lists it.
    pub fn findings(&self) -> &[ModelFinding] {
        &self.findings
    }

    /// `page` lacks the warnings and the table.
    fn new(table: Frame, summary: Frame, page: Page, audit: Audit, findings: Vec<ModelFinding>) -> Self {
        let page = page.with_table(table.first_rows(), &audit, &findings);
        Self { table, summary, page, audit, findings }
    }
}

/// A number with its standard deviation.
#[derive(Clone, Copy, Debug, Default)]
struct Figure {
    value: f64,
    sigma: f64,
}

impl Figure {
    const NONE: Self = Self { value: f64::NAN, sigma: f64::NAN };

    fn times(self, factor: f64) -> Self {
        Self { value: self.value * factor, sigma: self.sigma * factor.abs() }
    }

    /// With one more error, which is independent of the others.
    fn widened(self, by: f64) -> Self {
        Self { sigma: (self.sigma * self.sigma + by * by).sqrt(), ..self }
    }

    /// As `12.3 ± 0.4`, with the value to the sigma's second digit.
    fn in_words(self) -> String {
        let decimals =
            (1.0 - self.sigma.max(1e-4 * self.value.abs()).log10().floor()).clamp(0.0, 4.0) as usize;
        // What rounds to zero has no sign.
        let value = if self.value.abs() < 0.5 * 0.1f64.powi(decimals as i32) { 0.0 } else { self.value };
        format!("{value:.decimals$} ± {:.decimals$}", self.sigma)
    }
}
