//! How a table of readings is arranged: which columns give the time, the meter, the values, and what they are.

use rustc_hash::FxHashSet;

use super::channels::{self, Channels, ValueColumn};
use super::day_columns::{self, DayColumn};
use super::fault::Fault;
use super::header::{self, Header};
use super::measure::Quantity;
use super::number::split_suffix;
use super::quality::{self, FlagColumn};
use super::read::Intake;
use super::role::{self, Describes, Role};
use super::sheet::{Row, Sheet, plain};
use super::time_columns::{TimeColumns, names_time};
use super::usage::Fate;
use super::words::Words;
use super::{Decimal, Tally, naming, time, title};
use crate::error::some_of;

/// The different cells of a column that show what kind it is.
const SAMPLED_CELLS: usize = 16;

/// Titles that number a column and say nothing else.
const UNNAMED: &str = "channel chan ch value val register reg reading read data col column field param parameter \
     measurement meas series unnamed kanal wert";
/// Numbers that often stand beside readings.
const NOT_ELECTRICAL: &str = "temp temperature humidity pressure wind irradiance lat latitude lon lng long longitude \
     x y cost price rssi signal battery elevation";

pub(super) struct Layout {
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

/// One column, while its part is worked out.
struct Candidate {
    /// As written.
    shown: String,
    /// The same, or the meaning that the user gives it.
    title: String,
    is_stated: bool,
    role: Role,
    /// Its different cells in the first rows.
    cells: Vec<String>,
    /// It has been given a part.
    is_taken: bool,
}

impl Candidate {
    fn has_numbers(&self) -> bool {
        self.cells.iter().any(|cell| {
            let (digits, _) = split_suffix(cell);
            !digits.is_empty()
                && Decimal::Point
                    .parse(digits.as_bytes())
                    .or(Decimal::Comma.parse(digits.as_bytes()))
                    .is_ok_and(|x| !x.is_nan())
        })
    }

    fn has_only_text(&self) -> bool {
        !self.has_numbers() && self.cells.iter().any(|cell| Decimal::Point.parse(cell.as_bytes()).is_err())
    }

    fn has_fractions(&self) -> bool {
        self.has_numbers() && self.cells.iter().any(|cell| cell.contains(['.', ',']))
    }

    fn quantity(&self) -> Option<Quantity> {
        match &self.role {
            Role::Reading(measure) if !measure.is_vague && !self.is_taken => Some(measure.quantity()),
            _ => None,
        }
    }

