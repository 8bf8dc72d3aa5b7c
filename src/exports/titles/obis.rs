//! OBIS codes (IEC 62056-61), such as `1-0:1.8.0*255`, or `0100010800FF` in hexadecimal.
//!
//! Of the groups `A-B:C.D.E*F`, A is the medium, C the quantity, D the way it is processed, and E the tariff.

use std::ops::Range;
use std::sync::LazyLock;

use regex_lite::Regex;

use super::measure::Quantity;
use super::unit::symbol;
use super::words::Words;

/// Stands for the codes of maxima, angles, harmonics and the like: a title that is electrical, and not used.
const OTHER: &str = "harmonic";

/// Stands for the codes of gas, water, heat, and the meter's own state.
const NOT_ELECTRICAL: &str = "gas";

const ELECTRICITY: u32 = 1;

/// A power of ten on a unit, as in `0.1 kWh` or `V x10`.
static FACTOR: LazyLock<Option<Regex>> =
    LazyLock::new(|| Regex::new(r"(?i)\b(0[.,]0*1|10+) ?[km]?[wv]|\bx ?10+\b").ok());

pub(crate) fn has_code(title: &str) -> bool {
    find(title).is_some()
}

/// Whether the unit beside the code in a title is scaled, which [`spell_out`] does not say.
pub(crate) fn has_scaled_unit(title: &str) -> bool {
    find(title)
        .is_some_and(|(span, _)| is_scaled_unit(&title[..span.start]) || is_scaled_unit(&title[span.end..]))
}

pub(crate) fn is_scaled_unit(text: &str) -> bool {
    FACTOR.as_ref().is_some_and(|factor| factor.is_match(text))
}

/// A title that says in words what the code in this one means; nothing if it holds no code.
pub(crate) fn spell_out(title: &str) -> Option<String> {
    let (span, [medium, quantity, processing, tariff]) = find(title)?;
    if medium != ELECTRICITY {
        return Some(NOT_ELECTRICAL.into());
    }
    let rest = format!("{} {}", &title[..span.start], &title[span.end..]);

    // Groups 21 to 40, 41 to 60 and 61 to 80 repeat groups 1 to 20 for each phase.
    let (phase, quantity) = match quantity {
        1..=20 => (String::new(), quantity),
        21..=80 => (format!("L{}", (quantity - 1) / 20), (quantity - 1) % 20 + 1),
        _ => return Some(OTHER.into()),
    };
    let (name, unit) = match quantity {
        1 => ("import", "kW"),
        2 => ("export", "kW"),
        3 => ("import", "kvar"),
        4 => ("export", "kvar"),
        5 => ("quadrant 1", "kvar"),
        6 => ("quadrant 2", "kvar"),
        7 => ("quadrant 3", "kvar"),
        8 => ("quadrant 4", "kvar"),
        9 => ("", "kVA"),
        11 => ("", "amps"),
        12 => ("", "volts"),
        13 => ("", "pf"),
        16 => ("net", "kW"),
        _ => return Some(OTHER.into()),
    };
    let is_power = unit.starts_with('k');
    let (kind, hours) = match processing {
        7 if tariff == 0 => ("", ""),
        4 | 5 | 14 | 15 | 24 | 25 | 27 | 28 if is_power || tariff == 0 => ("mean", ""),
        8 if is_power => ("register", "h"),
        9 | 10 if is_power => ("", "h"),
        29 | 30 if is_power => ("interval", "h"),
        _ => return Some(OTHER.into()),
    };
    let tariff = if tariff == 0 { String::new() } else { format!("tariff {tariff}") };

    // Words beside the code only repeat it, but a unit there overrules the usual one.
    let words = Words::of(&rest);
    let stated = words.0.iter().rev().find_map(|word| Some((word, symbol(&word.written)?)));
    let usual = format!("{unit}{hours}");
    let unit = match (stated, symbol(&usual)) {
        // Many systems write Wh for every energy. The code still says which it is.
        (Some((_, stated)), Some(own))
            if stated.quantity == Quantity::Active && own.quantity != Quantity::Active =>
        {
            if own.quantity.is_power() { stated.unit.name(own.quantity) } else { usual }
        }
        (Some((word, _)), _) => word.written.clone(),
        (None, _) => usual,
    };
    Some(format!("{name} {kind} {tariff} {phase} ({unit})"))
}

/// The place of the code, and its groups A, C, D and E.
fn find(title: &str) -> Option<(Range<usize>, [u32; 4])> {
    find_decimal(title).or_else(|| find_hexadecimal(title))
}

fn find_decimal(title: &str) -> Option<(Range<usize>, [u32; 4])> {
    let is_part = |c: char| c.is_ascii_digit() || ".-:*_".contains(c);
    title.split(|c| !is_part(c)).find_map(|run| {
        let code = run.trim_matches(|c: char| !c.is_ascii_digit());
        let groups: Vec<u32> =
            code.split(['.', '-', ':', '*', '_']).map(str::parse).collect::<Result<_, _>>().ok()?;
        let is_dotted = code.matches('.').count() >= 2;
        let has_usual_marks = code.replace(|c: char| c.is_ascii_digit(), "").starts_with("-:.");

        // `bus7.1.2` and `671.1.2` are ports, and `2.3.2026` is a date.
        let is_known = |processing, tariff| processing > 3 || tariff == 0;
        let groups = match groups[..] {
            [c, d, e] | [c, d, e, 255] if is_dotted && is_known(d, e) => [ELECTRICITY, c, d, e],
            [ELECTRICITY, _, c, d, e] | [ELECTRICITY, _, c, d, e, 255] if is_known(d, e) => {
                [ELECTRICITY, c, d, e]
            }
            [medium @ ..10, _, c, d, e] if has_usual_marks => [medium, c, d, e],
            [medium @ ..10, _, c, d, e, 255] => [medium, c, d, e],
            _ => return None,
        };

        let start = title.find(code)?;
        let is_glued = title[..start].ends_with(char::is_alphabetic);
        (!is_glued && groups.iter().all(|&group| group < 256)).then_some((start..start + code.len(), groups))
    })
}

/// Six bytes, the last of them `FF`. They may follow `0x`, or have marks between them.
fn find_hexadecimal(title: &str) -> Option<(Range<usize>, [u32; 4])> {
    let bytes = title.as_bytes();
    let is_bound = |place: usize| bytes.get(place).is_none_or(|byte| !byte.is_ascii_alphanumeric());
    let code_at = |start: usize, stride: usize| {
        let group =
            |index: usize| u32::from_str_radix(title.get(start + index * stride..)?.get(..2)?, 16).ok();
        let end = start + 5 * stride + 2;
        let groups = [group(0)?, group(2)?, group(3)?, group(4)?];
        let is_parted = stride == 2 || (1..6).all(|index| is_bound(start + index * stride - 1));
        (groups[0] < 10 && group(1).is_some() && group(5)? == 255 && is_parted && is_bound(end))
            .then_some((start..end, groups))
    };

    let zeros = title.match_indices('0').map(|(start, _)| start);
    let mut starts =
        zeros.filter(|&start| start == 0 || is_bound(start - 1) || title[..start].ends_with("0x"));
    starts.find_map(|start| code_at(start, 2).or_else(|| code_at(start, 3)))
}
