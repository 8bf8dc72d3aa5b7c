//! `reactor`: any constant impedance, in shunt or in series.

use std::f64::consts::TAU;

use super::curve::XyCurve;
use super::terminals::Shunt;
use crate::base::linalg::{C, J, Square};
use crate::grid::circuit::{BranchModel, Position};
use crate::import::dss::build::Builder;
use crate::import::dss::options::Settings;
use crate::import::dss::report::Outcome;
use crate::import::dss::script::Script;
use crate::import::dss::store::Object;
use crate::import::dss::value::Value;

#[derive(Clone, Copy, PartialEq)]
enum Given {
    Kvar,
    Ohms,
    Matrices,
    Sequences,
}

#[derive(Clone)]
pub(super) struct Reactor {
    terminals: Shunt,
    given: Given,
    kvar: f64,
    kv: f64,
    hertz: f64,
    z: C,
    parallel_ohms: f64,
    /// Resistance and reactance, and whether they lie in parallel.
    matrices: [Option<Square>; 2],
    parallel: bool,
    positive: C,
    negative: Option<C>,
    zero: Option<C>,
    /// Factors on the resistance and the inductance, by frequency.
    curves: [Option<usize>; 2],
}

impl Reactor {
    pub fn new(settings: &Settings) -> Self {
        Self {
            terminals: Shunt::new(3),
            given: Given::Kvar,
            kvar: 100.0,
            kv: 12.47,
            hertz: settings.base_frequency,
            z: J * 12.47 * 12.47 * 10.0,
            parallel_ohms: 0.0,
            matrices: [None, None],
            parallel: false,
            positive: C::default(),
            negative: None,
            zero: None,
            curves: [None; 2],
        }
    }

    fn matrix_admittance(&self, ratio: f64) -> Option<Square> {
        let [Some(r), Some(x)] = &self.matrices else { return None };
        let x = Some(x).filter(|x| x.order() == r.order())?.map(|x| J * x * ratio);
        if self.parallel { Some(r.inverse()?.plus(&x.inverse()?)) } else { r.plus(&x).inverse() }
    }
}

impl Object for Reactor {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        match v.property {
            "kvar" => (self.kvar, self.given) = (v.number()?, Given::Kvar),
            "kv" => self.kv = v.positive()?,
            "basefreq" => self.hertz = v.positive()?,
            "r" => self.z.re = v.number()?,
            "x" => (self.z.im, self.given) = (v.number()?, Given::Ohms),
            "z" => (self.z, self.given) = (v.complex()?, Given::Ohms),
            "lmh" => (self.z.im, self.given) = (v.number()? * 1e-3 * TAU * self.hertz, Given::Ohms),
            "rp" => self.parallel_ohms = v.number()?,
            "rmatrix" | "xmatrix" => {
                (self.matrices[usize::from(v.property == "xmatrix")], self.given) =
                    (Some(v.matrix(self.terminals.phases)?), Given::Matrices);
            }
            "parallel" => self.parallel = v.flag()?,
            "z1" => (self.positive, self.given) = (v.complex()?, Given::Sequences),
            "z2" => self.negative = Some(v.complex()?),
            "z0" => self.zero = Some(v.complex()?),
            "rcurve" | "lcurve" => {
                self.curves[usize::from(v.property == "lcurve")] = v.optional("xycurve")?
            }
            _ => self.terminals.set(v)?,
        }
        Ok(())
    }

    fn finish(&mut self, _: &mut Script, _: usize) -> Outcome {
        if self.given == Given::Kvar {
            self.z.im = self.terminals.phase_volts(self.kv).powi(2) * self.terminals.phases as f64
                / (self.kvar * 1e3);
        }
        Ok(())
    }

    fn after_like(&mut self, before: &dyn std::any::Any) -> Option<&'static str> {
        self.terminals.after_like(&before.downcast_ref::<Self>()?.terminals);
        None
    }

    fn heap_size(&self) -> usize {
        self.matrices.iter().flatten().map(|matrix| 16 * matrix.order().pow(2)).sum()
    }

    fn build(&mut self, b: &mut Builder<'_>) -> Outcome {
        let (n, hertz) = (self.terminals.phases, b.script.settings.frequency);
        let at_frequency = |z: C| C::new(z.re, z.im * hertz / self.hertz);
        let admittance = match self.given {
            Given::Kvar | Given::Ohms => {
                let [r, l] = self.curves.map(|curve| {
                    XyCurve::get(&b.script.store, curve)
                        .map(|curve| curve.map_or(1.0, |curve| curve.at(hertz)))
                });
                let beside = if self.parallel_ohms == 0.0 { 0.0 } else { self.parallel_ohms.recip() };
                self.terminals.primitive(at_frequency(C::new(self.z.re * r?, self.z.im * l?)).inv() + beside)
            }
            Given::Matrices => self.terminals.coupled(self.matrix_admittance(hertz / self.hertz))?,
            Given::Sequences => {
                let (z1, z2, z0) = (
                    self.positive,
                    self.negative.unwrap_or(self.positive),
                    self.zero.unwrap_or(self.positive),
                );
                let z = match n {
                    1 => {
                        b.warn("OpenDSS gives a single-phase reactor a third of its `z1`");
                        Square::diagonal(1, z1 / 3.0)
                    }
                    3 => Square::from_sequences(z1, z2, z0),
                    _ => Square::diagonal(n, (z1 + z2 + z0) / 3.0),
                };
                self.terminals.coupled(z.map(at_frequency).inverse())?
            }
        };
        // A single-phase shunt reactor usually grounds a neutral, so it stays in the no-load solution.
        self.terminals.add(
            b,
            BranchModel::Fixed { admittance, shunt: !self.terminals.in_series && n > 1 },
            Position::default(),
        )
    }
}
