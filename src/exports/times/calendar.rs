//! From times as written to seconds. What one stamp leaves open, all of them together may settle.

use jiff::Timestamp;
use jiff::civil::{self, DateTime};
use jiff::tz::{Offset, TimeZone};
use rustc_hash::FxHashMap;

use super::time::{
    Anchor, Counting, DAY, Date, DateOrder, Epoch, HOUR, Stamp, Written, full_year, split_zone,
};
use super::timeline::USUAL_STEPS;
use crate::exports::fault::Fault;

/// What a bare number is taken for.
struct Settings {
    /// Spreadsheet serial days from 1954 to 2119. Step numbers are whole, and these are not.
    serial_days: std::ops::Range<f64>,
    /// Unix time passed this many seconds in 1973. Each thousandfold is a finer unit.
    least_unix_seconds: f64,
    /// The periods of a day, for hours down to minutes.
    periods_a_day: [u32; 6],
    /// Where no zone is given, clocks may go back from an hour before midnight to this hour, which covers
    /// every zone that changes them.
    latest_change_hour: f64,
}

const SETTINGS: Settings = Settings {
    serial_days: 20_000.0..80_000.0,
    least_unix_seconds: 1e8,
    periods_a_day: [24, 48, 96, 144, 288, 1440],
    latest_change_hour: 4.0,
};

/// Days from a spreadsheet's day zero to 1970.
const SPREADSHEET_EPOCH: f64 = 25_569.0;

/// The index of the stamp that is wrong, and why.
pub(crate) type Misplaced = (usize, Fault);

/// Whether more stamps may follow.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Extent {
    SoFar,
    All,
}

pub(crate) struct Placed {
    pub seconds: Vec<f64>,
    /// The same as the local clock shows them.
    pub wall: Vec<f64>,
    pub epoch: Epoch,
}

/// Turns stamps into seconds, and remembers for later windows what they prove.
#[derive(Clone, Debug, Default)]
pub(crate) struct Calendar {
    pub stated_order: DateOrder,
    pub zone: Option<TimeZone>,
    proven_order: DateOrder,
    /// The seconds of a numbered period, as the numbers show.
    pub period: Option<f64>,
    first_period: Option<u32>,
}

/// What a set of stamps has in common.
struct Conventions {
    order: DateOrder,
    /// For serial days, the step that they are rounded to and the seconds that they were cut short by.
    serial: Option<(f64, f64)>,
    last_numbers: FxHashMap<Date, u32>,
}

/// Whether a number is Unix time, or a serial day with a time of day.
pub(crate) fn is_instant(value: f64) -> bool {
    value >= SETTINGS.least_unix_seconds || (SETTINGS.serial_days.contains(&value) && value.fract() != 0.0)
}

/// Whether clocks may go back at this time on the wall clock, in some zone.
pub(crate) fn is_night(wall: f64) -> bool {
    (wall + HOUR).rem_euclid(DAY) <= (1.0 + SETTINGS.latest_change_hour) * HOUR
}

/// The date of a spreadsheet's serial day.
pub(crate) fn serial_date(days: f64) -> Option<Date> {
    let day =
        civil_time((days - SPREADSHEET_EPOCH) * DAY).filter(|_| SETTINGS.serial_days.contains(&days))?;
    Some(Date::Sure { year: day.year().into(), month: day.month().into(), day: day.day().into() })
}

pub(crate) fn civil_time(wall: f64) -> Option<DateTime> {
    Some(Offset::UTC.to_datetime(Timestamp::from_second(wall.floor() as i64).ok()?))
}

/// The seconds from 1970 to the start of a day, if the calendar has it.
pub(crate) fn midnight(date: Date, order: DateOrder) -> Option<f64> {
    let [year, month, day] = match date {
        Date::Sure { year, month, day } => [year, month, day],
        Date::Ordinal { year, day } => {
            let days = civil::Date::new(year as i16, 1, 1).ok()?.days_in_year().into();
            let new_year = midnight(Date::Sure { year, month: 1, day: 1 }, order)?;
            return (1..=days).contains(&day).then(|| new_year + f64::from(day - 1) * DAY);
        }
        Date::Unsure { numbers: [a, b, c], has_dots } => match order {
            DateOrder::YearFirst if c < 100 => [full_year(a), b, c],
            _ if has_dots || order == DateOrder::DayFirst => [full_year(c), b, a],
            _ => [full_year(c), a, b],
        },
    };
    let start = DateTime::new(year as i16, month as i8, day as i8, 0, 0, 0, 0).ok()?;
    Some(Offset::UTC.to_timestamp(start).ok()?.as_second() as f64)
}