    /// Corrects the role that its title suggests by what its cells hold.
    fn check_role(&mut self) {
        let is_unitless =
            matches!(&self.role, Role::Reading(measure) if measure.unit.scale.is_none() || measure.is_vague);
        let is_numeric_quantity = plain(&self.title) == "quantity" && self.has_fractions();
        self.role = match self.role {
            _ if self.is_stated => return,
            Role::Descriptor(_) if is_numeric_quantity => Role::Value,
            Role::Descriptor(Describes::Direction | Describes::Sense | Describes::Unit)
                if self.has_fractions() =>
            {
                Role::Electrical
            }
            Role::Value if self.has_only_text() => Role::Other,
            Role::Ratio(_)
                if self.has_only_text() && !self.cells.iter().any(|cell| cell.contains(char::is_numeric)) =>
            {
                Role::Other
            }
            Role::Quality if self.cells.len() == SAMPLED_CELLS && self.has_fractions() => Role::Other,
            Role::Reading(_) if is_unitless && self.has_only_text() => Role::Other,
            _ => self.role.clone(),
        };

        if matches!(self.role, Role::Other | Role::Electrical | Role::Descriptor(Describes::Channel)) {
            if quality::are_flags(&self.cells) {
                self.role = Role::Quality;
            } else if let Some(describes) = channels::described_by(&self.cells) {
                self.role = Role::Descriptor(describes);
            }
        }
    }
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

fn different_cells(sample: &[&Row], column: usize) -> Vec<String> {
    let mut cells: Vec<&[u8]> = Vec::new();
    for cell in sample.iter().map(|row| row.cell(column)).filter(|cell| !cell.is_empty()) {
        if cells.len() == SAMPLED_CELLS {
            break;
        } else if !cells.contains(&cell) {
            cells.push(cell);
        }
    }
    cells.into_iter().map(super::sheet::text).collect()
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

        let decimal = match intake.options.decimal {
            Decimal::Detect => sheet.decimal(&values.iter().map(|value| value.column).collect::<Vec<_>>()),
            stated => stated,
        };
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

    /// The column whose title says that it names the meter.
    fn take_meter(&mut self, time: &TimeColumns, intake: &Intake<'_>) -> Option<usize> {
        // In a table with a column for each meter, `meter1` is one of those.
        let has_readings =
            self.free().any(|(_, column)| column.quantity().is_some() || column.role == Role::Value);
        let is_one_of_many = |column: &Candidate| !has_readings && column.title.contains(char::is_numeric);
        // A file that is named by its meter may have the same site or account in every row.
        let stem_is_meter = intake.has_several_files || intake.options.knows(self.stem);
        let is_only_about = |column: &Candidate, rank| {
            role::is_weak_name(rank)
                && column.cells.len() < 2
                && stem_is_meter
                && !column.cells.iter().any(|cell| intake.options.knows(cell))
        };

        let ranked = self.free().filter_map(|(k, column)| match column.role {
            Role::Meter(_) if column.is_stated => Some((0, k)),
            Role::Meter(rank) if is_one_of_many(column) || is_only_about(column, rank) => None,
            Role::Meter(rank) if rank > 0 && self.counts_rows(k, time) => None,
            Role::Meter(rank) => Some((1 + 2 * rank + usize::from(plain(&column.title) != "meter"), k)),
            _ => None,
        });
        let meter = ranked.min().map(|(_, k)| k);
        self.take(meter);
        meter
    }

    /// Whether a column such as `id` differs in every row while the time moves on.
    fn counts_rows(&self, column: usize, time: &TimeColumns) -> bool {
        let names: FxHashSet<&[u8]> = self.sample.iter().map(|row| row.cell(column)).collect();
        let times: FxHashSet<&[u8]> = self.sample.iter().map(|row| row.cell(time.columns[0])).collect();
        self.sample.len() > SAMPLED_CELLS
            && names.len() == self.sample.len()
            && 2 * times.len() > SAMPLED_CELLS
            && plain(&self.columns[column].title) == "id"
    }

    /// Whether two of the first rows agree in all these columns.
    fn repeats(&self, columns: &[usize]) -> bool {
        let mut seen = FxHashSet::default();
        self.sample.iter().any(|row| !seen.insert(columns.iter().map(|&k| row.cell(k)).collect::<Vec<_>>()))
    }

    fn descriptor_columns(&self) -> Vec<usize> {
        self.free()
            .filter(|(_, column)| matches!(column.role, Role::Descriptor(_) | Role::Phase))
            .map(|(k, _)| k)
            .collect()
    }

    /// A column of any title that tells apart the rows of one time, or the tag of an InfluxDB table.
    fn take_distinguishing(
        &mut self,
        time: &TimeColumns,
        header: &Header,
        values: &[ValueColumn],
    ) -> Option<usize> {
        if header.meters.is_some() || values.iter().any(|value| value.is_meter) {
            return None;
        }
        let key: Vec<usize> = time.columns.iter().copied().chain(self.descriptor_columns()).collect();
        let is_influx = self.columns.iter().any(|column| column.title == "_time");
        let is_crowded = self.repeats(&key);

        let tells_apart = |&(k, column): &(usize, &Candidate)| {
            let is_tag = is_influx
                && !["", "result", "table"].contains(&column.title.as_str())
                && !column.title.starts_with('_');
            let is_name =
                column.role == Role::Other && !column.title.is_empty() && !names_time(&column.title);
            let is_few = || self.repeats(&[k]) || column.has_only_text();
            is_name
                && ((is_tag && !is_crowded)
                    || (is_crowded && is_few() && !self.repeats(&[&key[..], &[k]].concat())))
        };
        let meter = self.free().find(tells_apart).map(|(k, _)| k);
        self.take(meter);
        meter
    }

    /// What the file's name or the lines above the table say that its values are.
    fn title_of_file(&self) -> Option<String> {
        let is_reading = |text: &String| title::measure(text).is_some_and(|measure| !measure.is_vague);
        // A date in the name is no phase.
        let has_date =
            Words::of(self.stem).0.iter().any(|word| word.lower.len() > 3 && word.number().is_some());
        let name = if has_date { self.stem.replace(char::is_numeric, "") } else { self.stem.into() };
        let above =
            self.titles_above.iter().map(|row| row.join(" ")).filter(|line| !line.starts_with("#group"));
        std::iter::once(name).chain(above).find(is_reading)
    }

    fn take_values(&mut self, day: &[DayColumn], has_meter: bool) -> Result<Vec<ValueColumn>, Fault> {
        if let Some((_, column)) = self.free().find(|(_, column)| matches!(column.role, Role::Ambiguous(..)))
            && let Role::Ambiguous(first, second) = column.role
        {
            return Err(Fault::TwoMeanings { title: column.shown.clone(), first, second });
        }
        let of_file = self.title_of_file();
        let is_described = self
            .free()
            .any(|(_, column)| matches!(column.role, Role::Descriptor(Describes::Channel | Describes::Unit)));
        let has_titled = self.free().any(|(_, column)| column.quantity().is_some());
        let bare = |column: usize, title: &str| ValueColumn::bare(column, title, of_file.clone());

        let mut values: Vec<ValueColumn> =
            day.iter().map(|interval| bare(interval.column, &interval.rest)).collect();
        if values.is_empty() {
            let is_value = |column: &Candidate| {
                column.role == Role::Value && (is_described || (!has_titled && of_file.is_some()))
            };
            values.extend(self.free().find(|(_, column)| is_value(column)).map(|(k, _)| bare(k, "")));

            let has_meter_columns =
                values.is_empty() && !has_titled && !has_meter && (of_file.is_some() || is_described);
            let is_meter = |column: &Candidate| {
                !column.title.is_empty()
                    && !column.has_only_text()
                    && !matches!(column.role, Role::Descriptor(_) | Role::Quality)
            };
            if has_meter_columns && !self.has_one_usage() {
                let meters = self.free().filter(|(_, column)| is_meter(column));
                values.extend(meters.map(|(k, _)| ValueColumn { is_meter: true, ..bare(k, "") }));
            } else {
                values.extend(self.titled_values(is_described, &of_file));
            }
        }

        self.take(values.iter().map(|value| value.column));
        self.refuse_unnamed(&values)?;
        if values.is_empty() { Err(Fault::NoReadingColumn) } else { Ok(values) }
    }

    /// Whether a column such as `Usage` stands beside one of units.
    fn has_one_usage(&self) -> bool {
        let has_unit = self.free().any(|(_, column)| column.role == Role::Descriptor(Describes::Unit));
        has_unit && self.free().filter(|(_, column)| matches!(column.role, Role::Reading(_))).count() == 1
    }

    /// The columns whose titles name their readings. A word such as `Usage` does so only if no other names a power.
    fn titled_values(&self, is_described: bool, of_file: &Option<String>) -> Vec<ValueColumn> {
        let has_power = self.free().any(|(_, column)| column.quantity() == Some(Quantity::Active));
        let titled = self.free().filter_map(|(k, column)| match &column.role {
            Role::Reading(measure)
                if measure.is_vague && is_described && measure.unit.scale.is_none() && !has_power =>
            {
                Some(ValueColumn::bare(k, &column.title, of_file.clone()))
            }
            Role::Reading(measure) if !measure.is_vague || !has_power || column.is_stated => {
                Some(ValueColumn::titled(k, &column.shown, &column.title, column.is_stated))
            }
            _ => None,
        });
        titled.collect()
    }

    fn is_unnamed(column: &Candidate) -> bool {
        let mut words = Words::of(&column.title);
        let has_word = words.take(UNNAMED);
        let is_numbered = words.0.iter().all(|word| word.number().is_some() || word.lower.len() == 1);
        is_numbered
            && if has_word { column.has_numbers() } else { column.has_fractions() && !words.has("x y") }
    }

    /// Numbered channels may be the powers, if no other column is.
    fn refuse_unnamed(&self, values: &[ValueColumn]) -> Result<(), Fault> {
        let may_be_power =
            |value: &ValueColumn| value.quantity.is_none_or(|quantity| quantity != Quantity::Volts);
        let unnamed = self
            .free()
            .filter(|(_, column)| !matches!(column.role, Role::Descriptor(_)) && Self::is_unnamed(column));
        let titles = some_of(unnamed.map(|(_, column)| format!("`{}`", column.shown)));
        let is_only_meters =
            values.is_empty() && self.free().all(|(_, column)| !Words::of(&column.title).has(UNNAMED));
        if titles.is_empty() || values.iter().any(may_be_power) || is_only_meters {
            Ok(())
        } else {
            Err(Fault::UnnamedChannels(titles))
        }
    }

    /// Gives each column of values its meter: from the header, from its title, from above the table, or the file's.
    fn name_meters(
        &self,
        values: &mut [ValueColumn],
        header: &Header,
        intake: &mut Intake<'_>,
    ) -> Result<(), Fault> {
        let titles: Vec<String> = values.iter().map(|value| value.title.clone()).collect();
        let is_titled = values.iter().all(|value| value.quantity.is_some()) && header.meters.is_none();
        let in_titles = is_titled
            .then(|| naming::meters_in_titles(&titles.iter().map(String::as_str).collect::<Vec<_>>()))
            .flatten();

        let options = intake.options;
        let above = naming::meter_above(self.titles_above, options)
            .filter(|name| options.knows(name) || !options.knows(self.stem));
        for (k, value) in values.iter_mut().enumerate() {
            let name = match (&header.meters, &in_titles, &above) {
                (Some(meters), ..) => &meters[value.column],
                _ if value.is_meter => &self.columns[value.column].shown,
                (_, Some(split), _) => {
                    *value = ValueColumn::titled(value.column, split[k].1, split[k].1, value.is_stated);
                    split[k].0
                }
                (.., Some(name)) => {
                    intake.audit.note("meters are named by the lines above their tables".into());
                    name
                }
                _ => self.stem,
            };
            value.meter = intake.table.meter(name.as_bytes())?;
        }
        Ok(())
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
