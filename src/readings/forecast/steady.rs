//! A gap within a steady spell, as while a machine runs or a house is empty.
//!
//! A trend pulls a gap towards the meter's usual load. Where the readings on both sides hardly change, the line
//! between them is nearer.

use crate::base::linalg::{C, abs, median};
use crate::exports::Meter;

struct Settings {
    /// Steps that are searched to either side for readings, which takes in a gap of an hour and a few beyond it.
    reach: usize,
    /// Readings that are needed on each side, so that each shows a change.
    least_readings: usize,
    /// The spell is steady if its usual change is under this share of a forecast's error. A load that varies as
    /// usual changes by more than that whole error.
    steady_share: f64,
}

const SETTINGS: Settings = Settings { reach: 6, least_readings: 2, steady_share: 0.15 };

/// The power at step `t` on the line across its gap, if the spell is steady against an `error` in kVA.
pub(super) fn across_gap(meter: &Meter, t: usize, linked: &[bool], error: f64) -> Option<C> {
    let read = |step: usize| Some((step, meter.power(step))).filter(|(_, power)| !power.is_nan());
    let earlier = (t.saturating_sub(SETTINGS.reach)..t).rev().take_while(|&step| linked[step + 1]);
    let later = (t + 1..=t + SETTINGS.reach).take_while(|&step| linked.get(step) == Some(&true));
    let (before, after): (Vec<_>, Vec<_>) =
        (earlier.filter_map(read).collect(), later.filter_map(read).collect());
    if before.len().min(after.len()) < SETTINGS.least_readings {
        return None;
    }

    let ((start, from), (end, to)) = (before[0], after[0]);
    let changes = before.windows(2).chain(after.windows(2)).map(|pair| abs(pair[1].1 - pair[0].1));
    let is_steady = median(changes).max(abs(to - from)) < SETTINGS.steady_share * error;
    is_steady.then(|| from + (to - from) * ((t - start) as f64 / (end - start) as f64))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filled(kw: [f64; 7]) -> Option<C> {
        let meter = Meter { kw: kw.to_vec(), kvar: vec![10.0; 7], ..Meter::default() };
        across_gap(&meter, 2, &[true; 7], 50.0)
    }

    #[test]
    fn only_a_steady_spell_is_bridged() {
        const GAP: f64 = f64::NAN;
        assert_eq!(filled([301.0, 300.0, GAP, GAP, 303.0, 302.0, 303.0]), Some(C::new(301.0, 10.0)));
        assert_eq!(filled([250.0, 300.0, GAP, GAP, 303.0, 350.0, 280.0]), None);
        assert_eq!(filled([301.0, 300.0, GAP, GAP, 100.0, 101.0, 100.0]), None);
    }
}
