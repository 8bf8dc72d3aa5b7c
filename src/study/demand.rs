//! What a simulated feeder's loads draw, and how its source moves, from one time step to the next.

use rayon::prelude::*;

use super::SimulationOptions;
use crate::random::Random;
use crate::error::Result;
use crate::flow::{Demand, State};
use crate::linalg::C;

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
}

const SETTINGS: Settings = Settings {
    feeder_spread: 0.3,
    transmission_spread: 0.05,
    load_memory: 0.7,
    generator_level: 0.8,
    source_spread: 0.005,
    source_memory: 0.95,
};

/// A night's load with a morning peak and a larger evening one.
fn daily_curve(hour: f64) -> f64 {
    let peak = |at: f64, width: f64| (-(hour % 24.0 - at).powi(2) / width).exp();
    0.7 + 0.2 * peak(8.0, 4.0) + 0.45 * peak(19.0, 8.0)
}

/// The power of each device's ports at each step, and the source's magnitude.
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

    let quarter_hours = f64::from(options.step_minutes) / 15.0;
    let hours = || (0..steps).map(|t| t as f64 * quarter_hours / 4.0);
    let daily: Vec<f64> = hours().map(|hour| options.load_scale * daily_curve(hour)).collect();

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
        Ok(levels.iter().zip(sizes).zip(turns).map(at).collect())
    });
    let series: Vec<Vec<C>> = series.collect::<Result<_>>()?;

    let source =
        Random::new(options.seed, "source", 0).wander(steps, SETTINGS.source_memory.powf(quarter_hours));
    Ok(move |t: usize| Demand {
        powers: series.iter().map(|own| own[t]).collect(),
        source: 1.0 + SETTINGS.source_spread * source[t],
    })
}
