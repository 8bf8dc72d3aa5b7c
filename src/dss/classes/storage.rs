//! `storage`: a battery behind an inverter.

use super::inverter::Inverter;
use crate::circuit::LoadModel;
use crate::dss::build::Builder;
use crate::dss::report::Outcome;
use crate::dss::script::Script;
use crate::dss::store::{Object, Store};
use crate::dss::value::Value;
use crate::linalg::C;

#[derive(Clone, Copy, PartialEq)]
enum State {
    Charging,
    Idling,
    Discharging,
}

#[derive(Clone)]
pub(super) struct Storage {
    inverter: Inverter,
    kva_written: bool,
    rated_kw: f64,
    /// Shares of `rated_kw`.
    most: f64,
    charge: f64,
    discharge: f64,
    idle: f64,
    rated_kwh: f64,
    stored_kwh: f64,
    reserve: f64,
    state: State,
    dispatched: bool,
}

impl Default for Storage {
    fn default() -> Self {
        Self {
            inverter: Inverter::new(25.0, 0.0),
            kva_written: false,
            rated_kw: 25.0,
            most: 1.0,
            charge: 1.0,
            discharge: 1.0,
            idle: 0.01,
            rated_kwh: 50.0,
            stored_kwh: 50.0,
            reserve: 0.2,
            state: State::Idling,
            dispatched: false,
        }
    }
}

impl Storage {
    /// Its output. A battery that is full, empty or under its inverter's threshold drops to idling.
    fn output(&mut self, store: &Store) -> Outcome<C> {
        let idle_kw =
            -self.idle * self.rated_kw / self.inverter.efficiency_at(self.idle * self.rated_kw, store)?;
        let (state, kw) = match self.state {
            State::Charging if self.stored_kwh < self.rated_kwh => (self.state, -self.rated_kw * self.charge),
            State::Discharging if self.stored_kwh > self.reserve * self.rated_kwh => {
                (self.state, self.rated_kw * self.discharge)
            }
            _ => (State::Idling, idle_kw),
        };
        let (inverter, exponent) = (self.inverter.clone(), if state == State::Discharging { 1 } else { -1 });
        self.inverter.follow(kw.abs(), |threshold| {
            threshold * inverter.efficiency_at(threshold, store).unwrap_or(1.0).powi(exponent)
        });
        self.state = if self.inverter.on { state } else { State::Idling };
        let kw =
            if self.inverter.on { kw.abs().min(self.rated_kw * self.most).copysign(kw) } else { idle_kw };
        self.inverter.output(kw, self.rated_kw, self.state == State::Idling, store)
    }
}

impl Object for Storage {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        match v.property {
            "kw" => match v.number()? / self.rated_kw {
                share if share > 0.0 => (self.state, self.discharge) = (State::Discharging, share),
                share if share < 0.0 => (self.state, self.charge) = (State::Charging, -share),
                _ => self.state = State::Idling,
            },
            "kwrated" => {
                self.rated_kw = v.positive()?;
                self.inverter.kva = if self.kva_written { self.inverter.kva } else { self.rated_kw };
            }
            "kwhrated" => (self.rated_kwh, self.stored_kwh) = (v.number()?, v.number()?),
            "kwhstored" => self.stored_kwh = v.number()?,
            "%stored" => self.stored_kwh = v.percent()? * self.rated_kwh,
            "%reserve" => self.reserve = v.percent()?,
            "%kwrated" => self.most = v.percent()?,
            "%charge" => self.charge = v.percent()?,
            "%discharge" => self.discharge = v.percent()?,
            "%idlingkw" => self.idle = v.percent()?,
            "state" => {
                self.state = v.choice(&[
                    ("charging", State::Charging),
                    ("idling", State::Idling),
                    ("discharging", State::Discharging),
                ])?
            }
            "dispmode" => {
                self.dispatched = v.choice(&[
                    ("default", false),
                    ("external", false),
                    ("follow", true),
                    ("loadlevel", true),
                    ("price", true),
                ])?;
            }
            _ => self.inverter.set(v)?,
        }

        self.kva_written |= v.property == "kva";
        Ok(())
    }

    fn finish(&mut self, script: &mut Script, index: usize) -> Outcome {
        let asked = self.state;
        self.output(&script.store)?;
        if self.state != asked {
            let entry = &script.store.entries[index];
            script.report.warn(entry.span, || {
                format!("{} idles: it is full, at its reserve, or under its cut-out", entry.full_name())
            });
        }
        Ok(())
    }

    fn after_like(&mut self, before: &dyn std::any::Any) -> Option<&'static str> {
        self.inverter.connection.after_like(&before.downcast_ref::<Self>()?.inverter.connection, false);
        None
    }

    fn build(&mut self, b: &mut Builder<'_>) -> Outcome {
        if b.script.settings.loads_as_admittances {
            return b.unsupported("`loadmodel=admittance`");
        }
        if self.dispatched {
            return b.unsupported("a `dispmode` that follows a shape, the load or a price");
        }
        let kva = self.output(&b.script.store)?;
        self.inverter.build(b, kva, LoadModel::CurrentCapped(1.0))
    }
}
