//! Time steps in ascending order.

use std::sync::Arc;

use arrow_array::{ArrayRef, TimestampMicrosecondArray};

use super::calendar::{Calendar, Extent};
use super::time::{Epoch, Stamp};
use crate::base::error::Result;
use crate::base::frame::{Column, Frame, number_array, text_array};
use crate::base::linalg::median;
use crate::exports::fault::Fault;

/// The seconds between readings that meters are set to.
pub(crate) const USUAL_STEPS: [f64; 14] =
    [1.0, 2.0, 5.0, 10.0, 15.0, 30.0, 60.0, 120.0, 300.0, 600.0, 900.0, 1200.0, 1800.0, 3600.0];

/// When two spans of time count as alike.
struct Settings {
    /// A span within this share of a usual step is that step, read off a clock that jitters.
    jitter_share: f64,
    /// Two times further apart than this many steps have a gap between them. It is halfway to a missing step.
    longest_link: f64,
}

const SETTINGS: Settings = Settings { jitter_share: 0.1, longest_link: 1.5 };

#[derive(Clone, Debug, Default)]
pub(crate) struct Timeline {
    /// As written.
    pub texts: Vec<String>,
    /// Where no zone is known, the second pass of a repeated hour is packed into the last second of the first.
    pub seconds: Vec<f64>,
    /// Each of the seconds that are so packed, ascending, with what the wall clock shows then.
    pub packed: Vec<(f64, f64)>,
    pub epoch: Epoch,
}

/// The usual distance between ascending times, or NaN if there are under two.
pub(crate) fn spacing(seconds: &[f64]) -> f64 {
    median(seconds.windows(2).map(|pair| pair[1] - pair[0]))
}

/// The usual step that a span of time stands for, if there is one.
pub(crate) fn usual_step(seconds: f64) -> Option<f64> {
    USUAL_STEPS.into_iter().find(|usual| (seconds / usual - 1.0).abs() < SETTINGS.jitter_share)
}

/// Whether a reading so long after another follows it with none missing.
pub(crate) fn is_linked(seconds: f64, step: f64) -> bool {
    seconds <= SETTINGS.longest_link * step
}

impl Frame {
    /// With a time step for each row.
    pub(crate) fn with_times(
        &self,
        title: &str,
        timeline: &Timeline,
        steps: impl Iterator<Item = Option<usize>>,
    ) -> Self {
        let [stamps, written] = timeline.arrays(steps);
        self.with_stamps(title, stamps, written)
    }
}

impl Timeline {
    pub fn new(times: impl IntoIterator<Item = impl ToString>) -> Result<Self> {
        let texts: Vec<String> = times.into_iter().map(|time| time.to_string()).collect();
        let parse = |text: &String| Stamp::parse(text).ok_or_else(|| Fault::UnknownTime(text.clone()));
        let stamps: Vec<Stamp> = texts.iter().map(parse).collect::<Result<_, _>>()?;

        let placed = Calendar::default().place(&stamps, Extent::All).map_err(|(_, fault)| fault)?;
        if let Some(t) = (1..texts.len()).find(|&t| placed.seconds[t] <= placed.seconds[t - 1]) {
            return Err(Fault::OutOfOrder(texts[t].clone(), texts[t - 1].clone()).into());
        }
        Ok(Self { texts, seconds: placed.seconds, packed: Vec::new(), epoch: placed.epoch })
    }

    /// Only these steps, which ascend.
    pub fn select(&self, steps: &[usize]) -> Self {
        let texts = steps.iter().map(|&t| self.texts[t].clone()).collect();
        let seconds = steps.iter().map(|&t| self.seconds[t]).collect();
        Self { texts, seconds, packed: self.packed.clone(), epoch: self.epoch }
    }

    /// Adds the steps that follow these.
    pub fn append(&mut self, later: Self) {
        let last_packed = self.packed.last().map_or(f64::NEG_INFINITY, |packed| packed.0);
        self.packed.extend(later.packed.into_iter().filter(|packed| packed.0 > last_packed));
        self.texts.extend(later.texts);
        self.seconds.extend(later.seconds);
    }

    /// Whether its times are only numbers, on no clock.
    pub fn has_plain_steps(&self) -> bool {
        self.epoch == Epoch::Steps
    }

    /// Time stamps, or the numbers of plain steps.
    pub fn column(&self) -> Column {
        if self.epoch == Epoch::Steps {
            return Column::Numbers(self.seconds.clone());
        }
        let unpacked = |seconds: f64| {
            let found = self.packed.binary_search_by(|(packed, _)| packed.total_cmp(&seconds));
            found.map_or(seconds, |index| self.packed[index].1)
        };
        let microseconds =
            self.seconds.iter().map(|&seconds| (unpacked(seconds) * 1e6).round() as i64).collect();
        Column::Times { microseconds, is_utc: self.epoch == Epoch::Utc }
    }

    /// For each row the time of one step, or none: as time stamps, and as written.
    fn arrays(&self, steps: impl Iterator<Item = Option<usize>>) -> [ArrayRef; 2] {
        // The rows are of a few steps of a long timeline, so only the span of those is looked at.
        let steps = Vec::from_iter(steps);
        let first = steps.iter().flatten().min().copied().unwrap_or_default();
        let span =
            self.select(&Vec::from_iter(first..steps.iter().flatten().max().map_or(0, |last| last + 1)));
        let rows = || steps.iter().map(|step| step.map(|step| step - first));

        let stamps = match span.column() {
            Column::Times { microseconds, is_utc } => {
                let times = TimestampMicrosecondArray::from_iter(rows().map(|row| Some(microseconds[row?])));
                Arc::new(times.with_timezone_opt(is_utc.then_some("UTC")))
            }
            _ => number_array(rows().map(|row| row.map_or(f64::NAN, |row| span.seconds[row])).collect()),
        };
        [stamps, text_array(&span.texts, rows())]
    }

    pub fn step(&self) -> f64 {
        spacing(&self.seconds)
    }

    /// Whether its last time is at least so many seconds after its first. Plain step numbers count as quarter hours.
    pub fn spans(&self, seconds: f64) -> bool {
        let unit = if self.epoch == Epoch::Steps { 900.0 } else { 1.0 };
        self.seconds
            .first()
            .zip(self.seconds.last())
            .is_some_and(|(first, last)| (last - first) * unit >= seconds)
    }

    /// Whether both steps exist, and no reading is missing between them at an interval of so many seconds.
    pub fn are_successive(&self, first: usize, second: usize, interval: f64) -> bool {
        let times = self.seconds.get(first).zip(self.seconds.get(second));
        times.is_some_and(|(first, second)| is_linked((second - first).abs(), interval))
    }

    /// For each step, whether it follows the one before with no gap.
    pub fn linked(&self) -> Vec<bool> {
        let step = self.step();
        (0..self.seconds.len())
            .map(|t| t > 0 && is_linked(self.seconds[t] - self.seconds[t - 1], step))
            .collect()
    }
}
