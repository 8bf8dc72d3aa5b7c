//! One series of a quantity from all the channels that give it: tariffs add up, exports are subtracted, and of
//! two channels that say the same, one is used.

use std::collections::BTreeMap;

use compact_str::CompactString;

use super::track::Track;
use crate::exports::columns::usage::{Fate, Usage};
use crate::exports::fault::Fault;
use crate::exports::table::LOST;
use crate::exports::titles::measure::{Accumulation, Flow, Quantity, Standing};

/// When two series say the same.
struct Settings {
    /// They differ by at most this share of their size, summed over all steps. Rounding stays far below it.
    tolerance: f64,
    /// A lesser channel fills the gaps of a better one only if they share under this part of its steps, as when
    /// one file gives kW and the next kWh.
    most_overlap: f64,
}

const SETTINGS: Settings = Settings { tolerance: 0.02, most_overlap: 0.1 };

/// Lower is better. The energy of an interval gives its mean power, which a sample or a register's step may not.
fn rank(track: &Track) -> impl Ord + use<> {
    let identity = &track.measure.identity;
    let form = match identity.accumulation {
        _ if !track.measure.unit.energy => 1,
        Accumulation::Interval => 0,
        _ => 2,
    };
    (identity.standing == Standing::Spare, form, identity.standing, track.measure.base.is_some())
}

fn agree(pairs: impl Iterator<Item = (f64, f64)>) -> bool {
    let mut difference = 0.0;
    let mut size = 0.0;
    for (a, b) in pairs.filter(|(a, b)| a.is_finite() && b.is_finite()) {
        difference += (a - b).abs();
        size += a.abs().max(b.abs());
    }
    difference <= SETTINGS.tolerance * size
}

fn pairs<'a>(a: &'a [f64], b: &'a [f64]) -> impl Iterator<Item = (f64, f64)> {
    a.iter().copied().zip(b.iter().copied())
}

/// The best of the channels for one thing. The others are set aside, or fill its gaps.
pub(crate) fn best(mut tracks: Vec<Track>, usage: &mut Usage) -> Result<Option<Track>, Fault> {
    tracks.sort_by_key(rank);
    let mut tracks = tracks.into_iter();
    let Some(mut chosen) = tracks.next() else { return Ok(None) };

    for other in tracks {
        let both = pairs(&chosen.values, &other.values).filter(|(a, b)| !a.is_nan() && !b.is_nan()).count();
        if (both as f64) < SETTINGS.most_overlap * other.known().count() as f64
            && other.measure.base == chosen.measure.base
        {
            let gaps = chosen.values.iter_mut().zip(&other.values).filter(|(own, _)| own.is_nan());
            gaps.for_each(|(own, &value)| *own = value);
            usage.track(&other, Fate::Used);
        } else if rank(&other) == rank(&chosen) && !agree(pairs(&chosen.values, &other.values)) {
            return Err(Fault::SameQuantity(chosen.title.to_string(), other.title.to_string()));
        } else {
            usage.track(&other, Fate::NotNeeded);
        }
    }
    Ok(Some(chosen))
}

/// The signed sum at each step. An empty cell counts as zero only beside a share that has something, since
/// some files leave out the direction or the tariff that rests.
fn add(mut terms: Vec<(f64, Track)>) -> Vec<f64> {
    if let [(1.0, only)] = &mut terms[..] {
        return std::mem::take(&mut only.values);
    }
    let steps = terms.first().map_or(0, |(_, track)| track.values.len());
    let sum_at = |t: usize| {
        let mut sum = 0.0;
        let mut has_empty = false;
        for (sign, track) in &terms {
            match track.values[t] {
                LOST => return LOST,
                // A register that is not read may have counted.
                value if value.is_nan() && track.measure.identity.accumulation == Accumulation::Register => {
                    return LOST;
                }
                value if value.is_nan() => has_empty = true,
                value => sum += if *sign < 0.0 { -value.abs() } else { value },
            }
        }
        if has_empty && sum == 0.0 { f64::NAN } else { sum }
    };
    (0..steps).map(sum_at).collect()
}

/// The channels that make up one direction: its total, or else its shares.
fn direction(tracks: Vec<Track>, usage: &mut Usage) -> Result<Vec<Track>, Fault> {
    let mut by_share = BTreeMap::<CompactString, Vec<Track>>::new();
    for track in tracks {
        by_share.entry(track.measure.identity.share.clone()).or_default().push(track);
    }
    let total = best(by_share.remove("").unwrap_or_default(), usage)?;
    let mut shares = Vec::new();
    for alike in by_share.into_values() {
        shares.extend(best(alike, usage)?);
    }
    let Some(total) = total else { return Ok(shares) };

    let sums = (0..total.values.len())
        .map(|t| shares.iter().map(|share| share.values[t]).filter(|x| !x.is_nan()).sum::<f64>());
    let holds_shares = agree(total.values.iter().copied().zip(sums).filter(|&(_, sum)| sum != 0.0));
    if !holds_shares && !total.measure.is_total && shares.iter().any(|share| rank(share) == rank(&total)) {
        let title = total.title.to_string();
        return Err(Fault::TwoMeanings {
            title,
            first: "the total of the tariffs",
            second: "one more tariff beside them",
        });
    }
    shares.iter().for_each(|share| usage.track(share, Fate::NotNeeded));
    Ok(vec![total])
}

