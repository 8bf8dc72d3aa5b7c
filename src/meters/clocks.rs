//! Meters whose clocks are whole steps off.
//!
//! Voltages move together, so each meter's changes are correlated with the mean of the others' at each lag.

use super::time::Epoch;
use super::{Cause, Meter, Readings};
use crate::error::some_of;
use crate::linalg::robust_spread;

const LEAST_STEPS: usize = 48;

/// Changes in voltage in units of their usual size, clipped so that a gross error counts for little.
fn changes(parts: &[Meter], linked: &[bool]) -> Vec<f64> {
    let volts = || parts.iter().map(|part| &part.volts).filter(|volts| !volts.is_empty());
    let change =
        |t: usize| if linked[t] { volts().map(|volts| volts[t] - volts[t - 1]).sum() } else { f64::NAN };
    let mut changes: Vec<f64> = (0..linked.len()).map(change).collect();
    let usual = robust_spread(changes.iter().step_by(1 + linked.len() / 256).copied());
    changes
        .iter_mut()
        .for_each(|x| *x = if (*x / usual).is_finite() { (*x / usual).clamp(-3.0, 3.0) } else { 0.0 });
    changes
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    let count = a.len().min(b.len());
    faer::linalg::matmul::dot::inner_prod(
        faer::RowRef::from_slice(&a[..count]),
        faer::Conj::No,
        faer::ColRef::from_slice(&b[..count]),
        faer::Conj::No,
    )
}

/// By how many steps `own` runs late against `rest`, if that is beyond doubt.
fn lag(own: &[f64], rest: &[f64], candidates: &[isize]) -> Option<isize> {
    let size = (dot(own, own) * dot(rest, rest)).sqrt();
    let at = |lag: isize| dot(&own[lag.max(0) as usize..], &rest[(-lag).max(0) as usize..]) / size;
    let on_time = at(0);
    if on_time > 0.5 {
        return None;
    }
    let (best, fit) = candidates.iter().map(|&lag| (lag, at(lag))).max_by(|a, b| a.1.total_cmp(&b.1))?;
    let samples = own.iter().filter(|&&x| x != 0.0).count() as f64;
    (fit > 2.0 * on_time.max(0.1) && fit > on_time.max(0.0) + 5.0 / samples.sqrt()).then_some(best)
}

pub(super) fn realign(readings: &mut Readings) {
    let (steps, linked) = (readings.steps(), readings.timeline.linked());
    let mut meters: Vec<&mut [Meter]> = readings.meters.chunk_by_mut(|a, b| a.id == b.id).collect();
    if steps < LEAST_STEPS || meters.len() < 4 {
        return;
    }
    let hour = if readings.timeline.epoch == Epoch::Steps { 0.0 } else { 3600.0 / readings.timeline.step() }
        .round()
        .min(1e6) as isize;
    let sizes = (1..=4).chain([hour, 2 * hour]).filter(|&size| size > 0 && size < steps as isize / 4);
    let candidates: Vec<isize> = sizes.flat_map(|size| [size, -size]).collect();
    let all: Vec<Vec<f64>> = meters.iter().map(|parts| changes(parts, &linked)).collect();
    let mut total = vec![0.0; steps];
    all.iter().for_each(|own| total.iter_mut().zip(own).for_each(|(sum, x)| *sum += x));
    let mut late = std::collections::BTreeMap::<isize, Vec<String>>::new();
    for (parts, own) in meters.iter_mut().zip(&all) {
        let rest: Vec<f64> = total.iter().zip(own).map(|(sum, x)| sum - x).collect();
        let Some(lag) = lag(own, &rest, &candidates) else { continue };
        for series in parts
            .iter_mut()
            .flat_map(|part| [&mut part.volts, &mut part.kw, &mut part.kvar])
            .filter(|series| !series.is_empty())
        {
            let source = |t: usize| {
                t.checked_add_signed(lag).filter(|&from| {
                    from < steps && linked[t.min(from) + 1..=t.max(from)].iter().all(|&joined| joined)
                })
            };
            *series = (0..steps).map(|t| source(t).map_or(f64::NAN, |from| series[from])).collect();
        }
        late.entry(lag).or_default().push(parts[0].id.clone());
    }
    for (lag, names) in late {
        let (size, way) = (lag.abs(), if lag > 0 { "late" } else { "early" });
        let message = format!(
            "the clocks of {} are {size} step{} {way}; their readings are realigned",
            some_of(&names),
            if size == 1 { "" } else { "s" }
        );
        readings.audit.find(
            Cause::Clock,
            names,
            message,
            "check whether they stamp the start or the end of an interval, and their time zone",
        );
    }
}
