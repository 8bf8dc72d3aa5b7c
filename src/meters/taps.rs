//! The log of regulator taps.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;

use serde::Serialize;

use super::ReadOptions;
use super::header::time_columns;
use super::sheet::{Sheet, column_named};
use super::time::Epoch;
use super::timeline::Timeline;
use crate::error::{Diagnostic, Error, Location, Result};

const MAX_ROWS: usize = 10_000_000;
const MAX_REGULATORS: usize = 1000;
const MAX_STEPS: f64 = 1000.0;
const WANTED: &str = "`time`, `regulator` and `tap`";

/// One regulator's tap at each time step.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct TapSeries {
    /// The regulator's name.
    pub regulator: String,
    /// Steps from neutral.
    pub steps: Vec<f64>,
}

/// Tap positions in steps from neutral, by control or transformer name. A position holds until the next row.
#[derive(Clone, Debug, Default)]
pub struct TapLog {
    /// By lower-case name: ascending seconds, and the tap from then on.
    pub(crate) series: BTreeMap<String, Vec<(f64, f64)>>,
    pub(crate) epoch: Epoch,
}

fn columns(header: &[String]) -> Option<(Vec<usize>, usize, usize)> {
    let name = column_named(
        header,
        &["regulator", "regcontrol", "transformer", "regulatorid", "regulatorname", "name", "device", "id"],
    )?;
    let tap = column_named(header, &["tap", "tapposition", "position", "tapnumber", "taps", "steps"])?;
    Some((Some(time_columns(header)).filter(|time| !time.is_empty())?, name, tap))
}

/// A name in lower case, without its class.
fn key(name: &str) -> String {
    let lower = name.to_lowercase();
    ["regcontrol.", "transformer."]
        .iter()
        .find_map(|class| lower.strip_prefix(class))
        .unwrap_or(&lower)
        .into()
}

impl TapLog {
    /// Reads a CSV file with the columns `time`, `regulator` and `tap`.
    ///
    /// # Errors
    /// [`Error::Io`] if it cannot be read, and [`Error::Input`] for a mistake in it.
    pub fn open(path: impl AsRef<Path>, options: &ReadOptions) -> Result<Self> {
        Self::read(Sheet::open(path.as_ref(), WANTED, |header| columns(header).is_some())?, options)
    }

    /// Reads the content of such a file; `name` is for messages.
    ///
    /// # Errors
    /// As [`TapLog::open`].
    pub fn from_reader(name: &str, content: impl Read, options: &ReadOptions) -> Result<Self> {
        Self::read(Sheet::new(name, content, WANTED, |header| columns(header).is_some())?, options)
    }

    /// Adds a regulator's positions, in steps from neutral, at times written as for [`Readings::new`](super::Readings::new).
    ///
    /// # Errors
    /// [`Error::Input`] if the name is taken, the lengths differ, a position is not finite, or a time is not
    /// understood, out of order, or on another clock than those before.
    pub fn add_regulator(
        &mut self,
        name: &str,
        times: impl IntoIterator<Item = impl ToString>,
        steps: &[f64],
    ) -> Result<()> {
        let (Timeline { seconds, epoch, .. }, key) = (Timeline::new(times)?, key(name));
        let fault = if key.is_empty() || self.series.contains_key(&key) {
            "has an empty or a taken name"
        } else if steps.is_empty()
            || steps.len() != seconds.len()
            || !steps.iter().all(|steps| steps.abs() <= MAX_STEPS)
        {
            "needs a position in steps from neutral for each time"
        } else if !self.series.is_empty() && epoch != self.epoch {
            "is not on the clock of the others"
        } else {
            self.series.insert(key, seconds.into_iter().zip(steps.iter().copied()).collect());
            self.epoch = epoch;
            return Ok(());
        };
        Err(Error::input(format!("regulator `{name}` {fault}")))
    }

    fn read(mut sheet: Sheet<'_>, options: &ReadOptions) -> Result<Self> {
        let (time, name, tap) = columns(&sheet.header).unwrap_or_default();
        let (decimal, mut stamps) = (sheet.decimal([tap].into_iter()), Vec::<(String, usize)>::new());
        let (mut series, mut rows) = (BTreeMap::<String, Vec<(f64, f64)>>::new(), 0);
        while sheet.advance()? {
            if sheet.text(Some(tap)) == sheet.header[tap] {
                continue;
            }
            let (steps, regulator) = (sheet.number(tap, decimal)?, key(&sheet.text(Some(name))));
            let text = time.iter().map(|&column| sheet.text(Some(column))).collect::<Vec<_>>().join(" ");
            rows += 1;
            if rows > MAX_ROWS || series.len() > MAX_REGULATORS || text.len() + regulator.len() > 200 {
                return Err(sheet.error(format!("the log passes the limit of {MAX_ROWS} rows, {MAX_REGULATORS} names or 200 bytes a row")).into());
            }
            if regulator.is_empty() || steps.is_nan() || steps.abs() > MAX_STEPS {
                return Err(sheet
                    .error("this row needs a name, and a tap in steps from neutral".into())
                    .into());
            }
            if stamps.last().is_none_or(|(last, _)| *last != text) {
                stamps.push((text, sheet.line()));
            }
            series.entry(regulator).or_default().push(((stamps.len() - 1) as f64, steps));
        }
        if rows == 0 {
            return Err(Error::input(format!("{} has no rows", sheet.name)));
        }
        let texts: Vec<&str> = stamps.iter().map(|(text, _)| text.as_str()).collect();
        let at_line = |(k, message): (usize, String)| {
            Diagnostic::error(message).at(Location::line(&sheet.name, stamps[k].1, texts[k]))
        };
        let (seconds, epoch) = options.calendar()?.seconds(&texts).map_err(at_line)?;
        for positions in series.values_mut() {
            positions.iter_mut().for_each(|(at, _)| *at = seconds[*at as usize]);
            positions.sort_by(|a, b| a.0.total_cmp(&b.0));
        }
        Ok(Self { series, epoch })
    }

    /// Each regulator's name and its tap at each step; NaN before its first row.
    pub(crate) fn at(&self, timeline: &Timeline) -> Result<Vec<(String, Vec<f64>)>> {
        if !self.series.is_empty() && self.epoch != timeline.epoch {
            return Err(Error::input(
                "the tap log and the readings are not on one clock; `--timezone` places times that have no offset",
            ));
        }
        let follow = |positions: &Vec<(f64, f64)>| {
            let tap = |&now: &f64| {
                let end = positions.partition_point(|&(at, _)| at <= now);
                // Of two rows for one time in a repeated hour, the first pass takes the first.
                let first = positions.partition_point(|&(at, _)| at < now);
                if first < end {
                    positions[first].1
                } else {
                    end.checked_sub(1).map_or(f64::NAN, |last| positions[last].1)
                }
            };
            timeline.seconds.iter().map(tap).collect()
        };
        Ok(self.series.iter().map(|(name, positions)| (name.clone(), follow(positions))).collect())
    }
}
