//! `learn`.

use std::path::PathBuf;

use super::readings::tell_what_was_read;
use crate::{Error, Learned, Readings, Result};
use clap::Args;

use super::audit::AuditFile;
use super::meter_flags::{LearningFlags, MeterFlags};
use super::output::{Output, say};
use super::progress::{follow, progress};
use super::readings::{Dialect, summarize};
use super::report::Report;
use super::rows::Cell::{Count, Empty, Number, Text};
use super::rows::Rows;
use crate::Network;

fn write_connections(learned: &Learned, output: &Output) -> Result<()> {
    let columns =
        ["meter", "phase", "phase_confidence", "group", "group_confidence", "place", "recorded", "found"];
    let mut rows = Rows::new(output.format(), &columns);
    for own in learned.connections() {
        rows.push(&[
            Text(&own.meter),
            Text(&own.phase),
            Number(own.phase_confidence),
            own.group.map_or(Empty, Count),
            own.group_confidence.into(),
            Count(own.place),
            own.recorded.as_deref().map_or(Empty, Text),
            own.found.as_deref().map_or(Empty, Text),
        ]);
    }
    rows.write(output)
}

#[derive(Args, Debug)]
pub struct Learn {
    /// Files or folders of readings, or - for standard input
    #[arg(required = true)]
    readings: Vec<PathBuf>,
    /// Write the learned network, as JSON, to this file
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Write which meters share a phase, and which a transformer or lateral
    #[arg(long, value_name = "FILE")]
    connections: Option<PathBuf>,
    #[command(flatten)]
    audit: AuditFile,
    #[command(flatten)]
    report: Report,
    #[command(flatten)]
    meters: MeterFlags,
    #[command(flatten)]
    learning: LearningFlags,
    #[command(flatten)]
    dialect: Dialect,
}

impl Learn {
    pub fn run(&self) -> Result<()> {
        let (output, reading, bar) =
            (Output::to(&self.output), self.dialect.options()?, progress("reading", None));
        let (mut sink, readings) = (output.open()?, Readings::open_latest(&self.readings, &reading)?);
        let mut options = self.meters.options(&reading)?;
        options.x_over_r = self.learning.x_over_r;
        options.progress = follow(&bar);

        // Learning uses the readings up. A failure is explained from a second reading, which a pipe does not allow.
        let (meters, steps) = (readings.ids().count(), readings.times().len());
        let is_stored = |path: &PathBuf| path.as_os_str() != "-" && (path.is_file() || path.is_dir());
        let piped = (!self.readings.iter().all(is_stored)).then(|| readings.clone());
        let learned = readings.learn(&options).inspect_err(|_| {
            if let Some(readings) = piped.or_else(|| Readings::open_latest(&self.readings, &reading).ok()) {
                bar.suspend(|| tell_what_was_read(Network::Unknown, &readings));
            }
        })?;
        sink.write(&serde_json::to_vec(&learned).map_err(|error| Error::io(&self.output, error.into()))?)?;
        drop(bar);
        sink.finish()?;

        self.connections.iter().try_for_each(|path| write_connections(&learned, &Output::data(path)))?;
        self.report.write(|| learned.page())?;
        summarize(learned.audit(), meters, steps);
        learned.page().verdict.iter().for_each(say);
        self.audit.write(learned.audit(), &[])
    }
}
