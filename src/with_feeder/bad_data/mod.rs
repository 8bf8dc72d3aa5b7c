//! Single readings that are wrong: the tests that find them, and what stands in for them.
//!
//! [`residuals`] tests every reading of a solved time step against all the others, [`rejection`] leaves out the
//! worst and solves again, and [`RobustEstimator`] chooses how a step starts and whether its taps have moved.
//! [`weights`] says how far the readings are to be trusted.

mod rejection;
mod residuals;
mod robust;
pub(crate) mod weights;

pub(crate) use residuals::{StepReport, TAP_MOVED, UNKNOWN_COST, have_suspects};
pub(crate) use robust::{GrossErrors, Problems, RobustEstimator};
