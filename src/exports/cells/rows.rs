//! Fills the table from the rows of a sheet, whether it is text, JSON, Parquet or a workbook.

use super::keys::key_of;
use super::number::split_suffix;
use super::quality::Verdict;
use super::routine::{Pace, Routine};
use super::sheet::{self, Sheet};
use crate::base::error::{Error, Result};
use crate::exports::Tally;
use crate::exports::columns::channels::{Target, ValueColumn};
use crate::exports::columns::day_lines::DayLines;
use crate::exports::columns::header::{self, Header};
use crate::exports::columns::layout::Layout;
use crate::exports::fault::{Fault, NumberFault};
use crate::exports::formats::Outcome;
use crate::exports::read::Intake;
use crate::exports::table::LOST;
use crate::exports::titles::measure::Quantity;
use crate::exports::titles::words::{TOTALS, Words};

/// Reads a sheet that stands at its header. `stem` may name its meter or its quantity.
pub(crate) fn read(sheet: &mut Sheet<'_>, stem: &str, intake: &mut Intake<'_>) -> Result<Outcome> {
    if sheet.sample().any(|row| std::str::from_utf8(row.cells.as_slice()).is_err()) {
        intake.audit.note(
            "text that is not UTF-8 is read as Windows-1252; if names look wrong, save as UTF-8".into(),
        );
    }

    // Files that were pasted together have several headers, each over its own columns.
    let mut is_first = true;
    let mut days = DayLines::default();
    loop {
        let first_row = sheet.header.clone();
        let header = Header::read(sheet, &intake.options.columns)?;
        let layout = match Layout::new(sheet, &header, stem, intake) {
            Ok(layout) => layout,
            Err(fault @ (Fault::NoTimeColumn | Fault::NoReadingColumn)) if is_first => {
                return Ok(Outcome::NoReadings(sheet.error(fault)));
            }
            Err(fault) => return Err(sheet.error(fault)),
        };
        days.start_table(&sheet.titles);
        sheet.titles.clear();
        sheet.need_text_of(&layout.text_columns());

        if !Section::new(layout, first_row, intake).read(sheet, &mut days, intake)? {
            intake.audit.count(Tally::SkippedRows, sheet.titles.len());
            return Ok(Outcome::Read);
        }
        intake.audit.count(Tally::SkippedRows, 1);
        sheet.take_header()?;
        is_first = false;
    }
}

/// The rows under one header.
struct Section {
    layout: Layout,
    header: Vec<String>,
    /// A row with readings and no time. Totals may end a table, but in the middle of one they are an error.
    stray: Option<Error>,
    key: Vec<u8>,
    pace: Pace,
}

impl Section {
    fn new(layout: Layout, header: Vec<String>, intake: &mut Intake<'_>) -> Self {
        if !layout.day.is_empty() {
            intake.hold_whole();
        }
        Self { layout, header, stray: None, key: Vec::new(), pace: Pace::default() }
    }

    /// Reads to the end of the sheet, or up to another header; says whether there is one.
    fn read(&mut self, sheet: &mut Sheet<'_>, days: &mut DayLines, intake: &mut Intake<'_>) -> Result<bool> {
        let text_columns = self.layout.text_columns();
        while sheet.next_row()? {
            sheet.check_formulas(&text_columns)?;
            if let Some(columns) = self.layout.time.borrowed_date
                && days.complete(&mut sheet.row, columns).map_err(|fault| sheet.error(fault))?
            {
                intake.audit.count(Tally::SkippedRows, 1);
                continue;
            }

            let Some(stamp) = self.stamp(sheet, intake)? else {
                if self.pass_untimed(sheet, intake)? {
                    return Ok(true);
                }
                continue;
            };

            if !sheet.titles.is_empty() {
                self.stray.take().map_or(Ok(()), Err)?;
                intake.audit.count(Tally::SkippedRows, sheet.titles.drain(..).count());
            }
            sheet.check_width()?;
            self.read_values(sheet, stamp, intake)?;
            self.read_routine_rows(sheet, intake)?;
        }
        Ok(false)
    }

