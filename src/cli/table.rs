//! Rows of text and numbers as an aligned table, CSV, JSON or Parquet.

use std::borrow::Cow;

use phaseless::Result;
use serde::{Serialize, Serializer};

use super::output::{Format, Output, Sink};
#[cfg(feature = "parquet")]
use super::parquet::{Columns, ParquetFile};

/// A wider cell of an aligned table pushes only its own row aside.
const WIDEST_COLUMN: usize = 200;

/// What a number with all its digits takes in CSV.
const BYTES_PER_CELL: usize = 20;

/// Enough for a row of angles.
const CELLS_AT_ONCE: usize = 9;

/// A time as Parquet holds it. The formats of text have each time as the readings wrote it.
#[derive(Clone, Copy, Serialize)]
pub struct Stamp {
    /// Since the start of 1970.
    pub microseconds: i64,
    pub is_utc: bool,
}

#[derive(Clone, Copy, Serialize)]
#[serde(untagged)]
pub enum Cell<'a> {
    Text(&'a str),
    /// Text that is known to need neither quotes nor defusing.
    Plain(&'a str),
    Number(f64),
    Count(usize),
    Time(Stamp),
    Empty,
}

impl<'a> Cell<'a> {
    /// Text for a cell that is written many times, and so is looked through only once.
    pub fn repeated(text: &'a str) -> Self {
        if is_plain(text) { Self::Plain(text) } else { Self::Text(text) }
    }

    /// A number that is not finite is empty.
    fn if_finite(self) -> Self {
        match self {
            Self::Number(x) if !x.is_finite() => Self::Empty,
            _ => self,
        }
    }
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

/// Text that a spreadsheet would run as a formula, with an apostrophe to keep it text. A spreadsheet that splits
/// at `;` or tab sees no quotes in the middle of a line, so a formula can start after those too.
fn defused(text: &str) -> Cow<'_, str> {
    const BREAKS: [char; 4] = [';', '\t', '\n', '\r'];

    let is_formula = |part: &str| part.trim_start_matches([' ', '"']).starts_with(['=', '+', '-', '@']);
    let has_break = text.bytes().any(|byte| byte == b';' || byte < b' ');
    if !has_break && (!is_formula(text) || text.parse::<f64>().is_ok()) {
        return text.into();
    }

    let mut safe = String::from(if text.starts_with(['\t', '\r']) { "'" } else { "" });
    for part in text.split_inclusive(BREAKS) {
        if is_formula(part) {
            safe.push('\'');
        }
        safe.push_str(part);
    }
    safe.into()
}

fn is_plain(text: &str) -> bool {
    let is_harmless =
        |(index, byte): (usize, u8)| byte.is_ascii_alphanumeric() || (index > 0 && b"._:+-".contains(&byte));
    text.bytes().enumerate().all(is_harmless)
}

/// Text as one field, quoted as RFC 4180 has it. An apostrophe is quoted too, so that it stays with its cell.
fn push_text(bytes: &mut Vec<u8>, text: &str) {
    if is_plain(text) {
        return bytes.extend_from_slice(text.as_bytes());
    }

    let text = defused(text);
    match text.contains([',', '"', '\'', '\n', '\r']) {
        true => bytes.extend_from_slice(format!("\"{}\"", text.replace('"', "\"\"")).as_bytes()),
        false => bytes.extend_from_slice(text.as_bytes()),
    }
}

/// Results are mostly numbers and plain names, which a general CSV writer takes twice as long over.
fn push_csv(bytes: &mut Vec<u8>, cells: &[Cell<'_>]) {
    for some in cells.chunks(CELLS_AT_ONCE) {
        // Digits that are copied the moment they are made stall the processor, so several numbers are made first.
        let (mut buffers, mut digits) =
            ([(); CELLS_AT_ONCE].map(|()| zmij::Buffer::new()), [""; CELLS_AT_ONCE]);
        for ((cell, buffer), digits) in some.iter().zip(&mut buffers).zip(&mut digits) {
            if let Cell::Number(x) = cell.if_finite() {
                *digits = buffer.format_finite(x);
            }
        }

        for (&cell, digits) in some.iter().zip(digits) {
            match cell {
                Cell::Text(text) => push_text(bytes, text),
                Cell::Plain(text) => bytes.extend_from_slice(text.as_bytes()),
                Cell::Number(_) => bytes.extend_from_slice(digits.as_bytes()),
                Cell::Count(count) => bytes.extend_from_slice(itoa::Buffer::new().format(count).as_bytes()),
                Cell::Time(stamp) => bytes.extend_from_slice(stamp.microseconds.to_string().as_bytes()),
                Cell::Empty => {}
            }
            bytes.push(b',');
        }
    }
    bytes.pop_if(|last| *last == b',');
    bytes.push(b'\n');
}

/// A row as a JSON object.
struct Object<'a>(&'a [&'a str], &'a [Cell<'a>]);

impl Serialize for Object<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().zip(self.1))
    }
}

/// A cell of an aligned table.
struct Shown {
    text: String,
    is_number: bool,
}

enum Formatted {
    Aligned(Vec<Shown>),
    Csv(Vec<u8>),
    /// Each object with a comma before it.
    Json(Vec<u8>),
    #[cfg(feature = "parquet")]
    Parquet(Columns),
}

/// Some rows, already formatted. Several can be filled in parallel and then written in order.
pub struct Rows<'a> {
    columns: &'a [&'a str],
    digits: usize,
    formatted: Formatted,
}

