//! What each diagnosis says to the user.

use super::Diagnosis;
use crate::error::{Remedy, some_of};
use crate::meters::{Audit, Cause, Finding};
use crate::text::{agreeing, counted};

/// Some names, and then the words that agree with their number.
fn named(names: &[String], one: &str, many: &str) -> String {
    format!("{} {}", some_of(names), agreeing(names.len(), one, many))
}

/// The start of a sentence about such meters.
pub(super) fn with_fixed_power_factor(meters: &[String]) -> String {
    named(meters, "has a fixed power factor", "have a fixed power factor")
}

impl Diagnosis {
    /// Adds it to an audit: as a warning, or as a note if it has no cause to mend.
    pub fn record(self, audit: &mut Audit) {
        let message = self.message();
        match self.advice() {
            Some((cause, help, remedy)) => audit.findings.push(Finding {
                cause,
                meters: self.into_meters(),
                message,
                help: help.into(),
                remedy,
            }),
            None => audit.note(message),
        }
    }

    /// What was seen, and what was done about it.
    fn message(&self) -> String {
        let moves = |unexplained: &f64| {
            let percent = 100.0 * unexplained;
            format!(
                "voltages move by {percent:.3} % that the metered powers do not explain; sigmas are widened"
            )
        };

        match self {
            Self::Outliers(counts) => {
                let all: usize = counts.iter().map(|(_, count)| count).sum();
                let what = agreeing(
                    all,
                    "reading contradicts the rest and is left out",
                    "readings contradict the rest and are left out",
                );
                format!(
                    "{all} {what}: {}",
                    some_of(counts.iter().map(|(name, count)| format!("{name} ({count})")))
                )
            }
            Self::PoorSteps { failed, steps } => format!(
                "{failed} of {} {}",
                counted(*steps, "time step"),
                agreeing(
                    *failed,
                    "fails the chi-square test; its sigmas are widened",
                    "fail the chi-square test; their sigmas are widened"
                )
            ),
            Self::StepsWithoutResult { lost, steps, first } => {
                let what =
                    agreeing(*lost, "time steps has no result,", "time steps have no result, the first");
                format!("{lost} of {steps} {what} at {first}")
            }

            Self::NotInFeeder(meters) => format!(
                "not found in the feeder, so the map must give {} place or `none`: {}",
                agreeing(meters.len(), "its", "their"),
                some_of(meters)
            ),
            Self::LooksReversed(meters) => named(
                meters,
                "reads backwards: a load that exports, or a generator counted positive",
                "read backwards: loads that export, or generators counted positive",
            ),
            Self::UnbalancedSource => {
                "the source is unbalanced, so its negative sequence is estimated at every step".into()
            }
            Self::Voltmeters(found) => found.message(),
            Self::RegulatorsMoved(names) => format!(
                "the taps of {} are not where the script's solution or the log puts them; they are estimated",
                some_of(names)
            ),
            Self::CapacitorsSwitched { banks, steps } => format!(
                "these capacitors are not always switched as in the script's solution, so their state is estimated: {}",
                some_of(banks.iter().map(|(name, count)| format!("{name} ({count} of {steps} steps)")))
            ),
            Self::ScatterAboutModel { times } => format!(
                "the readings scatter about the model {times:.1} times their stated noise; sigmas are widened by that"
            ),
            Self::Untested { steps, needed, model_error } => format!(
                "the impedances are not tested, which takes {needed} time steps and not {steps}; sigmas allow for line \
                 lengths that are {:.0} % off",
                100.0 * model_error
            ),
            Self::NotCalibrated { reason } => {
                format!(
                    "the feeder does not fit the readings, and is used as it is with wider sigmas, since calibration failed: {reason}"
                )
            }

            Self::NotALoad(meter) => {
                format!("the power of {meter} flows on to other meters, so it is not a load")
            }
            Self::FewSteps { steps, loads } => {
                format!("{steps} time steps are few for {}, so the sigmas are wide", counted(*loads, "meter"))
            }
            Self::LostInNoise { shift, sigma } => format!(
                "the readings are too few for how little the load moves the voltages: the angles come out at {shift:.3} degrees, under their sigma of {sigma:.3}"
            ),
            Self::FixedPowerFactor { meters, x_over_r: Some(ratio), .. } => {
                format!("{}; the angles rest on the assumed X/R of {ratio}", with_fixed_power_factor(meters))
            }
            Self::FixedPowerFactor { meters, x_over_r: None, hidden_degrees } => format!(
                "{}, which hides about {hidden_degrees:.2} degrees of the angles; sigmas are widened by that",
                with_fixed_power_factor(meters)
            ),
            Self::RegulatorsRecovered(names) => format!(
                "{}, {}; the steps are recovered from the voltages",
                agreeing(names.len(), "a regulator moves with no log", "regulators move with no log"),
                some_of(names)
            ),
            Self::UnsteadySource { unexplained } => {
                format!("the source does not seem steady: {}", moves(unexplained))
            }
            Self::UnloggedRegulator { unexplained } => {
                format!("a regulator seems to move with no log: {}", moves(unexplained))
            }
            Self::UnmeteredLoad { unexplained } => {
                format!("some load seems to be unmetered: {}", moves(unexplained))
            }
            Self::UnexplainedVoltages { unexplained } => {
                format!("the meters draw what the head supplies, yet {}", moves(unexplained))
            }
            Self::HeadStandsIn { share } => format!(
                "{:.0} % of what the head supplies is unmetered; the head's powers stand in for it, and sigmas are widened",
                100.0 * share
            ),
            Self::VoltageScatter { times } => {
                format!(
                    "the voltages scatter {times:.1} times their stated noise; the sigmas follow the scatter"
                )
            }
            Self::NetworkChanged { meters, error, dates: [from, until] } => format!(
                "the network seems to have changed since it was learned: voltages are off by {:.2} %{}{}{}; sigmas are \
                 widened",
                100.0 * error,
                from.as_ref().map(|time| format!(" from {time}")).unwrap_or_default(),
                until.as_ref().map(|time| format!(" until {time}")).unwrap_or_default(),
                if meters.is_empty() { String::new() } else { format!(", most at {}", some_of(meters)) }
            ),
            Self::LoadsWithoutPower(meters) => named(
                meters,
                "gives no power, so it is taken at its learned mean",
                "give no power, so they are taken at their learned means",
            ),
            Self::NotLearned(meters) => {
                format!("not in the learned network, and so left out: {}", some_of(meters))
            }

            Self::NotCovered(meters) => {
                format!("there is no result for {}, which the sensitivities do not cover", some_of(meters))
            }
            Self::DepartsFromSensitivities { departure } => {
                format!(
                    "the voltages depart from the sensitivities by {:.2} %; sigmas are widened",
                    100.0 * departure
                )
            }
        }
    }

