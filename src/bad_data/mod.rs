//! Single readings that are wrong: the tests that find them, and what stands in for them.
//!
//! With a feeder, [`residuals`] tests every reading of a solved time step against all the others, [`rejection`]
//! leaves out the worst and solves again, and [`RobustEstimator`] chooses how a step starts and whether its taps
//! have moved. With no model, [`screen`] does the like inside the regression. Both ask [`history`] how much a
//! power that is unusual speaks against itself. [`mean`] keeps gross errors out of an operating point, and [`weights`]
//! says how far the readings are to be trusted.

mod history;
mod mean;
mod rejection;
mod residuals;
mod robust;
pub(crate) mod screen;
pub(crate) mod weights;

use std::ops::Range;

pub(crate) use history::{HistoryTrust, Witnesses};
pub(crate) use mean::mean_readings;
pub(crate) use residuals::{StepReport, TAP_MOVED};
pub(crate) use robust::{GrossErrors, Problems, RobustEstimator};

/// A normalized residual beyond this is an outlier. Chance gives one in two million.
pub(crate) const OUTLIER: f64 = 5.0;

/// A voltage is sound within this range of its usual value, which is twice what supply standards allow.
pub(crate) const SOUND_VOLTAGE: Range<f64> = 0.8..1.25;
