//! What the targets for the formats of readings share.

use phaseless::{ReadOptions, Readings};

/// Reads the bytes after a start that picks their format.
pub fn check(start: &[u8], bytes: &[u8], options: &ReadOptions) {
    match Readings::from_reader("far.csv", &[start, bytes].concat()[..], options) {
        Ok(readings) => {
            let mut values =
                readings.iter().flat_map(|reading| [reading.volts, reading.kw, reading.kvar]).flatten();
            assert!(values.all(f64::is_finite));
            assert_eq!(readings.inspect().steps, readings.times().len());
        }
        Err(error) => assert!(!error.to_string().is_empty()),
    }
}
