//! Nonlinear weighted least squares on a feeder, one time step at a time.
//!
//! # Notation
//!
//! | | |
//! |---|---|
//! | `x` | the state: node voltages `U`, the source magnitude `e`, estimated taps, and metered branch currents |
//! | `s` | the power of each injection |
//! | `z`, `h(x)`, `W` | the measurements (voltage magnitudes and branch flows), their model, and their weights |
//! | `m`, `S` | the mean and covariance of the injections' pseudo-measurements |
//!
//! Every injection enters as a pseudo-measurement: a narrow one from its meter, a wider one from a forecast, or
//! a wide one from the script.
//!
//! # The problem
//!
//! ```text
//! minimize    (z - h(x))' W (z - h(x)) + (s - m)' S⁻¹ (s - m)
//! subject to  F(x, s) = Y U + conj(s / U) - e I_source = 0
//! ```
//!
//! Kirchhoff's law is a constraint, so that unloaded nodes inject exactly nothing. With `A = dF/dx`, `B = dF/ds`,
//! `H = dh/dx` and the multipliers `λ`, a Gauss-Newton step solves
//!
//! ```text
//! [ H'WH    A'   ] [ dx ]   [ H'W (z - h(x)) ]
//! [  A    -BSB'  ] [ λ  ] = [    -F(x, m)    ],     s = m - S B'λ
//! ```
//!
//! This is Hachtel's augmented matrix, and is as sparse as the feeder. The entries of its inverse on that pattern
//! give every sigma and every normalized residual.
//!
//! # The path
//!
//! [`Assumptions`] say where the meters are and how far to trust them. A [`Problem`] is the structure that all
//! time steps share, and a [`Snapshot`] holds the numbers of one. A [`Solver`] iterates in a [`Workspace`].
//! For sums over time, a [`Batch`] of steps is solved at once on shared factors. Either is then [`Solved`].
//! A [`Response`] says how its solution would move if the model were a little different, and a [`WhatIf`] how it
//! would with further currents. Voltages that are single samples have [`swings`]. [`Errors`] give a sigma to anything that follows from it.

mod assumptions;
mod covariance;
mod errors;
mod interior;
mod iteration;
mod linearize;
mod observations;
mod old_factors;
mod outputs;
mod problem;
mod remainders;
mod response;
mod shared;
mod snapshot;
mod snapshots;
mod solved;
mod solver;
mod swings;
mod switches;
mod taps;
#[cfg(test)]
mod tests;
mod what_if;

pub(crate) use assumptions::{Assumptions, Expected, Inputs, Trim};
pub(crate) use covariance::PowerEvidence;
pub(crate) use errors::{Errors, Lots};
pub(crate) use observations::Observations;
pub(crate) use old_factors::Precision;
pub(crate) use problem::{InjectionGroup, Measurement, MeasurementKind, Problem, Regulators};
pub(crate) use response::{Disturbance, Effect, Response, Site};
pub(crate) use shared::Batch;
pub(crate) use snapshot::{Given, Origin, PseudoMeasurement, Snapshot};
pub(crate) use solved::Solved;
pub(crate) use solver::{Solver, Workspace};
pub(crate) use swings::{Sampling, Swing};
pub(crate) use switches::{CutOff, Switch};
pub(crate) use taps::MovedBranch;
pub(crate) use what_if::WhatIf;
