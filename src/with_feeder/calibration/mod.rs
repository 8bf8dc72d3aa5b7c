//! The one search for what is wrong with a feeder's records and with its meters.
//!
//! Each time step is solved by [weighted least squares](crate::with_feeder::wls), which takes care of what changes
//! from step to step: the source, noise, moving taps and unmetered load. What is left over tells of what lasts.
//! Every correction must pass the [gate](crate::readings::faults::gate), and every fault is a [`ModelFinding`].
//!
//! | Step | Modules |
//! |---|---|
//! | the whole, in order | [`review`], [`attempt`], [`outcome`] |
//! | what do the records lack? | [`services`] |
//! | how is the feeder really connected, and what is cut off? | [`connections`], [`switching`] |
//! | what does the feeder say of each channel? | [`witness`] |
//! | does the model fit? | [`verdict`] |
//! | what could be wrong? | [`tree`], [`sections`], [`shunts`], [`phases`], [`layout`], [`unknowns`] |
//! | what would each change do? | [`series`], [`transfer`], [`parts`] |
//! | what do the readings say? | [`survey`], [`rows`], [`scatter`], [`trial`], [`patterns`], [`swings`], [`evidence`], [`information`] |
//! | decide | [`search`], which asks each of the [`kinds`] of fault |
//! | what is still not explained? | [`misfit`], [`shared_errors`] |
//! | hand on | [`model`], [`doubt`], [`variants`], [`carried`], [`summary`], [`script`] |

mod attempt;
mod carried;
mod connections;
mod doubt;
mod evidence;
mod information;
mod kinds;
mod layout;
mod misfit;
mod model;
mod moves;
mod outcome;
mod parts;
mod patterns;
mod phases;
mod posterior;
mod regulators;
mod review;
mod rows;
mod scatter;
mod script;
mod search;
mod sections;
mod series;
mod services;
mod shared_errors;
mod shunts;
mod summary;
mod survey;
mod swings;
mod switching;
mod transfer;
mod tree;
mod trial;
mod unknowns;
mod variants;
mod verdict;
mod voltmeters;
mod witness;

pub(crate) use carried::{Carried, Records};
pub(crate) use connections::PRIMARY_VOLTS;
pub(crate) use model::scale_impedance;
pub(crate) use outcome::{Calibrated, Effort};
pub(crate) use review::{Review, review};
pub(crate) use services::{bus_of_meter as added_bus_of_meter, is_added as is_added_service};
pub use summary::CalibrationSummary;
pub(crate) use witness::{FeederWitness, expectation};

/// In fewer time steps not even a perfect correlation passes what chance gives among thousands of impedances.
pub(crate) const LEAST_STEPS: usize = 48;
