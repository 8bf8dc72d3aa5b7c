//! Whether the source is unbalanced. Its negative sequence would else pass for the meters' lasting errors or for
//! their noise, and move the angles unseen.
//!
//! A negative sequence `n`, per unit, raises the magnitude at a port whose voltage has the angle `φ` by
//! `Re(n exp(-2jφ))`, at least until a transformer shifts the phase.

use super::Kind;
use crate::base::error::Result;
use crate::base::linalg::{C, ZERO, abs, mean};
use crate::readings::faults::spans::in_pairs;
use crate::with_feeder::calibration::model::Model;
use crate::with_feeder::calibration::search::Search;
use crate::with_feeder::calibration::survey::{Plan, Survey, survey};
use crate::with_feeder::calibration::swings::sigmas_above_zero;
use crate::with_feeder::calibration::voltmeters::Voltmeters;
use crate::with_feeder::wls::Assumptions;

struct Settings {
    /// A smaller negative sequence is within the lasting errors of the best meters.
    least: f64,
    /// Standard deviations by which it must pass what the meters' own errors give.
    significance: f64,
    /// The pairs of successive steps that show whether it wanders.
    pairs: usize,
}

const SETTINGS: Settings = Settings { least: 5e-4, significance: 4.0, pairs: 96 };

pub(super) struct UnbalancedSource;

impl Kind for UnbalancedSource {
    /// Has its negative sequence estimated at every step, if the meters show one.
    fn revise(&self, search: &mut Search<'_>) -> Result<bool> {
        if search.base.unbalanced_source || search.inputs.state.circuit().head().len() != 3 {
            return Ok(false);
        }
        let model = search.model()?;
        search.base.unbalanced_source = is_unbalanced(&model, &search.meters) || wanders(search, &model);
        if search.base.unbalanced_source {
            // The noise of each voltmeter had taken it up.
            search.settle_meters(&search.steps.sample.clone())?;
        }
        Ok(search.base.unbalanced_source)
    }
}

/// Whether successive estimates of it depart from their mean together, which noise would not make them do. To estimate it
/// also lets the meters' lasting errors into its mean, so it must wander by more than those would give it.
fn wanders(search: &Search<'_>, model: &Model) -> bool {
    let steps = &in_pairs(&search.steps.usable, search.inputs.readings.timeline(), SETTINGS.pairs);
    let freed = Assumptions { unbalanced_source: true, ..model.assumptions.clone() };
    let spreads = (0..search.meters.trims.len()).map(|meter| search.meters.spread(meter));
    let of_lasting_errors = 2.0 / spreads.filter(|own| *own > 0.0).map(|own| own.powi(-2)).sum::<f64>();

    let judge = |survey: Survey<'_>| {
        let usual =
            survey.steps.iter().map(|step| step.negative_sequence).sum::<C>() / survey.steps.len() as f64;
        let pairs = survey.steps.windows(2).filter(|pair| pair[1].t == pair[0].t + 1);
        let products = Vec::from_iter(pairs.map(|pair| {
            ((pair[0].negative_sequence - usual) * (pair[1].negative_sequence - usual).conj()).re
        }));

        mean(products.iter().copied()) > SETTINGS.least.powi(2).max(of_lasting_errors)
            && sigmas_above_zero(products.into_iter()) > SETTINGS.significance
    };
    let plan = Plan { subjects: &[], steps, screened: true, exact_moves: false };
    survey(model.inputs(search.inputs), &freed, plan, judge).unwrap_or(false)
}

/// The negative sequence that the lasting errors of all meters show, or of those on the source bus alone. Its sigma is
/// NaN unless they are three or more.
fn shown(model: &Model, meters: &Voltmeters, by_head_alone: bool) -> (C, f64) {
    let (mut sum, mut weights, mut count) = (ZERO, 0.0, 0);
    for (meter, placement) in model.assumptions.placements.meters.iter().enumerate() {
        let counts = !meters.error(meter).is_nan() && (placement.on_source_bus || !by_head_alone);
        let Some(port) = placement.single_port().filter(|_| counts) else { continue };

        // An error that is gross counts no more than one that is only large.
        let (spread, angle) = (meters.spread(meter), port.across(&model.state.voltages).arg());
        let most = SETTINGS.significance * SETTINGS.significance * spread;
        if meters.error(meter).abs() < most || placement.on_source_bus {
            sum += C::cis(2.0 * angle) * meters.error(meter) / spread.powi(2);
            weights += spread.powi(-2);
            count += 1;
        }
    }
    (2.0 * sum / weights, if count < 3 { f64::NAN } else { (2.0 / weights).sqrt() })
}

/// Whether the meters' lasting errors follow the pattern of one. A wrong tap or a steady load on one phase gives that too, but
/// not at the source itself.
fn is_unbalanced(model: &Model, meters: &Voltmeters) -> bool {
    let [(by_all, by_chance), (by_head, of_head)] = [false, true].map(|own| shown(model, meters, own));
    let is_denied = !of_head.is_nan() && abs(by_head) < abs(by_head - by_all);
    abs(by_all) > SETTINGS.least.max(SETTINGS.significance * by_chance) && !by_chance.is_nan() && !is_denied
}
