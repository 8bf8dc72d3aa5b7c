//! A feeder that is switched within its readings. Each state of its switches is learned as the network that it is.
//!
//! 1. One network is learned from all readings. Jumps in its residuals cut them into stretches.
//! 2. From the longest down, a stretch joins a state whose network fits it, or else founds a new one.
//! 3. Each time step goes to the state that fits it best, which dates the switchings, and each state is learned again.
//! 4. The states stand only if they fit better than the one network, by more than their unknowns account for, and leave
//!    little of what it could not explain.

use std::ops::Range;

use super::Learned;
use super::learned_witness::{Heard, learn, screen_channels};
use super::learning::{Connections, Learning};
use crate::estimation::diagnosis::Diagnosis;
use crate::estimation::{EstimationError, RetrieveOptions};
use crate::exports::{Audit, Meter};
use crate::model_free::diagnosis::network_change;
use crate::model_free::regression::{LearnedNetwork, SPARE_STEPS, Samples};
use crate::model_free::screen::screen;
use crate::readings::CleanReadings;
use crate::readings::faults::spans::{cheapest_path, runs_where};
use crate::readings::faults::{self, ModelFinding, gate};

struct Settings {
    /// A stretch founds a state only with this many steps: half a day of quarter hours.
    least_steps: usize,
    /// More states than this are rather something that drifts.
    most_states: usize,
    /// What a switching costs on a path through the states, as chi-square: odds of e^-30 against it at any one step.
    switching_cost: f64,
    /// States may leave this share of the variance that lasts. Load with no meter leaves as much in any stretch.
    most_left: f64,
}

const SETTINGS: Settings =
    Settings { least_steps: 48, most_states: 6, switching_cost: 60.0, most_left: 0.25 };

/// Something about one state of the switches, from the readings of its own time `steps` alone.
pub(super) struct InState<T> {
    pub steps: Vec<usize>,
    pub own: T,
}

/// Readings that span several states.
pub(super) struct Switched<T> {
    pub readings: CleanReadings,
    /// Of all states together.
    pub audit: Audit,
    pub findings: Vec<ModelFinding>,
    /// That of the last time step comes first.
    pub states: Vec<InState<T>>,
}

/// What was learned from some readings.
pub(super) enum Networks {
    /// With the readings as they were mended, and their faults.
    One(Box<Learning>, CleanReadings, Vec<ModelFinding>),
    Several(Box<Switched<Heard>>),
}

/// In a part of longer readings, a channel that has next to none is taken as absent.
pub(super) fn drop_scant_channels(meters: &mut [Meter]) {
    let all = meters.iter_mut().flat_map(Meter::series_mut);
    all.filter(|series| series.iter().filter(|value| !value.is_nan()).count() < 2 * SPARE_STEPS)
        .for_each(Vec::clear);
}

/// Twice the negative logarithm of the likelihood of each row's voltages.
fn row_costs(
    network: &LearnedNetwork,
    samples: &Samples,
    residuals: &faer::Mat<f64>,
    noise: f64,
) -> Vec<f64> {
    let mut costs = vec![0.0; samples.rows()];
    for (k, meter) in network.regressors.voltmeters.iter().enumerate() {
        // A meter that one state lacks then counts as if it had its stated noise there.
        let of_spread = 2.0 * (meter.residual / noise).ln();
        for (row, cost) in costs.iter_mut().enumerate() {
            let residual = samples.residual_as_read(residuals, row, k);
            *cost += if residual.is_nan() { 0.0 } else { gate::cost(residual / meter.residual) + of_spread };
        }
    }
    costs
}

/// Readings on a network, with their residuals. None if they are of other meters.
fn tried_on(
    network: &LearnedNetwork,
    readings: &CleanReadings,
    options: &RetrieveOptions,
) -> Option<(Samples, faer::Mat<f64>)> {
    let mut samples = Samples::new(&network.regressors, readings, &options.taps).ok()?.0.started();
    let residuals = network.predict(&mut samples, Some(screen));
    Some((samples, residuals))
}

/// For each of some networks, the time steps at which the readings are on it.
pub(super) fn steps_on(
    networks: &[&Learned],
    readings: &CleanReadings,
    options: &RetrieveOptions,
) -> Vec<Vec<usize>> {
    let of_network = |learned: &&Learned| {
        let readings = learned.with_lasting_factors(readings.clone());
        let Some((samples, residuals)) = tried_on(&learned.network, &readings, options) else {
            return vec![SETTINGS.switching_cost; readings.steps()];
        };
        let (mut costs, of_rows) = (
            vec![0.0; readings.steps()],
            row_costs(&learned.network, &samples, &residuals, options.voltage_noise),
        );
        samples.steps.iter().zip(of_rows).for_each(|(&t, cost)| costs[t] = cost);
        costs
    };
    let path = cheapest_path(&Vec::from_iter(networks.iter().map(of_network)), SETTINGS.switching_cost);
    (0..networks.len()).map(|state| (0..path.len()).filter(|&t| path[t] == state).collect()).collect()
}

fn learn_state(
    readings: &CleanReadings,
    steps: &[usize],
    options: &RetrieveOptions,
    wanted: Connections,
) -> Option<Heard> {
    let mut excerpt = readings.excerpt(steps);
    drop_scant_channels(excerpt.meters_mut());
    learn(&excerpt, Audit::default(), options, wanted).ok()
}

