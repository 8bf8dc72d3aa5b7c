//! Meters that have no supply, or have lost a phase.
//!
//! A load behind an open conductor may still be fed through others, at about half its voltage. A faulty voltage channel
//! reads so too. But then the power does not fall with it, and no other meter's voltage does at the same time.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::evident::{CERTAIN, SAMPLE, left_out};
use super::fault::{Channel, ChannelFault, Symptom, as_one_if_many};
use crate::base::linalg::{abs, median, quantile};
use crate::base::text::counted;
use crate::exports::{Audit, Cause, Meter, Reason};
use crate::readings::faults::gate::LEAST_SPAN;
use crate::readings::faults::spans::{runs_where, sample_of};
use crate::readings::faults::{ModelFault, ModelFinding, Wording};
use crate::readings::{CleanReadings, HIGHEST_NEUTRAL_VOLTS, OUTAGE_SHARE, USUAL_VOLTAGE_QUANTILE};

/// A voltage under this share of its usual one is no supply's. A feeder that is only overloaded collapses before that.
const HIGHEST_SAG: f64 = 2.0 / 3.0;

const NO_SUPPLY: Wording = Wording {
    kind: ModelFault::Meter,
    cause: Cause::Dead,
    warning: "meters with no voltage and no power, or little of both, which get no angle then",
    help: "look for an outage, an open switch or a blown fuse",
    remedy: None,
};

/// Whether a finding is of meters that have no supply.
pub(crate) fn is_outage(finding: &ModelFinding) -> bool {
    *finding.wording == NO_SUPPLY
}

/// Takes a meter as not in service over some steps: it draws nothing, and has no angle.
pub(super) fn take_out_of_service(meter: &mut Meter, steps: Range<usize>) {
    for series in [&mut meter.kw, &mut meter.kvar] {
        series.iter_mut().take(steps.end).skip(steps.start).for_each(|value| *value = 0.0);
    }
    meter.out_of_service.push(steps);
}

/// Some steps at which one meter's voltage is under that of any supply.
struct Sag {
    meter: usize,
    steps: Range<usize>,
    /// Its usual voltage then, as a share of that at other times; none if it has next to none.
    share: Option<f64>,
}

/// Those of one meter. Cleaning has blanked its voltage over the `outages`.
fn sags(index: usize, meter: &Meter, outages: &[Range<usize>], sample: &[usize]) -> Vec<Sag> {
    let usual = quantile(sample.iter().map(|&t| meter.volts(t)), USUAL_VOLTAGE_QUANTILE);
    let least = if usual > HIGHEST_NEUTRAL_VOLTS { HIGHEST_SAG * usual } else { 0.0 };

    let mut is_low = Vec::from_iter(meter.volts.iter().map(|&volts| volts < least));
    for steps in outages {
        is_low.resize(is_low.len().max(steps.end), false);
        is_low[steps.clone()].fill(true);
    }
    let sag = |steps: Range<usize>| {
        let share = median(steps.clone().map(|t| meter.volts(t).max(0.0))) / usual;
        Sag { meter: index, steps, share: (share > 0.0).then_some(share) }
    };
    runs_where(is_low.len(), |t| is_low[t]).into_iter().map(sag).collect()
}

impl Sag {
    /// Whether the meter goes on drawing as if it had a supply. An impedance would draw the square of the voltage's share.
    fn draws(&self, meters: &[Meter], sample: &[usize]) -> bool {
        // A phase with no power of its own goes by its meter's total.
        let own = &meters[self.meter];
        let total = meters[..self.meter].iter().rev().take_while(|other| other.id == own.id).last();
        let powers = total.filter(|_| own.kw.is_empty()).unwrap_or(own);

        let size = |t: usize| abs(powers.power_or_zero(t));
        let others = sample.iter().filter(|t| !self.steps.contains(t));
        let usual = median(others.map(|&t| size(t)).filter(|&size| size > 0.0)).max(0.0);
        median(self.steps.clone().map(size)) > usual * self.share.unwrap_or(OUTAGE_SHARE * OUTAGE_SHARE)
    }

    /// The spans that count as the same as its own, to within a step.
    fn like_spans(&self) -> impl Iterator<Item = Range<usize>> {
        let near = |t: usize| t.saturating_sub(1)..=t + 1;
        near(self.steps.start).flat_map(move |start| near(self.steps.end).map(move |end| start..end))
    }
}

