//! The normal equations of one Gauss-Newton step, and the covariance that they leave.
//!
//! With the unknowns `z` in units of their spreads, the changes `L z`, and their information `N` and slopes `g`:
//!
//! ```text
//! (I + L'N L) dz = -L'g - z
//! ```
//!
//! [`Posterior`] factors this with `N` cut to its [blocks](super::layout). That is exact for one block. Conjugate
//! gradients, with it as their preconditioner, then solve with all of `N`. The unknowns that several blocks share,
//! which are the line codes, are eliminated last:
//!
//! ```text
//! [ A   B ]      W = A⁻¹ B,     S = C - B'W,     A is block diagonal
//! [ B'  C ]
//! ```

use faer::linalg::solvers::{DenseSolveCore, Llt, Solve};
use faer::linalg::triangular_inverse::invert_lower_triangular;
use faer::linalg::triangular_solve::solve_upper_triangular_in_place;
use faer::{Mat, MatRef, Par, Side};
use rayon::prelude::*;

use super::evidence::Evidence;
use super::unknowns::Unknowns;
use crate::base::linalg::dot;
use crate::base::random::Random;

struct Settings {
    /// Shares of the diagonal that are added in turn where rounding has left a matrix short of positive.
    ridges: [f64; 4],
    /// A bound on the work. Each iteration solves every time step once.
    most_iterations: usize,
    /// The share of the fall in chi-square that may be left, since another step follows.
    tolerance: f64,
    /// Chi-square that is not worth an iteration: it is under one sigma of any unknown.
    negligible_cost: f64,
}

const SETTINGS: Settings = Settings {
    ridges: [1e-10, 1e-7, 1e-4, 1e-1],
    most_iterations: 15,
    tolerance: 0.01,
    negligible_cost: 0.5,
};

/// The information among some changes.
pub(super) struct Block {
    pub changes: Vec<usize>,
    pub information: Mat<f64>,
}

fn cholesky(matrix: MatRef<'_, f64>) -> Option<Llt<f64>> {
    SETTINGS.ridges.into_iter().find_map(|ridge| {
        let mut raised = matrix.to_owned();
        (0..raised.nrows()).for_each(|i| raised[(i, i)] += 1.0 + ridge * raised[(i, i)].abs());
        raised.llt(Side::Lower).ok()
    })
}

/// `-L'g - z`: how fast half the chi-square falls with each unknown.
pub(super) fn descent(unknowns: &Unknowns, evidence: &Evidence<'_>) -> Vec<f64> {
    let slopes = unknowns.scaled_slopes(&evidence.slopes()).into_iter().zip(&unknowns.all);
    slopes
        .map(|(slope, unknown)| if unknown.is_free() { -slope - unknown.prior_slope() } else { 0.0 })
        .collect()
}

/// An unknown within one block: its index, and the places of its changes there with their entries of `L`.
type Member = (usize, Vec<(usize, f64)>);

struct Factor {
    own: Vec<usize>,
    /// Indices into [`Posterior::shared`].
    shared: Vec<usize>,
    cholesky: Llt<f64>,
    /// `W`
    coupling: Mat<f64>,
}

impl Factor {
    /// With its part of `S`.
    fn new(block: &Block, own: &[Member], shared: &[Member]) -> Option<(Self, Mat<f64>)> {
        let members: Vec<&Member> = own.iter().chain(shared).collect();
        let (mut half, mut whole) =
            (vec![0.0; block.changes.len()], Mat::zeros(members.len(), members.len()));
        for (k, (_, entries)) in members.iter().enumerate() {
            half.fill(0.0);
            for &(at, l) in entries {
                half.iter_mut()
                    .zip(block.information.col_as_slice(at))
                    .for_each(|(sum, own)| *sum += l * own);
            }
            for (entry, (_, entries)) in whole.col_as_slice_mut(k).iter_mut().zip(&members) {
                *entry = entries.iter().map(|&(at, l)| l * half[at]).sum();
            }
        }

        let (a, b, _, c) = whole.split_at(own.len(), own.len());
        let cholesky = cholesky(a)?;
        let coupling = cholesky.solve(b);
        let complement = c - b.transpose() * &coupling;

        let indices = |members: &[Member]| members.iter().map(|member| member.0).collect();
        Some((Self { own: indices(own), shared: indices(shared), cholesky, coupling }, complement))
    }
}

