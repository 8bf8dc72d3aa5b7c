//! The properties that `pvsystem` and `storage` share.

use super::curve::XyCurve;
use super::terminals::Connection;
use crate::base::linalg::SQRT3;
use crate::grid::circuit::{Inverter, LoadModel, Resource, Supply};
use crate::import::dss::build::Builder;
use crate::import::dss::report::Outcome;
use crate::import::dss::store::Store;
use crate::import::dss::value::Value;

#[derive(Clone)]
pub(super) struct InverterProperties {
    pub connection: Connection,
    pub inverter: Inverter,
    efficiency: Option<usize>,
    /// Whether the limit on the kvar that it gives was written, and that on those it takes.
    limits_written: [bool; 2],
    model: usize,
    balanced: bool,
    current_limited: bool,
    grid_forming: bool,
}

impl InverterProperties {
    pub fn new(kva: f64, cut: f64) -> Self {
        Self {
            connection: Connection::new(0.9, 1.1),
            inverter: Inverter::new(kva, cut),
            efficiency: None,
            limits_written: [false; 2],
            model: 1,
            balanced: false,
            current_limited: false,
            grid_forming: false,
        }
    }

    pub fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        let (own, [gives_written, takes_written]) = (&mut self.inverter, &mut self.limits_written);
        let [gives, takes] = &mut own.var_limits;
        match v.property {
            "kva" => {
                own.kva = v.positive()?;
                *gives = if *gives_written { *gives } else { own.kva };
                *takes = if *gives_written || *takes_written { *takes } else { own.kva };
            }
            "kvarmax" => {
                (*gives, *gives_written) = (v.number()?.abs(), true);
                *takes = if *takes_written { *takes } else { *gives };
            }
            "kvarmaxabs" => (*takes, *takes_written) = (v.number()?.abs(), true),
            "pf" => (own.pf, own.kvar) = (v.power_factor()?, None),
            "kvar" => own.kvar = Some(v.number()?),
            "%cutin" => own.cut_in = v.percent()?,
            "%cutout" => own.cut_out = v.percent()?,
            "effcurve" => self.efficiency = v.optional("xycurve")?,
            "%pminnovars" => own.no_vars_below = v.percent()?,
            "%pminkvarmax" => own.full_vars_from = v.percent()?,
            "varfollowinverter" => own.vars_need_power = v.flag()?,
            "wattpriority" => own.watts_first = v.flag()?,
            "pfpriority" => own.pf_first = v.flag()?,
            "model" => self.model = v.whole(1..=3)?,
            "balanced" => self.balanced = v.flag()?,
            "limitcurrent" => self.current_limited = v.flag()?,
            "controlmode" => self.grid_forming = v.choice(&[("gfl", false), ("gfm", true)])?,
            _ => self.connection.set(v)?,
        }
        Ok(())
    }

    /// The inverter, with its curve as that now stands.
    pub fn refreshed(&mut self, store: &Store) -> Outcome<&mut Inverter> {
        self.inverter.efficiency = XyCurve::get(store, self.efficiency)?;
        Ok(&mut self.inverter)
    }

    /// `limited` is the model that `limitcurrent` gives, which differs between batteries and PV systems.
    pub fn build(&self, b: &mut Builder<'_>, supply: Supply, limited: LoadModel) -> Outcome {
        let model = match self.model {
            _ if self.grid_forming => return b.unsupported("a grid-forming inverter"),
            1 if self.current_limited => limited,
            1 => LoadModel::Power,
            2 => LoadModel::Impedance,
            _ => return b.unsupported("a user model"),
        };
        if self.inverter.kvar_is_stale {
            b.warn("under its cut-out, `%pminkvarmax` keeps the kvar that it had before `kvar` was set");
        }
        let Some(device) = self.connection.add_generator(b, self.inverter.output, model, self.balanced)?
        else {
            return Ok(());
        };

        // OpenDSS's current limit takes a single-phase delta for three-phase too.
        if self.current_limited && device.law.impedance_scale != 1.0 {
            match &mut device.law.model {
                LoadModel::CurrentCapped(share) => *share /= SQRT3,
                _ => device.law.min *= SQRT3,
            }
        }

        let (device, phases) = (b.circuit.devices.len() - 1, self.connection.phases);
        b.add_resource(Resource { device, phases, inverter: self.inverter.clone(), supply });
        Ok(())
    }
}
