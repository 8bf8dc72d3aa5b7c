//! From a meter's channels to its volts, kW and kvar.

use std::collections::BTreeMap;

use rustc_hash::{FxHashMap, FxHashSet};

use super::combine::{best, net};
use super::track::{MeterTracks, Track};
use crate::base::error::{Result, some_of};
use crate::base::linalg::median;
use crate::exports::columns::usage::{Fate, Usage};
use crate::exports::fault::Fault;
use crate::exports::map::MapEntry;
use crate::exports::table::LOST;
use crate::exports::titles::measure::Quantity;
use crate::exports::{Audit, Meter, Phase, ReadOptions, Tally, natural_order};

/// What a power factor may be.
struct Settings {
    /// A column whose usual value is above this is in percent.
    least_percent: f64,
    /// Under this, rounding leaves nothing of the kvar.
    least: f64,
}

const SETTINGS: Settings = Settings { least_percent: 1.5, least: 1e-3 };

/// Gives an id the leading zeros that it has in the map, and has lost in the readings.
pub(crate) fn restore_zeros(
    meters: &mut [MeterTracks],
    options: &ReadOptions,
    audit: &mut Audit,
) -> Result<(), Fault> {
    let mut written = FxHashMap::default();
    for meter in meters {
        let Some(listed) = options.map.listed_as(&meter.id) else { continue };
        if let Some(other) = written.insert(listed, meter.id.clone()) {
            return Err(Fault::TwoSpellings(other, meter.id.clone(), listed.into()));
        }
        if listed != meter.id.to_lowercase() {
            audit.note("some ids match those of the map only without their leading zeros".into());
            if listed.len() > meter.id.len() {
                meter.id = listed.into();
            }
        }
    }
    Ok(())
}

/// Gives each meter its entry of the map, leaves out those that the map places nowhere, and sorts the rest.
pub(crate) fn apply_map(meters: &mut Vec<MeterTracks>, options: &ReadOptions, audit: &mut Audit) {
    meters.sort_by_cached_key(|meter| natural_order(&meter.id));
    for meter in meters.iter_mut() {
        let place = std::mem::replace(&mut meter.entry, options.map.entry(&meter.id)).at;
        if meter.entry.at.is_empty() {
            meter.entry.at = place;
        }
    }

    let left_out: Vec<String> = meters
        .extract_if(.., |meter| meter.entry.at.eq_ignore_ascii_case("none"))
        .map(|meter| meter.id)
        .collect();
    if !left_out.is_empty() {
        audit.note(format!("left out by the map: {}", some_of(left_out)));
    }
}

/// The map's entry for one phase of a meter, or else the meter's.
fn entry_of(meter: &MeterTracks, phase: Phase, options: &ReadOptions) -> MapEntry {
    let name = meter.id.clone() + &phase.suffix();
    if phase != Phase::Whole && options.map.has(&name) {
        options.map.entry(&name)
    } else {
        meter.entry.clone()
    }
}

/// Brings every channel to volts, amperes, kW, kvar or kVA. A share of the nominal voltage needs the feeder,
/// unless the map has a multiplier for it.
pub(crate) fn apply_units(meters: &mut [MeterTracks], options: &ReadOptions) -> Result<()> {
    let mut relative = Vec::new();
    let mut places = Vec::new();
    for (m, meter) in meters.iter().enumerate() {
        let has_volts = meter
            .tracks
            .iter()
            .any(|track| track.quantity() == Quantity::Volts && track.measure.base.is_none());
        for (k, track) in
            meter.tracks.iter().enumerate().filter(|(_, track)| track.measure.base.is_some() && !has_volts)
        {
            let entry = entry_of(meter, track.phase(), options);
            if entry.voltage_multiplier == 1.0 {
                relative.push((m, k));
                places.push(Meter { id: meter.id.clone(), phase: track.phase(), entry, ..Meter::default() });
            }
        }
    }

    let nominal =
        options.feeder.as_ref().filter(|_| !places.is_empty()).map(|feeder| feeder.nominal_volts(&places));
    for (index, (m, k)) in relative.into_iter().enumerate() {
        let track = &mut meters[m].tracks[k];
        let Some(volts) = nominal.as_ref().and_then(|nominal| nominal[index]) else {
            return Err(Fault::NoNominalVoltage {
                title: track.title.to_string(),
                meter: places[index].id.clone(),
            }
            .into());
        };
        track.factor *= volts / track.measure.base.unwrap_or(1.0);
    }

    for track in meters.iter_mut().flat_map(|meter| &mut meter.tracks) {
        track.scale(track.factor * track.measure.unit.scale.unwrap_or(1.0));
    }
    Ok(())
}

