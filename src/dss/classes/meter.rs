//! `energymeter` and `sensor`: the currents that `allocateloads` scales loads to.

use super::passive::Passive;
use super::terminals::wye_volts;
use crate::dss::limits;
use crate::dss::report::Outcome;
use crate::dss::store::Object;
use crate::dss::value::Value;

/// What an energy meter's peak current is unless the script gives one.
const USUAL_PEAK_AMPS: f64 = 400.0;

#[derive(Clone)]
pub(in crate::dss) struct Meter {
    /// An energy meter also starts a zone; a sensor lies in one.
    pub starts_zone: bool,
    pub has_listed_zone: bool,
    pub element: Option<usize>,
    pub terminal: usize,
    amps: Vec<f64>,
    /// A sensor's powers, which give its currents where they are written after those.
    kw: Vec<f64>,
    kvar: Vec<f64>,
    kv: f64,
    delta: bool,
}

impl Meter {
    pub fn new(starts_zone: bool) -> Self {
        Self {
            starts_zone,
            has_listed_zone: false,
            element: None,
            terminal: 0,
            amps: vec![USUAL_PEAK_AMPS; if starts_zone { 3 } else { 0 }],
            kw: Vec::new(),
            kvar: Vec::new(),
            kv: 12.47,
            delta: false,
        }
    }

    /// The current that it reads in one of so many phases.
    pub fn amps(&self, phase: usize, phases: usize) -> f64 {
        let of_phase = |values: &[f64]| values.get(phase).copied().unwrap_or(0.0);
        let volts = wye_volts(self.kv, if self.delta { 1 } else { phases.min(3) });
        if self.kw.is_empty() {
            of_phase(&self.amps)
        } else {
            1e3 * of_phase(&self.kw).hypot(of_phase(&self.kvar)) / volts
        }
    }
}

impl Object for Meter {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        match v.property {
            "element" => {
                Passive.set(v)?;
                self.element = v.element().ok();
            }
            "terminal" => self.terminal = (v.number()? as usize).saturating_sub(1),
            "peakcurrent" | "currents" => (self.amps, self.kw) = (v.numbers(limits::CONDUCTORS)?, Vec::new()),
            "kws" => self.kw = v.numbers(limits::CONDUCTORS)?,
            "kvars" => self.kvar = v.numbers(limits::CONDUCTORS)?,
            "kvbase" => self.kv = v.number()?,
            "conn" => self.delta = v.delta()?,
            "zonelist" => self.has_listed_zone = true,
            _ => return Err(v.unhandled()),
        }
        Ok(())
    }
}
