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

use std::sync::OnceLock;

use faer::Mat;
use smallvec::SmallVec;

use super::iteration::Stacked;
use super::{Problem, Snapshot, Solver, Workspace};
use crate::base::linalg::{Among, C, LANES, Lanes, Pair, Phasor, SelectedInverse, vectorized};

#[derive(Clone, Debug)]
pub(crate) enum Site {
    /// A current is drawn from these unknowns, each by its weight.
    Nodes(SmallVec<[(usize, f64); 4]>),
    /// The prediction of this measurement rises. Only the real part of a perturbation counts.
    Reading(usize),
}

impl<'a> Solver<'a> {
    /// The response at a solved step, with the weights of `snapshot`.
    pub fn response(&self, solved: &Workspace<'a>, snapshot: Snapshot) -> Response<'a> {
        let mut at = Workspace { snapshot, iterate: solved.iterate.clone(), ..self.workspace() };
        self.keep_factors(&mut at);
        Response { problem: self.problem(), at, inverse: OnceLock::new() }
    }

    /// For each measurement, the share of its noise that its fitted value follows.
    pub fn leverages(&self, solved: &Workspace<'a>, snapshot: Snapshot) -> Vec<f64> {
        let Response { mut at, problem, .. } = self.response(solved, snapshot);
        self.find_covariances(&mut at);
        let measurements = problem.measurements.iter().zip(&at.snapshot.measurements);
        measurements.map(|(own, measured)| self.fitted_variance(own, &at) / measured.variance).collect()
    }
}

/// The factors at one state.
pub(crate) struct Response<'a> {
    problem: &'a Problem<'a>,
    at: Workspace<'a>,
    inverse: OnceLock<SelectedInverse>,
}

/// What is read at a site.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Effect {
    Pull,
    /// Across a site of nodes.
    Voltage,
}

impl Response<'_> {
    pub fn snapshot(&self) -> &Snapshot {
        &self.at.snapshot
    }

    /// One that is nil so far.
    pub fn disturbance<Z: Phasor>(&self) -> Disturbance<'_, Z> {
        Disturbance {
            response: self,
            stacked: Stacked(vec![Pair::default(); self.problem.start.len()]),
            excess: vec![Z::default(); self.problem.measurements.len()],
        }
    }

    /// The weight of a reading, `1 / σ²`; zero if it is not used.
    #[inline(always)]
    fn weight(&self, measurement: usize) -> f64 {
        let measured = self.at.snapshot.measurements[measurement];
        if measured.used { measured.variance.recip() } else { 0.0 }
    }

    /// The entries of a site: each an unknown, with the weight of its state for a reading, and else of its multiplier.
    /// A perturbation enters by their negatives, and its pull is read by them.
    fn entries(&self, site: &Site) -> SmallVec<[(usize, C); 4]> {
        match *site {
            Site::Nodes(ref nodes) => nodes.iter().map(|&(node, weight)| (node, weight.into())).collect(),
            Site::Reading(index) => {
                let (columns, jacobian) = (&self.problem.jacobian_columns, &self.at.linearization.jacobian);
                let entries = self.problem.measurements[index].entries.clone();
                entries.map(|entry| (columns[entry], jacobian[entry] * self.weight(index))).collect()
            }
        }
    }

    /// A row for each of some sites, with the `effect` there of a perturbation of 1 and then one of j at each site in turn.
    pub fn among(&self, sites: &[&Site], effect: Effect) -> Mat<C> {
        let factors = &self.at.linearization.matrix;
        let inverse = self.inverse.get_or_init(|| SelectedInverse::new(factors));
        let mut entries = Vec::from_iter(sites.iter().map(|site| self.entries(site)));
        let among = Among::new(factors, inverse, entries.iter().flatten().map(|own| own.0));
        entries.iter_mut().flatten().for_each(|own| own.0 = among.place(own.0));

        let (mut effects, mut sides) = (Mat::zeros(sites.len(), 2 * sites.len()), Vec::new());
        for first in (0..effects.ncols()).step_by(LANES) {
            let columns = first..effects.ncols().min(first + LANES);
            sides.clear();
            sides.resize(among.len(), Pair::<Lanes>::default());
            for (lane, column) in columns.clone().enumerate() {
                let (half, by) = match (sites[column / 2], column % 2) {
                    (Site::Nodes(_), part) => (1, [C::ONE, C::I][part]),
                    (Site::Reading(_), part) => (0, [C::ONE, C::ZERO][part]),
                };
                for &(place, weight) in &entries[column / 2] {
                    let side = &mut sides[place][half];
                    side.set(lane, side.get(lane) - weight * by);
                }
            }

            vectorized(
                #[inline(always)]
                || {
                    among.solve(&mut sides);
                    for (row, (site, entries)) in sites.iter().zip(&entries).enumerate() {
                        let mut sum = Lanes::default();
                        for &(place, weight) in entries {
                            sum += match site {
                                Site::Nodes(_) => {
                                    sides[place][usize::from(effect == Effect::Pull)] * weight.re
                                }
                                Site::Reading(_) => {
                                    sides[place][0].map(|own| (weight.conj() * own).re.into())
                                }
                            };
                        }
                        columns.clone().for_each(|column| effects[(row, column)] = sum.get(column - first));
                    }
                },
            );
        }

        // A reading's own prediction rises too.
        for (row, column) in (0..sites.len()).flat_map(|row| (0..sites.len()).map(move |own| (row, own))) {
            if let (Site::Reading(index), Site::Reading(other)) = (sites[row], sites[column])
                && index == other
            {
                effects[(row, 2 * column)] += self.weight(*index);
            }
        }
        effects
    }
}

