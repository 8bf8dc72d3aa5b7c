//! OBIS codes (IEC 62056-61), such as `1-0:1.8.0*255`.
//!
//! Of the groups `A-B:C.D.E*F`, C is the quantity, D the way it is processed, and E the tariff.

use std::ops::Range;

use super::unit::symbol;
use super::words::Words;

/// Stands for the codes of maxima, angles, harmonics and the like: a title that is electrical, and not used.
const OTHER: &str = "harmonic";

/// A title that says in words what the code in this one means; nothing if it holds no code.
pub(super) fn spell_out(title: &str) -> Option<String> {
    let (span, [quantity, processing, tariff]) = find(title)?;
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
    let stated = words.0.iter().rev().find(|word| symbol(&word.written).is_some());
    let unit = stated.map_or(format!("{unit}{hours}"), |word| word.written.clone());
    Some(format!("{name} {kind} {tariff} {phase} ({unit})"))
}

/// The place of the code, and its groups C, D and E.
fn find(title: &str) -> Option<(Range<usize>, [u32; 3])> {
    let is_part = |c: char| c.is_ascii_digit() || ".-:*_".contains(c);
    title.split(|c| !is_part(c)).find_map(|run| {
        let code = run.trim_matches(|c: char| !c.is_ascii_digit());
        let groups: Vec<u32> =
            code.split(['.', '-', ':', '*', '_']).map(str::parse).collect::<Result<_, _>>().ok()?;
        let is_dotted = code.matches('.').count() >= 2;
        let groups = match groups[..] {
            [c, d, e] | [c, d, e, 255] if is_dotted => [c, d, e],
            [1, _, c, d, e] | [1, _, c, d, e, 255] => [c, d, e],
            _ => return None,
        };
        let start = title.find(code)?;
        // `bus7.1.2` and `671.1.2` are ports, and `2.3.2026` is a date.
        let is_glued = title[..start].ends_with(char::is_alphabetic);
        let is_known_processing = groups[1] > 3 || groups[2] == 0;
        (!is_glued && is_known_processing && groups.iter().all(|&group| group < 256))
            .then_some((start..start + code.len(), groups))
    })
}
