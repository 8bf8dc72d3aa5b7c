//! `line`. Its impedance comes from sequence values, matrices, a linecode, a geometry, or a spacing with
//! wires: whichever was written last.

use super::geometry::{Geometry, Slot, Spacing, assign_conductors};
use super::line_constants::EarthModel;
use super::linecode::{LineCode, PerLength, Sequences};
use crate::base::linalg::{C, Square};
use crate::grid::circuit::{BranchModel, DisabledLine, LineRecord, Position};
use crate::import::dss::build::Builder;
use crate::import::dss::condition::Shown;
use crate::import::dss::options::Settings;
use crate::import::dss::report::Outcome;
use crate::import::dss::store::{Object, Store};
use crate::import::dss::value::Value;

#[derive(Clone)]
enum Origin {
    Own,
    /// A linecode, with its unit of length.
    Code(usize, Option<f64>),
    Geometry(usize),
    Spacing(usize, Vec<Slot>),
}

#[derive(Clone)]
pub(super) struct Line {
    per_length: PerLength,
    origin: Origin,
    length: f64,
    /// Metres in the unit of `length`.
    unit: Option<f64>,
    /// Units of `length` in the unit that the impedance is per.
    conversion: f64,
    earth_model: EarthModel,
    /// The model that its spacing was worked out with, once it has been.
    spacing_model: Option<EarthModel>,
    /// Sequence values were written, and will replace the matrices when the line is built.
    stale: bool,
    capacitance_written: bool,
    impedance_written: bool,
    phases_written: Option<usize>,
    resistivity_written: bool,
}

fn ratio(from: Option<f64>, to: Option<f64>) -> f64 {
    from.zip(to).map_or(1.0, |(from, to)| from / to)
}

impl Line {
    pub fn new(settings: &Settings) -> Self {
        Self {
            per_length: PerLength::new(settings),
            origin: Origin::Own,
            length: 1.0,
            unit: None,
            conversion: 1.0,
            earth_model: settings.earth_model,
            spacing_model: None,
            stale: false,
            capacitance_written: false,
            impedance_written: false,
            phases_written: None,
            resistivity_written: false,
        }
    }

    /// A single-phase line has only the positive sequence.
    fn renew(&mut self) {
        if self.per_length.phases == 1 {
            let sequences = &mut self.per_length.sequences;
            (sequences.z0, sequences.c0) = (sequences.z1, sequences.c1);
        }
        self.per_length.renew();
        self.stale = false;
    }

    /// Values written on the line itself are per unit of its length, whatever came before.
    fn take_own_values(&mut self, v: &mut Value<'_>) {
        if self.conversion != 1.0 && v.property != "switch" {
            v.warn(&format!(
                "`{}` discards the conversion between the length's units and the linecode's",
                v.property
            ));
        }
        (self.origin, self.unit, self.conversion, self.impedance_written) =
            (Origin::Own, None, 1.0, v.property != "switch");
    }

    fn take_from(&mut self, origin: Origin, phases: usize, v: &mut Value<'_>) -> Outcome {
        if std::mem::take(&mut self.impedance_written) {
            v.warn(&format!("`{}` overrides the impedance written before it", v.property));
        }
        // A spacing's phases are not settled until its wires are known.
        if self.phases_written.is_some() && phases != self.per_length.phases && v.property != "spacing" {
            v.warn(&format!(
                "`{}` changes the phases from {} to {phases}",
                v.property, self.per_length.phases
            ));
        }
        (self.origin, self.per_length.phases) = (origin, phases);
        v.script.charge_matrix(phases)
    }

    fn take_code(&mut self, v: &mut Value<'_>) -> Outcome {
        let index = v.object("linecode")?;
        let LineCode { per_length: code, unit, .. } = v.script.store.get::<LineCode>(index)?.clone();
        self.take_from(Origin::Code(index, unit), code.phases, v)?;
        self.conversion = ratio(unit, self.unit);
        self.per_length = PerLength {
            sequences: if code.by_sequences { code.sequences } else { self.per_length.sequences },
            ..code
        };
        if self.per_length.by_sequences {
            self.renew();
        }
        Ok(())
    }

    fn take_conductors(&mut self, v: &mut Value<'_>) -> Outcome {
        let Origin::Spacing(index, slots) = &mut self.origin else {
            return Err(format!("`{}` needs a `spacing` before it", v.property).into());
        };
        let spacing = v.script.store.get::<Spacing>(*index)?.clone();
        assign_conductors(slots, spacing.phases, v)?;

        self.per_length.phases = spacing.phases_with(slots);
        if self.per_length.phases == 0 {
            return Err(format!("`{}` leaves every phase empty", v.property).into());
        }
        Ok(())
    }

    fn share_resistivity(&self, v: &mut Value<'_>) {
        if let (Origin::Geometry(index), true) = (&self.origin, self.resistivity_written) {
            v.script
                .store
                .get_mut::<Geometry>(*index)
                .into_iter()
                .for_each(|g| g.set_resistivity(self.per_length.resistivity));
        }
    }

