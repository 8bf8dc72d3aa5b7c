//! What the title of a column of readings means: `Voltage (V)`, `kw_reading`, `A- T2 [Wh]`, `1-0:1.8.0`.

mod direction;
mod quantity;

pub(crate) use direction::{LAGGING, LEADING};

use compact_str::{CompactString, ToCompactString, format_compact};

use self::direction::{settle_flow, take_flow, take_sign_convention};
use self::quantity::take_quantity;
use super::measure::{Accumulation, Code, Measure, Quantity, Side, Standing};
use super::obis;
use super::reading_type::ReadingType;
use super::words::{Word, Words};
use crate::exports::Phase;

const EXTREMES: &str =
    "min max minimum maximum lowest highest vmin vmax imin imax pmin pmax md std stdev stddev";
const OTHER_QUANTITIES: &str = "angle angles vangle iangle deg degrees thd thdv thdi harmonic harmonics frequency \
     freq hz unbalance imbalance flicker sag swell neutral loss losses";
const NOT_MEASURED: &str = "nominal rated rating base limit setpoint contract contracted capacity forecast \
     predicted expected budget previous prev prior opening flag status quality";
const NOT_ELECTRICAL: &str =
    "cost price charge charges bill eur usd gbp aud cents co carbon emissions gas water";

const TARIFFS: &str = "peak offpeak onpeak midpeak off on mid super critical shoulder day night weekend weekday \
     evening valley ht nt hp hc high low normal standard economy general anytime controlled cl";

/// Words that tell nothing apart.
const FILLERS: &str = "l n ln ll line leg phase ph rms mag magnitude value reading read meter power energy of per \
     the in at grid ac inst instant instantaneous / %";

pub(crate) enum Title {
    Reading(Measure),
    /// It can mean either of these.
    Ambiguous(&'static str, &'static str),
    /// Electrical, but of no use here: a maximum, an angle, a rating.
    Electrical,
    Other,
}

pub(crate) fn measure(title: &str) -> Option<Measure> {
    match understand(title) {
        Title::Reading(measure) => Some(measure),
        _ => None,
    }
}

pub(crate) fn understand(title: &str) -> Title {
    read(title).0
}

/// Whether a title holds a standard's code for a channel, be that of use or not.
pub(crate) fn has_code(title: &str) -> bool {
    obis::has_code(title) || ReadingType::find(title).is_some()
}

/// Whether a title has words that say nothing about a reading, and so may name a meter.
pub(crate) fn has_name(title: &str) -> bool {
    !read(&format!("{title} (kWh)")).1.0.is_empty()
}

/// The meaning, and the words that were not understood.
fn read(title: &str) -> (Title, Words) {
    if let Some(reading_type) = ReadingType::find(title) {
        return (reading_type.meaning(), Words::default());
    }
    let spelt = obis::spell_out(title);
    let mut words = Words::of(spelt.as_deref().unwrap_or(title));
    let mut measure = Measure::default();
    if spelt.is_some() {
        measure.identity.code = Some(Code::MayBeOnlyPhase);
    }

    measure.seconds = take_interval(&mut words);
    measure.base = take_base(&mut words);
    split_phase_letters(&mut words);
    let is_unusable = words.has(EXTREMES) || words.has(NOT_MEASURED);
    if words.has(NOT_ELECTRICAL) {
        return (Title::Other, words);
    } else if words.has(OTHER_QUANTITIES) {
        return (Title::Electrical, words);
    }

    let is_extreme = words.has("high low hi lo");
    // In `Energy (A- export)` the sign is part of a name.
    let is_signed_letter = |pair: &[Word]| {
        pair.iter().any(|word| word.is("+ -")) && pair.iter().any(|word| word.is("a r p q ri rc"))
    };
    if let Some(at) = words.0.windows(2).position(is_signed_letter) {
        words.0[at..at + 2].iter_mut().for_each(|word| word.in_brackets = false);
    }
    if take_quantity(&mut words, &mut measure).is_none() {
        let is_electrical = words.has("vmin vmax imin imax pmin pmax");
        return (if is_electrical { Title::Electrical } else { Title::Other }, words);
    }
    if is_unusable || (is_extreme && !measure.unit.energy) || (measure.unit.energy && words.has("start")) {
        return (Title::Electrical, words);
    }

    match measure.quantity() {
        Quantity::PowerFactor => take_sign_convention(&mut words, &mut measure),
        Quantity::Volts | Quantity::Amps => drop(take_flow(&mut words, Quantity::Active)),
        _ => {
            take_share(&mut words, &mut measure);
            if let Err(ambiguous) = settle_flow(&mut words, &mut measure) {
                return (Title::Ambiguous(ambiguous.0, ambiguous.1), words);
            }
        }
    }
    take_qualifiers(&mut words, &mut measure);
    take_phase(&mut words, &mut measure);

    words.take(FILLERS);
    check_unit(&words, spelt.is_some() && obis::has_scaled_unit(title), &mut measure);
    (Title::Reading(measure), words)
}

