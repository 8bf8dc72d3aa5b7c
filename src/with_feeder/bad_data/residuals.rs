//! Every reading of a solved time step against all the others.
//!
//! A measurement with residual `r`, variance `σ²` and leverage `ℓ = var(fitted) / σ²` differs from what the others
//! predict by `r / (1 - ℓ)`. Its normalized residual is `r / (σ √(1 - ℓ))`, or `r / (σ √(1 + ℓ))` if it was left
//! out. A power is tested through its Lagrange multiplier, which comes to the same.

use crate::base::linalg::{C, J, LANES, Lanes, ONE, Phasor, Real2, abs};
use crate::readings::{HistoryTrust, OUTLIER, Witnesses};
use crate::with_feeder::wls::{
    Batch, Given, InjectionGroup, MeasurementKind, Origin, PowerEvidence, PseudoMeasurement, Solver,
    Workspace,
};

/// Steps by which an estimated tap must differ from the given one to have moved: more than half of one.
pub(crate) const TAP_MOVED: f64 = 0.6;

/// The cost of one more unknown: the chi-square that it takes up by chance, at two sigma.
pub(crate) const UNKNOWN_COST: f64 = 4.0;

/// How readings are blamed. Scores are squared normalized residuals.
struct Settings {
    /// With `1 - ℓ` under this a measurement is critical: no other reading checks it.
    least_redundancy: f64,
    /// What a power gains in score by two witnesses, so that it goes before the voltages that it has moved.
    confirmed_bonus: f64,
    /// And how much more for each unit of the odds from its history.
    bonus_per_odds: f64,
    /// A power that is left out gets a prior of this many times its size, so that the voltages alone decide.
    replacement_spread: f64,
    /// The share of its score that a power loses if it must be wrong by its whole size. Any voltage is explained
    /// by a large enough power, so the voltage is then the likelier error.
    implausible_share: f64,
    /// The swings that a load can have, in units of its size: it may stop, export a little, or start a cooker.
    swings: std::ops::Range<f64>,
}

const SETTINGS: Settings = Settings {
    least_redundancy: 1e-4,
    confirmed_bonus: 10.0,
    bonus_per_odds: 4.0,
    replacement_spread: 2.0,
    implausible_share: 0.15,
    swings: -3.0..15.0,
};

/// One reading against all the others. NaN where there is no such reading.
#[derive(Clone, Copy)]
pub(crate) struct Residual {
    /// The reading less its fitted value, as a share of the voltage or of the usual power.
    pub fitted: f64,
    /// The share of the reading that all other readings do not see.
    pub left_out: f64,
    /// The same in standard deviations.
    pub normalized: f64,
}

const UNCHECKED: Residual = Residual { fitted: f64::NAN, left_out: f64::NAN, normalized: f64::NAN };

#[derive(Clone, Copy)]
pub(crate) struct MeterResiduals {
    pub voltage: Residual,
    pub power: Residual,
    /// For a power that was surprising, if history was asked.
    pub surprise: Option<Witnesses>,
}

/// How one time step went.
#[derive(Default)]
pub(crate) struct StepReport {
    pub meters: Vec<MeterResiduals>,
    /// The meter of each reading that was left out.
    pub rejected: Vec<usize>,
    /// Whether a power was left out that its own history does not speak against.
    pub rejected_unconfirmed: bool,
    /// How many loads swung further than is usual. Their readings are sound.
    pub large_swings: usize,
    pub filled: usize,
    /// Chi-square, with a fixed charge for each outlier and each added unknown.
    pub cost: f64,
    /// Chi-square for each degree of freedom.
    pub misfit: f64,
    pub fails_chi_square: bool,
    pub taps: Vec<f64>,
    pub taps_moved: bool,
}

impl StepReport {
    /// A step that fails the chi-square test is that much less sure.
    pub fn variance_factor(&self) -> f64 {
        if self.fails_chi_square { self.misfit } else { 1.0 }
    }
}

