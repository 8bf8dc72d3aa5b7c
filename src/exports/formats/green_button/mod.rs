//! Green Button (NAESB ESPI): an Atom feed whose entries refer to each other by their addresses.
//!
//! A `UsagePoint` has a `MeterReading` for each channel. That names its `ReadingType`, and has `IntervalBlock`s
//! of values. Each value is stamped at the start of its interval, in UTC.

mod feed;

use memchr::memmem;
use rustc_hash::{FxHashMap, FxHashSet};

use self::feed::{Entry, Resource};
use super::typed::spell_time;
use super::{Outcome, Source, Stream};
use crate::base::error::{Error, Location, Result};
use crate::exports::columns::usage::Fate;
use crate::exports::fault::Fault;
use crate::exports::read::Intake;
use crate::exports::table::{LOST, Timing};
use crate::exports::times::time::{Anchor, HOUR, Stamp};
use crate::exports::titles::title::{self, Title};
use crate::exports::{ReadOptions, Tally};

pub(super) fn is_feed(stream: &Stream<'_>) -> bool {
    let has = |text: &str| memmem::find(&stream.head, text.as_bytes()).is_some();
    stream.start().starts_with(b"<") && has("naesb.org/espi")
}

/// The entries of one kind, by the addresses that lead to them.
struct Index<'a> {
    all: Vec<&'a Entry>,
    by_own: FxHashMap<&'a str, &'a Entry>,
    by_related: FxHashMap<&'a str, &'a Entry>,
}

impl<'a> Index<'a> {
    fn new(entries: &'a [Entry], resource: Resource) -> Self {
        let all: Vec<&Entry> = entries.iter().filter(|entry| entry.resource == resource).collect();
        let related = |&entry: &&'a Entry| entry.related.iter().map(move |address| (address.as_str(), entry));
        Self {
            by_own: all
                .iter()
                .filter(|entry| !entry.own.is_empty())
                .map(|&entry| (entry.own.as_str(), entry))
                .collect(),
            by_related: all.iter().flat_map(related).collect(),
            all,
        }
    }

    /// Where a file has only one of a kind, its links are often left out or wrong.
    fn only(&self) -> Option<&'a Entry> {
        self.all.first().copied().filter(|_| self.all.len() == 1)
    }

    /// The one that links to an entry or to its collection, or else under whose address it lies.
    fn owner_of(&self, entry: &Entry) -> Option<&'a Entry> {
        let linked =
            [&entry.up, &entry.own].into_iter().find_map(|address| self.by_related.get(address.as_str()));
        let above = || entry.own.rmatch_indices('/').find_map(|(at, _)| self.by_own.get(&entry.own[..at]));
        linked.or_else(above).copied().or_else(|| self.only())
    }

    /// The one that an entry links to.
    fn named_by(&self, entry: &Entry) -> Option<&'a Entry> {
        entry
            .related
            .iter()
            .find_map(|address| self.by_own.get(address.as_str()))
            .copied()
            .or_else(|| self.only())
    }
}

/// An entry of blocks, with what its links lead to.
struct Series<'a> {
    blocks: &'a Entry,
    point: &'a Entry,
    of_type: &'a Entry,
}

impl Series<'_> {
    /// Whether its values are totals of days or of bills.
    fn is_summary(&self) -> bool {
        let first = self.blocks.blocks.iter().flat_map(|block| &block.readings).next();
        let seconds = first.and_then(|reading| reading.period.duration).or(self.of_type.interval);
        seconds.is_some_and(|seconds| seconds as f64 > HOUR)
    }
}

/// The meter of each usage point, by the point's line and address. It is the title, the end of the address or the
/// file's name: the first that the map or the feeder has, or else the first that tells the points apart.
fn meter_names<'a>(
    points: &Index<'a>,
    stem: &'a str,
    options: &ReadOptions,
) -> FxHashMap<(usize, &'a str), &'a str> {
    let electric = || points.all.iter().filter(|point| !point.is_other_service);
    let titles: FxHashSet<&str> = electric().map(|point| point.title.as_str()).collect();
    let count = electric().count();

    let name = |point: &'a Entry| {
        let title = Some(point.title.as_str()).filter(|_| titles.len() == count);
        let names = [title, point.own.rsplit('/').next(), Some(stem).filter(|_| count == 1)];
        let mut names = names.into_iter().flatten().filter(|name| !name.is_empty());
        names.clone().find(|name| options.knows(name)).or(names.next()).unwrap_or_default()
    };
    electric().map(|&point| ((point.line, point.own.as_str()), name(point))).collect()
}

