//! A battery: when it charges and discharges, and the energy that it holds.

use std::sync::Arc;

use super::Inverter;
use crate::grid::circuit::{Moment, Shape, Signal};

/// The efficiency changes little with power, so each of these rounds gains a digit or more of the DC power.
const ROUNDS_FOR_DC_POWER: usize = 16;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum BatteryState {
    Charging,
    #[default]
    Idling,
    Discharging,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Dispatch {
    /// Its triggers watch its own shape.
    ByShape,
    BySignal(Signal),
    /// Its shape is its output per unit.
    Follow,
    /// The script or a controller sets its state.
    External,
}

#[derive(Clone, Debug)]
pub(crate) struct Battery {
    pub rated_kw: f64,
    /// Shares of `rated_kw`: the limit, the rates, and the loss in standing by.
    pub most: f64,
    pub charge_rate: f64,
    pub discharge_rate: f64,
    pub idle_loss: f64,
    pub rated_kwh: f64,
    pub stored_kwh: f64,
    pub reserve_kwh: f64,
    pub charge_efficiency: f64,
    pub discharge_efficiency: f64,
    pub state: BatteryState,
    pub dispatch: Dispatch,
    pub shape: Option<Arc<Shape>>,
    /// It charges under the one level and discharges over the other; zero for no trigger.
    pub charge_trigger: f64,
    pub discharge_trigger: f64,
    /// With a trigger, it also starts to charge at this hour of the day, if that is above zero.
    pub charge_hour: f64,
}

impl Battery {
    /// Whether it has the energy or the room for a state.
    pub fn is_able(&self, state: BatteryState) -> bool {
        match state {
            BatteryState::Charging => self.stored_kwh < self.rated_kwh,
            BatteryState::Discharging => self.stored_kwh > self.reserve_kwh,
            BatteryState::Idling => true,
        }
    }

    /// Enters a state if it is able to, and idles otherwise.
    pub fn enter(&mut self, state: BatteryState) {
        self.state = if self.is_able(state) { state } else { BatteryState::Idling };
    }

    /// Sets its state and its rate for this output.
    pub fn set_kw(&mut self, kw: f64) {
        match kw / self.rated_kw {
            rate if rate > 0.0 => (self.state, self.discharge_rate) = (BatteryState::Discharging, rate),
            rate if rate < 0.0 => (self.state, self.charge_rate) = (BatteryState::Charging, -rate),
            _ => self.state = BatteryState::Idling,
        }
    }

    /// The kW that it draws while it idles.
    pub fn idle_kw(&self, inverter: &Inverter) -> f64 {
        let dc_kw = self.idle_loss * self.rated_kw;
        dc_kw / inverter.efficiency_at(dc_kw)
    }

    /// The output that its state and rate ask for.
    pub fn ordered_kw(&self, inverter: &Inverter) -> f64 {
        match self.state {
            BatteryState::Charging => -self.charge_rate * self.rated_kw,
            BatteryState::Discharging => self.discharge_rate * self.rated_kw,
            BatteryState::Idling => -self.idle_kw(inverter),
        }
    }

    /// The AC kW that go with so many DC kW in its present state.
    pub fn ac_kw(&self, inverter: &Inverter, dc_kw: f64) -> f64 {
        dc_kw
            * inverter.efficiency_at(dc_kw).powi(if self.state == BatteryState::Discharging { 1 } else { -1 })
    }

    /// The reverse of that. Neither has a sign.
    pub fn dc_kw(&self, inverter: &Inverter, ac_kw: f64) -> f64 {
        let Some(curve) = &inverter.efficiency else { return ac_kw };
        if self.state == BatteryState::Discharging {
            return (0..ROUNDS_FOR_DC_POWER).fold(ac_kw, |dc_kw, _| ac_kw / inverter.efficiency_at(dc_kw));
        }

        // On one piece of the curve, `dc = ac (a dc + b)`. If that ends on another piece, OpenDSS takes the loss again.
        let mut per_unit = ac_kw / inverter.kva;
        for _ in 0..ROUNDS_FOR_DC_POWER {
            let (a, b) = curve.line_at(per_unit);
            per_unit *= b / (1.0 - a * per_unit);
            if curve.line_at(per_unit) == (a, b) {
                break;
            }
        }
        per_unit * inverter.kva
    }

    fn obey_triggers(&mut self, level: f64, moment: &Moment) {
        use BatteryState::{Charging, Discharging, Idling};
        let [under, over] =
            [self.charge_trigger, self.discharge_trigger].map(|own| (own != 0.0).then_some(own));
        if under.or(over).is_none() {
            return;
        }

        let stops = match self.state {
            Charging => under.is_some_and(|under| level > under || !self.is_able(Charging)),
            Discharging => over.is_some_and(|over| level < over || !self.is_able(Discharging)),
            Idling => true,
        };
        self.state = match () {
            () if !stops => self.state,
            () if moment.is_near(self.charge_hour, 1.0) => Charging,
            () if over.is_some_and(|over| level > over) && self.is_able(Discharging) => Discharging,
            () if under.is_some_and(|under| level < under) => Charging,
            () => Idling,
        };
    }

    /// The output that its dispatch asks for. A battery that is full or at its reserve drops to idling.
    fn dispatched_kw(&mut self, inverter: &Inverter, moment: &Moment) -> f64 {
        let shape = self.shape.as_ref().filter(|_| moment.follows_shapes);
        let level = shape.map_or(1.0, |shape| shape.at(moment.hour()).re);
        match self.dispatch {
            Dispatch::ByShape if moment.follows_shapes => self.obey_triggers(level, moment),
            Dispatch::Follow if moment.follows_shapes => self.set_kw(level * self.rated_kw),
            Dispatch::BySignal(signal) => {
                moment.signal(signal).into_iter().for_each(|level| self.obey_triggers(level, moment))
            }
            _ => {}
        }

        self.enter(self.state);
        // In a snapshot the level is one, so in OpenDSS a follower then discharges even when it is told to charge.
        let follows = self.dispatch == Dispatch::Follow && self.state != BatteryState::Idling;
        if follows { level * self.rated_kw } else { self.ordered_kw(inverter) }
    }

    pub fn feed(&mut self, inverter: &mut Inverter, moment: &Moment) {
        let mut kw = self.dispatched_kw(inverter, moment);
        inverter.on = kw.abs() >= self.ac_kw(inverter, inverter.threshold());
        if !inverter.on {
            (self.state, kw) = (BatteryState::Idling, -self.idle_kw(inverter));
        }

        let is_idle = self.state == BatteryState::Idling;
        let most =
            (self.most * self.rated_kw).min(inverter.kw_limit.filter(|_| !is_idle).unwrap_or(f64::MAX));
        // OpenDSS takes a limit of zero for none.
        let kw = if inverter.on && most != 0.0 { kw.abs().min(most.abs()).copysign(kw) } else { kw };
        inverter.put_out(kw, self.rated_kw, is_idle);
    }

    /// Takes in or gives off the energy of so many hours at these AC kW, which have no sign.
    pub fn run_for(&mut self, hours: f64, inverter: &Inverter, ac_kw: f64) {
        let (dc_kw, loss) = (self.dc_kw(inverter, ac_kw), self.idle_loss * self.rated_kw);
        let gain = match self.state {
            BatteryState::Idling => return,
            BatteryState::Charging => dc_kw - loss,
            BatteryState::Discharging => -dc_kw - loss,
        };

        let (efficiency, bound) = match gain >= 0.0 {
            true => (self.charge_efficiency, self.rated_kwh),
            false => (self.discharge_efficiency.recip(), self.reserve_kwh),
        };
        self.stored_kwh += gain * efficiency * hours;
        if (self.stored_kwh - bound) * gain > 0.0 {
            (self.stored_kwh, self.state) = (bound, BatteryState::Idling);
        }
    }
}
