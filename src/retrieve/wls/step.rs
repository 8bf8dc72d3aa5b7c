//! Gauss-Newton on one time step, and the covariances at its solution.
//!
//! A factorization serves several iterations. Residuals are always exact, so the result obeys Kirchhoff's
//! law; an old factorization only weighs the readings a little differently.

use smallvec::SmallVec;

use super::inputs::{Inputs, Source};
use super::problem::{Gauge, Group, Problem, Reads};
use crate::circuit::{Port, Position};
use crate::linalg::{BlockLdl, C, J, ONE, Real2, Square, ZERO, abs};

const MAX_ITERATIONS: usize = 40;

/// How far voltages may move from where the system was factored, per unit.
const DRIFT: f64 = 0.01;

/// The spread of the source's two sequences per unit, and of a free tap in steps, before any reading.
const SOURCE_SPREAD: f64 = 0.05;
const UNBALANCE_SPREAD: f64 = 0.02;
const TAP_SPREAD: f64 = 16.0;

/// The system at one state, factored.
#[derive(Clone)]
pub(super) struct Linearization<'a> {
    ldl: BlockLdl<'a>,
    /// `1 / conj(U)` of each outlet: its current is this times `conj(s)`.
    gains: Vec<C>,
    gradients: Vec<C>,
    /// The uncertainties that it was made with.
    inputs: Inputs,
}

/// The unknowns of one step.
#[derive(Clone, Default)]
pub(super) struct Point {
    pub x: Vec<C>,
    /// Each outlet's power less its share of the group's mean.
    pub offsets: Vec<C>,
    /// The last right-hand side, solved: for each unknown its change, then its multiplier.
    solved: Vec<[f64; 4]>,
}

/// All that changes from one step to the next.
pub(super) struct Scratch<'a> {
    pub inputs: Inputs,
    pub point: Point,
    pub at: Linearization<'a>,
}

/// The arithmetic of one problem.
pub(super) struct Kernel<'a> {
    pub source: Source<'a>,
    /// The part of the system that never changes.
    constant: BlockLdl<'a>,
    /// The primitive admittance of each tapped branch in the feeder's solution.
    tapped: Vec<(usize, Square)>,
}

impl Problem<'_> {
    #[inline(always)]
    pub(super) fn predict(&self, gauge: &Gauge, x: &[C]) -> f64 {
        match &gauge.reads {
            Reads::Volts(ports) => {
                ports.iter().map(|port| abs(port.across(x))).sum::<f64>() / ports.len() as f64
            }
            Reads::Flow { pairs, along } => {
                pairs.iter().map(|&(node, current)| (x[node] * (x[current] * along).conj()).re).sum()
            }
        }
    }

    #[inline(always)]
    pub(super) fn power(&self, group: &Group, mean: C, outlet: usize, point: &Point) -> C {
        point.offsets[outlet] + mean / group.outlets.len() as f64
    }
}

impl<'a> Kernel<'a> {
    pub fn new(source: Source<'a>) -> Self {
        let (problem, mut constant) = (source.problem, BlockLdl::new(&source.problem.plan));
        problem.reduced.y.entries().for_each(|(i, k, y)| constant.add_constraint(i, k, Real2::times(y)));
        for (node, &current) in
            problem.reduced.from_sources.iter().enumerate().filter(|(_, current)| **current != ZERO)
        {
            constant.add_constraint(node, problem.source, Real2::times(-current));
        }
        (problem.source..problem.start.len())
            .for_each(|extra| constant.add_constraint(extra, extra, Real2::IDENTITY));
        let spreads = problem
            .tap_unknowns
            .iter()
            .flatten()
            .map(|&tap| (tap, TAP_SPREAD))
            .chain([(problem.source, SOURCE_SPREAD)]);
        spreads.for_each(|(extra, spread)| {
            constant.add_symmetric(1, extra, extra, Real2::outer(ONE, ONE) * -(spread * spread))
        });
        if let Some((unknown, into)) = &problem.negative {
            into.iter()
                .for_each(|&(node, current)| constant.add_constraint(node, *unknown, Real2::times(-current)));
            constant.add_symmetric(1, *unknown, *unknown, Real2::IDENTITY * -UNBALANCE_SPREAD.powi(2));
        }
        for current in &problem.currents {
            current.weights.iter().for_each(|&(other, weight)| {
                constant.add_constraint(current.unknown, other, Real2::times(-weight))
            });
        }
        let mut branches: Vec<usize> = source.setup.taps.iter().map(|tap| tap.branch).collect();
        branches.sort_unstable();
        branches.dedup();
        Self {
            tapped: branches
                .into_iter()
                .map(|index| (index, problem.data.state.network.branch(index).primitive()))
                .collect(),
            source,
            constant,
        }
    }

