//! `linegeometry` and `linespacing`: where the conductors hang or lie.

use std::rc::Rc;

use super::CLASSES;
use super::conductor::Conductor;
use super::line_constants::{Earth, EarthModel, Placed, line_constants};
use crate::base::linalg::Square;
use crate::import::dss::build::Builder;
use crate::import::dss::report::Outcome;
use crate::import::dss::script::Script;
use crate::import::dss::store::{Object, Store};
use crate::import::dss::value::Value;

const FOOT: f64 = 0.3048;

/// The earth model and the frequency, with the ohms and siemens per metre that they gave.
type Computed = (EarthModel, f64, (Square, Square));

#[derive(Clone, Copy, Default)]
struct Place {
    x: f64,
    height: f64,
    /// Metres in their unit, once that is settled.
    unit: Option<f64>,
}

/// What hangs at one place.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Slot {
    Unset,
    /// The script says `none`.
    Empty,
    Wire(usize),
}

impl Slot {
    pub fn wire(self) -> Option<usize> {
        if let Self::Wire(index) = self { Some(index) } else { None }
    }
}

#[derive(Clone)]
pub(super) struct Spacing {
    pub phases: usize,
    places: Vec<Place>,
    unit: f64,
}

impl Default for Spacing {
    fn default() -> Self {
        Self { phases: 3, places: vec![Place::default(); 3], unit: FOOT }
    }
}

impl Spacing {
    pub fn conductors(&self) -> usize {
        self.places.len()
    }

    fn places(&self) -> Vec<Place> {
        self.places.iter().map(|&place| Place { unit: Some(self.unit), ..place }).collect()
    }

    /// Its geometry with these wires, less the places that are left empty.
    pub fn with_wires(&self, slots: &[Slot]) -> Outcome<Geometry> {
        if slots.len() != self.places.len() {
            return Err("its spacing has changed its number of conductors since".into());
        }
        let in_use = self.places().into_iter().zip(slots.iter().copied());
        let (places, wires) = in_use.filter(|&(_, slot)| slot != Slot::Empty).unzip();
        Ok(Geometry { phases: self.phases_with(slots), places, wires, reduce: true, ..Geometry::default() })
    }

    /// Its phases, less those that are left empty.
    pub fn phases_with(&self, slots: &[Slot]) -> usize {
        self.phases - slots.iter().take(self.phases).filter(|&&slot| slot == Slot::Empty).count()
    }
}

impl Object for Spacing {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        let property = v.property;
        match property {
            "nconds" => {
                self.places.resize(v.conductors()?, Place::default());
                self.unit = FOOT;
            }
            "nphases" => self.phases = v.conductors()?,
            "x" => v
                .exactly(self.places.len())?
                .into_iter()
                .zip(&mut self.places)
                .for_each(|(x, place)| place.x = x),
            "h" => v
                .exactly(self.places.len())?
                .into_iter()
                .zip(&mut self.places)
                .for_each(|(h, place)| place.height = h),
            "units" => self.unit = v.unit()?.unwrap_or(1.0),
            "detailed" if v.flag()? => {}
            "detailed" => {
                return Err(
                    "`detailed=no`, a spacing by equivalent distances, is not supported; give `x` and `h`"
                        .into(),
                );
            }
            _ => return Err(v.unhandled()),
        }
        Ok(())
    }
}

fn conductor_class(property: &str) -> &'static str {
    match property {
        "cncable" | "cncables" => "cndata",
        "tscable" | "tscables" => "tsdata",
        _ => "wiredata",
    }
}

/// The conductor that an item names: with its class in `conductors`, and by the property's class otherwise.
fn slot_named(item: &mut Value<'_>) -> Outcome<Slot> {
    if item.property != "conductors" {
        let found = item.object(conductor_class(item.property));
        return if found.is_err() && item.text.eq_ignore_ascii_case("none") {
            Ok(Slot::Empty)
        } else {
            found.map(Slot::Wire)
        };
    }
    if item.text.eq_ignore_ascii_case("none") {
        return Ok(Slot::Empty);
    }
    let class = item.text.split_once('.').map(|(class, _)| class.to_ascii_lowercase());
    if !matches!(class.as_deref(), Some("wiredata" | "cndata" | "tsdata")) {
        return Err(item.invalid("a list of classes and names, such as `[wiredata.phase none]`"));
    }
    item.element().map(Slot::Wire)
}

/// Cables and `conductors` fill the first places. Wires fill them all, or those that the cables have left.
pub(super) fn assign_conductors(slots: &mut [Slot], phases: usize, v: &mut Value<'_>) -> Outcome {
    let named = v.each(slots.len(), slot_named)?;
    let first = match slots.len() - named.len() {
        0 => 0,
        _ if v.property != "wires" => 0,
        left if left == phases => left,
        _ => return Err(format!("`wires` names {} wires for {} conductors", named.len(), slots.len()).into()),
    };
    if v.property == "conductors" {
        slots.fill(Slot::Empty);
    }
    slots[first..first + named.len()].copy_from_slice(&named);
    Ok(())
}

#[derive(Clone, Default)]
pub(super) struct Geometry {
    phases: usize,
    places: Vec<Place>,
    wires: Vec<Slot>,
    active: usize,
    /// The unit that the next conductor starts with; feet if none was given.
    last_unit: Option<f64>,
    reduce: bool,
    resistivity: Option<f64>,
    /// OpenDSS works a geometry out once, so all its lines get the earth model of the first.
    computed: Option<Rc<Computed>>,
    /// `like` works it out at once, with the earth model that was last in use, unless a change follows.
    is_fresh_copy: bool,
}

