//! `indmach012`: an induction motor, or with negative kW a generator.

use super::terminals::Connection;
use crate::base::linalg::{C, SQRT3};
use crate::grid::circuit::{Coupling, InductionMachine, Law, ScheduledPower};
use crate::import::dss::build::Builder;
use crate::import::dss::report::Outcome;
use crate::import::dss::store::Object;
use crate::import::dss::value::Value;

#[derive(Clone)]
pub(super) struct IndMach {
    connection: Connection,
    kw: f64,
    kva: f64,
    slip: f64,
    is_slip_fixed: bool,
    /// Per unit until it is built.
    machine: InductionMachine,
}

impl Default for IndMach {
    fn default() -> Self {
        let (stator, rotor) = (C::new(0.0053, 0.106), C::new(0.007, 0.12));
        Self {
            connection: Connection::in_delta(),
            kw: 1000.0,
            kva: 1200.0,
            slip: 0.007,
            is_slip_fixed: false,
            machine: InductionMachine { stator, rotor, magnetizing: 4.0, fixed_slip: None, max_slip: 0.1 },
        }
    }
}

impl Object for IndMach {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        let machine = &mut self.machine;
        match v.property {
            "kw" => self.kw = v.number()?,
            "kva" => self.kva = v.positive()?,
            "pf" => v.warn("`pf` has no effect; a machine's vars follow from its slip"),
            "purs" => machine.stator.re = v.not_negative()?,
            "puxs" => machine.stator.im = v.not_negative()?,
            "purr" => machine.rotor.re = v.positive()?,
            "puxr" => machine.rotor.im = v.not_negative()?,
            "puxm" => machine.magnetizing = v.positive()?,
            "slip" => self.slip = v.number()?.clamp(-machine.max_slip, machine.max_slip),
            "maxslip" => machine.max_slip = v.positive()?,
            "slipoption" => self.is_slip_fixed = v.choice(&[("variableslip", false), ("fixedslip", true)])?,
            // No zero-sequence current flows either way, so a wye is the same as a delta.
            "conn" => drop(v.delta()?),
            "yearly" | "daily" | "duty" => {
                self.kw = self.connection.set_shape(v)?.map_or(self.kw, |peak| peak.re)
            }
            _ => self.connection.set(v)?,
        }
        Ok(())
    }

    fn build(&mut self, b: &mut Builder<'_>) -> Outcome {
        if self.connection.phases != 3 || b.script.settings.loads_as_admittances {
            return b.unsupported("other than three phases, or `loadmodel=admittance`");
        }
        let (volts, InductionMachine { stator, rotor, magnetizing, max_slip, .. }) =
            (self.connection.kv * 1e3, self.machine.clone());
        let ohms = (SQRT3 * volts).powi(2) / (self.kva * 1e3);
        let fixed_slip = self.is_slip_fixed.then_some(self.slip);
        let machine = InductionMachine {
            stator: stator * ohms,
            rotor: rotor * ohms,
            magnetizing: magnetizing * ohms,
            fixed_slip,
            max_slip,
        };

        let watts = self.kw * 1e3 / 3.0;
        let at_rated_volts = machine.admittances(watts, volts)[0].conj() * volts * volts * 3e-3;
        let kva = C::new(if self.is_slip_fixed { at_rated_volts.re } else { self.kw }, at_rated_volts.im);
        let Some(device) = self.connection.add(b, kva, volts, Law::constant_power())? else { return Ok(()) };
        if device.ports.len() != 3 {
            return Err("its three phases need three different nodes".into());
        }
        (device.generates, device.coupling) = (kva.re < 0.0, Some(Coupling::Machine(Box::new(machine))));

        let shape = self.connection.shapes.of_machine(b).get(b)?;
        b.schedule(ScheduledPower { shape, keeps_vars: true, ..self.connection.scheduled(b, 1.0) });
        Ok(())
    }
}
