//! The levels at which fuses, reclosers and relays open. They change no solution, but one beyond them is in doubt.

use std::f64::consts::TAU;

use compact_str::CompactString;

use crate::base::error::Span;
use crate::base::linalg::{C, abs};

/// Where it measures.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Watched {
    /// A branch, and one of its terminals.
    Terminal(usize, usize),
    Device(usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Measure {
    PhaseAmps,
    GroundAmps,
    HighestVolts,
    LowestVolts,
    ReverseKilowatts,
    NegativeAmps,
    NegativeVolts,
}

#[derive(Clone, Debug)]
pub(crate) struct Pickup {
    /// `class.name`, and where the script defines it.
    pub name: CompactString,
    pub span: Span,
    pub watched: Watched,
    pub measure: Measure,
    pub limit: f64,
}

fn negative_sequence(phasors: impl ExactSizeIterator<Item = C>) -> f64 {
    let is_three_phase = phasors.len() == 3;
    let turned = phasors.zip([0.0, -TAU / 3.0, TAU / 3.0]).map(|(phasor, angle)| phasor * C::cis(angle));
    if is_three_phase { abs(turned.sum()) / 3.0 } else { 0.0 }
}

impl Measure {
    /// Its value, from the voltage and the inward current of each phase.
    pub fn of(self, phases: &[(C, C)]) -> f64 {
        let (voltages, currents) = (phases.iter().map(|phase| phase.0), phases.iter().map(|phase| phase.1));
        match self {
            Self::PhaseAmps => currents.map(abs).fold(0.0, f64::max),
            Self::GroundAmps => abs(currents.sum()),
            Self::HighestVolts => voltages.map(abs).fold(0.0, f64::max),
            Self::LowestVolts => voltages.map(abs).fold(f64::MAX, f64::min),
            Self::ReverseKilowatts => -phases.iter().map(|(u, i)| (u * i.conj()).re).sum::<f64>() / 1e3,
            Self::NegativeAmps => negative_sequence(currents),
            Self::NegativeVolts => negative_sequence(voltages),
        }
    }

    /// Its unit, and the words that follow a value of it.
    pub fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::PhaseAmps => ("A", "in a phase"),
            Self::GroundAmps => ("A", "to ground"),
            Self::HighestVolts | Self::LowestVolts => ("V", "on a phase"),
            Self::ReverseKilowatts => ("kW", "in reverse"),
            Self::NegativeAmps => ("A", "of negative sequence"),
            Self::NegativeVolts => ("V", "of negative sequence"),
        }
    }
}

impl Pickup {
    pub fn is_passed_by(&self, value: f64) -> bool {
        if self.measure == Measure::LowestVolts { value < self.limit } else { value > self.limit }
    }
}