    pub fn scratch(&self) -> Scratch<'a> {
        Scratch { inputs: Inputs::default(), point: Point::default(), at: self.linearization() }
    }

    fn linearization(&self) -> Linearization<'a> {
        let problem = self.source.problem;
        let (gains, gradients) = (vec![ZERO; problem.outlets.len()], vec![ZERO; problem.terms.len()]);
        Linearization { ldl: self.constant.clone(), gains, gradients, inputs: Inputs::default() }
    }

    /// Goes back to the feeder's own solution.
    pub fn reset(&self, point: &mut Point) {
        let problem = self.source.problem;
        point.x.clone_from(&problem.start);
        point.offsets.clear();
        point.offsets.resize(problem.outlets.len(), ZERO);
        point.solved.resize(problem.start.len(), [0.0; 4]);
    }

    pub fn tap(&self, index: usize, inputs: &Inputs, point: &Point) -> f64 {
        self.source.problem.tap_unknowns[index].map_or(inputs.taps[index], |unknown| point.x[unknown].re)
    }

    /// A branch at the step's taps, with one of them `nudged` by so many steps; none if they have not moved.
    fn moved(&self, index: usize, inputs: &Inputs, point: &Point, nudged: (usize, f64)) -> Option<Position> {
        let (original, mut moved) = (self.source.problem.data.state.network.branch(index), None);
        for (k, tap) in self.source.setup.taps.iter().enumerate().filter(|(_, tap)| tap.branch == index) {
            let (winding, steps) = (
                &self.source.problem.data.state.circuit().branches[index].transformer()?.windings
                    [tap.winding],
                self.tap(k, inputs, point) + if k == nudged.0 { nudged.1 } else { 0.0 },
            );
            if steps != winding.steps_at(original.position.taps[tap.winding]) {
                moved.get_or_insert_with(|| original.position.clone()).taps[tap.winding] =
                    winding.tap_at(steps);
            }
        }
        moved
    }

    /// Calls `add` for each entry by which the step's taps change the admittance matrix.
    fn tap_changes(
        &self,
        inputs: &Inputs,
        point: &Point,
        nudged: (usize, f64),
        add: &mut dyn FnMut(usize, usize, C),
    ) {
        let only = self.source.setup.taps.get(nudged.0).map(|tap| tap.branch);
        for (index, original) in
            self.tapped.iter().filter(|(index, _)| only.is_none_or(|only| only == *index))
        {
            if let Some(position) = self.moved(*index, inputs, point, nudged) {
                let branch = self.source.problem.data.state.circuit().branches[*index].at(&position);
                self.source.problem.reduced.stamp(
                    &branch.connection.nodes,
                    &branch.primitive().plus(&original.map(|y| -y)),
                    &mut *add,
                );
            }
        }
    }

    #[inline(always)]
    pub fn factor(&self, inputs: &Inputs, point: &Point, into: &mut Linearization<'a>) {
        let (problem, x, Linearization { ldl, gains, gradients, inputs: kept }) =
            (self.source.problem, &point.x, into);
        ldl.copy_from(&self.constant);
        kept.gauges.clone_from(&inputs.gauges);
        kept.groups.clone_from(&inputs.groups);
        self.tap_changes(inputs, point, (usize::MAX, 0.0), &mut |i, k, y| {
            ldl.add_constraint(i, k, Real2::times(y))
        });
        for (index, unknown) in
            problem.tap_unknowns.iter().enumerate().filter_map(|(index, unknown)| Some((index, (*unknown)?)))
        {
            for nudge in [-0.01, 0.01] {
                let mut add = |i: usize, k: usize, y: C| {
                    ldl.add_constraint(i, unknown, Real2::times(y * x[k] / (2.0 * nudge)))
                };
                self.tap_changes(inputs, point, (index, nudge), &mut add);
            }
        }
        for (group, belief) in problem.groups.iter().zip(&inputs.groups) {
            for a in group.outlets.clone() {
                let outlet = problem.outlets[a];
                gains[a] = outlet.sense.across(x).conj().inv();
                let slope = Real2::times_conjugate(
                    -problem.power(group, belief.mean, a, point).conj() * gains[a] * gains[a],
                );
                each_pair(outlet.path, outlet.sense, |i, k, sign| ldl.add_constraint(i, k, slope * sign));
            }
            for a in group.outlets.clone() {
                for b in group.outlets.clone() {
                    let spread = Real2::times_conjugate(gains[a])
                        * belief.between(group.outlets.len(), a == b)
                        * Real2::times_conjugate(gains[b]);
                    each_pair(problem.outlets[a].path, problem.outlets[b].path, |i, k, sign| {
                        ldl.add_symmetric(1, i, k, spread * -sign)
                    });
                }
            }
        }
        for (gauge, value) in problem.gauges.iter().zip(&inputs.gauges) {
            let mut slots = gradients[gauge.terms.clone()].iter_mut();
            let mut set = |gradient: C| slots.next().into_iter().for_each(|slot| *slot = gradient);
            match &gauge.reads {
                Reads::Volts(ports) => {
                    for port in ports {
                        let along = port.across(x) / (abs(port.across(x)) * ports.len() as f64);
                        port.ends().for_each(|(_, sign)| set(along * sign));
                    }
                }
                Reads::Flow { pairs, along } => pairs.iter().for_each(|&(node, current)| {
                    [x[current] * along, x[node] * along.conj()].into_iter().for_each(&mut set)
                }),
            }
            for a in gauge.terms.clone().filter(|_| value.used) {
                for b in gauge.terms.clone() {
                    ldl.add_symmetric(
                        0,
                        problem.terms[a],
                        problem.terms[b],
                        Real2::outer(gradients[a] / value.variance, gradients[b]),
                    );
                }
            }
        }
        ldl.factor();
    }

    /// One iteration; gives the largest move of a voltage, per unit.
    #[inline(always)]
    pub fn advance(&self, inputs: &Inputs, point: &mut Point, at: &Linearization<'a>) -> f64 {
        let (problem, mut rhs) = (self.source.problem, std::mem::take(&mut point.solved));
        let (x, reduced, row) = (&point.x, &problem.reduced, |short: C| [0.0, 0.0, short.re, short.im]);
        for (node, rhs) in rhs[..problem.source].iter_mut().enumerate() {
            let mut short = reduced.from_sources[node] * x[problem.source] + reduced.from_currents[node];
            for (other, y) in reduced.y.row(node) {
                short -= y * x[other];
            }
            *rhs = row(short);
        }
        rhs[problem.source] = row(ONE - x[problem.source]);
        problem.negative.iter().for_each(|&(unknown, _)| rhs[unknown] = row(-x[unknown]));
        for (unknown, &steps) in problem
            .tap_unknowns
            .iter()
            .zip(&inputs.taps)
            .filter_map(|(unknown, steps)| Some(((*unknown)?, steps)))
        {
            rhs[unknown] = row(steps - x[unknown]);
        }
        for current in &problem.currents {
            rhs[current.unknown] =
                row(current.weights.iter().map(|&(other, weight)| weight * x[other]).sum::<C>()
                    - x[current.unknown]);
        }
        let mut add = |unknown: usize, part: usize, more: C| {
            (rhs[unknown][part], rhs[unknown][part + 1]) =
                (rhs[unknown][part] + more.re, rhs[unknown][part + 1] + more.im)
        };
        self.tap_changes(inputs, point, (usize::MAX, 0.0), &mut |i, k, y| add(i, 2, -y * x[k]));
        problem.negative.iter().for_each(|(unknown, into)| {
            into.iter().for_each(|&(node, current)| add(node, 2, current * x[*unknown]))
        });
        for (group, belief) in problem.groups.iter().zip(&inputs.groups) {
            for a in group.outlets.clone() {
                let drawn =
                    (problem.power(group, belief.mean, a, point) / problem.outlets[a].sense.across(x)).conj()
                        - at.gains[a] * point.offsets[a].conj();
                problem.outlets[a].path.ends().for_each(|(node, sign)| add(node, 2, drawn * -sign));
            }
        }
        for ((gauge, value), weighed) in problem.gauges.iter().zip(&inputs.gauges).zip(&at.inputs.gauges) {
            if value.used && weighed.used {
                let pull = (value.value - problem.predict(gauge, x)) / weighed.variance;
                gauge.terms.clone().for_each(|term| add(problem.terms[term], 0, at.gradients[term] * pull));
            }
        }
        at.ldl.solve(&mut rhs);
        point.solved = rhs;
        for (group, belief) in problem.groups.iter().zip(&at.inputs.groups) {
            for a in group.outlets.clone() {
                let pulls = group
                    .outlets
                    .clone()
                    .map(|b| belief.between(group.outlets.len(), a == b) * self.pull(b, point, at));
                point.offsets[a] = -pulls.sum::<C>();
            }
        }
        point.x.iter_mut().zip(&point.solved).for_each(|(x, d)| *x += C::new(d[0], d[1]));
        let moves =
            point.solved.iter().zip(&problem.per_unit).map(|(d, scale)| (d[0] * d[0] + d[1] * d[1]) * scale);
        // A NaN must win, which `max` would not let it.
        moves.fold(0.0, |most: f64, size| if size > most || size.is_nan() { size } else { most }).sqrt()
    }

    /// `B'λ`: how fast half the cost rises with the believed power of an outlet.
    #[inline(always)]
    pub fn pull(&self, outlet: usize, point: &Point, at: &Linearization<'a>) -> C {
        let path = self.source.problem.outlets[outlet].path;
        let multiplier: C =
            path.ends().map(|(node, sign)| C::new(point.solved[node][2], point.solved[node][3]) * sign).sum();
        at.gains[outlet] * multiplier.conj()
    }

    /// Iterates from `point`; leaves `at` inverted if that converges.
    #[inline(always)]
    pub fn solve(&self, inputs: &Inputs, point: &mut Point, at: &mut Linearization<'a>) -> Option<()> {
        let tolerance = (0.01 * self.source.least_noise()).clamp(2e-8, 1e-5);
        // Stiff regulators magnify a stale tap beyond any use.
        let always = self.source.problem.tap_unknowns.iter().any(Option::is_some);
        let (mut drift, mut last) = (f64::INFINITY, f64::INFINITY);
        for iteration in 0..MAX_ITERATIONS {
            if drift > DRIFT || always {
                self.factor(inputs, point, at);
                (drift, last) = (0.0, if always { last } else { f64::INFINITY });
            }
            let size = Some(self.advance(inputs, point, at)).filter(|size| *size < 3.0)?;

            // Changes that are small and no longer shrink are rounding.
            if size < tolerance || (iteration > 5 && size < 1e-5 && size > 0.5 * last) {
                at.ldl.invert();
                return (point.x[self.source.problem.source].re > 0.3).then_some(());
            }
            drift += if size > 0.25 * last { f64::INFINITY } else { size };
            last = size;
        }
        None
    }

    /// After [`Kernel::solve`]: the variance of a gauge's fitted value.
    #[inline(always)]
    pub fn gauge_variance(&self, gauge: &Gauge, at: &Linearization<'a>) -> f64 {
        let (terms, mut sum) = (&self.source.problem.terms, 0.0);
        for a in gauge.terms.clone() {
            for b in gauge.terms.clone() {
                sum +=
                    (at.gradients[a].conj() * (at.ldl.inverse(0, terms[a], terms[b]) * at.gradients[b])).re;
            }
        }
        sum
    }

    /// The mean pull on a group's outlets, and its covariance.
    #[inline(always)]
    pub fn evidence(&self, group: &Group, point: &Point, at: &Linearization<'a>) -> (C, Real2) {
        let (outlets, share) = (&self.source.problem.outlets, (group.outlets.len() as f64).recip());
        let pulls: SmallVec<[C; 3]> =
            group.outlets.clone().map(|outlet| self.pull(outlet, point, at)).collect();
        let mut information = Real2::default();
        for a in group.outlets.clone() {
            for b in group.outlets.clone() {
                let mut between = Real2::default();
                each_pair(outlets[a].path, outlets[b].path, |i, k, sign| {
                    between += at.ldl.inverse(1, i, k) * -sign
                });
                information +=
                    Real2::times_conjugate(at.gains[a]) * between * Real2::times_conjugate(at.gains[b]);
            }
        }
        (pulls.iter().sum::<C>() * share, information * (share * share))
    }

    /// The variance of a port's angle, in square radians.
    #[inline(always)]
    pub fn angle_variance(&self, port: Port, point: &Point, at: &Linearization<'a>) -> f64 {
        let mut covariance = Real2::default();
        each_pair(port, port, |i, k, sign| covariance += at.ldl.inverse(0, i, k) * sign);
        covariance.quadratic(J / port.across(&point.x).conj())
    }
}

#[inline(always)]
fn each_pair(rows: Port, columns: Port, mut visit: impl FnMut(usize, usize, f64)) {
    for (i, a) in rows.ends() {
        for (k, b) in columns.ends() {
            visit(i, k, a * b);
        }
    }
}
