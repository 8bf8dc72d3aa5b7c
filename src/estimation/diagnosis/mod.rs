//! What the residuals of a retrieval have to tell, besides the [faults](crate::readings::faults) that were found before it.
//!
//! [`Totals`] sums the time steps of a retrieval with a feeder. [`model_free`] names what the regression cannot explain,
//! and says how far that widens its sigmas. Both give a [`Diagnosis`], which [`wording`] puts into words.

pub(crate) mod wording;

use crate::exports::{Audit, Reason, Tally};

/// What an X/R rests on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Grounds {
    Stated,
    HeadKvar,
    CustomersKvar,
    VoltageLevel,
}

/// The X/R of a network whose meters hide it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct AssumedRatio {
    pub x_over_r: f64,
    /// The standard deviation of its impedance angle, in radians.
    pub spread: f64,
    pub grounds: Grounds,
}

/// Something that the user should know about the readings or the model. Voltages are per unit.
#[derive(Debug, PartialEq)]
pub(crate) enum Diagnosis {
    /// Each meter with its count, the worst first.
    Outliers(Vec<(String, usize)>),
    PoorSteps {
        failed: usize,
        steps: usize,
    },
    StepsWithoutResult {
        lost: usize,
        steps: usize,
        first: String,
    },

    // With a feeder
    NotInFeeder(Vec<String>),
    /// By their sign alone, with nothing done about it yet.
    LooksReversed(Vec<String>),
    UnbalancedSource,
    Voltmeters(String),
    RegulatorsMoved(Vec<String>),
    /// Each bank with the number of time steps at which it was not as in the script's solution.
    CapacitorsSwitched {
        banks: Vec<(String, usize)>,
        steps: usize,
    },
    ScatterAboutModel {
        times: f64,
    },
    /// The steps are too few to test the feeder, so it is taken to be as wrong as stated.
    Untested {
        steps: usize,
        needed: usize,
        model_error: f64,
    },
    NotCalibrated {
        reason: String,
    },

    // With no model
    /// Its power flows on to other meters.
    NotALoad(String),
    FewSteps {
        steps: usize,
        loads: usize,
    },
    /// Both in degrees, root mean square.
    LostInNoise {
        shift: f64,
        sigma: f64,
    },
    /// With the X/R that was assumed, and what that adds to the sigmas.
    FixedPowerFactor {
        meters: Vec<String>,
        read_no_kvar: bool,
        ratio: AssumedRatio,
        doubt_degrees: f64,
    },
    /// With the root mean square of the source's negative sequence.
    UnbalanceFromHead {
        size: f64,
    },
    RegulatorsRecovered(Vec<String>),
    UnsteadySource {
        unexplained: f64,
    },
    /// The same where no meter can be the head's.
    NoHeadMeter {
        unexplained: f64,
    },
    /// With the spread that this gives a usual meter's volts, and that of its own noise.
    SampledVolts {
        of_sampling: f64,
        own: f64,
    },
    UnloggedRegulator {
        unexplained: f64,
    },
    UnmeteredLoad {
        unexplained: f64,
    },
    /// Though the meters draw all that the head supplies.
    UnexplainedVoltages {
        unexplained: f64,
    },
    /// With the share of the head's supply that no meter reads.
    HeadStandsIn {
        share: f64,
    },
    VoltageScatter {
        times: f64,
    },
    NetworkChanged {
        meters: Vec<String>,
        error: f64,
        /// The first and the last time, where the readings beside them fit.
        dates: [Option<String>; 2],
    },
    /// Within the readings. With the first and the last time of each stretch in another state than the latest.
    Switched {
        states: usize,
        stretches: Vec<[String; 2]>,
    },
    /// The same for new readings, on states that were learned before.
    InOtherState(Vec<[String; 2]>),
    NotInEveryState(Vec<String>),
    /// Meters that read no voltage: those whose place can be told, and those whose place cannot.
    AnglesOfNeighbours(Vec<String>),
    PlaceHiddenByNoise(Vec<String>),
    PlaceLikeNoOther(Vec<String>),
    NoPhaseIsSure {
        steps: usize,
        lacks_kvar: bool,
        lacks_head: bool,
        lacks_meters: bool,
        are_alike: bool,
    },
    /// Each meter with its place in the map, and that of the others in its group.
    MapContradicted(Vec<[String; 3]>),
    LoadsWithoutPower(Vec<String>),
    NotLearned(Vec<String>),

    // With the linear method
    NotCovered(Vec<String>),
    DepartsFromSensitivities {
        departure: f64,
    },
}

/// When outliers are worth a warning.
struct Settings {
    /// A few are let pass in any set, and counted.
    free_outliers: f64,
    /// So is this share of the readings, which does the angles no harm.
    free_share: f64,
    /// In fewer steps than this every outlier matters.
    few_steps: usize,
}

const SETTINGS: Settings = Settings { free_outliers: 3.0, free_share: 5e-4, few_steps: 10 };

/// Counts each meter's outliers over so many steps, and warns where chance cannot explain their number.
pub(crate) fn count_outliers<'a>(
    outliers: impl ExactSizeIterator<Item = (&'a str, &'a [usize])>,
    steps: usize,
    audit: &mut Audit,
) {
    let (readings, mut counts) = (steps * outliers.len(), Vec::new());
    for (name, steps) in outliers.filter(|(_, steps)| !steps.is_empty()) {
        counts.push((name.to_owned(), steps.len()));
        audit.leave_out(name, steps.iter().copied(), Reason::Outlier);
    }
    let all: usize = counts.iter().map(|(_, count)| count).sum();
    audit.count(Tally::Outliers, all);

    let many = all as f64 > SETTINGS.free_outliers + SETTINGS.free_share * readings as f64;
    if many || (all > 0 && steps < SETTINGS.few_steps) {
        counts.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
        Diagnosis::Outliers(counts).record(audit);
    }
}

/// Records a diagnosis about some meters, unless there is none.
pub(crate) fn record_if_any(diagnosis: fn(Vec<String>) -> Diagnosis, names: Vec<String>, audit: &mut Audit) {
    if !names.is_empty() {
        diagnosis(names).record(audit);
    }
}
