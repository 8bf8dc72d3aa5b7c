//! Faults of powers that are too large for a testimony: watts, an export with another sign, a change on some date.
//!
//! The readings suggest them, and a witness tries each in full.

use std::ops::Range;

use super::fault::KW_PER_WATT;
use super::scales::{exports_day_and_night, span_of_export, usual_size};
use super::{Channel, ChannelFault, Role, Witness, prior};
use crate::base::linalg::{abs, mean, median, quantile};
use crate::exports::Meter;
use crate::readings::CleanReadings;
use crate::readings::faults::gate::LEAST_SPAN;
use crate::readings::faults::spans::{best_run, sample_of, spread_over};

/// A meter may read watts if it reads this many times its load's rating: a thousand, at a tenth of full load.
const WATTS_SIZE: f64 = 100.0;

/// The factors that a unit, an interval or a decimal mark makes.
const USUAL_FACTORS: [f64; 6] = [2.0, 4.0, 10.0, 100.0, 1e3, 1e6];

/// The customers whose median tells a jump of the whole export, and the fewest that can.
const CUSTOMERS: Range<usize> = 3..31;

/// The logarithm of the size of a power; NaN where there is none.
fn log_size(meter: &Meter, t: usize) -> f64 {
    Some(abs(meter.power_or_zero(t)).ln()).filter(|size| size.is_finite()).unwrap_or(f64::NAN)
}

/// The meters that read power.
struct Powers<'a> {
    readings: &'a CleanReadings,
    witness: &'a dyn Witness,
    customers: Vec<usize>,
    flows: Vec<usize>,
}

