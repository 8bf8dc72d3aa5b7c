//! The time of a row, from the columns that give it: one stamp, a date with a clock or a period's number, a range.

mod find;

pub(crate) use find::{names_length, names_time};

use super::day_lines::BorrowedDate;
use crate::exports::cells::sheet::Row;
use crate::exports::times::calendar::serial_date;
use crate::exports::times::time::{
    self, Anchor, Counting, DAY, Date, HOUR, NO_DATE, Stamp, Written, full_year,
};
use crate::exports::titles::title::take_interval;
use crate::exports::titles::words::Words;

/// A duration with no unit is in minutes up to this number, and in seconds above it.
const MOST_MINUTES: f64 = 120.0;

/// How the time of day is given beside a date.
#[derive(Clone, Copy, Debug)]
enum Clock {
    Written,
    /// `930` for half past nine.
    Digits {
        width: usize,
    },
    ShareOfDay,
    Hour {
        minute: Option<usize>,
    },
    Numbered(Counting),
    /// The number of an interval within the hour of another column, which counts from `first_hour`.
    WithinHour {
        hour: usize,
        first_hour: u32,
        length: f64,
    },
}

#[derive(Clone, Debug, Default)]
pub(crate) struct TimeColumns {
    /// One column with a date or a whole stamp; or year and day of the year; or year, month and day.
    date: Vec<usize>,
    clock: Option<(usize, Clock)>,
    is_range: bool,
    end: Option<usize>,
    /// The column of the interval's length, and the seconds in its unit if the title says.
    length: Option<(usize, Option<f64>)>,
    zone: Option<usize>,
    anchor: Anchor,
    /// Where rows have only a time of day, and take their date from further up.
    pub borrowed_date: Option<BorrowedDate>,
    /// All of the above.
    pub columns: Vec<usize>,
}

/// The number of `7`, `HE07` or `Period 7`.
pub(crate) fn number_in(cell: &str) -> Option<u32> {
    let digits = cell.trim_start_matches(|c: char| c.is_alphabetic() || matches!(c, ' ' | '_'));
    digits.strip_suffix(".0").unwrap_or(digits).parse().ok().filter(|&number| number <= 1500)
}

fn range_length(cell: &str) -> Option<f64> {
    let (start, end) = time::split_range(cell)?;
    time::interval_between(time::parse(start)?, time::parse(end)?)
}

fn start_of(cell: &str, is_range: bool) -> &str {
    if is_range { time::split_range(cell).map_or(cell, |(start, _)| start) } else { cell }
}

impl TimeColumns {
    /// Where in its interval a row is placed. A period is placed at its start, whatever its title.
    pub fn anchor(&self) -> Anchor {
        let is_period =
            matches!(self.clock, Some((_, Clock::Numbered(Counting::Periods(_)) | Clock::WithinHour { .. })));
        if is_period { Anchor::Start } else { self.anchor }
    }