fn rows_of(matrix: &Mat<f64>, rows: &[usize]) -> Mat<f64> {
    Mat::from_fn(rows.len(), matrix.ncols(), |i, k| matrix[(rows[i], k)])
}

fn set_rows(matrix: &mut Mat<f64>, rows: &[usize], values: &Mat<f64>) {
    rows.iter().enumerate().for_each(|(i, &row)| matrix.row_mut(row).copy_from(values.row(i)));
}

pub(super) struct Posterior {
    factors: Vec<Factor>,
    shared: Vec<usize>,
    /// Of `S`.
    cholesky: Llt<f64>,
    count: usize,
}

impl Posterior {
    /// None if the information is not finite.
    pub fn new(unknowns: &Unknowns, blocks: &[Block]) -> Option<Self> {
        let mut places = vec![(0, 0); unknowns.first_changes[unknowns.first_changes.len() - 1]];
        for (index, block) in blocks.iter().enumerate() {
            block.changes.iter().enumerate().for_each(|(at, &change)| places[change] = (index, at));
        }

        let mut members: Vec<[Vec<Member>; 2]> = blocks.iter().map(|_| Default::default()).collect();
        let mut shared = Vec::new();
        for (index, unknown) in unknowns.all.iter().enumerate().filter(|(_, own)| own.is_free()) {
            let entry = |&(change, sign): &(usize, f64)| (places[change], sign * unknown.step_unit());
            let mut entries: Vec<_> = unknown.changes.iter().map(entry).collect();
            entries.sort_by_key(|&(place, _)| place);

            let is_shared = entries.iter().any(|((block, _), _)| *block != entries[0].0.0);
            for in_block in entries.chunk_by(|a, b| a.0.0 == b.0.0) {
                let own = in_block.iter().map(|&((_, at), l)| (at, l)).collect();
                members[in_block[0].0.0][usize::from(is_shared)]
                    .push((if is_shared { shared.len() } else { index }, own));
            }
            shared.extend(is_shared.then_some(index));
        }

        let factored =
            blocks.par_iter().zip(&members).map(|(block, [own, shared])| Factor::new(block, own, shared));
        let (mut factors, mut complement) = (Vec::new(), Mat::zeros(shared.len(), shared.len()));
        for (factor, part) in factored.collect::<Option<Vec<_>>>()? {
            for (i, &row) in factor.shared.iter().enumerate() {
                factor
                    .shared
                    .iter()
                    .enumerate()
                    .for_each(|(k, &column)| complement[(row, column)] += part[(i, k)]);
            }
            factors.push(factor);
        }
        Some(Self { factors, shared, cholesky: cholesky(complement.as_ref())?, count: unknowns.all.len() })
    }

    /// All unknowns, given the shared ones, and each block's own as they would be if those were zero.
    fn substitute(&self, shared: &Mat<f64>, mut alone: impl FnMut(&Factor) -> Mat<f64>) -> Mat<f64> {
        let mut all = Mat::zeros(self.count, shared.ncols());
        set_rows(&mut all, &self.shared, shared);
        for factor in &self.factors {
            set_rows(
                &mut all,
                &factor.own,
                &(alone(factor) - &factor.coupling * rows_of(shared, &factor.shared)),
            );
        }
        all
    }

    fn solve(&self, right: &[f64]) -> Vec<f64> {
        self.solve_each(&Mat::from_fn(right.len(), 1, |i, _| right[i])).col_as_slice(0).to_vec()
    }

    /// For a right-hand side in each column.
    fn solve_each(&self, right: &Mat<f64>) -> Mat<f64> {
        let mut shared = rows_of(right, &self.shared);
        for factor in &self.factors {
            let left =
                rows_of(&shared, &factor.shared) - factor.coupling.transpose() * rows_of(right, &factor.own);
            set_rows(&mut shared, &factor.shared, &left);
        }
        self.substitute(&self.cholesky.solve(shared), |factor| {
            factor.cholesky.solve(rows_of(right, &factor.own))
        })
    }

