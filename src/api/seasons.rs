//! With no model, long readings are taken a season at a time, so that memory does not grow with their span.
//!
//! The seasons are equal parts of the time steps. Readings in memory and a file that is read in windows have the same seasons,
//! and so the same angles.

use std::ops::Range;
use std::path::Path;

use super::{Angles, Network};
use crate::base::error::Result;
use crate::exports::{ReadOptions, Readings, WindowSize};

/// The most time steps in a season: four months of quarter hours. More would hardly improve a network, whose resistances follow
/// the weather, and whose customers come and go.
const LONGEST: usize = 12_000;

/// The fewest equal parts of so many steps, of which none is too long.
fn seasons(steps: usize) -> impl Iterator<Item = Range<usize>> {
    let count = steps.div_ceil(LONGEST);
    (0..count).map(move |season| season * steps / count..(season + 1) * steps / count)
}

/// What a first reading of some files shows.
enum Extent {
    /// They came as one window.
    Whole(Box<Readings>),
    /// They have so many steps, in time order.
    InOrder(usize),
    /// They can only be taken in the largest windows: a pipe, late rows, or more values in a season than can be held.
    Unknown,
}

const WINDOW: WindowSize = WindowSize { values: Network::WINDOW, steps: LONGEST };

fn extent(paths: &[impl AsRef<Path>], options: &ReadOptions) -> Result<Extent> {
    if !paths.iter().all(|path| path.as_ref().is_file()) {
        return Ok(Extent::Unknown);
    }

    let (mut only, mut steps, mut channels) = (None, 0, 0);
    let read = Readings::in_windows(paths, options, WINDOW, |window| {
        let is_first = steps == 0;
        steps += window.steps();
        channels = channels.max(window.meters.iter().flat_map(|meter| meter.series()).count());
        only = is_first.then_some(window);
        Ok(())
    });
    Ok(match (read, only) {
        (Err(error), _) if steps == 0 => return Err(error),
        (Ok(()), Some(whole)) => Extent::Whole(Box::new(whole)),
        (Ok(()), None) if channels * LONGEST <= Network::WINDOW => Extent::InOrder(steps),
        _ => Extent::Unknown,
    })
}

impl Readings {
    /// Hands these readings to `take` a season at a time.
    pub(super) fn each_season(&self, mut take: impl FnMut(&Self) -> Result<()>) -> Result<()> {
        match self.steps() {
            ..=LONGEST => take(self),
            steps => seasons(steps).try_for_each(|season| take(&self.part(season))),
        }
    }

    /// The same from files, of which little more than a season is held if they are in time order.
    pub(super) fn each_season_of(
        paths: &[impl AsRef<Path>],
        options: &ReadOptions,
        mut take: impl FnMut(&Self) -> Result<()>,
    ) -> Result<()> {
        let mut lengths = match extent(paths, options)? {
            Extent::Whole(readings) => return readings.each_season(take),
            Extent::InOrder(steps @ LONGEST..) => seasons(steps).map(|season| season.len()).peekable(),
            _ => {
                return Self::windows(paths, options, Network::WINDOW, |window| {
                    window.each_season(&mut take)
                });
            }
        };

        let mut held = Self::default();
        Self::in_windows(paths, options, WINDOW, |window| {
            held.append(window);
            while let Some(length) = lengths.next_if(|&length| length <= held.steps()) {
                let season = held.part(0..length);
                held = held.part(length..held.steps());
                take(&season)?;
            }
            Ok(())
        })?;

        // The file has grown since its steps were counted.
        if held.steps() > 0 { take(&held) } else { Ok(()) }
    }

    /// As [`Readings::open_with`], but of a long file only the latest season, with a note. That is all that [`Readings::learn`] uses.
    ///
    /// # Errors
    /// As [`Readings::open_with`].
    pub fn open_latest(paths: &[impl AsRef<Path>], options: &ReadOptions) -> Result<Self> {
        let (mut latest, mut steps) = (Self::default(), 0);
        match extent(paths, options)? {
            Extent::Whole(readings) => return Ok(readings.latest_season()),
            Extent::InOrder(_) => Self::in_windows(paths, options, WINDOW, |window| {
                steps += window.steps();
                latest.append(window);
                latest.keep_last(LONGEST);
                Ok(())
            })?,
            Extent::Unknown => Self::windows(paths, options, Network::WINDOW, |window| {
                steps += window.steps();
                latest = window;
                Ok(())
            })?,
        }
        Ok(latest.latest_of(steps))
    }

    pub(super) fn latest_season(self) -> Self {
        let steps = self.steps();
        self.latest_of(steps)
    }

    /// The last season of these, which end readings of so many steps.
    fn latest_of(mut self, steps: usize) -> Self {
        self.keep_last(LONGEST);
        if let Some(first) = self.times().first().filter(|_| self.steps() < steps) {
            let passed = steps - self.steps();
            let note = format!(
                "only the latest season is learned from, and not the {passed} time steps before {first}"
            );
            self.audit.notes.push(note);
        }
        self
    }

    /// The angles of all seasons, as `retrieve` gives each.
    pub(super) fn angles_by_season(&self, retrieve: impl Fn(&Self) -> Result<Angles>) -> Result<Angles> {
        let mut all: Option<Angles> = None;
        self.each_season(|season| {
            let mut angles = retrieve(season)?;
            if season.is_part {
                angles.mark_as_season(&season.audit);
            }
            match &mut all {
                Some(all) => all.append(angles),
                None => all = Some(angles),
            }
            Ok(())
        })?;
        Ok(all.unwrap_or_default())
    }
}
