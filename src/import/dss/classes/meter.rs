//! `energymeter` and `sensor`: the currents that `allocateloads` scales loads to.

use super::passive::Passive;
use super::terminals::wye_volts;
use crate::import::dss::limits;
use crate::import::dss::report::Outcome;
use crate::import::dss::script::Script;
use crate::import::dss::store::Object;
use crate::import::dss::value::Value;

/// What an energy meter's peak current is unless the script gives one.
const USUAL_PEAK_AMPS: f64 = 400.0;

#[derive(Clone)]
pub(in crate::import::dss) struct Meter {
    /// An energy meter also starts a zone; a sensor lies in one.
    pub starts_zone: bool,
    pub has_listed_zone: bool,
    pub element: Option<usize>,
    pub terminal: usize,
    reading: Reading,
    /// A sensor's powers, with whether each has been given since its last `clear`.
    kw: (Vec<f64>, bool),
    kvar: (Vec<f64>, bool),
    kv: f64,
    delta: bool,
    /// A sensor that is set up anew forgets all that it has read, at the end of that command.
    is_set_up_anew: bool,
}

/// For each phase: amperes, or the kVA that give them at the rated voltage.
#[derive(Clone)]
enum Reading {
    Amps(Vec<f64>),
    Kva(Vec<f64>),
}

impl Meter {
    pub fn new(starts_zone: bool) -> Self {
        Self {
            starts_zone,
            has_listed_zone: false,
            element: None,
            terminal: 0,
            reading: Reading::Amps(vec![USUAL_PEAK_AMPS; if starts_zone { 3 } else { 0 }]),
            kw: Default::default(),
            kvar: Default::default(),
            kv: 12.47,
            delta: false,
            is_set_up_anew: false,
        }
    }

    pub fn has_reading(&self) -> bool {
        let (Reading::Amps(values) | Reading::Kva(values)) = &self.reading;
        !values.is_empty()
    }

    /// The current that it reads in one of so many phases.
    pub fn amps(&self, phase: usize, phases: usize) -> f64 {
        match &self.reading {
            Reading::Amps(amps) => of_phase(amps, phase),
            Reading::Kva(kva) => {
                1e3 * of_phase(kva, phase) / wye_volts(self.kv, if self.delta { 1 } else { phases.min(3) })
            }
        }
    }

    /// Powers replace the currents as soon as there are kW.
    fn read_powers(&mut self) {
        let ((kw, true), (kvar, has_kvar)) = (&self.kw, &self.kvar) else { return };
        let kva = |phase: usize| of_phase(kw, phase).hypot(of_phase(kvar, phase));
        self.reading = Reading::Kva(if *has_kvar {
            (0..kw.len().max(kvar.len())).map(kva).collect()
        } else {
            kw.clone()
        });
    }

    fn act(v: &mut Value<'_>) -> Outcome {
        let actions = ["allocate", "clear", "reduce", "save", "takesample", "zonedump"];
        match v.choice(&actions.map(|action| (action, action)))? {
            "allocate" => v.script.allocate_zone_again(v.entry)?,
            "reduce" => v.unsupported(),
            _ => {}
        }
        Ok(())
    }
}

fn of_phase(values: &[f64], phase: usize) -> f64 {
    values.get(phase).copied().unwrap_or(0.0)
}

impl Object for Meter {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        let property = v.property;
        match property {
            "element" => {
                Passive.set(v)?;
                self.element = v.element().ok();
            }
            "terminal" => self.terminal = (v.number()? as usize).saturating_sub(1),
            "peakcurrent" | "currents" => self.reading = Reading::Amps(v.numbers(limits::CONDUCTORS)?),
            "kws" => self.kw = (v.numbers(limits::CONDUCTORS)?, true),
            "kvars" => self.kvar = (v.numbers(limits::CONDUCTORS)?, true),
            "clear" if v.flag()? => (self.kw.1, self.kvar.1) = (false, false),
            "clear" => {}
            "kvbase" => self.kv = v.number()?,
            "conn" => self.delta = v.delta()?,
            "deltadirection" => v.number().map(drop)?,
            "zonelist" => self.has_listed_zone = true,
            "action" => Self::act(v)?,
            _ => return Err(v.unhandled()),
        }

        match v.property {
            "kws" | "kvars" => self.read_powers(),
            "element" | "terminal" | "kvbase" | "conn" | "deltadirection" => {
                self.is_set_up_anew = !self.starts_zone
            }
            _ => {}
        }
        Ok(())
    }

    fn finish(&mut self, _: &mut Script, _: usize) -> Outcome {
        if std::mem::take(&mut self.is_set_up_anew) {
            (self.reading, self.kw, self.kvar) =
                (Reading::Amps(Vec::new()), Default::default(), Default::default());
        }
        Ok(())
    }

    fn after_like(&mut self, _: &dyn std::any::Any) -> Option<&'static str> {
        self.is_set_up_anew = !self.starts_zone;
        None
    }
}
