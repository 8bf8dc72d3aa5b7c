//! What the title of a column means: `Voltage (V)`, `kw_reading`, `P L2 export [Wh]`.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Quantity {
    Volts,
    Active,
    Reactive,
    ActiveOut,
    ReactiveOut,
    PowerFactor,
    Amps,
}

pub(super) const QUANTITIES: usize = 7;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Unit {
    /// The factor to volts, amperes, kW or kvar, if the title gives one.
    pub scale: Option<f64>,
    /// Per interval, or a running total: kWh in place of kW.
    pub energy: bool,
}

/// Where in a polyphase meter a reading is taken. Phases count from 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Phase {
    /// The only one, or the total.
    #[default]
    Whole,
    One(usize),
    /// From this phase to the next.
    Between(usize),
}

impl Phase {
    pub fn parse(word: &str) -> Option<Self> {
        Some(match word.trim_start_matches("phase").trim().trim_start_matches('l').trim_end_matches('n') {
            "1" | "a" => Self::One(0),
            "2" | "b" => Self::One(1),
            "3" | "c" => Self::One(2),
            "12" | "ab" | "21" | "ba" => Self::Between(0),
            "23" | "bc" | "32" | "cb" => Self::Between(1),
            "31" | "ca" | "13" | "ac" => Self::Between(2),
            _ => return None,
        })
    }

    pub fn index(self) -> Option<usize> {
        match self {
            Self::Whole => None,
            Self::One(k) | Self::Between(k) => Some(k),
        }
    }

