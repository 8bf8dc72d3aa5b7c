//! Shapes over time, of load, sun, temperature or price. Their files are read only when a value is asked for.

use std::fmt;
use std::sync::{Arc, LazyLock};

use crate::base::error::{Diagnostic, Result};
use crate::base::linalg::C;

/// Hours from a point within which a shape with its own hours has that point's value.
const SNAP: f64 = 1e-5;

type Loaded = Result<Vec<f64>, String>;

/// Numbers that may not have been read yet.
#[derive(Clone)]
pub(crate) struct Series(Arc<LazyLock<Loaded, Box<dyn FnOnce() -> Loaded + Send>>>);

impl Series {
    pub fn later(load: impl FnOnce() -> Loaded + Send + 'static) -> Self {
        Self(Arc::new(LazyLock::new(Box::new(load))))
    }

    pub fn values(&self) -> Result<&[f64], String> {
        self.0.as_deref().map_err(String::clone)
    }

    pub fn is_loaded(&self) -> bool {
        LazyLock::get(&self.0).is_some()
    }

    /// The value of the largest magnitude.
    pub fn peak(&self) -> Result<f64, String> {
        Ok(self.values()?.iter().fold(0.0, |peak: f64, &x| if x.abs() > peak.abs() { x } else { peak }))
    }
}

impl fmt::Debug for Series {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Series")
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Shape {
    pub active: Series,
    pub reactive: Option<Series>,
    /// Hours between points; if zero, `hours` gives the time of each.
    pub interval: f64,
    pub hours: Option<Series>,
    /// Whether values are kW and kvar, and no factors.
    pub actual: bool,
    /// Whether a value holds until the next point. Otherwise the nearest point counts, or with `hours` a straight line.
    pub holds: bool,
    /// The hour of the shape that is midnight of the first day.
    pub start: f64,
}

fn loaded(series: &Option<Series>) -> Option<&[f64]> {
    series.as_ref()?.values().ok()
}

impl Shape {
    pub fn series(&self) -> impl Iterator<Item = &Series> {
        [&self.active].into_iter().chain(&self.reactive).chain(&self.hours)
    }

    /// Its active and reactive value at an hour; it repeats. Its [series](Self::series) must be readable.
    pub fn at(&self, hour: f64) -> C {
        let (active, hour) = (self.active.values().unwrap_or_default(), hour + self.start);
        let times = loaded(&self.hours).filter(|_| self.interval == 0.0);
        let count = times.map_or(active.len(), |times| times.len().min(active.len()));
        if count == 0 {
            return C::new(1.0, 1.0);
        }

        let point = |index: usize| {
            let unstated = if self.actual { 0.0 } else { active[index] };
            let reactive = loaded(&self.reactive).map(|values| values.get(index).copied().unwrap_or(0.0));
            C::new(active[index], reactive.unwrap_or(unstated))
        };
        match times {
            Some(times) if count > 1 => self.between_points(&times[..count], hour, point),
            _ => {
                // The first point is the value one interval after midnight.
                let intervals = hour / self.interval;
                let whole = if self.holds { intervals.floor() } else { intervals.round_ties_even() };
                point((whole as usize % count + count - 1) % count)
            }
        }
    }

    fn between_points(&self, times: &[f64], hour: f64, point: impl Fn(usize) -> C) -> C {
        let period = times[times.len() - 1];
        let hour = if hour > period && period > 0.0 { hour % period } else { hour };
        let after = times.partition_point(|&time| time + SNAP <= hour).min(times.len() - 1);

        // Before its first point, a shape rises from zero at midnight.
        let (from, value) = after.checked_sub(1).map_or((0.0, C::ZERO), |index| (times[index], point(index)));
        if (times[after] - hour).abs() < SNAP || times[after] <= from {
            point(after)
        } else if self.holds {
            // OpenDSS holds no reactive value that the shape does not state.
            C::new(value.re, if self.reactive.is_some() { value.im } else { 0.0 })
        } else {
            value + (point(after) - value) * (hour - from) / (times[after] - from)
        }
    }

    /// The factors on a device's rated active and reactive power at each of `hours`. With actual values, the
    /// rating is the peak.
    pub fn factors(&self, hours: impl Iterator<Item = f64>) -> Result<Vec<(f64, f64)>> {
        let unreadable = |cause| Diagnostic::error(format!("in a load shape: {cause}"));
        self.series().try_for_each(|series| series.values().map(drop)).map_err(unreadable)?;

        let rating =
            |series: &Series| series.peak().ok().filter(|&peak| self.actual && peak != 0.0).unwrap_or(1.0);
        let (active, reactive) = (rating(&self.active), self.reactive.as_ref().map(rating));
        let factors =
            |value: C| (value.re / active, reactive.map_or(value.re / active, |own| value.im / own));
        Ok(hours.map(|hour| factors(self.at(hour))).collect())
    }
}
