//! Ids of digits alone, which spreadsheets and data frames take for numbers.

use crate::exports::fault::Fault;

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// An id without the `.0` that it gains in a column of floats.
pub(crate) fn without_fraction(id: String) -> String {
    match id.split_once(['.', ',']) {
        Some((whole, zeros))
            if is_digits(whole) && is_digits(zeros) && zeros.bytes().all(|byte| byte == b'0') =>
        {
            whole.into()
        }
        _ => id,
    }
}

/// The same, but one such as `6.10042E+09` is refused: several meters would become one.
pub(crate) fn checked(id: String) -> Result<String, Fault> {
    let scientific = id.to_uppercase().split_once("E+").and_then(|(digits, exponent)| {
        let (first, fraction) = digits.split_once(['.', ','])?;
        let exponent: usize = exponent.parse().ok()?;
        (first.len() == 1 && is_digits(first) && is_digits(fraction))
            .then(|| (format!("{first}{fraction}"), exponent))
    });
    match scientific {
        Some((digits, exponent)) if digits.len() - 1 == exponent => Ok(digits),
        Some(_) => Err(Fault::RoundedId(id)),
        None => Ok(without_fraction(id)),
    }
}

/// An id of digits without its leading zeros, which are easily lost.
pub(crate) fn unpadded(id: &str) -> Option<&str> {
    is_digits(id).then(|| id.trim_start_matches('0'))
}
