//! Closed-form derivatives of the injections `s = U conj(Y U)`, the lemma, and the certificates.
//!
//! Throughout, `v = |U|` and `M = diag(U) conj(Y) diag(conj U)`. A node at zero volts has empty rows and columns.

mod lemma;

use faer::{Mat, MatRef};
pub(crate) use lemma::check_lemma;
pub use lemma::{LemmaErrors, LemmaReport, PhaseLemma};

use crate::base::linalg::{C, J, Sparse, ZERO, abs};

/// `s = U conj(Y U)`, in VA.
pub(crate) fn injections(y: &Sparse<C>, u: &[C]) -> Vec<C> {
    y.times(u).iter().zip(u).map(|(current, u)| u * current.conj()).collect()
}

fn diagonal(s: &[C], i: usize, k: usize) -> C {
    if i == k { s[i] } else { ZERO }
}

/// `ds/dv = (diag(s) + M) diag(1/v)`, in VA per volt.
pub(crate) fn ds_dv(y: &Sparse<C>, u: &[C]) -> Sparse<C> {
    let s = injections(y, u);
    y.map(
        |i, k, y| {
            if u[k] == ZERO { ZERO } else { (diagonal(&s, i, k) + u[i] * (y * u[k]).conj()) / abs(u[k]) }
        },
    )
}

/// `ds/dθ = j (diag(s) - M)`, in VA per radian.
pub(crate) fn ds_dtheta(y: &Sparse<C>, u: &[C]) -> Sparse<C> {
    let s = injections(y, u);
    y.map(|i, k, y| J * (diagonal(&s, i, k) - u[i] * (y * u[k]).conj()))
}

/// One entry of the lemma, `ds/dθ = j (2 diag(s) - (ds/dv) diag(v))`. `own` is `s_i` on the diagonal, else zero.
pub(crate) fn lemma_entry(ds_dv: C, v: f64, own: C) -> C {
    J * (2.0 * own - ds_dv * v)
}

/// The lemma: ds/dθ from what meters can know, without an angle.
pub(crate) fn ds_dtheta_by_lemma(ds_dv: &Sparse<C>, v: &[f64], s: &[C]) -> Sparse<C> {
    ds_dv.map(|i, k, entry| lemma_entry(entry, v[k], diagonal(s, i, k)))
}

/// The paper's boxed matrix form, which has `diag(v)` on the left and so is wrong off the diagonal.
pub(crate) fn ds_dtheta_as_misprinted(ds_dv: &Sparse<C>, v: &[f64], s: &[C]) -> Sparse<C> {
    ds_dv.map(|i, k, entry| lemma_entry(entry, v[i], diagonal(s, i, k)))
}

/// The real Jacobian `[dp/dθ dp/dv; dq/dθ dq/dv]`.
pub(crate) fn real_jacobian(ds_dtheta: MatRef<'_, C>, ds_dv: MatRef<'_, C>) -> Mat<f64> {
    let n = ds_dv.nrows();
    Mat::from_fn(2 * n, 2 * n, |i, k| {
        let entry = if k < n { ds_dtheta } else { ds_dv }[(i % n, k % n)];
        if i < n { entry.re } else { entry.im }
    })
}

/// `|x - truth| / |truth|` over pairs `(x, truth)`; where the truth is all zero, 0 or 1.
pub(crate) fn relative_error(pairs: impl IntoIterator<Item = (f64, f64)>) -> f64 {
    let (error, size) =
        pairs.into_iter().fold((0.0, 0.0), |(e, s), (x, truth)| (e + (x - truth).powi(2), s + truth * truth));
    if size > 0.0 { (error / size).sqrt() } else { f64::from(error > 0.0) }
}

#[cfg(test)]
pub(crate) mod tests {
    use proptest::prelude::*;

    use super::*;

    pub fn network(links: &[(usize, usize, C)], order: usize) -> Sparse<C> {
        let stamps = links.iter().flat_map(|&(a, b, y)| [(a, a, y), (b, b, y), (a, b, -y), (b, a, -y)]);
        Sparse::from_entries(order, &stamps.chain((0..order).map(|i| (i, i, ZERO))).collect::<Vec<_>>())
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(2), ..Default::default() })]
        #[test]
        fn derivatives_match_finite_differences_and_the_lemma(
            links in prop::collection::vec((0..6usize, 0..6usize, 0.1..3.0, -3.0..1.0), 1..15),
            polar in prop::collection::vec((0.5..1.5, -3.0..3.0), 6),
        ) {
            let y = network(&links.iter().map(|&(a, b, g, s)| (a, b, C::new(g, s))).collect::<Vec<_>>(), 6);
            let u: Vec<C> = polar.iter().map(|&(v, angle)| C::from_polar(v, angle)).collect();
            let v: Vec<f64> = u.iter().map(|u| u.norm()).collect();
            let (by_v, by_angle) = (ds_dv(&y, &u), ds_dtheta(&y, &u));
            let rebuilt = ds_dtheta_by_lemma(&by_v, &v, &injections(&y, &u));
            for k in 0..6 {
                let at = |dv: f64, turn: f64| {
                    let mut moved = u.clone();
                    moved[k] = C::from_polar(v[k] + dv, u[k].arg() + turn);
                    injections(&y, &moved)
                };
                for i in 0..6 {
                    prop_assert!(((at(1e-5, 0.0)[i] - at(-1e-5, 0.0)[i]) / 2e-5 - by_v.get(i, k)).norm() < 1e-7);
                    prop_assert!(((at(0.0, 1e-5)[i] - at(0.0, -1e-5)[i]) / 2e-5 - by_angle.get(i, k)).norm() < 1e-7);
                    prop_assert!((rebuilt.get(i, k) - by_angle.get(i, k)).norm() < 1e-12);
                }
            }
        }
    }
}
