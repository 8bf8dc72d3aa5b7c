//! Raw columns to volts, kW and kvar: units, energy, import and export, power factor, and the map.

use super::grid::Channel;
use super::header::{self, Quantity, Unit};
use super::map::MapEntry;
use super::time::Epoch;
use super::timeline::{Timeline, spacing};
use super::{Audit, Cause, Meter, ReadOptions, Tally, natural_order};
use crate::error::{Error, Result, some_of};
use crate::linalg::median;

/// Energy for each interval can rise fewer times in a row by chance.
const REGISTER_RISES: usize = 12;

const POWERS: [Quantity; 4] =
    [Quantity::Active, Quantity::Reactive, Quantity::ActiveOut, Quantity::ReactiveOut];

/// A unit's symbol, or the kW or volts in one unit.
pub(super) fn parse_unit(text: &str, voltage: bool) -> Result<Unit, String> {
    let symbol = header::unit(&text.to_lowercase())
        .filter(|(kind, _)| *kind == if voltage { Quantity::Volts } else { Quantity::Active });
    let factor =
        text.parse().ok().filter(|x| (1e-9..1e9).contains(x)).map(|x| Unit { scale: Some(x), energy: false });
    let usual = if voltage { "V or kV" } else { "W, kW, MW, Wh or kWh" };
    symbol.map(|(_, unit)| unit).or(factor).ok_or_else(|| format!("`{text}` is not a unit such as {usual}"))
}

/// The kW in one unit of a meter's powers, where its volts times its amperes show that.
fn scale_from_currents(parts: &[Channel]) -> Option<f64> {
    let at = |part: &Channel, quantity: Quantity, t: usize| {
        part.series[quantity as usize].get(t).copied().filter(|x| !x.is_nan())
    };
    let ratio = |t: usize| {
        let volts =
            |part: &Channel| Some(at(part, Quantity::Volts, t)? * part.units[0]?.scale.unwrap_or(1.0));
        let amps: f64 = parts.iter().filter_map(|part| at(part, Quantity::Amps, t)).sum();
        let written = parts.iter().filter_map(|part| {
            Some(at(part, Quantity::Active, t)?.hypot(at(part, Quantity::Reactive, t).unwrap_or(0.0)))
        });
        let ratio = parts.iter().find_map(volts).unwrap_or(0.0) * amps / 1e3 / written.fold(0.0, f64::max);
        if ratio.is_normal() { ratio.log10() } else { f64::NAN }
    };
    let decades = median((0..parts.iter().map(|part| part.series[0].len()).max()?).map(ratio));
    [-3, 0, 3]
        .into_iter()
        .find(|&power| (decades - f64::from(power)).abs() < 1.0)
        .map(|power| 10f64.powi(power))
}

/// Energy in each interval, or a register that only rises, to mean power.
fn to_power(series: &mut [f64], timeline: &Timeline, id: &str, audit: &mut Audit) -> Result<()> {
    let known: Vec<usize> = (0..series.len()).filter(|&t| !series[t].is_nan()).collect();
    let own = spacing(known.iter().map(|&t| timeline.seconds[t]));
    let interval = if own.is_nan() { timeline.step() } else { own };
    if timeline.epoch == Epoch::Steps || interval.is_nan() {
        return Err(Error::input(format!(
            "meter `{id}` gives energy, which needs two or more real times to become power"
        )));
    }
    let rises = known.windows(2).filter(|pair| series[pair[1]] > series[pair[0]]).count();
    let falls = known.windows(2).filter(|pair| series[pair[1]] < series[pair[0]]).count();
    if rises >= REGISTER_RISES && falls * 50 <= rises {
        audit.note("energy registers that only rise are differenced".into());
        for pair in known.windows(2).rev() {
            let (gap, gain) =
                (timeline.seconds[pair[1]] - timeline.seconds[pair[0]], series[pair[1]] - series[pair[0]]);
            series[pair[1]] = if gap <= 1.5 * interval && gain >= 0.0 { gain } else { f64::NAN };
        }
        series[known[0]] = f64::NAN;
    } else if rises > 0 && falls == 0 {
        audit.note(format!(
            "energies that rise under {REGISTER_RISES} times are read as per interval, not as registers"
        ));
    }
    series.iter_mut().for_each(|x| *x *= 3600.0 / interval);
    Ok(())
}

/// Import less export. Where only one is given, the other is zero.
fn net(inward: Vec<f64>, outward: &[f64]) -> Vec<f64> {
    if outward.is_empty() {
        return inward;
    }
    let one = |(t, &out): (usize, &f64)| match inward.get(t).copied().unwrap_or(f64::NAN) {
        taken if out.is_nan() => taken,
        taken => {
            if taken.is_nan() {
                -out.abs()
            } else {
                taken - out.abs()
            }
        }
    };
    outward.iter().enumerate().map(one).collect()
}

