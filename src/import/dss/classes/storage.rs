//! `storage`: a battery behind an inverter.

use super::inverter::InverterProperties;
use crate::grid::circuit::{Battery, BatteryState, Dispatch, LoadModel, Moment, Resource, Signal, Supply};
use crate::import::dss::build::Builder;
use crate::import::dss::condition::Shown;
use crate::import::dss::report::Outcome;
use crate::import::dss::script::Script;
use crate::import::dss::store::{Object, Store};
use crate::import::dss::value::Value;

#[derive(Clone)]
pub(super) struct Storage {
    pub properties: InverterProperties,
    pub battery: Battery,
    kva_written: bool,
    /// The share that becomes the reserve once `kwhrated` or `%reserve` is written.
    pub reserve: f64,
}

impl Default for Storage {
    fn default() -> Self {
        let battery = Battery {
            rated_kw: 25.0,
            most: 1.0,
            charge_rate: 1.0,
            discharge_rate: 1.0,
            idle_loss: 0.01,
            rated_kwh: 50.0,
            stored_kwh: 50.0,
            reserve_kwh: 0.0,
            charge_efficiency: 0.9,
            discharge_efficiency: 0.9,
            state: BatteryState::Idling,
            dispatch: Dispatch::ByShape,
            shape: None,
            charge_trigger: 0.0,
            discharge_trigger: 0.0,
            charge_hour: 2.0,
        };
        Self { properties: InverterProperties::new(25.0, 0.0), battery, kva_written: false, reserve: 0.2 }
    }
}

impl Object for Storage {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        let (battery, inverter) = (&mut self.battery, &mut self.properties.inverter);
        match v.property {
            "kw" => battery.set_kw(v.number()?),
            "kwrated" => {
                battery.rated_kw = v.positive()?;
                inverter.kva = if self.kva_written { inverter.kva } else { battery.rated_kw };
            }
            "kwhrated" => (battery.rated_kwh, battery.stored_kwh) = (v.number()?, v.number()?),
            "kwhstored" => battery.stored_kwh = v.number()?,
            "%stored" => battery.stored_kwh = v.percent()? * battery.rated_kwh,
            "%reserve" => self.reserve = v.percent()?,
            "%kwrated" => battery.most = v.percent()?,
            "%charge" => battery.charge_rate = v.percent()?,
            "%discharge" => battery.discharge_rate = v.percent()?,
            "%idlingkw" => battery.idle_loss = v.percent()?,
            "%effcharge" => battery.charge_efficiency = v.percent()?,
            "%effdischarge" => battery.discharge_efficiency = v.percent()?,
            "chargetrigger" => battery.charge_trigger = v.number()?,
            "dischargetrigger" => battery.discharge_trigger = v.number()?,
            "timechargetrig" => battery.charge_hour = v.number()?,
            "state" => {
                battery.state = v.choice(&[
                    ("charging", BatteryState::Charging),
                    ("idling", BatteryState::Idling),
                    ("discharging", BatteryState::Discharging),
                ])?
            }
            "dispmode" => {
                battery.dispatch = v.choice(&[
                    ("default", Dispatch::ByShape),
                    ("external", Dispatch::External),
                    ("follow", Dispatch::Follow),
                    ("loadlevel", Dispatch::BySignal(Signal::LoadLevel)),
                    ("price", Dispatch::BySignal(Signal::Price)),
                ])?;
            }
            _ => self.properties.set(v)?,
        }

        match v.property {
            "kva" => self.kva_written = true,
            "kwhrated" | "%reserve" => self.battery.reserve_kwh = self.reserve * self.battery.rated_kwh,
            _ => {}
        }
        Ok(())
    }

    fn finish(&mut self, script: &mut Script, index: usize) -> Outcome {
        let asked = self.battery.state;
        self.battery.feed(self.properties.refreshed(&script.store)?, &Moment::default());
        if self.battery.state != asked {
            let entry = &script.store.entries[index];
            script.report.warn(entry.span, || {
                format!("{} idles: it is full, at its reserve, or under its cut-out", entry.full_name())
            });
        }
        Ok(())
    }

    fn after_like(&mut self, before: &dyn std::any::Any) -> Option<&'static str> {
        self.properties.connection.after_like(&before.downcast_ref::<Self>()?.properties.connection, false);
        None
    }

    fn adopt(&mut self, resource: &Resource) {
        self.properties.inverter = resource.inverter.clone();
        resource.battery().into_iter().for_each(|battery| self.battery.clone_from(battery));
    }

    fn shown(&self, property: &str, _: &Store) -> Option<Shown> {
        Some(Shown::Number(match property {
            "kwrated" => self.battery.rated_kw,
            "kwhrated" => self.battery.rated_kwh,
            "kwhstored" => self.battery.stored_kwh,
            "kva" => self.properties.inverter.kva,
            _ => return self.properties.connection.shown(property),
        }))
    }

    fn build(&mut self, b: &mut Builder<'_>) -> Outcome {
        if b.script.settings.loads_as_admittances {
            return b.unsupported("`loadmodel=admittance`");
        }

        // Its triggers act only in a solution, so the object stays as it is.
        let mut built = self.clone();
        built.battery.shape = self.properties.connection.shapes.get(b)?;
        let inverter = built.properties.refreshed(&b.script.store)?;
        if b.series.is_none() {
            built.battery.feed(inverter, &b.circuit.initial_state.moment);
        }
        built.properties.build(b, Supply::Battery(built.battery), LoadModel::CurrentCapped(1.0))
    }
}
