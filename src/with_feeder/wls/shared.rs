//! Many time steps on the factors of a few. The notation is that of the [parent module](super).
//!
//! With steady weights, the augmented matrix differs little among steps of like load and the same taps. Such steps make
//! a *class*. It is factored once, and its steps are iterated [`LANES`] at a time in vector instructions.

use std::cmp::Ordering;
use std::sync::OnceLock;

use rayon::prelude::*;

use super::iteration::Iterate;
use super::snapshots::Snapshots;
use super::solver::SETTINGS;
use super::{Precision, Snapshot, Solved, Solver, Workspace};
use crate::base::linalg::{LANES, Lanes, vectorized};
use crate::readings::faults::spans::spread_over;

/// The most steps in a class. Its factors then cost about a fifth of what its steps do.
const CLASS_SIZE: usize = 12 * LANES;

/// So many powers give the level of load by which steps are put into classes.
const POWERS_FOR_LEVEL: usize = 64;

/// The factors of the usual step of a class.
struct Class<'a, 'b> {
    solver: &'b Solver<'a>,
    precision: Precision,
    factored: Workspace<'a>,
    inverted: OnceLock<Workspace<'a>>,
    /// The same for plain power flows, which heed no measurement.
    unmeasured: OnceLock<Workspace<'a>>,
}

/// Up to [`LANES`] steps of a class, solved with all of their readings.
pub(crate) struct Batch<'a, 'b> {
    class: &'b Class<'a, 'b>,
    /// The last stands in any further lanes too.
    pub steps: [usize; LANES],
    snapshots: Snapshots,
    iterate: Iterate<Lanes>,
}

impl<'a> Solver<'a> {
    /// Solves some ascending steps, and keeps what each gives. `together` gets them in batches, and gives a value for the
    /// batch and one for each lane. A step for which it gives none, or that shared factors do not serve, goes to `alone` with
    /// room to solve it in. The `typical` step has its factors.
    pub fn each_step<B: Send, R: Send>(
        &self,
        steps: &[usize],
        typical: &Workspace<'a>,
        precision: Precision,
        together: impl Fn(&Batch<'a, '_>) -> (B, Vec<Option<R>>) + Sync,
        alone: impl Fn(usize, &mut Workspace<'a>) -> Option<R> + Sync,
    ) -> (Vec<B>, Vec<R>) {
        let of_class = |steps: Vec<usize>| match Class::new(self, &steps, typical, precision) {
            Some(class) => class.each_step(steps, &together),
            None => (Vec::new(), steps.into_iter().map(|t| (t, None)).collect()),
        };
        let (of_batches, taken): (Vec<_>, Vec<_>) = self.classes(steps).into_par_iter().map(of_class).unzip();
        let mut taken = Vec::from_iter(taken.into_iter().flatten());
        taken.sort_by_key(|&(t, _)| t);

        let left = Vec::from_iter(taken.iter_mut().filter(|(_, taken)| taken.is_none()));
        left.into_par_iter()
            .with_min_len(LANES)
            .for_each_init(|| self.workspace(), |workspace, (t, taken)| *taken = alone(*t, workspace));
        (
            of_batches.into_iter().flatten().collect(),
            taken.into_iter().filter_map(|(_, taken)| taken).collect(),
        )
    }

    /// Each in the order of its steps' load.
    fn classes(&self, steps: &[usize]) -> Vec<Vec<usize>> {
        let (observations, unknowns) = (&self.observations, &self.problem().tap_unknowns);
        let meters = Vec::from_iter(self.problem().groups.iter().filter_map(|group| group.meter));
        let meters = spread_over(&meters, POWERS_FOR_LEVEL);

        let network_and_level = |&t: &usize| {
            let mut positions = observations.positions(t);
            let is_held =
                unknowns.iter().zip(&positions.logged).map(|(own, &logged)| own.is_none() || logged);
            positions.taps.iter_mut().zip(is_held).for_each(|(tap, is_held)| *tap *= f64::from(is_held));
            let watts = meters.iter().map(|&meter| observations.power(meter, t).re);
            (positions, watts.filter(|watts| !watts.is_nan()).sum::<f64>(), t)
        };
        let mut sorted = Vec::from_iter(steps.iter().map(network_and_level));
        sorted.sort_by(|a, b| a.0.partial_cmp(&b.0).unwrap_or(Ordering::Equal).then(a.1.total_cmp(&b.1)));

        let mut classes = Vec::new();
        for alike in sorted.chunk_by(|a, b| a.0 == b.0) {
            let size = alike.len().div_ceil(alike.len().div_ceil(CLASS_SIZE)).next_multiple_of(LANES);
            classes.extend(alike.chunks(size).map(|class| class.iter().map(|own| own.2).collect()));
        }
        classes
    }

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

impl<'a, 'b> Class<'a, 'b> {
    /// At the middle one of some steps, as if none of its readings were missing. None if that would not pay or serve.
    fn new(
        solver: &'b Solver<'a>,
        steps: &[usize],
        typical: &Workspace<'a>,
        precision: Precision,
    ) -> Option<Self> {
        let middle = steps[steps.len() / 2];
        if steps.len() < LANES / 2 || !solver.assumptions().is_whole(middle) {
            return None;
        }

        let mut factored = solver.workspace();
        let mut from_middle = steps[steps.len() / 2..].iter().take(LANES / 2);
        from_middle.find(|&&t| {
            solver.approach_from(t, typical, &mut factored) || solver.converge_near(t, typical, &mut factored)
        })?;

        factored.snapshot = solver.complete_snapshot(&factored);
        solver.keep_factors(&mut factored);
        Some(Self { solver, precision, factored, inverted: OnceLock::new(), unmeasured: OnceLock::new() })
    }

    fn each_step<B: Send, R: Send>(
        &self,
        mut steps: Vec<usize>,
        together: &(impl Fn(&Batch<'a, '_>) -> (B, Vec<Option<R>>) + Sync),
    ) -> (Vec<B>, Vec<(usize, Option<R>)>) {
        // Readings that are near in time are near in memory.
        steps.sort_unstable();

        let room = || Batch {
            class: self,
            steps: [0; LANES],
            snapshots: Snapshots::default(),
            iterate: Iterate::default(),
        };
        let taken =
            steps.par_chunks(LANES).with_min_len(CLASS_SIZE / LANES / 2).map_init(room, |batch, steps| {
                let is_solved = batch.solve(steps);
                let (of_batch, of_lanes) = together(batch);
                let each = steps.iter().zip(of_lanes).zip(is_solved);
                (
                    of_batch,
                    Vec::from_iter(each.map(|((&t, taken), is_solved)| (t, taken.filter(|_| is_solved)))),
                )
            });
        let (of_batches, taken): (Vec<B>, Vec<_>) = taken.unzip();
        (of_batches, taken.into_iter().flatten().collect())
    }

    fn inverted(&self) -> &Workspace<'a> {
        self.inverted.get_or_init(|| {
            let mut inverted = self.factored.clone();
            self.solver.find_covariances(&mut inverted);
            inverted
        })
    }

    /// Iterates on some factors until each lane that `is_open` has settled or is given up. Gives which have settled.
    fn iterate(
        &self,
        factored: &Workspace<'a>,
        snapshots: &mut Snapshots,
        iterate: &mut Iterate<Lanes>,
        mut is_open: [bool; LANES],
        between: impl Fn(&mut Snapshots, &Iterate<Lanes>),
    ) -> [bool; LANES] {
        let (mut has_settled, mut last_sizes) = ([false; LANES], [f64::NAN; LANES]);
        for iteration in 0.. {
            let sizes = advance(self.solver, snapshots, iterate, factored);
            for lane in 0..LANES {
                if is_open[lane] {
                    let outcome = self.precision.outcome(
                        iteration,
                        [last_sizes[lane], sizes[lane]],
                        self.solver.tolerance,
                    );
                    let is_sound = iterate.x[self.solver.problem().source].re[lane] > SETTINGS.least_source;
                    (has_settled[lane], is_open[lane]) =
                        (outcome == Some(true) && is_sound, outcome.is_none());
                }
            }
            if !is_open.contains(&true) {
                break;
            }
            last_sizes = sizes;
            between(snapshots, iterate);
        }
        has_settled
    }
}

/// One iteration; gives the largest move of a voltage at each step, per unit.
fn advance<'a>(
    solver: &Solver<'a>,
    snapshots: &Snapshots,
    iterate: &mut Iterate<Lanes>,
    factored: &Workspace<'a>,
) -> [f64; LANES] {
    vectorized(
        #[inline(always)]
        || {
            let at = &factored.linearization;
            solver.set_right_side(snapshots, iterate, at);
            at.matrix.solve_together(&mut iterate.last_step.0);
            solver.take_step(iterate, at).re.map(f64::sqrt)
        },
    )
}

