//! How a table of readings is arranged: which columns give the time, the meter, the values, and what they are.

mod candidate;
mod meter_names;
mod values;

use rustc_hash::FxHashSet;

use self::candidate::{Candidate, different_cells};
use super::channels::{Channels, ValueColumn};
use super::day_columns::{self, DayColumn};
use super::header::{self, Header};
use super::naming;
use super::role::{Describes, Role};
use super::time_columns::{TimeColumns, names_time};
use super::usage::Fate;
use crate::exports::cells::quality::FlagColumn;
use crate::exports::cells::sheet::{Row, Sheet, plain};
use crate::exports::fault::Fault;
use crate::exports::read::Intake;
use crate::exports::table::Timing;
use crate::exports::times::time;
use crate::exports::titles::measure::Quantity;
use crate::exports::titles::title;
use crate::exports::titles::words::Words;
use crate::exports::{Decimal, Tally};

/// Numbers that often stand beside readings.
const NOT_ELECTRICAL: &str = "temp temperature humidity pressure wind irradiance lat latitude lon lng long longitude \
     x y cost price rssi signal battery elevation";

pub(crate) struct Layout {
    pub time: TimeColumns,
    /// For a row for each day: the interval of each column of values.
    pub day: Vec<DayColumn>,
    /// Where the rows name the meter. Otherwise each column of values has its own.
    pub meter: Option<usize>,
    pub values: Vec<ValueColumn>,
    pub flags: Vec<FlagColumn>,
    pub channels: Channels,
    pub decimal: Decimal,
}

/// Works out a layout, step by step.
struct Survey<'a> {
    columns: Vec<Candidate>,
    sample: Vec<&'a Row>,
    /// The file's name, and the lines above the table.
    stem: &'a str,
    titles_above: &'a [Vec<String>],
}

/// The rows below a header, up to the next one, that have a number.
fn sample_of<'a>(sheet: &'a Sheet<'_>) -> Vec<&'a Row> {
    let has_number = |row: &&Row| {
        (0..row.cells.len()).any(|k| matches!(row.cell(k), [b'0'..=b'9', ..] | [b'-', b'0'..=b'9', ..]))
    };
    let own = sheet.sample().take_while(|row| has_number(row) || !header::is_header(&row.texts()));
    own.filter(has_number).collect()
}

impl Layout {
    /// `stem` is the file's name, which may stand for its meter or its quantity.
    pub fn new(
        sheet: &Sheet<'_>,
        header: &Header,
        stem: &str,
        intake: &mut Intake<'_>,
    ) -> Result<Self, Fault> {
        let mut survey = Survey::new(sheet, header, stem, intake);
        let (time, day) = survey.take_time()?;
        let named_meter = if header.meters.is_none() { survey.take_meter(&time, intake) } else { None };
        let mut values = survey.take_values(&day, named_meter.is_some())?;
        let meter = named_meter.or_else(|| survey.take_distinguishing(&time, header, &values));
        if meter.is_none() {
            survey.name_meters(&mut values, header, intake)?;
        }

        let flags = survey.take_flags(&mut values);
        let channels = survey.take_descriptors(&values, &time, meter);
        survey.report(&time, meter, &values, intake);

        let decimal = intake.decimal_of(sheet, &Vec::from_iter(values.iter().map(|value| value.column)));
        let anchor = day.first().map_or(time.anchor(), DayColumn::anchor);
        let titles: Vec<_> = values.iter().map(|value| (&value.title, &value.of_file)).collect();
        intake.table.timing = Timing::of_table(anchor, titles);

        intake.audit.count(Tally::SkippedRows, sheet.titles.len());
        Ok(Self { time, day, meter, values, flags, channels, decimal })
    }

    /// The columns that are read as text.
    pub fn text_columns(&self) -> Vec<usize> {
        let flags = self.flags.iter().map(|flags| flags.column);
        self.time
            .columns
            .iter()
            .copied()
            .chain(self.meter)
            .chain(flags)
            .chain(self.channels.columns.iter().copied())
            .collect()
    }
}

