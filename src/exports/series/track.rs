//! A meter's channels on the common time steps, on their way to volts, kW and kvar.

use std::sync::Arc;

use crate::exports::Phase;
use crate::exports::map::MapEntry;
use crate::exports::titles::measure::{Measure, Quantity};

/// One channel of one meter, with a value for each step: NaN where the files have none, and
/// [`LOST`](crate::exports::table::LOST) where theirs is of no use.
#[derive(Clone, Debug)]
pub(crate) struct Track {
    /// Its first channel in the table.
    pub channel: usize,
    pub title: Arc<str>,
    pub measure: Measure,
    /// The multiplier and the sign that the file gives, until they are applied.
    pub factor: f64,
    pub values: Vec<f64>,
    /// The seconds of each step's interval or NaN, where the file gives any.
    pub lengths: Vec<f64>,
}

impl Track {
    pub fn quantity(&self) -> Quantity {
        self.measure.quantity()
    }

    pub fn phase(&self) -> Phase {
        self.measure.identity.phase
    }

    /// The values that are readings.
    pub fn known(&self) -> impl Iterator<Item = f64> + Clone {
        self.values.iter().copied().filter(|value| value.is_finite())
    }

    pub fn scale(&mut self, factor: f64) {
        if factor != 1.0 {
            self.values.iter_mut().filter(|value| value.is_finite()).for_each(|value| *value *= factor);
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct MeterTracks {
    pub id: String,
    pub entry: MapEntry,
    pub tracks: Vec<Track>,
}
