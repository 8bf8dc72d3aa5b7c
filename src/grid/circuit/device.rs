//! Loads and generators: currents that depend on the voltage across a port.

use std::sync::Arc;

use compact_str::CompactString;
use smallvec::SmallVec;

use super::{InductionMachine, Port, Shape};
use crate::base::linalg::{C, Real2, abs, at_degrees, positive_sequence};

/// kvar per kW at a power factor, which is negative for leading.
pub(crate) fn kvar_per_kw(power_factor: f64) -> f64 {
    (power_factor.powi(-2) - 1.0).sqrt().copysign(power_factor)
}

/// How power follows voltage between the limits.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum LoadModel {
    Power,
    Impedance,
    Current,
    /// Constant active power, with reactive power as an impedance.
    Motor,
    /// Active and reactive power follow the voltage to these exponents.
    Exponential(f64, f64),
    /// Reactive power is constant, or a constant reactance; under the low limit it is scaled by `low_q`.
    FixedQ {
        as_reactance: bool,
        low_q: f64,
    },
    /// Shares of impedance, current and power in p, then in q, then the voltage at which the load drops out.
    Zip(Box<[f64; 7]>),
    /// Constant power, and under the minimum voltage constant current with q scaled by this sign.
    CurrentLimited(f64),
    /// As `Power`, but a current that passes this share of the current at the minimum voltage becomes that.
    CurrentCapped(f64),
}

/// Limits are per unit of the rated voltage. Beyond `min` and `max` the device is an impedance; from `min`
/// down to `low` its current runs straight to that of its rated impedance.
#[derive(Clone, Debug)]
pub(crate) struct Law {
    pub model: LoadModel,
    pub low: f64,
    pub min: f64,
    pub max: f64,
    /// A factor on the admittance wherever the device acts as an impedance.
    pub impedance_scale: f64,
}

impl Law {
    pub fn constant_power() -> Self {
        Self { model: LoadModel::Power, low: 0.0, min: 0.0, max: f64::INFINITY, impedance_scale: 1.0 }
    }

    /// The same law carried on through each limit at which it jumps, as OpenDSS's CVR and motor loads do.
    ///
    /// Among thousands of such loads some always sit at a jump. Each can then push another across, and the power
    /// flow has no solution.
    pub fn without_jumps(&self) -> Self {
        /// Per unit to either side of a limit, and a change across that which no slope of a law explains.
        const BESIDE: f64 = 1e-9;
        const JUMP: f64 = 1e-5;
        /// Where a law that jumps at its minimum is cut off instead: under any voltage in service.
        const LOWEST: f64 = 0.5;

        let jumps = |limit: f64| {
            let (under, over) = (self.factors(limit - BESIDE), self.factors(limit + BESIDE));
            limit.is_normal() && (under.0 - over.0).abs().max((under.1 - over.1).abs()) > JUMP
        };
        Self {
            min: if jumps(self.min) { self.min.min(self.low.max(LOWEST)) } else { self.min },
            max: if jumps(self.max) { f64::INFINITY } else { self.max },
            ..self.clone()
        }
    }

    /// Conductance per rated conductance under `min`, for a device that draws `current` per unit at `min`.
    #[inline(always)]
    pub fn ramp(&self, v: f64, current: f64) -> f64 {
        (self.low + (current - self.low) / (self.min - self.low) * (v - self.low)) / v
    }

