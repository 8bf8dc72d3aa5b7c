//! Gauss-Newton on one time step. The notation is that of the [parent module](super).
//!
//! ```text
//! repeat:  factor the augmented matrix K, if x has moved far from where it last was
//!          K [dx; λ] = [H'W (z - h(x)); -F(x, m)]
//!          x += dx,  s = m - S B'λ
//! ```
//!
//! One factorization serves several iterations. The right-hand side is always exact, so the result obeys
//! Kirchhoff's law; an old factorization only weighs the readings a little differently.

use super::linearize::{Linearization, constant_part};
use super::taps::Taps;
use super::{Assumptions, InjectionGroup, Observations, Problem, PseudoMeasurement, Snapshot};
use crate::base::linalg::{BlockLdl, C, ONE, ZERO, vectorized};

/// When to factor again, and when to stop. Sizes are the largest move of a voltage, per unit.
pub(super) struct Settings {
    /// A step that converges takes under ten.
    max_iterations: usize,
    /// How far the voltages may drift from where the matrix was factored. Sigmas are off by as much.
    most_drift: f64,
    /// An iteration that leaves more than this share of the move before it calls for a new factorization.
    pub slow_convergence: f64,
    /// A move under this share of the voltage noise no longer matters.
    tolerance_per_noise: f64,
    /// Below this, rounding in stiff switches keeps some feeders from settling.
    least_tolerance: f64,
    /// Moves are resolved to this however noisy the meters are, since it is 0.0006 degrees.
    most_tolerance: f64,
    /// After this many iterations, small moves that no longer halve are rounding.
    iterations_to_stall: usize,
    /// A move beyond this has left any solution behind.
    divergence: f64,
    /// A first guess from another step's factors is dropped if it moves this far, which is no longer linear.
    pub longest_warm_start: f64,
    /// A solution with the source under this is the collapsed, low-voltage one.
    least_source: f64,
}

pub(super) const SETTINGS: Settings = Settings {
    max_iterations: 40,
    most_drift: 0.01,
    slow_convergence: 0.25,
    tolerance_per_noise: 0.01,
    least_tolerance: 2e-8,
    most_tolerance: 1e-5,
    iterations_to_stall: 5,
    divergence: 3.0,
    longest_warm_start: 0.3,
    least_source: 0.3,
};

/// For each unknown: two numbers of the state's half of the system, then two of the multipliers' half.
#[derive(Clone, Default)]
pub(super) struct Stacked(pub Vec<[f64; 4]>);

impl Stacked {
    #[inline(always)]
    pub fn state(&self, unknown: usize) -> C {
        C::new(self.0[unknown][0], self.0[unknown][1])
    }

    #[inline(always)]
    pub fn multiplier(&self, unknown: usize) -> C {
        C::new(self.0[unknown][2], self.0[unknown][3])
    }

    /// Starts an unknown's row afresh, with this mismatch in its constraint.
    #[inline(always)]
    pub fn start_row(&mut self, unknown: usize, mismatch: C) {
        self.0[unknown] = [0.0, 0.0, mismatch.re, mismatch.im];
    }

    #[inline(always)]
    pub fn add_mismatch(&mut self, unknown: usize, more: C) {
        self.0[unknown][2] += more.re;
        self.0[unknown][3] += more.im;
    }

    #[inline(always)]
    pub fn add_gradient(&mut self, unknown: usize, more: C) {
        self.0[unknown][0] += more.re;
        self.0[unknown][1] += more.im;
    }
}

/// The unknowns of one time step, as far as they have come.
#[derive(Clone, Default)]
pub(crate) struct Iterate {
    pub x: Vec<C>,
    /// `s - m`: each injection's power less its even share of its group's pseudo-measurement.
    pub power_offsets: Vec<C>,
    /// `[dx; λ]` of the last iteration.
    pub(super) last_step: Stacked,
}

impl Iterate {
    /// `s` of one injection of a group.
    #[inline(always)]
    pub(super) fn power(&self, group: &InjectionGroup, pseudo: &PseudoMeasurement, injection: usize) -> C {
        self.power_offsets[injection] + pseudo.mean / group.injections.len() as f64
    }
}

