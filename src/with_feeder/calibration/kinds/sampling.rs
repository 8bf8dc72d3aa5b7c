//! Voltages that are single samples. Their [swings](crate::with_feeder::calibration::swings) would else pass for noise and for gross
//! errors.

use super::Kind;
use crate::base::error::Result;
use crate::with_feeder::calibration::search::Search;
use crate::with_feeder::calibration::swings;

/// A smaller factor on the variance of the swings is not worth another fit.
const LEAST_FACTOR: f64 = 1.3;

/// Nor is a smaller change in the sum of the leans. It passes for an error of about 1 % in the impedances.
const LEAST_LEAN: f64 = 0.04;

pub(super) struct SampledVolts;

impl Kind for SampledVolts {
    /// Or else the first fits would leave out hundreds of sound readings, one refit after another.
    fn start(&self, search: &mut Search<'_>) -> Result<()> {
        look(search).map(drop)
    }

    /// Services that are fitted to few steps miss the peaks of load at the others, which looks much like swings.
    fn revise(&self, search: &mut Search<'_>) -> Result<bool> {
        if search.base.sampling.is_none() && search.steps.sample_is_thin() { Ok(false) } else { look(search) }
    }
}

/// Estimates the swings anew; gives whether they differ.
fn look(search: &mut Search<'_>) -> Result<bool> {
    let mut model = search.model()?;
    model.assumptions.kept_nodes.clear();
    let assumptions = model.assumptions.for_steps(search.steps.usable.iter().copied());
    let found = swings::estimate(model.inputs(search.inputs), &assumptions, &search.steps.usable)?;
    let differs = match (search.base.sampling, found) {
        (Some(before), Some(found)) => {
            let of_leans = found.leans.iter().sum::<f64>() - before.leans.iter().sum::<f64>();
            2.0 * (found.usual_share / before.usual_share).ln().abs() > LEAST_FACTOR.ln()
                || of_leans.abs() > LEAST_LEAN
        }
        (before, found) => before.is_some() != found.is_some(),
    };

    if differs {
        // The noise of each voltmeter had taken up the swings.
        search.base.sampling = found;
        for _ in 0..2 {
            search.settle_meters(&search.steps.sample.clone())?;
        }
    }
    Ok(differs)
}