/// The channel of a series, unless it is not used.
fn channel(
    series: &Series<'_>,
    is_superseded: bool,
    intake: &mut Intake<'_>,
) -> Result<Option<usize>, Fault> {
    let reading_type = &series.of_type.reading_type;
    let title = reading_type.to_string();
    let stated = intake.meaning_of(&title);
    let fate = match stated.map_or_else(|| reading_type.meaning(), title::understand) {
        _ if series.point.is_other_service => Fate::Ignored,
        Title::Reading(_) if is_superseded => Fate::NotNeeded,
        Title::Reading(measure) => return intake.table.channel(&title, measure, 1.0).map(Some),
        Title::Other => Fate::Ignored,
        Title::Electrical | Title::Ambiguous(..) => Fate::Unread,
    };
    intake.usage.column(&title, "", fate);
    Ok(None)
}

fn stamp(start: i64, duration: Option<i64>, line: usize, intake: &mut Intake<'_>) -> Result<usize, Fault> {
    let key = [start.to_le_bytes(), duration.unwrap_or(0).to_le_bytes()].concat();
    if let Some(known) = intake.table.find_stamp(&key) {
        return Ok(known);
    }
    let text = spell_time(i128::from(start) * 1_000_000_000, true);
    let stamp = text.as_deref().and_then(Stamp::parse).ok_or_else(|| Fault::NoSuchDay(start.to_string()))?;
    let length = duration.filter(|&seconds| seconds > 0).map(|seconds| seconds as f64);
    intake.table.add_stamp(&key, Stamp { anchor: Anchor::Start, length, ..stamp }, line)
}

fn store(
    series: &Series<'_>,
    meter: usize,
    channel: usize,
    file: &str,
    intake: &mut Intake<'_>,
) -> Result<()> {
    for block in &series.blocks.blocks {
        // A reading with no period of its own follows the one before it.
        let mut next_start = block.period.start;
        for reading in &block.readings {
            let at_reading = |fault: Fault| fault.at(Location::line(file, reading.line, "<IntervalReading>"));
            let start =
                reading.period.start.or(next_start).ok_or_else(|| at_reading(Fault::RowWithoutTime))?;
            let duration = reading.period.duration.or(series.of_type.interval);
            next_start = duration.and_then(|duration| start.checked_add(duration));

            let is_measured = reading.is_measured.unwrap_or(!series.of_type.is_estimated);
            intake.audit.count(Tally::Flagged, usize::from(!is_measured));
            let value = if is_measured { reading.value.unwrap_or(f64::NAN) } else { LOST };
            let stamp = stamp(start, duration, reading.line, intake).map_err(at_reading)?;
            intake.table.put(meter, channel, stamp, value).map_err(at_reading)?;
        }
    }
    Ok(())
}

pub(super) fn read(stream: Stream<'_>, source: Source<'_>, intake: &mut Intake<'_>) -> Result<Outcome> {
    let file = stream.name;
    let entries = feed::entries(&file, stream.bytes)?;
    let [points, channels, types, blocks] =
        [Resource::UsagePoint, Resource::MeterReading, Resource::ReadingType, Resource::IntervalBlock]
            .map(|resource| Index::new(&entries, resource));
    if blocks.all.is_empty() {
        return Ok(Outcome::NoReadings(Fault::NoReadings(file).into()));
    }

    let at_entry = |entry: &Entry, fault: Fault| fault.at(Location::line(&file, entry.line, &entry.own));
    let follow_links = |&blocks| {
        let lacks = |what| at_entry(blocks, Fault::Unlinked(what));
        let channel = channels.owner_of(blocks).unwrap_or(blocks);
        let point = points.owner_of(channel).ok_or_else(|| lacks("UsagePoint"))?;
        let of_type = types.named_by(channel).ok_or_else(|| lacks("ReadingType"))?;
        Ok::<_, Error>(Series { blocks, point, of_type })
    };
    let all: Vec<Series<'_>> = blocks.all.iter().map(follow_links).collect::<Result<_>>()?;

    intake.hold_whole();
    intake.table.start_file(&file);
    intake.table.timing = Timing::of_format(Anchor::Start);
    let names = meter_names(&points, source.stem, intake.options);
    let has_intervals = all.iter().any(|series| !series.point.is_other_service && !series.is_summary());

    for series in &all {
        let at_series = |fault| at_entry(series.blocks, fault);
        let Some(channel) =
            channel(series, has_intervals && series.is_summary(), intake).map_err(at_series)?
        else {
            intake.audit.count(
                Tally::UnusedValues,
                series.blocks.blocks.iter().map(|block| block.readings.len()).sum(),
            );
            continue;
        };
        let name = names.get(&(series.point.line, &series.point.own)).copied().unwrap_or_default();
        let meter = intake.table.meter(name.as_bytes()).map_err(at_series)?;
        store(series, meter, channel, &file, intake)?;
    }
    Ok(Outcome::Read)
}
