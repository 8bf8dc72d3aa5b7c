//! `capacitor`: a bank of steps, in shunt or in series.

use std::f64::consts::TAU;

use super::terminals::Shunt;
use crate::base::linalg::{C, J, Square, ZERO};
use crate::grid::circuit::{BranchModel, Position};
use crate::import::dss::build::Builder;
use crate::import::dss::condition::Shown;
use crate::import::dss::limits;
use crate::import::dss::options::Settings;
use crate::import::dss::report::Outcome;
use crate::import::dss::script::Script;
use crate::import::dss::store::{Object, Store};
use crate::import::dss::value::Value;

#[derive(Clone)]
pub(super) struct Step {
    kvar: f64,
    farads: f64,
    /// Ohms of the reactor in series, and the harmonic that it is tuned to.
    reactor: C,
    harmonic: f64,
    pub on: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Given {
    Kvar,
    Farads,
    Matrix,
}

#[derive(Clone)]
pub(super) struct Capacitor {
    pub terminals: Shunt,
    pub steps: Vec<Step>,
    given: Given,
    kv: f64,
    hertz: f64,
    /// Microfarads.
    matrix: Option<Square>,
    tuned: bool,
}

impl Capacitor {
    pub fn new(settings: &Settings) -> Self {
        let steps = vec![Step { kvar: 1200.0, farads: 0.0, reactor: ZERO, harmonic: 0.0, on: true }];
        Self {
            terminals: Shunt::new(3),
            steps,
            given: Given::Kvar,
            kv: 12.47,
            hertz: settings.base_frequency,
            matrix: None,
            tuned: false,
        }
    }

    pub fn rated_kvar(&self) -> f64 {
        let per_farad = TAU * self.hertz * self.terminals.phase_volts(self.kv).powi(2) / 1e9;
        self.steps
            .iter()
            .map(|step| if self.given == Given::Kvar { step.kvar } else { step.farads * per_farad })
            .sum()
    }

    fn set_each(&mut self, v: &mut Value<'_>, set: impl Fn(&mut Step, f64)) -> Outcome {
        v.exactly(self.steps.len())?.into_iter().zip(&mut self.steps).for_each(|(x, step)| set(step, x));
        Ok(())
    }

    /// Going from one step to several shares the bank out among them.
    fn set_step_count(&mut self, count: usize) {
        let mut step = self.steps[0].clone();
        if self.steps.len() == 1 {
            if self.given == Given::Kvar {
                (step.kvar, step.reactor) = (step.kvar / count as f64, step.reactor * count as f64);
            }
            step.on = true;
            self.steps.clear();
        }
        self.steps.resize(count, step);
    }

    fn step_primitive(&self, step: &Step, hertz: f64) -> Outcome<Square> {
        let (omega, reactor) =
            (J * TAU * hertz, C::new(step.reactor.re, step.reactor.im * hertz / self.hertz));
        let (y, n) = (omega * step.farads, self.terminals.phases);
        match self.given {
            Given::Matrix if reactor != ZERO => self.terminals.coupled(Some(Square::zeros(n))),
            Given::Matrix => {
                self.terminals.coupled(self.matrix.as_ref().map(|c| c.map(|c| omega * c * 1e-6)))
            }
            _ if reactor == ZERO => Ok(self.terminals.primitive(y)),
            _ if !self.terminals.delta => Ok(self.terminals.primitive(y / (1.0 + y * reactor))),
            // The reactors stand outside the delta. A millionth to ground makes the delta invertible.
            _ => {
                let delta = self.terminals.primitive(y);
                let on_phases = |value: &dyn Fn(usize) -> C| {
                    Square::from_fn(delta.order(), |i, k| if i == k && i < n { value(i) } else { ZERO })
                };
                let z = delta.plus(&on_phases(&|i| delta[(i, i)] * 1e-6)).inverse();
                z.and_then(|z| z.plus(&on_phases(&|_| reactor)).inverse())
                    .ok_or("its filter is singular".into())
            }
        }
    }
}

impl Object for Capacitor {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        match v.property {
            "kv" => self.kv = v.positive()?,
            "basefreq" => self.hertz = v.positive()?,
            "numsteps" => self.set_step_count(v.whole(1..=limits::PARTS)?),
            "kvar" => {
                self.set_each(v, |step, kvar| step.kvar = kvar)?;
                if self.steps.iter().any(|step| step.kvar != self.steps[0].kvar) {
                    v.warn("OpenDSS gives every step the first `kvar`");
                }
                self.given = Given::Kvar;
            }
            "cuf" => self
                .set_each(v, |step, microfarads| step.farads = microfarads * 1e-6)
                .map(|()| self.given = Given::Farads)?,
            "cmatrix" => (self.matrix, self.given) = (Some(v.matrix(self.terminals.phases)?), Given::Matrix),
            "r" => self.set_each(v, |step, ohms| step.reactor.re = ohms)?,
            "xl" => {
                self.set_each(v, |step, x| {
                    step.reactor =
                        C::new(if step.reactor.re == 0.0 { x.abs() / 1e3 } else { step.reactor.re }, x)
                })?;
                self.tuned = false;
            }
            "harm" => {
                self.set_each(v, |step, harmonic| step.harmonic = harmonic).map(|()| self.tuned = true)?
            }
            "states" => self.set_each(v, |step, state| step.on = state == 1.0)?,
            _ => self.terminals.set(v)?,
        }
        Ok(())
    }

