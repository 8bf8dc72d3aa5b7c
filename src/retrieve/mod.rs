//! The public path from readings to [`Angles`]: clean, place, estimate, reject bad data, diagnose.

mod angles;
mod connections_page;
mod inspect;
mod learned;
mod learned_file;
mod learning;
mod linear;
mod with_feeder;

pub use angles::{Angles, Estimate, MeterFit};
pub use learned::Learned;
