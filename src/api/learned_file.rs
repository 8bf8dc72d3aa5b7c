//! The learned network as versioned JSON.

use std::path::Path;

use faer::Mat;
use serde::{Deserialize, Serialize};

use super::Learned;
use crate::base::error::{Error, Result};
use crate::base::files::{decode, read_whole};
use crate::exports::{Audit, Finding};
use crate::model_free::regression::{Connection, LearnedNetwork, Regressors, Structure};
use crate::readings::faults::channels::LastingFault;

const FORMAT: &str = "phaseless-learned";
const VERSION: u32 = 4;

/// More than the largest network that can be learned takes.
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
    #[serde(rename = "terms")]
    regressors: Regressors,
    refusal: Option<String>,
    findings: Vec<Finding>,
    /// A row for each voltmeter. With a structure it holds only the head and the taps.
    coefficients: Vec<Vec<f64>>,
    /// Row `k` has `k + 1` entries. With a structure there is none.
    whitening: Vec<Vec<f64>>,
    /// Since version 2, as are the connections.
    #[serde(default)]
    structure: Option<Structure>,
    #[serde(default)]
    connections: Vec<Connection>,
    /// Since version 3.
    #[serde(default)]
    channels: Vec<LastingFault>,
    /// Since version 4. Each is stored as a file of its own would be.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    other_states: Vec<Learned>,
}

/// Why a file is no learned network that can be read.
#[derive(Debug, thiserror::Error)]
enum FileError {
    #[error("its `format` is not `{FORMAT}`")]
    OtherFormat,
    #[error("it is of format version {0}, and this phaseless reads 1 to {VERSION}")]
    OtherVersion(u32),
    #[error("its matrices do not fit its meters")]
    Inconsistent,
    #[error(transparent)]
    Json(#[from] serde_json::Error),
}

fn check_label(format: &str, version: u32) -> Result<(), FileError> {
    match (format, version) {
        (FORMAT, 1..=VERSION) => Ok(()),
        (FORMAT, _) => Err(FileError::OtherVersion(version)),
        _ => Err(FileError::OtherFormat),
    }
}

impl Stored {
    fn is_consistent(&self) -> bool {
        let Regressors { voltmeters, loads, supplies, unbalance, .. } = &self.regressors;
        let (columns, whitened, gains_fit) = match &self.structure {
            Some(structure) => (self.regressors.first_current(), 0, structure.fits(&self.regressors)),
            None => (self.regressors.columns(), self.regressors.columns(), supplies.is_empty()),
        };

        let coefficients_fit = self.coefficients.len() == voltmeters.len()
            && self.coefficients.iter().all(|row| row.len() == columns);
        let whitening_fits = self.whitening.iter().map(Vec::len).eq(1..=whitened);
        let voltmeters_fit = !voltmeters.is_empty()
            && voltmeters.iter().all(|meter| meter.volts > 0.0 && meter.residual > 0.0);
        let loads_fit = !loads.is_empty()
            && loads
                .iter()
                .flat_map(|load| load.voltmeters.iter().chain(&load.of_total))
                .chain(loads.iter().filter_map(|load| Some(&load.host.as_ref()?.voltmeter)))
                .chain(supplies.iter().flat_map(|supply| &supply.voltmeters))
                .all(|&k| k < voltmeters.len());
        let channels_fit = self.channels.iter().all(|fault| fault.factor.is_normal());
        let unbalance_fits = unbalance.iter().all(|own| {
            own.turns.len() == voltmeters.len() && own.heads.iter().all(|&k| k < voltmeters.len())
        });
        channels_fit
            && unbalance_fits
            && gains_fit
            && coefficients_fit
            && whitening_fits
            && voltmeters_fit
            && loads_fit
    }
}

impl Learned {
    fn from_stored(stored: Stored) -> Result<Self, FileError> {
        check_label(&stored.format, stored.version)?;
        if !stored.is_consistent() {
            return Err(FileError::Inconsistent);
        }

        let Stored {
            regressors,
            refusal,
            findings,
            coefficients,
            whitening,
            structure,
            connections,
            channels,
            other_states,
            ..
        } = stored;
        let columns = coefficients[0].len();
        let coefficients = Mat::from_fn(columns, coefficients.len(), |i, k| coefficients[k][i]);
        let network = match structure {
            Some(structure) => LearnedNetwork { regressors, no_load: coefficients, structure, dense: None },
            None => {
                let whitening =
                    Mat::from_fn(columns, columns, |i, k| whitening[i].get(k).copied().unwrap_or(0.0));
                LearnedNetwork::from_coefficients(regressors, &coefficients, whitening)
            }
        };
        Ok(Self {
            network,
            refusal,
            connections,
            channels,
            other_states,
            audit: Audit { findings, ..Audit::default() },
        })
    }
}

impl Serialize for Learned {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let LearnedNetwork { regressors, no_load, structure, dense } = &self.network;
        let of_voltmeter = |k: usize| {
            let of_currents = dense.iter().flat_map(|dense| dense.coefficients.col_as_slice(k));
            no_load.col_as_slice(k).iter().chain(of_currents).copied().collect()
        };
        let stored = Stored {
            format: FORMAT.into(),
            version: VERSION,
            regressors: regressors.clone(),
            refusal: self.refusal.clone(),
            findings: self.audit.findings.clone(),
            structure: dense.is_none().then(|| structure.clone()),
            connections: self.connections.clone(),
            channels: self.channels.clone(),
            other_states: self.other_states.clone(),
            coefficients: (0..no_load.ncols()).map(of_voltmeter).collect(),
            whitening: dense
                .iter()
                .flat_map(|dense| dense.whitening.row_iter())
                .enumerate()
                .map(|(k, row)| row.iter().take(k + 1).copied().collect())
                .collect(),
        };
        stored.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Learned {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_stored(Stored::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}

impl Learned {
    /// Reads a network that was stored as JSON, by `phaseless learn` or through its `Serialize`.
    ///
    /// # Errors
    /// [`Error::Io`] if it cannot be read, and [`Error::Input`] if it is damaged or of a later version.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let text = decode(&read_whole(path, MAX_BYTES).map_err(|error| Error::io(path, error))?);

        Self::from_json(&text).map_err(|cause| {
            Error::input(format!("{} is not a learned network that can be read: {cause}", path.display()))
        })
    }

    fn from_json(text: &str) -> Result<Self, FileError> {
        // The version comes first, since a later one may differ in everything else.
        let Label { format, version } = serde_json::from_str(text)?;
        check_label(&format, version)?;
        Self::from_stored(serde_json::from_str(text)?)
    }
}
