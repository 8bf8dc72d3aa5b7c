//! Files of readings to [`Readings`], whole or window by window.

use std::io::Read;
use std::path::{Path, PathBuf};

use jiff::tz::TimeZone;
use rustc_hash::FxHashMap;

use super::grid::Grid;
use super::header::{self, Measure, Phase};
use super::layout::{self, Layout};
use super::sheet::Sheet;
use super::time::Calendar;
use super::{Audit, DateOrder, Decimal, MeterMap, Readings, Tally, convert, timeline};
use crate::error::{Error, Result, some_of};

/// How to read what the files leave open.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ReadOptions {
    /// Where each meter is, and its unit, sign, multipliers and accuracy.
    pub map: MeterMap,
    /// For dates such as `03/02/2026`.
    pub date_order: DateOrder,
    /// The IANA zone of times that have no offset, such as `Europe/London`.
    pub timezone: Option<String>,
    /// For numbers such as `1,234`.
    pub decimal: Decimal,
    /// For power columns whose title has no known unit: `W`, `kW`, `MW`, `Wh`, `kWh`, or the kW in one unit.
    pub power_unit: Option<String>,
    /// For voltage columns whose title has no known unit: `V`, `kV`, or the volts in one unit.
    pub voltage_unit: Option<String>,
}

impl ReadOptions {
    pub(super) fn calendar(&self) -> Result<Calendar> {
        let zone = |name: &String| {
            TimeZone::get(name)
                .map_err(|_| Error::input(format!("`{name}` is not a time zone such as Europe/London")))
        };
        Ok(Calendar { order: self.date_order, zone: self.timezone.as_ref().map(zone).transpose()? })
    }
}

struct Reader<'a> {
    options: &'a ReadOptions,
    calendar: Calendar,
    files: Vec<String>,
    grid: Grid,
    /// A full window, kept until enough follows it: a few steps alone show neither a fault nor their interval.
    full: Option<Grid>,
    audit: Audit,
    /// Values after which a window is handed on, and the last time that has been.
    window: usize,
    handed_on: f64,
    take: &'a mut dyn FnMut(Readings) -> Result<()>,
}

impl<'a> Reader<'a> {
    fn new(
        options: &'a ReadOptions,
        window: usize,
        take: &'a mut dyn FnMut(Readings) -> Result<()>,
    ) -> Result<Self> {
        let (files, grid, audit) = Default::default();
        Ok(Self {
            options,
            calendar: options.calendar()?,
            files,
            grid,
            full: None,
            audit,
            window,
            handed_on: f64::NEG_INFINITY,
            take,
        })
    }

    fn read(&mut self, mut sheet: Sheet<'_>) -> Result<()> {
        self.files.push(sheet.name.clone());
        let layout = Layout::new(&mut sheet, self.options, &mut self.audit)?;
        let detected = sheet.decimal(layout.columns.iter().map(|column| column.index));
        let decimal = if self.options.decimal == Decimal::Detect { detected } else { self.options.decimal };
        let (mut joined, mut described, mut footer) = (Vec::new(), FxHashMap::default(), None);
        while sheet.advance()? {
            let time = match layout.time[..] {
                [date, clock] => {
                    joined.clear();
                    [sheet.cell(date), b" ", sheet.cell(clock)]
                        .iter()
                        .for_each(|part| joined.extend_from_slice(part));
                    &joined
                }
                _ => sheet.cell(layout.time[0]),
            };
            let stamp = match self.grid.known_stamp(time) {
                Some(stamp) => stamp,
                None if !time.iter().any(u8::is_ascii_digit) || is_remark(&sheet, time) => {
                    let has_values = layout
                        .columns
                        .iter()
                        .any(|column| sheet.number(column.index, decimal).is_ok_and(|x| !x.is_nan()));
                    footer = footer.or_else(|| {
                        has_values.then(|| sheet.error("this row has readings but no time".into()))
                    });
                    self.audit.count(Tally::SkippedRows, 1);
                    continue;
                }
                None => {
                    self.hand_on_if_due()?;
                    self.grid
                        .add_stamp(time, self.files.len() - 1, sheet.line())
                        .map_err(|cause| sheet.error(cause))?
                }
            };
            // Totals may end a file; in the middle of one they are readings that have lost their time.
            if let Some(error) = footer {
                return Err(error.into());
            }
            self.read_row(&sheet, &layout, stamp, decimal, &mut described)?;
        }
        Ok(())
    }

