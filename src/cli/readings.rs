//! The flags that say how to read meter files, the summary of what was done to them, and `inspect`.

use std::path::PathBuf;

use crate::Network;
use crate::{Audit, ColumnMeanings, DateOrder, Decimal, Inspection, MeterMap, ReadOptions, Readings, Result};
use clap::{Args, ValueEnum};

use super::feeder::Import;
use super::output::{Format, Output, counted, say};
use super::rows::Cell::{Count, Empty, Number, Text};
use super::rows::Rows;
use super::text_formats::printable;

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Order {
    #[value(name = "day-first", alias = "dmy")]
    Day,
    #[value(name = "month-first", alias = "mdy")]
    Month,
    #[value(name = "year-first", alias = "ymd")]
    Year,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Mark {
    Point,
    Comma,
}

#[derive(Args, Debug)]
#[command(next_help_heading = "Reading meter files")]
pub struct Dialect {
    /// A table of each meter's place, unit, sign, multiplier and accuracy
    #[arg(long, value_name = "FILE")]
    pub map: Option<PathBuf>,
    /// What a column holds, as in 'Channel 1=export kWh', '#2=meter' or 'THD=ignore'; may be repeated
    #[arg(long, value_name = "TITLE=MEANING", value_parser = title_and_meaning)]
    column: Vec<(String, String)>,
    /// The same for many columns: a table of column,meaning
    #[arg(long, value_name = "FILE")]
    columns: Option<PathBuf>,
    /// For dates such as 03/02/2026
    #[arg(long, value_name = "ORDER")]
    date_order: Option<Order>,
    /// The zone of times that have no offset, such as Europe/London
    #[arg(long, value_name = "ZONE")]
    pub timezone: Option<String>,
    /// For numbers such as 1,234
    #[arg(long, value_name = "MARK")]
    decimal: Option<Mark>,
    /// For power columns with no unit in their title: W, kW, MW, Wh, kWh, or the kW in one unit
    #[arg(long, value_name = "UNIT")]
    power_unit: Option<String>,
    /// For voltage columns with no unit in their title: V, kV, or the volts in one unit
    #[arg(long, value_name = "UNIT")]
    voltage_unit: Option<String>,
}

fn title_and_meaning(text: &str) -> std::result::Result<(String, String), &'static str> {
    let (title, meaning) = text.rsplit_once('=').ok_or("it needs a title, `=` and a meaning")?;
    Ok((title.into(), meaning.into()))
}

impl Dialect {
    pub fn options(&self) -> Result<ReadOptions> {
        let map = self.map.as_ref().map(MeterMap::open).transpose()?.unwrap_or_default();
        let mut columns = self.columns.as_ref().map(ColumnMeanings::open).transpose()?.unwrap_or_default();
        for (title, meaning) in &self.column {
            columns.set(title, meaning)?;
        }

        let date_order = match self.date_order {
            None => DateOrder::Detect,
            Some(Order::Day) => DateOrder::DayFirst,
            Some(Order::Month) => DateOrder::MonthFirst,
            Some(Order::Year) => DateOrder::YearFirst,
        };
        let decimal = match self.decimal {
            None => Decimal::Detect,
            Some(Mark::Point) => Decimal::Point,
            Some(Mark::Comma) => Decimal::Comma,
        };
        Ok(ReadOptions {
            map,
            columns,
            date_order,
            decimal,
            timezone: self.timezone.clone(),
            power_unit: self.power_unit.clone(),
            voltage_unit: self.voltage_unit.clone(),
            ..Default::default()
        })
    }
}

fn counts(audit: &Audit) -> String {
    audit.counts.iter().map(|(tally, count)| format!("; {count} {tally}")).collect()
}

/// Writes the warnings, the notes and one line of counts to standard error.
pub fn summarize(audit: &Audit, meters: usize, steps: usize) {
    audit.findings.iter().map(super::hints::finding).for_each(say);
    audit.notes.iter().for_each(|note| say(format!("note: {}", printable(note))));
    say(format!("summary: {}, {}{}", counted(meters, "meter"), counted(steps, "time step"), counts(audit)));
}

/// Says what `inspect` would, where there is no result to carry it. The cause of a failure is often there.
pub fn tell_what_was_read(network: Network<'_>, readings: &Readings) {
    let found = network.inspect(readings);
    summarize(&found.audit, found.meters.len(), found.steps);
}

