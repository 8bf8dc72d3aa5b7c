//! A walk through XML, element by element and without their namespaces.

use std::io::{BufRead, BufReader, Read};

use quick_xml::escape::resolve_predefined_entity;
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use super::damaged;
use super::stream::check_row_length;
use crate::base::error::{Error, Result};

/// No format that is read nests a tenth as deep.
const DEEPEST: usize = 200;

pub(super) struct Element(BytesStart<'static>);

impl Element {
    pub fn name(&self) -> &str {
        self.0.local_name().into_inner()
    }

    pub fn attribute(&self, name: &str) -> Option<String> {
        let found = self.0.attributes().flatten().find(|own| own.key.local_name().into_inner() == name)?;
        found.normalized_value(XmlVersion::Implicit1_0).ok().map(Into::into)
    }

    /// Whether the name of any attribute holds this word.
    #[cfg(feature = "workbooks")]
    pub fn has_attribute_like(&self, word: &str) -> bool {
        self.0.attributes().flatten().any(|own| own.key.local_name().into_inner().contains(word))
    }
}

pub(super) enum Step {
    Open(Element),
    /// The element's name, and its text if it has no other elements in it.
    Close(String, String),
}

/// Counts the lines that have been consumed, and ends a text or a tag that never does.
struct Lines<R> {
    bytes: BufReader<R>,
    line: usize,
    since_event: u64,
}

impl<R: Read> Read for Lines<R> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

impl<R: Read> BufRead for Lines<R> {
    fn fill_buf(&mut self) -> std::io::Result<&[u8]> {
        check_row_length(self.since_event).map_err(std::io::Error::other)?;
        self.bytes.fill_buf()
    }

    fn consume(&mut self, count: usize) {
        self.line += memchr::memchr_iter(b'\n', &self.bytes.buffer()[..count]).count();
        self.since_event += count as u64;
        self.bytes.consume(count);
    }
}

pub(super) struct Walk<'a, R> {
    name: &'a str,
    reader: Reader<Lines<R>>,
    buffer: Vec<u8>,
    /// The names of the elements that are open, from the outermost.
    path: Vec<String>,
}

impl<'a, R: Read> Walk<'a, R> {
    pub fn new(name: &'a str, bytes: R) -> Self {
        let mut reader = Reader::from_reader(Lines { bytes: BufReader::new(bytes), line: 1, since_event: 0 });
        reader.config_mut().expand_empty_elements = true;
        Self { name, reader, buffer: Vec::new(), path: Vec::new() }
    }

    pub fn line(&self) -> usize {
        self.reader.get_ref().line
    }

    /// The element around one that has just been closed.
    pub fn parent(&self) -> &str {
        self.path.last().map_or("", String::as_str)
    }

    fn invalid(&self, cause: impl std::fmt::Display) -> Error {
        damaged(self.name, "XML", format!("{cause} in line {}", self.line()))
    }

    pub fn next(&mut self) -> Result<Option<Step>> {
        let mut text = String::new();
        self.reader.get_mut().since_event = 0;
        loop {
            self.buffer.clear();
            match self.reader.read_event_into(&mut self.buffer) {
                Ok(Event::Start(_)) if self.path.len() == DEEPEST => {
                    return Err(self.invalid("elements nest too deeply"));
                }
                Ok(Event::Start(start)) => {
                    let element = Element(start.into_owned());
                    self.path.push(element.name().into());
                    return Ok(Some(Step::Open(element)));
                }
                Ok(Event::End(_)) => {
                    return Ok(self.path.pop().map(|name| Step::Close(name, text.trim().into())));
                }

                Ok(Event::Text(part)) => text.push_str(&part.xml10_content()),
                Ok(Event::CData(part)) => text.push_str(&part.xml10_content()),
                Ok(Event::GeneralRef(entity)) => match entity.resolve_char_ref() {
                    Ok(Some(character)) => text.push(character),
                    _ => text
                        .push_str(resolve_predefined_entity(&entity.xml10_content()).unwrap_or("\u{fffd}")),
                },

                Ok(Event::Eof) if self.path.is_empty() => return Ok(None),
                Ok(Event::Eof) => return Err(self.invalid(format!("it ends within `{}`", self.parent()))),
                Ok(_) => {}
                Err(error) => return Err(self.invalid(error)),
            }
        }
    }
}
