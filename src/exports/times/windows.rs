//! Where to cut a long file in time order, so that only a window of it is held at once.

use super::align::snap;
use super::calendar::{Calendar, Extent};
use crate::exports::table::Table;

/// When a window ends.
struct Settings {
    /// A full window is kept until this share of it follows. A few steps alone show neither a fault nor their
    /// interval, so a shorter end of the file joins the window before it.
    following_share: f64,
    /// A file is in time order if at most this share of its stamps is used again after a later step has begun.
    /// That lets a few readings come late.
    late_share: f64,
}

const SETTINGS: Settings = Settings { following_share: 0.25, late_share: 0.1 };

/// The size of the table at some point.
#[derive(Clone, Copy)]
struct Mark {
    stamps: usize,
    held: usize,
}

/// A window is full with so many values, or with so many steps of the usual meter.
#[derive(Clone, Copy)]
pub(crate) struct WindowSize {
    pub values: usize,
    pub steps: usize,
}

impl WindowSize {
    pub const WHOLE: Self = Self { values: usize::MAX, steps: usize::MAX };
}

pub(crate) struct Windows {
    /// None where the readings must be held whole.
    size: Option<WindowSize>,
    /// The first stamp that may start the next window, and the point from which enough must follow.
    full: Option<(usize, Mark)>,
}

impl Windows {
    pub fn new(size: WindowSize) -> Self {
        Self { size: Some(size), full: None }
    }

    pub fn stop(&mut self) {
        self.size = None;
    }

    /// Asked before each new stamp: the stamp before which a window ends, if it is time to hand one on.
    pub fn cut(&mut self, table: &mut Table, calendar: &mut Calendar) -> Option<usize> {
        let size = self.size?;
        let now = Mark { stamps: table.stamp_count(), held: table.held() };
        let Some((earliest, mark)) = self.full else {
            // Where each meter has stamps of its own, there are far more stamps than steps.
            let steps = now.stamps.min(now.held / table.meter_count().max(1));
            self.full = (now.held >= size.values.max(1) || steps >= size.steps).then_some((now.stamps, now));
            return None;
        };

        let exceeds_share =
            |more: usize, of: usize| more as f64 > (SETTINGS.following_share * of as f64).floor();
        if !exceeds_share(now.held - mark.held, size.values.clamp(mark.held / 2, mark.held))
            && !exceeds_share(now.stamps - mark.stamps, mark.stamps)
        {
            return None;
        }
        let cut = self.first_boundary(table, calendar, earliest);
        self.full = cut.is_none().then_some((earliest, now));
        cut
    }

    /// The first stamp from `earliest` on that parts earlier steps from later ones, outside a repeated hour.
    fn first_boundary(
        &mut self,
        table: &mut Table,
        calendar: &mut Calendar,
        earliest: usize,
    ) -> Option<usize> {
        let contents = table.settled();
        let mut placed = calendar.place(&contents.stamps, Extent::SoFar).ok()?;
        snap(contents, &mut placed);
        let seconds = &placed.seconds;

        let is_late = |&k: &usize| seconds[contents.origins[k].newest_at_last_use] != seconds[k];
        let late = (0..seconds.len()).filter(is_late).count();
        let backward = seconds.windows(2).filter(|pair| pair[1] < pair[0]).count();
        if (late + backward) as f64 > SETTINGS.late_share * seconds.len() as f64 + 1.0 {
            self.stop();
            return None;
        }

        let mut soonest_after = seconds.clone();
        for k in (1..seconds.len()).rev() {
            soonest_after[k - 1] = soonest_after[k - 1].min(soonest_after[k]);
        }
        let mut latest_before = f64::NEG_INFINITY;
        (1..seconds.len()).find(|&k| {
            latest_before = latest_before.max(seconds[k - 1]);
            k >= earliest
                && latest_before < soonest_after[k]
                && !calendar.may_repeat(latest_before, placed.epoch)
        })
    }
}
