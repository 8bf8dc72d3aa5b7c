//! From a register's readings to the energy between them, through rollovers, restarts and exchanges.

use crate::base::linalg::quantile;
use crate::exports::times::time::DAY;
use crate::exports::titles::measure::{Accumulation, Flow, Identity};

/// What counts as a break in a register.
struct Settings {
    /// The share of its gains that lie under a register's high gain.
    high_quantile: f64,
    /// A gain of this many high ones is another meter's register. A shower in an empty house reaches half of it.
    least_jump: f64,
    /// A register has rolled over if that makes its gain at most this many high ones.
    most_after_rollover: f64,
    /// A register starts again each day if it holds at most this many days of high gains at midnight.
    most_days: f64,
    /// A register that falls this often is a net one. One fall may be a misread.
    least_net_falls: usize,
}

const SETTINGS: Settings = Settings {
    high_quantile: 0.9,
    least_jump: 300.0,
    most_after_rollover: 5.0,
    most_days: 3.0,
    least_net_falls: 2,
};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Read {
    /// Its step; none for the last read of the window before.
    pub step: Option<usize>,
    pub elapsed: f64,
    pub wall: f64,
    pub value: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Gain {
    Plain(f64),
    RolledOver(f64),
    Restarted(f64),
    /// It was reset or exchanged, and the energy is lost.
    Broken,
}

fn changes(reads: &[Read]) -> impl Iterator<Item = f64> {
    reads.windows(2).map(|pair| pair[1].value - pair[0].value)
}

/// Whether midnight lies between two reads, or at either.
fn touches_midnight(before: Read, after: Read) -> bool {
    (before.wall / DAY).ceil() * DAY <= after.wall
}

/// What is usual for one register.
pub(crate) struct Register {
    high_gain: f64,
    is_net: bool,
    is_daily: bool,
}

impl Register {
    pub fn new(reads: &[Read], identity: &Identity) -> Self {
        // Gains into and out of a zero are those of the faults themselves.
        let sound = || {
            reads
                .windows(2)
                .filter(|pair| pair[0].value != 0.0 && pair[1].value.abs() > 0.5 * pair[0].value.abs())
        };
        let gains = || sound().map(|pair| pair[1].value - pair[0].value);
        let high_gain = quantile(gains().map(f64::abs).filter(|&gain| gain > 0.0), SETTINGS.high_quantile);

        let falls = gains()
            .zip(gains().skip(1).chain([0.0]))
            .filter(|&(gain, next)| gain < 0.0 && next < -gain)
            .count();
        let is_net = match identity.flow {
            Flow::Net => true,
            Flow::Unsaid => falls >= SETTINGS.least_net_falls,
            _ => changes(reads).all(|change| change <= 0.0) && reads.iter().all(|read| read.value <= 0.0),
        };
        Self { high_gain, is_net, is_daily: identity.accumulation == Accumulation::Daily }
    }

    /// Takes out the reads that dip, mostly to zero, where the register then goes on; gives how many they are.
    pub fn drop_dips(&self, reads: &mut Vec<Read>) -> usize {
        let count = reads.len();
        let mut kept: Vec<Read> = Vec::with_capacity(count);
        let runs: Vec<&[Read]> = reads.chunk_by(|a, b| a.value == 0.0 && b.value == 0.0).collect();

        for (k, run) in runs.iter().enumerate() {
            let is_dip = match (kept.last(), runs.get(k + 1)) {
                (Some(&before), Some(next)) => self.is_dip(before, run[0], next[0]),
                (None, Some(next)) => run[0].value == 0.0 && self.is_jump(next[0].value),
                (Some(&before), None) => run[0].value == 0.0 && self.is_jump(before.value),
                (None, None) => false,
            };
            if !is_dip {
                kept.extend_from_slice(run);
            }
        }
        *reads = kept;
        count - reads.len()
    }

    fn is_dip(&self, before: Read, own: Read, after: Read) -> bool {
        if self.is_net {
            return self.is_jump(own.value - before.value) && self.is_jump(after.value - own.value);
        }
        let resumes = own.value < before.value && after.value >= before.value;
        let is_spike = own.value > after.value && after.value >= before.value;
        (resumes || is_spike) && !self.restarts(before, own) && !self.restarts(own, after)
    }

    fn is_jump(&self, gain: f64) -> bool {
        gain.abs() > SETTINGS.least_jump * self.high_gain
    }

    fn restarts(&self, before: Read, after: Read) -> bool {
        if !touches_midnight(before, after) {
            return false;
        }
        let steps_a_day = DAY / (after.elapsed - before.elapsed);
        let is_of_one_day = before.value.abs() <= SETTINGS.most_days * steps_a_day.max(1.0) * self.high_gain;
        let shrinks = after.value.abs() < 0.5 * before.value.abs();
        shrinks && (self.is_daily || (is_of_one_day && !self.is_net))
    }

    pub fn gain(&self, before: Read, after: Read) -> Gain {
        let gain = after.value - before.value;
        // A register that shows zero at midnight has hidden the day's last interval.
        let hides_last = after.value == 0.0 && after.wall % DAY == 0.0;
        let drops = after.value >= 0.0 && after.value < 0.5 * before.value;

        if self.restarts(before, after) || (self.is_daily && drops) {
            if hides_last { Gain::Broken } else { Gain::Restarted(after.value) }
        } else if let Some(gain) = self.rolled_over(before.value, after.value) {
            Gain::RolledOver(gain)
        } else if self.is_jump(gain) || (gain < 0.0 && !self.is_net) {
            Gain::Broken
        } else {
            Gain::Plain(gain)
        }
    }

    /// The gain of a register that has passed its last decimal or binary digit, either way if it is net.
    fn rolled_over(&self, before: f64, after: f64) -> Option<f64> {
        let most = SETTINGS.most_after_rollover * self.high_gain;
        let change = after - before;
        if (change > 0.0 && !self.is_net)
            || change.abs() <= 2.0 * most
            || change.abs() < 0.5 * before.max(after)
        {
            return None;
        }

        let decimal = 10f64.powf(before.max(after).log10().ceil());
        let binary = [16, 24, 31, 32]
            .into_iter()
            .flat_map(|bits| (0..=3).map(move |decimals| 2f64.powi(bits) / 10f64.powi(decimals)));
        let spans = std::iter::once(decimal).chain(binary).filter(|&span| span > before.max(after));
        spans.map(|span| change - span.copysign(change)).find(|gain| gain.abs() <= most)
    }
}
