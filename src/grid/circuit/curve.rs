//! A piecewise linear function, which goes on straight beyond its ends.

use std::sync::Arc;

/// So near to a point, OpenDSS gives that point's value.
const SNAP: f64 = 1e-5;

/// At least one point `[x, y]`, ascending in `x`.
#[derive(Clone, Debug)]
pub(crate) struct Curve(Arc<[[f64; 2]]>);

/// The slope and the intercept of the line through two points. An upright one counts as level.
fn line_through([x0, y0]: [f64; 2], [x1, y1]: [f64; 2]) -> (f64, f64) {
    let slope = if x1 == x0 { 0.0 } else { (y1 - y0) / (x1 - x0) };
    (slope, y1 - slope * x1)
}

impl Curve {
    /// None if there is no point.
    pub fn new(x: &[f64], y: &[f64]) -> Option<Self> {
        let points: Arc<[[f64; 2]]> = x.iter().zip(y).map(|(&x, &y)| [x, y]).collect();
        (!points.is_empty()).then_some(Self(points))
    }

    pub fn values(&self) -> impl Iterator<Item = f64> {
        self.0.iter().map(|&[_, y]| y)
    }

    /// The ends of the piece that ends at point `after`, or of the nearest piece.
    fn piece(&self, after: usize) -> [[f64; 2]; 2] {
        let after = after.max(1).min(self.0.len() - 1);
        [self.0[after.saturating_sub(1)], self.0[after]]
    }

    /// The slope and the intercept at `x`.
    pub fn line_at(&self, x: f64) -> (f64, f64) {
        let [from, to] = self.piece(self.0.partition_point(|point| point[0] <= x));
        line_through(from, to)
    }

    pub fn at(&self, x: f64) -> f64 {
        let [from, to] = self.piece(self.0.partition_point(|point| point[0] + SNAP <= x));
        if (x - to[0]).abs() < SNAP { to[1] } else { to[1] + line_through(from, to).0 * (x - to[0]) }
    }

    /// The first `x` at which it has this value.
    pub fn inverse(&self, y: f64) -> f64 {
        let spans = |pair: &[[f64; 2]]| (y - pair[0][1]) * (y - pair[1][1]) <= 0.0;
        let (first, last) = (self.0[0][1], self.0[self.0.len() - 1][1]);
        let beyond = if (y > first) == (last >= first) { self.0.len() } else { 0 };

        let [[x0, y0], [x1, y1]] = self.piece(self.0.windows(2).position(spans).map_or(beyond, |at| at + 1));
        let (slope, intercept) = line_through([y1, x1], [y0, x0]);
        slope * y + intercept
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn goes_on_straight_and_inverts() {
        let curve = Curve::new(&[0.0, 1.0, 3.0], &[1.0, 1.0, 0.0]).unwrap();
        assert_eq!([-1.0, 0.5, 2.0, 5.0].map(|x| curve.at(x)), [1.0, 1.0, 0.5, -1.0]);
        assert_eq!([1.0, 0.25, -1.0].map(|y| curve.inverse(y)), [0.0, 2.5, 5.0]);
        assert_eq!(Curve::new(&[2.0], &[7.0]).unwrap().at(9.0), 7.0);
    }
}