#[derive(Args, Debug)]
pub struct Inspect {
    /// Files or folders of readings, or - for standard input
    #[arg(required = true)]
    readings: Vec<PathBuf>,
    /// Match the meters to this feeder's ports, loads and buses
    #[arg(long)]
    feeder: Option<PathBuf>,
    /// Write a map of the meters to edit and give to --map
    #[arg(long, value_name = "FILE")]
    draft_map: Option<PathBuf>,
    #[command(flatten)]
    import: Import,
    #[command(flatten)]
    pub output: Output,
    #[command(flatten)]
    dialect: Dialect,
}

/// A name as `serde` spells it.
pub fn spelt(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default().replace(['"', '[', ']'], "").replace(',', " ")
}

/// Writes a map of these meters, and of those that an earlier one has `left_out`.
pub fn draft<'a>(found: &Inspection, left_out: impl Iterator<Item = &'a str>, output: &Output) -> Result<()> {
    let factor = |x: f64| if x == 1.0 { Empty } else { Number(x) };
    let mut rows = Rows::new(Format::Csv, MeterMap::COLUMNS);
    for meter in &found.meters {
        rows.push(&[
            Text(&meter.meter),
            Text(&meter.at),
            Text(&meter.unit),
            if meter.sign < 0.0 { Text("-1") } else { Empty },
            factor(meter.multiplier),
            factor(meter.voltage_multiplier),
            meter.voltage_noise.into(),
            meter.power_noise.into(),
            Text(&spelt(&meter.suspected)),
            meter.model_sigma_deg.into(),
            if meter.kvar_sign < 0.0 { Text("-1") } else { Empty },
        ]);
    }
    for meter in left_out {
        let mut cells = [Empty; MeterMap::COLUMNS.len()];
        (cells[0], cells[1]) = (Text(meter), Text("none"));
        rows.push(&cells);
    }
    rows.write_below(&format!("# phaseless map version {}\n", MeterMap::VERSION), output)
}

fn meter_rows(found: &Inspection, format: Format) -> Rows<'static> {
    let columns = &["meter", "at", "voltages", "volts", "kw", "kvar", "usable", "unit", "suspected"];
    let mut rows = Rows::new(format, columns).digits(3);
    for meter in &found.meters {
        rows.push(&[
            Text(&meter.meter),
            Text(&meter.at),
            Count(meter.voltages),
            meter.volts.into(),
            meter.kw.into(),
            meter.kvar.into(),
            Number(meter.usable),
            Text(&meter.unit),
            Text(&spelt(&meter.suspected)),
        ]);
    }
    rows
}

/// What stands above the table of meters: the span of time, and how each column was understood.
fn overview(found: &Inspection) -> String {
    let mut columns = Rows::new(Format::Table, &["column", "used", "meaning"]);
    for column in &found.columns {
        columns.push(&[
            Text(&column.column),
            Text(if column.used { "yes" } else { "no" }),
            Text(&column.meaning),
        ]);
    }

    let Inspection { first, last, steps, gaps, .. } = found;
    let pace = found.step_seconds.map(|seconds| format!(" of {seconds} s")).unwrap_or_default();
    format!(
        "{}, {}{pace} from {} to {}, {}\n\n{}\n",
        counted(found.meters.len(), "meter"),
        counted(*steps, "step"),
        printable(first),
        printable(last),
        counted(*gaps, "gap"),
        columns.text()
    )
}

impl Inspect {
    pub fn run(&self) -> Result<()> {
        let mut options = self.dialect.options()?;
        let solution = self.feeder.as_ref().map(|feeder| self.import.solve(feeder)).transpose()?;
        solution.iter().for_each(|solution| options.use_feeder(solution));

        let readings = Readings::open_with(&self.readings, &options)?;
        let found = Network::new(solution.as_ref(), None).inspect(&readings);
        summarize(&found.audit, found.meters.len(), found.steps);
        if let Some(path) = &self.draft_map {
            Output::to(path).warn_of_unknown_extension("CSV");
            draft(
                &found,
                options.map.left_out(),
                &Output { output: Some(path.clone()), format: Some(Format::Csv) },
            )?;
        }

        match self.output.format() {
            Format::Json => self.output.write_json(&found),
            Format::Table => meter_rows(&found, Format::Table).write_below(&overview(&found), &self.output),
            format => meter_rows(&found, format).write(&self.output),
        }
    }
}
