//! Rows that have only a time of day. Their date stands on a line of its own above them, or in the day's first row.

use crate::exports::cells::sheet::Row;
use crate::exports::fault::Fault;
use crate::exports::times::time::{self, Written};
use crate::exports::titles::words::Words;

/// Labels of the readings' own day. One such as `Export date` is not.
const LABELS: &str = "date day dt datum tag fecha data jour dag";

/// The column in which a row's date would stand, and that of its time of day. They may be one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BorrowedDate {
    pub date: usize,
    pub clock: usize,
}

#[derive(Default)]
pub(crate) struct DayLines {
    /// As written.
    date: Option<String>,
    has_undated_rows: bool,
}

fn as_date(text: &str) -> Option<String> {
    let is_date =
        matches!(time::parse_dated(text), Some(Written::Calendar { seconds: 0.0, offset: None, .. }));
    is_date.then(|| time::day_alone(text).trim_end_matches(" 00:00:00").trim_end_matches(" 00:00").into())
}

/// The date of a line that has nothing else, apart from a label.
fn date_line(cells: &[String]) -> Option<String> {
    let line = cells.iter().filter(|cell| !cell.is_empty()).map(String::as_str).collect::<Vec<_>>().join(" ");
    let labelled = || {
        let (label, rest) = line.split_once([':', ' '])?;
        as_date(rest.trim_matches([':', ' '])).filter(|_| Words::of(label).are_all(LABELS))
    };
    as_date(&line).or_else(labelled)
}

impl DayLines {
    /// Takes the last date among the lines above a table.
    pub fn start_table(&mut self, titles: &[Vec<String>]) {
        self.date = titles.iter().rev().find_map(|line| date_line(line)).or(self.date.take());
    }

    /// Gives a row its date. Says whether the row only states one, and so has no readings: at most the day's totals.
    pub fn complete(&mut self, row: &mut Row, columns: BorrowedDate) -> Result<bool, Fault> {
        let (own_date, clock) = (as_date(&row.text(columns.date)), row.text(columns.clock));
        let is_one_column = columns.date == columns.clock;
        let has_clock = if is_one_column {
            time::parse_clock(time::split_range(&clock).map_or(&clock, |(start, _)| start)).is_some()
                && own_date.is_none()
        } else {
            clock.contains(|c: char| c.is_ascii_digit())
        };

        let stated = if has_clock { own_date } else { own_date.or_else(|| date_line(&row.texts())) };
        if stated.is_some() {
            self.date = stated;
            return Ok(!has_clock);
        }

        match &self.date {
            _ if !has_clock => {}
            None => self.has_undated_rows = true,
            Some(_) if self.has_undated_rows => return Err(Fault::DateComesLate),
            Some(date) if is_one_column => row.replace(columns.date, &format!("{date} {clock}")),
            Some(date) if row.cell(columns.date).is_empty() => row.replace(columns.date, date),
            Some(_) => {}
        }
        Ok(false)
    }
}
