//! Where a table names its meters: in a column, in its header or titles, above it, or by its file's name.

use rustc_hash::FxHashSet;

use super::Survey;
use super::candidate::{Candidate, SAMPLED_CELLS};
use crate::exports::cells::ids;
use crate::exports::cells::sheet::plain;
use crate::exports::columns::channels::ValueColumn;
use crate::exports::columns::header::Header;
use crate::exports::columns::naming;
use crate::exports::columns::role::{self, Role};
use crate::exports::columns::time_columns::{TimeColumns, names_time};
use crate::exports::fault::Fault;
use crate::exports::read::Intake;

impl Survey<'_> {
    /// The column whose title says that it names the meter.
    pub(super) fn take_meter(&mut self, time: &TimeColumns, intake: &Intake<'_>) -> Option<usize> {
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
        let mut ranked: Vec<(usize, usize)> = ranked.collect();
        ranked.sort_unstable();
        let meter = ranked
            .first()
            .map(|&(_, best)| self.known_alternative(best, &ranked[1..], intake).unwrap_or(best));
        self.take(meter);
        meter
    }

    /// Another column that tells the same meters apart, if the map or the feeder has its names and none of `best`'s.
    fn known_alternative(
        &self,
        best: usize,
        others: &[(usize, usize)],
        intake: &Intake<'_>,
    ) -> Option<usize> {
        let is_known = |column: usize| {
            self.columns[column]
                .cells
                .iter()
                .any(|cell| intake.options.knows(&ids::without_fraction(cell.clone())))
        };
        if others.is_empty() || self.columns[best].is_stated || is_known(best) {
            return None;
        }

        // A bus or a site may have several meters.
        let is_one_to_one = |other: usize| {
            let pairs: FxHashSet<(&[u8], &[u8])> =
                self.sample.iter().map(|row| (row.cell(best), row.cell(other))).collect();
            let names: FxHashSet<&[u8]> = pairs.iter().map(|&(_, name)| name).collect();
            let own: FxHashSet<&[u8]> = pairs.iter().map(|&(own, _)| own).collect();
            names.len() == pairs.len() && own.len() == pairs.len() && !names.contains(&b""[..])
        };
        others.iter().map(|&(_, other)| other).find(|&other| is_one_to_one(other) && is_known(other))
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

    fn descriptor_columns(&self) -> Vec<usize> {
        self.free()
            .filter(|(_, column)| matches!(column.role, Role::Descriptor(_) | Role::Phase))
            .map(|(k, _)| k)
            .collect()
    }

    /// A column of any title that tells apart the rows of one time, or the tag of an InfluxDB table.
    pub(super) fn take_distinguishing(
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

    /// Gives each column of values its meter: from the header, from its title, from above the table, or the file's.
    pub(super) fn name_meters(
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
}
