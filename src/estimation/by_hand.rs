//! A network that can be solved by hand, for the estimators' tests: one load behind one impedance.
//!
//! With the load's voltage `v` as the reference, the source is at `v + Z conj(s) / v`. At 1000 V and 100 kW the
//! current is 100 A, so the source is at 1050 + j200 V, and the load lags it by atan(200 / 1050) = 10.784°.

use crate::base::linalg::C;
use crate::{Feeder, Readings, Solution};

pub const OHMS: C = C::new(0.5, 2.0);
pub const SOURCE_VOLTS: f64 = 1068.8779163215975;

/// The load's angle in degrees from the source's.
pub fn angle(volts: f64, kva: C) -> f64 {
    -(volts + OHMS * kva.conj() * 1e3 / volts).arg().to_degrees()
}

/// The load's voltage: the higher root of `v⁴ + (2 Re w - E²) v² + |w|² = 0`, with `w = Z conj(s)`.
pub fn volts(kva: C) -> f64 {
    let w = OHMS * kva.conj() * 1e3;
    let half = SOURCE_VOLTS.powi(2) / 2.0 - w.re;
    (half + (half * half - w.norm_sqr()).sqrt()).sqrt()
}

pub fn feeder() -> Solution {
    let script = format!(
        "new circuit.hand phases=1 bus1=head basekv={kv} r1=0 x1=1e-9 r0=0 x0=1e-9
         new line.only phases=1 bus1=head.1 bus2=end.1 rmatrix=[{r}] xmatrix=[{x}] cmatrix=[0] length=1
         new load.only phases=1 bus1=end.1 kv=1 kw=100 kvar=0",
        kv = SOURCE_VOLTS / 1e3,
        r = OHMS.re,
        x = OHMS.im,
    );
    Feeder::from_script(&script).unwrap().solve().unwrap()
}

/// Exact readings of the meter `end.1`, one for each of these loads.
pub fn readings(loads: &[C]) -> Readings {
    let series = |value: fn(C) -> f64| loads.iter().copied().map(value).collect::<Vec<f64>>();
    let mut readings = Readings::new(0..loads.len() as i64).unwrap();
    readings.add_meter("end.1", &series(volts), &series(|kva| kva.re), &series(|kva| kva.im)).unwrap();
    readings
}

/// Loads of 60 to 100 kW and 0 to 20 kvar, in which the two vary apart.
pub fn varied_loads(steps: usize) -> Vec<C> {
    let at = |t: f64| C::new(80.0 + 20.0 * (0.7 * t).sin(), 10.0 + 10.0 * (1.9 * t).cos());
    (0..steps).map(|t| at(t as f64)).collect()
}
