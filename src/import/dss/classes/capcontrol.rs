//! `capcontrol`.

use super::capacitor::Capacitor;
use super::loadshape::LoadShape;
use super::regcontrol::phase_choice;
use crate::grid::flow::controls::PhaseChoice;
use crate::grid::flow::controls::capacitor::{CapacitorControl, Rule};
use crate::import::dss::build::Builder;
use crate::import::dss::limits;
use crate::import::dss::report::Outcome;
use crate::import::dss::script::Script;
use crate::import::dss::store::{BusSpec, Object, Store};
use crate::import::dss::value::Value;

#[derive(Clone)]
pub(super) struct CapControl {
    capacitor: Option<usize>,
    element: Option<usize>,
    signal: Option<usize>,
    has_user_model: bool,
    overrides: bool,
    limits: (f64, f64),
    limit_bus: Option<BusSpec>,
    /// What depends on the circuit is filled in when it is built.
    control: CapacitorControl,
}

impl Default for CapControl {
    fn default() -> Self {
        let control = CapacitorControl {
            name: "".into(),
            branch: 0,
            watched: (0, 0),
            rule: Rule::Current,
            signal: None,
            on: 300.0,
            off: 200.0,
            pt_ratio: 60.0,
            ct_ratio: 60.0,
            pt_phase: PhaseChoice::One(0),
            ct_phase: PhaseChoice::One(0),
            delta: false,
            voltage_limits: None,
            on_delay: 15.0,
            off_delay: 15.0,
            dead_time: 300.0,
            rated_kvar: 0.0,
            least_share: 0.5,
            intended: None,
            opened_at: None,
        };
        Self {
            capacitor: None,
            element: None,
            signal: None,
            has_user_model: false,
            overrides: false,
            limits: (115.0, 126.0),
            limit_bus: None,
            control,
        }
    }
}

impl Object for CapControl {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        use Rule::{Current, Follow, Kvar, PowerFactor, Time, Voltage};
        let c = &mut self.control;
        let setting = |v: &mut Value<'_>| match c.rule {
            PowerFactor => v.power_factor().map(|pf| if pf < 0.0 { 2.0 + pf } else { pf }),
            _ => v.number(),
        };

        match v.property {
            "element" => self.element = Some(v.element()?),
            "terminal" => c.watched.1 = v.index(limits::PARTS)?,
            "capacitor" => self.capacitor = Some(v.object("capacitor")?),
            "type" => {
                let rules = [
                    ("current", Current),
                    ("voltage", Voltage),
                    ("kvar", Kvar),
                    ("time", Time),
                    ("follow", Follow),
                    ("pf", PowerFactor),
                    ("powerfactor", PowerFactor),
                ];
                c.rule = v.choice(&rules)?;
                if c.rule == PowerFactor {
                    (c.on, c.off) = (0.95, 1.05);
                }
            }
            "onsetting" => c.on = setting(v)?,
            "offsetting" => c.off = setting(v)?,
            "ptratio" => c.pt_ratio = v.positive()?,
            "ctratio" => c.ct_ratio = v.positive()?,
            "ptphase" => c.pt_phase = phase_choice(v)?,
            "ctphase" => c.ct_phase = phase_choice(v)?,
            "delay" => c.on_delay = v.number()?,
            "delayoff" => c.off_delay = v.number()?,
            "deadtime" => c.dead_time = v.number()?,
            "pctminkvar" => c.least_share = v.percent()?,
            "voltoverride" => self.overrides = v.flag()?,
            "vmin" => self.limits.0 = v.number()?,
            "vmax" => self.limits.1 = v.number()?,
            "vbus" => self.limit_bus = Some(v.bus()?),
            "usermodel" => self.has_user_model = true,
            "controlsignal" => self.signal = v.optional("loadshape")?,
            _ => return Err(v.unhandled()),
        }
        Ok(())
    }

    /// A control starts with its bank's switch closed.
    fn finish(&mut self, script: &mut Script, _: usize) -> Outcome {
        self.reset(&mut script.store);
        Ok(())
    }

    fn reset(&mut self, store: &mut Store) {
        self.capacitor.into_iter().for_each(|index| store.entries[index].switch(0, None, false));
    }

    fn after_like(&mut self, before: &dyn std::any::Any) -> Option<&'static str> {
        let own: &Self = before.downcast_ref()?;
        let kept = |c: &Self| (c.limits, c.control.on_delay, c.control.off_delay, c.control.dead_time);
        let lost = kept(self) != kept(own);
        (self.limits, self.control.on_delay, self.control.off_delay, self.control.dead_time) = kept(own);
        lost.then_some("`vmin`, `vmax` or the delays")
    }

    fn build(&mut self, b: &mut Builder<'_>) -> Outcome {
        let capacitor = self.capacitor.ok_or("it needs a `capacitor`")?;
        let Some((branch, _)) = b.branch_of(capacitor) else { return Ok(()) };
        if self.has_user_model {
            return b.unsupported("a user model");
        }
        let bank = b.script.store.get::<Capacitor>(capacitor)?;
        let (name, delta, rated_kvar) = (b.entry().name.clone(), bank.terminals.delta, bank.rated_kvar());
        let mut control = CapacitorControl { name, branch, delta, rated_kvar, ..self.control.clone() };
        if control.rule == Rule::Follow {
            control.signal =
                Some(LoadShape::read(b.script, self.signal)?.ok_or("it needs a `controlsignal` to follow")?);
        }

        // A rule that needs no element still takes its limits on the voltage at the first terminal of one.
        control.watched = if matches!(control.rule, Rule::Time | Rule::Follow) {
            (self.element.and_then(|element| b.branch_of(element)).map_or(branch, |(watched, _)| watched), 0)
        } else {
            let Some(watched) = b.watched_branch(self.element, control.watched.1)? else { return Ok(()) };
            (watched, control.watched.1)
        };

        if self.overrides {
            let nodes = |spec: &BusSpec| match b
                .circuit
                .topology
                .bus_index
                .get(&spec.name)
                .map(|&bus| &b.circuit.topology.buses[bus].nodes)
            {
                Some(nodes) if !nodes.is_empty() => Ok(nodes.iter().copied().collect()),
                _ => Err(format!("its `vbus` `{}` is not in the circuit", spec.name)),
            };
            control.voltage_limits =
                Some((self.limits.0, self.limits.1, self.limit_bus.as_ref().map(nodes).transpose()?));
        }
        b.add_control(control);
        Ok(())
    }
}
