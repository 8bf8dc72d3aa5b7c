//! Which meter of some readings each regressor is.

use rustc_hash::{FxHashMap, FxHashSet};

use super::Regressors;
use super::head::head_voltages;
use crate::base::linalg::C;
use crate::exports::Meter;

/// Where readings and regressors do not have the same meters.
pub(crate) struct Mismatch {
    pub loads_without_power: Vec<String>,
    pub supplies_without_power: Vec<String>,
    pub unknown_voltmeters: Vec<String>,
}

/// The meter of the readings that each voltmeter and each load is, by name.
pub(super) struct Matching<'a> {
    meters: &'a [Meter],
    voltmeters: Vec<Option<usize>>,
    pub loads: Vec<Option<usize>>,
    pub supplies: Vec<Option<usize>>,
}

impl<'a> Matching<'a> {
    pub fn new(regressors: &Regressors, meters: &'a [Meter]) -> Self {
        let by_name: FxHashMap<String, usize> =
            meters.iter().map(|meter| meter.name.to_lowercase()).zip(0..).collect();
        let find = |name: &String| by_name.get(&name.to_lowercase()).copied();
        Self {
            meters,
            voltmeters: regressors.voltmeters.iter().map(|meter| find(&meter.name)).collect(),
            loads: regressors.loads.iter().map(|load| find(&load.name)).collect(),
            supplies: regressors.supplies.iter().map(|supply| find(&supply.name)).collect(),
        }
    }

    pub fn volts(&self, voltmeter: usize, t: usize) -> f64 {
        self.voltmeters[voltmeter].map_or(f64::NAN, |meter| self.meters[meter].volts(t))
    }

    pub fn power(&self, found: Option<usize>, t: usize) -> C {
        found.map_or(C::new(f64::NAN, f64::NAN), |meter| self.meters[meter].power(t))
    }

    pub fn mismatch(&self, regressors: &Regressors) -> Mismatch {
        let has_power = |found: &Option<usize>| found.is_some_and(|meter| !self.meters[meter].kw.is_empty());
        let without_power = regressors.loads.iter().zip(&self.loads).filter(|(_, found)| !has_power(found));

        let used: FxHashSet<usize> = self.voltmeters.iter().chain(&self.loads).flatten().copied().collect();
        let unknown = self
            .meters
            .iter()
            .enumerate()
            .filter(|(index, meter)| !used.contains(index) && !meter.volts.is_empty());
        Mismatch {
            loads_without_power: without_power.map(|(load, _)| load.name.clone()).collect(),
            supplies_without_power: (regressors.supplies.iter().zip(&self.supplies))
                .filter(|(_, found)| !has_power(found))
                .map(|(supply, _)| supply.name.clone())
                .collect(),
            unknown_voltmeters: unknown.map(|(_, meter)| meter.name.clone()).collect(),
        }
    }

    /// The head's voltage at each time step; NaN where its meters do not give it.
    pub fn head(&self, regressors: &Regressors, steps: usize) -> Vec<f64> {
        let absent = Meter::default();
        let heads = regressors.voltmeters.iter().zip(&self.voltmeters).filter(|(own, _)| own.head);
        let heads: Vec<(&Meter, f64)> = heads
            .map(|(own, found)| (found.map_or(&absent, |meter| &self.meters[meter]), own.volts))
            .collect();
        head_voltages(&heads, steps)
    }

    /// The time steps with some voltage, and with at least half of the powers.
    pub fn usable_steps(&self, head: &[f64]) -> Vec<usize> {
        let has_voltage =
            |t: usize| !head[t].is_nan() || (0..self.voltmeters.len()).any(|k| !self.volts(k, t).is_nan());
        let missing_powers =
            |t: usize| self.loads.iter().filter(|&&load| self.power(load, t).re.is_nan()).count();
        (0..head.len()).filter(|&t| has_voltage(t) && 2 * missing_powers(t) <= self.loads.len()).collect()
    }
}
