//! Two laterals or customers that are moved to other phases together.
//!
//! Two wrong records near each other spoil each other's evidence. Then neither move gains alone, or a third one does. Each
//! changes the voltages on which the other's effect depends, so the effects do not add up, and a pair is tried in full.

use rayon::prelude::*;

use super::swaps;
use crate::readings::faults::gate::{LEAST_SPAN, PROOF, Weight};
use crate::readings::faults::spans::spread_over;
use crate::with_feeder::calibration::phases::{Turn, meters_of};
use crate::with_feeder::calibration::search::Search;

/// A bound on the work: the moves that are paired, and the steps at which each pair is tried to pick the best.
const MOST_PAIRED: usize = 6;
const FIRST_STEPS: usize = 32;

/// The cost of each of some steps once these moves are made; none if the feeder then has no solution.
fn costs(search: &Search<'_>, moves: &[Turn], steps: &[usize]) -> Option<Vec<f64>> {
    Some(search.with_turns(moves).trial(steps).ok()?.varying)
}

/// The pairs of some moves, of which no meter is in both.
fn pairs_of(search: &Search<'_>, moves: &[Turn]) -> Vec<Vec<Turn>> {
    let meters = |(index, _): Turn| meters_of(&search.phasings[index], &search.layout.tree);
    let mut pairs = Vec::new();
    for (place, &first) in moves.iter().enumerate() {
        let own = meters(first);
        let apart = moves[..place].iter().filter(|&&other| meters(other).iter().all(|k| !own.contains(k)));
        pairs.extend(apart.map(|&second| vec![first, second]));
    }
    pairs
}

/// The best pair of the moves that are `partly_shown`, if it is proven better than the `single` move, or than none.
pub(super) fn better_than(search: &Search<'_>, single: &[Turn], partly_shown: &[Turn]) -> Option<Vec<Turn>> {
    let (pairs, steps) =
        (pairs_of(search, &partly_shown[..MOST_PAIRED.min(partly_shown.len())]), &search.steps.sample);
    if pairs.is_empty() || steps.len() < LEAST_SPAN {
        return None;
    }

    // The records are known not to fit these, so the odds before any reading are only those of picking one pair.
    let needed = PROOF + (pairs.len() as f64).ln();

    let first_steps = spread_over(steps, FIRST_STEPS);
    let first_cost = |moves: &[Turn]| Some(costs(search, moves, &first_steps)?.iter().sum::<f64>());
    let tried = pairs.into_par_iter().filter_map(|pair| Some((first_cost(&pair)?, pair)));
    let (least, pair) = tried.min_by(|a, b| a.0.total_cmp(&b.0))?;

    let weight = Weight::of_costs(&costs(search, single, steps)?, &costs(search, &pair, steps)?);

    // Behind a regulator, meters that have each other's phases look much as if everything else had.
    let has_rival =
        || swaps::candidates(search).iter().filter_map(|own| first_cost(own)).any(|own| own < least);
    (weight.log_odds > needed && !has_rival()).then_some(pair)
}
