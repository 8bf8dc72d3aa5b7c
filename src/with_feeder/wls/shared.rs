//! Many time steps on the factors of one. The notation is that of the [parent module](super).
//!
//! With steady weights the augmented matrix differs little from step to step. Each step still has its own exact
//! right-hand side, so its result obeys Kirchhoff's law; the shared factors only weigh its readings a little
//! differently. They are passed through once for [`LANES`] steps, and no step pays for factors of its own.

use std::sync::OnceLock;

use rayon::prelude::*;

use super::solver::{Iterate, SETTINGS};
use super::{Snapshot, Solver, Workspace};
use crate::base::linalg::{LANES, SideBySide, vectorized};

/// What one thread takes at the least, so that making its room pays.
const BATCHES_PER_THREAD: usize = 2;

/// The factors of a usual step.
pub(crate) struct SharedFactors<'a, 'b> {
    solver: &'b Solver<'a>,
    factored: Workspace<'a>,
    inverted: OnceLock<Workspace<'a>>,
}

/// One thread's room for [`LANES`] steps.
struct Batch<'a> {
    steps: [(Snapshot, Iterate); LANES],
    lanes: SideBySide,
    /// With the shared covariances, and each solved step in turn.
    shown: Workspace<'a>,
}

impl<'a> Batch<'a> {
    /// One step as a workspace of its own would hold it. Each can be asked for once.
    fn solved(&mut self, lane: usize) -> &Workspace<'a> {
        let (snapshot, iterate) = &mut self.steps[lane];
        std::mem::swap(snapshot, &mut self.shown.snapshot);
        std::mem::swap(iterate, &mut self.shown.iterate);
        &self.shown
    }
}

impl<'a, 'b> SharedFactors<'a, 'b> {
    /// At a `solved` step, as if none of its readings were missing.
    pub fn new(solver: &'b Solver<'a>, solved: &Workspace<'a>) -> Self {
        Self::with(solver, solved, solver.complete_snapshot(solved))
    }

    /// The same for plain power flows, which heed no measurement.
    pub fn for_power_flows(solver: &'b Solver<'a>, solved: &Workspace<'a>) -> Self {
        Self::with(solver, solved, solved.snapshot.without_measurements())
    }

    fn with(solver: &'b Solver<'a>, solved: &Workspace<'a>, snapshot: Snapshot) -> Self {
        let mut factored = Workspace { snapshot, ..solved.clone() };
        solver.keep_factors(&mut factored);
        Self { solver, factored, inverted: OnceLock::new() }
    }

    /// Solves some steps with all of their readings, and keeps what `take` gives for each. That gets the step, its solution
    /// with the shared covariances if those factors serve it, and a workspace to solve it in otherwise.
    pub fn each_step<R: Send>(
        &self,
        steps: &[usize],
        take: impl Fn(usize, Option<&Workspace<'a>>, &mut Workspace<'a>) -> Option<R> + Sync,
    ) -> Vec<R> {
        let room = || {
            let shown = self.inverted.get_or_init(|| {
                let mut inverted = self.factored.clone();
                self.solver.find_covariances(&mut inverted);
                inverted
            });
            let batch =
                Batch { steps: Default::default(), lanes: SideBySide::default(), shown: shown.clone() };
            (batch, self.solver.workspace())
        };
        let taken =
            steps.par_chunks(LANES).with_min_len(BATCHES_PER_THREAD).map_init(room, |(batch, own), steps| {
                let is_solved = self.solve(steps, batch);
                let each = steps.iter().enumerate();
                Vec::from_iter(
                    each.filter_map(|(lane, &t)| take(t, is_solved[lane].then(|| batch.solved(lane)), own)),
                )
            });
        taken.flatten_iter().collect()
    }

    fn has_network_of(&self, step: &Snapshot) -> bool {
        let (usual, unknowns) = (&self.factored.snapshot, &self.solver.problem().tap_unknowns);
        let is_alike = |tap: usize| unknowns[tap].is_some() || step.taps[tap] == usual.taps[tap];
        step.switched == usual.switched && step.logged == usual.logged && (0..unknowns.len()).all(is_alike)
    }

    /// Whether a step has the same network and the same weights on its powers. A missing voltage only slows it.
    fn serve(&self, step: &Snapshot) -> bool {
        let usual = &self.factored.snapshot;
        self.has_network_of(step)
            && step.pseudo_measurements.iter().zip(&usual.pseudo_measurements).all(|(a, b)| a.weighs_as(b))
            && step.swings.iter().zip(&usual.swings).all(|(a, b)| a.variance == b.variance)
    }

