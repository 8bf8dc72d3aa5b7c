//! A row for each day, with a column for each interval: titled `00:30`, `00:00-00:30`, `HH1` or `kWh_1`.

use super::time_columns::number_in;
use crate::exports::times::time::{self, Anchor, Counting, DAY, Date, Stamp, Written};

/// What makes titles those of a day's intervals.
struct Settings {
    /// This many times of day; fewer are more likely a few snapshots beside other readings.
    least_clocks: usize,
    /// This many numbers in a row: the hours of the shortest day.
    least_numbers: usize,
}

const SETTINGS: Settings = Settings { least_clocks: 4, least_numbers: 23 };

#[derive(Clone, Debug)]
enum Position {
    Clock { seconds: f64, anchor: Anchor, length: Option<f64> },
    Period { number: u32, length: Option<f64> },
}

#[derive(Clone, Debug)]
pub(crate) struct DayColumn {
    pub column: usize,
    /// The part of its title that gives the time, and the rest.
    pub time: String,
    pub rest: String,
    position: Position,
}

impl DayColumn {
    /// A period is placed at its start.
    pub fn anchor(&self) -> Anchor {
        if let Position::Clock { anchor, .. } = self.position { anchor } else { Anchor::Start }
    }

    pub fn stamp(&self, date: Date, date_text: &str) -> Stamp {
        let text = format!("{} {}", time::day_alone(date_text), self.time);
        match self.position {
            Position::Clock { seconds, anchor, length } => {
                Stamp { text, written: Written::Calendar { date, seconds, offset: None }, anchor, length }
            }
            Position::Period { number, length } => {
                Stamp::new(text, Written::Numbered { date, number, counting: Counting::Periods(length) })
            }
        }
    }
}

fn clock_position(text: &str) -> Option<Position> {
    if let Some((start, end)) = time::split_range(text) {
        let length = time::interval_between(time::parse(start)?, time::parse(end)?);
        return Some(Position::Clock { seconds: time::parse_clock(start)?.0, anchor: Anchor::Start, length });
    }
    let (seconds, _) = time::parse_clock(text)?;
    Some(Position::Clock { seconds, anchor: Anchor::Unsaid, length: None })
}

fn clock_column(column: usize, title: &str) -> Option<DayColumn> {
    let words = title.split([' ', '_']).filter(|word| word.contains(':'));
    let is_padded =
        title.len() == 4 && title.bytes().all(|byte| byte.is_ascii_digit()) && title.ends_with(['0', '5']);
    let mut tries = std::iter::once(title).filter(|_| title.contains(':') || is_padded).chain(words);
    tries.find_map(|time| {
        let rest = title.replacen(time, "", 1).trim_matches([' ', '_']).into();
        Some(DayColumn { column, time: time.into(), rest, position: clock_position(time)? })
    })
}

fn clock_columns(titles: &[String]) -> Vec<DayColumn> {
    let mut columns: Vec<DayColumn> =
        titles.iter().enumerate().filter_map(|(k, title)| clock_column(k, title)).collect();

    // A `00:00` after the evening's columns closes the day.
    let mut previous = 0.0;
    for k in 0..columns.len() {
        let starts_at_midnight = matches!(columns[0].position, Position::Clock { seconds: 0.0, .. });
        if let Position::Clock { seconds, .. } = &mut columns[k].position {
            if *seconds == 0.0 && previous > 0.5 * DAY && !starts_at_midnight {
                *seconds = DAY;
            }
            previous = *seconds;
        }
    }
    columns
}

/// The first run of titles that count up from 0 or 1 after the same letters.
fn numbered_columns(titles: &[String]) -> Vec<DayColumn> {
    let prefix = |title: &str| title.trim_end_matches(|c: char| c.is_ascii_digit()).to_owned();
    let Some(first) = titles.iter().position(|title| number_in(title).is_some_and(|number| number <= 1))
    else {
        return Vec::new();
    };
    let rest = prefix(&titles[first]);
    let alike = titles.iter().enumerate().filter(|(_, title)| prefix(title) == rest);
    let numbered: Vec<(usize, u32)> =
        alike.filter_map(|(column, title)| Some((column, number_in(title)?))).collect();
    if !numbered.is_sorted_by(|a, b| a.1 + 1 == b.1) {
        return Vec::new();
    }

    // Up to an hour's columns more are for the day on which clocks go back.
    let count = numbered.len() as f64;
    let length = [3600.0, 1800.0, 900.0, 600.0, 300.0]
        .into_iter()
        .find(|length| (DAY..=DAY + 3600.0).contains(&(count * length)));
    let column = |(column, number): (usize, u32)| DayColumn {
        column,
        time: number.to_string(),
        rest: rest.trim_matches([' ', '_']).into(),
        position: Position::Period { number, length },
    };
    numbered.into_iter().map(column).collect()
}

/// The columns of a day's intervals; none if the table is not laid out so. Numbers can title them only where
/// the rows have dates alone, since meters are numbered too.
pub(crate) fn find(titles: &[String], rows_are_days: bool) -> Vec<DayColumn> {
    let clocks = clock_columns(titles);
    if rows_are_days && clocks.len() >= SETTINGS.least_clocks {
        return clocks;
    }
    Some(numbered_columns(titles))
        .filter(|numbered| rows_are_days && numbered.len() >= SETTINGS.least_numbers)
        .unwrap_or_default()
}
