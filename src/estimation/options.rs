//! What the user states about the meters.

use std::collections::BTreeSet;

use super::{EstimationError, Progress};
use crate::base::error::{did_you_mean, some_of};
use crate::base::linalg::mean;
use crate::exports::{Meter, TapLog};

/// A meter's lasting error in power as a share of its noise, where none is stated. At the default noise that is
/// 0.5 %, so that 95 % of meters are within accuracy class 1.
const USUAL_POWER_BIAS: f64 = 0.5;

/// Which nodes a result covers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Coverage {
    /// The ports in use: in a retrieval those of the meters, and in a series those of loads and generators.
    #[default]
    Ports,
    /// Every live node.
    AllNodes,
}

/// What a meter's voltage is, beside kW and kvar that are means over the interval.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Volts {
    /// One sample in the interval
    Sampled,
    /// The mean over the interval, or of the same instant as the powers
    Mean,
}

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
    /// The spread, over the meters, of their lasting relative errors in voltage. At the head it is smaller as the
    /// noise is. By default it is as large as the noise, or as much less as the readings show.
    pub voltage_bias: Option<f64>,
    /// The same for power. By default it is half the noise, or less in step with that of the voltages.
    pub power_bias: Option<f64>,
    /// With a feeder: whether the voltages are samples or means. By default the readings decide.
    pub volts: Option<Volts>,
    /// The bus, or the id, of the meters at the head of the feeder.
    pub head: Option<String>,
    /// Regulator taps over time. Without a log, a feeder's taps stay where its own solution puts them
    /// unless the voltages contradict that.
    pub taps: TapLog,
    /// With a feeder: [`Coverage::AllNodes`] adds a row for every node that has no meter.
    pub coverage: Coverage,
    /// With a feeder: only the rows at these buses or nodes. By default there are all.
    pub nodes: Vec<String>,
    /// With no feeder: the network's X/R ratio, to assume for meters whose power factor is fixed.
    pub x_over_r: Option<f64>,
    /// Take the feeder as right: neither test nor calibrate it, and leave its errors out of the sigmas.
    pub trust_feeder: bool,
    /// The relative standard deviation of a line's recorded length; 0.2 by default. That of a line code's R and X,
    /// and of a transformer's, is half of it. Calibration starts from it, and with too few time steps to test the
    /// feeder, the sigmas include it.
    pub model_error: f64,
    /// Hears what a long call is doing.
    pub progress: Progress,
}

impl Default for RetrieveOptions {
    fn default() -> Self {
        Self {
            voltage_noise: 1e-3,
            head_noise: 2e-4,
            power_noise: 1e-2,
            voltage_bias: None,
            power_bias: None,
            volts: None,
            head: None,
            taps: TapLog::default(),
            coverage: Coverage::default(),
            nodes: Vec::new(),
            x_over_r: None,
            trust_feeder: false,
            model_error: 0.2,
            progress: Progress::default(),
        }
    }
}

fn bus_of(meter: &Meter) -> &str {
    meter.place().split(['.', ',']).next().unwrap_or_default()
}

/// Advice on which bus to name. A meter at the head reads either no power, or that of the whole feeder.
fn likely_heads<'a>(voltmeters: impl Iterator<Item = &'a Meter> + Clone) -> Option<String> {
    let with_power: BTreeSet<&str> =
        voltmeters.clone().filter(|meter| !meter.kw.is_empty()).map(bus_of).collect();
    let without: BTreeSet<&str> =
        voltmeters.clone().map(bus_of).filter(|bus| !with_power.contains(bus)).collect();

    let size = |meter: &Meter| mean(meter.kw.iter().map(|kw| kw.abs())).max(0.0);
    let candidates = if without.is_empty() {
        format!(
            "the most power is read at {}",
            bus_of(voltmeters.max_by(|a, b| size(a).total_cmp(&size(b)))?)
        )
    } else {
        format!("a voltage and no power is read at {}", some_of(without))
    };
    Some(format!("give the bus or the id of the meters nearest the source; {candidates}"))
}

impl RetrieveOptions {
    /// Refuses a value out of its range, and a head that none of these meters is at.
    pub(crate) fn check(&self, meters: &[Meter]) -> Result<(), EstimationError> {
        let noises = [
            ("voltage noise", self.voltage_noise),
            ("head noise", self.head_noise),
            ("power noise", self.power_noise),
        ];
        if let Some((name, value)) = noises.into_iter().find(|(_, value)| !(1e-12..=1.0).contains(value)) {
            return Err(EstimationError::NoiseOutOfRange { name, value });
        }
        for (name, bias) in [
            ("voltage bias", self.voltage_bias),
            ("power bias", self.power_bias),
            ("model error", Some(self.model_error)),
        ] {
            if let Some(value) = bias.filter(|value| !(0.0..=1.0).contains(value)) {
                return Err(EstimationError::BiasOutOfRange { name, value });
            }
        }
        if let Some(ratio) = self.x_over_r.filter(|ratio| !(0.01..=100.0).contains(ratio)) {
            return Err(EstimationError::RatioOutOfRange(ratio));
        }

        if let Some(head) = &self.head
            && !meters.iter().any(|meter| self.is_head(meter) && !meter.volts.is_empty())
        {
            let voltmeters = || meters.iter().filter(|meter| !meter.volts.is_empty());
            let help = did_you_mean(head, voltmeters().map(bus_of)).or_else(|| likely_heads(voltmeters()));
            return Err(EstimationError::UnknownHead { head: head.clone(), help });
        }
        Ok(())
    }

    pub(crate) fn is_head(&self, meter: &Meter) -> bool {
        let Some(head) = &self.head else { return false };
        [&meter.id, meter.place(), bus_of(meter)]
            .iter()
            .any(|name| name.to_lowercase() == head.to_lowercase())
    }

    pub(crate) fn voltage_noise_of(&self, meter: &Meter, on_source_bus: bool) -> f64 {
        let stated = if self.is_precise(meter, on_source_bus) { self.head_noise } else { self.voltage_noise };
        meter.entry.voltage_noise.unwrap_or(stated)
    }

    /// The spreads of a meter's lasting errors in voltage and in power: as stated, or else a `share` of the usual.
    pub(crate) fn biases_of(&self, meter: &Meter, on_source_bus: bool, share: f64) -> (f64, f64) {
        let voltage = match self.voltage_bias {
            Some(bias) if self.is_precise(meter, on_source_bus) => {
                bias * (self.head_noise / self.voltage_noise).min(1.0)
            }
            Some(bias) => bias,
            None => share * self.voltage_noise_of(meter, on_source_bus),
        };
        (voltage, self.power_bias.unwrap_or(share * USUAL_POWER_BIAS * self.power_noise_of(meter)))
    }

    fn is_precise(&self, meter: &Meter, on_source_bus: bool) -> bool {
        self.is_head(meter) || (on_source_bus && meter.kw.is_empty())
    }

    pub(crate) fn power_noise_of(&self, meter: &Meter) -> f64 {
        meter.entry.power_noise.unwrap_or(self.power_noise)
    }
}
