//! How well one model and one set of readings agree at some time steps, so that two can be compared.

use super::survey::{Plan, Survey, survey};
use crate::estimation::wls::{Assumptions, Inputs};
use crate::faults::gate;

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
        let usual = survey.usual_snapshot().measurements;
        for step in &survey.steps {
            let total = |centred: bool| {
                let cost = |(index, &residual): (usize, &f32)| {
                    let centre = if centred { survey.scatters[index].median } else { 0.0 };
                    gate::cost((f64::from(residual) - centre) / usual[index].variance.sqrt())
                };
                step.residuals.iter().enumerate().map(cost).filter(|cost| cost.is_finite()).sum()
            };
            let place = steps.partition_point(|&t| t < step.t);
            (self.varying[place], self.whole[place]) = (total(true), total(false));
        }

        for (index, meter) in super::voltmeters::voltages(survey.solver.problem()) {
            self.offsets[meter] = survey.scatters[index].median / usual[index].value;
        }
    }
}