/// All that changes from one time step to the next. Each thread has its own.
#[derive(Clone)]
pub(crate) struct Workspace<'a> {
    pub snapshot: Snapshot,
    pub iterate: Iterate,
    pub(super) linearization: Linearization<'a>,
}

pub(crate) struct Solver<'a> {
    pub observations: Observations<'a>,
    pub(super) taps: Taps<'a>,
    constant: BlockLdl<'a>,
    pub(super) tolerance: f64,
}

impl<'a> Solver<'a> {
    pub fn new(problem: &'a Problem<'a>, assumptions: &'a Assumptions) -> Self {
        let noise = problem.inputs.options.voltage_noise * assumptions.noise_factor;
        Self {
            observations: Observations::new(problem, assumptions),
            taps: Taps::new(problem, assumptions),
            constant: constant_part(problem),
            tolerance: (SETTINGS.tolerance_per_noise * noise)
                .clamp(SETTINGS.least_tolerance, SETTINGS.most_tolerance),
        }
    }

    #[inline(always)]
    pub fn problem(&self) -> &'a Problem<'a> {
        self.observations.problem
    }

    pub fn assumptions(&self) -> &'a Assumptions {
        self.observations.assumptions
    }

    pub fn estimates_regulators(&self) -> bool {
        let mut taps = self.assumptions().taps.iter().zip(&self.problem().tap_unknowns);
        taps.any(|(tap, unknown)| unknown.is_some() && !tap.is_bank())
    }

    pub fn workspace(&self) -> Workspace<'a> {
        let linearization = Linearization::new(self.problem(), &self.constant);
        Workspace { snapshot: Snapshot::default(), iterate: Iterate::default(), linearization }
    }

    /// The position of each assumed tap in steps, as estimated or as given.
    pub fn tap_steps(&self, solved: &Workspace<'a>) -> Vec<f64> {
        (0..solved.snapshot.taps.len())
            .map(|tap| self.taps.steps(tap, &solved.snapshot, &solved.iterate))
            .collect()
    }

    /// Starts from the feeder's own solution.
    pub fn start_cold(&self, iterate: &mut Iterate) {
        let problem = self.problem();
        iterate.x.clone_from(&problem.start);
        iterate.power_offsets.clear();
        iterate.power_offsets.resize(problem.injections.len(), ZERO);
        iterate.last_step.0.resize(problem.start.len(), [0.0; 4]);
    }

    /// Readies a solved workspace for [`Solver::start_warm`], which needs its factors and not their inverse.
    pub fn keep_factors(&self, solved: &mut Workspace<'a>) {
        vectorized(
            #[inline(always)]
            || self.factor(solved),
        );
    }

    /// Starts from another time step's solution, with one iteration on that step's factors.
    #[inline(always)]
    pub fn start_warm(&self, workspace: &mut Workspace<'a>, other: &Workspace<'a>) {
        self.start_cold(&mut workspace.iterate);
        let mut taps = workspace.snapshot.taps.iter().zip(&self.assumptions().taps);
        if taps.any(|(&steps, tap)| steps != tap.steps)
            || workspace.snapshot.switched != other.snapshot.switched
        {
            return;
        }

        workspace.iterate.x.clone_from(&other.iterate.x);
        let size = self.advance(&workspace.snapshot, &mut workspace.iterate, &other.linearization);
        if size.is_nan() || size >= SETTINGS.longest_warm_start {
            self.start_cold(&mut workspace.iterate);
        }
    }

    /// Iterates from where the workspace stands; gives whether that converged. Covariances can then be read.
    #[inline(always)]
    pub fn solve(&self, workspace: &mut Workspace<'a>) -> bool {
        let has_converged = self.converge(workspace);
        if has_converged {
            workspace.linearization.matrix.invert();
        }
        has_converged
    }

    /// What [`Solver::converge`] leaves out.
    pub fn find_covariances(&self, converged: &mut Workspace<'a>) {
        vectorized(
            #[inline(always)]
            || converged.linearization.matrix.invert(),
        );
    }

    /// As [`Solver::solve`], where no covariance is wanted.
    #[inline(always)]
    pub fn converge(&self, workspace: &mut Workspace<'a>) -> bool {
        // Stiff regulators magnify a stale tap beyond any use.
        let always_factor = self.estimates_regulators();
        let mut drift = f64::INFINITY;
        let mut last_size = f64::INFINITY;

        for iteration in 0..SETTINGS.max_iterations {
            if always_factor || drift > SETTINGS.most_drift {
                self.factor(workspace);
                drift = 0.0;
                if !always_factor {
                    last_size = f64::INFINITY;
                }
            }

            let size = self.advance(&workspace.snapshot, &mut workspace.iterate, &workspace.linearization);
            if size.is_nan() || size >= SETTINGS.divergence {
                return false;
            }

            let stalled = iteration > SETTINGS.iterations_to_stall
                && size < SETTINGS.most_tolerance
                && size > 0.5 * last_size;
            if size < self.tolerance || stalled {
                return self.is_sound(&workspace.iterate);
            }

            drift += if size > SETTINGS.slow_convergence * last_size { f64::INFINITY } else { size };
            last_size = size;
        }
        false
    }

    #[inline(always)]
    fn factor(&self, Workspace { snapshot, iterate, linearization }: &mut Workspace<'a>) {
        linearization.factor(self.problem(), &self.constant, &self.taps, snapshot, iterate);
    }

    /// One iteration; gives the largest move of a voltage, per unit.
    #[inline(always)]
    pub(super) fn advance(&self, snapshot: &Snapshot, iterate: &mut Iterate, at: &Linearization<'a>) -> f64 {
        self.set_right_side(snapshot, iterate, at);
        at.matrix.solve(&mut iterate.last_step.0);
        self.take_step(iterate, at)
    }

    /// Puts it in place of the last step.
    #[inline(always)]
    pub(super) fn set_right_side(&self, snapshot: &Snapshot, iterate: &mut Iterate, at: &Linearization<'a>) {
        let mut step = std::mem::take(&mut iterate.last_step);
        self.set_network_mismatch(&iterate.x, &mut step);
        self.set_other_constraints(snapshot, &iterate.x, &mut step);
        self.set_twin_mismatch(&snapshot.swings, &iterate.x, at, &mut step);
        self.add_tap_and_load_currents(snapshot, iterate, at, &mut step);
        self.add_weighted_residuals(snapshot, &iterate.x, at, &mut step);
        iterate.last_step = step;
    }

    /// Once that is solved for. Gives the largest move of a voltage, per unit.
    #[inline(always)]
    pub(super) fn take_step(&self, iterate: &mut Iterate, at: &Linearization<'a>) -> f64 {
        self.update_powers(iterate, at);
        for (unknown, x) in iterate.x.iter_mut().enumerate() {
            *x += iterate.last_step.state(unknown);
        }
        self.largest_move(&iterate.last_step)
    }

    /// Whether a solution is the working one, and not the collapsed one.
    pub(super) fn is_sound(&self, solved: &Iterate) -> bool {
        solved.x[self.problem().source].re > SETTINGS.least_source
    }

    /// `e I_source - Y U` at each node.
    #[inline(always)]
    fn set_network_mismatch(&self, x: &[C], step: &mut Stacked) {
        let problem = self.problem();
        let network = &problem.reduced;
        for node in 0..problem.source {
            let mut mismatch = network.from_sources[node] * x[problem.source] + network.from_currents[node];
            for (other, y) in network.y.row(node) {
                mismatch -= y * x[other];
            }
            step.start_row(node, mismatch);
        }
    }

    /// How far each unknown after the nodes is from its prior, or from the sum that defines it.
    #[inline(always)]
    fn set_other_constraints(&self, snapshot: &Snapshot, x: &[C], step: &mut Stacked) {
        let problem = self.problem();
        step.start_row(problem.source, ONE - x[problem.source]);
        if let Some(negative) = &problem.negative_sequence {
            let expected = snapshot.negative_sequence.map_or(ZERO, |own| own.mean);
            step.start_row(negative.unknown, expected - x[negative.unknown]);
        }
        for (unknown, &steps) in problem.tap_unknowns.iter().zip(&snapshot.taps) {
            if let Some(unknown) = *unknown {
                step.start_row(unknown, steps - x[unknown]);
            }
        }
        for current in &problem.branch_currents {
            let sum: C = current.weights.iter().map(|&(other, weight)| weight * x[other]).sum();
            step.start_row(current.unknown, sum - x[current.unknown]);
        }
    }

    /// The rest of `-F(x, m)`. The loads' currents are taken at `s`, and carried back to `m` along `B`.
    #[inline(always)]
    fn add_tap_and_load_currents(
        &self,
        snapshot: &Snapshot,
        iterate: &Iterate,
        at: &Linearization<'a>,
        step: &mut Stacked,
    ) {
        let (problem, x) = (self.problem(), &iterate.x);
        self.taps.each_change(snapshot, iterate, &mut |i, k, y| {
            for offset in [0].into_iter().chain(problem.first_twin) {
                step.add_mismatch(offset + i, -y * x[offset + k]);
            }
        });
        if let Some(negative) = &problem.negative_sequence {
            for &(node, current) in &negative.currents {
                step.add_mismatch(node, current * x[negative.unknown]);
            }
        }

        for (group, pseudo) in problem.groups.iter().zip(&snapshot.pseudo_measurements) {
            for index in group.injections.clone() {
                let injection = problem.injections[index];
                let drawn = (iterate.power(group, pseudo, index) / injection.sense.across(x)).conj()
                    - at.current_per_power[index] * iterate.power_offsets[index].conj();
                injection.path.ends().for_each(|(node, sign)| step.add_mismatch(node, drawn * -sign));
            }
        }
    }

    /// `H'W (z - h(x))`, with the weights that the matrix was made with.
    #[inline(always)]
    fn add_weighted_residuals(
        &self,
        snapshot: &Snapshot,
        x: &[C],
        at: &Linearization<'a>,
        step: &mut Stacked,
    ) {
        let problem = self.problem();
        let values = snapshot.measurements.iter().zip(&at.measurements);
        for (measurement, (measured, as_factored)) in problem.measurements.iter().zip(values) {
            if measured.used && as_factored.used {
                let weighted = (measured.value - measurement.predict(x)) / as_factored.variance;
                for entry in measurement.entries.clone() {
                    step.add_gradient(problem.jacobian_columns[entry], at.jacobian[entry] * weighted);
                }
            }
        }
    }

    /// `s - m = -S B'λ`
    #[inline(always)]
    fn update_powers(&self, iterate: &mut Iterate, at: &Linearization<'a>) {
        for (group, pseudo) in self.problem().groups.iter().zip(&at.pseudo_measurements) {
            for a in group.injections.clone() {
                let mut offset = ZERO;
                for b in group.injections.clone() {
                    offset += pseudo.covariance_between(group.injections.len(), a == b)
                        * self.cost_gradient(b, iterate, at);
                }
                iterate.power_offsets[a] = -offset;
            }
        }
    }

    /// `B'λ`: how fast half the cost rises with the pseudo-measurement of one injection.
    #[inline(always)]
    pub(super) fn cost_gradient(&self, injection: usize, iterate: &Iterate, at: &Linearization<'a>) -> C {
        let path = self.problem().injections[injection].path;
        let multiplier: C = path.ends().map(|(node, sign)| iterate.last_step.multiplier(node) * sign).sum();
        at.current_per_power[injection] * multiplier.conj()
    }

    #[inline(always)]
    fn largest_move(&self, step: &Stacked) -> f64 {
        let mut largest = 0.0;
        for (node, inverse_square_base) in self.problem().inverse_square_bases.iter().enumerate() {
            let square = step.state(node).norm_sqr() * inverse_square_base;
            // A NaN must win, which `max` would not let it.
            if square > largest || square.is_nan() {
                largest = square;
            }
        }
        largest.sqrt()
    }
}
