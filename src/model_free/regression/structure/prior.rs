//! What is expected of a term before the readings are seen, which is itself learned from them.
//!
//! A term's `z` is normal about zero, with a variance of its own times a shape that it shares with its kind. The shape
//! is long in the direction of the kind's usual X/R. So a reactance, which only kvar shows, borrows from the
//! resistance, which the far larger swings of kW show.

use crate::base::linalg::C;
use crate::estimation::diagnosis::{AssumedRatio, Grounds};

struct Settings {
    /// The least variance across a shape, as a share of that along it: 18 degrees of impedance angle. Cables and
    /// transformers may be of one kind, and a narrower shape would bend the few to the many.
    narrowest: f64,
    /// That variance about an X/R that is given: 8 degrees. One that is measured may be narrower.
    assumed_width: f64,
    /// A shape is drawn towards a circle as by this many terms, so that a few do not make it narrow.
    round_terms: f64,
}

const SETTINGS: Settings = Settings { narrowest: 0.1, assumed_width: 0.02, round_terms: 0.15 };

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    /// The branch of one meter.
    Service,
    /// That of a group in a small block.
    Local,
    /// That of a group in the first block.
    Trunk,
    /// Between two patterns, and reciprocal at their no-load angles.
    Reciprocal,
    /// What is left between two patterns if those angles are wrong.
    Skew,
    /// From a current that has no place.
    Unplaced,
}

const KINDS: usize = 6;

/// A symmetric 2 by 2 matrix: its first diagonal entry, the one beside that, and its second.
pub(super) type Symmetric = [f64; 3];

#[derive(Clone, Copy, Debug)]
struct Shape {
    /// The impedance angle in radians.
    angle: f64,
    /// The variance across that direction, where that along it is one.
    width: f64,
}

/// The shape of each kind of term.
#[derive(Clone, Debug)]
pub(super) struct Shapes {
    of_kinds: [Shape; KINDS],
    are_learned: bool,
}

/// For each kind, the weighted sum of its terms' second moments, each over its own variance.
#[derive(Clone, Copy, Default)]
pub(super) struct Scatter([Symmetric; KINDS]);

impl Scatter {
    pub fn add(&mut self, kind: Kind, weight: f64, moments: Symmetric) {
        super::add_scaled(&mut self.0[kind as usize], weight, &moments);
    }

    pub fn merged(mut self, other: Self) -> Self {
        super::add_scaled(self.0.as_flattened_mut(), 1.0, other.0.as_flattened());
        self
    }
}

impl Shapes {
    /// Circles, to start learning from.
    pub fn unknown() -> Self {
        Self { of_kinds: [Shape { angle: 0.0, width: 1.0 }; KINDS], are_learned: true }
    }

    /// For readings that cannot show X/R: narrow about the one that is assumed.
    pub fn assumed(AssumedRatio { x_over_r, spread, grounds }: AssumedRatio) -> Self {
        let is_measured = matches!(grounds, Grounds::HeadKvar | Grounds::CustomersKvar);
        let width =
            if is_measured { spread.powi(2).min(SETTINGS.assumed_width) } else { SETTINGS.assumed_width };
        let mut shapes = Self { are_learned: false, ..Self::unknown() };
        shapes.of_kinds[..Kind::Unplaced as usize].fill(Shape { angle: x_over_r.atan(), width });
        shapes
    }

    /// The inverse of the covariance of a term with this variance.
    pub fn precision(&self, kind: Kind, variance: f64) -> Symmetric {
        let Shape { angle, width } = self.of_kinds[kind as usize];
        let ((sine, cosine), across) = (angle.sin_cos(), width.recip());
        [
            cosine * cosine + sine * sine * across,
            sine * cosine * (1.0 - across),
            sine * sine + cosine * cosine * across,
        ]
        .map(|entry| entry / variance)
    }

    pub fn learn(&mut self, scatter: Scatter) {
        for (shape, [real, mixed, imaginary]) in
            self.of_kinds.iter_mut().zip(scatter.0).filter(|_| self.are_learned)
        {
            let (centre, long) = ((real + imaginary) / 2.0, C::new((real - imaginary) / 2.0, mixed));
            let centre = centre + 2.0 * SETTINGS.round_terms;
            let width = (centre - long.norm()) / (centre + long.norm());
            *shape = Shape { angle: long.arg() / 2.0, width: width.max(SETTINGS.narrowest) };
        }
    }
}
