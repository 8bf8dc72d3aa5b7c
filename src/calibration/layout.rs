//! What can be wrong in a feeder, and the blocks in which the information about that is held.
//!
//! A small feeder is one block. A large one has a block for its trunk and one for each twig, such as a service
//! transformer with its customers. A twig is known from its own customers' currents, and so hardly depends on the
//! rest. That keeps the work in proportion to the number of meters.

use rustc_hash::FxHashMap;

use super::parts::Subject;
use super::phases::{self, Mover};
use super::sections::{self, Section};
use super::tree::Tree;
use crate::estimation::wls::{Assumptions, Inputs};
use crate::flow::State;

/// The drives in a block. Its products over 2,000 steps then take about a second, and 70 MB.
const MOST_DRIVES: usize = 1500;

pub(super) struct Layout {
    pub tree: Tree,
    pub sections: Vec<Section>,
    /// The meters whose powers are used, each with its bus.
    pub power_meters: Vec<(usize, usize)>,
}

impl Layout {
    pub fn new(inputs: Inputs<'_>, assumptions: &Assumptions) -> Self {
        let tree = Tree::new(inputs.state, &assumptions.placements);
        let reads_power = |&(meter, _): &(usize, usize)| {
            let placement = &assumptions.placements.meters[meter];
            placement.flow.is_some() || !placement.injections.is_empty()
        };
        let power_meters = tree.meters().iter().copied().filter(reads_power).collect();
        Self { sections: sections::list(inputs, assumptions, &tree), power_meters, tree }
    }

    pub fn movers(&self, inputs: Inputs<'_>, assumptions: &Assumptions) -> Vec<Mover> {
        phases::movers(inputs, assumptions, &self.tree)
    }

    /// The sections, and then the gains of the powers.
    pub fn subjects(&self) -> Vec<Subject<'_>> {
        let gains = self.power_meters.iter().map(|&(meter, _)| Subject::PowerGain(meter));
        self.sections.iter().map(Subject::Section).chain(gains).collect()
    }

    /// The nodes whose voltages the drives of the sections and of these movers need.
    pub fn nodes(&self, state: &State, movers: &[Mover]) -> Vec<usize> {
        let sections = self.sections.iter().chain(movers.iter().filter_map(Mover::lateral));
        let supplies = movers.iter().flat_map(|mover| &state.topology().buses[mover.bus].nodes);
        sections.flat_map(|section| section.ends(state)).flatten().chain(supplies).copied().collect()
    }

    /// The indices of the [subjects](Self::subjects) in each block, given the number of drives of each.
    pub fn blocks(&self, drives: &[usize]) -> Vec<Vec<usize>> {
        if drives.iter().sum::<usize>() <= MOST_DRIVES {
            return vec![(0..drives.len()).collect()];
        }

        // The trunk is the sections with the most meters behind them, as many as fit.
        let behind = |bus: usize| self.tree.meters_behind(bus).len();
        let mut by_reach: Vec<(usize, usize)> = self
            .sections
            .iter()
            .zip(drives)
            .map(|(section, &drives)| (behind(section.bus), drives))
            .collect();
        by_reach.sort_unstable_by(|a, b| b.cmp(a));
        let mut total = 0;
        let first_left_out = by_reach.iter().find(|(_, drives)| {
            total += drives;
            total > MOST_DRIVES
        });
        let twig_size = first_left_out.map_or(0, |&(meters, _)| meters).max(1);

        let mut roots: Vec<usize> = (0..self.tree.parents.len()).collect();
        for &bus in &self.tree.order {
            if let Some(parent) = self.tree.parents[bus].filter(|&parent| behind(parent) <= twig_size) {
                roots[bus] = roots[parent];
            }
        }
        let of_sections =
            self.sections.iter().map(|own| (behind(own.bus) <= twig_size).then_some(roots[own.bus]));
        let twigs = of_sections.chain(self.power_meters.iter().map(|&(_, bus)| Some(roots[bus])));

        // A twig that is too large goes on in a further block.
        let (mut blocks, mut open) = (Vec::<Vec<usize>>::new(), FxHashMap::default());
        for (subject, twig) in twigs.enumerate() {
            let (block, held) = open.entry(twig).or_insert((blocks.len(), 0));
            if *held + drives[subject] > MOST_DRIVES {
                (*block, *held) = (blocks.len(), 0);
            }
            blocks.resize_with(blocks.len().max(*block + 1), Vec::new);
            blocks[*block].push(subject);
            *held += drives[subject];
        }
        blocks
    }
}
