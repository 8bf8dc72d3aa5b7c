//! The steps from clean readings to a learned network.

use std::ops::Range;

use super::Learned;
use crate::base::error::Undetermined;
use crate::base::linalg::rms;
use crate::estimation::diagnosis::{Diagnosis, count_outliers, record_if_any};
use crate::estimation::{EstimationError, RetrieveOptions};
use crate::exports::{Audit, Cause, Reason, Tally, TapLog, TapSeries};
use crate::model_free::diagnosis::{
    OwnSign, Regression, hidden_by_balanced_loads, jumps, own_signs, recover_regulators, shows_regulator,
    why_undetermined,
};
use crate::model_free::regression::hosts::{Homeless, hosts};
use crate::model_free::regression::{
    Connection, DenseFit, Fit, LearnedNetwork, Mismatch, Regressors, SPARE_STEPS, Samples, StructuredFit,
    excerpt_for_layout, excerpt_for_rough_fit, power_factor, x_over_r,
};
use crate::model_free::screen::{outliers, screen};
use crate::readings::CleanReadings;

struct Settings {
    /// Fewer steps than this, two days of quarter hours, are named as few unless the meters are fewer still.
    few_steps: usize,
    /// The dense regression is kept if it leaves under this share of the structure's residual spread. The readings
    /// then show more of the network than the structure holds.
    dense_share: f64,
    /// Or if that spread is under this, per unit, which no meter reaches. Such readings are simulated, and exact.
    exact_spread: f64,
    /// The peaks of unmetered load make outliers of up to this share of sound readings, as do those that a sample of the
    /// volts catches. They are only counted.
    unmetered_outliers: f64,
    /// A phase counts as sure from this confidence.
    sure_phase: f64,
}

const SETTINGS: Settings = Settings {
    few_steps: 192,
    dense_share: 0.85,
    exact_spread: 1e-5,
    unmetered_outliers: 5e-3,
    sure_phase: 0.9,
};

/// A learned network, with what gives the angles of the readings that it came from.
pub(super) struct Learning {
    pub learned: Learned,
    pub samples: Samples,
    /// The regulators that were recovered, with their steps at each row of the samples.
    pub taps: Vec<TapSeries>,
    /// For each load: what its own voltage says of the sign of its power, and of its kvar.
    pub own_signs: Vec<[OwnSign; 2]>,
    /// The time steps within which the network may have been switched.
    pub jumps: Vec<Range<usize>>,
    /// As [`Regression::lasting_variance`].
    pub lasting_variance: f64,
}

/// All that learning needs of the readings.
pub(super) struct Lesson {
    regressors: Regressors,
    samples: Samples,
    audit: Audit,
}

/// Whether to work out which meters share a phase or a branch, besides the network.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Connections {
    Wanted,
    NotWanted,
}

impl Lesson {
    pub fn new(
        readings: &CleanReadings,
        options: &RetrieveOptions,
        mut audit: Audit,
    ) -> Result<Self, EstimationError> {
        options.check(readings.meters())?;
        let (mut regressors, flows) = Regressors::new(readings, options);
        flows.into_iter().for_each(|meter| Diagnosis::NotALoad(meter).record(&mut audit));
        if regressors.voltmeters.is_empty() || regressors.loads.is_empty() {
            return Err(Undetermined::NothingToLearnFrom.into());
        }

        let mut samples = take_samples(&regressors, readings, &options.taps, &mut audit)?;
        check_enough(&regressors, &samples, &mut audit)?;
        assume_what_kvar_would_show(&mut regressors, &mut samples, options);
        let swings = samples.own_swings(&regressors);
        regressors.loads.iter_mut().zip(swings).for_each(|(load, own)| load.own_swings = own);
        Ok(Self { regressors, samples, audit })
    }

