//! Faults that last: each suspicion is tried on a sample of the steps, and kept if the fit improves.

use rayon::prelude::*;

use super::estimator::{Estimator, Problems};
use super::examine::{Check, OUTLIER, Outcome};
use super::faults::{self, Fault};
use super::setup::{Data, Setup};
use crate::error::Result;
use crate::linalg::{mean, median, robust_spread};

const MAX_ROUNDS: usize = 32;

/// Suspects of one kind that are tried in a round.
const TRIED: usize = 4;

/// The other orders that three phases can be in.
const ORDERS: [[usize; 3]; 5] = [[1, 2, 0], [2, 0, 1], [0, 2, 1], [2, 1, 0], [1, 0, 2]];

/// Fewer steps cannot tell a lasting fault from an outlier.
const LEAST_STEPS: usize = 8;

/// How a setup fares on the sample.
pub(super) struct Trial {
    outcomes: Vec<Outcome>,
    cost: f64,
}

impl Trial {
    fn run(problems: &Problems<'_>, setup: &Setup) -> Self {
        let (estimator, readings) = (Estimator::new(problems, setup), problems.first.data.readings);
        let count = (readings.steps() / 32).clamp(32, 96).min(readings.steps());
        let step = |workspace: &mut _, k: usize| {
            estimator.step(workspace, (2 * k + 1) * readings.steps() / (2 * count), None)
        };
        let all: Vec<Option<Outcome>> =
            (0..count).into_par_iter().with_min_len(8).map_init(|| estimator.workspace(), step).collect();

        let worst = OUTLIER * OUTLIER * 3.0 * readings.meters().len() as f64;
        let cost =
            all.iter().map(|outcome| outcome.as_ref().map_or(worst, |outcome| outcome.cost.min(worst))).sum();
        Self { outcomes: all.into_iter().flatten().collect(), cost }
    }

    pub fn of(data: Data<'_>, setup: &Setup) -> Option<Self> {
        Some(Self::run(&Problems::new(data, setup).ok()?, setup))
    }

    pub fn tap(&self, index: usize) -> f64 {
        median(self.outcomes.iter().map(|outcome| outcome.taps[index]))
    }

    fn checks(&self, meter: usize, part: fn(&Check) -> f64) -> impl Iterator<Item = f64> + Clone {
        self.outcomes.iter().map(move |outcome| part(&outcome.checks[meter])).filter(|x| !x.is_nan())
    }

    /// How many times the assumed noise the voltages scatter, if enough of them say so.
    fn scatter(&self) -> Option<f64> {
        let all = || {
            self.outcomes
                .iter()
                .flat_map(|outcome| &outcome.checks)
                .map(|check| check.voltage_z)
                .filter(|z| !z.is_nan())
        };
        Some(robust_spread(all())).filter(|_| all().count() >= 100)
    }

    /// The faults that the residuals point to, the plainest of each kind first.
    fn suspects(&self, data: Data<'_>, setup: &Setup) -> Vec<Fault> {
        let strongest = |score: &dyn Fn(usize) -> Option<f64>| {
            let mut scored: Vec<(usize, f64)> =
                (0..data.readings.meters().len()).filter_map(|meter| Some((meter, score(meter)?))).collect();
            scored.sort_by(|a, b| b.1.total_cmp(&a.1));
            scored.into_iter().take(TRIED).map(|(meter, _)| meter)
        };
        // The usual residual of a meter, where it has enough readings for that to be beyond chance.
        let lasting = |meter: usize, part: fn(&Check) -> f64, least: f64| {
            let (usual, count) = (median(self.checks(meter, part)).abs(), self.checks(meter, part).count());
            (count >= LEAST_STEPS && usual > least && usual * (count as f64).sqrt() > 7.0).then_some(usual)
        };
        let power_factor = |meter: usize| 1.0 - median(self.checks(meter, |check| check.power_error));
        // A load with no meter is wrong in the same way at every step, and can pass for a fault nearby.
        // So can the lasting errors that sound voltmeters have.
        let biases = robust_spread(
            (0..data.readings.meters().len())
                .map(|meter| median(self.checks(meter, |check| check.voltage_z))),
        );
        let least = if setup.seats.unmetered.is_empty() { 0.5f64 } else { 2.5 }.max(4.0 * biases.min(1.0));
        let material = |meter: usize| {
            (power_factor(meter) - 1.0).abs()
                > if setup.corrections[meter].power == 1.0 { 0.25 } else { 0.05 }
        };
        let powers =
            strongest(&|meter| lasting(meter, |check| check.power_z, least).filter(|_| material(meter)));
        let mut suspects: Vec<Fault> = powers.map(|meter| Fault::Power(meter, power_factor(meter))).collect();
        // A meter's class allows it a lasting error of about its noise.
        for meter in strongest(&|meter| lasting(meter, |check| check.voltage_z, 3.0)) {
            let factor = 1.0 - median(self.checks(meter, |check| check.voltage_error));
            suspects.extend(
                (0.004..0.15)
                    .contains(&(factor - 1.0).abs())
                    .then(|| faults::wrong_tap(data, setup, meter))
                    .flatten(),
            );
            suspects.push(Fault::Volts(meter, factor));
        }
        let restless = |meter: usize| {
            Some(robust_spread(self.checks(meter, |check| check.voltage_z)))
                .filter(|&spread| spread > 1.3 + 8.0 / (self.outcomes.len() as f64).sqrt())
        };
        let phases = strongest(&|meter| {
            restless(meter).filter(|_| self.checks(meter, |check| check.voltage_z).count() >= LEAST_STEPS)
        });
        for meter in phases {
            suspects.extend(faults::wrong_phase(data, setup, meter));
            suspects.extend(faults::swaps(data, setup, meter));
        }
        let usual = |meter: usize| median(self.checks(meter, |check| check.voltage_z));
        let uneven = |meter: usize| {
            let spread = faults::three_phases(data, setup, meter)?.map(usual);
            Some(spread.into_iter().fold(f64::MIN, f64::max) - spread.into_iter().fold(f64::MAX, f64::min))
                .filter(|&range| range * setup.inflation > 3.0)
        };
        suspects.extend(strongest(&uneven).flat_map(|meter| ORDERS.map(|order| Fault::Order(meter, order))));
        let strained = setup.inflation > 1.0
            || self.scatter().is_some_and(|scatter| scatter > 1.2)
            || !suspects.is_empty();
        suspects.extend(
            (strained && !setup.unbalanced && data.state.circuit().head().len() == 3)
                .then_some(Fault::Unbalance),
        );
        suspects
    }
}

