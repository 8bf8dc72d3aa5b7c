//! Results on their way to their files. None takes its place before the run has succeeded.
//!
//! Until then each is a file with no name, so nothing is left of it however the program ends.

use std::fs::File;
use std::io::{self, Seek};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use crate::{Error, Result};
use tempfile::NamedTempFile;

use super::overwrite;

static FINISHED: Mutex<Vec<Draft>> = Mutex::new(Vec::new());

/// Held while results have hidden names, so that a signal to end the run waits until they are in place.
static PUBLISHING: Mutex<()> = Mutex::new(());

pub struct Draft {
    /// As the user wrote it.
    pub path: PathBuf,
    /// The same with its links followed.
    target: PathBuf,
    pub file: File,
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

impl Draft {
    pub fn new(path: &Path) -> Result<Self> {
        overwrite::claim(path)?;
        let target = path.canonicalize().unwrap_or_else(|_| path.into());
        let file = tempfile::tempfile_in(folder_of(&target)).map_err(|error| Error::io(path, error))?;
        Ok(Self { path: path.into(), target, file })
    }

    /// Leaves it for [`publish`].
    pub fn finish(self) -> Result<()> {
        overwrite::check_kind(&self.path, &self.file)?;
        FINISHED.lock().unwrap_or_else(PoisonError::into_inner).push(self);
        Ok(())
    }

    /// A hidden file beside its target, with the permissions of the file that it will replace.
    fn beside_target(&mut self) -> io::Result<NamedTempFile> {
        let create = |path: &Path| File::create_new(path);
        let mut hidden =
            tempfile::Builder::new().prefix(".phaseless").make_in(folder_of(&self.target), create)?;
        if let Ok(replaced) = self.target.metadata() {
            hidden.as_file().set_permissions(replaced.permissions())?;
        }
        self.file.rewind()?;
        io::copy(&mut self.file, hidden.as_file_mut())?;
        Ok(hidden)
    }
}

/// Puts every finished result in its place. A full disk stops it before the first one.
pub fn publish() -> Result<()> {
    let _publishing = PUBLISHING.lock().unwrap_or_else(PoisonError::into_inner);
    let mut drafts = std::mem::take(&mut *FINISHED.lock().unwrap_or_else(PoisonError::into_inner));
    if drafts.is_empty() {
        return Ok(());
    }

    // It fails if a handler is set already, or if one of the signals is to be ignored.
    drop(ctrlc::try_set_handler(|| {
        let _published = PUBLISHING.lock();
        std::process::exit(130);
    }));

    let hide = |draft: &mut Draft| draft.beside_target().map_err(|error| Error::io(&draft.path, error));
    let hidden = drafts.iter_mut().map(hide).collect::<Result<Vec<_>>>()?;
    for (file, draft) in hidden.into_iter().zip(drafts) {
        file.persist(&draft.target).map_err(|error| Error::io(&draft.path, error.error))?;
    }
    Ok(())
}
