//! NEM12, the interval data of the Australian market.
//!
//! A `200` record names a channel of a connection point, and each `300` record after it holds one day of that
//! channel. Where a day's quality varies, `400` records follow it with that of each range of intervals. Times are
//! those of the market, ten hours east of UTC all year, and each value is stamped at the end of its interval.
//!
//! A day may be sent again, in the same file or another. The record that was updated last then replaces the others.

use std::rc::Rc;

use compact_str::format_compact;
use rustc_hash::FxHashMap;

use super::{interval_stamp, start_records};
use crate::base::error::Result;
use crate::exports::cells::sheet::Sheet;
use crate::exports::columns::usage::Fate;
use crate::exports::fault::Fault;
use crate::exports::read::Intake;
use crate::exports::table::{LIMITS, LOST};
use crate::exports::times::calendar::midnight;
use crate::exports::times::time::{self, DAY, Written};
use crate::exports::titles::measure::{Accumulation, Code, Flow, Identity, Measure, Quantity, Standing};
use crate::exports::titles::unit::{Unit, symbol};
use crate::exports::{Cause, DateOrder, Decimal, Phase, Tally};

const MARKET_TIME: &str = "+10:00";

// The fields of a 200 record.
const NMI: usize = 1;
const SUFFIX: usize = 4;
const UNIT: usize = 7;
const MINUTES: usize = 8;

/// The field of a 300 record's first value.
const FIRST_VALUE: usize = 2;

/// The fields from a 300 record's quality to the time of its last update.
const QUALITY_TO_UPDATE: usize = 3;

fn record_number(cell: &str) -> &str {
    cell.strip_suffix(".0").unwrap_or(cell)
}

pub(super) fn is_start(row: &[String]) -> bool {
    match row {
        [record, version, ..] if record_number(record) == "100" => version.to_uppercase().starts_with("NEM1"),
        [record, ..] => {
            record_number(record) == "200"
                && row.len() > MINUTES
                && row[SUFFIX].starts_with(char::is_alphabetic)
        }
        [] => false,
    }
}

/// Retailers' downloads often leave out the `100` record.
pub(super) fn find_start(rows: &[Vec<String>]) -> Option<usize> {
    let is_followed = |k: usize| rows.get(k + 1).is_some_and(|next| record_number(&next[0]) == "300");
    (0..rows.len()).find(|&k| is_start(&rows[k]) && (record_number(&rows[k][0]) == "100" || is_followed(k)))
}

/// What a channel measures. The letter of its suffix says what and which way, as the market sees it: `E` is
/// exported from the market, and so drawn by the customer. The character after it numbers the meter's elements.
fn measure(suffix: &str, unit: &str) -> Option<Measure> {
    let mut characters = suffix.chars().map(|c| c.to_ascii_uppercase());
    let letter = characters.next()?;
    let element = characters.next()?;
    let (quantity, flow) = match letter {
        'A' | 'B' | 'C' => (Quantity::Active, Flow::Export),
        'D' | 'E' | 'F' => (Quantity::Active, Flow::Import),
        'J' | 'K' | 'L' => (Quantity::Reactive, Flow::Export),
        'P' | 'Q' | 'R' => (Quantity::Reactive, Flow::Import),
        'N' => (Quantity::Active, Flow::Net),
        'X' => (Quantity::Reactive, Flow::Net),
        'S' | 'T' | 'U' => (Quantity::Apparent, Flow::Unsaid),
        'G' => (Quantity::PowerFactor, Flow::Unsaid),
        'V' | 'Z' => (Quantity::Volts, Flow::Unsaid),
        _ => return None,
    };

    // Units have no letter case here, so an m is always mega.
    let unit = match quantity {
        Quantity::PowerFactor => Unit::default(),
        _ => symbol(&unit.to_uppercase()).filter(|symbol| symbol.quantity == quantity)?.unit,
    };
    let is_master = "BEKQNXTGV".contains(letter);
    let mut identity = Identity {
        quantity,
        flow,
        accumulation: Accumulation::Interval,
        standing: if is_master { Standing::Plain } else { Standing::Spare },
        repeat: usize::from("ADJPS".contains(letter)),
        ..Identity::default()
    };
    if quantity == Quantity::Volts {
        identity.phase = Phase::parse(&element.to_string()).filter(|_| element.is_ascii_digit())?;
        identity.code = Some(Code::MayBeOnlyPhase);
    } else {
        identity.share = format_compact!("element {element}");
    }
    Some(Measure { identity, unit, is_certain: true, ..Measure::default() })
}

