//! Short intervals that lie within a longer one, such as three of five minutes within a quarter of an hour.
//!
//! Means over different spans do not belong in one state of the feeder. So each long value is first repeated at the
//! short steps, where a meter's channels can be combined. Those steps are then averaged into one.

use std::ops::Range;

use super::interval_ends::Interval;
use super::timeline::spacing;
use crate::exports::series::track::Track;
use crate::exports::table::LOST;
use crate::exports::{Audit, Meter, Timeline};

/// The steps that make up one common interval.
struct Group {
    steps: Range<usize>,
    /// The seconds up to each, from the step before it or from the interval's start.
    seconds: Vec<f64>,
}

#[derive(Default)]
pub(crate) struct CommonIntervals(Vec<Group>);

impl CommonIntervals {
    /// `elapsed` are the seconds of each step, on the clock of the intervals.
    pub fn new(intervals: &[Interval], elapsed: &[f64]) -> Self {
        let steps_until = |time: i64| elapsed.partition_point(|own| own.round() as i64 <= time);
        let group = |interval: &Interval| {
            let steps = steps_until(interval.start)..steps_until(interval.end);
            let since = |t: usize| if t == steps.start { interval.start as f64 } else { elapsed[t - 1] };
            Group { seconds: steps.clone().map(|t| elapsed[t] - since(t)).collect(), steps }
        };
        Self(intervals.iter().map(group).filter(|group| !group.steps.is_empty()).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Repeats each mean at the earlier steps that its interval covers.
    pub fn spread(&self, track: &mut Track, elapsed: &[f64]) {
        if self.is_empty() {
            return;
        }
        let times = elapsed.iter().zip(&track.values).filter(|(_, value)| !value.is_nan());
        let usual = spacing(&times.map(|(&time, _)| time).collect::<Vec<_>>());

        for Group { steps, seconds } in &self.0 {
            // The value that reaches back from a later step, and by how many more seconds.
            let (mut reaching, mut reach) = (f64::NAN, 0.0);
            for (t, &own_seconds) in steps.clone().zip(seconds).rev() {
                let is_read = !track.values[t].is_nan();
                if is_read {
                    reaching = track.values[t];
                    reach = track.lengths.get(t).copied().filter(|length| !length.is_nan()).unwrap_or(usual);
                }
                reach -= own_seconds;
                if reach.round() >= 0.0 {
                    track.values[t] = reaching;
                } else if is_read {
                    track.values[t] = LOST;
                }
            }
        }
    }

    /// Leaves one step for each common interval, with the means over it. A gap in a part is a gap in the whole.
    pub fn average(&self, timeline: &mut Timeline, meters: &mut [Meter], audit: &mut Audit) {
        let Some(longest) = self.0.iter().map(|group| group.seconds.iter().sum()).reduce(f64::max) else {
            return;
        };
        audit.note(format!(
            "intervals of different lengths are averaged into common ones of {} minutes",
            longest / 60.0
        ));

        let mut is_kept = vec![true; timeline.texts.len()];
        self.0.iter().for_each(|group| is_kept[group.steps.start..group.steps.end - 1].fill(false));
        let kept: Vec<usize> = (0..is_kept.len()).filter(|&t| is_kept[t]).collect();
        *timeline = timeline.select(&kept);

        for series in meters.iter_mut().flat_map(Meter::series_mut).filter(|series| !series.is_empty()) {
            for Group { steps, seconds } in &self.0 {
                // Taken about the last value, so that one which was only repeated keeps its digits.
                let last = series[steps.end - 1];
                let excess: f64 = series[steps.clone()]
                    .iter()
                    .zip(seconds)
                    .map(|(value, weight)| (value - last) * weight)
                    .sum();
                series[steps.end - 1] += excess / seconds.iter().sum::<f64>();
            }
            *series = kept.iter().map(|&t| series[t]).collect();
        }
    }
}