/// The meters whose voltages sag over the same steps.
#[derive(Default)]
struct Company<'a> {
    ids: Vec<&'a str>,
    /// How many more of those that read power have lost it than go on drawing.
    without_power: isize,
}

/// Whether other meters sag with one, and most of them lose their power. If not, the export may have changed its unit.
fn is_shared(sag: &Sag, id: &str, companies: &FxHashMap<Range<usize>, Company<'_>>) -> bool {
    let alike = || sag.like_spans().filter_map(|steps| companies.get(&steps));
    alike().flat_map(|own| &own.ids).any(|&other| other != id)
        && alike().map(|own| own.without_power).sum::<isize>() > 0
}

/// Takes the meters that lack a supply out of service, and names them. Adds the voltage channels that are `dead` instead.
pub(super) fn follow(
    readings: &mut CleanReadings,
    audit: &mut Audit,
    dead: &mut Vec<ChannelFault>,
) -> Vec<ModelFinding> {
    let (meters, sample) = (readings.meters(), sample_of(readings.steps(), SAMPLE));
    let mut outages = vec![Vec::new(); meters.len()];
    left_out(readings, audit, Reason::Outage)
        .into_iter()
        .for_each(|(meter, steps)| outages[meter].push(steps));

    let alive = meters.iter().enumerate().filter(|(_, meter)| meter.series().next().is_some());
    let all = Vec::from_iter(alive.flat_map(|(index, meter)| sags(index, meter, &outages[index], &sample)));

    let draw = Vec::from_iter(all.iter().map(|sag| sag.draws(meters, &sample)));

    let mut companies = FxHashMap::<_, Company<'_>>::default();
    for (sag, &draws) in all.iter().zip(&draw) {
        let (company, meter) = (companies.entry(sag.steps.clone()).or_default(), &meters[sag.meter]);
        company.ids.push(&meter.id);
        company.without_power += if draws { -1 } else { isize::from(!meter.kw.is_empty()) };
    }

    let mut without_supply = Vec::new();
    for (sag, draws) in all.iter().zip(draw) {
        let is_supplied =
            draws || (sag.share.is_some() && !is_shared(sag, &meters[sag.meter].id, &companies));
        if !is_supplied {
            without_supply.push((sag.meter, sag.steps.clone()));
        } else if sag.share.is_none() && sag.steps.len() >= LEAST_SPAN {
            dead.push(ChannelFault::left_out(
                sag.meter,
                Channel::Volts,
                sag.steps.clone(),
                Symptom::Zero,
                CERTAIN,
            ));
        }
    }

    let findings = findings(readings, &without_supply);
    for (index, steps) in without_supply {
        let meter = &mut readings.meters_mut()[index];
        let read = steps.clone().filter(|&t| !meter.volts(t).is_nan());
        audit.leave_out(&meter.name, read, Reason::Outage);

        meter.volts.get_mut(steps.clone()).into_iter().for_each(|volts| volts.fill(f64::NAN));
        take_out_of_service(meter, steps);
    }
    findings
}

/// One for each meter, or for many that are out together.
fn findings(readings: &CleanReadings, without_supply: &[(usize, Range<usize>)]) -> Vec<ModelFinding> {
    let of_meter = |runs: &[(usize, Range<usize>)]| {
        let (name, count) = (&readings.meters()[runs[0].0].name, runs.iter().map(|run| run.1.len()).sum());
        let values = ["in service".into(), format!("no supply at {}", counted(count, "step"))];
        let finding = ModelFinding::new(&NO_SUPPLY, name, values, 1.0).of_meters(vec![name.clone()]);
        finding.during(&(runs[0].1.start..runs[runs.len() - 1].1.end), readings.times())
    };
    let mut findings = Vec::from_iter(without_supply.chunk_by(|a, b| a.0 == b.0).map(of_meter));

    findings.sort_by(|a, b| (&a.from, &a.until, &a.found).cmp(&(&b.from, &b.until, &b.found)));
    let is_same_outage =
        |a: &ModelFinding, b: &ModelFinding| (&a.from, &a.until, &a.found) == (&b.from, &b.until, &b.found);
    findings.chunk_by(is_same_outage).flat_map(|alike| as_one_if_many(alike.to_vec())).collect()
}
