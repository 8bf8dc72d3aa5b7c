//! Where the header of a table of readings is, and its titles when it has several rows.

use rustc_hash::FxHashSet;

use super::role::Role;
use super::time_columns::names_time;
use crate::base::error::Result;
use crate::exports::ColumnMeanings;
use crate::exports::cells::sheet::Sheet;
use crate::exports::times::time::{self, NO_DATE, Written};
use crate::exports::titles::title::{self, has_name};
use crate::exports::titles::unit::symbol;
use crate::exports::titles::words::Words;

pub(crate) const WANTED: &str = "a time and a reading, such as `time,meter,volts,kw,kvar`";

/// A header has at most this many rows: meter, direction, quantity and unit.
const MOST_ROWS: usize = 4;

/// Only the first cells of a row are searched for its time or its readings, so that wide files cost little.
const SEARCHED_CELLS: usize = 64;

fn first_cells(row: &[String]) -> impl Iterator<Item = &String> {
    row.iter().take(SEARCHED_CELLS)
}

fn is_number(cell: &str) -> bool {
    let digits = cell.trim_start_matches(['-', '+', '.']);
    let is_hexadecimal_code = cell.ends_with(['F', 'f']) && title::has_code(cell);
    digits.starts_with(|c: char| c.is_ascii_digit())
        && !is_hexadecimal_code
        && title::measure(cell)
            .is_none_or(|_| !cell.contains([':', '(', '[']) && cell.matches('.').count() < 2)
}

fn is_dated(cell: &str) -> bool {
    matches!(time::parse(cell), Some(Written::Calendar { date, .. }) if date != NO_DATE)
}

fn has_readings(row: &[String]) -> bool {
    first_cells(row).any(|cell| !cell.is_empty() && matches!(Role::of(cell), Role::Reading(_) | Role::Value))
}

fn is_data(row: &[String]) -> bool {
    first_cells(row).filter(|cell| is_number(cell)).count() > 1 || first_cells(row).any(|cell| is_dated(cell))
}

/// Whether a row titles a time and something else. A title such as `Export date, 2026-03-02` has a time word too.
pub(crate) fn is_header(row: &[String]) -> bool {
    let is_time = |cell: &String| {
        let is_labelled_value =
            cell.split_once(':').is_some_and(|(_, rest)| rest.contains(|c: char| c.is_ascii_digit()));
        cell.starts_with(|c: char| !c.is_ascii_digit()) && !is_labelled_value && names_time(cell)
    };
    let is_title = |cell: &String| !cell.is_empty() && !is_time(cell) && !is_dated(cell);
    let has_time = first_cells(row).chain(row.last()).any(is_time);
    has_time && row.iter().any(is_title) && !first_cells(row).any(|cell| is_dated(cell) && cell.contains(':'))
}

/// A row with the meanings that the user states in place of their titles.
fn retitled(row: &[String], stated: &ColumnMeanings) -> Vec<String> {
    row.iter().map(|cell| stated.get(cell).map_or(cell.as_str(), |(_, meaning)| meaning).into()).collect()
}

/// Whether a row in the middle of a file heads another table. A line such as `Start date,March` does not.
pub(crate) fn starts_table(row: &[String], stated: &ColumnMeanings) -> bool {
    let row = retitled(row, stated);
    is_header(&row)
        && !row[0].starts_with('#')
        && (has_readings(&row) || row.iter().filter(|cell| !cell.is_empty()).count() > 2)
}

