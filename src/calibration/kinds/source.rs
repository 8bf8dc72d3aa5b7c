//! Whether the source is unbalanced. Its negative sequence would else pass for the meters' lasting errors or for
//! their noise, and move the angles unseen.
//!
//! A negative sequence `n`, per unit, raises the magnitude at a port whose voltage has the angle `φ` by
//! `Re(n exp(-2jφ))`, at least until a transformer shifts the phase.

use super::Kind;
use crate::calibration::model::Model;
use crate::calibration::search::Search;
use crate::calibration::voltmeters::Voltmeters;
use crate::error::Result;
use crate::linalg::{C, ZERO, abs};

struct Settings {
    /// A smaller negative sequence is within the lasting errors of the best meters.
    least: f64,
    /// Standard deviations by which it must pass what the meters' own errors give.
    significance: f64,
    /// It moves over time if all three phases at the source scatter this many times their stated noise.
    restless: f64,
}

const SETTINGS: Settings = Settings { least: 5e-4, significance: 4.0, restless: 2.5 };

pub(super) struct UnbalancedSource;

impl Kind for UnbalancedSource {
    /// Has its negative sequence estimated at every step, if the meters show one.
    fn revise(&self, search: &mut Search<'_>) -> Result<bool> {
        let is_new = !search.base.unbalanced_source && is_unbalanced(&search.model()?, &search.meters);
        search.base.unbalanced_source |= is_new;
        Ok(is_new)
    }
}

fn is_unbalanced(model: &Model, meters: &Voltmeters) -> bool {
    if model.state.circuit().head().len() != 3 {
        return false;
    }

    let (mut sum, mut weights, mut restless) = (ZERO, 0.0, 0);
    for (meter, placement) in model.assumptions.placements.meters.iter().enumerate() {
        let Some(port) = placement.single_port().filter(|_| !meters.error(meter).is_nan()) else { continue };
        restless +=
            usize::from(placement.on_source_bus && meters.trims[meter].voltage_noise > SETTINGS.restless);

        // An error that is gross counts no more than one that is only large.
        let (spread, angle) = (meters.spread(meter), port.across(&model.state.voltages).arg());
        let most = SETTINGS.significance * SETTINGS.significance * spread;
        if meters.error(meter).abs() < most || placement.on_source_bus {
            sum += C::cis(2.0 * angle) * meters.error(meter) / spread.powi(2);
            weights += spread.powi(-2);
        }
    }

    let (size, by_chance) = (2.0 * abs(sum) / weights, (2.0 / weights).sqrt());
    restless >= 3 || size > SETTINGS.least.max(SETTINGS.significance * by_chance)
}