    /// Its own rating, or else that of its code, its geometry or its first wire.
    fn normal_amps(&self, b: &Builder<'_>) -> Option<f64> {
        let of = |index: usize| b.script.store.entries[index].rating;
        b.entry().rating.or_else(|| match &self.origin {
            Origin::Own => None,
            Origin::Code(index, _) => of(*index),
            Origin::Geometry(index) => {
                of(*index).or_else(|| of(b.script.store.get::<Geometry>(*index).ok()?.first_wire()?))
            }
            Origin::Spacing(_, wires) => of(wires.iter().find_map(|slot| slot.wire())?),
        })
    }

    fn model(&mut self, b: &mut Builder<'_>) -> Outcome<BranchModel> {
        let (z, y) = self.impedance(b)?;
        let series = z.inverse().ok_or_else(|| {
            let is_bare = |k: usize| z[(k, k)] == C::ZERO;
            match (0..z.order()).find(|&k| is_bare(k)).filter(|_| !is_bare(0)) {
                Some(k) => format!(
                    "its `rmatrix` and `xmatrix` give conductor {} no impedance; set the number of phases first",
                    k + 1
                ),
                None => "its impedance is zero or singular; a closed switch is written `switch=yes`".into(),
            }
        })?;
        Ok(BranchModel::Line { series, shunt: y.map(|y| y / 2.0) })
    }

    /// The whole line's ohms and shunt siemens.
    fn impedance(&mut self, b: &mut Builder<'_>) -> Outcome<(Square, Square)> {
        let (hertz, metres) = (b.script.settings.frequency, self.length * self.unit.unwrap_or(1.0));
        let ((z, y), length) = match &self.origin {
            Origin::Geometry(index) => {
                b.script.settings.last_earth_model = self.earth_model;
                (Geometry::per_metre(*index, self.earth_model, b)?, metres)
            }
            Origin::Spacing(index, wires) if wires.iter().any(|slot| slot.wire().is_some()) => {
                if let Some(written) =
                    self.phases_written.filter(|&written| written != self.per_length.phases)
                {
                    b.warn(&format!(
                        "its spacing changes the phases from {written} to {}",
                        self.per_length.phases
                    ));
                }
                let mut geometry = b.script.store.get::<Spacing>(*index)?.with_wires(wires)?;
                geometry.set_resistivity(if self.resistivity_written {
                    self.per_length.resistivity
                } else {
                    100.0
                });
                b.script.charge(wires.len().pow(3))?;
                // OpenDSS works a spacing out before it switches the model, and again only for a new resistivity.
                let again = self.resistivity_written && self.per_length.resistivity != 100.0;
                let model = *self.spacing_model.get_or_insert_with(|| {
                    let last = std::mem::replace(&mut b.script.settings.last_earth_model, self.earth_model);
                    if again { self.earth_model } else { last }
                });
                if model != self.earth_model {
                    b.warn("it gets the earth model of the line before it, not its own, as in OpenDSS");
                }
                (geometry.compute(&b.script.store, model, hertz)?, metres)
            }
            Origin::Spacing(..) => {
                return Err("its `spacing` needs `wires`, `cncables` or `tscables` after it".into());
            }
            Origin::Own | Origin::Code(..) => {
                if self.stale {
                    if !self.per_length.by_sequences {
                        b.warn("sequence values or `switch=yes` override its matrices, although those come later");
                    }
                    // The default capacitance is per thousand feet.
                    let scale = if std::mem::replace(&mut self.capacitance_written, true) {
                        1.0
                    } else {
                        ratio(self.unit, Some(304.8))
                    };
                    self.per_length.sequences.c1 *= scale;
                    self.per_length.sequences.c0 *= scale;
                    self.renew();
                }
                (self.per_length.at(hertz), self.length / self.conversion)
            }
        };

        if z.order() != self.per_length.phases {
            return Err("its impedance was given for another number of phases".into());
        }
        Ok((z.map(|z| z * length), y.map(|y| y * length)))
    }
}

