//! The HTML page, and the numbers behind its plots.

use std::path::PathBuf;

use crate::Result;
use crate::study::Page;
use clap::Args;

use super::output::{Format, Output};
use super::rows::Cell::{Number, Text};
use super::rows::Rows;

#[derive(Args, Debug)]
pub struct Report {
    /// Write a self-contained page with the verdict and plots
    #[arg(long, value_name = "FILE")]
    pub html: Option<PathBuf>,
    /// Write those plots as one .svg drawing, or their points as .csv or .json
    #[arg(long, value_name = "FILE")]
    pub figures: Option<PathBuf>,
}

impl Report {
    pub fn is_wanted(&self) -> bool {
        self.html.is_some() || self.figures.is_some()
    }

    pub fn write(&self, page: impl FnOnce() -> Page) -> Result<()> {
        let Some(page) = self.is_wanted().then(page) else { return Ok(()) };
        self.html.iter().try_for_each(|path| Output::to(path).write(&page.html()))?;
        let Some(path) = &self.figures else { return Ok(()) };
        if path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg")) {
            return Output::to(path).write(&page.svg());
        }

        let output = Output::data(path);
        if output.format() == Format::Json {
            return output.write_json(&page.figures);
        }
        let mut rows = Rows::new(output.format(), &["figure", "trace", "x", "y", "z"]);
        for (figure, trace) in
            page.figures.iter().flat_map(|figure| figure.traces.iter().map(move |trace| (figure, trace)))
        {
            trace.points.iter().for_each(|&[x, y, z]| {
                rows.push(&[Text(&figure.title), Text(&trace.name), Number(x), Number(y), Number(z)])
            });
        }
        rows.write(&output)
    }
}
