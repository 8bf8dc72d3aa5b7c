//! `vsource` and `isource`.

use super::shapes::Shapes;
use super::terminals::Shunt;
use crate::base::linalg::{C, SQRT3, Square, at_degrees};
use crate::grid::circuit::{BranchModel, Follower, Port, Position};
use crate::import::dss::build::Builder;
use crate::import::dss::options::Settings;
use crate::import::dss::report::Outcome;
use crate::import::dss::script::Script;
use crate::import::dss::store::Object;
use crate::import::dss::value::Value;

/// A zero-sequence impedance of this many times the positive one is as good as open.
const OPEN_SEQUENCE: f64 = 1e6;

/// The share of an impedance that may be lost in rounding without a warning.
const LOST_SHARE: f64 = 1e-4;

/// What both kinds of source have.
#[derive(Clone)]
struct Wave {
    terminals: Shunt,
    degrees: f64,
    hertz: f64,
    /// 1, -1 or 0 for the positive, negative or zero sequence.
    sequence: f64,
    shapes: Shapes,
}

impl Wave {
    fn new(settings: &Settings) -> Self {
        Self {
            terminals: Shunt::new(3),
            degrees: 0.0,
            hertz: settings.base_frequency,
            sequence: 1.0,
            shapes: Shapes::default(),
        }
    }

    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        match v.property {
            "yearly" | "daily" | "duty" => drop(self.shapes.set(v, "loadshape")?),
            "angle" => self.degrees = v.number()?,
            "frequency" => self.hertz = v.positive()?,
            "sequence" => {
                self.sequence = v.choice(&[("positive", 1.0), ("negative", -1.0), ("zero", 0.0)])?
            }
            _ => self.terminals.set(v)?,
        }
        Ok(())
    }

    fn phasors(&self, magnitude: f64, degrees_apart: f64) -> Vec<C> {
        (0..self.terminals.phases)
            .map(|k| magnitude * at_degrees(self.degrees - self.sequence * degrees_apart * k as f64))
            .collect()
    }

    fn is_in_tune(&self, b: &Builder<'_>) -> bool {
        (self.hertz - b.script.settings.frequency).abs() < 1e-3
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Given {
    Power,
    Current,
    Ohms,
}

#[derive(Clone)]
pub(super) struct VoltageSource {
    wave: Wave,
    kv: f64,
    per_unit: f64,
    base_mva: f64,
    base_hertz: f64,
    given: Given,
    /// Three-phase and single-phase fault levels, and the X/R of the positive and zero sequence.
    mva: [f64; 2],
    amps: [f64; 2],
    x_over_r: [f64; 2],
    /// Positive, negative and zero sequence, each with whether it was written as a pair.
    ohms: [(C, bool); 3],
    per_unit_z: [(C, bool); 3],
    ideal: bool,
    ideal_z: C,
}

/// Sets one sequence's impedance. Those not written follow the positive sequence.
fn set_sequence(values: &mut [(C, bool); 3], v: &mut Value<'_>) -> Outcome {
    let (z, which) =
        (v.complex()?, ["1", "2", "0"].iter().position(|digit| v.property.ends_with(digit)).unwrap_or(0));
    values[which] = (z, true);
    values.iter_mut().filter(|(_, written)| which == 0 && !written).for_each(|(other, _)| *other = z);
    Ok(())
}

/// The admittance, sequence by sequence, since the impedance matrix is as good as singular. OpenDSS forms that
/// matrix, whose own and mutual terms then differ by less than `z1`, or in one part not at all.
fn with_open_zero_sequence(b: &mut Builder<'_>, z1: C, z0: C) -> Square {
    let own = (2.0 * z1 + z0) / 3.0;
    let left = own - (own - z1);
    if left != C::ZERO && (left - z1).norm() > LOST_SHARE * z1.norm() {
        b.warn(&format!(
            "beside so large a zero-sequence impedance, rounding in OpenDSS leaves a positive-sequence one of {left} ohms; a million ohms is open enough"
        ));
    }
    Square::balanced(3, if left == C::ZERO { z1 } else { left }.inv(), z0.finv())
}

impl VoltageSource {
    pub fn new(settings: &Settings) -> Self {
        let mut source = Self {
            wave: Wave::new(settings),
            kv: 115.0,
            per_unit: 1.0,
            base_mva: 100.0,
            base_hertz: settings.base_frequency,
            given: Given::Power,
            mva: [2000.0, 2100.0],
            amps: [0.0; 2],
            x_over_r: [4.0, 3.0],
            ohms: Default::default(),
            per_unit_z: Default::default(),
            ideal: false,
            ideal_z: C::new(1e-6, 1e-3),
        };
        source.reconcile();
        source
    }

    /// Brings fault levels and impedances in line with whichever was given last.
    fn reconcile(&mut self) {
        let single = self.wave.terminals.phases == 1;
        let volts = [self.kv * 1e3 / SQRT3, self.kv * 1e3 / if single { 1.0 } else { SQRT3 }];
        let mva_per_amp = volts.map(|volts| self.kv * self.kv / volts);
        let [(z1, _), (z2, _), (z0, _)] = &mut self.ohms;
        if self.given == Given::Ohms {
            if self.per_unit_z[0].1 {
                [*z1, *z2, *z0] = self.per_unit_z.map(|(z, _)| z * self.kv * self.kv / self.base_mva);
            }
            if single {
                (*z2, *z0) = (*z1, *z1);
            }
            self.amps = [volts[0] / z1.norm(), 3.0 * volts[1] / (2.0 * *z1 + *z0).norm()];
        } else {
            if self.given == Given::Power {
                self.amps = [0, 1].map(|k| self.mva[k] / mva_per_amp[k]);
            }
            *z1 = C::from_polar(volts[0] / self.amps[0], self.x_over_r[0].atan());
            // A ground fault sees |2 z1 + z0| / 3, with z0 along its own X/R.
            let along = C::cis(self.x_over_r[1].atan());
            let seen = 2.0 * *z1 / along;
            (*z2, *z0) = (
                *z1,
                along * (((3.0 * volts[1] / self.amps[1]).powi(2) - seen.im * seen.im).sqrt() - seen.re),
            );
        }
        if self.given != Given::Power {
            self.mva = [0, 1].map(|k| self.amps[k] * mva_per_amp[k]);
        }
    }
}

impl Object for VoltageSource {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        let [(z1, _), (z2, _), (z0, _)] = &mut self.ohms;
        match v.property {
            "basekv" => self.kv = v.positive()?,
            "pu" => self.per_unit = v.number()?,
            "basemva" => self.base_mva = v.positive()?,
            "basefreq" => self.base_hertz = v.positive()?,
            "mvasc3" | "mvasc1" => {
                (self.mva[usize::from(v.property == "mvasc1")], self.given) = (v.positive()?, Given::Power)
            }
            "isc3" | "isc1" => {
                (self.amps[usize::from(v.property == "isc1")], self.given) = (v.positive()?, Given::Current)
            }
            "x1r1" | "x0r0" => self.x_over_r[usize::from(v.property == "x0r0")] = v.positive()?,
            "r1" => (z1.re, z2.re) = (v.number()?, v.number()?),
            "x1" => (z1.im, z2.im) = (v.number()?, v.number()?),
            "r0" => z0.re = v.number()?,
            "x0" => z0.im = v.number()?,
            "z1" | "z2" | "z0" => set_sequence(&mut self.ohms, v)?,
            "puz1" | "puz2" | "puz0" => set_sequence(&mut self.per_unit_z, v)?,
            "model" => self.ideal = v.choice(&[("thevenin", false), ("ideal", true)])?,
            "puzideal" => self.ideal_z = v.complex()?,
            _ => self.wave.set(v)?,
        }
        match v.property {
            "r1" | "x1" | "r0" | "x0" | "z1" | "z2" | "z0" | "puz1" | "puz2" | "puz0" => {
                self.given = Given::Ohms
            }
            "bus2" => self.wave.terminals.in_series = true,
            _ => {}
        }
        Ok(())
    }

    fn finish(&mut self, _: &mut Script, _: usize) -> Outcome {
        self.reconcile();
        Ok(())
    }

    fn build(&mut self, b: &mut Builder<'_>) -> Outcome {
        let (n, hertz, [z1, z2, z0]) =
            (self.wave.terminals.phases, b.script.settings.frequency, self.ohms.map(|(z, _)| z));
        if !self.wave.is_in_tune(b) {
            let own = self.wave.hertz;
            return Err(format!("it runs at {own} Hz and the circuit at {hertz} Hz, which gives zero volts; put `set defaultbasefrequency` before `new circuit`").into());
        }
        if !z0.is_finite() {
            return Err(
                "no zero-sequence impedance gives its single-phase fault level; lower `mvasc1` or `isc1`"
                    .into(),
            );
        }
        if z0.re < 0.0 && self.given != Given::Ohms && n > 1 && !self.ideal {
            b.warn("its single-phase fault level is over 1.5 times the three-phase one, so its zero-sequence impedance is negative");
        }
        let at_frequency = |z: C| C::new(z.re, z.im * hertz / self.base_hertz);
        let z = match n {
            _ if z1 == z2 => Square::balanced(n, z1, z0),
            3 => Square::from_sequences(z1, z2, z0),
            _ => Square::diagonal(n, (z1 + z2 + z0) / 3.0),
        };
        let z = match self.ideal {
            true => Square::diagonal(n, self.ideal_z * self.kv * self.kv / self.base_mva),
            false => z.map(at_frequency),
        };
        let admittance = match z1 == z2 && n == 3 && !self.ideal && z0.norm() > OPEN_SEQUENCE * z1.norm() {
            true => {
                Some(with_open_zero_sequence(b, at_frequency(z1), at_frequency(z0))).filter(Square::is_finite)
            }
            false => z.inverse(),
        };
        let admittance = admittance.ok_or("its impedance is zero or singular")?;

        // `basekv` is between neighbouring phases, which lie on a regular polygon.
        let base = self.kv * 1e3 / if n == 1 { 1.0 } else { 2.0 * (std::f64::consts::PI / n as f64).sin() };
        let phasors = |volts: f64| self.wave.phasors(volts, 360.0 / n as f64);

        // A shape takes the place of `pu`; its actual values are kV to neutral.
        let shape = self.wave.shapes.get(b)?;
        let emf = phasors(if shape.as_ref().is_some_and(|shape| shape.actual) { 1e3 } else { base });
        b.follow(shape, Follower::Source { branch: b.circuit.branches.len(), emf });
        b.branch(
            2,
            n,
            n,
            BranchModel::Source { admittance, emf: phasors(self.per_unit * base) },
            Position::default(),
        )
    }
}

