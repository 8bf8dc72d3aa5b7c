//! Time stamps in their usual spellings, to seconds.

use jiff::civil::DateTime;
use jiff::tz::{Offset, TimeZone};
use nom::branch::alt;
use nom::bytes::complete::{tag, take_while, take_while_m_n};
use nom::character::complete::{alpha1, char, digit1, one_of, space0};
use nom::combinator::{all_consuming, map_opt, map_res, opt, recognize, value};
use nom::sequence::preceded;
use nom::{IResult, Parser};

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
}

const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
const WEEKDAYS: [&str; 7] = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];

/// Days from a spreadsheet's day zero to 1970.
const SPREADSHEET_EPOCH: f64 = 25_569.0;

/// Year, month and day; if `either`, the last two as written, which may be the other way round.
#[derive(Clone, Copy)]
struct Date {
    parts: [i32; 3],
    either: bool,
}

#[derive(Clone, Copy)]
enum Stamp {
    Number(f64),
    Calendar { date: Date, seconds: f64, offset: Option<i32> },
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

/// `2026-03-02` | `20260302` | `2.3.2026` | `03/02/26` | `2 Mar 2026` | `March 2, 2026`, after an optional weekday
fn date(input: &str) -> IResult<&str, Date> {
    let year = || alt((digits(4, 4), digits(2, 2).map(|year| year + if year < 70 { 2000 } else { 1900 })));
    let day = || (digits(1, 2), opt(alt((tag("st"), tag("nd"), tag("rd"), tag("th"))))).map(|(day, _)| day);
    let sure = |year, month, day| Date { parts: [year, month, day], either: false };
    let forms = alt((
        (digits(4, 4), one_of("-/."), alt((digits(1, 2), named(&MONTHS))), gap, digits(1, 2))
            .map(|(y, _, m, _, d)| sure(y, m, d)),
        (digits(4, 4), digits(2, 2), digits(2, 2)).map(|(y, m, d)| sure(y, m, d)),
        (digits(1, 2), char('.'), space0, digits(1, 2), gap, year()).map(|(d, _, _, m, _, y)| sure(y, m, d)),
        (digits(1, 2), one_of("/-"), digits(1, 2), gap, year())
            .map(|(a, _, b, _, y)| Date { parts: [y, a, b], either: true }),
        (day(), gap, named(&MONTHS), gap, year()).map(|(d, _, m, _, y)| sure(y, m, d)),
        (named(&MONTHS), gap, day(), gap, year()).map(|(m, _, d, _, y)| sure(y, m, d)),
    ));
    preceded(opt((named(&WEEKDAYS), gap)), forms).parse(input)
}

/// `H:MM[:SS[.fff]] [am|pm]` | `HHMM[SS]`, as seconds of the day; `24:00` is the end of it
fn clock(input: &str) -> IResult<&str, f64> {
    let fraction = recognize((digit1, opt((one_of(".,"), digit1))));
    let second = map_res(fraction, |text: &str| text.replace(',', ".").parse::<f64>());
    let marked = (digits(1, 2), preceded(one_of(":."), digits(2, 2)), opt(preceded(one_of(":."), second)));
    let packed = (digits(2, 2), digits(2, 2), opt(digits(2, 2).map(f64::from)));
    let half = alt((value(0, alt((tag("am"), tag("a.m.")))), value(12, alt((tag("pm"), tag("p.m."))))));
    map_opt((alt((marked, packed)), opt(preceded(space0, half))), |((hour, minute, second), half)| {
        let second = second.unwrap_or(0.0);
        let seconds = f64::from(half.map_or(hour, |half| hour % 12 + half) * 3600 + minute * 60) + second;
        (minute < 60 && second < 61.0 && seconds <= 86_400.0 && (half.is_none() || hour <= 12))
            .then_some(seconds)
    })
    .parse(input)
}

/// `Z` | `UTC` | `[UTC]+HH[:MM]` | a zone's usual abbreviation, as seconds east
fn offset(input: &str) -> IResult<&str, i32> {
    const ZONES: [(&str, i32); 15] = [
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
    preceded(space0, alt((east, zone))).parse(input)
}

fn stamp(text: &str) -> Option<Stamp> {
    let text = text.to_lowercase().replace(['\u{a0}', '\u{202f}'], " ");
    let between = take_while(|c| matches!(c, ' ' | 't' | ',' | '_' | ':'));
    let dated = (date, opt(preceded(between, clock)), opt(offset));
    let dated = dated.map(|(date, seconds, offset)| Stamp::Calendar {
        date,
        seconds: seconds.unwrap_or(0.0),
        offset,
    });
    let undated = clock.map(|seconds| Stamp::Calendar {
        date: Date { parts: [1970, 1, 1], either: false },
        seconds,
        offset: None,
    });
    let packed_date = [8, 12, 14].contains(&text.len()) && text.starts_with("20");
    let number = text
        .replace(',', ".")
        .parse()
        .ok()
        .filter(|x: &f64| x.abs() < 1e15 && !(packed_date && x.fract() == 0.0));
    number
        .map(Stamp::Number)
        .or_else(|| Some(alt((all_consuming(dated), all_consuming(undated))).parse(&text).ok()?.1))
}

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

/// Turns texts into seconds, and remembers the date order that they prove.
#[derive(Clone, Debug, Default)]
pub(super) struct Calendar {
    pub order: DateOrder,
    pub zone: Option<TimeZone>,
}

impl Calendar {
    /// The seconds of each text, or the index of the one that is wrong and why.
    pub fn seconds(&mut self, texts: &[&str]) -> Result<(Vec<f64>, Epoch), (usize, String)> {
        let unknown = |k: usize| {
            (k, format!("`{}` is not a date and time that is understood; 2026-03-02T00:15:00 is", texts[k]))
        };
        let stamps = texts
            .iter()
            .enumerate()
            .map(|(k, text)| stamp(text).ok_or_else(|| unknown(k)))
            .collect::<Result<Vec<_>, _>>()?;
        let either = |stamp: &Stamp| {
            if let Stamp::Calendar { date: Date { parts, either: true }, .. } = stamp {
                Some(*parts)
            } else {
                None
            }
        };
        if self.order == DateOrder::Detect {
            self.order = match stamps.iter().filter_map(either).find(|[_, a, b]| *a.max(b) > 12) {
                Some([_, a, _]) if a > 12 => DateOrder::DayFirst,
                Some(_) => DateOrder::MonthFirst,
                None => DateOrder::Detect,
            };
        }
        let numbers =
            || stamps.iter().filter_map(|stamp| if let Stamp::Number(x) = stamp { Some(*x) } else { None });
        let spreadsheet =
            numbers().all(|x| (20_000.0..80_000.0).contains(&x)) && numbers().any(|x| x.fract() != 0.0);
        let (mut all, mut epoch) = (Vec::with_capacity(texts.len()), None);
        for (k, stamp) in stamps.iter().enumerate() {
            let (seconds, own) = match *stamp {
                Stamp::Number(days) if spreadsheet => {
                    self.local(((days - SPREADSHEET_EPOCH) * 86_400.0).round())
                }
                Stamp::Number(x) if x >= 1e8 => (if x >= 1e11 { x / 1e3 } else { x }, Epoch::Utc),
                Stamp::Number(x) => (x, Epoch::Steps),
                Stamp::Calendar { date: Date { parts: [year, a, b], either }, seconds, offset } => {
                    if either && a != b && self.order == DateOrder::Detect {
                        return Err((
                            k,
                            format!(
                                "`{}` may have the day or the month first; say which with `--date-order`",
                                texts[k]
                            ),
                        ));
                    }
                    let (month, day) =
                        if either && self.order == DateOrder::DayFirst { (b, a) } else { (a, b) };
                    let midnight = DateTime::new(year as i16, month as i8, day as i8, 0, 0, 0, 0)
                        .and_then(|day| Offset::UTC.to_timestamp(day));
                    let wall = midnight
                        .map_err(|_| (k, format!("`{}` is not a day of the calendar", texts[k])))?
                        .as_second() as f64
                        + seconds;
                    offset.map_or_else(|| self.local(wall), |east| (wall - f64::from(east), Epoch::Utc))
                }
            };
            if *epoch.get_or_insert(own) != own {
                return Err((
                    k,
                    format!(
                        "`{}` and `{}` are not on one clock; `--timezone` places times that have no offset",
                        texts[k], texts[0]
                    ),
                ));
            }
            all.push(seconds);
        }
        Ok((all, epoch.unwrap_or_default()))
    }

    /// A wall-clock time; in a repeated hour, its first pass.
    fn local(&self, wall: f64) -> (f64, Epoch) {
        let placed = self.zone.as_ref().and_then(|zone| {
            let civil = Offset::UTC.to_datetime(jiff::Timestamp::from_second(wall.floor() as i64).ok()?);
            Some(zone.to_timestamp(civil).ok()?.as_second() as f64 + wall.rem_euclid(1.0))
        });
        placed.map_or((wall, Epoch::Local), |seconds| (seconds, Epoch::Utc))
    }

    /// Whether clocks could go back an hour within the hour after this time.
    pub fn may_repeat(&self, seconds: f64, epoch: Epoch) -> bool {
        let east =
            |zone: &TimeZone, at: f64| Some(zone.to_offset(jiff::Timestamp::from_second(at as i64).ok()?));
        match &self.zone {
            Some(zone) => east(zone, seconds + 3600.0) < east(zone, seconds - 1.0),
            None => epoch == Epoch::Local && (seconds + 3600.0).rem_euclid(86_400.0) <= 5.0 * 3600.0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_gives_the_same_instant() {
        let spellings = [
            "2026-03-21T13:15:00",
            "2026/3/21 13:15",
            "21.03.2026 13:15",
            "21/03/26 1:15 PM",
            "3/21/2026 1:15:00 pm",
            "21-Mar-2026 13:15",
            "Saturday, March 21st, 2026 13:15",
            "20260321T131500",
            "202603211315",
            "2026-03-21T14:15:00.000+01:00",
            "2026-03-21 08:15 EST",
            "1774098900",
            "1774098900000",
            "46102.552083333",
        ];
        for text in spellings {
            assert_eq!(
                Calendar::default().seconds(&[text]).map(|found| found.0),
                Ok(vec![1_774_098_900.0]),
                "{text}"
            );
        }
        for text in ["2026-02-30", "2026-03-21 25:00", "noon", "03/02/2026"] {
            assert!(Calendar::default().seconds(&[text]).is_err(), "{text}");
        }
    }
}