    /// Of each unknown: the diagonal of `A⁻¹ + W S⁻¹ W'`, or of `S⁻¹`.
    pub fn variances(&self) -> Vec<f64> {
        let (mut variances, shared) = (vec![1.0; self.count], self.cholesky.inverse());
        self.shared.iter().enumerate().for_each(|(i, &unknown)| variances[unknown] = shared[(i, i)]);
        for factor in &self.factors {
            let count = factor.shared.len();
            let carried = &factor.coupling
                * Mat::from_fn(count, count, |i, k| shared[(factor.shared[i], factor.shared[k])]);
            let mut root = Mat::zeros(factor.own.len(), factor.own.len());
            invert_lower_triangular(root.as_mut(), factor.cholesky.L(), Par::Seq);
            for (i, &unknown) in factor.own.iter().enumerate() {
                variances[unknown] =
                    root.get(i.., i).squared_norm_l2() + carried.row(i) * factor.coupling.row(i).transpose();
            }
        }
        variances
    }

    /// Errors of the unknowns that the readings leave possible, one set in each column.
    pub fn draw(&self, count: usize, random: &mut Random) -> Mat<f64> {
        let mut draw = |cholesky: &Llt<f64>| {
            let mut errors = Mat::from_fn(cholesky.L().nrows(), count, |_, _| random.normal());
            solve_upper_triangular_in_place(cholesky.L().transpose(), errors.as_mut(), Par::Seq);
            errors
        };
        self.substitute(&draw(&self.cholesky), |factor| draw(&factor.cholesky))
    }

    /// How many times as much the fit varies between blocks of time as between sets of steps that are drawn by lot;
    /// one at the least. The steps are worth that many times fewer independent ones.
    pub fn dispersion(&self, unknowns: &Unknowns, evidence: &Evidence<'_>) -> f64 {
        let spread = |blocks: &Vec<Vec<f64>>| {
            let slopes = Vec::from_iter(blocks.iter().map(|own| unknowns.scaled_slopes(own)));
            let centre = |k: usize| slopes.iter().map(|own| own[k]).sum::<f64>() / slopes.len() as f64;
            let centres = Vec::from_iter((0..self.count).map(centre));
            let departures = Mat::from_fn(self.count, slopes.len(), |k, block| slopes[block][k] - centres[k]);
            let steps = self.solve_each(&departures);
            steps
                .col_iter()
                .zip(departures.col_iter())
                .map(|(step, slope)| step.transpose() * slope)
                .sum::<f64>()
        };
        let [in_time, by_lot] = evidence.slopes_by_blocks().each_ref().map(spread);
        (in_time / by_lot).max(1.0)
    }

    /// The Gauss-Newton step for this [`descent`], and the fall in chi-square that it promises.
    pub fn step(&self, unknowns: &Unknowns, evidence: &Evidence<'_>, descent: &[f64]) -> (Vec<f64>, f64) {
        let mut residual = descent.to_vec();

        let (mut step, mut fall) = (vec![0.0; self.count], 0.0);
        let mut direction = self.solve(&residual);
        let mut left = dot(&residual, &direction);
        for _ in 0..SETTINGS.most_iterations {
            let mut image =
                unknowns.scaled_slopes(&evidence.curvature(&unknowns.scaled_to_changes(&direction)));
            image.iter_mut().zip(&direction).for_each(|(image, own)| *image += own);
            let length = left / dot(&direction, &image);
            if !(length.is_finite() && length > 0.0) {
                break;
            }

            step.iter_mut().zip(&direction).for_each(|(step, along)| *step += length * along);
            residual.iter_mut().zip(image).for_each(|(residual, image)| *residual -= length * image);
            fall += length * left;

            let preconditioned = self.solve(&residual);
            let before = std::mem::replace(&mut left, dot(&residual, &preconditioned));
            if left < SETTINGS.negligible_cost.max(SETTINGS.tolerance * fall) {
                break;
            }
            direction.iter_mut().zip(preconditioned).for_each(|(old, new)| *old = new + left / before * *old);
        }
        (step, fall)
    }
}
