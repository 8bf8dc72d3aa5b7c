//! Faults that last, of meters or of the feeder's model.
//!
//! [`evident`] faults are corrected first. Then, in rounds, a sample of the time steps is solved as a [`Trial`],
//! its residuals point to [`suspects`], and each of those is tried on the same sample and kept if the fit improves.

mod bias;
mod evident;
mod fault;
mod neighbours;
mod summary;
mod suspects;
mod trial;

pub(crate) use evident::looks_reversed;
use fault::Fault;
use rustc_hash::FxHashSet;
pub(crate) use summary::{Totals, record_corrections};
use trial::Trial;

use crate::bad_data::{GrossErrors, HistoryTrust, Problems, StepReport, TAP_MOVED, Witnesses};
use crate::estimation::EstimationError;
use crate::estimation::wls::{Assumptions, Inputs};
use crate::linalg::mean;
use crate::placement::TapChanger;

/// What it takes to change an assumption. Gains are in chi-square over the sample.
struct Settings {
    /// A bound on the work. Each round corrects several faults.
    max_rounds: usize,
    /// If regulators move in more than this share of the steps, estimating them always is cheaper than trying twice.
    moving_tap_share: f64,
    /// Scatter under this many times the stated noise is let pass, since few users know their noise better.
    least_noise_factor: f64,
    /// Beyond this the readings say nothing, and a larger factor would only overflow.
    most_noise_factor: f64,
    /// The noise factor is settled once it changes by less than this share, about the error of its estimate.
    noise_factor_tolerance: f64,
    /// Gross errors are common if the sample has more than `free_outliers` and `free_outlier_share` of its readings.
    free_outliers: f64,
    /// That share is a thousand times what chance gives.
    free_outlier_share: f64,
    /// The least gain for a fault: seven sigma, since many are tried.
    least_gain: f64,
    /// And the least for each step, so that a fault matters as much as one reading's noise.
    least_gain_per_step: f64,
    /// A fault must keep this share of its gain once better ones are in, or it was only their shadow.
    kept_gain_share: f64,
    /// Where all readings fit badly, a meter is rescaled only if it gains this much for each step: three sigma.
    outstanding_gain_per_step: f64,
    /// What a tap is granted for each step, as the likelier of two causes that fit alike.
    tap_advantage_per_step: f64,
    /// An unbalanced source goes first if it gains this much for each step, beyond the cost of its unknowns.
    unbalance_gain_per_step: f64,
    /// And if it also has this share of the best fault's gain.
    unbalance_gain_share: f64,
}

const SETTINGS: Settings = Settings {
    max_rounds: 32,
    moving_tap_share: 0.1,
    least_noise_factor: 1.4,
    most_noise_factor: 1e6,
    noise_factor_tolerance: 0.1,
    free_outliers: 2.0,
    free_outlier_share: 1e-3,
    least_gain: 50.0,
    least_gain_per_step: 1.0,
    kept_gain_share: 0.7,
    outstanding_gain_per_step: 9.0,
    tap_advantage_per_step: 1.0,
    unbalance_gain_per_step: 3.0,
    unbalance_gain_share: 0.5,
};

/// What explains the readings best.
pub(crate) struct Diagnosed<'a> {
    pub assumptions: Assumptions,
    pub problems: Problems<'a>,
    pub errors: GrossErrors,
}

/// The stated assumptions with the faults corrected that need no fit to see.
pub(crate) fn without_evident_faults(inputs: Inputs<'_>, stated: &Assumptions) -> Assumptions {
    let mut assumptions = stated.clone();
    for fault in evident::faults(inputs, stated) {
        fault.apply(inputs, &mut assumptions);
    }
    assumptions
}

pub(crate) fn diagnose<'a>(
    inputs: Inputs<'a>,
    stated: &Assumptions,
) -> Result<Diagnosed<'a>, EstimationError> {
    let mut assumptions = without_evident_faults(inputs, stated);
    let mut problems = Problems::new(inputs, &assumptions)?;

    for _ in 0..SETTINGS.max_rounds {
        let trial = Trial::run(&problems, &assumptions, GrossErrors::RARE);
        if free_moving_taps(&trial, &mut assumptions) {
            problems = Problems::new(inputs, &assumptions)?;
        } else if bias::rescale(inputs, &trial, &mut assumptions) || rescale_noise(&trial, &mut assumptions) {
            // Only the weights have changed, which are no part of the problems.
        } else if correct_faults(inputs, &trial, &mut assumptions) {
            problems = Problems::new(inputs, &assumptions)?;
        } else {
            let errors = gross_errors(&problems, &assumptions, &trial);
            return Ok(Diagnosed { assumptions, problems, errors });
        }
    }
    Ok(Diagnosed { assumptions, problems, errors: GrossErrors::RARE })
}

/// If the trial has many outliers, asks the voltages about every power that is surprising.
fn gross_errors(problems: &Problems<'_>, assumptions: &Assumptions, trial: &Trial) -> GrossErrors {
    let readings = (trial.steps.len() * assumptions.corrections.len()) as f64;
    let rejected: usize = trial.steps.iter().map(|step| step.rejected.len()).sum();
    if rejected as f64 <= SETTINGS.free_outliers + SETTINGS.free_outlier_share * readings {
        return GrossErrors::RARE;
    }

    let asking = Trial::run(problems, assumptions, GrossErrors { common: true, trust: HistoryTrust::SLIGHT });
    let meters = asking.steps.iter().flat_map(|step| &step.meters);
    let surprises: Vec<Witnesses> = meters.filter_map(|meter| meter.surprise).collect();
    GrossErrors { common: true, trust: HistoryTrust::estimate(&surprises) }
}

