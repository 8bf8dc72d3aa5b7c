//! Any bytes after the start of a JSON object are refused, or give finite readings.
#![no_main]

mod readings;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| readings::check(b"{\"", bytes, &Default::default()));