    pub fn learn(self, options: &RetrieveOptions, wanted: Connections) -> Result<Learning, EstimationError> {
        let Self { regressors, samples, mut audit } = self;
        let (mut samples, head_reads_power) = (samples.started(), !regressors.supplies.is_empty());

        let (mut structured, mut taps) = match rough_on_excerpt(&regressors, &samples, options) {
            Some(rough) => (settle_long(rough, &mut samples, &mut audit)?, Vec::new()),
            None => settle_whole(regressors, &mut samples, options, &mut audit)?,
        };
        let hidden_before = recover_regulators(&mut structured, &mut samples, options)?;
        if !hidden_before.is_empty() {
            structured.lay_out(&samples);
            structured.settle(&mut samples)?;
        }
        taps.extend(hidden_before);
        let names = taps.iter().map(|tap| tap.regulator.clone()).collect();
        record_if_any(Diagnosis::RegulatorsRecovered, names, &mut audit);

        let outcome = hold_against_dense(&structured.fit, &mut samples, options)?;
        if outcome.fit.is_none() {
            structured.measure_errors(&samples);
        }
        let fit = outcome.fit.as_ref().unwrap_or(&structured.fit);
        let own_signs = own_signs(Regression::new(fit, &samples, options));
        let jumps = jumps(Regression::new(fit, &samples, options));
        let lasting_variance = Regression::new(fit, &samples, options).lasting_variance();
        let mut sized =
            size_errors(Regression::new(fit, &samples, options), &outcome, head_reads_power, &mut audit);
        give_hosts(&mut sized.regressors, fit, &samples, &mut audit);
        structured.fit.residuals = faer::Mat::new();
        let connections =
            if wanted == Connections::Wanted { structured.connections(&samples) } else { Vec::new() };

        advise_on_phases(&connections, &sized.regressors, &samples, &mut audit);

        record_outliers(&sized.regressors, &samples, &mut audit);
        Ok(Learning {
            learned: Learned {
                network: sized,
                refusal: outcome.refusal,
                connections,
                channels: Vec::new(),
                other_states: Vec::new(),
                audit,
            },
            samples,
            taps,
            own_signs,
            jumps,
            lasting_variance,
        })
    }
}

/// The power factor of the loads that read no kvar, and X/R if most loads hide it.
fn assume_what_kvar_would_show(
    regressors: &mut Regressors,
    samples: &mut Samples,
    options: &RetrieveOptions,
) {
    if regressors.loads.iter().any(|load| load.kvar_per_kw.is_some())
        && let Some(kvar_per_kw) = x_over_r::kvar_per_kw(regressors, samples, options)
    {
        regressors.loads.iter_mut().for_each(|load| load.assume(kvar_per_kw));
        samples.assume_kvar(regressors);
    }
    regressors.assumed_ratio =
        power_factor::fixed_axis(regressors).map(|_| x_over_r::assumed_ratio(regressors, samples, options));
}

/// A settled fit, and the regulators that were recovered on the way. A rough fit comes first, and shows what would
/// spoil the final layout: gross errors, the source's unbalance, taps and unmetered load.
fn settle_whole<'a>(
    regressors: Regressors,
    samples: &mut Samples,
    options: &'a RetrieveOptions,
    audit: &mut Audit,
) -> Result<(StructuredFit<'a>, Vec<TapSeries>), EstimationError> {
    let mut structured = StructuredFit::rough(regressors, samples, options, screen)?;
    structured.allow_for_unbalance(samples)?;
    let taps = recover_regulators(&mut structured, samples, options)?;
    structured.acquit_powers(samples);
    if structured.fit.network.regressors.has_head() {
        lay_out_anew(&mut structured, samples, audit);
    } else {
        let steady = samples.head.clone();
        structured.take_source_from_residuals(samples);
        lay_out_anew(&mut structured, samples, audit);
        samples.head = steady;
    }
    structured.settle(samples)?;
    Ok((structured, taps))
}

/// The rough fit of long samples, from a copy of some rows. Nothing if they are short, if those rows cannot be fitted,
/// or if they show a regulator or an unbalanced source, which are needed at every row.
fn rough_on_excerpt<'a>(
    regressors: &Regressors,
    samples: &Samples,
    options: &'a RetrieveOptions,
) -> Option<StructuredFit<'a>> {
    let mut excerpt = excerpt_for_rough_fit(samples)?;
    let rough = StructuredFit::rough(regressors.clone(), &mut excerpt, options, screen).ok()?;
    (!rough.shows_unbalance(&excerpt) && !shows_regulator(&rough, &excerpt, options)).then_some(rough)
}

/// Goes on from there. Where the layout rests on an excerpt, so do its first rounds.
fn settle_long<'a>(
    mut structured: StructuredFit<'a>,
    samples: &mut Samples,
    audit: &mut Audit,
) -> Result<StructuredFit<'a>, EstimationError> {
    if let Some(mut excerpt) = excerpt_for_layout(samples) {
        structured.move_to(&mut excerpt)?;
        lay_out_anew(&mut structured, &excerpt, audit);
        structured.start_on(excerpt)?;

        structured.move_to(samples)?;
        structured.acquit_powers(samples);
        structured.settle_on_whole(samples)?;
    } else {
        structured.move_to(samples)?;
        structured.acquit_powers(samples);
        lay_out_anew(&mut structured, samples, audit);
        structured.settle(samples)?;
    }
    Ok(structured)
}