    /// Takes the short way for as long as the rows allow it. A row for a day has many times, and never does;
    /// nor does one whose date is that of another.
    fn read_routine_rows(&mut self, sheet: &mut Sheet<'_>, intake: &mut Intake<'_>) -> Result<()> {
        if !self.layout.day.is_empty()
            || self.layout.time.borrowed_date.is_some()
            || !self.pace.is_worth_a_try()
        {
            return Ok(());
        }
        let width = sheet.header.len();
        sheet.offer(&mut Routine { layout: &mut self.layout, width, pace: &mut self.pace, intake })
    }

    /// The stamp of the present row, or of the first interval of its day; nothing if it has no time.
    #[inline]
    fn stamp(&mut self, sheet: &Sheet<'_>, intake: &mut Intake<'_>) -> Result<Option<usize>> {
        if !self.layout.day.is_empty() {
            return self.stamp_in_day(&self.layout.time.text(&sheet.row), 0, sheet, intake);
        }
        let key = key_of(&self.layout.time.columns, |column| sheet.row.cell(column), &mut self.key);
        match intake.table.find_stamp(key) {
            Some(known) => Ok(Some(known)),
            None => self
                .layout
                .time
                .stamp(&sheet.row)
                .map(|stamp| intake.add_stamp(key, stamp, sheet))
                .transpose(),
        }
    }

    /// The stamp of one interval of the present row's day, which is written as `day`.
    fn stamp_in_day(
        &mut self,
        day: &str,
        index: usize,
        sheet: &Sheet<'_>,
        intake: &mut Intake<'_>,
    ) -> Result<Option<usize>> {
        let interval = &self.layout.day[index];
        let key = &mut self.key;
        key.clear();
        [day, "\0", &interval.time].iter().for_each(|part| key.extend_from_slice(part.as_bytes()));

        if let Some(known) = intake.table.find_stamp(key) {
            return Ok(Some(known));
        }
        let stamp = self.layout.time.date(&sheet.row).map(|date| interval.stamp(date, day));
        stamp.map(|stamp| intake.add_stamp(key, stamp, sheet)).transpose()
    }

    /// Deals with a row that has no time: a remark, a total or a header. Says whether it is a new header.
    fn pass_untimed(&mut self, sheet: &mut Sheet<'_>, intake: &mut Intake<'_>) -> Result<bool> {
        let cells = sheet.row.texts();
        let time = self.layout.time.text(&sheet.row);
        let is_number =
            |column| sheet.row.number(column, self.layout.decimal).is_ok_and(|value| !value.is_nan());
        let has_values =
            self.layout.values.iter().any(|value| is_number(value.column)) && !cells[0].starts_with('#');

        if cells == self.header && sheet.titles.is_empty() && self.header == sheet.header {
            intake.audit.count(Tally::SkippedRows, 1);
            return Ok(false);
        } else if cells == self.header
            || (header::starts_table(&cells, &intake.options.columns)
                && (!has_values || !self.layout.day.is_empty()))
        {
            return Ok(true);
        }

        if has_values {
            let is_worded = Words::of(&time).has(TOTALS)
                || Words::of(&time).has("meter")
                || cells.iter().filter(|cell| !cell.is_empty()).count() == 1;
            if time.contains(|c: char| c.is_ascii_digit()) && !is_worded {
                return Err(sheet.error(Fault::UnknownTime(time)));
            }
            self.stray.get_or_insert_with(|| sheet.error(Fault::RowWithoutTime));
        }

        // They may be the titles of the next table.
        if sheet.titles.len() == sheet::SETTINGS.title_rows {
            sheet.titles.remove(0);
            intake.audit.count(Tally::SkippedRows, 1);
        }
        sheet.titles.push(cells);
        Ok(false)
    }

