//! What the title of a column of readings means: `Voltage (V)`, `kw_reading`, `A- T2 [Wh]`, `1-0:1.8.0`.

use compact_str::{CompactString, ToCompactString, format_compact};

use super::measure::{Accumulation, Code, Flow, Measure, Quantity, Side, Standing};
use super::unit::{Symbol, Unit, symbol};
use super::words::{Word, Words};
use super::{Phase, obis};

const EXTREMES: &str =
    "min max minimum maximum lowest highest vmin vmax imin imax pmin pmax md std stdev stddev";
const OTHER_QUANTITIES: &str = "angle angles vangle iangle deg degrees thd thdv thdi harmonic harmonics frequency \
     freq hz unbalance imbalance flicker sag swell neutral loss losses";
const NOT_MEASURED: &str = "nominal rated rating base limit setpoint contract contracted capacity forecast \
     predicted expected budget previous prev prior opening flag status quality";
const NOT_ELECTRICAL: &str =
    "cost price charge charges bill eur usd gbp aud cents co carbon emissions gas water";

const IMPORT: &str = "import imports imported imp delivered deliv del dlv forward fwd drawn supplied purchased \
     bought inflow bezug levering afname soutirage prelevata";
const EXPORT: &str = "export exports exported exp received recv rec rcv rcvd reverse rev out outflow returned \
     return feedin fed sold sent surplus backfeed injection injected einspeisung abgabe teruglevering injectie \
     immessa";
const CONSUMPTION: &str = "consumption consumed cons verbrauch consommation consumo verbruik";
const GENERATION: &str = "generation generated gen production produced solar pv erzeugung lieferung";
pub(super) const LAGGING: &str = "lag lagging lags ind inductive induktiv inductif";
pub(super) const LEADING: &str = "lead leading leads cap capacitive kapazitiv capacitif";

const TARIFFS: &str = "peak offpeak onpeak midpeak off on mid super critical shoulder day night weekend weekday \
     evening valley ht nt hp hc high low normal standard economy general anytime controlled cl";

/// Words that tell nothing apart.
const FILLERS: &str = "l n ln ll line leg phase ph rms mag magnitude value reading read meter power energy of per \
     the in at grid ac inst instant instantaneous / %";

pub(super) enum Title {
    Reading(Measure),
    /// It can mean either of these.
    Ambiguous(&'static str, &'static str),
    /// Electrical, but of no use here: a maximum, an angle, a rating.
    Electrical,
    Other,
}

pub(super) fn measure(title: &str) -> Option<Measure> {
    match understand(title) {
        Title::Reading(measure) => Some(measure),
        _ => None,
    }
}

pub(super) fn understand(title: &str) -> Title {
    read(title).0
}

/// Whether a title has words that say nothing about a reading, and so may name a meter.
pub(super) fn has_name(title: &str) -> bool {
    !read(&format!("{title} (kWh)")).1.0.is_empty()
}

/// The meaning, and the words that were not understood.
fn read(title: &str) -> (Title, Words) {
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
    check_unit(&words, &mut measure);
    (Title::Reading(measure), words)
}

