//! Solar panels and batteries behind their inverters. Powers are kW and kvar put out, by all phases together.

mod battery;
mod inverter;
mod panels;

pub(crate) use battery::{Battery, BatteryState, Dispatch};
pub(crate) use inverter::Inverter;
pub(crate) use panels::Panels;

use super::Moment;
use crate::base::linalg::C;

#[derive(Clone, Debug)]
pub(crate) enum Supply {
    Panels(Panels),
    Battery(Battery),
}

/// A distributed energy resource: its ratings, what controls have asked of it, and its stored energy.
#[derive(Clone, Debug)]
pub(crate) struct Resource {
    /// The device whose power it sets, and the phases that share that power.
    pub device: usize,
    pub phases: usize,
    pub inverter: Inverter,
    pub supply: Supply,
}

impl Resource {
    /// Works out [`Inverter::output`] anew.
    pub fn update(&mut self, moment: &Moment) {
        match &mut self.supply {
            Supply::Panels(panels) => panels.feed(&mut self.inverter, moment),
            Supply::Battery(battery) => battery.feed(&mut self.inverter, moment),
        }
    }

    /// The VA that each port of its device consumes.
    pub fn port_power(&self) -> C {
        self.inverter.output * -1e3 / self.phases as f64
    }

    /// The rated kW of its panels or its battery, and the share of those that it may put out.
    pub fn rating(&self) -> (f64, f64) {
        match &self.supply {
            Supply::Panels(panels) => (panels.peak_kw, panels.curtailed_to),
            Supply::Battery(battery) => (battery.rated_kw, battery.most),
        }
    }

    pub fn battery(&self) -> Option<&Battery> {
        match &self.supply {
            Supply::Battery(battery) => Some(battery),
            Supply::Panels(_) => None,
        }
    }
}