/// Has all unlogged regulators estimated at every step if they often move, and likewise all switched capacitors;
/// gives whether that is a change.
fn free_moving_taps(trial: &Trial, assumptions: &mut Assumptions) -> bool {
    let mut changes = false;
    for is_bank in [false, true] {
        let is_held = |tap: &TapChanger| tap.is_bank() == is_bank && tap.moves_unlogged() && !tap.estimated;
        let has_moved = |step: &StepReport| {
            let mut taps = assumptions.taps.iter().zip(&step.taps);
            taps.any(|(tap, found)| is_held(tap) && (found - tap.steps).abs() > TAP_MOVED)
        };

        if mean(trial.steps.iter().map(|step| f64::from(has_moved(step)))) > SETTINGS.moving_tap_share {
            assumptions.taps.iter_mut().filter(|tap| is_held(tap)).for_each(|tap| tap.estimated = true);
            changes = true;
        }
    }
    changes
}

/// Sets the noise factor that the residuals ask for; gives whether that is a change.
fn rescale_noise(trial: &Trial, assumptions: &mut Assumptions) -> bool {
    let Some(scatter) = trial.scatter() else { return false };
    let wanted = match scatter * assumptions.noise_factor {
        factor if factor < SETTINGS.least_noise_factor => 1.0,
        factor => factor.min(SETTINGS.most_noise_factor),
    };

    let changes = (wanted / assumptions.noise_factor - 1.0).abs() > SETTINGS.noise_factor_tolerance;
    if changes {
        assumptions.noise_factor = wanted;
    }
    changes
}

/// A fault with what it gains when it is the only one corrected.
struct Candidate {
    fault: Fault,
    gain: f64,
}

/// The assumptions with one more fault corrected, and their cost on the sample.
fn with_fault(inputs: Inputs<'_>, assumptions: &Assumptions, fault: &Fault) -> Option<(Assumptions, f64)> {
    let mut corrected = assumptions.clone();
    fault.apply(inputs, &mut corrected);
    let cost = Trial::of(inputs, &corrected)?.cost;
    Some((corrected, cost))
}

/// The suspects in the order in which they are to be taken.
fn rank_suspects(inputs: Inputs<'_>, trial: &Trial, assumptions: &Assumptions) -> Vec<Candidate> {
    let steps = trial.steps.len() as f64;
    let try_alone = |fault: Fault| {
        let advantage =
            if matches!(fault, Fault::Tap(_)) { SETTINGS.tap_advantage_per_step * steps } else { 0.0 };
        Some(Candidate { gain: trial.cost - with_fault(inputs, assumptions, &fault)?.1 + advantage, fault })
    };
    let mut candidates: Vec<Candidate> =
        suspects::list(inputs, assumptions, trial).into_iter().filter_map(try_alone).collect();
    candidates.sort_by(|a, b| b.gain.total_cmp(&a.gain));

    // An unbalanced source makes sound meters look faulty, so it goes first and alone.
    let best_gain = candidates.first().map_or(0.0, |best| best.gain);
    let needed = (SETTINGS.unbalance_gain_per_step * steps).max(SETTINGS.unbalance_gain_share * best_gain);
    let is_unbalance = |candidate: &Candidate| matches!(candidate.fault, Fault::UnbalancedSource);
    if candidates.iter().any(|candidate| is_unbalance(candidate) && candidate.gain > needed) {
        candidates.retain(is_unbalance);
    }

    // Only the best order of each meter's phases stays.
    let mut reordered = FxHashSet::default();
    candidates.retain(|candidate| match candidate.fault {
        Fault::PhaseOrder { first, .. } => reordered.insert(first),
        _ => true,
    });
    candidates
}

/// Corrects the suspects that earn it, the best first; gives whether there was one.
fn correct_faults(inputs: Inputs<'_>, trial: &Trial, assumptions: &mut Assumptions) -> bool {
    let steps = trial.steps.len() as f64;
    let least_gain = SETTINGS.least_gain.max(SETTINGS.least_gain_per_step * steps);
    let mut cost = trial.cost;
    let mut corrected_any = false;

    for Candidate { fault, gain } in rank_suspects(inputs, trial, assumptions) {
        if gain <= least_gain {
            break;
        }
        let rescales = matches!(fault, Fault::PowerScale { .. } | Fault::VoltageScale { .. });
        if rescales && assumptions.noise_factor != 1.0 && gain <= SETTINGS.outstanding_gain_per_step * steps {
            continue;
        }

        if suspects::is_steady(&fault, trial)
            && gain <= bias::chance_gain(inputs.options, assumptions) * steps
        {
            continue;
        }

        let needed = if corrected_any { least_gain.max(SETTINGS.kept_gain_share * gain) } else { least_gain };
        if let Some((corrected, new_cost)) = with_fault(inputs, assumptions, &fault)
            && cost - new_cost > needed
        {
            *assumptions = corrected;
            cost = new_cost;
            corrected_any = true;
        }
    }
    corrected_any
}
