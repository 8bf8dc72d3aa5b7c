//! Numbers as spreadsheets write them.

use super::sheet::text;
use crate::exports::fault::NumberFault;

/// No meter reads this much in any unit; squares of smaller numbers cannot overflow.
pub(crate) const LARGEST: f64 = 1e15;

/// The cells that vote on the decimal mark. More would not turn the vote.
const SAMPLED_CELLS: usize = 2000;

/// One cell in this many may have the other mark, as when it was typed in by hand.
const CELLS_FOR_A_STRAY: usize = 50;

const ABSENT: [&str; 17] = [
    "",
    "nan",
    "-nan",
    "na",
    "n/a",
    "#n/a",
    "null",
    "none",
    "-",
    "--",
    "---",
    "?",
    "\\n",
    "missing",
    "no data",
    "unavailable",
    "unknown",
];

/// The mark between the whole part of a number and its fraction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Decimal {
    /// Taken from the numbers themselves; `1,234` is an error if nothing else settles it.
    #[default]
    Detect,
    /// `1,234.5`
    Point,
    /// `1.234,5`
    Comma,
}

/// Whether `mark` could only be separating thousands in `digits`.
fn is_grouped(digits: &str, mark: char) -> bool {
    let mut groups = digits.trim_start_matches(['-', '+']).split(mark);
    groups.next().is_some_and(|first| (1..=3).contains(&first.len()) && !first.starts_with('0'))
        && groups.all(|group| group.len() == 3)
}

/// A cell such as `2.38 kV` or `0.9 lag`, as its digits and what follows them.
pub(crate) fn split_suffix(cell: &str) -> (&str, &str) {
    let digits = cell.trim_end_matches(|c: char| c.is_alphabetic() || c.is_whitespace() || c == '%');
    (digits, cell[digits.len()..].trim())
}

/// A number of digits and a decimal comma alone, which needs none of the work on a dressed one.
fn comma_number(cell: &[u8]) -> Option<f64> {
    let mut room = [0; 24];
    let pointed = room.get_mut(..cell.len())?;
    for (place, &byte) in pointed.iter_mut().zip(cell) {
        *place = match byte {
            b',' => b'.',
            b'-' | b'0'..=b'9' => byte,
            _ => return None,
        };
    }
    fast_float2::parse(pointed).ok()
}

impl Decimal {
    /// The mark that one cell proves.
    pub(crate) fn shown_by(cell: &str) -> Self {
        let digits = split_suffix(cell).0;
        let (mark, as_decimal, as_grouping) =
            match digits.rfind(['.', ',']).map(|last| digits.as_bytes()[last]) {
                Some(b'.') => ('.', Self::Point, Self::Comma),
                Some(_) => (',', Self::Comma, Self::Point),
                None => return Self::Detect,
            };
        let has_both = digits.contains('.') && digits.contains(',');
        match digits.matches(mark).count() {
            1 if has_both || !is_grouped(digits, mark) => as_decimal,
            2.. if is_grouped(digits, mark) => as_grouping,
            _ => Self::Detect,
        }
    }

