//! What a study can sweep: each parameter's name, range and typical values.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::base::error::{Error, Result};

/// Minutes between the steps that are sampled or averaged in those sweeps.
pub(super) const FINE_MINUTES: u32 = 5;

pub(super) fn within(name: impl fmt::Display, value: f64, least: f64, most: f64) -> Result<()> {
    if (least..=most).contains(&value) {
        Ok(())
    } else {
        Err(Error::input(format!("`{name}` must be from {least} to {most}, not {value}")))
    }
}

/// Something that a study can sweep, with all else as in its options.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Parameter {
    /// The relative noise of voltages.
    VoltageNoise,
    /// The relative noise of powers.
    PowerNoise,
    /// The spread of each meter's lasting error in voltage; in power it is five times that.
    Bias,
    /// The error of each entry of ds/dv, as a share of its ports' own; only the linear method uses it.
    SensitivityError,
    /// The chance that a meter is one step late.
    Delay,
    /// Minutes between instantaneous readings of a five-minute simulation.
    Subsample,
    /// Minutes over which a five-minute simulation is averaged.
    Average,
    /// Days of data.
    Days,
    /// The share of loads that have a meter.
    Metered,
    /// The relative error of each line's impedance in the model.
    ImpedanceError,
    /// The share of single-phase laterals and loads that the model has on a wrong phase.
    PhaseError,
    /// The share of service transformers that the model has on a wrong tap.
    TapError,
    /// The share of loads with solar panels.
    Solar,
    /// The share of meters whose volts are one sample, where all else is the interval's mean.
    SampledVolts,
    /// The step to which a customer's volts are rounded.
    Resolution,
    /// The share of meters that read kvar.
    Kvar,
    /// The share of meters that read volts.
    Voltmeters,
    /// 1 if the head has no meter, and else 0.
    NoHead,
    /// The source's negative sequence.
    Unbalance,
    /// The share of customers that are recorded on the wrong transformer.
    TransformerError,
    /// The days for which [`SimulationOptions::switch`](super::SimulationOptions::switch) lasts, in the middle of the readings.
    SwitchDays,
}

/// What a study knows of a parameter.
struct About {
    parameter: Parameter,
    name: &'static str,
    /// The title of its axis in a plot.
    axis: &'static str,
    /// The least and the most that it may be.
    limits: [f64; 2],
    usual_values: &'static [f64],
}

