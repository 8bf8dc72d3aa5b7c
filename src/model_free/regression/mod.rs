//! The network learned from its meters alone, by regressing voltages on currents.
//!
//! # Notation
//!
//! | | |
//! |---|---|
//! | `v`, `θ` | a meter's voltage, per unit of its usual one, and its angle from its own no-load phasor |
//! | `I = conj(s / (v e^{jθ}))` | a load's current, in kVA per unit |
//! | `h` | the head's voltage, per unit |
//! | `n` | the source's negative sequence, where it has an [`unbalance`] |
//! | `W`, `G = -Z` | the unknowns: no-load voltages, and the rise of each voltage for each current |
//!
//! # The equations
//!
//! `v e^{jθ} = W h + G I` holds at any load, and `W` is real. From `θ = 0`, its two parts are used in turn:
//!
//! ```text
//! v cos θ = W h + Re(G I)        a regression
//! v sin θ =       Im(G I)        gives the angles for the next round
//! ```
//!
//! [`Regressors`] say what the columns of its design are, and [`Samples`] hold the readings and the angles so far.
//! [`structure`] fits `G` as a sum of few terms. Where the readings are fine enough to show more than those,
//! [`dense`] fits every entry. A [`LearnedNetwork`] gives the estimates of either.

mod algebra;
mod dense;
mod fit;
mod forecasts;
mod head;
pub(crate) mod hosts;
mod matching;
mod network;
mod normal;
pub(crate) mod power_factor;
mod regressors;
mod samples;
mod shared_noise;
mod structure;
#[cfg(test)]
mod tests;
mod unbalance;
pub(crate) mod x_over_r;

pub(crate) use algebra::take_out;
pub(crate) use dense::{Dense, DenseFit};
pub(crate) use fit::{Fit, Reference, SPARE_STEPS, Screen};
pub(crate) use forecasts::SurprisingPower;
pub(crate) use matching::Mismatch;
pub(crate) use network::LearnedNetwork;
pub(crate) use normal::NormalEquations;
pub(crate) use regressors::{Load, Regressors, Voltmeter, reads_flow};
pub(crate) use samples::{PLAUSIBLE_VOLTAGE, Samples};
pub use structure::Connection;
pub(crate) use structure::{Structure, StructuredFit, excerpt_for_layout, excerpt_for_rough_fit};