    /// What a column of the time stands for.
    pub fn meaning(&self, column: usize) -> &'static str {
        match self.clock {
            Some((own, Clock::Numbered(Counting::Periods(_)))) if own == column => "period of the day",
            _ if self.end == Some(column) => "end of the interval",
            _ if self.length.is_some_and(|(own, _)| own == column) => "length of the interval",
            _ if self.zone == Some(column) => "offset from UTC",
            Some(_) if self.date.contains(&column) => "date",
            Some(_) => "time of day",
            None => "time",
        }
    }

    /// The time of a row as it is written.
    pub fn text(&self, row: &Row) -> String {
        let date: Vec<String> = self.date.iter().map(|&column| row.text(column)).collect();
        let whole = date.join("-");
        let date = time::day_alone(&whole);
        match self.clock {
            Some((hour, Clock::Hour { minute: Some(minute) })) => {
                format!("{date} {}:{:0>2}", row.text(hour), row.text(minute))
            }
            Some((interval, Clock::WithinHour { hour, .. })) => {
                format!("{date} {} {}", row.text(hour), row.text(interval))
            }
            Some((clock, _)) => format!("{date} {}", row.text(clock)),
            None => whole,
        }
    }

    pub fn date(&self, row: &Row) -> Option<Date> {
        let number = |column: usize| {
            row.text(column).parse::<i32>().ok().filter(|number| (0..10_000).contains(number))
        };
        match self.date[..] {
            [year, month, day] => {
                let month = number(month).filter(|&month| month <= 12)?;
                Some(Date::Sure {
                    year: full_year(number(year)?),
                    month,
                    day: number(day).filter(|&day| day <= 31)?,
                })
            }
            [year, day] => Some(Date::Ordinal { year: full_year(number(year)?), day: number(day)? }),
            _ => match time::parse_dated(&row.text(self.date[0])) {
                Some(Written::Calendar { date, .. }) => Some(date),
                _ => serial_date(row.text(self.date[0]).parse().ok()?),
            },
        }
    }

    /// The time of a row, if it has one.
    pub fn stamp(&self, row: &Row) -> Option<Stamp> {
        let cell = row.text(self.clock.map_or(self.date[0], |(column, _)| column));
        let start = start_of(&cell, self.is_range);
        let stated_length = self.length.and_then(|(column, unit)| length_in(&row.text(column), unit));

        let mut written = match self.clock {
            None => time::parse(start)?,
            Some((_, clock)) => with_clock(self.date(row)?, clock, start, row, stated_length)?,
        };
        if let (Written::Calendar { offset: offset @ None, .. }, Some(zone)) = (&mut written, self.zone) {
            *offset = time::parse_offset(&row.text(zone));
        }

        let until_end = |end: usize| {
            let end = row.text(end);
            let clock = time::parse_clock(&end).map(|(seconds, offset)| Written::Calendar {
                date: NO_DATE,
                seconds,
                offset,
            });
            time::interval_between(written, clock.or_else(|| time::parse(&end))?)
        };
        let ranged = if self.is_range { range_length(&cell) } else { None };
        let length = stated_length.or(ranged).or_else(|| self.end.and_then(until_end));
        Some(Stamp { text: self.text(row), written, anchor: self.anchor, length })
    }
}

fn with_clock(date: Date, clock: Clock, cell: &str, row: &Row, length: Option<f64>) -> Option<Written> {
    let (seconds, offset) = match clock {
        Clock::Written => time::parse_clock(cell)?,
        Clock::Digits { width } => time::parse_clock(&format!("{cell:0>width$}"))?,
        Clock::ShareOfDay => {
            let share =
                cell.replace(',', ".").parse::<f64>().ok().filter(|share| (0.0..=1.0).contains(share))?;
            ((share * DAY).round(), None)
        }
        Clock::Hour { minute } => time::parse_clock(&format!("{cell}:{:0>2}", row.text(minute?)))?,
        Clock::WithinHour { hour, first_hour, length } => {
            let hours = number_in(&row.text(hour))?.checked_sub(first_hour)?;
            let within = Some(f64::from(number_in(cell)?.checked_sub(1)?) * length)
                .filter(|&seconds| seconds < HOUR)?;
            (f64::from(hours) * HOUR + within, None)
        }
        Clock::Numbered(counting) => {
            let counting =
                if counting == Counting::Periods(None) { Counting::Periods(length) } else { counting };
            return Some(Written::Numbered { date, number: number_in(cell)?, counting });
        }
    };
    Some(Written::Calendar { date, seconds, offset })
}

/// The seconds of `15`, `900`, `15 min`, `PT15M` or `00:15`.
fn length_in(cell: &str, unit: Option<f64>) -> Option<f64> {
    let seconds = match (cell.replace(',', ".").parse::<f64>(), unit) {
        (Ok(number), Some(unit)) => number * unit,
        (Ok(number), None) if number > MOST_MINUTES => number,
        (Ok(number), None) if number > 1.0 => number * 60.0,
        (Ok(_), None) => return None,
        _ => take_interval(&mut Words::of(cell)).or_else(|| Some(time::parse_clock(cell)?.0))?,
    };
    (1.0..=366.0 * DAY).contains(&seconds).then_some(seconds)
}
