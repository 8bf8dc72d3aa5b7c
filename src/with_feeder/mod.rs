//! Angles from readings and the feeder's model, and the one search for what is wrong in that model.

pub(crate) mod bad_data;
pub(crate) mod calibration;
pub(crate) mod placement;
pub(crate) mod totals;
pub(crate) mod voltmeters;
pub(crate) mod wls;
