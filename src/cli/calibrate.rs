//! `calibrate`.

use std::io;
use std::path::{Path, PathBuf};

use clap::Args;
use phaseless::{Calibration, Error, Feeder, Readings, Result, RetrieveOptions};

use super::feeder::{Import, example_name};
use super::learn::{Meters, tell_what_was_read};
use super::output::{Format, Output, follow, progress};
use super::readings::{Dialect, draft, summarize};
use super::report::Report;
use super::table::Cell::{Number, Text};
use super::table::Rows;

const FILES: [&str; 3] = ["feeder.dss", "map.csv", "findings.csv"];

/// The findings that are printed. The file has all.
const SHOWN: usize = 20;

#[derive(Args, Debug)]
pub struct Model {
    /// The relative standard deviation of a recorded line length; half of it for line codes and transformers
    #[arg(long, value_name = "SHARE", default_value_t = RetrieveOptions::default().model_error)]
    pub model_error: f64,
}

#[derive(Args, Debug)]
pub struct Calibrate {
    /// Files or folders of readings, or - for standard input
    #[arg(required = true)]
    readings: Vec<PathBuf>,
    /// An OpenDSS script, or example:NAME
    #[arg(long)]
    feeder: PathBuf,
    /// The folder for feeder.dss, map.csv and findings.csv
    #[arg(short, long, value_name = "DIR")]
    output: PathBuf,
    #[command(flatten)]
    model: Model,
    #[command(flatten)]
    report: Report,
    #[command(flatten)]
    import: Import,
    #[command(flatten)]
    meters: Meters,
    #[command(flatten)]
    dialect: Dialect,
}

/// The way to a file from a folder, so that the two can be moved together. Both exist.
fn relative(file: &Path, folder: &Path) -> io::Result<PathBuf> {
    let (file, folder) = (file.canonicalize()?, folder.canonicalize()?);
    let common = folder
        .ancestors()
        .enumerate()
        .find_map(|(ups, common)| Some((ups, file.strip_prefix(common).ok()?, common)));
    Ok(match common {
        Some((ups, rest, common)) if common.parent().is_some() => {
            PathBuf::from_iter(vec![".."; ups]).join(rest)
        }
        _ => file,
    })
}

fn findings(calibration: &Calibration, format: Format, most: usize) -> Rows<'static> {
    let mut rows = Rows::new(format, &["kind", "element", "recorded", "found", "confidence"]);
    for finding in calibration.findings().iter().take(most) {
        let (kind, confidence) = (finding.kind.to_string(), (finding.confidence * 1e3).floor() / 1e3);
        rows.push(&[
            Text(&kind),
            Text(&finding.element),
            Text(&finding.recorded),
            Text(&finding.found),
            Number(confidence),
        ]);
    }
    rows
}

impl Calibrate {
    /// Refuses a folder in which a result would replace something that was read.
    fn check_folder(&self, feeder: &Feeder) -> Result<()> {
        let read = self
            .readings
            .iter()
            .map(PathBuf::as_path)
            .chain(self.dialect.map.as_deref())
            .chain(self.meters.taps.as_deref());
        let read: Vec<PathBuf> = read
            .chain(feeder.scripts().map(|(path, _)| Path::new(path)))
            .filter_map(|path| path.canonicalize().ok())
            .collect();
        let is_read = |path: &PathBuf| path.canonicalize().is_ok_and(|path| read.contains(&path));

        match FILES.map(|name| self.output.join(name)).into_iter().chain([self.output.clone()]).find(is_read)
        {
            Some(path) => Err(Error::io(
                path,
                io::Error::other("this is an input; write the results to another folder"),
            )),
            None => Ok(()),
        }
    }

    /// The user's script, by reference; an embedded one has no file to refer to.
    fn recorded_script(&self, feeder: &Feeder) -> Result<String> {
        if example_name(&self.feeder).is_some() {
            return Ok(feeder.scripts().map(|(_, text)| text).collect());
        }
        let path = relative(&self.feeder, &self.output).map_err(|error| Error::io(&self.feeder, error))?;
        Ok(format!("redirect \"{}\"\n", path.display()))
    }

    pub fn run(&self) -> Result<()> {
        let mut reading = self.dialect.options()?;
        let mut options = self.meters.options(&reading)?;
        options.model_error = self.model.model_error;
        let (feeder, solution) = self.import.read_and_solve(&self.feeder)?;
        self.check_folder(&feeder)?;
        reading.use_feeder(&solution);

        let bar = progress("reading", None);
        options.progress = follow(&bar);
        let readings = Readings::open_with(&self.readings, &reading)?;
        let calibration = solution
            .calibrate(&readings, &options)
            .inspect_err(|_| bar.suspend(|| tell_what_was_read(&readings, Some(&solution))))?;
        bar.finish_and_clear();

        std::fs::create_dir_all(&self.output).map_err(|error| Error::io(&self.output, error))?;
        let [script, map, listed] = FILES.map(|name| Output::to(self.output.join(name)));
        let title =
            "! The recorded feeder, and then what calibration has changed. findings.csv gives the reasons.";
        script.write(&format!(
            "{title}\n{}{}\nsolve\n",
            self.recorded_script(&feeder)?,
            calibration.edits()
        ))?;
        draft(&calibration.inspect(&readings), reading.map.left_out(), &map)?;
        findings(&calibration, Format::Csv, usize::MAX).write(&listed)?;
        self.report.write(|| calibration.page())?;

        summarize(calibration.audit(), readings.ids().count(), readings.times().len());
        match calibration.findings().len() {
            0 => Output::default().write("The readings contradict nothing in the records.\n"),
            count => {
                let title = format!("{} of {count} findings, the most harmful first:\n", count.min(SHOWN));
                findings(&calibration, Format::Table, SHOWN).write_below(&title, &Output::default())
            }
        }
    }
}
