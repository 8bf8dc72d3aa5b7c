//! The bytes of a file, unpacked from gzip and decoded from UTF-16, with their first part at hand.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;
use std::rc::Rc;

use crate::base::error::{Error, Result};
use crate::exports::cells::sheet;
use crate::exports::fault::Fault;

/// What a packed file may expand to.
struct Settings {
    /// Readings pack to between a third and a fiftieth of their size. Deflate reaches a thousandth.
    largest_expansion: u64,
    /// Anything may expand to this size, which is read in well under a second.
    harmless_bytes: u64,
    /// No row or JSON record is longer. It holds a million readings.
    longest_row: u64,
    /// An archive, a workbook or a Parquet file that comes through a pipe or out of another archive is held whole.
    #[cfg(any(feature = "parquet", feature = "workbooks"))]
    largest_in_memory: u64,
}

const SETTINGS: Settings = Settings {
    largest_expansion: 200,
    harmless_bytes: 64 << 20,
    longest_row: 16 << 20,
    #[cfg(any(feature = "parquet", feature = "workbooks"))]
    largest_in_memory: 256 << 20,
};

/// The bytes that so many packed ones may expand to.
pub(super) fn expansion_limit(packed: u64) -> u64 {
    packed.saturating_mul(SETTINGS.largest_expansion).max(SETTINGS.harmless_bytes)
}

/// Counts the bytes that pass.
struct Counted<R>(R, Rc<Cell<u64>>);

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        self.1.set(self.1.get() + count as u64);
        Ok(count)
    }
}

/// Fails once more bytes have passed than `check` allows.
pub(super) struct Limited<R, F> {
    inner: R,
    passed: u64,
    check: F,
}

impl<R: Read, F: Fn(u64) -> Result<(), Fault>> Limited<R, F> {
    pub fn new(inner: R, check: F) -> Self {
        Self { inner, passed: 0, check }
    }
}

impl<R: Read, F: Fn(u64) -> Result<(), Fault>> Read for Limited<R, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        self.passed += count as u64;
        (self.check)(self.passed).map_err(io::Error::other)?;
        Ok(count)
    }
}

/// Refuses a row that has reached so many bytes without ending.
pub(super) fn check_row_length(bytes: u64) -> Result<(), Fault> {
    if bytes > SETTINGS.longest_row {
        return Err(Fault::Limit {
            what: "a row",
            limit: (SETTINGS.longest_row >> 20) as usize,
            unit: "MiB",
        });
    }
    Ok(())
}

pub(in crate::exports) struct Stream<'a> {
    pub name: String,
    /// The first bytes, which show the format.
    pub head: Vec<u8>,
    /// All the bytes, the first too.
    pub bytes: Box<dyn Read + 'a>,
    /// A file that holds just these bytes, for the formats that jump about in them.
    #[cfg_attr(not(any(feature = "parquet", feature = "workbooks")), expect(dead_code))]
    file: Option<File>,
}

impl<'a> Stream<'a> {
    /// Opens a file, or standard input for `-`.
    pub fn open(path: &Path) -> Result<Self> {
        if path == Path::new("-") {
            return Self::new("standard input", io::stdin());
        }
        let file = File::open(path).map_err(|error| Error::io(path, error))?;
        let handle = file.try_clone().ok().filter(|_| path.is_file());
        Self { file: handle, ..Self::peek(&path.display().to_string(), Box::new(file))? }.decoded()
    }

    pub fn new(name: &str, bytes: impl Read + 'a) -> Result<Self> {
        Self::peek(name, Box::new(bytes))?.decoded()
    }

    fn decoded(self) -> Result<Self> {
        let mut stream = self;
        if stream.head.starts_with(&[0x1f, 0x8b]) {
            stream = stream.unpacked()?;
        }

        // Rows are split as bytes, so a file with a byte-order mark goes on as UTF-8.
        if encoding_rs::Encoding::for_bom(&stream.head).is_some() {
            stream =
                Self::peek(&stream.name, Box::new(encoding_rs_io::DecodeReaderBytes::new(stream.bytes)))?;
        }
        Ok(stream)
    }

    fn peek(name: &str, mut bytes: Box<dyn Read + 'a>) -> Result<Self> {
        let mut head = Vec::new();
        let mut first = bytes.by_ref().take(sheet::SETTINGS.sample_bytes as u64);
        first.read_to_end(&mut head).map_err(|error| Error::io(name, error))?;
        Ok(Self {
            name: name.into(),
            head: head.clone(),
            bytes: Box::new(Cursor::new(head).chain(bytes)),
            file: None,
        })
    }

    /// The content of a gzip file, through all its members.
    fn unpacked(self) -> Result<Self> {
        let packed = Rc::new(Cell::new(0));
        let content = flate2::read::MultiGzDecoder::new(Counted(self.bytes, packed.clone()));
        let check = move |passed: u64| match expansion_limit(packed.get()) {
            bytes if passed > bytes => Err(Fault::Expands { file: "it".into(), bytes }),
            _ => Ok(()),
        };
        Self::peek(&self.name, Box::new(Limited::new(content, check)))
    }

    /// All its bytes, in a form that can be read in any order.
    #[cfg(any(feature = "parquet", feature = "workbooks"))]
    pub(super) fn into_seekable(self) -> Result<Seekable> {
        if let Some(file) = self.file {
            return Ok(Seekable::File(file));
        }
        let limit = (SETTINGS.largest_in_memory >> 20) as usize;
        let too_large =
            Fault::Limit { what: "a packed file that is not on disk by itself", limit, unit: "MiB" };
        let check =
            |passed| if passed > SETTINGS.largest_in_memory { Err(too_large.clone()) } else { Ok(()) };

        let mut bytes = Vec::new();
        Limited::new(self.bytes, check)
            .read_to_end(&mut bytes)
            .map_err(|error| Error::io(&self.name, error))?;
        Ok(Seekable::Memory(bytes))
    }

    /// The binary format that its first bytes name.
    pub fn container(&self) -> Option<Container> {
        match self.head.get(..4)? {
            b"PK\x03\x04" | b"PK\x05\x06" => Some(Container::Zip),
            b"\xd0\xcf\x11\xe0" => Some(Container::OldWorkbook),
            b"PAR1" => Some(Container::Parquet),
            _ => None,
        }
    }

    /// Its first bytes of text, after any byte-order mark and blanks.
    pub fn start(&self) -> &[u8] {
        self.head.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&self.head).trim_ascii_start()
    }
}

#[cfg(any(feature = "parquet", feature = "workbooks"))]
pub(super) enum Seekable {
    File(File),
    Memory(Vec<u8>),
}

/// A format that cannot be read from front to back.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::exports) enum Container {
    /// An archive, or a workbook of Excel 2007 or later.
    Zip,
    OldWorkbook,
    Parquet,
}

impl Container {
    pub fn unsupported(self, file: &str) -> Error {
        let kind = if self == Self::Parquet { "a Parquet file" } else { "a workbook or a zip archive" };
        Fault::Unsupported { file: file.into(), kind }.into()
    }
}