/// The header among the top rows of a file.
pub(crate) fn find(rows: &[Vec<String>], stated: &ColumnMeanings) -> Option<usize> {
    let rows: Vec<Vec<String>> = rows.iter().map(|row| retitled(row, stated)).collect();
    let below = |k: usize| rows.iter().skip(k + 1).take(MOST_ROWS);

    // Of two such rows with no data between them, the first is a title, unless it has the readings.
    let leads_to_data =
        |&k: &usize| below(k).take_while(|row| !is_header(row) || is_data(row)).any(|row| is_data(row));
    let heads_units = |&k: &usize| rows.get(k + 1).is_some_and(|next| has_readings(next));
    let titled = || (0..rows.len()).filter(|&k| is_header(&rows[k]));
    let is_full = |k: &usize| {
        has_readings(&rows[*k]) && (leads_to_data(k) || (heads_units(k) && below(*k).any(|row| is_data(row))))
    };

    // A data frame leaves its index untitled.
    let is_untitled = |&k: &usize| {
        let has_dates = below(k).any(|row| {
            row.iter().take(4).any(|cell| is_dated(cell) && !cell.bytes().all(|b| b.is_ascii_digit()))
        });
        let is_bare = rows[k].len() > 1
            && rows[k][0].is_empty()
            && rows.get(k + 1).is_some_and(|next| is_dated(&next[0]));
        has_dates && (is_bare || (rows[k].len() > 1 && !is_data(&rows[k]) && has_readings(&rows[k])))
    };
    titled()
        .find(is_full)
        .or_else(|| titled().filter(leads_to_data).max_by_key(|&k| (rows[k].len(), std::cmp::Reverse(k))))
        .or_else(|| (0..rows.len()).filter(|_| stated.places_time()).find(|&k| is_data(&rows[k])))
        .or_else(|| (0..rows.len()).find(is_untitled))
        .or_else(|| titled().next())
}

/// The titles of the columns.
pub(crate) struct Header {
    pub titles: Vec<String>,
    /// The meter of each column, where a row of the header names them.
    pub meters: Option<Vec<String>>,
}

/// Whether two columns of readings have the same title, so that another row must tell them apart.
fn has_twins(titles: &[String]) -> bool {
    let mut seen = FxHashSet::default();
    titles.iter().any(|own| !seen.insert(own) && title::measure(own).is_some())
}

/// In a row of units, a dash stands for none. It is a direction only beside a plus.
fn without_placeholders(mut row: Vec<String>) -> Vec<String> {
    if !row.iter().any(|cell| cell == "+") {
        row.iter_mut()
            .filter(|cell| !cell.contains(|c: char| c.is_alphanumeric() || c == '%'))
            .for_each(String::clear);
    }
    row
}

/// What pandas and polars call a column whose title is empty. Its number would read as a phase.
fn is_made_up(title: &str) -> bool {
    let number = title.strip_prefix("Unnamed: ").or_else(|| title.strip_prefix("_duplicated_"));
    number.is_some_and(|number| number.starts_with(|c: char| c.is_ascii_digit()))
}

/// A merged cell is saved as its text and then empty cells.
fn fill_forward(row: &mut [String], below: &[String]) {
    for k in 1..row.len() {
        if row[k].is_empty() && !below[k].is_empty() && !names_time(&row[k - 1]) {
            row[k] = row[k - 1].clone();
        }
    }
}

fn join(rows: &[&Vec<String>], width: usize) -> Vec<String> {
    let title = |k: usize| {
        let mut cells: Vec<&str> =
            rows.iter().map(|row| row[k].as_str()).filter(|cell| !cell.is_empty()).collect();
        cells.dedup();
        match cells.split_last() {
            Some((last, first)) if !first.is_empty() && Words::of(last).0.len() == 1 => {
                format!("{} ({})", first.join(" "), last.trim_matches(['(', ')', '[', ']']))
            }
            _ => cells.join(" "),
        }
    };
    (0..width).map(title).collect()
}

impl Header {
    /// Takes the sheet's header together with the rows above and below that belong to it.
    pub fn read(sheet: &mut Sheet<'_>, stated: &ColumnMeanings) -> Result<Self> {
        if stated.places_time() && !is_header(&sheet.header) && is_data(&sheet.header) {
            sheet.step_back();
            sheet.header = (1..=sheet.header.len()).map(|position| format!("#{position}")).collect();
            return Ok(Self { titles: sheet.header.clone(), meters: None });
        }

        let mut rows = vec![sheet.header.clone()];
        while rows.len() < MOST_ROWS
            && sheet.sample().next().is_some_and(|next| continues(&rows, &next.texts()))
        {
            sheet.next_row()?;
            rows.push(without_placeholders(sheet.row.texts()));
        }
        let width = rows.iter().map(Vec::len).max().unwrap_or(0);
        rows.iter_mut().for_each(|row| row.resize(width, String::new()));

        while rows.len() < MOST_ROWS && sheet.titles.last().is_some_and(|above| completes(&rows, above)) {
            let mut above = sheet.titles.pop().unwrap_or_default();
            above.resize(width, String::new());
            rows.insert(0, above);
        }

        let header = Self::stack(rows, width);
        sheet.header.clone_from(&header.titles);
        Ok(header)
    }

