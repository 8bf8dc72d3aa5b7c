//! The state of a port model at given magnitudes and powers.
//!
//! The angles solve `Im(W - Z I - U) = 0`. Where the drops are small, each moves by its own mismatch over `Re U`.
//! Elsewhere Newton's method uses the whole slope, `Re(Z_ik I_k) + Re(U_k)` on the diagonal.

use faer::linalg::solvers::Solve;
use faer::{Col, Mat};

use super::PortModel;
use crate::base::error::Undetermined;
use crate::base::linalg::{C, abs};
use crate::estimation::EstimationError;

/// When the angles have settled. Mismatches are the mean over the ports, per unit.
struct Settings {
    /// Every iteration but the first few halves the mismatch or better.
    max_iterations: usize,
    /// Close to what rounding allows.
    tolerance: f64,
    /// An ungrounded section magnifies rounding, so this will do once Newton's method no longer halves it.
    stalled_tolerance: f64,
    /// With a drop beyond this share of a voltage, the diagonal is not enough.
    small_drop: f64,
    /// Radians that an angle moves at most in one iteration, which keeps it on the high-voltage solution.
    longest_move: f64,
}

const SETTINGS: Settings = Settings {
    max_iterations: 100,
    tolerance: 1e-13,
    stalled_tolerance: 1e-8,
    small_drop: 0.2,
    longest_move: 0.3,
};

/// One port's magnitude and the VA that it draws.
#[derive(Clone, Copy)]
pub(crate) struct OperatingPoint {
    pub volts: f64,
    pub power: C,
}

impl OperatingPoint {
    pub(crate) fn signed(self, sign: f64) -> Self {
        Self { power: self.power * sign, ..self }
    }
}

/// A meter's mean, with NaN for what it does not read.
pub(crate) struct MeanReading {
    pub point: OperatingPoint,
    /// The time steps that were left out of it as gross errors, ascending.
    pub gross_steps: Vec<usize>,
}

impl MeanReading {
    pub fn is_gross(&self, t: usize) -> bool {
        self.gross_steps.binary_search(&t).is_ok()
    }
}

impl PortModel {
    pub(crate) fn operating_points(&self) -> Vec<OperatingPoint> {
        self.voltages
            .iter()
            .zip(&self.powers)
            .map(|(voltage, &power)| OperatingPoint { volts: voltage.norm(), power })
            .collect()
    }

    /// Moves to these magnitudes and powers, starting from the angles that it has, if any.
    pub(super) fn at(mut self, points: &[OperatingPoint]) -> Result<Self, EstimationError> {
        if let Some(k) = points.iter().position(|point| !(point.volts > 0.0 && point.power.is_finite())) {
            return Err(EstimationError::NoOperatingPoint(self.labels[k].clone()));
        }
        let angle = |k: usize| self.voltages.get(k).map_or(0.0, |voltage| voltage.arg());
        self.voltages =
            points.iter().enumerate().map(|(k, point)| C::from_polar(point.volts, angle(k))).collect();
        self.powers = points.iter().map(|point| point.power).collect();

        let order = self.order();
        let mut last_size = f64::INFINITY;
        let mut newton = false;
        for _ in 0..SETTINGS.max_iterations {
            let currents = Col::from_fn(order, |k| self.current(k));
            let drops = self.drops(&currents);
            let mismatch =
                Col::from_fn(order, |k| (self.no_load_voltages[k] - drops[k] - self.voltages[k]).im);

            let size = (0..order).map(|k| mismatch[k].abs() / points[k].volts).sum::<f64>() / order as f64;
            let is_slow = size > 0.5 * last_size;
            if size < SETTINGS.tolerance || (size < SETTINGS.stalled_tolerance && newton && is_slow) {
                return Ok(self);
            }
            last_size = size;
            newton |= is_slow || (0..order).any(|k| abs(drops[k]) > SETTINGS.small_drop * points[k].volts);

            let moves = if newton && self.check_size().is_ok() {
                self.slope(&currents).partial_piv_lu().solve(mismatch)
            } else {
                Col::from_fn(order, |k| mismatch[k] / self.voltages[k].re)
            };
            for (voltage, radians) in self.voltages.iter_mut().zip(moves.iter()) {
                *voltage *= C::cis(radians.clamp(-SETTINGS.longest_move, SETTINGS.longest_move));
            }
        }
        Err(Undetermined::NoStateFits.into())
    }

    fn slope(&self, currents: &Col<C>) -> Mat<f64> {
        Mat::from_fn(self.order(), self.order(), |i, k| {
            (self.impedances()[(i, k)] * currents[k]).re + if i == k { self.voltages[k].re } else { 0.0 }
        })
    }
}