#[derive(Clone)]
pub(super) struct CurrentSource {
    wave: Wave,
    amps: f64,
}

impl CurrentSource {
    pub fn new(settings: &Settings) -> Self {
        Self { wave: Wave::new(settings), amps: 0.0 }
    }
}

impl Object for CurrentSource {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        // Its `bus1` always grounds the second terminal again.
        self.wave.terminals.in_series = false;
        if v.property == "amps" { v.number().map(|amps| self.amps = amps) } else { self.wave.set(v) }
    }

    fn build(&mut self, b: &mut Builder<'_>) -> Outcome {
        let n = self.wave.terminals.phases;
        let nodes = b.nodes(2, n, n)?;
        if !b.open(2, n, n)?.is_empty() {
            return b.unsupported("an open conductor");
        }
        if !self.wave.is_in_tune(b) {
            b.warn("it runs at another frequency than the circuit, and injects nothing");
            return Ok(());
        }

        let shape = self.wave.shapes.get(b)?;
        for (k, amps) in self.wave.phasors(self.amps, 360.0 / n.max(3) as f64).into_iter().enumerate() {
            b.follow(shape.clone(), Follower::Current { index: b.circuit.current_sources.len(), amps });
            b.circuit.current_sources.push((Port { plus: nodes[k], minus: nodes[k + n] }, amps));
        }
        Ok(())
    }
}
