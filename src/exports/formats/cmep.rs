//! CMEP, the California Metering Exchange Protocol.
//!
//! A `MEPMD01` record holds one channel of one meter: fourteen fields, and then triples of an interval's end, a
//! flag and a value. A time that is left empty is one interval after the one before.

use super::{interval_stamp, start_records};
use crate::base::error::Result;
use crate::exports::cells::sheet::Sheet;
use crate::exports::columns::usage::Fate;
use crate::exports::fault::Fault;
use crate::exports::read::Intake;
use crate::exports::table::LOST;
use crate::exports::times::calendar::midnight;
use crate::exports::times::time::{self, DAY, HOUR, Written};
use crate::exports::titles::measure::{Accumulation, Code, Measure, Quantity};
use crate::exports::titles::title;
use crate::exports::{DateOrder, Decimal, Tally};

// The fields of a record.
const METER: usize = 7;
const COMMODITY: usize = 9;
const UNITS: usize = 10;
const CONSTANT: usize = 11;
const INTERVAL: usize = 12;
const COUNT: usize = 13;
const FIRST_TRIPLE: usize = 14;

pub(super) fn is_record(row: &[String]) -> bool {
    let is_type = |kind: &String| {
        kind.len() == 7 && kind.starts_with("MEP") && kind.ends_with(|c: char| c.is_ascii_digit())
    };
    row.len() > 2 && is_type(&row[0])
}

/// What units such as `KWH`, `KVARHREG` or `GKWH` measure. `REG` marks a register, and `G` what is generated.
fn measure(units: &str) -> Option<Measure> {
    let upper = units.to_uppercase();
    let without_register = upper.strip_suffix("REG");
    let rest = without_register.unwrap_or(&upper);
    let words = rest.strip_prefix('G').map_or(rest.into(), |rest| format!("{rest} export"));

    let mut measure = title::measure(&words)
        .filter(|measure| !measure.is_vague && !measure.strange_unit && !title::has_name(&words))?;
    measure.identity.accumulation =
        if without_register.is_some() { Accumulation::Register } else { Accumulation::Interval };
    if measure.quantity() == Quantity::Volts {
        measure.identity.code = Some(Code::MayBeOnlyPhase);
    }
    Some(Measure { is_certain: true, ..measure })
}

/// The seconds of `MMDDHHMM`; none for an interval that is empty, zero, or in months.
fn interval(sheet: &Sheet<'_>) -> Result<Option<f64>> {
    let digits = if sheet.row.cell(INTERVAL).is_empty() { Some(0) } else { sheet.row.whole(INTERVAL) };
    let digits = digits.ok_or_else(|| sheet.cell_error(INTERVAL, "an interval such as 00000015"))?;
    let pair = |place: u32| f64::from(digits / 100u32.pow(place) % 100);
    let seconds = pair(2) * DAY + pair(1) * HOUR + pair(0) * 60.0;
    Ok((seconds > 0.0 && pair(3) == 0.0).then_some(seconds))
}

/// The record's channel, unless it is not used.
fn channel(sheet: &Sheet<'_>, decimal: Decimal, intake: &mut Intake<'_>) -> Result<Option<usize>> {
    let units = sheet.row.text(UNITS);
    let commodity = sheet.row.text(COMMODITY);
    if !commodity.is_empty() && !commodity.eq_ignore_ascii_case("E") {
        intake.usage.column(&format!("{units} of commodity {commodity}"), "", Fate::Ignored);
        return Ok(None);
    }

    let stated = intake.meaning_of(&units);
    let Some(measure) = stated.map_or_else(|| measure(&units), title::measure) else {
        intake.usage.column(&units, "", if stated.is_some() { Fate::Ignored } else { Fate::Unread });
        return Ok(None);
    };
    let constant = match sheet.number(CONSTANT, decimal)? {
        empty if empty.is_nan() => 1.0,
        constant if (1e-9..1e9).contains(&constant) => constant,
        _ => return Err(sheet.cell_error(CONSTANT, "a multiplier above zero")),
    };
    intake.table.channel(&units, measure, constant).map(Some).map_err(|fault| sheet.error(fault))
}