    fn finish(&mut self, script: &mut Script, _: usize) -> Outcome {
        let omega = TAU * self.hertz;
        let rated = self.steps[0].kvar * 1e3
            / self.terminals.phases as f64
            / (omega * self.terminals.phase_volts(self.kv).powi(2));
        for step in &mut self.steps {
            if self.given == Given::Kvar {
                step.farads = rated;
            }
            if self.tuned {
                let x = if step.harmonic == 0.0 {
                    0.0
                } else {
                    1.0 / (omega * step.farads * step.harmonic.powi(2))
                };
                step.reactor = C::new(if step.reactor.re == 0.0 { x / 1e3 } else { step.reactor.re }, x);
            }
        }
        script.charge(size_of_val(&self.steps[..]))
    }

    fn after_like(&mut self, before: &dyn std::any::Any) -> Option<&'static str> {
        self.terminals.after_like(&before.downcast_ref::<Self>()?.terminals);
        None
    }

    fn heap_size(&self) -> usize {
        16 * self.matrix.as_ref().map_or(0, Square::order).pow(2)
    }

    fn shown(&self, property: &str, _: &Store) -> Option<Shown> {
        Some(Shown::Number(match property {
            "kv" => self.kv,
            "phases" => return Some(Shown::Count(self.terminals.phases)),
            "conn" => return Some(Shown::connection(self.terminals.delta)),
            _ => return None,
        }))
    }

    fn build(&mut self, b: &mut Builder<'_>) -> Outcome {
        b.reserve(self.terminals.order(), self.steps.len())?;
        let stacks = self.terminals.delta && self.steps.len() > 1;
        if stacks {
            b.warn("OpenDSS counts each step of a delta bank again in every later step");
        }
        if self.given == Given::Matrix && self.steps.iter().any(|step| step.reactor != ZERO) {
            b.warn("a `cmatrix` with `r` or `xl` in series draws nothing, as in OpenDSS unless its rounding gives nonsense; give `cuf`, or a reactor of its own");
        }
        let (mut steps, mut before, any_on) =
            (Vec::new(), Square::zeros(self.terminals.order()), self.steps.iter().rposition(|step| step.on));
        for (k, step) in self.steps.iter().enumerate() {
            let primitive = self.step_primitive(step, b.script.settings.frequency)?.plus(&before);
            if stacks && (step.on || any_on.is_none_or(|last| k > last)) {
                before = primitive.clone();
            }
            steps.push(primitive);
        }
        if !steps.iter().all(Square::is_finite) {
            return Err("the admittance of a step is not a finite number".into());
        }
        let steps_in_service = self.steps.iter().map(|step| step.on).collect();
        let position = Position { steps_in_service, ..Position::default() };
        self.terminals.add(b, BranchModel::Capacitor { steps, shunt: !self.terminals.in_series }, position)
    }
}
