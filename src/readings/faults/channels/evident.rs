//! What readings show with no network: [outages](super::outages), meters that were exchanged, and voltages that stick
//! or leave the range of any supply.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::fault::{Channel, ChannelFault, Symptom};
use super::outages::{self, take_out_of_service};
use crate::base::linalg::{median, quantile};
use crate::exports::{Audit, Meter, Phase, Reason};
use crate::readings::faults::ModelFinding;
use crate::readings::faults::gate::LEAST_SPAN;
use crate::readings::faults::spans::{runs_where, sample_of};
use crate::readings::{CleanReadings, HIGHEST_NEUTRAL_VOLTS, SOUND_VOLTAGE};

/// The logarithm of the odds for what needs no proof.
pub(super) const CERTAIN: f64 = 10.0;

/// Values that are held for this share of the time are a fault of the meter. Shorter runs are only counted.
const LEAST_HELD_SHARE: f64 = 0.05;

/// A voltage that never changes is stuck if the usual meter's ranges over this share, which is twice a whole volt.
const LEAST_RANGE_OF_OTHERS: f64 = 0.01;

/// About this many steps give the levels of a voltage.
pub(super) const SAMPLE: usize = 256;

/// From the first step at which a meter gives anything to the last.
fn service_span(meter: &Meter, steps: usize) -> Range<usize> {
    let reads = |t: &usize| meter.series().any(|series| !series[*t].is_nan());
    (0..steps).find(reads).unwrap_or(0)..(0..steps).rfind(reads).map_or(0, |last| last + 1)
}

/// A meter that starts as another on the same place ends reads the same load, which must not be filled in twice.
fn follow_exchanges(readings: &mut CleanReadings, audit: &mut Audit) {
    let steps = readings.steps();
    let mut by_place = FxHashMap::<(String, Phase), Vec<(Range<usize>, usize)>>::default();
    for (index, meter) in readings.meters().iter().enumerate() {
        let span = service_span(meter, steps);
        if !span.is_empty() && span.len() < steps {
            by_place.entry((meter.place().to_lowercase(), meter.phase)).or_default().push((span, index));
        }
    }

    let mut places = Vec::from_iter(by_place.into_values());
    places.sort_by_key(|meters| meters[0].1);
    for mut meters in places {
        meters.sort_by_key(|(span, _)| span.start);
        let mut successors = Vec::new();
        for (old_span, old) in &meters {
            let follows = |(span, new): &&(Range<usize>, usize)| {
                span.start > old_span.start
                    && span.end > old_span.end
                    && span.start + LEAST_SPAN > old_span.end
                    && !successors.contains(new)
            };
            let Some((new_span, new)) = meters.iter().find(follows) else { continue };
            successors.push(*new);

            let [old_id, new_id] = [old, new].map(|&index| &readings.meters()[index].id);
            audit.note(format!(
                "{new_id} takes the place of {old_id} from {}",
                readings.times()[new_span.start]
            ));
            take_out_of_service(&mut readings.meters_mut()[*old], old_span.end.max(new_span.start)..steps);
            take_out_of_service(&mut readings.meters_mut()[*new], 0..new_span.start);
        }
    }
}

/// The runs that cleaning has left out for some reason, by meter.
pub(super) fn left_out(
    readings: &CleanReadings,
    audit: &Audit,
    reason: Reason,
) -> Vec<(usize, Range<usize>)> {
    let by_name: FxHashMap<&str, usize> =
        readings.meters().iter().map(|meter| &meter.name[..]).zip(0..).collect();
    let runs = audit.left_out.iter().filter(|run| run.reason == reason);
    runs.filter_map(|run| Some((*by_name.get(&run.meter[..])?, *run.steps.start()..run.steps.end() + 1)))
        .collect()
}

