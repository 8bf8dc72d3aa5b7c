//! `calibrate`.

use std::io;
use std::path::{Path, PathBuf};

use super::readings::tell_what_was_read;
use crate::{Calibration, Error, Feeder, Readings, Remedy, Result};
use clap::Args;

use super::audit::AuditFile;
use super::feeder::Import;
use super::meter_flags::{MeterFlags, ModelErrors};
use super::output::{Format, Output};
use super::overwrite;
use super::progress::{follow, progress};
use super::readings::{Dialect, draft, summarize};
use super::report::Report;
use super::rows::Cell::{Empty, Number, Text};
use super::rows::Rows;
use crate::Network;

const FILES: [&str; 3] = ["feeder.dss", "map.csv", "findings.csv"];

const TITLE: &str = "! The recorded feeder, and then any corrections. findings.csv gives the reasons.";

/// The findings that are printed. The file has all.
const SHOWN: usize = 20;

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
    model: ModelErrors,
    #[command(flatten)]
    audit: AuditFile,
    #[command(flatten)]
    report: Report,
    #[command(flatten)]
    import: Import,
    #[command(flatten)]
    meters: MeterFlags,
    #[command(flatten)]
    dialect: Dialect,
}

/// The way to a file from a folder, so that the two can be moved together.
fn relative(file: &Path, folder: &Path) -> PathBuf {
    let (file, folder) = (overwrite::identity(file), overwrite::identity(folder));
    let common = folder
        .ancestors()
        .enumerate()
        .find_map(|(ups, common)| Some((ups, file.strip_prefix(common).ok()?, common)));
    match common {
        Some((ups, rest, common)) if common.parent().is_some() => {
            PathBuf::from_iter(vec![".."; ups]).join(rest)
        }
        _ => file,
    }
}

/// A path as one word of a script. The language has several kinds of quotes, and no way to escape a character.
fn in_quotes(path: &Path) -> Option<String> {
    let is_lost = |c: char| c.is_control() || (c == '\\' && !cfg!(windows));
    let text = path.to_str().filter(|text| !text.contains(is_lost) && text.trim_end() == *text)?;
    let quotes = [('"', '"'), ('\'', '\''), ('[', ']'), ('(', ')'), ('{', '}')];
    let (open, close) = quotes.into_iter().find(|&(_, close)| !text.contains(close))?;

    // `@` would start a variable, and a blank would be dropped.
    let start = if text.starts_with(['@', ' ']) { "./" } else { "" };
    Some(format!("{open}{start}{text}{close}"))
}

fn findings(calibration: &Calibration, format: Format, most: usize) -> Rows<'static> {
    let mut rows =
        Rows::new(format, &["kind", "element", "recorded", "found", "confidence", "from", "until"]).digits(3);
    for finding in calibration.findings().iter().take(most) {
        rows.push(&[
            Text(&finding.kind.to_string()),
            Text(&finding.element),
            Text(&finding.recorded),
            Text(&finding.found),
            Number(finding.confidence),
            finding.from.as_deref().map_or(Empty, Text),
            finding.until.as_deref().map_or(Empty, Text),
        ]);
    }
    rows
}

impl Calibrate {
    fn check_folder(&self) -> Result<()> {
        let is_earlier_result = overwrite::first_lines(&self.output.join(FILES[0]), 1) == [TITLE];
        overwrite::check_folder(&self.output, &FILES, is_earlier_result)
    }

    /// The user's script, by reference; an embedded one has no file to refer to.
    fn recorded_script(&self, feeder: &Feeder) -> Result<String> {
        if crate::Feeder::example_name(&self.feeder).is_some() {
            return Ok(feeder.scripts().map(|(_, text)| text).collect());
        }
        let cause = "a script cannot refer to a path with these characters; rename the file or its folder";
        let path = in_quotes(&relative(&self.feeder, &self.output));
        Ok(format!("redirect {}\n", path.ok_or_else(|| Error::io(&self.feeder, io::Error::other(cause)))?))
    }

    pub fn run(&self) -> Result<()> {
        let mut reading = self.dialect.options()?;
        let mut options = self.meters.options(&reading)?;
        self.model.apply(&mut options);
        let (feeder, solution) = self.import.read_and_solve(&self.feeder)?;
        self.check_folder()?;
        let recorded = self.recorded_script(&feeder)?;
        reading.use_feeder(&solution);

        let bar = progress("reading", None);
        options.progress = follow(&bar);
        let readings = Readings::open_with(&self.readings, &reading)?;
        let calibration = solution
            .calibrate(&readings, &options)
            .inspect_err(|_| bar.suspend(|| tell_what_was_read(Network::Feeder(&solution), &readings)))?;
        bar.finish_and_clear();

        std::fs::create_dir_all(&self.output).map_err(|error| Error::io(&self.output, error))?;
        let [script, map, listed] = FILES.map(|name| Output::to(self.output.join(name)));
        script.write(&format!("{TITLE}\n{recorded}{}\nsolve\n", calibration.edits()))?;
        draft(&calibration.inspect(&readings), reading.map.left_out(), &map)?;
        findings(&calibration, Format::Csv, usize::MAX).write(&listed)?;
        self.report.write(|| calibration.page())?;

        // The warnings advise this very command where `retrieve` gives them.
        let mut audit = calibration.audit().clone();
        for finding in &mut audit.findings {
            finding.remedy.take_if(|remedy| *remedy == Remedy::Calibrate);
        }
        summarize(&audit, readings.ids().count(), readings.times().len());
        self.audit.write(&audit, calibration.findings())?;

        let title = match calibration.findings().len() {
            0 => return Output::default().write(&format!("{}\n", calibration.page().verdict[0])),
            1 => "1 finding:\n".into(),
            count => format!("{} of {count} findings, the most harmful first:\n", count.min(SHOWN)),
        };
        findings(&calibration, Format::Table, SHOWN).write_below(&title, &Output::default())
    }
}
