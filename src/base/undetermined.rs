//! Why sound input gives no trustworthy result.

use super::error::{Error, some_of};

/// The cause of an [`Error::Undetermined`]. `Display` puts it into words.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message says what its fields are")]
pub enum Undetermined {
    /// A part of the network floats.
    #[error("the voltage of {node} is undefined: its part of the network has no path to ground")]
    #[non_exhaustive]
    NoPathToGround { node: String },
    /// A part of the network is earthed too weakly for floating-point numbers.
    #[error(
        "the voltage of {node} to ground is lost in rounding: its section has no earth, and a branch there has almost \
         no impedance. Give that branch more, or raise the transformer's `ppm_antifloat`"
    )]
    #[non_exhaustive]
    LostInRounding { node: String },
    /// A number overflows.
    #[error("the voltage or admittance at {node} is beyond any real network; look for a wrong unit")]
    #[non_exhaustive]
    BeyondRealNetworks { node: String },
    /// The network has no solution with its loads off.
    #[error("{node} has no voltage at no load")]
    #[non_exhaustive]
    NoVoltageAtNoLoad { node: String },
    /// Regulators, capacitors or inverters hunt.
    #[error(
        "the controls did not converge in {rounds} rounds: {controls} still moved. Widen the band, lower an inverter's \
         `deltaq_factor` or `deltap_factor`, or `set controlmode=off`"
    )]
    #[non_exhaustive]
    ControlsHunt { rounds: usize, controls: String },
    /// The comparison of Newton's methods has no result.
    #[error("Newton's method in polar form does not settle at {node}; it is singular on a neutral near 0 V")]
    #[non_exhaustive]
    PolarFormDoesNotSettle { node: String },
    /// One step of a time series fails.
    #[error("at step {step} (hour {hour:.4}), {cause}")]
    #[non_exhaustive]
    AtStep { step: usize, hour: f64, cause: Box<Error> },
    /// Take them from [`Solution::port_model`](crate::Solution::port_model).
    #[error("inverse sensitivities are dense, so they are given only between meters")]
    DenseSensitivities,
    /// The certificates are about PQ nodes.
    #[error("there is no PQ node to certify: all are dead, held or on the source bus")]
    NoPqNode,

    /// Every reading is missing or was left out.
    #[error("no meter gives a usable reading")]
    NoReadings,
    /// The estimator converges at no time step.
    #[error("no time step has a solution: check the units and places of the meters")]
    NoStepSolved,
    /// The readings are too short to calibrate from.
    #[error("too few readings: calibration needs {needed} time steps, and has {steps}. Export a longer span")]
    #[non_exhaustive]
    TooFewStepsToCalibrate { steps: usize, needed: usize },
    /// No meter reads both voltage and power.
    #[error("learning needs meters that read voltage and power")]
    NothingToLearnFrom,
    /// The readings are too short to learn from.
    #[error(
        "too few readings: learning needs {needed} time steps, and has {usable} usable. Export a longer span, or give the feeder"
    )]
    #[non_exhaustive]
    TooFewSteps { needed: usize, usable: usize },
    /// Some meters give too few voltages to learn from.
    #[error(
        "too few readings: there are under {needed} voltages from {}; a map leaves out a meter that it places at `none`",
        some_of(meters)
    )]
    #[non_exhaustive]
    TooFewVoltages { meters: Vec<String>, needed: usize },
    /// An impedance shows only through a current that varies.
    #[error("the powers are not finite or do not vary, so no network can be learned")]
    PowersDoNotVary,
    /// Learning does not converge.
    #[error(
        "the learned angles do not settle: the readings are too few for their noise, the powers vary too \
         little, or much load has no meter"
    )]
    AnglesDoNotSettle,
    /// The loads move the voltages by less than their noise.
    #[error(
        "too few readings: over this span the powers move the voltages less than their noise hides, so nothing can \
         be learned. Export a longer span, or give the feeder"
    )]
    NoiseHidesLoads,
    /// A matrix between meters needs some that read voltage and power.
    #[error("no meter reads both voltage and power")]
    NoPorts,
    /// The operating point cannot be found.
    #[error("the mean readings fit no state of the network")]
    NoStateFits,
    /// The readings give the angles, but not each impedance. The learned network stores why.
    #[error("{0}")]
    ImpedancesHidden(String),
    /// The rank of the impedances cannot be found.
    #[error("the impedances have no singular value decomposition")]
    NoDecomposition,
    /// Some meters read the same as others.
    #[error(
        "the impedance matrix has rank {} of {order}{}, so it has no inverse: other meters read the same as {}, \
         as on one bus or behind a switch. Leave out what is named, or ask for dv-dp, dv-dq, dtheta-dp or dtheta-dq",
        order - meters.len(),
        if *against_noise { " against the noise" } else { "" },
        some_of(meters)
    )]
    #[non_exhaustive]
    DependentPorts { meters: Vec<String>, order: usize, against_noise: bool },
    /// The Jacobian has no inverse.
    #[error("the Jacobian is singular at this operating point")]
    SingularJacobian,
    /// dp/dθ and dq/dθ do not have full rank.
    #[error("the angle blocks are singular, so these sensitivities do not determine the angles")]
    SingularAngleBlocks,
    /// No time step has a solution, and these warnings may say why.
    #[error(
        "no time step has a solution: check the units and places of the meters{}",
        String::from_iter(warnings.iter().map(|warning| format!("; {warning}")))
    )]
    #[non_exhaustive]
    ReadingsDoNotFit { warnings: Vec<String> },

    /// A proposed connection is past the nose of the voltage curve.
    #[error("the network cannot carry {kw} kW more at {meter}: its voltage would collapse")]
    #[non_exhaustive]
    VoltageCollapse { meter: String, kw: f64 },
}