/// A reading to leave out.
pub(super) enum Reading {
    Measurement(usize),
    Power {
        group: usize,
        instead: PseudoMeasurement,
    },
    /// None at all: a load swung by so many watts, which is far more than is usual.
    Swing {
        group: usize,
        watts: f64,
    },
}

pub(super) struct Suspect {
    pub reading: Reading,
    pub score: f64,
}

/// Fills in a report's residuals and cost; gives the readings that could be to blame.
#[inline(always)]
pub(super) fn examine<'a>(
    solver: &Solver<'a>,
    trust: HistoryTrust,
    solved: &Workspace<'a>,
    t: usize,
    report: &mut StepReport,
) -> Vec<Suspect> {
    let problem = solver.problem();
    let mut suspects = Vec::new();
    report.meters.clear();
    report.meters.resize(
        problem.inputs.meters().len(),
        MeterResiduals { voltage: UNCHECKED, power: UNCHECKED, surprise: None },
    );

    let (mut chi_square, freedom) = examine_measurements(solver, solved, report, &mut suspects);
    for (index, group) in problem.groups.iter().enumerate() {
        chi_square += solver.power_cost(group, solved);
        let Some(meter) = group.meter else { continue };

        let evidence = solver.power_evidence(index, solved);
        let power = MeteredPower {
            solver,
            group,
            meter,
            t,
            pseudo: &solved.snapshot.pseudo_measurements[index],
            evidence,
        };
        report.meters[meter].power = power.residual(solved);
        if let Some((score, instead)) = power.blame(trust, &mut report.meters[meter].surprise) {
            suspects.push(Suspect { reading: Reading::Power { group: index, instead }, score });
        }
    }

    if !solved.snapshot.swings.is_empty() {
        chi_square += solver.swing_cost(solved);
        suspects.extend(large_swings(solver, solved));
    }

    report.misfit = if freedom > 0.0 { chi_square / freedom } else { 0.0 };
    report.fails_chi_square = freedom > 0.0 && is_beyond_chance(report.misfit, freedom);
    report.cost = chi_square
        + OUTLIER * OUTLIER * (report.rejected.len() + report.large_swings) as f64
        + UNKNOWN_COST * problem.extra_unknowns() as f64;
    suspects
}

/// Swings have long tails, so one that could be a load's goes before any reading that it has moved.
fn large_swings<'a>(solver: &Solver<'a>, solved: &Workspace<'a>) -> Vec<Suspect> {
    let mut suspects = Vec::new();
    for (index, group) in solver.problem().groups.iter().enumerate() {
        let size = solver.observations.swinging_size(group, &solved.snapshot.pseudo_measurements[index]);
        for injection in group.injections.clone() {
            let gradient = solver.solved(solved).swing_gradient(injection);
            if let Some((watts, score)) =
                large_swing(gradient, solver.swing_information(injection, solved), size)
            {
                suspects.push(Suspect { reading: Reading::Swing { group: index, watts }, score });
            }
        }
    }
    suspects
}

/// Its watts and its score, if the readings show one at a load of this size.
#[inline(always)]
fn large_swing(gradient: C, information: Real2, size: f64) -> Option<(f64, f64)> {
    let watts = -gradient.re / information.quadratic(ONE);
    let score = SETTINGS.confirmed_bonus - watts * gradient.re;
    (score > OUTLIER * OUTLIER && SETTINGS.swings.contains(&(watts / size))).then_some((watts, score))
}