fn date_of(stamp: &Stamp) -> Option<Date> {
    match stamp.written {
        Written::Calendar { date, .. } | Written::Numbered { date, .. } => Some(date),
        Written::Number { .. } => None,
    }
}

impl Calendar {
    pub fn new(stated_order: DateOrder, zone: Option<TimeZone>) -> Self {
        Self { stated_order, zone, ..Self::default() }
    }

    pub fn place(&mut self, stamps: &[Stamp], extent: Extent) -> Result<Placed, Misplaced> {
        self.adopt_named_zone(stamps)?;
        let conventions = Conventions {
            order: self.date_order(stamps),
            serial: serial_rounding(stamps),
            last_numbers: self.count_periods(stamps, extent)?,
        };

        let mut placed = Placed { seconds: Vec::new(), wall: Vec::new(), epoch: Epoch::Steps };
        for (k, stamp) in stamps.iter().enumerate() {
            let (seconds, wall, epoch) = self.place_one(stamp, &conventions).map_err(|fault| (k, fault))?;
            if k > 0 && epoch != placed.epoch {
                return Err((k, Fault::TwoClocks(stamp.text.clone(), stamps[0].text.clone())));
            }
            placed.seconds.push(seconds);
            placed.wall.push(wall);
            placed.epoch = epoch;
        }

        self.move_closing_midnights(stamps, &mut placed);
        Ok(placed)
    }

    /// Takes the zone that stamps name in place of an offset. All that have no offset must then be in that zone.
    fn adopt_named_zone(&mut self, stamps: &[Stamp]) -> Result<(), Misplaced> {
        let lacks_offset =
            |(_, stamp): &(usize, &Stamp)| matches!(stamp.written, Written::Calendar { offset: None, .. });
        let local = || {
            stamps.iter().enumerate().filter(lacks_offset).map(|(k, stamp)| (k, split_zone(&stamp.text).1))
        };
        let Some((first, name)) = local().find_map(|(k, name)| Some((k, name?))) else { return Ok(()) };

        let named = TimeZone::get(name).map_err(|_| {
            (first, Fault::Cell { cell: name.into(), wanted: "a time zone such as Europe/London" })
        })?;
        let stated = self.zone.replace(named.clone());
        if stated.as_ref().is_some_and(|stated| stated.iana_name() != named.iana_name()) {
            return Err((first, Fault::Cell { cell: name.into(), wanted: "the time zone that is given" }));
        }
        match local().find(|&(_, own)| own != Some(name) && (own.is_some() || stated.is_none())) {
            Some((k, _)) => Err((k, Fault::TwoClocks(stamps[k].text.clone(), stamps[first].text.clone()))),
            None => Ok(()),
        }
    }

    /// The order that the user states, or that the dates prove.
    fn date_order(&mut self, stamps: &[Stamp]) -> DateOrder {
        if self.stated_order != DateOrder::Detect {
            return self.stated_order;
        }
        let mut dates: Vec<Date> =
            stamps.iter().filter_map(date_of).filter(|date| matches!(date, Date::Unsure { .. })).collect();
        dates.dedup();

        // Read the wrong way round, each new day is a new year.
        let span = |order| {
            let days: Option<Vec<f64>> = dates.iter().map(|&date| midnight(date, order)).collect();
            days.map_or(f64::INFINITY, |days| {
                days.iter().copied().fold(f64::MIN, f64::max) - days.iter().copied().fold(f64::MAX, f64::min)
            })
        };
        let has_short_years =
            dates.iter().all(|date| matches!(date, Date::Unsure { numbers: [.., ..100], .. }));
        let year_last_span = span(DateOrder::DayFirst).min(span(DateOrder::MonthFirst));
        if !dates.is_empty() && has_short_years && span(DateOrder::YearFirst) < year_last_span {
            self.proven_order = DateOrder::YearFirst;
        }

        let proof = |date: &Date| match *date {
            Date::Unsure { numbers: [(13..), ..], has_dots: false } => Some(DateOrder::DayFirst),
            Date::Unsure { numbers: [_, (13..), _], has_dots: false } => Some(DateOrder::MonthFirst),
            _ => None,
        };
        if self.proven_order == DateOrder::Detect {
            self.proven_order = dates.iter().find_map(proof).unwrap_or_default();
        }
        self.proven_order
    }

