//! The time steps that a search fits to, and those that it holds out.

use std::collections::BTreeMap;
use std::ops::Range;

use super::{SETTINGS, sample_size};
use crate::readings::faults::gate::blocks_of;
use crate::readings::faults::spans::spread_over;
use crate::with_feeder::calibration::LEAST_STEPS;
use crate::with_feeder::wls::{Assumptions, Inputs, Switch};

#[derive(Clone)]
pub(in crate::with_feeder::calibration) struct Steps {
    pub all: Vec<usize>,
    pub held_out: Vec<usize>,
    /// Those that are worked on now.
    pub sample: Vec<usize>,
    /// Those that `all` are spread over.
    pub usable: Vec<usize>,
    /// Those of each other state in which lines take load another way.
    pub(super) rerouted: Vec<Vec<usize>>,
    pub(super) passed_over: Range<usize>,
}

impl Steps {
    /// One response stands for all steps of a search, so those at which a line is switched are set apart.
    pub(super) fn new(inputs: Inputs<'_>, assumptions: &Assumptions, passed_over: &Range<usize>) -> Self {
        let is_line = |own: &&Switch| inputs.state.circuit().line_record(own.branch).is_some();
        let lines = assumptions.switches.iter().filter(is_line).filter(|own| own.cut_off.is_none());
        let counts = |t: &usize| !passed_over.contains(t) && lines.clone().all(|line| !line.is_moved[*t]);
        let mut usable = Vec::from_iter((0..inputs.readings.steps()).filter(counts));

        let mut by_state = BTreeMap::<Vec<bool>, Vec<usize>>::new();
        for t in (0..inputs.readings.steps()).filter(|t| !(counts(t) || passed_over.contains(t))) {
            let state = lines.clone().map(|line| line.is_moved[t]).collect();
            by_state.entry(state).or_default().extend(assumptions.is_whole(t).then_some(t));
        }
        let lasting = by_state.values().filter(|steps| steps.len() >= LEAST_STEPS);
        let rerouted = lasting.map(|steps| spread_over(steps, sample_size(inputs))).collect();

        // A part that is cut off hardly changes the response of the rest, but shows none of its own faults.
        let is_whole = |t: &usize| assumptions.is_whole(*t);
        if 3 * usable.iter().filter(|t| is_whole(t)).count() >= usable.len() {
            usable.retain(is_whole);
        }
        let all = spread_over(&usable, SETTINGS.most_steps);
        let (mut fitted, mut held_out, every) = (Vec::new(), Vec::new(), SETTINGS.blocks_per_held_out);
        for (index, block) in blocks_of(all.len(), every * every).enumerate() {
            let is_held_out = index % every == every / 2 && all.len() >= LEAST_STEPS;
            if is_held_out { &mut held_out } else { &mut fitted }.extend(&all[block]);
        }
        Self {
            sample: spread_over(&fitted, sample_size(inputs)),
            held_out,
            all,
            usable,
            rerouted,
            passed_over: passed_over.clone(),
        }
    }

    /// Whether the sample has been cut to spare work, and all steps are still to come.
    pub fn sample_is_thin(&self) -> bool {
        self.sample.len() < SETTINGS.sample.end.min(self.all.len() - self.held_out.len())
    }

    /// Whether they are too few to fit an impedance.
    pub fn are_few(&self) -> bool {
        self.all.len() < LEAST_STEPS
    }
}
