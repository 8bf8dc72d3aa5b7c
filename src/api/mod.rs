//! The public face: a feeder and its solution, and the path from readings to [`Angles`] by each method.

mod angle_tables;
mod angles;
mod calibration;
mod feeder;
mod feeder_index;
mod inspect;
mod learned;
mod learned_file;
mod learned_witness;
mod learning;
mod linear;
mod network;
mod season_angles;
mod seasons;
mod solution;
mod states;
mod switched_angles;
mod time_series;
mod with_feeder;

pub(crate) use angles::record_lost_steps;
pub use angles::{Angles, Estimate, MeterFit};
pub use calibration::Calibration;
pub use feeder::{Feeder, FeederOptions};
pub(crate) use learned::Fitted;
pub use learned::Learned;
pub use network::Network;
pub use solution::{NodeVoltage, Solution, TapPosition, VoltageSeries};
pub use time_series::{SeriesOptions, SeriesStep, TimeSeries};
