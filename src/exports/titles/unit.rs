//! The symbols of units.

use super::measure::Quantity;
use crate::exports::fault::Fault;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Unit {
    /// The factor to volts, amperes, kW, kvar or kVA, if it is known.
    pub scale: Option<f64>,
    /// Per interval, or a running total: kWh in place of kW.
    pub energy: bool,
}

/// How the letter m before a unit is written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Prefix {
    #[default]
    Other,
    Milli,
    Mega,
    /// All in lower case, as in `p_mw`. It is taken as mega until the meter's other channels say otherwise.
    Either,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Symbol {
    pub quantity: Quantity,
    pub unit: Unit,
    pub prefix: Prefix,
}

const PREFIXES: [(&str, f64); 6] =
    [("", 1.0), ("kilo", 1e3), ("k", 1e3), ("mega", 1e6), ("milli", 1e-3), ("m", 1e6)];

/// Reads a symbol as it was written, since `mW` is not `MW`. A bare `A` is left to the caller.
pub(crate) fn symbol(written: &str) -> Option<Symbol> {
    let lower = written.to_lowercase();
    let hours = ["hours", "hour", "hrs", "hr", "h"].iter().find_map(|suffix| lower.strip_suffix(suffix));
    let energy = hours.is_some();

    PREFIXES.into_iter().find_map(|(letters, factor)| {
        // On some processors `memcmp` is very slow on an empty text, which shows in tables of many columns.
        let stem = hours.unwrap_or(&lower);
        let quantity = match if letters.is_empty() { stem } else { stem.strip_prefix(letters)? } {
            "w" | "watt" | "watts" => Quantity::Active,
            "var" | "vars" => Quantity::Reactive,
            "va" => Quantity::Apparent,
            "v" | "volt" | "volts" | "vrms" if !energy => Quantity::Volts,
            "amp" | "amps" | "ampere" | "amperes" if !energy => Quantity::Amps,
            "a" if !energy && written.len() == 2 && written.ends_with('A') => Quantity::Amps,
            _ => return None,
        };
        let prefix = match letters {
            "m" if written == lower => Prefix::Either,
            "m" if written.starts_with('m') => Prefix::Milli,
            "m" | "mega" => Prefix::Mega,
            "milli" => Prefix::Milli,
            _ => Prefix::Other,
        };
        // No meter gives megavolts or megaamperes: `MV` is the voltage level.
        if !quantity.is_power() && matches!(prefix, Prefix::Mega | Prefix::Either) {
            return None;
        }

        let factor = if prefix == Prefix::Milli { 1e-3 } else { factor };
        let scale = if quantity.is_power() { factor / 1e3 } else { factor };
        Some(Symbol { quantity, unit: Unit { scale: Some(scale), energy }, prefix })
    })
}

impl Unit {
    /// The unit that a user gives for volts or for active power: a symbol, or the volts or kW in one unit.
    pub fn given(text: &str, quantity: Quantity) -> Result<Self, Fault> {
        let named = symbol(text).filter(|symbol| symbol.quantity == quantity).map(|symbol| symbol.unit);
        let factor = text.parse().ok().filter(|factor| (1e-9..1e9).contains(factor));
        let wanted = match quantity {
            Quantity::Volts => "a unit such as V or kV",
            _ => "a unit such as W, kW, MW, Wh or kWh",
        };
        named
            .or(factor.map(|factor| Self { scale: Some(factor), energy: false }))
            .ok_or_else(|| Fault::Cell { cell: text.into(), wanted })
    }

    /// Its symbol, or else its scale.
    pub fn name(self, quantity: Quantity) -> String {
        let scale = self.scale.unwrap_or(1.0);
        let factor = if quantity.is_power() { scale * 1e3 } else { scale };
        let prefixes = [("m", 1e-3), ("", 1.0), ("k", 1e3), ("M", 1e6)];
        let Some((prefix, _)) = prefixes.into_iter().find(|(_, own)| (own / factor - 1.0).abs() < 1e-9)
        else {
            return scale.to_string();
        };
        let stem = match quantity {
            Quantity::Volts => "V",
            Quantity::Amps => "A",
            Quantity::Reactive => "var",
            Quantity::Apparent => "VA",
            Quantity::Active | Quantity::PowerFactor => "W",
        };
        format!("{prefix}{stem}{}", if self.energy { "h" } else { "" })
    }
}