    #[inline]
    fn read_values(&mut self, sheet: &Sheet<'_>, mut stamp: usize, intake: &mut Intake<'_>) -> Result<()> {
        let row = &sheet.row;
        let at_row = |fault| sheet.error(fault);
        let named = self
            .layout
            .meter
            .map(|column| intake.table.meter(row.cell(column)))
            .transpose()
            .map_err(at_row)?;
        let Layout { channels, values, decimal, .. } = &mut self.layout;
        let targets = channels.targets(row, values, *decimal, intake).map_err(at_row)?;
        let day = (!self.layout.day.is_empty()).then(|| self.layout.time.text(row));

        for (index, &target) in targets.iter().enumerate() {
            let Some(mut target) = target else {
                intake.audit.count(Tally::UnusedValues, 1);
                continue;
            };
            if let Some(day) = &day {
                // The columns for the longest day of the year are empty on all others.
                if index > 0
                    && row
                        .number(self.layout.values[index].column, self.layout.decimal)
                        .is_ok_and(f64::is_nan)
                {
                    continue;
                }
                stamp = self.stamp_in_day(day, index, sheet, intake)?.unwrap_or(stamp);
            }

            let column = &self.layout.values[index];
            let meter = named.unwrap_or(column.meter);
            let mut value = match row.number(column.column, self.layout.decimal) {
                Ok(value) => value,
                Err(cause) => self.unusual_value(sheet, index, cause, &mut target, intake)?,
            };
            value = target.stored(value);
            if !self.layout.flags.is_empty() {
                value = self.as_flagged(value, sheet, index, (meter, target.channel), intake)?;
            }
            intake.table.put(meter, target.channel, stamp, value).map_err(at_row)?;
        }
        Ok(())
    }

    /// A value of a meter's channel, as the flags in its row leave it.
    fn as_flagged(
        &mut self,
        value: f64,
        sheet: &Sheet<'_>,
        index: usize,
        (meter, channel): (usize, usize),
        intake: &mut Intake<'_>,
    ) -> Result<f64> {
        let Layout { values, flags, decimal, .. } = &mut self.layout;
        let own = &values[index];
        let is_active = intake.table.channels[channel].measure.quantity() == Quantity::Active;
        let is_filler = |other: &ValueColumn| sheet.row.number(other.column, *decimal) == Ok(0.0);

        let mut worst = Verdict::Good;
        for flag in &own.flags {
            // Where zeros stand in for the powers, nothing was estimated, and a voltage beside them was measured.
            let is_flagged_power = |other: &&ValueColumn| {
                other.quantity.is_some_and(Quantity::is_power) && other.flags.contains(flag)
            };
            let powers = || values.iter().filter(is_flagged_power);
            let is_beside_fillers =
                || powers().next().is_some() && powers().all(is_filler) && !is_filler(own);

            let verdict = flags[*flag].verdict(&sheet.row, intake).map_err(|fault| sheet.error(fault))?;
            if verdict == Verdict::Doubtful && is_active && value > 0.0 {
                intake.doubts.add(intake.table.id_of(meter), || {
                    sheet.error(flags[*flag].may_be_direction(&sheet.row))
                });
            }
            if !(own.quantity == Some(Quantity::Volts) && is_beside_fillers()) {
                worst = worst.max(verdict);
            }
        }

        Ok(match worst {
            Verdict::Export if is_active && value.is_finite() => -value.abs(),
            Verdict::Doubtful | Verdict::Bad if !value.is_nan() => {
                intake.audit.count(Tally::Flagged, 1);
                LOST
            }
            _ => value,
        })
    }

    /// A cell that is no plain number: one with its unit after it, or the largest that a meter can store.
    #[cold]
    fn unusual_value(
        &mut self,
        sheet: &Sheet<'_>,
        index: usize,
        cause: NumberFault,
        target: &mut Target,
        intake: &mut Intake<'_>,
    ) -> Result<f64> {
        let Layout { channels, values, decimal, .. } = &mut self.layout;
        let column = values[index].column;
        let cell = sheet.row.text(column);
        if cause == NumberFault::TooLarge && !cell.to_lowercase().contains("inf") {
            intake.audit.count(Tally::Sentinels, 1);
            return Ok(LOST);
        }

        let (digits, suffix) = split_suffix(&cell);
        if digits.is_empty() || suffix.is_empty() {
            return Err(sheet.number_error(column, cause));
        }
        let suffixed = channels.with_suffix(*target, suffix, (&sheet.row, &values[index]), *decimal, intake);
        *target =
            suffixed.map_err(|fault| sheet.error(fault))?.ok_or_else(|| sheet.number_error(column, cause))?;
        decimal.parse(digits.as_bytes()).map_err(|cause| sheet.number_error(column, cause))
    }
}