struct Channel {
    meter: usize,
    suffix: Rc<str>,
    /// Absent if it is not used.
    channel: Option<usize>,
    seconds: f64,
}

/// A `300` record, which waits for its `400` records.
struct Day {
    /// Its meter, its suffix, and the seconds at which it starts.
    subject: (usize, Rc<str>, i64),
    /// The digits of the time of its last update.
    updated: Option<u64>,
    channel: usize,
    stamps: Vec<u32>,
    values: Vec<f64>,
    is_actual: Vec<bool>,
}

/// The days of all files, which wait until no revision can follow.
#[derive(Default)]
pub(in crate::exports) struct Days {
    all: Vec<Day>,
    values: usize,
}

impl Days {
    fn add(&mut self, day: Day) -> Result<(), Fault> {
        self.values += day.values.len();
        if self.values > LIMITS.values {
            return Err(Fault::TooMuchHeld { limit: LIMITS.values, unit: "values" });
        }
        self.all.push(day);
        Ok(())
    }

    /// Puts the latest version of each day into the table. Versions that the update times cannot order all go in.
    pub fn store(self, intake: &mut Intake<'_>) -> Result<(), Fault> {
        let mut latest = FxHashMap::default();
        for day in &self.all {
            let known = latest.entry(day.subject.clone()).or_insert(day.updated);
            *known = day.updated.max(*known);
        }

        let mut replaced = 0;
        for day in self.all {
            if day.updated.is_some() && day.updated < latest[&day.subject] {
                replaced += 1;
            } else {
                store(day, intake)?;
            }
        }
        if replaced > 0 {
            intake.audit.note(format!("days of a NEM12 channel that a later revision replaces: {replaced}"));
        }
        Ok(())
    }
}

/// A time such as `20260303010000` as a number that sorts, though its seconds may be left out.
fn update_time(cell: &str) -> Option<u64> {
    let digits = record_number(cell);
    [12, 14].contains(&digits.len()).then(|| format!("{digits:0<14}").parse().ok())?
}

/// Whether a quality such as `A` or `S14` is that of an actual reading. The others are forward estimates,
/// substitutes, final substitutes, nulls, and `V` for a day that varies.
fn is_actual(sheet: &Sheet<'_>, field: usize) -> Result<bool> {
    match sheet.row.cell(field).first().map(u8::to_ascii_uppercase) {
        Some(b'A') => Ok(true),
        Some(b'E' | b'S' | b'F' | b'N' | b'V') => Ok(false),
        _ => Err(sheet.cell_error(field, "a quality such as A, E52 or V")),
    }
}

fn read_channel(sheet: &Sheet<'_>, intake: &mut Intake<'_>) -> Result<Channel> {
    let minutes = sheet.row.whole(MINUTES).filter(|&minutes| minutes > 0 && 1440 % minutes == 0);
    let minutes = minutes.ok_or_else(|| sheet.cell_error(MINUTES, "the minutes of an interval"))?;
    let meter = intake.table.meter(sheet.row.cell(NMI)).map_err(|fault| sheet.error(fault))?;

    let suffix = sheet.row.text(SUFFIX);
    let unit = sheet.row.text(UNIT);
    let title = format!("{suffix} ({unit})");
    let stated = intake.meaning_of(&suffix).or_else(|| intake.meaning_of(&title));
    let found = match stated {
        Some(meaning) => crate::exports::titles::title::measure(meaning),
        None => measure(&suffix, &unit),
    };
    if found.is_none() && stated.is_none() && suffix.to_uppercase().starts_with(['E', 'B', 'Q', 'K']) {
        return Err(sheet.cell_error(UNIT, "a unit of that suffix, such as kWh or kVArh"));
    } else if found.is_none() {
        intake.usage.column(&title, "", if stated.is_some() { Fate::Ignored } else { Fate::Unread });
    }
    let channel = found.map(|measure| intake.table.channel(&title, measure, 1.0)).transpose();
    Ok(Channel {
        meter,
        suffix: suffix.to_uppercase().into(),
        channel: channel.map_err(|fault| sheet.error(fault))?,
        seconds: f64::from(minutes) * 60.0,
    })
}

