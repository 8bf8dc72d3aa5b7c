//! The tests that go through the public interface, as one program so that they link once.

mod calibration;
#[cfg(feature = "cli")]
mod commands;
mod exports;
mod faults;
mod field;
mod formats;
mod frames;
mod fuzzed;
mod interface;
mod jacobian;
mod kinds;
mod linear;
#[cfg(feature = "cli")]
mod manual;
mod model_free;
mod newcomer;
mod opendss;
mod overwriting;
mod released;
mod scripts;
mod series;
mod studies;
mod support;
mod town;
mod with_feeder;