/// Whether each step of a batch has a reading that may be an outlier, by the same tests.
#[inline(always)]
pub(crate) fn have_suspects(batch: &Batch<'_, '_>) -> [bool; LANES] {
    let (solved, usual, mut have_suspects) = (batch.solved(), batch.usual(), [false; LANES]);
    let (solver, problem) = (solved.solver, solved.solver.problem());
    let mut flag = |values: Lanes, is_far: &dyn Fn(usize, C) -> bool| {
        (0..LANES).for_each(|lane| have_suspects[lane] |= is_far(lane, values.get(lane)))
    };

    for (index, (measurement, measured)) in
        problem.measurements.iter().zip(&usual.snapshot.measurements).enumerate()
    {
        let redundancy = 1.0 - solver.fitted_variance(measurement, usual) / measured.variance;
        if measured.used && redundancy > SETTINGS.least_redundancy {
            let most = OUTLIER * (measured.variance * redundancy).sqrt();
            flag(solved.residual(index), &|_, residual| residual.re.abs() > most);
        }
    }

    for (index, (group, pseudo)) in problem.groups.iter().zip(&usual.snapshot.pseudo_measurements).enumerate()
    {
        if group.meter.is_some() {
            let (information, powers) = (solver.power_information(index, usual), solved.given.power(index));
            flag(solved.group_gradient(index), &|lane, gradient| {
                let is_far = |along: C| {
                    (along.conj() * gradient).re.powi(2) > OUTLIER * OUTLIER * information.quadratic(along)
                };
                is_far(ONE) | is_far(J) | is_far(powers.get(lane))
            });
        }
        for injection in group.injections.clone().filter(|_| !usual.snapshot.swings.is_empty()) {
            let (information, size) = (
                solver.swing_information(injection, usual),
                solver.observations.swinging_size(group, pseudo),
            );
            flag(solved.swing_gradient(injection), &|_, gradient| {
                large_swing(gradient, information, size).is_some()
            });
        }
    }
    have_suspects
}

/// Whether chi-square for each degree of freedom is as rare as an outlier. Its cube root is nearly normal
/// (Wilson and Hilferty).
fn is_beyond_chance(misfit: f64, freedom: f64) -> bool {
    let variance = 2.0 / (9.0 * freedom);
    misfit.cbrt() > 1.0 - variance + OUTLIER * variance.sqrt()
}

/// Gives the measurements' chi-square, and how many of them are used.
#[inline(always)]
fn examine_measurements<'a>(
    solver: &Solver<'a>,
    solved: &Workspace<'a>,
    report: &mut StepReport,
    suspects: &mut Vec<Suspect>,
) -> (f64, f64) {
    let (mut chi_square, mut used) = (0.0, 0.0);
    let measurements = solver.problem().measurements.iter().zip(&solved.snapshot.measurements).enumerate();
    for (index, (measurement, measured)) in measurements.filter(|(_, (_, measured))| !measured.value.is_nan())
    {
        let residual = measured.value - measurement.predict(&solved.iterate.x);
        let leverage = solver.fitted_variance(measurement, solved) / measured.variance;
        let (left_out, normalized) = match 1.0 - leverage {
            _ if !measured.used => (residual, residual / (measured.variance * (1.0 + leverage)).sqrt()),
            redundancy if redundancy > SETTINGS.least_redundancy => {
                (residual / redundancy, residual / (measured.variance * redundancy).sqrt())
            }
            _ => (f64::NAN, f64::NAN),
        };

        if measured.used {
            chi_square += residual * residual / measured.variance;
            used += 1.0;
            if normalized.abs() > OUTLIER {
                suspects
                    .push(Suspect { reading: Reading::Measurement(index), score: normalized * normalized });
            }
        }

        let (own, left_out) = (&mut report.meters[measurement.meter], left_out / measured.value);
        match measurement.kind {
            MeasurementKind::Magnitude(_) => {
                own.voltage = Residual { fitted: residual / measured.value, left_out, normalized }
            }
            MeasurementKind::Flow { along, .. } if along.im == 0.0 => {
                let fitted = residual / solver.observations.usual_size(measurement.meter);
                own.power = Residual { fitted, left_out, normalized: normalized * measured.value.signum() };
            }
            MeasurementKind::Flow { .. } => {}
        }
    }
    (chi_square, used)
}

/// One meter's power at a solved time step.
struct MeteredPower<'a, 'b> {
    solver: &'b Solver<'a>,
    group: &'b InjectionGroup,
    meter: usize,
    t: usize,
    pseudo: &'b PseudoMeasurement,
    evidence: PowerEvidence,
}

