//! Why an estimator gives no result.

use crate::base::error::{Diagnostic, Error, Remedy, Undetermined, some_of};

#[derive(Debug, thiserror::Error)]
pub(crate) enum EstimationError {
    #[error("the {name} must be a share above 0 and up to 1, such as 0.001, not {value}")]
    NoiseOutOfRange { name: &'static str, value: f64 },
    #[error("the {name} must be a share from 0 to 1, such as 0.001, not {value}")]
    BiasOutOfRange { name: &'static str, value: f64 },
    #[error("X/R must be from 0.01 to 100, not {0}")]
    RatioOutOfRange(f64),
    #[error("no meter reads a voltage at the head `{head}`")]
    UnknownHead { head: String, help: Option<String> },
    #[error("meter `{0}` is on a transformer whose tap moves; place it on the line beside that")]
    FlowThroughMovingTap(String),
    #[error("only an OpenDSS script can be calibrated, not a MATPOWER case")]
    NothingToCalibrate,

    #[error("the readings lack most meters of the learned network: {}", some_of(.0))]
    OtherMeters(Vec<String>),
    #[error("the readings lack meter `{0}`")]
    MissingMeter(String),

    #[error("meter `{0}` does not read the voltage and the power of one port, which this needs")]
    NotOnePort(String),
    #[error("{count} meters read both voltage and power; this needs 1 to {most}")]
    PortCount { count: usize, most: usize },
    #[error("meter `{0}` needs a voltage, kW and kvar to give an operating point")]
    NoOperatingPoint(String),
    #[error("no meter `{name}` reads both voltage and power")]
    UnknownPort { name: String, nearest: Option<String> },

    #[error("dp/dv and dq/dv must be finite, and between the same meters")]
    MismatchedSensitivities,
    #[error("the sensitivities cover `{0}`, for which the readings lack volts, kW or kvar")]
    SensitivityWithoutReadings(String),
    #[error("the linear method has one set of sensitivities, so it cannot follow a tap log")]
    LinearWithTaps,

    #[error(transparent)]
    Undetermined(#[from] Undetermined),
    /// From the network or the readings underneath.
    #[error(transparent)]
    Other(#[from] Error),
}

impl From<EstimationError> for Error {
    fn from(error: EstimationError) -> Self {
        use EstimationError::*;
        let message = error.to_string();
        match error {
            Other(error) => error,
            Undetermined(cause) => cause.into(),
            UnknownHead { help, .. } | UnknownPort { nearest: help, .. } => {
                Diagnostic::error(message).help(help).into()
            }
            SensitivityWithoutReadings(_) => Diagnostic::error(message)
                .advise("the sensitivities must be between the meters")
                .remedy(Remedy::PortModel)
                .into(),
            NoiseOutOfRange { .. }
            | BiasOutOfRange { .. }
            | RatioOutOfRange(_)
            | FlowThroughMovingTap(_)
            | NothingToCalibrate
            | OtherMeters(_)
            | MissingMeter(_)
            | NotOnePort(_)
            | PortCount { .. }
            | NoOperatingPoint(_)
            | MismatchedSensitivities
            | LinearWithTaps => Self::input(message),
        }
    }
}
