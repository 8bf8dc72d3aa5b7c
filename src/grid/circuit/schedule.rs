//! What follows a shape in a time series, besides the [resources](super::Resource) and the controls.

use std::sync::Arc;

use super::{Moment, Shape, Signal, WindTurbine};
use crate::base::linalg::C;

#[derive(Clone, Debug, Default)]
pub(crate) struct Schedule {
    pub steps: usize,
    /// The level of load is this factor times this shape.
    pub level_factor: f64,
    pub level: Option<Arc<Shape>>,
    pub price: Option<Arc<Shape>>,
    pub powers: Vec<ScheduledPower>,
    pub others: Vec<(Arc<Shape>, Follower)>,
    /// The lowest and the highest voltage that is normal, per unit.
    pub normal_volts: [f64; 2],
}

/// A load or a generator.
#[derive(Clone, Debug)]
pub(crate) struct ScheduledPower {
    pub device: usize,
    pub shape: Option<Arc<Shape>>,
    /// The VA that a port consumes where a shape of factors is one.
    pub rated: C,
    /// For a shape of actual values: a port's watts for each kW, and the kvar per kW where it gives no kvar.
    pub watts_per_kw: f64,
    pub kvar_per_kw: f64,
    /// Whether its vars stay as they are.
    pub keeps_vars: bool,
    /// While this signal is under this level, a port consumes these watts.
    pub standby: Option<(Signal, f64, f64)>,
}

impl ScheduledPower {
    /// `present` is its power so far.
    pub fn at(&self, moment: &Moment, present: C) -> C {
        let is_off =
            |&(signal, level, _): &(Signal, f64, f64)| moment.signal(signal).is_some_and(|own| own < level);
        let power = match (self.standby.filter(is_off), &self.shape) {
            (Some((.., watts)), _) => watts.into(),
            (_, None) => self.rated,
            (_, Some(shape)) => match shape.at(moment.hour()) {
                factors if !shape.actual => C::new(self.rated.re * factors.re, self.rated.im * factors.im),
                C { re: kw, im: 0.0 } => C::new(kw, kw * self.kvar_per_kw) * self.watts_per_kw,
                kva => kva * self.watts_per_kw,
            },
        };
        C::new(power.re, if self.keeps_vars { present.im } else { power.im })
    }
}

/// A wind turbine with what turns its kW into the power of a port.
#[derive(Clone, Debug)]
pub(crate) struct WindPower {
    pub turbine: WindTurbine,
    /// The VA that a port consumes for each kW.
    pub va_per_kw: C,
    /// And its vars, where those are fixed.
    pub fixed_vars: f64,
}

impl WindPower {
    pub fn at(&self, speed: f64) -> C {
        // At a standstill OpenDSS leaves each port a watt for each rated MW.
        let running = self.turbine.kw_at(speed).map(|kw| self.va_per_kw * kw);
        running.unwrap_or(C::from(-1e-3 * self.turbine.rated_kw)) + C::new(0.0, self.fixed_vars)
    }
}

/// What else a shape can set.
#[derive(Clone, Debug)]
pub(crate) enum Follower {
    /// A voltage source, with its EMF where the shape is one.
    Source { branch: usize, emf: Vec<C> },
    /// One of [`Circuit::current_sources`](super::Circuit::current_sources), with its current there.
    Current { index: usize, amps: C },
    /// The exponents with which a load follows its voltage.
    Exponents { device: usize },
    /// The shape is the speed of the wind.
    Wind { device: usize, power: WindPower },
}