/// One phase of a meter, or its totals.
#[derive(Default)]
struct Part {
    volts: Vec<f64>,
    kw: Vec<f64>,
    kvar: Vec<f64>,
    kvar_is_unsigned: bool,
    /// What may stand in for the powers.
    apparent: Vec<Track>,
    amps: Vec<Track>,
    factors: Vec<Track>,
}

impl Part {
    fn new(tracks: Vec<Track>, entry: &MapEntry, usage: &mut Usage) -> Result<Self, Fault> {
        let mut tracks = tracks;
        let mut take =
            |quantity| tracks.extract_if(.., |track| track.quantity() == quantity).collect::<Vec<_>>();
        let volts = best(take(Quantity::Volts), usage)?.inspect(|track| usage.track(track, Fate::Used));
        Ok(Self {
            volts: volts.map(|track| track.values).unwrap_or_default(),
            kw: net(take(Quantity::Active), entry.sign < 0.0, usage)?,
            kvar: net(take(Quantity::Reactive), entry.sign < 0.0, usage)?,
            kvar_is_unsigned: false,
            apparent: take(Quantity::Apparent),
            amps: take(Quantity::Amps),
            factors: take(Quantity::PowerFactor),
        })
    }

    /// Its kVA, from a column of them or from volts and amperes; empty if it has neither.
    fn take_kva(&mut self, from_amps: bool, usage: &mut Usage, audit: &mut Audit) -> Result<Vec<f64>, Fault> {
        let with_unit: Vec<Track> =
            self.apparent.extract_if(.., |track| track.measure.unit.scale.is_some()).collect();
        if !with_unit.is_empty() || !from_amps || self.volts.is_empty() {
            return net(with_unit, false, usage);
        }
        let Some(amps) = best(std::mem::take(&mut self.amps), usage)? else { return Ok(Vec::new()) };
        usage.track(&amps, Fate::Used);
        audit.note("kW is computed as volts times amperes times the power factor, as for one phase".into());
        Ok(self.volts.iter().zip(&amps.values).map(|(volts, amps)| volts * amps / 1e3).collect())
    }

    /// Computes the powers that it lacks. `factors` are its own or its meter's, and may be empty.
    fn complete(
        &mut self,
        factors: &[f64],
        may_add_kw: bool,
        usage: &mut Usage,
        audit: &mut Audit,
    ) -> Result<(), Fault> {
        if self.kw.is_empty() && may_add_kw && !factors.is_empty() {
            let kva = self.take_kva(true, usage, audit)?;
            self.kw = kva.iter().zip(factors).map(|(kva, factor)| kva * factor.abs()).collect();
        }
        if self.kw.is_empty() || !self.kvar.is_empty() {
            return Ok(());
        }

        if !factors.is_empty() {
            audit.note(
                "kvar is computed from cos phi, taken as lagging unless the file says that it leads".into(),
            );
            self.kvar = self.kw.iter().zip(factors).map(|(&kw, &factor)| reactive(kw, factor)).collect();
            self.kvar_is_unsigned = !factors.iter().any(|&factor| (-1.0..0.0).contains(&factor));
        } else if !self.apparent.is_empty() {
            audit.note("kvar is computed from kVA and kW, and taken as lagging".into());
            let kva = self.take_kva(false, usage, audit)?;
            let lagging = |(kw, kva): (&f64, &f64)| {
                if (kw + kva).is_finite() { (kva * kva - kw * kw).max(0.0).sqrt() } else { LOST }
            };
            self.kvar = self.kw.iter().zip(&kva).map(lagging).collect();
            self.kvar_is_unsigned = true;
        }
        Ok(())
    }

    /// Its power factors, as shares that are positive when they lag; empty if it has none.
    fn take_factors(&mut self, usage: &mut Usage) -> Result<Vec<f64>, Fault> {
        let Some(mut track) = best(std::mem::take(&mut self.factors), usage)? else { return Ok(Vec::new()) };
        usage.track(&track, Fate::Used);
        if median(track.known().map(f64::abs).filter(|&factor| factor > 0.0)) > SETTINGS.least_percent {
            track.values.iter_mut().for_each(|factor| *factor /= 100.0);
        }
        Ok(track.values.into_iter().map(|factor| if factor.abs() <= 1.0 { factor } else { LOST }).collect())
    }
}

fn reactive(kw: f64, factor: f64) -> f64 {
    match factor.abs() {
        _ if kw == 0.0 => 0.0,
        size if (SETTINGS.least..=1.0).contains(&size) => {
            kw.abs() * (factor.powi(-2) - 1.0).sqrt().copysign(factor)
        }
        _ => LOST,
    }
}

