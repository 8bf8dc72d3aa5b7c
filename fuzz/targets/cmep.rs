//! Any bytes after the start of a CMEP record are refused, or give finite readings.
#![no_main]

mod readings;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| readings::check(b"MEPMD01,19970819,", bytes, &Default::default()));
