//! Each meter's mean reading without its gross errors, as the operating point of a linear model.

use crate::base::linalg::{C, abs, mean, median, quantile, robust_spread};
use crate::exports::Meter;
use crate::paper::ports::{MeanReading, OperatingPoint};
use crate::readings::{CleanReadings, SOUND_VOLTAGE};

/// With no fit to test them against, only the readings are left out that would carry a mean away.
struct Settings {
    /// On a feeder that sags beyond the sound range, a voltage is sound within this many of the meter's own usual departures.
    sound_departures: f64,
    /// The quantile of a meter's sizes that is its peak. Up to a twentieth of its readings may be wrong.
    peak_quantile: f64,
    /// A power is sound up to this many times all meters' peaks together, which no one service could carry.
    most_power: f64,
}

const SETTINGS: Settings = Settings { sound_departures: 8.0, peak_quantile: 0.95, most_power: 10.0 };

/// One for each meter.
pub(crate) fn mean_readings(readings: &CleanReadings) -> Vec<MeanReading> {
    let peak = |meter: &Meter| {
        quantile((0..meter.kw.len()).map(|t| abs(meter.power_or_zero(t))), SETTINGS.peak_quantile).max(0.0)
    };
    let peaks: f64 = readings.meters().iter().map(peak).sum();
    let most_kva = if peaks > 0.0 { SETTINGS.most_power * peaks } else { f64::INFINITY };

    readings.meters().iter().map(|meter| mean_of(meter, readings.steps(), most_kva)).collect()
}

fn mean_of(meter: &Meter, steps: usize, most_kva: f64) -> MeanReading {
    let usual_volts = median(meter.volts.iter().copied());
    let usual_departure = robust_spread(meter.volts.iter().map(|volts| volts - usual_volts));
    let is_gross_voltage = |volts: f64| {
        (volts - usual_volts).abs() > SETTINGS.sound_departures * usual_departure
            && !SOUND_VOLTAGE.contains(&(volts / usual_volts))
    };
    let is_gross = |t: usize| is_gross_voltage(meter.volts(t)) || abs(meter.power_or_zero(t)) > most_kva;
    let (gross_steps, mut kept): (Vec<usize>, Vec<usize>) = (0..steps).partition(|&t| is_gross(t));

    // The voltage and the power should be of the same steps, and an outage has a power of zero but no voltage.
    let is_whole = |t: &usize| meter.series().all(|series| !series[*t].is_nan());
    if kept.iter().any(is_whole) {
        kept.retain(is_whole);
    }

    let over_kept = |value: &dyn Fn(usize) -> f64| mean(kept.iter().map(|&t| value(t)));
    let kva = C::new(over_kept(&|t| meter.power(t).re), over_kept(&|t| meter.power(t).im));
    MeanReading {
        point: OperatingPoint { volts: over_kept(&|t| meter.volts(t)), power: kva * 1e3 },
        gross_steps,
    }
}
