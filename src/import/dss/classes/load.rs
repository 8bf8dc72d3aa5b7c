//! `load`. Its power is given in one of five ways, and the property written last decides which.

use super::growth::GrowthShape;
use super::loadshape::LoadShape;
use super::terminals::{Connection, power_factor, wye_volts};
use crate::base::linalg::C;
use crate::grid::circuit::{Follower, Law, LoadModel, ScheduledPower, kvar_per_kw};
use crate::import::dss::SeriesMode;
use crate::import::dss::build::Builder;
use crate::import::dss::condition::Shown;
use crate::import::dss::report::Outcome;
use crate::import::dss::script::Script;
use crate::import::dss::store::{Object, Store};
use crate::import::dss::value::Value;

#[derive(Clone, Copy, PartialEq)]
enum Given {
    KwAndPf,
    KwAndKvar,
    KvaAndPf,
    TransformerShare,
    Energy,
}

#[derive(Clone, Copy, PartialEq)]
enum Status {
    Variable,
    /// It follows its shapes, but `loadmult` only in a yearly run.
    Exempt,
    Fixed,
}

#[derive(Clone)]
pub(in crate::import::dss) struct Load {
    connection: Connection,
    given: Given,
    kw: f64,
    kvar: f64,
    kva: f64,
    pf: f64,
    /// Whether `pf` was written after any `kvar`, and whether in this command.
    pf_written: bool,
    pf_fresh: bool,
    transformer_kva: f64,
    allocation: f64,
    kwh: f64,
    days: f64,
    peak_factor: f64,
    model: usize,
    exponents: (f64, f64),
    zip: Option<Box<[f64; 7]>>,
    low: f64,
    status: Status,
    exponent_shape: Option<usize>,
    growth_shape: Option<usize>,
}

impl Default for Load {
    fn default() -> Self {
        Self {
            connection: Connection::new(0.95, 1.05),
            given: Given::KwAndPf,
            kw: 10.0,
            kvar: 10.0 * kvar_per_kw(0.88),
            kva: 10.0 / 0.88,
            pf: 0.88,
            pf_written: false,
            pf_fresh: false,
            transformer_kva: 0.0,
            allocation: 0.5,
            kwh: 0.0,
            days: 30.0,
            peak_factor: 4.0,
            model: 1,
            exponents: (1.0, 2.0),
            zip: None,
            low: 0.5,
            status: Status::Variable,
            exponent_shape: None,
            growth_shape: None,
        }
    }
}

impl Load {
    fn allocate(&mut self, given: Given) {
        self.given = given;
        self.kw = match given {
            Given::Energy => self.kwh / (self.days * 24.0) * self.peak_factor,
            _ if self.transformer_kva > 0.0 => self.transformer_kva * self.allocation * self.pf.abs(),
            _ => return,
        };
        self.kvar = self.kw * kvar_per_kw(self.pf);
    }

    /// Scales it, if it is given by the size of its transformer or by its energy.
    pub fn scale_allocation(&mut self, factor: f64) {
        match self.given {
            Given::TransformerShare => self.allocation *= factor,
            Given::Energy => self.peak_factor *= factor,
            _ => return,
        }
        self.allocate(self.given);
    }

    /// The factor on it in the year of the study.
    fn growth(&self, script: &mut Script) -> Outcome<f64> {
        let Some(index) = self.growth_shape.filter(|_| script.settings.year != 0.0) else {
            return Ok(script.settings.growth_factor());
        };
        script.charge(script.store.get::<GrowthShape>(index)?.heap_size())?;
        script.store.get::<GrowthShape>(index)?.factor(script.settings.year)
    }

    fn schedule(&self, b: &mut Builder<'_>) -> Outcome {
        let power = ScheduledPower {
            shape: self.connection.shapes.get(b)?,
            kvar_per_kw: if self.pf_written { kvar_per_kw(self.pf) } else { 0.0 },
            keeps_vars: matches!(self.model, 6 | 7) && !b.script.settings.loads_as_admittances,
            ..self.connection.scheduled(b, 1.0)
        };
        let has_exponents = self.model == 4 && b.series == Some(SeriesMode::Yearly);
        let exponents = LoadShape::read(b.script, self.exponent_shape.filter(|_| has_exponents))?;
        b.follow(exponents, Follower::Exponents { device: power.device });
        b.schedule(power);
        Ok(())
    }
}

