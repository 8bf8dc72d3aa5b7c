//! `study`.

use std::path::{Path, PathBuf};

use crate::study::{self, Paper, Parameter, Stage, StudyOptions};
use crate::{Disk, Error, Files, Result, Solution};
use clap::Args;
use indicatif::ProgressStyle;

use super::batch::Batch;
use super::feeder::Import;
use super::output::{Format, Output, say};
use super::progress::progress;
use super::report::Report;
use super::rows::Cell::{Number, Text};
use super::rows::Rows;
use super::scores::write_scores;
use super::simulation_flags::SimulationFlags;

type Sweeps = Vec<(Parameter, Vec<f64>)>;

/// What the paper's experiments fix for themselves. They take only a seed.
const NOT_WITH_PAPER: [&str; 31] = [
    "sweep",
    "repeats",
    "config",
    "manifest",
    "days",
    "step_minutes",
    "voltage_noise",
    "head_noise",
    "power_noise",
    "load_scale",
    "load_spread",
    "reactive_spread",
    "controls",
    "spiky",
    "solar",
    "bias",
    "metered",
    "impedance_error",
    "phase_error",
    "tap_error",
    "averaged",
    "sampled_volts",
    "resolution",
    "kvar",
    "voltmeters",
    "no_head",
    "unbalance",
    "switch",
    "switch_days",
    "services",
    "transformer_error",
];

fn parameter_names() -> String {
    Vec::from_iter(Parameter::all().map(|parameter| parameter.to_string())).join(", ")
}

fn sweep(text: &str) -> Result<Sweeps, String> {
    let (name, values) = text.split_once('=').unwrap_or((text, ""));
    if text == "all" {
        return Ok(Parameter::all().map(|parameter| (parameter, Vec::new())).collect());
    }
    let parameter = name.parse().map_err(|_| format!("it is `all`, or one of {}", parameter_names()))?;
    let numbers = values
        .split(',')
        .filter(|value| !value.is_empty())
        .map(|value| value.trim().parse().map_err(|_| format!("`{value}` is not a number")));
    Ok(vec![(parameter, numbers.collect::<Result<_, _>>()?)])
}

#[derive(Args, Debug)]
pub struct Study {
    /// An OpenDSS script, a MATPOWER case, or example:NAME
    #[arg(default_value = "example:north-american", conflicts_with_all = ["manifest", "paper"])]
    feeder: PathBuf,
    #[arg(long, value_parser = sweep, help = format!("Repeat the study over a parameter: NAME, NAME=V1,V2,... or all. Names: {}", parameter_names()))]
    sweep: Vec<Sweeps>,
    /// Runs of each setting, with successive seeds [default: 1]
    #[arg(long, value_name = "N")]
    repeats: Option<usize>,
    /// Take the settings from this TOML file; flags override it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Instead, redo the paper's experiments on the cases in this folder
    #[arg(long, value_name = "DIR", conflicts_with_all = NOT_WITH_PAPER)]
    paper: Option<PathBuf>,
    #[command(flatten)]
    pub batch: Batch,
    #[command(flatten)]
    report: Report,
    #[command(flatten)]
    import: Import,
    #[command(flatten)]
    pub output: Output,
    #[command(flatten)]
    simulation: SimulationFlags,
}

fn read_config(path: &Path) -> Result<StudyOptions> {
    let text = Disk.read_text(path).map_err(|error| Error::io(path, error))?;
    toml::from_str(&text).map_err(|error| {
        let line = error
            .span()
            .map_or(1, |span| 1 + text.bytes().take(span.start).filter(|&byte| byte == b'\n').count());
        Error::io(format!("{}:{line}", path.display()), std::io::Error::other(error.message()))
    })
}

/// Shows the stages that have begun, since a study of a large feeder may be one long run.
fn run_with_progress(solution: &Solution, options: &StudyOptions) -> Result<study::Study> {
    /// The simulation, and each of four methods.
    const STAGES_IN_A_RUN: u64 = 5;

    let bar = progress("studying", Some(1));
    if let Ok(style) = ProgressStyle::with_template("{spinner} {msg:32} {wide_bar} {pos}/{len} {elapsed}") {
        bar.set_style(style);
    }
    let count_runs = |_, runs: usize| bar.set_length(STAGES_IN_A_RUN * runs as u64);
    let begin = |stage: Stage| {
        bar.inc(1);
        bar.set_message(match stage {
            Stage::Retrieving(method) => format!("retrieving: {method}"),
            _ => "simulating meters".into(),
        });
    };
    study::Study::run_in_stages(solution, options, count_runs, begin)
}

impl Study {
    fn redo_paper(&self, folder: &Path) -> Result<()> {
        let bar = progress("redoing the paper", None);
        let paper = Paper::run(folder, self.simulation.seed.unwrap_or(1))?;
        drop(bar);
        let page = paper.page();
        page.warnings.iter().for_each(|warning| say(format!("warning: {warning}")));
        paper.notes.iter().for_each(|note| say(format!("note: {note}")));
        self.report.write(|| page)?;
        if self.output.format() == Format::Json {
            return self.output.write_json(&paper);
        }
        let mut rows =
            Rows::new(self.output.format(), &["experiment", "case", "quantity", "ours", "spread", "paper"])
                .digits(4);
        paper.rows.iter().for_each(|r| {
            rows.push(&[
                Text(r.experiment),
                Text(&r.case),
                Text(&r.quantity),
                Number(r.ours),
                r.spread.into(),
                r.paper.into(),
            ])
        });
        rows.write(&self.output)
    }

    pub fn run(&self) -> Result<()> {
        if let Some(folder) = &self.paper {
            return self.redo_paper(folder);
        }
        let mut options = self.config.as_deref().map(read_config).transpose()?.unwrap_or_default();
        (options.simulation, options.repeats) =
            (self.simulation.over(options.simulation.clone()), self.repeats.unwrap_or(options.repeats));
        options.sweep.extend(self.sweep.concat());
        if self.batch.manifest.is_some() {
            if self.report.is_wanted() {
                super::misuse("--html and --figures take one feeder, not --manifest");
            }
            let work = |solution: &Solution, output: &Output| {
                write_scores(&study::Study::run(solution, &options, |_, _| {})?, output)
            };
            return self.batch.run(&format!("study {options:?}"), self.import, &self.output, work);
        }
        if self.report.is_wanted() && options.sweep.is_empty() {
            options.sweep.insert(Parameter::VoltageNoise, Vec::new());
        }
        let solution = self.import.solve(&self.feeder)?;
        let study = run_with_progress(&solution, &options)?;
        self.report.write(|| study.page())?;
        write_scores(&study, &self.output)
    }
}