impl Geometry {
    /// The conductors that remain in a line.
    pub fn order(&self) -> Outcome<usize> {
        match if self.reduce { self.phases } else { self.places.len() } {
            order if order == 0 || self.phases > self.places.len() => {
                Err("its geometry needs `nconds`, and `nphases` up to that".into())
            }
            order => Ok(order),
        }
    }

    pub fn first_wire(&self) -> Option<usize> {
        self.wires.first()?.wire()
    }

    pub fn set_resistivity(&mut self, ohm_metres: f64) {
        if self.resistivity.replace(ohm_metres).unwrap_or(100.0) != ohm_metres {
            self.computed = None;
        }
    }

    /// Ohms and siemens per metre.
    pub fn compute(&self, store: &Store, model: EarthModel, hertz: f64) -> Outcome<(Square, Square)> {
        let placed = |(k, (place, wire)): (usize, (&Place, &Slot))| {
            let index =
                wire.wire().ok_or_else(|| format!("conductor {} of its geometry has no wire", k + 1))?;
            let (entry, unit) = (&store.entries[index], place.unit.unwrap_or(1.0));
            let wire = store.get::<Conductor>(index)?.wire(CLASSES[entry.class].name, &entry.name)?;
            Ok(Placed { wire, x: place.x * unit, height: place.height * unit })
        };
        let conductors =
            self.places.iter().zip(&self.wires).enumerate().map(placed).collect::<Outcome<Vec<_>>>()?;
        let earth = Earth { model, hertz, resistivity: self.resistivity.unwrap_or(100.0) };
        let ((z, y), order) = (line_constants(&conductors, self.phases, earth)?, self.order()?);
        Ok((z.reduced_to(order), Square::from_fn(order, |i, k| y[(i, k)])))
    }

    pub fn per_metre(index: usize, model: EarthModel, b: &mut Builder<'_>) -> Outcome<(Square, Square)> {
        let (own, hertz) = (b.script.store.get::<Self>(index)?, b.script.settings.frequency);
        let computed = match own.computed.clone().filter(|computed| computed.1 == hertz) {
            Some(computed) => computed,
            None => {
                let (computed, cost) = (
                    Rc::new((model, hertz, own.compute(&b.script.store, model, hertz)?)),
                    own.places.len().pow(3),
                );
                b.script.charge(cost)?;
                computed
            }
        };
        if computed.0 != model {
            b.warn("it does not get its own earth model, but the one in use when its geometry was first used or was copied with `like`");
        }
        b.script
            .store
            .get_mut::<Self>(index)
            .into_iter()
            .for_each(|own| own.computed = Some(computed.clone()));
        Ok(computed.2.clone())
    }
}

impl Object for Geometry {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        (self.computed, self.is_fresh_copy) =
            (None, self.is_fresh_copy && matches!(v.property, "nphases" | "reduce"));
        let (count, active) = (self.places.len(), self.active);

        match v.property {
            "nconds" => {
                let count = v.conductors()?;
                (self.places, self.wires, self.active, self.last_unit) =
                    (vec![Place::default(); count], vec![Slot::Unset; count], 0, None);
            }
            "nphases" => self.phases = v.conductors()?,
            "reduce" => self.reduce = v.flag()?,
            _ if count == 0 => return Err(format!("`{}` needs `nconds` before it", v.property).into()),
            "cond" => {
                self.active = v.index(count)?;
                self.places[self.active].unit.get_or_insert(self.last_unit.unwrap_or(FOOT));
            }
            "x" => self.places[active].x = v.number()?,
            "h" => self.places[active].height = v.number()?,
            "units" => {
                self.last_unit = v.unit()?.or(Some(1.0));
                self.places[active].unit = self.last_unit;
            }
            "wire" | "cncable" | "tscable" => {
                self.wires[active] = Slot::Wire(v.object(conductor_class(v.property))?)
            }
            "wires" | "cncables" | "tscables" | "conductors" => {
                assign_conductors(&mut self.wires, self.phases, v)?
            }
            "spacing" => {
                let index = v.object("linespacing")?;
                let spacing = v.script.store.get::<Spacing>(index)?;
                if spacing.conductors() != count {
                    return Err(format!(
                        "the spacing has {} conductors, and the geometry {count}",
                        spacing.conductors()
                    )
                    .into());
                }
                (self.places, self.last_unit) = (spacing.places(), Some(spacing.unit));
            }
            _ => return Err(v.unhandled()),
        }
        Ok(())
    }

    fn after_like(&mut self, _: &dyn std::any::Any) -> Option<&'static str> {
        (self.active, self.last_unit, self.resistivity) = (0, None, None);
        (self.computed, self.is_fresh_copy) = (None, true);
        None
    }

    fn finish(&mut self, script: &mut Script, _: usize) -> Outcome {
        if std::mem::take(&mut self.is_fresh_copy) {
            let (model, hertz) = (script.settings.last_earth_model, script.settings.frequency);
            script.charge(self.places.len().pow(3))?;
            // One that is not complete yet is reported by the first line that uses it.
            let constants = self.compute(&script.store, model, hertz).ok();
            self.computed = constants.map(|constants| Rc::new((model, hertz, constants)));
        }
        Ok(())
    }

    fn heap_size(&self) -> usize {
        64 * self.places.len()
    }
}
