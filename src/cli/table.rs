//! Rows of text and numbers as an aligned table, CSV or JSON.

use phaseless::Result;

use crate::output::{Format, Output, Sink};

#[derive(Clone, Copy)]
pub enum Cell<'a> {
    Text(&'a str),
    Number(f64),
    Count(usize),
    Empty,
}

impl From<Option<f64>> for Cell<'_> {
    fn from(number: Option<f64>) -> Self {
        number.map_or(Self::Empty, Self::Number)
    }
}

/// A number to `digits` significant digits, without an exponent where that is readable.
fn rounded(x: f64, digits: usize) -> String {
    match x.abs().log10().floor() {
        _ if x == 0.0 => "0".into(),
        power if (-4.0..9.0).contains(&power) => {
            format!("{x:.*}", (digits as f64 - 1.0 - power).max(0.0) as usize)
        }
        _ => format!("{x:.*e}", digits.min(3) - 1),
    }
}

/// Text for a terminal: control characters from a user's file must not reach it.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

fn push_csv_text(line: &mut Vec<u8>, text: &str) {
    // A spreadsheet would run these as a formula; an apostrophe keeps them text.
    let formula = text.trim_start_matches(' ').starts_with(['=', '+', '-', '@', '\t', '\r'])
        && text.parse::<f64>().is_err();
    if !formula && !text.bytes().any(|byte| matches!(byte, b',' | b'"' | b'\n' | b'\r' | b';' | b'\t')) {
        return line.extend_from_slice(text.as_bytes());
    }
    line.extend_from_slice(
        format!("\"{}{}\"", if formula { "'" } else { "" }, text.replace('"', "\"\"")).as_bytes(),
    );
}

/// Some rows, already formatted. Several can be filled in parallel and then written in order.
pub struct Rows<'a> {
    format: Format,
    columns: &'a [&'a str],
    digits: usize,
    bytes: Vec<u8>,
    aligned: Vec<(String, bool)>,
}

impl<'a> Rows<'a> {
    pub fn new(format: Format, columns: &'a [&'a str]) -> Self {
        Self { format, columns, digits: 7, bytes: Vec::new(), aligned: Vec::new() }
    }

    /// With this many significant digits in an aligned table.
    pub fn digits(self, digits: usize) -> Self {
        Self { digits, ..self }
    }

    pub fn push(&mut self, cells: &[Cell<'_>]) {
        for (k, (&cell, column)) in cells.iter().zip(self.columns).enumerate() {
            let (line, json) = (&mut self.bytes, self.format == Format::Json);
            let cell = if matches!(cell, Cell::Number(x) if !x.is_finite()) { Cell::Empty } else { cell };
            if self.format == Format::Table {
                self.aligned.push(match cell {
                    Cell::Text(text) => (printable(text), false),
                    Cell::Number(x) => (rounded(x, self.digits), true),
                    Cell::Count(n) => (n.to_string(), true),
                    Cell::Empty => (String::new(), true),
                });
                continue;
            }
            if json {
                [if k == 0 { ",\n  {\"" } else { ", \"" }, column, "\": "]
                    .iter()
                    .for_each(|part| line.extend_from_slice(part.as_bytes()));
            } else if k > 0 {
                line.push(b',');
            }
            match cell {
                Cell::Text(text) if json => {
                    line.extend_from_slice(serde_json::Value::from(text).to_string().as_bytes())
                }
                Cell::Text(text) => push_csv_text(line, text),
                Cell::Number(x) => line.extend_from_slice(zmij::Buffer::new().format_finite(x).as_bytes()),
                Cell::Count(n) => line.extend_from_slice(n.to_string().as_bytes()),
                Cell::Empty => line.extend_from_slice(if json { b"null" } else { b"" }),
            }
        }
        match self.format {
            Format::Table => {}
            Format::Json => self.bytes.push(b'}'),
            _ => self.bytes.push(b'\n'),
        }
    }

    /// As an aligned table. `widths` only grow, so later rows line up with earlier ones where they fit.
    fn aligned(&self, widths: &mut Vec<usize>, header: bool) -> String {
        let count = self.columns.len();
        let titles = self
            .columns
            .iter()
            .enumerate()
            .map(|(k, title)| (title.to_string(), self.aligned.get(k).is_some_and(|cell| cell.1)));
        let titles: Vec<_> = titles.collect();
        let rows = || std::iter::once(&titles[..]).filter(|_| header).chain(self.aligned.chunks(count));
        widths.resize(count, 0);
        rows().for_each(|row| {
            row.iter()
                .zip(widths.iter_mut())
                .for_each(|((text, _), width)| *width = text.chars().count().min(200).max(*width))
        });
        let pad = |((text, right), &width): (&(String, bool), &usize)| {
            if *right { format!("{text:>width$}") } else { format!("{text:width$}") }
        };
        rows()
            .map(|row| {
                row.iter().zip(widths.iter()).map(pad).collect::<Vec<_>>().join("  ").trim_end().to_owned()
                    + "\n"
            })
            .collect()
    }

    /// The aligned table as text.
    pub fn text(&self) -> String {
        self.aligned(&mut Vec::new(), true)
    }

    /// Writes these rows as the whole result.
    pub fn write(self, output: &Output) -> Result<()> {
        self.write_below("", output)
    }

    pub fn write_below(self, title: &str, output: &Output) -> Result<()> {
        let mut table = Table::open(output)?;
        table.sink.write(title.as_bytes())?;
        table.write(&self)?;
        table.finish()
    }
}

/// A result that is written as its rows come.
pub struct Table {
    sink: Sink,
    json: bool,
    widths: Vec<usize>,
    started: bool,
}

impl Table {
    pub fn open(output: &Output) -> Result<Self> {
        Ok(Self {
            sink: output.open()?,
            json: output.format() == Format::Json,
            widths: Vec::new(),
            started: false,
        })
    }

    pub fn write(&mut self, rows: &Rows<'_>) -> Result<()> {
        if self.json && rows.bytes.is_empty() {
            return Ok(());
        }
        let first = !std::mem::replace(&mut self.started, true);
        match rows.format {
            Format::Table => self.sink.write(rows.aligned(&mut self.widths, first).as_bytes()),
            Format::Json if first => self.sink.write(b"[").and_then(|()| self.sink.write(&rows.bytes[1..])),
            _ if first => self
                .sink
                .write((rows.columns.join(",") + "\n").as_bytes())
                .and_then(|()| self.sink.write(&rows.bytes)),
            _ => self.sink.write(&rows.bytes),
        }
    }

    pub fn finish(mut self) -> Result<()> {
        if self.json {
            self.sink.write(if self.started { b"\n]\n" } else { b"[]\n" })?;
        }
        self.sink.finish()
    }
}