    /// Its cause, what the user can do, and the option for that; none for a note.
    fn advice(&self) -> Option<(Cause, &'static str, Option<Remedy>)> {
        Some(match self {
            Self::Outliers(_) => {
                (Cause::BadReadings, "the residuals give the count for each meter", Some(Remedy::Residuals))
            }
            Self::PoorSteps { .. } => {
                (Cause::Misfit, "look for a switch or a capacitor that moved at those times", None)
            }
            Self::StepsWithoutResult { .. } => {
                (Cause::Unsolved, "their readings are absent, or fit no state of the network", None)
            }

            Self::LooksReversed(_) => (Cause::Reversed, "the drafted map turns the `sign`", None),
            Self::RegulatorsMoved(_) | Self::RegulatorsRecovered(_) | Self::UnloggedRegulator { .. } => {
                (Cause::Tap, "a log of the taps is more exact", Some(Remedy::Taps))
            }
            Self::CapacitorsSwitched { .. } => {
                (Cause::Tap, "nothing needs doing if their controls should have switched them", None)
            }
            Self::ScatterAboutModel { .. } => (
                Cause::Misfit,
                "if the model is at fault, errors may pass the sigmas; if the meters are, state their real noise and bias",
                Some(Remedy::Noise),
            ),
            Self::NotCalibrated { .. } => (Cause::Misfit, "errors may pass the sigmas", None),

            Self::FewSteps { .. } => (Cause::FewReadings, "a week of readings is good", None),
            Self::LostInNoise { .. } => {
                (Cause::FewReadings, "export a longer span, or give the feeder", Some(Remedy::Feeder))
            }
            Self::FixedPowerFactor { x_over_r: Some(_), .. } => {
                (Cause::FixedPowerFactor, "only measured kvar can check that", None)
            }
            Self::FixedPowerFactor { x_over_r: None, .. } => (
                Cause::FixedPowerFactor,
                "export kvar as measured, or assume the network's X/R",
                Some(Remedy::XOverR),
            ),
            Self::UnsteadySource { .. } => (
                Cause::UnsteadySource,
                "name the meters at the head, so that its movement is taken out",
                Some(Remedy::Head),
            ),
            Self::UnmeteredLoad { .. } => (
                Cause::UnmeteredLoad,
                "meter the rest, or export the head's kW and kvar, or give the feeder; a switched capacitor looks the same, as does a regulator whose steps the noise hides",
                None,
            ),
            Self::UnexplainedVoltages { .. } => {
                (Cause::Misfit, "look for a capacitor, a switch or a regulator that moves", None)
            }
            Self::HeadStandsIn { .. } => (
                Cause::UnmeteredLoad,
                "the angles are more exact with the rest metered, or with the feeder",
                None,
            ),
            Self::VoltageScatter { .. } => (Cause::Misfit, "state the real noise", Some(Remedy::Noise)),
            Self::NotLearned(_) => {
                (Cause::NewMeter, "learn the network again from readings that have them", None)
            }
            Self::NetworkChanged { .. } => {
                (Cause::NetworkChanged, "learn it again from readings taken since the change", None)
            }
            Self::DepartsFromSensitivities { .. } => (
                Cause::Misfit,
                "look for unmetered load, moving taps, a wrong model, or a source whose meters are not named",
                Some(Remedy::Head),
            ),

            Self::NotInFeeder(_)
            | Self::UnbalancedSource
            | Self::Voltmeters(_)
            | Self::Untested { .. }
            | Self::NotALoad(_)
            | Self::LoadsWithoutPower(_)
            | Self::NotCovered(_) => return None,
        })
    }

    /// The meters at fault.
    fn into_meters(self) -> Vec<String> {
        match self {
            Self::Outliers(counts) => counts.into_iter().map(|(name, _)| name).collect(),
            Self::LooksReversed(meters)
            | Self::NotLearned(meters)
            | Self::FixedPowerFactor { meters, .. }
            | Self::NetworkChanged { meters, .. } => meters,
            _ => Vec::new(),
        }
    }
}
