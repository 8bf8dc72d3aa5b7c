//! Asks a question of every time step, and gives its figures their whole sigmas.

use rayon::prelude::*;

use super::Figure;
use super::moment::{Grid, Moment, Unexplained};
use crate::api::{Solution, record_lost_steps};
use crate::base::error::Result;
use crate::base::linalg::rms;
use crate::estimation::{Coverage, PortEstimate, RetrieveOptions};
use crate::exports::{Audit, Readings};
use crate::grid::flow::State;
use crate::readings::Forecaster;
use crate::readings::faults::ModelFinding;
use crate::readings::faults::spans::spread_over;
use crate::with_feeder::bad_data::weights::{Weighed, weigh};
use crate::with_feeder::bad_data::{GrossErrors, Problems, RobustEstimator, StepReport};
use crate::with_feeder::calibration::{Effort, Review};
use crate::with_feeder::totals::Totals;
use crate::with_feeder::wls::{Inputs, Lots, Problem, Solver, Workspace};

/// The steps at which each other feeder is tried.
const TRIED_STEPS: usize = 12;

/// The figures that are held at one time, which take 64 MB, and the most steps.
const FIGURES_AT_ONCE: usize = 4_000_000;
const STEPS_AT_ONCE: usize = 256;

/// What one time step comes to. The figures are as many at each step, and `beside` them stands what has no sigma.
pub(super) struct Step<T> {
    pub figures: Vec<Figure>,
    pub beside: T,
}

/// How a figure differs on the other feeders, and how large it is: root mean squares over some steps.
#[derive(Clone, Copy, Default)]
pub(super) struct ModelError {
    error: f64,
    usual: f64,
}

impl ModelError {
    /// Part of the error grows with the figure, as that of a gain does, and part does not.
    pub fn widen(self, figure: Figure) -> Figure {
        let size = if self.usual > 0.0 { figure.value / self.usual } else { 1.0 };
        figure.widened(self.error * (0.5 + 0.5 * size * size).sqrt())
    }

    pub fn share(self) -> f64 {
        if self.usual > 0.0 { self.error / self.usual } else { 0.0 }
    }
}

pub(super) struct Replay<'a> {
    pub inputs: Inputs<'a>,
    pub grid: Grid,
    pub audit: Audit,
    review: &'a Review,
    estimator: RobustEstimator<'a, 'a>,
    lots: Lots,
    names: Vec<String>,
}

