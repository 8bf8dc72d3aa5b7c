//! Keywords as the library's options. What is not given keeps the library's default.

use std::collections::BTreeMap;
use std::path::PathBuf;

use phaseless::{
    ColumnMeanings, Coverage, DateOrder, Decimal, Frame, MeterMap, ReadOptions, RetrieveOptions, TapLog,
    Volts,
};
use pyo3::conversion::FromPyObjectOwned;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::PyDict;
use serde::de::DeserializeOwned;

use crate::errors::{misuse, raise};
use crate::frames::Batch;

/// A table as the user has given it. A name is for messages.
#[derive(FromPyObject)]
pub enum Given {
    Content(String, PyBackedBytes),
    Table(String, Batch),
    Paths(Vec<PathBuf>),
}

/// The same, free of Python.
pub enum Source {
    Content(String, Vec<u8>),
    Frame(String, Frame),
    Paths(Vec<PathBuf>),
}

impl Given {
    pub fn source(self) -> PyResult<Source> {
        Ok(match self {
            Self::Content(name, bytes) => Source::Content(name, bytes.to_vec()),
            Self::Table(name, batch) => Source::Frame(name, batch.0.into()),
            Self::Paths(paths) if paths.is_empty() => return Err(misuse("the list of files is empty")),
            Self::Paths(paths) => Source::Paths(paths),
        })
    }
}

pub struct Keywords<'a, 'py>(pub &'a Bound<'py, PyDict>);

impl<'py> Keywords<'_, 'py> {
    /// Nothing if it is absent or `None`.
    pub fn get<T: FromPyObjectOwned<'py>>(&self, name: &str) -> PyResult<Option<T>> {
        let Some(value) = self.0.get_item(name)?.filter(|value| !value.is_none()) else { return Ok(None) };
        let named = |error: T::Error| misuse(&format!("`{name}`: {}", error.into().value(value.py())));
        value.extract().map(Some).map_err(named)
    }

    pub fn set<T: FromPyObjectOwned<'py>>(&self, name: &str, option: &mut T) -> PyResult<()> {
        self.get(name).map(|given| given.into_iter().for_each(|value| *option = value))
    }

    pub fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> PyResult<Option<T>> {
        let Some(given) = self.get::<String>(name)? else { return Ok(None) };
        let found = choices.iter().find(|(word, _)| *word == given).map(|&(_, value)| value);
        let words = || choices.iter().map(|(word, _)| *word).collect::<Vec<_>>().join(", ");
        found.map(Some).ok_or_else(|| misuse(&format!("`{name}` is one of {}, and not `{given}`", words())))
    }

    fn source(&self, name: &str) -> PyResult<Option<Source>> {
        self.get::<Given>(name)?.map(Given::source).transpose()
    }

    pub fn reading(&self) -> PyResult<ReadOptions> {
        let mut options = ReadOptions::default();
        let map = match self.source("map")? {
            None => Ok(MeterMap::default()),
            Some(Source::Content(name, bytes)) => MeterMap::from_reader(&name, &bytes[..]),
            Some(Source::Frame(name, frame)) => MeterMap::from_frame(&name, &frame),
            Some(Source::Paths(paths)) => MeterMap::open(&paths[0]),
        };
        (options.map, options.columns) = (map.map_err(raise)?, self.meanings()?);

        let orders = [
            ("day-first", DateOrder::DayFirst),
            ("month-first", DateOrder::MonthFirst),
            ("year-first", DateOrder::YearFirst),
        ];
        options.date_order = self.choice("date_order", &orders)?.unwrap_or_default();
        let marks = [("point", Decimal::Point), ("comma", Decimal::Comma)];
        options.decimal = self.choice("decimal", &marks)?.unwrap_or_default();

        self.set("timezone", &mut options.timezone)?;
        self.set("power_unit", &mut options.power_unit)?;
        self.set("voltage_unit", &mut options.voltage_unit)?;
        Ok(options)
    }

    fn meanings(&self) -> PyResult<ColumnMeanings> {
        let mut meanings = ColumnMeanings::default();
        for (title, meaning) in self.get::<BTreeMap<String, String>>("columns")?.unwrap_or_default() {
            meanings.set(&title, &meaning).map_err(raise)?;
        }
        Ok(meanings)
    }

    pub fn retrieval(&self, reading: &ReadOptions) -> PyResult<RetrieveOptions> {
        let mut options = RetrieveOptions::default();
        let taps = match self.source("taps")? {
            None => Ok(TapLog::default()),
            Some(Source::Content(name, bytes)) => TapLog::from_reader(&name, &bytes[..], reading),
            Some(Source::Frame(name, frame)) => TapLog::from_frame(&name, &frame, reading),
            Some(Source::Paths(paths)) => TapLog::open(&paths[0], reading),
        };
        options.taps = taps.map_err(raise)?;

        self.set("head", &mut options.head)?;
        self.set("voltage_noise", &mut options.voltage_noise)?;
        self.set("head_noise", &mut options.head_noise)?;
        self.set("power_noise", &mut options.power_noise)?;
        self.set("voltage_bias", &mut options.voltage_bias)?;
        self.set("power_bias", &mut options.power_bias)?;
        self.set("x_over_r", &mut options.x_over_r)?;
        self.set("model_error", &mut options.model_error)?;
        options.volts = self.choice("volts", &[("sampled", Volts::Sampled), ("mean", Volts::Mean)])?;
        self.set("trust_feeder", &mut options.trust_feeder)?;
        if self.get("all_nodes")? == Some(true) {
            self.set("nodes", &mut options.nodes)?;
            options.coverage = Coverage::AllNodes;
        }
        Ok(options)
    }
}

/// Options that the library can read from JSON, with the keyword named if one does not fit.
pub fn from_json<T: DeserializeOwned>(text: &str) -> PyResult<T> {
    let value: serde_json::Value = serde_json::from_str(text).map_err(|error| misuse(&error.to_string()))?;
    serde_path_to_error::deserialize(value).map_err(|error| {
        let keyword = error.path().to_string().trim_start_matches("simulation.").replace('-', "_");
        misuse(&format!("`{keyword}`: {}", error.inner()))
    })
}
