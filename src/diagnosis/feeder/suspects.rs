//! The faults that a trial's residuals point to, the plainest of each kind first.

use std::ops::Range;

use super::fault::{Fault, SMALLEST_MULTIPLIER_ERROR};
use super::neighbours;
use super::trial::Trial;
use crate::bad_data::MeterResiduals;
use crate::estimation::wls::{Assumptions, Inputs};
use crate::linalg::{median, robust_spread};
use crate::meters::whole_meters;

/// What makes a meter suspect. Residuals are normalized ones, unless they say otherwise.
struct Settings {
    /// Suspects of one kind that are tried in a round, since each costs a trial.
    tried: usize,
    /// Fewer steps cannot tell a lasting fault from an outlier.
    least_steps: usize,
    /// The median residual times the root of the steps, beyond which it is no chance: 5.6 sigma of a median.
    significance: f64,
    /// The least median residual of a power. A smaller one does the angles no harm.
    least_power_residual: f64,
    /// The same where some load has no meter. That is wrong alike at every step, and passes for a fault nearby.
    least_power_residual_unmetered: f64,
    /// So do the lasting errors of sound voltmeters, so it must also be this many times their spread.
    power_residual_per_bias: f64,
    /// The share by which a multiplier that was fitted before is worth refining.
    least_refinement: f64,
    /// The least median residual of a voltage, since a meter's class allows a lasting error of about its noise.
    least_voltage_residual: f64,
    /// The voltage errors, per unit, that a wrong tap can make: from under the finest step to the end of any range.
    tap_errors: Range<f64>,
    /// A voltage on another phase moves unlike its prediction, so that its residuals spread wider than this.
    restless_spread: f64,
    /// Plus this over the root of the steps, which is seven sigma of that spread.
    restless_margin: f64,
    /// The range among the residuals of a meter's three phases from which their order is in question.
    uneven_range: f64,
    /// The scatter of all voltages from which an unbalanced source is tried, though no meter stands out.
    strained_scatter: f64,
}

const SETTINGS: Settings = Settings {
    tried: 4,
    least_steps: 8,
    significance: 7.0,
    least_power_residual: 0.5,
    least_power_residual_unmetered: 2.5,
    power_residual_per_bias: 4.0,
    least_refinement: 0.05,
    least_voltage_residual: 3.0,
    tap_errors: 0.004..0.15,
    restless_spread: 1.3,
    restless_margin: 8.0,
    uneven_range: 3.0,
    strained_scatter: 1.2,
};

/// The other orders that three phases can be in.
const OTHER_ORDERS: [[usize; 3]; 5] = [[1, 2, 0], [2, 0, 1], [0, 2, 1], [2, 1, 0], [1, 0, 2]];

pub(super) fn list(inputs: Inputs<'_>, assumptions: &Assumptions, trial: &Trial) -> Vec<Fault> {
    let evidence = Evidence { inputs, assumptions, trial };
    let mut suspects = evidence.power_scales();
    suspects.extend(evidence.taps_and_voltage_scales());
    suspects.extend(evidence.phases());
    suspects.extend(evidence.phase_orders());

    let scattered = assumptions.noise_factor > 1.0
        || trial.scatter().is_some_and(|times| times > SETTINGS.strained_scatter);
    let could_be_unbalanced = !assumptions.unbalanced_source && inputs.state.circuit().head().len() == 3;
    if could_be_unbalanced && (scattered || !suspects.is_empty()) {
        suspects.push(Fault::UnbalancedSource);
    }
    suspects
}

/// Whether a fault shows only as an offset that lasts, as a sound meter's own error does.
pub(super) fn is_steady(fault: &Fault, trial: &Trial) -> bool {
    let moves = |meter: usize| {
        let offset = median(trial.residuals(meter, voltage));
        robust_spread(trial.residuals(meter, voltage).map(|residual| residual - offset))
            > restless_limit(trial)
    };
    match *fault {
        Fault::Phase { meter, .. } => !moves(meter),
        Fault::Swap(first, second) => !moves(first) && !moves(second),
        Fault::UnbalancedSource => false,
        _ => true,
    }
}

fn restless_limit(trial: &Trial) -> f64 {
    SETTINGS.restless_spread + SETTINGS.restless_margin / (trial.steps.len() as f64).sqrt()
}

/// The few meters of the highest scores.
fn strongest(scored: impl Iterator<Item = (usize, f64)>) -> impl Iterator<Item = usize> {
    let mut scored: Vec<(usize, f64)> = scored.collect();
    scored.sort_by(|a, b| b.1.total_cmp(&a.1));
    scored.into_iter().take(SETTINGS.tried).map(|(meter, _)| meter)
}

