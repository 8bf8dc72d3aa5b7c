//! Volt-watt: a limit on the kW that falls as the voltage rises.

use super::smoothing::Limited;
use super::{InverterSettings, Member};
use crate::grid::circuit::{BatteryState, Curve, Plant, Resource, Supply};

/// What one per unit of the curve is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum WattBase {
    Available,
    Rated,
    /// The share of the rating that the resource may put out.
    Allowed,
    Kva,
}

#[derive(Clone, Debug)]
pub(crate) struct WattSettings {
    pub curve: Option<Curve>,
    /// For a battery that charges.
    pub charging_curve: Option<Curve>,
    pub base: WattBase,
    /// The share of a change that is made between two solutions; none to adapt it.
    pub damping: Option<f64>,
    /// It rests once its limit is this near to its aim, per unit.
    pub tolerance: f64,
}

/// Per unit.
#[derive(Clone, Debug, Default)]
pub(super) struct Memory {
    from_curve: Limited,
    aim: f64,
    limit: f64,
    /// The limit has cut the output in this time step.
    curtails: bool,
}

impl Memory {
    pub fn miss(&self) -> f64 {
        (self.aim - self.limit).abs()
    }

    pub fn end_step(&mut self) {
        self.from_curve.end_step();
        self.curtails = false;
    }
}

impl WattSettings {
    fn base_kw(&self, resource: &Resource) -> f64 {
        let ((rated, allowed), inverter) = (resource.rating(), &resource.inverter);
        match (self.base, &resource.supply) {
            (WattBase::Available, Supply::Panels(panels)) => panels.available_kw,
            (WattBase::Available, Supply::Battery(battery)) => {
                battery.dc_kw(inverter, inverter.output.re.abs())
            }
            (WattBase::Rated, _) => rated,
            (WattBase::Allowed, _) => rated * allowed,
            (WattBase::Kva, _) => inverter.kva,
        }
    }

    fn curve_for(&self, resource: &Resource) -> Option<&Curve> {
        match resource.battery().map(|battery| battery.state) {
            None | Some(BatteryState::Discharging) => self.curve.as_ref(),
            Some(BatteryState::Charging) => self.charging_curve.as_ref(),
            Some(BatteryState::Idling) => None,
        }
    }

    /// The next limit in kW.
    pub(super) fn limit(&self, settings: &InverterSettings, member: &mut Member, plant: &Plant<'_>) -> f64 {
        let (resource, voltage_move) = (&plant.resources[member.resource], member.voltage_change());
        let (inverter, base, memory) = (&resource.inverter, self.base_kw(resource), &mut member.watts);
        let on_curve = self.curve_for(resource).map_or(1.0, |curve| curve.at(member.volts.for_curves));
        let wanted = memory.from_curve.towards(on_curve, settings.rate_limit, plant.moment.step);

        let (rated, allowed) = resource.rating();
        let beside_vars = (!inverter.watts_first).then(|| inverter.room_beside(inverter.output.im));
        let binding = [rated * allowed].into_iter().chain(beside_vars).find(|&kw| wanted.abs() * base > kw);
        memory.aim = wanted.abs().min(binding.map_or(1.0, |kw| kw / base)).copysign(wanted);

        let output = inverter.output.re.abs() / base;
        memory.curtails |= memory.aim < 1.0 && memory.aim <= output;
        if memory.curtails {
            let from = if plant.round == 1 { output } else { memory.limit };
            let share = self.damping.unwrap_or_else(|| member.damping.for_watts(voltage_move));
            memory.limit = from + share * (memory.aim - from);
        } else {
            memory.limit = memory.aim;
        }
        memory.limit * base
    }
}