impl Powers<'_> {
    fn meter(&self, index: usize) -> &Meter {
        &self.readings.meters()[index]
    }

    fn throughout(&self) -> Range<usize> {
        0..self.readings.steps()
    }

    /// A fault of all customers, which may take the meters on branches along or not.
    fn of_all(&self, channel: Channel, steps: Range<usize>, factor: f64, prior: f64) -> Vec<ChannelFault> {
        let mut groups = vec![[&self.customers[..], &self.flows].concat(), self.customers.clone()];
        groups.dedup();
        let fault = |meters| ChannelFault::scaled(meters, channel, steps.clone(), factor, prior);
        groups.into_iter().map(fault).collect()
    }

    fn is_of_most(&self, holds: impl Fn(&Meter) -> bool) -> bool {
        2 * self.customers.iter().filter(|&&index| holds(self.meter(index))).count() > self.customers.len()
    }

    /// Most customers lag and consume. kvar is tried in any case, since some feeders do lead.
    fn signs(&self) -> Vec<ChannelFault> {
        if self.customers.len() < CUSTOMERS.start {
            return Vec::new();
        }
        let sample = sample_of(self.readings.steps(), super::SAMPLE);
        let leads = self.is_of_most(|meter| mean(sample.iter().map(|&t| meter.power(t).im)) < 0.0);

        let mut faults = Vec::new();
        if self.is_of_most(|meter| !meter.kvar.is_empty()) {
            let prior = if leads { prior::ODD } else { prior::RARE };
            faults.extend(self.of_all(Channel::Kvar, self.throughout(), -1.0, prior));
        }
        if self.is_of_most(|meter| exports_day_and_night(meter, self.readings)) {
            faults.extend(self.of_all(Channel::Power, self.throughout(), -1.0, prior::ODD));
            faults.extend(self.of_all(Channel::Kw, self.throughout(), -1.0, prior::ODD));
        }
        faults
    }

    /// The first customers who turn from drawing power to exporting it. A network that is learned from both spans
    /// fits neither, and so cannot testify.
    fn turns(&self) -> Vec<ChannelFault> {
        let loads =
            self.customers.iter().filter(|&&index| self.witness.expectation(index).role != Role::Generator);
        let turned =
            loads.filter_map(|&index| Some((index, span_of_export(self.meter(index), self.readings)?)));
        let faults = |(index, steps): (usize, Range<usize>)| {
            [Channel::Power, Channel::Kw]
                .map(|channel| ChannelFault::scaled(vec![index], channel, steps.clone(), -1.0, prior::ODD))
        };
        turned.take(LEAST_SPAN).flat_map(faults).collect()
    }

    /// The steps over which a meter reads far more than at the others, or else all.
    fn span_in_watts(&self, meter: &Meter) -> Range<usize> {
        let sizes: Vec<f64> = self.throughout().map(|t| log_size(meter, t)).collect();
        let (low, high) = (quantile(sizes.iter().copied(), 0.1), quantile(sizes.iter().copied(), 0.9));
        let run = best_run(&Vec::from_iter(sizes.iter().map(|size| size - (low + high) / 2.0)));

        let outside = sizes[..run.start].iter().chain(&sizes[run.end..]).copied();
        let jump = median(sizes[run.clone()].iter().copied()) - median(outside);
        let is_dated = jump > WATTS_SIZE.ln() && run.len() + LEAST_SPAN <= sizes.len();
        if is_dated { run } else { self.throughout() }
    }

    /// Scripts often give loads a token size, so a rating only raises the suspicion. Those that stand out among the
    /// others are tried alone too.
    fn watts(&self) -> Vec<ChannelFault> {
        let sample = sample_of(self.readings.steps(), super::SAMPLE);
        let size = |&index: &usize| {
            let (_, rated) = self.witness.expectation(index).rating.filter(|rating| rating.1 > 0.0)?;
            let sizes = sample.iter().map(|&t| abs(self.meter(index).power_or_zero(t)));
            Some((index, usual_size(self.meter(index), &sample) / rated, quantile(sizes, 0.9) / rated))
        };
        let sizes: Vec<(usize, f64, f64)> = self.customers.iter().filter_map(size).collect();
        let common = median(sizes.iter().map(|size| size.1).filter(|size| size.is_normal()));

        let in_watts =
            |meters, steps| ChannelFault::scaled(meters, Channel::Power, steps, KW_PER_WATT, prior::ODD);
        let large = Vec::from_iter(sizes.iter().filter(|size| size.1 > WATTS_SIZE).map(|size| size.0));
        let mut faults = Vec::new();
        if !large.is_empty() {
            faults.push(in_watts(large.clone(), self.throughout()));
        }
        if 2 * large.len() > self.customers.len() {
            faults.extend(self.of_all(Channel::Power, self.throughout(), KW_PER_WATT, prior::ODD));
        }

        let mut outstanding =
            Vec::from_iter(sizes.iter().filter(|size| size.2 > WATTS_SIZE * common.max(1.0)));
        outstanding.sort_by(|a, b| b.2.total_cmp(&a.2));
        let alone = outstanding.iter().take(LEAST_SPAN).map(|size| size.0);
        faults.extend(alone.map(|index| in_watts(vec![index], self.span_in_watts(self.meter(index)))));
        faults
    }

    /// The largest change that most customers make from one step to the next, if it is over `least`. Gives the
    /// spans on either side, up to the next changes like it.
    fn common_jump(
        &self,
        least: f64,
        value: impl Fn(&Meter, usize) -> f64,
    ) -> Option<(f64, [Range<usize>; 2])> {
        let (sample, steps) = (spread_over(&self.customers, CUSTOMERS.end), self.readings.steps());
        let jump_at = |t: usize| {
            let jumps =
                sample.iter().map(|&index| value(self.meter(index), t) - value(self.meter(index), t - 1));
            (t, median(jumps))
        };
        let all = (1..steps).filter(|_| sample.len() >= CUSTOMERS.start).map(jump_at);
        let jumps: Vec<(usize, f64)> = all.filter(|(_, jump)| jump.abs() > least).collect();

        let &(t, jump) = jumps.iter().max_by(|a, b| a.1.abs().total_cmp(&b.1.abs()))?;
        let alike = || jumps.iter().filter(|other| other.1.abs() > jump.abs() - least).map(|other| other.0);
        let start = alike().rfind(|&other| other < t).unwrap_or(0);
        let mut sides = [start..t, t..alike().find(|&other| other > t).unwrap_or(steps)];
        sides.iter().all(|side| side.len() >= LEAST_SPAN).then_some(())?;

        // Where either side will do, the shorter one is taken as wrong.
        let is_turned = sides[1].len() <= sides[0].len();
        if is_turned {
            sides.swap(0, 1);
        }
        Some((if is_turned { -jump } else { jump }, sides))
    }

    /// Each side of such a jump, brought to the level or the sign of the other.
    fn changes(&self) -> Vec<ChannelFault> {
        let mut faults = Vec::new();
        let mut add = |channel, [shorter, longer]: [Range<usize>; 2], factor: f64| {
            faults.extend(self.of_all(channel, shorter, factor, prior::ODD));
            faults.extend(self.of_all(channel, longer, factor.recip(), prior::ODD));
        };

        let least_jump = 0.8 * USUAL_FACTORS[0].ln();
        if let Some((jump, sides)) = self.common_jump(least_jump, log_size) {
            let near =
                USUAL_FACTORS.into_iter().filter(|factor| (factor.ln() - jump.abs()).abs() < least_jump);
            near.for_each(|factor| {
                add(Channel::Power, sides.clone(), if jump > 0.0 { factor } else { factor.recip() })
            });
        }
        if let Some((_, sides)) = self.common_jump(1.5, |meter, t| meter.power(t).re.signum()) {
            add(Channel::Power, sides.clone(), -1.0);
            add(Channel::Kw, sides, -1.0);
        } else if let Some((_, sides)) = self.common_jump(1.5, |meter, t| meter.power(t).im.signum()) {
            add(Channel::Kvar, sides, -1.0);
        }
        faults
    }
}

/// The one that the witness proves best, if it proves any.
pub(super) fn fault(readings: &CleanReadings, witness: &dyn Witness) -> Option<ChannelFault> {
    let with_power = (0..readings.meters().len()).filter(|&index| !readings.meters()[index].kw.is_empty());
    let (flows, customers) = with_power.partition(|&index| witness.expectation(index).role.is_flow());
    let powers = Powers { readings, witness, customers, flows };

    // The coarser go first, since no finer fault can be judged beside them.
    [Powers::changes, Powers::watts, Powers::turns, Powers::signs].into_iter().find_map(|suggest| {
        let suspects = suggest(&powers);
        if suspects.is_empty() {
            return None;
        }
        let weights = witness.weigh(readings, &suspects);
        let weighed = suspects.into_iter().zip(weights).map(|(fault, weight)| ChannelFault {
            log_odds: fault.prior + weight.log_odds,
            gain: weight.gain,
            ..fault
        });
        weighed
            .filter(ChannelFault::stands)
            .reduce(|best, other| if other.gain > best.gain { other } else { best })
    })
}
