//! Retrieved angles, and how well the readings fit.

use std::ops::Range;

use rustc_hash::FxHashMap;
use serde::Serialize;

use super::Calibration;
use crate::base::error::Undetermined;
use crate::base::error::{Error, Result};
use crate::base::frame::Column;
use crate::base::linalg::{finite, mean, wrapped};
use crate::estimation::PortEstimate;
use crate::estimation::diagnosis::Diagnosis;
use crate::exports::{Audit, Tally, TapSeries, Timeline};
use crate::readings::CleanReadings;
use crate::readings::faults::ModelFinding;

/// What was retrieved for one meter at one time.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Estimate<'a> {
    /// As written in the readings.
    pub time: &'a str,
    /// As written in the readings; a node that has no meter is `bus.k`.
    pub meter: &'a str,
    /// The magnitude: estimated by least squares with a feeder, and otherwise as read where there is a reading.
    pub volts: f64,
    /// The angle in the feeder's frame. Needs a feeder.
    pub angle_deg: Option<f64>,
    /// The angle's movement from its no-load value, less that of the head's positive-sequence voltage.
    /// Absent where only [`Sensitivities`](crate::Sensitivities) are known.
    pub shift_deg: Option<f64>,
    /// The standard deviation of `angle_deg`, or else of `shift_deg`, or else of `step_deg`.
    pub sigma_deg: f64,
    /// The current drawn, if the meter reads power.
    pub amps: Option<f64>,
    /// That current's angle: in the feeder's frame, or else against the meter's own no-load voltage.
    pub current_angle_deg: Option<f64>,
    /// The angle's change since the time before.
    pub step_deg: Option<f64>,
    /// `volts` over its base. This and `sigma_volts` need a feeder and [`Coverage::AllNodes`](crate::Coverage::AllNodes).
    pub pu: Option<f64>,
    /// The standard deviation of `volts`.
    pub sigma_volts: Option<f64>,
}

/// How well one meter agrees with the rest. Errors are relative to the reading, root mean square over time.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct MeterFit {
    /// Its name.
    pub meter: String,
    /// Its voltage less the fitted one.
    pub voltage_residual: Option<f64>,
    /// Its voltage less what all other readings predict for it. Needs a feeder.
    pub voltage_left_out: Option<f64>,
    /// Its power less the fitted one, relative to its usual apparent power. Needs a feeder.
    pub power_residual: Option<f64>,
    /// How many of its readings were left out as outliers.
    pub outliers: usize,
}

impl MeterFit {
    /// With no model: one for each meter, from the fits of several sets of time steps, each with their number.
    pub(super) fn pooled(sets: impl IntoIterator<Item = (usize, Vec<Self>)>) -> Vec<Self> {
        let mut by_meter: Vec<Vec<(f64, Self)>> = Vec::new();
        let mut places = FxHashMap::default();
        for (steps, fits) in sets {
            for fit in fits {
                let place = *places.entry(fit.meter.clone()).or_insert(by_meter.len());
                by_meter.resize_with(by_meter.len().max(place + 1), Vec::new);
                by_meter[place].push((steps as f64, fit));
            }
        }

        let pooled = |fits: &Vec<(f64, Self)>| {
            let known = || fits.iter().filter_map(|(steps, fit)| Some((*steps, fit.voltage_residual?)));
            let square = mean(known().map(|(steps, residual)| steps * residual * residual))
                / mean(known().map(|own| own.0));
            Self {
                voltage_residual: finite(square.sqrt()),
                outliers: fits.iter().map(|(_, fit)| fit.outliers).sum(),
                ..fits[0].1.clone()
            }
        };
        by_meter.iter().map(pooled).collect()
    }
}

