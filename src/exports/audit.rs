//! What was dropped, filled in or corrected on the way to a result, and what is wrong with the data.

use std::collections::BTreeMap;
use std::fmt;

use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

use super::{ColumnUse, LeftOut};
use crate::base::error::{Diagnostic, Remedy};

/// More notes than this would not be read.
const MOST_REMARKS: usize = 100;

/// Something that is counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Tally {
    /// Titles, repeated headers and footers.
    SkippedRows,
    /// Values that were given twice alike.
    Duplicates,
    /// Values that were given twice and differ; both are dropped.
    Conflicts,
    /// Time steps in the second pass of an hour that the clocks repeat.
    RepeatedHour,
    /// Time stamps that were moved to the nearest step.
    SnappedTimes,
    /// Values that the files lack.
    Missing,
    /// Voltages near zero, which are left out.
    Outages,
    /// Values that only repeat an earlier one, which are left out.
    Held,
    /// Values that contradict the rest, which are left out.
    Outliers,
    /// Powers that were filled in, with a wide uncertainty.
    Filled,
    /// Loads and generators with no meter, taken from the script as wide priors.
    UnmeteredDevices,
    /// Time steps whose taps were estimated.
    EstimatedTaps,
    /// Time steps whose residuals fail the chi-square test; their sigmas are widened.
    PoorSteps,
    /// Time steps with no result.
    SkippedSteps,
    /// Values that the files mark as estimated, substituted or invalid, which are left out.
    Flagged,
    /// Numbers such as -9999 that stand for a missing value.
    Sentinels,
    /// Times that a register passed its last digit.
    Rollovers,
    /// Reads of a register that dip, or follow a reset or an exchange. Their energy is left out.
    RegisterBreaks,
    /// Values in rows of a channel that is not used.
    UnusedValues,
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::SkippedRows => "title, header or footer rows skipped",
            Self::Duplicates => "duplicate values dropped",
            Self::Conflicts => "conflicting values dropped",
            Self::RepeatedHour => "steps in a repeated hour",
            Self::SnappedTimes => "time stamps moved to the nearest step",
            Self::Missing => "values missing",
            Self::Outages => "outage voltages left out",
            Self::Held => "held values left out",
            Self::Outliers => "outliers left out",
            Self::Filled => "powers filled in",
            Self::UnmeteredDevices => "unmetered loads and generators taken from the script",
            Self::EstimatedTaps => "steps with estimated taps",
            Self::PoorSteps => "steps that fail the chi-square test",
            Self::SkippedSteps => "steps without a result",
            Self::Flagged => "estimated or invalid values left out",
            Self::Sentinels => "markers of a missing value left out",
            Self::Rollovers => "register rollovers",
            Self::RegisterBreaks => "register reads left out at a dip, a reset or an exchange",
            Self::UnusedValues => "values of other channels not used",
        })
    }
}

/// The likely cause of a [`Finding`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Cause {
    /// A meter gives nothing usable.
    Dead,
    /// A meter's powers have the wrong sign.
    Reversed,
    /// A meter's powers are in another unit than the other meters'.
    Unit,
    /// A meter's powers or voltages are off by a factor.
    Multiplier,
    /// A meter is on another phase than its label or the model says.
    WrongPhase,
    /// A tap or a switched capacitor is not where the model has it, or moves with no log.
    Tap,
    /// A meter's clock is whole steps off.
    Clock,
    /// Single readings contradict the rest or each other.
    BadReadings,
    /// The readings fit worse than their stated noise allows.
    Misfit,
    /// kvar is a fixed multiple of kW.
    FixedPowerFactor,
    /// Load without a meter moves the voltages.
    UnmeteredLoad,
    /// The source voltage moves, and no head meter reads it.
    UnsteadySource,
    /// There are barely enough time steps for the number of meters.
    FewReadings,
    /// The readings no longer fit the learned network.
    NetworkChanged,
    /// Some time steps have no result.
    Unsolved,
    /// A file, a column or a flag that may matter is not understood, or not used.
    Unread,
    /// A meter is not in the map or the learned network, and is skipped.
    NewMeter,
    /// A switch or a capacitor is not as the model has it, for some or all of the time.
    Switch,
    /// A customer is on another service transformer than the model has.
    Connection,
}

