//! `solve`.

use std::path::PathBuf;

use clap::Args;
use phaseless::{Result, Solution};

use super::batch::Batch;
use super::feeder::Import;
use super::output::Output;
use super::table::Cell::{Number, Text};
use super::table::Rows;

#[derive(Args, Debug)]
pub struct Solve {
    /// An OpenDSS script, a MATPOWER case, or example:NAME
    #[arg(required_unless_present = "manifest", conflicts_with = "manifest")]
    feeder: Option<PathBuf>,
    #[command(flatten)]
    pub batch: Batch,
    #[command(flatten)]
    import: Import,
    #[command(flatten)]
    pub output: Output,
}

impl Solve {
    pub fn run(&self) -> Result<()> {
        match &self.feeder {
            // The process ends next, so freeing the feeder piece by piece would be wasted.
            Some(feeder) => {
                write_voltages(&std::mem::ManuallyDrop::new(self.import.solve(feeder)?), &self.output)
            }
            None => self.batch.run("solve", self.import, &self.output, write_voltages),
        }
    }
}

fn write_voltages(solution: &Solution, output: &Output) -> Result<()> {
    let mut rows = Rows::new(output.format(), &["node", "volts", "angle_deg", "base_volts", "pu"]);
    for node in solution.nodes() {
        rows.push(&[
            Text(&node.node),
            Number(node.volts),
            Number(node.angle_deg),
            node.base_volts.into(),
            node.pu.into(),
        ]);
    }
    rows.write(output)
}
