//! Load shapes. Their files are read only when a value is asked for.

use std::fmt;
use std::sync::{Arc, LazyLock};

use crate::error::{Diagnostic, Result};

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
    /// Whether values are kW and kvar. The device's rating is then the peak, so they count relative to it.
    pub actual: bool,
}

impl Shape {
    /// The factors on active and reactive power at each of `hours`; the shape repeats.
    pub fn factors(&self, hours: impl Iterator<Item = f64>) -> Result<Vec<(f64, f64)>> {
        self.try_factors(hours).map_err(|cause| Diagnostic::error(format!("in a load shape: {cause}")).into())
    }

    fn try_factors(&self, hours: impl Iterator<Item = f64>) -> Result<Vec<(f64, f64)>, String> {
        let reactive = self.reactive.as_ref().unwrap_or(&self.active);
        let scale =
            |series: &Series| series.peak().map(|peak| if self.actual && peak != 0.0 { peak } else { 1.0 });
        let (p, q, p_scale, q_scale) =
            (self.active.values()?, reactive.values()?, scale(&self.active)?, scale(reactive)?);
        let times = self.hours.as_ref().map(Series::values).transpose()?.unwrap_or_default();
        let at = |values: &[f64], hour: f64| {
            let count = if self.interval > 0.0 { values.len() } else { values.len().min(times.len()) };
            if count == 0 {
                return 1.0;
            }
            if self.interval > 0.0 {
                // The first point is the value one interval after midnight.
                return values[((hour / self.interval).round() as usize % count + count - 1) % count];
            }
            let hour = if times[count - 1] > 0.0 { hour % times[count - 1] } else { 0.0 };
            match times[..count].partition_point(|&time| time < hour).min(count - 1) {
                after if after == 0 || times[after] <= times[after - 1] => values[after],
                after => {
                    let share = (hour - times[after - 1]) / (times[after] - times[after - 1]);
                    values[after - 1] + share * (values[after] - values[after - 1])
                }
            }
        };
        Ok(hours.map(|hour| (at(p, hour) / p_scale, at(q, hour) / q_scale)).collect())
    }
}