/// `15 min`, `1/2 hour`, `half-hourly`, as seconds.
pub(crate) fn take_interval(words: &mut Words) -> Option<f64> {
    const HOURS: &str = "h hr hrs hour hours hourly";
    let is_fraction = |k: usize| words.is_at(k, "1") && words.is_at(k + 1, "/") && words.is_at(k + 3, HOURS);
    if let Some(at) = (0..words.0.len()).find(|&k| is_fraction(k)) {
        let parts = words.0.drain(at..at + 4).nth(2)?.number().filter(|&parts| parts > 0)?;
        return Some(3600.0 / f64::from(parts));
    }
    let is_decimal =
        |k: usize| words.is_at(k, "0") && words.is_at(k + 1, "25 5") && words.is_at(k + 2, HOURS);
    if let Some(at) = (0..words.0.len()).find(|&k| is_decimal(k)) {
        return Some(if words.0.drain(at..at + 3).nth(1)?.is("5") { 1800.0 } else { 900.0 });
    }
    if words.take_pair("half", HOURS).is_some() || words.take("hh halfhour halfhourly") {
        return Some(1800.0);
    } else if words.take_pair("quarter", HOURS).is_some() {
        return Some(900.0);
    }

    for (names, seconds) in
        [("min mins minute minutes m", 60.0), (HOURS, 3600.0), ("sec secs second seconds s", 1.0)]
    {
        // In `L1 min`, the number is a phase and the word a minimum.
        let is_length = |k: usize| {
            let follows_symbol = k > 0 && words.is_at(k - 1, "l phase ph v u i p q");
            let number = words.0[k].number().filter(|&number| number > 3 || (number > 0 && !follows_symbol));
            number.is_some() && words.is_at(k + 1, names)
        };
        if let Some(at) = (0..words.0.len()).find(|&k| is_length(k)) {
            return Some(seconds * f64::from(words.0.drain(at..at + 2).next()?.number()?));
        }
    }
    words.take("hourly").then_some(3600.0)
}

/// `pu`, `% of nominal`, `120 V base`: the value that stands for the nominal voltage.
fn take_base(words: &mut Words) -> Option<f64> {
    if words.take("vpu vmpu") {
        words.0.push(Word::new("voltage", false));
        return Some(1.0);
    }
    let names_voltage = words.has("v u vm vmag volt volts voltage voltages spannung tension");
    let is_per_unit = words.take("pu perunit")
        || words.take_pair("p", "u").is_some()
        || words.take_pair("per", "unit").is_some();
    let stated = words.0.iter().position(|word| word.number().is_some_and(|volts| volts >= 100));

    let base = match stated {
        _ if is_per_unit => 1.0,
        _ if names_voltage && words.take("% percent pct") => 100.0,
        Some(at)
            if names_voltage
                && words.has("base basis based scale scaled normalized normalised equivalent") =>
        {
            f64::from(words.0.remove(at).number()?)
        }
        _ => return None,
    };
    words.take("base basis based scale scaled normalized normalised equivalent nominal nom rated on to");
    Some(base)
}

/// Splits a first word such as `Va`, `Ubc`, `PL1`, `kWa` or `Vavg`.
fn split_phase_letters(words: &mut Words) {
    let Some(first) = words.0.first().filter(|first| !first.in_brackets) else { return };
    let is_split = |letters: &&str| {
        let rest = first.lower.strip_prefix(*letters);
        rest.is_some_and(|rest| {
            ["l", "ln", "ll", "avg", "mean"].contains(&rest) || Phase::parse(rest).is_some()
        })
    };
    if let Some(letters) = ["kvar", "kw", "pf", "v", "u", "p", "q", "i"].into_iter().find(is_split) {
        let halves = [letters, &first.lower[letters.len()..]].map(|half| Word::new(half, false));
        words.0.splice(..1, halves);
    }
}

/// Takes a tariff such as `T1`, `Rate B` or `off-peak`.
fn take_share(words: &mut Words, measure: &mut Measure) {
    let mut names: Vec<CompactString> = Vec::new();
    while let Some(name) = words.take_pair("tariff tarif tarief rate tou tier bin", "a b c d e f") {
        names.push(name.lower.into());
    }
    while let Some(number) = words.take_numbered("t tariff tarif tarief rate tou tier bin cl element") {
        // Tariff 0 is the sum of the others.
        names.extend((number > 0).then(|| number.to_compact_string()));
    }

    let is_tariff =
        |word: &Word| word.is(TARIFFS) && (measure.unit.energy || !word.in_brackets || word.is("peak"));
    names.extend(words.0.extract_if(.., |word| is_tariff(word)).map(|word| word.lower.into()));
    words.take("tariff tarif tarief rate tou");

    let share = &mut measure.identity.share;
    for name in names {
        *share = if share.is_empty() { name } else { format_compact!("{share} {name}") };
    }
}

