//! The share of each Gauss-Newton step that is taken.
//!
//! One response stands for all time steps. A change that moves no voltage at its load may do so at others, so the
//! curvature can be too small by any factor, and full steps then swing ever wider. The descent along a step, `d` before
//! it and `d'` after, tells which share of it would have been best (Aitken):
//!
//! ```text
//! share = d / (d - d')
//! ```

pub(super) struct Stride {
    share: f64,
    /// The last step in the unknowns themselves, and the descent along it at its start.
    last: Option<(Vec<f64>, f64)>,
}

impl Stride {
    pub const FULL: Self = Self { share: 1.0, last: None };

    /// The step and the descent are in these `units`, which are zero for the unknowns that are held.
    pub fn shorten(&mut self, step: &mut [f64], descent: &[f64], units: &[f64]) {
        let along = |moved: &[f64]| -> f64 {
            let terms = moved.iter().zip(descent).zip(units).filter(|(_, unit)| **unit > 0.0);
            terms.map(|((moved, descent), unit)| moved * descent / unit).sum()
        };

        if let Some((moved, before)) = &self.last {
            let better = self.share * before / (before - along(moved));
            self.share = if better > 0.0 { better.min(1.0) } else { 1.0 };
        }
        step.iter_mut().for_each(|own| *own *= self.share);

        let moved = Vec::from_iter(step.iter().zip(units).map(|(step, unit)| step * unit));
        let before = along(&moved);
        self.last = Some((moved, before));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How far two unknowns are from their best values after some steps that take each curvature for one.
    fn left_after(steps: usize, curvatures: [f64; 2]) -> f64 {
        let (mut stride, mut errors, units) = (Stride::FULL, [1.0, 1.0], [0.5, 2.0]);
        for _ in 0..steps {
            let descent = [0, 1].map(|k| -curvatures[k] * errors[k] * units[k]);
            let mut step = [0, 1].map(|k| descent[k] / units[k].powi(2));
            stride.shorten(&mut step, &descent, &units);
            errors = [0, 1].map(|k| errors[k] + step[k] * units[k]);
        }
        errors[0].hypot(errors[1])
    }

    #[test]
    fn a_right_step_is_taken_whole_and_steps_that_would_swing_ever_wider_settle() {
        assert!(left_after(1, [1.0, 1.0]) < 1e-12);

        // Full steps would double the second error each time.
        assert!(left_after(8, [1.0, 3.0]) < 0.01);
    }
}
