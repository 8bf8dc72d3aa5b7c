//! Which columns of a table hold its readings.

use super::Survey;
use super::candidate::Candidate;
use crate::base::error::some_of;
use crate::exports::columns::channels::ValueColumn;
use crate::exports::columns::day_columns::DayColumn;
use crate::exports::columns::role::{Describes, Role};
use crate::exports::fault::Fault;
use crate::exports::titles::measure::Quantity;
use crate::exports::titles::title;
use crate::exports::titles::words::Words;

/// Titles that number a column and say nothing else.
const UNNAMED: &str = "channel chan ch value val register reg reading read data col column field param parameter \
     measurement meas series unnamed kanal wert";

impl Survey<'_> {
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

    pub(super) fn take_values(
        &mut self,
        day: &[DayColumn],
        has_meter: bool,
    ) -> Result<Vec<ValueColumn>, Fault> {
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

    pub(super) fn is_unnamed(column: &Candidate) -> bool {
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
}