/// A network for each state that the stretches between some jumps show.
fn first_networks(
    readings: &CleanReadings,
    jumps: &[Range<usize>],
    options: &RetrieveOptions,
) -> Vec<Learned> {
    let mut stretches = runs_where(readings.steps(), |t| !jumps.iter().any(|jump| jump.contains(&t)));
    stretches.retain(|stretch| stretch.len() >= SETTINGS.least_steps);
    stretches.sort_by_key(|stretch| std::cmp::Reverse(stretch.len()));
    if stretches.len() < 2 {
        return Vec::new();
    }

    let mut networks: Vec<Learned> = Vec::new();
    for steps in stretches.into_iter().map(Vec::from_iter) {
        let fits = |learned: &Learned| {
            let own = learned.with_lasting_factors(readings.excerpt(&steps));
            tried_on(&learned.network, &own, options).is_some_and(|(samples, residuals)| {
                network_change(&learned.network, &samples, &residuals, own.times()).is_none()
            })
        };
        if networks.len() < SETTINGS.most_states && !networks.iter().any(fits) {
            let heard = learn_state(readings, &steps, options, Connections::NotWanted);
            networks.extend(heard.map(|heard| heard.learning.learned));
        }
    }
    networks
}

/// The cost of all that a network was learned from, with Schwarz's charge for its unknowns.
fn charged_cost(heard: &mut Heard, options: &RetrieveOptions) -> f64 {
    let (network, samples) = (&heard.learning.learned.network, &mut heard.learning.samples);
    let mut residuals = faer::Mat::new();
    network.update_angles(samples, &mut residuals);

    let unknowns = network.voltage_leverages(samples).iter().sum::<f64>() * residuals.ncols() as f64;
    row_costs(network, samples, &residuals, options.voltage_noise).iter().sum::<f64>()
        + unknowns * (samples.rows() as f64).ln()
}

/// None unless several states fit better than the `whole` does.
fn learn_states(
    readings: &CleanReadings,
    whole: &mut Heard,
    options: &RetrieveOptions,
    wanted: Connections,
) -> Option<Vec<InState<Heard>>> {
    let networks = first_networks(readings, &whole.learning.jumps, options);
    if networks.len() < 2 {
        return None;
    }

    let mut states = Vec::new();
    for steps in
        steps_on(&Vec::from_iter(&networks), readings, options).into_iter().filter(|own| !own.is_empty())
    {
        states.push(InState { own: learn_state(readings, &steps, options, wanted)?, steps });
    }
    states.sort_by_key(|state| std::cmp::Reverse(state.steps.last().copied()));

    let apart: f64 = states.iter_mut().map(|state| charged_cost(&mut state.own, options)).sum();
    let lasting = |state: &InState<Heard>| state.own.learning.lasting_variance * state.steps.len() as f64;
    let left = states.iter().map(lasting).sum::<f64>() / readings.steps() as f64;
    let explain_it = left <= SETTINGS.most_left * whole.learning.lasting_variance;
    (states.len() > 1 && explain_it && apart < charged_cost(whole, options)).then_some(states)
}

/// Adds the audit of one state, whose own steps are these `steps` of the whole.
pub(super) fn add_audit(audit: &mut Audit, own: &Audit, steps: &[usize]) {
    audit.leave_out_as(own, |t| steps.get(t).copied());
    audit.merge_alike(own.clone());
}

/// The first and the last time of each stretch that is not in the first of some states.
pub(super) fn stretches_apart<T>(readings: &CleanReadings, states: &[InState<T>]) -> Vec<[String; 2]> {
    let runs = states[1..].iter().flat_map(|state| state.steps.chunk_by(|a, b| a + 1 == *b));
    let mut ends = Vec::from_iter(runs.map(|run| [run[0], run[run.len() - 1]]));
    ends.sort_unstable();
    ends.iter().map(|ends| ends.map(|t| readings.times()[t].clone())).collect()
}

/// The network of some readings, or one for each state of the switches that they span.
pub(super) fn learn_networks(
    (mut readings, mut audit): (CleanReadings, Audit),
    options: &RetrieveOptions,
    wanted: Connections,
) -> Result<Networks, EstimationError> {
    let mut findings = screen_channels(&mut readings, &mut audit, options);
    let mut whole = learn(&readings, audit.clone(), options, wanted)?;

    let Some(states) = learn_states(&readings, &mut whole, options, wanted) else {
        findings.append(&mut whole.findings);
        faults::rank(&mut findings);
        faults::warn_of(&findings, &mut whole.learning.learned.audit);
        let readings = whole.mended.unwrap_or(readings);
        return Ok(Networks::One(Box::new(whole.learning), readings, findings));
    };
    for InState { steps, own } in &states {
        add_audit(&mut audit, &own.learning.learned.audit, steps);
        findings.extend(own.findings.iter().cloned());
    }
    faults::rank(&mut findings);
    faults::warn_of(&findings, &mut audit);
    Diagnosis::Switched { states: states.len(), stretches: stretches_apart(&readings, &states) }
        .record(&mut audit);
    Ok(Networks::Several(Box::new(Switched { readings, audit, findings, states })))
}