/// With the unmetered load that a rough fit shows.
fn lay_out_anew(structured: &mut StructuredFit<'_>, samples: &Samples, audit: &mut Audit) {
    let supplies = structured.fit.network.regressors.supplies.clone();
    match structured.allow_for_unmetered(samples) {
        Some(share) => Diagnosis::HeadStandsIn { share }.record(audit),
        None => supplies.into_iter().for_each(|supply| Diagnosis::NotALoad(supply.name).record(audit)),
    }
    structured.lay_out(samples);
}

/// What a dense regression on the same readings says.
#[derive(Default)]
struct Outcome {
    /// That regression, if it is the better one.
    fit: Option<Fit>,
    /// As [`Learned::refusal`].
    refusal: Option<String>,
    /// Whether it leaves nothing that lasts, so that what the structure leaves is no fault of the readings.
    misfit_is_own: bool,
    /// As [`hidden_by_balanced_loads`]; empty where nothing is known to be hidden.
    hidden_angles: Vec<f64>,
}

fn hold_against_dense(
    structured: &Fit,
    samples: &mut Samples,
    options: &RetrieveOptions,
) -> Result<Outcome, EstimationError> {
    let regressors = &structured.network.regressors;
    if !DenseFit::is_possible(regressors, samples) {
        return Ok(Outcome { refusal: why_undetermined(regressors, None, options), ..Outcome::default() });
    }

    let dense = DenseFit::new(regressors, samples, structured.usual_spread())?;
    let misfit_is_own = !Regression::new(&dense.fit, samples, options).leaves_lasting_residuals();
    let [spread, of_structure] = [&dense.fit, structured].map(|fit| rms(fit.spreads.iter().copied()));
    let is_better =
        (misfit_is_own && spread < SETTINGS.dense_share * of_structure) || spread < SETTINGS.exact_spread;
    if !(is_better && regressors.supplies.is_empty()) {
        let refusal = why_undetermined(regressors, Some(&dense), options);
        let hidden_angles = hidden_by_balanced_loads(&dense, samples, options);
        return Ok(Outcome { fit: None, refusal, misfit_is_own, hidden_angles });
    }

    let dense = dense.settle(samples, options, screen)?;
    let refusal = why_undetermined(regressors, Some(&dense), options);
    Ok(Outcome { fit: Some(dense.fit), refusal, ..Outcome::default() })
}

pub(super) fn take_samples(
    regressors: &Regressors,
    readings: &CleanReadings,
    taps: &TapLog,
    audit: &mut Audit,
) -> Result<Samples, EstimationError> {
    let (samples, Mismatch { loads_without_power, supplies_without_power, unknown_voltmeters }) =
        Samples::new(regressors, readings, taps)?;
    record_if_any(
        Diagnosis::LoadsWithoutPower,
        [loads_without_power, supplies_without_power].concat(),
        audit,
    );
    record_if_any(Diagnosis::NotLearned, unknown_voltmeters, audit);
    audit.count(Tally::Filled, samples.gaps.len());
    Ok(samples)
}

/// Refuses readings that are too few to show even their own noise, and warns of very few.
fn check_enough(
    regressors: &Regressors,
    samples: &Samples,
    audit: &mut Audit,
) -> Result<(), EstimationError> {
    let (usable, loads) = (samples.rows(), regressors.loads.len());
    let needed = regressors.first_current() + SPARE_STEPS;
    if usable < needed {
        return Err(Undetermined::TooFewSteps { needed, usable }.into());
    }
    if usable < SETTINGS.few_steps.min(2 * regressors.columns()) {
        Diagnosis::FewSteps { steps: usable, loads }.record(audit);
    }

    let voltmeters = regressors.voltmeters.iter().zip(&samples.replaced);
    let sparse = voltmeters.filter(|(_, gaps)| gaps.iter().filter(|gap| !**gap).count() < needed);
    let meters: Vec<String> = sparse.map(|(meter, _)| meter.name.clone()).collect();
    if meters.is_empty() { Ok(()) } else { Err(Undetermined::TooFewVoltages { meters, needed }.into()) }
}