    /// Solves up to [`LANES`] steps with all of their readings. Gives whether each has its solution in the batch; any
    /// other needs factors of its own.
    fn solve(&self, steps: &[usize], batch: &mut Batch<'a>) -> [bool; LANES] {
        let mut is_open = [false; LANES];
        for ((&t, (snapshot, iterate)), is_open) in steps.iter().zip(&mut batch.steps).zip(&mut is_open) {
            self.solver.problem().inputs.options.progress.beat();
            *is_open = self.solver.observations.gather(t, snapshot) && self.serve(snapshot);
            self.solver.start_cold(iterate);
            iterate.x.clone_from(&self.factored.iterate.x);
        }
        vectorized(
            #[inline(always)]
            || self.iterate(is_open, batch),
        )
    }

    /// Solves a snapshot that has no measurements, from a state near its solution. If the shared factors do not serve, it
    /// gets its own.
    pub fn power_flow(&self, snapshot: &Snapshot, start: &Iterate) -> Option<Iterate> {
        let (solver, at) = (self.solver, &self.factored.linearization);
        vectorized(
            #[inline(always)]
            || {
                let (mut iterate, mut last) = (start.clone(), f64::NAN);
                let mut outcome = (!self.has_network_of(snapshot)).then_some(false);
                while outcome.is_none() {
                    let size = solver.advance(snapshot, &mut iterate, at);
                    outcome = self.outcome(size, std::mem::replace(&mut last, size));
                }
                if outcome == Some(true) {
                    return Some(iterate);
                }

                let mut own =
                    Workspace { snapshot: snapshot.clone(), iterate: start.clone(), ..solver.workspace() };
                solver.converge(&mut own).then_some(own.iterate)
            },
        )
    }

    /// Whether a step has settled or is given up, from its last two moves; none if it goes on. Each move must be under a
    /// quarter of the one before, so this comes soon.
    fn outcome(&self, size: f64, last: f64) -> Option<bool> {
        let longest =
            if last.is_nan() { SETTINGS.longest_warm_start } else { SETTINGS.slow_convergence * last };
        let is_converging = size < longest;

        // Moves shrink by a steady share, so that of the last two gives the size of the next.
        let tolerance = self.solver.tolerance;
        let has_settled = size < tolerance || (is_converging && size * size / last < tolerance);
        (has_settled || !is_converging).then_some(has_settled)
    }

    #[inline(always)]
    fn iterate(&self, mut is_open: [bool; LANES], batch: &mut Batch<'a>) -> [bool; LANES] {
        let (solver, at) = (self.solver, &self.factored.linearization);
        let (mut is_solved, mut last_sizes) = ([false; LANES], [f64::NAN; LANES]);

        while is_open.contains(&true) {
            let mut sides = Vec::with_capacity(LANES);
            for ((snapshot, iterate), _) in batch.steps.iter_mut().zip(is_open).filter(|own| own.1) {
                solver.set_right_side(snapshot, iterate, at);
                sides.push(&mut iterate.last_step.0[..]);
            }
            at.matrix.solve_together(&mut sides, &mut batch.lanes);

            for (lane, (_, iterate)) in batch.steps.iter_mut().enumerate() {
                if !is_open[lane] {
                    continue;
                }
                let size = solver.take_step(iterate, at);
                let outcome = self.outcome(size, std::mem::replace(&mut last_sizes[lane], size));
                is_solved[lane] = outcome == Some(true) && solver.is_sound(iterate);
                is_open[lane] = outcome.is_none();
            }
        }
        is_solved
    }
}

impl<'a> Solver<'a> {
    /// That of a solved step, with the fitted value for each reading and with every metered power as if it were read.
    pub fn complete_snapshot(&self, solved: &Workspace<'a>) -> Snapshot {
        let (observations, problem) = (&self.observations, self.problem());
        let mut complete = solved.snapshot.clone();

        for (measured, measurement) in complete.measurements.iter_mut().zip(&problem.measurements) {
            measured.value = measurement.predict(&solved.iterate.x);
            measured.variance = observations.variance_at(measurement, measured.value);
            measured.used = measured.variance > 0.0;
        }

        for (group, pseudo) in problem.groups.iter().zip(&mut complete.pseudo_measurements) {
            if let Some(meter) = group.meter.filter(|&meter| !problem.inputs.meters()[meter].kvar.is_empty())
            {
                *pseudo = observations.as_read(group, meter, pseudo.mean);
            }
        }

        if let Some(sampling) = self.assumptions().sampling {
            let groups = problem.groups.iter().zip(&complete.pseudo_measurements);
            for ((group, pseudo), swing) in groups.zip(&mut complete.swings) {
                swing.variance = sampling.variance(observations.swing_scales(group, pseudo));
            }
        }
        complete
    }
}
