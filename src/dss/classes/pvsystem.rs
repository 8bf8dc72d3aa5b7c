//! `pvsystem`: panels behind an inverter.

use super::curve::Curve;
use super::inverter::Inverter;
use super::terminals::wye_volts;
use crate::circuit::LoadModel;
use crate::dss::build::Builder;
use crate::dss::report::Outcome;
use crate::dss::script::Script;
use crate::dss::store::{Object, Store};
use crate::dss::value::Value;
use crate::linalg::C;

#[derive(Clone)]
pub(super) struct PvSystem {
    inverter: Inverter,
    irradiance: f64,
    peak_kw: f64,
    curtailed_to: f64,
    temperature: f64,
    derating: Option<usize>,
}

impl Default for PvSystem {
    fn default() -> Self {
        Self {
            inverter: Inverter::new(500.0, 0.2),
            irradiance: 1.0,
            peak_kw: 500.0,
            curtailed_to: 1.0,
            temperature: 25.0,
            derating: None,
        }
    }
}

impl PvSystem {
    /// The kW and kvar put out. The panels' kW also start or stop the inverter.
    fn output(&mut self, store: &Store) -> Outcome<C> {
        let derating =
            self.derating.map_or(Ok(1.0), |curve| store.get::<Curve>(curve)?.at(self.temperature))?;
        let kw = self.irradiance * self.peak_kw * derating;
        self.inverter.follow(kw, |threshold| threshold);
        let offered = (kw * self.inverter.efficiency_at(kw, store)?).min(self.peak_kw * self.curtailed_to);
        self.inverter.output(if self.inverter.on { offered } else { 0.0 }, self.peak_kw, false, store)
    }
}

impl Object for PvSystem {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        match v.property {
            "irradiance" => self.irradiance = v.number()?,
            "pmpp" => self.peak_kw = v.number()?,
            "%pmpp" => self.curtailed_to = v.percent()?,
            "temperature" => self.temperature = v.number()?,
            "p-tcurve" => self.derating = v.optional("xycurve")?,
            _ => self.inverter.set(v)?,
        }
        if v.property == "phases" {
            self.inverter.connection.volts =
                wye_volts(self.inverter.connection.kv, self.inverter.connection.phases);
        }
        Ok(())
    }

    fn finish(&mut self, script: &mut Script, _: usize) -> Outcome {
        self.output(&script.store).map(drop)
    }

    fn after_like(&mut self, before: &dyn std::any::Any) -> Option<&'static str> {
        let (own, copied): (&Self, _) = (before.downcast_ref()?, self.clone());
        let kept =
            |pv: &Self| (pv.inverter.kvar, pv.inverter.watts_first, pv.inverter.pf_first, pv.curtailed_to);
        (self.inverter.kvar, self.inverter.watts_first, self.inverter.pf_first, self.curtailed_to) =
            kept(own);
        self.inverter.on = own.inverter.on;
        self.inverter.connection.after_like(&own.inverter.connection, false);
        (kept(&copied) != kept(own)).then_some("`kvar`, `%pmpp` or the priorities")
    }

    fn build(&mut self, b: &mut Builder<'_>) -> Outcome {
        let kva = self.output(&b.script.store)?;
        self.inverter.build(b, kva, LoadModel::CurrentLimited(1.0))
    }
}
