//! The paper's own results: its certificates, and its linear program on the network as its meters see it.

mod certificate;
mod dominance;
pub(crate) mod linear;
mod mean_readings;
pub(crate) mod ports;

pub(crate) use certificate::{BASE_VA, certify};
pub use certificate::{BlockNorms, Certificate};
pub use dominance::Dominance;
pub(crate) use mean_readings::mean_readings;