    #[inline]
    fn read_row(
        &mut self,
        sheet: &Sheet<'_>,
        layout: &Layout,
        stamp: usize,
        decimal: Decimal,
        described: &mut FxHashMap<String, Option<Measure>>,
    ) -> Result<()> {
        let named = layout
            .meter
            .map(|column| self.grid.meter(sheet.cell(column)))
            .transpose()
            .map_err(|cause| sheet.error(cause))?;
        let phase = match sheet.text(layout.phase).to_lowercase().as_str() {
            "" | "total" | "all" | "abc" => None,
            word => Some(
                Phase::parse(word)
                    .ok_or_else(|| sheet.error(format!("`{word}` is not a phase such as 1, B, L3 or AB")))?,
            ),
        };
        for column in &layout.columns {
            let Some(mut measure) = column
                .measure
                .map_or_else(|| self.describe(sheet, layout, described), |known| Ok(Some(known)))?
            else {
                self.audit.count(Tally::SkippedRows, 1);
                continue;
            };
            measure.phase = phase.unwrap_or(measure.phase);
            let meter = named
                .map_or_else(|| self.grid.meter(column.meter.as_deref().unwrap_or_default().as_bytes()), Ok);
            let value = sheet.number(column.index, decimal)?;
            meter
                .and_then(|meter| self.grid.put(meter, &measure, stamp, value))
                .map_err(|cause| sheet.error(cause))?;
        }
        Ok(())
    }

    /// What the row's own cells say its value is.
    fn describe(
        &mut self,
        sheet: &Sheet<'_>,
        layout: &Layout,
        known: &mut FxHashMap<String, Option<Measure>>,
    ) -> Result<Option<Measure>> {
        let title =
            layout.described_by.iter().map(|&column| sheet.text(Some(column))).collect::<Vec<_>>().join(" (");
        if let Some(&measure) = known.get(&title) {
            return Ok(measure);
        }
        let measure = header::measure(&title);
        match measure {
            Some(measure) => layout::check_unit(measure, &title, sheet, self.options)?,
            None => self.audit.note(format!("rows not used: {}", title.replace(" (", " in "))),
        }
        known.extend((known.len() < 1000).then_some((title, measure)));
        Ok(measure)
    }

    /// Ends a full window, if its rows came in time order and no repeated hour is under way.
    fn hand_on_if_due(&mut self) -> Result<()> {
        let held = self.grid.series * self.grid.stamps.len();
        let followed =
            |full: &mut Grid| held > self.window / 4 || self.grid.stamps.len() > full.stamps.len() / 4;
        if let Some(full) = self.full.take_if(followed) {
            self.hand_on(full)?;
        }
        if held < self.window || self.grid.revisits * 10 > self.grid.rows {
            return Ok(());
        }
        let Ok((seconds, epoch)) = timeline::stamp_seconds(&self.grid, &self.files, &mut self.calendar)
        else {
            self.window = held + held / 2;
            return Ok(());
        };
        let firsts =
            || seconds.iter().zip(&self.grid.stamps).filter(|(_, stamp)| !stamp.second).map(|(&at, _)| at);
        match firsts().next_back().filter(|_| firsts().is_sorted()) {
            Some(last) if self.calendar.may_repeat(last, epoch) => {}
            Some(_) => self.full = Some(std::mem::take(&mut self.grid)),
            None => self.window = usize::MAX,
        }
        Ok(())
    }

    fn finish(mut self) -> Result<()> {
        let mut last = std::mem::take(&mut self.grid);
        if let Some(mut full) = self.full.take() {
            full.append(last).map_err(|cause| Error::input(format!("{}: {cause}", self.files[0])))?;
            last = full;
        }
        self.hand_on(last)
    }

