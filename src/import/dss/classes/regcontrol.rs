//! `regcontrol`.

use super::transformer::Transformer;
use crate::base::linalg::ZERO;
use crate::grid::circuit::Port;
use crate::grid::flow::controls::PhaseChoice;
use crate::grid::flow::controls::regulator::{Regulation, Regulator};
use crate::import::dss::build::Builder;
use crate::import::dss::condition::Shown;
use crate::import::dss::limits;
use crate::import::dss::report::Outcome;
use crate::import::dss::script::Script;
use crate::import::dss::store::{BusSpec, Object, Store, class_named};
use crate::import::dss::value::Value;

#[derive(Clone)]
pub(super) struct RegControl {
    transformer: Option<usize>,
    remote: Option<BusSpec>,
    remote_ratio: f64,
    /// The watts of `revthreshold` and `fwdthreshold`, if this command has given them.
    thresholds: [Option<f64>; 2],
    /// Its name, branch and remote node are filled in when it is built.
    control: Regulator,
}

impl Default for RegControl {
    fn default() -> Self {
        let aim = Regulation { volts: 120.0, band: 3.0, drop: ZERO, drop_magnitude: 0.0 };
        let control = Regulator {
            tap: Default::default(),
            winding: 0,
            forward: aim,
            reverse: aim,
            pt_ratio: 60.0,
            ct_amps: 300.0,
            phase: PhaseChoice::One(0),
            remote: None,
            limit: 0.0,
            max_steps: 16.0,
            delay: 15.0,
            tap_delay: 2.0,
            inverse_time: false,
            reversible: false,
            cogeneration: false,
            reverse_to_neutral: false,
            no_load_watts: [-1e5, 1e5],
            idles: Default::default(),
            reverse_delay: 60.0,
            memory: Default::default(),
        };
        Self { transformer: None, remote: None, remote_ratio: 60.0, thresholds: [None; 2], control }
    }
}

/// A phase number, or `min`, `max` or `avg`.
pub(super) fn phase_choice(v: &mut Value<'_>) -> Outcome<PhaseChoice> {
    if v.text.starts_with(|c: char| c.is_ascii_digit()) {
        return v.index(limits::CONDUCTORS).map(PhaseChoice::One);
    }
    v.choice(&[("min", PhaseChoice::Min), ("max", PhaseChoice::Max), ("avg", PhaseChoice::Mean)])
}

