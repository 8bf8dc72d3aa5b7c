//! A capacitor control: it switches the steps of a bank in and out.

use std::any::Any;
use std::sync::Arc;

use compact_str::CompactString;

use super::PhaseChoice;
use crate::base::linalg::abs;
use crate::grid::circuit::{Action, Control, Nodes, Plant, Port, Shape};

const SWITCH: Action = Action(0);

/// A further step needs half its own kvar to flow, under the rule of the power factor.
const LEAST_SHARE_OF_STEP: f64 = 0.5;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Rule {
    Current,
    Voltage,
    Kvar,
    /// By the hour of the day.
    Time,
    /// Settings run from 0 (lagging) through 1 to 2 (leading).
    PowerFactor,
    /// The bank is in while a shape is not zero.
    Follow,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Step {
    In,
    Out,
}

/// Delays are in seconds.
#[derive(Clone, Debug)]
pub(crate) struct CapacitorControl {
    pub name: CompactString,
    pub branch: usize,
    /// The branch and terminal that it measures at.
    pub watched: (usize, usize),
    pub rule: Rule,
    pub signal: Option<Arc<Shape>>,
    pub on: f64,
    pub off: f64,
    pub pt_ratio: f64,
    pub ct_ratio: f64,
    pub pt_phase: PhaseChoice,
    pub ct_phase: PhaseChoice,
    pub delta: bool,
    /// Volts that force it in and out, and the nodes to read them on if not the watched ones.
    pub voltage_limits: Option<(f64, f64, Option<Nodes>)>,
    pub on_delay: f64,
    pub off_delay: f64,
    /// How long a bank of one step must discharge before it closes again.
    pub dead_time: f64,
    pub rated_kvar: f64,
    /// The share of `rated_kvar` that must flow before a power-factor rule closes it.
    pub least_share: f64,
    /// Its memory: what it will do when its delay ends, and when the bank last opened.
    pub intended: Option<Step>,
    pub opened_at: Option<f64>,
}

impl CapacitorControl {
    fn watched_nodes<'a>(&self, plant: &Plant<'a>) -> &'a [usize] {
        let connection = &plant.circuit.branches[self.watched.0].connection;
        &connection.terminal(self.watched.1)[..connection.phases]
    }

    /// On its potential transformer.
    fn volts(&self, plant: &Plant<'_>, nodes: &[usize]) -> f64 {
        let phases = plant.branch(self.branch).connection.phases.min(nodes.len());
        let port = |k: usize| match self.pt_phase {
            PhaseChoice::One(_) if self.delta => Port { plus: nodes[k], minus: nodes[(k + 1) % phases] },
            _ => Port::to_ground(nodes[k]),
        };
        self.pt_phase.among((0..nodes.len()).map(|k| abs(port(k).across(plant.voltages)))).1 / self.pt_ratio
    }

    /// Whether its rule wants a step in, and whether one out.
    fn wishes(&self, plant: &Plant<'_>, is_closed: bool) -> (bool, bool) {
        let (on, off, bank) = (self.on, self.off, plant.branch(self.branch));
        let kva = || plant.power_into(self.watched.0, self.watched.1) / 1e3;
        let above_and_below = |value: f64| (value > on, value < off);

        match self.rule {
            Rule::Voltage => {
                let volts = self.volts(plant, self.watched_nodes(plant));
                (volts < on, volts > off)
            }
            Rule::Kvar => above_and_below(kva().im),
            Rule::Current => {
                let phases = plant
                    .at_terminal(self.watched.0, self.watched.1)
                    .into_iter()
                    .take(bank.connection.phases);
                above_and_below(
                    self.ct_phase.among(phases.map(|(_, current)| abs(current))).1 / self.ct_ratio,
                )
            }
            Rule::Time => {
                // Every midnight but the first is the 24th hour of the day before.
                let hour = plant.moment.hour_of_day();
                let hour = if hour == 0.0 && plant.moment.seconds > 0.0 { 24.0 } else { hour };
                match off > on {
                    true => ((on..off).contains(&hour), !(on..off).contains(&hour)),
                    false => ((on..24.0).contains(&hour), (off..on).contains(&hour)),
                }
            }
            Rule::PowerFactor => {
                let kva = kva();
                let factor = if kva.norm() > 0.0 { kva.re.abs() / kva.norm() } else { 1.0 };
                let factor = if kva.im < 0.0 { 2.0 - factor } else { factor };
                let of_step = LEAST_SHARE_OF_STEP / bank.position.steps_in_service.len() as f64;
                let least = self.rated_kvar * if is_closed { of_step } else { self.least_share };
                (factor < on && kva.im > least, factor > off)
            }
            Rule::Follow => {
                let is_on = self.signal.as_ref().is_some_and(|shape| shape.at(plant.moment.hour()).re != 0.0);
                (is_on && !is_closed, !is_on)
            }
        }
    }

    /// The step that the voltage forces, whatever the rule says.
    fn forced(&self, plant: &Plant<'_>, is_closed: bool) -> Option<Step> {
        let (low, high, nodes) = self.voltage_limits.as_ref().filter(|_| self.rule != Rule::Voltage)?;
        let volts = self.volts(plant, nodes.as_deref().unwrap_or(self.watched_nodes(plant)));
        if is_closed { (volts > *high).then_some(Step::Out) } else { (volts < *low).then_some(Step::In) }
    }

    fn delay(&self, step: Step, seconds: f64) -> f64 {
        let discharging = self.opened_at.map_or(0.0, |opened| (opened + self.dead_time - seconds).max(0.0));
        if step == Step::In { self.on_delay + discharging } else { self.off_delay }
    }
}