    /// Conductance and susceptance at `v` per unit, each per unit of its rated value.
    pub fn factors(&self, v: f64) -> (f64, f64) {
        let both = |x: f64| (x, x);
        let scaled = |(g, b): (f64, f64)| (g * self.impedance_scale, b * self.impedance_scale);
        let (under, over) = (v <= self.min, v > self.max);
        let power = if under { self.ramp(v, self.min.recip()) } else { v.min(self.max).powi(-2) };
        let current = if under { self.ramp(v, 1.0) } else { v.min(self.max).recip() };
        match self.model {
            LoadModel::FixedQ { low_q, .. } if v <= self.low => (1.0, low_q),
            LoadModel::Impedance => scaled(both(1.0)),
            _ if v <= self.low => both(1.0),
            LoadModel::CurrentLimited(sign) if under => (1.0 / (v * self.min), sign / (v * self.min)),
            LoadModel::CurrentLimited(_) => both(v.powi(-2)),
            LoadModel::CurrentCapped(share) => {
                match if under || over { power * self.impedance_scale } else { power } {
                    free if free * v * self.min > share => both(1.0 / (v * self.min)),
                    free => both(free),
                }
            }
            LoadModel::Current => both(current),
            LoadModel::Zip(ref shares) => {
                let [pz, pi, pp, qz, qi, qp, cutoff] = **shares;
                let on = if cutoff > 0.0 { 0.5 * (1.0 + (500.0 * (v - cutoff)).tanh()) } else { 1.0 };
                (on * (pz + pi * current + pp * power), on * (qz + qi * current + qp * power))
            }
            LoadModel::FixedQ { .. } if under => scaled((self.min.powi(-2), 1.0)),
            LoadModel::FixedQ { .. } if over => scaled((power, 1.0)),
            _ if under || over => scaled(both(power)),
            LoadModel::Motor | LoadModel::FixedQ { as_reactance: true, .. } => (power, self.impedance_scale),
            LoadModel::Exponential(p, q) => {
                let log = v.ln();
                (((p - 2.0) * log).exp(), ((q - 2.0) * log).exp())
            }
            LoadModel::Power | LoadModel::FixedQ { .. } => both(power),
        }
    }
}

/// A generator's aim for the mean voltage of its ports, within limits on the vars that a port consumes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct VoltageHold {
    pub volts: f64,
    pub min_vars: f64,
    pub max_vars: f64,
}

/// How the three ports of a device depend on each other.
#[derive(Clone, Debug)]
pub(crate) enum Coupling {
    /// It answers to the positive sequence of its voltages alone.
    Balanced,
    Machine(Box<InductionMachine>),
}

#[derive(Clone, Debug)]
pub(crate) struct Device {
    /// `class.name`, in lower case.
    pub name: CompactString,
    pub generates: bool,
    pub ports: SmallVec<[Port; 3]>,
    /// VA that each port consumes at rated voltage.
    pub power: C,
    /// Rated volts across a port.
    pub volts: f64,
    pub law: Law,
    pub coupling: Option<Coupling>,
    pub hold: Option<VoltageHold>,
    pub shape: Option<Arc<Shape>>,
}

impl Device {
    /// The admittance that consumes `power` at rated voltage.
    #[inline(always)]
    pub fn rated_admittance(&self, power: C) -> C {
        power.conj() / (self.volts * self.volts)
    }

    #[inline(always)]
    fn admittance(&self, power: C, square_volts: f64) -> C {
        let Law { model, min, max, .. } = &self.law;
        if matches!(model, LoadModel::Power)
            && square_volts > (min * self.volts).max(0.0).powi(2)
            && square_volts <= (max * self.volts).max(0.0).powi(2)
            && *min >= self.law.low
        {
            return power.conj() / square_volts;
        }
        let ((g, b), rated) =
            (self.law.factors(square_volts.sqrt() / self.volts), self.rated_admittance(power));
        C::new(rated.re * g, rated.im * b)
    }

    /// The current drawn through a port, with `power` in place of the rated one.
    #[inline(always)]
    pub fn current(&self, port: usize, power: C, voltages: &[C]) -> C {
        let all = || [0, 1, 2].map(|k| self.ports[k].across(voltages));
        let u = match &self.coupling {
            None => self.ports[port].across(voltages),
            Some(Coupling::Balanced) => positive_sequence(all()) * at_degrees(-120.0 * port as f64),
            Some(Coupling::Machine(machine)) => return machine.current(port, power.re, all()),
        };
        self.admittance(power, u.norm_sqr()) * u
    }

    /// The derivative of a port's current by its voltage `u`: `di = y du + u y'(|u|) d|u|`.
    pub fn current_derivative(&self, power: C, u: C) -> Real2 {
        let (v, step) = (abs(u), 1e-5 * abs(u));
        let at = |volts: f64| self.admittance(power, volts * volts);
        let own = Real2::times(at(v));
        if v == 0.0 {
            return own;
        }
        let slope = (at(v + step) - at(v - step)) / (2.0 * step);
        own + Real2::outer(slope * u, u / v)
    }
}
