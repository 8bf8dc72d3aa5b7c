//! What goes wrong with meters and with models.

use std::sync::Arc;

use super::Simulation;
use super::departures::move_phases;
use super::simulate::times;
use crate::Solution;
use crate::circuit::{BranchModel, Port};
use crate::error::Result;
use crate::flow::State;
use crate::linalg::{mean, wrapped};
use crate::random::Random;

/// A meter's lasting error in power over that in volts, as between accuracy classes 0.5 and 0.1.
const POWER_BIAS_RATIO: f64 = 5.0;

impl Simulation {
    /// Keeps every `factor`-th step, or the mean of each `factor` steps, and draws the noise anew.
    pub(super) fn coarsen(&mut self, factor: usize, average: bool) -> Result<()> {
        let (steps, span) = (self.clean.steps().div_ceil(factor), if average { factor } else { 1 });
        let coarse = |series: &mut Vec<f64>| {
            *series = series.chunks(factor).map(|some| mean(some.iter().copied().take(span))).collect()
        };
        self.clean
            .meters
            .iter_mut()
            .flat_map(|meter| [&mut meter.volts, &mut meter.kw, &mut meter.kvar])
            .for_each(coarse);
        self.taps.iter_mut().for_each(|log| coarse(&mut log.steps));
        let middle = |some: &[[f64; 2]]| {
            [0, 1].map(|k| {
                some[0][k] + mean(some.iter().take(span).map(|angles| wrapped(angles[k] - some[0][k])))
            })
        };
        self.truth.iter_mut().for_each(|own| *own = own.chunks(factor).map(middle).collect());
        self.options.step_minutes *= factor as u32;
        self.clean.timeline = times(steps, self.options.step_minutes)?.timeline;
        self.add_meter_errors();
        Ok(())
    }

    /// Gives each load's meter a lasting error in volts, and another in power.
    pub(super) fn add_biases(&mut self) {
        let spread = self.options.bias;
        let mut random = Random::new(self.options.seed, "bias", 0);
        for meter in self.noisy.meters.iter_mut().filter(|meter| !meter.kw.is_empty()) {
            let factor = 1.0 + spread * random.normal();
            meter.volts.iter_mut().for_each(|volts| *volts *= factor);
            meter.scale_powers(1.0 + POWER_BIAS_RATIO * spread * random.normal());
        }
    }

    pub(super) fn delay(&mut self, chance: f64) {
        let mut random = Random::new(self.options.seed, "delay", 0);
        for meter in
            self.noisy.meters.iter_mut().filter(|meter| !meter.kw.is_empty() && random.chance(chance))
        {
            [&mut meter.volts, &mut meter.kw, &mut meter.kvar]
                .into_iter()
                .for_each(|series| series.rotate_right(1));
        }
    }

    /// Takes meters away, evenly through a seeded order, and leaves at least one.
    pub(super) fn keep_share(&mut self, share: f64) {
        let (mut random, meters) = (Random::new(self.options.seed, "metered", 0), &mut self.noisy.meters);
        let mut order: Vec<(f64, String)> = meters
            .iter()
            .filter(|meter| !meter.kw.is_empty())
            .map(|meter| (random.normal(), meter.name.clone()))
            .collect();
        order.sort_by(|a, b| a.0.total_cmp(&b.0));
        let gone: rustc_hash::FxHashSet<String> = order
            .split_off(((order.len() as f64 * share).round() as usize).max(1))
            .into_iter()
            .map(|(_, name)| name)
            .collect();
        meters.retain(|meter| !gone.contains(&meter.name));
    }

    /// A model with a share of the single-phase laterals and loads on another phase. Meters go with their loads.
    pub(super) fn wrong_phases(&mut self, state: &State, share: f64) -> Result<Solution> {
        let loads = self.noisy.meters.iter_mut().filter(|meter| !meter.kw.is_empty());
        let (meters, recorded): (Vec<_>, Vec<Port>) = loads
            .filter_map(|meter| state.topology().find_port(&meter.name).map(|port| (meter, port)))
            .unzip();

        let (mut circuit, mut ports) = (state.frozen(), recorded.clone());
        move_phases(state, &mut circuit, &mut ports, |_| false, (share, self.options.seed));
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
