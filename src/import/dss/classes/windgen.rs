//! `windgen`: a wind turbine in a power flow. Its shapes are wind speeds.

use super::curve::XyCurve;
use super::terminals::{Connection, power_factor};
use crate::base::linalg::C;
use crate::grid::circuit::{Follower, LoadModel, WindPower, WindTurbine, kvar_per_kw};
use crate::import::dss::build::Builder;
use crate::import::dss::report::Outcome;
use crate::import::dss::script::Script;
use crate::import::dss::store::Object;
use crate::import::dss::value::Value;

#[derive(Clone)]
pub(super) struct WindGen {
    connection: Connection,
    turbine: WindTurbine,
    losses: Option<usize>,
    speed: f64,
    pf: f64,
    kvar: f64,
    /// Once written, it decides the kW.
    kva: Option<f64>,
    model: usize,
    /// No vars, those of `pf`, or a volt-var curve.
    var_mode: usize,
    duty_start: f64,
}

impl Default for WindGen {
    fn default() -> Self {
        let turbine = WindTurbine {
            rated_kw: 1000.0,
            blade_metres: 40.0,
            air_density: 1.225,
            power_coefficient: 0.41,
            cut_in: 5.0,
            cut_out: 23.0,
            losses: None,
        };
        let connection = Connection::new(0.9, 1.1);
        Self {
            connection,
            turbine,
            losses: None,
            speed: 12.0,
            pf: 0.88,
            kvar: 60.0,
            kva: None,
            model: 1,
            var_mode: 0,
            duty_start: 0.0,
        }
    }
}

impl Object for WindGen {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        let turbine = &mut self.turbine;
        match v.property {
            "usermodel" => v.unsupported(),
            "kw" => turbine.rated_kw = v.number()?,
            "pf" => self.pf = v.power_factor()?,
            "kvar" => {
                (self.kvar, self.pf) =
                    (v.number()?, power_factor(turbine.rated_kw, v.number()?).unwrap_or(1.0))
            }
            "kva" => self.kva = Some(v.positive()?),
            "mva" => self.kva = Some(v.positive()? * 1e3),
            "model" => self.model = v.whole(1..=7)?,
            "qmode" => self.var_mode = v.whole(0..=2)?,
            "vwind" => self.speed = v.not_negative()?,
            "cp" => turbine.power_coefficient = v.not_negative()?,
            "pd" => turbine.air_density = v.not_negative()?,
            "rad" => turbine.blade_metres = v.not_negative()?,
            "vcutin" => turbine.cut_in = v.number()?,
            "vcutout" => turbine.cut_out = v.number()?,
            "ploss" => self.losses = v.optional("xycurve")?,
            "dutystart" => self.duty_start = v.number()?,
            _ => self.connection.set(v)?,
        }
        if matches!(v.property, "kw" | "pf") {
            self.kvar = self.turbine.rated_kw * kvar_per_kw(self.pf);
        }
        Ok(())
    }

    fn finish(&mut self, _: &mut Script, _: usize) -> Outcome {
        if let Some(kva) = self.kva {
            self.turbine.rated_kw = kva * self.pf.abs();
            self.kvar = self.turbine.rated_kw * kvar_per_kw(self.pf.abs());
        }
        Ok(())
    }

    fn build(&mut self, b: &mut Builder<'_>) -> Outcome {
        let (model, fixed_kvar) = match self.model {
            _ if self.var_mode == 2 => return b.unsupported("`qmode=2`"),
            1 => (LoadModel::Power, None),
            2 => (LoadModel::Impedance, None),
            4 | 5 => (LoadModel::FixedQ { as_reactance: self.model == 5, low_q: 1.0 }, Some(self.kvar)),
            _ => return b.unsupported("this model"),
        };

        let per_port = -1e3 / self.connection.phases as f64;
        let with_vars =
            C::new(1.0, if self.var_mode == 1 && fixed_kvar.is_none() { kvar_per_kw(self.pf) } else { 0.0 });
        let power = WindPower {
            turbine: WindTurbine {
                losses: XyCurve::get(&b.script.store, self.losses)?,
                ..self.turbine.clone()
            },
            va_per_kw: with_vars * per_port * b.script.settings.generation_multiplier,
            fixed_vars: per_port * fixed_kvar.unwrap_or(0.0),
        };
        let Some(device) = self.connection.add_generator(b, power.at(self.speed) / per_port, model, false)?
        else {
            return Ok(());
        };

        // Speeds are no factors on its power.
        device.shape = None;
        let (device, shape) = (
            b.circuit.devices.len() - 1,
            self.connection.shapes.of_machine(b).shifted(b, self.duty_start, false)?,
        );
        b.follow(shape, Follower::Wind { device, power });
        Ok(())
    }
}
