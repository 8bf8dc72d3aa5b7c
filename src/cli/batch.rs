//! Many feeders in one call. A result counts as done while its stamp matches the job and every file it read.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use crate::{Disk, Error, FeederOptions, Files, Manifest, ManifestEntry, Result, Solution};
use clap::Args;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::drafts;
use super::feeder::Import;
use super::output::{Format, Output, counted, describe, say};
use super::progress::progress;
use super::rows::Cell::Text;
use super::rows::Rows;

#[derive(Args, Debug)]
pub struct Batch {
    /// Do every feeder listed in this file, into the folder of --output; a rerun skips what is done
    #[arg(long, value_name = "FILE", requires = "output")]
    pub manifest: Option<PathBuf>,
}

/// What a result was made from. Only a cache: one that cannot be read means that the work is done again.
#[derive(Serialize, Deserialize)]
struct Stamp {
    version: String,
    job: String,
    files: Vec<(PathBuf, u32)>,
    /// The checksum of the result itself.
    result: Option<u32>,
}

/// The disk, with a checksum kept of everything that is read.
#[derive(Default)]
struct Recorded(Mutex<Vec<(PathBuf, u32)>>);

fn checksum(bytes: &[u8]) -> u32 {
    let mut sum = flate2::Crc::new();
    sum.update(bytes);
    sum.sum()
}

impl Files for Recorded {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        Disk.read(path).inspect(|bytes| {
            self.0.lock().unwrap_or_else(PoisonError::into_inner).push((path.into(), checksum(bytes)))
        })
    }

    fn exists(&self, path: &Path) -> bool {
        Disk.exists(path)
    }
}

impl Stamp {
    fn read(path: &Path) -> Option<Self> {
        serde_json::from_slice(&std::fs::read(path).ok()?).ok()
    }

    fn holds(&self, job: &str) -> bool {
        let unchanged = |(file, sum): &(PathBuf, u32)| checksum_of(file) == Some(*sum);
        self.version == crate::BUILD && self.job == job && self.files.iter().all(unchanged)
    }
}

fn checksum_of(path: &Path) -> Option<u32> {
    Disk.read(path).ok().map(|bytes| checksum(&bytes))
}

impl Batch {
    /// `job` stands for every option that the results depend on.
    pub fn run(
        &self,
        job: &str,
        import: Import,
        output: &Output,
        work: impl Fn(&Solution, &Output) -> Result<()> + Sync,
    ) -> Result<()> {
        let (Some(manifest), Some(folder)) = (&self.manifest, &output.output) else { return Ok(()) };
        let (feeders, format) = (Manifest::open(manifest)?.feeders, output.format.unwrap_or(Format::Csv));
        std::fs::create_dir_all(folder).map_err(|error| Error::io(folder, error))?;
        let extension =
            if format == Format::Table { "txt".into() } else { format!("{format:?}").to_lowercase() };

        let bar = progress("feeders", Some(feeders.len()));
        let one = |ManifestEntry { name, path, .. }: &ManifestEntry| -> Result<&str> {
            let (result, stamp) = (
                folder.join(format!("{name}.{extension}")),
                folder.join(format!(".{name}.{extension}.done")),
            );
            let (job, files) =
                (format!("{job} {import:?} {}", path.display()), Arc::new(Recorded::default()));
            let earlier = Stamp::read(&stamp);
            if result.is_file() && earlier.as_ref().is_some_and(|earlier| earlier.holds(&job)) {
                return Ok("skipped");
            }
            drop(std::fs::remove_file(&stamp));

            let attempt = || {
                let options = FeederOptions { files: files.clone(), ..Default::default() };
                let feeder = import.read(path, options)?;
                let solution = feeder.solve()?;
                let warnings = feeder.warnings().iter().chain(solution.warnings());
                bar.suspend(|| warnings.for_each(|warning| say(format!("{name}: {warning}"))));

                work(&solution, &Output { output: Some(result.clone()), format: Some(format) })?;
                drafts::publish()
            };
            if let Err(error) = attempt() {
                // An old result must not outlive a failure. A file that has changed since is the user's.
                if earlier
                    .and_then(|earlier| earlier.result)
                    .is_some_and(|sum| checksum_of(&result) == Some(sum))
                {
                    drop(std::fs::remove_file(&result));
                }
                return Err(error);
            }

            let files = std::mem::take(&mut *files.0.lock().unwrap_or_else(PoisonError::into_inner));
            let done = Stamp { version: crate::BUILD.into(), job, files, result: checksum_of(&result) };
            Output::to(stamp).write_json(&done)?;
            drafts::publish().map(|()| "done")
        };

        let outcomes: Vec<Result<&str>> =
            feeders.par_iter().with_max_len(1).map(one).inspect(|_| bar.inc(1)).collect();
        drop(bar);

        let mut rows = Rows::new(Format::Table, &["feeder", "status"]);
        for (ManifestEntry { name, .. }, outcome) in feeders.iter().zip(&outcomes) {
            rows.push(&[Text(name), Text(outcome.as_ref().unwrap_or(&"failed"))]);
            outcome.as_ref().err().into_iter().for_each(|error| say(format!("{name}: {}", describe(error))));
        }
        rows.write(&Output::default())?;

        match outcomes.iter().filter(|outcome| outcome.is_err()).count() {
            0 => Ok(()),
            failed => Err(Error::input(format!("{failed} of {} failed", counted(feeders.len(), "feeder")))),
        }
    }
}
