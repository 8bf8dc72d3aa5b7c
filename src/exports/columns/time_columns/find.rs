//! Which columns give the time of a row, from their titles and their first cells.

use super::{Clock, TimeColumns, number_in, range_length, start_of};
use crate::exports::cells::sheet::Row;
use crate::exports::columns::day_lines::BorrowedDate;
use crate::exports::times::calendar::is_instant;
use crate::exports::times::time::{self, Anchor, Counting, HOUR, NO_DATE, Written};
use crate::exports::titles::title::{self, take_interval};
use crate::exports::titles::words::Words;

/// How a column's cells are told apart.
struct Settings {
    /// A longer title is a sentence that happens to have a word of time.
    most_words: usize,
    /// The different cells that are tried. All but a few of a column's are of one kind.
    sampled_cells: usize,
    /// `10:00-10:15` is a range only if it is at most this many seconds long. An offset from UTC would give
    /// longer ones at most times of day.
    longest_range: f64,
}

const SETTINGS: Settings = Settings { most_words: 6, sampled_cells: 24, longest_range: 2.0 * HOUR };

/// In the order of trust.
const STAMPS: [&str; 4] = [
    "timestamp datetime isodatetime zeitstempel horodate horodatage",
    "date datum day fecha",
    "time zeit uhrzeit heure hora tijd starttime endtime",
    "ts t step interval period epoch utc dt",
];
const STARTS: &str = "start starting starttime from begin beginning von beginn van";
const ENDS: &str = "end ending endtime to stop until bis ende tot he";
const HOURS: &str = "hour hr he stunde";
const PERIODS: &str = "period interval sp slot block hh halfhour quarter";
/// Times of the bookkeeping, which are no reading's.
const OTHER_TIMES: &str = "created updated modified inserted loaded load received export exported extract \
     processed billing bill install installed report";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Content {
    DateAndClock,
    /// Dates alone, or dates that are all at midnight.
    Date,
    Clock,
    Number,
    Other,
}

struct Candidate {
    column: usize,
    words: Words,
    content: Content,
    is_range: bool,
    /// Its different cells in the sample.
    cells: Vec<String>,
}

/// Whether a title may be that of a time.
pub(crate) fn names_time(title: &str) -> bool {
    let words = Words::of(title);
    let has_word = STAMPS.iter().any(|list| words.has(list)) || words.has(HOURS) || words.has("year doy");
    let is_end = words.0.len() <= 2 && (words.has(STARTS) || words.has(ENDS));
    (has_word || is_end)
        && words.0.len() <= SETTINGS.most_words + 3 * usize::from(words.has("yyyy"))
        && !words.has("zone")
        && title::measure(title).is_none_or(|measure| measure.is_vague)
}

/// If a title is that of an interval's length: the seconds in its unit, where it has one.
pub(crate) fn names_length(title: &str) -> Option<Option<f64>> {
    const UNITS: [(&str, f64); 3] =
        [("min mins minutes", 60.0), ("s sec secs seconds", 1.0), ("h hrs hours", HOUR)];

    let mut words = Words::of(title);
    let unit = UNITS.into_iter().find(|(names, _)| words.take(names)).map(|(_, seconds)| seconds);
    let names_length = words.take("duration length resolution dauer");
    let names_interval = words.take("interval period");
    words.take("in of reading read");

    let is_length =
        names_length || (unit.is_some() && names_interval) || title.eq_ignore_ascii_case("minutes");
    (is_length && words.0.is_empty()).then_some(unit)
}

fn content_of(cell: &str) -> Content {
    match time::parse(cell) {
        Some(Written::Number { value, .. }) if is_instant(value) => Content::DateAndClock,
        Some(Written::Number { .. }) => Content::Number,
        Some(Written::Calendar { date: NO_DATE, .. }) => Content::Clock,
        Some(Written::Calendar { seconds: 0.0, .. }) => Content::Date,
        Some(_) => Content::DateAndClock,
        None if number_in(cell).is_some() => Content::Number,
        None => Content::Other,
    }
}

impl Candidate {
    fn new(column: usize, title: &str, sample: &[&Row]) -> Self {
        let mut cells: Vec<String> = Vec::new();
        let mut previous: &[u8] = &[];
        for row in sample {
            if cells.len() < SETTINGS.sampled_cells && row.cell(column) != previous {
                previous = row.cell(column);
                cells.extend(Some(row.text(column)).filter(|cell| !cell.is_empty() && !cells.contains(cell)));
            }
        }

        // With one ending throughout, `04:00-05:00` is a time and its offset.
        let ends: Vec<&str> = cells.iter().filter_map(|cell| Some(time::split_range(cell)?.1)).collect();
        let is_offset = ends.iter().all(|end| *end == ends[0])
            && cells.iter().all(|cell| content_of(cell) == Content::DateAndClock);
        let is_short =
            |cell: &&String| range_length(cell).is_some_and(|length| length <= SETTINGS.longest_range);
        let is_range = !is_offset && 2 * cells.iter().filter(is_short).count() > cells.len();

        let contents: Vec<Content> = cells.iter().map(|cell| content_of(start_of(cell, is_range))).collect();
        let kinds = [Content::DateAndClock, Content::Date, Content::Clock, Content::Number];
        let count = |kind| contents.iter().filter(|&&own| own == kind).count();
        let has_dates_between =
            count(Content::DateAndClock) == 0 && count(Content::Clock) > count(Content::Date);
        let first = kinds.into_iter().find(|kind| contents.contains(kind)).unwrap_or(Content::Other);
        let content = if has_dates_between { Content::Clock } else { first };

        // The first rows of many meters may all be at midnight.
        let words = Words::of(title);
        let names_clock = words.has(STAMPS[0]) || words.has(STAMPS[2]) || !words.has(STAMPS[1]);
        let is_stamp = content == Content::Date && names_clock && cells.iter().any(|cell| cell.contains(':'));
        Self {
            column,
            words,
            content: if is_stamp { Content::DateAndClock } else { content },
            is_range,
            cells,
        }
    }

