//! The steps from clean readings to a learned network.

use super::Learned;
use crate::bad_data::screen::{outliers, screen};
use crate::diagnosis::model_free::{Regression, mark_reversed, recover_regulators, why_undetermined};
use crate::diagnosis::{Diagnosis, count_outliers, record_if_any};
use crate::estimation::regression::{
    self, Fit, LearnedNetwork, Mismatch, Regressors, SPARE_STEPS, Samples, power_factor, shrink,
};
use crate::estimation::{EstimationError, RetrieveOptions};
use crate::linalg::mean;
use crate::meters::{Audit, CleanReadings, Tally, TapLog, TapSeries};

/// The coefficients are dense, and take over a gigabyte beyond this.
const MAX_METERS: usize = 5000;

/// A learned network, with what gives the angles of the readings that it came from.
pub(super) struct Learning {
    pub learned: Learned,
    pub samples: Samples,
    /// The regulators that were recovered, with their steps at each row of the samples.
    pub taps: Vec<TapSeries>,
}

pub(super) fn learn(
    readings: &CleanReadings,
    options: &RetrieveOptions,
    mut audit: Audit,
) -> Result<Learning, EstimationError> {
    options.check(readings.meters())?;
    let mut regressors = choose_regressors(readings, options, &mut audit)?;
    let mut samples = take_samples(&regressors, readings, &options.taps, &mut audit)?;
    check_enough(&regressors, &samples, &mut audit)?;

    let mut fit = regression::fit(&regressors, &mut samples, options, screen)?;
    let taps = recover_regulators(&mut regressors, &mut samples, &mut fit, options);
    record_if_any(
        Diagnosis::RegulatorsRecovered,
        taps.iter().map(|tap| tap.regulator.clone()).collect(),
        &mut audit,
    );
    record_if_any(
        Diagnosis::ReversedCurrents,
        mark_reversed(&mut regressors, &fit, readings, options),
        &mut audit,
    );

    let refusal =
        why_undetermined(Regression { regressors: &regressors, samples: &samples, fit: &fit, options });
    let network = shrink_and_size_errors(regressors, &samples, fit, readings, options, &mut audit)?;
    record_outliers(&network.regressors, &samples, &mut audit);
    Ok(Learning { learned: Learned { network, refusal, audit }, samples, taps })
}

fn choose_regressors(
    readings: &CleanReadings,
    options: &RetrieveOptions,
    audit: &mut Audit,
) -> Result<Regressors, EstimationError> {
    let (regressors, flows) = Regressors::new(readings, options);
    flows.into_iter().for_each(|meter| Diagnosis::NotALoad(meter).record(audit));

    if regressors.voltmeters.is_empty() || regressors.loads.is_empty() {
        return Err(EstimationError::NothingToLearnFrom);
    }
    if regressors.loads.len().max(regressors.voltmeters.len()) > MAX_METERS {
        return Err(EstimationError::TooManyMetersToLearn(MAX_METERS));
    }
    Ok(regressors)
}

pub(super) fn take_samples(
    regressors: &Regressors,
    readings: &CleanReadings,
    taps: &TapLog,
    audit: &mut Audit,
) -> Result<Samples, EstimationError> {
    let (samples, Mismatch { loads_without_power, unknown_voltmeters }) =
        Samples::new(regressors, readings, taps)?;
    record_if_any(Diagnosis::LoadsWithoutPower, loads_without_power, audit);
    record_if_any(Diagnosis::NotLearned, unknown_voltmeters, audit);
    audit.count(Tally::Filled, samples.gaps.len());
    Ok(samples)
}

/// Refuses fewer readings than there are unknowns, and warns of fewer than twice as many.
fn check_enough(
    regressors: &Regressors,
    samples: &Samples,
    audit: &mut Audit,
) -> Result<(), EstimationError> {
    let (usable, loads) = (samples.rows(), regressors.loads.len());
    let needed = regressors.columns() + SPARE_STEPS;
    if usable < needed {
        return Err(EstimationError::TooFewSteps { loads, needed, usable });
    }
    if usable < 2 * regressors.columns() {
        Diagnosis::FewSteps { steps: usable, loads }.record(audit);
    }

    let voltmeters = regressors.voltmeters.iter().zip(&samples.replaced);
    let sparse = voltmeters.filter(|(_, gaps)| gaps.iter().filter(|gap| !**gap).count() < needed);
    let meters: Vec<String> = sparse.map(|(meter, _)| meter.name.clone()).collect();
    if meters.is_empty() { Ok(()) } else { Err(EstimationError::TooFewVoltages { meters, needed }) }
}

/// Shrinks the coefficients, and gives each voltmeter the spreads that its sigma is made of.
fn shrink_and_size_errors(
    mut regressors: Regressors,
    samples: &Samples,
    mut fit: Fit,
    readings: &CleanReadings,
    options: &RetrieveOptions,
    audit: &mut Audit,
) -> Result<LearnedNetwork, EstimationError> {
    let noise_left = shrink(&mut fit.whitened, regressors.first_current(), &fit.spreads)?;
    let mut coefficients = fit.normal.voltage_coefficients(&fit.whitened);

    let explanation =
        Regression { regressors: &regressors, samples, fit: &fit, options }.explain(&coefficients);
    if let Some(diagnosis) = explanation.diagnosis {
        diagnosis.record(audit);
    }
    let hidden = power_factor::apply(&regressors, &fit.design, &mut coefficients, options.x_over_r);
    if let Some(hidden) = &hidden {
        let meters =
            regressors.loads.iter().filter(|load| load.fixed).map(|load| load.name.clone()).collect();
        Diagnosis::FixedPowerFactor {
            meters,
            x_over_r: options.x_over_r,
            hidden_degrees: hidden.usual.to_degrees(),
        }
        .record(audit);
    }

    let away_from_head = readings.meters().iter().filter(|meter| !options.is_head(meter));
    let noise = mean(away_from_head.map(|meter| options.voltage_noise_of(meter, false)));
    for (k, meter) in regressors.voltmeters.iter_mut().enumerate() {
        // Shrinking removes only a meter's own noise, not what it shares with its neighbours.
        let removed = fit.spreads[k].min(noise).powi(2) * (1.0 - noise_left[k]);
        meter.residual = fit.spreads[k];
        meter.spread = explanation.error_factor * (fit.spreads[k].powi(2) - removed).sqrt();
        meter.systematic =
            explanation.systematic[k].hypot(hidden.as_ref().map_or(0.0, |hidden| hidden.uncertainties[k]));
    }
    Ok(LearnedNetwork { regressors, coefficients, whitening: fit.whitening })
}

pub(super) fn record_outliers(regressors: &Regressors, samples: &Samples, audit: &mut Audit) {
    count_outliers(outliers(regressors, samples).into_iter(), samples.rows(), audit);
}
