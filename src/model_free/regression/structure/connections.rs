//! Which meters share a phase, and which a transformer or a lateral.

use std::ops::Range;

use rayon::prelude::*;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::Structure;
use super::excerpt::Excerpt;
use super::layout::{Layout, local_branches};
use super::phase_check::checked_confidences;
use super::phases::CLASSES;
use super::tree::{Branch, Tree};
use crate::base::linalg::{abs, mean, median};
use crate::model_free::regression::{Regressors, Samples};

/// The classes of phases, by their no-load angles in steps of 30 degrees.
const NAMES: [&str; CLASSES] = ["A", "AB", "B", "BC", "C", "CA"];

struct Settings {
    /// The drop across a group's branch must have this many times the mean square that chance gives it.
    significance: f64,
    /// A branch that feeds more than this share of its phase is the trunk.
    largest_share: f64,
    /// A phase seldom has more than this share of a feeder's meters. Readings that are too few to tell the phases
    /// apart put most meters in one class, and only so many of those can be right.
    fullest_phase: f64,
}

const SETTINGS: Settings = Settings { significance: 25.0, largest_share: 0.5, fullest_phase: 0.5 };

/// Where the readings put one meter in the feeder.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Connection {
    /// Its name.
    pub meter: String,
    /// `A`, `B` or `C`; or `AB`, `BC` or `CA` for a port that lies 30 degrees from those, as across two phases.
    /// The letters only tell which meters are alike: the first meter with a single letter has `A`.
    pub phase: String,
    /// The probability of that, from 0 to 1.
    pub phase_confidence: f64,
    /// Meters with one number are behind one transformer or lateral. None for a meter that shares none.
    pub group: Option<usize>,
    /// From 0 to 1: how much of its group each half of the readings finds again with it, alone.
    pub group_confidence: Option<f64>,
    /// Its place from 0 in an order that keeps the meters behind any one branch together.
    pub place: usize,
    /// Its `at` in the map, if it has one.
    #[serde(default)]
    pub recorded: Option<String>,
    /// The `at` of the other meters behind its transformer, if that contradicts the map.
    #[serde(default)]
    pub found: Option<String>,
}

/// The name of each class. The three that have more meters get the single letters.
fn class_names(classes: &[usize]) -> [&'static str; CLASSES] {
    let odd = classes.iter().filter(|&&class| class % 2 == 1).count();
    let parity = usize::from(2 * odd > classes.len());
    let first = classes.iter().copied().find(|class| class % 2 == parity).unwrap_or(0);
    std::array::from_fn(|class| NAMES[(class + CLASSES - first) % CLASSES])
}

/// The branches, none behind another, that put the most impedance before the most meters.
fn chosen_groups(Layout { tree, phases, .. }: &Layout, noises: &[f64], rows: usize) -> Vec<Range<usize>> {
    let mut class_sizes = [0; CLASSES];
    phases.classes.iter().for_each(|&class| class_sizes[class] += 1);
    let worth = |branch: &Branch| {
        let (size, class) = (branch.places.len(), phases.classes[branch.places.start]);
        let is_candidate = size > 1
            && size as f64 <= SETTINGS.largest_share * class_sizes[class] as f64
            && phases.classes[branch.places.clone()].iter().all(|&own| own == class)
            && branch.drop * (rows * size) as f64
                > SETTINGS.significance * mean(noises[branch.places.clone()].iter().copied());
        if is_candidate { abs(branch.impedance) * size as f64 } else { 0.0 }
    };

    let (mut below, mut beats_those_below) = (vec![0.0; tree.branches.len()], Vec::new());
    for (index, branch) in tree.branches.iter().enumerate() {
        let own = worth(branch);
        beats_those_below.push(own > below[index]);
        if let Some(parent) = branch.parent {
            below[parent] += own.max(below[index]);
        }
    }

    let (mut is_taken, mut groups) = (vec![false; tree.branches.len()], Vec::new());
    for (index, branch) in tree.branches.iter().enumerate().rev() {
        let is_inside = branch.parent.is_some_and(|parent| is_taken[parent]);
        is_taken[index] = is_inside || beats_those_below[index];
        if is_taken[index] && !is_inside {
            groups.push(branch.places.clone());
        }
    }
    groups.sort_by_key(|group| group.start);
    groups
}

