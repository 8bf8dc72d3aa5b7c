//! How the solution of one time step answers a small change in the model. The notation is that of the
//! [parent module](super).
//!
//! A change of a parameter draws a further current `f = dF/dθ` from some nodes, or raises what the model predicts
//! for a reading. Either is a *perturbation* at a [`Site`]. Half the cost then rises by `<perturbation, pull>`, where the *pull*
//! of a site is the sum of the multipliers `λ` there. One more solve with the factors gives the change of all pulls:
//!
//! ```text
//! K [dx; dλ] = [0; -f]
//! ```

use smallvec::SmallVec;

use super::solver::Stacked;
use super::{Problem, Snapshot, Solver, Workspace};
use crate::base::linalg::{C, SideBySide, ZERO, vectorized};

#[derive(Clone, Debug)]
pub(crate) enum Site {
    /// A current is drawn from these unknowns, each by its weight.
    Nodes(SmallVec<[(usize, f64); 4]>),
    /// The prediction of this measurement rises. Only the real part of a perturbation counts.
    Reading(usize),
}

impl<'a> Solver<'a> {
    /// A reading less its fitted value; NaN if there is none.
    pub fn residual(&self, measurement: usize, solved: &Workspace<'a>) -> f64 {
        let fitted = self.problem().measurements[measurement].predict(&solved.iterate.x);
        solved.snapshot.measurements[measurement].value - fitted
    }

    pub fn pull(&self, site: &Site, solved: &Workspace<'a>) -> C {
        match *site {
            Site::Nodes(ref nodes) => multipliers(nodes, &solved.iterate.last_step),
            Site::Reading(index) => match solved.snapshot.measurements[index] {
                measured if measured.used => (-self.residual(index, solved) / measured.variance).into(),
                _ => ZERO,
            },
        }
    }

    /// The response at a solved step, with the weights of `snapshot`.
    pub fn response(&self, solved: &Workspace<'a>, snapshot: Snapshot) -> Response<'a> {
        let mut at = Workspace { snapshot, iterate: solved.iterate.clone(), ..self.workspace() };
        self.keep_factors(&mut at);
        Response { problem: self.problem(), at }
    }

    /// For each measurement, the share of its noise that its fitted value follows.
    pub fn leverages(&self, solved: &Workspace<'a>, snapshot: Snapshot) -> Vec<f64> {
        let Response { mut at, problem } = self.response(solved, snapshot);
        self.find_covariances(&mut at);
        let measurements = problem.measurements.iter().zip(&at.snapshot.measurements);
        measurements.map(|(own, measured)| self.fitted_variance(own, &at) / measured.variance).collect()
    }
}

#[inline(always)]
fn multipliers(nodes: &[(usize, f64)], solution: &Stacked) -> C {
    nodes.iter().map(|&(node, weight)| solution.multiplier(node) * weight).sum()
}

/// The factors at one state.
pub(crate) struct Response<'a> {
    problem: &'a Problem<'a>,
    at: Workspace<'a>,
}

impl Response<'_> {
    pub fn snapshot(&self) -> &Snapshot {
        &self.at.snapshot
    }

    /// One that is nil so far.
    pub fn disturbance(&self) -> Disturbance<'_> {
        Disturbance {
            response: self,
            stacked: Stacked(vec![[0.0; 4]; self.problem.start.len()]),
            excess: vec![0.0; self.problem.measurements.len()],
        }
    }

    /// Solves up to [`LANES`](crate::base::linalg::LANES) of its disturbances in one pass through the factors.
    pub fn solve_together(&self, disturbances: &mut [Disturbance<'_>], lanes: &mut SideBySide) {
        let mut sides = Vec::from_iter(disturbances.iter_mut().map(|own| &mut own.stacked.0[..]));
        vectorized(
            #[inline(always)]
            || self.at.linearization.matrix.solve_together(&mut sides, lanes),
        );
    }

    /// For a perturbation of 1 and then one of j at each site in turn: what `read` finds at each of the sites.
    /// Only the nodes between them and the source are solved.
    pub fn among(&self, sites: &[&Site], read: impl Fn(&Disturbance<'_>, &Site) -> C) -> Vec<Vec<C>> {
        let problem = self.problem;
        let mut unknowns = Vec::new();
        for site in sites {
            match **site {
                Site::Nodes(ref nodes) => unknowns.extend(nodes.iter().map(|&(node, _)| node)),
                Site::Reading(index) => {
                    unknowns.extend(&problem.jacobian_columns[problem.measurements[index].entries.clone()])
                }
            }
        }
        let reach = problem.elimination.reach(unknowns);

        let mut disturbance = self.disturbance();
        let mut answer = |site: &Site, perturbation: C| {
            disturbance.perturb(site, perturbation);
            vectorized(
                #[inline(always)]
                || self.at.linearization.matrix.solve_within(&mut disturbance.stacked.0, &reach),
            );
            let found = sites.iter().map(|site| read(&disturbance, site)).collect();

            reach.iter().for_each(|&k| disturbance.stacked.0[problem.elimination.order[k]] = [0.0; 4]);
            if let Site::Reading(index) = *site {
                disturbance.excess[index] = 0.0;
            }
            found
        };
        let perturbations = sites.iter().flat_map(|site| [(site, C::ONE), (site, C::I)]);
        perturbations.map(|(site, perturbation)| answer(site, perturbation)).collect()
    }
}

/// Perturbations, until it is solved; then the change of the solution.
pub(crate) struct Disturbance<'a> {
    response: &'a Response<'a>,
    stacked: Stacked,
    /// How far each reading has moved above its prediction.
    excess: Vec<f64>,
}

