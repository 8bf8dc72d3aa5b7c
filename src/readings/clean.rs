//! What can be mended with no model: dead meters, outages, held values and clocks.

use super::clocks;
use crate::base::error::some_of;
use crate::base::linalg::factor_on_one_thread;
use crate::base::linalg::mean;
use crate::base::linalg::{median, quantile};
use crate::exports::bulk::{self, Runs};
use crate::exports::{Audit, Cause, Meter, Readings, Reason, Tally, Timeline, whole_meters_mut};

/// A meter that usually reads fewer volts is on a neutral, which swings widely in sound readings.
/// It is the top of the extra-low voltage range.
pub(crate) const HIGHEST_NEUTRAL_VOLTS: f64 = 50.0;

/// A voltage under this share of the usual one is an outage. No supply in service sags so far.
pub(crate) const OUTAGE_SHARE: f64 = 0.3;

/// The quantile that is a meter's usual voltage. It is high, since outages may fill most of a span.
pub(crate) const USUAL_VOLTAGE_QUANTILE: f64 = 0.9;

/// What counts as unusable in a meter's own readings.
struct Settings {
    /// A run of equal values is held if rounding would give it less often than this. A year of quarter hours
    /// then loses less than one sound run.
    held_chance: f64,
    /// The steadiest load, such as a standby or a heater, moves by about this share as it follows its voltage.
    steadiest_load: f64,
    /// A change under this share of a value comes from arithmetic, as when a register is differenced.
    least_change: f64,
    /// In fewer steps than this a sound meter may never change its reading.
    least_steps_to_be_stuck: usize,
}

const SETTINGS: Settings =
    Settings { held_chance: 1e-5, steadiest_load: 0.01, least_change: 1e-7, least_steps_to_be_stuck: 20 };

/// Readings with what is plainly unusable blanked, and with the clocks aligned. Estimators take only these,
/// and only [`Readings::clean`] makes them. A dead meter keeps its place, with no series.
#[derive(Clone, Debug)]
pub(crate) struct CleanReadings {
    timeline: Timeline,
    meters: Vec<Meter>,
}

impl CleanReadings {
    pub fn timeline(&self) -> &Timeline {
        &self.timeline
    }

    pub fn meters(&self) -> &[Meter] {
        &self.meters
    }

    /// For mending a channel, which keeps them clean.
    pub fn meters_mut(&mut self) -> &mut [Meter] {
        &mut self.meters
    }

    /// A copy of only these steps, which ascend.
    pub fn excerpt(&self, steps: &[usize]) -> Self {
        let pick = |series: &[f64]| steps.iter().filter_map(|&t| series.get(t).copied()).collect();
        let meters = self.meters.iter().map(|meter| meter.with_series(pick)).collect();
        Self { timeline: self.timeline.select(steps), meters }
    }

    pub fn times(&self) -> &[String] {
        &self.timeline.texts
    }

    pub fn steps(&self) -> usize {
        self.timeline.texts.len()
    }
}

impl Readings {
    /// The clean readings, and the audit of reading and cleaning them.
    pub(crate) fn clean(&self) -> (CleanReadings, Audit) {
        self.clone().into_clean()
    }

    /// The same with no copy.
    pub(crate) fn into_clean(self) -> (CleanReadings, Audit) {
        factor_on_one_thread();
        let others_move = self.steps() >= SETTINGS.least_steps_to_be_stuck && self.meters.iter().any(moves);
        let Self { timeline, mut meters, mut audit, .. } = self;

        let mut dead = Vec::new();
        for parts in whole_meters_mut(&mut meters) {
            for part in parts.iter_mut() {
                let outages = blank_outages(part);
                audit.count(Tally::Outages, outages.len());
                audit.leave_out(&part.name, outages, Reason::Outage);
            }

            if is_dead(parts, others_move) {
                dead.push(parts[0].id.clone());
                parts.iter_mut().flat_map(Meter::series_mut).for_each(Vec::clear);
            }

            let voltages = parts.iter_mut().map(|part| &mut part.volts).collect();
            let mut held = blank_held(voltages, &[], &mut audit);
            let powers = parts.iter_mut().flat_map(|part| [&mut part.kw, &mut part.kvar]).collect();
            held.extend(blank_held(powers, &held, &mut audit));
            parts.iter().for_each(|part| audit.leave_out(&part.name, held.iter().copied(), Reason::Held));

            let all = parts.iter_mut().flat_map(Meter::series_mut);
            all.filter(|series| series.iter().all(|x| x.is_nan())).for_each(Vec::clear);
        }

        if !dead.is_empty() {
            let message = format!(
                "dead meters, with no readings or one that never changes: {}; they are left out",
                some_of(&dead)
            );
            audit.find(Cause::Dead, dead, message, "their loads count as unmetered");
        }

        bulk::warn_of_held(Runs::Short, timeline.texts.len(), &mut audit);
        clocks::realign(&mut meters, &timeline, &mut audit);
        (CleanReadings { timeline, meters }, audit)
    }
}