    /// Finds how long a period is, and gives the last number of each day.
    fn count_periods(&mut self, stamps: &[Stamp], extent: Extent) -> Result<FxHashMap<Date, u32>, Misplaced> {
        let mut last_numbers = FxHashMap::default();
        let mut least = u32::MAX;
        let mut unsized_stamp = None;
        for (k, stamp) in stamps.iter().enumerate() {
            if let Written::Numbered { date, number, counting } = stamp.written {
                let last = last_numbers.entry(date).or_insert(number);
                *last = number.max(*last);
                least = least.min(number);
                unsized_stamp = unsized_stamp.or((counting == Counting::Periods(None)).then_some(k));
            }
        }

        // Until a day has ended, nothing shows where its numbers start or stop.
        let is_telling = extent == Extent::All || last_numbers.len() > 1;
        if is_telling && !last_numbers.is_empty() {
            self.first_period.get_or_insert(least.min(1));
        }
        if let Some(k) = unsized_stamp.filter(|_| self.period.is_none()) {
            let counts =
                last_numbers.values().map(|last| (last + 1).saturating_sub(self.first_period.unwrap_or(1)));
            let usual = counts.filter(|count| is_telling && SETTINGS.periods_a_day.contains(count)).max();
            let highest = last_numbers.values().copied().max().unwrap_or(0);
            // A day on which clocks go back has an hour's periods more.
            let count = usual
                .filter(|count| highest <= count + count / 24)
                .ok_or((k, Fault::PeriodLength(highest)))?;
            self.period = Some(DAY / f64::from(count));
        }
        Ok(last_numbers)
    }

    /// Its seconds, the same on the wall clock, and what they count from.
    fn place_one(&self, stamp: &Stamp, conventions: &Conventions) -> Result<(f64, f64, Epoch), Fault> {
        let start_of = |date: Date| match date {
            Date::Unsure { numbers: [a, b, _], has_dots: false }
                if a != b && conventions.order == DateOrder::Detect =>
            {
                Err(Fault::DayOrMonthFirst(stamp.text.clone()))
            }
            _ => midnight(date, conventions.order).ok_or_else(|| Fault::NoSuchDay(stamp.text.clone())),
        };

        Ok(match (stamp.written, conventions.serial) {
            (Written::Number { value, .. }, Some((step, cut))) => {
                self.local((((value - SPREADSHEET_EPOCH) * DAY + cut) / step).round() * step)
            }
            (Written::Number { value, .. }, None) if value < SETTINGS.least_unix_seconds => {
                (value, value, Epoch::Steps)
            }
            (Written::Number { value, .. }, None) => {
                let finer_units = (value / SETTINGS.least_unix_seconds).log10() as i32 / 3;
                let seconds = value / 1e3f64.powi(finer_units);
                (seconds, seconds + self.east_at(seconds).unwrap_or(0.0), Epoch::Utc)
            }
            (Written::Calendar { date, seconds, offset }, _) => {
                let wall = start_of(date)? + seconds;
                offset.map_or_else(|| self.local(wall), |east| (wall - f64::from(east), wall, Epoch::Utc))
            }
            (Written::Numbered { date, number, counting }, _) => {
                let numbered =
                    self.numbered(start_of(date)?, number, counting, conventions.last_numbers[&date]);
                numbered.ok_or_else(|| Fault::LongDay(stamp.text.clone()))?
            }
        })
    }

    /// The end of an hour, or the start of a period; nothing if the day is too short for it.
    fn numbered(
        &self,
        midnight: f64,
        number: u32,
        counting: Counting,
        last: u32,
    ) -> Option<(f64, f64, Epoch)> {
        let first = self.first_period.unwrap_or(1);
        let (length, passed) = match counting {
            Counting::Hours => (HOUR, number),
            Counting::Periods(length) => (length.or(self.period)?, number.saturating_sub(first)),
        };
        let (start, _, epoch) = self.local(midnight);
        let day_length = self.local(midnight + DAY).0 - start;
        if f64::from(passed) * length > day_length.max(DAY) - f64::from(counting != Counting::Hours) {
            return None;
        }

        // On a day when clocks change, periods are counted on. So are hours, if their last number says so.
        let counts_on = counting != Counting::Hours || f64::from(last + 1 - first) * length == day_length;
        let since_midnight = f64::from(passed) * length;
        Some(if counts_on {
            (start + since_midnight, midnight + since_midnight, epoch)
        } else {
            self.local(midnight + since_midnight)
        })
    }

    /// A wall-clock time; in a repeated hour, its first pass.
    fn local(&self, wall: f64) -> (f64, f64, Epoch) {
        let in_zone = |zone: &TimeZone| Some(zone.to_timestamp(civil_time(wall)?).ok()?.as_second() as f64);
        match self.zone.as_ref().and_then(in_zone) {
            Some(seconds) => (seconds + wall.rem_euclid(1.0), wall, Epoch::Utc),
            None => (wall, wall, Epoch::Local),
        }
    }

