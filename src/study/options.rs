//! What to simulate, and what to sweep.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::parameter::{Parameter, within};
use crate::base::error::{Error, Result};
use crate::estimation::RetrieveOptions;

const VERSION: u32 = 1;

/// More runs than this would take days, and are a typing mistake.
const MAX_RUNS: usize = 100_000;

/// Power flows in an interval whose mean is read.
const FLOWS_IN_AN_INTERVAL: usize = 3;

/// How meters are simulated. Spreads and noises are relative standard deviations.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct SimulationOptions {
    /// 21 by default.
    pub days: f64,
    /// Between readings; 15 by default.
    pub step_minutes: u32,
    /// Of the random numbers; 1 by default.
    pub seed: u64,
    /// On each voltage; 0.001 by default.
    pub voltage_noise: f64,
    /// On the head's voltages; 0.0002 by default.
    pub head_noise: f64,
    /// On kW and on kvar, relative to the apparent power; 0.01 by default.
    pub power_noise: f64,
    /// The factor on loads that have no shape, times a daily curve from 0.7 to 1.15; 0.7 by default.
    pub load_scale: f64,
    /// Of each load about its shape; by default 0.3, or 0.05 on a transmission case.
    pub load_spread: Option<f64>,
    /// Of kvar per kW; 0 fixes the power factor. By default half of 0.3, or of 0.05 on a transmission case.
    pub reactive_spread: Option<f64>,
    /// Whether regulators and capacitors move. Taps are then logged.
    pub controls: bool,
    /// Whether loads have spikes and idle hours, as households do.
    pub spiky: bool,
    /// The share of loads with solar panels, which export at noon; 0 by default.
    pub solar: f64,
    /// Of each meter's lasting error in voltage; 0 by default. That in power is five times as large.
    pub bias: f64,
    /// The share of loads that have a meter; 1 by default.
    pub metered: f64,
    /// Of each line's true length about the script's; 0 by default. That of a line code's or a transformer's R and X
    /// is half as large.
    pub impedance_error: f64,
    /// The share of one-phase laterals and loads that are truly on another phase; 0 by default.
    pub phase_error: f64,
    /// The share of service transformers whose tap is truly 2.5 % away; 0 by default.
    pub tap_error: f64,
    /// Whether readings and true angles are means over their interval. By default they are of one instant.
    pub averaged: bool,
    /// The share of meters whose volts are one sample at the interval's end, beside mean powers; 0 by default.
    pub sampled_volts: f64,
    /// The step to which a customer's volts are rounded where they have three digits; 0 by default, and 1 for whole volts.
    pub resolution: f64,
    /// The share of meters that read kvar, which are the largest customers'; 1 by default.
    pub kvar: f64,
    /// The share of meters that read volts; 1 by default.
    pub voltmeters: f64,
    /// Whether the head has no meter.
    pub no_head: bool,
    /// The root mean square of the source's negative sequence, per unit; 0 by default.
    pub unbalance: f64,
    /// Lines and capacitors that are switched against the script, such as `line.sw5`. `line.sw5/2` is its second
    /// conductor alone, as with a fuse. Meters that lose their supply read zero, and have no true angle.
    pub switch: Vec<String>,
    /// The days from and until which they are; by default throughout.
    pub switch_days: Option<[f64; 2]>,
    /// Whether another feeder supplies what the switching cuts off.
    pub other_feeder: bool,
    /// Whether the primary's loads of up to 80 kW are truly houses, behind transformers and drops that the script lacks.
    pub services: bool,
    /// Whether those transformers have centre taps, and each house's meter reads two legs of 120 V.
    pub centre_taps: bool,
    /// The share of customers that are truly on the transformer next to the recorded one; 0 by default.
    pub transformer_error: f64,
}

impl Default for SimulationOptions {
    fn default() -> Self {
        let RetrieveOptions { voltage_noise, head_noise, power_noise, .. } = RetrieveOptions::default();
        let (load_spread, reactive_spread) = (None, None);
        Self {
            days: 21.0,
            step_minutes: 15,
            seed: 1,
            voltage_noise,
            head_noise,
            power_noise,
            load_scale: 0.7,
            load_spread,
            reactive_spread,
            controls: false,
            spiky: false,
            solar: 0.0,
            bias: 0.0,
            metered: 1.0,
            impedance_error: 0.0,
            phase_error: 0.0,
            tap_error: 0.0,
            averaged: false,
            sampled_volts: 0.0,
            resolution: 0.0,
            kvar: 1.0,
            voltmeters: 1.0,
            no_head: false,
            unbalance: 0.0,
            switch: Vec::new(),
            switch_days: None,
            other_feeder: false,
            services: false,
            centre_taps: false,
            transformer_error: 0.0,
        }
    }
}

