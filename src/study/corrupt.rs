//! What goes wrong with meters and with models.

use std::sync::Arc;

use super::Simulation;
use super::departures::move_phases;
use super::simulate::{add_power_noise, times};
use crate::api::Solution;
use crate::base::error::Result;
use crate::base::linalg::{mean, wrapped};
use crate::base::random::Random;
use crate::exports::Meter;
use crate::grid::circuit::{BranchModel, Port};
use crate::grid::flow::State;

/// A meter's lasting error in power over that in volts, as between accuracy classes 0.5 and 0.1.
const POWER_BIAS_RATIO: f64 = 5.0;

impl Simulation {
    /// The meters that read a load's power.
    pub(super) fn load_meters(&mut self) -> impl Iterator<Item = &mut Meter> {
        let is_supply = |meter: &Meter| self.supply.iter().any(|head| head.name == meter.name);
        self.noisy.meters.iter_mut().filter(move |meter| !meter.kw.is_empty() && !is_supply(meter))
    }

    /// Their ids, in the order of a `key` on their kW.
    pub(super) fn load_meters_by(&mut self, mut key: impl FnMut(&[f64]) -> f64) -> Vec<String> {
        let mut order = Vec::from_iter(self.load_meters().map(|meter| (key(&meter.kw), meter.id.clone())));
        order.dedup_by(|a, b| a.1 == b.1);
        order.sort_by(|a, b| a.0.total_cmp(&b.0));
        order.into_iter().map(|(_, id)| id).collect()
    }

    /// Keeps every `factor`-th step, or the mean of each `factor` steps, and draws the noise anew.
    pub(super) fn coarsen(&mut self, factor: usize, average: bool) -> Result<()> {
        self.options.step_minutes *= factor as u32;
        self.keep_every(factor, if average { factor } else { 1 })?;
        self.add_meter_errors();
        Ok(())
    }

    /// Of each `factor` exact steps, keeps the mean of the first `span`.
    pub(super) fn keep_every(&mut self, factor: usize, span: usize) -> Result<()> {
        let steps = self.clean.steps().div_ceil(factor);
        let coarse = |series: &mut Vec<f64>| {
            *series = series.chunks(factor).map(|some| mean(some.iter().copied().take(span))).collect()
        };
        self.clean
            .meters
            .iter_mut()
            .chain(&mut self.supply)
            .flat_map(|meter| [&mut meter.volts, &mut meter.kw, &mut meter.kvar])
            .for_each(coarse);
        self.taps.iter_mut().for_each(|log| coarse(&mut log.steps));
        let middle = |some: &[[f64; 2]]| {
            [0, 1].map(|k| {
                some[0][k] + mean(some.iter().take(span).map(|angles| wrapped(angles[k] - some[0][k])))
            })
        };
        self.truth.iter_mut().for_each(|own| *own = own.chunks(factor).map(middle).collect());
        self.clean.timeline = times(steps, self.options.step_minutes)?.timeline;
        Ok(())
    }

    /// Gives each load's meter a lasting error in volts, and another in power.
    pub(super) fn add_biases(&mut self) {
        let spread = self.options.bias;
        let mut random = Random::new(self.options.seed, "bias", 0);
        for meter in self.load_meters() {
            let factor = 1.0 + spread * random.normal();
            meter.volts.iter_mut().for_each(|volts| *volts *= factor);
            meter.scale_powers(1.0 + POWER_BIAS_RATIO * spread * random.normal());
        }
    }

    pub(super) fn delay(&mut self, chance: f64) {
        let mut random = Random::new(self.options.seed, "delay", 0);
        for meter in self.load_meters().filter(|_| random.chance(chance)) {
            [&mut meter.volts, &mut meter.kw, &mut meter.kvar]
                .into_iter()
                .for_each(|series| series.rotate_right(1));
        }
    }

    /// Takes meters away, evenly through a seeded order, and leaves at least one.
    pub(super) fn keep_share(&mut self, share: f64) {
        let mut random = Random::new(self.options.seed, "metered", 0);
        let mut order = self.load_meters_by(|_| random.normal());
        let gone = order.split_off(((order.len() as f64 * share).round() as usize).max(1));
        let gone = rustc_hash::FxHashSet::from_iter(gone);
        self.noisy.meters.retain(|meter| !gone.contains(&meter.id));
        if !gone.is_empty() {
            self.meter_supply();
        }
    }

    /// Gives the head's meters their powers, which stand in for the load that has no meter, and for kvar that is not read.
    pub(super) fn meter_supply(&mut self) {
        for (k, exact) in self.supply.iter().enumerate() {
            let Some(head) = self.noisy.meters.iter_mut().find(|meter| meter.name == exact.name) else {
                continue;
            };
            (head.kw, head.kvar) = (exact.kw.clone(), exact.kvar.clone());
            add_power_noise(head, self.options.power_noise, &mut Random::new(self.options.seed, "supply", k));
        }
    }

    /// A model with a share of the single-phase laterals and loads on another phase. Meters go with their loads.
    pub(super) fn wrong_phases(&mut self, state: &State, share: f64) -> Result<Solution> {
        let seed = self.options.seed;
        let loads = self.load_meters();
        let (meters, recorded): (Vec<_>, Vec<Port>) = loads
            .filter_map(|meter| state.topology().find_port(&meter.name).map(|port| (meter, port)))
            .unzip();

        let (mut circuit, mut ports) = (state.frozen(), recorded.clone());
        move_phases(state, &mut circuit, &mut ports, |_| false, (share, seed));
        for ((meter, port), _) in
            meters.into_iter().zip(ports).zip(recorded).filter(|((_, now), was)| now != was)
        {
            meter.entry.at = state.topology().port_name(port);
        }
        State::solve(Arc::new(circuit), None).map(Solution::new)
    }
}

/// A model whose lines have their impedances off by a log-normal factor each.
pub(super) fn wrong_impedances(state: &State, spread: f64, seed: u64) -> Result<Solution> {
    let (mut circuit, mut random) = (state.frozen(), Random::new(seed, "impedance", 0));
    for branch in &mut circuit.branches {
        let factor = (spread * random.normal()).exp();
        match &mut branch.model {
            BranchModel::Line { series, .. } => *series = series.map(|y| y / factor),
            BranchModel::Fixed { admittance, .. } if branch.name.starts_with("branch.") => {
                *admittance = admittance.map(|y| y / factor)
            }
            _ => {}
        }
    }
    State::solve(Arc::new(circuit), None).map(Solution::new)
}