    /// The mark that the cells prove. Where they prove both, each cell must speak for itself.
    pub(crate) fn detect<'a>(cells: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut points = 0;
        let mut commas = 0;
        for cell in cells.take(SAMPLED_CELLS).filter_map(|cell| std::str::from_utf8(cell).ok()) {
            match Self::shown_by(cell) {
                Self::Point => points += 1,
                Self::Comma => commas += 1,
                Self::Detect => {}
            }
        }
        if points > CELLS_FOR_A_STRAY * commas {
            Self::Point
        } else if commas > CELLS_FOR_A_STRAY * points {
            Self::Comma
        } else {
            Self::Detect
        }
    }

    /// The number, or NaN for a cell that says there is none.
    #[inline]
    pub(crate) fn parse(self, cell: &[u8]) -> Result<f64, NumberFault> {
        let plain = if self == Self::Comma { comma_number(cell) } else { fast_float2::parse(cell).ok() };
        match plain {
            Some(number) if number.abs() < LARGEST => Ok(number),
            _ if cell.is_empty() => Ok(f64::NAN),
            _ => self.parse_dressed(cell),
        }
    }

    #[inline(never)]
    fn parse_dressed(self, cell: &[u8]) -> Result<f64, NumberFault> {
        let cell = text(cell).to_lowercase();
        if ABSENT.contains(&cell.as_str()) {
            return Ok(f64::NAN);
        }
        let cell = cell
            .replace(['\u{2212}', '\u{2013}'], "-")
            .replace(['\u{a0}', '\u{202f}', '\u{2009}', '\'', '\u{2019}'], " ");
        let negated = cell.strip_suffix('-').or_else(|| cell.strip_prefix('(')?.strip_suffix(')'));

        let number = self.without_groups(negated.unwrap_or(&cell))?.parse::<f64>();
        match number {
            Ok(number) if number.abs() < LARGEST => Ok(if negated.is_some() { -number } else { number }),
            Ok(_) => Err(NumberFault::TooLarge),
            Err(_) => Err(NumberFault::NoNumber),
        }
    }

    /// The digits with a decimal point, and with nothing between their thousands.
    fn without_groups(self, digits: &str) -> Result<String, NumberFault> {
        let point = if self == Self::Comma { ',' } else { '.' };
        let groups = if self == Self::Comma { '.' } else { ',' };
        let (whole, fraction) = digits.split_once(point).unwrap_or((digits, ""));
        let has_point = digits.contains(point);

        let plain = match [groups, ' '].into_iter().find(|&mark| whole.contains(mark)) {
            Some(',') if self == Self::Detect && !has_point && is_grouped(whole, ',') => {
                return Err(NumberFault::EitherMark);
            }
            Some(mark) if is_grouped(whole, mark) => whole.replace(mark, ""),
            Some(mark) if mark == groups && !has_point => whole.replacen(mark, ".", 1),
            _ => whole.into(),
        };
        Ok(if has_point { format!("{plain}.{fraction}") } else { plain })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::Decimal::{self, Comma, Detect, Point};

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(5000))]
        #[test]
        fn plain_numbers_have_the_bits_that_dressed_ones_would(
            cell in "-?[0-9]{0,6}[.,]?[0-9]{0,6}|[-0-9.,e/: \u{ba}\u{ff}]{0,9}",
        ) {
            for mark in [Detect, Point, Comma] {
                let dressed = mark.parse_dressed(cell.as_bytes()).map(f64::to_bits);
                prop_assert_eq!(mark.parse(cell.as_bytes()).map(f64::to_bits), dressed);
            }
        }
    }

    #[test]
    fn dressed_numbers_keep_their_value() {
        let cases = [
            (Point, "2,401.5", 2401.5),
            (Comma, "2.401,5", 2401.5),
            (Comma, "2 401,5", 2401.5),
            (Comma, "1.234", 1234.0),
            (Comma, "1,5E-3", 0.0015),
            (Point, "(3.5)", -3.5),
            (Point, "\u{2212}3.5", -3.5),
            (Detect, "0,125", 0.125),
            (Point, "3.5-", -3.5),
        ];
        cases
            .into_iter()
            .for_each(|(mark, cell, value)| assert_eq!(mark.parse(cell.as_bytes()), Ok(value), "{cell}"));
        ["1,234", "inf", "12 V", "1,2,3", "1 2"]
            .into_iter()
            .for_each(|cell| assert!(Detect.parse(cell.as_bytes()).is_err(), "{cell}"));
        assert_eq!(Decimal::detect([&b"1,234"[..], b"230,1"].into_iter()), Comma);
        assert_eq!(Decimal::detect([&b"230,1"[..], b"230,2", b"230.3"].into_iter()), Detect);
    }
}
