//! A result that is written as its rows come: as an aligned table, CSV, JSON or Parquet.

use std::io;
use std::ops::Range;

use rayon::prelude::*;

use super::output::{Format, Output, Sink};
#[cfg(feature = "parquet")]
use super::parquet::ParquetFile;
use super::text_formats::{Text, aligned};
use crate::{Error, Frame, Result};

/// The significant digits in an aligned table, unless a result asks for fewer.
pub const DIGITS: usize = 7;

/// Rows that a thread formats at a time, and the blocks of those that are held before they are written.
const ROWS: usize = 4096;
const BLOCKS: usize = 16;

enum Destination {
    Text(Sink),
    #[cfg(feature = "parquet")]
    Parquet(Box<ParquetFile>),
}

pub struct Table {
    destination: Destination,
    format: Format,
    digits: usize,
    widths: Vec<u16>,
    has_started: bool,
}

/// Formats so many rows side by side, and writes them in their order. No rows at all are one empty block.
fn write_blocks(
    sink: &mut Sink,
    count: usize,
    block: impl Fn(Range<usize>) -> io::Result<Vec<u8>> + Sync,
) -> Result<()> {
    let starts = Vec::from_iter((0..count.max(1)).step_by(ROWS));
    for some in starts.chunks(BLOCKS) {
        let blocks: io::Result<Vec<_>> =
            some.par_iter().map(|&first| block(first..count.min(first + ROWS))).collect();
        blocks
            .map_err(|error| Error::io(sink.path(), error))?
            .iter()
            .try_for_each(|bytes| sink.write(bytes))?;
    }
    Ok(())
}

impl Table {
    pub fn open(output: &Output) -> Result<Self> {
        let destination = match output.format() {
            #[cfg(feature = "parquet")]
            Format::Parquet => Destination::Parquet(Box::new(ParquetFile::new(output.open()?))),
            _ => Destination::Text(output.open()?),
        };
        Ok(Self {
            destination,
            format: output.format(),
            digits: DIGITS,
            widths: Vec::new(),
            has_started: false,
        })
    }

    pub fn digits(self, digits: usize) -> Self {
        Self { digits, ..self }
    }

    /// With these lines above it, if it is text.
    pub fn below(mut self, title: &str) -> Result<Self> {
        if let Destination::Text(sink) = &mut self.destination {
            sink.write(title.as_bytes())?;
        }
        Ok(self)
    }

    /// Adds rows. The formats of text have each time as the readings wrote it.
    pub fn write(&mut self, frame: &Frame) -> Result<()> {
        let sink = match &mut self.destination {
            Destination::Text(sink) => sink,
            #[cfg(feature = "parquet")]
            Destination::Parquet(file) => return file.write(frame.arrow()),
        };
        if self.format == Format::Json && frame.rows() == 0 {
            return Ok(());
        }

        let (batch, is_first) = (frame.as_written(), !std::mem::replace(&mut self.has_started, true));
        match self.format {
            Format::Table => sink.write(aligned(batch, self.digits, &mut self.widths, is_first).as_bytes()),
            Format::Json => {
                let text = Text::for_json(batch);
                write_blocks(sink, frame.rows(), |rows| {
                    let mut bytes = text.json(rows.clone())?;
                    if is_first && rows.start == 0 {
                        bytes[0] = b'[';
                    }
                    Ok(bytes)
                })
            }
            _ => {
                let text = Text::for_csv(batch);
                write_blocks(sink, frame.rows(), |rows| {
                    Ok(text.csv(rows.clone(), is_first && rows.start == 0)?)
                })
            }
        }
    }

    pub fn write_whole(mut self, frame: &Frame) -> Result<()> {
        self.write(frame)?;
        self.finish()
    }

    pub fn finish(self) -> Result<()> {
        match self.destination {
            Destination::Text(mut sink) => {
                if self.format == Format::Json {
                    sink.write(if self.has_started { b"\n]\n" } else { b"[]\n" })?;
                }
                sink.finish()
            }
            #[cfg(feature = "parquet")]
            Destination::Parquet(file) => file.finish(),
        }
    }
}
