//! JSON (RFC 8259): an object to a line, an array of objects, or objects that hold such arrays.
//!
//! Each innermost object is a row, with the plain values of the objects around it. Nested keys join into one title.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Read};

use serde::Deserialize;
use serde_json::Value;

use super::stream::check_row_length;
use super::{Outcome, Source, Stream, damaged, read_titled};
use crate::base::error::{Error, Result};
use crate::exports::cells::sheet::{self, Row, RowSource, Sheet};
use crate::exports::fault::Fault;
use crate::exports::read::Intake;

/// What a file may hold.
struct Settings {
    /// Different keys. An object with more is a dictionary of meters or times, and no record.
    most_keys: usize,
    /// A list of at most this many numbers has one for each phase.
    longest_list: usize,
    /// The cells that one object may spread into, since each of its records repeats the values around it.
    most_cells: usize,
}

const SETTINGS: Settings = Settings { most_keys: 1000, longest_list: 3, most_cells: 5_000_000 };

/// Whether the text starts like an object or an array of them. A CSV title may start with a bracket too.
pub(super) fn is_json(stream: &Stream<'_>) -> bool {
    let mut marks = stream.start().iter().filter(|byte| !byte.is_ascii_whitespace());
    matches!((marks.next(), marks.next()), (Some(b'{'), Some(b'"' | b'}')) | (Some(b'['), Some(b'{' | b']')))
}

/// Counts lines, and ends a record that never does.
struct Text<'a> {
    bytes: BufReader<Box<dyn Read + 'a>>,
    line: usize,
    since_record: u64,
}

impl Read for Text<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        check_row_length(self.since_record).map_err(io::Error::other)?;
        let count = self.bytes.read(buffer)?;
        self.since_record += count as u64;
        self.line += buffer[..count].iter().filter(|&&byte| byte == b'\n').count();
        Ok(count)
    }
}

impl Text<'_> {
    /// The next byte that is not a blank or part of a byte-order mark, which stays unread.
    fn peek(&mut self) -> io::Result<Option<u8>> {
        loop {
            match self.bytes.fill_buf()?.first().copied() {
                Some(byte) if byte <= b' ' || b"\xef\xbb\xbf".contains(&byte) => self.read_exact(&mut [0])?,
                other => return Ok(other),
            }
        }
    }
}

/// The index of each title, and its cell.
type Record = Vec<(usize, Value)>;

struct Records<'a> {
    name: String,
    text: Text<'a>,
    is_in_array: bool,
    titles: Vec<String>,
    /// How many titles the last header had. A new key makes a new header.
    headed: Option<usize>,
    waiting: VecDeque<(usize, Record)>,
}

