//! Smart inverter functions: volt-var, volt-watt, watt-pf, watt-var and dynamic reactive current.
//!
//! A function that answers to the voltage makes only a share of each change, and the circuit is solved again,
//! until voltage and output rest. With wide tolerances the result depends on that path, so it is OpenDSS's path.

mod smoothing;
mod vars;
mod watts;

use std::any::Any;

use compact_str::CompactString;
pub(crate) use smoothing::RateLimit;
use smoothing::{Damping, RollingMean};
pub(crate) use vars::{DynamicCurrent, VarFunction, VarSettings};
pub(crate) use watts::{WattBase, WattSettings};

use super::PhaseChoice;
use crate::base::linalg::abs;
use crate::grid::circuit::{Action, Control, Plant, Port};

const ADJUST: Action = Action(0);

/// What a curve's voltage is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum CurveVolts {
    PerRated,
    PerRollingMean,
    RollingMeanPerRated,
}

#[derive(Clone, Debug)]
pub(crate) struct InverterSettings {
    pub name: CompactString,
    pub vars: Option<VarSettings>,
    pub watts: Option<WattSettings>,
    pub phase: PhaseChoice,
    pub curve_volts: CurveVolts,
    /// Seconds of the rolling mean for the curves, and of that for the dynamic reactive current.
    pub windows: [f64; 2],
    pub rate_limit: RateLimit,
    /// It rests once the voltage moves less than this between solutions, per unit.
    pub voltage_tolerance: f64,
}

#[derive(Clone, Debug)]
pub(crate) struct InverterControl {
    pub settings: InverterSettings,
    pub members: Vec<Member>,
}

/// An inverter's voltage: as the curves take it, and per unit of its rating.
#[derive(Clone, Copy, Debug, Default)]
struct Volts {
    for_curves: f64,
    per_rated: f64,
}

/// One inverter under the control.
#[derive(Clone, Debug, Default)]
pub(crate) struct Member {
    name: CompactString,
    resource: usize,
    /// Where its voltage is measured, each with the volts that are one per unit.
    sensors: Vec<(Port, f64)>,
    volts: Volts,
    /// When it was last adjusted.
    volts_before: Volts,
    means: [RollingMean; 2],
    is_due: bool,
    damping: Damping,
    vars: vars::Memory,
    watts: watts::Memory,
}

impl Member {
    pub fn new(name: CompactString, resource: usize, sensors: Vec<(Port, f64)>) -> Self {
        Self { name, resource, sensors, ..Self::default() }
    }

    /// How far the curves' voltage has moved since it was last adjusted.
    fn voltage_change(&self) -> f64 {
        (self.volts.for_curves - self.volts_before.for_curves).abs()
    }
}

impl InverterSettings {
    fn measure(&self, member: &Member, plant: &Plant<'_>) -> Volts {
        let per_unit = member.sensors.iter().map(|(port, base)| abs(port.across(plant.voltages)) / base);
        let per_rated = self.phase.among(per_unit).1;
        let for_curves = match (self.curve_volts, member.means[0].value()) {
            (CurveVolts::PerRollingMean, Some(mean)) => per_rated / mean,
            (CurveVolts::RollingMeanPerRated, Some(mean)) => mean,
            _ => per_rated,
        };
        Volts { for_curves, per_rated }
    }

    fn function(&self) -> Option<&VarFunction> {
        self.vars.as_ref().map(|vars| &vars.function)
    }

    fn uses_curves(&self) -> bool {
        !matches!(self.function(), Some(VarFunction::ByVoltage { curve: None, .. }))
    }

    fn is_at_rest(&self, member: &Member) -> bool {
        let is_dynamic = matches!(self.function(), Some(VarFunction::ByVoltage { dynamic: Some(_), .. }));
        let dynamic_change = (member.volts.per_rated - member.volts_before.per_rated).abs();

        let curve_moves = self.uses_curves() && member.voltage_change() > self.voltage_tolerance;
        let current_moves = is_dynamic && dynamic_change > self.voltage_tolerance;
        !curve_moves
            && !current_moves
            && self.vars.as_ref().is_none_or(|vars| member.vars.miss() <= vars.tolerance)
            && self.watts.as_ref().is_none_or(|watts| member.watts.miss() <= watts.tolerance)
    }

    fn adjust(&self, member: &mut Member, plant: &mut Plant<'_>) {
        // Both are worked out from the output that was solved.
        let kw_limit = self.watts.as_ref().map(|watts| watts.limit(self, member, plant));
        let order = self.vars.as_ref().map(|vars| vars.order(self, member, plant));

        let resource = &mut plant.resources[member.resource];
        resource.inverter.kw_limit = kw_limit.or(resource.inverter.kw_limit);
        order.iter().for_each(|order| order.give(resource));
        resource.update(&plant.moment);
        order.iter().for_each(|order| member.vars.note_output(order, resource.inverter.output.im));

        member.volts_before.per_rated = member.volts.per_rated;
        if self.uses_curves() {
            member.volts_before.for_curves = member.volts.for_curves;
        }
    }
}

impl Control for InverterControl {
    fn name(&self) -> String {
        format!("invcontrol.{}", self.settings.name)
    }

    fn sample(&mut self, plant: &mut Plant<'_>) {
        for member in &mut self.members {
            if plant.round == 1 {
                member.volts_before = member.volts;
            }
            member.volts = self.settings.measure(member, plant);

            let inverter = &plant.resources[member.resource].inverter;
            let can_act = if self.settings.vars.is_some() { inverter.has_vars() } else { inverter.on };
            member.is_due = can_act && (plant.round == 1 || !self.settings.is_at_rest(member));
        }
        if self.members.iter().any(|member| member.is_due) {
            plant.propose(ADJUST, 0.0);
        }
    }

    fn act(&mut self, _: Action, plant: &mut Plant<'_>) {
        for member in self.members.iter_mut().filter(|member| member.is_due) {
            self.settings.adjust(member, plant);
        }
        plant.changes.orders = true;
    }

    fn end_step(&mut self, plant: &mut Plant<'_>) {
        for member in &mut self.members {
            let volts = self.settings.measure(member, plant).per_rated;
            for (mean, seconds) in member.means.iter_mut().zip(self.settings.windows) {
                mean.add(volts, seconds, plant.moment.step);
            }

            member.vars.end_step(volts);
            member.watts.end_step();
            member.damping.end_step();
            if self.settings.watts.is_some() {
                plant.resources[member.resource].inverter.kw_limit = None;
            }
        }
    }

    fn resume(&mut self, earlier: &dyn Any) {
        let earlier = earlier.downcast_ref::<Self>().into_iter().flat_map(|earlier| &earlier.members);
        for (member, before) in self.members.iter_mut().zip(earlier).filter(|(a, b)| a.name == b.name) {
            *member = Member { resource: member.resource, sensors: member.sensors.clone(), ..before.clone() };
        }
    }
}
