//! Any bytes after the first titles of an OpenDSS monitor are refused, or give finite readings.
#![no_main]

mod readings;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| readings::check(b"hour,t(sec),", bytes, &Default::default()));