fn take_qualifiers(words: &mut Words, measure: &mut Measure) {
    let identity = &mut measure.identity;
    let is_mean = words.take("avg ave average mean");
    let is_demand = words.take("demand") && !measure.unit.energy;
    identity.standing = match (is_mean, is_demand) {
        (true, _) => Standing::Mean,
        (_, true) => Standing::Spare,
        _ => Standing::Plain,
    };

    let is_daily = words.take("today daily");
    let is_register = words.take(
        "register registers reg cumulative cum accumulated index counter odometer lifetime totalizer zählerstand \
         zaehlerstand stand",
    );
    let is_interval = words.take("interval delta usage incremental") || measure.seconds.is_some();
    identity.accumulation = match (is_daily, is_register, is_interval) {
        _ if !measure.unit.energy && measure.unit.scale.is_some() => Accumulation::Unsaid,
        (true, ..) => Accumulation::Daily,
        (_, true, _) => Accumulation::Register,
        (.., true) => Accumulation::Interval,
        _ => Accumulation::Unsaid,
    };

    if words.take("secondary sec raw unscaled") {
        measure.side = Side::Secondary;
    } else if words.take("primary pri prim scaled billed") {
        measure.side = Side::Primary;
    }
    measure.is_total = words.take("total tot sum");
}

fn take_phase(words: &mut Words, measure: &mut Measure) {
    // `3ph` and `3 phase` are all the phases, and `ph 3` is one of them.
    let is_polyphase = words.take_pair("3 three", "ph phase").is_some();
    if words.0.iter().any(|word| !word.is("ac")) {
        words.take("ac");
    }
    let taken = words.0.extract_if(.., |word| Phase::parse(&word.lower).is_some());
    let phases: Vec<Phase> = taken.filter_map(|word| Phase::parse(&word.lower)).collect();

    measure.identity.phase = match phases[..] {
        _ if is_polyphase || phases.len() > 2 => Phase::Whole,
        [Phase::One(a), Phase::One(b)] if a != b => Phase::Between(if (a + 1) % 3 == b { a } else { b }),
        [first, ..] => first,
        [] => Phase::Whole,
    };
    // The `a` of `current_a` may be its unit.
    if measure.quantity() == Quantity::Amps && measure.identity.code.is_none() {
        measure.identity.code = Some(Code::MayBeOnlyPhase);
    }
}

/// Marks a unit such as `0.1 kW`, `V x10` or `hp` as unknown.
fn check_unit(left: &Words, is_scaled: bool, measure: &mut Measure) {
    if measure.quantity() != Quantity::Volts && !measure.quantity().is_power() {
        return;
    }
    let is_factor = |word: &Word| word.lower.starts_with('0') || word.lower.trim_end_matches('0') == "1";
    let has_factor = is_scaled
        || left.0.iter().any(|word| word.in_brackets && is_factor(word))
        || left.0.windows(2).any(|pair| pair[0].is("x") && pair[1].number().is_some());
    let has_other_unit = measure.unit.scale.is_none()
        && measure.base.is_none()
        && left.0.iter().any(|word| word.in_brackets || word.is("mv milli"));
    let is_per_unit_power = measure.base.is_some() && measure.quantity() != Quantity::Volts;

    measure.strange_unit = has_factor || has_other_unit || is_per_unit_power;
    if measure.strange_unit || measure.base.is_some() {
        measure.unit.scale = None;
    }
    if measure.strange_unit {
        measure.base = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn meaning(title: &str) -> String {
        match understand(title) {
            Title::Reading(measure) if measure.strange_unit => "strange".into(),
            Title::Reading(measure) => measure.to_string(),
            Title::Ambiguous(..) => "ambiguous".into(),
            Title::Electrical => "electrical".into(),
            Title::Other => "other".into(),
        }
    }

    #[test]
    fn titles_are_understood() {
        let cases = include_str!("../../../../tests/data/titles.tsv")
            .lines()
            .filter_map(|line| line.split_once('\t'));
        let wrong: Vec<String> = cases
            .filter(|(title, wanted)| meaning(title) != *wanted)
            .map(|(title, wanted)| format!("{title}: {}, not {wanted}", meaning(title)))
            .collect();
        assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    }
}
