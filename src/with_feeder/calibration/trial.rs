//! How well one model and one set of readings agree at some time steps, so that two can be compared.

use super::rows::wide;
use super::survey::{Plan, Survey, survey};
use crate::base::linalg::{C, ZERO};
use crate::readings::faults::gate;
use crate::with_feeder::wls::{Assumptions, Inputs, Snapshot};

/// A step with no solution costs as if each of its readings were so many standard deviations off.
const UNSOLVED: f64 = 1e4;

pub(super) struct Trial {
    /// The cost of each step, once each reading's usual residual is taken off.
    pub varying: Vec<f64>,
    /// The same with that left in.
    pub whole: Vec<f64>,
    /// For each meter, the usual residual of its voltage as a share of that; NaN if it has none.
    pub offsets: Vec<f64>,
}

impl Trial {
    pub fn new(inputs: Inputs<'_>, assumptions: &Assumptions, steps: &[usize]) -> Self {
        let unsolved = vec![gate::cost(UNSOLVED) * 3.0 * inputs.meters().len() as f64; steps.len()];
        let mut trial = Self {
            varying: unsolved.clone(),
            whole: unsolved,
            offsets: vec![f64::NAN; inputs.meters().len()],
        };

        // If no step has a solution, all keep that cost.
        let plan = Plan { subjects: &[], steps, screened: false, exact_moves: false };
        survey(inputs, assumptions, plan, |survey| trial.fill(&survey, steps)).ok();
        trial
    }

    fn fill(&mut self, survey: &Survey<'_>, steps: &[usize]) {
        let Snapshot { measurements: usual, swings, .. } = survey.usual_snapshot();
        let groups = survey.solver.problem().groups.iter().zip(&swings);
        let spreads = Vec::from_iter(groups.flat_map(|(group, swing)| {
            group.injections.clone().map(|_| swing.spread_of_each(group.injections.len()))
        }));
        let usual_swing = |k: usize| {
            survey.steps.iter().map(|step| wide(step.swings[k])).sum::<C>() / survey.steps.len() as f64
        };
        let usual_swings = Vec::from_iter((0..spreads.len()).map(usual_swing));
        let weights = Vec::from_iter(usual.iter().map(|measured| measured.variance.sqrt().recip()));

        for step in &survey.steps {
            let total = |centred: bool| {
                let of_reading = |(index, &residual): (usize, &f32)| {
                    let centre = if centred { survey.scatters[index].median } else { 0.0 };
                    (f64::from(residual) - centre) * weights[index]
                };
                let of_swing = |(k, spread): (usize, &C)| {
                    let swing = wide(step.swings[k]) - if centred { usual_swings[k] } else { ZERO };
                    [swing.re / spread.re, swing.im / spread.im]
                };
                gate::total_cost(step.residuals.iter().enumerate().map(of_reading))
                    + gate::total_cost(spreads.iter().enumerate().flat_map(of_swing))
            };
            let place = steps.partition_point(|&t| t < step.t);
            (self.varying[place], self.whole[place]) = (total(true), total(false));
        }

        for (index, meter) in super::voltmeters::voltages(survey.solver.problem()) {
            self.offsets[meter] = survey.scatters[index].median / usual[index].value;
        }
    }
}
