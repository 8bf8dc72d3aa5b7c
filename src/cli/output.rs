//! Where results go: standard output, or a file that appears whole or not at all.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use crate::{Error, Result};
use clap::{Args, ValueEnum};
use serde::Serialize;

use super::drafts::Draft;
use super::text_formats::printable;

pub(crate) use crate::base::text::counted;

static READER_GONE: AtomicBool = AtomicBool::new(false);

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
        // A device such as /dev/null is written to, not replaced.
        if path.metadata().is_ok_and(|about| !about.is_file()) {
            let device = std::fs::File::options().write(true).open(path);
            return Ok(Sink::Direct(path.clone(), Box::new(device.map_err(|error| Error::io(path, error))?)));
        }
        Draft::new(path).map(Sink::Whole)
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
    Whole(Draft),
}

/// Whether a reader such as `head` has seen enough, and closed its pipe.
pub fn is_reader_gone() -> bool {
    READER_GONE.load(Ordering::Relaxed)
}

/// What no one reads is dropped, and the run goes on to its warnings and its files.
fn unless_reader_is_gone<T>(outcome: io::Result<T>, dropped: T) -> io::Result<T> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
            READER_GONE.store(true, Ordering::Relaxed);
            Ok(dropped)
        }
        outcome => outcome,
    }
}

impl Sink {
    pub fn path(&self) -> &Path {
        match self {
            Self::Direct(path, _) => path,
            Self::Whole(draft) => &draft.path,
        }
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.write_all(bytes).map_err(|error| Error::io(self.path(), error))
    }

    pub fn finish(self) -> Result<()> {
        match self {
            Self::Direct(path, mut writer) => {
                unless_reader_is_gone(writer.flush(), ()).map_err(|error| Error::io(path, error))
            }
            Self::Whole(draft) => draft.finish(),
        }
    }
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Direct(_, writer) => unless_reader_is_gone(writer.write(bytes), bytes.len()),
            Self::Whole(draft) => draft.file.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes a line to standard error, which may be closed.
pub fn say(message: impl std::fmt::Display) {
    let message = message.to_string();
    super::audit::hear(&message);
    drop(writeln!(io::stderr(), "{message}"));
}

/// An error as it is shown to the user.
pub fn describe(error: &Error) -> String {
    match error {
        Error::Input(diagnostics) => {
            diagnostics.iter().map(super::hints::diagnostic).collect::<Vec<_>>().join("\n")
        }
        Error::Undetermined(cause) => format!("error: {}", printable(&super::hints::undetermined(cause))),
        _ => format!("error: {}", printable(&error.to_string())),
    }
}