    fn stack(mut rows: Vec<Vec<String>>, width: usize) -> Self {
        if rows.len() > 1 {
            rows.iter_mut().flatten().filter(|title| is_made_up(title)).for_each(String::clear);
        }
        for k in (1..rows.len()).rev() {
            let below = rows[k].clone();
            fill_forward(&mut rows[k - 1], &below);
        }
        let all = join(&rows.iter().collect::<Vec<_>>(), width);
        let has_meter_column = all
            .iter()
            .skip(1)
            .any(|title| matches!(Role::of(title), Role::Meter(0)) && !title.contains(char::is_numeric));

        for k in (0..rows.len()).filter(|_| rows.len() > 1 && !has_meter_column) {
            let others: Vec<&Vec<String>> =
                (0..rows.len()).filter(|&other| other != k).map(|other| &rows[other]).collect();
            let mut titles = join(&others, width);
            let is_reading: Vec<bool> = titles.iter().map(|own| title::measure(own).is_some()).collect();
            let names = || {
                rows[k].iter().zip(&is_reading).filter(|(_, is_reading)| **is_reading).map(|(name, _)| name)
            };

            let is_name = |name: &String| {
                name.bytes().all(|byte| byte.is_ascii_digit()) || name.contains('.') || has_name(name)
            };
            let is_one_meter = names().count() > 1 && names().all(|name| Some(name) == names().next());
            if (has_twins(&titles) || is_one_meter)
                && names().all(|name| !name.is_empty())
                && names().any(is_name)
            {
                (0..width)
                    .filter(|&column| !is_reading[column])
                    .for_each(|column| titles[column] = all[column].clone());
                return Self { titles, meters: Some(rows.swap_remove(k)) };
            }
        }
        Self { titles: all, meters: None }
    }
}

/// Whether the next row is more of the header: units, quantities, or the meters under their quantities.
fn continues(rows: &[Vec<String>], next: &[String]) -> bool {
    let is_unit = |cell: &String| Words::of(cell).0.iter().any(|word| symbol(&word.written).is_some());
    let is_reading =
        |cell: &String| is_unit(cell) || title::measure(cell).is_some_and(|measure| !measure.is_vague);
    if rows.iter().any(|row| row == next)
        || (is_header(next) && has_readings(&rows[0]) && next.len() != rows[0].len())
    {
        return false;
    }

    let time = rows[0].iter().position(|title| names_time(title)).unwrap_or(0);
    let has_time = next.get(time).is_some_and(|cell| cell.contains(|c: char| c.is_ascii_digit()));
    let names_readings = first_cells(next).any(is_reading) && !is_data(next);
    let has_gaps = rows[0].iter().skip(1).any(String::is_empty);
    let names_meters = rows.len() == 1
        && (has_twins(&rows[0]) || has_gaps && has_readings(&rows[0]))
        && next.iter().skip(1).all(|cell| !cell.is_empty());
    !has_time && (names_readings || names_meters)
}

/// Whether the row above says what the header leaves open: whose readings they are, or of what.
fn completes(rows: &[Vec<String>], above: &[String]) -> bool {
    let titles = join(&rows.iter().collect::<Vec<_>>(), rows[0].len());
    let filled = above.iter().skip(1).filter(|cell| !cell.is_empty()).count();
    let names_quantities = filled > 1 && !has_readings(&titles) && has_readings(&above[1..]);
    filled > 0
        && above.len() <= titles.len()
        && !above[0].starts_with('#')
        && (has_twins(&titles) || names_quantities)
}