/// In the order of the enum.
const PARAMETERS: [About; 21] = [
    About {
        parameter: Parameter::VoltageNoise,
        name: "voltage-noise",
        axis: "voltage noise (share)",
        limits: [0.0, 0.1],
        usual_values: &[1e-4, 3e-4, 1e-3, 3e-3],
    },
    About {
        parameter: Parameter::PowerNoise,
        name: "power-noise",
        axis: "power noise (share)",
        limits: [0.0, 1.0],
        usual_values: &[0.003, 0.01, 0.03],
    },
    About {
        parameter: Parameter::Bias,
        name: "bias",
        axis: "voltage bias (share)",
        limits: [0.0, 0.05],
        usual_values: &[0.0, 5e-4, 1e-3, 2e-3],
    },
    About {
        parameter: Parameter::SensitivityError,
        name: "sensitivity-error",
        axis: "error in ds/dv (share)",
        limits: [0.0, 1.0],
        usual_values: &[1e-4, 1e-3, 1e-2, 1e-1],
    },
    About {
        parameter: Parameter::Delay,
        name: "delay",
        axis: "chance of a late clock",
        limits: [0.0, 1.0],
        usual_values: &[0.0, 0.1, 0.2, 0.3],
    },
    About {
        parameter: Parameter::Subsample,
        name: "subsample",
        axis: "minutes between samples",
        limits: [5.0, 1440.0],
        usual_values: &[5.0, 10.0, 15.0],
    },
    About {
        parameter: Parameter::Average,
        name: "average",
        axis: "minutes averaged",
        limits: [5.0, 1440.0],
        usual_values: &[5.0, 10.0, 15.0],
    },
    About {
        parameter: Parameter::Days,
        name: "days",
        axis: "days of data",
        limits: [1e-3, 3660.0],
        usual_values: &[3.0, 7.0, 21.0, 60.0],
    },
    About {
        parameter: Parameter::Metered,
        name: "metered",
        axis: "share of loads metered",
        limits: [0.01, 1.0],
        usual_values: &[0.6, 0.8, 0.9, 1.0],
    },
    About {
        parameter: Parameter::ImpedanceError,
        name: "impedance-error",
        axis: "error in line impedances (share)",
        limits: [0.0, 1.0],
        usual_values: &[0.0, 0.1, 0.2, 0.4],
    },
    About {
        parameter: Parameter::PhaseError,
        name: "phase-error",
        axis: "share on a wrong phase",
        limits: [0.0, 1.0],
        usual_values: &[0.0, 0.1, 0.2, 0.4],
    },
    About {
        parameter: Parameter::TapError,
        name: "tap-error",
        axis: "share on a wrong tap",
        limits: [0.0, 1.0],
        usual_values: &[0.0, 0.1, 0.3],
    },
    About {
        parameter: Parameter::Solar,
        name: "solar",
        axis: "share with solar panels",
        limits: [0.0, 1.0],
        usual_values: &[0.0, 0.2, 0.5],
    },
    About {
        parameter: Parameter::SampledVolts,
        name: "sampled-volts",
        axis: "share whose volts are a sample",
        limits: [0.0, 1.0],
        usual_values: &[0.0, 1.0],
    },
    About {
        parameter: Parameter::Resolution,
        name: "resolution",
        axis: "step of the volts",
        limits: [0.0, 10.0],
        usual_values: &[0.0, 0.1, 1.0],
    },
    About {
        parameter: Parameter::Kvar,
        name: "kvar",
        axis: "share that read kvar",
        limits: [0.0, 1.0],
        usual_values: &[0.0, 0.2, 1.0],
    },
    About {
        parameter: Parameter::Voltmeters,
        name: "voltmeters",
        axis: "share that read volts",
        limits: [0.0, 1.0],
        usual_values: &[0.3, 0.7, 1.0],
    },
    About {
        parameter: Parameter::NoHead,
        name: "no-head",
        axis: "1 with no head meter",
        limits: [0.0, 1.0],
        usual_values: &[0.0, 1.0],
    },
    About {
        parameter: Parameter::Unbalance,
        name: "unbalance",
        axis: "source's negative sequence (share)",
        limits: [0.0, 0.05],
        usual_values: &[0.0, 0.005, 0.01],
    },
    About {
        parameter: Parameter::TransformerError,
        name: "transformer-error",
        axis: "share on a wrong transformer",
        limits: [0.0, 1.0],
        usual_values: &[0.0, 0.05, 0.1],
    },
    About {
        parameter: Parameter::SwitchDays,
        name: "switch-days",
        axis: "days that a switching lasts",
        limits: [0.0, 3660.0],
        usual_values: &[0.0, 1.0, 3.0],
    },
];

impl Parameter {
    /// Every parameter.
    pub fn all() -> impl Iterator<Item = Self> {
        PARAMETERS.iter().map(|about| about.parameter)
    }

    /// The values that are swept where none are given.
    pub fn usual_values(self) -> &'static [f64] {
        self.about().usual_values
    }

    pub(super) fn axis(self) -> &'static str {
        self.about().axis
    }

    fn about(self) -> &'static About {
        &PARAMETERS[self as usize]
    }

    pub(super) fn check(self, value: f64) -> Result<()> {
        let [least, most] = self.about().limits;
        within(self, value, least, most)?;

        if self == Self::NoHead && value.fract() != 0.0 {
            return Err(Error::input(format!("`{self}` is 0 or 1, not {value}")));
        }
        if matches!(self, Self::Subsample | Self::Average) && value % f64::from(FINE_MINUTES) != 0.0 {
            return Err(Error::input(format!(
                "`{self}` takes multiples of {FINE_MINUTES} minutes, not {value}"
            )));
        }
        Ok(())
    }
}

impl fmt::Display for Parameter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.about().name)
    }
}

impl FromStr for Parameter {
    type Err = Error;

    /// Reads a name such as `voltage-noise`.
    fn from_str(name: &str) -> Result<Self> {
        let found =
            PARAMETERS.iter().find(|about| about.name == name.replace('_', "-")).map(|about| about.parameter);
        found.ok_or_else(|| {
            Error::input(format!("`{name}` is not one of {}", PARAMETERS.map(|about| about.name).join(", ")))
        })
    }
}