impl<'a> Survey<'a> {
    fn new(sheet: &'a Sheet<'_>, header: &Header, stem: &'a str, intake: &mut Intake<'_>) -> Self {
        let sample = sample_of(sheet);
        let has_phase_b = header.titles.iter().any(|title| title.eq_ignore_ascii_case("vb"));
        let mut columns = Vec::new();

        for (k, written) in header.titles.iter().enumerate() {
            let position = format!("#{}", k + 1);
            let stated = intake.meaning_of(&position).or_else(|| intake.meaning_of(written));
            // Beside `VB`, `VA` is a phase's voltage.
            let title = match stated {
                Some(meaning) => meaning,
                None if written == "VA" && !has_phase_b => "apparent (VA)",
                None => written,
            };
            let mut column = Candidate {
                shown: if written.is_empty() { position } else { written.clone() },
                title: title.into(),
                is_stated: stated.is_some(),
                role: Role::of(title),
                cells: different_cells(&sample, k),
                is_taken: false,
            };
            column.check_role();
            columns.push(column);
        }
        Self { columns, sample, stem, titles_above: &sheet.titles }
    }

    fn free(&self) -> impl Iterator<Item = (usize, &Candidate)> {
        self.columns.iter().enumerate().filter(|(_, column)| !column.is_taken && column.role != Role::Ignore)
    }

    fn take(&mut self, columns: impl IntoIterator<Item = usize>) {
        columns.into_iter().for_each(|column| self.columns[column].is_taken = true);
    }

    fn take_time(&mut self) -> Result<(TimeColumns, Vec<DayColumn>), Fault> {
        let is_said = |column: &Candidate| {
            column.is_stated && ["time", "timestamp"].contains(&plain(&column.title).as_str())
        };
        let has_said = self.columns.iter().any(is_said);
        let title = |column: &Candidate| {
            let is_overruled =
                has_said && !column.is_stated && names_time(&column.title) && plain(&column.title) != "date";
            if is_overruled { String::new() } else { column.title.clone() }
        };
        let mut titles: Vec<String> = self.columns.iter().map(title).collect();

        let has_clock = |cell: &String| matches!(time::parse(cell), Some(time::Written::Calendar { seconds, .. }) if seconds != 0.0);
        let first_time = self.columns.iter().find(|column| names_time(&column.title));
        let rows_are_days = first_time.is_some_and(|column| {
            Words::of(&column.title).has("date day datum") && !column.cells.iter().any(has_clock)
        });
        let day = day_columns::find(&titles, rows_are_days);
        day.iter().for_each(|interval| titles[interval.column].clear());

        let time = TimeColumns::find(&titles, &self.sample, !day.is_empty()).ok_or(Fault::NoTimeColumn)?;
        self.take(time.columns.iter().copied());
        Ok((time, day))
    }

    /// Whether two of the first rows agree in all these columns.
    fn repeats(&self, columns: &[usize]) -> bool {
        let mut seen = FxHashSet::default();
        self.sample.iter().any(|row| !seen.insert(columns.iter().map(|&k| row.cell(k)).collect::<Vec<_>>()))
    }

    /// A flag is about the quantity that its title names. Where flags alternate with readings, each is about
    /// those just before it. Otherwise it is about the whole row.
    fn take_flags(&mut self, values: &mut [ValueColumn]) -> Vec<FlagColumn> {
        let columns: Vec<usize> =
            self.free().filter(|(_, column)| column.role == Role::Quality).map(|(k, _)| k).collect();
        let group_of = |column: usize| columns.partition_point(|&flag| flag < column);
        let groups: FxHashSet<usize> = values.iter().map(|value| group_of(value.column)).collect();
        let alternates = groups.len() > 1 && !groups.contains(&columns.len());

        for (index, &column) in columns.iter().enumerate() {
            let mut words = Words::of(&self.columns[column].title);
            words.take("quality status flag");
            let subject = title::measure(
                &words.0.iter().map(|word| word.written.as_str()).collect::<Vec<_>>().join(" "),
            );
            let quantity = subject.filter(|measure| !measure.is_vague).map(|measure| measure.quantity());

            for value in values.iter_mut() {
                let is_its_quantity =
                    quantity.zip(value.quantity).is_none_or(|(flagged, own)| flagged == own);
                let is_own_group = !alternates || !groups.contains(&index) || group_of(value.column) == index;
                value.flags.extend((is_its_quantity && is_own_group).then_some(index));
            }
        }
        self.take(columns.iter().copied());
        columns
            .into_iter()
            .map(|column| FlagColumn::new(column, &self.columns[column].title, &self.sample))
            .collect()
    }