impl Object for RegControl {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        let c = &mut self.control;
        match v.property {
            "transformer" => {
                let auto = v.script.store.find(class_named("autotrans")?, v.text);
                self.transformer = Some(auto.map_or_else(|| v.object("transformer"), Ok)?);
            }
            "winding" => (c.winding, c.tap.tap_winding) = (v.index(limits::PARTS)?, v.index(limits::PARTS)?),
            "tapwinding" => c.tap.tap_winding = v.index(limits::PARTS)?,
            "vreg" => c.forward.volts = v.positive()?,
            "band" => c.forward.band = v.positive()?,
            "r" => c.forward.drop.re = v.number()?,
            "x" => c.forward.drop.im = v.number()?,
            "ldc_z" => c.forward.drop_magnitude = v.number()?,
            "revvreg" => c.reverse.volts = v.number()?,
            "revband" => c.reverse.band = v.number()?,
            "revr" => c.reverse.drop.re = v.number()?,
            "revx" => c.reverse.drop.im = v.number()?,
            "rev_z" => c.reverse.drop_magnitude = v.number()?,
            "ptratio" => (c.pt_ratio, self.remote_ratio) = (v.positive()?, v.positive()?),
            "remoteptratio" => self.remote_ratio = v.positive()?,
            "ctprim" => c.ct_amps = v.positive()?,
            "bus" => self.remote = Some(v.bus()?),
            "ptphase" => {
                c.phase = Some(phase_choice(v)?)
                    .filter(|&p| p != PhaseChoice::Mean)
                    .ok_or_else(|| v.invalid("a phase, min or max"))?
            }
            "vlimit" => c.limit = v.number()?,
            "maxtapchange" => c.max_steps = v.number()?.round().max(0.0),
            "delay" => c.delay = v.number()?,
            "tapdelay" => c.tap_delay = v.number()?,
            "inversetime" => c.inverse_time = v.flag()?,
            "reversible" => c.reversible = v.flag()?,
            "cogen" => c.cogeneration = v.flag()?,
            "revneutral" => c.reverse_to_neutral = v.flag()?,
            "revthreshold" => self.thresholds[0] = Some(v.number()? * 1e3),
            "fwdthreshold" => self.thresholds[1] = Some(v.number()? * 1e3),
            "idle" => c.idles.at_no_load = v.flag()?,
            "idlereverse" => c.idles.in_reverse = v.flag()?,
            "idleforward" => c.idles.going_forward = v.flag()?,
            "revdelay" => c.reverse_delay = v.number()?,
            "tapnum" => {
                let (steps, index) = (
                    v.number()?.round(),
                    self.transformer.ok_or("`tapnum` needs a `transformer` before it")?,
                );
                let winding = v
                    .script
                    .store
                    .get_mut::<Transformer>(index)
                    .and_then(|t| t.windings.get_mut(c.tap.tap_winding));
                winding.ok_or("its transformer has no such winding")?.set_tap_number(steps);
            }
            _ => return Err(v.unhandled()),
        }
        Ok(())
    }

    /// `revthreshold` alone is the size of a zone about zero. Beside `fwdthreshold` it is its lower end, with a sign.
    fn finish(&mut self, _: &mut Script, _: usize) -> Outcome {
        let zone = &mut self.control.no_load_watts;
        *zone = match std::mem::take(&mut self.thresholds) {
            [Some(size), None] => [-size, size],
            [lowest, highest] => [lowest.unwrap_or(zone[0]), highest.unwrap_or(zone[1])],
        };
        Ok(())
    }

    fn after_like(&mut self, before: &dyn std::any::Any) -> Option<&'static str> {
        let limit = before.downcast_ref::<Self>()?.control.limit;
        (std::mem::replace(&mut self.control.limit, limit) != limit).then_some("`vlimit`")
    }

    fn shown(&self, property: &str, _: &Store) -> Option<Shown> {
        Some(Shown::Number(match property {
            "vreg" => self.control.forward.volts,
            "band" => self.control.forward.band,
            "ptratio" => self.control.pt_ratio,
            _ => return None,
        }))
    }

    fn build(&mut self, b: &mut Builder<'_>) -> Outcome {
        let Some((index, branch)) = b.branch_of(self.transformer.ok_or("it needs a `transformer`")?) else {
            return Ok(());
        };
        let mut control = self.control.clone();
        (control.tap.name, control.tap.branch) = (b.entry().name.clone(), index);
        let windings = branch.transformer().map_or(&[][..], |transformer| &transformer.windings);
        let (Some(watched), Some(tapped)) =
            (windings.get(control.winding), windings.get(control.tap.tap_winding))
        else {
            return Err(format!("{} has no such winding", branch.name).into());
        };
        if !(tapped.tap_step > 0.0 && tapped.tap_step.is_finite()) {
            return Err(format!("{} has no range of taps", branch.name).into());
        }
        if let Some(spec) = &self.remote {
            let bus = b.circuit.topology.bus_index.get(&spec.name).copied();
            let node = |k: usize, default: u32| {
                b.circuit.topology.find_node(bus?, spec.nodes.get(k).copied().unwrap_or(default))
            };
            let port = node(0, 1).zip(node(1, 0).filter(|_| watched.delta).or(node(usize::MAX, 0)));
            let (plus, minus) =
                port.ok_or_else(|| format!("the bus `{}` that it watches is not in the circuit", spec.name))?;
            control.remote = Some((Port { plus, minus }, self.remote_ratio));
        }
        // The forward settings decide whether it compensates at all.
        if control.forward.drop == ZERO && control.forward.drop_magnitude <= 0.0 {
            control.reverse.drop = ZERO;
        }
        b.add_control(control);
        Ok(())
    }
}
