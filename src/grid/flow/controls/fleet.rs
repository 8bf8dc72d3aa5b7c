//! A controller for a fleet of batteries: it shaves peaks and fills valleys, or dispatches by the clock or a shape.
//!
//! It gives its orders as it samples. An action with no delay then only asks for another solution.

use std::any::Any;
use std::sync::Arc;

use compact_str::CompactString;

use super::PhaseChoice;
use crate::base::linalg::{C, abs};
use crate::grid::circuit::BatteryState::{self, Charging, Discharging, Idling};
use crate::grid::circuit::{Action, Battery, Control, Moment, Plant, Resource, Shape, Supply};

const SOLVE_AGAIN: Action = Action(0);
const ALLOW_DISCHARGE: Action = Action(1);

/// A battery's order is left as it is if the new one differs by less than this share.
const LEAST_CHANGE: f64 = 1e-4;

/// kW that are only rounding.
const ROUNDING: f64 = 1e-9;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum DischargeRule {
    PeakShave,
    /// The target becomes the flow at the hour of discharge.
    Follow,
    /// The target is a flow out of the watched terminal.
    Support,
    Shape,
    Time,
    /// A rate that rises, stays and falls.
    Schedule,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ChargeRule {
    Shape,
    Time,
    FillValley,
}

/// A flow to be kept, in kW or in amps.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Target {
    pub value: f64,
    pub half_band: f64,
    pub is_current: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Member {
    pub resource: usize,
    /// Its share of what the fleet must give.
    pub share: f64,
    pub kw_per_amp: f64,
}

/// Rates are shares of each battery's rated kW, and times are in hours.
#[derive(Clone, Debug)]
pub(crate) struct FleetControl {
    pub name: CompactString,
    pub members: Vec<Member>,
    /// The branch and terminal that it measures at.
    pub watched: (usize, usize),
    pub phase: PhaseChoice,
    pub discharge_rule: DischargeRule,
    pub charge_rule: ChargeRule,
    pub peak: Target,
    pub valley: Target,
    /// For a target that follows: its least kW, and its band as a share unless that is given in kW.
    pub least_target: f64,
    pub band_share: Option<f64>,
    /// Hours of the day; none if not above zero.
    pub discharge_hour: f64,
    pub charge_hour: f64,
    pub discharge_rate: f64,
    pub charge_rate: f64,
    pub shape: Option<Arc<Shape>>,
    /// How long a schedule rises, stays and falls.
    pub ramp_hours: [f64; 3],
    /// How long after charging starts it does not discharge.
    pub inhibit_hours: f64,
    /// The share of the needed change that is ordered between two solutions.
    pub damping: f64,
    /// The state of charge from which an exhausted fleet discharges again.
    pub reset_level: f64,
    pub memory: Memory,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Memory {
    state: BatteryState,
    is_inhibited: bool,
    is_exhausted: bool,
    scheduled_rate: f64,
    /// For a target that follows: the kW that the script gives, and those that have replaced them.
    followed: Option<[f64; 2]>,
}

fn solve_again(plant: &mut Plant<'_>) {
    plant.changes.orders = true;
    plant.propose(SOLVE_AGAIN, 0.0);
}

/// Gives one battery an order of so many kW in a direction. Says whether the circuit must be solved again.
fn order(resource: &mut Resource, moment: &Moment, direction: BatteryState, kw: f64) -> bool {
    let Resource { inverter, supply: Supply::Battery(battery), .. } = resource else { return false };
    let forward = (if direction == Discharging { kw } else { -kw }).min(battery.rated_kw);
    let threshold = battery.ac_kw(inverter, inverter.kva * inverter.cut_in.max(inverter.cut_out));

    let has_changed = if forward <= 0.0 {
        battery.state = Idling;
        inverter.output.re.abs() - battery.idle_kw(inverter) > ROUNDING
    } else if (battery.ordered_kw(inverter) - forward.copysign(kw)).abs() <= LEAST_CHANGE * forward {
        false
    } else if forward < threshold && !inverter.on {
        battery.state = Idling;
        false
    } else if battery.is_able(if forward < threshold { Discharging } else { direction }) {
        battery.set_kw(forward.copysign(kw));
        true
    } else {
        false
    };
    if has_changed {
        resource.update(moment);
    }
    has_changed
}

impl FleetControl {
    fn batteries<'a>(&'a self, plant: &'a Plant<'_>) -> impl Iterator<Item = &'a Battery> {
        self.members.iter().filter_map(|member| plant.resources[member.resource].battery())
    }

    fn for_each(&self, plant: &mut Plant<'_>, change: impl Fn(&mut Battery)) {
        for member in &self.members {
            if let Supply::Battery(battery) = &mut plant.resources[member.resource].supply {
                change(battery);
            }
        }
    }

    fn enter(&mut self, plant: &mut Plant<'_>, state: BatteryState) {
        self.for_each(plant, |battery| battery.enter(state));
        self.memory.state = state;
    }

    fn discharge_at(&mut self, plant: &mut Plant<'_>, rate: f64) {
        self.for_each(plant, |battery| battery.discharge_rate = rate);
        self.enter(plant, Discharging);
    }

    /// Whether the batteries together have the energy or the room for a state.
    fn is_able(&self, plant: &Plant<'_>, state: BatteryState) -> bool {
        let spare = |own: &Battery| match state {
            Charging => own.rated_kwh - own.stored_kwh,
            _ => own.stored_kwh - own.reserve_kwh,
        };
        self.batteries(plant).map(spare).sum::<f64>() > 0.0
    }

    /// The watched flow: amps, or the kW of all phases as if each carried those of the chosen one.
    fn flow(&self, plant: &Plant<'_>, is_current: bool) -> f64 {
        let phases = plant.branch(self.watched.0).connection.phases as f64;
        let value = |(voltage, current): (C, C)| match is_current {
            true => abs(current),
            false => phases * (voltage * current.conj()).re / 1e3,
        };
        let values: Vec<f64> =
            plant.at_terminal(self.watched.0, self.watched.1).into_iter().map(value).collect();
        if self.phase == PhaseChoice::Mean || (phases == 1.0 && !is_current) {
            return values.iter().sum::<f64>() / phases;
        }
        values[self.phase.among(values.iter().map(|value| value.abs())).0]
    }

    /// What the fleet puts out, in the unit of a target. Notes if all its batteries have gone idle by themselves.
    fn own_flow(&mut self, plant: &Plant<'_>, is_current: bool) -> f64 {
        if self.batteries(plant).all(|battery| battery.state == Idling) {
            self.memory.state = Idling;
        }
        let kw: f64 =
            self.members.iter().map(|member| plant.resources[member.resource].inverter.output.re).sum();
        let phases = plant.branch(self.watched.0).connection.phases as f64;
        if is_current { 1e3 * kw / (phases * abs(plant.at_terminal(self.watched.0, 0)[0].0)) } else { kw }
    }

    /// Shares out a flow that is beyond a target, which is negative for charging.
    fn share_out(&mut self, plant: &mut Plant<'_>, direction: BatteryState, excess: f64, is_current: bool) {
        if self.memory.state != direction {
            self.enter(plant, direction);
        }
        let mut has_changed = false;
        for member in &self.members {
            let resource = &mut plant.resources[member.resource];
            let more =
                excess * self.damping * member.share * if is_current { member.kw_per_amp } else { 1.0 };
            has_changed |= order(resource, &plant.moment, direction, resource.inverter.output.re + more);
        }
        if has_changed {
            solve_again(plant);
        }
    }

    /// Says whether the fleet is free to charge.
    fn shave_peak(&mut self, plant: &mut Plant<'_>) -> bool {
        let Target { value, half_band, is_current } = self.peak;
        let target = if self.discharge_rule == DischargeRule::Support { -value } else { value };
        let (excess, own) = (self.flow(plant, is_current) - target, self.own_flow(plant, is_current));
        if self.memory.is_inhibited {
            return false;
        }

        let without_charging = if self.memory.state == Charging { excess + own } else { excess };
        if self.memory.state != Discharging && (without_charging < half_band || self.memory.is_exhausted) {
            let is_low = |battery: &Battery| battery.stored_kwh / battery.rated_kwh < self.reset_level;
            self.memory.is_exhausted = self.memory.is_exhausted && self.batteries(plant).any(is_low);
            return true;
        }

        self.memory.is_exhausted |= !self.is_able(plant, Discharging);
        if !self.is_able(plant, Discharging) {
            self.stop_charging(plant);
            return true;
        } else if without_charging.abs() > half_band {
            self.share_out(plant, Discharging, excess, is_current);
        }
        false
    }

    fn fill_valley(&mut self, plant: &mut Plant<'_>) {
        let Target { value, half_band, is_current } = self.valley;
        let (excess, own) = (self.flow(plant, is_current) - value, self.own_flow(plant, is_current));
        let without_discharge = if self.memory.state == Discharging { excess + own } else { excess };

        let may_charge = self.memory.state == Charging || without_discharge <= 0.0;
        if !self.is_able(plant, Charging) {
            self.stop_charging(plant);
        } else if may_charge && without_discharge.abs() > half_band {
            self.share_out(plant, Charging, excess, is_current);
        }
    }

    fn stop_charging(&mut self, plant: &mut Plant<'_>) {
        if self.memory.state == Charging {
            self.enter(plant, Idling);
            solve_again(plant);
        }
    }

    /// Starts the fleet in a state if its hour has come; says whether it did.
    fn starts(&mut self, plant: &mut Plant<'_>, state: BatteryState, hour: f64) -> bool {
        let starts =
            plant.moment.is_near(hour, 0.5) && self.memory.state != state && self.is_able(plant, state);
        if starts {
            self.enter(plant, state);
            self.memory.is_inhibited = state == Charging;
        }
        starts
    }

    /// Says whether the fleet is free to charge.
    fn discharge_by_clock(&mut self, plant: &mut Plant<'_>) -> bool {
        if self.starts(plant, Discharging, self.discharge_hour) {
            self.discharge_at(plant, self.discharge_rate);
            if self.discharge_rule == DischargeRule::Follow {
                let given = self.memory.followed.map_or(self.peak.value, |[given, _]| given);
                self.peak.value = self.flow(plant, false).max(self.least_target);
                self.memory.followed = Some([given, self.peak.value]);
                self.peak.half_band =
                    self.band_share.map_or(self.peak.half_band, |own| own * self.peak.value / 2.0);
                self.enter(plant, Idling);
            } else {
                solve_again(plant);
            }
        }
        self.discharge_hour > 0.0 && !plant.moment.is_near(self.discharge_hour, 0.5)
    }

    fn charge_by_clock(&mut self, plant: &mut Plant<'_>) {
        if self.starts(plant, Charging, self.charge_hour) {
            self.memory.is_exhausted = false;
            solve_again(plant);
            plant.propose(ALLOW_DISCHARGE, 3600.0 * self.inhibit_hours);
        }
    }

    /// Says whether the fleet is free to charge.
    fn follow_schedule(&mut self, plant: &mut Plant<'_>) -> bool {
        let ([rising, flat, falling], is_running) = (self.ramp_hours, self.memory.state == Discharging);
        if !(is_running || plant.moment.is_near(self.discharge_hour, 0.5)) {
            self.memory.scheduled_rate = 0.0;
            return self.discharge_hour > 0.0;
        }

        let since = plant.moment.hour_of_day() - self.discharge_hour;
        let left = rising + flat + falling - since;
        let share = if since < rising || !is_running { since / rising } else { left / falling };
        let rate = self.discharge_rate * if share < 1.0 { share.max(0.0) } else { 1.0 };
        let has_changed = std::mem::replace(&mut self.memory.scheduled_rate, rate) != rate || !is_running;

        let has_ended = is_running && left < 0.0;
        if has_ended {
            self.enter(plant, Idling);
        } else if has_changed && (since < rising || !is_running) {
            self.discharge_at(plant, rate);
        } else {
            self.for_each(plant, |battery| battery.discharge_rate = rate);
        }
        if has_changed {
            solve_again(plant);
        }
        has_ended
    }

    /// As in OpenDSS, the fleet starts only when the rate differs from its last one. Says whether it charges.
    fn follow_shape(&mut self, plant: &mut Plant<'_>) -> bool {
        let level = match &self.shape {
            _ if !plant.moment.follows_shapes => 0.0,
            Some(shape) => shape.at(plant.moment.hour()).re,
            None => 1.0,
        };

        if level < 0.0 && std::mem::replace(&mut self.charge_rate, -level) != -level {
            self.for_each(plant, |battery| battery.charge_rate = -level);
            self.enter(plant, Charging);
        } else if level > 0.0 && std::mem::replace(&mut self.discharge_rate, level) != level {
            self.discharge_at(plant, level);
        } else if level == 0.0 && self.memory.state != Idling {
            self.enter(plant, Idling);
        } else {
            return level < 0.0;
        }
        solve_again(plant);
        level < 0.0
    }
}

