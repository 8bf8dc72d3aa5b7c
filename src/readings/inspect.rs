//! What was understood of a set of readings, and which meters are suspect.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;
use serde::Serialize;

use super::CleanReadings;
use crate::base::error::{Remedy, some_of};
use crate::base::linalg::{finite, mean, median};
use crate::base::text::agreeing;
use crate::exports::bulk::{self, Runs};
use crate::exports::times::time::Epoch;
use crate::exports::titles::measure::Quantity;
use crate::exports::{Audit, Cause, ColumnUse, Meter, Phase, Readings, WholeMeter, whole_meters};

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
    /// The further sign that a map should give its kvar.
    #[serde(skip_serializing_if = "is_one")]
    pub kvar_sign: f64,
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
    /// The map's standard deviation of the error that the feeder's model gives its angle, in degrees.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub model_sigma_deg: Option<f64>,
}

fn is_one(factor: &f64) -> bool {
    *factor == 1.0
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
    /// How each column of the files was understood.
    pub columns: Vec<ColumnUse>,
    /// Counts, assumptions and suspects.
    pub audit: Audit,
}

/// What makes a meter look reversed when no feeder says what it reads.
struct Settings {
    /// It exports at this share of the steps, and this share of its energy. Sunshine comes and goes, so only a
    /// generator or a reversed meter does.
    reversed_share: f64,
}

const SETTINGS: Settings = Settings { reversed_share: 0.9 };

/// The mean of a power over all phases: that of the meter's total, or else the sum of its phases'.
fn mean_total(parts: &[Meter], series: fn(&Meter) -> &Vec<f64>) -> Option<f64> {
    let total = parts.iter().find(|part| part.phase == Phase::Whole && !series(part).is_empty());
    let counted = total.map_or(parts, std::slice::from_ref);
    counted.iter().filter_map(|part| finite(mean(series(part).iter().copied()))).reduce(|a, b| a + b)
}

/// The findings that name each meter, as indices.
fn findings_by_name(audit: &Audit) -> FxHashMap<&str, Vec<usize>> {
    let mut by_name = FxHashMap::<&str, Vec<usize>>::default();
    for (index, finding) in audit.findings.iter().enumerate() {
        finding.meters.iter().for_each(|name| by_name.entry(name).or_default().push(index));
    }
    by_name
}

impl MeterSummary {
    fn new(whole: WholeMeter<'_>, suspected: Vec<Cause>) -> Self {
        let parts = whole.parts;
        let entry = &parts[0].entry;
        let values = parts.iter().flat_map(Meter::series).flatten();
        Self {
            meter: whole.id().into(),
            at: entry.at.clone(),
            voltages: parts.iter().filter(|part| !part.volts.is_empty()).count(),
            volts: finite(median(parts.iter().flat_map(|part| &part.volts).copied())),
            kw: mean_total(parts, |part| &part.kw),
            kvar: mean_total(parts, |part| &part.kvar),
            usable: mean(values.map(|x| f64::from(!x.is_nan()))).max(0.0),
            unit: entry.unit.map(|unit| unit.name(Quantity::Active)).unwrap_or_default(),
            sign: entry.sign,
            kvar_sign: entry.kvar_sign,
            multiplier: entry.multiplier,
            voltage_multiplier: entry.voltage_multiplier,
            voltage_noise: entry.voltage_noise,
            power_noise: entry.power_noise,
            suspected,
            model_sigma_deg: entry.model_sigma_deg,
        }
    }
}

impl Inspection {
    pub(crate) fn new(clean: &CleanReadings, mut audit: Audit) -> Self {
        bulk::warn_of_held(Runs::Long, clean.steps(), &mut audit);
        let by_name = findings_by_name(&audit);
        let summary = |whole: WholeMeter<'_>| {
            let names = whole.parts.iter().map(|part| part.name.as_str()).chain([whole.id()]);
            let about: BTreeSet<usize> =
                names.filter_map(|name| by_name.get(name)).flatten().copied().collect();
            MeterSummary::new(whole, about.into_iter().map(|index| audit.findings[index].cause).collect())
        };

        let timeline = clean.timeline();
        Self {
            first: timeline.texts.first().cloned().unwrap_or_default(),
            last: timeline.texts.last().cloned().unwrap_or_default(),
            steps: clean.steps(),
            step_seconds: finite(timeline.step()).filter(|_| timeline.epoch != Epoch::Steps),
            gaps: timeline.linked().iter().skip(1).filter(|&&linked| !linked).count(),
            meters: whole_meters(clean.meters()).map(summary).collect(),
            columns: audit.columns.clone(),
            audit,
        }
    }
}

fn looks_reversed(meter: &Meter) -> bool {
    let exporting_steps = mean(meter.kw.iter().filter(|kw| !kw.is_nan()).map(|&kw| f64::from(kw < 0.0)));
    meter.entry.sign > 0.0
        && exporting_steps > SETTINGS.reversed_share
        && meter.export_share() > SETTINGS.reversed_share
}

impl Readings {
    /// Describes the readings, and names the meters that look dead, reversed, late or in another unit.
    /// [`Solution::inspect`](crate::Solution::inspect) also matches them to a feeder.
    pub fn inspect(&self) -> Inspection {
        let (clean, mut audit) = self.clean();

        let reversed = clean.meters().iter().filter(|meter| looks_reversed(meter));
        let names: Vec<String> = reversed.map(|meter| meter.name.clone()).collect();
        if !names.is_empty() {
            let message = format!(
                "{} {} nearly all the time: {}",
                some_of(&names),
                agreeing(names.len(), "exports", "export"),
                agreeing(
                    names.len(),
                    "it is reversed, or on a generator",
                    "they are reversed, or on generators"
                )
            );
            let help = "give a reversed meter `sign` -1 in the map; the feeder tells the two apart";
            audit.find(Cause::Reversed, names, message, help).remedied_by(Remedy::Feeder);
        }
        Inspection::new(&clean, audit)
    }
}
