//! Regulators that move with no log. The meters behind one share a residual, which is a whole number of steps.

use faer::Mat;

use super::Regression;
use super::lattice::{FINEST_STEP, whole_steps};
use super::unexplained::Unexplained;
use crate::base::linalg::{mean, median, quantile};
use crate::estimation::{EstimationError, RetrieveOptions};
use crate::exports::TapSeries;
use crate::model_free::regression::{Regressors, Samples, StructuredFit};

/// Where regulators are looked for. Sizes are of the lasting part of a voltmeter's residuals.
struct Settings {
    /// More than any feeder has: five banks of three.
    max_regulators: usize,
    /// With fewer steps, chance would put some voltage on a lattice: twice the columns that it is fitted with.
    least_rows: usize,
    /// The search ends after this many groups of meters that show no steps.
    max_failures: usize,
    /// A voltmeter is worth a search from this share of the finest step, as one that a tap leaves a hundredth of the time.
    least_searched_size: f64,
    /// It looks like a regulator's work from this share of the finest step, as one that is at each of two taps half the time.
    least_stepped_size: f64,
    /// Two voltmeters are behind one regulator if their difference has under this share of that size.
    same_group: f64,
    /// A load's effect tapers along the feeder, and a regulator's does not: the median has this share of the largest.
    flat_share: f64,
    /// Or the largest is shared by this share of the voltmeters, as by those of one phase in three.
    group_share: f64,
    /// The source moves every voltmeter, and a regulator only those behind it. So steps are the source's if all but
    /// this share of the voltmeters follow them.
    unmoved_by_source: f64,
    /// A voltmeter follows if it moves by this share of what the seed does, which is the one that moves most.
    following_share: f64,
    /// One service has up to this many meters.
    service_meters: usize,
    /// A load's spikes take under this share of the time, and a regulator that follows the daily curve moves far more.
    spike_share: f64,
}

const SETTINGS: Settings = Settings {
    max_regulators: 16,
    least_rows: 120,
    max_failures: 4,
    least_searched_size: 0.1,
    least_stepped_size: 0.5,
    same_group: 0.2,
    flat_share: 0.65,
    group_share: 0.25,
    unmoved_by_source: 0.1,
    following_share: 0.3,
    service_meters: 3,
    spike_share: 0.1,
};

/// The voltmeter with the largest lasting residual, other than those at the head and those `passed` over.
fn worst(regressors: &Regressors, unexplained: &Unexplained, passed: &[bool]) -> Option<usize> {
    let sizes = &unexplained.lasting;
    let open = (0..sizes.len())
        .filter(|&k| passed.get(k) != Some(&true) && !regressors.voltmeters[k].head && sizes[k] > 0.0);
    open.max_by(|&a, &b| sizes[a].total_cmp(&sizes[b]))
}

/// The voltmeters whose residuals are the seed's own, but for noise.
fn group(
    Regression { samples, fit, .. }: Regression<'_>,
    unexplained: &Unexplained,
    seed: usize,
) -> Vec<usize> {
    let lasting_difference = |k: usize| {
        let residuals = |k: usize| samples.kept_residuals(&fit.residuals, k);
        let differences = || residuals(k).zip(residuals(seed)).map(|(a, b)| a - b);
        mean(differences().zip(differences().skip(1)).map(|(a, b)| a * b)).max(0.0).sqrt()
    };
    let limit = SETTINGS.same_group * unexplained.lasting[seed];
    (0..unexplained.lasting.len()).filter(|&k| lasting_difference(k) < limit).collect()
}

fn is_widely_shared(group: &[usize], regressors: &Regressors) -> bool {
    group.len() as f64 > SETTINGS.group_share * regressors.voltmeters.len() as f64
}

/// A source that no meter reads can wander in what passes for steps, and that is no regulator's fault.
fn moves_every_meter(Regression { samples, fit, .. }: Regression<'_>, steps: &[f64], seed: usize) -> bool {
    let response = |k: usize| {
        mean(samples.kept_residuals(&fit.residuals, k).zip(steps).map(|(residual, step)| residual * step))
    };
    let of_seed = response(seed);
    let shares = (0..fit.spreads.len()).map(|k| response(k) / of_seed);
    quantile(shares, SETTINGS.unmoved_by_source) > SETTINGS.following_share
}

