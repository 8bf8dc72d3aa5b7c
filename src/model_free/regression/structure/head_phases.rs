//! Each meter's no-load angle `φ`, up to a half turn, from the currents in the three phases of the head.
//!
//! Their negative sequence `I₂` lowers the voltage of a port by `Re(z I₂ e^{-2jφ})`, behind any transformer. The
//! head's currents include the load that has no meter, which spoils [reciprocity](super::phases) but not this.

use std::f64::consts::TAU;

use faer::Mat;

use super::excerpt::Excerpt;
use super::noise::MEMORY;
use crate::base::linalg::{C, abs, product, rms};
use crate::model_free::regression::algebra::solve_damped;

struct Settings {
    /// The share of its own square that is added to a sequence's. With kW alone, two of them are mirror images.
    damping: f64,
    /// Behind a delta winding there is no zero sequence. If what is taken as the negative one is under this share of
    /// the other, the head's phases are in the opposite order.
    least_share: f64,
}

const SETTINGS: Settings = Settings { damping: 0.02, least_share: 0.3 };

/// `e^{2jφ}` at each place, with the variance of its angle. None unless the head has three currents that vary.
pub(super) fn doubled_angles(excerpt: &Excerpt) -> Option<Vec<(C, f64)>> {
    let (supplied, voltages) = (excerpt.supplied.as_ref()?, &excerpt.voltages);

    // Changes from step to step, since the local loads follow the same daily curve as the head.
    let changes = |all: &Mat<f64>| {
        Mat::from_fn(all.nrows() - 1, all.ncols(), |row, k| all[(row + 1, k)] - MEMORY * all[(row, k)])
    };
    let (supplied, voltages) = (changes(supplied), changes(voltages));
    let sequence = |row: usize, order: usize| -> C {
        let current = |phase: usize| C::new(supplied[(row, 2 * phase)], supplied[(row, 2 * phase + 1)]);
        (0..3).map(|phase| current(phase) * C::cis(TAU / 3.0 * (order * phase) as f64)).sum()
    };
    let design = Mat::from_fn(supplied.nrows(), 6, |row, k| {
        let current = sequence(row, k / 2);
        if k % 2 == 0 { current.re } else { -current.im }
    });

    let gram = product(design.transpose(), &design);
    let size = |order: usize| (gram[(2 * order, 2 * order)] + gram[(2 * order + 1, 2 * order + 1)]).sqrt();
    let negative = if size(1) < SETTINGS.least_share * size(2) { 2 } else { 1 };
    let gains =
        solve_damped(gram.as_ref(), product(design.transpose(), &voltages).as_ref(), SETTINGS.damping);
    let residuals = &voltages - product(&design, &gains);

    let at_place = |place: usize| {
        let gain = C::new(gains[(2 * negative, place)], gains[(2 * negative + 1, place)]);
        let variance =
            2.0 * (rms(residuals.col(place).iter().copied()) / (size(negative) * abs(gain))).powi(2);
        (gain.conj() / abs(gain), variance)
    };
    let angles: Vec<(C, f64)> = (0..voltages.ncols()).map(at_place).collect();
    angles.iter().all(|(angle, variance)| angle.is_finite() && variance.is_finite()).then_some(angles)
}
