//! A voltage regulator: it moves a tap to keep a voltage in its band, and may turn around under reverse power.

use std::any::Any;

use super::PhaseChoice;
use crate::base::linalg::{C, abs};
use crate::grid::circuit::{Action, Control, Plant, Port, RegulatedTap, Winding};

/// The share of the needed steps taken at once where time stands still, so that regulators in series do not overshoot.
const DAMPING: f64 = 0.7;

/// With inverse time, the delay falls to this share at the least.
const SHORTEST_DELAY: f64 = 0.1;

/// The first move is called off if the voltage returns to its band; a further one then finds nothing to do.
const FIRST_MOVE: Action = Action(0);
const FURTHER_MOVE: Action = Action(1);
const TURN_AROUND: Action = Action(2);

/// Its aim in one direction of power flow, in volts on its potential transformer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Regulation {
    pub volts: f64,
    pub band: f64,
    /// The line-drop compensator's volts at rated current, as a phasor or else as a magnitude.
    pub drop: C,
    pub drop_magnitude: f64,
}

/// The zones of power in which it leaves its tap alone, unless the voltage passes its limit.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Idling {
    pub at_no_load: bool,
    pub in_reverse: bool,
    pub going_forward: bool,
}

/// Delays are in seconds.
#[derive(Clone, Debug)]
pub(crate) struct Regulator {
    pub tap: RegulatedTap,
    /// The winding that it watches.
    pub winding: usize,
    pub forward: Regulation,
    pub reverse: Regulation,
    pub pt_ratio: f64,
    pub ct_amps: f64,
    pub phase: PhaseChoice,
    /// The node that it watches in place of its own winding, with that node's PT ratio.
    pub remote: Option<(Port, f64)>,
    /// The highest volts allowed at its own winding; zero for no limit.
    pub limit: f64,
    pub max_steps: f64,
    pub delay: f64,
    pub tap_delay: f64,
    pub inverse_time: bool,
    pub reversible: bool,
    /// Under reverse power it keeps facing forward, with the reverse settings.
    pub cogeneration: bool,
    pub reverse_to_neutral: bool,
    /// It turns around once the power falls under the first of these watts, and back once it passes the second.
    pub no_load_watts: [f64; 2],
    pub idles: Idling,
    pub reverse_delay: f64,
    pub memory: Memory,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Memory {
    /// Power flows back through it.
    turned: bool,
    /// Its timer runs.
    armed: bool,
    steps_to_go: f64,
}

impl Regulator {
    fn winding<'a>(&self, plant: &Plant<'a>, index: usize) -> Option<&'a Winding> {
        plant.circuit.branches[self.tap.branch].transformer()?.windings.get(index)
    }

    fn present_tap(&self, plant: &Plant<'_>) -> f64 {
        plant.positions[self.tap.branch].taps[self.tap.tap_winding]
    }

    fn watch_direction(&self, plant: &mut Plant<'_>) {
        let forward = -plant.power_into(self.tap.branch, self.winding).re;
        let [lowest, highest] = self.no_load_watts;
        let faces_wrong = if self.memory.turned { forward > highest } else { forward < lowest };
        if !faces_wrong {
            plant.cancel(TURN_AROUND);
        } else if !plant.is_waiting(TURN_AROUND) {
            plant.propose(TURN_AROUND, self.reverse_delay);
        }
    }

    fn is_idle(&self, plant: &Plant<'_>) -> bool {
        if self.idles == Idling::default() {
            return false;
        }
        let (forward, [lowest, highest]) =
            (-plant.power_into(self.tap.branch, self.winding).re, self.no_load_watts);
        (self.idles.at_no_load
            && (self.reversible || self.cogeneration)
            && (lowest..=highest).contains(&forward))
            || (self.idles.in_reverse && self.reversible && !self.reverse_to_neutral && forward < lowest)
            || (self.idles.going_forward && self.reversible && forward > highest)
    }

    /// The volts at its own winding, and those that it regulates.
    fn measure(&self, plant: &Plant<'_>, aim: Regulation) -> Option<(f64, f64)> {
        let branch = &plant.circuit.branches[self.tap.branch];
        let transformer = branch.transformer()?;
        let across = |phase: usize| {
            let [plus, minus] = transformer.ends(self.winding, phase).map(|end| branch.connection.nodes[end]);
            Port { plus, minus }.across(plant.voltages) / self.pt_ratio
        };
        if let Some((port, ratio)) = self.remote {
            return Some((abs(across(0)), abs(port.across(plant.voltages)) / ratio));
        }

        let (phase, local) = self.phase.among((0..branch.connection.phases).map(|phase| abs(across(phase))));
        let inward = || plant.at_terminal(self.tap.branch, self.winding)[phase].1 / self.ct_amps;
        let compensated = match self.forward.drop_magnitude {
            0.0 if aim.drop == C::ZERO => local,
            0.0 => abs(across(phase) + aim.drop * inward()),
            _ => (local - aim.drop_magnitude * abs(inward())).abs(),
        };
        Some((local, compensated))
    }

    /// The steps that it needs and its delay; none while the voltage is in its band.
    fn needed_move(&self, plant: &Plant<'_>, tap_step: f64) -> Option<(f64, f64)> {
        let aim = if self.memory.turned { self.reverse } else { self.forward };
        let faces_back = self.memory.turned && !self.cogeneration;
        let (local, compensated) = self.measure(plant, aim)?;
        let seen = compensated / if faces_back { self.present_tap(plant) } else { 1.0 };

        let boost = match aim.volts - seen {
            _ if self.limit > 0.0 && local > self.limit => self.limit - local,
            short if short.abs() > aim.band / 2.0 && !self.is_idle(plant) => short,
            _ => return None,
        };
        let per_unit = boost * self.pt_ratio / self.winding(plant, self.winding)?.volts;
        let direction = if self.tap.tap_winding != self.winding || faces_back { -1.0 } else { 1.0 };
        let steps =
            Some(direction * (per_unit / tap_step).round_ties_even()).filter(|steps| steps.is_finite())?;

        let share = (self.forward.band / 2.0 / (self.forward.volts - seen).abs()).max(SHORTEST_DELAY);
        Some((steps, self.delay * if self.inverse_time { share } else { 1.0 }))
    }

    fn move_tap(&mut self, plant: &mut Plant<'_>) {
        let needed = std::mem::take(&mut self.memory.steps_to_go);
        self.memory.armed = false;
        let Some(winding) = self.winding(plant, self.tap.tap_winding).filter(|_| needed != 0.0) else {
            return;
        };

        // Through the tap ratio and back, because the rounding of that decides the count at ten steps.
        let damped = (DAMPING * (needed * winding.tap_step).abs() / winding.tap_step).trunc();
        let steps = if plant.circuit.controls_wait { 1.0 } else { damped.max(1.0).min(self.max_steps) }
            .copysign(needed);
        let moved =
            (self.present_tap(plant) + steps * winding.tap_step).min(winding.max_tap).max(winding.min_tap);
        plant.positions[self.tap.branch].taps[self.tap.tap_winding] = moved;
        plant.changes.taps = true;

        // With no delay between taps, all follow before the next solution; the range of taps bounds their number.
        let range = (winding.max_tap - winding.min_tap) / winding.tap_step;
        if plant.circuit.controls_wait && needed != steps {
            (self.memory.steps_to_go, self.memory.armed) =
                ((needed - steps).clamp(-range, range).round(), true);
            plant.propose(FURTHER_MOVE, self.tap_delay);
        }
    }
}

