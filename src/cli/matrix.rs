//! `matrix`, and writing matrices.

use std::fmt::Write;
use std::path::PathBuf;

use clap::Args;
use phaseless::{Learned, Matrix, MatrixKind, Readings, Result};

use super::feeder::Import;
use super::hints;
use super::network::Network;
use super::output::{Format, Output, say};
use super::readings::{Dialect, summarize};
use super::table::Cell::{Number, Text};
use super::table::{Rows, printable};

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
    let columns = ["row", "column", "re", "im", "sigma"];
    let mut rows = Rows::new(output.format(), &columns[..4 + usize::from(matrix.sigmas.is_some())]);
    for (entry, &(i, k, z)) in matrix.entries.iter().enumerate() {
        let sigma = matrix.sigmas.as_ref().map(|sigmas| sigmas[entry]);
        rows.push(&[
            Text(&matrix.labels[i]),
            Text(&matrix.labels[k]),
            Number(z.re),
            Number(z.im),
            sigma.into(),
        ]);
    }
    rows.write(output)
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
                .inspect_err(|_| Network::Feeder(solution).tell_what_was_read(readings))?,
            (Some(solution), None) if self.without.is_empty() => {
                let matrix = solution.matrix(self.kind);
                return write(
                    &matrix.map_err(|error| hints::error(error, "name their readings with `--at`"))?,
                    &self.output,
                );
            }
            (Some(_), None) => super::misuse("on a feeder, --without needs --at"),
        };

        match &readings {
            Some(readings) => summarize(model.audit(), readings.ids().count(), readings.times().len()),
            None => model.audit().findings.iter().map(hints::finding).for_each(say),
        }

        let model = model.without(&self.without)?;
        let matrix = model.matrix(self.kind).map_err(|error| match model.dependent_meters()[..] {
            [] => error,
            _ => hints::error(error, "`--without` leaves meters out"),
        })?;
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
