//! The settings of regulator, capacitor and switch controls. Delays are seconds, and only order the actions.

use compact_str::CompactString;

use super::Nodes;
use crate::linalg::C;

#[derive(Clone, Debug)]
pub(crate) enum Control {
    Regulator(Regulator),
    Capacitor(CapacitorControl),
    Switch(SwitchAction),
}

impl Control {
    /// The branch that it acts on.
    pub fn branch(&self) -> usize {
        match self {
            Self::Regulator(Regulator { branch, .. })
            | Self::Capacitor(CapacitorControl { branch, .. })
            | Self::Switch(SwitchAction { branch, .. }) => *branch,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum PhaseChoice {
    One(usize),
    Min,
    Max,
    Mean,
}

/// A regulator's aim in one direction of power flow, in volts on its potential transformer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Regulation {
    pub volts: f64,
    pub band: f64,
    /// The line-drop compensator's volts at rated current, as a phasor or else as a magnitude.
    pub drop: C,
    pub drop_magnitude: f64,
}

#[derive(Clone, Debug)]
pub(crate) struct Regulator {
    pub name: CompactString,
    pub branch: usize,
    pub winding: usize,
    pub tap_winding: usize,
    pub forward: Regulation,
    pub reverse: Regulation,
    pub pt_ratio: f64,
    pub ct_amps: f64,
    pub phase: PhaseChoice,
    /// The node that it watches in place of its own winding, with that node's PT ratio.
    pub remote: Option<(super::Port, f64)>,
    /// The highest volts allowed at its own winding; zero for no limit.
    pub limit: f64,
    pub max_steps: f64,
    pub delay: f64,
    pub tap_delay: f64,
    pub inverse_time: bool,
    pub reversible: bool,
    /// Under reverse power it keeps facing forward, with the reverse settings.
    pub cogeneration: bool,
    pub reverse_to_neutral: bool,
    pub reverse_watts: f64,
    pub reverse_delay: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum CapacitorRule {
    Current,
    Voltage,
    Kvar,
    /// By the hour of the day.
    Time(f64),
    /// Settings run from 0 (lagging) through 1 to 2 (leading).
    PowerFactor,
}

#[derive(Clone, Debug)]
pub(crate) struct CapacitorControl {
    pub name: CompactString,
    pub branch: usize,
    /// The branch and terminal that it measures at.
    pub watched: (usize, usize),
    pub rule: CapacitorRule,
    pub on: f64,
    pub off: f64,
    pub pt_ratio: f64,
    pub ct_ratio: f64,
    pub pt_phase: PhaseChoice,
    pub ct_phase: PhaseChoice,
    pub delta: bool,
    /// Volts that force it in and out, and the nodes to read them on if not the watched ones.
    pub voltage_limits: Option<(f64, f64, Option<Nodes>)>,
    pub on_delay: f64,
    pub off_delay: f64,
    pub dead_time: f64,
    pub rated_kvar: f64,
    /// The share of `rated_kvar` that must flow before a power-factor rule closes it.
    pub least_share: f64,
}

/// An order to open or close a terminal.
#[derive(Clone, Debug)]
pub(crate) struct SwitchAction {
    pub branch: usize,
    pub terminal: usize,
    pub open: bool,
    pub delay: f64,
}
