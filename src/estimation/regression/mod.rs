//! The network learned from its meters alone, by regressing voltages on currents.
//!
//! # Notation
//!
//! | | |
//! |---|---|
//! | `v`, `θ` | a meter's voltage, per unit of its usual one, and its angle from its own no-load phasor |
//! | `I = conj(s / (v e^{jθ}))` | a load's current, in kVA per unit |
//! | `h` | the head's voltage, per unit |
//! | `W`, `G = -Z` | the unknowns: no-load voltages, and the rise of each voltage for each current |
//!
//! # The equations
//!
//! `v e^{jθ} = W h + G I` holds at any load, and `W` is real. From `θ = 0`, its two parts are used in turn:
//!
//! ```text
//! v cos θ = W h + Re(G I)        a regression, with one design matrix X for all meters
//! v sin θ =       Im(G I)        gives the angles for the next round
//! ```
//!
//! [`Regressors`] say what the columns of `X` are, and [`Samples`] hold the readings and the angles so far.
//! [`fit`] iterates, [`shrink`] takes noise out of the coefficients, and a [`LearnedNetwork`] gives the estimates.

mod fit;
mod head;
mod network;
mod normal;
pub(crate) mod power_factor;
mod regressors;
mod samples;
mod shrink;
#[cfg(test)]
mod tests;

pub(crate) use fit::{Fit, Reference, SPARE_STEPS, fit};
pub(crate) use network::{LearnedNetwork, Prediction};
pub(crate) use normal::NormalEquations;
pub(crate) use regressors::{Load, Regressors};
pub(crate) use samples::{Mismatch, PLAUSIBLE_VOLTAGE, Samples, SurprisingPower};
pub(crate) use shrink::shrink;