/// The number of triples, which a checksum may follow.
fn count(sheet: &Sheet<'_>) -> Result<usize> {
    let stated =
        sheet.row.whole(COUNT).ok_or_else(|| sheet.cell_error(COUNT, "a count of intervals"))? as usize;
    let fields = sheet.row.cells.len().saturating_sub(FIRST_TRIPLE);
    let filled = (0..fields)
        .rposition(|field| !sheet.row.cell(FIRST_TRIPLE + field).is_empty())
        .map_or(0, |last| last + 1);

    // The last value may be empty, and then its comma may be missing.
    if stated > fields.div_ceil(3) || filled > 3 * stated + 1 || (stated > 0 && fields + 1 < 3 * stated) {
        return Err(sheet.error(Fault::WrongCount { what: "intervals", stated, found: filled / 3 }));
    }
    Ok(stated)
}

fn end_time(sheet: &Sheet<'_>, field: usize) -> Option<f64> {
    match time::parse_dated(sheet.row.text(field).trim_end_matches(".0"))? {
        Written::Calendar { date, seconds, .. } => Some(midnight(date, DateOrder::MonthFirst)? + seconds),
        _ => None,
    }
}

/// Whether a flag is that of a reading. `R` is raw; `E` is an estimate, `A` an adjustment, and `N` no value.
fn is_measured(sheet: &Sheet<'_>, field: usize) -> Result<bool> {
    match sheet.row.cell(field).first().map(u8::to_ascii_uppercase) {
        None | Some(b'R') => Ok(true),
        Some(b'E' | b'A' | b'N' | b'M' | b'D') => Ok(false),
        _ => Err(sheet.cell_error(field, "a flag such as R, E, A or N")),
    }
}

fn read_record(sheet: &Sheet<'_>, decimal: Decimal, intake: &mut Intake<'_>) -> Result<()> {
    let count = count(sheet)?;
    let Some(channel) = channel(sheet, decimal, intake)? else {
        intake.audit.count(Tally::UnusedValues, count);
        return Ok(());
    };
    let meter = intake.table.meter(sheet.row.cell(METER)).map_err(|fault| sheet.error(fault))?;
    let length = interval(sheet)?;

    let mut previous: Option<f64> = None;
    for field in (0..count).map(|triple| FIRST_TRIPLE + 3 * triple) {
        let end = if sheet.row.cell(field).is_empty() {
            previous.zip(length).map(|(end, length)| end + length)
        } else {
            end_time(sheet, field)
        };
        let end =
            *previous.insert(end.ok_or_else(|| sheet.cell_error(field, "a time such as 202603020015"))?);
        let stamp = interval_stamp(end, length, "", sheet, intake)?;

        let is_measured = is_measured(sheet, field + 1)?;
        intake.audit.count(Tally::Flagged, usize::from(!is_measured));
        let value = if is_measured { sheet.number(field + 2, decimal)? } else { LOST };
        intake.table.put(meter, channel, stamp, value).map_err(|fault| sheet.error(fault))?;
    }
    Ok(())
}

pub(super) fn read(sheet: &mut Sheet<'_>, intake: &mut Intake<'_>) -> Result<()> {
    let decimal = start_records(sheet, intake);
    while sheet.next_row()? {
        match sheet.row.text(0).as_str() {
            "MEPMD01" => read_record(sheet, decimal, intake)?,
            _ if end_time(sheet, FIRST_TRIPLE).is_some()
                && !sheet.row.cell(METER).is_empty()
                && !is_record(&sheet.row.texts()) =>
            {
                return Err(sheet.cell_error(0, "a record of CMEP"));
            }
            other => {
                intake.usage.column(
                    &format!("{} records", other.chars().take(20).collect::<String>()),
                    "",
                    Fate::Ignored,
                );
                intake.audit.count(Tally::SkippedRows, 1);
            }
        }
    }
    Ok(())
}
