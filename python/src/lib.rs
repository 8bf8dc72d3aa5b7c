//! The compiled part of the Python package: it converts values, and calls the library.
//!
//! `phaseless/_native.pyi` lists what is here. Users see the typed Python around it. Tables cross as Arrow, and
//! small reports as JSON.

#![forbid(unsafe_code)]

mod answers;
mod errors;
mod feeder;
mod files;
mod frames;
mod meters;
mod options;
mod series;
mod study;
mod work;

use pyo3::prelude::*;

/// Runs the `phaseless` command, and gives its exit status.
#[pyfunction]
fn command(py: Python<'_>, arguments: Vec<std::ffi::OsString>) -> u8 {
    py.detach(|| phaseless::cli::run(arguments))
}

#[pymodule]
mod _native {
    use pyo3::prelude::*;

    #[pymodule_export]
    use super::{
        answers::{flows, hosting, ties},
        command,
        feeder::{Feeder, Solution},
        files::{decode, manifest},
        meters::{Angles, Learned, Readings},
        series::series,
        study::{simulate, study},
        work::Work,
    };

    #[pymodule_init]
    fn init(module: &Bound<'_, PyModule>) -> PyResult<()> {
        module.add("VERSION", env!("CARGO_PKG_VERSION"))
    }
}
