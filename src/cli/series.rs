//! `series`: a script's daily, yearly or duty solve, written as it is solved.

use std::path::PathBuf;

use crate::Frame;
use crate::{Result, SeriesMode, SeriesOptions, SeriesStep, SeriesSummary, TimeSeries};
use clap::{Args, ValueEnum};

use super::feeder::{Import, warn};
use super::output::{Output, say};
use super::progress::progress;
use super::report::Report;
use super::rows::Cell::{Count, Number, Text};
use super::rows::Rows;
use super::table::Table;

const CONTROL_COLUMNS: [&str; 5] = ["step", "hour", "element", "quantity", "value"];

/// About so many rows are solved while the ones before them are written.
const ROWS_AT_ONCE: usize = 1 << 16;

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Mode {
    Daily,
    Yearly,
    Duty,
}

#[derive(Args, Debug)]
pub struct Series {
    /// An OpenDSS script, or example:NAME
    feeder: PathBuf,
    /// Only these buses or nodes [default: all]
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    nodes: Vec<String>,
    /// Run the final circuit in this mode, in place of the script's own time series
    #[arg(long, value_enum)]
    mode: Option<Mode>,
    /// The number of time steps [default: the script's]
    #[arg(long, value_name = "N")]
    steps: Option<usize>,
    /// The length of a time step [default: the script's]
    #[arg(long, value_name = "SECONDS")]
    step_seconds: Option<f64>,
    /// The largest change of a voltage in a last iteration, per unit [default: 1e-10]
    #[arg(long, value_name = "PU")]
    tolerance: Option<f64>,
    /// Also write each regulator's tap and each battery's stored energy at each step
    #[arg(long, value_name = "FILE")]
    states: Option<PathBuf>,
    #[command(flatten)]
    import: Import,
    #[command(flatten)]
    report: Report,
    #[command(flatten)]
    pub output: Output,
}

/// Where the steps go.
struct Writer {
    nodes: Vec<String>,
    bases: Vec<Option<f64>>,
    /// Each with its quantity.
    elements: Vec<(String, &'static str)>,
    voltages: Table,
    states: Option<(Table, Output)>,
    summary: SeriesSummary,
}

impl Writer {
    fn new(series: &TimeSeries, command: &Series) -> Result<Self> {
        let taps = series.regulators().into_iter().map(|name| (format!("regcontrol.{name}"), "tap"));
        let open = |output: Output| Table::open(&output).map(|table| (table, output));
        Ok(Self {
            nodes: series.nodes(),
            bases: series.base_volts(),
            elements: taps.chain(series.batteries().into_iter().map(|name| (name, "stored_kwh"))).collect(),
            voltages: Table::open(&command.output)?,
            states: command.states.as_ref().map(Output::data).map(open).transpose()?,
            summary: SeriesSummary::new(series),
        })
    }

    fn write(&mut self, steps: &[SeriesStep]) -> Result<()> {
        steps.iter().for_each(|step| self.summary.add(step));
        let rows = || {
            steps
                .iter()
                .flat_map(|step| step.voltages.iter().enumerate().map(move |(node, u)| (step, node, u)))
        };
        let volts = || rows().map(|(.., voltage)| voltage.norm_sqr().sqrt());
        let bases = rows().map(|(_, node, _)| self.bases[node].unwrap_or(f64::NAN));
        let voltages = Frame::default()
            .with_counts("step", rows().map(|(step, ..)| step.step))
            .with_names("node", &self.nodes, rows().map(|(_, node, _)| Some(node)))
            .with_numbers("volts", volts())
            .with_numbers("angle_deg", rows().map(|(.., voltage)| voltage.arg().to_degrees()))
            .with_numbers("hour", rows().map(|(step, ..)| step.hour))
            .with_numbers("pu", volts().zip(bases).map(|(volts, base)| volts / base));
        self.voltages.write(&voltages)?;

        let Some((table, output)) = &mut self.states else { return Ok(()) };
        let mut rows = Rows::new(output.format(), &CONTROL_COLUMNS);
        for step in steps {
            for ((element, quantity), &value) in
                self.elements.iter().zip(step.taps.iter().chain(&step.stored_kwh))
            {
                rows.push(&[
                    Count(step.step),
                    Number(step.hour),
                    Text(element),
                    Text(quantity),
                    Number(value),
                ]);
            }
        }
        table.write(&rows.frame())
    }

    fn finish(self) -> Result<SeriesSummary> {
        self.voltages.finish()?;
        self.states.map(|(table, _)| table.finish()).transpose()?;
        Ok(self.summary)
    }
}

impl Series {
    fn open(&self) -> Result<TimeSeries> {
        let mut options = SeriesOptions::default();
        options.feeder = self.import.over(options.feeder);
        (options.steps, options.step_seconds, options.nodes) =
            (self.steps, self.step_seconds, self.nodes.clone());
        options.tolerance = self.tolerance.unwrap_or(options.tolerance);
        options.mode = self.mode.map(|mode| match mode {
            Mode::Daily => SeriesMode::Daily,
            Mode::Yearly => SeriesMode::Yearly,
            Mode::Duty => SeriesMode::Duty,
        });
        match crate::Feeder::example_name(&self.feeder) {
            Some(name) => TimeSeries::example(name, &options),
            None => TimeSeries::open(&self.feeder, &options),
        }
    }

    pub fn run(&self) -> Result<()> {
        let mut series = self.open()?;
        warn(series.warnings());
        let already_shown = series.warnings().len();
        let (mut writer, bar) = (Writer::new(&series, self)?, progress("solving", series.size_hint().1));

        let at_once = ROWS_AT_ONCE.div_ceil(writer.nodes.len().max(1));
        let mut solve = || series.by_ref().take(at_once).inspect(|_| bar.inc(1)).collect::<Result<Vec<_>>>();
        let mut steps = solve()?;
        // A run may be endless, so it stops once no one reads it, unless it is for a file too.
        let has_files = self.states.is_some() || self.report.is_wanted();
        while !steps.is_empty() && (has_files || !super::output::is_reader_gone()) {
            let (next, written) = rayon::join(&mut solve, || writer.write(&steps));
            steps = written.and(next)?;
        }
        drop(bar);
        warn(&series.warnings()[already_shown..]);

        let mut summary = writer.finish()?;
        summary.set_warnings(series.warnings());
        say(format!("summary: {}", super::text_formats::printable(&summary.verdict().join(" "))));
        self.report.write(|| summary.page())
    }
}
