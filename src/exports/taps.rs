//! The log of regulator taps.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;

use serde::Serialize;

use super::ReadOptions;
use super::cells::sheet::{Row, Sheet, column_named};
use super::columns::time_columns::{TimeColumns, names_time};
use super::fault::Fault;
use super::formats::{Stream, open_frame, open_table};
use super::times::calendar::Extent;
use super::times::time::{Epoch, Stamp};
use super::times::timeline::Timeline;
use super::titles::words::{TOTALS, Words};
use crate::base::error::{Error, Location, Result};
use crate::base::frame::Frame;

/// What a log may hold.
struct Limits {
    /// A year of minutes for twenty regulators.
    rows: usize,
    /// A large feeder has a dozen.
    regulators: usize,
    /// Of a time and a name together.
    row_bytes: usize,
    /// Regulators have 16 steps either way, and none has near this many.
    steps: f64,
}

const LIMITS: Limits = Limits { rows: 10_000_000, regulators: 1000, row_bytes: 200, steps: 1000.0 };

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
    /// By lower-case name: ascending seconds, and the tap from then on, or NaN where its cell is blank.
    pub(crate) series: BTreeMap<String, Vec<(f64, f64)>>,
    pub(crate) epoch: Epoch,
    /// Rows of units, remarks and totals.
    pub(crate) skipped_rows: usize,
}

/// The columns of the name and of the tap, if the header has them and a time.
fn columns(header: &[String]) -> Option<(usize, usize)> {
    let name = column_named(
        header,
        &["regulator", "regcontrol", "transformer", "regulatorid", "regulatorname", "name", "device", "id"],
    )?;
    let tap = column_named(header, &["tap", "tapposition", "position", "tapnumber", "taps", "steps"])?;
    header.iter().any(|title| names_time(title)).then_some((name, tap))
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
        Self::read(
            open_table(Stream::open(path.as_ref())?, WANTED, |header| columns(header).is_some())?,
            options,
        )
    }

    /// Reads the content of such a file; `name` is for messages.
    ///
    /// # Errors
    /// As [`TapLog::open`].
    pub fn from_reader(name: &str, content: impl Read, options: &ReadOptions) -> Result<Self> {
        Self::read(
            open_table(Stream::new(name, content)?, WANTED, |header| columns(header).is_some())?,
            options,
        )
    }

    /// Reads the same columns from a table in memory.
    ///
    /// # Errors
    /// [`Error::Input`] for a mistake in it.
    pub fn from_frame(name: &str, frame: &Frame, options: &ReadOptions) -> Result<Self> {
        Self::read(open_frame(name, frame, WANTED, |header| columns(header).is_some())?, options)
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
        let Timeline { seconds, epoch, .. } = Timeline::new(times)?;
        let key = key(name);

        let fault = if key.is_empty() || self.series.contains_key(&key) {
            "has an empty or a taken name"
        } else if steps.is_empty()
            || steps.len() != seconds.len()
            || !steps.iter().all(|steps| steps.abs() <= LIMITS.steps)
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
        let rows = Rows::read(&mut sheet)?;
        if rows.stamps.is_empty() {
            return Err(Error::input(format!("{} has no rows", sheet.name)));
        }

        let at_line = |(k, fault): (usize, Fault)| {
            fault.at(Location::line(&sheet.name, rows.lines[k], &rows.stamps[k].text))
        };
        let placed = options.calendar()?.place(&rows.stamps, Extent::All).map_err(at_line)?;

        let mut log = Self { epoch: placed.epoch, skipped_rows: rows.skipped, ..Self::default() };
        for (regulator, positions) in rows.positions {
            let mut timed: Vec<(f64, f64)> =
                positions.into_iter().map(|(k, steps)| (placed.seconds[k], steps)).collect();
            timed.sort_by(|a, b| a.0.total_cmp(&b.0));
            log.series.insert(regulator, timed);
        }
        Ok(log)
    }

    /// How many steps lie no later than the last row of any regulator.
    pub(crate) fn steps_covered(&self, timeline: &Timeline) -> usize {
        let last =
            self.series.values().filter_map(|rows| rows.last()).map(|row| row.0).fold(f64::MIN, f64::max);
        timeline.seconds.partition_point(|&seconds| seconds <= last)
    }

    /// Each regulator's name and its tap at each step; NaN before its first row, and after a blank one.
    pub(crate) fn at(&self, timeline: &Timeline) -> Result<Vec<(String, Vec<f64>)>> {
        if !self.series.is_empty() && self.epoch != timeline.epoch {
            return Err(Fault::TapsOnAnotherClock.into());
        }
        let follow =
            |positions: &[(f64, f64)]| timeline.seconds.iter().map(|&now| tap_at(positions, now)).collect();
        Ok(self.series.iter().map(|(name, positions)| (name.clone(), follow(positions))).collect())
    }
}

