//! How to read what the files leave open.

use std::fmt::Debug;
use std::panic::RefUnwindSafe;
use std::sync::Arc;

use jiff::tz::TimeZone;

use super::fault::Fault;
use super::times::calendar::Calendar;
use super::{ColumnMeanings, DateOrder, Decimal, Meter, MeterMap};
use crate::base::error::Result;

/// What an OpenDSS monitor watches.
#[derive(Clone, Debug)]
pub(crate) struct MonitorSite {
    /// The element and its terminal, as a map would name them.
    pub element: String,
    /// The same, or the element's port where it shares that with loads or generators that have no monitor.
    pub place: String,
    /// Those loads and generators.
    pub unmonitored: Vec<String>,
    /// It is past the first end of a branch, or on a source, where power into the element flows backward.
    pub is_far_end: bool,
    /// The node number of each conductor.
    pub nodes: Vec<u32>,
    /// The names of all monitors there.
    pub monitors: Vec<String>,
}

/// What the readers ask of a feeder.
pub(crate) trait FeederIndex: Debug + Send + Sync + RefUnwindSafe {
    fn knows(&self, place: &str) -> bool;

    /// The nominal voltage across the port of each meter, where the feeder has that port and a base for it.
    fn nominal_volts(&self, meters: &[Meter]) -> Vec<Option<f64>>;

    fn monitor(&self, name: &str) -> Option<MonitorSite>;
}

/// How to read what the files leave open.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ReadOptions {
    /// Where each meter is, and its unit, sign, multipliers and accuracy.
    pub map: MeterMap,
    /// What the columns hold whose titles do not say.
    pub columns: ColumnMeanings,
    /// For dates such as `03/02/2026`.
    pub date_order: DateOrder,
    /// The IANA zone of times that have no offset, such as `Europe/London`.
    pub timezone: Option<String>,
    /// For numbers such as `1,234`.
    pub decimal: Decimal,
    /// For power columns whose title has no known unit: `W`, `kW`, `MW`, `Wh`, `kWh`, or the kW in one unit.
    pub power_unit: Option<String>,
    /// For voltage columns whose title has no known unit: `V`, `kV`, or the volts in one unit.
    pub voltage_unit: Option<String>,
    pub(crate) feeder: Option<Arc<dyn FeederIndex>>,
}

impl ReadOptions {
    pub(super) fn calendar(&self) -> Result<Calendar> {
        let zone = |name: &String| {
            TimeZone::get(name)
                .map_err(|_| Fault::Cell { cell: name.clone(), wanted: "a time zone such as Europe/London" })
        };
        Ok(Calendar::new(self.date_order, self.timezone.as_ref().map(zone).transpose()?))
    }

    /// Whether the map or the feeder has a meter or a place of this name.
    pub(super) fn knows(&self, name: &str) -> bool {
        self.map.has(name) || self.feeder.as_ref().is_some_and(|feeder| feeder.knows(name))
    }
}
