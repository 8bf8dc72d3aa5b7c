//! The three estimators: weighted least squares on a feeder, the paper's linear program, and learning.

mod angles;
mod inspect;
mod learn;
mod linear;
mod operator;
mod port_model;
mod reduce;
mod seats;
mod wls;

pub use angles::{Angles, Estimate, MeterFit};
pub use learn::Learned;
pub use linear::Sensitivities;
pub use operator::LinearRows;
pub(crate) use operator::angle_operator;
pub use port_model::PortModel;
use seats::Seats;

use crate::error::{Error, Result, did_you_mean};
use crate::meters::{Meter, TapLog};
use crate::solution::Coverage;

/// Radians of angle error for each per unit of unexplained voltage, as measured in simulation.
const ANGLE_PER_VOLT: f64 = 5.0;

/// What is known about the readings besides their values.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RetrieveOptions {
    /// The relative standard deviation of a voltage; 0.001 by default.
    pub voltage_noise: f64,
    /// The same at the head, and for voltage-only meters on the source bus; 0.0002 by default.
    pub head_noise: f64,
    /// The standard deviation of kW and of kvar, relative to the apparent power; 0.01 by default.
    pub power_noise: f64,
    /// The bus, or the id, of the meters at the head of the feeder.
    pub head: Option<String>,
    /// Regulator taps over time. Without a log, a feeder's taps stay where its own solution puts them
    /// unless the voltages contradict that.
    pub taps: TapLog,
    /// With a feeder: [`Coverage::AllNodes`] adds a row for every node that has no meter.
    pub coverage: Coverage,
    /// With no feeder: the network's X/R ratio, to assume for meters whose power factor is fixed.
    pub x_over_r: Option<f64>,
}

impl Default for RetrieveOptions {
    fn default() -> Self {
        let (taps, coverage) = Default::default();
        Self {
            voltage_noise: 1e-3,
            head_noise: 2e-4,
            power_noise: 1e-2,
            head: None,
            taps,
            coverage,
            x_over_r: None,
        }
    }
}

impl RetrieveOptions {
    fn check(&self) -> Result<()> {
        let noises =
            [("voltage", self.voltage_noise), ("head", self.head_noise), ("power", self.power_noise)];
        if let Some((name, noise)) = noises.into_iter().find(|(_, noise)| !(1e-12..=1.0).contains(noise)) {
            return Err(Error::input(format!(
                "the {name} noise must be a share above 0 and up to 1, such as 0.001, not {noise}"
            )));
        }
        match self.x_over_r {
            Some(ratio) if !(0.01..=100.0).contains(&ratio) => {
                Err(Error::input(format!("X/R must be from 0.01 to 100, not {ratio}")))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn is_head(&self, meter: &Meter) -> bool {
        let Some(head) = &self.head else { return false };
        let bus = meter.place().split(['.', ',']).next().unwrap_or_default();
        [&meter.id, meter.place(), bus].iter().any(|name| name.to_lowercase() == head.to_lowercase())
    }

    /// Refuses a head that no meter is at.
    fn check_head(&self, meters: &[Meter]) -> Result<()> {
        let Some(head) =
            self.head.as_ref().filter(|_| !meters.iter().any(|m| self.is_head(m) && !m.volts.is_empty()))
        else {
            return Ok(());
        };
        let help = did_you_mean(head, meters.iter().filter_map(|meter| meter.place().split('.').next()));
        Err(crate::Diagnostic::error(format!("no meter reads a voltage at the head `{head}`"))
            .help(help)
            .into())
    }

    fn voltage_noise_of(&self, meter: &Meter, on_source_bus: bool) -> f64 {
        let head = self.is_head(meter) || (on_source_bus && meter.kw.is_empty());
        meter.entry.voltage_noise.unwrap_or(if head { self.head_noise } else { self.voltage_noise })
    }

    fn power_noise_of(&self, meter: &Meter) -> f64 {
        meter.entry.power_noise.unwrap_or(self.power_noise)
    }
}
