//! Series impedance and shunt admittance per metre of parallel conductors over earth.
//!
//! `Z_ik = j w mu0 / 2pi ln(1 / d_ik) + earth return`, with a conductor's geometric mean radius as its distance
//! to itself. A cable's screen is one more conductor, grounded and eliminated (Kersting, chapter 4).

use std::f64::consts::{PI, SQRT_2, TAU};

use crate::base::linalg::{C, J, Square, ZERO};
use crate::import::dss::report::Outcome;
use crate::import::dss::value::Value;

/// The constants to the digits that OpenDSS uses.
const MU0: f64 = 12.56637e-7;
const EPSILON0: f64 = 8.854e-12;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::import::dss) enum EarthModel {
    Carson,
    FullCarson,
    Deri,
}

impl EarthModel {
    pub fn read(v: &mut Value<'_>) -> Outcome<Self> {
        v.choice(&[("carson", Self::Carson), ("fullcarson", Self::FullCarson), ("deri", Self::Deri)])
    }
}

/// Metres and ohms per metre.
pub(super) struct Wire {
    pub dc_ohms: f64,
    pub ac_ohms: f64,
    pub gmr: f64,
    pub radius: f64,
    pub charge_radius: f64,
    pub screen: Option<Screen>,
}

/// A ring of neutral strands, or a tape.
pub(super) struct Screen {
    pub radius: f64,
    pub gmr: f64,
    pub ohms: f64,
    pub strands: Option<f64>,
    /// The insulation's relative permittivity over the logarithm of its outer to inner radius.
    pub permittivity_per_log: f64,
}

pub(super) struct Placed {
    pub wire: Wire,
    pub x: f64,
    pub height: f64,
}

#[derive(Clone, Copy)]
pub(super) struct Earth {
    pub model: EarthModel,
    pub hertz: f64,
    pub resistivity: f64,
}

impl Earth {
    /// The impedance of the return path that two conductors share.
    fn return_path(self, a: &Placed, b: &Placed) -> C {
        let (scale, across, down) = (self.hertz * MU0, (a.x - b.x).abs(), a.height.abs() + b.height.abs());
        match self.model {
            EarthModel::Carson => {
                scale * C::new(PI / 4.0, (658.5 * (self.resistivity / self.hertz).sqrt()).ln())
            }
            // The image lies below a plane at the complex depth `sqrt(rho / (j w mu0))`.
            EarthModel::Deri => {
                let to_image = down + 2.0 * (self.resistivity / (J * TAU * scale)).sqrt();
                J * scale * (to_image * to_image + across * across).sqrt().ln()
            }
            // Carson's series P + jQ to the fourth power of k.
            EarthModel::FullCarson => {
                let (to_image, angle) = (down.hypot(across), across.atan2(down));
                let k = 2.8099e-3 * to_image * (self.hertz / self.resistivity).sqrt();
                let term = |n: i32| k.powi(n) * (f64::from(n) * angle).cos();
                let log_term = |n: i32, c: f64| {
                    (c - k.ln()) * term(n) + k.powi(n) * angle * (f64::from(n) * angle).sin()
                };
                let (first, third) = (term(1) / (3.0 * SQRT_2), term(3) / (45.0 * SQRT_2));
                let p = PI / 8.0 - first + log_term(2, 1.365_931_5) / 16.0 + third - PI * term(4) / 1536.0;
                let q = 0.5 * (1.85138 / k).ln() + first - PI * term(2) / 64.0 + third
                    - log_term(4, 1.365_931_5 + 5.0 / 12.0) / 384.0;
                2.0 * scale * C::new(p, q + 0.5 * to_image.ln())
            }
        }
    }

