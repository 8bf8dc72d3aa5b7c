//! Delimited text (RFC 4180), with any usual separator and line end.

use std::io::{self, BufRead, BufReader, Read};

use csv_core::ReadRecordResult;

use super::plain_lines::{PlainLines, Position};
use super::stream::{Stream, check_row_length};
use super::{foreign, read_ahead};
use crate::error::{Diagnostic, Error, Location, Result};
use crate::meters::fault::Fault;
use crate::meters::routine::{Block, Routine};
use crate::meters::sheet::{self, Row, RowSource, Sheet, text};

/// Of two separators that give as many titles, the later is taken.
const SEPARATORS: [u8; 4] = *b"|\t;,";

/// An empty row that is put after the text. Only a quote that was left open takes it into a cell.
const END: &[u8] = b"\r\n\0\n";

/// What is read at a time. It holds several rows of a table with thousands of columns, and fits the cache.
const BUFFER_BYTES: usize = 1 << 20;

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
    text: BufReader<Box<dyn Read + 'a>>,
    separator: u8,
    parser: csv_core::Reader,
    /// The parser has passed a row's `\n` when it gives the row, unless `\r` comes first.
    lines_ahead: u64,
    /// Room for a row's cells, and for their bounds.
    cells: Vec<u8>,
    bounds: Vec<usize>,
}

impl Delimited<'_> {
    fn line(&self) -> usize {
        self.parser.line().saturating_sub(self.lines_ahead) as usize
    }

    /// Moves past lines that the parser has not seen.
    fn pass(&mut self, passed: Position) {
        self.text.consume(passed.byte);
        self.parser.set_line(self.parser.line() + passed.newlines as u64);
    }

    /// Gives the next row's cells to `push`; says whether there is such a row.
    fn parse_row(&mut self, mut push: impl FnMut(&[u8])) -> io::Result<bool> {
        let (mut taken, mut bytes, mut cells) = (0, 0, 0);
        loop {
            check_row_length(taken).map_err(io::Error::other)?;
            let (outcome, more_taken, more_bytes, more_cells) = self.parser.read_record(
                self.text.fill_buf()?,
                &mut self.cells[bytes..],
                &mut self.bounds[cells..],
            );
            self.text.consume(more_taken);
            taken += more_taken as u64;
            bytes += more_bytes;
            cells += more_cells;

            match outcome {
                ReadRecordResult::InputEmpty => {}
                ReadRecordResult::OutputFull => self.cells.resize(2 * bytes + 1, 0),
                ReadRecordResult::OutputEndsFull => self.bounds.resize(2 * cells + 1, 0),
                ReadRecordResult::Record => break,
                ReadRecordResult::End => return Ok(false),
            }
        }

        let mut start = 0;
        for &end in &self.bounds[..cells] {
            push(&self.cells[std::mem::replace(&mut start, end)..end]);
        }
        Ok(true)
    }
}

impl RowSource for Delimited<'_> {
    fn read(&mut self, row: &mut Row) -> Result<bool> {
        row.cells.clear();
        let found = self.parse_row(|cell| row.cells.push_field(cell));
        let found = found.map_err(|error| Error::io(&self.name, error))?;
        row.line = self.line();

        if matches!(row.cells.as_slice(), [.., b'\n', 0, b'\n']) {
            let open = row.cells.iter().next_back().unwrap_or_default();
            let line = self.parser.line() as usize - memchr::memchr_iter(b'\n', open).count();
            return Err(Fault::OpenQuote.at(Location::line(&self.name, line, &first_line(open))));
        }
        Ok(found)
    }

    /// Offers the plain lines in the buffer. The parser takes the line that reaches beyond it, and fills it again.
    fn offer(&mut self, routine: &mut Routine<'_, '_>) -> Result<()> {
        let mut may_read_ahead = rayon::current_num_threads() > 1;
        loop {
            if may_read_ahead && routine.is_steady() {
                let passed = read_ahead::offer(self.text.buffer(), self.separator, self.line(), routine)?;
                self.pass(passed);
                may_read_ahead = false;
            }

            let wanted = routine.wanted_rows();
            let mut lines = PlainLines::split(self.text.buffer(), self.separator, routine.width, wanted);
            lines.first_line = self.line();

            let taken = if lines.rows() == 0 { 0 } else { routine.take(&lines)? };
            self.pass(lines.after(taken));
            if taken < wanted {
                return Ok(());
            }
        }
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
    let ended = bytes.chain(if has_both_ends { END } else { &END[1..] });
    let text: Box<dyn Read> =
        if head.contains(&b'\n') { Box::new(ended) } else { Box::new(BareReturns(ended)) };
    let source = Delimited {
        name: name.clone(),
        text: BufReader::with_capacity(BUFFER_BYTES, text),
        separator,
        parser: csv_core::ReaderBuilder::new().delimiter(separator).build(),
        lines_ahead: u64::from(!has_both_ends),
        cells: Vec::new(),
        bounds: Vec::new(),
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
    if let Some(kind) = foreign::kind(&stream) {
        return Err(Fault::Unsupported { file: stream.name, kind }.into());
    }
    open(stream, |rows| rows.iter().position(|row| is_header(row)))?
        .map_err(|stream| no_header(&stream, wanted))
}

/// The separator that gives the header most cells, and how many rows stand above that header.
fn find_separator(head: &[u8], find_header: impl Fn(&[Vec<String>]) -> Option<usize>) -> Option<(u8, usize)> {
    let split = |separator: u8| {
        let mut reader = csv::ReaderBuilder::new()
            .delimiter(separator)
            .has_headers(false)
            .flexible(true)
            .from_reader(head);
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