impl<'a> Batch<'a, '_> {
    /// Gives whether each step has its solution.
    fn solve(&mut self, steps: &[usize]) -> [bool; LANES] {
        let (class, solver) = (self.class, self.class.solver);
        steps.iter().for_each(|_| solver.problem().inputs.options.progress.beat());
        self.steps = std::array::from_fn(|lane| steps[lane.min(steps.len() - 1)]);

        let is_served = vectorized(
            #[inline(always)]
            || {
                self.iterate.start_from(&class.factored.iterate.x, solver.problem().injections.len());
                self.snapshots.gather(&solver.observations, self.steps, &class.factored.snapshot)
            },
        );
        let move_gaps = |snapshots: &mut Snapshots, iterate: &Iterate<Lanes>| {
            if snapshots.has_gaps() {
                snapshots.move_gaps(solver, iterate, class.inverted());
            }
        };
        let is_solved =
            class.iterate(&class.factored, &mut self.snapshots, &mut self.iterate, is_served, move_gaps);
        self.snapshots.close_gaps(solver, &mut self.iterate);
        is_solved
    }

    #[inline(always)]
    pub fn solved(&self) -> Solved<'a, '_, Snapshots> {
        let Class { solver, factored, .. } = self.class;
        Solved { solver, given: &self.snapshots, iterate: &self.iterate, at: &factored.linearization }
    }

    /// The usual step of its class, whose weights and covariances stand for those of all.
    pub fn usual(&self) -> &Workspace<'a> {
        self.class.inverted()
    }

    /// Whether every power is that of one injection and is read, at each of its steps.
    pub fn has_all_powers(&self) -> bool {
        !self.snapshots.has_gaps() && self.class.factored.snapshot.has_all_powers(self.class.solver.problem())
    }

    /// The plain power flows of its steps at the taps that were found, and whether each has a solution.
    pub fn power_flows(&self) -> (Self, [bool; LANES]) {
        let class = self.class;
        let unmeasured = class.unmeasured.get_or_init(|| {
            let snapshot = class.factored.snapshot.without_measurements();
            let mut factored = Workspace { snapshot, ..class.factored.clone() };
            class.solver.keep_factors(&mut factored);
            factored
        });

        let (mut snapshots, mut iterate) = (self.snapshots.clone(), self.iterate.clone());
        for (lane, positions) in snapshots.positions.iter_mut().enumerate() {
            positions.taps = self.solved().tap_steps(lane);
        }
        let is_solved = class.iterate(unmeasured, &mut snapshots, &mut iterate, [true; LANES], |_, _| ());
        (Self { class, steps: self.steps, snapshots, iterate }, is_solved)
    }
}
