//! The inverter of a PV system or a battery: what becomes of the kW on offer, and which vars go with it.

use super::curve::Curve;
use super::terminals::{Connection, kvar_per_kw};
use crate::circuit::LoadModel;
use crate::dss::build::Builder;
use crate::dss::report::Outcome;
use crate::dss::store::Store;
use crate::dss::value::Value;
use crate::linalg::{C, SQRT3};

#[derive(Clone)]
pub(super) struct Inverter {
    pub connection: Connection,
    pub kva: f64,
    pub on: bool,
    /// Shares of `kva` at which it starts and stops.
    pub cut_in: f64,
    pub cut_out: f64,
    pub efficiency: Option<usize>,
    pub pf: f64,
    /// Set vars, in place of `pf`.
    pub kvar: Option<f64>,
    /// The most kvar that it gives and takes, and whether each was written.
    limits: [(f64, bool); 2],
    /// Shares of the rated kW below which it gives no vars, and below which its limits ramp down.
    no_vars_below: f64,
    full_vars_from: f64,
    /// The kvar last worked out, and whether that has stayed in place of the set vars.
    last_kvar: f64,
    kvar_is_stale: bool,
    vars_need_power: bool,
    pub watts_first: bool,
    pub pf_first: bool,
    model: usize,
    balanced: bool,
    current_limited: bool,
    grid_forming: bool,
}

impl Inverter {
    pub fn new(kva: f64, cut: f64) -> Self {
        Self {
            connection: Connection::new(0.9, 1.1),
            kva,
            on: true,
            cut_in: cut,
            cut_out: cut,
            efficiency: None,
            pf: 1.0,
            kvar: None,
            limits: [(kva, false); 2],
            no_vars_below: 0.0,
            full_vars_from: 0.0,
            last_kvar: 0.0,
            kvar_is_stale: false,
            vars_need_power: false,
            watts_first: false,
            pf_first: false,
            model: 1,
            balanced: false,
            current_limited: false,
            grid_forming: false,
        }
    }

    pub fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        let [gives, takes] = &mut self.limits;
        match v.property {
            "kva" => {
                self.kva = v.positive()?;
                gives.0 = if gives.1 { gives.0 } else { self.kva };
                takes.0 = if gives.1 || takes.1 { takes.0 } else { self.kva };
            }
            "kvarmax" => {
                *gives = (v.number()?.abs(), true);
                takes.0 = if takes.1 { takes.0 } else { gives.0 };
            }
            "kvarmaxabs" => *takes = (v.number()?.abs(), true),
            "pf" => (self.pf, self.kvar) = (v.power_factor()?, None),
            "kvar" => self.kvar = Some(v.number()?),
            "%cutin" => self.cut_in = v.percent()?,
            "%cutout" => self.cut_out = v.percent()?,
            "effcurve" => self.efficiency = v.optional("xycurve")?,
            "%pminnovars" => self.no_vars_below = v.percent()?,
            "%pminkvarmax" => self.full_vars_from = v.percent()?,
            "varfollowinverter" => self.vars_need_power = v.flag()?,
            "wattpriority" => self.watts_first = v.flag()?,
            "pfpriority" => self.pf_first = v.flag()?,
            "model" => self.model = v.whole(1..=3)?,
            "balanced" => self.balanced = v.flag()?,
            "limitcurrent" => self.current_limited = v.flag()?,
            "controlmode" => self.grid_forming = v.choice(&[("gfl", false), ("gfm", true)])?,
            _ => self.connection.set(v)?,
        }
        Ok(())
    }

    pub fn efficiency_at(&self, kw: f64, store: &Store) -> Outcome<f64> {
        self.efficiency.map_or(Ok(1.0), |curve| store.get::<Curve>(curve)?.at(kw / self.kva))
    }

    /// Starts or stops at `kw`, with thresholds scaled by `scale`.
    pub fn follow(&mut self, kw: f64, scale: impl Fn(f64) -> f64) {
        self.on = kw >= scale(self.kva * if self.on { self.cut_out } else { self.cut_in });
    }

    /// The kW and kvar put out when `kw` is on offer. An idle battery's vars ignore the ramp and the priorities.
    pub fn output(&mut self, mut kw: f64, rated_kw: f64, idle: bool, store: &Store) -> Outcome<C> {
        let ramp_start = self.kva * self.cut_out * self.efficiency_at(self.kva * self.cut_out, store)?;
        self.kvar_is_stale = false;
        let wanted = self.kvar.unwrap_or(kw * kvar_per_kw(self.pf));
        let [(gives, _), (takes, _)] = self.limits;
        let limit = if wanted > 0.0 { gives } else { takes };
        let share = kw.abs() / rated_kw;
        let mut kvar = if idle {
            wanted.min(gives).max(-takes)
        } else if share < self.no_vars_below {
            0.0
        } else if share < self.full_vars_from && kw.abs() < ramp_start {
            // Below the ramp OpenDSS applies no limit, and does not take up set vars.
            self.kvar_is_stale = self.kvar.is_some_and(|set| set != self.last_kvar);
            if self.kvar.is_some() { self.last_kvar } else { wanted }
        } else if share < self.full_vars_from {
            wanted.abs().min(limit * share / self.full_vars_from).copysign(wanted)
        } else if wanted.abs() > if self.kvar.is_some() { limit } else { gives.min(takes) } {
            kw *= if self.pf_first { limit / wanted.abs() } else { 1.0 };
            limit.copysign(wanted)
        } else {
            wanted
        };
        if !self.on && self.vars_need_power {
            kvar = 0.0;
        }
        let room = |used: f64| (self.kva * self.kva - used * used).max(0.0).sqrt();
        let output = match kw.hypot(kvar) {
            kva if kva <= self.kva => C::new(kw, kvar),
            kva if self.pf_first && !idle => C::new(kw, kvar) * self.kva / kva,
            _ if self.watts_first || idle => C::new(kw.min(self.kva), room(kw).copysign(kvar)),
            _ => C::new(room(kvar).copysign(kw), kvar),
        };
        self.last_kvar = output.im;
        Ok(output)
    }

    /// `limited` is the model that `limitcurrent` gives, which differs between batteries and PV systems.
    pub fn build(&self, b: &mut Builder<'_>, kva: C, limited: LoadModel) -> Outcome {
        let model = match self.model {
            _ if self.grid_forming => return b.unsupported("a grid-forming inverter"),
            1 if self.current_limited => limited,
            1 => LoadModel::Power,
            2 => LoadModel::Impedance,
            _ => return b.unsupported("a user model"),
        };
        if self.kvar_is_stale {
            b.warn("under its cut-out, `%pminkvarmax` keeps the kvar that it had before `kvar` was set");
        }
        let device = self.connection.add_generator(b, kva, model, self.balanced)?;
        // OpenDSS's current limit takes a single-phase delta for three-phase too.
        if let Some(device) = device.filter(|d| self.current_limited && d.law.impedance_scale != 1.0) {
            match &mut device.law.model {
                LoadModel::CurrentCapped(share) => *share /= SQRT3,
                _ => device.law.min *= SQRT3,
            }
        }
        Ok(())
    }
}
