//! Rotating machines: an induction motor's equivalent circuit, and a wind turbine's power.

use std::f64::consts::PI;

use super::Curve;
use crate::base::linalg::{C, J, at_degrees, positive_sequence};

/// The usual T circuit of one port, in ohms. No zero-sequence current flows.
#[derive(Clone, Debug)]
pub(crate) struct InductionMachine {
    pub stator: C,
    pub rotor: C,
    pub magnetizing: f64,
    /// Otherwise the slip is that at which the positive sequence carries the set power.
    pub fixed_slip: Option<f64>,
    pub max_slip: f64,
}

impl InductionMachine {
    /// The admittance at slip `s` is `(n0 + n1 s) / (d0 + d1 s)`.
    fn fraction(&self) -> ([C; 2], [C; 2]) {
        let (resistance, reactance) = (self.rotor.re, self.rotor.im + self.magnetizing);
        let denominator = [
            (self.stator + J * self.magnetizing) * resistance,
            J * reactance * self.stator - self.magnetizing * self.rotor.im,
        ];
        ([resistance.into(), J * reactance], denominator)
    }

    fn admittance(&self, slip: f64) -> C {
        let ([n0, n1], [d0, d1]) = self.fraction();
        (n0 + n1 * slip) / (d0 + d1 * slip)
    }

    /// The smaller root of `Re(n conj(d)) = g |d|²`, which is a quadratic in the slip.
    fn slip_at(&self, conductance: f64) -> f64 {
        let ([n0, n1], [d0, d1]) = self.fraction();
        let product = |n: C, d: C, other: C| ((n - conductance * d) * other.conj()).re;
        let (a, b, c) = (product(n1, d1, d1), product(n1, d1, d0) + product(n0, d0, d1), product(n0, d0, d0));

        // With no root, the power is beyond what it can pull.
        let root = -2.0 * c / (b + (b * b - 4.0 * a * c).sqrt().copysign(b));
        if root.abs() <= self.max_slip { root } else { self.max_slip.copysign(conductance) }
    }

    /// The admittance to the positive and to the negative sequence, when each port is to take so many watts.
    pub fn admittances(&self, watts: f64, positive_volts: f64) -> [C; 2] {
        let slip = self.fixed_slip.unwrap_or_else(|| self.slip_at(watts / positive_volts.powi(2)));
        [self.admittance(slip), self.admittance(2.0 - slip)]
    }

    /// The current through one of its three ports.
    pub fn current(&self, port: usize, watts: f64, [a, b, c]: [C; 3]) -> C {
        let (positive, negative) = (positive_sequence([a, b, c]), positive_sequence([a, c, b]));
        let ([forward, backward], turn) =
            (self.admittances(watts, positive.norm()), at_degrees(120.0 * port as f64));
        forward * positive / turn + backward * negative * turn
    }
}

#[derive(Clone, Debug)]
pub(crate) struct WindTurbine {
    pub rated_kw: f64,
    pub blade_metres: f64,
    pub air_density: f64,
    /// The share of the wind's power that the rotor takes.
    pub power_coefficient: f64,
    /// The speeds between which it runs, in m/s.
    pub cut_in: f64,
    pub cut_out: f64,
    /// In percent, by the wind's speed.
    pub losses: Option<Curve>,
}

impl WindTurbine {
    /// `ρ π r² v³ Cp / 2` less the losses, up to its rating; none if it stands still.
    pub fn kw_at(&self, speed: f64) -> Option<f64> {
        let watts =
            0.5 * self.air_density * PI * self.blade_metres.powi(2) * speed.powi(3) * self.power_coefficient;
        let kept = 1.0 - self.losses.as_ref().map_or(0.0, |curve| curve.at(speed)) / 100.0;
        (self.cut_in..=self.cut_out).contains(&speed).then_some((watts * kept / 1e3).min(self.rated_kw))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_slip_carries_the_power_as_motor_and_as_generator() {
        let (stator, rotor) = (C::new(0.0053, 0.106), C::new(0.007, 0.12));
        let machine = InductionMachine { stator, rotor, magnetizing: 4.0, fixed_slip: None, max_slip: 0.1 };
        for watts in [0.8, -0.6] {
            let slip = machine.slip_at(watts);
            let branch = C::new(rotor.re / slip, rotor.im);
            let by_hand = (stator + (branch.inv() + (J * 4.0).inv()).inv()).inv();
            assert!((by_hand.re - watts).abs() < 1e-12 && slip.abs() < 0.01);
        }
        assert_eq!(machine.slip_at(9.0), 0.1);
    }
}