/// Of two rows for one time in a repeated hour, the first pass takes the first.
fn tap_at(positions: &[(f64, f64)], now: f64) -> f64 {
    let before = positions.partition_point(|&(at, _)| at < now);
    match positions.get(before) {
        Some(&(at, steps)) if at == now => steps,
        _ => before.checked_sub(1).map_or(f64::NAN, |last| positions[last].1),
    }
}

/// The rows of a log, before their times are placed.
#[derive(Default)]
struct Rows {
    stamps: Vec<Stamp>,
    lines: Vec<usize>,
    skipped: usize,
    /// By regulator: the index of a stamp, and the tap from then on.
    positions: BTreeMap<String, Vec<(usize, f64)>>,
}

/// Whether a row with no time is one of titles, units, remarks or totals, and not a position that has lost its time.
fn is_remark(row: &Row, name: usize, tap: usize) -> bool {
    let is_total =
        row.texts().iter().any(|cell| Words::of(cell).has(TOTALS) && !cell.contains(char::is_numeric));
    is_total || row.cell(name).is_empty() || !row.text(tap).contains(char::is_numeric)
}

impl Rows {
    fn read(sheet: &mut Sheet<'_>) -> Result<Self> {
        let (name, tap) = columns(&sheet.header).unwrap_or_default();
        let sample: Vec<&Row> = sheet.sample().collect();
        let time = TimeColumns::find(&sheet.header, &sample, false)
            .ok_or_else(|| sheet.error(Fault::NoTimeColumn))?;
        let decimal = sheet.decimal(&[tap]);

        let mut rows = Self::default();
        let mut count = 0;
        while sheet.advance()? {
            let text = time.text(&sheet.row);
            let is_new_time = rows.stamps.last().is_none_or(|last| last.text != text);
            let new_stamp = is_new_time.then(|| time.stamp(&sheet.row));
            if new_stamp == Some(None) && is_remark(&sheet.row, name, tap) {
                rows.skipped += 1;
                continue;
            }

            let steps = sheet.number(tap, decimal)?;
            let regulator = key(&sheet.row.text(name));
            if regulator.is_empty() || steps.abs() > LIMITS.steps {
                return Err(sheet.error(Fault::RowLacks("a name, and a tap in steps from neutral")));
            }

            count += 1;
            let sizes = [
                (count, LIMITS.rows, "rows"),
                (rows.positions.len(), LIMITS.regulators, "names"),
                (text.len() + regulator.len(), LIMITS.row_bytes, "bytes a row"),
            ];
            if let Some((_, limit, unit)) = sizes.into_iter().find(|(size, limit, _)| size > limit) {
                return Err(sheet.error(Fault::Limit { what: "the log", limit, unit }));
            }

            if let Some(stamp) = new_stamp {
                let fault =
                    if text.is_empty() { Fault::RowLacks("a time") } else { Fault::UnknownTime(text) };
                rows.stamps.push(stamp.ok_or_else(|| sheet.error(fault))?);
                rows.lines.push(sheet.row.line);
            }
            rows.positions.entry(regulator).or_default().push((rows.stamps.len() - 1, steps));
        }
        Ok(rows)
    }
}