/// The angle of every meter at every time that has a result.
#[derive(Clone, Debug, Default)]
pub struct Angles {
    /// The steps that have a result, and those of the readings.
    pub(crate) timeline: Timeline,
    pub(crate) of_readings: Timeline,
    pub(super) meters: Vec<String>,
    /// Time by time.
    pub(super) values: Vec<PortEstimate>,
    pub(super) is_linear: bool,
    /// With no model: the meters whose place cannot be told, each with the reason.
    pub(super) unplaced: Vec<(String, String)>,
    /// Whether these are of one season among several, or of several. Their tables all have the same columns.
    pub(super) is_seasonal: bool,
    /// Whether shifts count from an unknown origin, so that only their steps mean something.
    pub(super) only_steps: bool,
    /// With a feeder, the node that each meter is on.
    pub(crate) nodes: Vec<Option<usize>>,
    /// Where all nodes are wanted, the base volts of each.
    pub(super) bases: Vec<f64>,
    pub(super) fits: Vec<MeterFit>,
    pub(super) taps: Vec<TapSeries>,
    pub(super) audit: Audit,
    pub(super) findings: Vec<ModelFinding>,
    pub(super) calibration: Option<Box<Calibration>>,
}

/// Warns of the steps that are not among those `solved`, and takes them out of the `taps`. None at all is an error.
pub(crate) fn record_lost_steps(
    readings: &CleanReadings,
    solved: &[usize],
    taps: &mut [TapSeries],
    audit: &mut Audit,
) -> Result<()> {
    if solved.is_empty() {
        let warnings = audit.findings.iter().map(|finding| finding.message.clone()).collect();
        return Err(Error::from(Undetermined::ReadingsDoNotFit { warnings }));
    }

    if let Some(first) = (0..readings.steps()).find(|&t| solved.get(t) != Some(&t)) {
        let (lost, first) = (readings.steps() - solved.len(), readings.times()[first].clone());
        Diagnosis::StepsWithoutResult { lost, steps: readings.steps(), first }.record(audit);
        audit.count(Tally::SkippedSteps, lost);
        taps.iter_mut().for_each(|tap| tap.steps = solved.iter().map(|&t| tap.steps[t]).collect());
    }
    Ok(())
}

/// Takes away the estimates of each meter while it is out of service. They are given time by time over these `steps`.
fn blank_out_of_service(
    readings: &CleanReadings,
    steps: &Range<usize>,
    names: &[String],
    values: &mut [PortEstimate],
) {
    let interrupted = readings.meters().iter().filter(|meter| !meter.out_of_service.is_empty());
    let spans: FxHashMap<&str, _> =
        interrupted.map(|meter| (meter.name.as_str(), &meter.out_of_service)).collect();
    let has_own_part = |name: &str| readings.meters().iter().any(|meter| meter.name == name);

    for (output, name) in names.iter().enumerate() {
        // A meter with one voltage for three phases has a result for each.
        let of_whole = || spans.get(name.rsplit_once('.')?.0).filter(|_| !has_own_part(name));
        for span in spans.get(name.as_str()).or_else(of_whole).into_iter().copied().flatten() {
            for t in span.start.max(steps.start)..span.end.min(steps.end) {
                values[(t - steps.start) * names.len() + output] = PortEstimate::NONE;
            }
        }
    }
}

impl Angles {
    /// From the estimates at some steps of `readings`, with the steps that have a result: all its estimates are finite.
    pub(super) fn of_steps(
        readings: &CleanReadings,
        steps: Range<usize>,
        meters: Vec<String>,
        mut values: Vec<PortEstimate>,
    ) -> (Self, Vec<usize>) {
        let places = |t: usize| (t - steps.start) * meters.len()..(t + 1 - steps.start) * meters.len();
        let has_result =
            |t: &usize| !meters.is_empty() && values[places(*t)].iter().all(PortEstimate::is_finite);
        let solved: Vec<usize> = steps.clone().filter(has_result).collect();

        blank_out_of_service(readings, &steps, &meters, &mut values);
        if solved.len() < steps.len() {
            values = solved.iter().flat_map(|&t| &values[places(t)]).copied().collect();
        }
        let (timeline, of_readings) = (readings.timeline().select(&solved), readings.timeline().clone());
        (Self { timeline, of_readings, meters, values, ..Self::default() }, solved)
    }

    /// Takes away the estimates at some of a feeder's nodes, at an index into its times.
    pub(super) fn blank(&mut self, time: usize, is_chosen: impl Fn(usize) -> bool) {
        let at_time = self.values[time * self.meters.len()..].iter_mut().zip(&self.nodes);
        at_time.filter(|(_, node)| node.is_some_and(&is_chosen)).for_each(|own| *own.0 = PortEstimate::NONE);
    }

