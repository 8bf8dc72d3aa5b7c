//! What a meter's channels mean when they are seen together: numbered names, prefixes and missing units.

use compact_str::format_compact;

use super::measure::{Code, Flow, Quantity};
use super::unit::{Prefix, Unit};
use crate::base::error::{Result, some_of};
use crate::base::linalg::median;
use crate::exports::fault::Fault;
use crate::exports::series::track::{MeterTracks, Track};
use crate::exports::{Audit, Cause, Phase, ReadOptions};

/// What sizes of readings are believed.
struct Settings {
    /// No meter on a feeder usually reads this many MW, and no customer usually draws fewer mW.
    mega_or_milli: f64,
    /// A conductor with less than this share of the first one's voltage is a neutral.
    neutral_share: f64,
    /// Two elements of a meter read one voltage to within this share, which is their class of accuracy.
    same_voltage_share: f64,
}

const SETTINGS: Settings = Settings { mega_or_milli: 300.0, neutral_share: 0.2, same_voltage_share: 0.005 };

/// The units that the user gives for channels that have none.
pub(crate) struct GivenUnits {
    power: Option<Unit>,
    voltage: Option<Unit>,
    /// The meters whose currents have shown the kW in one unit of their powers.
    inferred: Vec<(String, f64)>,
}

impl GivenUnits {
    pub fn new(options: &ReadOptions) -> Result<Self> {
        let given = |text: &Option<String>, quantity| {
            text.as_deref().map(|text| Unit::given(text, quantity)).transpose()
        };
        Ok(Self {
            power: given(&options.power_unit, Quantity::Active)?,
            voltage: given(&options.voltage_unit, Quantity::Volts)?,
            inferred: Vec::new(),
        })
    }