/// `15 min`, `1/2 hour`, `half-hourly`, as seconds.
pub(super) fn take_interval(words: &mut Words) -> Option<f64> {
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

/// Takes the last symbol of a unit, and any before it, which only name the quantity.
fn take_symbol(words: &mut Words) -> Option<Symbol> {
    let at = words.0.iter().rposition(|word| symbol(&word.written).is_some())?;
    let mut found = symbol(&words.0[at].written)?;
    // kWh per hour is kW.
    if words.is_at(at + 1, "/ per") && words.is_at(at + 2, "h hr") {
        found.unit.energy = false;
        words.0.drain(at + 1..at + 3);
    }
    words.0.retain(|word| symbol(&word.written).is_none());
    Some(found)
}

/// The quantity that the words name, apart from any unit.
fn take_name(words: &mut Words) -> Option<Quantity> {
    // `A+` and `R-` are active and reactive, and `AI` to `RE` their British spellings.
    let is_signed = words.has("+ - plus minus");
    let names_other = words.has("p q active reactive power voltage current pf");
    let british =
        [("ai", "p", "import"), ("ae", "p", "export"), ("ri", "q", "import"), ("re", "q", "export")];
    for (code, letter, direction) in british {
        if !is_signed && words.0.first().is_some_and(|word| word.written == code.to_uppercase()) {
            words.0.splice(..1, [Word::new(letter, false), Word::new(direction, false)]);
        }
    }

    Some(
        if words.take_pair("power", "factor").is_some()
            | words.take("pf cos cosphi cosφ powerfactor leistungsfaktor")
        {
            words.take("phi φ");
            Quantity::PowerFactor
        } else if words.take("voltage voltages u vm vmag spannung tension spanning") {
            Quantity::Volts
        } else if words.take("q reactive reactivepower blindleistung blindenergie blindarbeit")
            || (is_signed && (words.take("r") || words.has("ri rc")))
        {
            Quantity::Reactive
        } else if words.take("apparent scheinleistung") {
            Quantity::Apparent
        } else if words.take("p active real activepower wirkleistung wirkenergie wirkarbeit leistung")
            || (is_signed && !names_other && words.take("a"))
            || words.has("power energy")
        {
            Quantity::Active
        } else if words.take("i current irms strom") {
            Quantity::Amps
        } else {
            return None;
        },
    )
}

/// Takes a numbered name such as `E1`, `Q4`, `QIV` or `Channel 2`; gives the quantity that it implies.
fn take_code(words: &mut Words, unit: Option<Symbol>, measure: &mut Measure) -> Option<Quantity> {
    let identity = &mut measure.identity;
    if let Some(number) = words.take_numbered("channel chan ch register reg kanal") {
        identity.code = Some(Code::Channel(number));
    }
    let fits = |quantity| unit.is_none_or(|unit| unit.quantity == quantity);

    if fits(Quantity::Reactive) {
        if let Some(quadrant) = take_quadrant(words) {
            identity.flow = if quadrant <= 2 { Flow::Import } else { Flow::Export };
            identity.share = format_compact!("quadrant {quadrant}");
            return Some(Quantity::Reactive);
        }
        let letters = if unit.is_some() { "q r" } else { "q" };
        if let Some(number) = words.take_pair(letters, "1 2 3 4").and_then(|word| word.number()) {
            identity.code = Some(Code::Q(number as u8));
            return Some(Quantity::Reactive);
        }
    }

    let australian = [
        ("e", Quantity::Active, Flow::Import),
        ("b", Quantity::Active, Flow::Export),
        ("k", Quantity::Reactive, Flow::Export),
    ];
    let may_be_australian = unit.map_or(words.0.len() == 2, |unit| unit.unit.energy);
    for (letter, quantity, flow) in australian {
        if may_be_australian
            && fits(quantity)
            && let Some(element) = words.take_pair(letter, "1 2 3 4 5 6 7 8 9")
        {
            identity.code = Some(Code::Australian);
            identity.flow = flow;
            identity.share = format_compact!("element {}", element.lower);
            measure.unit = Unit { scale: Some(1.0), energy: true };
            measure.is_vague = unit.is_none();
            return Some(quantity);
        }
    }
    None
}

fn take_quadrant(words: &mut Words) -> Option<usize> {
    let spellings = [("1 i", "qi"), ("2 ii", "qii"), ("3 iii", "qiii"), ("4 iv", "qiv")];
    let found = spellings.into_iter().position(|(number, joined)| {
        let roman = &number[2..];
        words.take_pair("quadrant quad", number).is_some()
            || words.take_pair("q", roman).is_some()
            || words.take(joined)
    });
    found.map(|index| index + 1)
}

/// Sets the quantity and the unit; nothing if the title names neither.
fn take_quantity(words: &mut Words, measure: &mut Measure) -> Option<()> {
    let names_energy = words.has("energy wirkenergie wirkarbeit blindenergie blindarbeit");
    let is_only_amperes = words.0.len() == 1 && words.0[0].written == "A" && words.0[0].in_brackets;
    let unit = take_symbol(words);
    let coded = take_code(words, unit, measure);
    let named = take_name(words);

    let quantity = match (unit.map(|unit| unit.quantity), named) {
        (_, Some(Quantity::PowerFactor)) => Quantity::PowerFactor,
        // Reactive energy is often titled in kWh.
        (Some(Quantity::Active), Some(named @ (Quantity::Reactive | Quantity::Apparent))) => named,
        (Some(quantity), _) => quantity,
        (None, _) if is_only_amperes => Quantity::Amps,
        (None, named) => coded.or(named).or_else(|| {
            measure.is_vague = true;
            let lists = [IMPORT, EXPORT, CONSUMPTION, GENERATION, "usage demand net"];
            lists.iter().any(|list| words.has(list)).then_some(Quantity::Active)
        })?,
    };
    measure.identity.quantity = quantity;

    if let Some(symbol) = unit.filter(|_| quantity != Quantity::PowerFactor) {
        measure.unit = symbol.unit;
        measure.prefix = symbol.prefix;
    }
    measure.unit.energy |= unit.is_none() && names_energy && quantity.is_power();
    if quantity == Quantity::Amps && words.0.last().is_some_and(|last| last.is("a") && last.in_brackets) {
        words.0.pop();
    }
    Some(())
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

/// The direction that the words give, apart from lag and lead.
fn take_flow(words: &mut Words, quantity: Quantity) -> Flow {
    let mut exports = words.take_pair("feed fed", "in").is_some()
        | words.take_pair("to", "grid network utility").is_some()
        | words.take_pair("from by", "customer client").is_some();
    let mut imports = words.take_pair("from", "grid network utility").is_some()
        | words.take_pair("to", "customer client").is_some();
    // A phrase such as `delivered to grid` overrules its verb.
    let has_phrase = exports || imports;
    exports |= words.take(EXPORT) && !has_phrase;
    imports |= words.take(IMPORT) && !has_phrase;

    let plus = words.take("+ plus pos positive");
    let minus = words.take("- minus neg negative");
    let generates = words.take(GENERATION);
    let consumes = words.take(CONSUMPTION);
    match (imports, exports) {
        _ if words.take("net") => Flow::Net,
        (true, true) => Flow::Net,
        (true, false) => Flow::Import,
        (false, true) => Flow::Export,
        _ if plus && minus => Flow::Net,
        _ if plus => Flow::Import,
        _ if minus => Flow::Export,
        _ if generates && quantity == Quantity::Active => Flow::Generation,
        _ if generates => Flow::Export,
        _ if consumes => Flow::Consumption,
        _ => Flow::Unsaid,
    }
}

/// For a title such as `kW (+ export)`, which gives the sign of a net power: whether export is positive.
fn sign_convention(words: &Words) -> Option<bool> {
    let is_outward = |word: &Word| word.is(EXPORT) || word.is(LEADING);
    let sign = words.position("+ - positive negative")?;
    let way = words.0.iter().find(|word| is_outward(word) || word.is(IMPORT) || word.is(LAGGING))?;
    (words.0[sign].in_brackets && way.in_brackets).then(|| words.is_at(sign, "+ positive") == is_outward(way))
}

/// Sets the direction; gives the two meanings of a title that leaves it open.
fn settle_flow(words: &mut Words, measure: &mut Measure) -> Result<(), (&'static str, &'static str)> {
    let has_plus = words.has("+");
    let is_signed = has_plus || words.has("-");
    if has_plus && words.has(IMPORT) && words.has(EXPORT) && !words.has("-") {
        return Err(("the sum of both directions", "their net"));
    }
    let is_turned = sign_convention(words);

    let flow = take_flow(words, measure.quantity());
    let lags = words.take(LAGGING) | (is_signed && words.take("ri"));
    let leads = words.take(LEADING) | (is_signed && words.take("rc"));
    let identity = &mut measure.identity;
    if let Some(is_turned) = is_turned {
        identity.flow = Flow::Net;
        measure.is_turned = is_turned;
    } else if identity.flow != Flow::Unsaid {
        // A quadrant or an Australian channel has said it.
    } else if lags == leads {
        identity.flow = flow;
    } else if is_signed {
        identity.flow = flow;
        identity.share.push_str(if lags { "inductive" } else { "capacitive" });
    } else if (flow == Flow::Import && leads) || (flow == Flow::Export && lags) {
        return Err(("reactive power that is drawn", "fed back, as makers name the quadrants differently"));
    } else {
        identity.flow = if lags { Flow::Import } else { Flow::Export };
    }
    Ok(())
}

/// Reads `PF (+lead/-lag)` and `leading PF`. A positive power factor otherwise lags.
fn take_sign_convention(words: &mut Words, measure: &mut Measure) {
    let sign = words.position("+ - plus minus pos neg positive negative");
    let sense = words.0.iter().position(|word| word.is(LAGGING) || word.is(LEADING));
    let is_positive = sign.is_none_or(|at| words.is_at(at, "+ plus pos positive"));
    let names_both = words.has(LAGGING) && words.has(LEADING);

    if let Some(sense) = sense.filter(|_| sign.is_some() || !names_both) {
        measure.is_turned = words.is_at(sense, LEADING) == is_positive;
    }
    for list in [LAGGING, LEADING, "+ - plus minus pos neg positive negative"] {
        words.take(list);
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
fn check_unit(left: &Words, measure: &mut Measure) {
    if measure.quantity() != Quantity::Volts && !measure.quantity().is_power() {
        return;
    }
    let is_factor = |word: &Word| word.lower.starts_with('0') || word.lower.trim_end_matches('0') == "1";
    let has_factor = left.0.iter().any(|word| word.in_brackets && is_factor(word))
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
        let cases =
            include_str!("../../tests/data/titles.tsv").lines().filter_map(|line| line.split_once('\t'));
        let wrong: Vec<String> = cases
            .filter(|(title, wanted)| meaning(title) != *wanted)
            .map(|(title, wanted)| format!("{title}: {}, not {wanted}", meaning(title)))
            .collect();
        assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    }
}
