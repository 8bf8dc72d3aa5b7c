//! The tests that go through the public interface, as one program so that they link once.

mod answers;
mod calibration;
#[cfg(feature = "cli")]
mod commands;
mod dropped;
mod exports;
mod faults;
mod field;
mod formats;
mod frames;
mod fuzzed;
mod harm;
mod interface;
mod intervals;
mod jacobian;
mod kinds;
#[cfg(feature = "cli")]
mod layout;
mod linear;
mod manual;
mod model_free;
mod newcomer;
#[cfg(feature = "cli")]
mod nightly;
mod opendss;
mod overwriting;
#[cfg(feature = "parquet")]
mod parquet;
mod real_meters_with_no_model;
mod released;
mod sampled;
mod scripts;
mod seasons;
mod series;
mod services;
mod spellings;
mod standards;
mod studies;
mod support;
mod topology;
mod town;
mod with_feeder;
#[cfg(feature = "workbooks")]
mod workbooks;
