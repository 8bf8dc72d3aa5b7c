//! One time step, refitted without its outliers.

use super::examine::{Culprit, Outcome};
use super::inputs::{Inputs, Standing};
use super::problem::Reads;
use super::step::{Kernel, Scratch};
use crate::linalg::{abs, vectorized};

const MAX_REFITS: usize = 40;

/// How a fit begins.
#[derive(Clone, Copy)]
pub(super) enum Start<'a, 'b> {
    Plain,
    /// From another step's solution and factors.
    From(&'b Scratch<'a>),
    /// Without the readings that are far from their history or from the model.
    Tamed,
}

impl<'a> Kernel<'a> {
    /// Leaves out what could keep a step from converging: powers far from their history, voltages far from the model.
    fn drop_wild(&self, t: usize, inputs: &mut Inputs, outcome: &mut Outcome) {
        let (source, problem) = (&self.source, self.source.problem);
        for (group, belief) in problem
            .groups
            .iter()
            .zip(&mut inputs.groups)
            .filter(|(_, belief)| belief.standing == Standing::Read)
        {
            let Some(meter) = group.meter else { continue };
            let far = abs(belief.mean) > 10.0 * abs(group.rated).max(source.usual(meter));
            *belief = match problem.data.forecaster.surprise(meter, t) {
                Some(((forecast, covariance), odds)) if odds > 5.0 => {
                    source.foreseen(group, meter, forecast, covariance)
                }
                _ if far => source.open(group, source.level(t)),
                _ => continue,
            };
            outcome.rejected.push(meter);
        }
        for (gauge, value) in problem
            .gauges
            .iter()
            .zip(&mut inputs.gauges)
            .filter(|(gauge, value)| value.used && matches!(gauge.reads, Reads::Volts(_)))
        {
            if !(0.8..1.25).contains(&(value.value / problem.predict(gauge, &problem.start))) {
                value.used = false;
                outcome.rejected.push(gauge.meter);
            }
        }
    }

    /// Solves, and leaves out the worst readings until none is an outlier.
    pub(super) fn fit(&self, t: usize, scratch: &mut Scratch<'a>, start: Start<'a, '_>) -> Option<Outcome> {
        vectorized(
            #[inline(always)]
            || self.fit_inlined(t, scratch, start),
        )
    }

    #[inline(always)]
    fn fit_inlined(&self, t: usize, scratch: &mut Scratch<'a>, start: Start<'a, '_>) -> Option<Outcome> {
        let (problem, mut outcome) = (self.source.problem, Outcome::default());
        self.source.gather(t, &mut scratch.inputs)?;
        self.reset(&mut scratch.point);
        let unmoved =
            scratch.inputs.taps.iter().zip(&self.source.setup.taps).all(|(&steps, tap)| steps == tap.steps);
        if let (Start::From(guess), true) = (start, unmoved) {
            scratch.point.x.clone_from(&guess.point.x);
            if !(0.0..0.3).contains(&self.advance(&scratch.inputs, &mut scratch.point, &guess.at)) {
                self.reset(&mut scratch.point);
            }
        }
        let (most, mut tamed) =
            ((problem.gauges.len() + problem.groups.len()) / 4, matches!(start, Start::Tamed));
        if tamed {
            self.drop_wild(t, &mut scratch.inputs, &mut outcome);
        }
        let mut blamed = Vec::new();
        for refit in 0.. {
            if self.solve(&scratch.inputs, &mut scratch.point, &mut scratch.at).is_none() {
                if std::mem::replace(&mut tamed, true) {
                    return None;
                }
                self.drop_wild(t, &mut scratch.inputs, &mut outcome);
                self.reset(&mut scratch.point);
                continue;
            }
            let mut culprits = self.examine(t, scratch, &mut outcome);
            culprits.sort_by(|a, b| b.0.total_cmp(&a.0));
            let Some(worst) = culprits
                .first()
                .map(|worst| worst.0)
                .filter(|_| refit < MAX_REFITS && outcome.rejected.len() < most)
            else {
                break;
            };
            // A bad voltage barely moves the others, so several go at once. A bad power moves many, and goes alone.
            let gauges = culprits
                .iter()
                .take_while(|(score, culprit)| matches!(culprit, Culprit::Gauge(_)) && *score > 0.5 * worst)
                .count();
            for (_, culprit) in culprits.into_iter().take(gauges.clamp(1, 1 + problem.gauges.len() / 30)) {
                match culprit {
                    Culprit::Gauge(index) => {
                        scratch.inputs.gauges[index].used = false;
                        outcome.rejected.push(problem.gauges[index].meter);
                    }
                    Culprit::Group(index, instead) => {
                        let was = std::mem::replace(&mut scratch.inputs.groups[index], instead).standing;
                        outcome.unseconded |= instead.standing == Standing::Open;
                        if let Some(meter) = problem.groups[index].meter.filter(|_| was == Standing::Read) {
                            outcome.rejected.push(meter);
                            blamed.push((meter, outcome.checks[meter]));
                        }
                    }
                }
            }
        }
        // The wide prior that replaces a power would hide how far off that is.
        for (meter, check) in blamed {
            (outcome.checks[meter].power_error, outcome.checks[meter].power_z) =
                (check.power_error, check.power_z);
        }
        outcome.filled = scratch.inputs.filled;
        outcome.taps = (0..scratch.inputs.taps.len())
            .map(|index| self.tap(index, &scratch.inputs, &scratch.point))
            .collect();
        outcome.taps_moved =
            outcome.taps.iter().zip(&scratch.inputs.taps).any(|(found, given)| (found - given).abs() > 0.6);
        Some(outcome)
    }
}
