//! Any time step of a setup: the first guess, a second try with free taps, and the results.

use std::sync::OnceLock;

use super::examine::{OUTLIER, Outcome};
use super::inputs::Source;
use super::problem::{Drawn, Problem};
use super::robust::Start;
use super::setup::{Data, Setup};
use super::step::{Kernel, Scratch};
use crate::error::Result;
use crate::linalg::{abs, vectorized, wrapped};
use crate::retrieve::angles::Values;

/// A setup's problem, and the same with free regulators, which is made if a step needs it.
pub(super) struct Problems<'a> {
    pub first: Problem<'a>,
    loose: OnceLock<Option<Problem<'a>>>,
}

impl<'a> Problems<'a> {
    pub fn new(data: Data<'a>, setup: &Setup) -> Result<Self> {
        Ok(Self { first: Problem::new(data, setup, false)?, loose: OnceLock::new() })
    }
}

pub(super) struct Estimator<'a, 'b> {
    problems: &'b Problems<'a>,
    kernel: Kernel<'b>,
    loose: OnceLock<Option<Kernel<'b>>>,
    /// The middle step, solved and factored, which gives every step its first guess without a factorization.
    guess: Option<Scratch<'b>>,
}

pub(super) struct Workspace<'a> {
    first: Scratch<'a>,
    loose: Option<Scratch<'a>>,
}

/// Square radians that rounding leaves even on a slack bus.
const LEAST_VARIANCE: f64 = 1e-16;

impl<'a, 'b> Estimator<'a, 'b> {
    pub fn new(problems: &'b Problems<'a>, setup: &'b Setup) -> Self {
        let kernel = Kernel::new(Source::new(&problems.first, setup));
        let mut scratch = kernel.scratch();
        let fixed = problems.first.tap_unknowns.iter().all(Option::is_none)
            && setup.taps.iter().all(|tap| tap.log.is_empty());
        let middle = problems.first.data.readings.steps() / 2;
        let solved = (fixed && middle > 0).then(|| kernel.fit(middle, &mut scratch, Start::Plain));
        let guess = solved.flatten().map(|_| {
            vectorized(
                #[inline(always)]
                || kernel.factor(&scratch.inputs, &scratch.point, &mut scratch.at),
            );
            scratch
        });
        Self { problems, kernel, loose: OnceLock::new(), guess }
    }

    pub fn workspace(&self) -> Workspace<'b> {
        Workspace { first: self.kernel.scratch(), loose: None }
    }

    fn loose(&self) -> Option<&Kernel<'b>> {
        let (problems, setup) = (self.problems, self.kernel.source.setup);
        let needed = setup.taps.iter().any(|tap| tap.is_unlogged_regulator() && !tap.free);
        let problem = needed
            .then(|| problems.loose.get_or_init(|| Problem::new(problems.first.data, setup, true).ok()))?;
        self.loose
            .get_or_init(|| problem.as_ref().map(|problem| Kernel::new(Source::new(problem, setup))))
            .as_ref()
    }

    /// Estimates step `t`, and writes a value for each row if that succeeds.
    pub fn step(
        &self,
        workspace: &mut Workspace<'b>,
        t: usize,
        values: Option<&mut [Values]>,
    ) -> Option<Outcome> {
        let usual = self.guess.as_ref().map_or(Start::Plain, Start::From);
        let mut fit = |start: Start<'b, '_>| self.kernel.fit(t, &mut workspace.first, start);
        let mut first = fit(usual);
        // Two gross errors can mask each other, and put the blame on a sound power.
        if let Some(cost) = first
            .as_ref()
            .filter(|first| first.unseconded && self.kernel.source.setup.error_prone)
            .map(|first| first.cost)
        {
            first = fit(Start::Tamed).filter(|tamed| tamed.cost < cost + OUTLIER).or_else(|| fit(usual));
        }
        let strained = first
            .as_ref()
            .is_none_or(|outcome| outcome.poor || outcome.rejected.len() > 1 || outcome.misfit > 2.0);
        let second = strained.then(|| self.loose()).flatten().and_then(|kernel| {
            let scratch = workspace.loose.get_or_insert_with(|| kernel.scratch());
            let outcome = kernel.fit(t, scratch, Start::Plain)?;
            let better = outcome.taps_moved
                && first.as_ref().is_none_or(|first| outcome.cost + OUTLIER * OUTLIER < first.cost);
            better.then_some((outcome, kernel, &*scratch))
        });
        let (outcome, kernel, scratch) =
            second.or(first.map(|outcome| (outcome, &self.kernel, &workspace.first)))?;
        values.into_iter().for_each(|values| kernel.write(scratch, &outcome, values));
        Some(outcome)
    }
}

impl<'a> Kernel<'a> {
    fn write(&self, Scratch { inputs, point, at }: &Scratch<'a>, outcome: &Outcome, values: &mut [Values]) {
        let problem = self.source.problem;
        let head = problem.idle.head_ratio(|(_, node)| point.x[node]).arg().to_degrees();
        let mut currents = Vec::with_capacity(problem.outlets.len());
        for (group, belief) in problem.groups.iter().zip(&inputs.groups) {
            currents.extend(group.outlets.clone().map(|a| {
                (problem.power(group, belief.mean, a, point) / problem.outlets[a].sense.across(&point.x))
                    .conj()
            }));
        }
        let widening = if outcome.poor { outcome.misfit } else { 1.0 };
        for (row, values) in problem.rows.iter().zip(values) {
            let u = row.port.across(&point.x);
            let (angle, sigma) = (
                u.arg().to_degrees(),
                (widening * self.angle_variance(row.port, point, at))
                    .abs()
                    .clamp(LEAST_VARIANCE, 3.3)
                    .sqrt()
                    .to_degrees(),
            );
            let own = Values {
                volts: abs(u),
                angle,
                shift: wrapped(angle - row.no_load - head),
                sigma,
                ..Values::NONE
            };
            *values = match row.drawn {
                Some(Drawn::Outlet(outlet)) => own.with_current(currents[outlet]),
                Some(Drawn::Branch(unknown, sign)) => own.with_current(point.x[unknown] * sign),
                None => own,
            };
        }
    }
}