/// A load or a capacitor that switches on and off has only two.
fn has_three_positions(steps: &[f64]) -> bool {
    let (lowest, highest) =
        steps.iter().fold((0.0, 0.0), |(low, high), &step| (step.min(low), step.max(high)));
    steps.iter().any(|&step| lowest < step && step < highest)
}

/// Steps that seldom leave their usual position, on the meters of one service, are rather the spikes of its load.
fn may_be_spikes(group: &[usize], steps: &[f64]) -> bool {
    let away = mean(steps.iter().map(|&step| f64::from(step != 0.0)));
    group.len() <= SETTINGS.service_meters && away < SETTINGS.spike_share
}

/// Whether the largest residual is as large as a tap step makes it, and alike on many meters.
pub(super) fn looks_stepped(regression: Regression<'_>, unexplained: &Unexplained) -> bool {
    let Some(seed) = worst(regression.regressors, unexplained, &[]) else { return false };
    let sizes = &unexplained.lasting;
    let usual =
        median((0..sizes.len()).filter(|&k| !regression.regressors.voltmeters[k].head).map(|k| sizes[k]));

    let is_flat = usual > SETTINGS.flat_share * sizes[seed];
    let is_shared = || is_widely_shared(&group(regression, unexplained, seed), regression.regressors);
    sizes[seed] > SETTINGS.least_stepped_size * FINEST_STEP && (is_flat || is_shared())
}

/// Two regulators in a row may be found from the same voltmeter, and a log needs a name for each.
fn new_name(regressors: &Regressors, seed: usize) -> String {
    let first = format!("before {}", regressors.voltmeters[seed].name);
    let later = (2..).map(|count| format!("{first} ({count})"));
    let mut names = std::iter::once(first.clone()).chain(later);
    names.find(|name| !regressors.regulators.contains(name)).unwrap_or_default()
}

/// The search for regulators in one fit after another.
#[derive(Default)]
struct Search {
    /// The groups of meters that have shown no steps.
    failures: usize,
}

impl Search {
    /// The next regulator that the residuals show.
    fn next(
        &mut self,
        structured: &StructuredFit<'_>,
        samples: &Samples,
        options: &RetrieveOptions,
    ) -> Option<TapSeries> {
        if samples.rows() < SETTINGS.least_rows {
            return None;
        }
        let regression = Regression::new(&structured.fit, samples, options);
        let (regressors, unexplained) = (regression.regressors, Unexplained::at_any_meter(regression));
        let is_large = |&seed: &usize| unexplained.lasting[seed] > SETTINGS.least_searched_size * FINEST_STEP;

        let mut passed = vec![false; structured.fit.spreads.len()];
        while self.failures < SETTINGS.max_failures {
            let seed = worst(regressors, &unexplained, &passed).filter(is_large)?;
            let members = group(regression, &unexplained, seed);
            let voltage = Mat::from_fn(samples.rows(), 1, |row, _| {
                mean(members.iter().map(|&k| samples.in_phase(row, k) - samples.head[row]))
            });

            let design = structured.predictors(samples, &members);
            let is_regulator = |steps: &Vec<f64>| {
                is_widely_shared(&members, regressors)
                    || (has_three_positions(steps) && !may_be_spikes(&members, steps))
            };
            if let Some(steps) = whole_steps(regression, &design, &voltage).filter(is_regulator) {
                let is_source = !regressors.has_head() && moves_every_meter(regression, &steps, seed);
                return (!is_source).then(|| TapSeries { regulator: new_name(regressors, seed), steps });
            }
            members.iter().chain([&seed]).for_each(|&k| passed[k] = true);
            self.failures += 1;
        }
        None
    }
}

pub(crate) fn shows_regulator(
    structured: &StructuredFit<'_>,
    samples: &Samples,
    options: &RetrieveOptions,
) -> bool {
    Search::default().next(structured, samples, options).is_some()
}

/// Adds a column for each regulator that the residuals show, and fits again. Gives their steps at each row.
pub(crate) fn recover_regulators(
    structured: &mut StructuredFit<'_>,
    samples: &mut Samples,
    options: &RetrieveOptions,
) -> Result<Vec<TapSeries>, EstimationError> {
    let (mut search, mut recovered) = (Search::default(), Vec::new());
    while recovered.len() < SETTINGS.max_regulators
        && let Some(found) = search.next(structured, samples, options)
    {
        structured.add_regulator(found.regulator.clone(), found.steps.clone(), samples)?;
        recovered.push(found);
    }
    Ok(recovered)
}
