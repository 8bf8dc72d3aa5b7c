//! The files of a feeder, kept as they were first read, so that a pickled feeder needs none of them.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use phaseless::{Disk, Files, Manifest, Memory};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::PyBytes;

use crate::errors::{raise, to_json};

/// Each path that was asked for, with its content if there is such a file.
pub type Contents = BTreeMap<String, Option<Vec<u8>>>;

/// Where a file comes from that is not yet kept.
#[derive(FromPyObject)]
pub enum Origin {
    /// Whether the disk may be read.
    Disk(bool),
    /// A function from a path to its bytes, or to `None`.
    Reader(Py<PyAny>),
}

pub struct Kept {
    contents: Mutex<Contents>,
    origin: Origin,
}

impl Kept {
    pub fn new(contents: BTreeMap<String, Option<PyBackedBytes>>, origin: Origin) -> Self {
        let copied = contents.into_iter().map(|(path, bytes)| (path, bytes.map(|bytes| bytes.to_vec())));
        Self { contents: Mutex::new(copied.collect()), origin }
    }

    pub fn contents(&self) -> MutexGuard<'_, Contents> {
        self.contents.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn fetch(&self, path: &Path) -> io::Result<Option<Vec<u8>>> {
        match &self.origin {
            Origin::Disk(false) => Ok(None),
            Origin::Disk(true) => match Disk.read(path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
                outcome => outcome.map(Some),
            },
            Origin::Reader(read) => Python::attach(|py| {
                let bytes: Option<PyBackedBytes> = read.call1(py, (key(path),))?.extract(py)?;
                PyResult::Ok(bytes.map(|bytes| bytes.to_vec()))
            })
            .map_err(|error| io::Error::other(error.to_string())),
        }
    }
}

fn key(path: &Path) -> String {
    path.to_string_lossy().into_owned()
}

impl Files for Kept {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        let known = self.contents().get(&key(path)).cloned();
        let content = match known {
            Some(content) => content,
            None => {
                let content = self.fetch(path)?;
                self.contents().insert(key(path), content.clone());
                content
            }
        };
        content.ok_or_else(|| io::Error::new(io::ErrorKind::NotFound, "no such file"))
    }
}

/// The text of a file in any encoding that the library reads.
#[pyfunction]
pub fn decode(content: &Bound<'_, PyBytes>) -> PyResult<String> {
    let name = PathBuf::from("text");
    Ok(Memory::default().with(&name, content.as_bytes()).read_text(&name)?)
}

/// The rows of a manifest.
#[pyfunction]
pub fn manifest(name: &str, content: &Bound<'_, PyBytes>) -> PyResult<String> {
    Manifest::rows(name, &decode(content)?).map(|rows| to_json(&rows)).map_err(raise)
}
