//! Delimited text (RFC 4180), with any usual separator and line end.

use std::io::{self, Read};

use super::stream::{Stream, check_row_length};
use crate::error::{Diagnostic, Error, Location, Result};
use crate::meters::fault::Fault;
use crate::meters::sheet::{self, Row, RowSource, Sheet, text};

/// Of two separators that give as many titles, the later is taken.
const SEPARATORS: [u8; 4] = *b"|\t;,";

/// An empty row that is put after the text. Only a quote that was left open takes it into a cell.
const END: &[u8] = b"\r\n\0\n";

/// Passes bytes on with `\n` for a bare `\r`, so that lines are counted, and ends a row that never does.
struct Guard<R> {
    inner: R,
    since_row: u64,
    bare_returns: bool,
}

impl<R: Read> Read for Guard<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        check_row_length(self.since_row).map_err(io::Error::other)?;
        let count = self.inner.read(buffer)?;
        self.since_row += count as u64;
        if self.bare_returns {
            buffer[..count].iter_mut().filter(|byte| **byte == b'\r').for_each(|byte| *byte = b'\n');
        }
        Ok(count)
    }
}

fn parser<R: Read>(separator: u8, bytes: R) -> csv::Reader<R> {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(separator).has_headers(false).flexible(true).buffer_capacity(1 << 16).from_reader(bytes)
}

struct Delimited<'a> {
    name: String,
    reader: csv::Reader<Guard<Box<dyn Read + 'a>>>,
    /// The parser has passed a row's `\n` when it gives the row, unless `\r` comes first.
    lines_ahead: u64,
}

impl RowSource for Delimited<'_> {
    #[inline]
    fn read(&mut self, row: &mut Row) -> Result<bool> {
        self.reader.get_mut().since_row = 0;
        let found = self.reader.read_byte_record(&mut row.cells);
        let found = found.map_err(|error| Error::io(&self.name, io::Error::other(error)))?;
        row.line = self.reader.position().line().saturating_sub(self.lines_ahead) as usize;

        if matches!(row.cells.as_slice(), [.., b'\n', 0, b'\n']) {
            let open = row.cells.iter().next_back().unwrap_or_default();
            let line = self.reader.position().line() as usize - memchr::memchr_iter(b'\n', open).count();
            return Err(Fault::OpenQuote.at(Location::line(&self.name, line, &first_line(open))));
        }
        Ok(found)
    }
}

fn first_line(bytes: &[u8]) -> String {
    text(bytes.split(|&byte| matches!(byte, b'\n' | b'\r')).find(|line| !line.is_empty()).unwrap_or_default())
}

/// Opens the text at the header that `find_header` picks among its top rows, or gives the stream back.
pub(super) fn open<'a>(
    stream: Stream<'a>,
    find_header: impl Fn(&[Vec<String>]) -> Option<usize>,
) -> Result<Result<Sheet<'a>, Stream<'a>>> {
    let Some((separator, header)) = find_separator(&stream.head, find_header) else { return Ok(Err(stream)) };

    let Stream { name, head, bytes, .. } = stream;
    let has_both_ends = memchr::memmem::find(&head, b"\r\n").is_some();
    let inner = Box::new(bytes.chain(if has_both_ends { END } else { &END[1..] }));
    let guard: Guard<Box<dyn Read>> = Guard { inner, since_row: 0, bare_returns: !head.contains(&b'\n') };
    let source = Delimited {
        name: name.clone(),
        reader: parser(separator, guard),
        lines_ahead: u64::from(!has_both_ends),
    };

    let mut sheet = Sheet::new(&name, separator, source);
    sheet.go_to_header(header)?;
    Ok(Ok(sheet))
}

/// Opens a table whose header is the first row that `is_header` accepts. `wanted` describes such a row.
pub(in crate::meters) fn open_table<'a>(
    stream: Stream<'a>,
    wanted: &'static str,
    is_header: impl Fn(&[String]) -> bool,
) -> Result<Sheet<'a>> {
    if let Some(container) = stream.container() {
        return Err(container.unsupported(&stream.name));
    }
    open(stream, |rows| rows.iter().position(|row| is_header(row)))?
        .map_err(|stream| no_header(&stream, wanted))
}

/// The separator that gives the header most cells, and how many rows stand above that header.
fn find_separator(head: &[u8], find_header: impl Fn(&[Vec<String>]) -> Option<usize>) -> Option<(u8, usize)> {
    let split = |separator: u8| {
        let mut reader = parser(separator, head);
        let records = reader.byte_records().map_while(Result::ok);
        let filled = records.filter(|record| record.as_slice().iter().any(|&byte| byte > b' '));
        let rows: Vec<Vec<String>> =
            filled.take(sheet::SETTINGS.title_rows).map(|record| record.iter().map(text).collect()).collect();
        let header = find_header(&rows)?;
        Some((rows[header].len(), separator, header))
    };
    let present = SEPARATORS.into_iter().filter(|separator| head.contains(separator));
    let (_, separator, header) = present.filter_map(split).max_by_key(|&(cells, ..)| cells)?;
    Some((separator, header))
}

pub(super) fn no_header(stream: &Stream<'_>, wanted: &'static str) -> Error {
    let error = Diagnostic::from(Fault::NoHeader { file: stream.name.clone(), wanted });
    match first_line(&stream.head) {
        first if first.is_empty() => error.into(),
        first => error.at(Location::line(&stream.name, 1, &first)).into(),
    }
}
