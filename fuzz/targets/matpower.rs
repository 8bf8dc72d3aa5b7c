//! Any bytes are refused as a MATPOWER case, or solve to finite voltages, or fail to converge.
#![no_main]

use phaseless::{Feeder, FeederOptions, Memory};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut options = FeederOptions::default();
    options.files = std::sync::Arc::new(Memory::default().with("case.m", bytes));
    match Feeder::open_with("case.m", &options).and_then(|case| case.solve()) {
        Ok(solution) => {
            assert!(solution.nodes().iter().all(|node| (node.volts + node.angle_deg).is_finite()))
        }
        Err(error) => assert!(!error.to_string().is_empty()),
    }
});
