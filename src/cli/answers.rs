//! `flows`, `ties` and `hosting`.

use std::path::PathBuf;

use super::readings::tell_what_was_read;
use crate::Frame;
use crate::{
    Answer, FlowOptions, HostingOptions, Learned, Readings, Result, RetrieveOptions, Solution, TieOptions,
};
use clap::Args;

use super::audit::AuditFile;
use super::feeder::Import;
use super::meter_flags::{LearningFlags, MeterFlags, ModelFlags};
use super::output::{Format, Output, say};
use super::progress::{follow, progress};
use super::readings::{Dialect, summarize};
use super::report::Report;
use super::table::Table;
use super::text_formats::printable;
use crate::Network;

/// A figure with a sigma has no more digits worth reading.
const DIGITS: usize = 4;

/// What the three commands share.
#[derive(Args, Debug)]
pub struct Asked {
    /// Files or folders of readings, or - for standard input
    #[arg(required = true)]
    readings: Vec<PathBuf>,
    #[command(flatten)]
    model: ModelFlags,
    /// Write the figures of the whole feeder, each with its sigma, place and time
    #[arg(long, value_name = "FILE")]
    summary: Option<PathBuf>,
    #[command(flatten)]
    audit: AuditFile,
    #[command(flatten)]
    report: Report,
    #[command(flatten)]
    import: Import,
    #[command(flatten)]
    pub output: Output,
    #[command(flatten)]
    meters: MeterFlags,
    #[command(flatten)]
    dialect: Dialect,
}

/// Writes some rows of the result.
type Writer<'a> = &'a mut dyn FnMut(Frame) -> Result<()>;

impl Asked {
    /// Reads the readings, asks, and writes the answer. Its own table is the result unless `by_step` is.
    fn run(
        &self,
        feeder: Option<&Solution>,
        by_step: bool,
        ask: impl FnOnce(&Readings, RetrieveOptions, Writer<'_>) -> Result<Answer>,
    ) -> Result<()> {
        let mut reading = self.dialect.options()?;
        let mut options = self.meters.options(&reading)?;
        self.model.apply(&mut options);
        feeder.into_iter().for_each(|solution| reading.use_feeder(solution));

        let (mut table, bar) = (Table::open(&self.output)?.digits(DIGITS), progress("reading", None));
        options.progress = follow(&bar);
        let readings = Readings::open_with(&self.readings, &reading)?;
        let mut write = |rows: Frame| bar.suspend(|| table.write(&rows));
        let answer = ask(&readings, options, &mut write)
            .inspect_err(|_| bar.suspend(|| tell_what_was_read(Network::new(feeder, None), &readings)))?;
        drop(bar);

        summarize(answer.audit(), readings.ids().count(), readings.times().len());
        if !by_step {
            table.write(answer.table())?;
        }
        table.finish()?;
        if let Some(output) = self.summary.as_ref().map(Output::data) {
            Table::open(&output)?.digits(DIGITS).write_whole(answer.summary())?;
        }
        self.report.write(|| answer.page().clone())?;
        self.audit.write(answer.audit(), answer.findings())?;

        // Sentences would spoil a result that a program reads.
        let sentences: String = answer.page().verdict.iter().map(|own| printable(own) + "\n").collect();
        match (&self.output.output, self.output.format()) {
            (None, Format::Table) => Output::default().write(&format!("\n{sentences}")),
            _ => {
                sentences.lines().for_each(say);
                Ok(())
            }
        }
    }
}

#[derive(Args, Debug)]
pub struct Flows {
    /// An OpenDSS script, or example:NAME
    #[arg(long)]
    feeder: PathBuf,
    /// Give every conductor at every time step
    #[arg(long)]
    steps: bool,
    /// Only these lines and transformers
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    element: Vec<String>,
    /// Only the branches at these buses or nodes, and the worst voltages among them
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    nodes: Vec<String>,
    #[command(flatten)]
    pub asked: Asked,
}

impl Flows {
    pub fn run(&self) -> Result<()> {
        let (solution, mut wanted) = (self.asked.import.solve(&self.feeder)?, FlowOptions::default());
        (wanted.elements, wanted.nodes) = (self.element.clone(), self.nodes.clone());
        self.asked.run(Some(&solution), self.steps, |readings, options, write| match self.steps {
            true => solution.flows_by_step(readings, &options, &wanted, write),
            false => solution.flows(readings, &options, &wanted),
        })
    }
}

#[derive(Args, Debug)]
pub struct Ties {
    /// An OpenDSS script, or example:NAME
    #[arg(long)]
    feeder: PathBuf,
    /// Give every conductor at every time step
    #[arg(long)]
    steps: bool,
    /// Try a tie between these buses or nodes, in place of the script's open lines; may be repeated
    #[arg(long, num_args = 2, value_names = ["BUS", "BUS"])]
    between: Vec<String>,
    #[command(flatten)]
    pub asked: Asked,
}

impl Ties {
    pub fn run(&self) -> Result<()> {
        let (solution, mut wanted) = (self.asked.import.solve(&self.feeder)?, TieOptions::default());
        (wanted.between, wanted.timezone) =
            (self.between.as_chunks().0.to_vec(), self.asked.dialect.timezone.clone());
        self.asked.run(Some(&solution), self.steps, |readings, options, write| match self.steps {
            true => solution.ties_by_step(readings, &options, &wanted, write),
            false => solution.ties(readings, &options, &wanted),
        })
    }
}

fn first_and_last(text: &str) -> std::result::Result<[f64; 2], &'static str> {
    let hours = text
        .split_once('-')
        .and_then(|(first, last)| Some([first.trim().parse().ok()?, last.trim().parse().ok()?]));
    hours.ok_or("it needs two hours of the day, as in 9-15")
}