/// Perturbations, until it is solved; then the change of the solution. A real value is a real part.
pub(crate) struct Disturbance<'a, Z = C> {
    response: &'a Response<'a>,
    stacked: Stacked<Z>,
    /// How far each reading has moved above its prediction.
    excess: Vec<Z>,
}

impl<Z: Phasor> Disturbance<'_, Z> {
    #[inline(always)]
    pub fn perturb(&mut self, site: &Site, perturbation: Z) {
        match *site {
            Site::Nodes(ref nodes) => {
                for &(node, weight) in nodes {
                    self.stacked.add_mismatch(node, perturbation * -weight);
                }
            }
            Site::Reading(index) => self.raise(index, perturbation.map(|own| C::from(-own.re))),
        }
    }

    #[inline(always)]
    fn raise(&mut self, measurement: usize, by: Z) {
        let (Response { problem, at, .. }, weight) = (self.response, self.response.weight(measurement));
        self.excess[measurement] += by;
        for entry in problem.measurements[measurement].entries.clone().filter(|_| weight > 0.0) {
            let along = at.linearization.jacobian[entry] * weight;
            self.stacked.add_gradient(problem.jacobian_columns[entry], by.map(|own| along * own.re));
        }
    }

    #[inline(always)]
    pub fn clear(&mut self) {
        self.stacked.0.fill(Pair::default());
        self.excess.fill(Z::default());
    }

    /// The change of a reading less that of its fitted value.
    #[inline(always)]
    pub fn residual(&self, measurement: usize) -> Z {
        let (Response { problem, at, .. }, mut residual) = (self.response, self.excess[measurement]);
        for entry in problem.measurements[measurement].entries.clone() {
            let (along, change) =
                (at.linearization.jacobian[entry], self.stacked.state(problem.jacobian_columns[entry]));
            residual -= change.map(|own| (along.conj() * own).re.into());
        }
        residual
    }

    #[inline(always)]
    pub fn pull(&self, site: &Site) -> Z {
        match *site {
            Site::Nodes(ref nodes) => self.stacked.multipliers(nodes),
            Site::Reading(index) => match self.response.weight(index) {
                0.0 => Z::default(),
                weight => self.residual(index) * -weight,
            },
        }
    }
}

impl Disturbance<'_, Lanes> {
    #[inline(always)]
    pub fn solve_together(&mut self) {
        self.response.at.linearization.matrix.solve_together(&mut self.stacked.0);
    }

    /// The change of an output's angle, in radians. The problem must have kept its nodes.
    #[inline(always)]
    pub fn angle(&self, output: usize) -> [f64; LANES] {
        let (port, mut change) = (self.response.problem.outputs[output].port, Lanes::default());
        for (node, sign) in port.ends() {
            change += self.stacked.state(node) * sign;
        }
        (change * port.across(&self.response.at.iterate.x).inv()).im
    }
}

impl Disturbance<'_> {
    pub fn raise_reading(&mut self, measurement: usize, by: f64) {
        self.raise(measurement, by.into());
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
        let Response { problem, at, .. } = self.response;
        let current = at.linearization.current_per_power[injection] * by.conj();
        self.stacked.draw(problem.injections[injection].path, offset, current);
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
}