/// The parts of one meter, and the title of an apparent power or a current that is all it has of its load.
fn parts_of(
    meter: &mut MeterTracks,
    options: &ReadOptions,
    usage: &mut Usage,
    audit: &mut Audit,
) -> Result<(BTreeMap<Phase, Part>, Option<String>), Fault> {
    let mut by_phase = BTreeMap::<Phase, Vec<Track>>::new();
    for track in meter.tracks.drain(..) {
        by_phase.entry(track.phase()).or_default().push(track);
    }
    let mut parts = BTreeMap::new();
    for (phase, tracks) in by_phase {
        parts.insert(phase, Part::new(tracks, &entry_of(meter, phase, options), usage)?);
    }

    // The totals come first, and lend their power factor to phases that have currents alone.
    let lacks_kw = parts.values().all(|part| part.kw.is_empty());
    let mut has_total = false;
    let mut total_factors = Vec::new();
    for (&phase, part) in &mut parts {
        let needs_factors = if part.kw.is_empty() { lacks_kw && !has_total } else { part.kvar.is_empty() };
        let own = if needs_factors { part.take_factors(usage)? } else { Vec::new() };
        let factors = if own.is_empty() && lacks_kw { &total_factors } else { &own };
        part.complete(factors, lacks_kw && !has_total, usage, audit)?;
        if phase == Phase::Whole {
            has_total = !part.kw.is_empty();
            total_factors = own;
        }
    }

    let has_kw = parts.values().any(|part| !part.kw.is_empty());
    let has_volts = parts.values().any(|part| !part.volts.is_empty());
    let mut unpowered = None;
    for track in parts.values().flat_map(|part| part.apparent.iter().chain(&part.amps).chain(&part.factors)) {
        let shows_load = !has_kw && track.known().any(|value| value != 0.0);
        // A meter with neither volts nor powers is named as dead, which says more than its columns would.
        if has_kw || has_volts {
            usage.track(track, if shows_load { Fate::Unread } else { Fate::NotNeeded });
        }
        if shows_load && track.quantity() != Quantity::PowerFactor {
            unpowered.get_or_insert_with(|| track.title.to_string());
        }
    }
    Ok((parts, unpowered))
}

/// Makes every value that is no reading NaN; gives how many there are.
fn mark_gaps(series: &mut [f64]) -> usize {
    let mut gaps = 0;
    for value in series {
        let is_reading = value.is_finite();
        gaps += usize::from(!is_reading);
        *value = if is_reading { *value } else { f64::NAN };
    }
    gaps
}

/// The meters, with a part for each phase that has readings.
pub(crate) fn meters(
    all: Vec<MeterTracks>,
    options: &ReadOptions,
    usage: &mut Usage,
    audit: &mut Audit,
) -> Result<Vec<Meter>> {
    let mut meters = Vec::new();
    let mut unpowered = None;
    let mut names = FxHashSet::default();

    for mut whole in all {
        let (mut parts, lacking) = parts_of(&mut whole, options, usage, audit)?;
        unpowered = unpowered.or(lacking);
        names.extend(
            parts.keys().chain([&Phase::Whole]).map(|phase| whole.id.to_lowercase() + &phase.suffix()),
        );
        parts.retain(|_, part| !(part.volts.is_empty() && part.kw.is_empty() && part.kvar.is_empty()));
        // A meter with no reading at all stays, to be named as dead.
        if parts.is_empty() {
            parts.insert(Phase::Whole, Part::default());
        }

        for (phase, Part { volts, kw, kvar, kvar_is_unsigned, .. }) in parts {
            let mut entry = entry_of(&whole, phase, options);
            entry.stated.power_scale |= options.power_unit.is_some();
            entry.stated.voltage_scale |= options.voltage_unit.is_some();

            let name = whole.id.clone() + &phase.suffix();
            let id = whole.id.clone();
            let mut meter =
                Meter { name, id, phase, volts, kw, kvar, kvar_is_unsigned, entry, ..Meter::default() };
            if meter.entry.kvar_sign < 0.0 {
                meter.kvar.iter_mut().for_each(|kvar| *kvar = -*kvar);
            }
            meter.scale_powers(meter.entry.sign * meter.entry.multiplier);
            if meter.entry.voltage_multiplier != 1.0 {
                meter.volts.iter_mut().for_each(|volts| *volts *= meter.entry.voltage_multiplier);
            }
            audit.count(Tally::Missing, meter.series_mut().into_iter().map(|series| mark_gaps(series)).sum());
            meters.push(meter);
        }
    }

    if let Some(title) = unpowered.filter(|_| meters.iter().all(|meter| meter.kw.is_empty())) {
        return Err(Fault::NoPowerFactor(title).into());
    }
    options.map.note_unused(&names, audit);
    Ok(meters)
}