    fn hand_on(&mut self, mut grid: Grid) -> Result<()> {
        let mut audit = std::mem::take(&mut self.audit);
        if grid.series == 0 && self.handed_on == f64::NEG_INFINITY {
            return Err(Error::input(format!("there are no readings in {}", some_of(&self.files))));
        }
        let timeline = timeline::arrange(&mut grid, &self.files, &mut self.calendar, &mut audit)?;
        if let Some((first, _)) =
            timeline.texts.iter().zip(&timeline.seconds).find(|(_, at)| **at <= self.handed_on)
        {
            let file = &self.files[0];
            return Err(Error::input(format!(
                "{file} starts in time order and then goes back to {first}; sort a file this long by time"
            )));
        }
        self.handed_on = timeline.seconds.last().copied().unwrap_or(self.handed_on);
        let meters = convert::meters(grid.channels, &timeline, self.options, &mut audit)?;
        (self.take)(Readings { timeline, meters, audit })
    }
}

/// A line such as `# exported 2026-03-02` or `2016 rows`, alone in its row.
fn is_remark(sheet: &Sheet<'_>, time: &[u8]) -> bool {
    let worded = time.split(|byte| !byte.is_ascii_alphabetic()).any(|word| word.len() > 3);
    time.starts_with(b"#")
        || (worded && (0..sheet.row.len()).filter(|&k| !sheet.cell(k).is_empty()).count() == 1)
}

/// The paths themselves, or for a folder the delimited files in it.
fn expand(paths: &[impl AsRef<Path>]) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for path in paths.iter().map(AsRef::as_ref) {
        if !path.is_dir() {
            files.push(path.to_owned());
            continue;
        }
        let entries = path.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
        let mut inside: Vec<PathBuf> = entries.map_err(|error| Error::io(path, error))?;
        let name = |file: &PathBuf| file.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        inside.retain(|file| {
            [".csv", ".tsv", ".gz"].iter().any(|end| name(file).ends_with(end))
                && !name(file).starts_with('.')
                && file.is_file()
        });
        if inside.is_empty() {
            return Err(Error::input(format!("{} holds no .csv, .tsv or .gz file", path.display())));
        }
        inside.sort();
        files.append(&mut inside);
    }
    Ok(files)
}

impl Readings {
    /// Reads a file, a folder of files, or standard input for `-`.
    ///
    /// # Errors
    /// [`Error::Io`] if it cannot be read, and [`Error::Input`] for what is wrong or ambiguous in it.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_with(&[path], &ReadOptions::default())
    }

    /// Reads several files or folders as one set.
    ///
    /// # Errors
    /// As [`Readings::open`].
    pub fn open_with(paths: &[impl AsRef<Path>], options: &ReadOptions) -> Result<Self> {
        let mut whole = Self::default();
        Self::windows(paths, options, usize::MAX, |readings| {
            whole = readings;
            Ok(())
        })?;
        Ok(whole)
    }

    /// Reads the content of one file. `name` is for messages, and stands for the meter or the quantity where
    /// the header does not.
    ///
    /// # Errors
    /// As [`Readings::open`].
    pub fn from_reader(name: &str, content: impl Read, options: &ReadOptions) -> Result<Self> {
        let mut whole = Self::default();
        let mut keep = |readings| {
            whole = readings;
            Ok(())
        };
        let mut reader = Reader::new(options, usize::MAX, &mut keep)?;
        reader.read(Sheet::new(name, content, layout::WANTED, layout::is_header)?)?;
        reader.finish()?;
        Ok(whole)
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
        mut take: impl FnMut(Self) -> Result<()>,
    ) -> Result<()> {
        let files = expand(paths)?;
        let mut reader =
            Reader::new(options, if files.len() == 1 { values.max(1) } else { usize::MAX }, &mut take)?;
        files
            .iter()
            .try_for_each(|file| reader.read(Sheet::open(file, layout::WANTED, layout::is_header)?))?;
        reader.finish()
    }
}
