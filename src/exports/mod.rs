//! Meter readings: read from files as they were saved, checked and mended.
//!
//! `read` holds the path from files to [`Readings`], and names each stage in its order.

mod audit;
pub(crate) mod bulk;
mod cells;
mod columns;
mod fault;
mod formats;
mod left_out;
mod map;
mod matrix_file;
mod options;
mod parts;
mod read;
mod series;
mod table;
mod taps;
pub(crate) mod times;
pub(crate) mod titles;

pub use audit::{Audit, Cause, Finding, Tally};
pub use cells::number::Decimal;
pub use columns::stated::ColumnMeanings;
pub use columns::usage::ColumnUse;
pub(crate) use left_out::{LeftOut, Reason};
pub use map::MeterMap;
pub use options::ReadOptions;
pub(crate) use options::{FeederIndex, MonitorSite};
pub(crate) use series::group::{WholeMeter, whole_meters, whole_meters_mut};
pub use taps::{TapLog, TapSeries};
pub use times::time::DateOrder;
pub(crate) use times::timeline::Timeline;
pub(crate) use times::windows::WindowSize;
pub(crate) use titles::phase::Phase;

use std::ops::Range;

use rustc_hash::FxHashSet;
use serde::Serialize;

use crate::base::error::{Error, Result};
use crate::base::frame::Frame;
use crate::base::linalg::{C, finite, mean};

/// One meter, or one phase of a polyphase meter. Each series is as long as the timeline with NaN for a gap,
/// or empty if the meter never gives it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Meter {
    /// The id as written, with the phase if the meter has several.
    pub name: String,
    pub id: String,
    pub phase: Phase,
    pub volts: Vec<f64>,
    /// Consumption is positive.
    pub kw: Vec<f64>,
    pub kvar: Vec<f64>,
    /// Whether its kvar comes from a power factor or a kVA that has no sign, and was taken as lagging.
    pub kvar_is_unsigned: bool,
    /// The steps at which it has no supply or is not installed. It draws nothing then, and has no angle.
    pub out_of_service: Vec<Range<usize>>,
    pub entry: map::MapEntry,
}

#[inline]
fn at(series: &[f64], t: usize) -> f64 {
    series.get(t).copied().unwrap_or(f64::NAN)
}

impl Meter {
    #[inline]
    pub fn volts(&self, t: usize) -> f64 {
        at(&self.volts, t)
    }

    /// kW + j kvar; either may be NaN.
    #[inline]
    pub fn power(&self, t: usize) -> C {
        C::new(at(&self.kw, t), at(&self.kvar, t))
    }

    pub fn power_or_zero(&self, t: usize) -> C {
        let known = |x: f64| if x.is_nan() { 0.0 } else { x };
        C::new(known(at(&self.kw, t)), known(at(&self.kvar, t)))
    }

    pub fn is_in_service(&self, t: usize) -> bool {
        !self.out_of_service.iter().any(|steps| steps.contains(&t))
    }

    pub fn series(&self) -> impl Iterator<Item = &Vec<f64>> {
        [&self.volts, &self.kw, &self.kvar].into_iter().filter(|series| !series.is_empty())
    }

    pub fn series_mut(&mut self) -> [&mut Vec<f64>; 3] {
        [&mut self.volts, &mut self.kw, &mut self.kvar]
    }

    pub fn scale_powers(&mut self, factor: f64) {
        if factor != 1.0 {
            self.kw.iter_mut().chain(&mut self.kvar).for_each(|x| *x *= factor);
        }
    }

    /// The share of its energy that flows out; NaN if none flows.
    pub fn export_share(&self) -> f64 {
        mean(self.kw.iter().map(|kw| kw.clamp(f64::MIN, 0.0).abs())) / mean(self.kw.iter().map(|kw| kw.abs()))
    }

    /// Where the map puts it, or else its id.
    pub fn place(&self) -> &str {
        if self.entry.at.is_empty() { &self.id } else { &self.entry.at }
    }
}

/// A key that sorts `m2` before `m10`.
pub(crate) fn natural_order(name: &str) -> (Vec<(usize, Vec<u8>)>, String) {
    let lower = name.to_lowercase();
    let runs = lower.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    (
        runs.map(|run| (if run[0].is_ascii_digit() { run.len() } else { usize::MAX }, run.to_vec()))
            .collect(),
        lower,
    )
}

/// What one meter gave at one time. Consumption is positive.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Reading<'a> {
    /// As written.
    pub time: &'a str,
    /// As written, with `.1`, `.2` or `.3` for a phase of a polyphase meter.
    pub meter: &'a str,
    /// Root mean square.
    pub volts: Option<f64>,
    /// Active power.
    pub kw: Option<f64>,
    /// Reactive power.
    pub kvar: Option<f64>,
}