/// The network of a fit, with the spreads that each voltmeter's sigma is made of.
fn size_errors(
    regression: Regression<'_>,
    outcome: &Outcome,
    head_reads_power: bool,
    audit: &mut Audit,
) -> LearnedNetwork {
    let (Regression { samples, fit, .. }, explanation) = (regression, regression.explain());
    let mut network = fit.network.clone();
    network.regressors.volts_are_samples = explanation.sampled.is_some();
    explanation.sampled.into_iter().for_each(|sampled| sampled.record(audit));
    match explanation.diagnosis {
        Some(scatter @ Diagnosis::VoltageScatter { .. }) => scatter.record(audit),
        _ if outcome.misfit_is_own => {}
        Some(Diagnosis::UnsteadySource { unexplained }) if !network.regressors.may_have_unnamed_head() => {
            Diagnosis::NoHeadMeter { unexplained }.record(audit)
        }
        // That has been named, with its share.
        Some(Diagnosis::UnmeteredLoad { .. }) if !network.regressors.supplies.is_empty() => {}
        Some(Diagnosis::UnmeteredLoad { unexplained }) if head_reads_power => {
            Diagnosis::UnexplainedVoltages { unexplained }.record(audit)
        }
        other => other.into_iter().for_each(|diagnosis| diagnosis.record(audit)),
    }

    if let Some(unbalance) = &network.regressors.unbalance {
        Diagnosis::UnbalanceFromHead { size: unbalance.size(samples) }.record(audit);
    }
    let hidden = power_factor::uncertainties(&network, samples);
    if let Some((ratio, hidden)) = network.regressors.assumed_ratio.zip(hidden.as_ref()) {
        let fixed = || network.regressors.loads.iter().filter(|load| load.fixed);
        Diagnosis::FixedPowerFactor {
            meters: network.regressors.fixed_load_names(),
            read_no_kvar: fixed().all(|load| load.kvar_per_kw.is_some()),
            ratio,
            doubt_degrees: rms(hidden.iter().copied()).to_degrees(),
        }
        .record(audit);
    }

    let dense_factor = if network.dense.is_some() { explanation.error_factor } else { 0.0 };
    for (k, meter) in network.regressors.voltmeters.iter_mut().enumerate() {
        meter.residual = fit.spreads[k];
        meter.spread = dense_factor * fit.spreads[k];
        let by_power_factor = hidden.as_ref().map_or(0.0, |hidden| hidden[k]);
        let by_balance = outcome.hidden_angles.get(k).copied().unwrap_or(0.0);
        meter.systematic = explanation.systematic[k].hypot(by_power_factor).hypot(by_balance);
    }
    network
}

/// Lets each load with no voltmeter take the angle of a neighbour, or says why it cannot.
fn give_hosts(regressors: &mut Regressors, fit: &Fit, samples: &Samples, audit: &mut Audit) {
    let hosts = hosts(fit, samples);
    for &(load, host) in &hosts {
        (regressors.loads[load].host, regressors.loads[load].no_host) = (host.ok(), host.err());
    }
    let named = |outcome: Option<Homeless>| {
        let alike = hosts.iter().filter(|(_, host)| host.err() == outcome);
        alike.map(|(load, _)| regressors.loads[*load].name.clone()).collect()
    };
    record_if_any(Diagnosis::AnglesOfNeighbours, named(None), audit);
    record_if_any(Diagnosis::PlaceHiddenByNoise, named(Some(Homeless::HiddenByNoise)), audit);
    record_if_any(Diagnosis::PlaceLikeNoOther, named(Some(Homeless::LikeNoOther)), audit);
}

/// Says what the readings lack, if no phase is sure.
fn advise_on_phases(
    connections: &[Connection],
    regressors: &Regressors,
    samples: &Samples,
    audit: &mut Audit,
) {
    if connections.is_empty() || connections.iter().any(|own| own.phase_confidence >= SETTINGS.sure_phase) {
        return;
    }
    Diagnosis::NoPhaseIsSure {
        steps: samples.rows(),
        lacks_kvar: regressors.assumed_ratio.is_some(),
        lacks_head: !regressors.has_head(),
        lacks_meters: audit.findings.iter().any(|finding| finding.cause == Cause::UnmeteredLoad),
        are_alike: connections.iter().all(|own| own.phase == connections[0].phase),
    }
    .record(audit);
}

pub(super) fn record_outliers(regressors: &Regressors, samples: &Samples, audit: &mut Audit) {
    let found = outliers(regressors, samples);
    let by_meter = found.iter().map(|(name, steps)| (*name, &steps[..]));
    let all: usize = found.iter().map(|(_, steps)| steps.len()).sum();
    let excused = SETTINGS.unmetered_outliers * (found.len() * samples.rows()) as f64;
    if (!regressors.supplies.is_empty() || regressors.volts_are_samples) && all as f64 <= excused {
        audit.count(Tally::Outliers, all);
        by_meter.for_each(|(name, steps)| audit.leave_out(name, steps.iter().copied(), Reason::Outlier));
    } else {
        count_outliers(by_meter, samples.rows(), audit);
    }
}