/// How finely a series is written, and how much it usually changes.
struct Grain {
    resolution: f64,
    usual_change: f64,
    /// Where it usually changes by its resolution alone: how often a new value is repeated. A hold counts once.
    repeat_share: f64,
}

impl Grain {
    fn of(series: &[f64]) -> Self {
        let change = |pair: &[f64]| {
            Some((pair[1] - pair[0]).abs()).filter(|&change| change > SETTINGS.least_change * pair[0].abs())
        };
        let changes = || series.windows(2).filter_map(change);
        let (resolution, usual_change) = (changes().fold(f64::INFINITY, f64::min), median(changes()));

        let after_changes = series.windows(3).filter(|three| change(three).is_some() && !three[2].is_nan());
        let is_coarse = usual_change < 1.5 * resolution;
        let repeat_share =
            if is_coarse { mean(after_changes.map(|three| f64::from(three[2] == three[1]))) } else { 0.0 };
        Self { resolution, usual_change, repeat_share }
    }

    /// The chance that a value repeats by rounding alone; 1 if the series never moves.
    ///
    /// It is the resolution times the density of the changes at zero, which for a normal one is 0.4 over its spread.
    /// A site may fall idle, and then changes far less than usual.
    fn chance_of_repeat(&self, value: f64) -> f64 {
        let by_density = 0.4 * self.resolution / self.usual_change.min(SETTINGS.steadiest_load * value.abs());

        // A value that rests in the middle of its rounding step stays far longer than one that has just crossed an edge.
        by_density.min(1.0).max(self.repeat_share.sqrt())
    }
}

/// Blanks the repeats in each run over which none of these series moves; gives their steps. `frozen` are the
/// ascending steps at which the meter's other readings are held, so that these are too if they repeat.
fn blank_held(mut group: Vec<&mut Vec<f64>>, frozen: &[usize], audit: &mut Audit) -> Vec<usize> {
    group.retain(|series| !series.is_empty());
    let Some(steps) = group.first().map(|series| series.len()) else { return Vec::new() };

    let repeats = |t: &usize| {
        group.iter().all(|series| series[*t] == series[t - 1]) && group.iter().any(|series| series[*t] != 0.0)
    };
    let repeated: Vec<usize> = (1..steps).filter(repeats).collect();
    let runs = || repeated.chunk_by(|a, b| a + 1 == *b).filter(|run| run.len() > 1 || group.len() > 1);
    if runs().next().is_none() {
        return Vec::new();
    }

    // A load that sits at one of a few levels repeats them without being held.
    let grains: Vec<Grain> = group.iter().map(|series| Grain::of(series)).collect();
    let is_held = |run: &&[usize]| {
        let chances = group.iter().zip(&grains).map(|(series, grain)| grain.chance_of_repeat(series[run[0]]));
        chances.product::<f64>().powf(run.len() as f64) < SETTINGS.held_chance
            || run.iter().all(|t| frozen.binary_search(t).is_ok())
    };
    let held: Vec<usize> = runs().filter(is_held).flatten().copied().collect();
    for series in &mut group {
        held.iter().for_each(|&t| series[t] = f64::NAN);
    }
    audit.count(Tally::Held, held.len() * group.len());
    held
}

/// Blanks the voltages of outages; gives their steps.
fn blank_outages(meter: &mut Meter) -> Vec<usize> {
    let (lowest, highest) =
        meter.volts.iter().fold((f64::INFINITY, 0.0), |(low, high), &v| (v.min(low), v.max(high)));
    if lowest > OUTAGE_SHARE * highest {
        return Vec::new();
    }

    let usual = quantile(meter.volts.iter().copied(), USUAL_VOLTAGE_QUANTILE);
    let floor = if usual > HIGHEST_NEUTRAL_VOLTS { OUTAGE_SHARE * usual } else { 0.0 };
    let outages: Vec<usize> = (0..meter.volts.len()).filter(|&t| meter.volts[t] <= floor).collect();
    outages.iter().for_each(|&t| meter.volts[t] = f64::NAN);
    outages
}

/// Whether a meter gives no voltage and no power, or never moves while others do.
fn is_dead(parts: &[Meter], others_move: bool) -> bool {
    let silent = parts.iter().flat_map(Meter::series).flatten().all(|&x| x.is_nan() || x == 0.0);
    let draws = parts.iter().flat_map(|part| &part.kw).any(|x| x.abs() > 0.0);
    let reads_volts = parts.iter().any(|part| !part.volts.is_empty());
    silent || (others_move && draws && reads_volts && !parts.iter().any(moves))
}

fn moves(meter: &Meter) -> bool {
    meter.series().any(|series| {
        let first = series.iter().find(|x| !x.is_nan());
        first.is_some_and(|first| series.iter().any(|x| (x - first).abs() > 0.0))
    })
}
