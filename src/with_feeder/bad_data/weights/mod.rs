//! How far the readings are to be trusted in the last fit: their noise, their lasting errors, how common gross errors
//! are, and whether the regulators stand still. Each is read from a [`Trial`] on a sample of the time steps.

mod bias;
mod trial;
mod unbalance;

use trial::Trial;

use super::{GrossErrors, Problems, StepReport, TAP_MOVED};
use crate::base::linalg::mean;
use crate::estimation::EstimationError;
use crate::readings::{HistoryTrust, Witnesses};
use crate::with_feeder::placement::TapChanger;
use crate::with_feeder::wls::{Assumptions, Inputs};

struct Settings {
    /// A bound on the work.
    most_rounds: usize,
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
}

const SETTINGS: Settings = Settings {
    most_rounds: 8,
    moving_tap_share: 0.1,
    least_noise_factor: 1.4,
    most_noise_factor: 1e6,
    noise_factor_tolerance: 0.1,
    free_outliers: 2.0,
    free_outlier_share: 1e-3,
};

/// All that the last fit needs.
pub(crate) struct Weighed<'a> {
    pub assumptions: Assumptions,
    pub problems: Problems<'a>,
    pub errors: GrossErrors,
}

pub(crate) fn weigh(
    inputs: Inputs<'_>,
    mut assumptions: Assumptions,
) -> Result<Weighed<'_>, EstimationError> {
    let mut problems = Problems::new(inputs, &assumptions)?;
    for _ in 0..SETTINGS.most_rounds {
        let trial = Trial::run(&problems, &assumptions, GrossErrors::RARE);
        if free_moving_taps(&trial, &mut assumptions) {
            problems = Problems::new(inputs, &assumptions)?;
        } else if !(bias::rescale(inputs, &trial, &mut assumptions)
            || rescale_noise(&trial, &mut assumptions))
        {
            let errors = gross_errors(&problems, &assumptions, &trial);
            assumptions.negative_sequences = unbalance::follow(&problems, &assumptions, errors);
            return Ok(Weighed { assumptions, problems, errors });
        }
    }
    Ok(Weighed { assumptions, problems, errors: GrossErrors::RARE })
}

/// The same assumptions with the unlogged controls estimated at every step, if some are seen to move often.
pub(crate) fn with_moving_taps(inputs: Inputs<'_>, assumptions: &Assumptions) -> Option<Assumptions> {
    assumptions.taps.iter().find(|tap| tap.moves_unlogged() && !tap.estimated)?;
    let trial = Trial::run(&Problems::new(inputs, assumptions).ok()?, assumptions, GrossErrors::RARE);
    let mut freed = assumptions.clone();
    free_moving_taps(&trial, &mut freed).then_some(freed)
}

/// If the trial has many outliers, asks the voltages about every power that is surprising.
fn gross_errors(problems: &Problems<'_>, assumptions: &Assumptions, trial: &Trial) -> GrossErrors {
    let readings = (trial.steps.len() * assumptions.trims.len()) as f64;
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