/// The best overlap, over their union, of a group with any branch of another tree that holds this member.
fn agreement(other: &Tree, group: &Range<usize>, member: usize) -> f64 {
    let (mut best, mut next) = (0.0, other.branches[member].parent);
    while let Some(Branch { places, parent, .. }) = next.map(|index| &other.branches[index])
        && best * (places.len() as f64) < group.len() as f64
    {
        let shared = group.clone().filter(|&own| places.contains(&other.branches[own].places.start)).count();
        best = f64::max(best, shared as f64 / (places.len() + group.len() - shared) as f64);
        next = *parent;
    }
    best
}

/// What the three phases of a meter or a bus share in their names: all but the nodes, and the number of those.
/// The number keeps `home.1.2` apart from the two legs of the same split-phase service.
fn stem_and_nodes(name: &str) -> Option<(&str, usize)> {
    fn without_node(name: &str) -> Option<&str> {
        name.strip_suffix(['1', '2', '3'])?.strip_suffix('.')
    }
    let stem = without_node(name)?;
    Some(without_node(stem).map_or((stem, 1), |stem| (stem, 2)))
}

/// Lowers the confidence in phases that cannot all be right.
fn doubt_impossible_phases(connections: &mut [Connection]) {
    let mut on_phase = FxHashMap::<&str, usize>::default();
    let mut at_stem = FxHashMap::<_, Vec<&str>>::default();
    for own in &*connections {
        *on_phase.entry(&own.phase).or_default() += 1;
        if let Some(stem) = stem_and_nodes(&own.meter) {
            at_stem.entry(stem).or_default().push(&own.phase);
        }
    }

    let limit = |own: &Connection| {
        let by_crowding =
            SETTINGS.fullest_phase * connections.len() as f64 / on_phase[own.phase.as_str()] as f64;

        // Three ports at one place are on three phases, so of those that got the same, at most one is right.
        let three = stem_and_nodes(&own.meter).map(|stem| &at_stem[&stem]).filter(|phases| phases.len() == 3);
        let alike = three.map_or(1, |phases| phases.iter().filter(|&&phase| phase == own.phase).count());
        by_crowding.min(1.0 / alike as f64)
    };
    let limits: Vec<f64> = connections.iter().map(limit).collect();
    for (own, limit) in connections.iter_mut().zip(limits) {
        own.phase_confidence = own.phase_confidence.min(limit);
    }
}

/// One for each voltmeter away from the head, in their order.
pub(super) fn connections(
    structure: &Structure,
    layout: &Layout,
    regressors: &Regressors,
    samples: &Samples,
    spreads: &[f64],
) -> Vec<Connection> {
    let (mut excerpt, noises) =
        (Excerpt::new(structure, regressors, samples), structure.noise_by_place(spreads));
    let middle = excerpt.rows() / 2;
    let halves: Vec<Tree> = [0..middle, middle..excerpt.rows()]
        .into_par_iter()
        .map(|rows| Tree::new(&excerpt, rows, &noises))
        .collect();

    for branch in local_branches(&layout.tree, &noises) {
        excerpt.remove_drop(branch.places.clone(), branch.impedance);
    }
    let mut confidences = checked_confidences(&excerpt, &layout.phases);

    let is_head = |place: &usize| regressors.voltmeters[structure.order[*place]].head;
    let mut groups = chosen_groups(layout, &noises, excerpt.rows());
    groups.retain(|group| !group.clone().any(|place| is_head(&place)));

    // A group is on one phase, so none of its meters is surer of that than most of them are.
    for group in &groups {
        let usual = median(confidences[group.clone()].iter().copied());
        confidences[group.clone()].iter_mut().for_each(|own| *own = own.min(usual));
    }

    let mut places: Vec<usize> = (0..structure.order.len()).filter(|place| !is_head(place)).collect();
    places.sort_by_key(|&place| structure.order[place]);
    let names = class_names(&places.iter().map(|&place| layout.phases.classes[place]).collect::<Vec<_>>());

    let connection = |place: usize| {
        let nearest = groups.partition_point(|group| group.end <= place);
        let group = groups.get(nearest).filter(|group| group.contains(&place));
        Connection {
            meter: regressors.voltmeters[structure.order[place]].name.clone(),
            phase: names[layout.phases.classes[place]].into(),
            phase_confidence: confidences[place],
            group: group.map(|_| nearest + 1),
            group_confidence: group
                .map(|group| mean(halves.iter().map(|half| agreement(half, group, place)))),
            place,
            recorded: None,
            found: None,
        }
    };
    let mut connections: Vec<Connection> = places.into_iter().map(connection).collect();
    doubt_impossible_phases(&mut connections);
    connections
}
