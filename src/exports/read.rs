//! The path from files to [`Readings`], whole or window by window.
//!
//! A format fills the [`Table`], through [`Intake`]. [`Intake::hand_on`] then takes it through the stages.

use std::io::Read;
use std::path::Path;

use rustc_hash::FxHashSet;

use super::cells::marks::Marks;
use super::cells::quality::Doubts;
use super::cells::sheet::Sheet;
use super::cells::{sentinels, wrapped};
use super::columns::usage::Usage;
use super::fault::Fault;
use super::formats::{self, Stream};
use super::series::{convert, energy};
use super::table::{Contents, Table};
use super::times::align;
use super::times::calendar::Calendar;
use super::times::time::Stamp;
use super::times::windows::{WindowSize, Windows};
use super::titles::meaning;
use super::titles::meaning::GivenUnits;
use super::{Audit, Cause, Decimal, ReadOptions, Readings, bulk};
use crate::base::error::{Result, some_of};
use crate::base::frame::Frame;

/// What the formats write to.
pub(super) struct Intake<'a> {
    pub options: &'a ReadOptions,
    pub table: Table,
    pub audit: Audit,
    pub usage: Usage,
    pub has_several_files: bool,
    pub marks: Marks,
    pub doubts: Doubts,
    pub nem12_days: formats::Days,
    /// The columns of the options' meanings that the files have.
    stated_found: FxHashSet<&'a str>,
    calendar: Calendar,
    windows: Windows,
    registers: energy::Memory,
    /// The last time that has been handed on.
    handed_on: Option<f64>,
    take: &'a mut dyn FnMut(Readings) -> Result<()>,
}

impl<'a> Intake<'a> {
    fn new(
        options: &'a ReadOptions,
        window: WindowSize,
        take: &'a mut dyn FnMut(Readings) -> Result<()>,
    ) -> Result<Self> {
        Ok(Self {
            options,
            table: Table::default(),
            audit: Audit::default(),
            usage: Usage::default(),
            has_several_files: false,
            marks: Marks::default(),
            doubts: Doubts::default(),
            nem12_days: formats::Days::default(),
            stated_found: FxHashSet::default(),
            calendar: options.calendar()?,
            windows: Windows::new(window),
            registers: energy::Memory::default(),
            handed_on: None,
            take,
        })
    }

    /// Takes a part of the table through every stage, and gives the readings to the caller.
    fn hand_on(&mut self, mut contents: Contents) -> Result<()> {
        let mut audit = std::mem::take(&mut self.audit);
        let options = self.options;

        // Numbers that may not be what they seem.
        self.marks.check()?;
        self.doubts.check(&contents, &self.table.channels)?;
        wrapped::check(&contents, &self.table.channels)?;

        // Missing data, and time.
        sentinels::blank(&mut contents, &self.table.channels, &mut audit);
        bulk::warn_of_flagged(&contents, &mut audit);
        let (mut steps, mut meters) = align::align(contents, &self.table, &mut self.calendar, &mut audit)?;
        self.check_order(&steps.timeline)?;

        // Meaning.
        convert::restore_zeros(&mut meters, options, &mut audit)?;
        convert::apply_map(&mut meters, options, &mut audit);
        let mut units = GivenUnits::new(options)?;
        meters.iter_mut().try_for_each(|meter| meaning::settle(meter, &mut units))?;
        units.report(&mut audit);

        // Power.
        energy::to_power(&mut meters, &mut steps, &mut self.registers, &mut audit)?;
        convert::apply_units(&mut meters, options)?;
        meters
            .iter_mut()
            .flat_map(|meter| &mut meter.tracks)
            .for_each(|track| steps.common.spread(track, &steps.elapsed));
        let mut meters = convert::meters(meters, options, &mut self.usage, &mut audit)?;
        steps.common.average(&mut steps.timeline, &mut meters, &mut audit);

        self.usage.report(&mut audit);
        (self.take)(Readings { timeline: steps.timeline, meters, audit, ..Readings::default() })
    }

    fn check_order(&mut self, timeline: &super::Timeline) -> Result<(), Fault> {
        if self.handed_on.zip(timeline.seconds.first()).is_some_and(|(last, &first)| first <= last) {
            return Err(Fault::GoesBack {
                file: self.table.files[0].clone(),
                time: timeline.texts[0].clone(),
            });
        }
        self.handed_on = timeline.seconds.last().copied().or(self.handed_on);
        Ok(())
    }

    fn finish(mut self, names: impl IntoIterator<Item = impl std::fmt::Display>) -> Result<()> {
        std::mem::take(&mut self.nem12_days).store(&mut self)?;
        let mut contents = std::mem::take(self.table.settled());
        contents.meters.retain(|meter| meter.is_named);
        if self.handed_on.is_none() && contents.columns().next().is_none() {
            let unused =
                self.usage.unused().map(|titles| format!("; not used: {titles}")).unwrap_or_default();
            return Err(Fault::NoReadings(some_of(names) + &unused).into());
        }

        if self.handed_on.is_none() {
            self.usage.empty_columns(&contents, &self.table.channels);
        }

        let absent = some_of(self.options.columns.names().filter(|name| !self.stated_found.contains(name)));
        if !absent.is_empty() {
            let message = format!("meanings are given for columns that the files do not have: {absent}");
            self.audit.warn_once(
                Cause::Unread,
                message,
                "name a column by its title as written, or like `#3`",
                None,
            );
        }
        self.hand_on(contents)
    }

