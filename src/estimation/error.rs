//! Why an estimator gives no result.

use crate::error::{Diagnostic, Error, Remedy, some_of};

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
    #[error("no meter gives a usable reading")]
    NoReadings,
    #[error("meter `{0}` is on a transformer whose tap moves; place it on the line beside that")]
    FlowThroughMovingTap(String),
    #[error("no time step has a solution: check the units and places of the meters")]
    NoStepSolved,
    #[error("only an OpenDSS script can be calibrated, not a MATPOWER case")]
    NothingToCalibrate,
    #[error("too few readings: calibration needs {needed} time steps, and has {steps}. Export a longer span")]
    TooFewStepsToCalibrate { steps: usize, needed: usize },

    #[error("learning needs meters that read voltage and power")]
    NothingToLearnFrom,
    #[error(
        "too few readings: learning needs {needed} time steps, and has {usable} usable. Export a longer span, or give the feeder"
    )]
    TooFewSteps { needed: usize, usable: usize },
    #[error(
        "too few readings: there are under {needed} voltages from {}; a map leaves out a meter that it places at `none`",
        some_of(meters)
    )]
    TooFewVoltages { meters: Vec<String>, needed: usize },
    #[error("the powers are not finite or do not vary, so no network can be learned")]
    PowersDoNotVary,
    #[error(
        "the learned angles do not settle: the readings are too few for their noise, the powers vary too \
         little, or much load has no meter"
    )]
    AnglesDoNotSettle,
    #[error(
        "too few readings: over this span the powers move the voltages less than their noise hides, so nothing can \
         be learned. Export a longer span, or give the feeder"
    )]
    NoiseHidesLoads,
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
    #[error("no meter reads both voltage and power")]
    NoPorts,
    #[error("the mean readings fit no state of the network")]
    NoStateFits,
    /// With the reason that a learned network stores.
    #[error("{0}")]
    ImpedancesUndetermined(String),
    #[error("the impedances have no singular value decomposition")]
    NoDecomposition,
    #[error(
        "the impedance matrix has rank {} of {order}{}, so it has no inverse: other meters read the same as {}, \
         as on one bus or behind a switch. Leave out what is named, or ask for dv-dp, dv-dq, dtheta-dp or dtheta-dq",
        order - meters.len(),
        if *against_noise { " against the noise" } else { "" },
        some_of(meters)
    )]
    DependentPorts { meters: Vec<String>, order: usize, against_noise: bool },
    #[error("the Jacobian is singular at this operating point")]
    SingularJacobian,

    #[error("dp/dv and dq/dv must be finite, and between the same meters")]
    MismatchedSensitivities,
    #[error("the sensitivities cover `{0}`, for which the readings lack volts, kW or kvar")]
    SensitivityWithoutReadings(String),
    #[error("the linear method has one set of sensitivities, so it cannot follow a tap log")]
    LinearWithTaps,
    #[error("the angle blocks are singular, so these sensitivities do not determine the angles")]
    SingularAngleBlocks,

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
            NoReadings
            | NoStepSolved
            | TooFewStepsToCalibrate { .. }
            | NothingToLearnFrom
            | TooFewSteps { .. }
            | TooFewVoltages { .. }
            | PowersDoNotVary
            | AnglesDoNotSettle
            | NoiseHidesLoads
            | NoPorts
            | NoStateFits
            | ImpedancesUndetermined(_)
            | NoDecomposition
            | DependentPorts { .. }
            | SingularJacobian
            | SingularAngleBlocks => Self::Undetermined(message),
        }
    }
}
