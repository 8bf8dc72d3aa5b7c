//! `linecode`, and the impedance per unit length that it shares with `line`.

use std::f64::consts::TAU;
use std::rc::Rc;

use crate::base::linalg::{C, J, Square};
use crate::import::dss::options::Settings;
use crate::import::dss::report::Outcome;
use crate::import::dss::script::Script;
use crate::import::dss::store::Object;
use crate::import::dss::value::Value;

/// Ohms and farads per unit length.
#[derive(Clone, Copy)]
pub(super) struct Sequences {
    pub z1: C,
    pub z0: C,
    pub c1: f64,
    pub c0: f64,
}

/// Ohms and siemens per unit length. Thousands of lines have the same, so they are not stored with each.
#[derive(Clone)]
pub(super) enum Matrices {
    Balanced { phases: usize, sequences: Sequences, hertz: f64 },
    Given(Rc<(Square, Square)>),
}

impl Matrices {
    fn get(&self) -> (Square, Square) {
        match *self {
            Self::Given(ref both) => (**both).clone(),
            Self::Balanced { phases, sequences: Sequences { z1, z0, c1, c0 }, hertz } => {
                let omega = J * TAU * hertz;
                (Square::balanced(phases, z1, z0), Square::balanced(phases, omega * c1, omega * c0))
            }
        }
    }
}

/// OpenDSS keeps sequence values and matrices side by side, and renews the matrices only at certain moments.
#[derive(Clone)]
pub(super) struct PerLength {
    pub phases: usize,
    pub sequences: Sequences,
    pub by_sequences: bool,
    /// At `hertz`.
    pub matrices: Matrices,
    pub hertz: f64,
    /// The earth return's share of the impedance, which scales differently with frequency, and its ohm-metres.
    pub earth: C,
    pub resistivity: f64,
}

impl PerLength {
    pub fn new(settings: &Settings) -> Self {
        let sequences =
            Sequences { z1: C::new(0.058, 0.1206), z0: C::new(0.1784, 0.4047), c1: 3.4e-9, c0: 1.6e-9 };
        let (phases, hertz) = (3, settings.base_frequency);
        Self {
            phases,
            sequences,
            by_sequences: true,
            matrices: Matrices::Balanced { phases, sequences, hertz },
            hertz,
            earth: C::new(0.01805, 0.155_081),
            resistivity: 100.0,
        }
    }

    pub fn renew(&mut self) {
        self.matrices =
            Matrices::Balanced { phases: self.phases, sequences: self.sequences, hertz: self.hertz };
    }

    fn set_matrix(&mut self, v: &mut Value<'_>) -> Outcome {
        let (z, y) = self.matrices.get();
        let written = v.matrix(z.order())?;
        self.matrices = Matrices::Given(Rc::new(match v.property {
            "rmatrix" => (written.plus(&z.map(|z| J * z.im)), y),
            "xmatrix" => (written.map(|x| J * x).plus(&z.map(|z| z.re.into())), y),
            _ => (z, written.map(|c| J * c * TAU * self.hertz * 1e-9)),
        }));
        Ok(())
    }