/// Sets aside a demand beside a proper reading, and a peak that is no tariff.
fn drop_maxima(tracks: &mut Vec<Track>, usage: &mut Usage) {
    let is_peak = |track: &Track| !track.measure.unit.energy && track.measure.identity.share == "peak";
    let has_other_tariff = tracks.iter().any(|track| {
        !track.measure.unit.energy && !is_peak(track) && !track.measure.identity.share.is_empty()
    });
    let is_maximum = |track: &Track| is_peak(track) && !has_other_tariff;
    if !tracks.iter().all(is_maximum) {
        tracks.extract_if(.., |track| is_maximum(track)).for_each(|track| usage.track(&track, Fate::Unread));
    }

    let is_spare = |track: &Track| track.measure.identity.standing == Standing::Spare;
    let is_outward = |track: &Track| matches!(track.measure.identity.flow, Flow::Export | Flow::Generation);
    for outward in [false, true] {
        if tracks.iter().any(|track| !is_spare(track) && is_outward(track) == outward) {
            let spares = tracks.extract_if(.., |track| is_spare(track) && is_outward(track) == outward);
            spares.for_each(|track| usage.track(&track, Fate::NotNeeded));
        }
    }
}

/// The net consumption from all channels of one quantity on one phase; empty if there are none. Where the map
/// turns the meter's sign, a generation with nothing beside it is left for the map to turn.
pub(crate) fn net(
    mut tracks: Vec<Track>,
    is_turned_by_map: bool,
    usage: &mut Usage,
) -> Result<Vec<f64>, Fault> {
    drop_maxima(&mut tracks, usage);
    let mut by_flow = BTreeMap::<Flow, Vec<Track>>::new();
    for track in tracks {
        by_flow.entry(track.measure.identity.flow).or_default().push(track);
    }
    for tracks in by_flow.values_mut() {
        *tracks = direction(std::mem::take(tracks), usage)?;
    }

    let (inward, mut outward) = choose_flows(&by_flow)?;
    let is_lone_generation = inward.is_none() && outward == Some(Flow::Generation);
    let inward = if is_lone_generation && is_turned_by_map { outward.take() } else { inward };

    let outward_sign = if has_own_sign(&by_flow) { 1.0 } else { -1.0 };
    let mut terms = Vec::new();
    for (flow, tracks) in by_flow {
        let sign = [(inward, 1.0), (outward, outward_sign)]
            .into_iter()
            .find(|(own, _)| *own == Some(flow))
            .map(|(_, sign)| sign);
        for track in tracks {
            usage.track(&track, if sign.is_some() { Fate::Used } else { Fate::NotNeeded });
            terms.extend(sign.map(|sign| (sign, track)));
        }
    }
    Ok(add(terms))
}

/// Whether one column of kvar has a sign of its own, so that the direction of each row is only that of its kW.
fn has_own_sign(by_flow: &BTreeMap<Flow, Vec<Track>>) -> bool {
    let only = |flow| by_flow.get(&flow).and_then(|tracks| tracks.first().filter(|_| tracks.len() == 1));
    let Some((drawn, fed)) = only(Flow::Import).zip(only(Flow::Export)) else { return false };
    let leads = |track: &Track| track.known().any(|value| value < 0.0);
    let take_turns = pairs(&drawn.values, &fed.values).all(|(a, b)| a.is_nan() || b.is_nan());
    fed.quantity() == Quantity::Reactive
        && take_turns
        && (leads(drawn) || (leads(fed) && fed.known().any(|value| value > 0.0)))
}

/// The direction that is added, and the one that is subtracted.
fn choose_flows(by_flow: &BTreeMap<Flow, Vec<Track>>) -> Result<(Option<Flow>, Option<Flow>), Fault> {
    let has = |flow: Flow| by_flow.contains_key(&flow);
    let first_of = |flows: &[Flow]| flows.iter().copied().find(|&flow| has(flow));
    let is_signed = by_flow
        .get(&Flow::Unsaid)
        .is_some_and(|tracks| tracks.iter().flat_map(Track::known).any(|value| value < 0.0));

    if has(Flow::Import) && has(Flow::Export) {
        return Ok((Some(Flow::Import), Some(Flow::Export)));
    } else if has(Flow::Net) {
        return Ok((Some(Flow::Net), None));
    } else if is_signed {
        return Ok((Some(Flow::Unsaid), None));
    }

    let inward = first_of(&[Flow::Import, Flow::Consumption, Flow::Unsaid]);
    if let Some(inward) = inward.filter(|_| has(Flow::Export) && has(Flow::Generation)) {
        let title = by_flow[&inward][0].title.to_string();
        return Err(Fault::TwoMeanings {
            title,
            first: "what is drawn from the grid",
            second: "all that is used, own generation too",
        });
    }
    Ok((inward, first_of(&[Flow::Export, Flow::Generation])))
}
