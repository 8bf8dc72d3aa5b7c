//! The public path from readings to [`Angles`]: clean, place, estimate, reject bad data, diagnose.

mod angles;
mod calibration;
mod contradictions;
mod inspect;
mod learned;
mod learned_file;
mod learned_witness;
mod learning;
mod linear;
mod states;
mod switched_angles;
mod with_feeder;

pub(crate) use angles::record_lost_steps;
pub use angles::{Angles, Estimate, MeterFit};
pub use calibration::Calibration;
pub(crate) use learned::Fitted;
pub use learned::Learned;