impl Disturbance<'_> {
    #[inline]
    pub fn perturb(&mut self, site: &Site, perturbation: C) {
        match *site {
            Site::Nodes(ref nodes) => nodes
                .iter()
                .for_each(|&(node, weight)| self.stacked.add_mismatch(node, -perturbation * weight)),
            Site::Reading(index) => self.raise_reading(index, -perturbation.re),
        }
    }

    pub fn raise_reading(&mut self, measurement: usize, by: f64) {
        let Response { problem, at } = self.response;
        let measured = at.snapshot.measurements[measurement];
        self.excess[measurement] += by;
        for entry in problem.measurements[measurement].entries.clone().filter(|_| measured.used) {
            let weighted = at.linearization.jacobian[entry] * (by / measured.variance);
            self.stacked.add_gradient(problem.jacobian_columns[entry], weighted);
        }
    }

    /// Raises the pseudo-measurement of one injection.
    pub fn raise_power(&mut self, injection: usize, by: C) {
        self.draw(0, injection, by);
    }

    /// Raises what is expected of its swing, if the voltages are samples.
    pub fn raise_swing(&mut self, injection: usize, by: C) {
        self.response.problem.first_twin.into_iter().for_each(|first| self.draw(first, injection, by));
    }

    /// At the unknowns so far after the injection's nodes.
    fn draw(&mut self, offset: usize, injection: usize, by: C) {
        let Response { problem, at } = self.response;
        let current = at.linearization.current_per_power[injection] * by.conj();
        for (node, sign) in problem.injections[injection].path.ends() {
            self.stacked.add_mismatch(offset + node, -current * sign);
        }
    }

    pub(super) fn raise_prior(&mut self, unknown: usize, by: C) {
        self.stacked.add_mismatch(unknown, by);
    }

    pub(super) fn change(&self, unknown: usize) -> C {
        self.stacked.state(unknown)
    }

    pub fn solve(&mut self) {
        vectorized(
            #[inline(always)]
            || self.response.at.linearization.matrix.solve(&mut self.stacked.0),
        );
    }

    pub fn clear(&mut self) {
        self.stacked.0.fill([0.0; 4]);
        self.excess.fill(0.0);
    }

    /// The change of a reading less that of its fitted value.
    pub fn residual(&self, measurement: usize) -> f64 {
        let Response { problem, at } = self.response;
        let along = |entry: usize| {
            (at.linearization.jacobian[entry].conj() * self.stacked.state(problem.jacobian_columns[entry])).re
        };
        self.excess[measurement] - problem.measurements[measurement].entries.clone().map(along).sum::<f64>()
    }

    #[inline]
    pub fn pull(&self, site: &Site) -> C {
        match *site {
            Site::Nodes(ref nodes) => multipliers(nodes, &self.stacked),
            Site::Reading(index) => match self.response.at.snapshot.measurements[index] {
                measured if measured.used => (-self.residual(index) / measured.variance).into(),
                _ => ZERO,
            },
        }
    }

    /// The change of the voltage across a site of nodes.
    pub fn voltage(&self, site: &Site) -> C {
        let Site::Nodes(nodes) = site else { return ZERO };
        nodes.iter().map(|&(node, weight)| self.stacked.state(node) * weight).sum()
    }

    /// The change of each output's angle, in radians. The problem must have kept the nodes of all.
    pub fn angles(&self) -> impl Iterator<Item = f64> {
        let Response { problem, at } = self.response;
        problem.outputs.iter().map(|output| {
            let change: C = output.port.ends().map(|(node, sign)| self.stacked.state(node) * sign).sum();
            (change / output.port.across(&at.iterate.x)).im
        })
    }
}
