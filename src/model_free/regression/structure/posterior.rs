//! What the readings and the prior together say of a block's terms, and the errors that this leaves in its angles.

use faer::linalg::triangular_inverse::invert_lower_triangular;
use faer::{Col, Mat, Par};
use num_complex::Complex32;

use super::block::{Block, Coupling};
use super::moments::Moments;
use super::prior::Symmetric;
use crate::base::error::Undetermined;
use crate::base::linalg::{C, J, product};
use crate::base::random::Random;
use crate::estimation::EstimationError;
use crate::model_free::regression::algebra::{RIDGES, add_gram, cholesky};

/// The sets of errors that are kept. They give an impedance's sigma to a fifth.
const POSSIBLE_ERRORS: usize = 12;

/// The posterior of a block's terms.
pub(super) struct Posterior {
    /// `Σ = R'R`, with `R` lower triangular.
    root: Mat<f64>,
    pub mean: Col<f64>,
}

impl Posterior {
    pub fn new(
        normal: &Mat<f64>,
        right: &Col<f64>,
        precisions: &[Symmetric],
    ) -> Result<Self, EstimationError> {
        let order = normal.nrows();
        let with_ridge = |ridge: f64| {
            let mut sum = normal.clone();
            for (term, &[real, mixed, imaginary]) in precisions.iter().enumerate() {
                let (k, added) =
                    (2 * term, ridge * (normal[(2 * term, 2 * term)] + normal[(2 * term + 1, 2 * term + 1)]));
                sum[(k, k)] += real + added;
                sum[(k + 1, k)] += mixed;
                sum[(k + 1, k + 1)] += imaginary + added;
            }
            cholesky(sum)
        };
        let lower = RIDGES.into_iter().find_map(with_ridge).ok_or(Undetermined::PowersDoNotVary)?;

        let mut root = Mat::zeros(order, order);
        invert_lower_triangular(root.as_mut(), lower.as_ref(), Par::rayon(0));
        Ok(Self { mean: root.transpose() * (&root * right), root })
    }

    pub fn covariance(&self, term: usize) -> Symmetric {
        let [real, imaginary] = [0, 1].map(|part| self.root.get(2 * term.., 2 * term + part));
        [real.squared_norm_l2(), real.transpose() * imaginary, imaginary.squared_norm_l2()]
    }

    /// Sums over the steps, for the angles along the patterns: the covariance of their errors, and their own squares.
    /// An angle is `Im(z J)`, which is `Re(-j z J)`.
    fn along_patterns(
        &self,
        terms: &[&[Coupling]],
        patterns: usize,
        moments: &Moments,
    ) -> (Mat<f64>, Col<f64>) {
        let mut covariance = Mat::zeros(self.root.nrows(), self.root.nrows());
        add_gram(&mut covariance, self.root.as_ref(), Par::rayon(0));
        let turned = terms.iter().enumerate().flat_map(|(k, term)| {
            term.iter().map(move |own| (2 * k, Coupling { gain: -J * own.gain, ..*own }))
        });
        let turned: Vec<(usize, Coupling)> = turned.collect();

        let (mut errors, mut squares) = (Mat::zeros(patterns, patterns), Col::zeros(patterns));
        for ((i, a), (k, b)) in turned.iter().flat_map(|a| turned.iter().map(move |b| (a, b))) {
            let products = moments.whole.between(a, b);
            for (row, column) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
                let (i, k, product) = (i + row, k + column, products[row][column]);
                errors[(a.to, b.to)] += covariance[(i.max(k), i.min(k))] * product;
                if a.to == b.to {
                    squares[a.to] += self.mean[i] * self.mean[k] * product;
                }
            }
        }
        (errors, squares)
    }

    /// Those of the gains of all couplings. Each block has a `seed` of its own.
    fn possible_errors(&self, terms: &[&[Coupling]], seed: usize) -> Vec<Vec<Complex32>> {
        let mut random = Random::new(terms.len() as u64, "terms", seed);
        let draw = |_| {
            let errors = self.root.transpose() * Col::from_fn(self.root.nrows(), |_| random.normal());
            let of_term = |k: usize| C::new(errors[2 * k], errors[2 * k + 1]);
            let gains = terms
                .iter()
                .enumerate()
                .flat_map(|(k, term)| term.iter().map(move |own| own.gain * of_term(k)));
            gains.map(|gain| Complex32::new(gain.re as f32, gain.im as f32)).collect()
        };
        (0..POSSIBLE_ERRORS).map(draw).collect()
    }

    /// Gives the block the variances of its angles: from the errors of its terms, and from those of its smooth patterns.
    pub fn size_errors(&self, terms: &[&[Coupling]], block: &mut Block, moments: &Moments, rows: usize) {
        let (errors, squares) = self.along_patterns(terms, block.patterns(), moments);
        let (patterns, smooth, rows) = (block.written_out(), block.smooth.ncols(), rows as f64);
        let (spread, of_smooth) =
            (product(&errors, &patterns), &block.smooth_variances * squares.subrows(0, smooth));
        block.possible_errors = self.possible_errors(terms, block.places.start);

        let variance = |place: usize| {
            let of_terms: f64 = patterns.col(place).transpose() * spread.col(place);
            ((of_terms + of_smooth[place]) / rows).max(0.0)
        };
        block.variances = (0..block.places.len()).map(variance).collect();

        // Terms that the readings cannot tell apart have errors that cancel, so each counts as if it stood alone.
        let mut loadings = vec![0.0; block.inputs()];
        for term in terms {
            let information = moments.information(term);
            for own in term.iter().filter(|_| information > 0.0) {
                loadings[own.from] += patterns.row(own.to).squared_norm_l2() / information;
            }
        }
        let total: f64 = loadings.iter().enumerate().map(|(k, own)| own * moments.whole.square(k)).sum();
        block.loadings =
            loadings.iter().map(|own| if total > 0.0 { own * rows / total } else { 0.0 }).collect();
    }
}
