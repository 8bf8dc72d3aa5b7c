//! Which meter a file or a column is of, where no cell of the row says.

use rustc_hash::FxHashMap;

use super::role::{self, Role};
use super::time_columns::names_time;
use crate::exports::ReadOptions;
use crate::exports::titles::title::{self, has_name};
use crate::exports::titles::words::Words;

const EXTENSIONS: [&str; 15] = [
    ".gz", ".csv", ".tsv", ".txt", ".dat", ".prn", ".json", ".jsonl", ".ndjson", ".parquet", ".xlsx",
    ".xlsm", ".xls", ".ods", ".xml",
];

/// A file's name without its folder and extensions.
pub(crate) fn stem(path: &str) -> &str {
    let mut name = path.rsplit(['/', '\\']).next().unwrap_or(path);
    for extension in EXTENSIONS {
        let at = name.len().saturating_sub(extension.len());
        if name.get(at..).is_some_and(|tail| tail.eq_ignore_ascii_case(extension)) {
            name = &name[..at];
        }
    }
    name
}

/// The labelled values above a table: `Meter,7`, `Meter: 7`, or a row of labels over a row of values.
pub(crate) fn labelled_values(titles: &[Vec<String>]) -> Vec<(&str, &str)> {
    let is_label = |cell: &str| {
        let is_worded = !cell.contains(|c: char| c.is_ascii_digit());
        is_worded
            && (names_time(cell)
                || Words::of(cell).has("type name address account number id serial multiplier"))
    };
    let mut pairs = Vec::new();
    for (k, row) in titles.iter().enumerate() {
        for (column, cell) in row.iter().enumerate() {
            let beside = row.get(column + 1).map_or("", String::as_str);
            let below = titles.get(k + 1).and_then(|next| next.get(column)).map_or("", String::as_str);
            let (label, value) = match cell.split_once([':', '=']) {
                Some((label, value)) if !value.trim().is_empty() => (label, value),
                _ if is_label(beside) => (cell.as_str(), below),
                _ => (cell.as_str(), beside),
            };
            pairs.extend(Some((label, value.trim())).filter(|(_, value)| !value.is_empty()));
        }
    }
    pairs
}

/// The meter that the lines above a table name. Of several names, one that the map or the feeder has is taken.
pub(crate) fn meter_above(titles: &[Vec<String>], options: &ReadOptions) -> Option<String> {
    let mut names: Vec<(usize, &str)> = Vec::new();
    for (label, value) in labelled_values(titles) {
        if let Role::Meter(rank) = Role::of(label)
            && Words::of(label).0.len() <= 4
            && !Words::of(label).has("data report export readings reads")
        {
            names.push((rank, value));
        }
    }

    // As in `Interval data for meter 7`.
    for cell in titles.iter().flatten() {
        let words: Vec<&str> =
            cell.split_whitespace().map(|word| word.trim_matches([',', ':', '#', '(', ')'])).collect();
        let after_meter =
            words.windows(2).filter(|pair| pair[0].eq_ignore_ascii_case("meter")).map(|pair| pair[1]);
        names.extend(
            after_meter
                .filter(|name| name.contains(|c: char| c.is_ascii_digit()) || options.knows(name))
                .map(|name| (1, name)),
        );
    }

    names.sort_by_key(|&(rank, _)| rank);
    let known = names.iter().find(|(_, name)| options.knows(name));
    known.or(names.first().filter(|(rank, _)| role::is_device_name(*rank))).map(|(_, name)| name.to_string())
}

/// `house7 kW`, `house7_volts` or `kW_house7`, as a meter and the title of its reading.
fn split_title(whole: &str) -> Option<(&str, &str)> {
    const MARKS: [char; 8] = [' ', '_', ':', '(', '[', '/', '|', '.'];
    let trim = |part| str::trim_matches(part, |c| matches!(c, ' ' | '_' | ':' | '/' | '|' | '.' | '-'));
    let is_reading = |part: &str| title::measure(part).is_some();
    let splits = || {
        // The dot of `far.1` is part of a port.
        let marks = whole
            .match_indices(MARKS)
            .filter(|(at, mark)| *mark != "." || !whole[at + 1..].starts_with(char::is_numeric));
        marks
            .map(|(at, _)| (trim(&whole[..at]), trim(&whole[at..])))
            .filter(|(first, last)| !first.is_empty() && !last.is_empty())
    };

    let name_first = |only_reading: bool| {
        splits().find(|&(name, rest)| {
            let starts_with_number = rest.starts_with(char::is_numeric)
                && Words::of(rest).0.len() > 1
                && !name.contains(char::is_numeric);
            is_reading(rest) && !starts_with_number && !(only_reading && has_name(rest))
        })
    };
    let name_last =
        || splits().rfind(|&(first, name)| is_reading(first) && !has_name(first) && has_name(name));
    let name_last = || name_last().map(|(first, name)| (name.trim_matches(['(', ')', '[', ']']), first));
    name_first(true).or_else(name_last).or_else(|| name_first(false))
}

/// The meter and the reading of each title, if the titles name their meters. They do where two meters have the
/// same reading, or where all are ports.
pub(crate) fn meters_in_titles<'a>(titles: &[&'a str]) -> Option<Vec<(&'a str, &'a str)>> {
    let split: Vec<(&str, &str)> = titles.iter().map(|whole| split_title(whole)).collect::<Option<_>>()?;
    let is_port = |name: &str| name.contains('.') && title::measure(name).is_none();
    let is_name = |name: &str| has_name(name) || name.bytes().all(|byte| byte.is_ascii_digit());

    let mut first_name = FxHashMap::default();
    let mut identities = FxHashMap::default();
    let mut is_shared = false;
    for (&(name, reading), whole) in split.iter().zip(titles) {
        let other = *first_name.entry(reading).or_insert(name);
        let whole_measure = title::measure(whole).map(|measure| (measure.identity, measure.unit.energy));
        let clashes = *identities.entry(whole_measure).or_insert(name) != name;
        is_shared |=
            other != name && (clashes || is_name(name) || is_name(other)) && !is_numbered_channel(name);
    }
    (is_shared || split.iter().all(|(name, _)| is_port(name))).then_some(split)
}

fn is_numbered_channel(name: &str) -> bool {
    Words::of(name).take_numbered("channel chan ch register reg").is_some()
}
