//! The largest eigenvalue of a symmetric semidefinite operator, by Lanczos iteration.

use super::dot;

use faer::{Mat, Side};

const MAX_STEPS: usize = 200;

/// The eigenvalue and its unit eigenvector. The value is infinite if `apply` overflows.
pub(crate) fn largest_eigenvalue(order: usize, apply: impl Fn(&[f64]) -> Vec<f64>) -> (f64, Vec<f64>) {
    // A fixed start with no pattern that a network could be orthogonal to.
    let mut next: Vec<f64> = (0..order).map(|i| 0.3 + ((i + 1) as f64 * 12.9898).sin()).collect();
    let (mut basis, mut diagonal, mut beside) = (Vec::<Vec<f64>>::new(), Vec::new(), Vec::new());
    let mut length = dot(&next, &next).sqrt();
    for step in 0..order.min(MAX_STEPS) {
        basis.push(next.iter().map(|x| x / length).collect());
        next = apply(&basis[step]);
        diagonal.push(dot(&next, &basis[step]));
        // Twice is enough to keep the basis orthogonal to rounding.
        for vector in basis.iter().chain(&basis) {
            let share = dot(&next, vector);
            next.iter_mut().zip(vector).for_each(|(x, v)| *x -= share * v);
        }
        length = dot(&next, &next).sqrt();
        if !length.is_finite() {
            return (f64::INFINITY, basis.swap_remove(step));
        }
        beside.push(length);
        let tridiagonal = Mat::from_fn(step + 1, step + 1, |i, k| match i.abs_diff(k) {
            0 => diagonal[i],
            1 => beside[i.min(k)],
            _ => 0.0,
        });
        let Ok(eigen) = tridiagonal.self_adjoint_eigen(Side::Lower) else { break };
        let (value, weights) = (eigen.S()[step], eigen.U().col(step));
        let residual = length * weights[step].abs();
        if residual <= 1e-9 * value.abs() || step + 1 == order.min(MAX_STEPS) {
            let vector = (0..order).map(|i| basis.iter().zip(weights.iter()).map(|(b, w)| b[i] * w).sum());
            // The Ritz value lies below the eigenvalue, by no more than the residual.
            return (value + residual, vector.collect());
        }
    }
    (if order == 0 { 0.0 } else { f64::INFINITY }, next)
}
