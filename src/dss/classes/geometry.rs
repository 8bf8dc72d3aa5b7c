//! `linegeometry` and `linespacing`: where the conductors hang or lie.

use std::rc::Rc;

use super::CLASSES;
use super::conductor::Conductor;
use super::line_constants::{Earth, EarthModel, Placed, line_constants};
use crate::dss::build::Builder;
use crate::dss::report::Outcome;
use crate::dss::store::{Object, Store};
use crate::dss::value::Value;
use crate::linalg::Square;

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

    pub fn with_wires(&self, wires: &[Option<usize>]) -> Outcome<Geometry> {
        if wires.len() != self.places.len() {
            return Err("its spacing has changed its number of conductors since".into());
        }
        Ok(Geometry {
            phases: self.phases,
            places: self.places(),
            wires: wires.to_vec(),
            reduce: true,
            ..Geometry::default()
        })
    }
}

impl Object for Spacing {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        match v.property {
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

/// Cables fill the first places. Wires fill them all, or those that the cables have left.
pub(super) fn assign_conductors(wires: &mut [Option<usize>], phases: usize, v: &mut Value<'_>) -> Outcome {
    let class = conductor_class(v.property);
    let named = v.each(wires.len(), |item| item.object(class))?;
    let first = match wires.len() - named.len() {
        0 => 0,
        _ if class != "wiredata" => 0,
        left if left == phases => left,
        _ => return Err(format!("`wires` names {} wires for {} conductors", named.len(), wires.len()).into()),
    };
    wires[first..].iter_mut().zip(named).for_each(|(wire, index)| *wire = Some(index));
    Ok(())
}

#[derive(Clone, Default)]
pub(super) struct Geometry {
    phases: usize,
    places: Vec<Place>,
    wires: Vec<Option<usize>>,
    active: usize,
    /// The unit that the next conductor starts with; feet if none was given.
    last_unit: Option<f64>,
    reduce: bool,
    resistivity: Option<f64>,
    /// OpenDSS works a geometry out once, so all its lines get the earth model of the first.
    computed: Option<Rc<Computed>>,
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
        *self.wires.first()?
    }

    pub fn set_resistivity(&mut self, ohm_metres: f64) {
        if self.resistivity.replace(ohm_metres).unwrap_or(100.0) != ohm_metres {
            self.computed = None;
        }
    }

    /// Ohms and siemens per metre.
    pub fn compute(&self, store: &Store, model: EarthModel, hertz: f64) -> Outcome<(Square, Square)> {
        let placed = |(k, (place, wire)): (usize, (&Place, &Option<usize>))| {
            let index = wire.ok_or_else(|| format!("conductor {} of its geometry has no wire", k + 1))?;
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
            b.warn("it gets the earth model of the first line that uses its geometry, not its own");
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
        self.computed = None;
        let (count, active) = (self.places.len(), self.active);

        match v.property {
            "nconds" => {
                let count = v.conductors()?;
                (self.places, self.wires, self.active, self.last_unit) =
                    (vec![Place::default(); count], vec![None; count], 0, None);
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
                self.wires[active] = Some(v.object(conductor_class(v.property))?)
            }
            "wires" | "cncables" | "tscables" => assign_conductors(&mut self.wires, self.phases, v)?,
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

    fn heap_size(&self) -> usize {
        64 * self.places.len()
    }
}
