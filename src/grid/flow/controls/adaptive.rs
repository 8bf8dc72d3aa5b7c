//! Volt-var control about a reference that follows the voltage slowly, as IEEE 1547 allows:
//!
//! ```text
//! q = bias - slope (v - reference),     d reference / dt = (v - reference) / tau
//! ```

use std::any::Any;
use std::f64::consts::LN_10;

use compact_str::CompactString;

use super::PhaseChoice;
use crate::base::linalg::abs;
use crate::grid::circuit::{Action, Control, Plant, Port, Supply};

const ADJUST: Action = Action(0);

/// It rests once the voltage has moved less than this, and its vars are as near to their aim; both per unit.
const TOLERANCE: f64 = 1e-4;

/// The kvar that OpenDSS takes an inverter to have had before the first solution.
const FIRST_KVAR: f64 = -1.0;

/// Voltages are per unit of the bus's base, and vars per unit of the inverter's kVA.
#[derive(Clone, Debug)]
pub(crate) struct AdaptiveControl {
    pub name: CompactString,
    pub members: Vec<Member>,
    /// Whether the reference is still to be taken from the voltage.
    pub seeks_reference: bool,
    pub reference_range: [f64; 2],
    pub slope: f64,
    pub bias: f64,
    /// The most that it gives, and that it takes.
    pub var_limits: [f64; 2],
    /// Seconds: the time constant of the reference, and the time in which the vars make nine tenths of a change.
    pub tau: f64,
    pub response: f64,
    /// The share of a change that is made between two solutions.
    pub damping: f64,
    /// Whether watts give way to vars.
    pub prefers_vars: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Member {
    name: CompactString,
    resource: usize,
    reference: f64,
    volts: f64,
    volts_before: f64,
    is_due: bool,
    /// In kvar: its aim, what it was last told, and what it gave in the last time step.
    aim: f64,
    ordered: f64,
    last_step: f64,
}

impl Member {
    pub fn new(name: CompactString, resource: usize, reference: f64) -> Self {
        let (ordered, last_step) = (FIRST_KVAR, FIRST_KVAR);
        Self {
            name,
            resource,
            reference,
            volts: 0.0,
            volts_before: 0.0,
            is_due: false,
            aim: 0.0,
            ordered,
            last_step,
        }
    }

    /// The mean of its phases to ground.
    fn measure(&self, plant: &Plant<'_>) -> f64 {
        let device = &plant.circuit.devices[plant.resources[self.resource].device];
        let base = plant.circuit.topology.bus_of(device.ports[0].unsigned().plus).base();
        let volts = device.ports.iter().map(|port| abs(Port::to_ground(port.plus).across(plant.voltages)));
        PhaseChoice::Mean.among(volts).1 / base.unwrap_or(device.volts)
    }
}

/// The share of a step change that a lag with this time constant makes in one time step.
fn share_made(plant: &Plant<'_>, tau: f64) -> f64 {
    1.0 - (-plant.moment.step / tau).exp()
}

impl AdaptiveControl {
    fn adjust(&self, member: &mut Member, plant: &mut Plant<'_>) {
        let lags = self.response > 0.0 && plant.circuit.controls_wait;
        let made = if lags { share_made(plant, self.response / LN_10) } else { 1.0 };

        let resource = &mut plant.resources[member.resource];
        resource.inverter.kvar.get_or_insert(0.0);
        resource.update(&plant.moment);
        let inverter = &mut resource.inverter;

        let room = if self.prefers_vars { inverter.kva } else { inverter.room_beside(inverter.output.re) };
        let most = room.min(inverter.var_limits[0]) / inverter.kva;
        let wanted = self.bias - self.slope * (member.volts - member.reference);
        let kvar =
            inverter.kva * wanted.min(most).max(-most).max(-self.var_limits[1]).min(self.var_limits[0]);

        // As in OpenDSS, the panels stay curtailed from then on.
        if let Supply::Panels(panels) = &mut resource.supply
            && self.prefers_vars
            && inverter.room_beside(kvar) < inverter.output.re
        {
            panels.curtailed_to = inverter.room_beside(kvar) / panels.peak_kw;
        }

        member.aim = member.last_step + made * (kvar - member.last_step);
        member.ordered += self.damping * (member.aim - member.ordered);
        (inverter.kvar, member.volts_before) = (Some(member.ordered), member.volts);
    }
}

impl Control for AdaptiveControl {
    fn name(&self) -> String {
        format!("expcontrol.{}", self.name)
    }

    fn sample(&mut self, plant: &mut Plant<'_>) {
        let [low, high] = self.reference_range;
        for member in &mut self.members {
            member.volts = member.measure(plant);
            if self.seeks_reference && !plant.circuit.controls_wait {
                member.reference = member.volts.max(low).min(high);
                self.seeks_reference = member.reference == member.volts;
            }

            let inverter = &plant.resources[member.resource].inverter;
            if inverter.has_vars() {
                member.is_due = plant.round == 1
                    || (member.volts - member.volts_before).abs() > TOLERANCE
                    || (inverter.output.im - member.aim).abs() > TOLERANCE * inverter.kva;
            } else if self.tau > 0.0 && member.reference <= 0.0 {
                member.reference = member.volts;
            }
        }
        if self.members.iter().any(|member| member.is_due) {
            plant.propose(ADJUST, 0.0);
        }
    }

    fn act(&mut self, _: Action, plant: &mut Plant<'_>) {
        let mut members = std::mem::take(&mut self.members);
        for member in members.iter_mut().filter(|member| member.is_due) {
            self.adjust(member, plant);
            member.is_due = false;
        }
        (self.members, plant.changes.orders) = (members, true);
    }

    fn end_step(&mut self, plant: &mut Plant<'_>) {
        let ([low, high], made) =
            (self.reference_range, if self.tau > 0.0 { share_made(plant, self.tau) } else { 0.0 });
        for member in &mut self.members {
            member.last_step = plant.resources[member.resource].inverter.output.im;
            member.reference =
                (member.reference + made * (member.volts - member.reference)).max(low).min(high);
        }
    }

    fn resume(&mut self, earlier: &dyn Any) {
        let Some(earlier) = earlier.downcast_ref::<Self>() else { return };
        self.seeks_reference &= earlier.seeks_reference;
        for (member, before) in
            self.members.iter_mut().zip(&earlier.members).filter(|(a, b)| a.name == b.name)
        {
            *member = Member { resource: member.resource, ..before.clone() };
        }
    }
}
