//! A bank of identical n-winding transformers, one for each phase.

use smallvec::{SmallVec, smallvec};

use crate::base::linalg::{C, J, Square};

#[derive(Clone, Debug)]
pub(crate) struct Winding {
    pub delta: bool,
    /// Rated volts across the winding.
    pub volts: f64,
    pub min_tap: f64,
    pub max_tap: f64,
    pub tap_step: f64,
    /// Siemens from the star point to ground, if it is grounded through an impedance.
    pub neutral: Option<C>,
}

impl Winding {
    /// The tap at a number of steps from the middle of the range.
    pub fn tap_at(&self, steps: f64) -> f64 {
        0.5 * (self.min_tap + self.max_tap) + steps * self.tap_step
    }

    /// The steps from the middle of the range at a tap.
    pub fn steps_at(&self, tap: f64) -> f64 {
        (tap - self.tap_at(0.0)) / self.tap_step
    }
}

/// A transformer's impedances as its script gives them, per unit.
#[derive(Clone, Debug)]
pub(crate) struct Nameplate {
    /// Of each winding.
    pub resistances: SmallVec<[f64; 3]>,
    /// Of each pair of windings.
    pub reactances: SmallVec<[f64; 3]>,
    /// What its first winding may carry for good.
    pub normal_kva: f64,
}

impl Nameplate {
    /// Of a one-phase service transformer with this `impedance` across its whole secondary. The halves of a centre tap
    /// are interlaced.
    pub fn for_service(impedance: C, has_centre_tap: bool, kva: f64) -> Self {
        let C { re: r, im: x } = impedance;
        let (resistances, reactances) = match has_centre_tap {
            true => (smallvec![r / 2.0, r, r], smallvec![1.2 * x, 1.2 * x, 0.8 * x]),
            false => (smallvec![r / 2.0; 2], smallvec![x]),
        };
        Self { resistances, reactances, normal_kva: kva }
    }
}

/// A terminal has a conductor for each phase, then one for the star point.
#[derive(Clone, Debug)]
pub(crate) struct Transformer {
    pub phases: usize,
    pub windings: Vec<Winding>,
    /// One phase's short-circuit admittance between the windings, were each rated one volt.
    pub leakage: Square,
    /// The core's admittance on the same base, across the second winding.
    pub core: C,
    /// A tiny inductive admittance to ground on the same base, which defines an ungrounded winding.
    pub anti_float: f64,
    /// Whether a delta winding runs from a phase to the next one, or to the one before.
    pub delta_forward: bool,
    /// In an autotransformer, the first winding lies between the first two terminals.
    pub is_auto: bool,
    pub nameplate: Nameplate,
}

impl Transformer {
    /// One of one phase, with windings of these `volts`. Its `core` has its loss and its magnetizing current, per unit.
    pub fn for_service(volts: &[f64], nameplate: Nameplate, core: C) -> Self {
        let winding = |&volts: &f64| Winding {
            delta: false,
            volts,
            min_tap: 0.9,
            max_tap: 1.1,
            tap_step: 0.2 / 32.0,
            neutral: None,
        };
        let Nameplate { resistances, reactances, normal_kva: kva } = &nameplate;
        let between =
            |a: usize, b: usize| C::new(resistances[a] + resistances[b], reactances[a + b - 1]) / (1e3 * kva);
        Self {
            phases: 1,
            windings: volts.iter().map(winding).collect(),
            leakage: Self::leakage(volts.len(), between).unwrap_or_else(|| Square::zeros(volts.len())),
            core: core.conj() * 1e3 * kva,
            anti_float: 1e-3 * kva,
            delta_forward: true,
            is_auto: false,
            nameplate,
        }
    }

    /// The leakage admittance from the short-circuit impedance of each pair of windings.
    ///
    /// Against winding 0, `Z_ik = (z_0i + z_0k - z_ik) / 2`; then `Y = B' Z^-1 B` with `B = [-1 I]`.
    pub fn leakage(windings: usize, between: impl Fn(usize, usize) -> C) -> Option<Square> {
        let z = Square::from_fn(windings - 1, |i, k| match (i.min(k) + 1, i.max(k) + 1) {
            (a, b) if a == b => between(0, a),
            (a, b) => (between(0, a) + between(0, b) - between(a, b)) / 2.0,
        });
        Self::leakage_from(&z)
    }

    /// The same from `Z`.
    pub fn leakage_from(z: &Square) -> Option<Square> {
        let windings = z.order() + 1;
        let (inverse, mut y) = (z.inverse()?, Square::zeros(windings));
        for i in 1..windings {
            for k in 1..windings {
                let entry = inverse[(i - 1, k - 1)];
                y[(i, k)] += entry;
                y[(0, 0)] += entry;
                y[(i, 0)] -= entry;
                y[(0, k)] -= entry;
            }
        }
        Some(y)
    }

    /// `Z^-1`: the leakage admittance against winding 0.
    pub fn series_admittance(&self) -> Square {
        Square::from_fn(self.windings.len() - 1, |i, k| self.leakage[(i + 1, k + 1)])
    }

    /// The two conductors that a winding of one phase lies between.
    pub fn ends(&self, winding: usize, phase: usize) -> [usize; 2] {
        let (n, first) = (self.phases, winding * (self.phases + 1));
        let other = match (self.windings[winding].delta && n > 1, self.delta_forward) {
            _ if self.is_auto && winding == 0 => n + 1 + phase,
            (false, _) => n,
            // A two-phase delta is an open delta on three conductors.
            (true, true) => (phase + 1) % n.max(3),
            (true, false) if phase == 0 => 2.max(n - 1),
            (true, false) => phase - 1,
        };
        [first + phase, first + other]
    }

    pub fn primitive(&self, taps: &[f64], with_core: bool) -> Square {
        let mut y = Square::zeros(self.windings.len() * (self.phases + 1));
        for (i, winding) in self.windings.iter().enumerate() {
            let leak = -J * self.anti_float / (2.0 * winding.volts * winding.volts);
            for phase in 0..self.phases {
                let [a, b] = self.ends(i, phase);
                for (k, other) in self.windings.iter().enumerate() {
                    let core = if with_core && (i, k) == (1, 1) { self.core } else { C::default() };
                    let entry =
                        (self.leakage[(i, k)] + core) / (winding.volts * taps[i] * other.volts * taps[k]);
                    let [c, d] = self.ends(k, phase);
                    y[(a, c)] += entry;
                    y[(b, d)] += entry;
                    y[(a, d)] -= entry;
                    y[(b, c)] -= entry;
                }
                y[(a, a)] += leak;
                y[(b, b)] += leak;
            }
            if !(winding.delta || self.is_auto) {
                let [_, star] = self.ends(i, 0);
                y[(star, star)] += winding.neutral.unwrap_or(leak);
            }
        }
        y
    }
}
