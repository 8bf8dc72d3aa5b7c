//! Voltage phase angles from smart meters, on unbalanced distribution feeders.
//!
//! Smart meters report voltage magnitude, kW and kvar, and no angle. This crate retrieves the angles, with the
//! feeder's OpenDSS model or with none, and gives a standard deviation for each. It starts from Samuel
//! Talkington and Santiago Grijalva, *Phase Retrieval via Model-Free Power Flow Jacobian Recovery*.
//!
//! ```
//! use phaseless::{Feeder, Readings, RetrieveOptions};
//!
//! let solution = Feeder::example("three-bus")?.solve()?; // or Feeder::open("master.dss")
//! let mut readings = Readings::new(["2026-03-02T12:00"])?; // or Readings::open("meters.csv")
//! readings.add_meter("far.1", &[2372.0], &[260.0], &[110.0])?; // volts, kW, kvar
//! let angles = solution.retrieve(&readings, &RetrieveOptions::default())?;
//! for estimate in angles.iter() {
//!     println!("{} {:?} ± {}", estimate.meter, estimate.angle_deg, estimate.sigma_deg);
//! }
//! # let (found, true_angle) = (angles.get(0, 0).unwrap(), solution.voltage("far.1").unwrap().arg().to_degrees());
//! # assert!((found.angle_deg.unwrap() - true_angle).abs() < 2.0 * found.sigma_deg);
//! # Ok::<(), phaseless::Error>(())
//! ```
//!
//! | To | Use |
//! |---|---|
//! | read and solve a feeder | [`Feeder`], [`Solution`] |
//! | run a day or a year of its shapes | [`TimeSeries`] |
//! | read meters | [`Readings`], [`MeterMap`], [`TapLog`] |
//! | pass readings and angles column by column | [`Frame`] |
//! | retrieve angles with the feeder | [`Solution::retrieve`] |
//! | correct a feeder from its readings | [`Solution::calibrate`], [`Calibration`] |
//! | retrieve angles with no model | [`Readings::retrieve`], [`Learned`] |
//! | get loading, ties and hosting capacity | [`Solution::flows`], [`Solution::ties`], [`Solution::hosting`] |
//! | run the paper's linear program | [`Sensitivities`] |
//! | get the Jacobian | [`Solution::matrix`], [`PortModel::matrix`] |
//! | test it all on simulated meters | [`study`] |
//!
//! The library prints nothing. Warnings travel with the results: [`Feeder::warnings`], [`Solution::warnings`]
//! and [`Angles::audit`]. Parallel work runs on the current `rayon` pool. Results do not depend on its size, for which
//! the library sets `faer`'s global parallelism to one thread.
//!
//! Options start from their `Default`, since later releases may add fields. Where an option settles an error or
//! a warning, its [`Remedy`] says which.
//!
//! ```
//! use phaseless::study::{Simulation, SimulationOptions};
//! use phaseless::{Feeder, Learned, MatrixKind, RetrieveOptions};
//!
//! let solution = Feeder::example("three-bus")?.solve()?;
//! let meters = Simulation::new(&solution, &SimulationOptions::default())?;
//! let mut options = RetrieveOptions::default();
//! options.head = Some("head".into());
//! let learned = Learned::fit(meters.readings(), &options)?; // from the readings alone
//! let dtheta_dp = learned.port_model(None)?.matrix(MatrixKind::DthetaDp)?;
//! assert!(dtheta_dp.get("far.1", "far.1").is_some_and(|radians_per_watt| radians_per_watt.re > 0.0));
//! # Ok::<(), phaseless::Error>(())
//! ```

#![forbid(unsafe_code)]
#![deny(missing_docs)]
#![warn(
    missing_debug_implementations,
    clippy::missing_errors_doc,
    clippy::missing_panics_doc,
    unnameable_types
)]

mod answers;
mod api;
mod base;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
mod estimation;
mod exports;
mod grid;
mod import;
mod model_free;
mod paper;
mod readings;
mod report;
pub mod study;
mod with_feeder;

pub use answers::{Answer, FlowOptions, HostingOptions, TieOptions};
pub use api::{
    Angles, Calibration, Estimate, Feeder, FeederOptions, Learned, MeterFit, Network, NodeVoltage,
    SeriesOptions, SeriesStep, Solution, TapPosition, TimeSeries, VoltageSeries,
};
pub use arrow_array;
pub use base::error::{Diagnostic, Error, Location, Remedy, Result, Severity, Undetermined};
pub use base::files::{Disk, Files, Memory};
pub use base::frame::{Column, Frame};
pub use base::manifest::{BUILD, Manifest, ManifestEntry, ManifestRow};
pub use base::matrix::{Matrix, MatrixKind};
pub use estimation::{Coverage, Progress, RetrieveOptions, Volts};
pub use exports::{
    Audit, Cause, ColumnMeanings, ColumnUse, DateOrder, Decimal, Finding, MeterMap, ReadOptions, Reading,
    Readings, Tally, TapLog, TapSeries,
};
pub use grid::flow::NewtonStep;
pub use grid::jacobian::{LemmaErrors, LemmaReport, PhaseLemma};
pub use import::dss::SeriesMode;
pub use model_free::regression::Connection;
pub use num_complex::Complex64;
pub use paper::linear::{LinearRows, Sensitivities};
pub use paper::ports::PortModel;
pub use paper::{BlockNorms, Certificate, Dominance};
pub use readings::faults::{ModelFault, ModelFinding};
pub use readings::{Inspection, MeterSummary};
pub use report::SeriesSummary;
pub use with_feeder::calibration::CalibrationSummary;
