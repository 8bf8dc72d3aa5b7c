//! Any bytes after the start of a Green Button feed are refused, or give finite readings.
#![no_main]

mod readings;

const START: &[u8] = b"<feed xmlns:e=\"http://naesb.org/espi\">";

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| readings::check(START, bytes, &Default::default()));