    fn anchor(&self) -> Anchor {
        match (self.words.has(STARTS), self.words.has(ENDS)) {
            _ if self.is_range => Anchor::Start,
            (true, false) => Anchor::Start,
            (false, true) => Anchor::End,
            _ => Anchor::Unsaid,
        }
    }

    /// Lower is better.
    fn rank(&self) -> impl Ord + use<> {
        let trust = STAMPS.iter().position(|list| self.words.has(list)).unwrap_or(STAMPS.len());
        (self.words.has(OTHER_TIMES), self.cells.len() < 2, self.anchor() as u8, trust)
    }

    fn numbers(&self) -> impl Iterator<Item = f64> {
        self.cells.iter().filter_map(|cell| cell.replace(',', ".").parse().ok())
    }

    /// How it gives the time of day, if it does.
    fn clock(&self, minute: Option<usize>) -> Option<Clock> {
        if self.content != Content::Number {
            return (self.content == Content::Clock).then_some(Clock::Written);
        }
        let mut words = self.words.clone();
        let length = take_interval(&mut words);
        if length.is_none() && ![HOURS, PERIODS, STAMPS[2], STARTS, ENDS].iter().any(|list| words.has(list)) {
            return None;
        }
        let is_padded =
            self.cells.iter().all(|cell| [4, 6].contains(&cell.len()) && time::parse_clock(cell).is_some());
        let is_digits =
            self.numbers().any(|x| x >= 100.0) && self.numbers().all(|x| x % 100.0 < 60.0 && x % 5.0 == 0.0);

        Some(if length.is_some() || words.has(PERIODS) {
            Clock::Numbered(Counting::Periods(length))
        } else if self.numbers().any(|x| x.fract() != 0.0) && self.numbers().all(|x| x <= 1.0) {
            Clock::ShareOfDay
        } else if is_padded || is_digits {
            // The first rows may be after ten o'clock, and not show that later ones have lost their zeros.
            Clock::Digits { width: if self.cells.iter().any(|cell| cell.len() > 4) { 6 } else { 4 } }
        } else if words.has(HOURS) && minute.is_some() {
            Clock::Hour { minute }
        } else if words.has(HOURS) {
            Clock::Numbered(Counting::Hours)
        } else if words.has(STAMPS[2]) {
            Clock::Numbered(Counting::Periods(None))
        } else {
            return None;
        })
    }
}

/// A column that numbers the intervals of each hour, beside one that numbers the hours.
fn within_hour(candidates: &[Candidate]) -> Option<(usize, Clock)> {
    let numbering =
        |list| candidates.iter().find(|own| own.content == Content::Number && own.words.has(list));
    let hour = numbering(HOURS).filter(|hour| hour.cells.len() > 1)?;
    let interval = numbering(PERIODS).filter(|interval| {
        interval.column != hour.column && interval.numbers().any(|number| number == 1.0)
    })?;

    let count = interval.numbers().reduce(f64::max).filter(|count| [2.0, 4.0, 6.0, 12.0].contains(count))?;
    let first_hour = u32::from(hour.numbers().all(|number| number > 0.0));
    Some((interval.column, Clock::WithinHour { hour: hour.column, first_hour, length: HOUR / count }))
}

fn best(candidates: &[Candidate], fits: impl Fn(&Candidate) -> bool) -> Option<&Candidate> {
    candidates.iter().filter(|candidate| fits(candidate)).min_by_key(|candidate| candidate.rank())
}

/// The first column whose title has only words of the list.
fn titled(titles: &[String], list: &str) -> Option<usize> {
    titles.iter().position(|title| title.len() < 30 && Words::of(title).are_all(list))
}

