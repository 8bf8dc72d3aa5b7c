//! The spellings of a time stamp.

use nom::branch::alt;
use nom::bytes::complete::{tag, take_while, take_while_m_n, take_while1};
use nom::character::complete::{alpha1, char, digit1, one_of, space0};
use nom::combinator::{all_consuming, map_opt, map_res, not, opt, recognize, value};
use nom::sequence::{preceded, terminated};
use nom::{IResult, Parser};

pub(crate) const HOUR: f64 = 3600.0;
pub(crate) const DAY: f64 = 86_400.0;

/// Which of day and month comes first in a date such as `03/02/2026`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum DateOrder {
    /// Taken from the dates themselves; an error if they fit both.
    #[default]
    Detect,
    /// Day, month, year.
    DayFirst,
    /// Month, day, year.
    MonthFirst,
    /// Year, month, day, for dates such as `26-03-02`.
    YearFirst,
}

const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
const WEEKDAYS: [&str; 7] = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];

/// What the seconds of a series count from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Epoch {
    /// Plain step numbers, of unknown duration.
    #[default]
    Steps,
    /// A wall clock in an unknown zone.
    Local,
    Utc,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Date {
    Sure {
        year: i32,
        month: i32,
        day: i32,
    },
    /// Days from the last of the year before.
    Ordinal {
        year: i32,
        day: i32,
    },
    /// Three numbers, the last of which is the year unless it has only two digits. With dots between them, the
    /// month is never the first.
    Unsure {
        numbers: [i32; 3],
        has_dots: bool,
    },
}

/// What a number beside a date counts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Counting {
    /// Hours since midnight.
    Hours,
    /// Periods of the day, of so many seconds if that is said.
    Periods(Option<f64>),
}

/// A time as far as its own text tells.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Written {
    /// A step, a spreadsheet's serial day, or Unix time.
    Number {
        value: f64,
        decimals: usize,
    },
    /// The seconds of a day, and those east of UTC.
    Calendar {
        date: Date,
        seconds: f64,
        offset: Option<i32>,
    },
    Numbered {
        date: Date,
        number: u32,
        counting: Counting,
    },
}

/// Where in its interval a reading is stamped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Anchor {
    #[default]
    Unsaid,
    Start,
    End,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Stamp {
    pub text: String,
    pub written: Written,
    pub anchor: Anchor,
    /// The seconds of its interval, where the file gives them.
    pub length: Option<f64>,
}

impl Stamp {
    pub fn new(text: String, written: Written) -> Self {
        Self { text, written, anchor: Anchor::Unsaid, length: None }
    }

    pub fn parse(text: &str) -> Option<Self> {
        Some(Self::new(text.into(), parse(text)?))
    }
}

/// The date of a time of day that has none.
pub(crate) const NO_DATE: Date = Date::Sure { year: 1970, month: 1, day: 1 };

/// The year that two digits stand for.
pub(crate) fn full_year(year: i32) -> i32 {
    match year {
        ..70 => 2000 + year,
        70..100 => 1900 + year,
        _ => year,
    }
}

fn digits<'a>(
    least: usize,
    most: usize,
) -> impl Parser<&'a str, Output = i32, Error = nom::error::Error<&'a str>> {
    map_res(take_while_m_n(least, most, |c: char| c.is_ascii_digit()), str::parse)
}

fn gap(input: &str) -> IResult<&str, &str> {
    take_while(|c| matches!(c, ' ' | ',' | '-' | '/' | '.')).parse(input)
}

fn named<'a>(
    names: &'static [&str],
) -> impl Parser<&'a str, Output = i32, Error = nom::error::Error<&'a str>> {
    map_opt(alpha1, |word: &str| Some(names.iter().position(|name| word.starts_with(name))? as i32 + 1))
}

/// `2026-03-02` | `2026-061` | `20260302` | `2026061`
fn year_first_date(input: &str) -> IResult<&str, Date> {
    let sure = |(year, month, day)| Date::Sure { year, month, day };
    let ordinal = |(year, day)| Date::Ordinal { year, day };
    let day_of_year = || terminated(digits(3, 3), not(digit1));
    let month = alt((digits(1, 2), named(&MONTHS)));
    let mark = take_while1(|c| matches!(c, ' ' | '-' | '/' | '.'));
    alt((
        (digits(4, 4), preceded(opt(one_of("-/.: ")), day_of_year())).map(ordinal),
        (digits(4, 4), preceded(one_of("-/."), month), preceded(mark, digits(1, 2))).map(sure),
        (digits(4, 4), digits(2, 2), digits(2, 2)).map(sure),
    ))
    .parse(input)
}

