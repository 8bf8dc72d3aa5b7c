//! Where results go: standard output, or a file that appears whole or not at all.

use super::table::printable;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, Once, PoisonError};

use clap::{Args, ValueEnum};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use phaseless::{Error, Progress, Result};
use serde::Serialize;
use tempfile::NamedTempFile;

/// Files that are still being written, for Ctrl-C to remove.
static UNFINISHED: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());
static HANDLER: Once = Once::new();

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Format {
    /// Aligned text, rounded for reading
    Table,
    /// Comma-separated values, with every digit
    Csv,
    /// JSON, with every digit
    Json,
    /// Matrix Market, for `matrix` only
    Mtx,
    /// Apache Parquet, for large results
    #[cfg(feature = "parquet")]
    Parquet,
}

#[derive(Args, Clone, Debug, Default)]
pub struct Output {
    /// Write to this file instead of standard output
    #[arg(short, long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// How to write the result [default: table, or by the extension of --output]
    #[arg(long, value_enum)]
    pub format: Option<Format>,
}

impl Output {
    pub fn to(path: impl Into<PathBuf>) -> Self {
        Self { output: Some(path.into()), format: None }
    }

    /// A file beside the main result: CSV unless its extension says otherwise.
    pub fn data(path: impl Into<PathBuf>) -> Self {
        let output = Self::to(path);
        output.warn_of_unknown_extension("CSV");
        Self {
            format: Some(output.format()).filter(|&format| format != Format::Table).or(Some(Format::Csv)),
            ..output
        }
    }

    fn extension(&self) -> Option<&str> {
        self.output.as_ref()?.extension()?.to_str()
    }

    /// The format that the flag or the extension asks for.
    fn chosen_format(&self) -> Option<Format> {
        self.format.or_else(|| Format::from_str(self.extension()?, true).ok())
    }

    pub fn format(&self) -> Format {
        self.chosen_format().unwrap_or(Format::Table)
    }

    /// Warns if the file's name promises a format that it will not have, as `angles.xlsx` does.
    pub fn warn_of_unknown_extension(&self, written_as: &str) {
        let (Some(path), Some(extension), None) = (&self.output, self.extension(), self.chosen_format())
        else {
            return;
        };
        if !extension.eq_ignore_ascii_case("txt") {
            say(printable(&format!(
                "warning: .{extension} is not a format that can be written, so {} holds {written_as}; \
                 name it .csv for a spreadsheet",
                path.display()
            )));
        }
    }

    pub fn open(&self) -> Result<Sink> {
        let Some(path) = &self.output else {
            return Ok(Sink::Direct("standard output".into(), Box::new(io::stdout())));
        };
        let fail = |error| Error::io(path, error);
        // A device such as /dev/null is written to, not replaced; a link is followed.
        let target = path.canonicalize().unwrap_or_else(|_| path.clone());
        if target.metadata().is_ok_and(|about| !about.is_file()) {
            return Ok(Sink::Direct(
                path.clone(),
                Box::new(std::fs::File::options().write(true).open(path).map_err(fail)?),
            ));
        }
        let folder =
            target.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        HANDLER.call_once(clean_up_on_interrupt);
        let mut unfinished = UNFINISHED.lock().unwrap_or_else(PoisonError::into_inner);
        let create = |path: &Path| std::fs::File::create_new(path);
        let file = tempfile::Builder::new().prefix(".phaseless").make_in(folder, create).map_err(fail)?;
        unfinished.push(file.path().into());
        Ok(Sink::Whole(target, file))
    }

    pub fn write(&self, text: &str) -> Result<()> {
        let mut sink = self.open()?;
        sink.write(text.as_bytes())?;
        sink.finish()
    }

    pub fn write_json(&self, value: &impl Serialize) -> Result<()> {
        let text = serde_json::to_string_pretty(value).map_err(|error| Error::io("JSON", error.into()))?;
        self.write(&(text + "\n"))
    }
}

pub enum Sink {
    Direct(PathBuf, Box<dyn Write + Send>),
    Whole(PathBuf, NamedTempFile),
}

impl Sink {
    pub fn path(&self) -> &Path {
        let (Self::Direct(path, _) | Self::Whole(path, _)) = self;
        path
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.write_all(bytes).map_err(|error| Error::io(self.path(), error))
    }

    pub fn finish(self) -> Result<()> {
        match self {
            Self::Direct(path, mut writer) => writer.flush().map_err(|error| Error::io(path, error)),
            Self::Whole(path, file) => {
                file.persist(&path).map(drop).map_err(|error| Error::io(path, error.error))
            }
        }
    }
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Direct(_, writer) => writer.write(bytes),
            Self::Whole(_, file) => file.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Makes Ctrl-C remove the files that are not finished.
fn clean_up_on_interrupt() {
    let handler = || {
        let unfinished = UNFINISHED.lock().unwrap_or_else(PoisonError::into_inner);
        unfinished.iter().for_each(|path| drop(std::fs::remove_file(path)));
        std::process::exit(130);
    };
    // Without a handler the default action still ends the program, and leaves only a hidden file.
    drop(ctrlc::set_handler(handler));
}

/// Writes a line to standard error, which may be closed.
pub fn say(message: impl std::fmt::Display) {
    let message = message.to_string();
    super::audit::hear(&message);
    drop(writeln!(io::stderr(), "{message}"));
}

/// A count with a noun that takes an `s`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A bar on standard error, if that is a terminal; without a length, a spinner.
pub fn progress(message: &'static str, length: Option<usize>) -> ProgressBar {
    let template =
        if length.is_some() { "{msg} {wide_bar} {pos}/{len} {eta}" } else { "{spinner} {msg} {elapsed}" };
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::new(length.unwrap_or(0) as u64)
        .with_style(style)
        .with_message(message)
        .with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(std::time::Duration::from_millis(200));
    }
    bar
}

/// Shows each stage of a long call beside a spinner.
pub fn follow(bar: &ProgressBar) -> Progress {
    let bar = bar.downgrade();
    Progress::new(move |stage| bar.upgrade().into_iter().for_each(|bar| bar.set_message(stage.to_owned())))
}

/// An error as it is shown to the user.
pub fn describe(error: &Error) -> String {
    match error {
        Error::Input(diagnostics) => {
            diagnostics.iter().map(super::hints::diagnostic).collect::<Vec<_>>().join("\n")
        }
        _ => format!("error: {}", printable(&error.to_string())),
    }
}
