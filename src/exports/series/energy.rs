//! From energy to mean power.

use jiff::civil::Weekday;
use rustc_hash::FxHashMap;

use super::accumulation::{self, Verdicts};
use super::register::{Gain, Read, Register};
use super::track::{MeterTracks, Track};
use crate::base::error::Result;
use crate::exports::fault::Fault;
use crate::exports::table::LOST;
use crate::exports::times::align::Steps;
use crate::exports::times::calendar::civil_time;
use crate::exports::times::intervals::{self, steadied};
use crate::exports::times::time::{Anchor, Epoch, HOUR};
use crate::exports::times::timeline::is_linked;
use crate::exports::titles::measure::{Accumulation, Quantity};
use crate::exports::{Audit, Tally, bulk};

/// How a skipped hour is told from a gap, where no zone is given.
struct Settings {
    /// The months in which clocks go forward, on a Sunday, in either hemisphere.
    months: [i8; 4],
    /// They have gone forward by this hour.
    latest_hour: i8,
    /// The registers' gain decides only if it is this factor clear of the midpoint between the two readings of it.
    margin: f64,
}

const SETTINGS: Settings = Settings { months: [3, 4, 9, 10], latest_hour: 4, margin: 1.15 };

/// What one window leaves for the next, by meter and channel.
#[derive(Default)]
pub(crate) struct Memory {
    verdicts: Verdicts,
    /// With its seconds on the timeline in place of the elapsed ones, since those start again in each window.
    last_reads: FxHashMap<(String, usize), Read>,
}

fn is_register(track: &Track) -> bool {
    track.measure.unit.energy && track.measure.identity.accumulation != Accumulation::Interval
}

/// Turns every energy into mean power, in the same multiple of its unit.
pub(crate) fn to_power(
    meters: &mut [MeterTracks],
    steps: &mut Steps,
    memory: &mut Memory,
    audit: &mut Audit,
) -> Result<()> {
    accumulation::settle(meters, &mut memory.verdicts, audit);
    find_skipped_hours(meters, steps, audit)?;

    let mut losses = Vec::new();
    for meter in meters {
        for quantity in [Quantity::Active, Quantity::Reactive, Quantity::Apparent] {
            divide_by_intervals(meter, quantity, steps, audit)?;
        }
        for track in meter.tracks.iter_mut().filter(|track| is_register(track)) {
            check_times(&meter.id, steps, steps.timeline.step())?;
            let key = (meter.id.clone(), track.channel);
            let reads = track.known().count();
            if let Some(last) = difference(track, memory.last_reads.get(&key).copied(), steps, audit) {
                memory.last_reads.insert(key, last);
            }
            let lost = reads.saturating_sub(track.known().count());
            losses.extend(bulk::is_much(lost, reads).then(|| (meter.id.clone(), lost as f64 / reads as f64)));
        }
    }
    let help = "if the column holds the energy of each interval, give it a meaning such as `interval kWh`";
    bulk::warn(losses, "a register dips, starts again or has gaps", help, audit);
    Ok(())
}

fn check_times(id: &str, steps: &Steps, interval: f64) -> Result<(), Fault> {
    if steps.timeline.epoch == Epoch::Steps || interval.is_nan() {
        Err(Fault::EnergyWithoutInterval(id.into()))
    } else {
        Ok(())
    }
}

/// A meter's energies of one quantity share their intervals, since each may be empty while another counts.
fn divide_by_intervals(
    meter: &mut MeterTracks,
    quantity: Quantity,
    steps: &Steps,
    audit: &mut Audit,
) -> Result<()> {
    let is_own =
        |track: &&mut Track| track.quantity() == quantity && track.measure.unit.energy && !is_register(track);
    let tracks: Vec<&mut Track> = meter.tracks.iter_mut().filter(is_own).collect();
    let is_read = |&t: &usize| tracks.iter().any(|track| !track.values[t].is_nan());
    let read_steps: Vec<usize> = (0..steps.elapsed.len()).filter(is_read).collect();

    let times: Vec<f64> = read_steps.iter().map(|&t| steps.elapsed[t]).collect();
    let shown = match times.len() {
        0 => return Ok(()),
        1 => vec![steadied(steps.timeline.step())],
        _ => intervals::from_times(&times, steps.anchor),
    };

    for track in tracks {
        let mut lengths = shown.clone();
        let stated_at =
            |&t: &usize| track.lengths.get(t).copied().filter(|x| !x.is_nan()).or(track.measure.seconds);
        let stated: Vec<f64> = read_steps.iter().map(|t| stated_at(t).unwrap_or(f64::NAN)).collect();
        let own_steps = read_steps.iter().filter(|&&t| !track.values[t].is_nan());
        let own_times: Vec<f64> = own_steps.map(|&t| steps.elapsed[t]).collect();
        intervals::use_stated(&mut lengths, &stated, &own_times);
        check_times(&meter.id, steps, lengths.iter().copied().fold(f64::NAN, f64::max))?;

        if stated.iter().all(|x| x.is_nan())
            && lengths.iter().any(|length| !length.is_nan() && *length != lengths[0])
        {
            audit.note("the interval changes on the way, and each energy is divided by its own".into());
        }
        for (&t, length) in read_steps.iter().zip(lengths) {
            track.values[t] = if length.is_nan() { LOST } else { track.values[t] * HOUR / length };
        }
    }
    Ok(())
}

