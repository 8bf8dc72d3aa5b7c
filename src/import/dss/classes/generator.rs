//! `generator`.

use super::terminals::{Connection, power_factor};
use crate::base::linalg::{C, SQRT3};
use crate::grid::circuit::{Law, LoadModel, ScheduledPower, Signal, VoltageHold, kvar_per_kw};
use crate::import::dss::build::Builder;
use crate::import::dss::condition::Shown;
use crate::import::dss::report::Outcome;
use crate::import::dss::store::{Object, Store};
use crate::import::dss::value::Value;

/// A generator that is not dispatched draws this share of its rating.
const STANDBY_SHARE: f64 = 1e-4;

#[derive(Clone)]
pub(super) struct Generator {
    connection: Connection,
    kw: f64,
    kvar: f64,
    pf: f64,
    kvar_range: (f64, f64),
    /// Whether the user wrote the kvar, or its range; `kw` and `pf` overwrite both.
    vars_written: bool,
    model: usize,
    target: f64,
    fixed: bool,
    balanced: bool,
    dispatch: Option<Signal>,
    threshold: f64,
    forced_on: bool,
    duty_start: f64,
    uses_fuel: bool,
}

impl Default for Generator {
    fn default() -> Self {
        Self {
            connection: Connection::new(0.9, 1.1),
            kw: 1000.0,
            kvar: 60.0,
            pf: 0.88,
            kvar_range: (-120.0, 120.0),
            vars_written: false,
            model: 1,
            target: 1.0,
            fixed: false,
            balanced: false,
            dispatch: None,
            threshold: 0.0,
            forced_on: false,
            duty_start: 0.0,
            uses_fuel: false,
        }
    }
}

impl Generator {
    fn set_kvar(&mut self, kvar: f64) {
        (self.kvar, self.kvar_range, self.pf) =
            (kvar, (-2.0 * kvar, 2.0 * kvar), power_factor(self.kw, kvar).unwrap_or(1.0));
    }
}

impl Object for Generator {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        match v.property {
            "kw" => self.kw = v.number()?,
            "pf" => self.pf = v.power_factor()?,
            "kvar" => self.set_kvar(v.number()?),
            "minkvar" => self.kvar_range.0 = v.number()?,
            "maxkvar" => self.kvar_range.1 = v.number()?,
            "model" => self.model = v.whole(1..=7)?,
            "vpu" => self.target = v.positive()?,
            "status" => self.fixed = v.choice(&[("variable", false), ("fixed", true)])?,
            "balanced" => self.balanced = v.flag()?,
            "dispmode" => {
                self.dispatch = v.choice(&[
                    ("default", None),
                    ("loadlevel", Some(Signal::LoadLevel)),
                    ("price", Some(Signal::Price)),
                ])?
            }
            "dispvalue" => self.threshold = v.number()?,
            "dutystart" => self.duty_start = v.number()?,
            "usefuel" => self.uses_fuel = v.flag()?,
            "forceon" => self.forced_on = v.flag()?,
            "yearly" | "daily" | "duty" => {
                if let Some(peak) = self.connection.set_shape(v)? {
                    self.kw = peak.re;
                    self.set_kvar(peak.im);
                }
            }
            _ => self.connection.set(v)?,
        }
        self.vars_written |= matches!(v.property, "kvar" | "minkvar" | "maxkvar");
        if matches!(v.property, "kw" | "pf") && self.pf != 0.0 {
            if std::mem::take(&mut self.vars_written) {
                v.warn(&format!("`{}` resets the kvar and its limits from the power factor", v.property));
            }
            self.kvar = self.kw * kvar_per_kw(self.pf);
            let limit = 2.0 * self.kw * kvar_per_kw(self.pf.abs());
            self.kvar_range = (-limit, limit);
        }
        Ok(())
    }

    fn after_like(&mut self, before: &dyn std::any::Any) -> Option<&'static str> {
        self.vars_written = false;
        let Self { balanced, ref connection, .. } = *before.downcast_ref()?;
        self.connection.after_like(connection, false);
        (std::mem::replace(&mut self.balanced, balanced) != balanced).then_some("`balanced`")
    }

    fn shown(&self, property: &str, _: &Store) -> Option<Shown> {
        Some(Shown::Number(match property {
            "kw" => self.kw,
            "kvar" => self.kvar,
            "pf" => self.pf,
            "model" => return Some(Shown::Count(self.model)),
            _ => return self.connection.shown(property),
        }))
    }

    fn build(&mut self, b: &mut Builder<'_>) -> Outcome {
        let (settings, connection) = (&b.script.settings, &self.connection);
        let dispatch = self.dispatch.filter(|_| !self.forced_on && self.threshold > 0.0);
        // A time series dispatches it at each step.
        let signal = dispatch
            .filter(|_| b.series.is_none())
            .and_then(|own| b.circuit.initial_state.moment.signal(own));
        let factor = if self.fixed { 1.0 } else { settings.generation_multiplier };
        let mut kva = if signal.is_some_and(|signal| signal < self.threshold) {
            C::from(-STANDBY_SHARE * self.kw)
        } else {
            C::new(self.kw, self.kvar) * factor
        };

        let model = match self.model {
            _ if self.uses_fuel && b.series.is_some() => return b.unsupported("`usefuel`"),
            3..=5 if settings.loads_as_admittances => {
                return b.unsupported("this model and `loadmodel=admittance`");
            }
            1 | 3 => LoadModel::Power,
            2 => LoadModel::Impedance,
            4 | 5 => LoadModel::FixedQ { as_reactance: self.model == 5, low_q: 1.0 },
            // At its current limit OpenDSS turns the vars of this model around.
            7 => LoadModel::CurrentLimited(-1.0),
            _ => return b.unsupported("a user model"),
        };

        let (least, most) = self.kvar_range;
        match self.model {
            3 if least > most => return Err("its `minkvar` is above its `maxkvar`".into()),
            3 => kva.im = (least + most) / 2.0,
            4 | 5 => kva.im = self.kvar,
            _ => {}
        }

        let Some(device) = connection.add_generator(b, kva, model, self.balanced && self.model == 7)? else {
            return Ok(());
        };
        if self.model == 3 {
            let to_neutral =
                self.target * connection.kv * 1e3 / if connection.phases > 1 { SQRT3 } else { 1.0 };
            let (volts, per_port) =
                (to_neutral * if connection.delta { SQRT3 } else { 1.0 }, -1e3 / connection.phases as f64);
            device.hold = Some(VoltageHold { volts, min_vars: most * per_port, max_vars: least * per_port });
            device.law = Law::constant_power();
        }

        let standby_watts = STANDBY_SHARE * self.kw * 1e3 / connection.phases as f64;
        let power = ScheduledPower {
            shape: connection
                .shapes
                .of_machine(b)
                .shifted(b, self.duty_start, false)?
                .filter(|_| !self.fixed),
            keeps_vars: matches!(self.model, 3..=5),
            standby: dispatch.map(|signal| (signal, self.threshold, standby_watts)),
            ..connection.scheduled(b, -1.0)
        };
        b.schedule(power);
        Ok(())
    }
}
