//! The source's negative sequence from step to step.
//!
//! With no voltmeter at the source, one step's readings give it only roughly. It wanders slowly, so the steps before and
//! after say more. Each step's estimate is taken as a random walk plus noise:
//!
//! ```text
//! n(t) = n(t - 1) + a change of variance q
//! ```
//!
//! A Kalman filter from each side predicts a step without its own readings. The two together are its prior.

use rayon::prelude::*;

use crate::base::linalg::mean;
use crate::readings::OUTLIER;
use crate::with_feeder::bad_data::{GrossErrors, Problems, RobustEstimator};
use crate::with_feeder::wls::{Assumptions, Expected};

/// Fewer changes do not give `q` to a third.
const LEAST_CHANGES: usize = 96;

/// What two independent estimates say together.
fn together(a: Expected, b: Expected) -> Expected {
    let share = a.variance / (a.variance + b.variance);
    Expected { mean: a.mean + (b.mean - a.mean) * share, variance: b.variance * share }
}

/// Whether two estimates differ by more than the walk can explain. It has then jumped, as when a regulator upstream steps.
fn has_jumped(a: Expected, b: Expected) -> bool {
    (a.mean - b.mean).norm_sqr() > OUTLIER * OUTLIER * (a.variance + b.variance)
}

/// `q`. A change over two steps has one `q` more than a change over one, and the same noise.
fn walk_variance(runs: &[Vec<Expected>]) -> Option<f64> {
    let changes = |lag: usize| {
        let spans = runs.iter().flat_map(move |run| run.windows(lag + 1));
        spans.map(move |span| (span[lag].mean - span[0].mean).norm_sqr() / 2.0)
    };
    let (count, over_one) = (changes(2).count(), mean(changes(1)));

    // A walk that is taken as too slow would be wrong and sure, so it gets the error of its estimate too.
    let by_chance = over_one / (count as f64).sqrt();
    let beyond_noise = over_one - 2.0 * mean(runs.iter().flatten().map(|own| own.variance));
    (count >= LEAST_CHANGES).then(|| (mean(changes(2)) - over_one).max(beyond_noise).max(0.0) + by_chance)
}

/// For each estimate of a run, what those before it predict.
fn predictions(run: impl Iterator<Item = Expected>, walk: f64) -> Vec<Option<Expected>> {
    let predict = |filtered: &mut Option<Expected>, own: Expected| {
        let predicted = filtered.map(|before| Expected { variance: before.variance + walk, ..before });
        *filtered = Some(
            predicted.filter(|&other| !has_jumped(other, own)).map_or(own, |other| together(other, own)),
        );
        Some(predicted)
    };
    run.scan(None, predict).collect()
}

/// For each estimate of a run, what all the others say. There is none beside a jump.
fn priors(run: &[Expected], walk: f64) -> impl Iterator<Item = Option<Expected>> {
    let (forward, backward) =
        (predictions(run.iter().copied(), walk), predictions(run.iter().rev().copied(), walk));
    let sides = forward.into_iter().zip(backward.into_iter().rev());
    sides.zip(run).map(|(sides, &own)| {
        let prior = match sides {
            (Some(before), Some(after)) => (!has_jumped(before, after)).then(|| together(before, after)),
            (before, after) => before.or(after),
        };
        prior.filter(|&prior| !has_jumped(prior, own))
    })
}

/// What the other steps say at each step. It is empty where the source is balanced or has a voltmeter on each phase.
pub(super) fn follow(
    problems: &Problems<'_>,
    assumptions: &Assumptions,
    errors: GrossErrors,
) -> Vec<Option<Expected>> {
    let inputs = problems.as_assumed.inputs;
    let placed = inputs.meters().iter().zip(&assumptions.placements.meters);
    let at_source = placed.filter(|(meter, placement)| placement.on_source_bus && !meter.volts.is_empty());
    if !assumptions.unbalanced_source || at_source.count() >= 3 {
        return Vec::new();
    }

    let (estimator, linked) =
        (RobustEstimator::new(problems, assumptions, errors), inputs.readings.timeline().linked());
    let estimates: Vec<Option<Expected>> = (0..linked.len())
        .into_par_iter()
        .map_init(
            || estimator.workspaces(),
            |workspaces, t| {
                estimator
                    .solve(t, workspaces)
                    .and_then(|(_, solver, solved)| solver.negative_sequence(solved))
            },
        )
        .collect();

    // A gap in time, or a step with no solution, ends a run.
    let solved = Vec::from_iter((0..linked.len()).filter(|&t| estimates[t].is_some()));
    let steps_of_runs = || solved.chunk_by(|&before, &t| before + 1 == t && linked[t]);
    let runs =
        Vec::from_iter(steps_of_runs().map(|steps| steps.iter().filter_map(|&t| estimates[t]).collect()));
    let Some(walk) = walk_variance(&runs) else { return Vec::new() };

    let mut expected = vec![None; linked.len()];
    for (steps, run) in steps_of_runs().zip(&runs) {
        steps.iter().zip(priors(run, walk)).for_each(|(&t, prior)| expected[t] = prior);
    }
    expected
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::linalg::{C, rms};
    use crate::base::random::Random;

    #[test]
    fn the_other_steps_give_an_honest_prior_and_none_across_a_jump() {
        let mut random = Random::new(1, "walk", 0);
        let mut draw = move || C::new(random.normal(), random.normal());
        let (mut truth, mut run, mut now) = (Vec::new(), Vec::new(), C::ZERO);
        for t in 0..4000 {
            now += draw() * 0.5 + if t == 2000 { 30.0 } else { 0.0 };
            truth.push(now);
            run.push(Expected { mean: now + draw(), variance: 1.0 });
        }

        let walk = walk_variance(&[run[..2000].to_vec(), run[2000..].to_vec()]).unwrap();
        assert!((0.2..0.35).contains(&walk), "{walk}");
        let priors = Vec::from_iter(priors(&run, walk));
        assert!(priors[1999].is_none() && priors[2000].is_none());

        let sigmas = priors.iter().zip(&truth).filter_map(|(&prior, truth)| {
            prior.map(|prior| (prior.mean - truth).norm() / (2.0 * prior.variance).sqrt())
        });
        assert!((rms(sigmas) - 1.0).abs() < 0.1);
        assert!(priors[1000].unwrap().variance < 0.4);
    }
}