    /// Some files close a day with `00:00` under that day's date. It follows the day's last step, and comes
    /// before the next day's first.
    fn move_closing_midnights(&self, stamps: &[Stamp], placed: &mut Placed) {
        let mut is_proven = false;
        for k in 2..stamps.len() {
            let wall = &placed.wall;
            let step = wall[k - 1] - wall[k - 2];
            let closes = step > 0.0 && wall[k] % DAY == 0.0 && wall[k - 1] + step == wall[k] + DAY;
            if !closes || !matches!(stamps[k].written, Written::Calendar { .. }) {
                continue;
            }

            is_proven |= stamps[k].anchor == Anchor::End || wall.get(k + 1) == Some(&(wall[k] + DAY + step));
            if is_proven {
                placed.wall[k] += DAY;
                placed.seconds[k] = placed.seconds[k - 1] + step;
            }
        }
    }

    fn east_at(&self, seconds: f64) -> Option<f64> {
        Some(self.zone.as_ref()?.to_offset(Timestamp::from_second(seconds as i64).ok()?).seconds().into())
    }

    /// Whether this time may lie in an hour that clocks repeat, or close one.
    pub fn may_repeat(&self, seconds: f64, epoch: Epoch) -> bool {
        match self.zone {
            Some(_) => self.east_at(seconds + HOUR) < self.east_at(seconds - HOUR - 1.0),
            None => epoch == Epoch::Local && is_night(seconds),
        }
    }
}

/// If the stamps are serial days: the usual step that they were rounded from, or else one second, and the
/// seconds by which they fall short on average.
fn serial_rounding(stamps: &[Stamp]) -> Option<(f64, f64)> {
    let mut days = Vec::new();
    let mut most_decimals = 0;
    for stamp in stamps {
        if let Written::Number { value, decimals } = stamp.written {
            days.push(value);
            most_decimals = decimals.clamp(most_decimals, 20);
        }
    }
    if !days.iter().all(|day| SETTINGS.serial_days.contains(day)) || days.iter().all(|day| day.fract() == 0.0)
    {
        return None;
    }

    // A serial is either rounded or cut, so it lies within half its last digit of the step, or of just before.
    let half_digit = 0.5 * DAY / 10f64.powi(most_decimals as i32);
    let fits = |&(step, cut): &(f64, f64)| {
        let distance =
            |day: &f64| ((day.fract() * DAY + cut + 0.5 * step).rem_euclid(step) - 0.5 * step).abs();
        step > 2.0 * half_digit && days.iter().all(|day| distance(day) <= half_digit + 1e-3)
    };
    let mut candidates = USUAL_STEPS.into_iter().rev().flat_map(|step| [(step, 0.0), (step, half_digit)]);
    Some(candidates.find(fits).unwrap_or((1.0, 0.0)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seconds(texts: &[&str]) -> Option<Vec<f64>> {
        let stamps: Vec<Stamp> = texts.iter().map(|text| Stamp::parse(text)).collect::<Option<_>>()?;
        Some(Calendar::default().place(&stamps, Extent::All).ok()?.seconds)
    }

    #[test]
    fn every_spelling_gives_the_same_instant() {
        let spellings = [
            "2026-03-21T13:15:00",
            "2026/3/21 13:15",
            "21.03.2026 13:15",
            "21/03/26 1:15 PM",
            "3/21/2026 1:15:00 pm",
            "21-Mar-2026 13:15",
            "21MAR2026:13:15:00",
            "Saturday, March 21st, 2026 13:15",
            "20260321T131500",
            "202603211315",
            "2603211315",
            "260321131500",
            "2026-080 13:15",
            "2026080T1315",
            "20260801315",
            "2026-03-21T14:15:00.000+01:00",
            "2026-03-21 08:15 EST",
            "1774098900",
            "1774098900000",
            "1774098900000000",
            "1774098900000000000",
            "46102.552083333",
            "46102.552",
        ];
        for text in spellings {
            assert_eq!(seconds(&[text]), Some(vec![1_774_098_900.0]), "{text}");
        }
        for text in ["2026-02-30", "2026-366", "2026-03-21 25:00", "noon", "03/02/2026"] {
            assert_eq!(seconds(&[text]), None, "{text}");
        }
    }

    #[test]
    fn midnight_shows_which_number_is_the_day() {
        let pairs = [
            ["26-03-21 23:00", "26-03-22 00:00"],
            ["21-03-26 23:00", "22-03-26 00:00"],
            ["26.03.21 23:00", "26.03.22 00:00"],
            ["260321 23:00", "260322 00:00"],
            ["2026032123", "2026032124"],
            ["26032123", "26032200"],
            ["2026-03-21 HE23", "2026-03-21 HE24"],
        ];
        for pair in pairs {
            assert_eq!(seconds(&pair), Some(vec![1_774_134_000.0, 1_774_137_600.0]), "{pair:?}");
        }
    }
}