impl SimulationOptions {
    /// Meters as most utilities have them: mean powers beside one sample of the volts, in tenths and with a lasting
    /// error of 0.1 %, on a source that is unbalanced by 0.3 %. The default ones are ideal.
    pub fn ordinary() -> Self {
        Self { sampled_volts: 1.0, resolution: 0.1, bias: 1e-3, unbalance: 3e-3, ..Self::default() }
    }

    /// The power flows in one time step.
    pub(super) fn flows(&self) -> usize {
        if self.averaged || self.sampled_volts > 0.0 { FLOWS_IN_AN_INTERVAL } else { 1 }
    }

    pub(super) fn flow_minutes(&self) -> f64 {
        f64::from(self.step_minutes) / self.flows() as f64
    }

    pub(super) fn check(&self) -> Result<()> {
        Parameter::Days.check(self.days)?;
        within("step-minutes", self.step_minutes.into(), 1.0, 1440.0)?;
        Parameter::VoltageNoise.check(self.voltage_noise)?;
        within("head-noise", self.head_noise, 0.0, 0.1)?;
        Parameter::PowerNoise.check(self.power_noise)?;
        within("load-scale", self.load_scale, 1e-3, 10.0)?;
        Parameter::Solar.check(self.solar)?;
        Parameter::SampledVolts.check(self.sampled_volts)?;
        Parameter::Resolution.check(self.resolution)?;
        Parameter::Kvar.check(self.kvar)?;
        Parameter::Voltmeters.check(self.voltmeters)?;
        Parameter::Unbalance.check(self.unbalance)?;
        Parameter::TransformerError.check(self.transformer_error)?;
        if self.other_feeder && self.switch.is_empty() {
            return Err(Error::input("`other-feeder` needs `switch`, which names what is opened"));
        }
        if self.centre_taps && !self.services {
            return Err(Error::input("`centre-taps` needs `services`"));
        }
        if let Some([from, until]) = self.switch_days {
            if self.switch.is_empty() {
                return Err(Error::input("`switch-days` needs `switch`, which names what is switched"));
            }
            within("switch-days", from, 0.0, self.days)?;
            within("switch-days", until, from, f64::INFINITY)?;
        }
        Parameter::Bias.check(self.bias)?;
        Parameter::Metered.check(self.metered)?;
        Parameter::ImpedanceError.check(self.impedance_error)?;
        Parameter::PhaseError.check(self.phase_error)?;
        Parameter::TapError.check(self.tap_error)?;
        within("load-spread", self.load_spread.unwrap_or(0.0), 0.0, 2.0)?;
        within("reactive-spread", self.reactive_spread.unwrap_or(0.0), 0.0, 2.0)
    }
}

/// A study's settings, as a TOML file holds them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct StudyOptions {
    /// The version of this format; 1.
    pub version: u32,
    /// Runs of each setting, with successive seeds; 1 by default.
    pub repeats: usize,
    /// The meters; by default [ordinary](SimulationOptions::ordinary) ones on a balanced source.
    /// A study file has just those that it states.
    #[serde(default)]
    pub simulation: SimulationOptions,
    /// The values of each swept parameter; none stands for its usual ones.
    pub sweep: BTreeMap<Parameter, Vec<f64>>,
}

impl Default for StudyOptions {
    fn default() -> Self {
        Self {
            version: VERSION,
            repeats: 1,
            // Not every feeder has a source with three phases to unbalance.
            simulation: SimulationOptions { unbalance: 0.0, ..SimulationOptions::ordinary() },
            sweep: BTreeMap::new(),
        }
    }
}

impl StudyOptions {
    /// First none, then each value of each sweep.
    pub(super) fn settings(&self) -> Vec<Option<(Parameter, f64)>> {
        let swept = self.sweep.iter().flat_map(|(&parameter, values)| {
            let values = if values.is_empty() { parameter.usual_values() } else { values };
            values.iter().map(move |&value| Some((parameter, value)))
        });
        std::iter::once(None).chain(swept).collect()
    }

    pub(super) fn check(&self) -> Result<()> {
        if self.version != VERSION {
            return Err(Error::input(format!(
                "these options are of version {}, and this phaseless reads {VERSION}",
                self.version
            )));
        }
        within("repeats", self.repeats as f64, 1.0, (MAX_RUNS / self.settings().len()) as f64)?;
        for (&parameter, &value) in self
            .sweep
            .iter()
            .flat_map(|(parameter, values)| values.iter().map(move |value| (parameter, value)))
        {
            parameter.check(value)?;
        }
        self.simulation.check()
    }
}