impl Control for Regulator {
    fn name(&self) -> String {
        format!("regcontrol.{}", self.tap.name)
    }

    fn sample(&mut self, plant: &mut Plant<'_>) {
        let Some(tapped) = self.winding(plant, self.tap.tap_winding).filter(|_| self.max_steps > 0.0) else {
            return;
        };
        if self.remote.is_none() && (self.reversible || self.cogeneration) {
            self.watch_direction(plant);
        }

        let tap = self.present_tap(plant);
        let (action, (steps, delay)) = if self.memory.turned && self.reverse_to_neutral {
            if self.memory.armed {
                return;
            }
            (FURTHER_MOVE, (((1.0 - tap) / tapped.tap_step).round_ties_even(), self.tap_delay))
        } else if let Some(needed) = self.needed_move(plant, tapped.tap_step) {
            (FIRST_MOVE, needed)
        } else {
            self.memory.steps_to_go = 0.0;
            if std::mem::take(&mut self.memory.armed) {
                plant.cancel(FIRST_MOVE);
            }
            return;
        };

        self.memory.steps_to_go = steps;
        let has_room = if steps > 0.0 { tap < tapped.max_tap } else { tap > tapped.min_tap };
        if steps != 0.0 && has_room && !std::mem::replace(&mut self.memory.armed, true) {
            plant.propose(action, delay);
        }
    }

    fn act(&mut self, action: Action, plant: &mut Plant<'_>) {
        match action {
            TURN_AROUND => self.memory.turned = !self.memory.turned,
            _ => self.move_tap(plant),
        }
    }

    fn resume(&mut self, earlier: &dyn Any) {
        self.memory.turned = earlier.downcast_ref::<Self>().is_some_and(|earlier| earlier.memory.turned);
    }

    fn branch(&self) -> Option<usize> {
        Some(self.tap.branch)
    }

    fn regulated_tap(&self) -> Option<&RegulatedTap> {
        Some(&self.tap)
    }
}