fn voltage(residuals: &MeterResiduals) -> f64 {
    residuals.voltage.normalized
}

struct Evidence<'a> {
    inputs: Inputs<'a>,
    assumptions: &'a Assumptions,
    trial: &'a Trial,
}

impl Evidence<'_> {
    fn meters(&self) -> Range<usize> {
        0..self.inputs.meters().len()
    }

    fn usual(&self, meter: usize, which: fn(&MeterResiduals) -> f64) -> f64 {
        median(self.trial.residuals(meter, which))
    }

    /// The meters whose usual residual is over `least` and beyond chance, each with its size.
    fn lasting(&self, which: fn(&MeterResiduals) -> f64, least: f64) -> impl Iterator<Item = (usize, f64)> {
        self.meters().filter_map(move |meter| {
            let size = self.usual(meter, which).abs();
            let count = self.trial.residuals(meter, which).count();
            let significant =
                count >= SETTINGS.least_steps && size * (count as f64).sqrt() > SETTINGS.significance;
            (significant && size > least).then_some((meter, size))
        })
    }

    fn power_scales(&self) -> Vec<Fault> {
        let biases = robust_spread(self.meters().map(|meter| self.usual(meter, voltage))).min(1.0);
        let least = if self.assumptions.placements.unmetered.is_empty() {
            SETTINGS.least_power_residual
        } else {
            SETTINGS.least_power_residual_unmetered
        };
        let least = least.max(SETTINGS.power_residual_per_bias * biases);

        let excess = |meter: usize| self.usual(meter, |residuals| residuals.power.left_out);
        let is_material = |&(meter, _): &(usize, f64)| {
            let as_stated = self.assumptions.corrections[meter].power_scale == 1.0;
            excess(meter).abs()
                > if as_stated { SMALLEST_MULTIPLIER_ERROR } else { SETTINGS.least_refinement }
        };
        strongest(self.lasting(|residuals| residuals.power.normalized, least).filter(is_material))
            .map(|meter| Fault::PowerScale { meter, factor: 1.0 - excess(meter) })
            .collect()
    }

    fn taps_and_voltage_scales(&self) -> Vec<Fault> {
        let mut faults = Vec::new();
        for meter in strongest(self.lasting(voltage, SETTINGS.least_voltage_residual)) {
            let excess = self.usual(meter, |residuals| residuals.voltage.left_out);
            if SETTINGS.tap_errors.contains(&excess.abs()) {
                faults.extend(neighbours::wrong_tap(self.inputs, self.assumptions, meter));
            }
            faults.push(Fault::VoltageScale { meter, factor: 1.0 - excess });
        }
        faults
    }

    fn phases(&self) -> Vec<Fault> {
        let limit = restless_limit(self.trial);
        let restless = self.meters().filter_map(|meter| {
            let residuals = self.trial.residuals(meter, voltage);
            let spread = robust_spread(residuals.clone());
            (spread > limit && residuals.count() >= SETTINGS.least_steps).then_some((meter, spread))
        });

        let mut faults = Vec::new();
        for meter in strongest(restless) {
            faults.extend(neighbours::wrong_phase(self.inputs, self.assumptions, meter));
            faults.extend(neighbours::swaps(self.inputs, self.assumptions, meter));
        }
        faults
    }

    fn phase_orders(&self) -> Vec<Fault> {
        let uneven = self.three_phase_meters().filter_map(|first| {
            let usual = [0, 1, 2].map(|phase| self.usual(first + phase, voltage));
            let range =
                usual.into_iter().fold(f64::MIN, f64::max) - usual.into_iter().fold(f64::MAX, f64::min);
            (range * self.assumptions.noise_factor > SETTINGS.uneven_range).then_some((first, range))
        });
        strongest(uneven)
            .flat_map(|first| OTHER_ORDERS.map(|order| Fault::PhaseOrder { first, order }))
            .collect()
    }

    /// The first of each three parts that are the phases of one meter, in order and each on a port.
    fn three_phase_meters(&self) -> impl Iterator<Item = usize> {
        let is_phase = |index: usize, phase: usize| {
            self.inputs.meters()[index].phase.index() == Some(phase)
                && self.assumptions.placements.meters[index].ports.len() == 1
        };
        whole_meters(self.inputs.meters()).flat_map(move |meter| {
            let end = meter.indices().end;
            meter
                .indices()
                .filter(move |&first| first + 3 <= end && (0..3).all(|phase| is_phase(first + phase, phase)))
        })
    }
}
