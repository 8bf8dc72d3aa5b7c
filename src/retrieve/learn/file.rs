//! The learned network as versioned JSON.

use std::io::Read;
use std::path::Path;

use faer::Mat;
use serde::{Deserialize, Serialize};

use super::{Learned, Terms};
use crate::error::{Error, Result};
use crate::files::decode;
use crate::meters::{Audit, Finding};

const FORMAT: &str = "phaseless-learned";
const VERSION: u32 = 1;
const MAX_BYTES: u64 = 3 << 30;

#[derive(Deserialize)]
struct Label {
    format: String,
    version: u32,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    format: String,
    version: u32,
    terms: Terms,
    refusal: Option<String>,
    findings: Vec<Finding>,
    /// A row for each voltmeter.
    coefficients: Vec<Vec<f64>>,
    /// Row `k` has `k + 1` entries.
    whitening: Vec<Vec<f64>>,
}

impl TryFrom<Stored> for Learned {
    type Error = String;

    fn try_from(stored: Stored) -> Result<Self, String> {
        let Stored { format, version, terms, refusal, findings, coefficients, whitening } = stored;
        check_label(&Label { format, version })?;
        let (count, width) = (terms.voltmeters.len(), terms.width());
        let shaped =
            coefficients.len() == count && whitening.len() == width && count > 0 && !terms.loads.is_empty();
        let rows_fit = coefficients.iter().all(|row| row.len() == width)
            && whitening.iter().enumerate().all(|(k, row)| row.len() == k + 1);
        let meters_fit = terms.voltmeters.iter().all(|meter| meter.volts > 0.0 && meter.residual > 0.0);
        if !(shaped
            && rows_fit
            && meters_fit
            && terms.loads.iter().flat_map(|load| &load.voltmeters).all(|&k| k < count))
        {
            return Err("its matrices do not fit its meters".into());
        }
        Ok(Self {
            coefficients: Mat::from_fn(width, count, |i, k| coefficients[k][i]),
            whitening: Mat::from_fn(width, width, |i, k| whitening[i].get(k).copied().unwrap_or(0.0)),
            audit: Audit { findings, ..Audit::default() },
            terms,
            refusal,
        })
    }
}

fn check_label(label: &Label) -> Result<(), String> {
    match (label.format.as_str(), label.version) {
        (FORMAT, VERSION) => Ok(()),
        (FORMAT, version) => {
            Err(format!("it is of format version {version}, and this phaseless reads {VERSION}"))
        }
        _ => Err(format!("its `format` is not `{FORMAT}`")),
    }
}

impl Serialize for Learned {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let stored = Stored {
            format: FORMAT.into(),
            version: VERSION,
            terms: self.terms.clone(),
            refusal: self.refusal.clone(),
            findings: self.audit.findings.clone(),
            coefficients: self
                .coefficients
                .col_iter()
                .map(|column| column.iter().copied().collect())
                .collect(),
            whitening: self
                .whitening
                .row_iter()
                .enumerate()
                .map(|(k, row)| row.iter().take(k + 1).copied().collect())
                .collect(),
        };
        stored.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Learned {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Stored::deserialize(deserializer)?.try_into().map_err(serde::de::Error::custom)
    }
}

impl Learned {
    /// Reads a network that was stored as JSON, by `phaseless learn` or through its `Serialize`.
    ///
    /// # Errors
    /// [`Error::Io`] if it cannot be read, and [`Error::Input`] if it is damaged or of a later version.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let (path, mut bytes) = (path.as_ref(), Vec::new());
        std::fs::File::open(path)
            .and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes))
            .map_err(|error| Error::io(path, error))?;
        let text = decode(&std::mem::take(&mut bytes));
        // The version comes first, since a later one may differ in everything else.
        let read = || {
            check_label(&serde_json::from_str(&text).map_err(|error| error.to_string())?)?;
            serde_json::from_str(&text).map_err(|error| error.to_string())
        };
        read().map_err(|cause| {
            Error::input(format!("{} is not a learned network that can be read: {cause}", path.display()))
        })
    }
}
