//! The account of how each column was understood, and of those that were not used.

use std::sync::Arc;

use rustc_hash::FxHashSet;
use serde::Serialize;

use crate::base::error::{Remedy, some_of};
use crate::exports::series::track::Track;
use crate::exports::table::{Channel, Contents};
use crate::exports::titles::measure::Identity;
use crate::exports::{Audit, Cause};

/// How one column, or one kind of row, was understood.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
#[non_exhaustive]
pub struct ColumnUse {
    /// Its title, as written.
    pub column: String,
    /// What it holds, in words; empty if that is not known.
    pub meaning: String,
    /// Whether the results rest on it.
    pub used: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Fate {
    Used,
    /// Other columns give the same.
    NotNeeded,
    /// It is not electrical, or the user says to ignore it.
    Ignored,
    /// It looks electrical, and nothing is made of it.
    Unread,
    /// It has no value at all, as the powers of meters that only give voltages. That is worth no remark.
    Empty,
}

#[derive(Default)]
pub(crate) struct Usage {
    columns: Vec<(ColumnUse, Fate)>,
    listed: FxHashSet<(ColumnUse, Fate)>,
    tracks: FxHashSet<(Arc<str>, Identity, Option<u64>, Fate)>,
}

impl Usage {
    pub fn column(&mut self, title: &str, meaning: &str, fate: Fate) {
        /// A longer list is not read by anyone. What is not used is always listed.
        const MOST: usize = 1000;

        let entry =
            (ColumnUse { column: title.into(), meaning: meaning.into(), used: fate == Fate::Used }, fate);
        let has_room = self.columns.len() < MOST || (fate != Fate::Used && self.columns.len() < 100 * MOST);
        if has_room && self.listed.insert(entry.clone()) {
            self.columns.push(entry);
        }
    }

    pub fn track(&mut self, track: &Track, fate: Fate) {
        let scale = track.measure.unit.scale.map(f64::to_bits);
        if self.tracks.insert((track.title.clone(), track.measure.identity.clone(), scale, fate)) {
            self.column(&track.title, &track.measure.to_string(), fate);
        }
    }

    /// Lists the titles under which the table has no value.
    pub fn empty_columns(&mut self, contents: &Contents, channels: &[Channel]) {
        let filled: FxHashSet<&str> =
            contents.columns().map(|column| &*channels[column.channel].title).collect();
        for channel in channels.iter().filter(|channel| !filled.contains(&*channel.title)) {
            self.column(&channel.title, "empty", Fate::Empty);
        }
    }

    fn titles(&self, is_wanted: impl Fn(Fate) -> bool) -> Option<String> {
        let mut seen = FxHashSet::default();
        let own = self.columns.iter().filter(|(entry, fate)| is_wanted(*fate) && seen.insert(&entry.column));
        Some(some_of(own.map(|(entry, _)| format!("`{}`", entry.column)))).filter(|list| !list.is_empty())
    }

    pub fn unused(&self) -> Option<String> {
        self.titles(|fate| fate != Fate::Used)
    }

    pub fn report(&self, audit: &mut Audit) {
        let titles = |wanted: Fate| self.titles(|fate| fate == wanted);
        if let Some(list) = titles(Fate::Ignored) {
            audit.note(format!("columns not used: {list}"));
        }
        if let Some(list) = titles(Fate::NotNeeded) {
            audit.note(format!("not needed, since other columns give the powers and voltages: {list}"));
        }
        if let Some(list) = titles(Fate::Unread) {
            let message = format!("these look like readings, and are not used: {list}");
            let help = "give each a meaning such as `export kWh`, or `ignore`";
            audit.find(Cause::Unread, Vec::new(), message, help).remedied_by(Remedy::Columns);
        }
        audit.columns = self.columns.iter().map(|(entry, _)| entry.clone()).collect();
    }
}
