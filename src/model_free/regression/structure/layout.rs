//! Chooses the patterns, and splits them into blocks that are small enough to solve.

use super::Structure;
use super::block::{Block, Coupling};
use super::excerpt::Excerpt;
use super::phases::Phases;
use super::smooth::smooth_patterns;
use super::tree::{Branch, Tree};
use crate::base::linalg::mean;
use crate::model_free::regression::{Regressors, Samples, power_factor};

struct Settings {
    /// A branch is local, and says nothing of the other phases, if it feeds no more than one meter in this many.
    local_share: usize,
    /// It is small if it feeds one meter, or up to the root of the number of meters over this: two of 100, and six of 900.
    small_root: usize,
    /// A drop stands out with this many times the variance of the noise: twice its spread.
    clear_drop: f64,
    /// The groups of the first block. Its work grows with the cube of this.
    most_wide_groups: usize,
    /// Where there are more, groups up to this size go into blocks of their own: more than a transformer feeds.
    least_local_size: usize,
    /// That size grows so that the feeder has about this many such blocks.
    local_blocks: usize,
}

const SETTINGS: Settings = Settings {
    local_share: 20,
    small_root: 5,
    clear_drop: 4.0,
    most_wide_groups: 250,
    least_local_size: 16,
    local_blocks: 150,
};

/// What the readings show of the feeder's shape.
pub(super) struct Layout {
    pub tree: Tree,
    pub phases: Phases,
    /// The no-load angle of each pattern of the first block, in radians.
    pub angles: Vec<f64>,
    /// The places whose currents dwarf the others'.
    pub dominant: Vec<usize>,
}

/// The first block has the large groups that matter most, and `large` customers, since only there can terms be added.
/// The small ones are packed by their places.
fn blocks(tree: &Tree, large: &[usize]) -> Vec<Block> {
    let places = tree.order.len();
    let local_size = if tree.branches.len() <= SETTINGS.most_wide_groups {
        0
    } else {
        SETTINGS.least_local_size.max(places / SETTINGS.local_blocks)
    };
    let is_large = |branch: &Branch| branch.places.len() == 1 && large.contains(&branch.places.start);
    let (mut wide, mut local): (Vec<&Branch>, Vec<&Branch>) =
        tree.branches.iter().partition(|branch| branch.places.len() > local_size || is_large(branch));

    let weight = |branch: &Branch| {
        let is_needed = branch.parent.is_none() || is_large(branch);
        if is_needed { f64::INFINITY } else { branch.drop * branch.places.len() as f64 }
    };
    wide.sort_by(|a, b| weight(b).total_cmp(&weight(a)));
    wide.truncate(SETTINGS.most_wide_groups + large.len());
    let mut blocks = vec![Block::of_groups(0..places, wide.iter().map(|branch| branch.places.clone()))];

    local.sort_by_key(|branch| (branch.places.start, std::cmp::Reverse(branch.places.end)));
    let mut rest = &local[..];
    while let Some(first) = rest.first() {
        let start = first.places.start;
        let (own, later) =
            rest.split_at(rest.iter().take_while(|own| own.places.end <= start + local_size).count());
        let end = own.iter().map(|branch| branch.places.end).max().unwrap_or(start);
        let mut block = Block::of_groups(start..end, own.iter().map(|branch| branch.places.clone()));

        // Blocks are solved in turn. From zero, the first would take on the local drops, and be slow to give them back.
        let of_branch =
            |(group, branch): (usize, &&Branch)| Coupling { to: group, from: group, gain: -branch.impedance };
        block.couplings = own.iter().enumerate().map(of_branch).collect();
        blocks.push(block);
        rest = later;
    }
    blocks
}

/// The branches whose drops are local and well known: the smallest, and the first before some meters whose drop stands
/// out of the noise, which is mostly a transformer. `noises` are the variances of the voltages' noise, by place.
pub(super) fn local_branches<'a>(tree: &'a Tree, noises: &[f64]) -> Vec<&'a Branch> {
    let (mut local, mut feeds_transformer) = (Vec::new(), vec![false; tree.branches.len()]);
    for (index, branch) in tree.branches.iter().enumerate() {
        let (size, places) = (branch.places.len(), noises.len());
        if SETTINGS.local_share * size > places {
            continue;
        }

        let is_small = size == 1 || (SETTINGS.small_root * size).pow(2) <= places;
        let is_transformer = !feeds_transformer[index]
            && branch.drop > SETTINGS.clear_drop * mean(noises[branch.places.clone()].iter().copied());
        if is_small || is_transformer {
            local.push(branch);
        }
        if let Some(parent) = branch.parent {
            feeds_transformer[parent] |= feeds_transformer[index] || (is_transformer && size > 1);
        }
    }
    local
}

impl Structure {
    /// Moves every voltmeter to a new place. `from` is the place that each comes from.
    fn reorder(&mut self, from: &[usize]) {
        self.order = from.iter().map(|&place| self.order[place]).collect();
        for unmetered in &mut self.unmetered {
            let moved: Vec<_> = from.iter().map(|&place| unmetered.shares[place]).collect();
            unmetered.shares[..from.len()].copy_from_slice(&moved);
        }
    }

    /// The variance of each place's noise, given each voltmeter's spread.
    pub(super) fn noise_by_place(&self, spreads: &[f64]) -> Vec<f64> {
        self.order.iter().map(|&voltmeter| (spreads[voltmeter] / self.scales[voltmeter]).powi(2)).collect()
    }

    /// Chooses new places and blocks, with no terms in them yet.
    pub(super) fn lay_out(&mut self, regressors: &Regressors, samples: &Samples, spreads: &[f64]) -> Layout {
        let mut excerpt = Excerpt::new(self, regressors, samples);
        let tree = Tree::new(&excerpt, 0..excerpt.rows(), &self.noise_by_place(spreads));
        excerpt.reorder(&tree.order);
        self.reorder(&tree.order);

        let places = self.order.len();
        let noises = self.noise_by_place(spreads);
        for branch in local_branches(&tree, &noises) {
            excerpt.remove_drop(branch.places.clone(), branch.impedance);
        }

        let load_of = regressors.load_of_each_voltmeter();
        let loaded: Vec<usize> = (0..places).filter(|&place| load_of[self.order[place]].is_some()).collect();
        let phases = Phases::new(&excerpt, &loaded, power_factor::fixed_axis(regressors));

        let (smooth, mut angles) = smooth_patterns(&excerpt, &phases, &tree, &noises);
        self.blocks = blocks(&tree, &excerpt.large_places());
        (self.blocks[0].smooth, self.blocks[0].smooth_variances) = (smooth.values, smooth.variances);
        self.blocks[0].unplaced = self.unplaced(regressors);
        angles.extend(self.blocks[0].groups.iter().map(|group| phases.angle(group.clone())));
        Layout { tree, phases, angles, dominant: excerpt.dominant_places() }
    }
}