/// Sets the inflation that the residuals ask for; gives whether that changed it.
fn rescale(setup: &mut Setup, trial: &Trial) -> bool {
    let Some(wanted) = trial.scatter().map(|scatter| scatter * setup.inflation) else { return false };
    let wanted = if wanted < 1.4 { 1.0 } else { wanted.min(1e6) };
    let changes = (wanted / setup.inflation - 1.0).abs() > 0.1;
    setup.inflation = if changes { wanted } else { setup.inflation };
    changes
}

/// The setup that explains the readings best, with its problems.
pub(super) fn mend<'a>(data: Data<'a>, stated: &Setup) -> Result<(Setup, Problems<'a>)> {
    let mut setup = stated.clone();
    faults::evident(data, stated).iter().for_each(|fault| fault.apply(data, &mut setup));
    for _ in 0..MAX_ROUNDS {
        let problems = Problems::new(data, &setup)?;
        let mut trial = Trial::run(&problems, &setup);
        let wandering = mean(trial.outcomes.iter().map(|outcome| f64::from(outcome.taps_moved))) > 0.1;
        if wandering && setup.taps.iter().any(|tap| tap.is_unlogged_regulator() && !tap.free) {
            setup.taps.iter_mut().for_each(|tap| tap.free = tap.is_unlogged_regulator());
            continue;
        }
        if !rescale(&mut setup, &trial) && !improve(data, &mut setup, &mut trial) {
            let rejected: usize = trial.outcomes.iter().map(|outcome| outcome.rejected.len()).sum();
            setup.error_prone =
                rejected as f64 > 2.0 + 1e-3 * (trial.outcomes.len() * data.readings.meters().len()) as f64;
            return Ok((setup, problems));
        }
    }
    Problems::new(data, &setup).map(|problems| (setup, problems))
}

/// Takes the suspects that earn their place, the best first; gives whether there was one.
fn improve(data: Data<'_>, setup: &mut Setup, trial: &mut Trial) -> bool {
    let with = |setup: &Setup, fault: &Fault| {
        let mut changed = setup.clone();
        fault.apply(data, &mut changed);
        Trial::of(data, &changed).map(|trial| (changed, trial))
    };
    let steps = trial.outcomes.len() as f64;
    // A tap is the likelier of two causes that fit alike.
    let rank =
        |fault: &Fault, trial: &Trial| trial.cost - if matches!(fault, Fault::Tap(_)) { steps } else { 0.0 };
    let suspects = trial.suspects(data, setup).into_iter();
    let mut tried: Vec<(f64, Fault)> =
        suspects.filter_map(|fault| Some((rank(&fault, &with(setup, &fault)?.1), fault))).collect();
    tried.sort_by(|a, b| a.0.total_cmp(&b.0));
    // An unbalanced source makes sound meters look faulty, so it goes first and alone.
    if tried.iter().any(|(cost, fault)| {
        matches!(fault, Fault::Unbalance)
            && trial.cost - cost > (3.0 * steps).max(0.5 * (trial.cost - tried[0].0))
    }) {
        tried.retain(|(_, fault)| matches!(fault, Fault::Unbalance));
    }
    let mut meters = rustc_hash::FxHashSet::default();
    tried.retain(|(_, fault)| if let Fault::Order(meter, _) = fault { meters.insert(*meter) } else { true });
    let (before, mut taken) = (trial.cost, false);
    for (alone, fault) in tried {
        // What is left of its gain once the better ones are in shows whether it was only their shadow.
        let needed = if taken { 0.7 * (before - alone) } else { 0.0 }.max(50.0).max(steps);
        // Where all readings fit badly, only a meter that stands out among them is corrected.
        if before - alone <= needed {
            break;
        }
        let stands_out = setup.inflation == 1.0
            || before - alone > 9.0 * steps
            || !matches!(fault, Fault::Power(..) | Fault::Volts(..));
        if let Some(better) = stands_out
            .then(|| with(setup, &fault))
            .flatten()
            .filter(|(_, new)| trial.cost - new.cost > needed)
        {
            (*setup, *trial) = better;
            taken = true;
        }
    }
    taken
}
