//! Errors that a solved time step may have. The notation is that of the [parent module](super).
//!
//! Each possibility moves every reading and every prior by its standard deviation, up or down by lot, and one solve
//! with the factors gives the state's error. Whatever follows from the state then has its sigma as the root mean square
//! over the possibilities. The covariance would give the same, but across a switch it is lost in rounding.

use super::linearize::priors;
use super::{Solver, Workspace};
use crate::base::linalg::C;
use crate::base::random::Random;

/// They give a sigma to 14 %, and exactly where one reading decides it.
const POSSIBILITIES: usize = 24;

/// The errors of one phasor, in each possibility.
#[derive(Clone, Copy, Default)]
pub(crate) struct Errors {
    re: [f64; POSSIBILITIES],
    im: [f64; POSSIBILITIES],
}

impl Errors {
    /// Those of a weighted sum of phasors.
    #[inline(always)]
    pub fn of_sum<'a>(terms: impl IntoIterator<Item = (C, &'a Self)>) -> Self {
        let mut sum = Self::default();
        for (weight, errors) in terms {
            for k in 0..POSSIBILITIES {
                sum.re[k] += weight.re * errors.re[k] - weight.im * errors.im[k];
                sum.im[k] += weight.re * errors.im[k] + weight.im * errors.re[k];
            }
        }
        sum
    }

    /// The standard deviation of the real part of the phasor times `weight`.
    #[inline(always)]
    pub fn sigma_of_real(&self, weight: C) -> f64 {
        let parts = self.re.iter().zip(&self.im).map(|(re, im)| weight.re * re - weight.im * im);
        (parts.map(|part| part * part).sum::<f64>() / POSSIBILITIES as f64).sqrt()
    }

    /// That of the magnitude of a phasor that has this value.
    #[inline(always)]
    pub fn sigma_of_size(&self, value: C) -> f64 {
        let size = value.norm_sqr().sqrt();
        if size > 0.0 { self.sigma_of_real(value.conj() / size) } else { self.sigma_of_real(C::ONE) }
    }
}

/// Which way each reading is moved: a bit for each possibility. They are the same at every time step, so that
/// a sigma changes only as the readings do.
pub(crate) struct Lots(Vec<u32>);

impl Lots {
    pub fn new(solver: &Solver<'_>) -> Self {
        let (problem, mut random) = (solver.problem(), Random::new(0, "errors", 0));
        let unknowns = problem.start.len() + solver.assumptions().taps.len();
        let count =
            problem.measurements.len() + 2 * (problem.groups.len() + 2 * problem.injections.len() + unknowns);
        let mut bits = || (0..POSSIBILITIES).fold(0, |bits, _| bits << 1 | u32::from(random.chance(0.5)));
        Self((0..count).map(|_| bits()).collect())
    }

    fn signs(&self, possibility: usize) -> impl FnMut() -> f64 {
        let mut lots = self.0.iter();
        move || lots.next().map_or(0.0, |bits| if bits >> possibility & 1 == 1 { 1.0 } else { -1.0 })
    }
}

impl<'a> Solver<'a> {
    /// Those of each unknown at a solved step, with their variances times `variance_factor`.
    pub fn errors(&self, solved: &Workspace<'a>, lots: &Lots, variance_factor: f64) -> Vec<Errors> {
        let (problem, snapshot) = (self.problem(), &solved.snapshot);
        let (response, scale) = (self.response(solved, snapshot.clone()), variance_factor.sqrt());
        let roots = Vec::from_iter(snapshot.pseudo_measurements.iter().map(|pseudo| pseudo.roots()));

        let (mut all, mut disturbance) =
            (vec![Errors::default(); problem.start.len()], response.disturbance());
        for possibility in 0..POSSIBILITIES {
            let mut sign = lots.signs(possibility);
            disturbance.clear();

            for (index, measured) in snapshot.measurements.iter().enumerate() {
                let error = sign() * measured.variance.sqrt();
                disturbance.raise_reading(index, if measured.used { error } else { 0.0 });
            }

            for (group, ([first, second], of_share)) in problem.groups.iter().zip(&roots) {
                let count = group.injections.len() as f64;
                let mut even = (first * sign() + second * sign()) / count;
                for injection in group.injections.clone().filter(|_| count > 1.0) {
                    // What one phase takes beyond its share, the others lack.
                    let uneven = C::new(sign(), sign()) * of_share;
                    disturbance.raise_power(injection, uneven);
                    even -= uneven / count;
                }
                group.injections.clone().for_each(|injection| disturbance.raise_power(injection, even));
            }

            for (unknown, spread) in priors(problem, &self.taps, snapshot) {
                disturbance.raise_prior(unknown, C::new(spread.re * sign(), spread.im * sign()));
            }

            for (group, swing) in problem.groups.iter().zip(&snapshot.swings) {
                let spread = swing.spread_of_each(group.injections.len());
                for injection in group.injections.clone() {
                    disturbance.raise_swing(injection, C::new(spread.re * sign(), spread.im * sign()));
                }
            }

            disturbance.solve();
            for (unknown, errors) in all.iter_mut().enumerate() {
                let change = disturbance.change(unknown) * scale;
                (errors.re[possibility], errors.im[possibility]) = (change.re, change.im);
            }
        }
        all
    }
}
