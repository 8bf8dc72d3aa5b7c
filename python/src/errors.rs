//! The library's errors as the package's exceptions, and its reports as JSON.

use phaseless::Error;
use pyo3::prelude::*;
use serde::Serialize;
use serde_json::{Value, json};

pub fn to_json(report: &impl Serialize) -> String {
    // Reports have only text keys, so this cannot fail.
    serde_json::to_string(report).unwrap_or_default()
}

/// Diagnostics, each with its text as a compiler would render it.
pub fn diagnostics(all: &[phaseless::Diagnostic]) -> Value {
    all.iter().map(|own| json!({ "rendered": own.to_string(), "fields": own })).collect()
}

/// `kind` names an exception of `phaseless._errors`.
pub fn exception(kind: &str, message: &str, details: &Value) -> PyErr {
    Python::attach(|py| {
        let arguments = (kind, message, details.to_string());
        let made =
            py.import("phaseless._errors").and_then(|module| module.call_method1("from_native", arguments));
        made.map_or_else(|failure| failure, PyErr::from_value)
    })
}

pub fn raise(error: Error) -> PyErr {
    let (kind, details) = match &error {
        Error::Input(found) => ("input", diagnostics(found)),
        Error::Io { path, .. } => ("file", json!(path)),
        Error::NotConverged { node, .. } => ("not_converged", json!(node)),
        _ => ("undetermined", Value::Null),
    };
    exception(kind, &error.to_string(), &details)
}

/// For a keyword with a value that cannot be used.
pub fn misuse(message: &str) -> PyErr {
    exception("input", message, &json!([]))
}
