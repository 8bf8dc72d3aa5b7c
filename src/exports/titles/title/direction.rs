//! The words of a title that give a direction or a sign: import and export, lagging and leading.

use crate::exports::titles::measure::{Flow, Measure, Quantity};
use crate::exports::titles::words::{Word, Words};

pub(super) const IMPORT: &str = "import imports imported imp delivered deliv del dlv forward fwd drawn supplied purchased \
     bought inflow bezug levering afname soutirage prelevata";
pub(super) const EXPORT: &str = "export exports exported exp received recv rec rcv rcvd reverse rev out outflow returned \
     return ret feedin fed sold sent surplus backfeed injection injected einspeisung abgabe teruglevering injectie \
     immessa";
pub(super) const CONSUMPTION: &str = "consumption consumed cons verbrauch consommation consumo verbruik";
pub(super) const GENERATION: &str =
    "generation generated gen production produced solar pv erzeugung lieferung";
pub(crate) const LAGGING: &str = "lag lagging lags ind inductive induktiv inductif";
pub(crate) const LEADING: &str = "lead leading leads cap capacitive kapazitiv capacitif";

/// The direction that the words give, apart from lag and lead.
pub(super) fn take_flow(words: &mut Words, quantity: Quantity) -> Flow {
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
pub(super) fn settle_flow(
    words: &mut Words,
    measure: &mut Measure,
) -> Result<(), (&'static str, &'static str)> {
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
pub(super) fn take_sign_convention(words: &mut Words, measure: &mut Measure) {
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