impl Records<'_> {
    fn invalid(&self, cause: impl std::fmt::Display) -> Error {
        damaged(&self.name, "JSON", format!("{cause} in line {}", self.text.line))
    }

    /// Reads the next object at the top, or in an array there; says whether there is one.
    fn read_object(&mut self) -> Result<bool> {
        self.text.since_record = 0;
        loop {
            match self.text.peek().map_err(|error| Error::io(&self.name, error))? {
                Some(b'{') => break,
                Some(b'[') if !self.is_in_array => self.is_in_array = true,
                Some(b']') if self.is_in_array => self.is_in_array = false,
                Some(b',') => {}
                Some(_) => return Err(self.invalid("an object is expected")),
                None if self.is_in_array => return Err(self.invalid("the array is never closed")),
                None => return Ok(false),
            }
            self.text.bytes.consume(1);
        }

        let line = self.text.line;
        let object = Value::deserialize(&mut serde_json::Deserializer::from_reader(&mut self.text));
        let object = object.map_err(|error| match error.io_error_kind() {
            Some(_) => Error::io(&self.name, error.into()),
            None => self.invalid(error.to_string().split(" at line").next().unwrap_or_default()),
        })?;
        let mut cells = 0;
        self.spread(object, Record::new(), line, &mut cells)
            .map_err(|fault| self.invalid(fault))
            .map(|()| true)
    }

    /// Queues the records of an object, each with the cells of those around it.
    fn spread(
        &mut self,
        object: Value,
        mut record: Record,
        line: usize,
        cells: &mut usize,
    ) -> Result<(), Fault> {
        let mut inner = Vec::new();
        self.flatten("", object, &mut record, &mut inner)?;
        *cells += record.len() * inner.len().max(1);
        if *cells > SETTINGS.most_cells {
            return Err(Fault::Limit { what: "an object", limit: SETTINGS.most_cells, unit: "cells" });
        }

        if inner.is_empty() {
            self.waiting.push_back((line, record));
            return Ok(());
        }
        inner.into_iter().try_for_each(|object| self.spread(object, record.clone(), line, cells))
    }

    /// Adds the plain values under a title to the record, and the objects of arrays to `inner`.
    fn flatten(
        &mut self,
        title: &str,
        value: Value,
        record: &mut Record,
        inner: &mut Vec<Value>,
    ) -> Result<(), Fault> {
        match value {
            Value::Object(members) => {
                for (key, value) in members {
                    self.flatten(format!("{title} {key}").trim_start(), value, record, inner)?;
                }
            }
            Value::Array(items) if items.iter().all(Value::is_object) => inner.extend(items),
            Value::Array(items)
                if items.len() <= SETTINGS.longest_list && items.iter().any(Value::is_number) =>
            {
                for (number, item) in (1..).zip(items) {
                    self.flatten(&format!("{title} {number}"), item, record, inner)?;
                }
            }
            plain => record.push((self.column(title)?, plain)),
        }
        Ok(())
    }

    fn column(&mut self, title: &str) -> Result<usize, Fault> {
        if let Some(known) = self.titles.iter().position(|known| known == title) {
            return Ok(known);
        } else if self.titles.len() == SETTINGS.most_keys {
            return Err(Fault::Limit { what: "the file", limit: SETTINGS.most_keys, unit: "different keys" });
        }
        self.titles.push(title.into());
        Ok(self.titles.len() - 1)
    }
}

impl RowSource for Records<'_> {
    fn read(&mut self, row: &mut Row) -> Result<bool> {
        // The first header has the keys of many records, since a meter with no powers may come first.
        let wanted = if self.headed.is_some() { 1 } else { sheet::SETTINGS.sample_rows };
        while self.waiting.len() < wanted && self.read_object()? {}

        let Some(&(line, _)) = self.waiting.front() else { return Ok(false) };
        row.clear(line);
        if self.headed != Some(self.titles.len()) {
            self.headed = Some(self.titles.len());
            self.titles.iter().for_each(|title| row.push_text(title.as_bytes()));
            return Ok(true);
        }

        let mut cells = vec![Value::Null; self.titles.len()];
        for (column, cell) in self.waiting.pop_front().into_iter().flat_map(|(_, record)| record) {
            cells[column] = cell;
        }
        for cell in cells {
            match cell {
                Value::Null => row.push_text(b""),
                Value::String(text) => row.push_text(text.as_bytes()),
                other => row.push_number(other.to_string().as_bytes(), other.as_f64().unwrap_or(f64::NAN)),
            }
        }
        Ok(true)
    }
}

pub(super) fn read(stream: Stream<'_>, source: Source<'_>, intake: &mut Intake<'_>) -> Result<Outcome> {
    let text = Text { bytes: BufReader::new(stream.bytes), line: 1, since_record: 0 };
    let records = Records {
        name: stream.name.clone(),
        text,
        is_in_array: false,
        titles: Vec::new(),
        headed: None,
        waiting: VecDeque::new(),
    };
    let mut sheet = Sheet::new(&stream.name, b',', records);

    // A folder may hold JSON of any kind, such as a learned network.
    match sheet.look_ahead() {
        Err(error) => Ok(Outcome::NoReadings(error)),
        Ok(()) if sheet.sample().next().is_none() => {
            Ok(Outcome::NoReadings(Fault::NoReadings(stream.name).into()))
        }
        Ok(()) => read_titled(sheet, source, intake),
    }
}
