//! `solve`.

use std::path::PathBuf;

use crate::{Result, Solution};
use clap::Args;

use super::batch::Batch;
use super::feeder::Import;
use super::output::Output;
use super::table::Table;
use crate::Frame;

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
    let nodes = solution.nodes();
    let names = Vec::from_iter(nodes.iter().map(|node| node.node.clone()));
    let voltages = Frame::default()
        .with_names("node", &names, (0..names.len()).map(Some))
        .with_numbers("volts", nodes.iter().map(|node| node.volts))
        .with_numbers("angle_deg", nodes.iter().map(|node| node.angle_deg))
        .with_numbers("base_volts", nodes.iter().map(|node| node.base_volts.unwrap_or(f64::NAN)))
        .with_numbers("pu", nodes.iter().map(|node| node.pu.unwrap_or(f64::NAN)));
    Table::open(output)?.write_whole(&voltages)
}
