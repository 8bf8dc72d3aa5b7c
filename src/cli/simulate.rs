//! `simulate`.

use std::path::PathBuf;

use crate::study::{Simulation, SimulationOptions};
use crate::{Error, Frame, Result};
use clap::Args;

use super::feeder::Import;
use super::output::{Format, Output, counted, say};
use super::overwrite;
use super::progress::progress;
use super::rows::Cell::{self, Number, Text};
use super::rows::Rows;
use super::simulation_flags::SimulationFlags;
use super::table::Table;
use super::text_formats::printable;

/// Rows that are formatted before they are written, which keeps a long file out of memory.
const ROWS_AT_ONCE: usize = 8192;

const FILES: [&str; 5] = ["readings.csv", "clean.csv", "truth.csv", "taps.csv", "faults.csv"];

const TRUTH_COLUMNS: [&str; 4] = ["time", "meter", "angle_deg", "shift_deg"];

#[derive(Args, Debug)]
pub struct Simulate {
    /// An OpenDSS script, a MATPOWER case, or example:NAME
    feeder: PathBuf,
    /// The folder for readings.csv, clean.csv, truth.csv, taps.csv, faults.csv and map.csv
    #[arg(short, long, value_name = "DIR")]
    output: PathBuf,
    #[command(flatten)]
    import: Import,
    #[command(flatten)]
    simulation: SimulationFlags,
}

impl Simulate {
    /// Real readings may have the columns of simulated ones, but no true angles beside them that start at their time.
    fn check_folder(&self, options: &SimulationOptions) -> Result<()> {
        let [readings, truth] =
            ["readings.csv", "truth.csv"].map(|name| overwrite::first_lines(&self.output.join(name), 2));
        let start = |lines: &[String]| Some(lines.get(1)?.split(',').next()?.to_owned());
        let is_earlier_result = truth.first() == Some(&TRUTH_COLUMNS.join(","))
            && (readings.is_empty() || start(&readings) == start(&truth));
        overwrite::check_folder(&self.output, &FILES, is_earlier_result)?;

        // A map beside simulated readings may be the user's own.
        let map = overwrite::first_lines(&self.output.join("map.csv"), 2);
        let is_earlier_map = is_earlier_result && start(&map).is_some_and(|meter| meter.starts_with("m000"));
        overwrite::check_folder(&self.output, &["map.csv"], is_earlier_map || !options.services)
    }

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
            if (k + 1).is_multiple_of(ROWS_AT_ONCE) {
                table.write(&std::mem::replace(&mut rows, Rows::new(Format::Csv, &columns)).frame())?;
            }
        }
        table.write(&rows.frame()).map(|()| table)
    }

    pub fn run(&self) -> Result<()> {
        let (solution, bar) = (self.import.solve(&self.feeder)?, progress("simulating", None));
        let options = self.simulation.over(SimulationOptions::default());
        self.check_folder(&options)?;
        let simulation = Simulation::new(&solution, &options)?;
        std::fs::create_dir_all(&self.output).map_err(|error| Error::io(&self.output, error))?;

        let write = |(name, frame): (&str, Frame)| {
            let mut table = Table::open(&Output::to(self.output.join(name)))?;
            table.write(&frame).map(|()| table)
        };
        let exports = ["readings.csv", "clean.csv"].into_iter().zip(simulation.exports());
        let mut files = exports.map(write).collect::<Result<Vec<_>>>()?;

        let readings = simulation.readings();
        let truth = simulation
            .truth()
            .map(|t| [Text(t.time), Text(t.meter), Number(t.angle_deg), Number(t.shift_deg)]);
        files.push(self.prepare("truth.csv", TRUTH_COLUMNS, truth)?);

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

        if simulation.map().next().is_some() {
            let cells = simulation.map().map(|(meter, at)| [Text(meter), Text(at)]);
            files.push(self.prepare("map.csv", ["meter", "at"], cells)?);
        }

        files.into_iter().try_for_each(Table::finish)?;
        drop(bar);

        let head = match simulation.retrieve_options().head {
            Some(head) => format!("is {}", printable(&head)),
            None => "has no meter".into(),
        };
        say(format!(
            "summary: {}, {}; the head {head}",
            counted(readings.meters().len(), "meter"),
            counted(readings.times().len(), "time step"),
        ));
        Ok(())
    }
}