impl Solution {
    /// Reviews the readings as a retrieval does, and hands the corrected feeder to `work`. `kept` gives the nodes of
    /// that feeder at which currents are to be tried.
    pub(super) fn replay<R>(
        &self,
        readings: &Readings,
        options: &RetrieveOptions,
        kept: impl FnOnce(&State) -> Result<Vec<usize>>,
        work: impl FnOnce(Replay<'_>) -> Result<R>,
    ) -> Result<R> {
        let options = &RetrieveOptions { coverage: Coverage::Ports, nodes: Vec::new(), ..options.clone() };
        let (review, mut audit) = self.review(readings, options, Effort::WhereNeeded)?;
        let (records, readings) = (review.records(self.records()), &review.readings);
        let inputs =
            Inputs { state: records.state, readings, forecaster: &Forecaster::new(readings), options };

        let mut assumptions = review.assumptions(records, inputs, &mut audit)?;
        assumptions.kept_nodes.extend(kept(records.state)?);
        let Weighed { assumptions, problems, errors } = weigh(inputs, assumptions)?;
        let estimator = RobustEstimator::new(&problems, &assumptions, errors);

        let (grid, lots) = (Grid::new(estimator.solver()), Lots::new(estimator.solver()));
        work(Replay {
            inputs,
            grid,
            audit,
            review: &review,
            estimator,
            lots,
            names: problems.as_assumed.output_names(),
        })
    }
}

/// The values of a question's figures at some steps; none for a step that has no solution.
fn values_at(
    estimator: &RobustEstimator<'_, '_>,
    steps: &[usize],
    question: &(impl Fn(&Moment<'_>) -> Vec<Figure> + Sync),
) -> Vec<Option<Vec<f64>>> {
    let (grid, mut workspaces) = (Grid::new(estimator.solver()), estimator.workspaces());
    let at_step = |&t: &usize| {
        let (_, solver, solved) = estimator.solve(t, &mut workspaces)?;
        Some(question(&Moment::new(&grid, solver, solved)).iter().map(|figure| figure.value).collect())
    };
    steps.iter().map(at_step).collect()
}

impl<'a> Replay<'a> {
    pub fn problem(&self) -> &'a Problem<'a> {
        self.estimator.solver().problem()
    }

    /// Whether nothing is cut off the feeder at a time step.
    pub fn is_whole(&self, t: usize) -> bool {
        self.estimator.solver().assumptions().is_whole(t)
    }

    pub fn findings(&self) -> Vec<ModelFinding> {
        self.review.findings.clone()
    }

    /// That of each figure of a question, from a sample of these steps. Empty if the feeder is taken as right.
    pub fn model_errors(
        &self,
        steps: &[usize],
        question: impl Fn(&Moment<'_>) -> Vec<Figure> + Sync,
    ) -> Vec<ModelError> {
        let variants = self.review.doubt().map_or(&[][..], |doubt| &doubt.variants);
        let steps = &spread_over(steps, if variants.is_empty() { 0 } else { TRIED_STEPS });
        let own = values_at(&self.estimator, steps, &question);
        let count = own.iter().flatten().next().map_or(0, Vec::len);

        let squares = variants.par_iter().filter_map(|variant| {
            let (state, assumptions) = variant.apply(self.inputs, self.estimator.solver().assumptions());
            let problems = Problems::new(Inputs { state: &state, ..self.inputs }, &assumptions).ok()?;
            let other = values_at(
                &RobustEstimator::new(&problems, &assumptions, GrossErrors::RARE),
                steps,
                &question,
            );

            let pairs = || own.iter().zip(&other).filter_map(|(own, other)| own.as_ref().zip(other.as_ref()));
            Some(Vec::from_iter((0..count).map(|k| rms(pairs().map(|(own, other)| other[k] - own[k])))))
        });
        let of_variants: Vec<Vec<f64>> = squares.collect();

        let of_figure = |k: usize| ModelError {
            error: rms(of_variants.iter().map(|errors| errors[k])).max(0.0),
            usual: rms(own.iter().flatten().map(|values| values[k])),
        };
        (0..count).map(of_figure).collect()
    }

    /// What a retrieval adds to its sigmas for causes that no other feeder stands for.
    fn unexplained(
        &self,
        t: usize,
        solver: &Solver<'_>,
        estimates: impl FnOnce(&mut [PortEstimate]),
    ) -> Unexplained {
        let misfits = self.review.calibrated.iter().flat_map(|own| &own.misfits);
        let stated = self.review.doubt().filter(|doubt| doubt.is_stated);
        if stated.is_none() && misfits.clone().all(|misfit| misfit.is_empty()) {
            return Unexplained::default();
        }

        let mut angles = vec![PortEstimate::NONE; solver.problem().output_count()];
        estimates(&mut angles);
        angles.iter_mut().for_each(|own| own.sigma = 0.0);
        stated.iter().for_each(|doubt| doubt.widen(&self.names, &mut angles));
        misfits.for_each(|misfit| misfit.widen(&self.names, t, &mut angles));

        let (degrees, shift) =
            (rms(angles.iter().map(|own| own.sigma)), rms(angles.iter().map(|own| own.shift)));
        Unexplained { radians: degrees.to_radians().max(0.0), share: (degrees / shift).min(1.0) }
    }

    fn with_errors<'b>(
        &'b self,
        t: usize,
        report: &StepReport,
        solver: &'b Solver<'b>,
        solved: &'b Workspace<'b>,
    ) -> Moment<'b> {
        let errors = solver.errors(solved, &self.lots, report.variance_factor());
        let unexplained =
            self.unexplained(t, solver, |estimates| solver.write_estimates(solved, 1.0, estimates));
        Moment::new(&self.grid, solver, solved).with_errors(errors, unexplained)
    }

    /// Asks a question of one step. None if that has no solution.
    pub fn at_step<R>(&self, t: usize, question: impl FnOnce(&Moment<'_>) -> R) -> Option<R> {
        let mut workspaces = self.estimator.workspaces();
        let (report, solver, solved) = self.estimator.solve(t, &mut workspaces)?;
        Some(question(&self.with_errors(t, &report, solver, solved)))
    }

    /// Hands what each step with a solution comes to on to `take`, in order and some at a time, and completes the
    /// audit. `size` is about the number of figures in a step.
    pub fn each_step<T: Send>(
        &mut self,
        size: usize,
        has_sigmas: bool,
        question: impl Fn(&Moment<'_>) -> T + Sync,
        mut take: impl FnMut(&Self, &[(usize, T)]) -> Result<()>,
    ) -> Result<()> {
        let (all, mut solved) = (Vec::from_iter(0..self.inputs.readings.steps()), Vec::new());
        let mut totals = Totals::new(self.inputs.meters().len());

        for steps in all.chunks((FIGURES_AT_ONCE / size.max(1)).clamp(1, STEPS_AT_ONCE)) {
            let answered = steps.par_iter().with_min_len(4).map_init(
                || self.estimator.workspaces(),
                |workspaces, &t| {
                    let (report, solver, solved) = self.estimator.solve(t, workspaces)?;
                    let answer = match has_sigmas {
                        true => question(&self.with_errors(t, &report, solver, solved)),
                        false => question(&Moment::new(&self.grid, solver, solved)),
                    };
                    Some((report, (t, answer)))
                },
            );

            let mut answers = Vec::new();
            for step in answered.collect::<Vec<_>>() {
                let (report, answer) = step.unzip();
                totals.add(report);
                answers.extend(answer);
            }
            solved.extend(answers.iter().map(|(t, _)| *t));
            take(self, &answers)?;
        }

        let assumptions = self.estimator.solver().assumptions();
        let mut taps = totals.moved_taps(assumptions);
        totals.record(self.inputs, assumptions, &taps, &mut self.audit);
        record_lost_steps(self.inputs.readings, &solved, &mut taps, &mut self.audit)
    }

    /// The same for a question whose figures get their whole sigmas.
    pub fn figures_at_each_step<T: Send>(
        &mut self,
        size: usize,
        question: impl Fn(&Moment<'_>) -> Step<T> + Sync,
        take: impl FnMut(&Self, &[(usize, Step<T>)]) -> Result<()>,
    ) -> Result<()> {
        let all = Vec::from_iter(0..self.inputs.readings.steps());
        let errors = self.model_errors(&all, |moment| question(moment).figures);
        let widened = |moment: &Moment<'_>| {
            let mut step = question(moment);
            step.figures.iter_mut().zip(&errors).for_each(|(figure, error)| *figure = error.widen(*figure));
            step
        };
        self.each_step(size, true, widened, take)
    }
}