    /// Says which units the currents have shown, and names the meters that differ from the rest.
    pub fn report(&self, audit: &mut Audit) {
        if self.inferred.is_empty() {
            return;
        }
        let name = |scale: f64| Unit { scale: Some(scale), energy: false }.name(Quantity::Active);
        let usual = median(self.inferred.iter().map(|&(_, scale)| scale));
        audit.note(format!("powers have no unit; volts times amperes shows them to be in {}", name(usual)));

        for scale in [1e-3, 1.0, 1e3].into_iter().filter(|&scale| name(scale) != name(usual)) {
            let in_this_unit = self.inferred.iter().filter(|(_, own)| name(*own) == name(scale));
            let meters: Vec<String> = in_this_unit.map(|(id, _)| id.clone()).collect();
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
}

pub(crate) fn settle(meter: &mut MeterTracks, units: &mut GivenUnits) -> Result<()> {
    settle_numbered_reactive(&mut meter.tracks);
    drop_neutrals(&mut meter.tracks);
    settle_voltages_of_elements(&mut meter.tracks);
    settle_only_phase(&mut meter.tracks);
    if meter.entry.unit.is_none() {
        settle_prefixes(&mut meter.tracks)?;
    }

    for track in meter.tracks.iter_mut().filter(|track| track.quantity() == Quantity::Volts) {
        if let Some(given) = units.voltage.filter(|_| track.measure.unit.scale.is_none()) {
            track.measure.unit = given;
            track.measure.base = None;
        }
    }
    settle_power_units(meter, units)
}

fn has_code(tracks: &[Track], code: Code) -> bool {
    tracks.iter().any(|track| track.measure.identity.code == Some(code))
}

/// `Q1` is an Australian channel beside `E1`, a phase beside other phases, and otherwise a quadrant.
fn settle_numbered_reactive(tracks: &mut [Track]) {
    let is_australian = has_code(tracks, Code::Australian);
    let has_phases = tracks.iter().any(|track| track.phase() != Phase::Whole);
    let has_powers_by_phase =
        tracks.iter().any(|track| track.quantity() == Quantity::Active && track.phase() != Phase::Whole);
    let has_first_three = [1, 2, 3].into_iter().all(|number| has_code(tracks, Code::Q(number)));
    let are_phases = !has_code(tracks, Code::Q(4)) && (has_powers_by_phase || has_first_three || has_phases);

    for track in tracks {
        let identity = &mut track.measure.identity;
        let Some(Code::Q(number)) = identity.code else { continue };
        if is_australian {
            identity.flow = Flow::Import;
            identity.share = format_compact!("element {number}");
            if track.measure.unit.scale.is_none() {
                track.measure.unit = Unit { scale: Some(1.0), energy: true };
            }
        } else if are_phases {
            identity.phase = Phase::One(usize::from(number) - 1);
        } else if identity.flow == Flow::Unsaid && !track.values.iter().any(|&value| value < 0.0) {
            identity.flow = if number <= 2 { Flow::Import } else { Flow::Export };
            identity.share = format_compact!("quadrant {number}");
        } else {
            identity.share = format_compact!("quadrant {number}");
        }
    }
}

/// Leaves out the conductors of a monitor, or the phases of a one-phase meter, that are at or near ground.
fn drop_neutrals(tracks: &mut Vec<Track>) {
    if !has_code(tracks, Code::MayBeOnlyPhase) {
        return;
    }
    let highest = |phase: Phase| {
        let volts =
            tracks.iter().filter(|track| track.quantity() == Quantity::Volts && track.phase() == phase);
        volts.flat_map(Track::known).reduce(f64::max)
    };
    let is_neutral = |phase: &Phase| {
        let own = || tracks.iter().filter(|track| track.phase() == *phase);
        let is_low = match highest(*phase).zip(highest(Phase::One(0))) {
            Some((own, first)) => own < SETTINGS.neutral_share * first,
            None => own().flat_map(Track::known).all(|value| value == 0.0),
        };
        is_low && own().all(|track| track.measure.identity.code == Some(Code::MayBeOnlyPhase))
    };
    let neutrals: Vec<Phase> = [Phase::One(1), Phase::One(2)].into_iter().filter(is_neutral).collect();
    tracks.retain(|track| !neutrals.contains(&track.phase()));
}

/// In Australia `V2` beside `E2` is the voltage of a second element, such as that of a water heater. If all the
/// elements read the same, they are on one phase.
fn settle_voltages_of_elements(tracks: &mut [Track]) {
    let is_volts = |track: &&Track| track.quantity() == Quantity::Volts;
    let Some(first) = tracks.iter().find(is_volts) else { return };
    let has_element = |track: &Track| {
        let Phase::One(index) = track.phase() else { return false };
        tracks.iter().any(|other| other.measure.identity.share == format_compact!("element {}", index + 1))
    };
    let agrees = |track: &Track| {
        let size = |track: &Track| track.factor * track.measure.unit.scale.unwrap_or(1.0);
        let shares = track
            .values
            .iter()
            .zip(&first.values)
            .map(|(own, other)| (own * size(track) / (other * size(first)) - 1.0).abs());
        median(shares.filter(|share| share.is_finite())) <= SETTINGS.same_voltage_share
    };

    if tracks.iter().filter(is_volts).all(|track| has_element(track) && agrees(track)) {
        let voltages = tracks.iter_mut().filter(|track| track.quantity() == Quantity::Volts);
        voltages.for_each(|track| track.measure.identity.phase = Phase::Whole);
    }
}

/// OBIS, NEM12 and OpenDSS call the one phase of a one-phase meter its first, whichever it is on.
fn settle_only_phase(tracks: &mut [Track]) {
    let is_australian = has_code(tracks, Code::Australian);
    let is_only = |track: &Track| {
        track.phase() == Phase::One(0)
            && (is_australian || track.measure.identity.code == Some(Code::MayBeOnlyPhase))
    };
    if tracks.iter().all(|track| track.phase() == Phase::Whole || is_only(track)) {
        tracks.iter_mut().for_each(|track| track.measure.identity.phase = Phase::Whole);
    }
}

/// `mvar` follows `mW` or `MW`. A prefix that makes the readings absurd is refused.
fn settle_prefixes(tracks: &mut [Track]) -> Result<()> {
    let is_sure = |prefix: &Prefix| matches!(prefix, Prefix::Milli | Prefix::Mega);
    let active = tracks.iter().filter(|track| track.quantity() == Quantity::Active);
    let of_active = active.map(|track| track.measure.prefix).find(is_sure);

    for track in tracks.iter_mut().filter(|track| track.quantity().is_power() && !track.measure.is_certain) {
        let own = track.measure.prefix;
        if !matches!(own, Prefix::Milli | Prefix::Either) {
            continue;
        }
        let prefix = of_active
            .filter(|_| own == Prefix::Either || track.quantity() != Quantity::Active)
            .unwrap_or(own);
        track.measure.unit.scale = Some(if prefix == Prefix::Milli { 1e-6 } else { 1e3 });

        // A register's size says nothing, but its steps do.
        let steps = track.known().zip(track.known().skip(1)).map(|(before, after)| (after - before).abs());
        let largest = track.known().fold(0.0, |largest: f64, value| largest.max(value.abs()));
        let is_absurd = match prefix {
            Prefix::Milli => {
                largest > 0.0
                    && largest < SETTINGS.mega_or_milli
                    && track.known().any(|value| value.fract() != 0.0)
            }
            Prefix::Either if track.measure.unit.energy => median(steps) > SETTINGS.mega_or_milli,
            Prefix::Either => median(track.known().map(f64::abs)) > SETTINGS.mega_or_milli,
            _ => false,
        };
        if is_absurd && track.quantity() == Quantity::Active {
            let title = track.title.to_string();
            return Err(Fault::TwoMeanings {
                title,
                first: "in milliwatts (`mW`)",
                second: "in megawatts (`MW`)",
            }
            .into());
        }
    }
    Ok(())
}

/// The map's unit overrules a title's, and a title's the one for all meters. Currents may show a missing one.
fn settle_power_units(meter: &mut MeterTracks, units: &mut GivenUnits) -> Result<()> {
    let is_power = |track: &Track| track.quantity().is_power();
    let lacks_unit = meter.tracks.iter().any(|track| is_power(track) && track.measure.unit.scale.is_none());
    let stated = meter.entry.unit;
    let fallback = stated.or(units.power);
    let shown = if lacks_unit && fallback.is_none() { scale_from_currents(&meter.tracks) } else { None };

    for track in meter.tracks.iter_mut().filter(|track| is_power(track)) {
        let titled = track.measure.unit;
        let unit = match stated.or(titled.scale.map(|_| titled)).or(units.power) {
            Some(unit) => Unit { energy: unit.energy || titled.energy, ..unit },
            None if shown.is_some() && !titled.energy => Unit { scale: shown, energy: false },
            None if track.quantity() == Quantity::Apparent || track.known().all(|value| value == 0.0) => {
                continue;
            }
            None => return Err(Fault::NoPowerUnit(meter.id.clone()).into()),
        };
        track.measure.unit = unit;
        if titled.scale.is_none() {
            meter.entry.unit.get_or_insert(unit);
        }
    }
    units.inferred.extend(shown.map(|scale| (meter.id.clone(), scale)));
    Ok(())
}

/// The kW in one unit of a meter's powers, where its volts times its amperes show that to within a decade.
fn scale_from_currents(tracks: &[Track]) -> Option<f64> {
    let values_at = |quantity: Quantity, t: usize| {
        let own =
            tracks.iter().filter(move |track| track.quantity() == quantity && track.measure.base.is_none());
        let scale = move |track: &Track| {
            if quantity.is_power() { 1.0 } else { track.measure.unit.scale.unwrap_or(1.0) }
        };
        own.map(move |track| (track.values[t] * track.factor * scale(track)).abs())
            .filter(|value| value.is_finite())
    };
    let decades_at = |t: usize| {
        let kva = values_at(Quantity::Volts, t).next().unwrap_or(0.0)
            * values_at(Quantity::Amps, t).sum::<f64>()
            / 1e3;
        let largest = |quantity| values_at(quantity, t).fold(0.0, f64::max);
        let ratio = kva / largest(Quantity::Active).hypot(largest(Quantity::Reactive));
        if ratio.is_normal() { ratio.log10() } else { f64::NAN }
    };

    let decades = median((0..tracks.first()?.values.len()).map(decades_at));
    let power = [-3, 0, 3].into_iter().find(|&power| (decades - f64::from(power)).abs() < 1.0)?;
    Some(10f64.powi(power))
}