    /// A wire's own impedance. Deri's model takes the skin effect from Bessel functions, and ignores `rac`.
    fn internal(self, wire: &Wire) -> C {
        let scale = self.hertz * MU0;
        if self.model != EarthModel::Deri {
            return C::new(wire.ac_ohms, scale / 4.0);
        }
        let x = C::new(1.0, 1.0) * (scale / wire.dc_ohms).sqrt();
        // I0(x) / I1(x) = 2/x + 1 / (4/x + 1 / (6/x + ...))
        let ratio = if x.norm() > 35.0 {
            1.0.into()
        } else {
            (1..80).rev().fold(160.0 / x, |tail, n| 2.0 * f64::from(n) / x + tail.inv())
        };
        C::new(1.0, 1.0) * ratio * (wire.dc_ohms * scale).sqrt() / 2.0
    }
}

/// Ohms and siemens per metre. Of cables, only the first `phases` have their screens counted.
pub(super) fn line_constants(
    conductors: &[Placed],
    phases: usize,
    earth: Earth,
) -> Outcome<(Square, Square)> {
    let (n, omega) = (conductors.len(), TAU * earth.hertz);
    let apart = |i: usize, k: usize| {
        (conductors[i].x - conductors[k].x).hypot(conductors[i].height - conductors[k].height)
    };
    if let Some((i, k)) = (0..n)
        .flat_map(|i| (0..i).map(move |k| (i, k)))
        .find(|&(i, k)| apart(i, k) < conductors[i].wire.radius + conductors[k].wire.radius)
    {
        return Err(
            format!("conductors {} and {} of its geometry are in the same place", k + 1, i + 1).into()
        );
    }

    let buried = conductors.iter().any(|placed| placed.wire.screen.is_some());
    // Each core, then each screen, by the conductor that it belongs to.
    let mut paths: Vec<(usize, Option<&Screen>)> = (0..n).map(|i| (i, None)).collect();
    for (i, placed) in conductors.iter().enumerate().take(if buried { phases } else { 0 }) {
        paths.push((
            i,
            Some(placed.wire.screen.as_ref().ok_or("the phases of its geometry mix cables and bare wires")?),
        ));
    }

    let z = Square::from_fn(paths.len(), |a, b| {
        let ((i, outer), (k, inner)) = (paths[a.max(b)], paths[a.min(b)]);
        let wire = &conductors[i].wire;
        let (own, distance) = match (outer, inner) {
            // A measured GMR holds the internal reactance, but only near power frequency.
            (None, _) if a == b && earth.hertz > 40.0 && earth.hertz < 1000.0 => {
                (earth.internal(wire).re.into(), wire.gmr)
            }
            (None, _) if a == b => (earth.internal(wire), wire.radius),
            (Some(screen), _) if a == b => (screen.ohms.into(), screen.gmr),
            (Some(screen), None) if i == k => (ZERO, screen.radius),
            (Some(&Screen { strands: Some(m), radius, .. }), None) => {
                (ZERO, apart(i, k) * (1.0 - (radius / apart(i, k)).powf(m)).powf(m.recip()))
            }
            _ => (ZERO, apart(i, k)),
        };
        own - J * earth.hertz * MU0 * distance.ln() + earth.return_path(&conductors[i], &conductors[k])
    });

    let capacitance = if buried {
        // The field stays inside each screen.
        let inside = |i: usize| {
            conductors[i]
                .wire
                .screen
                .as_ref()
                .filter(|_| i < phases)
                .map_or(0.0, |screen| screen.permittivity_per_log)
        };
        Square::from_fn(n, |i, k| if i == k { inside(i).into() } else { ZERO })
    } else {
        if let Some(i) = conductors.iter().position(|placed| placed.height <= 0.0) {
            return Err(format!(
                "conductor {} of its geometry is bare, so its height must be above zero",
                i + 1
            )
            .into());
        }
        let potential = Square::from_fn(n, |i, k| {
            let (a, b) = (&conductors[i], &conductors[k]);
            ((a.x - b.x).hypot(a.height + b.height) / if i == k { a.wire.charge_radius } else { apart(i, k) })
                .ln()
                .into()
        });
        potential.inverse().ok_or("the capacitance of its geometry is undefined")?
    };

    Ok((z.reduced_to(n), capacitance.map(|c| J * omega * TAU * EPSILON0 * c)))
}