    /// What follows the meter's id in the name of this part of it.
    pub fn suffix(self) -> String {
        match self {
            Self::Whole => String::new(),
            Self::One(k) => format!(".{}", k + 1),
            Self::Between(k) => format!(".{}.{}", k + 1, (k + 1) % 3 + 1),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Measure {
    pub quantity: Quantity,
    pub unit: Unit,
    pub phase: Phase,
    /// The title has a unit in brackets that is not known.
    pub strange_unit: bool,
}

/// Lower-case words, split at punctuation, at `camelCase` and between letters and digits.
pub(super) fn words(title: &str) -> Vec<String> {
    let chars: Vec<char> = title.chars().take(200).collect();
    let mut spaced = String::new();
    for (k, &c) in chars.iter().enumerate() {
        let lower = |at: Option<usize>| at.and_then(|at| chars.get(at)).is_some_and(|c| c.is_lowercase());
        // Two lower-case letters must come first, so that `kWh` and `kVAr` stay whole.
        let camel = c.is_uppercase() && lower(k.checked_sub(1)) && lower(k.checked_sub(2));
        if camel || (k > 0 && c.is_ascii_digit() != chars[k - 1].is_ascii_digit()) {
            spaced.push(' ');
        }
        spaced.extend(if c.is_alphanumeric() { c } else { ' ' }.to_lowercase());
    }
    let mut all: Vec<String> = Vec::new();
    for word in spaced.split_whitespace() {
        if let Some(before) = all.last_mut()
            && let Some(whole) = one_unit(before, word)
        {
            *before = whole;
        } else {
            all.push(word.into());
        }
    }
    all
}

/// The unit that two words spell together, as in `k W` or `kilowatt hours`.
fn one_unit(first: &str, second: &str) -> Option<String> {
    let whole = match (first, second) {
        ("k" | "kilo", _) => format!("k{second}"),
        ("m" | "mega", _) => format!("m{second}"),
        (_, "h" | "hours") => format!("{first}h"),
        (_, "hour") if first.ends_with("watt") => format!("{first}h"),
        _ => return None,
    };
    unit(&whole).map(|_| whole)
}

fn any_of(words: &[String], list: &str) -> bool {
    list.split(' ').any(|known| words.iter().any(|word| word == known))
}

/// A unit's symbol, in lower case.
pub(super) fn unit(word: &str) -> Option<(Quantity, Unit)> {
    let (stem, energy) = word.strip_suffix('h').map_or((word, false), |stem| (stem, true));
    let (quantity, scale) = match stem {
        "v" | "volt" | "volts" | "vrms" if !energy => (Quantity::Volts, 1.0),
        "kv" | "kvolt" | "kvolts" | "kilovolt" | "kilovolts" if !energy => (Quantity::Volts, 1e3),
        "w" | "watt" | "watts" => (Quantity::Active, 1e-3),
        "kw" | "kwatt" | "kwatts" | "kilowatt" | "kilowatts" => (Quantity::Active, 1.0),
        "mw" | "mwatt" | "mwatts" | "megawatt" | "megawatts" => (Quantity::Active, 1e3),
        "var" | "vars" => (Quantity::Reactive, 1e-3),
        "kvar" | "kvars" => (Quantity::Reactive, 1.0),
        "mvar" => (Quantity::Reactive, 1e3),
        "amp" | "amps" | "amperes" if !energy => (Quantity::Amps, 1.0),
        _ => return None,
    };
    Some((quantity, Unit { scale: Some(scale), energy }))
}

/// What a column of readings holds, unless its title names nothing that is used.
pub(super) fn measure(title: &str) -> Option<Measure> {
    let mut all = words(title);
    if any_of(
        &all,
        "min max minimum maximum angle deg thd apparent kva kvah flag status quality unit units uom nominal base rated neutral",
    ) {
        return None;
    }
    // `Va`, `Ubc`, `Pb`, `PL1`, `kWa`
    if let Some((symbol, phase)) =
        ["kvar", "kw", "pf", "v", "u", "p", "q", "i"].into_iter().find_map(|symbol| {
            let rest = all
                .first()?
                .strip_prefix(symbol)
                .filter(|rest| *rest == "l" || Phase::parse(rest).is_some())?;
            Some((symbol.to_owned(), rest.to_owned()))
        })
    {
        all.splice(..1, [symbol, phase]);
    }
    let symbol = all.iter().rev().find_map(|word| unit(word));
    let quantity = match symbol {
        _ if any_of(&all, "pf factor cos cosphi powerfactor") => Quantity::PowerFactor,
        Some((quantity, _)) => quantity,
        None if any_of(&all, "voltage voltages u vm vmag spannung tension") => Quantity::Volts,
        None if any_of(&all, "q reactive reactivepower blindleistung") => Quantity::Reactive,
        None if any_of(&all, "p active real power activepower energy wirkleistung") => Quantity::Active,
        None if any_of(&all, "i current irms strom") => Quantity::Amps,
        None => return None,
    };
    let bracketed = title.rsplit_once(['(', '[']).map(|(_, inner)| words(inner)).unwrap_or_default();
    if quantity == Quantity::Amps && bracketed == ["a"] {
        all.pop();
    }
    let mut phases =
        all.iter().filter_map(|word| Phase::parse(word).filter(|_| word != "ac" || all.len() <= 2));
    let phase = match (phases.next(), phases.next()) {
        _ if any_of(&all, "total tot sum ph") => Phase::Whole,
        (Some(Phase::One(a)), Some(Phase::One(b))) if a != b => {
            Phase::Between(if (a + 1) % 3 == b { a } else { b })
        }
        (first, _) => first.unwrap_or_default(),
    };
    let outward = any_of(&all, "export exported exp received rec out generated leading capacitive")
        || title.contains(['-', '\u{2212}']) && {
            title.split(['(', '[']).next().is_some_and(|name| name.trim_end().ends_with(['-', '\u{2212}']))
        };
    let harmless = |word: &String| {
        Phase::parse(word).is_some()
            || ["l", "n", "phase", "rms", "avg", "mean", "total"].contains(&word.as_str())
    };
    let has_unit = matches!(quantity, Quantity::Volts | Quantity::Active | Quantity::Reactive);
    // `0.1 kW`, `V x10`
    let factor = |word: &String| word.starts_with('0') || word.trim_end_matches('0') == "1" && word != "1";
    let strange_unit = has_unit
        && (any_of(&all, "pu mv milli")
            || bracketed.iter().any(factor)
            || (symbol.is_none() && !bracketed.iter().all(harmless)));
    let quantity = match quantity {
        Quantity::Active if outward => Quantity::ActiveOut,
        Quantity::Reactive if outward => Quantity::ReactiveOut,
        other => other,
    };
    let unnamed = Unit { scale: None, energy: any_of(&all, "energy") };
    Some(Measure {
        quantity,
        unit: symbol.filter(|_| !strange_unit).map_or(unnamed, |(_, unit)| unit),
        phase,
        strange_unit,
    })
}

/// The columns that together give the time: one, or a date and a time of day.
pub(super) fn time_columns(header: &[String]) -> Vec<usize> {
    let titled = |list: &str| {
        header.iter().position(|title| {
            let all = words(title);
            all.len() < 6 && any_of(&all, list) && !any_of(&all, "zone")
        })
    };
    let clock = titled("time zeit uhrzeit heure");
    match (titled("timestamp datetime isodatetime zeitstempel"), titled("date datum day"), clock) {
        (Some(whole), ..) => vec![whole],
        (_, Some(date), Some(clock)) if date != clock => vec![date, clock],
        (_, date, _) => date.or(clock).or_else(|| titled("ts t step interval period")).into_iter().collect(),
    }
}

pub(super) fn meter_column(header: &[String]) -> Option<usize> {
    let lists = [
        "meter meterid mpan nmi zähler zaehler compteur",
        "port node device sensor serial",
        "id name bus load customer",
    ];
    let fits = |title: &String, list| {
        any_of(&words(title), list) && !any_of(&words(title), "type time date") && measure(title).is_none()
    };
    lists.into_iter().find_map(|list| header.iter().position(|title| fits(title, list)))
}

#[cfg(test)]
mod tests {
    use super::Phase::{Between, One, Whole};
    use super::Quantity::*;
    use super::*;

    #[test]
    fn usual_titles_are_understood() {
        let cases = [
            ("Voltage (V)", Volts, Some(1.0), Whole),
            ("P (W)", Active, Some(1e-3), Whole),
            ("kw_reading", Active, Some(1.0), Whole),
            ("ReactivePower[kVAr]", Reactive, Some(1.0), Whole),
            ("Vab", Volts, Some(1.0), Between(0)),
            ("U L3-L1 (kV)", Volts, Some(1e3), Between(2)),
            ("p2", Active, None, One(1)),
            ("Current (A)", Amps, None, Whole),
            ("Current B (A)", Amps, None, One(1)),
            ("Export kWh", ActiveOut, Some(1.0), Whole),
            ("P- (MW)", ActiveOut, Some(1e3), Whole),
            ("Power Factor", PowerFactor, None, Whole),
            ("P1 (K W)", Active, Some(1.0), One(0)),
            ("q_k_var", Reactive, Some(1.0), Whole),
            ("Mega Watts", Active, Some(1e3), Whole),
        ];
        for (title, quantity, scale, phase) in cases {
            let found = measure(title).unwrap();
            assert_eq!(
                (found.quantity, found.unit.scale, found.phase, found.strange_unit),
                (quantity, scale, phase, false),
                "{title}"
            );
        }
        for title in ["Power (hp)", "v_pu", "P (0.1 kW)", "Voltage (V x10)", "milli volts"] {
            assert!(measure(title).unwrap().strange_unit, "{title}");
        }
        for title in ["Import K Wh", "kW h", "Kilowatt-hour", "kilo watt hours"] {
            assert_eq!(measure(title).unwrap().unit, Unit { scale: Some(1.0), energy: true }, "{title}");
        }
        assert_eq!((measure("Max voltage"), measure("comment")), (None, None));
    }
}
