//! `study` and `simulate`.

use std::path::{Path, PathBuf};

use clap::Args;
use phaseless::study::{self, Paper, Parameter, Score, Simulation, SimulationOptions, StudyOptions};
use phaseless::{Disk, Error, Files, Readings, Result, Solution};

use crate::batch::Batch;
use crate::feeder::Import;
use crate::output::{Format, Output, progress, say};
use crate::report::Report;
use crate::table::Cell::{self, Count, Empty, Number, Text};
use crate::table::{Rows, Table, printable};

#[derive(Args, Debug)]
#[command(next_help_heading = "Simulation")]
struct Meters {
    /// [default: 21]
    #[arg(long)]
    days: Option<f64>,
    /// Between readings [default: 15]
    #[arg(long, value_name = "MINUTES")]
    step_minutes: Option<u32>,
    /// [default: 1]
    #[arg(long)]
    seed: Option<u64>,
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
}

impl Meters {
    fn over(&self, mut o: SimulationOptions) -> SimulationOptions {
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
        o.controls |= self.controls;
        o
    }
}

type Sweeps = Vec<(Parameter, Vec<f64>)>;

fn sweep(text: &str) -> Result<Sweeps, String> {
    let (name, values) = text.split_once('=').unwrap_or((text, ""));
    if text == "all" {
        return Ok(Parameter::all().map(|parameter| (parameter, Vec::new())).collect());
    }
    let parameter = name.parse().map_err(|_| {
        format!(
            "it is `all`, or one of {}",
            Parameter::all().map(|p| p.to_string()).collect::<Vec<_>>().join(", ")
        )
    })?;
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
    /// NAME, NAME=V1,V2,... or all. Names: voltage-noise, power-noise, bias, sensitivity-error, delay, subsample,
    /// average, days, metered, impedance-error, phase-error
    #[arg(long, value_parser = sweep)]
    sweep: Vec<Sweeps>,
    /// Runs of each setting, with successive seeds [default: 1]
    #[arg(long, value_name = "N")]
    repeats: Option<usize>,
    /// Take the settings from this TOML file; flags override it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Instead, redo the paper's experiments on the cases in this folder
    #[arg(long, value_name = "DIR", conflicts_with_all = ["sweep", "repeats", "config", "manifest", "days", "step_minutes", "voltage_noise", "head_noise", "power_noise", "load_scale", "load_spread", "reactive_spread", "controls"])]
    paper: Option<PathBuf>,
    #[command(flatten)]
    batch: Batch,
    #[command(flatten)]
    report: Report,
    #[command(flatten)]
    import: Import,
    #[command(flatten)]
    pub output: Output,
    #[command(flatten)]
    meters: Meters,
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

fn write_scores(study: &study::Study, output: &Output) -> Result<()> {
    const COLUMNS: [&str; 12] = [
        "parameter",
        "value",
        "method",
        "phase",
        "rms_deg",
        "shift_rms_deg",
        "shift_spread_deg",
        "true_shift_deg",
        "within_two_sigma",
        "repeats",
        "warned",
        "failure",
    ];
    let fill = |rows: &mut Rows<'_>, s: &Score, shown: &[usize]| {
        let (parameter, method) =
            (s.parameter.map(|parameter| parameter.to_string()).unwrap_or_default(), s.method.to_string());
        let phase = s.phase.map_or("all".into(), |phase| phase.to_string());
        let errors: [Cell<'_>; 5] =
            [s.rms_deg, s.shift_rms_deg, s.shift_spread_deg, s.true_shift_deg, s.within_two_sigma]
                .map(Into::into);
        let ends = [Count(s.repeats), Count(s.warned), s.failure.as_deref().map_or(Empty, Text)];
        let cells =
            [&[Text(&parameter), s.value.into(), Text(&method), Text(&phase)][..], &errors, &ends].concat();
        rows.push(&shown.iter().map(|&k| cells[k]).collect::<Vec<_>>());
    };
    if output.format() == Format::Json {
        return output.write_json(study);
    } else if output.format() == Format::Csv {
        let mut rows = Rows::new(Format::Csv, &COLUMNS);
        study.scores.iter().for_each(|score| fill(&mut rows, score, &Vec::from_iter(0..COLUMNS.len())));
        return rows.write(output);
    }
    let table = |shown: &[usize], swept: bool| {
        let columns: Vec<&str> = shown.iter().map(|&k| COLUMNS[k]).collect();
        let (mut rows, chosen) = (
            Rows::new(Format::Table, &columns).digits(3),
            study.scores.iter().filter(|s| s.parameter.is_some() == swept && s.rms_deg.is_some()),
        );
        chosen.for_each(|score| fill(&mut rows, score, shown));
        rows.text()
    };
    let mut text = format!("{}: {} nodes\n", printable(&study.feeder), study.nodes);
    study.page().verdict.iter().for_each(|line| text += &(printable(line) + "\n"));
    text += &format!("\n{}", table(&[2, 3, 4, 7, 8], false));
    if !study.options.sweep.is_empty() {
        text += &format!("\n{}", table(&[0, 1, 2, 3, 5, 6, 8, 10], true));
    }
    // The verdict has told of the first two methods; any other reason is given once.
    let told = |s: &Score| s.parameter.is_none() && s.method <= study::Method::ModelFree;
    let mut said = Vec::new();
    for (score, failure) in study.scores.iter().filter_map(|s| Some((s, s.failure.as_ref()?))) {
        if !said.contains(&(score.method, failure)) && !told(score) {
            let setting =
                score.parameter.zip(score.value).map(|(parameter, value)| format!(" at {parameter} {value}"));
            text += &format!(
                "No {} result{}: {}.\n",
                score.method,
                setting.unwrap_or_default(),
                printable(failure)
            );
        }
        said.push((score.method, failure));
    }
    output.write(&text)
}

impl Study {
    fn redo_paper(&self, folder: &Path) -> Result<()> {
        let bar = progress("redoing the paper", None);
        let paper = Paper::run(folder, self.meters.seed.unwrap_or(1))?;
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
            (self.meters.over(options.simulation.clone()), self.repeats.unwrap_or(options.repeats));
        options.sweep.extend(self.sweep.concat());
        if self.batch.manifest.is_some() {
            if self.report.is_wanted() {
                crate::misuse("--html and --figures take one feeder, not --manifest");
            }
            let work = |solution: &Solution, output: &Output| {
                write_scores(&study::Study::run(solution, &options, |_, _| {})?, output)
            };
            return self.batch.run(&format!("study {options:?}"), self.import, &self.output, work);
        }
        if self.report.is_wanted() && options.sweep.is_empty() {
            options.sweep.insert(Parameter::VoltageNoise, Vec::new());
        }
        self.output.spare(std::slice::from_ref(&self.feeder))?;
        let (solution, bar) = (self.import.solve(&self.feeder)?, progress("runs", Some(1)));
        let study = study::Study::run(&solution, &options, |done, all| {
            bar.set_length(all as u64);
            bar.set_position(done as u64);
        })?;
        drop(bar);
        self.report.write(|| study.page())?;
        write_scores(&study, &self.output)
    }
}

#[derive(Args, Debug)]
pub struct Simulate {
    /// An OpenDSS script, a MATPOWER case, or example:NAME
    feeder: PathBuf,
    /// The folder for readings.csv, clean.csv, truth.csv and taps.csv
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
                simulation.taps().iter().map(move |(name, log)| [Text(time), Text(name), Number(log[t])])
            });
            files.push(self.prepare("taps.csv", ["time", "regulator", "tap"], taps)?);
        } else if self.output.join("taps.csv").exists() {
            say("warning: taps.csv in that folder is from another run, and does not go with these readings");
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
