//! How a file of readings is arranged: long rows, one meter, or a column for each meter.

use super::header::{self, Measure, Quantity};
use super::sheet::{Sheet, column_named, text};
use super::{Audit, ReadOptions, Tally};
use crate::error::{Result, some_of};

pub(super) const WANTED: &str = "a time and a reading, such as `time,meter,volts,kw,kvar`";

pub(super) struct Column {
    pub index: usize,
    /// Absent where another cell of the row says what the value is.
    pub measure: Option<Measure>,
    /// Absent where the row names the meter.
    pub meter: Option<String>,
}

pub(super) struct Layout {
    pub time: Vec<usize>,
    pub meter: Option<usize>,
    pub phase: Option<usize>,
    /// The cells that say what a row's single value is.
    pub described_by: Vec<usize>,
    pub columns: Vec<Column>,
}

pub(super) fn is_header(cells: &[String]) -> bool {
    let time = header::time_columns(cells);
    // A title such as `Export date, 2026-03-02` has a time word too.
    let titles = cells
        .iter()
        .enumerate()
        .filter(|(k, cell)| !time.contains(k) && !cell.is_empty() && !cell.contains(':'));
    let dated = |cell: &String| {
        cell.matches(['-', '/', '.']).count() == 2 && cell.len() >= 8 && !cell.contains(char::is_alphabetic)
    };
    !time.is_empty()
        && time.iter().all(|&k| !cells[k].contains(':'))
        && titles.clone().any(|(_, cell)| !dated(cell))
}

/// The file's name without its folder and extensions.
fn stem(path: &str) -> &str {
    let name = path.rsplit(['/', '\\']).next().unwrap_or(path);
    [".gz", ".csv", ".tsv", ".txt"].into_iter().fold(name, |name, end| {
        let at = name.len().saturating_sub(end.len());
        if name.get(at..).is_some_and(|tail| tail.eq_ignore_ascii_case(end)) { &name[..at] } else { name }
    })
}

/// `house7 kW` or `house7_volts`, as a meter and a quantity.
fn meter_and_measure(title: &str) -> Option<(String, Measure)> {
    let splits = title.match_indices([' ', '_', ':', '(', '[', '/']).map(|(at, _)| title.split_at(at));
    let mut plain = splits.filter(|(meter, _)| !meter.is_empty());
    plain.find_map(|(meter, rest)| Some((meter.trim().into(), header::measure(rest)?)))
}

