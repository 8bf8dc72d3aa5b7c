//! What can be wrong in a feeder, and the blocks in which the information about that is held.
//!
//! A small feeder is one block. A large one has a block for its trunk, one for each lateral, and one for each twig, such
//! as a service transformer with its customers. A twig is known from its own customers' currents, and so hardly depends on the
//! rest. That keeps the work in proportion to the number of meters.

use rustc_hash::FxHashMap;

use super::parts::Subject;
use super::phases::{self, Phasing};
use super::sections::{self, Section};
use super::shunts::{self, Shunt};
use super::tree::Tree;
use crate::grid::flow::State;
use crate::with_feeder::wls::{Assumptions, Inputs};

/// A bound on the work, which grows with their square: the perturbations in a block, and in the trunk of several.
const MOST_PERTURBATIONS: usize = 1500;
const MOST_IN_TRUNK: usize = 750;

/// The meters of a twig: a few service transformers.
const MOST_METERS_IN_TWIG: usize = 12;

pub(super) struct Layout {
    /// False if the feeder is taken as right, so that only its meters and controls can be wrong.
    pub is_doubted: bool,
    pub tree: Tree,
    pub sections: Vec<Section>,
    /// The meters whose powers are used, each with its bus.
    pub power_meters: Vec<(usize, usize)>,
    pub shunts: Vec<Shunt>,
}

impl Layout {
    pub fn new(inputs: Inputs<'_>, assumptions: &Assumptions, is_doubted: bool) -> Self {
        let tree = Tree::new(inputs.state, &assumptions.placements);
        let reads_power = |&(meter, _): &(usize, usize)| {
            let placement = &assumptions.placements.meters[meter];
            placement.flow.is_some() || !placement.injections.is_empty()
        };
        let power_meters = tree.meters().iter().copied().filter(reads_power).collect();
        Self {
            is_doubted,
            sections: if is_doubted { sections::list(inputs, assumptions, &tree) } else { Vec::new() },
            power_meters,
            shunts: if is_doubted { shunts::list(inputs, assumptions, &tree) } else { Vec::new() },
            tree,
        }
    }

    pub fn phasings(&self, inputs: Inputs<'_>, assumptions: &Assumptions) -> Vec<Phasing> {
        let mut phasings = phases::phasings(inputs, assumptions, &self.tree);
        phasings.retain(|phasing| self.is_doubted || phasing.customer().is_some());
        phasings
    }

    /// The sections, the gains of the powers, and the shunts.
    pub fn subjects(&self) -> Vec<Subject<'_>> {
        let gains = self.power_meters.iter().map(|&(meter, _)| Subject::PowerGain(meter));
        self.sections
            .iter()
            .map(Subject::Section)
            .chain(gains)
            .chain(self.shunts.iter().map(Subject::Shunt))
            .collect()
    }

    /// The meters behind a transformer, with their buses. One of a bank has only those on its own phases.
    pub fn meters_fed_by(&self, state: &State, base: &Assumptions, section: &Section) -> Vec<(usize, usize)> {
        let nodes = &state.topology().nodes;
        let at_bus = state.topology().buses[section.bus].nodes.iter();
        let others =
            at_bus.filter(|node| !section.ends(state)[0].contains(node)).map(|&node| nodes[node].number);
        let other_phases: Vec<u32> = others.filter(|&number| number <= 3).collect();

        let is_fed = |&(meter, _): &(usize, usize)| {
            let mut ends = base.placements.meters[meter].ports.iter().flat_map(|port| port.ends());
            ends.all(|(node, _)| !other_phases.contains(&nodes[node].number))
        };
        self.tree.meters_behind(section.bus).iter().copied().filter(is_fed).collect()
    }

    /// The nodes whose voltages the perturbations of the sections and of these phasings need.
    pub fn nodes(&self, state: &State, phasings: &[Phasing]) -> Vec<usize> {
        let sections = self.sections.iter().chain(phasings.iter().filter_map(Phasing::lateral));
        let supplies = phasings.iter().flat_map(|phasing| &state.topology().buses[phasing.bus].nodes);
        let shunts = self.shunts.iter().flat_map(|shunt| &shunt.admittances).map(|(node, _)| node);
        sections
            .flat_map(|section| section.ends(state))
            .flatten()
            .chain(supplies)
            .chain(shunts)
            .copied()
            .collect()
    }

    /// The indices of the [subjects](Self::subjects) in each block, given the number of perturbations of each.
    pub fn blocks(&self, perturbations: &[usize]) -> Vec<Vec<usize>> {
        if perturbations.iter().sum::<usize>() <= MOST_PERTURBATIONS {
            return vec![(0..perturbations.len()).collect()];
        }

        // The trunk is the shunts, and the sections with the most meters behind them, as many as fit.
        let behind = |bus: usize| self.tree.meters_behind(bus).len();
        let mut by_reach: Vec<(usize, usize)> = self
            .sections
            .iter()
            .zip(perturbations)
            .map(|(section, &perturbations)| (behind(section.bus), perturbations))
            .collect();
        by_reach.sort_unstable_by(|a, b| b.cmp(a));
        let mut total: usize = perturbations[perturbations.len() - self.shunts.len()..].iter().sum();
        let first_left_out = by_reach.iter().find(|(_, perturbations)| {
            total += perturbations;
            total > MOST_IN_TRUNK
        });
        let lateral_size = first_left_out.map_or(0, |&(meters, _)| meters).max(1);

        // Each bus goes with the farthest one toward the source that has no more than so many meters behind it.
        let roots = |size: usize| {
            let mut roots = Vec::from_iter(0..self.tree.parents.len());
            for &bus in &self.tree.order {
                if let Some(parent) = self.tree.parents[bus].filter(|&parent| behind(parent) <= size) {
                    roots[bus] = roots[parent];
                }
            }
            (size, roots)
        };
        let levels = [lateral_size.min(MOST_METERS_IN_TWIG), lateral_size].map(roots);
        let root =
            |bus: usize| levels.iter().find(|(size, _)| behind(bus) <= *size).map(|(_, roots)| roots[bus]);

        let of_sections = self.sections.iter().map(|own| root(own.bus));
        let twigs = of_sections.chain(self.power_meters.iter().map(|&(_, bus)| Some(levels[0].1[bus])));
        let twigs = twigs.chain(self.shunts.iter().map(|_| None));

        // A twig that is too large goes on in a further block.
        let (mut blocks, mut open) = (Vec::<Vec<usize>>::new(), FxHashMap::default());
        for (subject, twig) in twigs.enumerate() {
            let (block, held) = open.entry(twig).or_insert((blocks.len(), 0));
            if *held + perturbations[subject] > MOST_PERTURBATIONS {
                (*block, *held) = (blocks.len(), 0);
            }
            blocks.resize_with(blocks.len().max(*block + 1), Vec::new);
            blocks[*block].push(subject);
            *held += perturbations[subject];
        }
        blocks
    }
}