/// Voltage magnitudes and powers of several meters over time.
#[derive(Clone, Debug, Default)]
pub struct Readings {
    pub(crate) timeline: Timeline,
    pub(crate) meters: Vec<Meter>,
    pub(crate) audit: Audit,
    /// The meters' names in lower case, once [`Readings::add_meter`] has needed them.
    pub(crate) names: FxHashSet<String>,
    /// Whether they were cut from longer readings.
    pub(crate) is_part: bool,
}

impl Readings {
    /// Readings with no meter yet, at ascending times such as `2026-03-02T00:15:00` or plain step numbers.
    ///
    /// # Errors
    /// [`Error::Input`] if a time is not understood or out of order.
    pub fn new(times: impl IntoIterator<Item = impl ToString>) -> Result<Self> {
        Ok(Self { timeline: Timeline::new(times)?, ..Self::default() })
    }

    /// Adds a meter named by its port or load. Each series has a value for every time, with NaN for a gap,
    /// or is empty if the meter does not give it. Consumption is positive.
    ///
    /// # Errors
    /// [`Error::Input`] if the name is taken, a length is wrong, or a value is infinite.
    pub fn add_meter(&mut self, name: &str, volts: &[f64], kw: &[f64], kvar: &[f64]) -> Result<()> {
        let unfit = |series: &&[f64]| {
            ![0, self.steps()].contains(&series.len())
                || series.iter().any(|x| x.abs() >= cells::number::LARGEST)
        };
        if [volts, kw, kvar].iter().any(unfit) {
            return Err(Error::input(format!(
                "each series of meter `{name}` needs {} finite values, or none",
                self.steps()
            )));
        }

        if self.names.is_empty() {
            self.names.extend(self.meters.iter().map(|meter| meter.name.to_ascii_lowercase()));
        }
        if name.is_empty() || !self.names.insert(name.to_ascii_lowercase()) {
            return Err(Error::input(format!("the meter name `{name}` is empty or taken")));
        }

        let meter = Meter {
            name: name.into(),
            id: name.into(),
            volts: volts.into(),
            kw: kw.into(),
            kvar: kvar.into(),
            ..Meter::default()
        };
        self.audit.count(Tally::Missing, meter.series().flatten().filter(|x| x.is_nan()).count());
        self.meters.push(meter);
        Ok(())
    }

    pub(crate) fn steps(&self) -> usize {
        self.timeline.texts.len()
    }

    /// The times, ascending, as written.
    pub fn times(&self) -> &[String] {
        &self.timeline.texts
    }

    /// The meters' ids, as written.
    pub fn ids(&self) -> impl Iterator<Item = &str> {
        whole_meters(&self.meters).map(|meter| meter.id())
    }

    /// The same, with a name for each phase of a polyphase meter and one for its totals.
    pub fn meters(&self) -> impl ExactSizeIterator<Item = &str> {
        self.meters.iter().map(|meter| meter.name.as_str())
    }

    /// Every meter at every time, time by time.
    pub fn iter(&self) -> impl Iterator<Item = Reading<'_>> {
        self.times().iter().enumerate().flat_map(move |(t, time)| {
            self.meters.iter().map(move |m| Reading {
                time,
                meter: &m.name,
                volts: finite(m.volts(t)),
                kw: finite(m.power(t).re),
                kvar: finite(m.power(t).im),
            })
        })
    }

    /// The same as the columns `time`, `meter`, `volts`, `kw` and `kvar`. The times are stamps, unless the readings
    /// have plain step numbers.
    pub fn frame(&self) -> Frame {
        self.frame_with(&Vec::from_iter(self.meters().map(String::from)))
    }

    /// The same as a file must have them to give these meters again: by their ids, and with a `phase` if some have one.
    pub(crate) fn as_exported(&self) -> Frame {
        let frame = self.frame_with(&Vec::from_iter(self.meters.iter().map(|meter| meter.id.clone())));
        if self.meters.iter().all(|meter| meter.phase == Phase::Whole) {
            return frame;
        }
        let phases = Vec::from_iter(self.meters.iter().map(|meter| meter.phase.suffix().replace('.', "")));
        let of_step = || phases.iter().enumerate().map(|(index, phase)| (!phase.is_empty()).then_some(index));
        frame.with_names("phase", &phases, (0..self.steps()).flat_map(|_| of_step()))
    }

    fn frame_with(&self, names: &[String]) -> Frame {
        let rows =
            || (0..self.steps()).flat_map(|t| self.meters.iter().enumerate().map(move |meter| (t, meter)));
        Frame::default()
            .with_times("time", &self.timeline, rows().map(|(t, _)| Some(t)))
            .with_names("meter", names, rows().map(|(_, (index, _))| Some(index)))
            .with_numbers("volts", rows().map(|(t, (_, meter))| meter.volts(t)))
            .with_numbers("kw", rows().map(|(t, (_, meter))| meter.power(t).re))
            .with_numbers("kvar", rows().map(|(t, (_, meter))| meter.power(t).im))
    }

    /// What was skipped, merged or assumed in reading them.
    pub fn audit(&self) -> &Audit {
        &self.audit
    }
}

impl Serialize for Readings {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter())
    }
}
