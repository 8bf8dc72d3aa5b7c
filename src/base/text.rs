//! Numbers and counts as they stand in a sentence.

use std::ops::Range;

/// Sizes that read better without an exponent.
const PLAIN_SIZES: Range<f64> = 1e-4..1e6;

/// Whole numbers up to this are counts, and are written in full.
const LARGEST_COUNT: f64 = 1e6;

/// The words that agree with a count.
pub(crate) fn agreeing<'a>(count: usize, one: &'a str, many: &'a str) -> &'a str {
    if count == 1 { one } else { many }
}

/// A count with a noun that takes an `s`: `1 meter`, `2 meters`.
pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", agreeing(count, "", "s"))
}

/// With a capital first letter. It is not for text that starts with a user's name for something.
pub(crate) fn capitalized(text: &str) -> String {
    let mut letters = text.chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect()
}

/// A finite number with so many significant digits, or with all that stand before its point.
pub(crate) fn significant(number: f64, digits: usize) -> String {
    if number == 0.0 {
        "0".into()
    } else if PLAIN_SIZES.contains(&number.abs()) {
        let decimals = digits as f64 - 1.0 - number.abs().log10().floor();
        format!("{number:.*}", decimals.max(0.0) as usize)
    } else {
        format!("{number:.*e}", digits - 1)
    }
}

/// Three significant digits, or a dash for nothing.
pub(crate) fn short(x: impl Into<Option<f64>>) -> String {
    match x.into().filter(|x| x.is_finite()) {
        None => "-".into(),
        Some(x) if x.fract() == 0.0 && x.abs() < LARGEST_COUNT => format!("{x}"),
        Some(x) => significant(x, 3),
    }
}

/// A written number without the zeros that end its fraction.
pub(crate) fn without_last_zeros(number: &str) -> String {
    let (digits, exponent) = number.split_at(number.find('e').unwrap_or(number.len()));
    let digits =
        if digits.contains('.') { digits.trim_end_matches('0').trim_end_matches('.') } else { digits };
    format!("{digits}{exponent}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_have_an_exponent_only_where_they_are_very_large_or_small() {
        let written = [0.0, 0.011, -0.2291, 1200.4, 2e-5, 1.5e10].map(|number| significant(number, 3));
        assert_eq!(written, ["0", "0.0110", "-0.229", "1200", "2.00e-5", "1.50e10"]);
        assert_eq!(
            written.map(|own| without_last_zeros(&own)),
            ["0", "0.011", "-0.229", "1200", "2e-5", "1.5e10"]
        );
    }
}