fn read_day(
    sheet: &Sheet<'_>,
    of: &Channel,
    decimal: Decimal,
    intake: &mut Intake<'_>,
) -> Result<Option<Day>> {
    let stated = (DAY / of.seconds) as usize;
    let Some(channel) = of.channel else {
        intake.audit.count(Tally::UnusedValues, stated);
        return Ok(None);
    };
    let is_value = |&field: &usize| match sheet.row.cell(field) {
        [flag, method @ ..] => !(flag.is_ascii_alphabetic() && method.iter().all(u8::is_ascii_digit)),
        [] => true,
    };
    let found = (FIRST_VALUE..sheet.row.cells.len()).take_while(is_value).count();
    if found != stated {
        return Err(sheet.error(Fault::WrongCount { what: "values before its quality", stated, found }));
    }

    let start = match time::parse_dated(record_number(&sheet.row.text(1))) {
        Some(Written::Calendar { date, .. }) => midnight(date, DateOrder::DayFirst),
        _ => None,
    };
    let start = start.ok_or_else(|| sheet.cell_error(1, "a date such as 20260302"))?;

    let is_actual = vec![is_actual(sheet, FIRST_VALUE + stated)?; stated];
    let mut day = Day {
        subject: (of.meter, of.suffix.clone(), start as i64),
        updated: update_time(&sheet.row.text(FIRST_VALUE + stated + QUALITY_TO_UPDATE)),
        channel,
        stamps: Vec::new(),
        values: Vec::new(),
        is_actual,
    };
    for interval in 0..stated {
        let end = start + (interval + 1) as f64 * of.seconds;
        day.stamps.push(interval_stamp(end, Some(of.seconds), MARKET_TIME, sheet, intake)? as u32);
        day.values.push(sheet.number(FIRST_VALUE + interval, decimal)?);
    }
    Ok(Some(day))
}

fn read_event(sheet: &Sheet<'_>, day: &mut Day) -> Result<()> {
    let interval = |field: usize| {
        let number = sheet
            .row
            .whole(field)
            .map(|number| number as usize)
            .filter(|number| (1..=day.values.len()).contains(number));
        number.ok_or_else(|| sheet.cell_error(field, "an interval of the day"))
    };
    let first: usize = interval(1)?;
    let last = interval(2)?;
    let range = day.is_actual.get_mut(first - 1..last).filter(|range| !range.is_empty());
    range.ok_or_else(|| sheet.cell_error(2, "the end of a range of intervals"))?.fill(is_actual(sheet, 3)?);
    Ok(())
}

fn store(day: Day, intake: &mut Intake<'_>) -> Result<(), Fault> {
    for (interval, &stamp) in day.stamps.iter().enumerate() {
        let is_actual = day.is_actual[interval];
        intake.audit.count(Tally::Flagged, usize::from(!is_actual));
        intake.table.put(
            day.subject.0,
            day.channel,
            stamp as usize,
            if is_actual { day.values[interval] } else { LOST },
        )?;
    }
    Ok(())
}

pub(super) fn read(sheet: &mut Sheet<'_>, intake: &mut Intake<'_>) -> Result<()> {
    let decimal = start_records(sheet, intake);
    let mut channel = None;
    let mut day: Option<Day> = None;
    let mut is_open = false;
    while sheet.next_row()? {
        let record = sheet.row.whole(0).unwrap_or(0);
        if let Some(day) = day.take_if(|_| record != 400) {
            intake.nem12_days.add(day).map_err(|fault| sheet.error(fault))?;
        }
        match record {
            100 if sheet.row.text(1).eq_ignore_ascii_case("NEM12") => is_open = true,
            100 | 250 => {
                return Err(Fault::Unsupported {
                    file: sheet.name.clone(),
                    kind: "NEM13 with no interval data",
                }
                .into());
            }
            200 => channel = Some(read_channel(sheet, intake)?),
            300 => {
                let of =
                    channel.as_ref().ok_or_else(|| sheet.error(Fault::RowLacks("a 200 record before it")))?;
                day = read_day(sheet, of, decimal, intake)?;
            }
            400 => day.as_mut().map_or(Ok(()), |day| read_event(sheet, day))?,
            500 => {}
            900 => is_open = false,
            1.. => return Err(sheet.cell_error(0, "a record of NEM12")),
            _ => intake.audit.count(Tally::SkippedRows, 1),
        }
    }

    day.map_or(Ok(()), |day| intake.nem12_days.add(day))?;
    if is_open {
        let message = format!("{} has no 900 record at its end, so it may be cut short", sheet.name);
        intake.audit.warn_once(Cause::Unread, message, "fetch it again", None);
    }
    Ok(())
}