impl Object for Load {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        let property = v.property;
        match property {
            "kw" => {
                if self.given == Given::KwAndKvar && self.kvar != 0.0 {
                    v.warn("`kw` after `kvar` discards the kvar, and takes it from the power factor");
                }
                (self.kw, self.given) = (v.number()?, Given::KwAndPf);
            }
            "kvar" => (self.kvar, self.given, self.pf_written) = (v.number()?, Given::KwAndKvar, false),
            "kva" => (self.kva, self.given) = (v.number()?, Given::KvaAndPf),
            "pf" => {
                if self.given == Given::KwAndKvar {
                    v.warn("`pf` has no effect after `kvar`, unless `kw` is written again");
                }
                (self.pf, self.pf_written, self.pf_fresh) = (v.power_factor()?, true, true);
            }
            "xfkva" => self.transformer_kva = v.number()?,
            "allocationfactor" => self.allocation = v.number()?,
            "kwh" => self.kwh = v.number()?,
            "kwhdays" => self.days = v.positive()?,
            "cfactor" => self.peak_factor = v.number()?,
            "model" => self.model = v.whole(1..=8)?,
            "cvrwatts" => self.exponents.0 = v.number()?,
            "cvrvars" => self.exponents.1 = v.number()?,
            "zipv" => self.zip = v.exactly(7)?.try_into().ok(),
            "vlowpu" => self.low = v.not_negative()?,
            "status" => {
                self.status = v.choice(&[
                    ("variable", Status::Variable),
                    ("fixed", Status::Fixed),
                    ("exempt", Status::Exempt),
                ])?
            }
            "cvrcurve" => self.exponent_shape = v.optional("loadshape")?,
            "growth" => self.growth_shape = v.optional("growthshape")?,
            "rneut" if v.number()? >= 0.0 => {
                v.warn("a load's `rneut` has no effect on a power flow; ground its neutral with a reactor")
            }
            "rneut" => {}
            "yearly" | "daily" | "duty" => {
                if let Some(peak) = self.connection.set_shape(v)? {
                    (self.kw, self.kvar) = (peak.re, peak.im);
                    self.given = if self.pf_written { Given::KwAndPf } else { Given::KwAndKvar };
                }
            }
            _ => self.connection.set(v)?,
        }

        let connection = &mut self.connection;
        match v.property {
            "phases" | "kv" | "conn" => {
                connection.volts =
                    wye_volts(connection.kv, if connection.delta { 1 } else { connection.phases })
            }
            "xfkva" | "allocationfactor" => self.allocate(Given::TransformerShare),
            "kwh" | "kwhdays" | "cfactor" => self.allocate(Given::Energy),
            _ => {}
        }
        Ok(())
    }

    fn finish(&mut self, _: &mut Script, _: usize) -> Outcome {
        match self.given {
            Given::KwAndKvar => self.pf = power_factor(self.kw, self.kvar).unwrap_or(self.pf),
            Given::KvaAndPf => self.kw = self.kva * self.pf.abs(),
            _ => {}
        }
        if matches!(self.given, Given::KwAndPf | Given::KvaAndPf)
            || (self.pf_fresh && self.given != Given::KwAndKvar)
        {
            self.kvar = self.kw * kvar_per_kw(self.pf);
        }
        if matches!(self.given, Given::KwAndPf | Given::KwAndKvar) {
            self.kva = self.kw.hypot(self.kvar);
        }
        self.pf_fresh = false;
        Ok(())
    }

    fn after_like(&mut self, before: &dyn std::any::Any) -> Option<&'static str> {
        let own: &Self = before.downcast_ref()?;
        self.connection.after_like(&own.connection, true);
        (self.kwh, self.days, self.peak_factor, self.pf_written) =
            (own.kwh, own.days, own.peak_factor, own.pf_written);
        None
    }

    fn shown(&self, property: &str, _: &Store) -> Option<Shown> {
        Some(Shown::Number(match property {
            "kw" => self.kw,
            "kvar" => self.kvar,
            "kva" => self.kva,
            "pf" => self.pf,
            "xfkva" => self.transformer_kva,
            "allocationfactor" => self.allocation,
            "kwh" => self.kwh,
            "model" => return Some(Shown::Count(self.model)),
            _ => return self.connection.shown(property),
        }))
    }

    fn build(&mut self, b: &mut Builder<'_>) -> Outcome {
        let growth = self.growth(b.script)?;
        let settings = &b.script.settings;
        let follows_multiplier = self.status == Status::Variable
            || (self.status == Status::Exempt && b.series == Some(SeriesMode::Yearly));
        let factor = growth * if follows_multiplier { settings.load_multiplier } else { 1.0 };
        let model = match self.model {
            1 => LoadModel::Power,
            2 => LoadModel::Impedance,
            3 => LoadModel::Motor,
            4 => LoadModel::Exponential(self.exponents.0, self.exponents.1),
            5 => LoadModel::Current,
            6 | 7 => LoadModel::FixedQ { as_reactance: self.model == 7, low_q: factor },
            _ => LoadModel::Zip(self.zip.clone().ok_or("model 8 needs `zipv`")?),
        };
        let kva = C::new(
            self.kw * factor,
            self.kvar
                * if matches!(self.model, 6 | 7) && !settings.loads_as_admittances { 1.0 } else { factor },
        );
        let Connection { min, max, volts, .. } = self.connection;
        let is_added = self
            .connection
            .add(b, kva, volts, Law { model, low: self.low, min, max, impedance_scale: 1.0 })?
            .is_some();
        if is_added && b.series.is_some() && self.status != Status::Fixed { self.schedule(b) } else { Ok(()) }
    }
}
