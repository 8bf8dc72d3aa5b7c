//! Delimited text (RFC 4180), with any usual separator and line end.

use std::cell::Cell;
use std::io::{self, Read};
use std::ops::Range;
use std::rc::Rc;

use super::foreign;
use super::stream::{Limited, Stream, check_row_length};
use crate::base::error::{Diagnostic, Error, Location, Result};
use crate::exports::Decimal;
use crate::exports::cells::routine::{Block, Routine};
use crate::exports::cells::sheet::{self, Row, RowSource, Sheet, text};
use crate::exports::fault::Fault;

/// Of two separators that give as many titles, the later is taken.
const SEPARATORS: [u8; 4] = *b"|\t;,";

/// An empty row that is put after the text. Only a quote that was left open takes it into a cell.
const END: &[u8] = b"\r\n\0\n";

/// What is read at a time. It fits the cache.
const BUFFER_BYTES: usize = 1 << 16;

/// Passes bytes on with `\n` for a bare `\r`, so that lines are counted.
struct BareReturns<R>(R);

impl<R: Read> Read for BareReturns<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        buffer[..count].iter_mut().for_each(|byte| *byte = if *byte == b'\r' { b'\n' } else { *byte });
        Ok(count)
    }
}

struct Delimited<'a> {
    name: String,
    reader: csv::Reader<Box<dyn Read + 'a>>,
    /// The byte after the last row, from which the length of the next one counts.
    row_start: Rc<Cell<u64>>,
    /// The reader has passed a row's `\n` when it gives the row, unless `\r` comes first.
    lines_ahead: u64,
    /// Room for a block. The rows at `waiting` were offered and declined, and any error came after them.
    block: Vec<Row>,
    waiting: Range<usize>,
    error: Option<Error>,
}

impl Delimited<'_> {
    /// Reads the next row into a place of the block; says whether there is such a row.
    fn parse_row(&mut self, place: usize) -> Result<bool> {
        if place == self.block.len() {
            self.block.push(Row::default());
        }
        let row = &mut self.block[place];
        let found = self.reader.read_byte_record(&mut row.cells);
        let found = found.map_err(|error| Error::io(&self.name, error.into()))?;

        let position = self.reader.position();
        self.row_start.set(position.byte());
        row.line = position.line().saturating_sub(self.lines_ahead) as usize;

        if matches!(row.cells.as_slice(), [.., b'\n', 0, b'\n']) {
            let open = row.cells.iter().next_back().unwrap_or_default();
            let line = position.line() as usize - memchr::memchr_iter(b'\n', open).count();
            return Err(Fault::OpenQuote.at(Location::line(&self.name, line, &first_line(open))));
        }
        Ok(found)
    }

    /// Reads up to so many rows, unless some are waiting. An error waits too, since they may hold an earlier one.
    fn fill_block(&mut self, most_rows: usize) {
        if !self.waiting.is_empty() || self.error.is_some() {
            return;
        }
        self.waiting = 0..0;
        let most_bytes = self.row_start.get() + BUFFER_BYTES as u64;
        while self.waiting.end < most_rows && self.row_start.get() < most_bytes {
            match self.parse_row(self.waiting.end) {
                Ok(true) => self.waiting.end += 1,
                Ok(false) => return,
                Err(error) => {
                    self.error = Some(error);
                    return;
                }
            }
        }
    }
}

impl RowSource for Delimited<'_> {
    fn read(&mut self, row: &mut Row) -> Result<bool> {
        self.fill_block(1);
        let Some(place) = self.waiting.next() else { return self.error.take().map_or(Ok(false), Err) };
        std::mem::swap(row, &mut self.block[place]);
        Ok(true)
    }

    fn offer(&mut self, routine: &mut Routine<'_, '_>) -> Result<()> {
        loop {
            let wanted = routine.wanted_rows();
            self.fill_block(wanted);

            // A row with cells beyond the header is not routine.
            let waiting = &self.block[self.waiting.clone()];
            let fits =
                |row: &&Row| (routine.width..row.cells.len()).all(|column| row.cell(column).is_empty());
            let rows = &waiting[..waiting.iter().take(wanted).take_while(fits).count()];

            let taken = if rows.is_empty() { 0 } else { routine.take(&rows)? };
            self.waiting.start += taken;
            if taken == 0 || taken < rows.len() {
                return Ok(());
            }
        }
    }
}

impl Block for &[Row] {
    fn rows(&self) -> usize {
        self.len()
    }

    fn line(&self, row: usize) -> usize {
        self[row].line
    }

    fn cells(&self, column: usize, rows: Range<usize>) -> Vec<&[u8]> {
        self[rows].iter().map(|row| row.cell(column)).collect()
    }

    fn numbers(&self, column: usize, decimal: Decimal, numbers: &mut [f64]) -> usize {
        let parsed = self.iter().map_while(|row| decimal.parse(row.cell(column)).ok());
        numbers.iter_mut().zip(parsed).map(|(number, parsed)| *number = parsed).count()
    }
}

fn builder(separator: u8) -> csv::ReaderBuilder {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(separator).has_headers(false).flexible(true).buffer_capacity(BUFFER_BYTES);
    builder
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
    let ended = bytes.chain(if has_both_ends { END } else { &END[1..] });
    let text: Box<dyn Read> =
        if head.contains(&b'\n') { Box::new(ended) } else { Box::new(BareReturns(ended)) };

    // The reader is up to a buffer ahead of its row.
    let row_start = Rc::new(Cell::new(0));
    let start = row_start.clone();
    let check =
        move |passed: u64| check_row_length((passed - start.get()).saturating_sub(BUFFER_BYTES as u64));
    let source = Delimited {
        name: name.clone(),
        reader: builder(separator).from_reader(Box::new(Limited::new(text, check))),
        row_start,
        lines_ahead: u64::from(!has_both_ends),
        block: Vec::new(),
        waiting: 0..0,
        error: None,
    };

    let mut sheet = Sheet::new(&name, separator, source);
    sheet.go_to_header(header)?;
    Ok(Ok(sheet))
}

/// Opens a table whose header is the first row that `is_header` accepts. `wanted` describes such a row.
pub(in crate::exports) fn open_table<'a>(
    stream: Stream<'a>,
    wanted: &'static str,
    is_header: impl Fn(&[String]) -> bool,
) -> Result<Sheet<'a>> {
    if let Some(container) = stream.container() {
        return Err(container.unsupported(&stream.name));
    }
    if let Some(kind) = foreign::kind(&stream) {
        return Err(Fault::Unsupported { file: stream.name, kind }.into());
    }
    open(stream, |rows| rows.iter().position(|row| is_header(row)))?
        .map_err(|stream| no_header(&stream, wanted))
}

/// The separator that gives the header most cells, and how many rows stand above that header.
fn find_separator(head: &[u8], find_header: impl Fn(&[Vec<String>]) -> Option<usize>) -> Option<(u8, usize)> {
    let split = |separator: u8| {
        let mut reader = builder(separator).from_reader(head);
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
