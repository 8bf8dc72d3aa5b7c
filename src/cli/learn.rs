//! `learn`, and the flags that it shares with `retrieve`.

use std::path::PathBuf;

use clap::Args;
use phaseless::{Error, Learned, ReadOptions, Readings, Result, RetrieveOptions, Solution, TapLog};

use super::output::{Output, follow, progress, say};
use super::readings::{Dialect, summarize};
use super::report::Report;
use super::table::Cell::{Count, Empty, Number, Text};
use super::table::Rows;

#[derive(Args, Debug)]
#[command(next_help_heading = "About the meters")]
pub struct Meters {
    /// The bus of the meters at the head of the feeder
    #[arg(long, value_name = "BUS")]
    head: Option<String>,
    /// A log of time,regulator,tap, in steps from neutral
    #[arg(long, value_name = "FILE")]
    pub taps: Option<PathBuf>,
    /// The relative standard deviation of a voltage
    #[arg(long, value_name = "SHARE", default_value_t = RetrieveOptions::default().voltage_noise)]
    voltage_noise: f64,
    /// The same at the head, and for voltage-only meters on the source bus
    #[arg(long, value_name = "SHARE", default_value_t = RetrieveOptions::default().head_noise)]
    head_noise: f64,
    /// That of kW and of kvar, relative to the apparent power
    #[arg(long, value_name = "SHARE", default_value_t = RetrieveOptions::default().power_noise)]
    power_noise: f64,
    /// The spread of the meters' lasting errors in voltage [default: the noise, or less if the readings show so]
    #[arg(long, value_name = "SHARE")]
    voltage_bias: Option<f64>,
    /// The same in power [default: half the noise, or less likewise]
    #[arg(long, value_name = "SHARE")]
    power_bias: Option<f64>,
    /// When learning: the network's X/R, to assume where the power factor is fixed
    #[arg(long, value_name = "RATIO")]
    x_over_r: Option<f64>,
}

impl Meters {
    pub fn options(&self, reading: &ReadOptions) -> Result<RetrieveOptions> {
        let mut options = RetrieveOptions::default();
        (options.voltage_noise, options.head_noise, options.power_noise) =
            (self.voltage_noise, self.head_noise, self.power_noise);
        (options.voltage_bias, options.power_bias) = (self.voltage_bias, self.power_bias);
        (options.head, options.x_over_r) = (self.head.clone(), self.x_over_r);
        options.taps =
            self.taps.as_ref().map(|path| TapLog::open(path, reading)).transpose()?.unwrap_or_default();
        Ok(options)
    }
}

/// Says what `inspect` would, where there is no result to carry it. The cause of a failure is often there.
pub fn tell_what_was_read(readings: &Readings, feeder: Option<&Solution>) {
    let found = feeder.map_or_else(|| readings.inspect(), |feeder| feeder.inspect(readings));
    summarize(&found.audit, found.meters.len(), found.steps);
}

fn write_connections(learned: &Learned, output: &Output) -> Result<()> {
    let columns = ["meter", "phase", "phase_confidence", "group", "group_confidence", "place"];
    let mut rows = Rows::new(output.format(), &columns);
    for own in learned.connections() {
        rows.push(&[
            Text(&own.meter),
            Text(&own.phase),
            Number(own.phase_confidence),
            own.group.map_or(Empty, Count),
            own.group_confidence.into(),
            Count(own.place),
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
    report: Report,
    #[command(flatten)]
    meters: Meters,
    #[command(flatten)]
    dialect: Dialect,
}

impl Learn {
    pub fn run(&self) -> Result<()> {
        let (output, reading, bar) =
            (Output::to(&self.output), self.dialect.options()?, progress("reading", None));
        let (mut sink, readings) = (output.open()?, Readings::open_with(&self.readings, &reading)?);
        let mut options = self.meters.options(&reading)?;
        options.progress = follow(&bar);

        let learned = Learned::fit(&readings, &options)
            .inspect_err(|_| bar.suspend(|| tell_what_was_read(&readings, None)))?;
        sink.write(&serde_json::to_vec(&learned).map_err(|error| Error::io(&self.output, error.into()))?)?;
        drop(bar);
        sink.finish()?;

        self.connections.iter().try_for_each(|path| write_connections(&learned, &Output::data(path)))?;
        self.report.write(|| learned.page())?;
        summarize(learned.audit(), readings.ids().count(), readings.times().len());
        learned.page().verdict.iter().for_each(say);
        Ok(())
    }
}