impl<'a> Rows<'a> {
    pub fn new(format: Format, columns: &'a [&'a str]) -> Self {
        let formatted = match format {
            Format::Table => Formatted::Aligned(Vec::new()),
            Format::Json => Formatted::Json(Vec::new()),
            Format::Csv | Format::Mtx => Formatted::Csv(Vec::new()),
            #[cfg(feature = "parquet")]
            Format::Parquet => Formatted::Parquet(Columns::new(columns)),
        };
        Self { columns, digits: 7, formatted }
    }

    /// With room for so many rows, so that they are not copied as they grow.
    pub fn with_room(mut self, rows: usize) -> Self {
        if let Formatted::Csv(bytes) = &mut self.formatted {
            bytes.reserve(rows * self.columns.len() * BYTES_PER_CELL);
        }
        self
    }

    /// With this many significant digits in an aligned table.
    pub fn digits(self, digits: usize) -> Self {
        Self { digits, ..self }
    }

    /// Adds a row. Cells beyond the columns are left out, and a number that is not finite is empty.
    pub fn push(&mut self, cells: &[Cell<'_>]) {
        let cells = &cells[..cells.len().min(self.columns.len())];
        let finite = cells.iter().map(|cell| cell.if_finite());

        // Writing to memory cannot fail.
        match &mut self.formatted {
            Formatted::Aligned(shown) => shown.extend(finite.map(|cell| show(cell, self.digits))),
            Formatted::Csv(bytes) => push_csv(bytes, cells),
            Formatted::Json(bytes) => {
                bytes.extend_from_slice(b",\n  ");
                drop(serde_json::to_writer(bytes, &Object(self.columns, cells)));
            }
            #[cfg(feature = "parquet")]
            Formatted::Parquet(columns) => columns.push(finite),
        }
    }

    /// As an aligned table. `widths` only grow, so later rows line up with earlier ones where they fit.
    fn aligned(&self, widths: &mut Vec<usize>, with_header: bool) -> String {
        let Formatted::Aligned(cells) = &self.formatted else { return String::new() };
        let title = |(k, title): (usize, &&str)| Shown {
            text: title.to_string(),
            is_number: cells.get(k).is_some_and(|cell| cell.is_number),
        };
        let header: Vec<Shown> = self.columns.iter().enumerate().filter(|_| with_header).map(title).collect();
        let rows = || header.chunks(self.columns.len()).chain(cells.chunks(self.columns.len()));

        widths.resize(self.columns.len(), 0);
        for row in rows() {
            for (cell, width) in row.iter().zip(widths.iter_mut()) {
                *width = cell.text.chars().count().clamp(*width, WIDEST_COLUMN);
            }
        }

        let pad = |(Shown { text, is_number }, &width): (&Shown, &usize)| {
            if *is_number { format!("{text:>width$}") } else { format!("{text:width$}") }
        };
        let line = |row: &[Shown]| row.iter().zip(widths.iter()).map(pad).collect::<Vec<_>>().join("  ");
        rows().map(|row| line(row).trim_end().to_owned() + "\n").collect()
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
        if let Destination::Text(sink) = &mut table.destination {
            sink.write(title.as_bytes())?;
        }
        table.write(&self)?;
        table.finish()
    }
}

