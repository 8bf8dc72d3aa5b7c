//! Voltages in another unit than the records have, and one whose level shifts against all the others on some date.

use std::ops::Range;

use super::fault::Symptom;
use super::{Channel, ChannelFault, SAMPLE, Testimony, VoltageTestimony, Witness, prior};
use crate::base::linalg::{SQRT3, median, quantile, robust_spread};
use crate::readings::faults::gate::{self, LEAST_SPAN};
use crate::readings::faults::spans::{best_run, places_of, sample_of, steps_of};
use crate::readings::{CleanReadings, OUTLIER};

/// A voltage is in another unit if its logarithm is this far from the records'. No supply is so far off, and the
/// nearest mistake, a factor of √3, is 0.55 away.
const UNIT_DISTANCE: f64 = 0.4;

/// The factors of kilovolts, of line-to-line for line-to-neutral, and of a centre tap.
const USUAL_FACTORS: [f64; 3] = [1e3, SQRT3, 2.0];

/// Factors within this share of each other are one, since the records' voltage may be so far off.
const UNIT_REACH: f64 = 0.12;

/// A shift is the network's doing if another meter has this share of it.
const SHARED: f64 = 0.6;

/// Meters whose voltages are off by about the same factor share one, as on a 120 V base. A factor for each would
/// put every meter at the script's own voltage.
pub(super) fn in_other_units(readings: &CleanReadings, witness: &dyn Witness) -> Vec<ChannelFault> {
    let sample = sample_of(readings.steps(), SAMPLE);
    let far_off = |index: usize| {
        let expected = witness.expectation(index).volts?;
        let factor = expected / median(sample.iter().map(|&t| readings.meters()[index].volts(t)));
        (factor.ln().abs() > UNIT_DISTANCE).then_some((index, factor))
    };
    let mut factors: Vec<(usize, f64)> = (0..readings.meters().len()).filter_map(far_off).collect();
    factors.sort_by(|a, b| a.1.total_cmp(&b.1));

    let fault = |alike: &[(usize, f64)]| {
        let shared = median(alike.iter().map(|&(_, factor)| factor));
        let mut usual = USUAL_FACTORS.into_iter().flat_map(|factor| [factor, factor.recip()]);
        let factor = usual.find(|usual| (shared / usual - 1.0).abs() < UNIT_REACH).unwrap_or(shared);

        let mut meters = Vec::from_iter(alike.iter().map(|&(meter, _)| meter));
        meters.sort_unstable();
        ChannelFault::scaled(meters, Channel::Volts, 0..readings.steps(), factor, -prior::RARE)
    };
    factors.chunk_by(|a, b| b.1 / a.1 < 1.0 + UNIT_REACH).map(fault).collect()
}

impl VoltageTestimony {
    /// Its usual residual outside a span, and inside.
    fn levels(&self, span: &Range<usize>) -> [f64; 2] {
        let outside = self.residuals[..span.start].iter().chain(&self.residuals[span.end..]);
        [median(outside.copied()), median(self.residuals[span.clone()].iter().copied())]
    }

    /// What each step gains at the second of two levels rather than the first.
    fn gains(&self, [right, wrong]: [f64; 2]) -> Vec<f64> {
        let cost = |residual: f64| gate::cost(residual / self.noise);
        self.residuals.iter().map(|residual| cost(residual - right) - cost(residual - wrong)).collect()
    }

    /// The span over which it is at a level of its own, if that is far beyond its scatter.
    fn shifted_span(&self) -> Option<Range<usize>> {
        let mut levels = [0.04, 0.96].map(|share| quantile(self.residuals.iter().copied(), share));
        levels.sort_by(|a, b| a.abs().total_cmp(&b.abs()));
        if (levels[1] - levels[0]).abs() < OUTLIER * self.noise {
            return None;
        }

        let span = best_run(&self.gains(levels));
        let levels = self.levels(&span);
        let left =
            self.residuals.iter().enumerate().map(|(k, own)| own - levels[usize::from(span.contains(&k))]);
        let is_plain = (levels[1] - levels[0]).abs() > OUTLIER * robust_spread(left).max(self.noise);
        (is_plain && span.len() >= LEAST_SPAN && span.len() + LEAST_SPAN <= self.residuals.len())
            .then_some(span)
    }

    /// In standard deviations.
    fn shift_over(&self, span: &Range<usize>) -> f64 {
        let [right, wrong] = self.levels(span);
        (wrong - right).abs() / self.noise
    }
}

/// The voltage that shifts most plainly, unless another meter's does so with it.
pub(super) fn suspect(readings: &CleanReadings, testimony: &Testimony) -> Option<ChannelFault> {
    let heard =
        || testimony.voltages.iter().enumerate().filter_map(|(index, said)| Some((index, said.as_ref()?)));
    let shifted = heard().filter_map(|(index, said)| said.shifted_span().map(|span| (index, said, span)));
    let (index, said, span) = shifted.max_by(|a, b| a.1.shift_over(&a.2).total_cmp(&b.1.shift_over(&b.2)))?;

    let (levels, size) = (said.levels(&span), said.shift_over(&span));
    let is_shared = |(other, own): (usize, &VoltageTestimony)| {
        let [right, wrong] = own.levels(&span);
        let is_alike =
            (wrong - right) * (levels[1] - levels[0]) > 0.0 && own.shift_over(&span) > SHARED * size;
        is_alike && readings.meters()[other].id != readings.meters()[index].id
    };
    if heard().any(is_shared) {
        return None;
    }

    let gains = &said.gains(levels)[span.clone()];
    let (steps, symptom) =
        (steps_of(&span, &testimony.steps, readings.steps()), Symptom::Shifted(levels[1] - levels[0]));
    Some(ChannelFault {
        log_odds: prior::DATED + gate::log_odds(gains),
        gain: size * size * span.len() as f64 * (1.0 - span.len() as f64 / said.residuals.len() as f64),
        ..ChannelFault::left_out(index, Channel::Volts, steps, symptom, prior::DATED)
    })
}

/// A fault's dates by another testimony, among so many steps.
pub(super) fn dates(fault: &ChannelFault, testimony: &Testimony, steps: usize) -> Option<Range<usize>> {
    let said = testimony.voltages.get(fault.meters[0])?.as_ref()?;
    let near = places_of(&fault.steps, &testimony.steps);
    let mut span = best_run(&said.gains(said.levels(&near)));

    span.start = if fault.steps.start == 0 { 0 } else { span.start };
    span.end = if fault.steps.end == steps { testimony.steps.len() } else { span.end };
    (!span.is_empty()).then(|| steps_of(&span, &testimony.steps, steps))
}
