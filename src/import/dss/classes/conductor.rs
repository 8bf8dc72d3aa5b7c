//! `wiredata`, `cndata` and `tsdata`.

use super::line_constants::{Screen, Wire};
use crate::import::dss::report::Outcome;
use crate::import::dss::store::Object;
use crate::import::dss::value::Value;

/// A solid round wire's geometric mean radius over its radius, `exp(-1/4)`.
const SOLID: f64 = 0.7788;

/// Ohm-metres of a copper tape.
const TAPE_RESISTIVITY: f64 = 2.3718e-8;

/// OpenDSS rounds it so, and the exact value would not match.
#[allow(clippy::approx_constant)]
const ROUNDED_INVERSE_PI: f64 = 0.3183;

/// In the units written. A value that is left out is estimated from its twin.
#[derive(Clone, Default)]
pub(super) struct Conductor {
    dc: Option<f64>,
    ac: Option<f64>,
    gmr: Option<f64>,
    radius: Option<f64>,
    charge_radius: Option<f64>,
    resistance_unit: Option<f64>,
    gmr_unit: Option<f64>,
    radius_unit: Option<f64>,
    permittivity: Option<f64>,
    insulation: Option<f64>,
    insulated_diameter: Option<f64>,
    cable_diameter: Option<f64>,
    strands: Option<f64>,
    strand_diameter: Option<f64>,
    strand_gmr: Option<f64>,
    strand_resistance: Option<f64>,
    lacks_semiconductor: bool,
    tape_diameter: Option<f64>,
    tape_thickness: Option<f64>,
    tape_lap: Option<f64>,
}

impl Conductor {
    /// In SI units. `class` says whether it is a cable, and of which kind.
    pub fn wire(&self, class: &str, name: &str) -> Outcome<Wire> {
        let need = |value: Option<f64>, property: &str| {
            value.ok_or_else(|| format!("{class}.{name} needs `{property}`"))
        };
        let [per, gmr_unit, unit] =
            [self.resistance_unit, self.gmr_unit, self.radius_unit].map(|unit| unit.unwrap_or(1.0));

        let screen = |radius: f64, gmr: f64, ohms: f64, strands: Option<f64>| -> Outcome<_> {
            let outer = need(self.insulated_diameter, "diains")? * unit / 2.0;
            let inner = outer - need(self.insulation, "inslayer")? * unit;
            let log_ratio = match strands.filter(|_| self.lacks_semiconductor) {
                // The field then ends on the strands themselves (Kersting, chapter 5).
                Some(count) => {
                    let strand = need(self.strand_diameter, "diastrand")? * unit / 2.0;
                    (radius / inner).ln() - (count * strand / radius).ln() / count
                }
                None => (outer / inner).ln(),
            };
            Ok(Some(Screen {
                radius,
                gmr,
                ohms,
                strands,
                permittivity_per_log: self.permittivity.unwrap_or(2.3) / log_ratio,
            }))
        };

        let screen = match class {
            "cndata" => {
                let (strands, strand_gmr) =
                    (self.strands.unwrap_or(2.0), need(self.strand_gmr, "diastrand")? * gmr_unit);
                let radius = (need(self.cable_diameter, "diacable")?
                    - need(self.strand_diameter, "diastrand")?)
                    * unit
                    / 2.0;
                let gmr = radius * (strand_gmr * strands / radius).powf(strands.recip());
                screen(radius, gmr, need(self.strand_resistance, "rstrand")? / per / strands, Some(strands))?
            }
            "tsdata" => {
                let (diameter, thickness) = (
                    need(self.tape_diameter, "diashield")? * unit,
                    need(self.tape_thickness, "tapelayer")? * unit,
                );
                let section = diameter * thickness * (50.0 / (100.0 - self.tape_lap.unwrap_or(20.0))).sqrt()
                    / ROUNDED_INVERSE_PI;
                screen(
                    (diameter - thickness) / 2.0,
                    (diameter - thickness) / 2.0,
                    TAPE_RESISTIVITY / section,
                    None,
                )?
            }
            _ => None,
        };

        let radius = need(self.radius, "diam")?;
        Ok(Wire {
            dc_ohms: need(self.dc, "rac")? / per,
            ac_ohms: need(self.ac, "rac")? / per,
            gmr: need(self.gmr, "gmrac")? * gmr_unit,
            radius: radius * unit,
            charge_radius: self.charge_radius.unwrap_or(radius) * unit,
            screen,
        })
    }
}

impl Object for Conductor {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        match v.property {
            "rdc" => self.dc = Some(v.not_negative()?),
            "rac" => self.ac = Some(v.not_negative()?),
            "gmrac" => self.gmr = Some(v.positive()?),
            "radius" => self.radius = Some(v.positive()?),
            "diam" => self.radius = Some(v.positive()? / 2.0),
            "capradius" => self.charge_radius = Some(v.positive()?),
            "runits" => self.resistance_unit = v.unit()?,
            "gmrunits" => (self.gmr_unit, self.radius_unit) = (v.unit()?, self.radius_unit.or(v.unit()?)),
            "radunits" => (self.radius_unit, self.gmr_unit) = (v.unit()?, self.gmr_unit.or(v.unit()?)),
            "epsr" => self.permittivity = Some(v.number_that("1 or more", |x| x >= 1.0)?),
            "inslayer" => self.insulation = Some(v.positive()?),
            "diains" => self.insulated_diameter = Some(v.positive()?),
            "diacable" => self.cable_diameter = Some(v.positive()?),
            "k" => self.strands = Some(v.whole(2..=1000)? as f64),
            "diastrand" => self.strand_diameter = Some(v.positive()?),
            "gmrstrand" => self.strand_gmr = Some(v.positive()?),
            "rstrand" => self.strand_resistance = Some(v.not_negative()?),
            "semiconlayer" => self.lacks_semiconductor = !v.flag()?,
            "diashield" => self.tape_diameter = Some(v.positive()?),
            "tapelayer" => self.tape_thickness = Some(v.positive()?),
            "tapelap" => {
                self.tape_lap = Some(v.number_that("from 0 to under 100", |x| (0.0..100.0).contains(&x))?)
            }
            _ => return Err(v.unhandled()),
        }
        if matches!(v.property, "radius" | "diam") {
            self.charge_radius = self.charge_radius.or(self.radius);
        }
        self.ac = self.ac.or(self.dc.map(|dc| 1.02 * dc));
        self.dc = self.dc.or(self.ac.map(|ac| ac / 1.02));
        self.gmr = self.gmr.or(self.radius.map(|radius| SOLID * radius));
        self.radius = self.radius.or(self.gmr.map(|gmr| gmr / SOLID));
        self.strand_gmr = self.strand_gmr.or(self.strand_diameter.map(|diameter| SOLID * diameter / 2.0));
        Ok(())
    }
}
