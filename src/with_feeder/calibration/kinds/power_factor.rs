//! The kvar per kW of the customers who read no kvar. Its error is common to all of them, so it does not average out,
//! and would else pass for load that the script lacks.
//!
//! It is the slope of the supply's missing kvar against those customers' kW. Steady kvar may be a capacitor's, and does not count.

use super::{Kind, SIGNIFICANCE};
use crate::base::error::Result;
use crate::base::linalg::mean;
use crate::readings::faults::gate::{BLOCKS, blocks_of};
use crate::with_feeder::calibration::search::Search;
use crate::with_feeder::calibration::survey::{Plan, Step, Survey, survey};
use crate::with_feeder::calibration::swings::sigmas_above_zero;
use crate::with_feeder::wls::MeasurementKind;

/// A smaller change may as well be the reactances on the way, which draw about so many kvar for each kW.
const LEAST_CHANGE: f64 = 0.05;

pub(super) struct PowerFactor;

impl Kind for PowerFactor {
    fn revise(&self, search: &mut Search<'_>) -> Result<bool> {
        let mut customers = search.inputs.meters().iter().zip(&search.base.placements.meters);
        let lacks_kvar = customers.any(|(meter, own)| meter.kvar.is_empty() && !own.injections.is_empty());

        // The supply cannot tell their kvar from that of a load with no meter.
        if !lacks_kvar || search.steps.are_few() || !search.base.placements.unmetered.is_empty() {
            return Ok(false);
        }

        let (model, steps) = (search.model()?, search.steps.sample.clone());
        let plan = Plan { subjects: &[], steps: &steps, screened: false, exact_moves: false };
        let Some(change) = survey(model.inputs(search.inputs), &model.assumptions, plan, |own| change(&own))?
        else {
            return Ok(false);
        };
        search.base.kvar_per_kw += change;

        // The noise of the supply's meter had taken it up.
        search.meters.start_power_noise(1.0);
        search.settle_meters(&steps)?;
        Ok(true)
    }
}

/// The change that the supply's kvar proves, if any.
fn change(survey: &Survey<'_>) -> Option<f64> {
    let (problem, observations) = (survey.solver.problem(), &survey.solver.observations);
    let (meters, placements) = (problem.inputs.meters(), &survey.solver.assumptions().placements.meters);
    let is_supply = |meter: usize| {
        let mut flow = placements[meter].flow.iter();
        flow.any(|own| problem.inputs.state.circuit().branches[own.branch].is_source())
    };
    let of_supply = Vec::from_iter(problem.measurements.iter().enumerate().filter_map(|(index, own)| {
        let is_kvar = matches!(own.kind, MeasurementKind::Flow { along, .. } if along.im != 0.0);
        (is_kvar && is_supply(own.meter)).then_some(index)
    }));
    of_supply.first()?;

    let watts_and_missing_vars = |step: &Step| {
        let (mut watts, mut vars) = (0.0, of_supply.iter().map(|&own| step.residuals[own]).sum::<f32>());
        for group in &problem.groups {
            let Some(meter) = group.meter else { continue };
            if meters[meter].kvar.is_empty() {
                watts += observations.power(meter, step.t).re.max(0.0);
            }
            vars += step.offsets[group.injections.clone()].iter().map(|own| own.im).sum::<f32>();
        }
        [watts, f64::from(vars)]
    };
    let pairs =
        Vec::from_iter(survey.steps.iter().map(watts_and_missing_vars).filter(|own| !own[1].is_nan()));

    let [usual_watts, usual_vars] = [0, 1].map(|part| mean(pairs.iter().map(|own| own[part])));
    let products =
        Vec::from_iter(pairs.iter().map(|[watts, vars]| (watts - usual_watts) * (vars - usual_vars)));
    let slope = mean(products.iter().copied()) / mean(pairs.iter().map(|own| (own[0] - usual_watts).powi(2)));

    let by_blocks = blocks_of(products.len(), BLOCKS).map(|block| mean(products[block].iter().copied()));
    (slope.abs() > LEAST_CHANGE && sigmas_above_zero(by_blocks).abs() > SIGNIFICANCE).then_some(slope)
}