impl Control for FleetControl {
    fn name(&self) -> String {
        format!("storagecontroller.{}", self.name)
    }

    fn sample(&mut self, plant: &mut Plant<'_>) {
        let may_charge = match self.discharge_rule {
            DischargeRule::PeakShave | DischargeRule::Support => self.shave_peak(plant),
            DischargeRule::Follow => self.discharge_by_clock(plant) | self.shave_peak(plant),
            DischargeRule::Time => self.discharge_by_clock(plant),
            DischargeRule::Schedule => self.follow_schedule(plant),
            DischargeRule::Shape => self.follow_shape(plant),
        };
        match self.charge_rule {
            ChargeRule::Time if may_charge => self.charge_by_clock(plant),
            ChargeRule::FillValley if may_charge => self.fill_valley(plant),
            _ => {}
        }
    }

    fn act(&mut self, action: Action, _: &mut Plant<'_>) {
        if action == ALLOW_DISCHARGE && self.discharge_rule != DischargeRule::Follow {
            self.memory.is_inhibited = false;
        }
    }

    /// Its fleet idles, but it knows as before whether that has run out.
    fn reset(&mut self) -> bool {
        self.memory.state = BatteryState::Idling;
        true
    }

    fn resume(&mut self, earlier: &dyn Any) {
        if let Some(earlier) = earlier.downcast_ref::<Self>() {
            // The action that would end an inhibition is not carried over.
            let is_inhibited = earlier.memory.is_inhibited && self.discharge_rule == DischargeRule::Follow;
            let followed = earlier.memory.followed.filter(|&[given, _]| given == self.peak.value);
            self.memory = Memory { is_inhibited, followed, ..earlier.memory };
            if followed.is_some() {
                self.peak = earlier.peak;
            }
        }
    }
}
