//! A delimited text file as it was saved: gzipped or not, in any common encoding, with any usual
//! separator, and with titles above its header.

use std::cell::Cell;
use std::io::{self, Cursor, Read};
use std::path::Path;
use std::rc::Rc;

use csv::ByteRecord;
use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::number::Decimal;
use crate::error::{Diagnostic, Error, Location, Result};
use crate::files::encoding;

/// How much of a file decides its encoding, separator, header and decimal mark.
const SAMPLE_BYTES: u64 = 1 << 18;
const MAX_ROW_BYTES: usize = 16 << 20;
const MAX_TITLE_ROWS: usize = 100;

/// Passes bytes on with `\n` for a bare `\r`, so that lines are counted, and ends a row that never does.
struct Guard<R> {
    inner: R,
    since_row: Rc<Cell<usize>>,
    bare_returns: bool,
}

impl<R: Read> Read for Guard<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.since_row.get() > MAX_ROW_BYTES {
            return Err(io::Error::other(format!("a row passes the limit of {} MiB", MAX_ROW_BYTES >> 20)));
        }
        let count = self.inner.read(buffer)?;
        self.since_row.set(self.since_row.get() + count);
        if self.bare_returns {
            buffer[..count].iter_mut().filter(|byte| **byte == b'\r').for_each(|byte| *byte = b'\n');
        }
        Ok(count)
    }
}

/// A cell without the blanks around it.
#[inline]
pub(super) fn trimmed(cell: &[u8]) -> &[u8] {
    let padding = |byte: &u8| *byte <= b' ';
    let start = cell.iter().position(|byte| !padding(byte)).unwrap_or(cell.len());
    &cell[start..cell.iter().rposition(|byte| !padding(byte)).map_or(start, |last| last + 1)]
}

/// A cell's text, without the wrappers that keep it text in a spreadsheet.
pub(super) fn text(cell: &[u8]) -> String {
    let decoded = std::str::from_utf8(cell).map_or_else(|_| WINDOWS_1252.decode(cell).0, Into::into);
    let plain = decoded
        .trim_matches(|c: char| c.is_whitespace() || c.is_control() || matches!(c, '\u{feff}' | '\u{200b}'));
    let quoted = plain.trim_start_matches('=').strip_prefix('"').and_then(|inner| inner.strip_suffix('"'));
    quoted.or(plain.strip_prefix('\'')).unwrap_or(plain).into()
}

fn parser<R: Read>(separator: u8, bytes: R) -> csv::Reader<R> {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(separator).has_headers(false).flexible(true).buffer_capacity(1 << 16).from_reader(bytes)
}

pub(super) struct Sheet<'a> {
    pub name: String,
    /// The rows above the header.
    pub titles: Vec<String>,
    pub header: Vec<String>,
    /// The first rows below the header.
    pub sample: Vec<ByteRecord>,
    pub separator: u8,
    /// The row that [`Sheet::advance`] has reached.
    pub row: ByteRecord,
    reader: csv::Reader<Guard<Box<dyn Read + 'a>>>,
    since_row: Rc<Cell<usize>>,
    /// With `\r\n`, a row starts before the `\n` of the row above, and so is counted one line early.
    line_offset: u64,
}

impl<'a> Sheet<'a> {
    /// Opens a file, or standard input for `-`.
    pub fn open(path: &Path, wanted: &str, is_header: impl Fn(&[String]) -> bool) -> Result<Self> {
        if path == Path::new("-") {
            return Self::new("standard input", io::stdin(), wanted, is_header);
        }
        let file = std::fs::File::open(path).map_err(|error| Error::io(path, error))?;
        Self::new(&path.display().to_string(), file, wanted, is_header)
    }

