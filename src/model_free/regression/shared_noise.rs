//! Powers that look odd, where the voltages are in no position to judge them.
//!
//! Screening holds such a power against many voltmeters, and takes each one's noise as its own. But volts that are
//! samples, kvar that is not read and a source with no meter move them all together, just as a load would. So the
//! residuals are turned into the kVA that each load seems to lack, and a power is acquitted if that often is as much.

use faer::Mat;

use super::{LearnedNetwork, Samples};
use crate::base::linalg::{abs, product, rms};
use crate::readings::OUTLIER;
use crate::readings::faults::spans::sample_of;

struct Settings {
    /// With fewer steps the residuals do not show their spread.
    least_rows: usize,
    /// So many give it to a few percent.
    sampled_rows: usize,
    /// Noise counts as shared if it makes a load seem to lack this many times what the meters' own would.
    times_own: f64,
    /// Loads that are worked out in one product.
    batch: usize,
}

const SETTINGS: Settings = Settings { least_rows: 30, sampled_rows: 512, times_own: 2.0, batch: 256 };

/// For each load, the kVA under which the voltages cannot speak against one of its powers.
fn limits(
    network: &LearnedNetwork,
    loads: &[usize],
    samples: &Samples,
    residuals: &Mat<f64>,
    spreads: &[f64],
) -> Vec<f64> {
    let rows = sample_of(samples.rows(), SETTINGS.sampled_rows);
    let normalized = Mat::from_fn(rows.len(), spreads.len(), |own, k| residuals[(rows[own], k)] / spreads[k]);

    let mut limits = vec![0.0; network.regressors.loads.len()];
    for batch in loads.chunks(SETTINGS.batch) {
        let mut effects = Mat::zeros(spreads.len(), batch.len());
        for (column, (_, gains)) in network.gains(batch).enumerate() {
            gains.iter().enumerate().for_each(|(k, gain)| effects[(k, column)] = gain.re / spreads[k]);
        }
        let overlaps = product(&normalized, &effects);
        for (column, &load) in batch.iter().enumerate() {
            let size = effects.col(column).norm_l2();
            let times_own = rms(overlaps.col(column).iter().copied()) / size;
            limits[load] = if times_own > SETTINGS.times_own { OUTLIER * times_own / size } else { 0.0 };
        }
    }
    limits
}

/// Takes such powers as read, for good. Gives whether any had been rejected, which leaves the residuals out of date.
pub(super) fn acquit_powers(
    network: &LearnedNetwork,
    samples: &mut Samples,
    residuals: &Mat<f64>,
    spreads: &[f64],
) -> bool {
    if samples.rows() < SETTINGS.least_rows {
        return false;
    }
    let loads = Vec::from_iter(samples.surprises.chunk_by(|a, b| a.load == b.load).map(|own| own[0].load));
    let limits = limits(network, &loads, samples, residuals, spreads);

    let (powers, mut any_was_rejected) = (&mut samples.powers, false);
    samples.surprises.retain(|power| {
        let is_acquitted = abs(power.read - power.forecast) < limits[power.load];
        if is_acquitted && power.rejected {
            (powers[(power.row, power.load)], any_was_rejected) = (power.read, true);
        }
        !is_acquitted
    });
    any_was_rejected
}
