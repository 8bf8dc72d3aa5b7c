//! The words of a title that give its quantity and its unit: a symbol, a name, or a code such as `E1` or `Q4`.

use compact_str::format_compact;

use super::direction::{CONSUMPTION, EXPORT, GENERATION, IMPORT};
use crate::exports::titles::measure::{Code, Flow, Measure, Quantity};
use crate::exports::titles::unit::{Symbol, Unit, symbol};
use crate::exports::titles::words::{Word, Words};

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

    // These short forms count only beside a power or an energy, since `act` may also stand for actual.
    let is_of_power = words.has("power pwr energy");
    Some(
        if words.take_pair("power", "factor").is_some()
            | words.take("pf cos cosphi cosφ powerfactor leistungsfaktor")
        {
            words.take("phi φ");
            Quantity::PowerFactor
        } else if words.take("voltage voltages u vm vmag spannung tension spanning") {
            Quantity::Volts
        } else if words.take("q reactive reactivepower blindleistung blindenergie blindarbeit")
            || (is_of_power && words.take("react reac rea"))
            || (is_signed && (words.take("r") || words.has("ri rc")))
        {
            Quantity::Reactive
        } else if words.take("apparent apparentpower aprt aprtpower scheinleistung")
            || (is_of_power && words.take("app appar"))
        {
            Quantity::Apparent
        } else if words.take("p active real activepower apower wirkleistung wirkenergie wirkarbeit leistung")
            || (is_of_power && words.take("act"))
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
pub(super) fn take_quantity(words: &mut Words, measure: &mut Measure) -> Option<()> {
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