    /// From the estimates at every step of `readings`.
    pub(super) fn new(
        readings: &CleanReadings,
        meters: Vec<String>,
        values: Vec<PortEstimate>,
        mut taps: Vec<TapSeries>,
        mut audit: Audit,
    ) -> Result<Self> {
        let (angles, solved) = Self::of_steps(readings, 0..readings.steps(), meters, values);
        record_lost_steps(readings, &solved, &mut taps, &mut audit)?;
        Ok(Self { taps, audit, ..angles })
    }

    /// What is wrong with the meters, and with the feeder's records if there are any. [`Solution::calibrate`](crate::Solution::calibrate)
    /// gives the same list, and the warnings of [`Angles::audit`] put it into words.
    pub fn findings(&self) -> &[ModelFinding] {
        &self.findings
    }

    /// The calibration that was made because the feeder did not fit, if it did not.
    pub fn calibration(&self) -> Option<&Calibration> {
        self.calibration.as_deref()
    }

    /// The times that have a result, ascending, as written.
    pub fn times(&self) -> &[String] {
        &self.timeline.texts
    }

    /// The same as time stamps, or as numbers if the readings have plain steps.
    pub fn time_column(&self) -> Column {
        self.timeline.column()
    }

    /// The meters that have a result.
    pub fn meters(&self) -> &[String] {
        &self.meters
    }

    /// The estimate at an index into [`Angles::times`] and one into [`Angles::meters`]. There is none while that
    /// meter has no supply, is on another feeder, or is not installed.
    #[inline]
    pub fn get(&self, time: usize, meter: usize) -> Option<Estimate<'_>> {
        let (name, count) = (self.meters.get(meter)?, self.meters.len());
        let (text, now) = (self.times().get(time)?, &self.values[time * count + meter]);
        finite(now.sigma)?;
        let step = time.checked_sub(1).map(|before| match &self.values[before * count + meter] {
            before if now.angle.is_nan() => now.shift - before.shift,
            before => wrapped(now.angle - before.angle),
        });

        Some(Estimate {
            time: text,
            meter: name,
            volts: now.volts,
            angle_deg: finite(now.angle),
            shift_deg: finite(now.shift).filter(|_| !self.only_steps),
            sigma_deg: now.sigma,
            amps: finite(now.amps),
            current_angle_deg: finite(now.current_angle).filter(|_| !self.only_steps),
            step_deg: step.and_then(finite),
            pu: self.bases.get(meter).and_then(|base| finite(now.volts / base)),
            sigma_volts: self.bases.get(meter).and(finite(now.sigma_volts)),
        })
    }

    pub(super) fn has_estimate(&self, time: usize, meter: usize) -> bool {
        self.values.get(time * self.meters.len() + meter).is_some_and(|value| value.sigma.is_finite())
    }

    /// Every estimate, time by time.
    pub fn iter(&self) -> impl Iterator<Item = Estimate<'_>> {
        (0..self.times().len())
            .flat_map(move |time| (0..self.meters.len()).filter_map(move |meter| self.get(time, meter)))
    }

    /// How well each meter agrees with the rest. Empty for the linear method.
    pub fn fits(&self) -> &[MeterFit] {
        &self.fits
    }

    /// The taps that moved with no log, in whole steps at each of [`Angles::times`]. With no feeder a regulator
    /// is named by a meter behind it, and its steps count from its usual position.
    pub fn taps(&self) -> &[TapSeries] {
        &self.taps
    }

    /// Everything that was dropped, filled in or corrected, and what is wrong with the data. Read its findings
    /// before you trust the angles.
    pub fn audit(&self) -> &Audit {
        &self.audit
    }
}

impl Serialize for Angles {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        use serde::ser::SerializeStruct;
        let mut fields = serializer.serialize_struct("Angles", 5)?;
        fields.serialize_field("estimates", &self.iter().collect::<Vec<_>>())?;
        fields.serialize_field("fits", &self.fits)?;
        fields.serialize_field("taps", &self.taps)?;
        fields.serialize_field("findings", &self.findings)?;
        fields.serialize_field("audit", &self.audit)?;
        fields.end()
    }
}
