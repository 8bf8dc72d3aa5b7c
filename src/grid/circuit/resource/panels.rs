//! Solar panels: `DC kW = irradiance × peak kW × derating(temperature)`.

use std::sync::Arc;

use super::Inverter;
use crate::grid::circuit::{Curve, Moment, Shape};

#[derive(Clone, Debug)]
pub(crate) struct Panels {
    /// In kW/m².
    pub irradiance: f64,
    pub peak_kw: f64,
    /// The share of `peak_kw` that it may put out.
    pub curtailed_to: f64,
    pub temperature: f64,
    pub derating: Option<Curve>,
    /// A factor on the irradiance over time, and the temperature over time.
    pub sun: Option<Arc<Shape>>,
    pub heat: Option<Arc<Shape>>,
    /// The factor on the irradiance where no shape gives one.
    pub sunshine: f64,
    /// The AC kW that they could give, before any limit.
    pub available_kw: f64,
}

impl Panels {
    pub fn feed(&mut self, inverter: &mut Inverter, moment: &Moment) {
        let now = |shape: &Option<Arc<Shape>>| {
            shape.as_ref().filter(|_| moment.follows_shapes).map(|shape| shape.at(moment.hour()).re)
        };
        let temperature = now(&self.heat).unwrap_or(self.temperature);
        let derating = self.derating.as_ref().map_or(1.0, |curve| curve.at(temperature));
        let dc_kw = self.irradiance * now(&self.sun).unwrap_or(self.sunshine) * self.peak_kw * derating;

        inverter.on = dc_kw >= inverter.threshold();
        self.available_kw = dc_kw * if inverter.on { inverter.efficiency_at(dc_kw) } else { 1.0 };

        let most = inverter.kw_limit.unwrap_or(self.peak_kw * self.curtailed_to);
        inverter.put_out(if inverter.on { self.available_kw.min(most) } else { 0.0 }, self.peak_kw, false);
    }
}