    /// The columns that say what a row's values are, and by what they are multiplied.
    fn take_descriptors(
        &mut self,
        values: &[ValueColumn],
        time: &TimeColumns,
        meter: Option<usize>,
    ) -> Channels {
        let has_bare = values.iter().any(|value| value.quantity.is_none());
        let has_several_rows = self.repeats(&time.columns.iter().copied().chain(meter).collect::<Vec<_>>());
        // Beside titled readings with one row for each time, a column such as `Type` describes no value.
        let may_be_about_customer = |column: &Candidate| {
            let names_channel =
                column.is_stated || Words::of(&column.title).has("channel register suffix obis");
            !has_bare && !has_several_rows && !names_channel
        };

        let mut channels = Channels::new(values, &naming::labelled_values(self.titles_above));

        for (k, column) in self.free() {
            match column.role {
                Role::Phase => channels.phase = Some(k),
                Role::Ratio(ratio) => channels.add_ratio(k, ratio, &column.shown),
                Role::Descriptor(Describes::Channel) if may_be_about_customer(column) => {}
                Role::Descriptor(describes) => {
                    channels.descriptors.push((k, describes, column.shown.clone()))
                }
                _ => {}
            }
        }
        channels.list_columns();
        self.take(channels.columns.iter().copied());
        channels
    }

    /// Accounts for every column but those of values, whose meaning is only known later.
    fn report(
        &self,
        time: &TimeColumns,
        meter: Option<usize>,
        values: &[ValueColumn],
        intake: &mut Intake<'_>,
    ) {
        let value_columns: FxHashSet<usize> = values.iter().map(|value| value.column).collect();
        let has_powers = values.iter().any(|value| value.quantity != Some(Quantity::Volts));

        for (k, column) in self.columns.iter().enumerate().filter(|(k, _)| !value_columns.contains(k)) {
            let may_be_power =
                !has_powers && column.has_fractions() && !Words::of(&column.title).has(NOT_ELECTRICAL);
            let (meaning, fate) = match column.role {
                _ if time.columns.contains(&k) => (time.meaning(k), Fate::Used),
                _ if meter == Some(k) => ("meter", Fate::Used),
                Role::Quality => ("quality flag", Fate::Used),
                Role::Phase => ("phase", Fate::Used),
                Role::Ratio(_) => ("multiplier", Fate::Used),
                Role::Descriptor(Describes::Unit) => ("unit", Fate::Used),
                Role::Descriptor(Describes::Direction) => ("direction", Fate::Used),
                Role::Descriptor(Describes::Sense) => ("lag or lead", Fate::Used),
                _ if column.is_taken => ("channel", Fate::Used),
                _ if column.title.is_empty() && column.cells.is_empty() => continue,
                Role::Ignore | Role::Meter(_) => ("", Fate::Ignored),
                _ if column.has_only_text() || names_time(&column.title) => ("", Fate::Ignored),
                Role::Electrical | Role::Reading(_) | Role::Value => ("", Fate::Unread),
                _ if may_be_power || Self::is_unnamed(column) => ("", Fate::Unread),
                _ => ("", Fate::Ignored),
            };
            intake.usage.column(&column.shown, meaning, fate);
        }
    }
}