impl Control for CapacitorControl {
    fn name(&self) -> String {
        format!("capcontrol.{}", self.name)
    }

    fn sample(&mut self, plant: &mut Plant<'_>) {
        let position = &plant.positions[self.branch];
        let (is_closed, has_more) =
            (!position.open.contains(&0), position.steps_in_service.last() == Some(&false));
        let wanted = self.forced(plant, is_closed).or_else(|| match self.wishes(plant, is_closed) {
            (_, true) if is_closed => Some(Step::Out),
            (true, _) if !is_closed || has_more => Some(Step::In),
            _ => None,
        });

        // In these cases OpenDSS goes through with a step that is no longer wanted.
        let persists = self.rule == Rule::Follow || (is_closed && has_more && self.rule != Rule::Voltage);
        self.intended = wanted.or(self.intended.filter(|_| persists));
        match wanted {
            Some(step) if !plant.is_waiting(SWITCH) => {
                plant.propose(SWITCH, self.delay(step, plant.moment.seconds))
            }
            None if !persists => plant.cancel(SWITCH),
            _ => {}
        }
    }

    /// Switches the next step in, or the last one out.
    fn act(&mut self, _: Action, plant: &mut Plant<'_>) {
        let (inward, position) = (self.intended == Some(Step::In), &mut plant.positions[self.branch]);
        let steps = &mut position.steps_in_service;
        let in_service = steps.iter().rposition(|on| *on).map_or(0, |last| last + 1);
        let index = if inward { Some(in_service) } else { in_service.checked_sub(1) };
        index.and_then(|index| steps.get_mut(index)).into_iter().for_each(|on| *on = inward);

        let opens = !inward && in_service <= 1;
        if opens && steps.len() == 1 {
            self.opened_at = Some(plant.moment.seconds);
        }
        position.switch(&plant.circuit.branches[self.branch].connection, 0, opens);
        plant.changes.switches = true;
    }

    fn resume(&mut self, earlier: &dyn Any) {
        self.opened_at = earlier.downcast_ref::<Self>().and_then(|earlier| earlier.opened_at);
    }

    fn branch(&self) -> Option<usize> {
        Some(self.branch)
    }
}