/// A year-first date | `2.3.2026` | `03/02/26` | `260302` | `2 Mar 2026` | `March 2, 2026`, after an optional weekday
fn date(input: &str) -> IResult<&str, Date> {
    let year = || preceded(gap, alt((digits(4, 4), digits(2, 2))));
    let day = || terminated(digits(1, 2), opt(alt((tag("st"), tag("nd"), tag("rd"), tag("th")))));
    let sure = |year, month, day| Date::Sure { year: full_year(year), month, day };
    let unsure = |numbers, mark| Date::Unsure { numbers, has_dots: mark == '.' };
    let forms = alt((
        year_first_date,
        (digits(1, 2), one_of("./-"), space0, digits(1, 2), year())
            .map(|(a, mark, _, b, c)| unsure([a, b, c], mark)),
        (digits(2, 2), digits(2, 2), digits(2, 2), not(digit1)).map(|(a, b, c, ())| unsure([a, b, c], '-')),
        (day(), gap, named(&MONTHS), year()).map(|(d, _, m, y)| sure(y, m, d)),
        (named(&MONTHS), gap, day(), year()).map(|(m, _, d, y)| sure(y, m, d)),
    ));
    preceded(opt((named(&WEEKDAYS), gap)), forms).parse(input)
}

/// `H:MM[:SS[.fff]] [am|pm]` | `HHMM[SS]` | `H`, as seconds of the day; `24:00` is the end of it
fn clock(input: &str) -> IResult<&str, f64> {
    let fraction = recognize((digit1, opt((one_of(".,"), digit1))));
    let second = map_res(fraction, |text: &str| text.replace(',', ".").parse::<f64>());
    let marked = (digits(1, 2), preceded(one_of(":.h"), digits(2, 2)), opt(preceded(one_of(":."), second)));
    let packed = (digits(2, 2), digits(2, 2), opt(digits(2, 2).map(f64::from)));
    let whole_hour = digits(1, 2).map(|hour| (hour, 0, None));
    let half = alt((value(0, alt((tag("am"), tag("a.m.")))), value(12, alt((tag("pm"), tag("p.m."))))));

    let seconds_of_day = |((hour, minute, second), half): ((i32, i32, Option<f64>), Option<i32>)| {
        let second = second.unwrap_or(0.0);
        let seconds = f64::from(half.map_or(hour, |half| hour % 12 + half) * 3600 + minute * 60) + second;
        (minute < 60 && second < 61.0 && seconds <= DAY && (half.is_none() || hour <= 12)).then_some(seconds)
    };
    map_opt((alt((marked, packed, whole_hour)), opt(preceded(space0, half))), seconds_of_day).parse(input)
}

/// `Z` | `UTC` | `[UTC]+HH[:MM] [abbreviation]` | a zone's usual abbreviation, as seconds east
fn offset(input: &str) -> IResult<&str, i32> {
    const ZONES: [(&str, i32); 20] = [
        ("z", 0),
        ("utc", 0),
        ("gmt", 0),
        ("cet", 1),
        ("cest", 2),
        ("est", -5),
        ("edt", -4),
        ("cst", -6),
        ("cdt", -5),
        ("mst", -7),
        ("mdt", -6),
        ("pst", -8),
        ("pdt", -7),
        ("bst", 1),
        ("aest", 10),
        ("aedt", 11),
        ("mez", 1),
        ("mesz", 2),
        ("eet", 2),
        ("eest", 3),
    ];
    let signed = (
        opt(alt((tag("utc"), tag("gmt")))),
        one_of("+-"),
        digits(1, 2),
        opt(preceded(opt(char(':')), digits(2, 2))),
    );
    let east = signed.map(|(_, sign, hours, minutes)| {
        (hours * 3600 + minutes.unwrap_or(0) * 60) * if sign == '-' { -1 } else { 1 }
    });
    let zone = map_opt(alpha1, |word| Some(ZONES.iter().find(|(name, _)| *name == word)?.1 * 3600));
    preceded(space0, alt((terminated(east, opt((char(' '), alpha1))), zone))).parse(input)
}

fn lower_case(text: &str) -> String {
    text.to_lowercase().replace(['\u{a0}', '\u{202f}'], " ")
}

/// A stamp without the name of a zone at its end, and that name. It may stand in square brackets before other
/// remarks (RFC 9557), in round ones, or after a blank if it is one like `Europe/London`.
pub(crate) fn split_zone(text: &str) -> (&str, Option<&str>) {
    if text.ends_with([']', ')'])
        && let Some((stamp, remarks)) = text.split_once(['[', '('])
    {
        let name = remarks.split([']', ')']).next().unwrap_or_default().trim_start_matches('!');
        return (stamp.trim_end(), Some(name).filter(|name| !name.contains('=')));
    }
    match text.rsplit_once(' ') {
        Some((stamp, name)) if name.contains('/') && !name.contains(char::is_numeric) => (stamp, Some(name)),
        _ => (text, None),
    }
}

