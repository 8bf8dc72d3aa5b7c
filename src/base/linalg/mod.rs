//! The few dense and sparse operations that the rest needs.

mod among;
mod anderson;
mod block;
mod elimination;
mod lanes;
mod ldl;
mod lu;
mod medians;
mod pivoted;
pub(crate) mod series;
mod sparse;
mod spectral;
mod square;
mod vector;

pub(crate) use among::{Among, SelectedInverse};
pub(crate) use anderson::Anderson;
pub(crate) use block::{Block, Real2};
pub(crate) use elimination::{Elimination, breadth_first};
pub(crate) use lanes::{LANES, Lanes, NarrowLanes, Phasor, keep_in_lanes, sum_of_lanes};
pub(crate) use ldl::{BlockLdl, Pair, Quarter};
pub(crate) use lu::Lu;
pub(crate) use medians::{ABREAST, medians};
pub(crate) use pivoted::Pivoted;
pub(crate) use sparse::Sparse;
pub(crate) use spectral::largest_eigenvalue;
pub(crate) use square::Square;
pub(crate) use vector::vectorized;

pub(crate) type C = num_complex::Complex64;
pub(crate) const ZERO: C = C::new(0.0, 0.0);
pub(crate) const ONE: C = C::new(1.0, 0.0);
pub(crate) const J: C = C::new(0.0, 1.0);
pub(crate) const SQRT3: f64 = 1.732_050_807_568_877_2;

/// The standard deviation of a normal error over the median of its magnitude.
pub(crate) const SPREAD_PER_MEDIAN: f64 = 1.4826;

/// Keeps `faer`'s factorizations on one thread. How it splits them changes their rounding, and results must not
/// depend on the number of threads. Each way into the library's mathematics calls this first.
pub(crate) fn factor_on_one_thread() {
    faer::set_global_parallelism(faer::Par::Seq);
}

/// `|z|` without the overflow guard of `hypot`, which costs several times the square root.
#[inline(always)]
pub(crate) fn abs(z: C) -> f64 {
    z.norm_sqr().sqrt()
}

/// The unit phasor at an angle in degrees.
pub(crate) fn at_degrees(angle: f64) -> C {
    C::cis(angle.to_radians())
}

/// An angle in degrees, brought within a half turn of zero.
pub(crate) fn wrapped(angle: f64) -> f64 {
    if angle.abs() <= 180.0 { angle } else { (angle + 180.0).rem_euclid(360.0) - 180.0 }
}

/// The positive-sequence component of three phasors.
pub(crate) fn positive_sequence([a, b, c]: [C; 3]) -> C {
    (a + b * at_degrees(120.0) + c * at_degrees(-120.0)) / 3.0
}

/// The mean of the numbers among `values`, or NaN if there are none.
pub(crate) fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let (sum, count) =
        values.into_iter().filter(|x| !x.is_nan()).fold((0.0, 0.0), |(s, n), x| (s + x, n + 1.0));
    sum / count
}

/// The root mean square of the numbers among `values`, or NaN if there are none.
pub(crate) fn rms(values: impl IntoIterator<Item = f64>) -> f64 {
    mean(values.into_iter().map(|x| x * x)).sqrt()
}

/// The value that a share of the numbers among `values` lie below, or NaN if there are none.
pub(crate) fn quantile(values: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    // Integers are compared faster. With all but the sign of a negative number's bits turned, they are in the same order.
    let turned = |bits: i64| if bits < 0 { bits ^ i64::MAX } else { bits };
    let values = values.into_iter();
    let mut keys = Vec::with_capacity(values.size_hint().0);
    keys.extend(values.filter(|x| !x.is_nan()).map(|x| turned(x.to_bits().cast_signed())));
    if keys.is_empty() {
        return f64::NAN;
    }
    let rank = ((keys.len() as f64 * share) as usize).min(keys.len() - 1);
    f64::from_bits(turned(*keys.select_nth_unstable(rank).1).cast_unsigned())
}

pub(crate) fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    quantile(values, 0.5)
}

/// The standard deviation about zero that the median magnitude implies; outliers do not move it.
pub(crate) fn robust_spread(values: impl IntoIterator<Item = f64>) -> f64 {
    SPREAD_PER_MEDIAN * median(values.into_iter().map(f64::abs))
}

pub(crate) fn dot(a: &[f64], b: &[f64]) -> f64 {
    faer::ColRef::from_slice(a).transpose() * faer::ColRef::from_slice(b)
}

/// `a b`, on the threads of the current pool.
pub(crate) fn product(
    a: impl faer::mat::AsMatRef<T = f64, Rows = usize, Cols = usize>,
    b: &faer::Mat<f64>,
) -> faer::Mat<f64> {
    let mut result = faer::Mat::zeros(a.as_mat_ref().nrows(), b.ncols());

    // With one row or column, threads would split each sum, and so change its rounding.
    let threads = if result.nrows().min(result.ncols()) > 1 { faer::Par::rayon(0) } else { faer::Par::Seq };
    faer::linalg::matmul::matmul(&mut result, faer::Accum::Replace, a.as_mat_ref(), b, 1.0, threads);
    result
}

/// A number, unless it is NaN or infinite.
pub(crate) fn finite(x: f64) -> Option<f64> {
    x.is_finite().then_some(x)
}
