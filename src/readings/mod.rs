//! Clean readings: what can be mended or forecast with no network, and the faults of channels.

mod clean;
mod clocks;
pub(crate) mod faults;
mod forecast;
mod history;
mod inspect;

use std::ops::Range;

pub(crate) use clean::{CleanReadings, HIGHEST_NEUTRAL_VOLTS, OUTAGE_SHARE, USUAL_VOLTAGE_QUANTILE};
pub(crate) use forecast::{Forecast, Forecaster, Surprise, USUAL_KVAR_PER_KW};
pub(crate) use history::{HistoryTrust, Witnesses};
pub use inspect::{Inspection, MeterSummary};

/// A normalized residual beyond this is an outlier. Chance gives one in two million.
pub(crate) const OUTLIER: f64 = 5.0;

/// A voltage is sound within this range of its usual value, which is twice what supply standards allow.
pub(crate) const SOUND_VOLTAGE: Range<f64> = 0.8..1.25;
