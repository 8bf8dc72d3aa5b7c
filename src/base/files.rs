//! Where files come from, and how their bytes become text.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::{Component, Path, PathBuf};

use encoding_rs::WINDOWS_1252;

/// The largest feeder, map or tap file that is read whole.
pub(crate) const MAX_FILE_BYTES: usize = 128 << 20;

/// The files that a feeder may refer to. Nothing is ever written.
pub trait Files: Send + Sync {
    /// The whole content of a file.
    ///
    /// # Errors
    /// If the file is missing or cannot be read.
    fn read(&self, path: &Path) -> io::Result<Vec<u8>>;

    /// The content as text with `\n` line ends, whatever common encoding it was saved in.
    ///
    /// # Errors
    /// As [`Files::read`].
    fn read_text(&self, path: &Path) -> io::Result<String> {
        self.read(path).map(|bytes| decode(&bytes))
    }

    /// Whether [`Files::read`] would find the file.
    fn exists(&self, path: &Path) -> bool {
        self.read(path).is_ok()
    }
}

/// The file system. A name that does not exist as written matches in any letter case, as on Windows.
#[derive(Clone, Copy, Debug, Default)]
pub struct Disk;

impl Disk {
    fn find(path: &Path) -> Option<PathBuf> {
        if path.as_os_str().is_empty() || path.exists() {
            return Some(path.into());
        }
        let folder = Self::find(path.parent()?)?;
        let Some(name) = path.file_name() else { return Some(folder.join("..")) };
        let wanted = name.to_string_lossy().to_lowercase();
        let entries = Path::new(".").join(&folder).read_dir().ok()?.flatten().map(|entry| entry.file_name());
        Some(folder.join(entries.filter(|name| name.to_string_lossy().to_lowercase() == wanted).min()?))
    }
}

impl Files for Disk {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        let missing = || io::Error::new(io::ErrorKind::NotFound, "no such file");
        let path = Self::find(path).ok_or_else(missing)?;
        // A device or a pipe could block for ever.
        if !path.metadata()?.is_file() {
            return Err(io::Error::other("not a regular file"));
        }
        read_whole(&path, MAX_FILE_BYTES as u64)
    }

    fn exists(&self, path: &Path) -> bool {
        Self::find(path).is_some_and(|found| found.is_file())
    }
}

/// All bytes of a file of at most this size. A pipe or a device may never end, and is held to [`MAX_FILE_BYTES`].
pub(crate) fn read_whole(path: &Path, most_bytes: u64) -> io::Result<Vec<u8>> {
    let file = std::fs::File::open(path)?;
    let about = file.metadata()?;
    let limit = if about.is_file() { most_bytes } else { most_bytes.min(MAX_FILE_BYTES as u64) };
    let too_large = || io::Error::other(format!("larger than the limit of {} MiB", limit >> 20));
    if about.len() > limit {
        return Err(too_large());
    }

    let mut bytes = Vec::new();
    bytes.try_reserve_exact(about.len() as usize + 1)?;
    file.take(limit + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit { Err(too_large()) } else { Ok(bytes) }
}

/// Files held in memory, named without regard to letter case.
#[derive(Clone, Debug, Default)]
pub struct Memory(BTreeMap<String, Vec<u8>>);

impl Memory {
    /// Adds a file, or replaces the one of that name.
    #[must_use]
    pub fn with(mut self, path: impl AsRef<Path>, content: impl Into<Vec<u8>>) -> Self {
        self.0.insert(identity(path.as_ref()), content.into());
        self
    }
}

impl Files for Memory {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        self.0
            .get(&identity(path))
            .cloned()
            .ok_or_else(|| io::Error::new(io::ErrorKind::NotFound, "no such file"))
    }
}

/// One spelling for all the ways of writing a path.
pub(crate) fn identity(path: &Path) -> String {
    let mut plain = PathBuf::new();
    for part in path.components() {
        match part {
            Component::CurDir => {}
            Component::ParentDir if plain.file_name().is_some() => drop(plain.pop()),
            _ => plain.push(part),
        }
    }
    plain.to_string_lossy().to_lowercase()
}

/// UTF-8, or else what a byte-order mark says, or else Windows-1252.
pub(crate) fn text_of(bytes: &[u8]) -> Cow<'_, str> {
    std::str::from_utf8(bytes).map_or_else(|_| WINDOWS_1252.decode(bytes).0, Into::into)
}

/// A whole file's text with `\n` line ends, whatever line ends it was saved with.
pub(crate) fn decode(bytes: &[u8]) -> String {
    let text = text_of(bytes);
    let text = text.trim_start_matches('\u{feff}').trim_end().trim_end_matches(['\u{1a}', '\0']);
    let mut plain = String::with_capacity(text.len());
    let mut from = 0;
    for at in memchr::memchr_iter(b'\r', text.as_bytes()) {
        plain.push_str(&text[from..at]);
        from = at + 1;
        if !text[from..].starts_with('\n') {
            plain.push('\n');
        }
    }
    plain.push_str(&text[from..]);
    // Word processors leave no-break spaces, and joined files leave inner byte-order marks.
    if plain.is_ascii() { plain } else { plain.replace(['\u{a0}', '\u{feff}'], " ") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_saved_form_decodes_alike() {
        let text = "new load.é\nkw=1";
        let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        let forms = [
            [b"\xff\xfe", &little[..]].concat(),
            [b"\xfe\xff", &big[..]].concat(),
            b"new load.\xe9\r\nkw=1\r\n\x1a".to_vec(),
            b"\xef\xbb\xbfnew\xc2\xa0load.\xc3\xa9\rkw=1".to_vec(),
        ];
        for bytes in forms {
            assert_eq!(decode(&bytes).trim_end(), text);
        }
    }
}
