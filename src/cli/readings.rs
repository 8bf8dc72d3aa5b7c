//! The flags that say how to read meter files, the summary of what was done to them, and `inspect`.

use std::path::PathBuf;

use clap::{Args, ValueEnum};
use phaseless::{Audit, DateOrder, Decimal, Inspection, MeterMap, ReadOptions, Readings, Result};

use crate::feeder::Import;
use crate::output::{Format, Output, say};
use crate::table::Cell::{Count, Empty, Number, Text};
use crate::table::{Rows, printable};

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Order {
    #[value(alias = "dmy")]
    DayFirst,
    #[value(alias = "mdy")]
    MonthFirst,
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
    map: Option<PathBuf>,
    /// For dates such as 03/02/2026
    #[arg(long, value_name = "ORDER")]
    date_order: Option<Order>,
    /// The zone of times that have no offset, such as Europe/London
    #[arg(long, value_name = "ZONE")]
    timezone: Option<String>,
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

impl Dialect {
    pub fn options(&self) -> Result<ReadOptions> {
        let mut options = ReadOptions::default();
        options.map = self.map.as_ref().map(MeterMap::open).transpose()?.unwrap_or_default();
        options.date_order = self
            .date_order
            .map_or(DateOrder::Detect, |order| [DateOrder::DayFirst, DateOrder::MonthFirst][order as usize]);
        options.decimal =
            self.decimal.map_or(Decimal::Detect, |mark| [Decimal::Point, Decimal::Comma][mark as usize]);
        (options.timezone, options.power_unit, options.voltage_unit) =
            (self.timezone.clone(), self.power_unit.clone(), self.voltage_unit.clone());
        Ok(options)
    }
}

fn counts(audit: &Audit) -> String {
    audit.counts.iter().map(|(tally, count)| format!("; {count} {tally}")).collect()
}

/// Writes the warnings, the notes and one line of counts to standard error.
pub fn summarize(audit: &Audit, meters: usize, steps: usize) {
    audit.findings.iter().map(crate::hints::finding).for_each(say);
    audit.notes.iter().for_each(|note| say(format!("note: {}", printable(note))));
    say(format!("summary: {meters} meters, {steps} time steps{}", counts(audit)));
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

fn draft(found: &Inspection, output: &Output) -> Result<()> {
    let mut rows = Rows::new(Format::Csv, MeterMap::COLUMNS);
    for m in &found.meters {
        let (sign, factor) =
            (Text(if m.sign < 0.0 { "-1" } else { "1" }), |x: f64| if x == 1.0 { Empty } else { Number(x) });
        let (noises, note) = ([m.voltage_noise.into(), m.power_noise.into()], spelt(&m.suspected));
        rows.push(&[
            Text(&m.meter),
            Text(&m.at),
            Text(&m.unit),
            sign,
            factor(m.multiplier),
            factor(m.voltage_multiplier),
            noises[0],
            noises[1],
            Text(&note),
        ]);
    }
    rows.write_below(&format!("# phaseless map version {}\n", MeterMap::VERSION), output)
}

impl Inspect {
    pub fn run(&self) -> Result<()> {
        let map = self
            .draft_map
            .as_ref()
            .map(|path| Output { output: Some(path.clone()), format: Some(Format::Csv) });
        let readings = Readings::open_with(&self.readings, &self.dialect.options()?)?;
        let found = match &self.feeder {
            Some(feeder) => self.import.solve(feeder)?.inspect(&readings),
            None => readings.inspect(),
        };
        summarize(&found.audit, found.meters.len(), found.steps);
        map.iter().try_for_each(|map| draft(&found, map))?;
        if self.output.format() == Format::Json {
            return self.output.write_json(&found);
        }
        let mut rows = Rows::new(
            self.output.format(),
            &["meter", "at", "voltages", "volts", "kw", "kvar", "usable", "unit", "suspected"],
        )
        .digits(3);
        for m in &found.meters {
            let suspected = spelt(&m.suspected);
            rows.push(&[
                Text(&m.meter),
                Text(&m.at),
                Count(m.voltages),
                m.volts.into(),
                m.kw.into(),
                m.kvar.into(),
                Number(m.usable),
                Text(&m.unit),
                Text(&suspected),
            ]);
        }
        let Inspection { first, last, steps, gaps, .. } = &found;
        let pace = found.step_seconds.map(|seconds| format!(" of {seconds} s")).unwrap_or_default();
        let title = format!(
            "{} meters, {steps} steps{pace} from {} to {}, {gaps} gaps\n\n",
            found.meters.len(),
            printable(first),
            printable(last)
        );
        rows.write_below(if self.output.format() == Format::Table { &title } else { "" }, &self.output)
    }
}
