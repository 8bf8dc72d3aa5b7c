//! Meters on one bus that have each other's phases, as the three of one service may.
//!
//! Moving one of them alone would put two loads on a phase, so each order is tried in full. The findings are those
//! of [`phases`](super::phases).

use rustc_hash::FxHashMap;

use super::Kind;
use crate::base::error::Result;
use crate::base::linalg::median;
use crate::readings::faults::gate::{self, LEAST_SPAN, PROOF, Weight};
use crate::readings::faults::spans::spread_over;
use crate::with_feeder::calibration::phases::{Phasing, Turn, turned};
use crate::with_feeder::calibration::search::Search;
use crate::with_feeder::calibration::trial::Trial;

/// The logarithm of the odds for one wrong order, before any reading: one service in a hundred has some.
const PRIOR: f64 = -6.0;

/// A bound on the work: the sets of meters that are tried in one turn, and the steps of each trial.
const MOST_SETS: usize = 8;
const TRIED_STEPS: usize = 96;

/// Most orders are proven wrong by so few steps, and are tried no further.
const FIRST_STEPS: usize = 16;

/// A meter is worth a trial from this many times the usual meter's noise, or spreads of a lasting error.
const RESTLESS: f64 = 1.3;
const FAR_OFF: f64 = 2.5;

/// Each set of two or three customers on one bus, on phases of their own, that stand out from the other meters.
fn suspects(search: &Search<'_>) -> Vec<Vec<usize>> {
    let meters = &search.meters;
    let usual_noise = median(search.layout.tree.meters().iter().map(|own| meters.trims[own.0].voltage_noise));
    let strain = |phasing: &usize| {
        let meter = search.phasings[*phasing].customer().unwrap_or_default();
        (meters.trims[meter].voltage_noise / usual_noise / RESTLESS)
            .max(meters.error(meter).abs() / meters.spread(meter) / FAR_OFF)
    };

    let mut by_bus = FxHashMap::<(usize, usize), Vec<usize>>::default();
    for (index, phasing) in
        search.phasings.iter().enumerate().filter(|(_, phasing)| phasing.customer().is_some())
    {
        by_bus.entry((phasing.bus, phasing.nodes.len())).or_default().push(index);
    }

    // Of several customers on one phase, the one that fits worst stands for it.
    let mut sets: Vec<Vec<usize>> = by_bus.into_values().collect();
    for set in &mut sets {
        set.sort_by(|a, b| {
            search.phasings[*a].nodes.cmp(&search.phasings[*b].nodes).then(strain(b).total_cmp(&strain(a)))
        });
        set.dedup_by_key(|phasing| &search.phasings[*phasing].nodes);
        set.sort_by(|a, b| strain(b).total_cmp(&strain(a)));
        set.truncate(3);
    }
    sets.retain(|set| set.len() > 1 && strain(&set[0]) > 1.0);
    sets.sort_by(|a, b| strain(&b[0]).total_cmp(&strain(&a[0])).then(a.cmp(b)));
    sets.truncate(MOST_SETS);
    sets.retain(|set| !set.iter().all(|&own| search.phasings[own].is_in_order));
    sets
}

/// The turns that put a set of meters on each other's recorded places, in every order but the present one.
fn other_orders(search: &Search<'_>, set: &[usize]) -> Vec<Vec<Turn>> {
    let phasings = || set.iter().map(|&index| &search.phasings[index]);
    let places = |turns: &[usize]| {
        let place = |(phasing, &turn): (&Phasing, &usize)| {
            let mut nodes =
                Vec::from_iter(phasing.nodes.iter().map(|&node| turned(search.inputs.state, node, turn)));
            nodes.sort_unstable();
            nodes
        };
        let mut places = Vec::from_iter(phasings().zip(turns).map(place));
        places.sort();
        places
    };

    let digits =
        |code: usize| Vec::from_iter((0..set.len() as u32).map(|digit| code / 3usize.pow(digit) % 3));
    let is_order = |turns: &Vec<usize>| {
        phasings().zip(turns).all(|(phasing, turn)| phasing.options.contains(turn))
            && places(turns) == places(&digits(0))
            && phasings().zip(turns).any(|(phasing, &turn)| phasing.turn != turn)
    };
    let orders = (0..3usize.pow(set.len() as u32)).map(digits).filter(is_order);
    orders.map(|turns| set.iter().copied().zip(turns).collect()).collect()
}

/// Every other order of the meters that stand out.
pub(super) fn candidates(search: &Search<'_>) -> Vec<Vec<Turn>> {
    suspects(search).iter().flat_map(|set| other_orders(search, set)).collect()
}

/// What the swings say for another order, and what the meters' lasting errors say, which count once.
fn weigh(search: &Search<'_>, set: &[usize], before: &Trial, after: &Trial) -> Weight {
    let lasting_gain = |meter: usize| {
        let cost = |trial: &Trial| {
            gate::cost((search.meters.error(meter) + trial.offsets[meter]) / search.meters.spread(meter))
        };
        cost(before) - cost(after)
    };
    let meters = set.iter().filter_map(|&index| search.phasings[index].customer());
    let lasting: f64 = meters.map(lasting_gain).filter(|gain| !gain.is_nan()).sum();

    let varying = Weight::of_costs(&before.varying, &after.varying);
    Weight { log_odds: varying.log_odds + lasting / 2.0, gain: varying.gain + lasting }
}

pub(super) struct Swaps;

impl Kind for Swaps {
    fn revise(&self, search: &mut Search<'_>) -> Result<bool> {
        let (steps, mut revised) = (spread_over(&search.steps.sample, TRIED_STEPS), false);
        let sets = if steps.len() < LEAST_SPAN { Vec::new() } else { suspects(search) };
        let (first_steps, mut as_it_is) = (spread_over(&steps, FIRST_STEPS), None);

        for set in sets {
            let before = match as_it_is.take() {
                Some(trials) => trials,
                None => [search.trial(&first_steps)?, search.trial(&steps)?],
            };
            let (mut best, mut is_in_order) = (None::<(Weight, Vec<Turn>)>, true);
            for turns in other_orders(search, &set) {
                let tried = search.with_turns(&turns);
                if weigh(search, &set, &before[0], &tried.trial(&first_steps)?).gain < -2.0 * PROOF {
                    continue;
                }
                is_in_order = false;
                let mut weight = weigh(search, &set, &before[1], &tried.trial(&steps)?);
                weight.log_odds += if turns.iter().any(|&(_, turn)| turn != 0) { PRIOR } else { 0.0 };
                if weight.log_odds >= PROOF && best.as_ref().is_none_or(|best| weight.gain > best.0.gain) {
                    best = Some((weight, turns));
                }
            }

            set.iter().for_each(|&own| search.phasings[own].is_in_order = is_in_order);
            let Some((weight, turns)) = best else {
                as_it_is = Some(before);
                continue;
            };
            for (index, turn) in turns {
                search.phasings[index].put_on(turn, gate::chance(weight.log_odds));
            }
            search.settle_meters(&steps)?;
            revised = true;
        }

        if revised {
            search.unknowns.start_again();
        }
        Ok(revised)
    }
}
