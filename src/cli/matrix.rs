//! `matrix`, and writing matrices.

use std::fmt::Write;
use std::path::PathBuf;

use super::hints;
use super::readings::tell_what_was_read;
use crate::{Learned, Matrix, MatrixKind, Readings, Result};
use clap::Args;

use super::feeder::Import;
use super::output::{Format, Output, say};
use super::readings::{Dialect, summarize};
use super::table::Table;
use super::text_formats::printable;
use crate::Frame;
use crate::Network;

/// From this relative error on, the noise in a matrix is a warning: its entries then have only one sure digit.
const DOUBTFUL_ERROR: f64 = 0.1;

/// The bytes that are read to find a file's first sign, past a byte order mark and blank space.
const FIRST_BYTES: usize = 16;

#[derive(Args, Debug)]
pub struct Matrices {
    /// A feeder, or a network from `learn`
    network: PathBuf,
    /// ybus, ds-dv, ds-dtheta, dp-dv, dq-dv, dp-dtheta, dq-dtheta; between meters also dv-dp, dv-dq, dtheta-dp, dtheta-dq
    #[arg(long, default_value = "ybus")]
    kind: MatrixKind,
    /// Give it between the meters of these readings, at their mean
    #[arg(long, value_name = "READINGS")]
    at: Vec<PathBuf>,
    /// Leave these meters out, with their currents held
    #[arg(long, value_delimiter = ',', value_name = "METERS")]
    without: Vec<String>,
    #[command(flatten)]
    import: Import,
    #[command(flatten)]
    pub output: Output,
    #[command(flatten)]
    dialect: Dialect,
}

/// Matrix Market, with the node list in its comments.
fn market(matrix: &Matrix) -> String {
    let mut text = format!("%%MatrixMarket matrix coordinate complex general\n% {}\n", matrix.kind);
    matrix
        .labels
        .iter()
        .enumerate()
        .for_each(|(k, label)| _ = writeln!(text, "% {} {}", k + 1, printable(label)));
    _ = writeln!(text, "{0} {0} {1}", matrix.labels.len(), matrix.entries.len());
    matrix
        .entries
        .iter()
        .for_each(|(i, k, z)| _ = writeln!(text, "{} {} {:e} {:e}", i + 1, k + 1, z.re, z.im));
    text
}

pub fn write(matrix: &Matrix, output: &Output) -> Result<()> {
    if output.format() == Format::Mtx {
        return output.write(&market(matrix));
    }
    let entries = || matrix.entries.iter();
    let mut frame = Frame::default()
        .with_names("row", &matrix.labels, entries().map(|entry| Some(entry.0)))
        .with_names("column", &matrix.labels, entries().map(|entry| Some(entry.1)))
        .with_numbers("re", entries().map(|entry| entry.2.re))
        .with_numbers("im", entries().map(|entry| entry.2.im));
    if let Some(sigmas) = &matrix.sigmas {
        frame = frame.with_numbers("sigma", sigmas.iter().copied());
    }
    Table::open(output)?.write_whole(&frame)
}

impl Matrices {
    /// A learned network is JSON under any name, and no script starts with a brace.
    fn is_learned(&self) -> bool {
        let mut start = [0; FIRST_BYTES];
        let read = self.network.is_file().then(|| {
            std::fs::File::open(&self.network).and_then(|mut file| std::io::Read::read(&mut file, &mut start))
        });
        read.is_some_and(|read| read.is_ok())
            && start.iter().find(|byte| byte.is_ascii_graphic()) == Some(&b'{')
    }

    pub fn run(&self) -> Result<()> {
        let solution = (!self.is_learned()).then(|| self.import.solve(&self.network)).transpose()?;
        let read = || {
            let mut options = self.dialect.options()?;
            solution.iter().for_each(|solution| options.use_feeder(solution));
            Readings::open_with(&self.at, &options)
        };
        let readings = (!self.at.is_empty()).then(read).transpose()?;

        let model = match (&solution, &readings) {
            (None, _) => Learned::open(&self.network)?.port_model(readings.as_ref())?,
            (Some(solution), Some(readings)) => solution
                .port_model(readings)
                .inspect_err(|_| tell_what_was_read(Network::Feeder(solution), readings))?,
            (Some(solution), None) if self.without.is_empty() => {
                return write(&solution.matrix(self.kind)?, &self.output);
            }
            (Some(_), None) => super::misuse("on a feeder, --without needs --at"),
        };

        match &readings {
            Some(readings) => summarize(model.audit(), readings.ids().count(), readings.times().len()),
            None => model.audit().findings.iter().map(hints::finding).for_each(say),
        }

        let model = model.without(&self.without)?;
        let matrix = model.matrix(self.kind)?;
        match matrix.relative_error {
            Some(error) if error > DOUBTFUL_ERROR => say(format!(
                "warning: noise makes the entries uncertain by about {:.0} % of their size",
                100.0 * error
            )),
            Some(error) => say(format!("note: the relative error from noise is about {error:.1e}")),
            None => {}
        }
        write(&matrix, &self.output)
    }
}