impl TimeColumns {
    /// `has_clock_titles` says that the titles of other columns give the time of day.
    pub fn find(titles: &[String], sample: &[&Row], has_clock_titles: bool) -> Option<Self> {
        let candidates = Self::candidates(titles, sample);
        let mut found = Self::default();
        let minute = titled(titles, "minute min");
        let clock = best(&candidates, |own| own.content == Content::Clock)
            .or_else(|| best(&candidates, |own| own.clock(minute).is_some() && !own.words.has("date")))
            .filter(|_| !has_clock_titles);
        let is_date = |own: &Candidate| {
            let is_serial =
                own.content == Content::Number && own.numbers().all(|x| x > 2000.0 && x.fract() == 0.0);
            own.content == Content::Date || (is_serial && own.words.has(STAMPS[1]))
        };

        let whole = best(&candidates, |own| own.content == Content::DateAndClock);
        let date = best(&candidates, is_date);
        let is_bookkeeping = whole.is_some_and(|whole| whole.words.has(OTHER_TIMES) || has_clock_titles);
        let whole = whole.filter(|_| !(is_bookkeeping && date.is_some()));
        let split_date = Self::split_date(titles);

        let main = match (whole, clock) {
            (None, Some(clock)) if date.is_some() || split_date.is_some() => {
                found.date = date.map(|date| vec![date.column]).or(split_date)?;
                found.clock = within_hour(&candidates).or(Some((clock.column, clock.clock(minute)?)));
                clock
            }
            _ => {
                let only = whole.or(date).or_else(|| best(&candidates, |own| own.content != Content::Other));
                let only = only.or_else(|| best(&candidates, |_| true))?;
                found.date = split_date.filter(|_| has_clock_titles).unwrap_or(vec![only.column]);
                only
            }
        };

        found.borrowed_date = match (found.clock, &found.date[..]) {
            (None, &[only]) if main.content == Content::Clock => {
                Some(BorrowedDate { date: only, clock: only })
            }
            (Some((clock, _)), &[date])
                if sample.iter().any(|row| row.cell(date).is_empty() && !row.cell(clock).is_empty()) =>
            {
                Some(BorrowedDate { date, clock })
            }
            _ => None,
        };
        found.is_range = main.is_range;
        found.anchor = main.anchor();
        let is_end = |own: &Candidate| {
            own.anchor() == Anchor::End && !matches!(own.content, Content::Other | Content::Number)
        };
        let ends = || candidates.iter().filter(|own| found.anchor == Anchor::Start && is_end(own));
        found.end = ends().find(|own| own.content != Content::Date).map(|own| own.column);
        found.length = Self::length_column(titles);
        found.zone = Self::zone_column(titles, sample);
        found.list_columns();
        Some(found)
    }

    /// The columns with a word of time in their title; failing those, the first that holds dates.
    fn candidates(titles: &[String], sample: &[&Row]) -> Vec<Candidate> {
        // InfluxDB's `_start` and `_stop` are the range of the query.
        let is_query = |title: &String| title == "_start" || title == "_stop";
        let length = Self::length_column(titles).map(|(column, _)| column);
        let is_named = |&k: &usize| {
            let is_period = titles[k].len() < 30
                && Words::of(&titles[k]).has(PERIODS)
                && title::measure(&titles[k]).is_none();
            (names_time(&titles[k]) || is_period) && !is_query(&titles[k]) && Some(k) != length
        };
        let candidate = |k: usize| Candidate::new(k, &titles[k], sample);

        let mut named: Vec<Candidate> = (0..titles.len()).filter(is_named).map(candidate).collect();
        let is_dated = |own: &Candidate| {
            matches!(own.content, Content::DateAndClock | Content::Date) && own.numbers().next().is_none()
        };
        if named.iter().all(|own| own.content == Content::Other) {
            // A data frame leaves its index untitled: first in a text file, and last in Parquet.
            let outermost = (0..titles.len()).filter(|&k| k < 4 || k + 4 >= titles.len());
            named.extend(outermost.map(candidate).find(is_dated));
        }
        named
    }

    fn split_date(titles: &[String]) -> Option<Vec<usize>> {
        let year = titled(titles, "year yr yyyy jahr")?;
        let day = titled(titles, "day dd tag");
        match titled(titles, "month mon mm monat") {
            Some(month) => Some(vec![year, month, day?]),
            None => Some(vec![
                year,
                day.or(titles.iter().position(|title| {
                    let words = Words::of(title);
                    words.has("doy julian") || (words.has("day") && words.has("year"))
                }))?,
            ]),
        }
    }

    fn length_column(titles: &[String]) -> Option<(usize, Option<f64>)> {
        titles.iter().enumerate().find_map(|(column, title)| Some((column, names_length(title)?)))
    }

    fn zone_column(titles: &[String], sample: &[&Row]) -> Option<usize> {
        let is_zone = |&column: &usize| {
            titles[column].len() < 30
                && Words::of(&titles[column]).has("zone timezone tz offset")
                && sample.first().is_some_and(|row| time::parse_offset(&row.text(column)).is_some())
        };
        (0..titles.len()).find(is_zone)
    }

    fn list_columns(&mut self) {
        let second_clock = match self.clock {
            Some((_, Clock::Hour { minute })) => minute,
            Some((_, Clock::WithinHour { hour, .. })) => Some(hour),
            _ => None,
        };
        let others = [
            self.clock.map(|(column, _)| column),
            second_clock,
            self.end,
            self.length.map(|(column, _)| column),
            self.zone,
        ];
        self.columns = self.date.iter().copied().chain(others.into_iter().flatten()).collect();
    }
}
