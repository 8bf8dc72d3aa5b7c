//! Any bytes are refused as readings, a map or a tap log, or give results that are finite.
//! A form feed starts the map, and a second one the log.
#![no_main]

use std::sync::LazyLock;

use phaseless::{Feeder, MeterMap, ReadOptions, Readings, RetrieveOptions, Solution, TapLog};

static FEEDER: LazyLock<Solution> = LazyLock::new(|| Feeder::example("three-bus").unwrap().solve().unwrap());

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (mut files, mut reading, mut options) =
        (bytes.split(|&byte| byte == 0x0c), ReadOptions::default(), RetrieveOptions::default());
    let content = files.next().unwrap();
    reading.map = files.next().and_then(|map| MeterMap::from_reader("map", map).ok()).unwrap_or_default();
    options.taps =
        files.next().and_then(|log| TapLog::from_reader("taps", log, &reading).ok()).unwrap_or_default();
    let readings = match Readings::from_reader(["far.csv", "volts.csv"][bytes.len() % 2], content, &reading) {
        Ok(readings) => readings,
        Err(error) => return assert!(!error.to_string().is_empty()),
    };
    assert!(
        readings
            .iter()
            .flat_map(|reading| [reading.volts, reading.kw, reading.kvar])
            .flatten()
            .all(f64::is_finite)
    );
    assert_eq!(FEEDER.inspect(&readings).steps, readings.inspect().steps);
    for angles in [FEEDER.retrieve(&readings, &options), readings.retrieve(&options)].into_iter().flatten() {
        assert!(angles.iter().all(|estimate| (estimate.volts + estimate.sigma_deg).is_finite()));
    }
});