impl<'a> MeteredPower<'a, '_> {
    #[inline(always)]
    fn read(&self) -> C {
        self.solver.observations.power(self.meter, self.t)
    }

    /// How many times `direction` the power is too large at this gradient, and that in standard deviations.
    #[inline(always)]
    fn excess_along(&self, gradient: C, direction: C) -> (f64, f64) {
        let slope = (direction.conj() * gradient).re;
        let curvature = self.evidence.information.quadratic(direction);
        (slope / curvature, slope / curvature.sqrt())
    }

    #[inline(always)]
    fn residual(&self, solved: &Workspace<'a>) -> Residual {
        let read = self.read();
        let gradient_at_reading =
            self.evidence.gradient + self.evidence.information * (read - self.pseudo.mean);
        let (left_out, normalized) = self.excess_along(gradient_at_reading, read);

        let offset: C = solved.iterate.power_offsets[self.group.injections.clone()].iter().sum();
        let fitted = abs(read - self.pseudo.mean - offset) / self.solver.observations.usual_size(self.meter);
        Residual { fitted, left_out, normalized }
    }

    /// Its score and what would stand in for it, if it could be wrong in kW, in kvar or in both alike.
    /// Writes the witnesses against it, if it is a `surprise`.
    #[inline(always)]
    fn blame(
        &self,
        trust: HistoryTrust,
        surprise: &mut Option<Witnesses>,
    ) -> Option<(f64, PseudoMeasurement)> {
        let (mut excess, mut normalized) = (0.0, 0.0);
        for direction in [ONE, J, self.pseudo.mean / abs(self.pseudo.mean)] {
            let along = self.excess_along(self.evidence.gradient, direction);
            if along.1.abs() > normalized {
                (excess, normalized) = (along.0, along.1.abs());
            }
        }

        let worth_asking = normalized > OUTLIER || trust != HistoryTrust::NONE;
        if !worth_asking || self.pseudo.origin == Origin::WidePrior {
            return None;
        }
        self.blame_with_history(normalized, trust, surprise)
            .or_else(|| self.blame_on_voltages(excess, normalized))
    }

    fn blame_with_history(
        &self,
        normalized: f64,
        trust: HistoryTrust,
        witnesses: &mut Option<Witnesses>,
    ) -> Option<(f64, PseudoMeasurement)> {
        if self.pseudo.origin != Origin::Meter {
            return None;
        }
        let surprise = self.solver.problem().inputs.forecaster.surprise(self.meter, self.t)?;
        let instead = self.solver.observations.forecast(self.group, self.meter, surprise.instead);

        // The logarithm of the odds that the other readings give for the forecast against the reading.
        let excess = self.read() - instead.mean;
        let odds =
            (excess.conj() * self.evidence.gradient).re - 0.5 * self.evidence.information.quadratic(excess);
        let witnesses = *witnesses.insert(Witnesses { history: surprise.odds, voltages: odds });

        let score = (2.0 * odds).max(normalized * normalized)
            + SETTINGS.confirmed_bonus
            + SETTINGS.bonus_per_odds * surprise.odds;
        trust.rejects(witnesses).then_some((score, instead))
    }

    fn blame_on_voltages(&self, excess: f64, normalized: f64) -> Option<(f64, PseudoMeasurement)> {
        if normalized <= OUTLIER {
            return None;
        }
        let usual = self.solver.observations.usual_size(self.meter);
        let size = abs(self.pseudo.mean).max(usual).max(abs(self.group.rated));
        let covariance = Real2::IDENTITY * (SETTINGS.replacement_spread * size).powi(2);

        let implausibility = SETTINGS.implausible_share * (excess / size).powi(2).min(1.0);
        let instead = PseudoMeasurement::new(self.group, self.pseudo.mean, covariance, Origin::WidePrior);
        Some((normalized * normalized * (1.0 - implausibility), instead))
    }
}

#[cfg(test)]
mod tests {
    use super::is_beyond_chance;

    /// Five sigma on one side is a chance of 2.9e-7, which chi-square on 100 degrees of freedom passes at 187.2.
    #[test]
    fn the_chi_square_limit_is_the_tabulated_one() {
        assert!(!is_beyond_chance(1.865, 100.0));
        assert!(is_beyond_chance(1.880, 100.0));
    }
}