    /// Reads up to the first row that `is_header` accepts; `wanted` describes such a row.
    pub fn new(
        name: &str,
        bytes: impl Read + 'a,
        wanted: &str,
        is_header: impl Fn(&[String]) -> bool,
    ) -> Result<Self> {
        let peek = |mut bytes: Box<dyn Read + 'a>| -> Result<(Vec<u8>, Box<dyn Read + 'a>)> {
            let mut head = Vec::new();
            bytes
                .by_ref()
                .take(SAMPLE_BYTES)
                .read_to_end(&mut head)
                .map_err(|error| Error::io(name, error))?;
            Ok((head.clone(), Box::new(Cursor::new(head).chain(bytes))))
        };
        let (mut head, mut bytes) = peek(Box::new(bytes))?;
        if head.starts_with(&[0x1f, 0x8b]) {
            (head, bytes) = peek(Box::new(flate2::read::MultiGzDecoder::new(bytes)))?;
        }
        if head.starts_with(b"PK\x03\x04") || head.starts_with(b"\xd0\xcf\x11\xe0") {
            return Err(Error::input(format!("{name} is a workbook or a zip archive; save it as CSV")));
        }
        if let Some(wide) = Some(encoding(&head).0).filter(|found| [UTF_16LE, UTF_16BE].contains(found)) {
            let mut decoder = encoding_rs_io::DecodeReaderBytesBuilder::new();
            (head, bytes) = peek(Box::new(decoder.encoding(Some(wide)).strip_bom(true).build(bytes)))?;
        }
        let cut = head.len() as u64 == SAMPLE_BYTES;
        let split = |separator: u8| {
            let rows: Vec<ByteRecord> = parser(separator, &head[..])
                .byte_records()
                .map_while(Result::ok)
                .take(MAX_TITLE_ROWS)
                .collect();
            let at = rows.iter().position(|row| is_header(&row.iter().map(text).collect::<Vec<_>>()))?;
            Some((rows[at].len(), at, separator))
        };
        let Some((_, at, separator)) =
            [b'|', b'\t', b';', b','].into_iter().filter_map(split).max_by_key(|found| found.0)
        else {
            let first = text(
                head.split(|&byte| matches!(byte, b'\n' | b'\r'))
                    .find(|line| !line.is_empty())
                    .unwrap_or_default(),
            );
            let error = Diagnostic::error(format!("{name} has no header row with {wanted}"));
            return Err(
                if first.is_empty() { error } else { error.at(Location::line(name, 1, &first)) }.into()
            );
        };
        let mut sample: Vec<ByteRecord> =
            parser(separator, &head[..]).byte_records().map_while(Result::ok).skip(at + 1).collect();
        sample.truncate(sample.len().saturating_sub(usize::from(cut)));
        let (since_row, bare_returns) = (Rc::new(Cell::new(0)), !head.contains(&b'\n'));
        let reader = parser(separator, Guard { inner: bytes, since_row: since_row.clone(), bare_returns });
        let line_offset = u64::from(memchr::memmem::find(&head, b"\r\n").is_some());
        let (titles, header, row) = (Vec::new(), Vec::new(), ByteRecord::new());
        let mut sheet = Self {
            name: name.into(),
            titles,
            header,
            sample,
            separator,
            row,
            reader,
            since_row,
            line_offset,
        };
        for _ in 0..=at {
            sheet.titles.extend(Some(sheet.header.join(" ")).filter(|title| !title.trim().is_empty()));
            sheet.read_row()?;
            sheet.header = sheet.row.iter().map(text).collect();
        }
        Ok(sheet)
    }

    fn read_row(&mut self) -> Result<bool> {
        self.since_row.set(0);
        self.reader
            .read_byte_record(&mut self.row)
            .map_err(|error| Error::io(&self.name, io::Error::other(error)))
    }

    /// Moves to the next row that is not empty, if there is one.
    #[inline]
    pub fn advance(&mut self) -> Result<bool> {
        while self.read_row()? {
            if trimmed(self.row.as_slice()).is_empty() {
                continue;
            }
            if self.row.len() > self.header.len()
                && self.row.iter().skip(self.header.len()).any(|cell| !trimmed(cell).is_empty())
            {
                let message =
                    format!("this row has {} cells, and the header {}", self.row.len(), self.header.len());
                return Err(self
                    .error(message)
                    .advise("a number with a decimal comma needs quotes, or `;` between cells")
                    .into());
            }
            return Ok(true);
        }
        Ok(false)
    }

    /// A cell of the present row; empty if the row is too short.
    #[inline]
    pub fn cell(&self, column: usize) -> &[u8] {
        trimmed(self.row.get(column).unwrap_or_default())
    }

    pub fn text(&self, column: Option<usize>) -> String {
        column.map(|column| text(self.cell(column))).unwrap_or_default()
    }

    /// The number in a cell, or NaN if the cell is empty or says that there is none.
    #[inline]
    pub fn number(&self, column: usize, decimal: Decimal) -> Result<f64> {
        decimal.parse(self.cell(column)).map_err(|cause| {
            let cell: String = self.text(Some(column)).chars().take(40).collect();
            self.error(format!("`{cell}` under `{}` {cause}", self.header[column])).into()
        })
    }

    /// The decimal mark that the first rows show in these columns.
    pub fn decimal(&self, columns: impl Iterator<Item = usize> + Clone) -> Decimal {
        Decimal::detect(
            self.sample
                .iter()
                .flat_map(|row| columns.clone().filter_map(|column| row.get(column)))
                .map(trimmed),
        )
    }

    pub fn line(&self) -> usize {
        self.row.position().map_or(1, |at| at.line() + self.line_offset * u64::from(at.byte() > 0)) as usize
    }

    /// An error at the present row.
    pub fn error(&self, message: String) -> Diagnostic {
        let cells: Vec<String> = self.row.iter().take(40).map(text).collect();
        Diagnostic::error(message).at(Location::line(
            &self.name,
            self.line(),
            &cells.join(&char::from(self.separator).to_string()),
        ))
    }
}

/// The first column whose title is one of `names`, ignoring case and punctuation.
pub(super) fn column_named(header: &[String], names: &[&str]) -> Option<usize> {
    let plain = |title: &String| title.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
    names.iter().find_map(|name| header.iter().position(|title| plain(title) == *name))
}