/// Turns a register into the mean power up to each read; gives the last read.
fn difference(track: &mut Track, earlier: Option<Read>, steps: &Steps, audit: &mut Audit) -> Option<Read> {
    let read_at = |t: usize| Read {
        step: Some(t),
        elapsed: steps.elapsed[t],
        wall: steps.wall[t],
        value: track.values[t],
    };
    let own = (0..track.values.len()).map(read_at).filter(|read| read.value.is_finite());
    let mut reads: Vec<Read> = earlier.into_iter().chain(own).collect();

    let register = Register::new(&reads, &track.measure.identity);
    audit.count(Tally::RegisterBreaks, register.drop_dips(&mut reads));
    audit.note("energy registers are differenced".into());
    track.values.iter_mut().filter(|value| !value.is_nan()).for_each(|value| *value = LOST);

    let times: Vec<f64> = reads.iter().map(|read| read.elapsed).collect();
    let lengths = if reads.len() > 1 { intervals::from_times(&times, Anchor::End) } else { Vec::new() };
    for (pair, &length) in reads.windows(2).zip(lengths.iter().skip(1)) {
        let seconds = steadied(pair[1].elapsed - pair[0].elapsed);
        let gain = match register.gain(pair[0], pair[1]) {
            Gain::Plain(gain) => gain,
            Gain::RolledOver(gain) => {
                audit.count(Tally::Rollovers, 1);
                gain
            }
            Gain::Restarted(gain) => {
                audit.note("energy registers start again each day".into());
                gain
            }
            Gain::Broken => {
                audit.count(Tally::RegisterBreaks, 1);
                continue;
            }
        };
        if is_linked(seconds, length) {
            track.values[pair[1].step?] = gain * HOUR / seconds;
        }
    }

    let last = *reads.last()?;
    Some(Read { step: None, elapsed: last.step.map_or(last.elapsed, |t| steps.timeline.seconds[t]), ..last })
}

/// With no zone, an hour that is missing on a Sunday night in spring is either skipped by the clocks or lost.
/// The registers show which: they gain one interval's energy over it, or an hour's more.
fn find_skipped_hours(meters: &[MeterTracks], steps: &mut Steps, audit: &mut Audit) -> Result<()> {
    if steps.timeline.epoch != Epoch::Local {
        return Ok(());
    }
    for t in 2..steps.wall.len().saturating_sub(1) {
        let step = steps.wall[t - 1] - steps.wall[t - 2];
        if steps.wall[t] - steps.wall[t - 1] != step + HOUR || !is_spring_night(steps.wall[t]) {
            continue;
        }

        let midpoint = ((step + HOUR) / step).sqrt();
        let intervals = intervals_gained(meters, t);
        let time = &steps.timeline.texts[t];
        if intervals < midpoint / SETTINGS.margin {
            audit.note(format!("the registers show that clocks go forward an hour before {time}"));
            steps.elapsed[t..].iter_mut().for_each(|elapsed| *elapsed -= HOUR);
        } else if intervals < midpoint * SETTINGS.margin {
            return Err(Fault::GapOrSummerTime(time.clone()).into());
        }
    }
    Ok(())
}

fn is_spring_night(wall: f64) -> bool {
    civil_time(wall).is_some_and(|time| {
        time.weekday() == Weekday::Sunday
            && SETTINGS.months.contains(&time.month())
            && time.hour() <= SETTINGS.latest_hour
    })
}

/// The gain of all registers up to step `t`, in units of their gains at the steps on either side; NaN if none moves.
fn intervals_gained(meters: &[MeterTracks], t: usize) -> f64 {
    let mut own = 0.0;
    let mut beside = 0.0;
    for track in meters.iter().flat_map(|meter| &meter.tracks).filter(|track| is_register(track)) {
        let size = (track.factor * track.measure.unit.scale.unwrap_or(1.0)).abs();
        let gains = [t - 1, t, t + 1].map(|t| (track.values[t] - track.values[t - 1]).abs() * size);
        if gains.iter().all(|gain| gain.is_finite()) {
            own += gains[1];
            beside += 0.5 * (gains[0] + gains[2]);
        }
    }
    own / beside
}
