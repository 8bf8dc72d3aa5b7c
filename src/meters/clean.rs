//! What can be mended with no model: dead meters, outages, held values and clocks.

use super::{Cause, Meter, Readings, Tally, clocks};
use crate::error::some_of;
use crate::linalg::{median, quantile};

/// A run of equal values counts as held if chance would give it less often than this.
const CHANCE: f64 = 1e-5;

/// The chance that a series repeats a value by rounding alone; 1 if it never moves.
fn chance_of_repeat(series: &[f64]) -> f64 {
    let changes = || series.windows(2).map(|pair| (pair[1] - pair[0]).abs()).filter(|&change| change > 0.0);
    (0.4 * changes().fold(f64::INFINITY, f64::min) / median(changes())).min(1.0)
}

/// Blanks the repeats in each run over which none of these series moves; gives how many values that is.
fn drop_held(mut group: Vec<&mut Vec<f64>>) -> usize {
    group.retain(|series| !series.is_empty());
    let Some(steps) = group.first().map(|series| series.len()) else { return 0 };
    let repeats = |t: &usize| {
        group.iter().all(|series| series[*t] == series[t - 1]) && group.iter().any(|series| series[*t] != 0.0)
    };
    let repeated: Vec<usize> = (1..steps).filter(repeats).collect();
    let runs = || repeated.chunk_by(|a, b| a + 1 == *b).filter(|run| run.len() > 1 || group.len() > 1);
    if runs().next().is_none() {
        return 0;
    }
    // A load that sits at one of a few levels repeats them without being held.
    let chance: f64 = group.iter().map(|series| chance_of_repeat(series)).product();
    let held: Vec<usize> =
        runs().filter(|run| chance.powi(run.len().min(1000) as i32) < CHANCE).flatten().copied().collect();
    group.iter_mut().for_each(|series| held.iter().for_each(|&t| series[t] = f64::NAN));
    held.len() * group.len()
}

fn drop_outages(meter: &mut Meter) -> usize {
    let (lowest, highest) =
        meter.volts.iter().fold((f64::INFINITY, 0.0), |(low, high), &v| (v.min(low), v.max(high)));
    if lowest > 0.5 * highest {
        return 0;
    }
    // A neutral swings widely in sound readings, and stays within a few volts.
    let usual = quantile(meter.volts.iter().copied(), 0.9);
    let floor = if usual > 50.0 { 0.3 * usual } else { 0.0 };
    meter.volts.iter_mut().filter(|volts| **volts <= floor).map(|volts| *volts = f64::NAN).count()
}

/// Whether a meter gives no voltage and no power, or never moves while others do.
fn is_dead(parts: &[Meter], others_move: bool) -> bool {
    let silent = parts.iter().flat_map(Meter::series).flatten().all(|&x| x.is_nan() || x == 0.0);
    let draws = parts.iter().flat_map(|part| &part.kw).any(|x| x.abs() > 0.0);
    silent
        || (others_move
            && draws
            && parts.iter().any(|part| !part.volts.is_empty())
            && !parts.iter().any(moves))
}

fn moves(meter: &Meter) -> bool {
    meter.series().any(|series| {
        series
            .iter()
            .find(|x| !x.is_nan())
            .is_some_and(|first| series.iter().any(|x| (x - first).abs() > 0.0))
    })
}

impl Readings {
    /// A copy with what is plainly unusable blanked and the clocks aligned, and with that in its audit.
    /// A dead meter keeps its place, with no series.
    pub(crate) fn cleaned(&self) -> Self {
        let (mut clean, mut dead) = (self.clone(), Vec::new());
        let others_move = self.steps() >= 20 && self.meters.iter().any(moves);
        for parts in clean.meters.chunk_by_mut(|a, b| a.id == b.id) {
            clean.audit.count(Tally::Outages, parts.iter_mut().map(drop_outages).sum());
            if is_dead(parts, others_move) {
                dead.push(parts[0].id.clone());
                parts.iter_mut().for_each(|part| (part.volts, part.kw, part.kvar) = Default::default());
            }
            clean.audit.count(Tally::Held, drop_held(parts.iter_mut().map(|part| &mut part.volts).collect()));
            clean.audit.count(
                Tally::Held,
                drop_held(parts.iter_mut().flat_map(|part| [&mut part.kw, &mut part.kvar]).collect()),
            );
            let all = parts.iter_mut().flat_map(|part| [&mut part.volts, &mut part.kw, &mut part.kvar]);
            all.filter(|series| series.iter().all(|x| x.is_nan())).for_each(Vec::clear);
        }
        if !dead.is_empty() {
            let message = format!(
                "dead meters, with no readings or one that never changes: {}; they are left out",
                some_of(&dead)
            );
            clean.audit.find(Cause::Dead, dead, message, "their loads count as unmetered");
        }
        clocks::realign(&mut clean);
        clean
    }
}