/// A date with an optional time of day and offset. An offset says more than the name of a zone beside it.
pub(crate) fn parse_dated(text: &str) -> Option<Written> {
    let between = (take_while(|c| matches!(c, ' ' | 't' | ',' | '_' | ':')), opt((tag("he"), space0)));
    let (stamp, zone) = split_zone(text);
    let stamp = lower_case(stamp);
    let mut grammar = all_consuming((date, opt(preceded(between, clock)), opt(offset)));
    let (_, (date, seconds, offset)) = grammar.parse(&stamp).ok()?;

    // A name such as `Europe/London` is left to the calendar, which knows when its clocks change.
    let offset = match (offset, zone) {
        (None, Some(name)) if !name.contains('/') => Some(parse_offset(name)?),
        _ => offset,
    };
    Some(Written::Calendar { date, seconds: seconds.unwrap_or(0.0), offset })
}

/// A date without the midnight that a workbook's date cell is spelt with, for a time of day to follow it.
pub(crate) fn day_alone(date: &str) -> &str {
    date.strip_suffix("T00:00:00").unwrap_or(date)
}

/// A time of day with an optional offset.
pub(crate) fn parse_clock(text: &str) -> Option<(f64, Option<i32>)> {
    let text = lower_case(text);
    all_consuming((clock, opt(offset))).parse(&text).ok().map(|(_, found)| found)
}

pub(crate) fn parse_offset(text: &str) -> Option<i32> {
    let text = lower_case(text);
    all_consuming(offset).parse(&text).ok().map(|(_, east)| east)
}

/// Digits alone that spell a date of this century, as in `2026030215` or `2603021500`. As Unix time, they
/// would be after 2033 or before 1983.
fn parse_packed(text: &str) -> Option<Written> {
    if !text.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let found = match (text.len(), text.get(..2)?.parse::<u32>().ok()?) {
        (8 | 10 | 12 | 14, 20) => parse_dated(text),
        (8 | 10 | 12, 21..40) => parse_dated(&format!("20{text}")),
        (11 | 13, 20) => parse_dated(&format!("{}t{}", &text[..7], &text[7..])),
        _ => None,
    };
    let is_valid = |date| {
        matches!(date, Date::Sure { month: 1..=12, day: 1..=31, .. } | Date::Ordinal { day: 1..=366, .. })
    };
    let is_plain_date = text.len() == 8 && text.starts_with("20");
    found.filter(|found| is_plain_date || matches!(*found, Written::Calendar { date, .. } if is_valid(date)))
}

pub(crate) fn parse(text: &str) -> Option<Written> {
    /// Unix nanoseconds stay under this.
    const LARGEST: f64 = 1e19;

    let number = || {
        let digits = text.replace(',', ".");
        let value = digits.parse().ok().filter(|value: &f64| value.abs() < LARGEST)?;
        let decimals = digits.split_once('.').map_or(0, |(_, fraction)| fraction.len());
        Some(Written::Number { value, decimals })
    };
    let undated =
        || parse_clock(text).map(|(seconds, offset)| Written::Calendar { date: NO_DATE, seconds, offset });
    parse_packed(text).or_else(number).or_else(|| parse_dated(text)).or_else(undated)
}

/// The seconds from one time of day to the next, which may be after midnight.
pub(crate) fn interval_between(start: Written, end: Written) -> Option<f64> {
    let in_utc = |written| match written {
        Written::Calendar { seconds, offset, .. } => Some((seconds, offset.map(f64::from))),
        _ => None,
    };
    let (from, from_offset) = in_utc(start)?;
    let (to, to_offset) = in_utc(end)?;
    let shift = from_offset.zip(to_offset).map_or(0.0, |(from, to)| to - from);
    let seconds = (to - from - shift).rem_euclid(DAY);

    // An interval may end on its last second or its last minute, as in 10:00 to 10:14.
    let rounded = if (seconds + 1.0) % 60.0 <= 1.0 { (seconds / 60.0).round() * 60.0 } else { seconds };
    let whole = if (rounded + 60.0) % 300.0 == 0.0 { rounded + 60.0 } else { rounded };
    (whole > 0.0).then_some(whole)
}

/// The two ends of `10:00 - 10:15`, each of which may have a date.
pub(crate) fn split_range(text: &str) -> Option<(&str, &str)> {
    let has_clock = |half: &str| half.contains(':') && matches!(parse(half), Some(Written::Calendar { .. }));
    let marks = [" - ", "\u{2013}", " to ", " bis ", "~", "/", "-"].into_iter();
    let mut halves = marks
        .flat_map(|mark| text.match_indices(mark))
        .map(|(at, mark)| (text[..at].trim(), text[at + mark.len()..].trim()));
    halves.find(|(start, end)| has_clock(start) && has_clock(end))
}