/// Something wrong with the data. `Display` renders it as a warning.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Finding {
    /// The kind of fault.
    pub cause: Cause,
    /// The meters at fault; empty if it is about the whole set.
    pub meters: Vec<String>,
    /// What was seen, and what was done about it.
    pub message: String,
    /// What the user can do.
    pub help: String,
    /// The option that settles it, if there is one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub remedy: Option<Remedy>,
    /// The first and the last time of the seasons that it is about, with which the message then starts.
    #[serde(skip)]
    pub(crate) dates: Option<[String; 2]>,
}

fn in_words([first, last]: &[String; 2]) -> String {
    format!("between {first} and {last}: ")
}

impl Finding {
    fn undated_message(&self) -> &str {
        let start = self.dates.as_ref().map_or(0, |dates| in_words(dates).len());
        self.message.get(start..).unwrap_or_default()
    }

    pub(crate) fn set_dates(&mut self, dates: [String; 2]) {
        self.message = in_words(&dates) + self.undated_message();
        self.dates = Some(dates);
    }

    pub(crate) fn remedied_by(&mut self, remedy: Remedy) {
        self.remedy = Some(remedy);
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Diagnostic::warning(&self.message).advise(&self.help).fmt(f)
    }
}

/// An account of everything that was done to the readings.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Audit {
    /// Every count that is not zero.
    pub counts: BTreeMap<Tally, usize>,
    /// How the input was understood, where that is worth a look.
    pub notes: Vec<String>,
    /// What is wrong. Sound data has none.
    pub findings: Vec<Finding>,
    /// How each column was understood, for an [`Inspection`](crate::Inspection).
    #[serde(skip)]
    pub(crate) columns: Vec<ColumnUse>,
    /// By the time steps of the readings, for a report.
    #[serde(skip)]
    pub(crate) left_out: Vec<LeftOut>,
}

impl Audit {
    pub(crate) fn count(&mut self, tally: Tally, more: usize) {
        if more > 0 {
            *self.counts.entry(tally).or_default() += more;
        }
    }

    pub(crate) fn note(&mut self, note: String) {
        if self.notes.len() < MOST_REMARKS && !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    pub(crate) fn find(
        &mut self,
        cause: Cause,
        meters: Vec<String>,
        message: String,
        help: &str,
    ) -> &mut Finding {
        self.findings.push_mut(Finding {
            cause,
            meters,
            message,
            help: help.into(),
            remedy: None,
            dates: None,
        })
    }

    /// Warns of something in the files as a whole, unless that has been said. Many files may share a fault.
    pub(super) fn warn_once(&mut self, cause: Cause, message: String, help: &str, remedy: Option<Remedy>) {
        if self.findings.len() < MOST_REMARKS && self.findings.iter().all(|known| known.message != message) {
            self.find(cause, Vec::new(), message, help).remedy = remedy;
        }
    }

    /// The meters that are named for a cause, each once.
    pub fn named(&self, cause: Cause) -> Vec<&str> {
        let found = self.findings.iter().filter(|finding| finding.cause == cause);
        let mut seen = FxHashSet::default();
        found
            .flat_map(|finding| &finding.meters)
            .map(String::as_str)
            .filter(|&name| seen.insert(name))
            .collect()
    }

    /// Adds the audit of a later window of the same readings; a finding that repeats is kept once.
    pub fn merge(&mut self, later: Self) {
        self.merge_unless(later, |known, finding| {
            (known.cause, &known.meters, known.undated_message())
                == (finding.cause, &finding.meters, finding.undated_message())
        });
    }

    /// The same, and keeps only the first finding of one cause at the same meters, whatever the figures in the others.
    pub(crate) fn merge_alike(&mut self, other: Self) {
        self.merge_unless(other, |known, finding| {
            let is_about_same = known.cause != Cause::Unread || known.message == finding.message;
            known.cause == finding.cause && known.meters == finding.meters && is_about_same
        });
    }

    fn merge_unless(&mut self, other: Self, is_same: impl Fn(&Finding, &Finding) -> bool) {
        for (tally, count) in other.counts {
            let known = if tally == Tally::UnmeteredDevices { self.counts.get(&tally) } else { None };
            self.count(tally, count.saturating_sub(known.copied().unwrap_or(0)));
        }
        other.notes.into_iter().for_each(|note| self.note(note));

        let earlier = self.findings.len();
        for finding in other.findings {
            let Some(known) = self.findings[..earlier].iter_mut().find(|known| is_same(known, &finding))
            else {
                self.findings.push(finding);
                continue;
            };
            if let Some(([first, _], [_, last])) = known.dates.clone().zip(finding.dates) {
                known.set_dates([first, last]);
            }
        }
    }
}
