//! The augmented matrix at one state.
//!
//! ```text
//! [ H'WH    A'   ]      A = Y + d(conj(s / U)) / dU,   bordered by the source, the taps and the branch currents
//! [  A    -BSB'  ]      B: ds -> conj(ds) / conj(U)
//! ```
//!
//! `conj` is not linear over the complex numbers, so each entry is a real 2 by 2 map. An unknown that has a prior,
//! such as the source's magnitude, gets the constraint `unknown = prior` with the prior's variance in `-BSB'`.

use super::iteration::{Iterate, Stacked};
use super::problem::{Measurement, MeasurementKind};
use super::snapshot::{Measured, Positions, PseudoMeasurement};
use super::taps::Taps;
use super::{Problem, Regulators, Snapshot, Swing};
use crate::base::linalg::{BlockLdl, C, Phasor, Quarter, Real2, ZERO, abs};

/// Standard deviations before any reading, per unit.
struct Settings {
    /// Of the source's magnitude: the whole range that supply standards allow, so that the readings decide.
    source_spread: f64,
    /// Of its negative sequence: the most that those standards allow.
    unbalance_spread: f64,
}

const SETTINGS: Settings = Settings { source_spread: 0.05, unbalance_spread: 0.02 };

/// The matrix at one state: factored while iterating, and inverted on its pattern once that is done.
#[derive(Clone)]
pub(super) struct Linearization<'a> {
    pub matrix: BlockLdl<'a>,
    /// What it was made at.
    pub state: Vec<C>,
    pub positions: Positions,
    /// `1 / conj(U)` of each injection, which stands for `B`.
    pub current_per_power: Vec<C>,
    /// The entries of `H`, each as the direction in which its unknown raises the measurement.
    pub jacobian: Vec<C>,
    /// The weights and covariances that it was made with.
    pub measurements: Vec<Measured>,
    pub pseudo_measurements: Vec<PseudoMeasurement>,
    pub swings: Vec<Swing>,
}

/// Each unknown that may have a prior, with the spreads of its real and its imaginary part. A part with none is held.
pub(super) fn priors<'a>(
    problem: &'a Problem<'_>,
    taps: &'a Taps<'_>,
    snapshot: &'a Snapshot,
) -> impl Iterator<Item = (usize, C)> {
    let of_tap = |(tap, unknown): (usize, &Option<usize>)| {
        // Where its log is silent or in doubt, a tap may be anywhere in the range that the script gives it.
        let is_free = !snapshot.positions.logged[tap] || problem.regulators == Regulators::AllEstimated;
        Some(((*unknown)?, if is_free { taps.reach(tap).into() } else { ZERO }))
    };
    let spread = snapshot.negative_sequence.map_or(SETTINGS.unbalance_spread, |own| own.variance.sqrt());
    let negative = problem.negative_sequence.iter().map(move |own| (own.unknown, C::new(spread, spread)));
    let source = [(problem.source, SETTINGS.source_spread.into())];
    source.into_iter().chain(negative).chain(problem.tap_unknowns.iter().enumerate().filter_map(of_tap))
}

/// The part of the matrix that is the same at every state and time step.
pub(super) fn constant_part<'a>(problem: &'a Problem<'a>) -> BlockLdl<'a> {
    let mut matrix = BlockLdl::new(&problem.elimination);
    for offset in [0].into_iter().chain(problem.first_twin) {
        problem
            .reduced
            .y
            .entries()
            .for_each(|(i, k, y)| matrix.add_constraint(offset + i, offset + k, Real2::times(y)));
    }
    for (node, &current) in problem.reduced.from_sources.iter().enumerate() {
        if current != ZERO {
            matrix.add_constraint(node, problem.source, Real2::times(-current));
        }
    }
    for unknown in (problem.source..problem.start.len()).filter(|own| !problem.twins().contains(own)) {
        matrix.add_constraint(unknown, unknown, Real2::IDENTITY);
    }

    if let Some(negative) = &problem.negative_sequence {
        for &(node, current) in &negative.currents {
            matrix.add_constraint(node, negative.unknown, Real2::times(-current));
        }
    }
    for current in &problem.branch_currents {
        for &(other, weight) in &current.weights {
            matrix.add_constraint(current.unknown, other, Real2::times(-weight));
        }
    }
    matrix
}

impl<'a> Linearization<'a> {
    pub fn new(problem: &Problem<'_>, constant: &BlockLdl<'a>) -> Self {
        Self {
            matrix: constant.clone(),
            state: Vec::new(),
            positions: Positions::default(),
            current_per_power: vec![ZERO; problem.injections.len()],
            jacobian: vec![ZERO; problem.jacobian_columns.len()],
            measurements: Vec::new(),
            pseudo_measurements: Vec::new(),
            swings: Vec::new(),
        }
    }

