//! What each diagnosis says to the user.

use super::Diagnosis;
use crate::base::error::{Remedy, some_of};
use crate::base::text::{agreeing, counted};
use crate::estimation::diagnosis::Grounds;
use crate::exports::{Audit, Cause, Finding};

/// Some names, and then the words that agree with their number.
fn named(names: &[String], one: &str, many: &str) -> String {
    format!("{} {}", some_of(names), agreeing(names.len(), one, many))
}

fn spans(stretches: &[[String; 2]]) -> String {
    some_of(stretches.iter().map(|[from, until]| format!("from {from} until {until}")))
}

/// The start of a sentence about such meters.
pub(crate) fn with_fixed_power_factor(meters: &[String]) -> String {
    named(meters, "has a fixed power factor", "have a fixed power factor")
}

impl Diagnosis {
    /// Adds it to an audit: as a warning, or as a note if it has no cause to mend.
    pub fn record(self, audit: &mut Audit) {
        let message = self.message();
        match self.advice() {
            Some((cause, help, remedy)) => audit.findings.push(Finding {
                dates: None,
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
            Self::Voltmeters(found) => found.clone(),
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
            Self::FixedPowerFactor { meters, read_no_kvar, ratio, doubt_degrees } => {
                let seen = match read_no_kvar {
                    true => named(meters, "reads no kvar", "read no kvar"),
                    false => with_fixed_power_factor(meters),
                };
                let x_over_r = ratio.x_over_r;
                let assumed = match ratio.grounds {
                    Grounds::Stated => format!("the assumed X/R of {x_over_r}"),
                    Grounds::HeadKvar => format!("an X/R of {x_over_r:.1}, from the head's kvar"),
                    Grounds::CustomersKvar => {
                        format!("an X/R of {x_over_r:.1}, from the meters that read kvar")
                    }
                    Grounds::VoltageLevel => format!("an X/R of {x_over_r:.1}, as is usual at their voltage"),
                };
                format!(
                    "{seen}; the angles rest on {assumed}, and sigmas are widened by {doubt_degrees:.2} degrees"
                )
            }
            Self::UnbalanceFromHead { size } => format!(
                "the source is unbalanced by {:.2} %, so its negative sequence is taken from the head's three voltages at every step",
                100.0 * size
            ),
            Self::RegulatorsRecovered(names) => format!(
                "{}, {}; the steps are recovered from the voltages",
                agreeing(names.len(), "a regulator moves with no log", "regulators move with no log"),
                some_of(names)
            ),
            Self::UnsteadySource { unexplained } => {
                format!("the source does not seem steady: {}", moves(unexplained))
            }
            Self::NoHeadMeter { unexplained } => format!(
                "no meter is at the head, so the {:.2} % by which all voltages move together is put down to the source; \
                 the angles are more exact with one",
                100.0 * unexplained
            ),
            Self::SampledVolts { of_sampling, own } => format!(
                "the volts seem to be samples beside mean powers: they stray from their interval's mean by {:.2} %, and \
                 by {:.2} % of their own noise; each angle is its interval's mean",
                100.0 * of_sampling,
                100.0 * own
            ),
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
            Self::Switched { states, stretches } => format!(
                "the feeder seems to have been switched: the voltages show another network {}; each of its {states} states \
                 is learned by itself",
                spans(stretches)
            ),
            Self::InOtherState(stretches) => {
                format!("the readings fit another of the learned states than the latest {}", spans(stretches))
            }
            Self::NotInEveryState(meters) => named(
                meters,
                "has too few readings in one state of the switches, and no angle there",
                "have too few readings in one state of the switches, and no angle there",
            ),
            Self::AnglesOfNeighbours(meters) => format!(
                "{} the volts and the angle of the meter whose load acts most like its own, with a wider sigma",
                named(meters, "reads no voltage, and takes", "read no voltage, and each takes")
            ),
            Self::PlaceHiddenByNoise(meters) => format!(
                "{}: the load moves the other voltages too little to show where it is",
                named(meters, "reads no voltage, and has no angle", "read no voltage, and have no angle")
            ),
            Self::PlaceLikeNoOther(meters) => format!(
                "{}: no meter that reads one is near enough",
                named(meters, "reads no voltage, and has no angle", "read no voltage, and have no angle")
            ),
            Self::NoPhaseIsSure { steps, lacks_kvar, lacks_head, lacks_meters, are_alike } => {
                let longer = format!("more time steps than {steps}");
                let helps = [
                    (*lacks_kvar, "measured kvar"),
                    (*lacks_head, "the head's voltages"),
                    (*lacks_meters, "the head's kW and kvar on each phase"),
                    (true, &longer),
                    (true, "volts that are finely written means of the interval"),
                ];
                format!(
                    "no meter's phase is sure{}; these would raise the confidence: {}",
                    if *are_alike { ", as is always so if the feeder has only one" } else { "" },
                    Vec::from_iter(helps.iter().filter(|own| own.0).map(|own| own.1)).join(", ")
                )
            }
            Self::MapContradicted(meters) => format!(
                "{} behind another transformer than the map says: {}",
                agreeing(meters.len(), "this meter seems to be", "these meters seem to be"),
                some_of(
                    meters
                        .iter()
                        .map(|[meter, recorded, found]| format!("{meter} ({found}, not {recorded})"))
                )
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
            Self::RegulatorsRecovered(_) => (
                Cause::Tap,
                "a log of the taps is more exact; a single step that comes and goes may also be a capacitor",
                Some(Remedy::Taps),
            ),
            Self::RegulatorsMoved(_) | Self::UnloggedRegulator { .. } => {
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
            Self::FixedPowerFactor { ratio, .. } if ratio.grounds != Grounds::VoltageLevel => {
                (Cause::FixedPowerFactor, "only measured kvar can check that", None)
            }
            Self::FixedPowerFactor { .. } => (
                Cause::FixedPowerFactor,
                "export kvar as measured, if only the head's, or assume the network's X/R",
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
            Self::PlaceHiddenByNoise(_) | Self::PlaceLikeNoOther(_) => (
                Cause::Unsolved,
                "export the volts of these meters or of their neighbours, or give the feeder",
                Some(Remedy::Feeder),
            ),
            Self::MapContradicted(_) => {
                (Cause::Connection, "the connections list each with the place that was found", None)
            }
            Self::Switched { .. } => (
                Cause::NetworkChanged,
                "compare the dates with the switching log; a shift counts from no load in its own state",
                None,
            ),
            Self::DepartsFromSensitivities { .. } => (
                Cause::Misfit,
                "look for unmetered load, moving taps, a wrong model, or a source whose meters are not named",
                Some(Remedy::Head),
            ),

            Self::NotInFeeder(_)
            | Self::UnbalancedSource
            | Self::UnbalanceFromHead { .. }
            | Self::Voltmeters(_)
            | Self::Untested { .. }
            | Self::NotALoad(_)
            | Self::InOtherState(_)
            | Self::NoHeadMeter { .. }
            | Self::SampledVolts { .. }
            | Self::AnglesOfNeighbours(_)
            | Self::NoPhaseIsSure { .. }
            | Self::NotInEveryState(_)
            | Self::LoadsWithoutPower(_)
            | Self::NotCovered(_) => return None,
        })
    }

    /// The meters at fault.
    fn into_meters(self) -> Vec<String> {
        match self {
            Self::Outliers(counts) => counts.into_iter().map(|(name, _)| name).collect(),
            Self::MapContradicted(meters) => meters.into_iter().map(|[meter, ..]| meter).collect(),
            Self::LooksReversed(meters)
            | Self::PlaceHiddenByNoise(meters)
            | Self::PlaceLikeNoOther(meters)
            | Self::NotLearned(meters)
            | Self::FixedPowerFactor { meters, .. }
            | Self::NetworkChanged { meters, .. } => meters,
            _ => Vec::new(),
        }
    }
}
