//! `simulate`, and the flags that it shares with `study`.

use std::path::PathBuf;

use clap::Args;
use phaseless::study::{Simulation, SimulationOptions};
use phaseless::{Error, Readings, Result};

use super::feeder::Import;
use super::output::{Format, Output, progress, say};
use super::table::Cell::{self, Number, Text};
use super::table::{Rows, Table, printable};

#[derive(Args, Debug)]
#[command(next_help_heading = "Simulation")]
pub struct Meters {
    /// [default: 21]
    #[arg(long)]
    days: Option<f64>,
    /// Between readings [default: 15]
    #[arg(long, value_name = "MINUTES")]
    step_minutes: Option<u32>,
    /// [default: 1]
    #[arg(long)]
    pub seed: Option<u64>,
    /// The relative standard deviation of a voltage [default: 0.001]
    #[arg(long, value_name = "SHARE")]
    voltage_noise: Option<f64>,
    /// The same at the head [default: 0.0002]
    #[arg(long, value_name = "SHARE")]
    head_noise: Option<f64>,
    /// That of kW and of kvar, relative to the apparent power [default: 0.01]
    #[arg(long, value_name = "SHARE")]
    power_noise: Option<f64>,
    /// The factor on loads that have no shape [default: 0.7]
    #[arg(long, value_name = "FACTOR")]
    load_scale: Option<f64>,
    /// The spread of each load about its shape [default: 0.3; on a MATPOWER case 0.05]
    #[arg(long, value_name = "SHARE")]
    load_spread: Option<f64>,
    /// The spread of kvar per kW; 0 fixes the power factor [default: 0.15; on a MATPOWER case 0.025]
    #[arg(long, value_name = "SHARE")]
    reactive_spread: Option<f64>,
    /// Let regulators and capacitors move, and log the taps
    #[arg(long)]
    controls: bool,
    /// Give loads spikes and idle hours
    #[arg(long)]
    spiky: bool,
    /// The share of loads with solar panels [default: 0]
    #[arg(long, value_name = "SHARE")]
    solar: Option<f64>,
    /// The spread of the meters' lasting errors in voltage; five times that in power [default: 0]
    #[arg(long, value_name = "SHARE")]
    bias: Option<f64>,
    /// The share of loads that have a meter [default: 1]
    #[arg(long, value_name = "SHARE")]
    metered: Option<f64>,
    /// The spread of true line lengths about the script's; half of it for codes and transformers [default: 0]
    #[arg(long, value_name = "SHARE")]
    impedance_error: Option<f64>,
    /// The share of one-phase laterals and loads that are truly on another phase [default: 0]
    #[arg(long, value_name = "SHARE")]
    phase_error: Option<f64>,
    /// The share of service transformers whose tap is truly 2.5 % away [default: 0]
    #[arg(long, value_name = "SHARE")]
    tap_error: Option<f64>,
}

impl Meters {
    pub fn over(&self, mut o: SimulationOptions) -> SimulationOptions {
        (o.days, o.step_minutes, o.seed) = (
            self.days.unwrap_or(o.days),
            self.step_minutes.unwrap_or(o.step_minutes),
            self.seed.unwrap_or(o.seed),
        );
        (o.voltage_noise, o.head_noise) =
            (self.voltage_noise.unwrap_or(o.voltage_noise), self.head_noise.unwrap_or(o.head_noise));
        (o.power_noise, o.load_scale) =
            (self.power_noise.unwrap_or(o.power_noise), self.load_scale.unwrap_or(o.load_scale));
        (o.load_spread, o.reactive_spread) =
            (self.load_spread.or(o.load_spread), self.reactive_spread.or(o.reactive_spread));
        (o.solar, o.bias, o.metered) =
            (self.solar.unwrap_or(o.solar), self.bias.unwrap_or(o.bias), self.metered.unwrap_or(o.metered));
        (o.impedance_error, o.phase_error, o.tap_error) = (
            self.impedance_error.unwrap_or(o.impedance_error),
            self.phase_error.unwrap_or(o.phase_error),
            self.tap_error.unwrap_or(o.tap_error),
        );
        o.controls |= self.controls;
        o.spiky |= self.spiky;
        o
    }
}

#[derive(Args, Debug)]
pub struct Simulate {
    /// An OpenDSS script, a MATPOWER case, or example:NAME
    feeder: PathBuf,
    /// The folder for readings.csv, clean.csv, truth.csv, taps.csv and faults.csv
    #[arg(short, long, value_name = "DIR")]
    output: PathBuf,
    #[command(flatten)]
    import: Import,
    #[command(flatten)]
    meters: Meters,
}

impl Simulate {
    /// Writes a file, all but putting it in its place.
    fn prepare<'a, const N: usize>(
        &self,
        name: &str,
        columns: [&str; N],
        cells: impl Iterator<Item = [Cell<'a>; N]>,
    ) -> Result<Table> {
        let (mut table, mut rows) =
            (Table::open(&Output::to(self.output.join(name)))?, Rows::new(Format::Csv, &columns));
        for (k, row) in cells.enumerate() {
            rows.push(&row);
            if k % 8192 == 8191 {
                table.write(&std::mem::replace(&mut rows, Rows::new(Format::Csv, &columns)))?;
            }
        }
        table.write(&rows).map(|()| table)
    }

    pub fn run(&self) -> Result<()> {
        let (solution, bar) = (self.import.solve(&self.feeder)?, progress("simulating", None));
        let simulation = Simulation::new(&solution, &self.meters.over(SimulationOptions::default()))?;
        std::fs::create_dir_all(&self.output).map_err(|error| Error::io(&self.output, error))?;

        let write = |name: &str, readings: &Readings| {
            let cells = readings
                .iter()
                .map(|r| [Text(r.time), Text(r.meter), r.volts.into(), r.kw.into(), r.kvar.into()]);
            self.prepare(name, ["time", "meter", "volts", "kw", "kvar"], cells)
        };
        let (readings, truth) = (
            simulation.readings(),
            simulation
                .truth()
                .map(|t| [Text(t.time), Text(t.meter), Number(t.angle_deg), Number(t.shift_deg)]),
        );

        let mut files =
            vec![write("readings.csv", readings)?, write("clean.csv", simulation.clean_readings())?];
        files.push(self.prepare("truth.csv", ["time", "meter", "angle_deg", "shift_deg"], truth)?);

        if !simulation.taps().is_empty() {
            let taps = readings.times().iter().enumerate().flat_map(|(t, time)| {
                simulation
                    .taps()
                    .iter()
                    .map(move |log| [Text(time), Text(&log.regulator), Number(log.steps[t])])
            });
            files.push(self.prepare("taps.csv", ["time", "regulator", "tap"], taps)?);
        } else if self.output.join("taps.csv").exists() {
            say("warning: taps.csv in that folder is from another run, and does not go with these readings");
        }

        // An empty list replaces that of an earlier run.
        if simulation.faults().len() > 0 || self.output.join("faults.csv").exists() {
            let faults: Vec<_> =
                simulation.faults().map(|(kind, element)| (kind.to_string(), element)).collect();
            let cells = faults.iter().map(|(kind, element)| [Text(kind), Text(element)]);
            files.push(self.prepare("faults.csv", ["kind", "element"], cells)?);
        }

        files.into_iter().try_for_each(Table::finish)?;
        drop(bar);

        let head = simulation.retrieve_options().head.unwrap_or_default();
        say(format!(
            "summary: {} meters, {} time steps; the head is {}",
            readings.meters().len(),
            readings.times().len(),
            printable(&head)
        ));
        Ok(())
    }
}
