//! What a simulated feeder's loads draw, and how its source moves, from one time step to the next.

use rayon::prelude::*;

use super::SimulationOptions;
use crate::base::error::Result;
use crate::base::linalg::C;
use crate::base::random::Random;
use crate::grid::flow::{Demand, State};

/// These describe the simulation alone; no estimator knows them.
struct Settings {
    /// A load's log-normal spread about its shape on a feeder, where it is one customer or a few.
    feeder_spread: f64,
    /// The same on a transmission case, where it is a town.
    transmission_spread: f64,
    /// The correlation of that over 15 minutes, with which a departure lasts about an hour.
    load_memory: f64,
    /// The output of a feeder's generator that has no shape, as a share of its rating.
    generator_level: f64,
    /// The spread of the source's magnitude, about that of a regulated substation.
    source_spread: f64,
    /// Its correlation over 15 minutes, with which a departure lasts about five hours.
    source_memory: f64,
    /// A spiky load idles, at this share of its level, while a slow wander is under `idle_below`: a sixth of the time.
    idle_level: f64,
    idle_below: f64,
    idle_memory: f64,
    /// It draws this many times its level while a quick wander is over `spike_above`: one step in twenty.
    spike_level: f64,
    spike_above: f64,
    spike_memory: f64,
    /// A load of more watts than this is several customers, whose spikes do not meet.
    household_watts: f64,
    /// Solar panels give this many times the load's rating under a clear noon sky.
    panel_size: f64,
    /// The log-normal spread of the clouds, which all panels share, and their correlation over 15 minutes.
    cloud_spread: f64,
    cloud_memory: f64,
}

const SETTINGS: Settings = Settings {
    feeder_spread: 0.3,
    transmission_spread: 0.05,
    load_memory: 0.7,
    generator_level: 0.8,
    source_spread: 0.005,
    source_memory: 0.95,
    idle_level: 0.05,
    idle_below: -1.0,
    idle_memory: 0.93,
    spike_level: 4.0,
    spike_above: 1.64,
    spike_memory: 0.4,
    household_watts: 12e3,
    panel_size: 1.5,
    cloud_spread: 0.5,
    cloud_memory: 0.9,
};

/// A night's load with a morning peak and a larger evening one.
fn daily_curve(hour: f64) -> f64 {
    let peak = |at: f64, width: f64| (-(hour % 24.0 - at).powi(2) / width).exp();
    0.7 + 0.2 * peak(8.0, 4.0) + 0.45 * peak(19.0, 8.0)
}

/// The factor that spikes and idle hours put on a load of so many watts at each step. Its mean is about one.
fn spikes(random: &mut Random, watts: f64, steps: usize, quarter_hours: f64) -> Vec<f64> {
    let slow = random.wander(steps, SETTINGS.idle_memory.powf(quarter_hours));
    let quick = random.wander(steps, SETTINGS.spike_memory.powf(quarter_hours));
    let share = (SETTINGS.household_watts / watts.abs()).sqrt().min(1.0);

    let factor = |(slow, quick): (f64, f64)| match () {
        () if quick > SETTINGS.spike_above => SETTINGS.spike_level,
        () if slow < SETTINGS.idle_below => SETTINGS.idle_level,
        () => 1.0,
    };
    slow.into_iter().zip(quick).map(|wanders| 1.0 + share * (factor(wanders) - 1.0)).collect()
}

/// The sun at each of these hours, as a share of a clear noon.
fn sunshine(hours: impl ExactSizeIterator<Item = f64>, seed: u64, quarter_hours: f64) -> Vec<f64> {
    let clouds =
        Random::new(seed, "clouds", 0).wander(hours.len(), SETTINGS.cloud_memory.powf(quarter_hours));
    let clear = |hour: f64| (std::f64::consts::PI * (hour - 6.0) / 12.0).sin().max(0.0);
    hours
        .zip(clouds)
        .map(|(hour, cloud)| clear(hour) * (SETTINGS.cloud_spread * cloud).exp().min(1.0))
        .collect()
}

/// The power of each device's ports at each step, and the source's magnitude and unbalance.
pub(super) fn demands(
    state: &State,
    steps: usize,
    options: &SimulationOptions,
) -> Result<impl Fn(usize) -> Demand + Sync> {
    let circuit = state.circuit();
    let is_feeder = circuit.held.is_empty();
    let usual_spread = if is_feeder { SETTINGS.feeder_spread } else { SETTINGS.transmission_spread };
    let spread = options.load_spread.unwrap_or(usual_spread);
    let reactive_spread = options.reactive_spread.unwrap_or(usual_spread / 2.0);

    let quarter_hours = options.flow_minutes() / 15.0;
    let hours = || (0..steps).map(|t| t as f64 * quarter_hours / 4.0);
    let daily: Vec<f64> = hours().map(|hour| options.load_scale * daily_curve(hour)).collect();
    let sun = sunshine(hours(), options.seed, quarter_hours);

    let series = circuit.devices.par_iter().zip(&state.powers).enumerate().map(|(index, (device, rated))| {
        // On a transmission case the generators follow the load, or the slack would carry all of its changes.
        let without_shape = |&level: &f64| {
            let level = if device.generates && is_feeder { SETTINGS.generator_level } else { level };
            (level, level)
        };
        let levels = match &device.shape {
            Some(shape) => shape.factors(hours())?,
            None => daily.iter().map(without_shape).collect(),
        };

        let mut random = Random::new(options.seed, "load", index);
        let memory = SETTINGS.load_memory.powf(quarter_hours);
        let (sizes, turns) = (random.wander(steps, memory), random.wander(steps, memory));
        let at = |((&(p, q), size), turn): ((&(f64, f64), f64), f64)| {
            C::new(rated.re * p, rated.im * q + rated.re * p * reactive_spread * turn)
                * (spread * size - spread * spread / 2.0).exp()
        };
        let mut powers: Vec<C> = levels.iter().zip(sizes).zip(turns).map(at).collect();

        if options.spiky && !device.generates {
            let factors = spikes(&mut random, rated.re, steps, quarter_hours);
            powers.iter_mut().zip(factors).for_each(|(power, factor)| *power *= factor);
        }
        if !device.generates && Random::new(options.seed, "solar", index).chance(options.solar) {
            let panels = SETTINGS.panel_size * options.load_scale * rated.re;
            powers.iter_mut().zip(&sun).for_each(|(power, sun)| *power -= panels * sun);
        }
        Ok(powers)
    });
    let series: Vec<Vec<C>> = series.collect::<Result<_>>()?;

    let source =
        Random::new(options.seed, "source", 0).wander(steps, SETTINGS.source_memory.powf(quarter_hours));

    // Half of the mean square of its negative sequence is steady, and half wanders.
    let mut random = Random::new(options.seed, "unbalance", 0);
    let steady = C::from_polar(std::f64::consts::SQRT_2, random.complex().arg());
    let [real, imaginary] =
        [(); 2].map(|()| random.wander(steps, SETTINGS.source_memory.powf(quarter_hours)));
    let size = options.unbalance / 2.0;

    Ok(move |t: usize| Demand {
        unbalance: size * (steady + C::new(real[t], imaginary[t])),
        powers: series.iter().map(|own| own[t]).collect(),
        source: 1.0 + SETTINGS.source_spread * source[t],
    })
}
