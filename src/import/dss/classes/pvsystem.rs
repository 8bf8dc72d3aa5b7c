//! `pvsystem`: panels behind an inverter.

use super::curve::XyCurve;
use super::inverter::InverterProperties;
use super::shapes::Shapes;
use super::terminals::wye_volts;
use crate::grid::circuit::{LoadModel, Moment, Panels, Resource, Supply};
use crate::import::dss::build::Builder;
use crate::import::dss::condition::Shown;
use crate::import::dss::report::Outcome;
use crate::import::dss::script::Script;
use crate::import::dss::store::{Object, Store};
use crate::import::dss::value::Value;

#[derive(Clone)]
pub(super) struct PvSystem {
    pub properties: InverterProperties,
    panels: Panels,
    derating: Option<usize>,
    temperatures: Shapes,
    duty_start: f64,
}

impl Default for PvSystem {
    fn default() -> Self {
        let panels = Panels {
            irradiance: 1.0,
            peak_kw: 500.0,
            curtailed_to: 1.0,
            temperature: 25.0,
            derating: None,
            sun: None,
            heat: None,
            sunshine: 1.0,
            available_kw: 0.0,
        };
        let properties = InverterProperties::new(500.0, 0.2);
        Self { properties, panels, derating: None, temperatures: Shapes::default(), duty_start: 0.0 }
    }
}

impl PvSystem {
    /// Works out its output. The panels' kW also start or stop the inverter.
    fn update(&mut self, store: &Store) -> Outcome {
        self.panels.derating = XyCurve::get(store, self.derating)?;
        self.panels.feed(self.properties.refreshed(store)?, &Moment::default());
        Ok(())
    }
}

impl Object for PvSystem {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        match v.property {
            "irradiance" => self.panels.irradiance = v.number()?,
            "pmpp" => self.panels.peak_kw = v.number()?,
            "%pmpp" => self.panels.curtailed_to = v.percent()?,
            "temperature" => self.panels.temperature = v.number()?,
            "p-tcurve" => self.derating = v.optional("xycurve")?,
            "tyearly" | "tdaily" | "tduty" => drop(self.temperatures.set(v, "tshape")?),
            "dutystart" => self.duty_start = v.number()?,
            _ => self.properties.set(v)?,
        }
        if v.property == "phases" {
            let connection = &mut self.properties.connection;
            connection.volts = wye_volts(connection.kv, connection.phases);
        }
        Ok(())
    }

    fn finish(&mut self, script: &mut Script, _: usize) -> Outcome {
        self.update(&script.store)
    }

    fn after_like(&mut self, before: &dyn std::any::Any) -> Option<&'static str> {
        let (own, copied): (&Self, _) = (before.downcast_ref()?, self.clone());
        let kept = |pv: &Self| {
            let inverter = &pv.properties.inverter;
            (inverter.kvar, inverter.watts_first, inverter.pf_first, pv.panels.curtailed_to)
        };

        let inverter = &mut self.properties.inverter;
        (inverter.kvar, inverter.watts_first, inverter.pf_first, self.panels.curtailed_to) = kept(own);
        inverter.on = own.properties.inverter.on;
        self.properties.connection.after_like(&own.properties.connection, false);
        (kept(&copied) != kept(own)).then_some("`kvar`, `%pmpp` or the priorities")
    }

    fn adopt(&mut self, resource: &Resource) {
        self.properties.inverter = resource.inverter.clone();
        if let Supply::Panels(panels) = &resource.supply {
            self.panels = panels.clone();
        }
    }

    fn shown(&self, property: &str, _: &Store) -> Option<Shown> {
        Some(Shown::Number(match property {
            "pmpp" => self.panels.peak_kw,
            "irradiance" => self.panels.irradiance,
            "kva" => self.properties.inverter.kva,
            _ => return self.properties.connection.shown(property),
        }))
    }

    fn build(&mut self, b: &mut Builder<'_>) -> Outcome {
        // A time series starts from the inverter as the last solution left it, which may be off for the night.
        let was_on = self.properties.inverter.on;
        self.update(&b.script.store)?;
        if b.series.is_some() {
            self.properties.inverter.on = was_on;
        }

        self.panels.sun = self.properties.connection.shapes.shifted(b, self.duty_start, true)?;
        self.panels.heat = self.temperatures.get(b)?;
        self.properties.build(b, Supply::Panels(self.panels.clone()), LoadModel::CurrentLimited(1.0))
    }
}