impl Layout {
    pub fn new(sheet: &mut Sheet<'_>, options: &ReadOptions, audit: &mut Audit) -> Result<Self> {
        audit.count(Tally::SkippedRows, sheet.titles.len());
        if sheet.sample.iter().any(|row| std::str::from_utf8(row.as_slice()).is_err()) {
            audit.note(
                "text that is not UTF-8 is read as Windows-1252; if names look wrong, save as UTF-8".into(),
            );
        }
        take_unit_row(sheet)?;
        let (titles, name) = (&sheet.header, stem(&sheet.name));
        let time = header::time_columns(titles);
        if time.is_empty() {
            return Err(sheet.error("with this row of units, no column is titled as the time".into()).into());
        }
        let others = || (0..titles.len()).filter(|k| !time.contains(k) && !titles[*k].is_empty());
        let of_file =
            header::measure(name).or_else(|| sheet.titles.iter().find_map(|title| header::measure(title)));
        let understood = others().filter(|&k| header::measure(&titles[k]).is_some()).count();
        let value = column_named(titles, &["value", "reading", "val"]).filter(|_| understood == 0);
        let wide = understood * 2 < others().count() && value.is_none();
        let single =
            |k: &usize| !wide || understood > 0 || !titles[*k].contains(|c: char| c.is_ascii_digit());
        let meter = header::meter_column(titles).filter(single);
        let phase = column_named(titles, &["phase"]);
        let described_by: Vec<usize> = [
            &["quantity", "channel", "register", "measurement", "variable", "parameter"][..],
            &["unit", "units", "uom"],
        ]
        .into_iter()
        .filter_map(|names| column_named(titles, names).filter(|_| value.is_some()))
        .collect();
        let own = meter.is_none().then(|| name.to_owned());
        let titled = |index: usize| {
            Some(Column { index, measure: Some(header::measure(&titles[index])?), meter: own.clone() })
        };
        let mut columns: Vec<Column> = match value {
            Some(index) if of_file.is_some() || !described_by.is_empty() => {
                vec![Column {
                    index,
                    measure: of_file.filter(|_| described_by.is_empty()),
                    meter: own.clone(),
                }]
            }
            _ if meter.is_none() && wide && understood == 0 && of_file.is_some() => others()
                .map(|index| Column { index, measure: of_file, meter: Some(titles[index].clone()) })
                .collect(),
            _ => others().filter_map(titled).collect(),
        };
        // In `far.1 kW` the number belongs to a port, and is no phase.
        let of_port = |column: &Column| {
            meter_and_measure(&titles[column.index]).is_some_and(|(meter, _)| meter.contains('.'))
        };
        if meter.is_none() && (clash(&columns).is_some() || columns.iter().all(of_port)) {
            let named = |index: usize| {
                meter_and_measure(&titles[index]).map(|(meter, m)| Column {
                    index,
                    measure: Some(m),
                    meter: Some(meter),
                })
            };
            columns =
                columns.iter().map(|column| named(column.index)).collect::<Option<_>>().unwrap_or(columns);
        }
        if let Some((a, b)) = clash(&columns) {
            return Err(sheet
                .error(format!(
                    "`{}` and `{}` seem to hold the same quantity; remove one",
                    titles[a], titles[b]
                ))
                .into());
        }
        if columns.is_empty() {
            let help = "title them like `volts`, `kw` and `kvar`; a file with a column for each meter is named like `volts.csv`";
            return Err(sheet.error("no column holds a voltage or a power".into()).advise(help).into());
        }
        for column in &columns {
            column
                .measure
                .map_or(Ok(()), |measure| check_unit(measure, &titles[column.index], sheet, options))?;
        }
        let mut used = vec![false; titles.len()];
        columns
            .iter()
            .map(|column| column.index)
            .chain(meter)
            .chain(phase)
            .chain(described_by.clone())
            .for_each(|k| used[k] = true);
        if others().any(|k| !used[k]) {
            audit.note(format!(
                "columns not used: {}",
                some_of(others().filter(|&k| !used[k]).map(|k| &titles[k]))
            ));
        }
        Ok(Self { time, meter, phase, described_by, columns })
    }
}

pub(super) fn check_unit(
    measure: Measure,
    title: &str,
    sheet: &Sheet<'_>,
    options: &ReadOptions,
) -> Result<()> {
    let (given, flag) = match measure.quantity {
        Quantity::Volts => {
            (options.voltage_unit.is_some(), "`--voltage-unit`, as V, kV or the volts in one unit")
        }
        _ => (options.power_unit.is_some(), "`--power-unit`, as W, kW, MW, Wh, kWh or the kW in one unit"),
    };
    if measure.strange_unit && !given {
        return Err(sheet.error(format!("the unit of `{title}` is unknown; give it with {flag}")).into());
    }
    Ok(())
}

/// Joins a second header row of units, such as `,,V,kW,kvar`, to the first.
fn take_unit_row(sheet: &mut Sheet<'_>) -> Result<()> {
    let cells: Vec<String> =
        sheet.sample.first().map(|row| row.iter().map(text).collect()).unwrap_or_default();
    let is_unit = |cell: &String| matches!(&header::words(cell)[..], [word] if header::unit(word).is_some());
    if cells.iter().any(is_unit)
        && cells != sheet.header
        && !cells.iter().any(|cell| cell.contains(|c: char| c.is_ascii_digit()))
    {
        sheet.advance()?;
        sheet
            .header
            .iter_mut()
            .zip(cells)
            .filter(|(_, unit)| !unit.is_empty())
            .for_each(|(title, unit)| *title += &format!(" ({unit})"));
    }
    Ok(())
}

/// Two columns that would fill the same series.
fn clash(columns: &[Column]) -> Option<(usize, usize)> {
    let mut seen = rustc_hash::FxHashMap::default();
    columns.iter().find_map(|column| {
        let key = (&column.meter, column.measure?.quantity as usize, column.measure?.phase);
        Some((seen.insert(key, column.index)?, column.index))
    })
}
