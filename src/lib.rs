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
//! and [`Angles::audit`]. Parallel work runs on the current `rayon` pool.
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

#![deny(missing_docs, unsafe_code)]
#![warn(
    missing_debug_implementations,
    clippy::missing_errors_doc,
    clippy::missing_panics_doc,
    unnameable_types
)]

mod answers;
mod bad_data;
mod calibration;
mod circuit;
mod diagnosis;
mod dss;
mod error;
mod estimation;
mod faults;
mod feeder;
mod files;
mod flow;
mod frame;
mod jacobian;
mod linalg;
mod manifest;
mod matpower;
mod matrix;
mod meters;
mod network;
mod placement;
mod random;
mod report;
mod retrieve;
mod solution;
pub mod study;
mod text;
mod time_series;

pub use answers::{Answer, FlowOptions, HostingOptions, Table, TieOptions};
pub use calibration::CalibrationSummary;
pub use dss::SeriesMode;
pub use error::{Diagnostic, Error, Location, Remedy, Result, Severity};
pub use estimation::linear::{LinearRows, Sensitivities};
pub use estimation::ports::PortModel;
pub use estimation::regression::Connection;
pub use estimation::{Progress, RetrieveOptions, Volts};
pub use faults::{ModelFault, ModelFinding};
pub use feeder::{Feeder, FeederOptions};
pub use files::{Disk, Files, Memory};
pub use flow::NewtonStep;
pub use frame::{Column, Frame};
pub use jacobian::{BlockNorms, Certificate, Dominance, LemmaErrors, LemmaReport, PhaseLemma};
pub use manifest::{BUILD, Manifest, ManifestEntry};
pub use matrix::{Matrix, MatrixKind};
pub use meters::{
    Audit, Cause, ColumnMeanings, ColumnUse, DateOrder, Decimal, Finding, Inspection, MeterMap, MeterSummary,
    ReadOptions, Reading, Readings, Tally, TapLog, TapSeries,
};
pub use num_complex::Complex64;
pub use report::SeriesSummary;
pub use retrieve::{Angles, Calibration, Estimate, Learned, MeterFit};
pub use solution::{Coverage, NodeVoltage, Solution, TapPosition, VoltageSeries};
pub use time_series::{SeriesOptions, SeriesStep, TimeSeries};
