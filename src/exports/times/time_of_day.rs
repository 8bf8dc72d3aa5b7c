//! The hours that a wall clock shows at each time step.

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::time::{DAY, Epoch, HOUR, Stamp, Written};
use crate::base::error::{Error, Result};
use crate::exports::Timeline;

impl Timeline {
    /// The hours from one step to the next; NaN for plain step numbers, and for one step alone.
    pub fn step_hours(&self) -> f64 {
        if self.epoch == Epoch::Steps { f64::NAN } else { self.step() / HOUR }
    }

    /// The hours since midnight: in a `zone` if one is named, and else as written. None for plain step numbers.
    pub fn hours_of_day(&self, zone: Option<&str>) -> Result<Option<Vec<f64>>> {
        let named = |name| TimeZone::get(name).map_err(|_| Error::input(format!("`{name}` is no time zone")));
        let zone = zone.filter(|_| self.epoch == Epoch::Utc).map(named).transpose()?;

        let on_the_clock = |(text, &seconds): (&String, &f64)| {
            let instant = Timestamp::from_second(seconds as i64).ok();
            match (zone.as_ref().zip(instant), Stamp::parse(text).map(|stamp| stamp.written)) {
                (Some((zone, instant)), _) => seconds + f64::from(zone.to_offset(instant).seconds()),
                (None, Some(Written::Calendar { seconds, .. })) if self.epoch == Epoch::Utc => seconds,
                _ => seconds,
            }
        };
        let hours =
            self.texts.iter().zip(&self.seconds).map(|step| on_the_clock(step).rem_euclid(DAY) / HOUR);
        Ok((self.epoch != Epoch::Steps).then(|| hours.collect()))
    }
}
