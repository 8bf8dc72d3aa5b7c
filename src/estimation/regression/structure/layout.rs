//! Chooses the patterns, and splits them into blocks that are small enough to solve.

use super::Structure;
use super::block::Block;
use super::excerpt::Excerpt;
use super::phases::Phases;
use super::smooth::smooth_patterns;
use super::tree::{Branch, Tree};
use crate::estimation::regression::{Regressors, Samples, power_factor};

struct Settings {
    /// A branch is local, and says nothing of the other phases, if it feeds no more than one meter in this many.
    local_share: usize,
    /// The groups of the first block. Its work grows with the cube of this.
    most_wide_groups: usize,
    /// Where there are more, groups up to this size go into blocks of their own: more than a transformer feeds.
    least_local_size: usize,
    /// That size grows so that the feeder has about this many such blocks.
    local_blocks: usize,
}

const SETTINGS: Settings =
    Settings { local_share: 20, most_wide_groups: 250, least_local_size: 16, local_blocks: 150 };

/// What the readings show of the feeder's shape.
pub(super) struct Layout {
    pub tree: Tree,
    pub phases: Phases,
    /// The no-load angle of each pattern of the first block, in radians.
    pub angles: Vec<f64>,
}

/// The first block has the large groups that matter most. The small ones are packed by their places.
fn blocks(tree: &Tree) -> Vec<Block> {
    let places = tree.order.len();
    let local_size = if tree.branches.len() <= SETTINGS.most_wide_groups {
        0
    } else {
        SETTINGS.least_local_size.max(places / SETTINGS.local_blocks)
    };
    let (mut wide, mut local): (Vec<&Branch>, Vec<&Branch>) =
        tree.branches.iter().partition(|branch| branch.places.len() > local_size);

    let weight =
        |branch: &Branch| branch.parent.map_or(f64::INFINITY, |_| branch.drop * branch.places.len() as f64);
    wide.sort_by(|a, b| weight(b).total_cmp(&weight(a)));
    wide.truncate(SETTINGS.most_wide_groups);
    let mut blocks = vec![Block::of_groups(0..places, wide.iter().map(|branch| branch.places.clone()))];

    local.sort_by_key(|branch| (branch.places.start, std::cmp::Reverse(branch.places.end)));
    let mut rest = &local[..];
    while let Some(first) = rest.first() {
        let start = first.places.start;
        let (own, later) =
            rest.split_at(rest.iter().take_while(|own| own.places.end <= start + local_size).count());
        let end = own.iter().map(|branch| branch.places.end).max().unwrap_or(start);
        blocks.push(Block::of_groups(start..end, own.iter().map(|branch| branch.places.clone())));
        rest = later;
    }
    blocks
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
        let excerpt = Excerpt::new(self, regressors, samples);
        let tree = Tree::new(&excerpt, 0..excerpt.rows(), &self.noise_by_place(spreads));
        drop(excerpt);
        self.reorder(&tree.order);

        let (mut excerpt, places) = (Excerpt::new(self, regressors, samples), self.order.len());
        for branch in
            tree.branches.iter().filter(|branch| branch.places.len() * SETTINGS.local_share <= places)
        {
            excerpt.remove_drop(branch.places.clone(), branch.impedance);
        }

        let load_of = regressors.load_of_each_voltmeter();
        let loaded: Vec<usize> = (0..places).filter(|&place| load_of[self.order[place]].is_some()).collect();
        let phases = Phases::new(&excerpt, &loaded, power_factor::fixed_axis(regressors));

        let (smooth, mut angles) = smooth_patterns(&excerpt, &phases, &tree, &self.noise_by_place(spreads));
        self.blocks = blocks(&tree);
        (self.blocks[0].smooth, self.blocks[0].unplaced) = (smooth, self.unplaced(regressors));
        angles.extend(self.blocks[0].groups.iter().map(|group| phases.angle(group.clone())));
        Layout { tree, phases, angles }
    }
}
