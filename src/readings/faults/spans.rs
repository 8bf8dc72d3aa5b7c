//! Samples of the time steps, and the span in which something holds.

use std::ops::Range;

use crate::exports::Timeline;

/// So many of some steps, evenly spread; all, if they are no more.
pub(crate) fn spread_over(steps: &[usize], count: usize) -> Vec<usize> {
    let count = count.min(steps.len());
    (0..count).map(|k| steps[(2 * k + 1) * steps.len() / (2 * count)]).collect()
}

/// The same of all steps up to `steps`.
pub(crate) fn sample_of(steps: usize, count: usize) -> Vec<usize> {
    spread_over(&Vec::from_iter(0..steps), count)
}

/// Those of up to so many pairs of successive ones among some steps.
pub(crate) fn in_pairs(steps: &[usize], timeline: &Timeline, count: usize) -> Vec<usize> {
    let linked = timeline.linked();
    let pairs = steps.chunks_exact(2).filter(|pair| pair[1] == pair[0] + 1 && linked[pair[1]]);
    let firsts = spread_over(&Vec::from_iter(pairs.map(|pair| pair[0])), count);
    firsts.into_iter().flat_map(|t| [t, t + 1]).collect()
}

/// The run of successive gains with the largest sum; empty if none is positive. NaN counts as nothing.
pub(crate) fn best_run(gains: &[f64]) -> Range<usize> {
    let (mut best, mut best_sum) = (0..0, 0.0);
    let (mut start, mut sum) = (0, 0.0);
    for (index, &gain) in gains.iter().enumerate().filter(|(_, gain)| !gain.is_nan()) {
        if sum <= 0.0 {
            (start, sum) = (index, 0.0);
        }
        sum += gain;
        if sum > best_sum {
            (best, best_sum) = (start..index + 1, sum);
        }
    }
    best
}

/// The state at each place on the cheapest path, by Viterbi's algorithm, from each state's cost at each place and that of
/// a `jump`. NaN costs nothing.
pub(crate) fn cheapest_path(costs: &[Vec<f64>], jump: f64) -> Vec<usize> {
    let cheapest =
        |totals: &[f64]| (0..totals.len()).min_by(|&a, &b| totals[a].total_cmp(&totals[b])).unwrap_or(0);
    let (mut totals, mut came_from) = (vec![0.0; costs.len()], Vec::new());
    for place in 0..costs[0].len() {
        let (best, before) = (cheapest(&totals), totals.clone());
        let from = Vec::from_iter(
            (0..costs.len()).map(|own| if before[own] <= before[best] + jump { own } else { best }),
        );
        for (own, total) in totals.iter_mut().enumerate() {
            let cost = Some(costs[own][place]).filter(|cost| !cost.is_nan()).unwrap_or(0.0);
            *total = before[from[own]] + cost + if from[own] == own { 0.0 } else { jump };
        }
        came_from.push(from);
    }

    let (mut state, mut path) = (cheapest(&totals), Vec::new());
    for from in came_from.iter().rev() {
        path.push(state);
        state = from[state];
    }
    path.reverse();
    path
}

/// The runs of successive steps, up to `steps`, at which something holds.
pub(crate) fn runs_where(steps: usize, holds: impl Fn(usize) -> bool) -> Vec<Range<usize>> {
    let mut runs: Vec<Range<usize>> = Vec::new();
    for t in (0..steps).filter(|&t| holds(t)) {
        match runs.last_mut() {
            Some(run) if run.end == t => run.end += 1,
            _ => runs.push(t..t + 1),
        }
    }
    runs
}

/// The time steps, of so many, that a run of the places of a `sample` stands for.
pub(crate) fn steps_of(run: &Range<usize>, sample: &[usize], steps: usize) -> Range<usize> {
    let edge = |place: usize| match place {
        0 => 0,
        _ if place == sample.len() => steps,
        _ => (sample[place - 1] + sample[place]) / 2 + 1,
    };
    edge(run.start)..edge(run.end)
}

/// The places of a sample that lie in some time steps.
pub(crate) fn places_of(steps: &Range<usize>, sample: &[usize]) -> Range<usize> {
    sample.partition_point(|&t| t < steps.start)..sample.partition_point(|&t| t < steps.end)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_best_run_bridges_a_small_loss_and_a_gap() {
        assert_eq!(best_run(&[1.0, -3.0, 2.0, -1.0, f64::NAN, 2.0, -1.0]), 2..6);
        assert!(best_run(&[-1.0, -2.0]).is_empty());
    }

    #[test]
    fn a_run_of_a_sample_reaches_halfway_to_its_neighbours_and_to_the_ends() {
        let sample = [5, 15, 25, 35];
        assert_eq!([1..3, 0..4].map(|run| steps_of(&run, &sample, 40)), [11..31, 0..40]);
        assert_eq!(places_of(&(11..31), &sample), 1..3);
        assert_eq!(steps_of(&(1..2), &[0, 1, 2], 3), 1..2);
    }

    #[test]
    fn a_path_jumps_for_a_lasting_gain_and_not_for_a_brief_one() {
        let as_recorded = vec![0.0, 3.0, 0.0, 0.0, 0.0, 0.0, 3.0, f64::NAN, 3.0, 3.0];
        let switched = vec![1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, f64::NAN, 1.0, 1.0];
        assert_eq!(cheapest_path(&[as_recorded, switched], 2.5), [0, 0, 0, 0, 0, 0, 1, 1, 1, 1]);
    }
}
