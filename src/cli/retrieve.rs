//! `retrieve`.

use std::path::PathBuf;

use super::readings::tell_what_was_read;
use crate::{
    Angles, Audit, Coverage, Error, Learned, LinearRows, Matrix, MatrixKind, Readings, Result,
    RetrieveOptions, Sensitivities, Solution,
};
use clap::{Args, ValueEnum};

use super::audit::AuditFile;
use super::feeder::Import;
use super::meter_flags::{LearningFlags, MeterFlags, ModelFlags};
use super::output::Output;
use super::progress::{follow, progress};
use super::readings::{Dialect, summarize};
use super::report::Report;
use super::rows::Cell::{Count, Text};
use super::rows::Rows;
use super::table::Table;
use crate::Network;

/// The rows of a result that are formatted at a time.
const ROWS_AT_ONCE: usize = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Method {
    /// Weighted least squares with --feeder, and otherwise learning
    Nonlinear,
    /// The paper's linear program
    Linear,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Equations {
    /// Those of active power
    P,
    /// Those of reactive power
    Q,
    /// Both, with equal weights, as in the paper
    Both,
    /// Both, weighted by the noise of the readings
    Weighted,
}

#[derive(Args, Debug)]
#[command(next_help_heading = "With --method linear")]
struct Linear {
    /// The equations to solve [default: weighted]
    #[arg(long)]
    rows: Option<Equations>,
    /// dp/dv between the meters, as `matrix` writes it
    #[arg(long, value_name = "FILE", requires = "dq_dv", conflicts_with_all = ["feeder", "learned"])]
    dp_dv: Option<PathBuf>,
    /// dq/dv between the meters
    #[arg(long, value_name = "FILE", requires = "dp_dv")]
    dq_dv: Option<PathBuf>,
    /// Write dp/dθ, as the lemma gives it
    #[arg(long, value_name = "FILE")]
    dp_dtheta: Option<PathBuf>,
    /// Write dq/dθ
    #[arg(long, value_name = "FILE")]
    dq_dtheta: Option<PathBuf>,
}

#[derive(Args, Debug)]
pub struct Retrieve {
    /// Files or folders of readings, or - for standard input
    #[arg(required = true)]
    readings: Vec<PathBuf>,
    /// An OpenDSS script, a MATPOWER case, or example:NAME [default: learn from the readings]
    #[arg(long, conflicts_with_all = ["learned", "x_over_r"])]
    feeder: Option<PathBuf>,
    /// A network from `learn`
    #[arg(long, value_name = "FILE", conflicts_with = "x_over_r")]
    learned: Option<PathBuf>,
    /// How the angles are found
    #[arg(long, value_enum, default_value = "nonlinear")]
    method: Method,
    /// Also give the nodes that have no meter
    #[arg(long, requires = "feeder")]
    all_nodes: bool,
    /// Only the rows at these buses or nodes
    #[arg(long, value_delimiter = ',', value_name = "NAMES", requires = "all_nodes")]
    nodes: Vec<String>,
    #[command(flatten)]
    model: ModelFlags,
    /// Write each meter's residuals, and how well the others predict its voltage
    #[arg(long, value_name = "FILE")]
    residuals: Option<PathBuf>,
    /// Write the taps that were estimated, as a log
    #[arg(long, value_name = "FILE")]
    estimated_taps: Option<PathBuf>,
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
    learning: LearningFlags,
    #[command(flatten)]
    linear: Linear,
    #[command(flatten)]
    dialect: Dialect,
}

fn write_angles(angles: &Angles, table: &mut Table) -> Result<()> {
    let (steps, at_once) = (angles.times().len(), ROWS_AT_ONCE.div_ceil(angles.meters().len().max(1)));
    (0..steps)
        .step_by(at_once)
        .try_for_each(|first| table.write(&angles.rows(first..steps.min(first + at_once))))
}

impl Retrieve {
    fn linear(&self, readings: &Readings, network: Network<'_>, options: &RetrieveOptions) -> Result<Angles> {
        let Linear { rows, dp_dv, dq_dv, dp_dtheta, dq_dtheta } = &self.linear;
        let sensitivities = match dp_dv.as_ref().zip(dq_dv.as_ref()) {
            Some((p, q)) => {
                Sensitivities::new(&Matrix::open(p, MatrixKind::DpDv)?, &Matrix::open(q, MatrixKind::DqDv)?)
            }
            None => network.sensitivities(readings, options),
        }?;
        let rows = match rows {
            Some(Equations::P) => LinearRows::Active,
            Some(Equations::Q) => LinearRows::Reactive,
            Some(Equations::Both) => LinearRows::Both,
            Some(Equations::Weighted) | None => LinearRows::Weighted,
        };

        let angles = sensitivities.retrieve(readings, rows, options)?;
        if dp_dtheta.is_some() || dq_dtheta.is_some() {
            for (path, block) in [dp_dtheta, dq_dtheta].into_iter().zip(sensitivities.angle_blocks(readings)?)
            {
                path.iter().try_for_each(|path| super::matrix::write(&block, &Output::data(path)))?;
            }
        }
        Ok(angles)
    }

    fn write_extras(&self, angles: &Angles, solution: Option<&Solution>) -> Result<()> {
        if let Some(output) = self.residuals.as_ref().map(Output::data) {
            let mut rows = Rows::new(
                output.format(),
                &["meter", "voltage_residual", "voltage_left_out", "power_residual", "outliers"],
            );
            for fit in angles.fits() {
                rows.push(&[
                    Text(&fit.meter),
                    fit.voltage_residual.into(),
                    fit.voltage_left_out.into(),
                    fit.power_residual.into(),
                    Count(fit.outliers),
                ]);
            }
            rows.write(&output)?;
        }
        if let Some(output) = self.estimated_taps.as_ref().map(Output::data) {
            Table::open(&output)?.write_whole(&angles.tap_log())?;
        }
        self.report.write(|| angles.page(solution))
    }

    pub fn run(&self) -> Result<()> {
        let (Linear { rows, dp_dv, dp_dtheta, dq_dtheta, .. }, linear) =
            (&self.linear, self.method == Method::Linear);
        if !linear && (rows.is_some() || dp_dv.is_some() || dp_dtheta.is_some() || dq_dtheta.is_some()) {
            super::misuse("--rows, --dp-dv, --dq-dv, --dp-dtheta and --dq-dtheta need --method linear");
        } else if linear && (self.all_nodes || self.residuals.is_some() || self.estimated_taps.is_some()) {
            super::misuse("--method linear gives no --all-nodes, --residuals or --estimated-taps");
        }

        let mut reading = self.dialect.options()?;
        let mut options = self.meters.options(&reading)?;
        options.x_over_r = self.learning.x_over_r;
        options.coverage = if self.all_nodes { Coverage::AllNodes } else { Coverage::Ports };
        options.nodes = self.nodes.clone();
        self.model.apply(&mut options);
        let solution = self.feeder.as_ref().map(|feeder| self.import.solve(feeder)).transpose()?;
        solution.iter().for_each(|solution| reading.use_feeder(solution));
        let learned = self.learned.as_ref().map(Learned::open).transpose()?;

        let network = Network::new(solution.as_ref(), learned.as_ref());
        let whole = linear
            || self.residuals.is_some()
            || self.estimated_taps.is_some()
            || self.audit.is_wanted()
            || self.report.is_wanted();
        let mut findings = Vec::new();

        let (mut table, mut audit, mut size, bar) =
            (Table::open(&self.output)?, Audit::default(), (0, 0), progress("retrieving", None));
        options.progress = follow(&bar);
        let mut retrieve = |readings: &Readings| {
            let mut write = |angles: &Angles| bar.suspend(|| write_angles(angles, &mut table));
            let found = if whole {
                let angles = match linear {
                    true => self.linear(readings, network, &options),
                    false => network.retrieve(readings, &options),
                };
                angles.and_then(|angles| {
                    findings = angles.findings().to_vec();
                    self.write_extras(&angles, solution.as_ref())?;
                    write(&angles).map(|()| angles.audit().clone())
                })
            } else {
                network.retrieve_in_parts(readings, &options, |part| write(&part))
            };

            let is_about_readings = |error: &&Error| !matches!(error, Error::Io { .. });
            if found.as_ref().err().filter(is_about_readings).is_some() {
                bar.suspend(|| tell_what_was_read(network, readings));
            }
            size = (size.0.max(readings.ids().count()), size.1 + readings.times().len());
            found.map(|more| audit.merge(more))
        };
        match whole {
            true => retrieve(&Readings::open_with(&self.readings, &reading)?)?,
            false => network.read_in_parts(&self.readings, &reading, retrieve)?,
        }

        drop(bar);
        table.finish()?;
        summarize(&audit, size.0, size.1);
        self.audit.write(&audit, &findings)
    }
}
