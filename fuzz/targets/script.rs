//! Any bytes become a circuit or diagnostics that can be shown. A form feed starts the next file.
#![no_main]

use phaseless::{Feeder, FeederOptions, Memory};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let files = ["main.dss", "a.dss", "b.csv"].into_iter().zip(bytes.split(|&byte| byte == 0x0c));
    let mut options = FeederOptions::default();
    options.files =
        std::sync::Arc::new(files.fold(Memory::default(), |all, (name, content)| all.with(name, content)));
    options.skip_unsupported = bytes.len().is_multiple_of(2);
    match Feeder::open_with("main.dss", &options) {
        Ok(feeder) => {
            feeder.warnings().iter().for_each(|warning| assert!(warning.to_string().starts_with("warning")))
        }
        Err(error) => assert!(!error.to_string().is_empty()),
    }
});
