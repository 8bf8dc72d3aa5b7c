//! What all methods share: what the user states, the estimate of a port, and the warnings that name no fault.

#[cfg(test)]
pub(crate) mod by_hand;
pub(crate) mod diagnosis;
mod error;
mod options;
mod progress;
pub(crate) mod tap_steps;

pub(crate) use error::EstimationError;
pub use options::{Coverage, RetrieveOptions, Volts};
pub use progress::Progress;

use crate::base::linalg::{C, abs};

/// What an estimator gives for one port at one time step. Angles are degrees, and NaN stands for none.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PortEstimate {
    pub volts: f64,
    /// Only where all nodes are wanted.
    pub sigma_volts: f64,
    pub angle: f64,
    pub shift: f64,
    pub sigma: f64,
    pub amps: f64,
    pub current_angle: f64,
}

impl PortEstimate {
    pub const NONE: Self = Self {
        volts: f64::NAN,
        sigma_volts: f64::NAN,
        angle: f64::NAN,
        shift: f64::NAN,
        sigma: f64::NAN,
        amps: f64::NAN,
        current_angle: f64::NAN,
    };

    pub fn with_current(self, current: C) -> Self {
        let amps = abs(current);
        let current_angle = if amps > 0.0 { current.arg().to_degrees() } else { f64::NAN };
        Self { amps, current_angle, ..self }
    }

    /// Adds an error of the model, which is taken to move the magnitude as far as it turns the angle.
    #[inline]
    pub fn widen(&mut self, degrees: f64) {
        self.sigma = (self.sigma.powi(2) + degrees.powi(2)).sqrt();
        self.sigma_volts = (self.sigma_volts.powi(2) + (self.volts * degrees.to_radians()).powi(2)).sqrt();
    }

    pub fn is_finite(&self) -> bool {
        self.volts.is_finite() && self.sigma.is_finite() && self.shift.is_finite()
    }
}