    /// Assembles the matrix at an iterate, and factors it.
    #[inline(always)]
    pub fn factor(
        &mut self,
        problem: &Problem<'_>,
        constant: &BlockLdl<'a>,
        (taps, tap_steps): (&Taps<'_>, &[f64]),
        snapshot: &Snapshot,
        iterate: &Iterate,
    ) {
        self.matrix.copy_from(constant);
        self.state.clone_from(&iterate.x);
        self.positions.clone_from(&snapshot.positions);
        self.measurements.clone_from(&snapshot.measurements);
        self.pseudo_measurements.clone_from(&snapshot.pseudo_measurements);
        self.swings.clone_from(&snapshot.swings);

        for (unknown, spread) in priors(problem, taps, snapshot) {
            let variance = Real2([[spread.re * spread.re, 0.0], [0.0, spread.im * spread.im]]);
            self.matrix.add_symmetric(Quarter::Multiplier, unknown, unknown, -variance);
        }
        taps.each_change(&snapshot.positions, tap_steps, &mut |i, k, y| {
            for offset in [0].into_iter().chain(problem.first_twin) {
                self.matrix.add_constraint(offset + i, offset + k, Real2::times(y));
            }
        });
        self.add_tap_slopes(problem, taps, tap_steps, iterate);
        self.add_injections(problem, iterate);
        self.add_swings(problem);
        self.add_measurements(problem, &iterate.x);
        self.matrix.factor();
    }

    /// `B'λ` of one injection, with the multipliers of the unknowns that lie so far after its nodes.
    #[inline(always)]
    pub fn gradient<Z: Phasor>(
        &self,
        problem: &Problem<'_>,
        injection: usize,
        offset: usize,
        step: &Stacked<Z>,
    ) -> Z {
        let (mut multiplier, per_power) = (Z::default(), self.current_per_power[injection]);
        for (node, sign) in problem.injections[injection].path.ends() {
            multiplier += step.multiplier(offset + node) * sign;
        }
        multiplier.map(|own| per_power * own.conj())
    }

    #[inline(always)]
    fn add_tap_slopes(
        &mut self,
        problem: &Problem<'_>,
        taps: &Taps<'_>,
        tap_steps: &[f64],
        iterate: &Iterate,
    ) {
        for (tap, unknown) in problem.tap_unknowns.iter().enumerate() {
            let Some(unknown) = *unknown else { continue };
            let mut add = |node, current| self.matrix.add_constraint(node, unknown, Real2::times(current));
            taps.each_derivative(tap, tap_steps, iterate, &mut add);
        }
    }

    /// Adds `d(conj(s / U)) / dU = -conj(s / U²) conj(·)` to `A`, and `-BSB'`.
    #[inline(always)]
    fn add_injections(&mut self, problem: &Problem<'_>, iterate: &Iterate) {
        let Self { matrix, current_per_power, pseudo_measurements, .. } = self;
        for (group, pseudo) in problem.groups.iter().zip(pseudo_measurements.iter()) {
            for index in group.injections.clone() {
                let injection = problem.injections[index];
                let per_power = injection.sense.across(&iterate.x).conj().inv();
                current_per_power[index] = per_power;

                let power = iterate.power_offsets[index] + pseudo.mean / group.injections.len() as f64;
                let slope = Real2::times_conjugate(-power.conj() * per_power * per_power);
                injection
                    .path
                    .each_pair(injection.sense, |i, k, sign| matrix.add_constraint(i, k, slope * sign));
            }

            for a in group.injections.clone() {
                for b in group.injections.clone() {
                    let covariance = Real2::times_conjugate(current_per_power[a])
                        * pseudo.covariance_between(group.injections.len(), a == b)
                        * Real2::times_conjugate(current_per_power[b]);
                    problem.injections[a].path.each_pair(problem.injections[b].path, |i, k, sign| {
                        matrix.add_symmetric(Quarter::Multiplier, i, k, covariance * -sign)
                    });
                }
            }
        }
    }

    /// Finds `H`, and adds `H'WH`. A measurement that is left out still needs its row, for its residual.
    #[inline(always)]
    fn add_measurements(&mut self, problem: &Problem<'_>, x: &[C]) {
        let Self { matrix, jacobian, measurements, .. } = self;
        let columns = &problem.jacobian_columns;
        for (measurement, measured) in problem.measurements.iter().zip(measurements.iter()) {
            differentiate(measurement, x, &mut jacobian[measurement.entries.clone()]);
            if !measured.used {
                continue;
            }

            for a in measurement.entries.clone() {
                for b in measurement.entries.clone() {
                    let gain = Real2::outer(jacobian[a] / measured.variance, jacobian[b]);
                    matrix.add_symmetric(Quarter::State, columns[a], columns[b], gain);
                }
            }
        }
    }
}

/// Writes a measurement's row of `H`, in the order of its unknowns.
#[inline(always)]
fn differentiate(measurement: &Measurement, x: &[C], row: &mut [C]) {
    match &measurement.kind {
        MeasurementKind::Magnitude(ports) => {
            let mut next = 0;
            for &port in ports {
                let voltage = measurement.across(port, x);
                let along = voltage / (abs(voltage) * ports.len() as f64);
                for (_, sign) in port.ends() {
                    row[next] = along * sign;
                    next += 1;
                }
            }
            if measurement.first_twin.is_some() {
                row.copy_within(..next, next);
            }
        }
        MeasurementKind::Flow { pairs, along } => {
            for (&(node, current), entries) in pairs.iter().zip(row.chunks_exact_mut(2)) {
                entries[0] = x[current] * along;
                entries[1] = x[node] * along.conj();
            }
        }
    }
}
