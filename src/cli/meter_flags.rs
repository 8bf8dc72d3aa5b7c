//! The flags that `retrieve`, `learn` and `calibrate` share: what is known about the meters and the network.

use std::path::PathBuf;

use crate::{ReadOptions, Result, RetrieveOptions, TapLog, Volts};
use clap::{Args, ValueEnum};

#[derive(Args, Debug)]
#[command(next_help_heading = "About the meters")]
pub struct MeterFlags {
    /// The bus of the meters at the head of the feeder
    #[arg(long, value_name = "BUS")]
    head: Option<String>,
    /// A log of time,regulator,tap, in steps from neutral
    #[arg(long, value_name = "FILE")]
    pub taps: Option<PathBuf>,
    /// The relative standard deviation of a voltage
    #[arg(long, value_name = "SHARE", default_value_t = RetrieveOptions::default().voltage_noise)]
    voltage_noise: f64,
    /// The same at the head, and for voltage-only meters on the source bus
    #[arg(long, value_name = "SHARE", default_value_t = RetrieveOptions::default().head_noise)]
    head_noise: f64,
    /// That of kW and of kvar, relative to the apparent power
    #[arg(long, value_name = "SHARE", default_value_t = RetrieveOptions::default().power_noise)]
    power_noise: f64,
    /// The spread of the meters' lasting errors in voltage [default: the noise, or less if the readings show so]
    #[arg(long, value_name = "SHARE")]
    voltage_bias: Option<f64>,
    /// The same in power [default: half the noise, or less likewise]
    #[arg(long, value_name = "SHARE")]
    power_bias: Option<f64>,
}

impl MeterFlags {
    pub fn options(&self, reading: &ReadOptions) -> Result<RetrieveOptions> {
        let mut options = RetrieveOptions::default();
        (options.voltage_noise, options.head_noise, options.power_noise) =
            (self.voltage_noise, self.head_noise, self.power_noise);
        (options.voltage_bias, options.power_bias) = (self.voltage_bias, self.power_bias);
        options.head = self.head.clone();
        options.taps =
            self.taps.as_ref().map(|path| TapLog::open(path, reading)).transpose()?.unwrap_or_default();
        Ok(options)
    }
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum VoltsKind {
    /// One sample in the interval
    Sampled,
    /// The mean over the interval, or of the same instant as the powers
    Mean,
}

#[derive(Args, Debug)]
pub struct ModelFlags {
    /// Take the feeder as right: do not test or calibrate it
    #[arg(long, requires = "feeder", conflicts_with = "model_error")]
    trust_feeder: bool,
    #[command(flatten)]
    errors: ModelErrors,
}

impl ModelFlags {
    pub fn apply(&self, options: &mut RetrieveOptions) {
        options.trust_feeder = self.trust_feeder;
        self.errors.apply(options);
    }
}

// Those that `calibrate` has too.
#[derive(Args, Debug)]
pub struct ModelErrors {
    /// The relative standard deviation of a recorded line length; half of it for line codes and transformers
    #[arg(long, value_name = "SHARE", default_value_t = RetrieveOptions::default().model_error)]
    model_error: f64,
    /// With a feeder: what each voltage is [default: as the readings show]
    #[arg(long, value_name = "KIND", requires = "feeder")]
    volts: Option<VoltsKind>,
}

impl ModelErrors {
    pub fn apply(&self, options: &mut RetrieveOptions) {
        options.model_error = self.model_error;
        options.volts = self.volts.map(|kind| match kind {
            VoltsKind::Sampled => Volts::Sampled,
            VoltsKind::Mean => Volts::Mean,
        });
    }
}

#[derive(Args, Debug)]
pub struct LearningFlags {
    /// When learning: the network's X/R, to assume where the power factor is fixed
    #[arg(long, value_name = "RATIO")]
    pub x_over_r: Option<f64>,
}