fn meter_and_kw(text: &str) -> std::result::Result<(String, f64), &'static str> {
    let proposed =
        text.rsplit_once('=').and_then(|(meter, kw)| Some((meter.into(), kw.trim().parse().ok()?)));
    proposed.ok_or("it needs a meter, `=` and a number of kW")
}

#[derive(Args, Debug)]
pub struct Hosting {
    /// An OpenDSS script, or example:NAME [default: learn from the readings]
    #[arg(long, conflicts_with_all = ["learned", "x_over_r"])]
    feeder: Option<PathBuf>,
    /// A network from `learn`
    #[arg(long, value_name = "FILE", conflicts_with = "x_over_r")]
    learned: Option<PathBuf>,
    /// The highest voltage that is allowed, at the meters whose usual one is within a fifth of it
    #[arg(long, value_name = "VOLTS", required_unless_present = "add")]
    max_volts: Option<f64>,
    /// The hours of the day that count [default: 9-15, and 0-24 for a proposed load]
    #[arg(long, value_name = "FIRST-LAST", value_parser = first_and_last)]
    hours: Option<[f64; 2]>,
    /// Show what one proposed connection does to every voltage: 7 for a charger, -5 for panels
    #[arg(long, value_name = "METER=KW", value_parser = meter_and_kw)]
    add: Option<(String, f64)>,
    #[command(flatten)]
    learning: LearningFlags,
    #[command(flatten)]
    pub asked: Asked,
}

impl Hosting {
    pub fn run(&self) -> Result<()> {
        let solution = self.feeder.as_ref().map(|feeder| self.asked.import.solve(feeder)).transpose()?;
        let learned = self.learned.as_ref().map(Learned::open).transpose()?;
        let mut wanted = HostingOptions::default();
        (wanted.max_volts, wanted.hours, wanted.add) = (self.max_volts, self.hours, self.add.clone());
        wanted.timezone = self.asked.dialect.timezone.clone();

        self.asked.run(solution.as_ref(), false, |readings, mut options, _| {
            options.x_over_r = self.learning.x_over_r;
            Network::new(solution.as_ref(), learned.as_ref()).hosting(readings, &options, &wanted)
        })
    }
}