fn show(cell: Cell<'_>, digits: usize) -> Shown {
    let text = match cell {
        Cell::Text(text) | Cell::Plain(text) => printable(text),
        Cell::Number(x) => rounded(x, digits),
        Cell::Count(count) => count.to_string(),
        Cell::Time(stamp) => stamp.microseconds.to_string(),
        Cell::Empty => String::new(),
    };
    Shown { text, is_number: !matches!(cell, Cell::Text(_) | Cell::Plain(_)) }
}

enum Destination {
    Text(Sink),
    #[cfg(feature = "parquet")]
    Parquet(Box<ParquetFile>),
}

/// A result that is written as its rows come.
pub struct Table {
    destination: Destination,
    is_json: bool,
    widths: Vec<usize>,
    has_started: bool,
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
            is_json: output.format() == Format::Json,
            widths: Vec::new(),
            has_started: false,
        })
    }

    pub fn write(&mut self, rows: &Rows<'_>) -> Result<()> {
        if matches!(&rows.formatted, Formatted::Json(bytes) if bytes.is_empty()) {
            return Ok(());
        }
        let is_first = !std::mem::replace(&mut self.has_started, true);

        match (&mut self.destination, &rows.formatted) {
            (Destination::Text(sink), Formatted::Aligned(_)) => {
                sink.write(rows.aligned(&mut self.widths, is_first).as_bytes())
            }
            (Destination::Text(sink), Formatted::Json(bytes)) if is_first => {
                sink.write(&[b"[", &bytes[1..]].concat())
            }
            (Destination::Text(sink), Formatted::Json(bytes)) => sink.write(bytes),
            (Destination::Text(sink), Formatted::Csv(bytes)) => {
                if is_first {
                    let mut header = Vec::new();
                    push_csv(
                        &mut header,
                        &Vec::from_iter(rows.columns.iter().map(|title| Cell::Text(title))),
                    );
                    sink.write(&header)?;
                }
                sink.write(bytes)
            }
            #[cfg(feature = "parquet")]
            (Destination::Parquet(file), Formatted::Parquet(columns)) => file.write(columns),
            #[cfg(feature = "parquet")]
            _ => Err(phaseless::Error::Undetermined("this result cannot be written as Parquet".into())),
        }
    }

    pub fn finish(self) -> Result<()> {
        match self.destination {
            Destination::Text(mut sink) => {
                if self.is_json {
                    sink.write(if self.has_started { b"\n]\n" } else { b"[]\n" })?;
                }
                sink.finish()
            }
            #[cfg(feature = "parquet")]
            Destination::Parquet(file) => file.finish(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_formula_stays_text_wherever_a_spreadsheet_may_split() {
        let cases = [
            ("=1+1", "'=1+1"),
            (" @a", "' @a"),
            ("-x", "'-x"),
            ("a;=1+1", "a;'=1+1"),
            ("a\t+1;\"-b", "a\t'+1;'\"-b"),
            ("a\n=1", "a\n'=1"),
            ("-1.5", "-1.5"),
            ("2026-03-02T00:00+01:00", "2026-03-02T00:00+01:00"),
        ];
        for (text, safe) in cases {
            assert_eq!(defused(text), safe);
        }
    }
}