impl Object for Line {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        let property = v.property;
        match property {
            "bus1" => v.connect(0)?,
            "bus2" => v.connect(1)?,
            "length" => self.length = v.positive()?,
            "earthmodel" => self.earth_model = EarthModel::read(v)?,
            "linecode" => self.take_code(v)?,
            "units" => {
                let unit = v.unit()?;
                self.conversion = match self.origin {
                    Origin::Code(_, code) => ratio(code, unit),
                    _ => self.conversion * ratio(self.unit, unit),
                };
                self.unit = unit;
            }
            "phases" => {
                let phases = v.conductors()?;
                let awaits_wires =
                    matches!(&self.origin, Origin::Spacing(_, slots) if slots.contains(&Slot::Unset));
                if phases != self.per_length.phases && !awaits_wires {
                    if !self.per_length.by_sequences {
                        return Err(format!(
                            "`phases={phases}` does not fit the {} conductors of the matrices before it",
                            self.per_length.phases
                        )
                        .into());
                    }
                    self.per_length.phases = phases;
                    self.renew();
                }
                self.phases_written = Some(phases);
            }
            "switch" if v.flag()? => {
                if self.impedance_written || !matches!(self.origin, Origin::Own) {
                    v.warn("`switch=yes` replaces the impedance and the length before it with 0.001 + j0.001 ohm");
                }
                self.take_own_values(v);
                self.per_length.sequences =
                    Sequences { z1: C::new(1.0, 1.0), z0: C::new(1.0, 1.0), c1: 1.1e-9, c0: 1e-9 };
                (self.length, self.stale) = (0.001, true);
            }
            "switch" => {}
            "geometry" => {
                let index = v.object("linegeometry")?;
                self.take_from(Origin::Geometry(index), v.script.store.get::<Geometry>(index)?.order()?, v)?;
                (self.per_length.by_sequences, self.stale) = (false, false);
                self.share_resistivity(v);
            }
            "spacing" => {
                let index = v.object("linespacing")?;
                self.spacing_model = None;
                let spacing = v.script.store.get::<Spacing>(index)?;
                self.take_from(
                    Origin::Spacing(index, vec![Slot::Unset; spacing.conductors()]),
                    spacing.phases,
                    v,
                )?;
                (self.per_length.by_sequences, self.stale) = (false, false);
            }
            "wires" | "cncables" | "tscables" | "conductors" => self.take_conductors(v)?,
            "epsrmedium" | "heightoffset" => {
                if v.number()? != if property == "epsrmedium" { 1.0 } else { 0.0 } {
                    v.unsupported();
                }
            }
            _ => self.per_length.set(v)?,
        }

        match v.property {
            "r1" | "x1" | "r0" | "x0" | "c1" | "c0" | "b1" | "b0" => {
                if !std::mem::replace(&mut self.per_length.by_sequences, true) {
                    v.warn(&format!("`{}` discards the matrices before it", v.property));
                }
                self.stale = true;
                self.take_own_values(v);
            }
            "rmatrix" | "xmatrix" | "cmatrix" => {
                self.per_length.by_sequences = false;
                self.take_own_values(v);
            }
            "rho" => {
                self.resistivity_written = true;
                self.share_resistivity(v);
            }
            _ => {}
        }

        self.capacitance_written |= matches!(v.property, "c1" | "c0" | "b1" | "b0" | "cmatrix");
        Ok(())
    }

    fn after_like(&mut self, before: &dyn std::any::Any) -> Option<&'static str> {
        let (own, copied): (&Self, _) = (before.downcast_ref()?, self.clone());
        let per_length = PerLength {
            earth: own.per_length.earth,
            resistivity: own.per_length.resistivity,
            ..copied.per_length
        };
        *self = Self {
            per_length,
            length: copied.length,
            capacitance_written: copied.capacitance_written,
            ..own.clone()
        };
        let lost = copied.stale
            || copied.conversion != 1.0
            || matches!(copied.origin, Origin::Geometry(_) | Origin::Spacing(..));
        lost.then_some("units, a geometry, or sequence values written on the other line")
    }

    fn heap_size(&self) -> usize {
        self.per_length.heap_size()
    }

    /// OpenDSS works out a disabled line's conductors too, which sets the earth model of later lines.
    fn pass_over(&mut self, b: &mut Builder<'_>) {
        let has_conductors = matches!(self.origin, Origin::Geometry(_) | Origin::Spacing(..));
        let model = if has_conductors { self.model(b) } else { self.clone().model(b) };

        let (entry, phases) = (b.entry(), self.per_length.phases);
        if let (Ok(model), [Some(near), Some(far)]) = (model, &entry.buses[..]) {
            let ends = [near, far].map(|end| {
                let number = |k: usize| end.nodes.get(k).copied().unwrap_or(k as u32 + 1);
                (end.name.clone(), (0..phases).map(number).collect())
            });
            let line =
                DisabledLine { name: entry.full_name(), ends, model, normal_amps: self.normal_amps(b) };
            b.circuit.disabled_lines.push(line);
        }
    }

    fn shown(&self, property: &str, store: &Store) -> Option<Shown> {
        match (property, &self.origin) {
            ("length", _) => Some(Shown::Number(self.length)),
            ("phases", _) => Some(Shown::Count(self.per_length.phases)),
            ("linecode", Origin::Code(index, _))
            | ("geometry", Origin::Geometry(index))
            | ("spacing", Origin::Spacing(index, _)) => {
                Some(Shown::Text(store.entries[*index].name.to_string()))
            }
            ("linecode" | "geometry" | "spacing", _) => Some(Shown::Text(String::new())),
            _ => None,
        }
    }

    fn build(&mut self, b: &mut Builder<'_>) -> Outcome {
        let (model, phases, branch) = (self.model(b)?, self.per_length.phases, b.circuit.branches.len());
        b.branch(2, phases, phases, model, Position::default())?;

        let code = match self.origin {
            Origin::Own => Default::default(),
            Origin::Code(index, _) | Origin::Geometry(index) | Origin::Spacing(index, _) => {
                b.script.store.entries[index].full_name()
            }
        };
        let normal_amps = self.normal_amps(b);
        b.circuit.line_records.push(LineRecord { branch, code, length: self.length, normal_amps });
        Ok(())
    }
}