fn meter(mut part: Channel, entry: &MapEntry, timeline: &Timeline, audit: &mut Audit) -> Result<Meter> {
    for (quantity, (series, unit)) in part.series.iter_mut().zip(part.units).enumerate() {
        let multiplier = match quantity {
            _ if quantity == Quantity::Volts as usize => entry.voltage_multiplier,
            _ if POWERS.iter().any(|&power| power as usize == quantity) => entry.multiplier,
            _ => continue,
        };
        let Some(unit) = unit else { continue };
        let scale = multiplier * unit.scale.unwrap_or(1.0);
        if scale != 1.0 {
            series.iter_mut().for_each(|x| *x *= scale);
        }
        if unit.energy {
            to_power(series, timeline, &part.id, audit)?;
        }
    }
    let [volts, active, reactive, active_out, reactive_out, factors, _] = part.series;
    let (kw, mut kvar) = (net(active, &active_out), net(reactive, &reactive_out));
    if kvar.is_empty() && !factors.is_empty() && !kw.is_empty() {
        audit.note("kvar is computed from cos phi, taken as lagging where that is positive".into());
        let whole = if median(factors.iter().map(|x| x.abs())) > 1.5 { 100.0 } else { 1.0 };
        let tangent = |pf: f64| {
            if (1e-3..=1.0).contains(&pf.abs()) { (pf.powi(-2) - 1.0).sqrt().copysign(pf) } else { f64::NAN }
        };
        kvar = kw
            .iter()
            .zip(&factors)
            .map(|(&p, pf)| if p == 0.0 { 0.0 } else { p.abs() * tangent(pf / whole) })
            .collect();
    }
    let (name, id, phase) = (part.id.clone() + &part.phase.suffix(), part.id, part.phase);
    let mut meter = Meter { name, id, phase, volts, kw, kvar, entry: entry.clone() };
    meter.scale_powers(entry.sign);
    audit.count(Tally::Missing, meter.series().flatten().filter(|x| x.is_nan()).count());
    Ok(meter)
}

/// The meters in the order of their names.
pub(super) fn meters(
    mut channels: Vec<Channel>,
    timeline: &Timeline,
    options: &ReadOptions,
    audit: &mut Audit,
) -> Result<Vec<Meter>> {
    let given = |text: &Option<String>, voltage| {
        text.as_deref().map(|text| parse_unit(text, voltage)).transpose().map_err(Error::input)
    };
    let (power_unit, voltage_unit) =
        (given(&options.power_unit, false)?, given(&options.voltage_unit, true)?);
    channels.sort_by_cached_key(|channel| (natural_order(&channel.id), channel.phase));
    let (mut meters, mut inferred, mut left_out) = (Vec::new(), Vec::new(), Vec::new());
    for parts in channels.chunk_by_mut(|a, b| a.id.to_lowercase() == b.id.to_lowercase()) {
        let (id, shown) = (parts[0].id.clone(), scale_from_currents(parts));
        let mut entry = options.map.entry(&id);
        if entry.at.eq_ignore_ascii_case("none") {
            left_out.push(id);
            continue;
        }
        for part in parts.iter_mut() {
            if let Some(unit) =
                part.units[Quantity::Volts as usize].as_mut().filter(|unit| unit.scale.is_none())
            {
                *unit = voltage_unit.unwrap_or(*unit);
            }
            for power in POWERS.map(|power| power as usize) {
                let Some(titled) = part.units[power] else { continue };
                let stated = entry.unit.or(Some(titled).filter(|unit| unit.scale.is_some())).or(power_unit);
                let unit = match (stated, shown) {
                    (Some(unit), _) => Unit { energy: unit.energy || titled.energy, ..unit },
                    (None, Some(scale)) if !titled.energy => {
                        inferred.push((id.clone(), scale));
                        Unit { scale: Some(scale), energy: false }
                    }
                    _ if part.series[power].iter().all(|&x| x == 0.0 || x.is_nan()) => continue,
                    _ => {
                        return Err(Error::input(format!(
                            "the powers of meter `{id}` have no unit; give it with `--power-unit` or in the map"
                        )));
                    }
                };
                (part.units[power], entry.unit) =
                    (Some(unit), entry.unit.or(Some(unit).filter(|_| titled.scale.is_none())));
            }
        }
        for part in parts {
            let named = options.map.has(&(id.clone() + &part.phase.suffix())) && part.phase.index().is_some();
            let own =
                if named { options.map.entry(&(id.clone() + &part.phase.suffix())) } else { entry.clone() };
            meters.push(meter(std::mem::take(part), &own, timeline, audit)?);
        }
    }
    inferred.dedup();
    report_units(&inferred, audit);
    if !left_out.is_empty() {
        audit.note(format!("left out by the map: {}", some_of(left_out)));
    }
    options.map.note_unused(&meters, audit);
    // A part with nothing in it is an empty column, unless the whole meter is like that.
    let alive: rustc_hash::FxHashSet<String> =
        meters.iter().filter(|m| m.series().next().is_some()).map(|m| m.id.clone()).collect();
    meters.retain(|meter| meter.series().next().is_some() || !alive.contains(&meter.id));
    Ok(meters)
}

pub(super) fn unit_name(unit: Unit) -> String {
    let scale = unit.scale.unwrap_or(1.0);
    let symbol = [(1e-3, "W"), (1.0, "kW"), (1e3, "MW")]
        .into_iter()
        .find(|(known, _)| (known / scale - 1.0).abs() < 1e-9);
    symbol.map_or(scale.to_string(), |(_, name)| format!("{name}{}", if unit.energy { "h" } else { "" }))
}

fn report_units(inferred: &[(String, f64)], audit: &mut Audit) {
    let usual = median(inferred.iter().map(|&(_, scale)| scale));
    let name = |scale: f64| unit_name(Unit { scale: Some(scale), energy: false });
    if !inferred.is_empty() {
        audit.note(format!("powers have no unit; volts times amperes shows them to be in {}", name(usual)));
    }
    for scale in [1e-3, 1.0, 1e3].into_iter().filter(|&scale| name(scale) != name(usual)) {
        let meters: Vec<String> =
            inferred.iter().filter(|(_, own)| name(*own) == name(scale)).map(|(id, _)| id.clone()).collect();
        if !meters.is_empty() {
            let message = format!(
                "{} give powers in {}, and the other meters in {}; each is read in its own unit",
                some_of(&meters),
                name(scale),
                name(usual)
            );
            audit.find(Cause::Unit, meters, message, "confirm it in the `unit` column of the map");
        }
    }
}
