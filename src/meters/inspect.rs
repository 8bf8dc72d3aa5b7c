//! What was understood of a set of readings, and which meters are suspect.

use serde::Serialize;

use super::convert::unit_name;
use super::time::Epoch;
use super::{Audit, Cause, CleanReadings, Meter, Readings, WholeMeter, whole_meters};
use crate::error::{Remedy, some_of};
use crate::linalg::{finite, mean, median};

/// One meter, with all its phases.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct MeterSummary {
    /// Its id, as written.
    pub meter: String,
    /// Its place: from the map, or as matched in a feeder; empty if there is none.
    pub at: String,
    /// How many voltages it gives at a time.
    pub voltages: usize,
    /// The median of those.
    pub volts: Option<f64>,
    /// Mean consumption, all phases together.
    pub kw: Option<f64>,
    /// Mean reactive consumption.
    pub kvar: Option<f64>,
    /// The share of its values that are there and usable.
    pub usable: f64,
    /// The unit of its powers, where the column's title does not give it.
    pub unit: String,
    /// The sign that a map should give its powers.
    pub sign: f64,
    /// The map's factor on its powers.
    pub multiplier: f64,
    /// The map's factor on its voltages.
    pub voltage_multiplier: f64,
    /// The map's relative standard deviation of its voltages.
    pub voltage_noise: Option<f64>,
    /// The map's relative standard deviation of its powers.
    pub power_noise: Option<f64>,
    /// What it is suspected of.
    pub suspected: Vec<Cause>,
}

/// A description of a set of readings.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Inspection {
    /// The first time, as written.
    pub first: String,
    /// The last time.
    pub last: String,
    /// How many times there are.
    pub steps: usize,
    /// The usual seconds between them, unless they are plain step numbers.
    pub step_seconds: Option<f64>,
    /// How often the next time comes later than that.
    pub gaps: usize,
    /// Each meter.
    pub meters: Vec<MeterSummary>,
    /// Counts, assumptions and suspects.
    pub audit: Audit,
}

impl Inspection {
    pub(crate) fn new(clean: &CleanReadings, audit: Audit) -> Self {
        let summary = |WholeMeter { parts, .. }| {
            let (entry, id) = (&parts[0].entry, &parts[0].id);
            let about = |finding: &&super::Finding| {
                finding.meters.iter().any(|name| name == id || parts.iter().any(|part| part.name == *name))
            };
            let suspected: Vec<Cause> =
                audit.findings.iter().filter(about).map(|finding| finding.cause).collect();
            let total = |series: fn(&Meter) -> &Vec<f64>| {
                let whole =
                    parts.iter().find(|part| part.phase.index().is_none() && !series(part).is_empty());
                let each = whole
                    .map_or(parts, std::slice::from_ref)
                    .iter()
                    .filter_map(|part| finite(mean(series(part).iter().copied())));
                each.reduce(|a, b| a + b)
            };
            MeterSummary {
                meter: id.clone(),
                at: entry.at.clone(),
                voltages: parts.iter().filter(|part| !part.volts.is_empty()).count(),
                volts: finite(median(parts.iter().flat_map(|part| &part.volts).copied())),
                kw: total(|part| &part.kw),
                kvar: total(|part| &part.kvar),
                usable: mean(parts.iter().flat_map(Meter::series).flatten().map(|x| f64::from(!x.is_nan())))
                    .max(0.0),
                unit: entry.unit.map(unit_name).unwrap_or_default(),
                sign: entry.sign,
                multiplier: entry.multiplier,
                voltage_multiplier: entry.voltage_multiplier,
                voltage_noise: entry.voltage_noise,
                power_noise: entry.power_noise,
                suspected,
            }
        };
        let timeline = clean.timeline();
        Self {
            first: timeline.texts.first().cloned().unwrap_or_default(),
            last: timeline.texts.last().cloned().unwrap_or_default(),
            steps: clean.steps(),
            step_seconds: finite(timeline.step()).filter(|_| timeline.epoch != Epoch::Steps),
            gaps: timeline.linked().iter().skip(1).filter(|&&linked| !linked).count(),
            meters: whole_meters(clean.meters()).map(summary).collect(),
            audit,
        }
    }
}

impl Readings {
    /// Describes the readings, and names the meters that look dead, reversed, late or in another unit.
    /// [`Solution::inspect`](crate::Solution::inspect) also matches them to a feeder.
    pub fn inspect(&self) -> Inspection {
        let (clean, mut audit) = self.clean();
        // Sunshine comes and goes, so only a generator or a reversed meter exports nearly all the time.
        let exports = |meter: &&Meter| {
            meter.entry.sign > 0.0
                && mean(meter.kw.iter().filter(|kw| !kw.is_nan()).map(|&kw| f64::from(kw < 0.0))) > 0.9
        };
        let names: Vec<String> = clean
            .meters()
            .iter()
            .filter(exports)
            .filter(|meter| meter.export_share() > 0.9)
            .map(|meter| meter.name.clone())
            .collect();
        if !names.is_empty() {
            let message = format!(
                "{} export nearly all the time: they are reversed, or on generators",
                some_of(&names)
            );
            audit
                .find(
                    Cause::Reversed,
                    names,
                    message,
                    "give a reversed meter `sign` -1 in the map; the feeder tells the two apart",
                )
                .remedied_by(Remedy::Feeder);
        }
        Inspection::new(&clean, audit)
    }
}