    /// Hands on a window if one is full. It comes before each new stamp.
    pub fn end_full_window(&mut self) -> Result<()> {
        let Some(cut) = self.windows.cut(&mut self.table, &mut self.calendar) else { return Ok(()) };
        let window = self.table.take_before(cut);
        self.hand_on(window)
    }

    /// Adds a stamp from the sheet's present row. A window may end before it.
    pub fn add_stamp(&mut self, key: &[u8], stamp: Stamp, sheet: &Sheet<'_>) -> Result<usize> {
        self.end_full_window()?;
        self.table.add_stamp(key, stamp, sheet.row.line).map_err(|fault| sheet.error(fault))
    }

    /// Says that the readings do not come in time order, so that no window can end.
    pub fn hold_whole(&mut self) {
        self.windows.stop();
    }

    /// Says that there is more than one file or sheet.
    pub fn expect_several(&mut self) {
        self.has_several_files = true;
        self.hold_whole();
    }

    /// The decimal mark that the user states, or else the one that these columns or the other tables show.
    pub fn decimal_of(&mut self, sheet: &Sheet<'_>, columns: &[usize]) -> Decimal {
        match self.options.decimal {
            Decimal::Detect => self.marks.of_table(sheet, columns, &mut self.audit),
            stated => stated,
        }
    }

    /// The meaning that the user states for a column or a channel.
    pub fn meaning_of(&mut self, column: &str) -> Option<&'a str> {
        let (name, meaning) = self.options.columns.get(column)?;
        self.stated_found.insert(name);
        Some(meaning)
    }
}

/// The readings that `read` hands on as one window.
fn whole(read: impl FnOnce(&mut dyn FnMut(Readings) -> Result<()>) -> Result<()>) -> Result<Readings> {
    let mut whole = Readings::default();
    read(&mut |readings| {
        whole = readings;
        Ok(())
    })?;
    Ok(whole)
}

impl Readings {
    /// Reads a file, a folder or zip archive of files, or standard input for `-`. The format is taken from the
    /// content: delimited text, JSON, Parquet, a workbook, Green Button, NEM12, CMEP, or an OpenDSS monitor.
    ///
    /// # Errors
    /// [`Error::Io`](crate::Error::Io) if it cannot be read, and [`Error::Input`](crate::Error::Input) for what is
    /// wrong or ambiguous in it.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_with(&[path], &ReadOptions::default())
    }

    /// Reads several files or folders as one set.
    ///
    /// # Errors
    /// As [`Readings::open`].
    pub fn open_with(paths: &[impl AsRef<Path>], options: &ReadOptions) -> Result<Self> {
        whole(|take| Self::windows(paths, options, usize::MAX, take))
    }

    /// Reads the content of one file. `name` is for messages, and stands for the meter or the quantity where
    /// the header does not.
    ///
    /// # Errors
    /// As [`Readings::open`].
    pub fn from_reader(name: &str, content: impl Read, options: &ReadOptions) -> Result<Self> {
        whole(|take| {
            let mut intake = Intake::new(options, WindowSize::WHOLE, take)?;
            formats::read_named(Stream::new(name, content)?, &mut intake)?;
            intake.finish([name])
        })
    }

    /// Reads a table in memory, whose titles are understood as those of a file. `name` is as for
    /// [`Readings::from_reader`], and a message counts the rows from 1.
    ///
    /// # Errors
    /// [`Error::Input`](crate::Error::Input) for what is wrong or ambiguous in it.
    pub fn from_frame(name: &str, frame: &Frame, options: &ReadOptions) -> Result<Self> {
        whole(|take| {
            let mut intake = Intake::new(options, WindowSize::WHOLE, take)?;
            formats::read_frame(name, frame, &mut intake)?;
            intake.finish([name])
        })
    }

    /// Hands the readings to `take` in windows of about `values` numbers, so that memory stays bounded.
    /// Only a single file in time order is split; anything else comes as one window. A last part of under a
    /// quarter of that size joins the window before it.
    ///
    /// # Errors
    /// As [`Readings::open`], and whatever `take` returns.
    pub fn windows(
        paths: &[impl AsRef<Path>],
        options: &ReadOptions,
        values: usize,
        take: impl FnMut(Self) -> Result<()>,
    ) -> Result<()> {
        Self::in_windows(paths, options, WindowSize { values, ..WindowSize::WHOLE }, take)
    }

    pub(crate) fn in_windows(
        paths: &[impl AsRef<Path>],
        options: &ReadOptions,
        size: WindowSize,
        mut take: impl FnMut(Self) -> Result<()>,
    ) -> Result<()> {
        let paths: Vec<&Path> = paths.iter().map(AsRef::as_ref).collect();
        let mut intake = Intake::new(options, size, &mut take)?;
        formats::read_paths(&paths, &mut intake)?;

        // A late table may show the decimal mark of an early one. A pipe cannot be read again, and is refused.
        let can_repeat =
            intake.handed_on.is_none() && paths.iter().all(|path| path.is_file() || path.is_dir());
        if let Some(marks) = intake.marks.for_second_reading().filter(|_| can_repeat) {
            intake = Intake { marks, ..Intake::new(options, size, intake.take)? };
            formats::read_paths(&paths, &mut intake)?;
        }
        let name =
            |path: &Path| if path == "-" { "standard input".into() } else { path.display().to_string() };
        intake.finish(paths.into_iter().map(name))
    }
}