    pub fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        let (sequences, omega) = (&mut self.sequences, TAU * self.hertz);
        match v.property {
            "r1" => sequences.z1.re = v.number()?,
            "x1" => sequences.z1.im = v.number()?,
            "r0" => sequences.z0.re = v.number()?,
            "x0" => sequences.z0.im = v.number()?,
            "c1" => sequences.c1 = v.number()? * 1e-9,
            "c0" => sequences.c0 = v.number()? * 1e-9,
            "b1" => sequences.c1 = v.number()? * 1e-6 / omega,
            "b0" => sequences.c0 = v.number()? * 1e-6 / omega,
            "rmatrix" | "xmatrix" | "cmatrix" => self.set_matrix(v)?,
            "rg" => self.earth.re = v.number()?,
            "xg" => self.earth.im = v.number()?,
            "rho" => self.resistivity = v.positive()?,
            "basefreq" => self.hertz = v.positive()?,
            _ => return Err(v.unhandled()),
        }
        Ok(())
    }

    /// Ohms and siemens per unit length at another frequency.
    pub fn at(&self, hertz: f64) -> (Square, Square) {
        let (ratio, (z, y)) = (hertz / self.hertz, self.matrices.get());
        if ratio == 1.0 {
            return (z, y);
        }
        // The earth return's depth goes with the inverse root of the frequency, and its resistance with the frequency.
        let shallower =
            0.5 * ratio.ln() * self.earth.im / (658.5 * (self.resistivity / self.hertz).sqrt()).ln();
        (
            z.map(|z| C::new(z.re + self.earth.re * (ratio - 1.0), (z.im - shallower) * ratio)),
            y.map(|y| y * ratio),
        )
    }

    pub fn heap_size(&self) -> usize {
        if self.phases > 3 { 32 * self.phases * self.phases } else { 0 }
    }
}

#[derive(Clone)]
pub(super) struct LineCode {
    pub per_length: PerLength,
    /// Metres in its unit of length.
    pub unit: Option<f64>,
    neutral: Option<usize>,
}

impl LineCode {
    pub fn new(settings: &Settings) -> Self {
        Self { per_length: PerLength::new(settings), unit: None, neutral: Some(2) }
    }

    fn eliminate_neutral(&mut self, v: &mut Value<'_>) {
        let own = &mut self.per_length;
        let Some(neutral) =
            self.neutral.take_if(|&mut k| !own.by_sequences && k < own.phases && own.phases > 1)
        else {
            return v.warn("`kron` has no effect here: it needs matrices with a neutral before it");
        };
        // A grounded neutral just drops out of the capacitance matrix.
        let old = |i: usize| i + usize::from(i >= neutral);
        own.phases -= 1;
        let (z, y) = own.matrices.get();
        let reduced = (z.eliminated(neutral), Square::from_fn(own.phases, |i, k| y[(old(i), old(k))]));
        own.matrices = Matrices::Given(Rc::new(reduced));
    }
}

impl Object for LineCode {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        let property = v.property;
        match property {
            "nphases" => {
                let phases = v.conductors()?;
                if std::mem::replace(&mut self.per_length.phases, phases) != phases {
                    self.neutral = Some(phases - 1);
                    self.per_length.renew();
                }
            }
            "units" => self.unit = v.unit()?,
            "neutral" => self.neutral = v.whole(0..=self.per_length.phases)?.checked_sub(1),
            "kron" if v.flag()? => self.eliminate_neutral(v),
            "kron" => {}
            _ => self.per_length.set(v)?,
        }
        match v.property {
            "nphases" | "r1" | "x1" | "r0" | "x0" | "c1" | "b1" | "b0"
                if !std::mem::replace(&mut self.per_length.by_sequences, true) =>
            {
                v.warn(&format!("`{}` discards the matrices before it", v.property));
            }
            "rmatrix" | "xmatrix" | "cmatrix" => self.per_length.by_sequences = false,
            _ => {}
        }
        Ok(())
    }

    fn finish(&mut self, script: &mut Script, _: usize) -> Outcome {
        if self.per_length.by_sequences {
            self.per_length.renew();
        }
        script.charge(self.heap_size())
    }

    fn after_like(&mut self, before: &dyn std::any::Any) -> Option<&'static str> {
        let own: &Self = before.downcast_ref()?;
        let lost = self.unit != own.unit || self.per_length.by_sequences != own.per_length.by_sequences;
        (self.unit, self.per_length.by_sequences) = (own.unit, own.per_length.by_sequences);
        lost.then_some("the units or the matrices of a linecode")
    }

    fn heap_size(&self) -> usize {
        self.per_length.heap_size()
    }
}
