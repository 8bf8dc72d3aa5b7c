//! Many power flows on one network, [`LANES`] time steps at once.
//!
//! The [`iteration`] runs on the network reduced to its devices. Every other node's voltage is then a fixed sum over
//! the few remaining nodes around it.

mod iteration;
mod loads;

use std::sync::atomic::{AtomicUsize, Ordering};

use iteration::Iteration;
use rayon::prelude::*;

use super::{Solver, State};
use crate::base::error::Result;
use crate::base::linalg::{C, LANES, Lanes, Lu, Phasor, vectorized};
use crate::grid::circuit::Port;
use crate::grid::network::Reduced;

/// What varies from one time step to the next.
#[derive(Clone, Debug)]
pub(crate) struct Demand {
    /// The rated power of each device's ports.
    pub powers: Vec<C>,
    /// A factor on every voltage source.
    pub source: f64,
    /// Their negative sequence, as a share of the positive one.
    pub unbalance: C,
}

pub(crate) struct SeriesSolver<'a> {
    base: &'a State,
    /// The nodes that a solution gives, ascending.
    pub nodes: Vec<usize>,
    /// For each of those, its weights on the remaining nodes in their elimination order.
    weights: Vec<Vec<(usize, C)>>,
    /// Absent where held voltages or coupled ports need the general solver.
    iteration: Option<Iteration<'a>>,
}

impl<'a> SeriesSolver<'a> {
    /// Controls stay as in `base`. Solutions give the live nodes of all devices, and those that are `wanted`.
    pub fn new(base: &'a State, wanted: impl IntoIterator<Item = usize>) -> Result<Self> {
        let (circuit, reduced) = (base.circuit(), Reduced::new(&base.network, []));
        let ordering = Lu::new(&reduced.y)?;

        let mut is_given = vec![false; base.voltages.len()];
        let of_devices =
            circuit.devices.iter().flat_map(|device| &device.ports).copied().flat_map(Port::ends);
        for node in of_devices.map(|(node, _)| node).chain(wanted) {
            is_given.get_mut(node).into_iter().for_each(|given| *given = base.network.live[node]);
        }
        let (nodes, mut weights): (Vec<_>, Vec<_>) =
            reduced.weights().into_iter().enumerate().filter(|&(node, _)| is_given[node]).unzip();
        weights.iter_mut().flatten().for_each(|(place, _)| *place = ordering.plan.rank[*place]);

        let is_plain = circuit.held.is_empty()
            && circuit.devices.iter().all(|device| device.hold.is_none() && device.coupling.is_none());
        let iteration = is_plain.then(|| Iteration::new(base, &reduced, ordering)).flatten();
        Ok(Self { base, nodes, weights, iteration })
    }

    /// A voltage for every node: from a solution where that gives one, and else as in the base.
    pub fn at_all_nodes(&self, solution: &[C]) -> Vec<C> {
        let mut voltages = self.base.voltages.clone();
        self.nodes.iter().zip(solution).for_each(|(&node, &voltage)| voltages[node] = voltage);
        voltages
    }

    /// Solves each step in parallel, and gives what `observe` makes of its demand and of the voltages at
    /// [`Self::nodes`]. Results do not depend on the number of threads.
    pub fn run<T: Send>(
        &self,
        steps: usize,
        tolerance: f64,
        demand: impl Fn(usize) -> Demand + Sync,
        observe: impl Fn(&Demand, Vec<C>) -> T + Sync,
    ) -> Result<Vec<T>> {
        let batch = |first: usize| -> Result<Vec<T>> {
            let mut demands: Vec<Demand> = (first..steps.min(first + LANES)).map(&demand).collect();
            let solutions = match self.solve_together(&demands, tolerance) {
                Some(solutions) => solutions,
                None => self.solve_one_by_one(&mut demands, tolerance)?,
            };
            Ok(demands.iter().zip(solutions).map(|(demand, solution)| observe(demand, solution)).collect())
        };

        // A step that fails is slow, so no batch is begun after one. The first failure is the same on any threads.
        let first_failure = AtomicUsize::new(usize::MAX);
        let unless_too_late = |index: usize| {
            if index > first_failure.load(Ordering::Relaxed) {
                return Ok(Vec::new());
            }
            batch(index * LANES).inspect_err(|_| _ = first_failure.fetch_min(index, Ordering::Relaxed))
        };
        let batches: Vec<Result<Vec<T>>> =
            (0..steps.div_ceil(LANES)).into_par_iter().map(unless_too_late).collect();
        Ok(batches.into_iter().collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    }

    /// A solution for each lane, if all of them converge.
    fn solve_together(&self, demands: &[Demand], tolerance: f64) -> Option<Vec<Vec<C>>> {
        let remaining = self.iteration.as_ref()?.solve(demands, tolerance)?;
        let mut solutions = Vec::from_iter(demands.iter().map(|_| Vec::with_capacity(self.nodes.len())));
        vectorized(
            #[inline(always)]
            || {
                for weights in &self.weights {
                    let mut sum = Lanes::default();
                    for &(node, weight) in weights {
                        let known = remaining[node];
                        sum = Lanes::from_fn(|lane| sum.get(lane) + weight * known.get(lane));
                    }
                    solutions
                        .iter_mut()
                        .enumerate()
                        .for_each(|(lane, solution)| solution.push(sum.get(lane)));
                }
            },
        );
        Some(solutions)
    }

    /// By the general solver. Each demand gets the vars that generators settle on.
    fn solve_one_by_one(&self, demands: &mut [Demand], tolerance: f64) -> Result<Vec<Vec<C>>> {
        let mut solver = Solver::resume(self.base.clone())?;
        let solve = |demand: &mut Demand| {
            solver.set_demand(demand);
            solver.converge(tolerance)?;
            demand.powers.clone_from(&solver.state.powers);
            Ok(self.nodes.iter().map(|&node| solver.state.voltages[node]).collect())
        };
        demands.iter_mut().map(solve).collect()
    }
}

impl Solver {
    /// Generators that hold their voltage keep the vars that they have.
    pub(in crate::grid::flow) fn set_demand(&mut self, demand: &Demand) {
        let devices = &self.state.network.circuit.devices;
        for ((power, new), device) in self.state.powers.iter_mut().zip(&demand.powers).zip(devices) {
            *power = C::new(new.re, if device.hold.is_some() { power.im } else { new.im });
        }
        (self.source_scale, self.source_unbalance) = (demand.source, demand.unbalance);
    }
}