/// The long runs among the values that cleaning has found to be held.
fn held(readings: &CleanReadings, audit: &Audit) -> Vec<ChannelFault> {
    let least = LEAST_SPAN.max((LEAST_HELD_SHARE * readings.steps() as f64) as usize);
    let mut faults = Vec::new();
    for (index, run) in
        left_out(readings, audit, Reason::Held).into_iter().filter(|(_, run)| run.len() >= least)
    {
        let meter = &readings.meters()[index];
        for (channel, series) in [(Channel::Volts, &meter.volts), (Channel::Power, &meter.kw)] {
            if series.get(run.clone()).is_some_and(|values| values.iter().all(|value| value.is_nan())) {
                faults.push(ChannelFault::left_out(index, channel, run.clone(), Symptom::Stuck, CERTAIN));
            }
        }
    }
    faults
}

/// A voltage's low, usual and high level.
fn levels(meter: &Meter, sample: &[usize]) -> [f64; 3] {
    [0.05, 0.5, 0.95].map(|share| quantile(sample.iter().map(|&t| meter.volts(t)), share))
}

/// Voltages that never move while their load and the other voltages do, and those that change their level by more
/// than any supply can. The usual level is the right one if other meters have it too, and else that which most of them have.
fn voltage_faults(readings: &CleanReadings, is_head: impl Fn(usize) -> bool) -> Vec<ChannelFault> {
    let (steps, sample) = (readings.steps(), sample_of(readings.steps(), SAMPLE));
    let all: Vec<[f64; 3]> = readings.meters().iter().map(|meter| levels(meter, &sample)).collect();
    let usual_range = median(all.iter().map(|[low, usual, high]| (high - low) / usual));
    let has_one_level = |[low, _, high]: &[f64; 3]| SOUND_VOLTAGE.contains(&(high / low));

    let mut faults = Vec::new();
    for (index, (meter, own @ &[low, usual, high])) in readings.meters().iter().zip(&all).enumerate() {
        if usual.is_nan() || high < HIGHEST_NEUTRAL_VOLTS || steps < LEAST_SPAN {
            continue;
        }

        let never_moves = || meter.volts.iter().all(|volts| volts.is_nan() || *volts == usual);
        let load_moves = || meter.kw.windows(2).any(|pair| (pair[1] - pair[0]).abs() > 0.0);
        if usual_range > LEAST_RANGE_OF_OTHERS && !is_head(index) && never_moves() && load_moves() {
            faults.push(ChannelFault::left_out(index, Channel::Volts, 0..steps, Symptom::Stuck, CERTAIN));
        }
        if has_one_level(own) {
            continue;
        }

        let company = |level: &f64| {
            let others = all.iter().filter(|other| has_one_level(other));
            others.filter(|other| SOUND_VOLTAGE.contains(&(other[1] / level))).count()
        };
        let likeliest = [low, high, usual].into_iter().max_by_key(company).unwrap_or(usual);
        let right = if company(&usual) > 0 { usual } else { likeliest };
        let is_off = |t: usize| !SOUND_VOLTAGE.contains(&(meter.volts[t] / right));
        for run in runs_where(steps, is_off) {
            let shares = Vec::from_iter(meter.volts[run.clone()].iter().map(|volts| volts / right - 1.0));
            if shares.iter().filter(|share| !share.is_nan()).count() >= LEAST_SPAN {
                let symptom = Symptom::Shifted(median(shares));
                faults.push(ChannelFault::left_out(index, Channel::Volts, run, symptom, CERTAIN));
            }
        }
    }
    faults
}

/// Mends in clean readings what needs no network, and gives the findings. `audit` is that of cleaning them.
pub(crate) fn screen(
    readings: &mut CleanReadings,
    audit: &mut Audit,
    is_head: impl Fn(usize) -> bool,
) -> Vec<ModelFinding> {
    let mut faults = held(readings, audit);
    let mut findings = outages::follow(readings, audit, &mut faults);

    for fault in voltage_faults(readings, is_head) {
        fault.apply(readings);
        fault.mark(readings, audit);
        faults.push(fault);
    }
    follow_exchanges(readings, audit);

    findings.extend(faults.iter().flat_map(|fault| fault.findings(readings)));
    findings
}
